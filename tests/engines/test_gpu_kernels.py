"""The GPU's kernels: under Triton's interpreter, or on the GPU that `--device` names."""

import copy
from unittest import mock

import pytest
import torch

import torchbellman as tb
from tests.engines.test_traced import COUNTS, LAWS, ROOM, Columns, growing
from tests.regimes.helpers import random_regimes
from tests.support.compiled import as_on_a_gpu
from tests.support.helpers import (
    FAMILIES,
    all_close,
    filtered,
    random_layer,
    scalar_layer,
    start_python,
    values_and_gradients,
    with_gaps,
)
from tests.support.stand_in import DEVICE, StandIn
from torchbellman.compiler import passes
from torchbellman.compiler.loading import Loader
from torchbellman.engines.fused import checking, sizes
from torchbellman.maths.devices import has_float64
from torchbellman.maths.tracing import without_synchronisation

pytestmark = pytest.mark.filterwarnings("error:the compiled kernels")


@pytest.fixture
def gpu(request):
    name = request.config.getoption("--device")
    if name is None:
        pytest.importorskip("triton")
        with as_on_a_gpu(Loader(passes.BACKENDS["cuda"].name)) as device:
            yield device
    elif torch.device(name).type == "cuda" and has_float64(torch.device(name)):
        yield torch.device(name)
    else:
        pytest.skip("this device has no kernels")


@pytest.fixture
def unchecked(gpu, monkeypatch):
    """Where the test makes the comparison itself."""
    monkeypatch.setattr(checking.Check, "__call__", lambda *_: None)
    return gpu


def equals_the_loop(device, layer, y, inputs=None, compute=filtered, **keywords):
    layer.engine, there = "loop", copy.deepcopy(layer).to(device)
    there.engine, moved = "fused", {k: v.to(device) for k, v in (inputs or {}).items()}
    expected = compute(layer, y, inputs, **keywords)
    all_close(compute(there, y.to(device), moved, **keywords), expected, 1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family(unchecked, family):
    layer = random_layer(family, 1, 2 if family in ("joint", "categorical", "multinomial") else 1)
    equals_the_loop(unchecked, layer, with_gaps(layer.simulate(2, 3, seed=0).y))


def test_the_smoother_and_more_series_than_a_program_holds(unchecked):
    layer = random_layer("gaussian", 2, 1)
    y, lengths = with_gaps(layer.simulate(3, 70, seed=0).y), torch.arange(70) % 4
    equals_the_loop(unchecked, layer, y, compute=values_and_gradients, lengths=lengths)


def test_a_users_transition_with_inputs_and_a_state(unchecked):
    state = tb.FilterState(torch.randn(2, 2) / 3, torch.eye(2).expand(2, 2, 2) / 5)
    equals_the_loop(
        unchecked,
        growing(estimate="mean"),
        COUNTS[:, 1:],
        {"room": ROOM["room"][:, 1:]},
        state=state,
    )


def test_a_users_density_with_moments(unchecked):
    layer = scalar_layer(Columns(LAWS["heavy"], 1, 1), estimate="moments")
    equals_the_loop(unchecked, layer, COUNTS[:, 2:3], {"offset": torch.randn(2, 1, 1)})


def test_a_failed_series_is_flagged_and_passes_no_gradient(unchecked):
    layer = scalar_layer(solver=tb.Newton(max_steps=1, damped=False), on_failure="ignore")
    y = torch.tensor([[torch.nan, 50.0], [torch.nan, torch.nan]])[..., None]
    equals_the_loop(unchecked, layer, y)
    assert layer(y).failed.tolist() == [True, False]


def test_one_launch_each_way_and_one_check_at_first_use(gpu):
    layer, y = scalar_layer().to(gpu), COUNTS[:, :2].to(gpu)
    layer.log_likelihood(y).sum().backward()
    launcher = passes.BACKENDS[gpu.type].load().Launcher
    with (
        mock.patch.object(
            launcher, "__call__", autospec=True, side_effect=launcher.__call__
        ) as launch,
        mock.patch.object(checking.Check, "__call__") as check,
    ):
        layer.log_likelihood(y).sum().backward()
    assert (launch.call_count, check.call_count) == (2, 0)


def test_a_kernel_that_cannot_be_launched_leaves_it_to_scan(monkeypatch):
    """The CPU's kernels stand in, as they are quicker."""
    backend = (loader := Loader(passes.BACKENDS["cpu"].name)).load()
    layer, y = scalar_layer(), torch.arange(20.0) % 3
    expected = filtered(scalar_layer(engine="loop"), y)
    monkeypatch.setattr(backend.Launcher, "__call__", mock.Mock(side_effect=OSError("no driver")))
    with as_on_a_gpu(loader), pytest.warns(RuntimeWarning, match="no driver") as caught:
        all_close(filtered(layer, y), expected, 1e-7)
        assert layer(y).engine == "scan"
    assert len(caught) == 1


def test_remainders_and_roundings_in_a_users_density(unchecked):
    def law(state, inputs):
        t = inputs["t"].float()
        return torch.distributions.Normal(state + 10 * (t % 0.1) + (t > 0.3), 1.0)

    inputs = {"t": torch.tensor([[0.3, 0.5], [-0.7, 1.0]])[..., None]}
    equals_the_loop(unchecked, scalar_layer(tb.CustomObservation(law)), COUNTS[:, :2], inputs)


def test_pythons_numbers_are_not_uploaded(monkeypatch):
    """No CUDA graph allows that. The stand-in has no kernels, so nothing is launched."""
    idle = mock.Mock(**{"shares.return_value": 1})
    loader = Loader("none")
    loader.module = mock.Mock(lanes_for=lambda *_: 32, empty=torch.zeros, Launcher=lambda *_: idle)
    monkeypatch.setitem(passes.BACKENDS, "meta", loader)
    monkeypatch.setitem(sizes.LARGEST, "meta", sizes.LARGEST["cuda"])
    monkeypatch.setattr(checking.Check, "__call__", lambda *_: None)
    gain = torch.tensor(0.7)
    law = tb.CustomObservation(lambda x: torch.distributions.Poisson((0.3 * x * gain).exp() / 3))
    with StandIn() as device, without_synchronisation():
        layer = scalar_layer(law, solver=tb.Newton(steps=2)).to(DEVICE)
        y = torch.ones(2, 2, 1).to(DEVICE)
        layer(y), device.crossings.clear()
        assert (layer(y).engine, device.crossings) == ("fused", [])


def test_without_triton_the_layer_says_so_and_takes_scan():
    with as_on_a_gpu(Loader("absent_triton")), pytest.warns(RuntimeWarning, match="cannot load"):
        assert scalar_layer()(torch.ones(20)).engine == "scan"


def test_with_fixed_steps_nothing_is_read_back(monkeypatch):
    layer, reads = random_layer("poisson", 2, 1, solver=tb.Newton(steps=2)), []
    with as_on_a_gpu(), without_synchronisation():
        layer.smooth(COUNTS, lengths=[4, 2]).mean.sum().backward()
        for name in ("__bool__", "item", "tolist", "__float__", "__int__", "numpy"):
            monkeypatch.setattr(torch.Tensor, name, lambda *_, name=name: reads.append(name))
        result = layer.smooth(COUNTS, lengths=[4, 2])
        result.mean.sum().backward()
        monkeypatch.undo()
    assert (reads, result.filtered.engine) == ([], "fused")


@pytest.mark.slow
def test_the_kernels_compile_for_real_gpus(tmp_path):
    pytest.importorskip("triton")
    code = """
from benchmarks.gpu_kernels import *
for kernel in kernels_of(loss_and_gradient(1, 2, lengths=[2, 1])):
    print(*[registers_and_spills(compile_for(kernel, target))[0] for target in TARGETS])
"""
    child = start_python(code, TRITON_CACHE_DIR=str(tmp_path), TRITON_INTERPRET="0")
    printed, errors = child.communicate(timeout=600)
    assert len(printed.split()) == 6 and all(0 < int(v) < 255 for v in printed.split()), errors


@pytest.mark.parametrize("family", [tb.Gaussian, tb.Poisson, tb.NegativeBinomial, tb.StudentTLevel])
def test_channels_in_float32_are_computed_in_float32(gpu, family):
    torch.set_default_dtype(torch.float32)
    layer = tb.BellmanFilterLayer(tb.LinearTransition([0.9] * 9, 0.1, stable=True), family())
    y, texts = with_gaps(layer.simulate(4, 2, seed=0).y), []
    layer.engine, there = "loop", copy.deepcopy(layer).to(gpu)
    from torchbellman.compiler.gpu import launch

    jitted = launch.jitted
    with mock.patch.object(launch, "jitted", lambda text: texts.append(text) or jitted(text)):
        all_close(filtered(there, y.to(gpu)), filtered(layer, y), 1e-4)
    assert len(texts) > 1 and not any("float64" in text for text in texts)


def test_regimes(unchecked):
    layer = random_regimes(("poisson", "gaussian"), states=1)

    def compute(layer, y, _):
        found = layer(y, lengths=[4, 2])
        loss = found.log_likelihood.sum() + found.probabilities[..., 0].sum()
        return found.mean, found.probabilities, *torch.autograd.grad(loss, [*layer.parameters()])

    equals_the_loop(unchecked, layer, torch.poisson(torch.ones(2, 4, 1)), compute=compute)

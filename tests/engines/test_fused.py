"""Kernels with blocks, the operator for graphs, and many callers at once."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchbellman as tb
from tests.support.helpers import (
    ROOT,
    all_close,
    random_layer,
    scalar_layer,
    start_python,
    values_and_gradients,
    with_gaps,
)
from torchbellman.compiler import program
from torchbellman.compiler.cpu import launch
from torchbellman.inference import compiled_call


@pytest.fixture
def two_threads(monkeypatch):
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    monkeypatch.setattr(launch, "_WORK_PER_THREAD", 1)
    yield
    assert torch.get_num_threads() == 2
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    ("family", "states", "signals", "estimate"),
    [("t_level", 6, 11, "mean"), ("t_level", 9, 6, "mode"), ("multinomial", 7, 6, "mean")],
)
def test_blocks_equal_the_loop(family, states, signals, estimate):
    layers = [
        random_layer(family, states, signals, estimate=estimate, engine=name)
        for name in ("fused", "loop")
    ]
    y = with_gaps(layers[0].simulate(5, 3, seed=0).y)
    all_close(*[values_and_gradients(layer, y, lengths=[5, 2, 5]) for layer in layers], 1e-7)


@pytest.mark.parametrize(
    ("family", "states", "signals"),
    [("poisson", 150, 150), ("gamma", 31, 29), ("gaussian", 40, 70), ("poisson", 3, 300)],
)
def test_large_sizes_equal_the_loop(family, states, signals):
    layers = [random_layer(family, states, signals, engine=name) for name in ("fused", "loop")]
    y = with_gaps(layers[0].simulate(3, 2, seed=0).y)
    all_close(*[values_and_gradients(layer, y) for layer in layers], 1e-7)


def test_a_sparse_transition_has_gradients_at_its_zeros():
    layers = [random_layer("poisson", 13, 1, engine=name) for name in ("fused", "loop")]
    for layer in layers:
        layer.transition = tb.LinearTransition(0.9 * torch.eye(13).roll(1, 0), 0.1)
    all_close(*[values_and_gradients(layer, torch.arange(20)) for layer in layers], 1e-7)


@pytest.mark.parametrize("family", ["negative_binomial", "gaussian"])
def test_threads_change_nothing(blocks, two_threads, family):
    layers = [random_layer(family, engine=name) for name in ("fused", "loop")]
    y = layers[0].simulate(6, 5, seed=0).y
    for data in (y, with_gaps(y)):
        all_close(*[values_and_gradients(layer, data) for layer in layers], 1e-7)


@pytest.mark.parametrize("family", ["gamma", "gaussian"])
def test_transposed_expanded_and_sliced_tensors(family):
    layer = random_layer(family, 2, 3)
    layer.observation.quantities["design"] = tb.Input("Z")
    y = (torch.rand(3, 12, 8) + 0.1).permute(2, 1, 0)[::2, 1::2]
    for design in (
        torch.rand(2, 3).T.expand(4, 6, 3, 2),
        torch.rand(2, 3, 6, 4).permute(3, 2, 1, 0),
        torch.rand(()).expand(4, 6, 3, 2),
    ):
        expected = values_and_gradients(layer, y.contiguous(), {"Z": design.contiguous()})
        all_close(
            values_and_gradients(layer, y, {"Z": design}, lengths=torch.tensor([6, 0] * 4)[::2]),
            expected,
            1e-11,
        )


def exported_calls():
    """The operator's arguments and results in graphs that the first release exported."""
    return torch.load(ROOT / "tests" / "fixtures" / "exported_filter_calls.pt")


@pytest.mark.parametrize("case", range(4))
def test_the_operator_answers_old_graphs_as_it_did(case):
    *arguments, expected = exported_calls()[case]
    found = torch.ops.torchbellman.filter(*arguments)
    assert [part.shape for part in found] == [part.shape for part in expected]
    read = slice(None if arguments[-1][0] else -1, None)  # Of a likelihood, only the last step.
    all_close(*[[part[:, read] for part in parts[:2]] for parts in (found, expected)], 1e-7)
    all_close(*[[parts[4], parts[5], parts[9]] for parts in (found, expected)], 1e-7)


@pytest.mark.parametrize("case", [1, 2])
def test_opcheck(case):
    (inputs, *rest, results), operators = exported_calls()[case], torch.ops.torchbellman
    learned = [value.clone().requires_grad_(k < 7) for k, value in enumerate(inputs)]
    torch.library.opcheck(operators.filter, (learned, *rest))
    cotangents = [torch.ones_like(results[4])]
    torch.library.opcheck(operators.filter_gradients, (inputs, cotangents, [4], [0, 7], *rest))
    torch.library.opcheck(
        operators.require, (torch.ones(1, 1, dtype=torch.bool), torch.ones(1, 1), "y", "ones")
    )
    torch.library.opcheck(operators.report, (torch.tensor([-1]), "raise"))


def test_the_operator_refuses_arrays_that_it_would_overrun():
    inputs, lengths, blocks, options, _ = exported_calls()[2]
    call = torch.ops.torchbellman.filter
    for slot, value in enumerate(inputs):
        for wrong in (
            value[..., :-1],
            value.float(),
            value[:1, :1].expand(3, 3, -1),
            value[:0],
            value[0],
        ):
            with pytest.raises(ValueError, match="expected"):
                call([*inputs[:slot], wrong, *inputs[slot + 1 :]], lengths, blocks, options)
    for arguments in (
        (inputs[:-1], lengths, blocks),
        (inputs, lengths[:1], blocks),
        (inputs, lengths, "poisson:2"),
        (inputs, lengths, ""),
    ):
        with pytest.raises(ValueError, match="expected"):
            call(*arguments, options)
    found = [call(inputs, own, blocks, options) for own in (lengths + 10**9, lengths * 0 + 4)]
    all_close(*found, 0)


def test_calls_from_several_threads(two_threads, validating):
    layers = [random_layer(), random_layer("gaussian"), random_layer(states=30, signals=30)]
    layers.append(
        scalar_layer(tb.CustomObservation(lambda state: torch.distributions.Poisson(state.exp())))
    )
    jobs = [(layer, layer.simulate(6, 4, seed=seed).y) for layer in layers for seed in range(4)]
    expected = [values_and_gradients(*job) for job in jobs]
    with ThreadPoolExecutor(4) as pool:
        for found, wanted in zip(
            pool.map(lambda job: values_and_gradients(*job), jobs), expected, strict=True
        ):
            all_close(found, wanted, 1e-12)
    assert torch.distributions.Distribution._validate_args


SETUP = """
import os, torch, torchbellman as tb
torch.set_num_threads(2)
layer = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1), tb.Poisson())
y = torch.arange(8000).reshape(8, 1000, 1) % 5
likelihood = torch.no_grad()(lambda: layer.log_likelihood(y).sum().item())
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
@pytest.mark.slow
def test_a_forked_child_is_right():
    code = "before = likelihood()\nif not os.fork(): os._exit(int(likelihood() != before))\n"
    code += "print(os.wait()[1])"
    assert start_python(SETUP + code).communicate(timeout=200)[0].strip() == "0"


@pytest.mark.parametrize("method", ["bellman", "laplace", "ep"])
def test_lengths_may_change_before_the_backward_pass(method):
    layer, y = scalar_layer(), torch.poisson(torch.full((2, 10, 1), 3.0))

    def gradients(used):
        value = layer.log_likelihood(y, lengths=(left := torch.tensor([10, 8])), method=method)
        left -= used
        return torch.autograd.grad(value.sum(), list(layer.parameters()))

    all_close(gradients(6), gradients(0), 0)


def long_gaussian(states, series, matrix=None):
    layer = random_layer("gaussian", states, 2)
    if matrix is not None:
        layer.transition = tb.LinearTransition(matrix, tb.Input("noise"))
        layer.observation = tb.Gaussian(torch.eye(states)[:1].repeat(2, 1))
        layer.initial = tb.InitialState(0.0, torch.zeros(states))
    return layer, torch.randn(series, 1100, 2, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("lengths", [None, "given"])
@pytest.mark.parametrize(("states", "series"), [(1, 1), (5, 1), (3, 9), (13, 2)])
def test_covariances_that_have_settled_are_not_computed_again(states, series, lengths, monkeypatch):
    (layer, y), runs, forward = long_gaussian(states, series), [], program._Stage.forward

    def noting(stage, given, job, wanted):
        runs.extend([job.steps] * stage.is_common)
        return forward(stage, given, job, wanted)

    def numbers(value):
        return value, *torch.autograd.grad(value.sum(), [y, *layer.parameters()])

    y.requires_grad_()
    expected = numbers(layer(y).log_likelihood)
    monkeypatch.setattr(program._Stage, "forward", noting)
    if lengths:  # Not the whole call as one kernel.
        monkeypatch.setattr(compiled_call, "_run", lambda *_: None)
    all_close(numbers(layer.log_likelihood(y)), expected, 1e-11)
    assert 0 < max(runs) <= 512


def test_a_covariance_that_stands_still_may_have_a_derivative_that_does_not():
    layer, y = long_gaussian(2, 1, torch.tensor([[0.5, 0.3], [0.0, 1.0]]))
    noise = torch.tensor([[0.3, 0.0], [0.0, 0.0]])[None, None].requires_grad_()
    values = layer.log_likelihood(y, {"noise": noise}), layer(y, {"noise": noise}).log_likelihood
    all_close(*[torch.autograd.grad(value.sum(), noise) for value in values], 1e-11)

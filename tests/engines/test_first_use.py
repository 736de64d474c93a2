"""A kernel that differs from `loop` never reaches the user."""

import pytest
import torch
from torch import distributions as dist
from torch import nn
from torch.utils import checkpoint

import torchbellman as tb
from tests.support.compiled import tracing_anew
from tests.support.helpers import all_close, close, filtered, scalar_layer
from torchbellman.compiler import functions, graph, passes
from torchbellman.compiler.cpu import machine_code
from torchbellman.compiler.loading import Loader
from torchbellman.compiler.tracing import pointwise

Y = torch.tensor([[2.0, 0, 1, 4, 1], [1, 3, 1, 0, 2]], dtype=torch.float64)[..., None]


@pytest.fixture(autouse=True)
def _anew():
    with tracing_anew():
        yield


class Bent(tb.Observation):
    def __init__(self, bend=torch.sin):
        super().__init__()
        self.bend, self.gain = bend, nn.Parameter(torch.tensor(0.4))

    def forward(self, state):
        signal = state.mean(-1, True)
        return dist.Poisson((signal + self.gain * self.bend(signal)).exp())


def model(kind, engine="auto"):
    """Each has a kind of kernel of its own, and all use the rule for `sin`."""
    if kind == "transition":
        parts = tb.NonlinearTransition(lambda x: 0.8 * x.sin(), 0.1), tb.Poisson()
        return tb.BellmanFilterLayer(*parts, tb.InitialState(0.3, 0.2), engine=engine)
    transition = tb.LinearTransition([0.8] * (9 if kind == "blocks" else 1), 0.1)
    return tb.BellmanFilterLayer(transition, Bent(), engine=engine)


def wrong_to_order(order):
    """The sine, with only that derivative off."""

    def rule(x):
        return functions.sin(x) + 0.1 * functions.power(x - graph.detached(x), order)

    return rule


@pytest.mark.parametrize(
    ("kind", "order"),
    [
        ("whole call", 1),
        ("whole call", 3),
        ("lengths", 2),
        ("lengths", 3),
        ("transition", 2),
        ("blocks", 3),
        ("blocks", 1),
    ],
)
def test_a_broken_rule_is_caught(monkeypatch, checks, kind, order):
    """The highest derivative shows in the gradients alone, when the forward pass is over."""
    options = {"lengths": [5, 4]} if kind == "lengths" else {}
    expected, layer = filtered(model(kind, "loop"), Y, **options), model(kind)
    monkeypatch.setitem(pointwise.POINTWISE, "sin", wrong_to_order(order))
    with pytest.warns(RuntimeWarning, match="its kernel failed a check") as caught:
        for _ in range(3):
            all_close(filtered(layer, Y, **options), expected, 1e-7)
    assert sum(own.category is RuntimeWarning for own in caught) == 1
    assert layer(Y, **options).engine == "loop"
    assert ("gradient" in checks[0]) == (order == 3 or kind == "transition")
    with pytest.raises(ValueError, match=r'"fused" cannot serve .* failed a check'):
        model(kind, "fused")(Y)
    other = tb.BellmanFilterLayer(tb.LinearTransition(0.8, 0.1), Bent(torch.tanh))
    assert other(Y).engine == "fused"


def test_a_built_in_family_is_checked_too(monkeypatch, checks):
    wrong = functions.FUNCTIONS["exp"]._replace(slope=lambda x, value: 1.01 * value)
    monkeypatch.setitem(functions.FUNCTIONS, "exp", wrong)
    with pytest.warns(RuntimeWarning, match="failed a check"):
        found = filtered(scalar_layer(), Y, lengths=[5, 4])
    all_close(found, filtered(scalar_layer(engine="loop"), Y, lengths=[5, 4]), 1e-7)


def test_the_check_looks_where_there_are_data(monkeypatch, checks):
    y = torch.full((5, 12, 1), torch.nan)
    y[4, 7:] = Y[0]
    monkeypatch.setitem(pointwise.POINTWISE, "sin", wrong_to_order(1))
    with pytest.warns(RuntimeWarning, match="failed a check"):
        close(model("density")(y).mean, model("density", "loop")(y).mean)


def test_the_code_of_a_large_call_is_checked_itself(monkeypatch, checks):
    layer, run = scalar_layer(), passes.Pass.__call__
    layer(Y, lengths=[5, 4])

    def faulty(self, given, job, is_common):
        found = run(self, given, job, is_common)
        if self.last.launcher.width > 1:
            found["mean"] += 1e-3
        return found

    monkeypatch.setattr(passes.Pass, "__call__", faulty)
    with pytest.warns(RuntimeWarning, match="the mean is 0.001 from"):
        assert layer(Y.repeat(100, 1, 1), lengths=[5, 4] * 100).engine == "loop"


def test_the_kernels_take_the_slope_of_this_torch_at_a_bound():
    """Torch 2.14 has another than 2.13, so a stand-in gives the one that is not installed."""
    at_bound = torch.zeros((), requires_grad=True)
    is_inside = torch.autograd.grad(at_bound.clamp(min=0), at_bound)[0].item() == 0

    def clamp(x, low=None, high=None):
        with torch._C._AutoDispatchBelowAutograd():
            value = torch.clamp(x, low, high)
        if not (torch.is_grad_enabled() and x.requires_grad) or high is not None:
            return value
        return torch.where(x >= low if is_inside else x > low, x, value)

    def total(engine):
        parts = tb.NonlinearTransition(lambda x: 0.8 * x.clamp(min=0), 0.1), tb.Gaussian(cov=0.3)
        return tb.BellmanFilterLayer(*parts, tb.InitialState(0.0, 0.5), engine=engine)(Y).mean

    before = total("loop")
    with torch.library._scoped_library("aten", "IMPL") as library:
        library.impl("clamp", clamp, "AutogradCPU")
        close(total("fused"), total("loop"))
        assert not torch.allclose(total("loop"), before)


@pytest.mark.parametrize("kind", ["density", "transition", "blocks", "selective"])
def test_a_first_call_under_a_checkpoint(kind):
    options = {"use_reentrant": False}
    if kind == "selective":
        contexts = checkpoint.create_selective_checkpoint_contexts
        options["context_fn"] = lambda: contexts(
            [torch.ops.aten.mul.Tensor, torch.ops.aten.bmm.default]
        )
    found = []
    for layer in (model(kind, "fused"), model(kind, "loop")):
        total = sum(
            checkpoint.checkpoint(layer.log_likelihood, y, **options).sum() for y in (Y, Y + 1)
        )
        found.append(torch.autograd.grad(total, list(layer.parameters())))
    all_close(*found, 1e-7)


def test_a_first_call_in_inference_mode():
    with torch.inference_mode():
        close(model("density", "fused")(Y).mean, model("density", "loop")(Y).mean, 1e-7)


def test_a_function_that_cannot_be_linked_means_a_fallback(monkeypatch):
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition(0.8, 0.1), Bent(lambda x: (0.731 * x).cos() ** 5)
    )
    monkeypatch.setitem(passes.BACKENDS, "cpu", Loader(passes.BACKENDS["cpu"].name))
    monkeypatch.setattr(machine_code.binding, "address_of_symbol", lambda name: None)
    with pytest.warns(RuntimeWarning, match="which this process does not have"):
        found = layer(Y)
    layer.engine = "loop"
    close(found.mean, layer(Y).mean)


def test_a_parameter_that_is_nan_at_the_first_use_is_not_held_against_the_kernel():
    transition = tb.LinearTransition([0.9] * 3, 0.1, stable=True)
    layer, y = tb.BellmanFilterLayer(transition, tb.Weibull([1.0, 2.0, 1.0])), torch.ones(2)
    raw = transition.quantities["cov"].raw
    with torch.no_grad(), pytest.raises(ValueError, match="expected finite parameters"):
        raw.fill_(torch.nan)
        layer(y)
    raw.data.zero_()
    assert layer(y).engine == "fused"

"""Ordinary torch code that a tracer could get wrong. The default must give what `loop` gives."""

import pytest
import torch
from torch import distributions as dist
from torch import nn
from torch.nn import functional as F

import torchbellman as tb
from tests.support.helpers import close
from tests.support.programs import compare, compare_random_model
from torchbellman.compiler.tracing import recording

Y = torch.linspace(-1, 2, 18, dtype=torch.float64).cos().reshape(3, 6, 1)


@pytest.mark.parametrize("seed", range(32))
def test_random_programs(seed, checks):
    """`python -m benchmarks.random_programs` goes on from here."""
    facts = compare_random_model(seed)
    # Where torch's derivative is NaN and the kernel's is not, the check takes torch's side.
    assert not checks or "failed" in facts


class Code(nn.Module):
    def __init__(self, function, states):
        super().__init__()
        self.function, self.k = function, 3
        self.w = nn.Parameter(torch.tensor([0.3, 0.2, 0.01]))
        self.root = nn.Parameter(torch.tensor([-0.1, 0.5]))
        self.dt, self.count = torch.tensor(0.1), torch.tensor(1)

    def forward(self, state, inputs):
        return self.function(state, self, inputs.get("t"))

    def change(self):
        self.w.data += torch.tensor([-0.3, 0.1, 0.5])
        self.dt += 0.3
        self.count += 1
        self.k += 1


def moving(function, states=2, **options):
    parts = tb.NonlinearTransition(Code(function, states), [0.1] * states)
    seen = tb.Gaussian([[1.0] + [0.5] * (states - 1)], cov=0.3)
    start = tb.InitialState([0.0] * states, 0.5)
    return tb.BellmanFilterLayer(parts, seen, start, on_failure="ignore", **options)


class Seen(tb.Observation):
    def __init__(self, function, states):
        super().__init__()
        self.dynamics = Code(function, states)

    def forward(self, state, inputs):
        return dist.Normal(self.dynamics(state, inputs).sum(-1, True), 1.0)


def seeing(function, states=2, **options):
    parts = tb.LinearTransition([0.8] * states, 0.1), Seen(function, states)
    return tb.BellmanFilterLayer(*parts, tb.InitialState([0.0] * states, 0.3), **options)


def through(alias):
    def bounded(x, own, t):
        z = 0.9 * x + 0.1
        alias(z).clamp_(-0.3, 0.3)
        return z

    return bounded


def after_detach(x, own, t):
    z = 0.5 * x
    held = z.detach()
    z += 0.2
    return z + 0.3 * held


def into_a_constant(x, own, t):
    matrix = torch.tensor([[0.9, 0.0], [0.0, 0.5]])
    matrix[0, 1] = own.w[0]
    return x @ matrix


def rotated(x, own, t):
    root, (a, b) = torch.view_as_complex(own.root.clone()).exp(), x.unbind(-1)
    return torch.stack([root.real * a - root.imag * b, root.imag * a + root.real * b], -1)


def scaled_in_place(x, own, t):
    z = x.clone()
    z *= own.k / 100
    z /= own.k
    return z


COMPILED = {
    "tensor of tensors": lambda x, own, t: x @ torch.tensor([[0.9, own.dt], [0.0, 0.5]]).T,
    "new_tensor": lambda x, own, t: x * x.new_tensor([own.dt, 0.5]),
    "legacy constructor": lambda x, own, t: x * torch.Tensor([own.dt, 0.5]),
    "item": lambda x, own, t: x * own.dt.item(),
    "shape from values": lambda x, own, t: x * (x[..., None] + own.w[own.w > 0.05]).cos().mean(-1),
    "changing index": lambda x, own, t: 0.5 * x + x[..., own.count % 2, None].sin() / 4,
    "slice by a tensor": lambda x, own, t: 0.5 * x + own.w[: own.count].sum(),
    "complex parameter": rotated,
    "data": lambda x, own, t: 0.5 * x + 0.2 * x.data.sin(),
    "power at zero": lambda x, own, t: 0.5 * x + (own.w[1] * (0 * x).exp().log().detach()) ** 1.5,
    "tensor exponent": lambda x, own, t: 0.5 * x + 0.1 * x ** torch.tensor(2.0),
    "logcumsumexp": lambda x, own, t: 0.5 * x + 0.2 * x.logcumsumexp(-1)[..., :1],
    "polynomial": lambda x, own, t: (x[..., None] ** torch.arange(3) * own.w).sum(-1),
    "learned exponent": lambda x, own, t: (x + 3).sqrt() ** (own.w[2] - 0.01 + 1) - 1,
    "ties": lambda x, own, t: 0.3 * x + 0.2 * x.max(-1, True).values + 0.1 * x.amin(-1, True),
    "layer_norm": lambda x, own, t: 0.5 * x + 0.2 * F.layer_norm(x + own.root, (2,), eps=0.5),
    "padding_idx": lambda x, own, t: x / 2 + F.embedding(t.long() % 3, own.w[:, None], 1)[..., 0],
    "slope beside a zero": lambda x, own, t: torch.cat([x * x + 1, 0 * t], -1).sqrt()[..., :2] / 2,
}
LEFT_TO_TORCH = {
    "write through detach": through(torch.Tensor.detach),
    "write through data": through(lambda z: z.data),
    "write after detach": after_detach,
    "write to a constant": into_a_constant,
    "detach_": lambda x, own, t: 0.5 * x + 0.2 * x.sin().detach_(),
    "complex state": lambda x, own, t: (
        (torch.complex(x, x) * torch.view_as_complex(own.root.clone())).real
    ),
    "half precision": lambda x, own, t: 0.5 * x + own.w[0] * t.div(7).half().to(x.dtype),
    "number of series": lambda x, own, t: x / len(x),
    "floor of log10": lambda x, own, t: 0.5 * x + (10**t).log10().floor(),
}
T = {"t": torch.arange(18.0, dtype=torch.float64).reshape(3, 6, 1) % 5}


@pytest.mark.parametrize("name", [*COMPILED, *LEFT_TO_TORCH])
def test_before_and_after_a_change(name):
    layer = moving((COMPILED | LEFT_TO_TORCH)[name])
    for _ in range(2):
        # What is detached has a gradient that no differences give.
        facts = compare(
            layer, Y, T, not any(part in name for part in ("detach", "data", "padding"))
        )
        assert facts >= {"fused" if name in COMPILED else "loop", "filtered"}
        layer.transition.dynamics.change()


@pytest.mark.parametrize("model", [moving, seeing])
@pytest.mark.parametrize("states", [2, 3])
@pytest.mark.parametrize("as_vector", [False, True])
def test_a_solve_with_as_many_states_as_series(model, states, as_vector):
    """Under `vmap`, torch takes such a stack of columns for a stack of vectors."""
    matrix = 2 * torch.eye(states) + 0.3 * torch.randn(states, states)

    def solved(x, own, t):
        if as_vector:
            return torch.linalg.solve(matrix + x.tanh().diag_embed() / 4, x)
        return torch.linalg.solve(matrix, x.sin()[..., None])[..., 0]

    def inverted(x, own, t):
        if as_vector:
            return ((matrix + x.tanh().diag_embed() / 4).inverse() @ x[..., None])[..., 0]
        return x.sin() @ matrix.inverse().T

    for series in (1, states):
        y, layer = Y[:series, :states], model(solved, states)
        assert "differences" in compare(layer, y)
        right = model(inverted, states, engine="loop")(y).mean
        for layer.engine in ("loop", "scan"):
            close(layer(y).mean, right, 1e-7)


@pytest.mark.parametrize("name", ["layer_norm", "learned exponent", "polynomial", "logcumsumexp"])
def test_the_loop_has_the_right_third_derivative(name):
    assert "differences" in compare(seeing(COMPILED[name]), Y)


DATA = {
    "% 0.1": (lambda t: 10 * (t % 0.1), torch.arange(6) / 2),
    "// 0.1": (lambda t: (t // 0.1) % 2, torch.arange(6) / 2),
    "> 0.3": (lambda t: t > 0.3, (torch.arange(6) - 2) / 10),
    "floor": (lambda t: (t * 10).floor() % 2, (torch.arange(6) + 3) / 10),
    "sum": (lambda t: t * 0.1 + 0.2 == 0.7, torch.arange(6.0)),
    "-0.0": (lambda t: torch.atan2(-t, -torch.ones(1)), torch.tensor([1.0, 1, 1, 1, 1, 0])),
    "0 - 0": (lambda t: torch.atan2(0 - t, -torch.ones(1)), torch.tensor([1.0, 1, 1, 1, 1, 0])),
    "uint8": (lambda t: (t - 1) % 24 / 24, (5 - torch.arange(6)).to(torch.uint8)),
    "int8": (lambda t: t * 30 / 100, torch.arange(6).to(torch.int8)),
    "int32": (lambda t: (t * 500_000_000) / 1e9, torch.arange(6).to(torch.int32)),
    "nanoseconds": (lambda t: t % 7 / 7, torch.arange(6) + 1_700_000_000 * 10**9),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", DATA)
def test_a_jump_falls_where_it_does_in_torch(name, dtype):
    """The data that decide come after the steps that a first use checks."""
    torch.set_default_dtype(dtype)
    effect, t = DATA[name]
    inputs = {"t": (t.to(dtype) if t.is_floating_point() else t).reshape(1, 6, 1)}
    layer = seeing(lambda x, own, t: x + effect(t), 1)
    found, right = [layer(Y.to(dtype), inputs) for layer.engine in ("auto", "loop")]
    close(found.mean, right.mean, 1e-5)
    assert found.engine == ("loop" if name == "nanoseconds" else "fused")


@pytest.mark.parametrize(
    "undefined",
    [
        lambda v: v.sqrt() ** 2,
        lambda v: v + 0 * v.log(),
        lambda v: v + (v.sqrt() - v.sqrt()),
        lambda v: v + torch.xlogy(torch.zeros_like(v), v.sqrt()),
        lambda v: (torch.cat([v, v.log()], -1) @ torch.eye(2))[..., :1],
    ],
)
def test_what_has_no_value_is_flagged(undefined):
    layer = moving(lambda x, own, t: undefined(x + 1) - 1, 1, engine="fused")
    y = torch.zeros(2, 7, 1)
    y[1, 5] = -9
    assert layer(y).failed.tolist() == [False, True]


def test_a_branch_without_a_slope_that_is_not_taken():
    layer = moving(lambda x, own, t: torch.where(x > -1, (x + 1).sqrt(), 0.0) - 1, 1)
    y = torch.tensor([0.0, 0, 0, 0, 0, -9, 0])
    found, right = [layer(y) for layer.engine in ("auto", "loop")]
    assert not right.failed
    close(found.mean, right.mean)


@pytest.mark.parametrize(
    ("function", "kernels"),
    [
        (lambda x, own, t: x / (own.k - 2), 1),
        (scaled_in_place, 1),
        (lambda x, own, t: x * 0.1 * own.k + own.w.clamp(max=own.k / 50).sum(), 2),
        (lambda x, own, t: x.sigmoid() ** own.k, 2),
        (lambda x, own, t: F.softplus(x, own.k / 2).clamp(max=own.k) / 2, 2),
        (lambda x, own, t: torch.where(x < own.k, x / 2, own.k / 9), 2),
        (lambda x, own, t: x * torch.full_like(x, 1 / own.k), 2),
        (lambda x, own, t: x / (1 + own.count), 2),
    ],
)
def test_a_number_that_keeps_changing_is_an_argument(function, kernels, monkeypatch):
    monkeypatch.setattr(recording._traced, "kept", {})
    monkeypatch.setattr(recording._histories, "kept", {})
    layer = moving(function, 1)
    for _ in range(5):
        found, right = [layer(Y).mean for layer.engine in ("fused", "loop")]
        close(found, right)
        layer.transition.dynamics.change()
    assert len(recording._traced.kept) == kernels


def test_a_tensor_in_the_place_of_a_parameter():
    layer = tb.BellmanFilterLayer(tb.LinearTransition(0.9, 0.1), tb.Poisson(intercept=0.3))
    holder, y = layer.observation.quantities["intercept"], torch.arange(6.0)
    del holder.raw
    for value in (0.3, 1.0):
        holder.raw, found = torch.tensor(value, requires_grad=True), []
        for layer.engine in ("fused", "loop"):
            total = layer.log_likelihood(y)
            found.append(torch.stack([total, *torch.autograd.grad(total, holder.raw)]))
        close(*found, 1e-7)

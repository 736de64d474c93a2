"""Users' own densities and transitions in the kernels."""

import pytest
import torch
from torch import distributions as dist
from torch import nn

import torchbellman as tb
from tests.support.helpers import (
    all_close,
    blend,
    close,
    of_parameters,
    outputs,
    scalar_layer,
    values_and_gradients,
    with_gaps,
)
from torchbellman.compiler.tracing import recording


def on(engine, layer, *arguments, **keywords):
    layer.engine = engine
    return values_and_gradients(layer, *arguments, **keywords)


def equals_the_loop(layer, *arguments, tolerance=1e-7, **keywords):
    found, expected = [on(engine, layer, *arguments, **keywords) for engine in ("fused", "loop")]
    all_close(found, expected, tolerance)


class Growth(tb.Transition):
    """Its noise depends on the state, and has rank one."""

    def __init__(self, form):
        super().__init__()
        self.rate, self.form = nn.Parameter(torch.tensor(0.3)), form

    def forward(self, state, inputs):
        first = state[..., :1] + self.rate * (inputs["room"] - state[..., :1].exp())
        root = torch.cat([self.rate * state[..., 1:].sigmoid(), 0 * first], -1)
        return self.form(
            torch.cat([first, state[..., :1]], -1), root[..., None] * root[..., None, :]
        )


def growing(form=lambda *moments: moments, **options):
    start = tb.InitialState([0.0, 0.1], 0.2)
    return tb.BellmanFilterLayer(Growth(form), tb.Poisson([1.0, 0.2]), start, **options)


COUNTS, ROOM = (
    torch.tensor([[2.0, 0, torch.nan, 4], [1, 3, 1, 0]])[..., None],
    {"room": torch.ones(2, 4, 1)},
)


@pytest.mark.parametrize("estimate", ["mode", "mean", "moments"])
def test_a_nonlinear_transition_with_singular_noise(estimate):
    equals_the_loop(growing(estimate=estimate), COUNTS, ROOM, lengths=[4, 3])


@pytest.mark.parametrize("engine", ["fused", "scan"])
def test_a_multivariate_normal_may_be_singular_too(engine):
    all_close(
        on(engine, growing(dist.MultivariateNormal), COUNTS, ROOM),
        on("loop", growing(), COUNTS, ROOM),
    )


@pytest.mark.parametrize("engine", ["fused", "loop"])
def test_what_is_no_covariance_is_flagged_or_refused(engine):
    with pytest.warns(tb.ConvergenceWarning):
        assert growing(lambda mean, cov: (mean, -cov), engine=engine)(COUNTS, ROOM).failed.all()
    with pytest.raises(ValueError, match=r"expected a covariance shaped \(2, 2\)"):
        growing(lambda mean, cov: (mean, cov[..., :1, :1]), engine=engine)(COUNTS, ROOM)


class Columns(tb.Observation):
    def __init__(self, law, states, columns):
        super().__init__()
        self.family, self.linear = law, nn.Linear(states, columns)
        self.shape = nn.Parameter(1 + torch.rand(columns))

    def forward(self, state, inputs):
        return self.family(0.7 * self.linear(state) + inputs["offset"], self.shape)


LAWS = {
    "counts": lambda s, k: dist.NegativeBinomial(k.exp(), logits=s - k),
    "heavy": lambda s, k: dist.StudentT(5 + k, s, k),
    "shares": lambda s, k: dist.Beta(9 * k * s.sigmoid(), 9 * k * (-s).sigmoid()),
}


@pytest.mark.parametrize(
    ("law", "states", "columns", "options"),
    [
        ("counts", 2, 1, {"estimate": "moments"}),
        ("shares", 2, 1, {"information": 0.5}),
        ("counts", 9, 12, {}),
        ("heavy", 9, 2, {"information": "fisher"}),
        ("shares", 9, 2, {"estimate": "mean", "information": 0.5}),
        ("heavy", 9, 1, {"estimate": "moments"}),
    ],
)
def test_densities_of_signals_at_any_size(law, states, columns, options):
    transition = tb.LinearTransition(0.8 * torch.eye(states), 0.1)
    layer = tb.BellmanFilterLayer(transition, Columns(LAWS[law], states, columns), **options)
    inputs = {"offset": torch.randn(2, 4, 1) / 3}
    equals_the_loop(layer, with_gaps(layer.simulate(4, 2, inputs, seed=0).y), inputs)


@pytest.mark.parametrize("states", [1, 9])
def test_second_derivatives(states):
    layer = tb.BellmanFilterLayer(
        tb.LinearTransition([0.8] * states, 0.1), Columns(LAWS["counts"], states, 1)
    )
    inputs, found = {"offset": torch.zeros(1, 1, 1)}, []
    for layer.engine in ("fused", "loop"):
        call, parameters = of_parameters(layer, lambda own: own.log_likelihood([3.0, 0.0], inputs))
        gradients = torch.autograd.grad(call(*parameters), parameters, create_graph=True)
        found.append(torch.autograd.grad(blend(gradients), parameters))
    all_close(*found, 1e-7)


def test_no_change_meets_a_stale_kernel():
    class Scaled(tb.Observation):
        gain, power, link, pick = 1.3, 1, staticmethod(torch.exp), torch.tensor([0])

        def forward(self, state, inputs):
            signal = self.gain * state[..., self.pick] * closed["weight"] + inputs["d"]
            return dist.Poisson(self.link(signal) ** self.power)

    closed, inputs = {"weight": torch.tensor(0.9)}, {"d": torch.zeros(1, 1, 1)}
    layer = tb.BellmanFilterLayer(tb.LinearTransition([0.9, 0.5], 0.1), own := Scaled())

    def change(holder, name, value):
        holder.update({name: value}) if isinstance(holder, dict) else setattr(holder, name, value)

    seen = []
    for edit in (
        lambda: None,
        lambda: change(own, "gain", 0.6),
        lambda: change(closed, "weight", torch.tensor(0.4)),
        lambda: closed["weight"].data.mul_(3),
        lambda: inputs["d"].add_(0.5),
        lambda: change(own, "power", 2),
        lambda: change(own, "link", nn.functional.softplus),
        lambda: own.pick.add_(1),
    ):
        edit()
        values = [
            layer.log_likelihood(COUNTS[1:, :2], inputs) for layer.engine in ("fused", "loop")
        ]
        close(*values)
        seen.append((values[0].item(), len(recording._traced.kept)))
    assert len({value for value, _ in seen}) == len(seen)
    assert seen[0][1] == seen[4][1], "a new value alone must not be traced again"


class Doubling(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda x: x)
    setup_context = staticmethod(lambda *_: None)
    backward = staticmethod(lambda _, cotangent: 1.001 * cotangent)


@pytest.mark.parametrize(
    ("rate", "why"),
    [
        (lambda x: x.exp() if x.max() < 50 else x, "reads the state's values in Python"),
        (lambda x: (x + 0 * torch.rand(())).exp(), "draws random numbers"),
        (lambda x: torch.special.i0(x) + x.exp(), "lack torch's operator i0"),
        (lambda x: (x - 0.01 * x.mean(-3, keepdim=True).detach()).exp(), "mixes series"),
        (lambda x: x.exp() * torch.tensor([1.0, 2.0])[:, None, None], "holds values for each"),
        (lambda x: Doubling.apply(x).exp(), "Function of its own|holds values for each"),
        (lambda x: (x * torch.linspace(0, 1, 700)).tanh().mean(-1, True).exp(), "too large"),
    ],
)
def test_what_cannot_be_traced_falls_back_and_says_why(rate, why):
    layer = scalar_layer(
        tb.CustomObservation(lambda state: dist.Poisson(rate(state))), on_failure="ignore"
    )
    assert layer(COUNTS[:, :1]).engine == "loop"
    layer.engine = "fused"
    with pytest.raises(ValueError, match=f'"fused" cannot serve this model, since .*({why})'):
        layer(COUNTS[:, :1])


def test_a_large_state_needs_a_density_of_signals():
    def mixing(states, engine):
        seen = tb.CustomObservation(lambda x: dist.Poisson(x.exp().sum(-1, keepdim=True)))
        return tb.BellmanFilterLayer(tb.LinearTransition([0.5] * states, 0.1), seen, engine=engine)

    all_close(
        *[outputs(mixing(9, name), torch.tensor([1.0, 7, 9])) for name in ("fused", "loop")], 1e-7
    )
    with pytest.raises(ValueError, match=r"too large to unroll.*linear signal for each column"):
        mixing(30, "fused")([1.0])


def test_a_kink_in_the_density_is_not_hurried_over():
    def huber(state):
        return dist.Poisson(torch.where(state > 0.5, 1.25 + 2 * (state - 0.5), 1 + state * state))

    layer, y = scalar_layer(tb.CustomObservation(huber), information="fisher"), torch.ones(40, 1, 1)
    start = tb.FilterState(torch.linspace(0.4, 0.55, 40)[:, None], torch.full((40, 1, 1), 0.01))
    found = [outputs(layer, 2 * y, state=start) for layer.engine in ("fused", "loop")]
    all_close(*found, 1e-9)

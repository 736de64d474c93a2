"""The sampled likelihood, against Kalman's, quadrature and the sum over all outcomes."""

import itertools

import pytest
import torch
from torch import distributions as dist
from torch import nn

import torchbellman as tb
from tests.support.helpers import (
    ENGINES,
    FAMILIES,
    all_close,
    close,
    gradcheck,
    random_layer,
    scalar_layer,
    with_gaps,
)
from tests.support.networks import counts, mlp, stable


def on_a_grid(layer, result, y):
    """Each step's integral over its predicted state, of two entries."""
    line = torch.linspace(-7, 7, 71)
    nodes = torch.cartesian_prod(line, line)
    weights = (-nodes.square().sum(-1) / 2).log_softmax(0)[:, None, None]
    root = torch.linalg.cholesky(result.predicted_cov)
    states = result.predicted_mean + (root @ nodes[:, None, None, :, None])[..., 0]
    terms = layer.observation(states).log_prob(y)
    return (weights + terms.reshape(*states.shape[:3], -1).sum(-1)).logsumexp(0)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_agrees_with_quadrature(family):
    layer = random_layer(family, 2, 2, likelihood="sampled", eval_draws=8192, engine="loop").eval()
    y = layer.simulate(3, 2, seed=1).y
    with torch.no_grad():
        result = layer(y)
        close(result.step_log_likelihood, on_a_grid(layer, result, y), 5e-3)


def test_the_error_falls_as_the_draws_grow():
    layer = tb.BellmanFilterLayer(stable(2), tb.Bernoulli(decoder=mlp(2, 6)))
    layer.observation.decoder[2].weight.data *= 6
    y = layer.simulate(4, 5, seed=0).y
    with torch.no_grad():
        exact = on_a_grid(layer, layer(y), y).sum(1)
        errors = [
            (layer.log_likelihood(y, draws=draws, seed=0) - exact).abs().mean()
            for draws in (4, 100, 40_000)
        ]
    assert errors[0] > 2 * errors[1] > 4 * errors[2] and errors[2] < 0.01


@pytest.mark.parametrize(("states", "columns"), [(2, 3), (4, 2)])
@pytest.mark.parametrize("cov", ["diagonal", "full"])
def test_on_gaussian_data_it_is_kalmans(states, columns, cov):
    """With a singular prediction and gaps, in its gradient too."""
    decoder, noise = nn.Linear(states, columns, bias=False), torch.rand(columns) + 0.2
    noise = noise if cov == "diagonal" else noise.diag() + 0.1
    transition = tb.LinearTransition([0.8] * states, [0.3] * (states - 1) + [0.0], stable=True)
    y, found = with_gaps(torch.randn(3, 5, columns)), []
    for observation in (
        tb.Gaussian(decoder.weight, cov=noise),
        tb.Gaussian(decoder=decoder, cov=noise),
    ):
        layer = tb.BellmanFilterLayer(transition, observation, likelihood="sampled", engine="loop")
        smoothed = layer.smooth(y, lengths=[5, 2, 4])
        result = smoothed.filtered
        gradients = torch.autograd.grad(
            result.log_likelihood.sum(), list(layer.parameters())[:2] + [decoder.weight]
        )
        found.append([result.step_log_likelihood, result.cov, smoothed.mean, *gradients])
    all_close(*found, 1e-7)


def test_it_adds_up_to_one_where_the_approximation_does_not():
    y = torch.tensor(list(itertools.product([0.0, 1.0], repeat=6))).reshape(-1, 2, 3)
    keys = tb.Bernoulli(torch.tensor([[9.0, 0.0], [-6.0, 6.0], [0.0, 9.0]]), intercept=-8.0)
    layer = tb.BellmanFilterLayer(stable(2), keys, engine="loop")
    with torch.no_grad():
        assert layer(y).log_likelihood.exp().sum() > 1.4
        layer.likelihood = "sampled"
        close(layer.log_likelihood(y, draws=40_000, seed=0).exp().sum(), 1.0, 0.02)


def custom():
    return tb.CustomObservation(lambda state: dist.Poisson(state.exp()))


@pytest.mark.parametrize("observation", [tb.Poisson, custom])
def test_the_engines_agree_with_gaps_lengths_and_a_state(observation):
    y, lengths, found = with_gaps(counts(3, 6, 1)), torch.tensor([6, 1, 4]), []
    for engine in ENGINES:
        layer = scalar_layer(observation(), likelihood="sampled", engine=engine).eval()
        steps = layer(y, lengths=lengths).step_log_likelihood
        found.append([steps, *torch.autograd.grad(steps.sum(), list(layer.parameters()))])
        first = layer(y[:, :2], lengths=lengths.clamp(max=2))
        rest = layer(y[:, 2:], lengths=(lengths - 2).clamp(min=0), state=first.state)
        close(rest.step_log_likelihood, steps[:, 2:])
        assert (steps[y[..., 0].isnan()] == 0).all() and (steps[1, 1:] == 0).all()
    all_close(found[0], found[1], 1e-7)
    all_close(found[0], found[2], 1e-7)


def test_draws_are_random_in_training_and_repeat_after_eval():
    layer, y = scalar_layer(likelihood="sampled"), counts(2, 4, 1)
    assert (layer(y).log_likelihood != layer(y).log_likelihood).all()
    before = torch.get_rng_state()
    close(layer.eval()(y).log_likelihood[1:], layer(y[1:]).log_likelihood, 1e-12)
    assert torch.equal(before, torch.get_rng_state())
    assert scalar_layer().likelihood == "bellman"


def test_the_gradient_of_random_draws():
    def seeded(layer):
        torch.manual_seed(1)
        return layer(y).log_likelihood

    y = with_gaps(counts(2, 3, 3))
    gradcheck(random_layer("poisson", 2, 3, likelihood="sampled", engine="loop"), seeded)


def test_a_density_may_join_the_state_to_an_input():
    head = nn.Linear(2, 1)
    joined = tb.CustomObservation(
        lambda state, inputs: dist.Normal(head(torch.cat([state, inputs["x"]], -1)), 1.0)
    )
    y, inputs = torch.randn(2, 3, 1), {"x": torch.randn(2, 3, 1)}
    layers = [
        scalar_layer(joined, likelihood=kind, engine="loop") for kind in ("sampled", "bellman")
    ]
    close(*[layer(y, inputs).step_log_likelihood for layer in layers])


def test_a_draw_that_overflows_does_not_spoil_the_gradient():
    start = tb.InitialState(0.0, 1e8)
    layer = scalar_layer(initial=start, likelihood="sampled", draws=64, engine="loop")
    loss = tb.BellmanLoss()(layer(torch.zeros(2, 1, 1)))
    assert 0 < loss < 2
    assert all(own.isfinite().all() for own in torch.autograd.grad(loss, list(layer.parameters())))


def test_a_fit_maximises_it():
    y = scalar_layer().simulate(60, 2, seed=0).y
    layer = scalar_layer(likelihood="sampled", eval_draws=32)
    fit = tb.fit(layer, y, method="bellman", uncertainty=False)
    total = layer.eval()(y).log_likelihood.sum()
    close(total, fit.log_likelihood, 1e-7)
    close(torch.stack(torch.autograd.grad(total, list(layer.parameters()))), 0.0, 1e-2)


@pytest.mark.parametrize("observation", [tb.Poisson, lambda: tb.Poisson(decoder=mlp(2, 2))])
@pytest.mark.slow
def test_it_compiles_as_one_graph(observation):
    options = {} if observation is tb.Poisson else {"solver": tb.GaussNewton(steps=1)}
    layer = tb.BellmanFilterLayer(stable(2), observation(), likelihood="sampled", **options)
    y, found = counts(2, 1, 2), []
    for call in (layer.eval(), torch.compile(layer, fullgraph=True, backend="aot_eager")):
        loss = tb.BellmanLoss()(call(y))
        found.append([loss, *torch.autograd.grad(loss, list(layer.parameters()))])
    all_close(*found, 1e-7)

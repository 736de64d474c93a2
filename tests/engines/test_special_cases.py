"""Extended Kalman filters, online learning, BFGS, nonlinear dynamics and the mean correction."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import stats
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchbellman as tb
from tests.support.helpers import (
    ENGINES,
    all_close,
    array,
    close,
    gradcheck,
    outputs,
    random_layer,
    scalar_layer,
    values_and_gradients,
    with_gaps,
)
from tests.support.references import grid_filter, iterated_extended_kalman

torch_engines = pytest.mark.parametrize("engine", ["loop", "scan"])


def swing(x):
    return torch.stack([x[..., 0] + 0.1 * x[..., 1], 0.95 * x[..., 1] - 0.3 * x[..., 0].sin()], -1)


def sensor(x):
    return torch.stack([x[..., 0].sin() + x[..., 0], x[..., 0] * x[..., 1] / 4 + x[..., 1]], -1)


@torch_engines
@pytest.mark.parametrize(
    ("solver", "iterations"), [(tb.GaussNewton(), 60), (tb.GaussNewton(steps=1, damped=False), 1)]
)
def test_gauss_newton_is_the_iterated_or_plain_extended_filter(engine, solver, iterations):
    Q, H, x, P = (
        np.diag([0.02, 0.05]),
        np.array([[0.1, 0.03], [0.03, 0.2]]),
        np.array([1.0, 0.0]),
        np.eye(2) / 4,
    )
    layer = tb.BellmanFilterLayer(
        tb.NonlinearTransition(swing, Q),
        tb.NonlinearGaussian(sensor, cov=H),
        tb.InitialState(x, P),
        solver=solver,
        engine=engine,
    )
    y = layer.simulate(15, seed=0).y[0]
    expected = iterated_extended_kalman(
        array(y),
        lambda x: array(swing(torch.tensor(x))),
        lambda x: np.array([[1, 0.1], [-0.3 * np.cos(x[0]), 0.95]]),
        Q,
        lambda x: array(sensor(torch.tensor(x))),
        lambda x: np.array([[np.cos(x[0]) + 1, 0], [x[1] / 4, x[0] / 4 + 1]]),
        *(H, x, P, iterations),
    )
    smoothed = layer.smooth(y)
    result = smoothed.filtered
    all_close((result.mean, result.cov, result.log_likelihood, smoothed.mean), expected, 1e-7)
    gradcheck(layer, lambda layer: outputs(layer, y[:2]))


@torch_engines
def test_a_linear_module_is_a_linear_transition(engine):
    start = tb.InitialState([0.0, 0.1, 0.2], 1.0, fixed=True)
    linear, module = random_layer(initial=start), nn.Linear(3, 3)
    module.load_state_dict(
        {"weight": linear.transition.matrix, "bias": linear.transition.intercept}
    )
    transition = tb.NonlinearTransition(module, linear.transition.cov)
    layer = tb.BellmanFilterLayer(transition, linear.observation, start, engine=engine)
    y = with_gaps(linear.simulate(9, 2, seed=0).y)
    found, expected = [values_and_gradients(model, y, lengths=[9, 6]) for model in (layer, linear)]
    all_close(found[:8], expected[:8])
    all_close(found[8:11], [expected[9], expected[8], expected[10]], 1e-7)


@torch_engines
def test_a_transition_subclass_writes_one_forward(engine):
    class Drift(tb.Transition):
        def forward(self, state, inputs):
            return torch.distributions.Normal(0.9 * state + inputs["c"], 0.1**0.5)

    y, inputs, start = (
        torch.tensor([3, 0, 2, 5]),
        {"c": torch.randn(1, 4, 1)},
        tb.InitialState([0.0], 1.0),
    )
    linear = tb.LinearTransition(0.9, 0.1, intercept=tb.Input("c"))
    layers = [
        tb.BellmanFilterLayer(part, tb.Poisson(), start, engine=engine)
        for part in (Drift(), linear)
    ]
    all_close(*[outputs(layer, y, inputs) for layer in layers])
    close(linear(torch.ones(1, 4, 1), inputs).mean, 0.9 + inputs["c"])


@pytest.mark.parametrize(
    ("family", "link"), [(tb.Bernoulli, sm.families.Binomial), (tb.Poisson, sm.families.Poisson)]
)
def test_online_learning_approaches_the_glm_fit(family, link):
    regressors = torch.cat([torch.ones(8000, 1), torch.randn(8000, 2) / 2], 1)
    y = family()(regressors @ torch.tensor([[0.3], [-0.8], [0.5]])).sample()
    still = tb.LinearTransition(torch.eye(3), 0.0, fixed=True)
    layer = tb.BellmanFilterLayer(
        still, family(tb.Input("x")), tb.InitialState(0.0, 1.0, fixed=True)
    )
    state, covs = None, []
    for rows in torch.arange(8000).split(2000):
        state = layer(y[rows], {"x": regressors[None, rows]}, state=state).state
        covs.append(state.cov)
    expected = sm.GLM(array(y), array(regressors), link()).fit()
    assert (np.abs(array(state.mean) - expected.params) < 0.3 * expected.bse).all()
    close(state.cov.diagonal().sqrt() / torch.tensor(expected.bse), 1.0, 0.02)
    close(covs[0].diagonal() / covs[3].diagonal(), 4.0, 0.08)


@torch_engines
@pytest.mark.parametrize(
    ("family", "states", "signals"), [("poisson", 12, 12), ("poisson", 3, 8), ("t_level", 3, 2)]
)
def test_bfgs_gives_the_values_and_gradients_of_newton(engine, family, states, signals):
    layers = [
        random_layer(family, states, signals, solver=solver, engine=engine)
        for solver in (tb.BFGS(), None)
    ]
    y = with_gaps(layers[0].simulate(5, 2, seed=0).y)
    all_close(*[values_and_gradients(layer, y) for layer in layers], 1e-6)


def test_bfgs_factorises_nothing_in_its_iterations():
    class Count(TorchDispatchMode):
        factorisations = products = 0

        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            self.factorisations += "linalg" in str(function)
            self.products += "mm" in str(function)
            return function(*arguments, **(keywords or {}))

    counts = []
    for steps in (2, 10):
        layer = random_layer(states=6, signals=6, solver=tb.BFGS(steps=steps))
        with torch.no_grad(), Count() as count:
            layer(torch.full((1, 6), 3.0))
        counts.append(count)
    assert counts[0].factorisations == counts[1].factorisations > 0
    assert counts[0].products < counts[1].products


@pytest.mark.parametrize("engine", ENGINES)
def test_the_mean_correction_comes_close_to_the_exact_filtered_mean(engine):
    y, grid = scalar_layer().simulate(100, seed=0).y[0, :, 0], np.linspace(-5, 6, 1200)
    exact = grid_filter(
        stats.poisson.logpmf(array(y)[:, None], np.exp(grid)), grid, 0.05, 0.9, 0.1
    )[1]
    mode, mean = [scalar_layer(estimate=name, engine=engine)(y) for name in ("mode", "mean")]
    close(mean.mean[0], mode.mean[0] - mode.cov[0, 0] ** 2 * mode.mean[0].exp() / 2)
    errors = [np.abs(array(result.mean[:, 0]) - exact).mean() for result in (mode, mean)]
    assert errors[1] < errors[0] / 10


@pytest.mark.parametrize("engine", ENGINES)
def test_the_mean_correction_is_bounded_under_a_wide_prior(engine):
    layers = [
        scalar_layer(initial=tb.InitialState(0.0, 1e3), estimate=name, engine=engine)
        for name in ("mode", "mean")
    ]
    mode, mean = [layer([0]) for layer in layers]
    close(mean.mean, mode.mean - (3 * mode.cov[..., 0]).sqrt())
    gradcheck(layers[1], lambda layer: outputs(layer, torch.tensor([0, 0, 2])))

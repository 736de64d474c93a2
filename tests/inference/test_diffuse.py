"""The exact diffuse start of Gaussian models."""

import copy
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import torchbellman as tb
from tests.support.helpers import (
    DATA,
    ENGINES,
    all_close,
    array,
    close,
    gradcheck,
    of_parameters,
    outputs,
    with_gaps,
)

each_engine = pytest.mark.parametrize("engine", ENGINES)
ROADS = tb.read_table(DATA / "road_casualties.csv", series="group", inputs="law")
LAW, Y = array(ROADS.inputs["law"][0]), np.log(array(ROADS.y[0, :, 0]))
Y[[0, 1, 5, 40]] = np.nan
MODELS = {
    "level": (lambda: [tb.Level(0.03)], {"level": "llevel"}, [9e-4]),
    "trend and seasonal": (
        lambda: [tb.Trend(0.03, 0.002), tb.Seasonal(12, 0.01)],
        {"level": "lltrend", "seasonal": 12},
        [9e-4, 4e-6, 1e-4],
    ),
    "fourier": (
        lambda: [tb.Level(0.03), tb.Fourier(12, 3, 0.01)],
        {"level": "llevel", "freq_seasonal": [{"period": 12, "harmonics": 3}]},
        [9e-4, 1e-4],
    ),
    "ar and a late regressor": (
        lambda: [tb.Level(0.03), tb.ARMA([0.5], sd=0.05), tb.Regression("law")],
        {"level": "llevel", "autoregressive": 1, "exog": LAW, "mle_regression": False},
        [9e-4, 25e-4, 0.5],
    ),
}


def assert_equals_peer(layer, y, inputs, expected):
    smoothed, settled = layer.smooth(y, inputs), slice(expected.nobs_diffuse, None)
    result = smoothed.filtered
    close(result.mean, expected.filtered_state.T)
    close(result.cov[settled], expected.filtered_state_cov.T[settled])
    close(result.step_log_likelihood, expected.llf_obs)
    close(smoothed.mean, expected.smoothed_state.T)
    close(smoothed.cov, expected.smoothed_state_cov.T)
    lags = np.moveaxis(expected.smoothed_state_autocov, -1, 0)
    close(smoothed.lag_cov[settled][1:], lags[settled][:-1])
    for method in ("bellman", "laplace", "ep"):
        close(layer.log_likelihood(y, inputs, method=method), expected.llf_obs.sum())
    return smoothed


@each_engine
@pytest.mark.parametrize("name", MODELS)
def test_components_equal_statsmodels(engine, name):
    components, options, parameters = MODELS[name]
    peer = sm.tsa.UnobservedComponents(Y, use_exact_diffuse=True, tolerance=0, **options)
    layer = tb.BellmanFilterLayer(
        tb.Structural(components()), tb.Gaussian(cov=0.004), engine=engine
    )
    smoothed = assert_equals_peer(layer, Y, {"law": LAW[None]}, peer.smooth([0.004, *parameters]))
    # This one starts at the first observation, in centred states, and casts back from there.
    mode = layer.joint_mode(Y, {"law": LAW[None]})
    all_close(
        (mode.mean, mode.cov, mode.lag_cov[1:]), (smoothed.mean, smoothed.cov, smoothed.lag_cov[1:])
    )


@each_engine
@pytest.mark.parametrize("case", ["two columns", "no noise in y"])
def test_plain_matrices_equal_statsmodels(engine, case):
    rng = np.random.default_rng(0)
    T, Q = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 1.0], [0.0, 0.0, 0.6]]), np.diag([0.0, 0.0, 0.5])
    Z, H = np.array([[1.0, 0.0, 0.0]]), np.zeros((1, 1))
    if case == "two columns":
        Z, H = np.array([[1.0, 0.0, 0.0], [0.5, 0.0, 1.0]]), np.diag([0.3, 0.2])
    y = rng.normal(size=(30, len(Z))).cumsum(0)
    y[[1, 9], 0] = np.nan
    peer = KalmanSmoother(len(Z), 3, tolerance=0)
    peer.bind(y.copy())
    for name, value in zip(
        ("transition", "state_cov", "selection", "design", "obs_cov"),
        (T, Q, np.eye(3), Z, H),
        strict=True,
    ):
        peer[name] = value
    peer.initialize_diffuse()
    layer = tb.BellmanFilterLayer(tb.LinearTransition(T, Q), tb.Gaussian(Z, cov=H), engine=engine)
    assert_equals_peer(layer, y, None, peer.smooth())


def seasonal_layer(**options):
    return tb.BellmanFilterLayer(tb.Trend() + tb.Seasonal(3), tb.Gaussian(), **options)


@each_engine
def test_chunks_and_steps_equal_the_whole_with_their_gradients(engine):
    layer, y = seasonal_layer(engine=engine), with_gaps(5 + torch.randn(3, 24, 1))
    y[2, :7] = torch.nan
    whole, state, results = layer(y), None, []
    for chunk in y.split([0, 1, 1, 2, 6, 14], 1):
        results.append(layer(chunk, state=state))
        state = results[-1].state
        assert len(state) == 2
    total = sum(result.log_likelihood for result in results)
    close(torch.cat([result.mean for result in results], 1), whole.mean)
    close(torch.cat([result.cov for result in results], 1), whole.cov)
    close(total, whole.log_likelihood)
    gradients = [
        torch.autograd.grad(v.sum(), list(layer.parameters()))
        for v in (total, whole.log_likelihood)
    ]
    all_close(*gradients)
    close(layer.smooth(y[:, 2:], state=results[2].state).mean, layer.smooth(y).mean[:, 2:])
    state = None
    for value in y[0]:
        state = layer.step(value, state=state).state
    close(state.mean, whole.state.mean[0])


def test_a_diffuse_state_survives_copies_and_is_wide_without_its_parts():
    layer, y = seasonal_layer(), 5 + torch.randn(12)
    state, expected = layer(y[:2]).state.detach(), layer(y).mean[2:]
    for same in (state, copy.deepcopy(state), pickle.loads(pickle.dumps(state))):
        close(layer(y[2:], state=same).mean, expected, 1e-12)
    close(layer(y[2:], state=tb.FilterState(*state)).mean, expected, 1e-4)


@each_engine
def test_first_derivatives(engine):
    layer, y = seasonal_layer(engine=engine), torch.randn(2, 22, 1)
    layer.wide_sd.fill_(3)  # What stands in for an infinite variance would drown the differences.
    mask = ~with_gaps(y).isnan()
    gradcheck(
        layer, lambda layer, y: outputs(layer, y, mask=mask, lengths=[22, 3]), y.requires_grad_()
    )


def test_second_derivatives_and_vmap():
    layer, y = seasonal_layer(), with_gaps(torch.randn(2, 9, 1))
    call, parameters = of_parameters(layer, lambda layer: layer.log_likelihood(y))
    assert torch.autograd.gradgradcheck(call, parameters, fast_mode=True)
    close(torch.func.vmap(layer.log_likelihood)(y), layer.log_likelihood(y))


def test_waves_that_take_months_to_tell_apart_equal_generalised_least_squares():
    rng, t = np.random.default_rng(0), np.arange(400)
    y = np.sin(2 * np.pi * t / 365.25) + rng.normal(size=400) + 0.1 * rng.normal(size=400).cumsum()
    waves = [wave(2 * np.pi * k * t / 365.25) for k in (1, 2, 3) for wave in (np.cos, np.sin)]
    X, V = np.column_stack([np.ones(400), *waves]), np.eye(400) + 0.01 * np.minimum.outer(t, t)
    peer = sm.GLS(y, X, sigma=V).fit()
    determinants = np.linalg.slogdet(V)[1] - np.linalg.slogdet(peer.normalized_cov_params)[1]
    expected = -(peer.ssr + determinants + 400 * np.log(2 * np.pi)) / 2
    layer = tb.BellmanFilterLayer(tb.Level(0.1) + tb.Fourier(365.25, 3, sd=0.0), tb.Gaussian())
    close(layer.log_likelihood(y), expected)
    close(layer(y).log_likelihood, expected)


def test_a_far_origin_costs_no_digits_beyond_its_own():
    layer, y = seasonal_layer(), torch.randn(40)
    close(layer(y + 1e9).step_log_likelihood, layer(y).step_log_likelihood, 1e-5)


def test_each_series_is_diffuse_or_stationary_by_its_own_root():
    layer, y = (
        tb.BellmanFilterLayer(tb.LinearTransition(tb.Input("T"), 0.75), tb.Gaussian()),
        torch.randn(2, 20, 1),
    )
    roots = torch.tensor([[0.5], [1.0]])
    alone = [layer(y[i], {"T": roots[i, None]}).log_likelihood for i in range(2)]
    close(layer(y, {"T": roots}).log_likelihood, torch.stack(alone))
    close(layer(y, {"T": roots}).mean[1, 0], y[1, 0])


def test_it_compiles_and_exports():
    torch.compiler.reset()
    layer, y = (
        tb.BellmanFilterLayer(tb.Structural([tb.Trend()]), tb.Gaussian()),
        with_gaps(torch.randn(3, 6, 1)),
    )
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    program = torch.export.export(layer, (y[:2],), dynamic_shapes=({0: torch.export.Dim("batch")},))
    for traced in (compiled, program.module()):
        close(traced(y).mean, layer(y).mean)
        close(
            layer(y[:, 1:], state=traced(y[:, :1].expand(-1, 6, -1)).state).mean,
            layer(torch.cat([y[:, :1].expand(-1, 6, -1), y[:, 1:]], 1)).mean[:, 6:],
            1e-5,
        )


def test_it_never_reads_a_value_with_fixed_steps():
    layer = seasonal_layer(solver=tb.Newton(steps=1, sweeps=1)).to("meta")
    smoothed = layer.smooth(torch.empty(2, 4, 1, device="meta"))
    (smoothed.mean.sum() + smoothed.filtered.log_likelihood.sum()).backward()
    assert all(parameter.grad.is_meta for parameter in layer.parameters())

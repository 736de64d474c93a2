"""Structural models against statsmodels, on real data."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import stats

import torchbellman as tb
from tests.support.helpers import DATA, array, close, gradcheck

ROADS = tb.read_table(DATA / "road_casualties.csv", series="group", inputs="law")
LOG_DRIVERS, LAW = array(ROADS.y[0, :, 0].log()), array(ROADS.inputs["law"][0])
NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
SUNSPOTS = np.sqrt(sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy())


def structural(y, **options):
    return sm.tsa.UnobservedComponents(y, **options)


@pytest.mark.parametrize(
    ("components", "options", "parameters"),
    [
        (lambda: [tb.Level(0.03)], {"level": "llevel"}, [9e-4]),
        (
            lambda: [tb.Trend(0.03, 0.002), tb.Seasonal(12, 0.01)],
            {"level": "lltrend", "seasonal": 12},
            [9e-4, 4e-6, 1e-4],
        ),
        (
            lambda: [tb.Level(0.03), tb.Fourier(12, 3, 0.01)],
            {"level": "llevel", "freq_seasonal": [{"period": 12, "harmonics": 3}]},
            [9e-4, 1e-4],
        ),
        (
            lambda: [tb.Level(0.03), tb.Cycle(20.0, 0.01, damping=None)],
            {"level": "llevel", "cycle": True, "stochastic_cycle": True},
            [9e-4, 1e-4, np.pi / 10],
        ),
        (
            lambda: [tb.Level(0.03), tb.ARMA([0.5, -0.2], sd=0.05), tb.Regression("law")],
            {"level": "llevel", "autoregressive": 2, "exog": LAW, "mle_regression": False},
            [9e-4, 25e-4, 0.5, -0.2],
        ),
    ],
    ids=["level", "trend and seasonal", "fourier", "cycle", "ar and regression"],
)
def test_components_equal_unobserved_components(components, options, parameters):
    expected = structural(LOG_DRIVERS, **options).smooth([0.004, *parameters])
    layer = tb.BellmanFilterLayer(tb.Structural(components()), tb.Gaussian(cov=0.004))
    smoothed = layer.smooth(LOG_DRIVERS, {"law": LAW[None]})
    # The two wide priors differ, since statsmodels places its own after the first prediction.
    settled = (np.arange(192) > 30) & (np.arange(192) != 169)
    close(smoothed.filtered.step_log_likelihood[settled], expected.llf_obs[settled], 1e-5)
    # An autoregression's further states are defined differently.
    same = [name != "arma_1" for name in layer.transition.state_names()]
    close(smoothed.mean[settled][:, same], expected.smoothed_state.T[settled][:, same], 1e-5)

    ahead = layer.forecast(
        LOG_DRIVERS, 12, {"law": LAW[None]}, future_inputs={"law": torch.ones(1, 12)}
    )
    interval = expected.get_forecast(
        12, **({"exog": np.ones(12)} if "exog" in options else {})
    ).conf_int(alpha=0.1)
    close(torch.cat(ahead.interval(0.9), 1), interval, 1e-6)


def test_a_damped_cycle_fits_as_in_statsmodels():
    layer = tb.BellmanFilterLayer(tb.Level() + tb.Cycle(9.0), tb.Gaussian())
    found = tb.fit(layer, SUNSPOTS).estimates
    peer = structural(
        SUNSPOTS,
        level="llevel",
        cycle=True,
        stochastic_cycle=True,
        damped_cycle=True,
        cycle_period_bounds=(5, 20),
    )
    noise, level, cycle, frequency, damping = peer.fit(disp=False, maxiter=500).params
    ours = [
        found["level.sd"] ** 2,
        found["cycle.sd"] ** 2,
        2 * np.pi / found["cycle.period"],
        found["cycle.damping"],
    ]
    # statsmodels starts the cycle wide, and we start it from its stationary law.
    close(torch.stack(ours) / torch.tensor([level, cycle, frequency, damping]), 1.0, 0.02)
    close(found["observation.cov"], noise, 0.005)


def test_nile_estimates_errors_and_criteria():
    fit = tb.fit(
        tb.BellmanFilterLayer(tb.LinearTransition(1.0, 1.0, fixed="matrix"), tb.Gaussian()), NILE
    )
    assert fit.converged
    close(fit.estimates["observation.cov"] / 15099, 1.0, 2e-4)
    close(fit.estimates["transition.cov"] / 1469, 1.0, 2e-4)
    peer = structural(NILE, level="llevel")
    peer.initialize_approximate_diffuse(1e10)
    expected = peer.smooth([15099, 1469], cov_type="approx")
    close(
        [float(fit.standard_errors[name]) for name in ("observation.cov", "transition.cov")],
        expected.bse,
        1e-3,
    )
    # The criteria take the start as a third parameter, with one more step of its own noise.
    times = 2 + np.arange(100)
    cov = 15099 * np.eye(100) + 1469 * np.minimum.outer(times, times)
    level = sm.GLS(NILE, np.ones(100), sigma=cov).fit().params[0]
    value = stats.multivariate_normal.logpdf(NILE, np.full(100, level), cov)
    close(
        [float(value) for value in (fit.log_likelihood, fit.aic, fit.bic)],
        [value, 6 - 2 * value, 3 * np.log(100) - 2 * value],
        1e-6,
    )


def test_arma_estimates_errors_and_forecasts_equal_sarimax():
    y = SUNSPOTS - SUNSPOTS.mean()
    expected = sm.tsa.SARIMAX(y, order=(2, 0, 1)).fit(
        disp=False, cov_type="approx", pgtol=1e-10, factr=10
    )
    layer = tb.BellmanFilterLayer(tb.Structural([tb.ARMA([0.5, 0.0], [0.0])]), tb.Gaussian(cov=0.0))
    fit = tb.fit(layer, y)
    (ar, ma, sd), errors = fit.estimates.values(), list(fit.standard_errors.values())
    close(torch.cat([ar, ma, sd[None] ** 2]), expected.params, 1e-4)
    close(torch.cat([*errors[:2], 2 * sd[None] * errors[2]]), expected.bse, 1e-4)
    close([float(fit.aic), float(fit.bic)], [expected.aic, expected.bic], 1e-8)
    close(
        torch.cat(layer.forecast(y, 15).interval(0.95), 1),
        expected.get_forecast(15).conf_int(),
        1e-3,
    )


def test_drifting_coefficients_equal_sarimax():
    regressor = np.cos(np.arange(192.0)) + 2
    peer = sm.tsa.SARIMAX(
        LOG_DRIVERS, regressor, order=(1, 0, 0), time_varying_regression=True, mle_regression=False
    )
    peer.initialize_known(np.zeros(2), np.diag([1 / (1 - 0.81), 1e6 + 0.01]))
    layer = tb.BellmanFilterLayer(
        tb.ARMA([0.9], sd=1.0) + tb.Regression("x", sd=0.1), tb.Gaussian(cov=0.0), start="wide"
    )
    close(
        layer(LOG_DRIVERS, {"x": regressor[None]}).mean,
        peer.filter([0.9, 0.01, 1.0]).filtered_state.T,
    )


def test_all_harmonics_span_the_dummy_seasonal():
    layers = [
        tb.BellmanFilterLayer(tb.Level(0.03) + part, tb.Gaussian(cov=0.004))
        for part in (tb.Fourier(12, sd=0), tb.Seasonal(12, 0))
    ]
    assert len(layers[0].transition.state_names()) == 12
    close(*[layer.forecast(LOG_DRIVERS, 12).mean for layer in layers], 1e-6)


def test_a_damped_trend_flattens():
    layer = tb.BellmanFilterLayer(tb.Structural([tb.Trend(damping=0.8)]), tb.Gaussian())
    rises = layer.forecast(torch.arange(20.0), 6).mean[:, 0].diff()
    close(rises[1:] / rises[:-1], 0.8)
    close(layer([0.0]).predicted_cov[0, 1, 1], 0.01**2 / (1 - 0.8**2))


@pytest.mark.slow
def test_factors_are_recovered():
    loadings = torch.tensor([[0.9, 0.0], [0.5, 0.6], [-0.4, 0.5], [0.2, -0.7], [0.6, 0.1]])
    truth = tb.Structural([tb.Factors(5, 2, loadings=loadings, persistence=[0.9, 0.6])])
    y = tb.BellmanFilterLayer(truth, tb.Poisson(intercept=2.0)).simulate(150, 12, seed=0).y
    fit = tb.fit(
        tb.BellmanFilterLayer(
            tb.Structural([tb.Factors(5, 2)]), tb.Poisson(intercept=[0.0] * 5), estimate="mean"
        ),
        y,
    )
    found = fit.estimates["factor.loadings"]
    close(found * found.diagonal().sign(), loadings, 0.08)
    close(fit.estimates["factor.persistence"], [0.9, 0.6], 0.04)


def test_every_component_is_differentiable():
    transition = (
        tb.Trend(damping=0.9)
        + tb.Seasonal(3)
        + tb.Fourier(5.5, 1)
        + tb.Cycle(7.0)
        + tb.ARMA([0.4], [0.3])
    )
    transition += tb.Regression("x", 0.1) + tb.Factors(2)
    layer = tb.BellmanFilterLayer(transition, tb.Poisson())
    layer.wide_sd.fill_(2)
    y, inputs = torch.poisson(torch.full((8, 2), 3.0)), {"x": torch.randn(1, 8)}
    gradcheck(layer, lambda layer: layer.log_likelihood(y, inputs))


def test_a_component_alone_is_a_transition():
    alone, listed = [
        tb.BellmanFilterLayer(own, tb.Poisson())
        for own in (tb.Trend(), tb.Structural([tb.Trend()]))
    ]
    assert list(alone.state_dict()) == list(listed.state_dict())
    close(alone([3.0, 5.0, 4.0]).mean, listed([3.0, 5.0, 4.0]).mean)


def test_a_model_without_a_mean_is_told_of_the_datas(recwarn):
    def messages(y, **intercept):
        recwarn.clear()
        family = tb.Gaussian(fixed="cov", **intercept)
        tb.fit(tb.BellmanFilterLayer(tb.WhiteNoise(), family), y)
        return " ".join(str(own.message) for own in recwarn)

    y = 2 * torch.randn(50)
    assert "every component has mean zero" in messages(y + 10)
    assert "mean zero" not in messages(y) + messages(y + 10, intercept=0.0)

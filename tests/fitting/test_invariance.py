"""What `fit` and `Report` give depends on no unit, origin, leading gap or other series."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import torchbellman as tb
from tests.support.helpers import close

# The family, and a draw of y for a signal near zero.
LAWS = {
    "gaussian": (tb.Gaussian, lambda rng, s: rng.normal(8 + s, 0.3)),
    "t_level": (tb.StudentTLevel, lambda rng, s: 8 + s + 0.2 * rng.standard_t(3, s.shape)),
    "poisson": (tb.Poisson, lambda rng, s: rng.poisson(3 * np.exp(s))),
    "negative_binomial": (
        tb.NegativeBinomial,
        lambda rng, s: rng.negative_binomial(3, 1 / (1 + 3 * np.exp(s))),
    ),
    "bernoulli": (tb.Bernoulli, lambda rng, s: rng.binomial(1, expit(2 * s))),
    "binomial": (lambda: tb.Binomial(trials=9), lambda rng, s: rng.binomial(9, expit(s))),
    "exponential": (tb.Exponential, lambda rng, s: rng.exponential(np.exp(-s))),
    "gamma": (tb.Gamma, lambda rng, s: rng.gamma(4, np.exp(s))),
    "weibull": (tb.Weibull, lambda rng, s: np.exp(s) * rng.weibull(2, s.shape)),
    "volatility": (tb.GaussianVolatility, lambda rng, s: rng.normal(0, np.exp(s))),
    "t_volatility": (tb.StudentTVolatility, lambda rng, s: np.exp(s) * rng.standard_t(4, s.shape)),
}
LOCATED = ["gaussian", "t_level"]
WITH_UNITS = [*LOCATED, "exponential", "gamma", "weibull", "volatility", "t_volatility"]
STEPS, AHEAD = 90, 3
seeds = pytest.mark.parametrize("seed", [0, 1])


def draw(family, seed):
    """y, and a regressor that runs on into the future."""
    rng, times = np.random.default_rng(seed), np.arange(STEPS)
    x = rng.normal(size=STEPS + AHEAD)
    signal = 0.15 * rng.normal(size=STEPS).cumsum() + 0.4 * x[:STEPS] + 0.3 * (times % 3 == 0)
    y = LAWS[family][1](rng, signal - signal.mean()).astype(float)
    y[[20, 21, 50]] = np.nan
    return y, x


def analyse(family, y, x, components=None, **options):
    """Everything that should not change, with the arrays cut to the steps of `draw`."""
    level = tb.Level() if components is None else components()
    transition = level + tb.Seasonal(3, sd=0.0) + tb.Regression("x")
    layer = tb.BellmanFilterLayer(transition, LAWS[family][0]())
    inputs = {"x": torch.tensor(x[None, :-AHEAD])}
    fit = tb.fit(layer, y, inputs, **options)
    report = tb.Report(layer, y, inputs)
    assert fit.converged
    return {
        "log_likelihood": float(fit.log_likelihood),
        "criteria": np.array([fit.aic + 2 * fit.log_likelihood, fit.bic + 2 * fit.log_likelihood]),
        "sd": fit.to_frame().iloc[0, 0],
        "slope": fit.to_frame().loc["regression.x"].iloc[:2].to_numpy(float),
        "fitted": report.fitted().to_numpy()[-STEPS:, 1:],
        "forecast": report.forecast(AHEAD, {"x": torch.tensor(x[None, -AHEAD:])}).to_numpy(),
        "unscored": report.residuals()["log_score"].isna().to_numpy()[-STEPS:] * 1.0,
        "log_score": report.scores()["log_score"].iloc[0],
    }


def assert_same(found, expected, tolerance=1e-4):
    for name in expected:
        # A log score is a mean over draws, which shift along with the steps.
        close(found[name], expected[name], 5e-3 if name == "log_score" else tolerance)


@seeds
@pytest.mark.parametrize("family", WITH_UNITS)
def test_the_units_of_y(family, seed):
    (y, x), unit = draw(family, seed), [1e-7, 3e8][seed]
    origin = 1e4 * unit * (family in LOCATED)
    expected, found = analyse(family, y, x), analyse(family, unit * y + origin, x)
    found["log_likelihood"] += np.isfinite(y).sum() * np.log(unit)
    found["log_score"] += np.log(unit)
    for name in ("fitted", "forecast"):
        found[name] = (found[name] - origin) / unit
    for name in ("sd", "slope") if family in LOCATED else ():
        found[name] = found[name] / unit
    assert_same(found, expected)


@seeds
@pytest.mark.parametrize("family", LAWS)
def test_the_origin_and_units_of_a_regressor(family, seed):
    (y, x), (origin, unit) = draw(family, seed), [(2024.0, 1 / 366), (-1.7e9, 500.0)][seed]
    found = analyse(family, y, origin + unit * x)
    found["slope"] = found["slope"] * unit
    assert_same(found, analyse(family, y, x))


@pytest.mark.parametrize(
    ("family", "method"),
    [
        *[(family, "auto") for family in LAWS],
        *[(v, "bellman") for v in ("poisson", "t_level", "gamma")],
    ],
)
def test_leading_gaps(family, method, request):
    if family not in ("gaussian", "poisson"):  # Lanes take gaps alike for all families.
        request.getfixturevalue("blocks")
    y, x = draw(family, 2)
    later = np.r_[np.full(41, np.nan), y], np.r_[np.linspace(-50, 50, 41), x]
    assert_same(*[analyse(family, *data, tb.Trend, method=method) for data in (later, (y, x))])


@pytest.mark.parametrize("family", [*WITH_UNITS, "poisson", "negative_binomial"])
def test_the_scale_of_another_series(family, blocks):
    y, other = draw(family, 3)[0], draw(family, 4)[0]

    def first_of(frame):
        table = tb.read_table(frame, columns_as_series=True, time=False)
        layer = tb.BellmanFilterLayer(tb.Level() + tb.Seasonal(3, sd=0.0), LAWS[family][0]())
        fit = tb.fit(layer, table, per_series=True)
        report = tb.Report(layer, table)
        fitted, mean = report.fitted().loc["own"], report.forecast(2).loc["own"].iloc[:, 0]
        return [fit.aic[0], fit.estimates["level.sd"][0], fitted.iloc[:, 1:], mean]

    alone = first_of(pd.DataFrame({"own": y, "other": y}))
    for found, expected in zip(
        first_of(pd.DataFrame({"own": y, "other": 1e5 * other})), alone, strict=True
    ):
        close(found, expected, 1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_regressors_origin_beside_a_learned_intercept(family):
    y, x = draw(family, 5)

    def run(x):
        layer = tb.BellmanFilterLayer(
            tb.ARMA() + tb.Regression("x"), LAWS[family][0](intercept=0.0)
        )
        fit = tb.fit(layer, y, inputs := {"x": torch.tensor(x[None, :STEPS])})
        future = {"x": torch.tensor(x[None, STEPS:])}
        ahead = tb.Report(layer, y, inputs).forecast(AHEAD, future)
        close(layer.forecast(y, AHEAD, inputs, future_inputs=future).mean[:, 0], ahead["y"])
        return fit, fit.to_frame().iloc[:, :2], ahead

    (fit, near, ahead), (far_fit, far, far_ahead) = run(x), run(x + 2000)
    intercept = "observation.intercept"
    close(far.drop(intercept), near.drop(intercept), 1e-4)
    shift = 2000 * far.loc["regression.x", "estimate"]
    close(far.loc[intercept, "estimate"] + shift, near.loc[intercept, "estimate"], 1e-4)
    close(far_ahead, ahead, 1e-4)
    close(far_fit.aic, fit.aic, 1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "t_level"])
def test_the_layer_stays_causal_after_a_fit(family):
    y, x = draw(family, 6)
    layer = tb.BellmanFilterLayer(tb.Trend() + tb.Regression("x"), LAWS[family][0]())
    tb.fit(layer, y, inputs := {"x": torch.tensor(x[None, :STEPS])})
    whole, changed = layer(y, inputs), layer(np.r_[y[:2], 7 * y[2:]], inputs)
    for name in ("mean", "cov", "step_log_likelihood"):
        assert torch.equal(getattr(whole, name)[:2], getattr(changed, name)[:2])
    assert torch.equal(whole.predicted_mean[:3], changed.predicted_mean[:3])

"""The models of `benchmarks.fits`: each as a user would build it, and with its true values."""

from collections.abc import Callable
from typing import NamedTuple

import statsmodels.api as sm
import torch
from torch import distributions, nn

import torchbellman as tb

Layer = tb.BellmanFilterLayer


class Model(NamedTuple):
    """`truth(u)` is in the units u. `peer(y, x)` is statsmodels' model of the same likelihood."""

    name: str
    steps: int
    default: Callable
    truth: Callable
    peer: Callable | None = None
    priors: dict | None = None
    method: str = "auto"


def structural(name, steps, default, truth, priors=None, **peer):
    def in_statsmodels(y, x):
        exog = {"exog": x, "mle_regression": False} if "regression" in name else {}
        return sm.tsa.UnobservedComponents(y, use_exact_diffuse=True, **peer, **exog)

    return Model(
        name,
        steps,
        lambda: Layer(default(), tb.Gaussian()),
        lambda u: Layer(truth(u), tb.Gaussian(cov=u**2)),
        in_statsmodels if peer else None,
        priors,
    )


def arima(order, steps, seasonal=None, priors=None, **values):
    mean = {"drift": 0.0} if order[1] == 0 else {}

    def in_statsmodels(y, _):
        return sm.tsa.SARIMAX(
            y,
            order=order,
            seasonal_order=seasonal or (0, 0, 0, 0),
            trend="c" if mean else None,
            simple_differencing=True,
        )

    def truth(u):
        part = tb.ARIMA(order, seasonal, u, **values, **dict.fromkeys(mean, 5 * u))
        return Layer(part, tb.Gaussian(cov=0.0))

    return Model(
        f"ARIMA{order}{seasonal or ''}" + ", with a prior" * bool(priors),
        steps,
        lambda: Layer(tb.ARIMA(order, seasonal, **mean), tb.Gaussian(cov=0.0)),
        truth,
        None if priors else in_statsmodels,
        priors,
    )


def var(name, steps, coefficients):
    count, order = len(coefficients), len(coefficients[0]) // len(coefficients)

    def truth(u):
        part = tb.VAR(count, order, u, coefficients=coefficients, correlation=0.5)
        return Layer(part, tb.Gaussian(cov=0.0, intercept=[20 * u * k for k in range(count)]))

    return Model(
        name,
        steps,
        lambda: Layer(tb.VAR(count, order), tb.Gaussian(cov=0.0, intercept=[0.0] * count)),
        truth,
        lambda y, _: sm.tsa.VARMAX(y, order=(order, 0)),
    )


def level_of(family, steps, sd, **shapes):
    known = {key: shapes.pop(key) for key in ("trials", "classes") if key in shapes}
    return Model(
        f"{family.__name__}, level",
        steps,
        lambda: Layer(tb.Level(), family(**known)),
        lambda _: Layer(tb.Level(sd), family(**known, **shapes)),
    )


def autoregression_of(family, steps, sd, mean, **shapes):
    return Model(
        f"{family.__name__}, AR(1)",
        steps,
        lambda: Layer(tb.ARMA(), family(intercept=0.0)),
        lambda _: Layer(tb.ARMA([0.9], sd=sd), family(intercept=mean, **shapes)),
    )


def counts(name, steps, default, truth, priors=None):
    return Model(
        f"Poisson, {name}",
        steps,
        lambda: Layer(default(), tb.Poisson()),
        lambda _: Layer(truth(), tb.Poisson()),
        priors=priors,
    )


GAUSSIAN = [
    structural("level", 60, tb.Level, lambda u: tb.Level(0.2 * u), level="llevel"),
    structural("trend", 100, tb.Trend, lambda u: tb.Trend(0.3 * u, 0.03 * u), level="lltrend"),
    structural(
        "damped trend",
        120,
        lambda: tb.Trend(damping=0.9),
        lambda u: tb.Trend(0.3 * u, 0.2 * u, damping=0.8),
    ),
    structural(
        "trend, quarters",
        80,
        lambda: tb.Trend() + tb.Seasonal(4),
        lambda u: tb.Trend(0.5 * u, 0.05 * u) + tb.Seasonal(4, 0.2 * u),
        level="lltrend",
        seasonal=4,
    ),
    structural(
        "trend, months",
        144,
        lambda: tb.Trend() + tb.Seasonal(12),
        lambda u: tb.Trend(0.5 * u, 0.01 * u) + tb.Seasonal(12, 0.1 * u),
        level="lltrend",
        seasonal=12,
    ),
    structural(
        "level, waves",
        200,
        lambda: tb.Level() + tb.Fourier(52.18, 2),
        lambda u: tb.Level(0.2 * u) + tb.Fourier(52.18, 2, 0.05 * u),
    ),
    structural(
        "level, cycle",
        200,
        lambda: tb.Level() + tb.Cycle(20.0),
        lambda u: tb.Level(0.2 * u) + tb.Cycle(12.0, 0.6 * u, damping=0.92),
    ),
    structural(
        "level, AR(1)",
        200,
        lambda: tb.Level() + tb.ARMA(),
        lambda u: tb.Level(0.2 * u) + tb.ARMA([0.7], sd=u),
    ),
    structural(
        "level, regression",
        100,
        lambda: tb.Level() + tb.Regression("x"),
        lambda u: tb.Level(0.3 * u) + tb.Regression("x"),
        level="llevel",
    ),
    structural(
        "level, drifting coefficient",
        150,
        lambda: tb.Level() + tb.Regression("x", 0.1),
        lambda u: tb.Level(0.3 * u) + tb.Regression("x", 0.1 * u),
    ),
    arima((2, 0, 0), 100, ar=[1.2, -0.4]),
    arima((1, 0, 1), 120, ar=[0.8], ma=[-0.4]),
    arima((2, 0, 1), 200, ar=[0.9, -0.5], ma=[0.5]),
    arima((2, 0, 2), 300, ar=[1.1, -0.6], ma=[0.4, 0.3]),
    arima((1, 1, 1), 150, ar=[0.6], ma=[0.3]),
    arima((0, 1, 1), 100, (0, 1, 1, 4), ma=[-0.4], seasonal_ma=[-0.6]),
    var("VAR(1)", 150, [[0.5, 0.1], [0.2, 0.4]]),
    var("VAR(2) near a unit root", 200, [[1.3, 0.05, -0.31, -0.05], [0.2, 1.0, -0.1, -0.1]]),
    Model(
        "one factor",
        150,
        lambda: Layer(tb.Factors(3), tb.Gaussian(cov=[1.0] * 3, intercept=[0.0] * 3)),
        lambda u: Layer(
            tb.Factors(3, loadings=[[u], [-2 * u], [0.5 * u]]),
            tb.Gaussian(cov=[u**2] * 3, intercept=[3 * u] * 3),
        ),
    ),
    Model(
        "two correlated levels",
        120,
        lambda: Layer(tb.Level(columns=2), tb.Gaussian(cov=[1.0, 1.0])),
        lambda u: Layer(
            tb.Level([0.3 * u, 30 * u], columns=2, correlation=0.7),
            tb.Gaussian(cov=[u**2, 1e4 * u**2]),
        ),
    ),
    Model(
        "AR(1) in noise, by matrices",
        200,
        lambda: Layer(tb.LinearTransition(0.5, 1.0, intercept=0.0, stable=True), tb.Gaussian()),
        lambda u: Layer(
            tb.LinearTransition(0.9, 0.3 * u**2, intercept=2 * u, stable=True),
            tb.Gaussian(cov=u**2),
        ),
    ),
    Model(
        "StudentTLevel, level",
        120,
        lambda: Layer(tb.Level(), tb.StudentTLevel()),
        lambda u: Layer(tb.Level(0.3 * u), tb.StudentTLevel(df=4.0, scale=u)),
    ),
]

OTHER_FAMILIES = [
    level_of(tb.Poisson, 100, 0.1),
    level_of(tb.NegativeBinomial, 120, 0.1, concentration=4.0),
    level_of(tb.ZeroInflated, 120, 0.1, zero_probability=0.3),
    level_of(tb.Binomial, 100, 0.15, trials=10),
    level_of(tb.BetaBinomial, 100, 0.15, trials=30, concentration=10.0),
    level_of(tb.Beta, 100, 0.1, concentration=30.0),
    level_of(tb.Gamma, 100, 0.1, concentration=5.0),
    level_of(tb.LogNormal, 100, 0.1, scale=0.4),
    level_of(tb.Ordinal, 150, 0.15, classes=4),
    autoregression_of(tb.Poisson, 150, 0.2, 1.0),
    autoregression_of(tb.NegativeBinomial, 150, 0.2, 2.0, concentration=5.0),
    autoregression_of(tb.Bernoulli, 200, 0.6, 0.0),
    autoregression_of(tb.Weibull, 150, 0.2, 3.0, concentration=1.5),
    autoregression_of(tb.GaussianVolatility, 300, 0.35, -9.0),
    counts("trend", 100, tb.Trend, lambda: tb.Trend(0.08, 0.002)),
    counts(
        "level, quarters, regression",
        100,
        lambda: tb.Level() + tb.Seasonal(4) + tb.Regression("x"),
        lambda: tb.Level(0.08) + tb.Seasonal(4, 0.03) + tb.Regression("x"),
    ),
]

WITH_PRIORS = [
    Model(
        "coefficients kept positive",
        100,
        lambda: Layer(tb.Level() + tb.Regression(["x", "z"], coefficients=0.0), tb.Gaussian()),
        lambda _: Layer(
            tb.Level(0.2) + tb.Regression(["x", "z"], coefficients=[2.0, -0.2]), tb.Gaussian()
        ),
        priors={"regression.coefficients": "HalfNormal(5.0)"},
    ),
    Model(
        "damped trend, with priors",
        100,
        lambda: Layer(tb.Trend(damping=0.9), tb.Gaussian()),
        lambda _: Layer(tb.Trend(0.3, 0.1, damping=0.85), tb.Gaussian()),
        priors={"trend.damping": "Uniform(0.8, 0.98)", "trend.sd": "LogNormal(-1, 1)"},
    ),
    arima((2, 0, 0), 100, priors={"arima.ar": "Uniform(0, 1)"}, ar=[0.7, -0.1]),
    counts(
        "trend, with priors",
        80,
        tb.Trend,
        lambda: tb.Trend(0.08, 0.002),
        {"trend.sd": "HalfNormal(0.1)", "trend.slope_sd": "Exponential(100.0)"},
    ),
]


class Control(nn.Linear):
    def __init__(self, *values):
        super().__init__(1, 1)
        for parameter, value in zip(self.parameters(), values, strict=False):
            parameter.data.fill_(value)

    def forward(self, inputs):
        return super().forward(inputs["x"][..., None].to(self.weight))


class Variance(Control):
    def forward(self, inputs):
        return super().forward(inputs).exp()


class Fading(tb.Component):
    def __init__(self, log_time=1.0, log_sd=0.0):
        super().__init__("fading", is_stationary=True)
        self.log_time = nn.Parameter(torch.full((1, 1), log_time))
        self.log_sd = nn.Parameter(torch.full((1, 1), log_sd))

    def forward(self):
        kept = torch.exp(-1 / self.log_time.exp())
        return kept, (2 * self.log_sd).exp() * (1 - kept**2), torch.ones(1)


class Durations(tb.Observation):
    def __init__(self, log_shape=0.0):
        super().__init__()
        self.log_shape = nn.Parameter(torch.tensor(log_shape))

    def forward(self, state):
        return distributions.Gamma(self.log_shape.exp(), (self.log_shape - state).exp())


def _stable(matrix, cov, intercept):
    return tb.LinearTransition(matrix, cov, intercept=intercept, stable=True)


OWN_MODULES = [
    Model(
        "a control input",
        200,
        lambda: Layer(tb.LinearTransition(0.5, 1.0, intercept=Control()), tb.Gaussian()),
        lambda _: Layer(
            tb.LinearTransition(0.9, 0.01, intercept=Control(1.0, 2.0)), tb.Gaussian(cov=0.09)
        ),
    ),
    Model(
        "a variance from inputs",
        150,
        lambda: Layer(tb.Level(), tb.Gaussian(cov=Variance())),
        lambda _: Layer(tb.Level(0.5), tb.Gaussian(cov=Variance(1.0, 2.0))),
    ),
    Model(
        "Poisson, own component",
        120,
        lambda: Layer(Fading(), tb.Poisson(intercept=0.0)),
        lambda _: Layer(Fading(2.0, -0.7), tb.Poisson(intercept=2.0)),
    ),
    Model(
        "own density, by the filter",
        200,
        lambda: Layer(_stable(0.5, 1.0, 0.0), Durations()),
        lambda _: Layer(_stable(0.9, 0.05, 0.2), Durations(1.5)),
        method="bellman",
    ),
]

MODELS = GAUSSIAN + OTHER_FAMILIES + WITH_PRIORS + OWN_MODULES

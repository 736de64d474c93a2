"""Whether 90% forecast intervals cover, with default settings from a table to the forecast.

Each cell draws its series in NumPy, fits every one its own parameters, and forecasts the next
steps. Each forecast meets many futures of its series, which lowers the noise at no cost. A value
that ties with draws of the forecast takes a random rank among them.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import stats
from scipy.special import expit

import torchbellman as tb
from benchmarks.common import print_header, print_row

HORIZON, PERIOD, FUTURES = 4, 7, 50


class Law(NamedTuple):
    """A family, the signal's level and the unit of its moves, and how to draw y from a signal."""

    family: object
    level: float
    unit: float
    draw: object


def poisson(rate):
    return Law(tb.Poisson, np.log(rate), 1.0, lambda rng, s: rng.poisson(np.exp(s)))


def negative_binomial(rate):
    return Law(
        tb.NegativeBinomial,
        np.log(rate),
        1.0,
        lambda rng, s: rng.negative_binomial(2, 2 / (2 + np.exp(s))),
    )


def _positive(rng, s):
    law = stats.poisson(np.exp(s))
    return law.isf(rng.random(s.shape) * law.sf(0))


def _beta(rng, s):
    return rng.beta(25 * expit(s), 25 * expit(-s))


LAWS = {
    "Poisson, 0.02": poisson(0.02),
    "Poisson, 0.5": poisson(0.5),
    "Poisson, 20": poisson(20),
    "Poisson, 1e6": poisson(1e6),
    "negative binomial, 0.3": negative_binomial(0.3),
    "negative binomial, 1e3": negative_binomial(1e3),
    "Bernoulli": Law(tb.Bernoulli, -1.0, 2.0, lambda rng, s: rng.binomial(1, expit(s))),
    "binomial": Law(
        lambda **k: tb.Binomial(trials=20, **k), 1.0, 1.0, lambda rng, s: rng.binomial(20, expit(s))
    ),
    "Gaussian": Law(tb.Gaussian, 5e6, 3e4, lambda rng, s: rng.normal(s, 1e4)),
    "Student's t": Law(
        tb.StudentTLevel, 0.05, 3e-3, lambda rng, s: s + 1e-3 * rng.standard_t(4, s.shape)
    ),
    "exponential": Law(tb.Exponential, -8.0, 1.0, lambda rng, s: rng.exponential(np.exp(-s))),
    "gamma": Law(tb.Gamma, 15.0, 1.0, lambda rng, s: rng.gamma(3, np.exp(s))),
    "Weibull": Law(tb.Weibull, -5.0, 1.0, lambda rng, s: np.exp(s) * rng.weibull(1.5, s.shape)),
    "volatility": Law(
        tb.GaussianVolatility, -9.0, 1.5, lambda rng, s: rng.normal(0, np.exp(s / 2))
    ),
    "zero-inflated": Law(
        tb.ZeroInflated,
        1.5,
        1.0,
        lambda rng, s: rng.poisson(np.exp(s)) * (rng.random(s.shape) > 0.3),
    ),
    "hurdle": Law(
        tb.Hurdle, 1.0, 1.0, lambda rng, s: _positive(rng, s) * (rng.random(s.shape) > 0.4)
    ),
    "censored": Law(
        lambda **k: tb.Censored(limit=12, **k),
        2.0,
        1.0,
        lambda rng, s: rng.poisson(np.exp(s)).clip(0, 12),
    ),
    "beta-binomial": Law(
        lambda **k: tb.BetaBinomial(trials=30, **k),
        -0.5,
        1.0,
        lambda rng, s: rng.binomial(30, _beta(rng, s)),
    ),
    "beta": Law(tb.Beta, -1.0, 1.0, _beta),
    "log-normal": Law(tb.LogNormal, 12.0, 1.0, lambda rng, s: rng.lognormal(s, 0.3)),
    "ordinal": Law(
        lambda **k: tb.Ordinal(classes=4, **k),
        1.5,
        2.0,
        lambda rng, s: np.digitize(rng.logistic(s), [0, 1.5, 2.5]),
    ),
}
COMPONENTS = {
    "level": lambda: [tb.Level()],
    "trend": lambda: [tb.Trend()],
    "seasonal": lambda: [tb.Level(), tb.Seasonal(PERIOD)],
    "regression": lambda: [tb.Level(), tb.Regression("x")],
    "AR": lambda: [tb.ARMA()],
}
# The data of a cell, with the components that it is tried on.
COLUMNS = [
    *[(name, "plain") for name in COMPONENTS],
    *[(name, "short") for name in ("level", "trend", "seasonal")],
    ("seasonal", "gaps"),
    ("level", "outliers"),
    ("seasonal", "closed"),
    ("level", "late"),
    ("regression", "late"),
]
STEPS = {"short": 21}
# The marks of a cell, and the words of the warnings that they stand for.
MARKS = {"w": "unbounded", "j": "jumps"}


def is_tried(name, data):
    """Only counts have runs of zeros, and a binary value cannot be an outlier."""
    if data in ("closed", "late"):
        return name.startswith(("Poisson", "negative", "binomial"))
    return data != "outliers" or name not in ("Bernoulli", "ordinal")


def draw(law, components, data, series, rng):
    """y, (FUTURES, series, steps + HORIZON), whose first entry has the past; and the regressor."""
    shape = series, STEPS.get(data, 100) + HORIZON

    def branching(sample):
        values = sample(size=(FUTURES, *shape))
        values[..., :-HORIZON] = values[0, :, :-HORIZON]
        return values

    shocks, times = 0.06 * branching(rng.normal), np.arange(shape[1])
    x, signal = 2000 + rng.normal(size=shape), shocks.cumsum(-1)
    if components == "trend":
        slopes = 0.005 * rng.normal(size=(series, 1)) + 1e-3 * branching(rng.normal).cumsum(-1)
        signal += slopes.cumsum(-1)
    elif components == "seasonal":
        signal += 0.4 * rng.normal(size=(series, PERIOD))[:, times % PERIOD]
    elif components == "regression" and data == "late":
        x = np.broadcast_to(times >= 30, shape).astype(float)  # The launch is marked.
    elif components == "regression":
        signal += 0.3 * (x - 2000)
    elif components == "AR":
        signal[..., 0] = 4 * shocks[..., 0] / 0.6
        for t in times[1:]:
            signal[..., t] = 0.8 * signal[..., t - 1] + 4 * shocks[..., t]
    if data == "outliers":  # In the past and the future alike.
        signal += rng.choice([-2.0, 0.0, 2.0], signal.shape, p=[0.01, 0.98, 0.01])
    y = law.draw(rng, law.level + law.unit * signal).astype(float)
    if data == "gaps":
        lost = (rng.random(shape) < 0.3) | (times < rng.integers(40, size=(series, 1)))
        y[:, lost & (times < shape[1] - HORIZON)] = np.nan
    elif data == "closed":  # One day in the week.
        y[:, (times - rng.integers(PERIOD, size=(series, 1))) % PERIOD == 0] = 0
    elif data == "late":  # Not on sale for the first 30 days.
        y[..., :30] = 0
    return y, x


def share_covered(paths, futures):
    """For each future, the chance that its rank among the `paths` is in the central 90%."""
    below, most = (paths[:, None] < futures).sum(0), (paths[:, None] <= futures).sum(0) + 1
    low, high = below / (len(paths) + 1), most / (len(paths) + 1)
    return (np.minimum(high, 0.95) - np.maximum(low, 0.05)).clip(0) / (high - low)


class Outcome(NamedTuple):
    coverage: float
    error: float
    finite: bool
    converged: float
    method: str
    warned: str


def cell(name, components, data, series, seed=0):
    law, rng = (
        LAWS[name],
        np.random.default_rng([seed, list(LAWS).index(name), COLUMNS.index((components, data))]),
    )
    y, x = draw(law, components, data, series, rng)
    days = pd.date_range("2024-01-01", periods=x.shape[1] - HORIZON)
    frame = pd.DataFrame(
        {
            "item": np.repeat(np.arange(series), len(days)),
            "day": np.tile(days, series),
            "y": y[0, :, :-HORIZON].ravel(),
            "x": x[:, :-HORIZON].ravel(),
        }
    )
    table = tb.read_table(frame, values="y", inputs="x", series="item", time="day")
    family = law.family(intercept=0.0) if components == "AR" else law.family()
    layer = tb.BellmanFilterLayer(tb.Structural(COMPONENTS[components]()), family).double()
    future = {"x": torch.tensor(x[:, -HORIZON:])}
    with warnings.catch_warnings(record=True) as caught, torch.no_grad():
        warnings.simplefilter("always")
        fit = tb.fit(layer, table, per_series=True, progress=False)
        report = tb.Report(layer, table)
        frames = report.forecast(HORIZON, future), report.fitted().drop(columns="y")
        ahead = layer.forecast(table.y, HORIZON, table.inputs, future_inputs=future, seed=0)
    covered = share_covered(ahead.paths[..., 0].numpy(), y[..., -HORIZON:])
    return Outcome(
        covered.mean(),
        covered.mean((0, 2)).std() / series**0.5,
        all(np.isfinite(each).all(axis=None) for each in frames),
        float(fit.converged.double().mean()),
        fit.method,
        "".join(k for k, word in MARKS.items() if any(word in str(w.message) for w in caught)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("laws", nargs="*", default=list(LAWS))
    parser.add_argument("--series", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print_header("Family, mean", *[", ".join(column).removesuffix(", plain") for column in COLUMNS])
    outcomes = {}
    for name in arguments.laws:
        cells = []
        for components, data in COLUMNS:
            if not is_tried(name, data):
                cells.append("")
                continue
            start = time.perf_counter()
            found = cell(name, components, data, arguments.series, arguments.seed)
            outcomes[name, components, data] = found, time.perf_counter() - start
            text = f"{100 * found.coverage:.1f}" + found.warned
            cells.append(text if 0.85 <= found.coverage <= 0.95 and found.finite else f"**{text}**")
        print_row(name, *cells)
    errors = [100 * found.error for found, _ in outcomes.values()]
    print(f"\nStandard errors: median {np.median(errors):.1f}, largest {max(errors):.1f} points.")
    print_header("Cell", "finite", "converged", "method", "seconds")
    for key, (found, seconds) in outcomes.items():
        if not found.finite or found.converged < 1:
            print_row(
                ", ".join(key),
                found.finite,
                f"{found.converged:.1%}",
                found.method,
                f"{seconds:.0f}",
            )


if __name__ == "__main__":
    main()

"""Continuous time: the cost of uneven times, and two fits from the literature.

`coal` and `aircraft` read `coal.csv` (time, count, fold) and `aircraft_accidents.csv` (date) from
the folder that the variable DATA names. The manual's page on continuous time gives their source.
"""

import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchbellman as tb
from benchmarks.common import print_header, print_row, run_sections, seconds

POINTS = 100_000
MODELS = {
    "`Matern(0.5)`": lambda: tb.Matern(0.5, 5.0),
    "`Matern(1.5)`": lambda: tb.Matern(1.5, 5.0),
    "`Matern(2.5)`": lambda: tb.Matern(2.5, 5.0),
    "`Trend`": tb.Trend,
    "`ContinuousTransition`, 2 x 2": lambda: tb.ContinuousTransition(
        [[-0.1, 1.0], [-1.0, -0.3]], 0.1, stable=True
    ),
}


def by_celerite(order, times, y):
    """Its loss and gradient in the length, the standard deviation and the noise, under `jit`."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from celerite2.jax import GaussianProcess, terms

    @jax.jit
    @jax.value_and_grad
    def value(logs, times, y):
        length, sd, noise = jax.numpy.exp(logs)
        term = terms.RealTerm(a=sd**2, c=1 / length)
        term = term if order == 0.5 else terms.Matern32Term(sigma=sd, rho=length, eps=1e-5)
        process = GaussianProcess(term)
        process.compute(times, diag=noise, check_sorted=False)
        return process.log_likelihood(y)

    given = [jax.numpy.asarray(part) for part in (np.log([5.0, 1.0, 0.3]), times, y)]
    return lambda: jax.block_until_ready(value(*given))[0]


def step(layer, y, times):
    value = layer.log_likelihood(y, times=times)
    value.backward()
    return value.item()


def cost():
    rng = np.random.default_rng(0)
    times = torch.tensor(rng.exponential(size=POINTS).cumsum())
    columns = "ms", "Over even `times`", "Over whole steps", "Over celerite2"
    print_header(f"Loss and gradient at {POINTS:,} uneven times", "Data", *columns)
    for family in (tb.Gaussian, tb.Poisson):
        for name, make in MODELS.items():
            design = [[1.0, 0.0]] if "Transition" in name else None
            seen = tb.Gaussian(design, cov=0.3) if family is tb.Gaussian else tb.Poisson(design)
            layer = tb.BellmanFilterLayer(make(), seen).double()
            signal = np.sin(times.numpy() / 5)
            y = (
                signal + rng.normal(size=POINTS)
                if family is tb.Gaussian
                else rng.poisson(np.exp(signal))
            )
            y, even = torch.tensor(y, dtype=torch.float64), torch.arange(POINTS).double()
            runs = [partial(step, layer, y, own) for own in (times, even, None)]
            if family is tb.Gaussian and name in list(MODELS)[:2]:
                runs.append(by_celerite(layer.transition["matern"].order, times.numpy(), y.numpy()))
                np.testing.assert_allclose(runs[-1](), runs[0](), rtol=1e-6)
            taken = np.min([[seconds(run, 0.2) for run in runs] for _ in range(3)], 0)
            ratios = [f"{taken[0] / other:.2f}" for other in taken[1:]]
            print_row(name, family.__name__, f"{1e3 * taken[0]:.1f}", *[*ratios, ""][:3])


def coal():
    frame = pd.read_csv(Path(os.environ["DATA"]) / "coal.csv")
    width, scores, taken = frame["time"].diff().mean(), [], []
    for fold in range(10):
        train, test = frame[frame["fold"] != fold], frame[frame["fold"] == fold]
        start = time.perf_counter()
        counts = tb.Poisson(intercept=np.log(width), fixed="intercept")
        layer = tb.BellmanFilterLayer(tb.Matern(2.5, 4.0), counts)
        table = tb.read_table(train, values="count", frequency="uneven")
        tb.fit(layer, table)
        scores.append(
            -tb.Report(layer, table).log_scores(test["count"], test["time"]).mean().item()
        )
        taken.append(time.perf_counter() - start)
    print_header("Coal, held-out score", "Seconds a fold, median", "The first")
    print_row(f"{np.mean(scores):.4f}", f"{np.median(taken):.2f}", f"{taken[0]:.1f}")


def aircraft():
    dates = pd.read_csv(Path(os.environ["DATA"]) / "aircraft_accidents.csv", parse_dates=["date"])
    table = tb.read_table(dates.groupby("date").size().asfreq("D", fill_value=0))
    year = tb.QuasiPeriodic("1Y", name="year")
    week = tb.QuasiPeriodic("7D", harmonics=3, name="week")
    layer = tb.BellmanFilterLayer(tb.Matern(2.5, "10Y") + year + week, tb.Poisson(intercept=0.0))
    start = time.perf_counter()
    print(tb.fit(layer, table))
    print(f"{table.y.shape[1]:,} days in {time.perf_counter() - start:.0f} seconds")


if __name__ == "__main__":
    run_sections(__doc__, cost, coal, aircraft)

"""Regimes: their cost, Hamilton's fit, how often a fit finds the best maximum, and Kim's models.

`kim` reads `kim_nelson.json` from the folder that the variable DATA names. The manual's page on
regimes gives its source.
"""

import json
import os
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchbellman as tb
from benchmarks.common import Case, draw, print_header, print_row, run_sections, seconds

CASES = [
    Case("Poisson", 1, 5_000, 1, 1),
    Case("Poisson", 256, 1_000, 1, 1),
    Case("Poisson", 256, 200, 4, 2),
    Case("Poisson", 8, 1_000, 13, 1),
    Case("Gaussian", 1, 5_000, 4, 2),
    Case("Gaussian", 256, 200, 4, 2),
]
# With gaps of their own, the plain filter's series cannot share their covariances.
WITH_GAPS = [
    Case("Gaussian", 256, 200, 4, 2),
]


def regime(case, sample, number):
    """Every quantity is learned, and no two regimes share one."""
    transition = tb.LinearTransition(sample.matrix, sample.noise * (1 + number), stable=True)
    if case.family == "Gaussian":
        family = tb.Gaussian(sample.design, intercept=0.2 * number, cov=sample.observation_cov)
    else:
        family = tb.Poisson(sample.design, intercept=0.2 * number)
    return tb.BellmanFilterLayer(transition, family)


def step(layer, y):
    tb.BellmanLoss()(layer(y)).backward()


def cost():
    kinds = [(2, "kim"), (3, "kim"), (3, "imm")]
    print_header(
        "Data", "Series x steps", "States, columns", "Plain, ms", "Kim, 2", "Kim, 3", "IMM, 3"
    )
    for case, gaps in [(case, 0.0) for case in CASES] + [(case, 0.05) for case in WITH_GAPS]:
        sample = draw(case)
        sample.y[np.random.default_rng(0).random(sample.y.shape) < gaps] = np.nan
        layers = [regime(case, sample, 0)] + [
            tb.SwitchingLayer([regime(case, sample, k) for k in range(count)], method=method)
            for count, method in kinds
        ]
        runs = [partial(step, layer.double(), torch.tensor(sample.y)) for layer in layers]
        taken = np.min([[seconds(run, 0.3) for run in runs] for _ in range(3)], 0)
        sizes = f"{case.series:,} x {case.steps:,}", f"{case.states}, {case.columns}"
        ratios = [f"{own / taken[0]:.1f}x" for own in taken[1:]]
        print_row(case.family + " with gaps" * bool(gaps), *sizes, f"{1e3 * taken[0]:.1f}", *ratios)


def hamiltons(means=(0.0, 0.0), ar=(0.0,) * 4, sd=1.0, probabilities=None):
    cycle = tb.ARMA(list(ar), sd=sd)
    layers = [tb.BellmanFilterLayer(cycle, tb.Gaussian(intercept=mean, cov=0.0)) for mean in means]
    return tb.SwitchingLayer(layers, probabilities, memory=len(ar), presample=len(ar))


def hamilton():
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

    y = np.array(rgnp)

    def ours(**options):
        return tb.fit(hamiltons(), y, **options).log_likelihood.item()

    def theirs(**options):
        np.random.seed(0)
        return MarkovAutoregression(y, 2, 4, switching_ar=False).fit(**options).llf

    start = time.perf_counter()
    ours()
    first = time.perf_counter() - start
    fits = {
        "`tb.fit`, from 8 points": ours,
        "`tb.fit(restarts=0)`": partial(ours, restarts=0),
        "statsmodels, from one point": theirs,
        "statsmodels, `search_reps=7`": partial(theirs, search_reps=7),
    }
    taken = np.min([[seconds(fit, 0.5) for fit in fits.values()] for _ in range(3)], 0)
    print_header("Hamilton's fit with standard errors", "Log-likelihood", "Seconds")
    for (name, fit), own in zip(fits.items(), taken, strict=True):
        print_row(name, f"{fit():.5f}", f"{own:.2f}")
    print(f"\nThe first fit in this process took {first:.1f} seconds.")


def _sticky(rng, count):
    moves = rng.dirichlet(np.ones(count), count) * rng.uniform(0.03, 0.3, (count, 1))
    return moves + np.diag(1 - moves.sum(1))


def _with_states(transitions, families, **options):
    return tb.SwitchingLayer(list(map(tb.BellmanFilterLayer, transitions, families)), **options)


# From a function that gives each regime's own value about a centre, and the chances of moving.
MODELS = {
    "3 Gaussians": lambda own, moves: tb.SwitchingLayer(
        [tb.Gaussian(intercept=own(k, 2.0), cov=np.exp(own(0, 1.0))) for k in range(3)], moves(3)
    ),
    "2 Gaussians of 3 columns": lambda own, moves: tb.SwitchingLayer(
        [tb.Gaussian(intercept=[own(0, 2.0) for _ in range(3)], cov=[1.0] * 3) for _ in range(2)],
        moves(2),
    ),
    "3 Poisson rates": lambda own, moves: tb.SwitchingLayer(
        [tb.Poisson(intercept=own(k, 1.0)) for k in range(3)], moves(3)
    ),
    "a switching mean with AR(2)": lambda own, moves: hamiltons(
        [own(k, 2.5) for k in range(2)], [own(0, 0.4), own(0, 0.3)], 1.0, moves(2)
    ),
    "a level with switching noise": lambda own, moves: _with_states(
        [tb.Level(np.exp(own(k, 2.0) - 1)) for k in range(2)],
        [tb.Gaussian()] * 2,
        probabilities=moves(2),
    ),
    "counts with AR(1) and a switching rate": lambda own, moves: _with_states(
        [tb.ARMA([0.5 + own(0, 0.4)], sd=0.15)] * 2,
        [tb.Poisson(intercept=1 + own(k, 1.0)) for k in range(2)],
        probabilities=moves(2),
    ),
}


def maxima(repeats=12, steps=300, seed=0):
    """Default fits from equal values, beside searches from the truth and from 40 other points."""
    rng = np.random.default_rng(seed)
    print_header("Model", "Within 0.1 of the best", "Missed, with no warning", "Seconds a fit")
    for name, make in MODELS.items():
        found, silent, taken = 0, 0, []
        for _ in range(repeats):
            truth = make(lambda k, size: size * (k + rng.uniform(-0.5, 0.5)), partial(_sticky, rng))
            state = tb.FilterState(torch.zeros(1), torch.eye(1)) if "level" in name else None
            y = truth.simulate(steps, seed=rng.integers(2**31), state=state).y
            equal, start = partial(make, lambda *_: 0.0, lambda _: None), time.perf_counter()
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                value = tb.fit(equal(), y).log_likelihood
                taken.append(time.perf_counter() - start)
                has_warned = bool(said)
                rivals = tb.fit(truth, y, start="current"), tb.fit(equal(), y, restarts=40)
            is_best = all(value > rival.log_likelihood - 0.1 for rival in rivals)
            found, silent = found + is_best, silent + (not is_best and not has_warned)
        print_row(name, f"{found} of {repeats}", silent, f"{np.median(taken):.1f}")


def kim():
    torch.set_default_dtype(torch.float64)
    published = json.loads((Path(os.environ["DATA"]) / "kim_nelson.json").read_text())
    print_header("Model", "Log-likelihood", "Published")

    def compare(name, layer, y, inputs=None):
        value = layer(y, inputs).step_log_likelihood[published[name]["start"] :].sum()
        print_row(name, f"{value:.6f}", published[name]["loglike"])

    to_low, stay_low, *ar, sd, low, high = published["kim1994"]["parameters"]
    cycle = tb.LinearTransition([ar, [1.0, 0.0]], [sd**2, 0.0])
    families = [tb.Gaussian([1.0, -1.0], intercept=drift, cov=0.0) for drift in (low, high)]
    moves = [[stay_low, 1 - stay_low], [to_low, 1 - to_low]]
    growth = np.diff(100 * np.log(published["kim1994"]["data"][:152]))
    compare("kim1994", _with_states([cycle] * 2, families, probabilities=moves), growth)

    data, values = dict(published["kim1993"]["data"]), published["kim1993"]["parameters"]
    y = np.array(data.pop("m1"))
    rows = torch.tensor(np.stack([np.ones(len(y)), *data.values()], 1))
    start, walk = tb.InitialState([0.0] * 5, 100.0), tb.LinearTransition(1.0, values[4:])
    layers = [
        tb.BellmanFilterLayer(walk, tb.Gaussian(tb.Input("rows"), cov=cov), start)
        for cov in values[2:4]
    ]
    moves = [[chance, 1 - chance] for chance in values[:2]]
    compare("kim1993", tb.SwitchingLayer(layers, moves), y, {"rows": rows[None]})


if __name__ == "__main__":
    run_sections(__doc__, cost, hamilton, maxima, kim)

"""What the traced kernels are for, each as a ratio to its yardstick in the same run."""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from unittest import mock

import numpy as np
import statsmodels.api as sm
import torch

import torchbellman as tb
from benchmarks.common import Case, draw, print_header, print_row, run_sections, seconds
from benchmarks.peers import ours
from torchbellman.engines.fused import sizes

CASES = [
    Case("Poisson", 1, 5000, 1, 1),
    Case("Poisson", 1024, 1000, 1, 1),
    Case("Poisson", 256, 200, 4, 2),
    Case("Gaussian", 256, 200, 4, 2),
    Case("Poisson", 16, 200, 20, 10),
]


def ratio(first, second, turns=3):
    """They take turns, so that a busy machine slows both."""
    pairs = [(seconds(first, 0.3), seconds(second, 0.3)) for _ in range(turns)]
    return np.median([a for a, _ in pairs]), np.median([a / b for a, b in pairs])


class Counts(tb.Observation):
    def __init__(self, design):
        super().__init__()
        self.design = torch.nn.Parameter(torch.tensor(design))

    def forward(self, state):
        return torch.distributions.Poisson((state @ self.design.T).exp())


def custom():
    print_header("Custom over built-in, loss and gradient", "Filter", "Laplace", "EP")
    for case in [*[v for v in CASES if v.family == "Poisson"], Case("Poisson", 8, 1000, 13, 1)]:
        built_in, y = ours.build(case, sample := draw(case))
        custom = tb.BellmanFilterLayer(built_in.transition, Counts(sample.design), engine="fused")

        def step(layer, method, y=y):
            value = layer.log_likelihood(y, method=method).sum()
            value.backward()
            return value

        cells = []
        # For EP a custom density must see one signal.
        for method in ("bellman", "laplace", "ep")[: 3 if case.columns == 1 else 2]:
            steps = [partial(step, layer, method) for layer in (custom, built_in)]
            torch.testing.assert_close(steps[0](), steps[1]())
            cells.append(f"{ratio(*steps)[1]:.1f}x")
        print_row(case, *cells)


def smoother():
    print_header("Means and their gradient", "`smooth`, ms", "Over the filter's")
    for case in [*CASES, Case("Gaussian", 1, 5000, 4, 2)]:
        layer, y = ours.build(case, draw(case))
        calls = [
            lambda call=call, y=y: call(y).mean.sum().backward() for call in (layer.smooth, layer)
        ]
        time, over = ratio(*calls)
        print_row(case, f"{1e3 * time:.1f}", f"{over:.1f}x")


@torch.no_grad()
def step():
    print_header("`layer.step`, one series", "Microseconds", "Over an `LSTMCell(1, 8)`'s")
    cell, y = torch.nn.LSTMCell(1, 8), torch.ones(1, 1)
    hidden = cell(y)
    for name, transition, family in (
        ("AR(1), Poisson", tb.LinearTransition(0.9, 0.1), tb.Poisson()),
        ("trend and cycle, Gaussian", tb.Trend() + tb.Cycle(9.0), tb.Gaussian()),
    ):
        layer = tb.BellmanFilterLayer(transition, family)
        state = layer(torch.ones(1, 30, 1)).state
        time, over = ratio(
            lambda own=layer, state=state: own.step(y, state=state), lambda: cell(y, hidden)
        )
        print_row(name, f"{1e6 * time:.0f}", f"{over:.1f}x")


def fit():
    print_header("Gaussian `tb.fit` with standard errors", "Seconds", "Over statsmodels'")
    rng = np.random.default_rng(0)

    def trending(steps):
        slope, shocks = np.cumsum(rng.normal(size=steps) / 20), rng.normal(size=(2, steps))
        return (
            np.cumsum(slope + shocks[0] / 2) + shocks[1] + 3 * np.sin(np.arange(steps) * np.pi / 6)
        )

    nile, trend = sm.datasets.nile.load().data["volume"].to_numpy(), {"level": "lltrend"}
    for name, y, parts, theirs in (
        ("the Nile's level, 100 steps", nile, lambda: [tb.Level()], {"level": "llevel"}),
        ("trend, 1,000 steps", trending(1000), lambda: [tb.Trend()], trend),
        ("trend, 5,000 steps", trending(5000), lambda: [tb.Trend()], trend),
        *[
            (
                f"trend and 12 seasons, {n:,} steps",
                trending(n),
                lambda: [tb.Trend(), tb.Seasonal(12)],
                trend | {"seasonal": 12},
            )
            for n in (200, 1000)
        ],
    ):

        def own(y=y, parts=parts):
            return tb.fit(tb.BellmanFilterLayer(tb.Structural(parts()), tb.Gaussian()), y)

        with warnings.catch_warnings(action="ignore"):
            time, over = ratio(
                own,
                lambda y=y, how=theirs: sm.tsa.UnobservedComponents(y, **how).fit(disp=0).bse,
                1,
            )
        print_row(name, f"{time:.2f}", f"{over:.1f}x")


FIRST_GRADIENT = """
import time, torch
start = time.perf_counter()
import torchbellman as tb
transition = tb.LinearTransition(0.9 * torch.eye({0}), 0.1 * torch.eye({0}))
layer = tb.BellmanFilterLayer(transition, tb.Poisson(torch.ones({1}, {0}) / {0}))
layer.log_likelihood(torch.ones({2}, 200, {1})).sum().backward()
print(time.perf_counter() - start)
"""


def start():
    print_header("First gradient: states, columns, series", "Cold cache, seconds", "Warm")
    for shape in (
        (1, 1, 1),
        (1, 1, 256),
        (4, 2, 1),
        (4, 2, 256),
        (6, 4, 256),
        (8, 32, 64),
        (13, 1, 1),
        (52, 1, 1),
    ):
        with tempfile.TemporaryDirectory() as cache:
            command, where = (
                [sys.executable, "-c", FIRST_GRADIENT.format(*shape)],
                {"TORCHBELLMAN_CACHE_DIR": cache},
            )
            runs = [
                subprocess.check_output(command, env=os.environ | where, stderr=subprocess.DEVNULL)
                for _ in range(2)
            ]
        print_row("{}, {}, {}".format(*shape), *[f"{float(run):.1f}" for run in runs])


def blocks():
    print_header("Loss and gradient", "Unrolled, ms", "In blocks, over that")
    for case in (
        Case("Poisson", 1, 20_000, 5, 2),
        Case("Poisson", 1, 20_000, 6, 4),
        Case("Poisson", 256, 200, 6, 4),
        Case("Poisson", 64, 200, 8, 32),
    ):
        layer, y = ours.build(case, draw(case))

        def up_to(limits, layer=layer, y=y):
            with (
                mock.patch.object(sizes, "SMALL", limits),
                mock.patch.dict(sizes.LARGEST, cpu=limits),
                mock.patch.object(sizes, "MOST_PRODUCTS", 8 * 8 * 32),
            ):
                layer.log_likelihood(y, lengths=[y.shape[1]] * len(y)).sum().backward()

        time, over = ratio(partial(up_to, (8, 32)), partial(up_to, (0, 0)))
        print_row(case, f"{1e3 * time:.1f}", f"{1 / over:.1f}x")


if __name__ == "__main__":
    run_sections(__doc__, custom, smoother, step, fit, start, blocks)

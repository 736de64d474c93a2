"""The methods against a filter on a grid, and what each costs beside the note's filter."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np
import torch

import torchbellman as tb
from benchmarks.common import Case, draw, print_header, print_row, run_sections, seconds
from benchmarks.peers.ours import build, train_step
from tests.support.references import LOG_DENSITIES, grid_filter

# The family, and the mean, persistence and noise of a scalar state.
SCALAR = {
    "Poisson; 0, 0.98, 0.15": ("poisson", tb.Poisson, 0.0, 0.98, 0.15),
    "Poisson; -2, 0.93, 0.55": ("poisson", tb.Poisson, -2.0, 0.93, 0.55),
    "Bernoulli; 0, 0.9, 1": ("bernoulli", tb.Bernoulli, 0.0, 0.9, 1.0),
    "Gaussian volatility; 0, 0.9, 0.5": ("gaussian_volatility", tb.GaussianVolatility, 0, 0.9, 0.5),
}
# Each is an `estimate` and a `method`.
WAYS = {
    "mode": ("mode", "bellman"),
    "mean": ("mean", "bellman"),
    "moments": ("moments", "bellman"),
    "Laplace": ("mode", "laplace"),
    "EP": ("mode", "ep"),
}
CASES = [
    Case("Poisson", 1, 5000, 1, 1),
    Case("Poisson", 1024, 1000, 1, 1),
    Case("Poisson", 256, 200, 4, 2),
    Case("Poisson", 64, 200, 8, 32),
]
FIT = """
import sys, time, torch, torchbellman as tb
torch.set_num_threads(1)
table = tb.read_table("examples/data/van_drivers.csv", inputs="law")
for _ in range(6):
    transition = tb.Level() + tb.Seasonal(12, sd=0.0) + tb.Regression("law")
    layer, start = tb.BellmanFilterLayer(transition, tb.Poisson()), time.process_time()
    tb.fit(layer, table, method=sys.argv[1], progress=False)
    print(time.process_time() - start)
"""


def scalar_layer(family, mean, phi, sd):
    transition = tb.LinearTransition(phi, sd**2, intercept=mean * (1 - phi))
    return tb.BellmanFilterLayer(transition, family(), information="observed")


def log_likelihood(layer, y, way):
    layer.estimate, method = WAYS[way]
    return layer.log_likelihood(y, method=method)


@torch.no_grad()
def errors():
    print_header("error of the log-likelihood: mean (sd)", *WAYS)
    for label, (name, family, mean, phi, sd) in SCALAR.items():
        layer = scalar_layer(family, mean, phi, sd)
        y = layer.simulate(250, 60, seed=0).y
        grid = mean + np.linspace(-8, 8, 400) * sd / (1 - phi**2) ** 0.5
        exact = [
            grid_filter(LOG_DENSITIES[name](grid, series), grid, mean * (1 - phi), phi, sd**2)[0]
            for series in y.numpy()
        ]
        found = [log_likelihood(layer, y, way).numpy() - np.sum(exact, 1) for way in WAYS]
        print_row(label, *[f"{error.mean():+.3f} ({error.std():.3f})" for error in found])


def ratios(layer, y, ways, rounds=9):
    """Each way's time over the first's. They take turns, so a busy spell falls on all of them."""
    times = np.zeros((rounds + 1, len(ways)))  # The first round may compile.
    for turn, index in np.ndindex(times.shape):
        start = time.perf_counter()
        layer.zero_grad()
        log_likelihood(layer, y, ways[index]).sum().backward()
        times[turn, index] = time.perf_counter() - start
    return [f"{ratio:.1f}x" for ratio in np.median(times[1:, 1:] / times[1:, :1], 0)]


def costs():
    ways = ("mode", "moments", "Laplace", "EP")
    print_header("loss and gradient, over the filter's time", *ways[1:])
    for case in CASES:
        print_row(case, *ratios(*build(case, draw(case)), ways))
    for label, (_, *model) in list(SCALAR.items())[1:]:
        layer = scalar_layer(*model)
        print_row(f"{label}; 256 x 250", *ratios(layer, layer.simulate(250, 256, seed=0).y, ways))


def diffuse():
    print_header("Gaussian loss and gradient", "a diffuse start over a wide one")
    for series, steps in ((1, 200), (256, 200), (256, 5000)):
        y = torch.randn(series, steps, 1)
        layers = [
            tb.BellmanFilterLayer(tb.Trend() + tb.Seasonal(12), tb.Gaussian(), start=start)
            for start in ("diffuse", "wide")
        ]
        exact, wide = [seconds(partial(train_step, layer, y)) for layer in layers]
        print_row(f"trend and monthly seasonal, {series} x {steps:,}", f"{exact / wide:.1f}x")


def fits():
    print_header("van drivers, with standard errors: CPU seconds", "cold cache", "warm")
    for method in ("bellman", "laplace", "auto"):
        with tempfile.TemporaryDirectory() as cache:
            done = subprocess.run(
                [sys.executable, "-c", FIT, method],
                env=os.environ | {"TORCHBELLMAN_CACHE_DIR": cache},
                capture_output=True,
                check=True,
            )
        cold, *warm = map(float, done.stdout.split())
        print_row(method, f"{cold:.0f}", f"{np.median(warm):.2f}")


def main():
    torch.set_num_threads(2)
    torch.set_default_dtype(torch.float64)
    run_sections(__doc__, errors, costs, diffuse, fits)


if __name__ == "__main__":
    main()

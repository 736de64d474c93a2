"""The methods against a filter on a grid, and what each costs beside the note's filter."""

import argparse
import statistics
import time

import numpy as np
import torch

import torchbellman as tb
from benchmarks.common import Case, draw, print_header, print_row
from benchmarks.peers.ours import build
from tests.references import LOG_DENSITIES, grid_filter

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
    """The ways take turns, so that a busy spell on the machine falls on all of them."""
    times = {way: [] for way in ("mode", *ways)}
    for _ in range(rounds + 1):  # The first may compile.
        for way, own in times.items():
            start = time.perf_counter()
            layer.zero_grad()
            log_likelihood(layer, y, way).sum().backward()
            own.append(time.perf_counter() - start)
    return [f"{statistics.median(np.divide(times[way], times['mode'])[1:]):.1f}x" for way in ways]


def costs():
    ways = ("moments", "Laplace", "EP")
    print_header("loss and gradient, over the filter's time", *ways)
    for case in CASES:
        print_row(case, *ratios(*build(case, draw(case)), ways))
    for label, (_, *model) in list(SCALAR.items())[1:]:
        layer = scalar_layer(*model)
        print_row(f"{label}; 256 x 250", *ratios(layer, layer.simulate(250, 256, seed=0).y, ways))


def fits():
    table = tb.read_table("examples/data/van_drivers.csv", inputs="law")
    print_header("van drivers, with standard errors", "CPU seconds", "over the filter's")
    torch.set_num_threads(1)
    spent = {}
    for method in ("bellman", "laplace", "ep", "auto"):
        times = []
        for _ in range(6):
            transition = tb.Level() + tb.Seasonal(12, sd=0.0) + tb.Regression("law")
            layer, start = tb.BellmanFilterLayer(transition, tb.Poisson()), time.process_time()
            tb.fit(layer, table, method=method, progress=False)
            times.append(time.process_time() - start)
        spent[method] = statistics.median(times[1:])
        print_row(method, f"{spent[method]:.2f}", f"{spent[method] / spent['bellman']:.1f}x")


def main():
    sections = {"errors": errors, "costs": costs, "fits": fits}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(sections), help=", ".join(sections))
    torch.set_num_threads(2)
    torch.set_default_dtype(torch.float64)
    for name in parser.parse_args().sections:
        sections[name]()


if __name__ == "__main__":
    main()

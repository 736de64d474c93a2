"""The 150-dimensional Poisson model of Lange (2024), section 9, beside a bootstrap filter."""

import argparse
import time

import numpy as np
import torch

import torchbellman as tb
from benchmarks.common import Case, draw, print_header, print_row
from benchmarks.peers.ours import build


def bootstrap_filter(sample, y, particles):
    """The filtered means of one series, with multinomial resampling at every step."""
    matrix, y = torch.from_numpy(sample.matrix), torch.from_numpy(y)
    root, start = [
        torch.from_numpy(np.linalg.cholesky(cov)) for cov in (sample.noise, sample.long_run)
    ]
    states, means = torch.randn(particles, len(matrix), dtype=y.dtype) @ start.T, []
    for counts in y:
        states = states @ matrix.T + torch.randn_like(states) @ root.T
        weights = (states @ counts - states.exp().sum(1)).softmax(0)
        means.append(weights @ states)
        states = states[torch.multinomial(weights, particles, replacement=True)]
    return torch.stack(means)


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=5)
    parser.add_argument("--particles", type=int, nargs="+", default=[1000, 20_000])
    arguments = parser.parse_args()
    torch.manual_seed(0)
    case = Case("spatial", arguments.series, 80, 150, 150)
    sample = draw(case)
    filters = {}
    for name, solver in (("Newton", tb.Newton()), ("BFGS", tb.BFGS())):
        layer = build(case, sample, solver=solver)[0]
        layer(sample.y[0, :2])
        filters[f"Bellman, {name}"] = lambda y, layer=layer: layer(y).mean
    for count in arguments.particles:
        filters[f"bootstrap, {count:,} particles"] = lambda y, count=count: bootstrap_filter(
            sample, y, count
        )
    print_header("filter", "MAE", "seconds a series")
    for name, run in filters.items():
        start = time.perf_counter()
        error = np.abs(np.stack([run(y) for y in sample.y]) - sample.states).mean()
        print_row(name, f"{error:.3f}", f"{(time.perf_counter() - start) / case.series:.2f}")


if __name__ == "__main__":
    main()

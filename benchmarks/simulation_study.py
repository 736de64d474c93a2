"""The simulation study of Lange (2024), section 8, with our figures beside the paper's.

Each series has its own parameters, shapes included, fitted on its first half from starting
values that are not the truth. The states of the second half are scored against the true ones.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import torch

import torchbellman as tb
from benchmarks.common import print_header, print_row


class Row(NamedTuple):
    """A family, its true shapes, and the paper's filter MAE, smoother MAE, c, phi and sd."""

    family: Callable
    shapes: dict
    paper: tuple
    truth: tuple = (0.0, 0.98, 0.15)
    information: str | None = "observed"


_DEPENDENCE = (0.02, 0.98, 0.10)
ROWS = {
    "Poisson": Row(tb.Poisson, {}, (0.283, 0.225, -0.007, 0.977, 0.153)),
    "negative binomial": Row(
        tb.NegativeBinomial, {"concentration": 4.0}, (0.302, 0.238, -0.004, 0.979, 0.149)
    ),
    "exponential": Row(tb.Exponential, {}, (0.287, 0.226, -0.007, 0.976, 0.158)),
    "gamma": Row(tb.Gamma, {"concentration": 1.5}, (0.261, 0.206, 0.007, 0.976, 0.158)),
    "Weibull": Row(tb.Weibull, {"concentration": 1.2}, (0.264, 0.208, 0.009, 0.975, 0.160)),
    "Gaussian volatility": Row(tb.GaussianVolatility, {}, (0.339, 0.272, 0.007, 0.975, 0.166)),
    "t volatility": Row(tb.StudentTVolatility, {"df": 10.0}, (0.356, 0.287, 0.005, 0.975, 0.162)),
    "Gaussian dependence": Row(
        tb.GaussianDependence, {}, (0.293, 0.244, 0.021, 0.979, 0.095), _DEPENDENCE, None
    ),
    "t dependence": Row(
        tb.StudentTDependence, {"df": 10.0}, (0.301, 0.252, 0.022, 0.977, 0.098), _DEPENDENCE, None
    ),
    "t level": Row(
        tb.StudentTLevel,
        {"df": 3.0, "scale": 0.45},
        (0.159, 0.128, 0.000, 0.979, 0.139),
        information=None,
    ),
}


class Outcome(NamedTuple):
    filter_mae: float
    smoother_mae: float
    c: float
    phi: float
    sd: float
    coverage: float
    c_rmse: float
    converged: int


def layer_for(row, c, phi, sd, shapes, **options):
    transition = tb.LinearTransition(phi, sd**2, intercept=c, stable=True)
    return tb.BellmanFilterLayer(
        transition, row.family(**shapes), information=row.information, **options
    ).double()


def study(row, series, steps=5000, estimate="mode", seed=0):
    y, states = layer_for(row, *row.truth, row.shapes).simulate(steps, series, seed=seed)
    shapes = {name: 1.3 * value for name, value in row.shapes.items()}
    layer, half = layer_for(row, 0.0, 0.95, 0.2, shapes, estimate=estimate), steps // 2
    options = {"per_series": True, "standard_errors": False, "progress": False}
    fit = tb.fit(layer, y[:, :half], method="bellman", **options)
    with torch.no_grad():
        smoothed = layer.smooth(y)
    errors = [(result.mean - states)[:, half:, 0].abs() for result in (smoothed.filtered, smoothed)]
    covered = errors[0] <= 2 * smoothed.filtered.cov[:, half:, 0, 0].sqrt()
    c, phi, variance = [
        fit.estimates[f"transition.{name}"] for name in ("intercept", "matrix", "cov")
    ]
    means = [
        float(values.double().mean()) for values in (*errors, c, phi, variance.sqrt(), covered)
    ]
    return Outcome(
        *means, float((c - row.truth[0]).square().mean().sqrt()), int(fit.converged.sum())
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(ROWS))
    parser.add_argument("--series", type=int, default=200)
    parser.add_argument("--estimate", nargs="+", default=["mode", "mean"])
    arguments = parser.parse_args()
    for estimate in arguments.estimate:
        print_header(
            f"{estimate}: ours (paper)",
            "filter MAE",
            "smoother MAE",
            "c",
            "phi",
            "sd",
            "coverage",
            "RMSE of c",
            "converged",
        )
        for name in arguments.families:
            found = study(ROWS[name], arguments.series, estimate=estimate)
            pairs = [
                f"{own:.4f} ({theirs:.3f})"
                for own, theirs in zip(found, ROWS[name].paper, strict=False)
            ]
            print_row(
                name,
                *pairs,
                f"{found.coverage:.1%}",
                f"{found.c_rmse:.4f}",
                f"{found.converged}/{arguments.series}",
            )


if __name__ == "__main__":
    main()

"""Checks of the methods that integrate."""

import numpy as np
import torch
from scipy import special, stats

import torchbellman as tb
from tests.support.helpers import FAMILIES, array, blend, close
from tests.support.references import LOG_DENSITIES


def likelihood_and_gradients(layer, y, method, **arguments):
    value = layer.log_likelihood(y, method=method, **arguments)
    return value, *torch.autograd.grad(blend([value]), list(layer.parameters()))


def check_one_update(family, values, engine="auto"):
    """Against a sum over a fine grid, under priors from tight to wide."""
    rng = np.random.default_rng(0)
    mean, variance, y = (
        4 * rng.normal(size=60),
        10 ** rng.uniform(-4, 4, 60),
        rng.choice(values, 60),
    )
    given = [
        torch.tensor(part, dtype=torch.float64)[:, None] for part in (mean, variance[:, None], y)
    ]
    result = tb.functional.update(*given, FAMILIES[family](None), estimate="moments", engine=engine)
    for i, (centre, sd) in enumerate(
        zip(array(result.mean[:, 0]), array(result.cov[:, 0, 0].sqrt()), strict=True)
    ):
        reach = np.arcsinh(max(24 * variance[i] ** 0.5 / sd, 80))
        grid = centre + sd * np.sinh(np.linspace(-reach, reach, 20_001)) / 2
        with np.errstate(all="ignore"):
            density = np.nan_to_num(LOG_DENSITIES[family](grid, y[i]), nan=-np.inf)
        density += stats.norm.logpdf(grid, mean[i], variance[i] ** 0.5) + np.log(np.gradient(grid))
        weights, z = special.softmax(density), (grid - centre) / sd
        close([weights @ z, weights @ z**2], [0, 1], 1e-5)
        close(result.log_likelihood[i], special.logsumexp(density), 1e-5)

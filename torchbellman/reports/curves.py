"""What Gaussian states imply for the mean of y."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.inference.forecasting import draw_y
from torchbellman.inference.sampling import Drawing
from torchbellman.models.call import Call
from torchbellman.models.densities.distributions import draw_gaussian
from torchbellman.models.families.family import Family
from torchbellman.models.families.observation import Observation

_DRAWS = 500


class Curves(NamedTuple):
    """The mean of y with its band, or what else the family shows; and the signal behind it.

    Each is (series, time, signals). Where no signal is Gaussian, the mean of y stands in for it.
    """

    centre: Tensor
    lower: Tensor
    upper: Tensor
    signal: Tensor
    signal_sd: Tensor


def normal_quantile(level: float) -> float:
    """That of the upper end of a central interval."""
    return float(torch.special.ndtri(torch.tensor((1 + level) / 2, dtype=torch.float64)))


def curves_of(family: Observation, call: Call, mean: Tensor, cov: Tensor, level: float) -> Curves:
    z = normal_quantile(level)
    if isinstance(family, Family) and (found := family.curves(call, mean, cov, z)) is not None:
        return Curves._make([*found, *family.signal_moments(call, mean, cov)])
    with Drawing(0):
        states = draw_gaussian(mean.expand(_DRAWS, *mean.shape), cov)
        means = draw_y(family.law(call), states)[1].sort(0).values
    shares = 0.5, (1 - level) / 2, (1 + level) / 2
    centre, lower, upper = [means[int(_DRAWS * share)] for share in shares]
    return Curves(centre, lower, upper, centre, (upper - lower) / (2 * z))

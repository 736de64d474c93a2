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

_DRAWS, _HALVINGS = 500, 40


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


def mixed_curves(chances: Tensor, regimes: list[Curves], level: float) -> list[Tensor]:
    """The centre and the ends of the band, if each regime's curve has these `chances`.

    Each side of a regime's own band is taken as half of a normal law.
    """
    z, weights = normal_quantile(level), chances.movedim(-1, 0)[..., None]
    centre, lower, upper = [torch.stack([own[k] for own in regimes]) for k in range(3)]

    def quantile(probability: float) -> Tensor:
        low, high = lower.amin(0), upper.amax(0)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            sd = torch.where(middle < centre, centre - lower, upper - centre) / z
            below = weights * torch.special.ndtr((middle - centre) / sd.clamp(min=1e-300))
            is_short = below.sum(0) < probability
            low, high = middle.where(is_short, low), high.where(is_short, middle)
        return high

    return [(weights * centre).sum(0), quantile((1 - level) / 2), quantile((1 + level) / 2)]

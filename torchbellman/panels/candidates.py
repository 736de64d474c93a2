"""The models that a series may follow. Each is a point of a cube, so that they can be searched.

The signal is a level, a damped slope, a passing AR(1), the panel's seasonal pattern and the
series' own departure from it. For counts the standard deviations are on the log scale. For other
values they are relative to the noise of y, whose size each series has for itself.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.panels.series import Kind

SIDES = 12
# A period, and how many of its harmonics a series' own pattern has.
Season = tuple[float, int]


class Candidate(NamedTuple):
    """Where a standard deviation is zero, the part is left out.

    Attributes:
        level: That of its steps.
        slope: That of the slope in the long run, which keeps the share `damping` at each step.
        passing: That of the AR(1), which keeps the share `persistence`.
        seasonal: That of the series' own pattern, which changes by the share `change` in a period
            and whose harmonics fall off by the power `smoothness`.
        shared: The multiple of the panel's pattern.
        concentration: For counts, the negative binomial's.
        reversion: For counts, the share of the way to `target` that the level goes in a step.
        target: In standard deviations of the panel's levels from their mean.
        is_log: For other values, whether the model is of their logarithms.
        memory: For those, the share of what is known of the noise's size that a step keeps.
    """

    level: float
    slope: float
    damping: float
    passing: float
    persistence: float
    seasonal: float
    change: float
    smoothness: float
    shared: float
    concentration: float = 0.0
    reversion: float = 0.0
    target: float = 0.0
    is_log: bool = False
    memory: float = 1.0


def _between(u: float, low: float, high: float, absent: float = 0.0) -> float:
    """Evenly in the logarithm, after the share `absent` of the side, which stands for zero."""
    return 0.0 if u < absent else low * (high / low) ** ((u - absent) / (1 - absent))


def candidate_at(point: Sequence[float], kind: Kind, is_seasonal: bool) -> Candidate:
    u, is_count = list(point), kind == "counts"
    level = _between(u[0], 0.01, 0.6) if is_count else _between(u[0], 0.03, 4.0)
    slope = (
        _between(u[1], 0.003, 0.06, 0.6)
        if is_count
        else max(level, 1) * _between(u[1], 0.02, 1.0, 0.35)
    )
    seasonal = _between(u[2], 0.05, 1.5, 0.55) if is_count else _between(u[2], 0.2, 12.0, 0.25)
    own = Candidate(
        level=level,
        slope=slope,
        damping=1 - _between(u[4], 0.005, 0.2),
        passing=_between(u[3], 0.05, 1.2, 0.4) if is_count else _between(u[3], 0.3, 3.0, 0.35),
        persistence=1 - _between(u[5], 0.05, 0.7),
        seasonal=seasonal * is_seasonal,
        change=_between(u[6], 0.02, 0.5),
        smoothness=1.2 * u[7],
        shared=_between(u[8], 0.5, 1.6, 0.15),
    )
    if is_count:
        return own._replace(
            concentration=_between(u[9], 0.2, 1500.0),
            reversion=_between(u[10], 0.005, 0.15, 0.4),
            target=3 * u[11] - 2.5,
        )
    return own._replace(
        is_log=kind == "positive" and u[9] < 0.7, memory=1 - _between(u[10], 0.01, 0.1, 0.4)
    )


class System(NamedTuple):
    """x_t = `matrix` x_{t-1} + `intercept` + noise. `noise` and `start` are variances."""

    matrix: Tensor
    intercept: Tensor
    noise: Tensor
    design: Tensor
    start: Tensor


def system_of(own: Candidate, seasons: Sequence[Season], spread: float) -> System:
    """`spread` is the standard deviation of the first level."""
    blocks = [[[1 - own.reversion, 1.0], [0.0, own.damping]], [[own.persistence]]]
    start, design = [spread**2, own.slope**2, own.passing**2], [1.0, 0.0, 1.0]
    noise = [own.level**2, start[1] * (1 - own.damping**2), start[2] * (1 - own.persistence**2)]
    for period, harmonics in seasons if own.seasonal else ():
        shares = [(k + 1) ** (-2 * own.smoothness) for k in range(harmonics)]
        for k, share in enumerate(shares):
            cos, sin = [wave(2 * math.pi * (k + 1) / period) for wave in (math.cos, math.sin)]
            blocks.append([[-1.0]] if 2 * (k + 1) == period else [[cos, sin], [-sin, cos]])
            size, variance = len(blocks[-1]), own.seasonal**2 * share / sum(shares)
            start, design = start + [variance] * size, design + [1.0, 0.0][:size]
            noise += [variance * own.change**2 / max(period, 12)] * size
    intercept = [own.reversion * own.target * spread] + [0.0] * (len(start) - 1)
    matrix = torch.block_diag(*[torch.tensor(block, dtype=torch.float64) for block in blocks])
    return System(matrix, *[matrix.new_tensor(v) for v in (intercept, noise, design, start)])

"""The models that a series may follow: a structural model with twelve settings.

Each setting is given as a coordinate from 0 to 1, so that the models can be sampled evenly and
varied by small steps. `candidate_at` turns such a point into the settings themselves.

The signal is a level, a damped slope, a passing AR(1) and seasonal waves, on top of the `effects`.
For counts the standard deviations are on the log scale. For other values they are relative to the
noise of y, whose size each series has for itself.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.models.components import ARMA, Block, Fourier, Structural, Trend
from torchbellman.models.components.component import Component
from torchbellman.panels.series import Kind
from torchbellman.panels.terms import SHORT

COORDINATES = 12


class Candidate(NamedTuple):
    """Where a standard deviation is zero, the part is left out.

    Attributes:
        level: That of its steps.
        slope: That of the slope in the long run, which keeps the share `damping` at each step.
        passing: That of the AR(1), which keeps the share `persistence`.
        seasonal: That of the series' own pattern, which changes by the share `change` in a period
            and whose harmonics fall off by the power `smoothness`.
        concentration: For counts, the negative binomial's.
        reversion: For counts, the share of the way to `target` that the level goes in a step.
        target: In standard deviations of the panel's levels from their mean.
        is_log: Whether the signal is a logarithm, as it always is for counts.
        memory: For other values, the share of what is known of the noise's size that a step keeps.
        power: For positive values, the variance on their scale goes with this power of y.
        drift: For those, the multiple of the panel's usual growth that they have besides.
    """

    level: float
    slope: float
    damping: float
    passing: float
    persistence: float
    seasonal: float
    change: float
    smoothness: float
    concentration: float = 0.0
    reversion: float = 0.0
    target: float = 0.0
    is_log: bool = False
    memory: float = 1.0
    power: float = 0.0
    drift: float = 0.0


def _between(u: float, low: float, high: float, absent: float = 0.0) -> float:
    """Evenly in the logarithm from `low` to `high`; but zero for a coordinate below `absent`."""
    return 0.0 if u < absent else low * (high / low) ** ((u - absent) / (1 - absent))


def candidate_at(point: Sequence[float], kind: Kind, periods: Sequence[float]) -> Candidate:
    u, is_count = list(point), kind == "counts"
    level = _between(u[0], 0.01, 0.6) if is_count else _between(u[0], 0.03, 4.0)
    slope = (
        _between(u[1], 0.003, 0.06, 0.6)
        if is_count
        else max(level, 1) * _between(u[1], 0.02, 1.0, 0.35)
    )
    seasonal = _between(u[2], 0.05, 1.5, 0.55) if is_count else _between(u[2], 0.2, 12.0, 0.25)
    candidate = Candidate(
        level=level,
        slope=slope,
        damping=1 - _between(u[4], 0.005, 0.2),
        passing=_between(u[3], 0.05, 1.2, 0.4) if is_count else _between(u[3], 0.3, 3.0, 0.35),
        persistence=1 - _between(u[5], 0.05, 0.7),
        seasonal=seasonal * bool(periods),
        change=_between(u[6], 0.02, 0.5),
        smoothness=1.2 * u[7],
    )
    if is_count:
        return candidate._replace(
            is_log=True,
            concentration=_between(u[9], 0.2, 1500.0),
            reversion=_between(u[10], 0.005, 0.15, 0.4),
            target=3 * u[8] - 2.5,
        )
    candidate = candidate._replace(memory=1 - _between(u[10], 0.01, 0.1, 0.4))
    if len(periods) > 1 and periods[0] > SHORT:
        # Hours are short steps: at these rates for each, one odd day would carry the level away.
        pace = 12 / periods[1]
        candidate = candidate._replace(
            level=level * pace / 2, slope=slope * pace**2 / 4, memory=candidate.memory**pace
        )
    if kind == "real":
        return candidate
    candidate = candidate._replace(drift=min(max(2.5 * u[11] - 0.75, 0.0), 1.0))
    if u[9] < 0.5:
        return candidate._replace(is_log=True, power=min(0.5 - 1.5 * u[8], 0.0))
    return candidate._replace(power=min(max(3 * u[8] - 0.5, 0.0), 2.0))


def changing_waves(period: float) -> int:
    """In a long season only the first few change with time. The effects hold the rest."""
    return int(period // 2) if period <= SHORT else 2


def _exact(*values: object) -> list[Tensor]:
    return [torch.tensor(value, dtype=torch.float64) for value in values]


def transition_of(
    candidate: Candidate,
    periods: Sequence[float],
    spread: float,
    unit: float = 1.0,
    drift: float = 0.0,
) -> tuple[Structural, Tensor]:
    """And the variances of its first states. `spread` is the level's standard deviation there.

    That and the candidate's are in units of `unit`. The level rises by `drift` in each step.
    """
    level, slope, passing, seasonal = [
        unit * sd
        for sd in (candidate.level, candidate.slope, candidate.passing, candidate.seasonal)
    ]
    slope_sd = slope * math.sqrt(1 - candidate.damping**2)
    parts: list[Component] = []
    if candidate.reversion or drift:
        matrix, cov, pull = _exact(
            [[1 - candidate.reversion, 1.0], [0.0, candidate.damping]],
            [level**2, slope_sd**2],
            [candidate.reversion * candidate.target * spread + drift, 0.0],
        )
        names = ["trend", "trend_slope"]
        parts.append(Block(matrix, cov, intercept=pull, states=names, name="trend"))
    else:
        sd, of_slope, damping = _exact(level, slope_sd, candidate.damping)
        parts.append(Trend(sd, of_slope, damping=damping))
    ar, sd = _exact([candidate.persistence], passing * math.sqrt(1 - candidate.persistence**2))
    parts.append(ARMA(ar, sd=sd, name="passing"))  # type: ignore[arg-type]
    start = [(unit * spread) ** 2, slope**2, passing**2]
    for period in periods[:1] if seasonal else ():
        count = changing_waves(period)
        (sd,) = _exact(seasonal * candidate.change / math.sqrt(count * max(period, 12)))
        parts.append(waves := Fourier(period, count, sd, name="seasonal"))
        shares = [(k + 1) ** (-2 * candidate.smoothness) for k in range(count)]
        each = [seasonal**2 * share / sum(shares) for share in shares for _ in range(2)]
        start += each[: len(waves.state_names())]
    return Structural(parts), _exact(start)[0]

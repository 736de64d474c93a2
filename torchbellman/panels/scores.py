"""Scores of forecasts against what happened. Every tensor is (series, steps, columns)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# The quantiles of the quantile loss, as in the GIFT-Eval benchmark.
DECILES = tuple(k / 10 for k in range(1, 10))


class Scored(NamedTuple):
    """What the scores need to know of a forecast, given y.

    Attributes:
        deciles: With a last axis for `DECILES`.
        less: The chance of less than y.
        at_most: That of at most y.
        log_score: The log of y's probability or density.
        crps: The continuous ranked probability score.
    """

    deciles: Tensor
    less: Tensor
    at_most: Tensor
    log_score: Tensor
    crps: Tensor


def covered(less: Tensor, at_most: Tensor, level: float) -> Tensor:
    """The chance that the central interval holds y, if y takes a random rank among its ties."""
    low, high, ties = (1 - level) / 2, (1 + level) / 2, at_most - less
    inside = (at_most.clamp(max=high) - less.clamp(min=low)).clamp(min=0) / ties
    return torch.where(ties > 1e-12, inside, ((low <= less) & (less <= high)).to(less))


def pinball(quantiles: Tensor, y: Tensor, levels: tuple[float, ...] = DECILES) -> Tensor:
    """Twice its mean over the `levels`, which for many of them is the CRPS."""
    errors, shares = y[..., None] - quantiles, y.new_tensor(levels)
    return 2 * (errors * (shares - (errors < 0).to(y))).mean(-1)


def of_gaussian(mean: Tensor, sd: Tensor, y: Tensor, is_whole: Tensor | bool = False) -> Scored:
    """For whole numbers, the log score is that of the rounded law."""
    sd = sd.maximum(1e-9 * mean.abs()).clamp(min=1e-150)
    z, ndtr = (y - mean) / sd, torch.special.ndtr
    log_density = -(z * z + math.log(2 * math.pi)) / 2
    upper, lower = [torch.special.log_ndtr(side / sd - z.abs()) for side in (0.5, -0.5)]
    log_score = torch.where(
        torch.as_tensor(is_whole), upper + (-(lower - upper).expm1()).log(), log_density - sd.log()
    )
    crps = sd * (z * (2 * ndtr(z) - 1) + 2 * log_density.exp() - 1 / math.sqrt(math.pi))
    deciles = mean[..., None] + sd[..., None] * torch.special.ndtri(y.new_tensor(DECILES))
    return Scored(deciles, ndtr(z), ndtr(z), log_score, crps)


def of_draws(paths: Tensor, y: Tensor, log_score: Tensor) -> Scored:
    ordered, count = paths.sort(0).values, len(paths)
    ranks = [min(max(round(level * (count + 1)), 1), count) - 1 for level in DECILES]
    weights = (2 * torch.arange(count, device=y.device) - count + 1).to(y) / (count - 1)
    crps = ((ordered - y).abs() - weights[:, None, None, None] * ordered).mean(0)
    less, at_most = (ordered < y).sum(0).to(y), (ordered <= y).sum(0).to(y) + 1
    return Scored(
        ordered[ranks].movedim(0, -1), less / (count + 1), at_most / (count + 1), log_score, crps
    )


def seasonal_naive(
    past: Tensor, lengths: Tensor, steps: int, season: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The last value in the same season, its standard deviation, and the scale of MASE.

    A series with no such value takes its last one, and one shorter than the season its changes
    from step to step.
    """
    times, ahead = (
        torch.arange(past.shape[1], device=past.device),
        torch.arange(steps, device=past.device),
    )
    seen, targets = ~past.isnan(), lengths[:, None] + ahead
    latest = (seen * (times[:, None] + 1)).amax(1, keepdim=True) - 1
    places = latest.repeat(1, steps, 1)
    for phase in (targets % season).unique().tolist():
        in_phase = (seen * ((times + 1) * (times % season == phase))[:, None]).amax(
            1, keepdim=True
        ) - 1
        places = torch.where(
            (targets % season == phase)[..., None] & (in_phase >= 0), in_phase, places
        )
    changes = [past[:, lag:] - past[:, : max(past.shape[1] - lag, 0)] for lag in (season, 1)]

    def mean_change(power: int) -> Tensor:
        seasonal, stepwise = [v.abs().pow(power).nanmean(1, keepdim=True) for v in changes]
        return seasonal.where(seasonal.isfinite(), stepwise)

    scale, square = mean_change(1), mean_change(2)
    cycles = ((targets[..., None] - places) / season).ceil()
    return past.gather(1, places.clamp(min=0)), (square * cycles).sqrt(), scale

"""The law of each series' forecast: its quantiles, its mean and its chances."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor
from torch.distributions import Distribution

from torchbellman.inference import counting
from torchbellman.models.families.discrete import NegativeBinomial
from torchbellman.results import Forecast

# How many candidates stand for a series' posterior.
PARTS = 16
# Student's t may have no mean, so a mean leaves out this much of each tail.
FAR = 2e-4
_NEGATIVE_BINOMIAL = NegativeBinomial().distribution


class Mixture(NamedTuple):
    """Parts of equal weight, as (series, steps or 1, parts or 1).

    Attributes:
        centre: Of the signal.
        scale: For counts the signal's standard deviation, and otherwise that of y's Student's t.
        shape: The concentration of counts, or the degrees of freedom.
        is_log: Whether the signal is a logarithm, up to the `knee`.
        chosen: The candidates' places in their population.
        is_count: Whether the series is of small counts.
        is_whole: Whether all its values are whole numbers, as its forecasts then are.
        least: Zero if it has never been negative, and else -inf.
        knee: The value above which y grows with the signal linearly, and not exponentially.
        base: What all else is added to: the last value of a running total.
        idle: The chance of a zero that the parts know nothing of.
    """

    centre: Tensor
    scale: Tensor
    shape: Tensor
    is_log: Tensor
    chosen: Tensor
    is_count: Tensor
    is_whole: Tensor
    least: Tensor
    knee: Tensor
    base: Tensor
    idle: Tensor

    def take(self, rows: Tensor) -> "Mixture":
        return Mixture(*[part[rows] for part in self])

    def put(self, rows: Tensor, other: "Mixture") -> None:
        for target, values in zip(self, other, strict=True):
            target[rows] = values

    def widened(self, width: Tensor | float) -> "Mixture":
        return self._replace(scale=width * self.scale)


def unknown(count: int, steps: int) -> Mixture:
    numbers = [torch.full((count, n, PARTS), math.nan).double() for n in (steps, steps, 1)]
    places = [torch.zeros(count, 1, PARTS, dtype=kind) for kind in (torch.bool, torch.long)]
    flags = [torch.zeros(count, 1, 1, dtype=torch.bool) for _ in range(2)]
    rest = [torch.zeros(count, n, 1, dtype=torch.float64) for n in (1, steps, 1, steps)]
    return Mixture._make(numbers + places + flags + rest)


def _log_linked(signal: Tensor, knee: Tensor) -> Tensor:
    above = (signal - knee.log()).clamp(min=0)
    return signal - above + above.log1p()


def linked(signal: Tensor, knee: Tensor) -> Tensor:
    """The exponential up to the `knee`, and from there on its tangent."""
    return _log_linked(signal, knee).exp()


def _signal_of(y: Tensor, knee: Tensor) -> Tensor:
    return y.clamp(min=0).minimum(knee).log() + (y / knee - 1).clamp(min=0)


def law_of_counts(signal: Tensor, concentration: Tensor, knee: Tensor) -> Distribution:
    return _NEGATIVE_BINOMIAL(_log_linked(signal, knee), concentration)


def of_totals(increases: Mixture, gains: Tensor, base: Tensor) -> Mixture:
    """That of running totals, from draws of their `gains`. A part is a slice of those above 0."""
    ordered, draws = gains.permute(1, 2, 0).sort(-1).values, len(gains)
    zeros = (ordered <= 0).sum(-1, keepdim=True)
    marks = torch.linspace(0, 1, 2 * PARTS + 1).clamp(0.2 / PARTS, 1 - 0.2 / PARTS)
    logs = ordered.gather(-1, (zeros + marks * (draws - zeros)).long().clamp(max=draws - 1))
    logs = logs.where(logs > 0, 1.0).log()
    return increases._replace(
        centre=logs[..., 1::2],
        scale=(logs[..., ::2].diff(dim=-1) / 2).clamp(min=1e-6),
        shape=torch.full_like(increases.shape, 30.0),
        is_log=torch.ones_like(increases.is_log),
        is_count=torch.zeros_like(increases.is_count),
        knee=torch.full_like(increases.knee, math.inf),
        base=base[:, None, None],
        idle=(zeros / draws).double().clamp(max=1 - 0.5 / draws),
    )


def as_the_data(mixture: Mixture, values: Tensor) -> Tensor:
    return torch.where(mixture.is_whole, values.round() + 0.0, values).maximum(mixture.least)


def _as_counts(mixture: Mixture) -> counting.Counts:
    centre, scale, shape, knee = [
        v.expand_as(mixture.centre).flatten(0, 1)
        for v in (mixture.centre, mixture.scale, mixture.shape, mixture.knee)
    ]
    information = shape * (centre + 2 * scale - shape.log()).sigmoid()
    shares = torch.full_like(centre, 1 / PARTS)
    return counting.Counts(law_of_counts, shares, centre, scale, information, [shape, knee], True)


def _student(function: Callable[..., object], df: Tensor, values: Tensor) -> Tensor:
    return torch.as_tensor(function(df.numpy(), values.numpy()))


def _below(mixture: Mixture, y: Tensor) -> tuple[Tensor, Tensor]:
    """The chance of less than y, and the density there. y is (series, steps, 1)."""
    z = (
        torch.where(mixture.is_log, _signal_of(y, mixture.knee), y) - mixture.centre
    ) / mixture.scale
    density = (
        torch.distributions.StudentT(mixture.shape, validate_args=False).log_prob(z).exp()
        / mixture.scale
    )
    density = torch.where(mixture.is_log, (density / y.minimum(mixture.knee)).nan_to_num(), density)
    chance = _student(special.stdtr, mixture.shape, z)
    return chance.mean(-1, keepdim=True), density.mean(-1, keepdim=True)


def _each_quantile(mixture: Mixture, probability: Tensor) -> Tensor:
    values = mixture.centre + mixture.scale * _student(special.stdtrit, mixture.shape, probability)
    return torch.where(mixture.is_log, linked(values, mixture.knee), values)


def _quantile_of_values(mixture: Mixture, probability: Tensor) -> Tensor:
    """Newton's steps, kept between the parts' own quantiles."""
    each = _each_quantile(mixture, probability).flatten(0, 1)[:, None]
    cases = Mixture(
        *[part.expand(*mixture.centre.shape[:2], -1).flatten(0, 1)[:, None] for part in mixture]
    )
    wanted = probability.expand_as(mixture.idle).reshape(-1, 1, 1)
    low, high, y = each.amin(-1, True), each.amax(-1, True), each.median(-1, True).values
    answers, rows = y.clone(), torch.arange(len(y))
    for _ in range(60):
        chance, density = _below(cases, y)
        low, high = y.where(chance < wanted, low), high.where(chance < wanted, y)
        is_settled = cases.is_whole & (low.round() == high.round())
        left = (((chance - wanted).abs() > 1e-7) & ~is_settled).flatten()
        answers[rows], y = y, y - (chance - wanted) / density
        if not left.any():
            break
        y = torch.where((low < y) & (y < high), y, (low + high) / 2)
        rows, y, low, high, wanted = [part[left] for part in (rows, y, low, high, wanted)]
        cases = cases.take(left)
    return as_the_data(mixture, answers.view_as(mixture.idle))


def quantiles_of(mixture: Mixture, probabilities: Sequence[float]) -> Tensor:
    """(series, steps, probabilities)."""
    quantiles = mixture.centre.new_full((*mixture.centre.shape[:2], len(probabilities)), math.nan)
    is_count, is_known = mixture.is_count[:, 0, 0], mixture.centre.isfinite().all(2).all(1)
    idle = mixture.idle if mixture.idle.any() else mixture.idle[:, :1]
    levels = (quantiles.new_tensor(probabilities) - idle) / (1 - idle)
    is_zero, levels = (levels <= 0) & is_known[:, None, None], levels.where(levels > 0, 0.5)
    if (rows := is_count & is_known).any():
        wanted = levels.expand_as(quantiles)[rows].flatten(0, 1)
        of_counts = counting.quantiles(_as_counts(mixture.take(rows)), wanted)
        quantiles[rows] = of_counts.reshape(-1, *quantiles.shape[1:])
    for rows in (~is_count & is_known).nonzero()[:, 0].split(1024):
        quantiles[rows] = torch.cat(
            [_quantile_of_values(mixture.take(rows), p) for p in levels[rows].split(1, -1)], -1
        )
    quantiles = quantiles.masked_fill(is_zero, 0.0)
    return torch.where(mixture.base > 0, mixture.base + quantiles.cummax(1).values, quantiles)


def mean_of(mixture: Mixture) -> Tensor:
    """(series, steps, 1)."""
    ends = special.ndtri(1 - FAR)
    grid, total = torch.linspace(-ends, ends, 13, dtype=torch.float64), 0.0
    for share, score in zip((-(grid**2) / 2).softmax(0), grid, strict=True):
        values = linked(mixture.centre + score * mixture.scale, mixture.knee)
        if not mixture.is_count.all():
            others = _each_quantile(mixture, torch.special.ndtr(score)).maximum(mixture.least)
            values = torch.where(mixture.is_count, values, others)
        total += share * values.mean(-1, keepdim=True)
    return mixture.base + total * (1 - mixture.idle)


def chances_of(mixture: Mixture, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of less than y, and of at most y; and the log of y's probability or density."""
    y, half = y - mixture.base, 0.5 * mixture.is_whole
    (less, density), at_most = _below(mixture, y - half), _below(mixture, y + half)[0]
    is_least = y <= mixture.least
    less = less.masked_fill(is_least, 0.0)
    rows = mixture.is_count[:, 0, 0]
    if rows.any():
        ranks = counting.ranks_and_crps(
            _as_counts(mixture.take(rows)), y[rows].nan_to_num().flatten()
        )
        less[rows], at_most[rows] = [part.reshape(-1, *y.shape[1:]) for part in ranks[:2]]
    is_mass, idle = mixture.is_whole | is_least, mixture.idle
    less, at_most = less.lerp((y > 0).to(y), idle), at_most.lerp((y >= 0).to(y), idle)
    density = density * (1 - idle)
    return less, at_most, torch.where(is_mass, (at_most - less).clamp(min=1e-16), density).log()


class MixtureForecast(Forecast):
    """Its state is the signal, as a log if most of the series' parts have it so."""

    def __init__(self, mixture: Mixture, draw: Callable[[], Tensor]) -> None:
        self.mixture, self._draw = mixture, draw
        self.mean, self.gaussian_sd = mean_of(mixture), None
        is_typical = mixture.is_log == (mixture.is_log.double().mean(-1, keepdim=True) >= 0.5)
        centres = mixture.centre.masked_fill(~is_typical, math.nan)
        self.state_mean = centres.nanmean(-1, keepdim=True)
        spreads = (centres - self.state_mean) ** 2 + mixture.scale**2
        self.state_cov = spreads.nanmean(-1)[..., None, None]

    @cached_property
    def paths(self) -> Tensor:  # type: ignore[override]
        """They are drawn when first asked for, since nothing else needs them."""
        return self._draw()

    def __repr__(self) -> str:
        return f"Forecast(mean={self.mean!r})"

    def quantile(self, probability: float) -> Tensor:
        if not 0 < probability < 1:
            raise ValueError(f"probability: expected a number between 0 and 1, got {probability}")
        return quantiles_of(self.mixture, [probability])

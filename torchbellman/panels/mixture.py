"""Each series' forecast, as the mixture of its candidates' forecasts."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from torchbellman.inference import counting
from torchbellman.maths.linalg import matvec, square_root
from torchbellman.models.families.discrete import NegativeBinomial
from torchbellman.panels.candidates import Candidate, candidate_at
from torchbellman.panels.filters import Block, outcome_of, signals_ahead, size_of
from torchbellman.panels.learning import TRUST, spread_over
from torchbellman.panels.screening import is_whole
from torchbellman.results import Forecast

# How many candidates stand for a series' posterior.
_PARTS = 16
# On a log scale a far tail can make up the whole mean, so a mean takes this much of it at its edge.
_FAR = 2e-4
# Nor does it count more than this many times the median, or the largest value if that is more.
_FARTHEST = 4.0


class Mixture(NamedTuple):
    """Parts of equal weight, as (series, steps or 1, parts or 1).

    Attributes:
        centre: Of the signal.
        scale: For counts the signal's standard deviation, and otherwise that of y's Student's t.
        shape: The concentration of counts, or the degrees of freedom.
        is_log: Whether that t is of the logarithm.
        chosen: The candidates' places in their population.
        is_count: Whether the series is of small counts.
        is_whole: Whether all its values are whole numbers, as its forecasts then are.
        least: Zero if it has never been negative, and else -inf.
        largest: Of its values; for counts at least one.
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
    largest: Tensor
    idle: Tensor

    def take(self, rows: Tensor) -> "Mixture":
        return Mixture(*[part[rows] for part in self])


def candidates_of(block: Block) -> list[Candidate]:
    return [candidate_at(own, block.kind, bool(block.seasons)) for own in block.population.points]


def mixture_of(block: Block, steps: int) -> Mixture:
    candidates, y, is_count = candidates_of(block), block.series.y, block.kind == "counts"
    values, columns = [], []
    for own in candidates:
        found = outcome_of(own, block)
        mean, variance = signals_ahead(found, block.series, steps)
        scale = (variance if is_count else (1 + variance) * found.variance[:, None]).sqrt()
        shape = torch.full_like(found.df, own.concentration) if is_count else found.df
        values.append(found.log_likelihood.nan_to_num(neginf=-1e300))
        columns.append((mean, scale, shape[:, None]))
    prior = y.new_tensor(block.population.weights).log()[
        torch.bucketize(size_of(y), y.new_tensor(block.population.edges))
    ]
    chosen = spread_over((prior + TRUST[block.kind] * torch.stack(values, 1)).softmax(1), _PARTS)[
        :, None
    ]
    centre, scale, shape = [
        torch.stack(part, -1).take_along_dim(chosen, -1) for part in zip(*columns, strict=True)
    ]
    is_log = torch.tensor([own.is_log for own in candidates])[chosen]
    least = torch.where((y < 0).any(1), -math.inf, 0.0).double()
    largest = y.nan_to_num().amax(1).clamp(min=float(is_count))
    flags = torch.full((len(y),), is_count), is_whole(y), least, largest
    rest = [own[:, None, None] for own in flags] + [y.new_zeros(len(y), steps, 1)]
    return Mixture(centre, scale, shape, is_log, chosen, *rest)


def joined(parts: list[Mixture], rows: list[Tensor], count: int, steps: int) -> Mixture:
    """Of `count` series, with NaN for those that are in no part."""
    numbers = [
        torch.full((count, n, _PARTS), math.nan, dtype=torch.float64) for n in (steps, steps, 1)
    ]
    places = [torch.zeros(count, 1, _PARTS, dtype=kind) for kind in (torch.bool, torch.long)]
    flags = [torch.zeros(count, 1, 1, dtype=torch.bool) for _ in range(2)]
    rest = [torch.zeros(count, n, 1, dtype=torch.float64) for n in (1, 1, steps)]
    whole = Mixture._make(numbers + places + flags + rest)
    for part, own in zip(parts, rows, strict=True):
        for target, values in zip(whole, part, strict=True):
            target[own] = values
    return whole


def paths_of(block: Block, mixture: Mixture, draws: int) -> Tensor:
    """(draws, series, steps)."""
    count, steps, _ = mixture.centre.shape
    paths, parts = (
        torch.empty(draws, count, steps, dtype=torch.float64),
        torch.randperm(draws) % _PARTS,
    )
    for place, own in enumerate(candidates_of(block)):
        for part in range(_PARTS):
            rows, slots = (
                (mixture.chosen[:, 0, part] == place).nonzero()[:, 0],
                (parts == part).nonzero(),
            )
            if not len(rows) or not len(slots):
                continue
            some = block._replace(series=block.series.take(rows), pattern=block.pattern[rows])
            mean, cov = signals_ahead(found := outcome_of(own, some), some.series, steps, True)
            noise = torch.randn(len(slots), *mean.shape, dtype=torch.float64)
            if block.kind == "counts":
                signal = (mean + matvec(square_root(cov), noise)).clamp(max=60)
                paths[slots, rows] = _COUNTS(signal, signal.new_tensor(own.concentration)).sample()
                continue
            variance = (
                found.variance * found.df / torch.distributions.Chi2(found.df).sample((len(slots),))
            )
            values = mean + variance.sqrt()[..., None] * (
                matvec(square_root(cov), noise) + torch.randn_like(noise)
            )
            paths[slots, rows] = values.clamp(max=700).exp() if own.is_log else values
    if mixture.idle.any():
        paths = paths * (torch.rand_like(paths) >= mixture.idle[..., 0])
    return _as_the_data(mixture, paths[..., None])[..., 0]


_COUNTS = NegativeBinomial().distribution


def _as_the_data(mixture: Mixture, values: Tensor) -> Tensor:
    return torch.where(mixture.is_whole, values.round() + 0.0, values).maximum(mixture.least)


def _as_counts(own: Mixture) -> counting.Counts:
    centre, scale, shape = [
        v.expand_as(own.centre).flatten(0, 1) for v in (own.centre, own.scale, own.shape)
    ]
    information = shape * (centre + 2 * scale - shape.log()).sigmoid()
    return counting.Counts(
        _COUNTS, torch.full_like(centre, 1 / _PARTS), centre, scale, information, [shape], True
    )


def _student(function: Callable[..., object], df: Tensor, values: Tensor) -> Tensor:
    return torch.as_tensor(function(df.numpy(), values.numpy()))


def _below(own: Mixture, y: Tensor) -> tuple[Tensor, Tensor]:
    """The chance of less than y, and the density there. y is (series, steps, 1)."""
    z = (torch.where(own.is_log, y.clamp(min=0).log(), y) - own.centre) / own.scale
    density = (
        torch.distributions.StudentT(own.shape, validate_args=False).log_prob(z).exp() / own.scale
    )
    density = torch.where(own.is_log, (density / y).nan_to_num(), density)
    return _student(special.stdtr, own.shape, z).mean(-1, keepdim=True), density.mean(
        -1, keepdim=True
    )


def _each_quantile(own: Mixture, probability: Tensor) -> Tensor:
    values = own.centre + own.scale * _student(special.stdtrit, own.shape, probability)
    return torch.where(own.is_log, values.clamp(max=700).exp(), values)


def _quantile_of_values(own: Mixture, probability: Tensor) -> Tensor:
    """Newton's steps, kept between the parts' own quantiles."""
    each = _each_quantile(own, probability)
    low, high, y = (
        each.amin(-1, keepdim=True),
        each.amax(-1, keepdim=True),
        each.median(-1, keepdim=True).values,
    )
    for _ in range(60):
        chance, density = _below(own, y)
        if not ((chance - probability).abs() > 1e-7).any():
            break
        low, high = (
            torch.where(chance < probability, y, low),
            torch.where(chance < probability, high, y),
        )
        y = y - (chance - probability) / density
        y = torch.where((low <= y) & (y <= high), y, (low + high) / 2)
    return _as_the_data(own, y)


def quantiles_of(mixture: Mixture, probabilities: Sequence[float]) -> Tensor:
    """(series, steps, probabilities)."""
    found = mixture.centre.new_full((*mixture.centre.shape[:2], len(probabilities)), math.nan)
    is_count, is_known = mixture.is_count[:, 0, 0], mixture.centre.isfinite().all(2).all(1)
    idle = mixture.idle if mixture.idle.any() else mixture.idle[:, :1]
    levels = (found.new_tensor(probabilities) - idle) / (1 - idle)
    is_zero, levels = (levels <= 0) & is_known[:, None, None], levels.where(levels > 0, 0.5)
    if (rows := is_count & is_known).any():
        wanted = levels.expand_as(found)[rows].flatten(0, 1)
        own = counting.quantiles(_as_counts(mixture.take(rows)), wanted)
        found[rows] = own.reshape(-1, *found.shape[1:])
    for rows in (~is_count & is_known).nonzero()[:, 0].split(1024):
        found[rows] = torch.cat(
            [_quantile_of_values(mixture.take(rows), p) for p in levels[rows].split(1, -1)], -1
        )
    return found.masked_fill(is_zero, 0.0)


def mean_of(mixture: Mixture) -> Tensor:
    """(series, steps, 1)."""
    ends, (centre, scale) = (
        torch.special.ndtri(torch.tensor(1 - _FAR, dtype=torch.float64)),
        mixture[:2],
    )
    counts = (centre + scale**2 / 2 + torch.special.log_ndtr(ends - scale)).exp()
    counts = counts + _FAR * (centre + ends * scale).exp()
    grid = torch.linspace(-ends, ends, 13, dtype=torch.float64)
    shares, values = (-(grid**2) / 2).softmax(0).tolist(), torch.zeros_like(counts)
    is_log = mixture.is_log | mixture.is_count
    median = torch.where(is_log, centre.exp(), centre).median(-1, keepdim=True).values
    most = torch.where(is_log, _FARTHEST * median.maximum(mixture.largest), math.inf)
    if not mixture.is_count.all():
        for share, chance in zip(shares, torch.special.ndtr(grid), strict=True):
            values += share * _each_quantile(mixture, chance).clamp(mixture.least, most)
    each = torch.where(mixture.is_count, counts.minimum(most), values)
    return each.mean(-1, keepdim=True) * (1 - mixture.idle)


def chances_of(mixture: Mixture, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of less than y, and of at most y; and the log of y's probability or density."""
    half = 0.5 * mixture.is_whole
    (less, density), at_most = _below(mixture, y - half), _below(mixture, y + half)[0]
    is_least = y <= mixture.least
    less = less.masked_fill(is_least, 0.0)
    rows = mixture.is_count[:, 0, 0]
    if rows.any():
        found = counting.ranks_and_crps(
            _as_counts(mixture.take(rows)), y[rows].nan_to_num().flatten()
        )
        less[rows], at_most[rows] = [part.reshape(-1, *y.shape[1:]) for part in found[:2]]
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

"""Each series' forecast, as the mixture of its candidates' forecasts."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor
from torch.distributions import Chi2, Distribution

from torchbellman.inference import counting
from torchbellman.inference.forecasting import draw_states, moments_ahead
from torchbellman.models.families.discrete import NegativeBinomial
from torchbellman.panels.candidates import Candidate, candidate_at
from torchbellman.panels.filters import Block, effect_ahead, outcome_of, signals_ahead, unrest
from torchbellman.panels.learning import TRUST, spread_over
from torchbellman.panels.screening import is_whole
from torchbellman.panels.series import size_of
from torchbellman.panels.terms import SHORT
from torchbellman.results import Forecast

# How many candidates stand for a series' posterior.
_PARTS = 16
# Student's t may have no mean, so a mean leaves out this much of each tail.
FAR = 2e-4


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
    numbers = [torch.full((count, n, _PARTS), math.nan).double() for n in (steps, steps, 1)]
    places = [torch.zeros(count, 1, _PARTS, dtype=kind) for kind in (torch.bool, torch.long)]
    flags = [torch.zeros(count, 1, 1, dtype=torch.bool) for _ in range(2)]
    rest = [torch.zeros(count, n, 1, dtype=torch.float64) for n in (1, steps, 1, steps)]
    return Mixture._make(numbers + places + flags + rest)


def _linked(signal: Tensor, knee: Tensor) -> Tensor:
    above = (signal - knee.log()).clamp(min=0)
    return (signal - above).exp() * (1 + above)


def _signal_of(y: Tensor, knee: Tensor) -> Tensor:
    return y.clamp(min=0).minimum(knee).log() + (y / knee - 1).clamp(min=0)


def _counts(signal: Tensor, concentration: Tensor, knee: Tensor) -> Distribution:
    above = (signal - knee.log()).clamp(min=0)
    return _NEGATIVE_BINOMIAL(signal - above + above.log1p(), concentration)


_NEGATIVE_BINOMIAL = NegativeBinomial().distribution


def candidates_of(block: Block) -> list[Candidate]:
    return [candidate_at(own, block.kind, bool(block.periods)) for own in block.population.points]


def _widths(block: Block, steps: int) -> Tensor:
    known = block.series.y.new_tensor(block.population.widths)
    return known[torch.arange(steps).clamp(max=len(known) - 1)]


def shares_of(block: Block, log_likelihoods: list[Tensor]) -> Tensor:
    """The weight of each candidate in each series."""
    y, population = block.series.y, block.population
    bands = torch.bucketize(size_of(y), y.new_tensor(population.edges))
    values = torch.stack(log_likelihoods, 1).nan_to_num(neginf=-1e300)
    return (y.new_tensor(population.weights).log()[bands] + TRUST[block.kind] * values).softmax(1)


def _knees(block: Block, steps: int) -> Tensor:
    """The largest of the last values, given the effects of each step ahead instead of its own."""
    series, effect = block.series, block.effects.get(True)
    if effect is None:
        return series.y.new_ones(len(series.y), steps)
    plain = series.y / effect.offset[:, : series.y.shape[1]].exp()
    later = (~plain.isnan()).flip(1).cumsum(1).flip(1)
    recent = plain.masked_fill(later > max(block.horizon, SHORT), 0.0).nan_to_num().amax(1, True)
    ahead = effect.offset.gather(1, series.lengths[:, None] + torch.arange(steps))
    return (recent * ahead.exp()).clamp(min=float(block.kind == "counts"))


def mixture_of(block: Block) -> Mixture:
    candidates, y, is_count = candidates_of(block), block.series.y, block.kind == "counts"
    values, columns = [], []
    for own in candidates:
        found = outcome_of(own, block)
        mean, variance = signals_ahead(own, block, found)
        shape = torch.full_like(found.df, own.concentration) if is_count else found.df
        values.append(found.log_likelihood)
        columns.append((mean, variance.sqrt(), shape[:, None]))
    chosen = spread_over(shares_of(block, values), _PARTS)[:, None]
    centre, scale, shape = [
        torch.stack(part, -1).take_along_dim(chosen, -1) for part in zip(*columns, strict=True)
    ]
    is_log, steps = torch.tensor([own.is_log for own in candidates])[chosen], centre.shape[1]
    least = torch.where((y < 0).any(1), -math.inf, 0.0).double()
    flags = torch.full((len(y),), is_count), is_whole(y), least, torch.zeros_like(least)
    rest = [own[:, None, None] for own in flags] + [y.new_zeros(len(y), steps, 1)]
    rest.insert(3, _knees(block, steps)[..., None])
    return Mixture(centre, scale, shape, is_log, chosen, *rest).widened(
        _widths(block, steps)[:, None]
    )


def _signals(own: Candidate, block: Block, rows: Tensor, draws: int) -> Tensor:
    """(draws, rows, steps), of y or its logarithm; for counts, without their own noise."""
    found, (offset, doubt) = outcome_of(own, block), effect_ahead(own, block)
    mean, cov, steps = found.mean[rows, None], found.cov[rows, None], offset.shape[1]
    moves = (
        draw_states(found.dynamics, 0 * mean.expand(draws, -1, -1, -1), cov, steps) @ found.design
    )
    centre = signals_ahead(own, block, found)[0][rows]
    if block.kind == "counts":  # Their states may have an intercept, which the centre has too.
        drift = moments_ahead(found.dynamics, 0 * mean[:1], cov[:1], steps)[0] @ found.design
        return centre + moves - drift + doubt[rows].sqrt() * torch.randn_like(moves[..., :1])
    df, sd = found.df[rows, None], (found.unit * found.variance.sqrt())[rows, None]
    sd = sd * unrest(own, block.series.y[rows], centre).sqrt()
    moves = sd * (moves + torch.randn_like(moves)) + doubt[rows].sqrt() * torch.randn_like(
        moves[..., :1]
    )
    return centre + _widths(block, steps) * moves * (df / Chi2(df).sample((draws,))).sqrt()


def paths_of(block: Block, mixture: Mixture, draws: int) -> Tensor:
    """(draws, series, steps)."""
    (count, steps, _), each = mixture.centre.shape, math.ceil(draws / _PARTS)
    paths = torch.empty(each, _PARTS, count, steps, dtype=torch.float64)
    for place, own in enumerate(candidates_of(block)):
        rows, parts = (mixture.chosen[:, 0] == place).nonzero().T
        if len(rows):
            distinct, places = rows.unique(return_inverse=True)
            values, knee = (
                _signals(own, block.take(distinct), places, each),
                mixture.knee[rows, :, 0],
            )
            if block.kind == "counts":
                values = _counts(values, values.new_tensor(own.concentration), knee).sample()
            elif own.is_log:
                values = _linked(values, knee)
            paths[:, parts, rows] = values
    # Each series takes its parts in an order of its own, or they would move together.
    order = torch.rand(each * _PARTS, count, 1).argsort(0)[:draws]
    paths = paths.flatten(0, 1).take_along_dim(order, 0)
    if mixture.idle.any():
        paths = paths * (torch.rand_like(paths) >= mixture.idle[..., 0])
    return _as_the_data(mixture, paths[..., None])[..., 0]


def of_totals(increases: Mixture, gains: Tensor, base: Tensor) -> Mixture:
    """That of running totals, from draws of their `gains`. A part is a slice of those above 0."""
    ordered, draws = gains.permute(1, 2, 0).sort(-1).values, len(gains)
    zeros = (ordered <= 0).sum(-1, keepdim=True)
    marks = torch.linspace(0, 1, 2 * _PARTS + 1).clamp(0.2 / _PARTS, 1 - 0.2 / _PARTS)
    logs = ordered.gather(-1, (zeros + marks * (draws - zeros)).long().clamp(max=draws - 1))
    logs = logs.where(logs > 0, 1.0).log()
    flags = torch.ones_like(increases.is_log), torch.zeros_like(increases.is_count)
    return increases._replace(
        centre=logs[..., 1::2],
        scale=(logs[..., ::2].diff(dim=-1) / 2).clamp(min=1e-6),
        shape=torch.full_like(increases.shape, 30.0),
        is_log=flags[0],
        is_count=flags[1],
        knee=torch.full_like(increases.knee, math.inf),
        base=base[:, None, None],
        idle=(zeros / draws).double().clamp(max=1 - 0.5 / draws),
    )


def _as_the_data(mixture: Mixture, values: Tensor) -> Tensor:
    return torch.where(mixture.is_whole, values.round() + 0.0, values).maximum(mixture.least)


def _as_counts(own: Mixture) -> counting.Counts:
    centre, scale, shape, knee = [
        v.expand_as(own.centre).flatten(0, 1) for v in (own.centre, own.scale, own.shape, own.knee)
    ]
    information = shape * (centre + 2 * scale - shape.log()).sigmoid()
    shares = torch.full_like(centre, 1 / _PARTS)
    return counting.Counts(_counts, shares, centre, scale, information, [shape, knee], True)


def _student(function: Callable[..., object], df: Tensor, values: Tensor) -> Tensor:
    return torch.as_tensor(function(df.numpy(), values.numpy()))


def _below(own: Mixture, y: Tensor) -> tuple[Tensor, Tensor]:
    """The chance of less than y, and the density there. y is (series, steps, 1)."""
    z = (torch.where(own.is_log, _signal_of(y, own.knee), y) - own.centre) / own.scale
    density = (
        torch.distributions.StudentT(own.shape, validate_args=False).log_prob(z).exp() / own.scale
    )
    density = torch.where(own.is_log, (density / y.minimum(own.knee)).nan_to_num(), density)
    return _student(special.stdtr, own.shape, z).mean(-1, keepdim=True), density.mean(
        -1, keepdim=True
    )


def _each_quantile(own: Mixture, probability: Tensor) -> Tensor:
    values = own.centre + own.scale * _student(special.stdtrit, own.shape, probability)
    return torch.where(own.is_log, _linked(values, own.knee), values)


def _quantile_of_values(own: Mixture, probability: Tensor) -> Tensor:
    """Newton's steps, kept between the parts' own quantiles."""
    each = _each_quantile(own, probability).flatten(0, 1)[:, None]
    cases = Mixture(
        *[part.expand(*own.centre.shape[:2], -1).flatten(0, 1)[:, None] for part in own]
    )
    wanted = probability.expand_as(own.idle).reshape(-1, 1, 1)
    low, high, y = each.amin(-1, True), each.amax(-1, True), each.median(-1, True).values
    found, rows = y.clone(), torch.arange(len(y))
    for _ in range(60):
        chance, density = _below(cases, y)
        low, high = y.where(chance < wanted, low), high.where(chance < wanted, y)
        is_settled = cases.is_whole & (low.round() == high.round())
        left = (((chance - wanted).abs() > 1e-7) & ~is_settled).flatten()
        found[rows], y = y, y - (chance - wanted) / density
        if not left.any():
            break
        y = torch.where((low < y) & (y < high), y, (low + high) / 2)
        rows, y, low, high, wanted = [part[left] for part in (rows, y, low, high, wanted)]
        cases = cases.take(left)
    return _as_the_data(own, found.view_as(own.idle))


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
    found = found.masked_fill(is_zero, 0.0)
    return torch.where(mixture.base > 0, mixture.base + found.cummax(1).values, found)


def mean_of(mixture: Mixture) -> Tensor:
    """(series, steps, 1)."""
    ends = special.ndtri(1 - FAR)
    grid, total = torch.linspace(-ends, ends, 13, dtype=torch.float64), 0.0
    for share, score in zip((-(grid**2) / 2).softmax(0), grid, strict=True):
        values = _linked(mixture.centre + score * mixture.scale, mixture.knee)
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

"""Runs the candidates on a block of series, for their likelihoods and their forecasts."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from scipy.signal import lfilter
from torch import Tensor
from torch.nn.functional import pad

from torchbellman.engines.problem import Keep, Trace, unexpanded
from torchbellman.inference.arguments import Arguments
from torchbellman.inference.binding import Bound, bind
from torchbellman.inference.filtering import Filtered, run_filter
from torchbellman.inference.forecasting import moments_ahead
from torchbellman.layer import BellmanFilterLayer
from torchbellman.models.bound.transition import LinearDynamics
from torchbellman.models.families import Gaussian, NegativeBinomial
from torchbellman.models.families.observation import Observation
from torchbellman.models.quantities import Input
from torchbellman.models.transitions import InitialState
from torchbellman.panels.candidates import Candidate, changing_waves, transition_of
from torchbellman.panels.effects import Effect, Effects
from torchbellman.panels.series import Kind, Series, size_of

# The first level of values that are not counts is this vague, in units of their noise.
VAGUE = 1e3
# A block holds about this many numbers for each of a filter's outputs.
_NUMBERS = 2**21
# Fewer series than this save less than a block of their own costs.
_FEWEST_APART = 8
# No squared error adds more than this many typical ones to what is known of the noise.
MOST_SURPRISE = 16.0


class Population(NamedTuple):
    """What the series of one kind have in common.

    Attributes:
        centre: For counts, the mean of their first log levels. Otherwise that of the log of a
            typical change, relative to the series' size and less `slope` times the log of that.
        spread: The standard deviation about it.
        slope: See `centre`.
        effects: Those of the calendar and the inputs.
        growth: For positive values, the median of their mean changes in the logarithm.
        points: The candidates, as the coordinates that `candidate_at` takes.
        weights: For each band of sizes, the share of its series that follows each candidate.
        edges: The sizes between those bands.
        widths: What the spread of a forecast is multiplied by, at each step of the horizon.
    """

    centre: float
    spread: float
    slope: float
    effects: Effects
    growth: float = 0.0
    points: Sequence[list[float]] = ()
    weights: Sequence[list[float]] = ()
    edges: Sequence[float] = ()
    widths: Sequence[float] = (1.0,)


class Block(NamedTuple):
    """`effects` are by whether their scale is the logarithm."""

    kind: Kind
    series: Series
    effects: dict[bool, Effect]
    population: Population
    periods: Sequence[float]
    horizon: int = 1

    def take(self, rows: Tensor) -> "Block":
        effects = {is_log: effect.take(rows) for is_log, effect in self.effects.items()}
        return self._replace(series=self.series.take(rows), effects=effects)


class Outcome(NamedTuple):
    """One candidate's account of each series, up to its end.

    The signal is `first`, the effects and the state's part times `unit`. For values that are not
    counts, `cov` and the states' noise are in units of `variance`, which is known with `df` degrees
    of freedom.
    """

    log_likelihood: Tensor
    dynamics: LinearDynamics
    design: Tensor
    mean: Tensor
    cov: Tensor
    first: Tensor
    unit: Tensor
    variance: Tensor
    df: Tensor


def in_blocks(kind: Kind, series: Series, periods: Sequence[float]) -> Iterator[Series]:
    """Those without gaps are kept apart, since they share their covariances."""
    states, has_gaps = 3 + 2 * sum(map(changing_waves, periods[:1])), series.has_gaps
    if kind == "counts" or (~has_gaps).sum() < _FEWEST_APART:
        has_gaps = torch.ones_like(has_gaps)
    for gaps in (False, True):
        rows = (has_gaps == gaps).nonzero()[:, 0]
        rows = rows[series.lengths[rows].argsort(descending=True, stable=True)]
        width = 16 if kind == "counts" else states * (states if gaps else 2)
        while len(rows):
            count = max(_NUMBERS // (width * int(series.lengths[rows[0]])), 1)
            yield series.take(rows[:count])
            rows = rows[count:]


def _run(
    candidate: Candidate,
    block: Block,
    spread: float,
    family: Observation,
    data: Arguments,
    keep: Keep,
) -> tuple[Bound, Filtered]:
    transition, start = transition_of(candidate, block.periods, spread)
    layer = BellmanFilterLayer(transition, family, InitialState(0.0, start), estimate="moments")
    bound = bind(layer._model(), data)
    return bound, run_filter(bound, keep, quiet=True)


def _system(bound: Bound) -> tuple[LinearDynamics, Tensor]:
    dynamics, design = bound.problem.dynamics, bound.model.transition.default_design(bound.call, 1)
    assert isinstance(dynamics, LinearDynamics) and design is not None
    return dynamics, design[0, 0, 0]


def drift_of(candidate: Candidate, block: Block) -> Tensor:
    """Of each series' signal in a step."""
    size = size_of(block.series.y)
    return (
        candidate.drift
        * block.population.growth
        * (torch.ones_like(size) if candidate.is_log else size)
    )


def offset_of(candidate: Candidate, block: Block) -> Tensor:
    """What the effects and the drift add to the signal, up to the last step that is forecast."""
    offset = block.effects[candidate.is_log].offset
    return offset + drift_of(candidate, block)[:, None] * torch.arange(offset.shape[1])


def _counts(candidate: Candidate, block: Block) -> Outcome:
    y, population = block.series.y, block.population
    offset = population.centre + block.effects[True].offset[:, : y.shape[1]]
    family = NegativeBinomial(
        intercept=Input("offset"), concentration=y.new_tensor(candidate.concentration)
    )
    data = Arguments(y[..., None], {"offset": offset}, lengths=block.series.lengths)
    bound, run = _run(candidate, block, population.spread, family, data, Keep.LIKELIHOOD)
    value = run.trace.log_likelihood.sum(1).masked_fill(run.failure >= 0, -math.inf)
    last, one = (run.trace.mean[:, -1], run.trace.cov[:, -1]), torch.ones_like(value)
    return Outcome(value, *_system(bound), *last, population.centre * one, one, one, one)


def _typical_change(bound: Bound) -> Tensor:
    """The variance of a change in y, in units of its noise."""
    dynamics, design = _system(bound)
    moved = design @ dynamics.matrix[0, 0] - design
    return 2 + moved @ bound.start.known[0, 0] @ moved + design @ dynamics.noise[0, 0] @ design


def discounted_sums(values: Tensor, memory: float) -> Tensor:
    """Their discounted sums along the second axis: before each step, and after the last."""
    sums = torch.from_numpy(lfilter([1.0], [1.0, -memory], values.numpy(), 1))
    return pad(sums, (0, 0) * (values.ndim - 2) + (1, 0))


def _from_each_origin(bound: Bound, trace: Trace, lead: int) -> tuple[Tensor, Tensor]:
    """The forecasts of y `lead` steps ahead, and their variances in units of the noise's."""
    (dynamics, design), count = _system(bound), bound.y.shape[1] - lead + 1
    rows = [design]  # Row k is what the signal sees of the state k steps before.
    for _ in range(lead - 1):
        rows.append(rows[-1] @ dynamics.matrix[0, 0])
    between, row = torch.stack(rows)[:-1], rows[-1]
    spreads = 1 + (unexpanded(trace.predicted_cov) @ row @ row)[:, :count]
    spreads = spreads + (between @ dynamics.noise[0, 0] * between).sum()
    return (trace.predicted_mean @ row)[:, :count], spreads


def variance_factor(candidate: Candidate, y: Tensor, signal: Tensor) -> Tensor:
    """What variances are multiplied by where this signal is expected, within the range of y."""
    if not candidate.power:
        return signal.new_ones(1, 1)
    low, high = y.nan_to_num(math.inf).amin(1, keepdim=True), y.nan_to_num().amax(1, keepdim=True)
    level = (signal.exp() if candidate.is_log else signal).clamp(low, high)
    return (level / size_of(y)[:, None]) ** candidate.power


def _leads(horizon: int, steps: int) -> dict[int, float]:
    """Those at which a candidate is scored, and their weights. Long ones overlap, so count less."""
    leads = sorted(lead for lead in {1, (horizon + 1) // 2, horizon} if lead < max(steps, 2))
    return {lead: lead**-0.5 / sum(other**-0.5 for other in leads) for lead in leads}


def _values(candidate: Candidate, block: Block) -> Outcome:
    """The size of the noise is integrated out, as by West and Harrison, so y is Student's t."""
    series, population, size = block.series, block.population, size_of(block.series.y)
    y, effect = series.y.log() if candidate.is_log else series.y, block.effects[candidate.is_log]
    unit = torch.ones_like(size) if candidate.is_log else size
    left = y - offset_of(candidate, block)[:, : y.shape[1]]
    centred = (left - left[:, :1]) / unit[:, None]
    given = centred if series.has_gaps.any() else centred.nan_to_num()
    bound, run = _run(
        candidate, block, VAGUE, Gaussian(), Arguments(given[..., None]), Keep.MOMENTS
    )
    leads, errors = _leads(block.horizon, y.shape[1]), []
    for lead in leads:
        mean, spreads = _from_each_origin(bound, run.trace, lead)
        error = centred[:, lead - 1 :] - mean
        spreads = spreads * variance_factor(
            candidate, series.y, y[:, lead - 1 :] - unit[:, None] * error
        )
        errors.append((error**2 / spreads, spreads))

    news, df = errors[0][0].clone(), 1 / (2 * population.spread**2) + 1
    news[:, 0] = math.nan  # The first value only places the level.
    change = (population.centre + population.slope * size.log()).exp()[:, None]
    # Among sizes that are far apart, that line could ask for more than values of this size allow.
    least = df * change.clamp(max=2) ** 2 / _typical_change(bound)
    dfs, news = df + discounted_sums((~news.isnan()).double(), candidate.memory), news.nan_to_num()
    typical = (least + discounted_sums(news, candidate.memory)) / dfs
    totals = least + discounted_sums(
        news.minimum(MOST_SURPRISE * typical[:, :-1]), candidate.memory
    )
    constant = ((dfs + 1) / 2).lgamma() - (dfs / 2).lgamma() - (math.pi * totals).log() / 2
    stretch = y if candidate.is_log else unit.log()[:, None].expand_as(y)
    value = -effect.used  # The effects were fitted to these values, which so look too good.
    for lead, (squares, spreads) in zip(leads, errors, strict=True):
        origins = slice(squares.shape[1])
        misfit = (dfs[:, origins] + 1) / 2 * (squares / totals[:, origins]).log1p()
        terms = constant[:, origins] - spreads.log() / 2 - misfit - stretch[:, lead - 1 :]
        value = value + terms.masked_fill(y[:, lead - 1 :].isnan(), 0.0)[:, 1:].sum(1) * leads[lead]

    last, after = [(torch.arange(len(y)), at) for at in (series.lengths - 1, series.spans)]
    count = (~y.isnan()).sum(1)
    variance = (totals / dfs)[after] * count / (count - effect.used).clamp(min=count / 4)
    value = value.nan_to_num(-math.inf, -math.inf, -math.inf)
    moments = run.trace.mean[last], run.trace.cov[last]
    return Outcome(value, *_system(bound), *moments, left[:, 0], unit, variance, dfs[after])


@torch.no_grad()
def outcome_of(candidate: Candidate, block: Block) -> Outcome:
    return (_counts if block.kind == "counts" else _values)(candidate, block)


def signals_ahead(candidate: Candidate, block: Block, outcome: Outcome) -> tuple[Tensor, Tensor]:
    """Their means and variances, as (series, steps). But for counts, y's noise is among them."""
    doubt = block.effects[candidate.is_log].doubt
    ahead = block.series.lengths[:, None] + torch.arange(doubt.shape[1])
    offset = offset_of(candidate, block).gather(1, ahead)
    means, variances = [], []
    lot = max(_NUMBERS // (8 * doubt.shape[1] * outcome.dynamics.size**2), 1)
    for last in zip(outcome.mean[:, None].split(lot), outcome.cov[:, None].split(lot), strict=True):
        mean, cov = moments_ahead(outcome.dynamics, *last, doubt.shape[1])
        means.append(mean @ outcome.design)
        variances.append(cov @ outcome.design @ outcome.design)
    variance = torch.cat(variances) + (block.kind != "counts")
    centre = outcome.first[:, None] + offset + outcome.unit[:, None] * torch.cat(means)
    variance = variance * (outcome.variance * outcome.unit**2)[:, None]
    return centre, variance * variance_factor(candidate, block.series.y, centre) + doubt

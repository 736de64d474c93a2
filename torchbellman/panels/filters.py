"""Runs the candidates on a block of series, for their likelihoods and their forecasts."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from scipy.signal import lfilter
from torch import Tensor
from torch.nn.functional import pad

from torchbellman.compiler.loading import choosing_again
from torchbellman.engines import choice
from torchbellman.engines.fused.tiled import loading
from torchbellman.engines.problem import Keep, Problem, Run, unexpanded
from torchbellman.engines.solvers import Newton
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import GaussianLikelihood, Likelihood
from torchbellman.models.bound.transition import LinearDynamics
from torchbellman.panels.candidates import Candidate, Season, System, system_of
from torchbellman.panels.seasons import spread_of
from torchbellman.panels.series import Kind, Series

# The first level of values that are not counts is this vague, in units of their noise.
_VAGUE = 1e3
# A block holds about this many numbers for each of a filter's outputs.
_NUMBERS = 2**21
# No squared error adds more than this many typical ones to what is known of the noise.
_MOST_SURPRISE = 16.0


class Population(NamedTuple):
    """What the series of one kind have in common.

    Attributes:
        centre: For counts, the mean of their first log levels. Otherwise that of the log of a
            typical change, relative to the series' size and less `slope` times the log of that.
        spread: The standard deviation about it.
        slope: See `centre`.
        pattern: The coefficients of the shared pattern.
        points: The candidates, as points of their cube.
        weights: For each band of sizes, the share of its series that follows each candidate.
        edges: The sizes between those bands.
        width: For values that are not counts, what the width of a forecast is multiplied by.
    """

    centre: float
    spread: float
    slope: float
    pattern: list[float]
    points: list[list[float]]
    weights: list[list[float]]
    edges: list[float]
    width: float = 1.0


class Block(NamedTuple):
    """`pattern` is the shared one at each step of each series, up to the last that is forecast."""

    kind: Kind
    series: Series
    pattern: Tensor
    population: Population
    seasons: Sequence[Season]


class Outcome(NamedTuple):
    """One candidate's account of each series, up to its last observation.

    The signal is `offset` plus the state's part. For values that are not counts, `cov` and the
    system's noise are in units of `variance`, which is known with `df` degrees of freedom.
    """

    log_likelihood: Tensor
    system: System
    mean: Tensor
    cov: Tensor
    offset: Tensor
    variance: Tensor
    df: Tensor


def size_of(y: Tensor) -> Tensor:
    size = y.abs().nanmean(1)
    return torch.where(size > 0, size, 1.0)


def in_blocks(kind: Kind, series: Series, seasons: Sequence[Season]) -> Iterator[Series]:
    """Those without gaps are kept apart, since they share their covariances."""
    states, has_gaps = 3 + 2 * sum(count for _, count in seasons), series.has_gaps
    for gaps in (False, True):
        rows = (has_gaps == gaps).nonzero()[:, 0]
        rows = rows[series.spans[rows].argsort(descending=True, stable=True)]
        width = 16 if kind == "counts" else states * (states if gaps else 2)
        while len(rows):
            count = max(_NUMBERS // (width * int(series.spans[rows[0]])), 1)
            yield series.take(rows[:count])
            rows = rows[count:]


@choosing_again
def _run(
    system: System, seen: Likelihood, spans: Tensor | None, shape: torch.Size, keep: Keep
) -> Run:
    matrix, intercept, noise, _, start = [part[None, None] for part in system]
    dynamics = LinearDynamics(matrix, intercept, noise.diag_embed())
    first = dynamics, seen, 0 * start, start.diag_embed(), spans
    problem = Problem(*first, shape[0], shape[1], Newton(), "moments", torch.float64)
    with loading.in_general():
        return choice.run(choice.choose("auto", problem), problem, keep)


def _counts(own: Candidate, block: Block) -> Outcome:
    y, population = block.series.y[..., None], block.population
    system, one = system_of(own, block.seasons, population.spread), y.new_ones(1, 1, 1)
    offset = population.centre + own.shared * block.pattern
    data = offset[:, : y.shape[1], None], y, own.concentration * one, one, one
    seen = SignalLikelihood((("negative_binomial", 1),), system.design[None, None, None], *data)
    trace, failure = _run(system, seen, block.series.spans, y.shape, Keep.LIKELIHOOD)
    value = trace.log_likelihood.sum(1).masked_fill(failure >= 0, -math.inf)
    unit = torch.ones_like(value)
    return Outcome(value, system, trace.mean[:, -1], trace.cov[:, -1], offset, unit, unit)


def _typical_change(system: System) -> Tensor:
    """The variance of a change in y, in units of its noise."""
    moved = system.design @ system.matrix - system.design
    return 2 + moved**2 @ system.start + system.design**2 @ system.noise


def remembered(values: Tensor, memory: float) -> Tensor:
    """Their discounted sums along the second axis: before each step, and after the last."""
    sums = torch.from_numpy(lfilter([1.0], [1.0, -memory], values.numpy(), 1))
    return pad(sums, (0, 0) * (values.ndim - 2) + (1, 0))


def _values(own: Candidate, block: Block) -> Outcome:
    """The size of the noise is integrated out, as by West and Harrison, so y is Student's t."""
    series, population, size = block.series, block.population, size_of(block.series.y)
    y, system = series.y.log() if own.is_log else series.y, system_of(own, block.seasons, _VAGUE)
    seen, steps = ~y.isnan(), y.shape[1]
    unit = torch.ones_like(size) if own.is_log else size
    amplitude = spread_of(y) if block.kind == "real" else unit
    offset = own.shared * amplitude[:, None] * block.pattern
    offset = offset + (y - offset[:, :steps])[:, :1]
    centred = (y - offset[:, :steps]) / unit[:, None]
    centred = centred if series.has_gaps.any() else centred.nan_to_num()
    one, design = y.new_ones(1, 1, 1), system.design
    likelihood = GaussianLikelihood(
        design[None, None, None], 0 * one, one[None], centred[..., None]
    )
    trace = _run(system, likelihood, None, y.shape, Keep.MOMENTS).trace
    spreads = 1 + unexpanded(trace.predicted_cov) @ design @ design
    squares = ((centred - trace.predicted_mean @ design) ** 2 / spreads).masked_fill(~seen, 0.0)

    counted, df = seen.clone(), 1 / (2 * population.spread**2) + 1
    counted[:, 0] = False  # The first value only places the level.
    least = (
        df
        * (2 * (population.centre + population.slope * size.log())).exp()[:, None]
        / _typical_change(system)
    )
    dfs, news = df + remembered(counted.double(), own.memory), squares * counted
    typical = (least + remembered(news, own.memory)) / dfs
    totals = least + remembered(news.minimum(_MOST_SURPRISE * typical[:, :-1]), own.memory)
    sums, counts = totals[:, :-1], dfs[:, :-1]
    terms = (
        ((counts + 1) / 2).lgamma() - (counts / 2).lgamma() - (math.pi * sums * spreads).log() / 2
    )
    terms = (
        terms
        - (counts + 1) / 2 * (squares / sums).log1p()
        - (y if own.is_log else unit.log()[:, None])
    )
    last, after = [(torch.arange(len(y)), series.spans - back) for back in (1, 0)]
    mean, variance = (
        trace.mean[last] * unit[:, None],
        (totals / dfs)[after] * (population.width * unit) ** 2,
    )
    value = terms.masked_fill(~counted, 0.0).sum(1).nan_to_num(-math.inf, -math.inf, -math.inf)
    return Outcome(value, system, mean, trace.cov[last], offset, variance, dfs[after])


@torch.no_grad()
def outcome_of(own: Candidate, block: Block) -> Outcome:
    return (_counts if block.kind == "counts" else _values)(own, block)


def signals_ahead(
    found: Outcome, series: Series, steps: int, jointly: bool = False
) -> tuple[Tensor, Tensor]:
    """The signal's means (series, steps), and its variances or its whole covariance."""
    system, waits = found.system, series.lengths - series.spans
    rows = [system.design]
    for _ in range(int(waits.max()) + steps):
        rows.append(rows[-1] @ system.matrix)
    # Row k is what the signal sees of the state k steps before.
    seen, ahead = torch.stack(rows), waits[:, None] + torch.arange(steps)
    later, times = seen[1:][ahead], series.spans[:, None] + ahead
    mean = (later * found.mean[:, None]).sum(-1) + (seen @ system.intercept).cumsum(0)[ahead]
    mean = mean + found.offset.gather(1, times)
    if not jointly:
        return mean, ((later @ found.cov) * later).sum(-1) + (seen**2 @ system.noise).cumsum(0)[
            ahead
        ]
    shared = (seen * system.noise) @ seen.T
    for k in range(1, len(shared)):
        shared[k, 1:] += shared[k - 1, :-1]
    return mean, later @ found.cov @ later.mT + shared[ahead[..., None], ahead[:, None]]

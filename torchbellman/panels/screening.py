"""The values that a smooth model should not see: zeros with a cause of their own, and spikes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchbellman.panels.totals import are_backlogs, are_totals, increases
from torchbellman.tables.table import Table

# Counts with a larger mean have laws as smooth as those of any other numbers, unless they
# reach zero.
SMALL, SMALL_WITH_ZEROS = 10.0, 30.0
# A launch is judged by this many values after it. They must be this many and this large at least.
_JUDGED, _STEADY = 30, 3
# Zeros have a cause of their own where the other values leave them less than this chance.
_IMPLAUSIBLE = 1e-6
# A closed day may open this often.
_EXCEPTIONS = 0.05
# Some counts are conspicuous by their absence if this many were to be expected.
_EXPECTED = 8
# A spike is this many times the series' other large changes, of which it needs this many.
_SPIKE, _FEWEST = 4.0, 12
# The root of a count can change by this much at any time, however seldom it has.
_SMALL_COUNTS = 1.5


class Screened(NamedTuple):
    """The last steps of each series, up to its last observation, as (series, steps).

    Attributes:
        y: With NaN for what is left out. Of a running total, its increases.
        is_idle: The zeros that are left out, and forecast by their frequency.
        is_spike: The outliers that are left out.
        is_early: The zeros before a launch, which are left out.
        is_fall: The falls of a running total, likewise.
        is_total: Whether each series is one.
        base: If so its last value, and else zero.
        ends: The step of the table that follows these.
        lengths: The step from which it is forecast.
    """

    y: Tensor
    is_idle: Tensor
    is_spike: Tensor
    is_early: Tensor
    is_fall: Tensor
    is_total: Tensor
    base: Tensor
    ends: Tensor
    lengths: Tensor


def is_whole(y: Tensor) -> Tensor:
    return ~(y.frac().abs() > 0).any(1)


def folded(y: Tensor, period: int) -> Tensor:
    """(series, cycles, period), with NaN before the first step."""
    return pad(y, (-y.shape[1] % period, 0), value=math.nan).unflatten(1, (-1, period))


def _before_launch(y: Tensor) -> Tensor:
    """The zeros at a series' beginning, if they are no part of what follows."""
    is_early = (y.nan_to_num() != 0).cumsum(1) == 0
    later = y.masked_fill(is_early, torch.nan)
    later = later.masked_fill((~later.isnan()).cumsum(1) > _JUDGED, torch.nan)
    count = (~later.isnan()).sum(1)
    log_chance = ((y == 0) & is_early).sum(1) * (((later == 0).sum(1) + 0.5) / (count + 1)).log()
    is_steady = (count >= _STEADY) & (later.abs().nanmean(1) >= _STEADY)
    return is_early & (is_steady & (log_chance < math.log(_IMPLAUSIBLE)))[:, None]


def _closed(y: Tensor, period: int) -> Tensor:
    """The steps of a season that are all but always zero, unlike the others."""
    cycles = folded(y, period)
    zeros, others = (cycles == 0).sum(1).double(), (cycles > 0).sum(1).double()
    is_quiet = others <= _EXCEPTIONS * zeros
    idle, busy = [(part * ~is_quiet).sum(1, keepdim=True) + 0.5 for part in (zeros, others)]
    log_chance = zeros * (idle / (idle + busy)).log() + others * (zeros + 1).log()
    is_closed = is_quiet & (log_chance < math.log(_IMPLAUSIBLE)) & (busy > period)
    return is_closed.repeat(1, cycles.shape[1])[:, -y.shape[1] :]


def _has_zeros_apart(y: Tensor) -> Tensor:
    """Whether no law of counts would give both a series' zeros and its other values."""
    count, seen = (y > 0).sum(1), (y >= 0).sum(1)
    size, rate = y.nansum(1) / count, -(1 - count / (seen + 1)).log()
    # Were the sizes geometric, as lumpy demand's are, so many would be ones and twos.
    small = count * (1 - (1 - 1 / size) ** 2)
    is_far = (small >= _EXPECTED) & (((y > 0) & (y <= 2)).sum(1) < small / 5)
    # Were they Poisson's, so many would be above one.
    is_binary = (size == 1) & (count - seen * rate * (-rate).exp() >= _EXPECTED)
    return ~is_whole(y) | is_far | is_binary | (y.nanmean(1) >= SMALL_WITH_ZEROS)


def _idle(y: Tensor, periods: Sequence[int]) -> Tensor:
    is_apart = _has_zeros_apart(y)[:, None]
    for period in periods:
        is_apart = is_apart | _closed(y, period)
    return is_apart & (y == 0) & ((y > 0).any(1) & ~(y < 0).any(1))[:, None]


def _last_before(y: Tensor, values: Tensor) -> Tensor:
    """For each step, the entry of `values` at the last observation before it."""
    places = (~y.isnan() * torch.arange(y.shape[1])).cummax(1).values
    return pad(values.gather(1, places)[:, :-1], (1, 0), value=math.nan)


def _stand_out(y: Tensor, least: Tensor, periods: Sequence[int]) -> Tensor:
    """Values that are far from both neighbours, and that do not come back with a season."""
    back = y.flip(1)
    before, after = _last_before(y, y), _last_before(back, back)
    # At an end, both neighbours are on one side.
    rise = y - before.where(~before.isnan(), _last_before(back, after).flip(1))
    fall = y - after.flip(1).where(~after.flip(1).isnan(), _last_before(y, before))
    height = torch.where(rise * fall > 0, rise.abs().minimum(fall.abs()), 0.0)
    # Up to one value in a hundred, and one more, may be a spike, with a change on either side.
    rank = (2 + (~y.isnan()).sum(1, keepdim=True) // 100 * 2).clamp(max=y.shape[1] - 1)
    large = (y - before).abs().nan_to_num().sort(1, descending=True).values.gather(1, rank)
    is_spike = height > _SPIKE * large.maximum(least)
    near = max_pool1d(height[:, None], 3, 1, 1)[:, 0]
    for period in periods:
        around = pad(near, (period, period))
        is_spike &= around[:, : y.shape[1]].maximum(around[:, 2 * period :]) < height / 3
    return is_spike


def _spikes(y: Tensor, periods: Sequence[int]) -> Tensor:
    """They stand out both as they are and on the scale on which skewed values are even."""
    is_count = (is_whole(y) & ~(y < 0).any(1) & (y.nanmedian(1).values < SMALL_WITH_ZEROS))[:, None]
    even = torch.where(is_count, y.sqrt(), torch.where((y <= 0).any(1, keepdim=True), y, y.log()))
    # In a first season there is no telling what will come back.
    is_long = (~y.isnan()).sum(1, keepdim=True) >= max(_FEWEST, 1.5 * min(periods, default=0))
    least = _SMALL_COUNTS * is_count.to(y)
    return is_long & _stand_out(y, least, periods) & _stand_out(even, least, periods)


def screen(
    table: Table,
    memory: int,
    periods: Sequence[int],
    is_spared: Tensor | None = None,
    is_on: bool = True,
    among_totals: bool = False,
) -> Screened:
    """`is_spared` marks the steps of the table at which no value counts as a spike."""
    y, steps = table.y[..., 0].double().cpu(), torch.arange(table.y.shape[1])
    lengths = table.lengths.cpu()
    y = y.masked_fill(steps >= lengths[:, None], torch.nan)
    ends = (~y.isnan() * (steps + 1)).amax(1)
    times = ends[:, None] + torch.arange(-min(memory, len(steps)), 0)

    def last(values: Tensor, before: float | bool = False) -> Tensor:
        return values.gather(1, times.clamp(min=0)).masked_fill(times < 0, before)

    if not is_on:
        none = torch.zeros_like(times, dtype=torch.bool)
        flags = none, none, none, none, none[:, 0]
        return Screened(last(y, math.nan), *flags, y.new_zeros(len(y)), ends, lengths)
    is_total = are_totals(y, is_whole(y), among_totals)
    base = last(y, math.nan)[:, -1].where(is_total, 0.0)
    y = torch.where(is_total[:, None], increases(y), y)
    is_fall = is_total[:, None] & (y < 0)
    is_early = _before_launch(y := y.masked_fill(is_fall, math.nan)) & (y == 0)
    y = last(y.masked_fill(is_early, math.nan), math.nan)
    # Beside idle zeros any value would look like a spike, and a spike can make zeros look idle.
    is_spike = _spikes(y.masked_fill(_idle(y, periods[:2]), math.nan), periods)
    is_spike |= is_total[:, None] & are_backlogs(y, _STEADY * is_whole(y)[:, None].to(y))
    is_spike &= True if is_spared is None else ~last(is_spared)
    is_idle = _idle(y.masked_fill(is_spike, math.nan), periods[:2])
    flags = is_idle, is_spike, last(is_early), last(is_fall), is_total
    return Screened(y.masked_fill(is_idle | is_spike, math.nan), *flags, base, ends, lengths)

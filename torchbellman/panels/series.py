"""A panel's series as the automatic models take them: sorted by kind, and cut to their data."""

import hashlib
import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchbellman.tables.table import Table

Kind = Literal["counts", "positive", "real"]
KINDS: tuple[Kind, ...] = ("counts", "positive", "real")
# Counts with a larger mean have laws as smooth as those of any other numbers, unless they
# reach zero.
_SMALL, _SMALL_WITH_ZEROS = 10.0, 30.0
# A launch is judged by this many values after it. They must be this many and this large at least,
# and by their share of zeros leave the zeros before them less than this chance.
_JUDGED, _STEADY, _IMPLAUSIBLE = 30, 3, 1e-6


class Series(NamedTuple):
    """Each begins at its first observation, or at its launch.

    Attributes:
        rows: Their places in the table.
        y: (series, time), with NaN in gaps and after the end.
        firsts: The step of the table at which each begins.
        spans: The steps up to its last observation.
        lengths: The steps up to its end, from which it is forecast.
    """

    rows: Tensor
    y: Tensor
    firsts: Tensor
    spans: Tensor
    lengths: Tensor

    def take(self, chosen: Tensor) -> "Series":
        rows, y, firsts, spans, lengths = [part[chosen] for part in self]
        return Series(rows, y[:, : int(spans.max()) if len(rows) else 0], firsts, spans, lengths)

    def earlier(self, steps: int) -> "Series":
        """As they were this many steps before their last observations, which they must outlast."""
        times = torch.arange(self.y.shape[1])
        y = self.y.masked_fill(times >= (self.spans - steps)[:, None], torch.nan)
        spans = (~y.isnan() * (times + 1)).amax(1)
        return self._replace(y=y[:, : int(spans.max())], spans=spans, lengths=self.spans - steps)

    @property
    def has_gaps(self) -> Tensor:
        return (~self.y.isnan()).sum(1) < self.spans


def _before_launch(y: Tensor) -> Tensor:
    """The zeros at a series' beginning, if they are no part of what follows."""
    is_early = (y.nan_to_num() != 0).cumsum(1) == 0
    later = y.masked_fill(is_early, torch.nan)
    later = later.masked_fill((~later.isnan()).cumsum(1) > _JUDGED, torch.nan)
    count = (~later.isnan()).sum(1)
    log_chance = ((y == 0) & is_early).sum(1) * (((later == 0).sum(1) + 0.5) / (count + 1)).log()
    is_steady = (count >= _STEADY) & (later.abs().nanmean(1) >= _STEADY)
    return is_early & (is_steady & (log_chance < math.log(_IMPLAUSIBLE)))[:, None]


def cut(table: Table, memory: int) -> Series:
    """Those that have any data, with at most their last `memory` steps of it."""
    y, steps = table.y[..., 0].double().cpu(), torch.arange(table.y.shape[1])
    seen = ~y.isnan() & (steps < table.lengths.cpu()[:, None])
    seen &= ~_before_launch(y.masked_fill(~seen, torch.nan))
    ends = (seen * (steps + 1)).amax(1)
    firsts = (seen & (steps >= ends[:, None] - memory)).int().argmax(1)
    times = firsts[:, None] + steps[:memory]
    own = y.gather(1, times.clamp(max=len(steps) - 1)).masked_fill(
        times >= ends[:, None], torch.nan
    )
    whole = Series(torch.arange(len(y)), own, firsts, ends - firsts, table.lengths.cpu() - firsts)
    return whole.take(ends > 0)


def is_whole(y: Tensor) -> Tensor:
    return ~(y.frac().abs() > 0).any(1)


def by_kind(series: Series) -> dict[Kind, Series]:
    y = series.y
    is_count = (
        is_whole(y)
        & ~(y < 0).any(1)
        & (y.nanmean(1) < torch.where((y == 0).any(1), _SMALL_WITH_ZEROS, _SMALL))
    )
    is_positive = ~(y <= 0).any(1) & ~is_count
    masks = zip(KINDS, (is_count, is_positive, ~(is_count | is_positive)), strict=True)
    return {kind: series.take(mask) for kind, mask in masks if mask.any()}


def lots(names: list[str]) -> list[bytes]:
    """An order that looks random, and that neither the other series nor the files change."""
    return [hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names]

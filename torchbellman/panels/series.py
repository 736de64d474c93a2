"""A panel's series as the automatic models take them: sorted by kind, and cut to their data."""

import hashlib
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbellman.panels.screening import SMALL, SMALL_WITH_ZEROS, Screened, is_whole

Kind = Literal["counts", "positive", "real"]
KINDS: tuple[Kind, ...] = ("counts", "positive", "real")
# Too steady for counts are this many values whose variance is below this share of their mean.
_JUDGED, _STEADY = 20, 0.25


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
        return Series(rows, y[:, : int(lengths.max()) if len(rows) else 0], firsts, spans, lengths)

    def earlier(self, steps: int) -> "Series":
        """As they were this many steps before their last observations, which they must outlast."""
        times = torch.arange(self.y.shape[1])
        y = self.y.masked_fill(times >= (self.spans - steps)[:, None], torch.nan)
        spans, lengths = (~y.isnan() * (times + 1)).amax(1), self.spans - steps
        return self._replace(y=y[:, : int(lengths.max())], spans=spans, lengths=lengths)

    @property
    def has_gaps(self) -> Tensor:
        return (~self.y.isnan()).sum(1) < self.lengths


def cut(screened: Screened) -> Series:
    """Those that have any data, each from the first value that screening left."""
    seen, steps = ~screened.y.isnan(), torch.arange(screened.y.shape[1])
    skipped = seen.int().argmax(1)
    y = pad(screened.y, (0, 1), value=torch.nan).gather(
        1, (skipped[:, None] + steps).clamp(max=len(steps))
    )
    firsts, spans = screened.ends - len(steps) + skipped, (~y.isnan() * (steps + 1)).amax(1)
    lengths = (screened.lengths - firsts) * (spans > 0)
    y = pad(y, (0, max(int(lengths.max()) - y.shape[1], 0)), value=torch.nan)
    return Series(torch.arange(len(y)), y, firsts, spans, lengths).take(spans > 0)


def size_of(y: Tensor) -> Tensor:
    size = y.abs().nanmean(1)
    return torch.where(size > 0, size, 1.0)


def by_kind(series: Series) -> dict[Kind, Series]:
    y = series.y
    mean, has_zeros = y.nanmean(1), (y == 0).any(1)
    variance = y.diff(dim=1).square().nanmean(1) / 2
    is_steady = ((~y.isnan()).sum(1) >= _JUDGED) & (variance < _STEADY * mean) & ~has_zeros
    is_small = mean < torch.where(has_zeros, SMALL_WITH_ZEROS, SMALL)
    is_count = is_whole(y) & ~(y < 0).any(1) & is_small & ~is_steady
    is_positive = ~(y <= 0).any(1) & ~is_count
    masks = zip(KINDS, (is_count, is_positive, ~(is_count | is_positive)), strict=True)
    return {kind: series.take(mask) for kind, mask in masks if mask.any()}


def shuffling_keys(names: list[str]) -> list[bytes]:
    """An order that looks random, and that neither the other series nor the files change."""
    return [hashlib.blake2b(name.encode(), digest_size=8).digest() for name in names]

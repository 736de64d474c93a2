"""Which seasons a panel has, and the pattern in them that its series share."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchbellman.panels.candidates import Season
from torchbellman.panels.series import Kind, Series
from torchbellman.tables.periods import Periods
from torchbellman.tables.table import Table

# Tried where the times are mere numbers, and taken at this autocorrelation.
_USUAL, _CLEAR = (4, 7, 12, 24, 52), 0.2
_HARMONICS, _SHARED_HARMONICS, _FEWEST_TO_SHARE = (6, 4), 12, 4


def _from_data(y: Tensor) -> list[float]:
    changes = y.diff(dim=1)
    changes = (changes - changes.nanmean(1, keepdim=True)) / changes.square().nanmean(
        1, keepdim=True
    ).sqrt()
    found = {}
    for period in [own for own in _USUAL if 2 * own < y.shape[1]]:
        products = changes[:, period:] * changes[:, :-period]
        least = max(_CLEAR / 2, 3.5 / max(int(products.isfinite().sum()), 1) ** 0.5)
        found[period] = float(products.nanmean().nan_to_num()) - least
    # A multiple of the period does as well as the period itself.
    return [float(own) for own, value in found.items() if value > 0.7 * max(found.values()) > 0][:1]


def calendar_cycles(table: Table) -> list[float] | None:
    return table.periods()[0].cycles()


def seasons_of(table: Table, given: float | Sequence[float] | None) -> list[Season]:
    """The two shortest that the calendar has, or else one that the data show."""
    if given is not None:
        periods = sorted(float(own) for own in np.atleast_1d(np.asarray(given)) if own != 1)
        if not all(own >= 2 for own in periods):
            raise ValueError(f"season: expected periods from 2 up, or 1 for none, got {given!r}")
    elif (known := calendar_cycles(table)) is not None:
        periods = [
            own for k, own in enumerate(known[:2]) if not k or table.lengths.max() > 1.2 * own
        ]
    else:
        periods = _from_data(table.y[..., 0].double().cpu())
    return [(own, min(int(own // 2), _HARMONICS[k > 0])) for k, own in enumerate(periods)]


def shared_regressors(periods: Periods, phase: int, seasons: Sequence[Season]) -> Tensor:
    """The seasons' waves, and each month's surplus of working days."""
    counts, shorter = torch.from_numpy(periods.numbers + phase).double(), math.inf
    columns = [torch.from_numpy(periods.extra_working_days())]
    for period, _ in seasons:
        for k in range(1, min(int(period // 2), _SHARED_HARMONICS) + 1):
            if k * shorter / period % 1:  # Otherwise the shorter season has this wave.
                angles = 2 * math.pi * (k * counts % period) / period
                columns += [angles.cos(), angles.sin()][: 1 + (2 * k != period)]
        shorter = period
    return torch.stack(columns, 1)


def _local_mean(y: Tensor, width: int) -> Tensor:
    """Centred, and NaN unless most of its window is there."""

    def smooth(values: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(values[:, None], (width // 2,) * 2)
        once = avg_pool1d(padded, width, 1)
        return (once if width % 2 else avg_pool1d(once, 2, 1))[:, 0]

    share = smooth((~y.isnan()).double())
    return (smooth(y.nan_to_num()) / share).masked_fill(share < 0.7, torch.nan)


def shared_pattern(
    kind: Kind, series: Series, places: Tensor, regressors: Tensor, seasons: Sequence[Season]
) -> Tensor:
    """Coefficients for the series' mean departure from their levels, each shrunk by its noise.

    `places` gives each step's row of the `regressors`. For real values a departure is in units of
    the series' own spread, and otherwise it is a logarithm.
    """
    nothing = regressors.new_zeros(regressors.shape[1])
    if not seasons or len(series.y) < _FEWEST_TO_SHARE:
        return nothing
    y = series.y.log() if kind == "positive" else series.y
    local = _local_mean(y, round(max(period for period, _ in seasons)))
    if kind == "counts":
        values, weights = y / local - 1, local / (1 + local / 4)
    else:
        values = y - local if kind == "positive" else (y - local) / spread_of(y)[:, None]
        typical = values.square().nanmean(1, keepdim=True)
        weights = 1 / (typical + typical.nanmedian()).expand_as(values)
    seen = values.isfinite() & weights.isfinite()
    total, weighted = [
        nothing.new_zeros(len(regressors)).index_add(0, places[seen], v[seen])
        for v in (weights, weights * values)
    ]
    index, kept = (weighted / total)[total > 0], regressors[total > 0]
    index = (1 + index).clamp(min=0.01).log() if kind == "counts" else index
    if (spare := len(index) - kept.shape[1]) < 4:
        return nothing
    roots = (total[total > 0] / total.max()).sqrt()
    rows, target = (kept - kept.mean(0)) * roots[:, None], (index - index.mean()) * roots
    inverse = torch.linalg.pinv(rows.T @ rows, rtol=1e-6, hermitian=True)
    found = inverse @ rows.T @ target
    noise = (target - rows @ found).square().sum() / spare * inverse.diagonal()
    return (found * (1 - noise / found**2).clamp(min=0)).nan_to_num()


def spread_of(y: Tensor) -> Tensor:
    return (y - y.nanmean(1, keepdim=True)).square().nanmean(1).sqrt()

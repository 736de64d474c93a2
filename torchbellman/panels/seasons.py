"""Which seasons a panel has."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchbellman.tables.table import Table

# Tried where the times are mere numbers, and taken at this autocorrelation.
_USUAL, _CLEAR = (4, 7, 12, 24, 52), 0.2


def _from_data(y: Tensor) -> list[float]:
    changes = y.diff(dim=1)
    size = changes.square().nanmean(1, keepdim=True).sqrt()
    changes = (changes - changes.nanmean(1, keepdim=True)) / size
    strengths = {}
    for period in [period for period in _USUAL if 2 * period < y.shape[1]]:
        products = changes[:, period:] * changes[:, :-period]
        least = max(_CLEAR / 2, 3.5 / max(int(products.isfinite().sum()), 1) ** 0.5)
        strengths[period] = float(products.nanmean().nan_to_num()) - least
    # A multiple of the period does as well as the period itself.
    return [
        float(period)
        for period, value in strengths.items()
        if value > 0.7 * max(strengths.values()) > 0
    ][:1]


def calendar_cycles(table: Table) -> list[float] | None:
    return table.periods()[0].cycles()


def seasons_of(table: Table, given: float | Sequence[float] | None) -> list[float]:
    """The two shortest that the calendar has, or else one that the data show."""
    if given is not None:
        periods = sorted(
            float(period) for period in np.atleast_1d(np.asarray(given)) if period != 1
        )
        if not all(period >= 2 for period in periods):
            raise ValueError(f"season: expected periods from 2 up, or 1 for none, got {given!r}")
        return periods
    if (known := calendar_cycles(table)) is not None:
        return [
            cycle for k, cycle in enumerate(known[:2]) if not k or table.lengths.max() > 1.2 * cycle
        ]
    return _from_data(table.y[..., 0].double().cpu())

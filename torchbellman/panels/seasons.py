"""Which seasons a panel has."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchbellman.tables.table import Table

# Tried where the times are mere numbers, and taken at this autocorrelation.
_USUAL, _CLEAR = (4, 7, 12, 24, 52), 0.2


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


def seasons_of(table: Table, given: float | Sequence[float] | None) -> list[float]:
    """The two shortest that the calendar has, or else one that the data show."""
    if given is not None:
        periods = sorted(float(own) for own in np.atleast_1d(np.asarray(given)) if own != 1)
        if not all(own >= 2 for own in periods):
            raise ValueError(f"season: expected periods from 2 up, or 1 for none, got {given!r}")
        return periods
    if (known := calendar_cycles(table)) is not None:
        return [own for k, own in enumerate(known[:2]) if not k or table.lengths.max() > 1.2 * own]
    return _from_data(table.y[..., 0].double().cpu())

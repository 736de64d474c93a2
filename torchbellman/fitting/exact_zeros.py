"""Exact zeros among returns or waiting times, whose density has no bound.

A few do no harm. Many, or a long run, leave the likelihood rising for ever with the state's noise.
"""

import math
import warnings
from dataclasses import replace

import numpy as np
import torch

from torchbellman.models.families.observation import Observation
from torchbellman.tables.table import Table

# From this share and number on, scattered zeros bias a fit.
_MANY, _SEVERAL = 0.05, 5
# A run is a halt if the series' share of zeros gives one so long a chance below this.
_UNLIKELY = 1e-3
# Rounded values begin at one tick. Others come ten times nearer to zero in a tenth of the places.
_TICKS = 4.0


def _halts(is_zero: np.ndarray) -> np.ndarray:
    runs = np.cumsum(~is_zero)
    share = is_zero.sum() / (len(is_zero) + 1)
    least = max(_SEVERAL, math.log(_UNLIKELY / len(is_zero)) / math.log(share))
    return is_zero & (np.bincount(runs, is_zero)[runs] >= least)


def _read_zeros(values: np.ndarray) -> np.ndarray:
    """One column's observed values, with NaN for the zeros that say nothing."""
    values = np.where(_halts(values == 0), np.nan, values)
    zeros, sizes = np.flatnonzero(values == 0), np.sort(abs(values[abs(values) > 0]))
    if len(zeros) >= max(_SEVERAL, _MANY * (len(zeros) + len(sizes))):
        nearest = sizes[: min(len(zeros), (len(sizes) + 1) // 2)]
        is_rounded = nearest[-1] <= _TICKS * nearest[len(nearest) // 10]
        values[zeros] = np.median(nearest) / math.sqrt(12) if is_rounded else np.nan
    return values


def without_exact_zeros(table: Table, observation: Observation) -> Table:
    """A zero that rounding explains gets the root mean square of what rounds to it."""
    if not observation.has_pole_at_zero:
        return table
    y = table.y.cpu().double().numpy().copy()
    is_seen = (
        ~np.isnan(y) & (np.arange(y.shape[1]) < table.lengths.cpu().numpy()[:, None])[..., None]
    )
    is_zero = is_seen & (y == 0)
    is_mixed = (is_zero.sum(1) >= _SEVERAL) & (is_seen & ~is_zero).any(1)
    for series, column in np.argwhere(is_mixed):
        own = series, is_seen[series, :, column], column
        y[own] = _read_zeros(y[own])
    changed = is_zero & (y != 0)
    if not changed.any():
        return table
    gaps = int(np.isnan(y[changed]).sum())
    counts = {
        "gaps, as when nothing is traded": gaps,
        "small values rounded off": changed.sum() - gaps,
    }
    taken = " and ".join(f"{count:,} as {kind}" for kind, count in counts.items() if count)
    series = np.flatnonzero(changed.any((1, 2))).tolist()
    where = "" if table.series is None else f" in {table.name_series(series)}"
    warnings.warn(
        f"too many values{where} are exactly zero; {type(observation).__name__} takes {taken}",
        RuntimeWarning,
        stacklevel=3,
    )
    dtype = table.y.dtype if table.y.is_floating_point() else torch.get_default_dtype()
    return replace(table, y=torch.from_numpy(y).to(table.y.device, dtype))

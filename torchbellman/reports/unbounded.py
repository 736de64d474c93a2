"""Numbers that mean nothing, because the data leave a state unbounded."""

import warnings

import torch
from torch import Tensor

from torchbellman.tables.table import Table

# A band or a score this many times the whole range of a series' data says nothing.
_ABSURD = 30.0
_LARGEST = 1e30


def say_unbounded(table: Table, series: Tensor, what: str) -> None:
    """Warn, naming the flagged `series`, if there are any."""
    flagged = series.nonzero()[:, 0].tolist()
    if flagged:
        where = "" if table.series is None else f" in {table.name_series(flagged)}"
        warnings.warn(
            f"the data leave the state unbounded{where}: {what}. More data, fewer components or "
            "an InitialState would bound it",
            RuntimeWarning,
            stacklevel=6,
        )


def data_range(y: Tensor) -> Tensor:
    """Of each series and column, (batch, 1, columns); for a constant one its size, or else one."""
    padded = torch.cat([y, torch.full_like(y[:, :1].sum(1, keepdim=True), torch.nan)], 1)
    high, low = [
        side * (side * padded).nan_to_num(-torch.inf).amax(1, keepdim=True) for side in (1, -1)
    ]
    size = torch.where(high.isfinite() & (high != 0), high.abs(), 1.0)
    return torch.where(high > low, high - low, size)


def is_absurd(width: Tensor, scale: Tensor) -> Tensor:
    return ~(width <= _ABSURD * scale)


def without_overflow(values: Tensor, scale: Tensor) -> Tensor:
    return torch.where(values.abs() < _LARGEST * scale.clamp(min=1), values, torch.nan)

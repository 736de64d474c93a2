"""The clock of a table whose rows are at any times, with no grid between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchbellman.maths.instants import as_array
from torchbellman.tables.calendars import DAY
from torchbellman.tables.clock import Clock
from torchbellman.tables.periods import Periods

# Each series has this many periods to itself.
_ROOM = 2**32


def as_numbers(times: pd.Index) -> np.ndarray:
    """Durations in seconds, and dates in seconds since 1970."""
    if isinstance(times, pd.DatetimeIndex):
        times = times - pd.Timestamp(0, tz=times.tz and "UTC").as_unit("s")
    return np.asarray(times / pd.Timedelta(1, "s") if times.dtype.kind == "m" else times, float)


def as_index(times: Any, like: pd.Index | None = None, name: str = "times") -> pd.Index:
    """Flat. If they are to be `like` others, a date without a zone is in theirs."""
    if not isinstance(times, pd.Index | pd.Series):
        times = np.ravel(times.detach().cpu() if isinstance(times, Tensor) else times)
    try:
        found = pd.Index(times)
        if like is None:
            return found if found.dtype.kind in "mMfiu" else pd.Index(as_array(found))
        if isinstance(like, pd.DatetimeIndex) and found.dtype.kind not in "fiu":
            found = pd.to_datetime(found, format="ISO8601")
            if found.tz is not None and like.tz is None:
                raise TypeError
            found = found.tz_localize(like.tz) if found.tz is None else found.tz_convert(like.tz)
        elif isinstance(like, pd.TimedeltaIndex) and found.dtype.kind not in "fiu":
            found = pd.to_timedelta(found)
        elif like.dtype.kind in "mM" or found.dtype.kind not in "fiu":
            raise TypeError
    except (TypeError, ValueError):
        kind = "numbers or dates" if like is None else f"times like the data's, such as {like[0]}"
        raise ValueError(f"{name}: expected {kind}, got {list(times[:3])}") from None
    if not np.isfinite(as_numbers(found)).all():
        raise ValueError(f"{name}: expected finite times, got {list(found[:3])} and so on")
    return found


@dataclass
class Instants(Clock):
    """Each series has times of its own, which may be tied. Later ones follow at the `usual` gap.

    Those of series k are the `times` from `bounds[k]` to `bounds[k + 1]`.
    """

    times: pd.Index = field(default_factory=pd.Index)
    bounds: np.ndarray = field(default_factory=lambda: np.zeros(1, int))
    usual: Any = 1.0

    @classmethod
    def of(cls, times: pd.Index, counts: Sequence[int] | np.ndarray) -> "Instants":
        """From the times of one series after another."""
        bounds = np.concatenate([[0], np.cumsum(counts)]).astype(int)
        gaps = (times[1:] - times[:-1])[~np.isin(np.arange(1, len(times)), bounds)]
        gaps = gaps[as_numbers(gaps) > 0].sort_values()
        fallback = DAY if times.dtype.kind in "mM" else 1
        return cls(
            times=times, bounds=bounds, usual=gaps[len(gaps) // 2] if len(gaps) else fallback
        )

    @property
    def starts(self) -> np.ndarray:
        return np.arange(len(self.bounds) - 1) * _ROOM

    @property
    def is_dated(self) -> bool:
        """Whether its unit is the second."""
        return self.times.dtype.kind in "mM"

    def labels(self, periods: np.ndarray, series: Any = 0) -> pd.Index:
        block, step = np.divmod(periods, _ROOM)
        last = self.bounds[block + 1] - self.bounds[block] - 1
        found = self.times[self.bounds[block] + np.minimum(step, last)]
        beyond = (step - last).clip(0)
        return found + pd.Index(beyond) * self.usual if beyond.any() else found

    def gaps(self, periods: np.ndarray) -> np.ndarray:
        """Since the period before each, in the shape of `periods`. A series' first has none."""
        flat = periods.ravel()
        gaps = self.labels(flat) - self.labels(flat - (flat % _ROOM > 0))
        return as_numbers(gaps).reshape(periods.shape)


class Points(Periods):
    """Distinct `times` in order, for what reads the calendar. Their numbers are those times."""

    width = 0

    def __init__(self, times: pd.Index) -> None:
        super().__init__(Instants.of(times, [len(times)]), as_numbers(times))
        self.times = times

    def since_epoch(self) -> np.ndarray:
        return self.numbers

    def days(self) -> tuple[np.ndarray, np.ndarray]:
        if not isinstance(self.times, pd.DatetimeIndex):
            raise ValueError("holidays need a table whose times are dates")
        first = self.times.tz_localize(None).to_numpy().astype("datetime64[D]")
        return first, first + 1

    def number_of(self, time: Any, name: str) -> Any:
        return as_numbers(as_index([time], self.times, name))[0]

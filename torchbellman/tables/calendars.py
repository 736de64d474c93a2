"""Grids of periods. Each gives the `positions` of times on it, and the `labels` of periods.

Period 0 is at `origin`. A position that is not a whole number is off the grid.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets

DAY, WEEK = pd.Timedelta(days=1), pd.Timedelta(days=7)
_A_MONDAY = pd.Timestamp("2001-01-01")


@dataclass
class Even:
    """Numbers, durations or times that are `step` apart."""

    origin: Any = 0
    step: Any = 1

    def positions(self, times: pd.Index) -> np.ndarray:
        elapsed = times - self.origin
        if elapsed.dtype.kind == "f":  # Decimals may have been rounded.
            exact = np.asarray(elapsed / self.step)
            return np.where(np.abs(exact - exact.round()) <= 0.2, exact.round(), np.nan)
        nearest = np.asarray(elapsed / self.step).round()
        is_on = np.asarray(abs(times - self.labels(nearest.astype(np.int64))) <= self.step / 1e9)
        return np.where(is_on, nearest, np.nan)

    def labels(self, periods: np.ndarray) -> pd.Index:
        return self.origin + pd.Index(periods) * self.step


@dataclass
class Monthly:
    """Every `step` months. Any day stands for its month; `day` says which one labels it."""

    origin: pd.Timestamp
    step: int
    day: int | offsets.BaseOffset

    def positions(self, times: pd.DatetimeIndex) -> np.ndarray:
        months = (times.year - self.origin.year) * 12 + times.month - self.origin.month
        return np.asarray(months) / self.step

    def labels(self, periods: np.ndarray) -> pd.Index:
        distinct, places = np.unique(periods, return_inverse=True)
        months = np.datetime64(self.origin.date(), "M") + distinct * self.step
        first, last = months.astype("datetime64[D]"), (months + 1).astype("datetime64[D]") - 1
        if isinstance(self.day, int):
            days = pd.DatetimeIndex(np.minimum(first + self.day - 1, last))
        else:
            days = pd.DatetimeIndex([self.day.rollforward(pd.Timestamp(day)) for day in first])
        return days.as_unit("us")[places] + (self.origin - self.origin.normalize())


@dataclass
class Weekly:
    """Every `step`-th of the same `slots` in each week, which are counted from Monday's start."""

    origin: pd.Timestamp
    slots: pd.TimedeltaIndex
    step: int = 1

    def _count(self, times: pd.DatetimeIndex) -> np.ndarray:
        slots = self.slots.get_indexer(into_week(times))
        weeks = np.asarray((times - _A_MONDAY) // WEEK)
        return np.where(slots < 0, np.nan, weeks * len(self.slots) + slots)

    def positions(self, times: pd.DatetimeIndex) -> np.ndarray:
        return (self._count(times) - self.first()) / self.step

    def first(self) -> int:
        since = self.origin - _A_MONDAY
        return since // WEEK * len(self.slots) + int(self.slots.searchsorted(since % WEEK))

    def labels(self, periods: np.ndarray) -> pd.Index:
        weeks, slots = np.divmod(self.first() + periods * self.step, len(self.slots))
        return _A_MONDAY + pd.Index(weeks) * WEEK + self.slots[slots]


class WholeDays(Weekly):
    """With one slot on each open day, for which any time of that day stands."""

    def positions(self, times: pd.DatetimeIndex) -> np.ndarray:
        return super().positions(times.normalize() + self.slots[0] % DAY)


@dataclass
class Offset:
    """Any frequency of pandas."""

    origin: pd.Timestamp
    offset: offsets.BaseOffset

    def positions(self, times: pd.DatetimeIndex) -> np.ndarray:
        found = pd.date_range(self.origin, times.max(), freq=self.offset).get_indexer(times)
        return np.where(found < 0, np.nan, found)

    def labels(self, periods: np.ndarray) -> pd.Index:
        first = periods.min(initial=0)
        earliest = self.origin + int(first) * self.offset if first else self.origin
        grid = pd.date_range(earliest, periods=periods.max(initial=0) - first + 1, freq=self.offset)
        return pd.DatetimeIndex(grid.to_numpy()[periods - first])


Calendar = Even | Monthly | Weekly | Offset


def into_week(times: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    return (times - _A_MONDAY) % WEEK


def into_day(times: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    return times - times.normalize()


def on_days(days: Any, hours: pd.TimedeltaIndex) -> pd.TimedeltaIndex:
    """The slots of these times of day on these days of the week."""
    return pd.TimedeltaIndex(sorted(int(day) * DAY + hour for day in days for hour in hours))

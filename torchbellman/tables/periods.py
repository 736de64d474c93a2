"""Where dates fall among a table's periods, and which days those cover."""

import datetime
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from torchbellman.tables.calendars import DAY, WEEK, Monthly, Offset, Weekly
from torchbellman.tables.clock import Clock, Rows

# A week that is labelled by one of these days, Friday to Sunday, ends with it.
_FRIDAY = 4


@dataclass
class Periods:
    """Consecutive periods of a clock."""

    clock: Clock
    numbers: np.ndarray
    width: ClassVar[int] = 1

    def _edges(self, numbers: np.ndarray) -> tuple[pd.Index, pd.Index]:
        """The local time at which each of these begins, and that at which it ends."""
        plain = self.clock.without_own_times()
        labels = plain.labels(numbers)
        near = plain.labels(np.arange(len(plain.times) if isinstance(plain, Rows) else 8))
        step = np.diff(near).min() if len(near) > 1 else near[0] - near[0]
        if not isinstance(labels, pd.DatetimeIndex):
            return labels, labels + step
        labels, step = self._local(labels), pd.Timedelta(step) or DAY
        if count := self._months():
            is_last = near[0].day > 15
            months = labels.to_numpy().astype("datetime64[M]") - (count - 1) * is_last
            return pd.DatetimeIndex(months), pd.DatetimeIndex(months + count)
        if step < 0.9 * DAY:
            return labels, labels + step
        labels, step = labels.normalize(), step.round("D")
        if not step % WEEK and labels[0].day_of_week >= _FRIDAY:
            return labels + DAY - step, labels + DAY
        return labels, labels + step

    def beginnings(self) -> pd.Index:
        """The local time at which each begins."""
        return self._edges(self.numbers)[0]

    def _local(self, times: Any) -> Any:
        if times.tz is not None and self.clock.zone is not None:
            times = times.tz_convert(self.clock.zone)
        return times.tz_localize(None)

    def _mean_step(self) -> Any:
        labels = self.clock.without_own_times().labels(
            np.arange(len(getattr(self.clock, "times", ())) or 841)
        )
        return (labels[-1] - labels[0]) / max(len(labels) - 1, 1)

    def seconds_in_a_step(self) -> float | None:
        """On average, if they are on a grid of dates."""
        step = None if isinstance(self.clock, Rows) else self._mean_step()
        return step / pd.Timedelta(1, "s") if isinstance(step, pd.Timedelta) else None

    def _months(self) -> int:
        """How many a period has, if it is made of them."""
        calendar = self.clock.calendar
        if isinstance(calendar, Offset):
            first, later = calendar.labels(np.array([0, 24]))
            count = (later - first) / (24 * DAY * 365.25 / 12)
            return round(count) if abs(count - round(count)) < 0.01 else 0
        return calendar.step if isinstance(calendar, Monthly) else 0

    def cycles(self) -> list[float] | None:
        """The steps in a day, a week and a year, where they are several; `None` if unknown."""
        calendar, step = self.clock.calendar, self._mean_step()
        if not isinstance(step, pd.Timedelta):
            return [round(1 / step)] if 0 < step <= 0.5 and abs(1 / step % 1 - 0.5) > 0.49 else None
        if isinstance(self.clock, Rows):
            return None
        if self._months():
            found = [12 / self._months()]
        else:
            week, days = WEEK / step, 7
            if isinstance(calendar, Weekly):
                week, days = len(calendar.slots) / calendar.step, calendar.slots.days.nunique()
            found = [week / days, week, week * 365.25 / 7]
        return [
            round(own) if abs(own / round(own) - 1) < 5e-4 else own for own in found if own >= 2
        ]

    def since_epoch(self) -> np.ndarray:
        """Their numbers on a count that is the same in every table with this calendar."""
        calendar, first = (
            self.clock.calendar,
            self.clock.without_own_times().labels(np.zeros(1, int))[0],
        )
        if isinstance(self.clock, Rows):
            return self.numbers
        if count := self._months():
            return self.numbers + (12 * calendar.origin.year + calendar.origin.month - 1) // count
        if isinstance(calendar, Offset):
            ends = sorted([calendar.origin, pd.Timestamp("2020-01-01")])
            between = len(pd.date_range(*ends, freq=calendar.offset.base, inclusive="left"))
            return (
                self.numbers
                + between * (1 if ends[1] == calendar.origin else -1) // calendar.offset.n
            )
        if isinstance(calendar, Weekly):
            return self.numbers + calendar.first() // calendar.step
        if isinstance(first, pd.Timestamp):
            first = calendar.origin - pd.Timestamp(0)
        return self.numbers + int(np.floor(first / self._mean_step() + 1e-3))

    def extra_working_days(self) -> np.ndarray:
        """Of monthly periods, how many more days from Monday to Friday they have than is usual."""
        if not self._months():
            return np.zeros(len(self.numbers))
        first, beyond = self.days()
        return np.busday_count(first, beyond) - 5 / 7 * (beyond - first).astype(float)

    def days(self) -> tuple[np.ndarray, np.ndarray]:
        first, beyond = self._edges(self.numbers)
        if not isinstance(first, pd.DatetimeIndex) or first.hasnans:
            raise ValueError("holidays need a table whose times are dates, with a regular future")
        first, beyond = [edge.to_numpy().astype("datetime64[D]") for edge in (first, beyond)]
        return first, np.maximum(beyond, first + 1)

    def number_of(self, time: Any, name: str) -> int:
        """That of the period which holds `time`, or else of the next. It may lie outside these."""
        example = self.clock.labels(self.numbers[:1])[0]
        try:
            if isinstance(example, pd.Timestamp):
                is_plain = isinstance(time, str | datetime.date | np.datetime64)
                time = self._local(pd.Timestamp(time if is_plain else f"{time:04d}"))
            else:
                time = pd.Timedelta(time) if isinstance(example, pd.Timedelta) else float(time)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name}: expected a time like the table's, such as {example}, got {time!r}"
            ) from None

        def is_over(number: int) -> bool:
            end = self._edges(np.array([number]))[1][0]
            return bool(
                end <= time or (isinstance(time, float) and np.isclose(end, time, 1e-12, 0))
            )

        runs_backwards = not isinstance(self.clock, Rows)
        low, high, reach = int(self.numbers[0]), int(self.numbers[-1]), 1
        while is_over(high):
            high, reach = high + reach, 2 * reach
        while (low > 0 or runs_backwards) and not is_over(low - 1):
            low, reach = low - reach if runs_backwards else 0, 2 * reach
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if is_over(middle) else (low, middle)
        return low

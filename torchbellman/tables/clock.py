"""The periods that a table's times lie in, and the way back to the user's own times."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from torchbellman.tables import former_clock, frequencies
from torchbellman.tables.calendars import DAY, Calendar, Even, Monthly, Offset, Weekly, into_day
from torchbellman.tables.frequencies import Frequency
from torchbellman.tables.numbers import place

_HOUR = pd.Timedelta(hours=1)


@dataclass
class Clock:
    """A calendar, and how its labels become the user's.

    Attributes:
        zone: That of the local clock, if the times have one.
        is_local: Whether the calendar is in local time, and not in UTC.
        shown: The zone of the labels.
        own: The user's times that differ from the calendar's, by series and period.
        series: How many series `own` knows of; further ones repeat them.
    """

    calendar: Calendar = field(default_factory=Even)
    zone: Any = None
    is_local: bool = False
    shown: Any = None
    own: pd.Series | None = None
    series: int = 1

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "unit" in state:
            self.__class__ = Rows if state["unit"] == "row" else Clock
            state = vars(type(self)(**former_clock.fields_from(**state)))
        vars(self).update(state)

    def labels(self, periods: np.ndarray, series: Any = 0) -> pd.Index:
        times = self.calendar.labels(periods)
        if self.zone is not None:
            times = times.tz_localize(
                self.zone if self.is_local else "UTC",
                ambiguous=np.ones(len(times), bool),
                nonexistent="shift_forward",
            ).tz_convert(self.shown)
        if self.own is None:
            return times
        keys = pd.MultiIndex.from_arrays(
            [np.broadcast_to(series, len(times)) % self.series, periods]
        )
        found = self.own.index.get_indexer(keys)
        return times.where(found < 0, pd.Index(self.own)[found])

    def without_own_times(self) -> "Clock":
        return replace(self, own=None)

    def keep(self, times: pd.Series, series: np.ndarray, periods: np.ndarray) -> None:
        """Remember the user's times, unless several were merged into one period."""
        differs = np.asarray(self.labels(periods) != pd.Index(times))
        if differs.any():
            given = times.set_axis(pd.MultiIndex.from_arrays([series, periods]))
            if given.groupby(level=[0, 1]).nunique().max() == 1:
                self.own = given[differs & ~given.index.duplicated()]
                self.series = int(series.max()) + 1

    def positions(self, times: pd.Index) -> np.ndarray:
        if self.zone is None:
            return self.calendar.positions(times)
        return self.calendar.positions(
            _on_the_wall(times, self.zone) if self.is_local else _naive(times, "UTC")
        )

    def lead(self, periods: np.ndarray) -> np.ndarray | None:
        """By how many steps the local clock is ahead of UTC, if steps ignore its changes."""
        calendar = self.calendar
        if self.zone is None or self.is_local or not isinstance(calendar, Even):
            return None
        times = calendar.labels(periods)
        ahead = _naive(times.tz_localize("UTC"), self.zone) - times
        return np.asarray(ahead / calendar.step) if calendar.step < DAY else None

    @property
    def steps_if_never_closed(self) -> float | None:
        """How many a day would have, if the calendar leaves out closed hours."""
        calendar = self.calendar
        if isinstance(calendar, Offset) and isinstance(calendar.offset, offsets.BusinessHour):
            return 24 / calendar.offset.n
        if isinstance(calendar, Weekly) and len(hours := (calendar.slots % DAY).unique()) > 1:
            steps = DAY / np.diff(hours.sort_values()).min()
            return steps if steps > len(hours) else None
        return None


@dataclass
class Rows(Clock):
    """One period for each of the distinct `times`. Later ones follow a calendar that fits them."""

    times: pd.Index = field(default_factory=pd.Index)

    def labels(self, periods: np.ndarray, series: Any = 0) -> pd.Index:
        beyond = max(periods.max(initial=0) + 1 - len(self.times), 0)
        if beyond:
            with suppress(ValueError):
                clock, own = place_in_time(self.times.to_series(), None)
                if len(set(own)) == len(own) > own[-1] / 2:
                    return self.times.append(clock.labels(own[-1] + 1 + np.arange(beyond)))[periods]
        return self.times.insert(len(self.times), None)[np.minimum(periods, len(self.times))]


def _naive(times: pd.Index, zone: Any) -> pd.Index:
    return times.tz_convert(zone).tz_localize(None)


def _on_the_wall(times: pd.Index, zone: Any) -> pd.Index:
    """Local times. If they are daily, one that the clocks skipped is put back."""
    local = _naive(times, zone)
    daily = local.normalize() + into_day(local).value_counts().idxmax()
    is_skipped = daily.tz_localize(
        zone, ambiguous=np.ones(len(daily), bool), nonexistent="NaT"
    ).isna()
    return daily if ((local == daily) | is_skipped).all() else local


def _months_of_longest(times: pd.Series, series: pd.Series, zone: Any) -> list[Clock]:
    """Monthly series may each have their own days, which together fit no calendar."""
    own = pd.DatetimeIndex(times[series == series.value_counts().idxmax()].unique()).sort_values()
    clock = _candidates(own.as_unit("us"), None, zone)[0]
    if len(own) < 3 or not isinstance(clock.calendar, Monthly):
        return []
    rows = pd.DataFrame({"series": series, "time": times}).drop_duplicates()
    months = rows.assign(time=clock.positions(pd.DatetimeIndex(rows["time"])))
    # Period 0 is the earliest of all.
    origin = clock.calendar.labels(np.array([np.floor(months["time"].min())], int))[0]
    clock.calendar = replace(clock.calendar, origin=origin)
    return [] if months.duplicated().any() else [clock]


def _candidates(times: pd.Index, frequency: Frequency | None, zone: Any) -> list[Clock]:
    """Clocks for these distinct times, the likeliest first."""
    if pd.api.types.is_numeric_dtype(times):
        return [Clock(frequencies.of_numbers(times, frequency))]
    if isinstance(times, pd.TimedeltaIndex):
        step = None if frequency is None else frequencies.fixed_step(frequency)
        return [Clock(frequencies.evenly(times) if step is None else Even(times[0], step))]
    zone = zone or times.tz
    local = times if zone is None else _on_the_wall(times, zone).unique().sort_values()
    calendar = (
        frequencies.inferred(local)
        if frequency is None
        else frequencies.asked_for(frequency, local)
    )
    by_wall = Clock(calendar, zone, True, times.tz)
    if zone is None or not isinstance(calendar, Even):
        return [by_wall]
    utc = _naive(times, "UTC")
    elapsed = frequencies.evenly(utc) if frequency is None else Even(utc[0], calendar.step)
    # Days and shifts keep to the wall clock. Hours do not, since one of them occurs twice.
    is_shift = calendar.step > _HOUR and not (into_day(local) % calendar.step).asi8.any()
    keeps_to_wall = into_day(local).nunique() == 1 or (is_shift and frequency is None)
    return [Clock(elapsed, zone, False, times.tz), by_wall][:: -1 if keeps_to_wall else 1]


def place_in_time(
    times: pd.Series,
    frequency: Frequency | Clock | None,
    zone: Any = None,
    series: pd.Series | None = None,
) -> tuple[Clock, np.ndarray]:
    """The clock of these times, and the period of each. `zone` is for times that are in UTC."""
    codes, distinct = pd.factorize(times, sort=True)
    if isinstance(frequency, str) and frequency == "rows":
        return Rows(times=distinct), codes
    if isinstance(frequency, Rows):
        known = frequency.times.append(distinct[distinct > frequency.times[-1]])
        if (astray := (periods := known.get_indexer(distinct)[codes]) < 0).any():
            raise ValueError(
                f"{place(times, pd.Series(astray))}; expected a known time or a later one"
            )
        return Rows(times=known), periods
    if distinct.dtype.kind in "mM" and not (distinct.unit == "ns" and (distinct.asi8 % 1000).any()):
        distinct = distinct.as_unit("us")  # Differences of nanoseconds overflow after 292 years.
    if isinstance(frequency, Clock):
        clocks = [frequency.without_own_times()]
    else:
        clocks = _candidates(distinct, frequency, zone)
    if series is not None and frequency is None and distinct.dtype.kind == "M":
        clocks = _months_of_longest(times, series, zone) + clocks
    try:
        positions = [clock.positions(distinct) for clock in clocks]
    except (TypeError, AttributeError):
        example = clocks[0].labels(np.zeros(1, int))[0]
        raise ValueError(f"expected times like {example}, got {distinct[0]!r}") from None
    best = int(np.argmin([(found % 1 != 0).sum() for found in positions]))
    astray = (positions[best] % 1 != 0)[codes]
    if astray.any():
        raise ValueError(
            f"{place(times, pd.Series(astray))}, which lies between the periods of the other rows; "
            'mend it, or set `frequency` to a finer one (such as "D"), to "uneven" for a model in '
            'continuous time, or to "rows" for one step a time'
        )
    return clocks[best], positions[best][codes].astype(np.int64)

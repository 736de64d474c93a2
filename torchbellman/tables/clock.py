"""The even grid of periods that a table's times lie on."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from torchbellman.tables.numbers import place

Unit = Literal["number", "month", "weekday", "time", "row"]
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_MICROSECOND = pd.Timedelta(microseconds=1)


@dataclass
class Clock:
    """Period k is `step` units after period k - 1, and period 0 is `origin`.

    With the unit "row" there is no grid, and `origin` lists the times.
    """

    unit: Unit = "number"
    origin: Any = 0
    step: float = 1
    month_end: bool = False
    zone: Any = None

    def labels(self, periods: np.ndarray) -> pd.Index:
        if self.unit == "row":
            return self.origin.insert(len(self.origin), None)[np.minimum(periods, len(self.origin))]
        units: Any = periods * self.step
        if self.unit == "number":
            return pd.Index(self.origin + units)
        if self.unit == "time":
            times = self.origin + pd.TimedeltaIndex(units.astype("timedelta64[us]"))
        else:
            day = self.origin.normalize()
            if self.unit == "weekday":
                days = np.busday_offset(np.datetime64(day.date()), units)
            else:
                months = np.datetime64(day.date(), "M") + units
                last = (months + 1).astype("datetime64[D]") - 1
                days = (
                    last
                    if self.month_end
                    else np.minimum(months.astype("datetime64[D]") + day.day - 1, last)
                )
            times = pd.DatetimeIndex(days).as_unit(self.origin.unit) + (self.origin - day)
        return (
            times
            if self.zone is None
            else times.tz_localize(self.zone, nonexistent="shift_forward")
        )


def place_in_time(times: pd.Series, frequency: str | float | None) -> tuple[Clock, np.ndarray]:
    """The clock of these times, and the period of each."""
    if frequency == "rows":
        periods, labels = pd.factorize(times, sort=True)
        return Clock("row", labels), periods
    if pd.api.types.is_numeric_dtype(times):
        clock, units = _number_clock(times, frequency)
    else:
        clock, units = _date_clock(times, frequency)
    periods = np.round(units / clock.step)
    astray = np.abs(units / clock.step - periods) > (0.2 if units.dtype.kind == "f" else 1e-9)
    if astray.any():
        raise ValueError(
            f"{place(times, pd.Series(astray))}, which lies between the periods of the other rows; "
            'mend it, or set `frequency` to a finer one (such as "D") or to "rows" for one '
            "step a time"
        )
    return clock, periods.astype(np.int64)


def _usual_step(units: np.ndarray) -> Any:
    """The commonest spacing, or the least if the others are all multiples of it."""
    gaps = np.diff(np.unique(units))
    if not len(gaps):
        return 1
    if units.dtype.kind == "f":
        # Rounded decimals, such as years in twelfths: the whole span gives the step exactly.
        return (
            gaps.sum()
            / np.maximum(np.round(gaps / np.mean(gaps[gaps < 1.5 * gaps.min()])), 1).sum()
        )
    values, counts = np.unique(gaps, return_counts=True)
    # A single odd spacing among many is a stray time, not a finer clock.
    is_finest = not (values % values[0]).any() and counts[0] >= 0.1 * counts.max()
    return values[0] if is_finest else values[counts.argmax()]


def _number_clock(times: pd.Series, frequency: str | float | None) -> tuple[Clock, np.ndarray]:
    units = (times - times.min()).to_numpy()
    try:
        step = _usual_step(units) if frequency is None else float(frequency)
    except ValueError:
        step = 0
    if not step > 0:
        raise ValueError(
            f"frequency: expected a positive number, since the times are numbers, got {frequency!r}"
        )
    return Clock("number", times.min(), int(step) if step % 1 == 0 else step), units


def _date_clock(times: pd.Series, frequency: str | float | None) -> tuple[Clock, np.ndarray]:
    times = times.dt.as_unit("us")  # Differences of nanoseconds overflow after 292 years.
    zone, is_daily = times.dt.tz, times.dt.time.nunique() == 1
    if is_daily:
        times = times.dt.tz_localize(None)  # Local days are even, although their hours are not.
    month_end = bool(times.dt.is_month_end.all())
    unit, step = (
        _asked_for(frequency)
        if frequency is not None
        else (_unit_of(times, is_daily, month_end), None)
    )
    origin = times.min()
    if unit == "month":
        units = ((times.dt.year - origin.year) * 12 + times.dt.month - origin.month).to_numpy(
            np.int64
        )
    elif unit == "weekday":
        if (times.dt.day_of_week > 4).any():
            raise ValueError(
                f'{place(times, times.dt.day_of_week > 4)}, a weekend day; set `frequency` to "D"'
            )
        units = np.busday_count(
            np.datetime64(origin.date()), times.dt.tz_localize(None).to_numpy("datetime64[D]")
        )
    else:
        units = (times - origin).to_numpy("timedelta64[us]").astype(np.int64)
    if step is None:
        step = (
            _usual_step(units)
            if units.any() or unit != "time"
            else pd.Timedelta(days=1) // _MICROSECOND
        )
    return Clock(unit, origin, step, month_end, zone if is_daily else None), units


def _unit_of(times: pd.Series, is_daily: bool, month_end: bool) -> Unit:
    distinct = times.drop_duplicates().sort_values()
    gaps = distinct.diff().dropna().dt.days
    if not is_daily:
        return "time"
    if month_end or distinct.dt.day.nunique() == 1:
        return "month"
    # Such as the last working day of each month; four-weekly data are not.
    if (
        gaps.between(26, 35).mean() > 0.7
        and gaps.min() >= 26
        and distinct.dt.day_of_week.nunique() > 1
        and (gaps % gaps.min()).any()
    ):
        return "month"
    skips_weekends = (distinct.dt.day_of_week < 5).all() and gaps.min() == 1 and gaps.sum() >= 7
    return "weekday" if skips_weekends else "time"


def _asked_for(frequency: str | float) -> tuple[Unit, int]:
    name = str(frequency).lstrip("0123456789")
    count = int(str(frequency).removesuffix(name) or 1)
    if name.removesuffix("S").removesuffix("E") in _MONTHS_IN and count:
        return "month", count * _MONTHS_IN[name[0]]
    try:
        offset = to_offset(str(frequency))
        if offset.n > 0 and isinstance(offset, offsets.BusinessDay):
            return "weekday", offset.n
        if offset.n > 0:
            start = pd.Timestamp("2000-01-02") + offset
            if isinstance(offset, offsets.Tick | offsets.Day | offsets.Week):
                return "time", (start + offset - start) // _MICROSECOND
    except ValueError:
        pass
    raise ValueError(
        'frequency: expected one like "15min", "h", "D", "B", "W", "M", "Q", "Y" or "rows", '
        f"got {frequency!r}"
    )

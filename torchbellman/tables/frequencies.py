"""Which calendar some times keep. `times` are distinct and in order, and have no zone."""

from datetime import timedelta
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from torchbellman.tables.calendars import (
    DAY,
    WEEK,
    Calendar,
    Even,
    Monthly,
    Offset,
    Weekly,
    WholeDays,
    into_day,
    into_week,
    on_days,
)

Frequency: TypeAlias = str | float | timedelta | offsets.BaseOffset
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_WEEKDAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
# With more of its periods empty than this, a pattern of opening hours is not believed.
_EMPTIEST = 0.2


def _usual(gaps: np.ndarray) -> Any:
    """The commonest spacing, or the least if the others are all multiples of it."""
    if gaps.dtype.kind == "f":
        # Rounded decimals, such as years in twelfths: the whole span gives the step exactly.
        typical = np.mean(gaps[gaps < 1.5 * gaps.min()])
        return gaps.sum() / np.maximum(np.round(gaps / typical), 1).sum()
    values, counts = np.unique(gaps, return_counts=True)
    # A single odd spacing among many is a stray time, not a finer clock.
    is_finest = not (values % values[0]).any() and counts[0] >= 0.1 * counts.max()
    return values[0] if is_finest else values[counts.argmax()]


def of_numbers(times: pd.Index, frequency: Any) -> Even:
    gaps = np.diff(times.to_numpy())
    try:
        step = float(frequency) if frequency is not None else _usual(gaps) if len(gaps) else 1
    except (TypeError, ValueError):
        step = 0
    if not step > 0:
        raise ValueError(
            f"frequency: expected a positive number, since the times are numbers, got {frequency!r}"
        )
    return Even(times[0], int(step) if step % 1 == 0 else step)


def evenly(times: pd.Index) -> Even:
    return Even(
        times[0], pd.Timedelta(_usual(np.diff(times.to_numpy()))) if len(times) > 1 else DAY
    )


def _emptiness(calendar: Calendar, times: pd.Index) -> float:
    """The share of its periods that have no time; one if a time is off the calendar."""
    positions = calendar.positions(times)
    return 1 - len(times) / (np.ptp(positions) + 1) if (positions % 1 == 0).all() else 1.0


def _monthly(times: pd.DatetimeIndex, step: int | None = None) -> tuple[Monthly, float]:
    """The rule for the day of the month that most of the times keep, and their share."""
    months = Monthly(times[0], 1, 1).positions(times).astype(np.int64)
    gaps = np.diff(np.unique(months))
    step = step or (int(_usual(gaps)) if len(gaps) else 1)
    if len(gaps) + 1 < len(times):
        return Monthly(times[0], step, times[0].day), 0.0
    day, weekday, week = [
        int(np.bincount(part).argmax())
        for part in (times.day, times.day_of_week, (times.day - 1) // 7)
    ]
    rules = [31, day, offsets.BMonthEnd(), offsets.BMonthBegin()]
    rules += [offsets.LastWeekOfMonth(1, weekday=weekday)]
    rules += [offsets.WeekOfMonth(1, week=week, weekday=weekday)] if week < 4 else []
    shares = [np.mean(Monthly(times[0], 1, rule).labels(months) == times) for rule in rules]
    return Monthly(times[0], step, rules[np.argmax(shares)]), max(shares)


def _half_monthly(times: pd.DatetimeIndex) -> Offset | None:
    for kind, fixed in (
        (offsets.SemiMonthBegin, times.is_month_start),
        (offsets.SemiMonthEnd, times.is_month_end),
    ):
        days = times[~fixed].day.unique()
        if len(days) == 1 and 2 <= days[0] <= 27 and min(fixed.sum(), (~fixed).sum()) > 1:
            return Offset(times[0], kind(day_of_month=int(days[0])))
    return None


def _of_days(times: pd.DatetimeIndex) -> Calendar:
    gaps, (monthly, share) = np.diff(times.to_numpy()) // DAY, _monthly(times)
    if share == 1 and isinstance(monthly.day, int):
        return monthly
    if (gaps % gaps.min()).any():
        # Such as the last trading day of each month, which a holiday may move.
        is_monthly = gaps.min() >= 26 and (gaps <= 35).mean() > 0.7
        if share > 0.7 or (share and is_monthly and times.day_of_week.nunique() > 1):
            return monthly
        return _half_monthly(times) or evenly(times)
    if (times.day_of_week < 5).all() and gaps.min() == 1 and gaps.sum() >= 7:
        return Weekly(times[0], on_days(range(5), into_day(times[:1])))
    return evenly(times)


def _opening_hours(times: pd.DatetimeIndex, even: Even) -> Calendar:
    """`even`, unless the same hours are closed on three days or more."""
    hours, days = into_day(times).unique().sort_values(), times.normalize().unique()
    is_always_open = not DAY % even.step and 0.9 * DAY < len(hours) * even.step <= DAY
    if is_always_open or len(days) < 3 or len(times) < 2 * len(hours):
        return even
    spanned, seen = set(pd.date_range(days[0], days[-1]).day_of_week), set(days.day_of_week)
    open_days = seen | (set(range(7 if max(seen) > 4 else 5)) - spanned)
    unbroken = pd.timedelta_range(hours[0], hours[-1], freq=even.step)
    patterns = [on_days(open_days, unbroken), on_days(open_days, hours)]
    if days[-1] - days[0] >= 3 * WEEK:
        patterns.append(into_week(times).unique().sort_values())
    # An hour that chance has left empty is not closed: a pattern must explain most of the gaps.
    best: Calendar = even
    for weekly in (Weekly(times[0], slots) for slots in patterns):
        if _emptiness(weekly, times) < min(_emptiness(best, times) / 2, _EMPTIEST):
            best = weekly
    return best


def inferred(times: pd.DatetimeIndex) -> Calendar:
    if into_day(times).nunique() == 1:
        return _of_days(times)
    return _opening_hours(times, evenly(times))


def fixed_step(frequency: Frequency) -> pd.Timedelta | None:
    """The length of a period, if it is always the same on the clock."""
    offset = _offset(frequency)
    if isinstance(offset, offsets.Day | offsets.Week):
        return offset.n * (DAY if isinstance(offset, offsets.Day) else WEEK)
    return pd.Timedelta(offset) if isinstance(offset, offsets.Tick) else None


def _offset(frequency: Frequency) -> Any:
    try:
        offset = to_offset(frequency)
    except (TypeError, ValueError):
        offset = None
    if offset is None or offset.n <= 0:
        raise ValueError(
            'frequency: expected one like "15min", "h", "D", "B", "W", "M", "Q", "Y", any other of '
            f'pandas, days such as "Mon Tue Sat", or "rows"; got {frequency!r}'
        )
    return offset


def asked_for(frequency: Frequency, times: pd.DatetimeIndex) -> Calendar:
    if isinstance(frequency, str):
        name, words = frequency.lstrip("0123456789"), frequency.lower().replace(",", " ").split()
        count = int(frequency.removesuffix(name) or 1)
        if name.removesuffix("S").removesuffix("E") in _MONTHS_IN and count:
            return _monthly(times, count * _MONTHS_IN[name[0]])[0]
        if words and set(words) <= set(_WEEKDAYS):
            days = {_WEEKDAYS.index(word) for word in words}
            return WholeDays(times[0], on_days(days, into_day(times[:1])))
    offset, step = _offset(frequency), fixed_step(frequency)
    if step is not None:
        return Even(times[0], step)
    if type(offset) is offsets.BusinessDay:
        return WholeDays(times[0], on_days(range(5), into_day(times[:1])), offset.n)
    return Offset(times[0], offset)

"""The columns that the calendar gives a regression, in groups whose effects are of one size."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchbellman.models.components.dated import Holidays
from torchbellman.tables.periods import Periods

# A season of up to this many steps is followed in full by a series' states.
SHORT = 13
_MOST_WAVES, _MOST_SLOTS, _WEEKS = 12, 168, 52
_DAYS_IN_A_YEAR, _WEEKEND = 365.25, (5, 6)


class Terms(NamedTuple):
    """`holidays` are the arguments of a `Holidays`."""

    periods: list[float]
    holidays: dict[str, Any] | None = None


class Group(NamedTuple):
    """`values` is (periods, columns). Unless it `is_own`, only the panel as a whole has it."""

    name: str
    values: np.ndarray
    is_own: bool = True


def holidays_from(given: object) -> dict[str, Any] | None:
    """From a code such as "DE" or "DE-BY", or a `Holidays`."""
    if given is None:
        return None
    if isinstance(given, str):
        country, _, subdivision = given.partition("-")
        given = Holidays(country, subdivision or None, before=1, after=1)
    if not isinstance(given, Holidays):
        raise ValueError(f'holidays: expected a code such as "DE" or "DE-BY", got {given!r}')
    kept = {name: getattr(given, name) for name in ("country", "subdivision", "before", "after")}
    # The names are kept, since another release of the holidays package may know other ones.
    return kept | {"apart": Holidays(**kept, apart=True).apart}


def _flags(slots: np.ndarray, count: int) -> np.ndarray:
    return (np.asarray(slots)[:, None] == np.arange(count)).astype(float)


def _slots(steps: np.ndarray, period: float, most: int) -> np.ndarray:
    count = min(round(period), most)
    return _flags(np.floor(steps % period * count / period + 1e-9), count)


def _waves(steps: np.ndarray, period: float, shorter: float) -> Iterator[Group]:
    """In a long season, those of an octave are one group."""
    groups: dict[int, list[np.ndarray]] = {}
    for k in range(1, min(int(period // 2), _MOST_WAVES) + 1):
        if k * shorter / period % 1:  # Otherwise the shorter season has this wave.
            angles = 2 * math.pi * (k * steps % period) / period
            pair = [np.cos(angles), np.sin(angles)][: 1 + (2 * k != period)]
            groups.setdefault(k if period <= SHORT else (k - 1).bit_length(), []).extend(pair)
    for key, columns in groups.items():
        yield Group(f"waves {key} of {period:g}", np.stack(columns, 1), period > SHORT)


def _holidays(periods: Periods, component: Holidays, is_weekend: np.ndarray) -> Iterator[Group]:
    columns = dict(zip(component.regressors, component.values_in(periods), strict=True))
    near = [
        key for key in (f"{component.name}_before", f"{component.name}_after") if key in columns
    ]
    for key in near:
        yield Group(key, columns.pop(key)[:, None])
    each = np.stack(list(columns.values()), 1)
    yield Group("holiday", each.sum(1, keepdims=True))
    yield Group("holiday at a weekend", each.sum(1, keepdims=True) * is_weekend[:, None])
    yield Group("holiday by name", each)


def _of_days(dates: pd.DatetimeIndex, has_year: bool) -> Iterator[Group]:
    yield Group("day of the month", np.c_[_flags(dates.day - 1, 31), dates.is_month_end])
    if has_year:
        yield Group("date", _flags(31 * (dates.month - 1) + dates.day - 1, 12 * 31), False)


def groups_of(periods: Periods, terms: Terms) -> list[Group]:
    """They are the same in every table with this calendar."""
    lead, cycles = periods.clock.lead(periods.numbers), periods.cycles() or []
    steps = periods.since_epoch() + (0 if lead is None else lead)
    dates = periods.beginnings() if len(cycles) > 1 else None
    is_weekend = np.zeros(len(steps), bool)
    groups: list[Group] = []
    component = None if terms.holidays is None else Holidays(**terms.holidays)
    if dates is not None:
        is_weekend = dates.day_of_week.isin(component.weekend() if component else _WEEKEND)
    if component is not None:
        groups += _holidays(periods, component, is_weekend)
    is_off = is_weekend | any_holiday(groups, len(steps))
    for shorter, period in zip([math.inf, *terms.periods], terms.periods, strict=False):
        groups += _waves(steps, period, shorter)
        if period > SHORT:
            most = _WEEKS if period == (cycles or [0])[-1] else _MOST_SLOTS
            groups.append(Group(f"steps of {period:g}", _slots(steps, period, most)))
        if len(cycles) == 3 and period == cycles[0]:
            hours = _slots(steps, period, _MOST_SLOTS // 3)
            groups.append(Group("hours of a day off", hours * is_off[:, None]))
    if dates is not None and terms.periods and len(cycles) == 2 and cycles[1] < _DAYS_IN_A_YEAR + 1:
        groups += _of_days(dates, cycles[1] in terms.periods)
    if terms.periods and (extra := periods.extra_working_days()).any():
        groups.append(Group("working days", extra[:, None], False))
    return groups


def recurrences(terms: Terms, groups: list[Group]) -> list[int]:
    """The steps after which a peak may come back."""
    steps = [round(period) for period in terms.periods]
    if any(group.name == "day of the month" for group in groups):
        steps += [round(terms.periods[0] * days / 7) for days in (29, 30)]
    return steps


def any_holiday(groups: list[Group], count: int) -> np.ndarray:
    flags = [group.values[:, 0] > 0 for group in groups if group.name == "holiday"]
    return flags[0] if flags else np.zeros(count, bool)

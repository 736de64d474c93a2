"""Components that follow the calendar, whose inputs a table fills in for past and future."""

import datetime
import math
import warnings
from typing import Any, ClassVar, Literal, Protocol, get_args

import numpy as np
import torch
from torch import Tensor, nn

from torchbellman.maths.checks import whole_number
from torchbellman.maths.torch_internals import Adapting
from torchbellman.models.call import AbsentInputError, Call, absent_input
from torchbellman.models.components.by_column import Noise
from torchbellman.models.components.component import Component, Matrices
from torchbellman.models.components.regression import Regression
from torchbellman.models.components.seasons import Fourier, require_two_steps_a_wave
from torchbellman.models.quantities.constraints import FINITE
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_vector

Kind = Literal["step", "pulse", "ramp"]
Time = str | int | float | datetime.date
_A_MONDAY = np.datetime64("2001-01-01")


class Periods(Protocol):
    """Consecutive periods of a table, and their `numbers`."""

    numbers: np.ndarray
    # What each adds to the numbers: one, or none if they are instants.
    width: ClassVar[int]

    def days(self) -> tuple[np.ndarray, np.ndarray]:
        """The first day of each, and the day after its last."""

    def since_epoch(self) -> np.ndarray:
        """Their numbers on a count that is the same in every table with this calendar."""

    def number_of(self, time: Any, name: str) -> int:
        """That of the period which holds `time`, or else of the next."""


class FromCalendar(nn.Module):
    """What a table gives inputs to."""

    def inputs_in(self, periods: Periods) -> dict[str, np.ndarray]:
        raise NotImplementedError


class CommonSeasonal(Component, FromCalendar):
    """A fixed seasonal pattern that all series share, in the calendar's phase.

    It is learned once, even if each series has its own parameters otherwise.

    Args:
        period: The steps in it; it need not be whole.
        harmonics: The number of waves; by default all.
        coefficients: Those of each wave's cosine and sine.
        name: What its part of the signal is called.
        fixed: `True` not to learn them.
    """

    def __init__(
        self,
        period: float,
        harmonics: int | None = None,
        *,
        coefficients: Quantity = None,
        name: str = "common",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name, is_stationary=True)
        waves = Fourier(period, harmonics)
        require_two_steps_a_wave(period, waves.harmonics)
        self.period, self.harmonics, count = period, waves.harmonics, len(waves.state_names())
        start = [0.0] * count if coefficients is None else coefficients
        self.declare({"coefficients": (start, FINITE, 1)}, fixed)

    def inputs_in(self, periods: Periods) -> dict[str, np.ndarray]:
        return {f"{self.name}_phase": periods.since_epoch() % self.period}

    def block(self, call: Call) -> Matrices:
        return Matrices(call.zeros(1, 1), call.zeros(1, 1), call.zeros(1) + 1)

    @property
    def has_intercept(self) -> bool:
        return True

    def loadings_on_states(self, call: Call) -> Tensor:
        """Its one state is always one."""
        if (key := f"{self.name}_phase") not in call.inputs:
            raise _absent(absent_input(key, call.inputs), self)
        waves = torch.arange(1, self.harmonics + 1, device=call.device)
        angles = 2 * math.pi / self.period * call.inputs[key].to(call.work)[..., None] * waves
        count = 2 * self.harmonics - (2 * self.harmonics == self.period)
        values = torch.stack([angles.cos(), angles.sin()], -1).flatten(-2)[..., :count]
        own = as_vector(self.given("coefficients", call), count, f"{self.name}.coefficients", call)
        return (values * own).sum(-1)[..., None, None]


def _absent(error: ValueError, part: nn.Module) -> ValueError:
    return AbsentInputError(
        f"{error}; `table.calendar(layer)` gives those of {type(part).__name__}"
    )


class _Dated(Regression, FromCalendar):
    def values_in(self, periods: Periods) -> list[np.ndarray]:
        """Of each regressor."""
        raise NotImplementedError

    def inputs_in(self, periods: Periods) -> dict[str, np.ndarray]:
        return dict(zip(self.regressors, self.values_in(periods), strict=True))

    def own_loadings(self, call: Call) -> Tensor:
        try:
            return super().own_loadings(call)
        except AbsentInputError as error:
            raise _absent(error, self) from None


class Intervention(_Dated):
    """The effect of something that happened at a known time.

    Args:
        start: A date, or a number if the table's times are numbers.
        kind: A `"step"` lasts; a `"pulse"` is over after one period; a `"ramp"` grows each period.
        end: The last time of a step, or that at which a ramp levels off.
        sd: As for `Regression`, like the others.

    Example:
        >>> tb.Intervention("1983-02", name="law").state_names()
        ['law']
    """

    def __init__(
        self,
        start: Time,
        kind: Kind = "step",
        *,
        end: Time | None = None,
        sd: Quantity = 0.0,
        coefficients: Quantity = None,
        columns: int | None = None,
        noise: Noise = "correlated",
        correlation: Quantity = None,
        name: str = "intervention",
        fixed: Fixed = (),
    ) -> None:
        shared: Any = {"columns": columns, "noise": noise, "correlation": correlation}
        super().__init__(name, sd, coefficients=coefficients, name=name, fixed=fixed, **shared)
        if kind not in get_args(Kind):
            raise ValueError(f"kind: expected one of {get_args(Kind)}, got {kind!r}")
        if kind == "pulse" and end is not None:
            raise ValueError('end: a "pulse" has one period; a "step" can have an end')
        self.kind = kind
        self.start, self.end = [
            time.isoformat() if isinstance(time, datetime.date) else time for time in (start, end)
        ]

    def values_in(self, periods: Periods) -> list[np.ndarray]:
        first, now = periods.number_of(self.start, f"{self.name}: start"), periods.numbers
        last = np.inf if self.end is None else periods.number_of(self.end, f"{self.name}: end")
        if last < first:
            raise ValueError(f"{self.name}: its end, {self.end}, is before its start")
        if self.kind == "ramp":
            return [(np.minimum(now, last) - first + periods.width).clip(0)]
        return [(now >= first) & (now <= (first if self.kind == "pulse" else last))]


class Holidays(_Dated, Adapting):
    """The effect of public holidays, from the `holidays` package. A period counts those it holds.

    In daily or finer data, a fit finds out whether they matter at a weekend too.

    Args:
        country: Its ISO code, such as `"DE"`; or a market, such as `"NYSE"`.
        subdivision: A state or province, such as `"BY"`.
        apart: The English names of holidays that get a coefficient of their own, or `True` for
            all. The others share one.
        before: This many days before a holiday share one more coefficient.
        after: Likewise.
        sd: As for `Regression`, like the others.

    Example:
        >>> tb.Holidays("US", apart=["Christmas Day"], after=1).state_names()
        ['holiday', 'Christmas Day', 'holiday_after']
    """

    # For each regressor, the days of the week on which a fit has found it to have no effect.
    spared: Tensor | None

    def __init__(
        self,
        country: str,
        subdivision: str | None = None,
        *,
        apart: bool | list[str] = False,
        before: int = 0,
        after: int = 0,
        sd: Quantity = 0.0,
        coefficients: Quantity = None,
        columns: int | None = None,
        noise: Noise = "correlated",
        correlation: Quantity = None,
        name: str = "holiday",
        fixed: Fixed = (),
    ) -> None:
        known = _days_by_name(country, subdivision, range(1990, 2040))
        if isinstance(apart, bool):  # Those that recur; a jubilee stays with the others.
            apart = sorted(key for key, days in known.items() if apart and len(days) >= 10)
        apart = [apart] if isinstance(apart, str) else list(apart)
        if unknown := [key for key in apart if key not in known]:
            raise ValueError(f"apart: expected names among {sorted(known)}, got {unknown}")
        near = {
            "before": whole_number(before, "before", 0),
            "after": whole_number(after, "after", 0),
        }
        names = [name][: len(apart) < len(known)] + apart + [f"{name}_{k}" for k in near if near[k]]
        shared: Any = {"columns": columns, "noise": noise, "correlation": correlation}
        super().__init__(names, sd, coefficients=coefficients, name=name, fixed=fixed, **shared)
        self.country, self.subdivision, self.apart = country, subdivision, apart
        self.before, self.after = near.values()
        self.register_buffer("spared", None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "spared"):
            self.register_buffer("spared", None)

    def _adapt_to(self, state_dict: dict[str, Any], prefix: str) -> None:
        if prefix + "regressor_size" in state_dict:
            stored = state_dict.get(prefix + "spared")
            self.spared = None if stored is None else stored.to(self.regressor_size.device).clone()

    @property
    def weekday_input(self) -> str:
        return f"{self.name}_weekday"

    def weekend(self) -> list[int]:
        """Its days, counted from Monday."""
        return sorted(_calendar(self.country, self.subdivision, range(0)).weekend)

    def inputs_in(self, periods: Periods) -> dict[str, np.ndarray]:
        first, beyond = periods.days()
        if (beyond > first + 1).any():
            return super().inputs_in(periods)
        return super().inputs_in(periods) | {
            self.weekday_input: (first - _A_MONDAY).astype(int) % 7
        }

    def own_loadings(self, call: Call) -> Tensor:
        loadings = super().own_loadings(call)
        if self.spared is None:
            return loadings
        if self.weekday_input not in call.inputs:
            raise _absent(absent_input(self.weekday_input, call.inputs), self)
        weekday = call.inputs[self.weekday_input][..., None, None]
        is_day = (weekday == torch.arange(7, device=call.device)).to(loadings)
        return loadings * (1 - is_day @ self.spared.T.to(loadings))

    def _warn_of_unknown_years(self, years: range, days: set[datetime.date]) -> None:
        if unknown := sorted(set(years) - {day.year for day in days}):
            which = f"{unknown[0]} to {unknown[-1]}" if len(unknown) > 1 else unknown[0]
            warnings.warn(
                f"{self.name}: the holidays package has none for {self.country} in {which}, so "
                "those count as ordinary days. Leave that time out, or mark them yourself in a "
                "Regression",
                RuntimeWarning,
                stacklevel=2,
            )

    def values_in(self, periods: Periods) -> list[np.ndarray]:
        first, beyond = periods.days()
        years = range(first[0].item().year - 1, beyond[-1].item().year + 2)
        known = _days_by_name(self.country, self.subdivision, years)
        if not known:
            raise ValueError(f"{self.name}: none is known for {self.country} in these years")
        every = set().union(*known.values())
        self._warn_of_unknown_years(range(years[1], (beyond[-1] - 1).item().year + 1), every)
        days = {key: known.get(key, set()) for key in self.apart}
        days[self.name] = every.difference(*days.values())
        for side, sign, count in (("before", -1, self.before), ("after", 1, self.after)):
            shifts = [datetime.timedelta(sign * k) for k in range(1, count + 1)]
            days[f"{self.name}_{side}"] = {day + shift for day in every for shift in shifts} - every
        ordered = [np.array(sorted(days[key]), "datetime64[D]") for key in self.regressors]
        return [own.searchsorted(beyond) - own.searchsorted(first) for own in ordered]


def _calendar(country: str, subdivision: str | None, years: range) -> Any:
    import holidays

    try:
        # Unless told, it would name them in the language of this machine.
        return holidays.country_holidays(country, subdivision, years, language="en_US")
    except NotImplementedError as error:
        raise ValueError(f"country and subdivision: {error}") from None


def _days_by_name(
    country: str, subdivision: str | None, years: range
) -> dict[str, set[datetime.date]]:
    """A day off in the place of a holiday counts as that holiday."""
    calendar = _calendar(country, subdivision, years)
    found: dict[str, set[datetime.date]] = {}
    for day in calendar:
        for name in calendar.get_list(day):
            found.setdefault(name.partition(" (")[0], set()).add(day)
    return found

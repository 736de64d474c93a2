"""What the calendar and the inputs add to each series' signal.

A panel's mean departure from its levels is regressed on the calendar as if it were one series, so
that a shock which all felt once is not mistaken for a season. Each series then has a multiple of
that shared pattern, a pattern of its own, and coefficients on its inputs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbellman.maths.timeline import count_to_end
from torchbellman.panels.regression import Posterior, Prior, regress
from torchbellman.panels.series import Kind, Series, size_of
from torchbellman.panels.terms import SHORT, Group, any_holiday

_FEWEST_TO_SHARE = 4
_WALKS = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)
# Given so many long seasons, old values may lose weight: at one of these rates in a season.
_SEASONS_TO_FADE, _FADINGS = 5, (0.0, 0.7, 1.5)
# The regressors of so many series are held at a time as make up this many numbers.
_NUMBERS = 2**20
# The prior is learned on this many times that.
_LEARNED_ON = 4
# Where the search for the variances starts. A series' drift has the wide one.
_START, _WIDE = 0.05, 1.0
# The size of a series is taken to be this many of its changes, where it has none of its own.
_CHANGES = 10.0


class Effects(NamedTuple):
    """What is learned on a panel.

    Attributes:
        shared: The shared pattern's coefficient on each column of the calendar.
        units: Of each input: its standard deviation within a series, or zero if it never varies.
        mean: As in `Prior`, like the others.
    """

    shared: list[float]
    units: list[float]
    mean: list[float]
    variance: list[float]
    walk: float
    fading: float = 0.0


class Regressors(NamedTuple):
    """Those of one table.

    Attributes:
        groups: The calendar's, at the table's periods and those ahead.
        starts: The place among those periods at which each series of the table begins.
        inputs: (series, steps of the table and those ahead, inputs), with NaN where unknown.
    """

    groups: list[Group]
    starts: Tensor
    inputs: Tensor

    def places(self, series: Series, steps: int) -> Tensor:
        """Of the first `steps` of each series."""
        places = (self.starts[series.rows] + series.firsts)[:, None] + torch.arange(steps)
        return places.clamp(max=len(self.groups[0].values) - 1) if self.groups else places

    def inputs_of(self, series: Series, steps: int) -> Tensor:
        times = (series.firsts[:, None] + torch.arange(steps)).clamp(max=self.inputs.shape[1] - 1)
        return self.inputs[series.rows[:, None], times]

    def are_unusual(self, steps: int) -> Tensor:
        """(series, steps): where a holiday or an input could explain an unusual value."""
        inputs = self.inputs[:, :steps]
        away = (inputs - inputs.nanmedian(1, keepdim=True).values).abs()
        has_odd_input = (away > 2 * away.square().nanmean(1, keepdim=True).sqrt()).any(-1)
        holidays = torch.from_numpy(any_holiday(self.groups, int(self.starts.max()) + steps))
        return (
            has_odd_input
            | holidays[(self.starts[:, None] + torch.arange(steps)).clamp(max=len(holidays) - 1)]
        )

    def flags(self, rows: Tensor, times: Tensor) -> Tensor:
        """Whether each step is a holiday, each one by name, or has an input that is zero or not."""
        inputs = self.inputs[rows[:, None], times]
        flags = [inputs == 0, inputs.abs() > 0]
        for group in self.groups:
            if group.name in ("holiday", "holiday by name"):
                flags.append(torch.from_numpy(group.values > 0)[self.starts[rows, None] + times])
        return torch.cat(flags, -1)


class Effect(NamedTuple):
    """On the scale of a signal, for each series.

    Attributes:
        offset: At each step, up to the last that is forecast.
        doubt: Its variance at the steps that are forecast.
        used: The effective number of coefficients.
        calendar: The coefficients of the calendar's own columns, and last of the shared pattern.
        inputs: Those of the inputs, in their own units.
        centres: The inputs' means, at which they add nothing.
    """

    offset: Tensor
    doubt: Tensor
    used: Tensor
    calendar: Tensor
    inputs: Tensor
    centres: Tensor

    def take(self, rows: Tensor) -> "Effect":
        return Effect(*[part[rows] for part in self])


def stacked(groups: list[Group]) -> Tensor:
    return torch.from_numpy(np.concatenate([group.values for group in groups], 1).astype(float))


def calendar_columns(groups: list[Group], shared: list[float]) -> Tensor:
    """Those that a series has of its own, and then any shared pattern."""
    of_a_series = [group for group in groups if group.is_own]
    if shared:
        of_a_series.append(Group("shared", (stacked(groups).numpy() @ shared)[:, None]))
    return (
        stacked(of_a_series)
        if of_a_series
        else torch.zeros(len(groups[0].values) if groups else 0, 0).double()
    )


def _prior(groups: list[Group], singles: int, effects: Effects | None = None) -> Prior:
    """The columns are those of the `groups`, `singles` that are pooled, and last a drift."""
    sizes = torch.tensor([group.values.shape[1] for group in groups] + [1] * (singles + 1))
    group = torch.arange(len(sizes)).repeat_interleave(sizes)
    is_pooled = (len(groups) <= group) & (group < len(sizes) - 1)
    if effects is not None:
        mean, variance = torch.tensor([effects.mean, effects.variance], dtype=torch.float64)
        return Prior(group, is_pooled, mean, variance, effects.walk, effects.fading)
    variance = (_START / sizes[group].double().sqrt()).masked_fill(group == group[-1], _WIDE)
    return Prior(group, is_pooled, 0 * variance, variance, 1.0)


def _with_drift(x: Tensor) -> Tensor:
    drift = torch.arange(x.shape[1], dtype=x.dtype) / 100
    return torch.cat([x, drift[:, None].expand(len(x), -1, 1)], -1)


def _learned(y: Tensor, x: Tensor, prior: Prior, is_count: bool) -> Posterior:
    """With the level's variance under which the first few series are likeliest."""
    few = max(_NUMBERS // x[0].numel() // 2, 1)

    def evidence(walk: float) -> float:
        trial = prior._replace(walk=walk, fading=0.0)
        posterior = regress(y[:few], x[:few], trial, is_count, learns=True, rounds=1)
        return float(posterior.evidence.sum())

    return regress(y, x, prior._replace(walk=max(_WALKS, key=evidence)), is_count, learns=True)


def _usual_change(y: Tensor, inputs: Tensor) -> Tensor:
    """From step to step, as far as the inputs' changes do not explain it."""
    changes = (y - y.roll(1, 1))[..., None]
    moves = (inputs - inputs.roll(1, 1)).masked_fill(changes.isnan(), 0.0).nan_to_num()
    if 0 < 4 * inputs.shape[2] < y.shape[1]:
        changes = changes - moves @ (moves.pinverse() @ changes.nan_to_num())
    return changes.abs().nanmedian(1).values


def _on_scale(kind: Kind, y: Tensor, inputs: Tensor, is_log: bool) -> tuple[Tensor, Tensor]:
    """y as it is regressed, in which effects are relative; and the unit of that."""
    if is_log:
        return y if kind == "counts" else y.log(), y.new_ones(len(y), 1)
    unit = size_of(y)[:, None]
    if kind == "real":  # Their zero may mean nothing, so the unit is a usual change.
        change = _usual_change(y, inputs[:, : y.shape[1]])
        unit = (_CHANGES * change).where(change > 1e-9 * unit, unit)
    return y / unit, unit


def _mean_departure(values: Tensor, weights: Tensor, places: Tensor, is_ratio: bool) -> Tensor:
    """The effect of each period, in a model with one for each series too. NaN if none is seen."""
    totals = weights.new_zeros(int(places.max()) + 1)
    index, weights = totals + is_ratio, weights * ~values.isnan()
    values, flat = values.nan_to_num(), places.flatten()
    for _ in range(8):
        of_periods = index.nan_to_num()[places]
        above, below = (values, of_periods) if is_ratio else (values - of_periods, 1.0)
        level = ((weights * above).sum(1) / (weights * below).sum(1))[:, None].nan_to_num()
        above, below = (values, level) if is_ratio else (values - level, 1.0)
        sums = [totals.index_add(0, flat, (weights * part).flatten()) for part in (above, below)]
        index = sums[0] / sums[1]
    return index


def _shared(
    kind: Kind, series: Series, regressors: Regressors, units: Tensor, fading: float
) -> list[float]:
    if not regressors.groups or len(series.y) < _FEWEST_TO_SHARE:
        return []
    steps = series.y.shape[1]
    inputs = _standardised(regressors.inputs_of(series, steps), series, units)[0]
    y = _on_scale(kind, series.y, inputs, kind != "real")[0]
    if kind == "counts":
        weights = 1 / (1 + y.nanmean(1, keepdim=True) / 4)
    else:
        typical = y.diff(dim=1).square().nanmean(1, keepdim=True)
        weights = (1 / (typical + typical.nanmedian())).nan_to_num(0.0, 0.0)
    weights, places = weights * ~y.isnan(), regressors.places(series, steps)
    first = int(places.min())
    index = _mean_departure(y, weights, places - first, kind == "counts")
    index = index.clamp(min=0.01).log() if kind == "counts" else index
    if index.isfinite().sum() < _FEWEST_TO_SHARE:
        return []
    means = [
        _mean_departure(column, weights, places - first, False) for column in inputs.unbind(-1)
    ]
    calendar = stacked(regressors.groups)[first : first + len(index)]
    x = torch.cat([calendar, *[mean.nan_to_num()[:, None] for mean in means]], 1)
    prior = _prior(regressors.groups, len(means))
    prior = prior._replace(is_pooled=torch.zeros_like(prior.is_pooled), fading=fading)
    posterior = _learned(index[None], _with_drift(x[None]), prior, False)
    return posterior.mean[0, : calendar.shape[1]].tolist()


def _standardised(inputs: Tensor, series: Series, units: Tensor) -> tuple[Tensor, Tensor]:
    """And their means beside the series' values."""
    past = inputs[:, : series.y.shape[1]].masked_fill(series.y.isnan()[..., None], torch.nan)
    centres = past.nanmean(1, keepdim=True).nan_to_num()
    return (inputs - centres) * (1 / units).nan_to_num(posinf=0.0), centres[:, 0]


def completed(inputs: Tensor, y: Tensor) -> Tensor:
    """With their means beside the last few values of y in the place of those that are unknown."""
    is_known = ~(inputs[:, : y.shape[1]] + y[..., None]).isnan()
    is_recent = is_known & (count_to_end(is_known) <= SHORT)
    recent = inputs[:, : y.shape[1]].masked_fill(~is_recent, torch.nan).nanmean(1, keepdim=True)
    return torch.where(inputs.isnan(), recent.nan_to_num(), inputs)


def _columns(series: Series, regressors: Regressors, calendar: Tensor, inputs: Tensor) -> Tensor:
    inputs = completed(inputs, series.y)
    if calendar.shape[1]:
        inputs = torch.cat([calendar[regressors.places(series, inputs.shape[1])], inputs], -1)
    return _with_drift(inputs)


def _in_lots(series: Series, columns: int, numbers: int) -> Iterator[Tensor]:
    count = max(numbers // ((columns + 1) * max(series.y.shape[1], columns)), 1)
    return iter(torch.arange(len(series.y)).split(count))


def _sample(
    kind: Kind,
    series: Series,
    regressors: Regressors,
    shared: list[float],
    units: Tensor,
    lots: int,
) -> tuple[Tensor, Tensor]:
    """y and x of the first few series."""
    calendar = calendar_columns(regressors.groups, shared)
    some = series.take(next(_in_lots(series, calendar.shape[1] + len(units) + 1, lots * _NUMBERS)))
    inputs = _standardised(regressors.inputs_of(some, some.y.shape[1]), some, units)[0]
    y = _on_scale(kind, some.y, inputs, kind != "real")[0]
    return y, _columns(some, regressors, calendar, inputs)


def _fading(y: Tensor, x: Tensor, prior: Prior, is_count: bool, period: int) -> float:
    """That under which the values before the last season would have told its pattern best."""
    later = count_to_end(~y.isnan())
    is_long = later[:, 0] > 2 * period
    y, x, is_last = y[is_long], x[is_long], later[is_long] <= period
    last = (y + 0.5).log() if is_count else y

    def error(fading: float) -> float:
        past = y.masked_fill(is_last, torch.nan)
        posterior = regress(past, x, prior._replace(fading=fading), is_count, rounds=2)
        left = (last - (x @ posterior.mean[..., None])[..., 0]).masked_fill(~is_last, torch.nan)
        return float((left - left.nanmedian(1, keepdim=True).values).abs().nanmean())

    return min([rate / period for rate in _FADINGS], key=error) if len(y) else 0.0


def learn(kind: Kind, series: Series, regressors: Regressors, period: int) -> Effects:
    """The `series` are in a random order, since the first few stand for them all.

    `period` is the longest season.
    """
    given = regressors.inputs_of(series, series.y.shape[1])
    given = given.masked_fill(series.y.isnan()[..., None], torch.nan)
    units = (given - given.nanmean(1, keepdim=True)).square().nanmean((0, 1)).sqrt().nan_to_num()
    units = units * (units > 1e-9 * given.abs().nanmean((0, 1)))
    own_groups, fading = [group for group in regressors.groups if group.is_own], 0.0
    if period > SHORT and series.spans.max() >= _SEASONS_TO_FADE * period:
        y, x = _sample(kind, series, regressors, [], units, _LEARNED_ON // 2)
        fading = _fading(y, x, _prior(own_groups, len(units)), kind == "counts", period)
    shared = _shared(kind, series, regressors, units, fading)
    prior = _prior(own_groups, bool(shared) + len(units))._replace(fading=fading)
    if shared:
        prior.mean[-2 - len(units)] = 1.0
    if len(series.y) < _FEWEST_TO_SHARE:
        prior = prior._replace(is_pooled=torch.zeros_like(prior.is_pooled))
    if len(prior.mean) > 1:
        y, x = _sample(kind, series, regressors, shared, units, _LEARNED_ON)
        prior = _learned(y, x, prior, kind == "counts").prior
    moments = prior.mean.tolist(), prior.variance.tolist()
    return Effects(shared, units.tolist(), *moments, prior.walk, fading)


def effect_on(
    kind: Kind, series: Series, regressors: Regressors, effects: Effects, is_log: bool, steps: int
) -> Effect:
    """An input that is not known ahead is taken at its recent mean, with its usual spread."""
    calendar = calendar_columns(regressors.groups, effects.shared)
    units = series.y.new_tensor(effects.units)
    own_groups = [group for group in regressors.groups if group.is_own]
    prior = _prior(own_groups, bool(effects.shared) + len(units), effects)
    length, split = series.y.shape[1], [calendar.shape[1], len(units), 1]

    def of_lot(rows: Tensor) -> Effect:
        some = Series(*[part[rows] for part in series])
        inputs, centres = _standardised(regressors.inputs_of(some, length + steps), some, units)
        y, unit = _on_scale(kind, some.y, inputs, is_log)
        x = _columns(some, regressors, calendar, inputs)
        posterior = regress(y, x[:, :length], prior, kind == "counts")
        of_calendar, of_inputs, _ = (unit * posterior.mean).split(split, 1)
        ahead = torch.arange(len(y))[:, None], some.lengths[:, None] + torch.arange(steps)
        change = (x[ahead] - posterior.absorbed[:, None])[..., :-1]
        doubt = unit**2 * ((change @ posterior.cov[:, :-1, :-1]) * change).sum(-1)
        usual = inputs[:, :length].masked_fill(y.isnan()[..., None], torch.nan).nan_to_num()
        unknown = inputs[ahead].isnan() * of_inputs[:, None]
        doubt += ((unknown @ (usual.mT @ usual)) * unknown).sum(-1) / (~y.isnan()).sum(1)[:, None]
        offset = unit * (x[..., :-1] @ posterior.mean[:, :-1, None])[..., 0]
        of_inputs = of_inputs * (1 / units).nan_to_num(posinf=0.0)
        return Effect(offset, doubt, posterior.used, of_calendar, of_inputs, centres)

    if len(prior.mean) == 1:
        shapes = (length + steps,), (steps,), (), (0,), (0,), (0,)
        return Effect(*[series.y.new_zeros(len(series.y), *shape) for shape in shapes])
    parts = map(of_lot, _in_lots(series, len(prior.mean), _NUMBERS))
    return Effect(*map(torch.cat, zip(*parts, strict=True)))

"""What `fit` and Lightning settle about a model from its training data, before they learn."""

import torch
from torch import Tensor

from torchbellman.fitting.parameters import Vector, learned_entries
from torchbellman.fitting.starting_values import candidates
from torchbellman.inference import whole_series
from torchbellman.inference.adjustments import Adjustment
from torchbellman.inference.arguments import Arguments
from torchbellman.inference.binding import Bound, bind
from torchbellman.inference.start_from_data import bind_whole
from torchbellman.layer import BellmanFilterLayer
from torchbellman.layer_base import Layer
from torchbellman.models.components.dated import Holidays
from torchbellman.models.families.family import BuiltIn
from torchbellman.tables.table import Table

# A holiday is compared with the same time of the week, up to this many weeks before and after.
_WEEKS = 3
_DAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"


def free_driven_start(layer: BellmanFilterLayer, bound: Bound) -> list[Adjustment]:
    """States that inputs drive have no stationary law: that of the first step would have its
    inputs hold since for ever."""
    model, dynamics = layer._model(), bound.problem.dynamics
    driven = model.transition.driven_states(dynamics.size)
    is_due = model.initial is None and model.allows("driven_start") and not model.frees_driven
    if not (is_due and driven and dynamics.intercept.shape[1] > 1):  # type: ignore[union-attr]
        return []
    layer._remember(model.record._replace(frees_driven=True), model.fitted_start)
    names = [model.transition.state_names(dynamics.size)[k] for k in driven]
    what = f"the start of {', '.join(names)} is free, and not stationary"
    return [Adjustment.by_rule("driven_start", what, "inputs drive it, and their past is unknown")]


def _steps_in_a_week(table: Table) -> int:
    """Zero if it has no whole week."""
    if table.is_uneven:
        return 0
    weeks = table.periods()[0].days()[0].astype(int) // 7
    return int((weeks == weeks[0] + 1).sum()) if weeks[-1] > weeks[0] + 1 else 0


def _against_other_weeks(signal: Tensor, is_usual: Tensor, week: int) -> Tensor:
    """How far each value is from the usual ones at the same time in the weeks around it."""
    usual = torch.nn.functional.pad(
        signal.where(is_usual, torch.nan), (_WEEKS * week,) * 2, value=torch.nan
    )
    steps = signal.shape[1]
    others = [usual[:, k * week :][:, :steps] for k in range(2 * _WEEKS + 1) if k != _WEEKS]
    return signal - torch.stack(others).nanmedian(0).values


def _spared_days(part: Holidays, signal: Tensor, inputs: dict[str, Tensor], week: int) -> Tensor:
    """For each regressor and day of the week, whether its effect there is nearer to none than to
    that on working days."""
    weekday = inputs[part.weekday_input].expand_as(signal)
    marks = [inputs[name].expand_as(signal) > 0 for name in part.regressors]
    is_usual, weekend = ~torch.stack(marks).any(0), part.weekend()
    gaps = _against_other_weeks(signal, is_usual, week)
    is_working = ~torch.isin(weekday, weekday.new_tensor(weekend))
    level = signal.where(is_usual & is_working, torch.nan).nanmean(1, keepdim=True)
    spared = torch.zeros(len(marks), 7, dtype=torch.bool, device=signal.device)
    for row, is_marked in enumerate(marks):
        effect = gaps[is_marked & is_working].nanmean()
        for day in weekend:
            own = gaps[is_marked & (weekday == day)].nanmean()
            if own.isnan():  # None was seen. It would make that day what it makes a working day.
                own = effect - (signal - level)[is_usual & (weekday == day)].nanmean()
            spared[row, day] = own.abs() < (own - effect).abs()
    return spared


def spare_weekends(layer: BellmanFilterLayer, bound: Bound, table: Table) -> list[Adjustment]:
    """A holiday that empties a working day does nothing to a day that is empty anyway."""
    found, family, inputs = [], layer.observation, bound.call.inputs
    for part in [own for own in layer.modules() if isinstance(own, Holidays)]:
        part.spared = None
        can_read = isinstance(family, BuiltIn) and family.likelihood_kind != "custom"
        if not (can_read and part.weekday_input in inputs and bound.model.allows("holidays")):
            continue
        readings = family.readings(bound.y, bound.call)
        signal = (readings.signal - readings.intercept).nanmean(-1)
        week = _steps_in_a_week(table)
        if not week or not (spared := _spared_days(part, signal, inputs, week)).any():
            continue
        part.spared = spared
        for name, days in zip(part.regressors, spared.tolist(), strict=True):
            if names := [f"{_DAYS[k]}s" for k in range(7) if days[k]]:
                what = f"{name!r} has no effect on {' or '.join(names)}"
                why = "those days are much the same with it and without"
                found.append(Adjustment.by_rule("holidays", what, why))
    return found


@torch.no_grad()
def start_in_the_units_of_time(layer: BellmanFilterLayer, data: Arguments) -> list[Adjustment]:
    """For data with times, and an optimiser that takes small steps.

    A start that suits days is absurd in seconds.
    """
    model, entries = layer._model(), learned_entries(layer)
    is_due = model.record.method is None and model.allows("time_scale")
    if not is_due or any(entry.per_series for entry in entries):
        return []

    def tried() -> tuple[float, Tensor]:
        path = whole_series.attempt(bind_whole(model, data, whole_path=False), "bellman")
        value = torch.where(path.converged, path.log_likelihood, -torch.inf).sum()
        return float(value), vector.read()

    bound, vector = bind(model, data), Vector(entries, 1, data.y.device)
    own = tried()
    best = max([own, *[tried() for _ in candidates(layer, bound, 1)]], key=lambda each: each[0])
    vector.write(best[1])
    what, why = "training starts from values read from the data", "they fit better, at these times"
    return [] if best is own else [Adjustment.by_rule("time_scale", what, why)]


@torch.no_grad()
def suit_to_data(layer: BellmanFilterLayer, bound: Bound, table: Table) -> list[Adjustment]:
    return free_driven_start(layer, bound) + spare_weekends(layer, bound, table)


def suit_each(layer: Layer, bounds: list[Bound], table: Table) -> list[Adjustment]:
    """The layer of each regime to its own bound. What is done to several is listed once."""
    pairs = zip(layer._filters, bounds, strict=True)
    found = [each for own, bound in pairs for each in suit_to_data(own, bound, table)]
    return list(dict.fromkeys(found))

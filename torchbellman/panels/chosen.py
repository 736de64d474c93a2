"""The model that has most weight in one series, as a layer in the series' own units."""

from dataclasses import replace

import numpy as np
import torch

from torchbellman.layer import BellmanFilterLayer
from torchbellman.models.components import Regression
from torchbellman.models.components.dated import FromCalendar
from torchbellman.models.families import Gaussian, LogNormal, NegativeBinomial
from torchbellman.models.families.observation import Observation
from torchbellman.models.transitions import InitialState
from torchbellman.panels import filters, prediction
from torchbellman.panels.candidates import transition_of
from torchbellman.panels.effects import completed
from torchbellman.panels.pool import Panel
from torchbellman.panels.sources import input_names
from torchbellman.panels.terms import Terms, groups_of
from torchbellman.tables.periods import Periods
from torchbellman.tables.table import Table


class Pattern(Regression, FromCalendar):
    """The sum of the calendar's columns by their `weights`, as one regressor with coefficient 1."""

    def __init__(self, name: str, terms: Terms, weights: dict[str, list[float]]) -> None:
        super().__init__(name, coefficients=1.0, name=name)
        self.terms, self.weights = terms, weights

    def inputs_in(self, periods: Periods) -> dict[str, np.ndarray]:  # type: ignore[override]
        groups = [group for group in groups_of(periods, self.terms) if group.name in self.weights]
        return {self.name: np.sum([group.values @ self.weights[group.name] for group in groups], 0)}


def _patterns(panel: Panel, shared: list[float], coefficients: list[float]) -> list[Pattern]:
    """`coefficients` are a series' own, as in `Effect.calendar`."""
    by_pattern: dict[str, dict[str, list[float]]] = {}
    of_panel, of_series = iter(coefficients[-1] * value for value in shared), iter(coefficients)
    for group in panel.regressors.groups:
        pattern = "holiday" if group.name.startswith("holiday") else "calendar"
        by_pattern.setdefault(pattern, {})[group.name] = [
            next(of_panel, 0.0) + (next(of_series) if group.is_own else 0.0) for _ in group.values.T
        ]
    return [
        Pattern(name, panel.pool.terms, weights)
        for name, weights in by_pattern.items()
        if any(map(any, weights.values()))
    ]


def chosen_for(panel: Panel) -> tuple[BellmanFilterLayer, Table]:
    """For a panel of one series; with the table that the model saw."""
    if not panel.kinds:
        raise ValueError(f"no data, and so no model: {panel.table.name_series([0])}")
    ((kind, series),) = panel.kinds.items()
    block, names = panel.block(kind, series, 0), input_names(panel.table)
    candidates, population = prediction.candidates_of(block), block.population
    outcomes = [filters.outcome_of(candidate, block) for candidate in candidates]
    best = int(
        prediction.shares_of(block, [outcome.log_likelihood for outcome in outcomes]).argmax()
    )
    candidate, found = candidates[best], outcomes[best]
    effect, drift = block.effects[candidate.is_log], float(filters.drift_of(candidate, block))
    intercept = found.first[0] - drift - effect.inputs[0] @ effect.centres[0]
    level = series.y[:, series.spans - 1]
    variance_factor = filters.variance_factor(
        candidate, series.y, level.log() if candidate.is_log else level
    )
    sd = found.unit[0] * (found.variance[0] * variance_factor[0, 0]).sqrt()
    family: Observation
    if kind == "counts":
        family = NegativeBinomial(
            intercept=intercept, concentration=sd.new_tensor(candidate.concentration)
        )
    elif candidate.is_log:
        family = LogNormal(intercept=intercept, scale=sd)
    else:
        family = Gaussian(intercept=intercept, cov=sd**2)
    spread = population.spread if kind == "counts" else filters.VAGUE
    transition, start = transition_of(candidate, block.periods, spread, float(sd), drift)
    for pattern in _patterns(panel, population.effects.shared, effect.calendar[0].tolist()):
        transition += pattern
    if names:
        transition += Regression(names, coefficients=effect.inputs[0], name="inputs")
    start = torch.cat([start, start.new_zeros(len(transition.state_names()) - len(start))])
    initial = InitialState(0.0, start, fixed=True)
    inputs = completed(panel.regressors.inputs_of(series, series.y.shape[1]), series.y)
    table = replace(
        panel.table,
        y=series.y[..., None],
        inputs=dict(zip(names, inputs.unbind(-1), strict=True)),
        lengths=series.lengths,
        starts=panel.table.starts + series.firsts.numpy(),
        adjustments=(),
    )
    return BellmanFilterLayer(transition, family, initial, estimate="moments").double(), table

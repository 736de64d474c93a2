"""Standard errors for a layer that another optimiser has fitted."""

import copy
from dataclasses import replace

from torch import Tensor

from torchbellman.fitting.data import as_data, model_for_table
from torchbellman.fitting.lbfgs import Point
from torchbellman.fitting.maximisation import MAX_HESSIAN
from torchbellman.fitting.objective import Objective
from torchbellman.fitting.parameters import Vector, learned_entries
from torchbellman.fitting.regimes.objective import SwitchingObjective
from torchbellman.fitting.uncertainty import assess
from torchbellman.layer import BellmanFilterLayer
from torchbellman.switching import SwitchingLayer
from torchbellman.tables.table import Table

# At this expected rise the estimates are about 0.3 standard errors from the maximum.
_NEAR_ENOUGH = 0.1
_PRECISION = 1e-10


def standard_errors(
    layer: BellmanFilterLayer | SwitchingLayer, table: Table, method: str
) -> tuple[dict[str, Tensor], dict[str, Tensor]] | None:
    """By name, and which estimates are on the boundary; `None` if they are not at a maximum.

    Also `None` for very many parameters, those of a user's module, or some that differ by series.
    """
    layer = copy.deepcopy(layer).double()
    entries = learned_entries(layer)
    if any(entry.value is None or entry.value.per_series for entry in entries):
        return None
    vector = Vector(entries, 1, table.y.device)
    if not 0 < vector.free().sum() <= MAX_HESSIAN:
        return None
    table, x = replace(table, y=table.y.double()), vector.read()
    objective = (
        SwitchingObjective(model_for_table(layer, table), as_data(table), vector)
        if isinstance(layer, SwitchingLayer)
        else Objective(layer, table, vector, method)
    )
    point = Point(x, *objective(x))
    found = assess(objective, point, _PRECISION)
    if not (point.value.isfinite() & (found.expected_rise < _NEAR_ENOUGH)).all():
        return None
    return vector.by_name(found.standard_error[0]), vector.by_name(found.on_boundary[0])

"""What Lightning does for a bare layer with regimes, before and after it trains."""

import torch

from torchbellman.engines.problem import Keep
from torchbellman.fitting.data import bind_regimes
from torchbellman.fitting.parameters import Vector, learned_entries
from torchbellman.fitting.regimes import health, starts
from torchbellman.fitting.regimes.order import have_twins
from torchbellman.inference.adjustments import Adjustment
from torchbellman.inference.switching.filtering import run_filter
from torchbellman.switching import SwitchingLayer
from torchbellman.tables.table import Table


def _vector_of(layer: SwitchingLayer, table: Table) -> Vector | None:
    entries = learned_entries(layer)
    is_one_set = not any(entry.per_series for entry in entries)
    return Vector(entries, 1, table.y.device) if is_one_set else None


@torch.no_grad()
def start_apart(layer: SwitchingLayer, table: Table) -> list[Adjustment]:
    """Regimes that start alike are at a saddle, which small steps take long to leave."""
    model, vector = layer._model(), _vector_of(layer, table)
    is_due = model.record.method is None and model.allows("regime_starts")
    if not is_due or vector is None or not have_twins(layer, vector):
        return []

    def height(x: torch.Tensor) -> float:
        vector.write(x)
        run = run_filter(bind_regimes(layer, table), Keep.MOMENTS, quiet=True)
        return float(torch.where(run.failure < 0, run("total"), -torch.inf).sum())

    groups = starts.apart(layer, bind_regimes(layer, table), vector)
    if not (points := [x for group in groups for x in group]):
        return []
    vector.write(max(points, key=height))
    what, why = "training starts from values read from the data", "the regimes started alike"
    return [Adjustment.by_rule("regime_starts", what, why)]


@torch.no_grad()
def warn_of_false_regimes(layer: SwitchingLayer, table: Table) -> None:
    if (vector := _vector_of(layer, table)) is not None:
        bound = bind_regimes(layer, table)
        run = run_filter(bound, Keep.MOMENTS, quiet=True)
        health.warn_of(health.examine(bound, run, vector), table)

"""All that is done to a panel or its models unasked, and the warnings among that."""

import math
import warnings

import torch
from torch import Tensor

from torchbellman.inference.adjustments import Adjustment
from torchbellman.panels.filters import MOST_SURPRISE
from torchbellman.panels.learning import TRUST
from torchbellman.panels.mixture import FAR
from torchbellman.panels.pool import Panel
from torchbellman.panels.series import Kind
from torchbellman.panels.sources import input_names
from torchbellman.tables.table import Table

_SCREEN, _OWN_MODEL = "screen=False", "a model of your own, such as `layer()`"


def _in_table(panel: Panel, flags: Tensor) -> Tensor:
    """From the screened steps to the table's."""
    rows, steps = flags.nonzero().T
    in_table = torch.zeros(panel.table.y.shape[:2], dtype=torch.bool)
    in_table[rows, steps + panel.screened.ends[rows] - flags.shape[1]] = True
    return in_table


def _of_values(panel: Panel) -> list[Adjustment]:
    screened, memory = panel.screened, panel.pool.memory
    rules = [
        ("zeros are left out", "they come before a launch", screened.is_early),
        ("zeros are forecast apart", "the other values leave them no chance", screened.is_idle),
        ("outliers are left out", "they stand out alone, and do not recur", screened.is_spike),
        ("falls are left out", "they correct a running total", screened.is_fall),
    ]
    what = "increases are forecast, so it cannot fall"
    return [
        Adjustment(what, "it is a running total", _SCREEN, screened.is_total),
        *[Adjustment(what, why, _SCREEN, _in_table(panel, flags)) for what, why, flags in rules],
        Adjustment(
            f"only the last {memory:,} steps are used",
            "earlier ones cost time and say little",
            _OWN_MODEL,
            screened.ends > memory,
        ),
    ]


def _unused_columns(table: Table) -> list[Adjustment]:
    if not (names := list(table._unused)):
        return []
    what = f"the columns {names} are not used"
    return [Adjustment(what, "they were given no role", f"inputs={names}, and then future=")]


def _of_inputs(panel: Panel) -> list[Adjustment]:
    """Those that bear on the forecast."""
    adjustments, names, count = [], input_names(panel.table), len(panel.table.y)
    ahead = panel.table.lengths[:, None] + torch.arange(panel.steps)
    future = panel.regressors.inputs[torch.arange(count)[:, None], ahead]
    for place, name in enumerate(names):
        is_unseen = torch.zeros(count, dtype=torch.bool)
        for kind, series in panel.kinds.items():
            is_unseen[series.rows] = not panel.pool.populations[kind].effects.units[place]
        # One that says when a series is closed acts on its zeros instead.
        past = panel.regressors.inputs[:, : panel.table.y.shape[1], place]
        is_unseen &= ~((past == 0).any(1) & panel.screened.is_idle.any(1) & (past.abs() > 0).any(1))
        what, why = f"the input {name!r} has no effect", "it had not varied at the fit"
        adjustments.append(Adjustment(what, why, "fit again once it has", is_unseen))
    what = "inputs are taken at their recent means, with wider intervals"
    is_absent = future.isnan().flatten(1).any(1) & (panel.screened.ends > 0)
    return [
        *adjustments,
        Adjustment(what, "some of their future is not given", "future=", is_absent),
    ]


def _of_models(panel: Panel) -> list[Adjustment]:
    populations = {kind: panel.pool.populations[kind] for kind in panel.kinds}
    others: list[Kind] = [kind for kind in populations if kind != "counts"]
    rules = [(f"a mean leaves out {FAR:.2%} of each tail", "a far tail could make it up")]
    if populations.keys() - {"real"}:
        what = "above its recent values, a series grows linearly"
        rules.append((what, "a logarithm would compound a trend"))
    if others:
        what = (
            f"likelihoods count to the power {TRUST[others[0]]:g}, errors up to "
            f"{MOST_SURPRISE**0.5:g} sd, and outliers less in the effects"
        )
        rules.append((what, "Gaussian models make too much of outliers"))
    for fading in {population.effects.fading for population in populations.values()} - {0.0}:
        what = f"in the effects, a value's weight halves in {math.log(2) / fading:.0f} steps"
        rules.append((what, "the pattern has changed of late"))
    for kind in others:
        widths = populations[kind].widths
        if set(widths) != {1.0}:
            what = (
                f"intervals of {kind} series are {widths[0]:.2f} to {widths[-1]:.2f} times as wide"
            )
            rules.append((what, "so they would have covered in the last windows"))
    return [Adjustment(what, why, _OWN_MODEL) for what, why in rules]


def adjustments_of(panel: Panel) -> list[Adjustment]:
    adjustments = [*panel.table.adjustments, *_unused_columns(panel.table), *_of_values(panel)]
    adjustments += _of_inputs(panel) + _of_models(panel)
    return [
        adjustment
        for adjustment in adjustments
        if adjustment.where is None or adjustment.where.any()
    ]


def warn_of_unused(table: Table) -> None:
    for adjustment in _unused_columns(table):
        warnings.warn(f"{adjustment.what}; for regressors, give {adjustment.switch}", stacklevel=3)


def warn_of_doubts(panel: Panel) -> None:
    table, screened = panel.table, panel.screened
    doubts = [
        ("no data, and so no forecast", screened.ends == 0),
        (
            "a last value is left out as an outlier, though it could begin a new level",
            screened.is_spike[:, -1],
        ),
        *[
            (f"{adjustment.what}, since {adjustment.why} ({adjustment.switch})", adjustment.where)
            for adjustment in _of_inputs(panel)
        ],
    ]
    for words, where in doubts:
        if where is not None and (rows := where.nonzero()[:, 0].tolist()):
            named = "" if table.series is None else f": {table.name_series(rows)}"
            warnings.warn(words + named, stacklevel=3)

"""Estimates by name, as a frame and as text."""

import math
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from torchbellman.engines.problem import Path
from torchbellman.fitting.parameters import learned_entries
from torchbellman.fitting.time_scales import in_readable_units
from torchbellman.inference.binding import Bound
from torchbellman.maths.linalg import diagonal, solve
from torchbellman.models.components.regression import Regression
from torchbellman.models.components.structural import Structural
from torchbellman.tables.table import Table

Coefficients = dict[str, list[Tensor]]
# The note on a coefficient that the start moves by more than this many standard deviations.
HELD, _HELD_FROM = "held by the start", 0.3


def natural_values(network: nn.Module, rows: Tensor | None = None) -> dict[str, Tensor]:
    """Every learned value by name. Of those with an axis of series, `rows` picks some."""
    values = {}
    for entry in learned_entries(network):
        value = entry.natural(entry.parameter.detach().double()).clone()
        values[entry.name] = value
        if rows is not None and entry.per_series:  # A row beyond them is that of a new series.
            usual = entry.natural(entry.parameter.detach().double().mean(0, True))
            values[entry.name] = torch.cat([value, usual])[rows]
    return values


def _pull_of_start(bound: Bound, mean: Tensor, cov: Tensor, fixed: list[int]) -> Tensor:
    """How far the default start holds the `fixed` states from where the data would put them."""
    start = bound.start
    if start.root is None or start.diffuse is not None:
        return torch.zeros_like(bound.states_from(mean)[0])
    prior, gap = start.cov()[..., fixed, :][..., fixed], (mean - start.mean)[..., fixed, None]
    force = solve(prior.expand(len(gap), -1, -1, -1), gap)
    return bound.states_from((cov[..., fixed] @ force)[..., 0])[0]


def coefficients(bound: Bound, path: Path, unknown: Tensor, columns: list[str]) -> Coefficients:
    """Each series' fixed regression coefficients given all of y, their standard deviations, and
    whether the start holds them back.

    They are NaN where the data leave them `unknown`.
    """
    transition = bound.model.transition
    if (
        not isinstance(transition, Structural)
        or path.mean is None
        or path.cov is None
        or not bound.y.numel()
    ):
        return {}
    mean, cov = bound.states_from(path.mean[:, -1:], path.cov[:, -1:])
    moments = [
        torch.where(unknown, math.nan, v[:, 0]) for v in (mean, diagonal(cov).clamp(min=0).sqrt())
    ]
    names = [
        f"{part.name}.{own}"
        for part in transition.parts()
        for own in (part.labels(columns) if isinstance(part, Regression) else part.state_names())
    ]
    if not (fixed := list(transition.roles(len(names)).fixed)):
        return {}
    pull = _pull_of_start(bound, path.mean[:, -1:], path.cov[:, -1:], fixed)[:, 0]
    moments.append(pull.abs() > _HELD_FROM * moments[1])
    return {names[i]: [part[:, i] for part in moments] for i in fixed}


def estimates_frame(
    network: nn.Module,
    table: Table,
    values: dict[str, Tensor],
    fixed_effects: Coefficients,
    errors: dict[str, Tensor] | None = None,
    on_boundary: dict[str, Tensor] | None = None,
) -> pd.DataFrame:
    """A row for each number. What all series share has no series name."""
    rows: list[tuple[Any, ...]] = []
    labels = table.series or [""]
    for entry in learned_entries(network):
        name = entry.name
        error = torch.full_like(values[name], math.nan) if errors is None else errors[name]
        value, error, unit = in_readable_units(entry, values, error.to(values[name]), table)
        boundary = torch.zeros_like(value) if on_boundary is None else on_boundary[name]
        columns = torch.stack([value, error.to(value), boundary.to(value)], -1).cpu()
        shown = entry.labels(table.columns)
        blocks = columns.reshape(-1, *entry.shape, 3).numpy()
        for label, block in zip(labels if entry.per_series else [""], blocks, strict=True):
            for index, own in shown:
                estimate, spread, flag = block[index].tolist()
                note = "not identified" if errors and math.isnan(spread) else ""
                note = "on the boundary" if flag else note
                rows.append((label, own, estimate, spread, unit, note))
    for name, parts in fixed_effects.items():
        for label, mean, spread, is_held in zip(labels, *[v.tolist() for v in parts], strict=True):
            note = "not identified" if math.isnan(mean) else HELD if is_held else "a state"
            rows.append((label, name, mean, spread, "", note))
    frame = pd.DataFrame(
        rows, columns=["series", "parameter", "estimate", "standard_error", "unit", "note"]
    )
    frame = frame if frame["unit"].ne("").any() else frame.drop(columns="unit")
    if table.series is None or all(row[0] == "" for row in rows):
        return frame.drop(columns="series").set_index("parameter")
    return frame.set_index(["series", "parameter"]).rename_axis([table.series_name, "parameter"])


def as_text(frame: pd.DataFrame) -> str:
    frame = frame.loc[:, (frame.notna() & frame.ne("")).any()]
    return (
        frame.to_string(float_format="{:.5g}".format, na_rep="-", max_rows=60)
        if len(frame)
        else "(nothing is learned)"
    )

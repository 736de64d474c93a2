"""Estimates by name, as a frame and as text."""

import math
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from torchbellman.engines.problem import Path
from torchbellman.fitting.parameters import learned_entries
from torchbellman.inference.binding import Bound
from torchbellman.maths.linalg import diagonal
from torchbellman.models.components.regression import Regression
from torchbellman.models.components.structural import Structural
from torchbellman.tables.table import Table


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


def coefficients(
    bound: Bound, path: Path, unknown: Tensor, columns: list[str]
) -> dict[str, tuple[Tensor, Tensor]]:
    """Each series' fixed regression coefficients and their standard deviations, given all of y.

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
    return {
        names[i]: (moments[0][:, i], moments[1][:, i]) for i in transition.roles(len(names)).fixed
    }


def estimates_frame(
    network: nn.Module,
    table: Table,
    values: dict[str, Tensor],
    fixed_effects: dict[str, tuple[Tensor, Tensor]],
    errors: dict[str, Tensor] | None = None,
    on_boundary: dict[str, Tensor] | None = None,
) -> pd.DataFrame:
    """A row for each number. What all series share has no series name."""
    rows: list[tuple[Any, ...]] = []
    labels = table.series or [""]
    for entry in learned_entries(network):
        name, value = entry.name, values[entry.name]
        error = torch.full_like(value, math.nan) if errors is None else errors[name]
        boundary = torch.zeros_like(value) if on_boundary is None else on_boundary[name]
        columns = torch.stack([value, error.to(value), boundary.to(value)], -1).cpu()
        shown = entry.labels(table.columns)
        blocks = columns.reshape(-1, *entry.shape, 3).numpy()
        for label, block in zip(labels if entry.per_series else [""], blocks, strict=True):
            for index, own in shown:
                estimate, spread, flag = block[index].tolist()
                note = "not identified" if errors and math.isnan(spread) else ""
                rows.append((label, own, estimate, spread, "on the boundary" if flag else note))
    for name, (means, spreads) in fixed_effects.items():
        numbers = zip(labels, means.tolist(), spreads.tolist(), strict=True)
        rows += [
            (label, name, mean, spread, "not identified" if math.isnan(mean) else "a state")
            for label, mean, spread in numbers
        ]
    frame = pd.DataFrame(
        rows, columns=["series", "parameter", "estimate", "standard_error", "note"]
    )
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

"""Estimates by name, as a frame and as text."""

import itertools
import math
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from torchbellman.engines.problem import Path
from torchbellman.fitting.parameters import learned_entries
from torchbellman.inference.binding import Bound
from torchbellman.maths.linalg import diagonal
from torchbellman.models.components.structural import Structural
from torchbellman.tables.table import Table


def natural_values(
    network: nn.Module, rows: Tensor | None = None
) -> tuple[dict[str, Tensor], set[str]]:
    """Every learned value by name, and the names of those that lead with an axis of series."""
    entries = learned_entries(network)
    values = {
        entry.name: entry.natural(entry.parameter.detach().double()).clone() for entry in entries
    }
    varying = {
        entry.name for entry in entries if entry.value is not None and entry.value.per_series
    }
    return values | {name: values[name][rows] for name in varying if rows is not None}, varying


def coefficients(bound: Bound, path: Path, unknown: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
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
    columns = [
        torch.where(unknown, math.nan, v[:, 0]) for v in (mean, diagonal(cov).clamp(min=0).sqrt())
    ]
    owners = [part.name for part in transition.parts() for _ in part.state_names()]
    names = transition.state_names()
    return {
        f"{owners[i]}.{names[i]}": (columns[0][:, i], columns[1][:, i])
        for i in transition.roles(len(names)).fixed
    }


def estimates_frame(
    table: Table,
    values: dict[str, Tensor],
    per_series: set[str],
    fixed_effects: dict[str, tuple[Tensor, Tensor]],
    errors: dict[str, Tensor] | None = None,
    on_boundary: dict[str, Tensor] | None = None,
) -> pd.DataFrame:
    """A row for each number. What all series share has no series name."""
    rows: list[tuple[Any, ...]] = []
    labels = table.series or [""]
    for name, value in values.items():
        error = torch.full_like(value, math.nan) if errors is None else errors[name]
        boundary = torch.zeros_like(value) if on_boundary is None else on_boundary[name]
        columns = torch.stack([value, error.to(value), boundary.to(value)], -1).cpu()
        for label, block in (
            zip(labels, columns, strict=True) if name in per_series else [("", columns)]
        ):
            for index in itertools.product(*map(range, block.shape[:-1])):
                if name.endswith("cov") and len(index) == 2 and index[0] < index[1]:
                    continue
                estimate, spread, flag = block[index].tolist()
                note = (
                    "on the boundary"
                    if flag
                    else "not identified"
                    if errors and math.isnan(spread)
                    else ""
                )
                rows.append(
                    (label, f"{name}{list(index) if index else ''}", estimate, spread, note)
                )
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

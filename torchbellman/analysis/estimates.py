"""Estimates by name, as a frame and as text."""

import itertools
import math
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from torchbellman.analysis.parameters import learned_entries
from torchbellman.layer import BellmanFilterLayer
from torchbellman.models.components import Regression
from torchbellman.models.structural import Structural
from torchbellman.results import FilterResult
from torchbellman.tables.table import Table


def natural_values(network: nn.Module) -> tuple[dict[str, Tensor], set[str]]:
    """Every learned value by name, and the names of those that lead with an axis of series."""
    entries = learned_entries(network)
    values = {
        entry.name: entry.natural(entry.parameter.detach().double()).clone() for entry in entries
    }
    return values, {
        entry.name for entry in entries if entry.value is not None and entry.value.per_series
    }


def coefficients(
    layer: BellmanFilterLayer, result: FilterResult
) -> dict[str, tuple[Tensor, Tensor]]:
    """Each series' fixed regression coefficients and their standard deviations, given all of y."""
    if not isinstance(layer.transition, Structural):
        return {}
    names, found = layer.transition.state_names(), {}
    for part in layer.transition.parts():
        if isinstance(part, Regression) and isinstance(part.sd, Tensor) and not part.sd.any():
            for name in part.regressors:
                index = names.index(name)
                mean, variance = result.state.mean[:, index], result.state.cov[:, index, index]
                found[f"{part.name}.{name}"] = mean.detach(), variance.detach().clamp(min=0).sqrt()
    return found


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
        rows += [(label, name, mean, spread, "a state") for label, mean, spread in numbers]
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

"""A panel as one table, and further rows for it."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchbellman.fitting.data import as_table
from torchbellman.models.call import CLOCK_LAG
from torchbellman.tables.clock import Clock, Rows
from torchbellman.tables.reading import AbsentColumnError, columns_to_series, read_more, read_table
from torchbellman.tables.table import Table

_WAYS_TO_READ = ("dayfirst", "date_format", "decimal", "timezone", "missing_inputs", "exact_names")


def input_names(table: Table) -> list[str]:
    """Those that hold one number for each step."""
    return [name for name, values in table.inputs.items() if name != CLOCK_LAG and values.ndim == 2]


def require_a_grid(table: Table) -> None:
    if table.is_uneven:
        raise ValueError(
            "table: automatic forecasts and backtests need a grid of time, and its times are "
            'uneven; read it with a `frequency` such as "D", or use `fit` and `Report`'
        )


def as_panel(source: Any, **options: Any) -> Table:
    """With one column. Those of a wide table are its series."""
    given = options.pop("inputs") if isinstance(options.get("inputs"), Mapping) else None
    if isinstance(source, str | os.PathLike | pd.DataFrame | pd.Series):
        with warnings.catch_warnings():  # Its advice is for models that can do without a grid.
            warnings.filterwarnings("ignore", ".* which is mostly gaps")
            source = read_table(source, **options)
    elif options:
        raise ValueError(f"{', '.join(options)}: these are for reading a file or a frame")
    table = replace(as_table(source, given, None, None, torch.device("cpu")))
    require_a_grid(table)
    if len(table.columns) > 1 and table.series is not None:
        raise ValueError(f"values: expected one column to forecast, got {table.columns}")
    if len(table.columns) > 1:
        columns_to_series(table, table.columns)
    if table.y.isinf().any():
        rows = table.y.isinf().flatten(1).any(1).nonzero()[:, 0].tolist()
        raise ValueError(
            f"y: expected finite numbers or NaN, but {table.name_series(rows)} has inf"
        )
    if table.y.isnan().all():
        raise ValueError("y: expected at least one observed value")
    return table


def _read_like(table: Table, rows: Any, options: dict[str, Any]) -> Table:
    """On its clock. They may lack its inputs."""
    if not (isinstance(rows, str | os.PathLike | pd.DataFrame | pd.Series) and table.is_named):
        new = as_panel(rows, **options)
        if len(new.y) != len(table.y) or (new.names and new.names != table.names):
            raise ValueError(f"rows: without times, expected the {len(table.y)} series in order")
        starts = table.starts + table.lengths.numpy()
        return replace(new, series=table.series, starts=starts, clock=table.clock)
    reading = {key: table.options[key] for key in _WAYS_TO_READ if key in table.options}
    reading |= {"series": table.options.get("series"), "inputs": table.options.get("inputs", ())}
    reading |= {"values": table.columns} if reading["series"] or table.series is None else {}
    reading |= {"time": table.time_name} if table.time_name in getattr(rows, "columns", ()) else {}
    reading |= options | {"frequency": clock_for_more(table)}
    try:
        new = as_panel(read_more(table, rows, **reading))
    except AbsentColumnError as error:
        if error.name not in reading["inputs"]:
            raise
        rest = [name for name in reading["inputs"] if name != error.name]
        return _read_like(table, rows, options | {"inputs": rest})
    if new.series is None and table.series is not None and not reading["series"]:
        new.series = new.columns
    return new


def with_rows(table: Table, source: Any, options: dict[str, Any]) -> Table:
    """Its series, and then those that only `source` has. An input that it lacks is NaN."""
    new = _read_like(table, source, options)
    if (table.series is None) != (new.series is None):
        raise ValueError(f"rows: expected the layout of the first table, by {table.series_name}")
    names = {str(name): name for name in table.series or [""]}
    names |= {str(name): name for name in new.series or [""] if str(name) not in names}
    places = {name: row for row, name in enumerate(names)}
    rows = [np.arange(len(table.y)), np.array([places[str(name)] for name in new.series or [""]])]
    starts, ends = np.full(len(names), 2**62), np.full(len(names), -(2**62))
    for part, its_rows in zip((table, new), rows, strict=True):
        starts[its_rows] = np.minimum(starts[its_rows], part.starts)
        ends[its_rows] = np.maximum(ends[its_rows], part.starts + part.lengths.numpy())
    keys = input_names(table)
    grid = torch.full((1 + len(keys), len(names), (ends - starts).max()), torch.nan).double()
    for part, its_rows in zip((table, new), rows, strict=True):
        series, step = np.nonzero(~np.isnan(part.y[..., 0].numpy()))
        cells = its_rows[series], (part.starts - starts[its_rows])[series] + step
        for target, values in zip(grid, [part.y[..., 0], *map(part.inputs.get, keys)], strict=True):
            if values is not None:
                target[cells] = values.expand(part.y.shape[:2]).double()[series, step]
    return replace(
        table,
        y=grid[0, ..., None],
        inputs=dict(zip(keys, grid[1:], strict=True)),
        lengths=torch.from_numpy(ends - starts),
        starts=starts,
        series=None if table.series is None else list(names.values()),
        clock=new.clock,
        adjustments=(),
    )


def clock_for_more(table: Table) -> Clock:
    """That on which further rows are read."""
    return table.clock if isinstance(table.clock, Rows) else table.clock.without_own_times()

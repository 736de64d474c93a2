"""The inputs of the steps to forecast."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import pandas as pd
import torch
from torch import nn

from torchbellman.models.call import CLOCK_LAG, GAP, GivenInputs
from torchbellman.models.families.observation import Observation
from torchbellman.tables.reading import AbsentColumnError, read_table
from torchbellman.tables.table import Table

Future: TypeAlias = GivenInputs | Table | pd.DataFrame | str | os.PathLike[str] | None
_SOURCES = str, os.PathLike, pd.DataFrame


def future_inputs(table: Table, future: Future, steps: int, model: nn.Module) -> GivenInputs | None:
    """The inputs of the `steps` after each series' last, matched by series and time."""
    known = table.calendar(model, steps) | ({GAP: table.gaps(steps)} if table.is_uneven else {})
    optional = [
        key
        for part in model.modules()
        if isinstance(part, Observation)
        for key in part.future_defaults()
    ]
    own = replace(table, inputs={k: v for k, v in table.inputs.items() if k not in known})
    given, lag = _matched(own, future, steps, optional), table.clock_lag(steps)
    if not isinstance(given, Mapping | None):
        return given
    return {**known, **(given or {}), **({} if lag is None else {CLOCK_LAG: lag})} or None


def read_ahead(
    read: Callable[..., Table], options: dict[str, Any], optional: Sequence[str] = ()
) -> Table:
    """It may lack `optional` inputs; and without a column of series, it holds for all of them."""
    try:
        return read(**options)
    except AbsentColumnError as error:
        if error.name is not None and error.name == options.get("series"):
            return read_ahead(read, options | {"series": None}, optional)
        rest = [name for name in options["inputs"] if name != error.name]
        if error.name not in optional or not rest:
            raise ValueError(f"future: {error}") from None
        return read_ahead(read, options | {"inputs": rest}, optional)
    except ValueError as error:
        raise ValueError(f"future: {error}") from None


def _read(table: Table, future: Any, optional: Sequence[str] = ()) -> Table:
    options = {"inputs": list(table.inputs), "time": False} | table.options
    return read_ahead(partial(read_table, future, values=[]), options, optional)


def times_in(table: Table, future: Future) -> pd.Index | None:
    """The distinct ones of further rows for this table, if they have any."""
    found = _read(table, future) if isinstance(future, _SOURCES) else future
    if not (isinstance(found, Table) and found.is_named):
        return None
    return found.frame({"": found.y.sum(-1)}).index.get_level_values(-1).unique().sort_values()


def _matched(table: Table, future: Future, steps: int, optional: list[str]) -> GivenInputs | None:
    if isinstance(future, _SOURCES):
        future = _read(table, future, optional)
    if not isinstance(future, Table):
        return future
    given = future.frame(
        {
            name: value.expand(len(future.y), -1)
            for name, value in future.inputs.items()
            if name != GAP
        }
    )
    wanted = table.frame({"": torch.zeros(len(table.y), steps)}, ahead=True).index
    if not table.is_named:
        given = given.iloc[: len(wanted)].set_axis(wanted[: len(given)])
    matched = given.reindex(
        wanted if given.index.nlevels == wanted.nlevels else wanted.get_level_values(-1)
    )
    absent = matched.isna().any(axis=1).to_numpy()
    if absent.any():
        series, step = divmod(int(absent.argmax()), steps)
        raise ValueError(
            f"future: expected inputs for {table.place(series, int(table.lengths[series]) + step)}"
        )
    return {
        name: torch.tensor(matched[name].to_numpy()).reshape(-1, steps).to(table.y.device)
        for name in matched
    }

"""The inputs of the steps to forecast."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import pandas as pd
import torch

from torchbellman.models.call import CLOCK_LAG, GivenInputs
from torchbellman.tables.reading import read_table
from torchbellman.tables.table import Table

Future: TypeAlias = GivenInputs | Table | pd.DataFrame | str | os.PathLike[str] | None


def future_inputs(table: Table, future: Future, steps: int) -> GivenInputs | None:
    """The inputs of the `steps` after each series' last, matched by series and time."""
    given, lag = _matched(table, future, steps), table.clock_lag(steps)
    if lag is None or not isinstance(given, Mapping | None):
        return given
    return {**(given or {}), CLOCK_LAG: lag}


def _matched(table: Table, future: Future, steps: int) -> GivenInputs | None:
    if isinstance(future, str | os.PathLike | pd.DataFrame):
        options: dict[str, Any] = {"inputs": list(table.inputs), "time": False} | table.options
        try:
            future = read_table(future, **options, values=[])
        except ValueError as error:
            if f"no column is named {options.get('series')!r}" not in str(error):
                raise
            future = read_table(
                future, **options | {"series": None}, values=[]
            )  # One future for all.
    if not isinstance(future, Table):
        return future
    given = future.frame(
        {name: value.expand(len(future.y), -1) for name, value in future.inputs.items()}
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

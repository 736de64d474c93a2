"""From a frame or a file to a `Table`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch

from torchbellman.tables.clock import Clock, place_in_time
from torchbellman.tables.dates import to_times
from torchbellman.tables.files import TIME_NAMES, name_key, read_file, tidy
from torchbellman.tables.numbers import is_missing, looks_numeric, place, to_numbers
from torchbellman.tables.table import Table

MAX_CELLS = 50_000_000
_MERGES = ("sum", "mean", "first", "last")
Names = str | Sequence[str]


def read_table(
    source: Any,
    *,
    values: Names | None = None,
    time: str | Literal[False] | None = None,
    series: str | None = None,
    inputs: Names = (),
    columns_as_series: bool = False,
    frequency: str | float | None = None,
    duplicates: Literal["sum", "mean", "first", "last"] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    max_cells: int = MAX_CELLS,
) -> Table:
    """Read series from a pandas frame or series, or from a CSV or Parquet file.

    Rows are sorted by time, and an absent period becomes a missing observation. Names match
    whatever their case and spaces. What a file leaves ambiguous raises a `ValueError` that
    names the option which settles it.

    Args:
        source: The frame, series or path.
        values: The observed columns; by default all that have no other role.
        time: The column of dates or numbers. By default a frame's index, or the column that
            looks like time. `False` takes the rows as they come.
        series: In a long table, the column that names each row's series.
        inputs: Columns for the model's `inputs`. Where a row has no observation, a gap in them
            takes the value before it.
        columns_as_series: Make each of `values` a series, not a column of one series.
        frequency: The length of a period: a number, a pandas alias such as `"D"`, `"B"` or
            `"M"`, or `"rows"` for one step at each distinct time. By default it is inferred.
        duplicates: How to merge rows with the same series and time. By default they are refused.
        dayfirst: Whether 01/02/2024 is the first of February.
        date_format: A `strptime` format, for dates that are not recognised.
        decimal: `"."` or `","`.
        separator: The character between fields.
        encoding: The file's encoding.
        max_cells: The most numbers that the table may hold once its gaps are filled.

    Example:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"month": ["2024-03", "2024-01", "2024-04"], "cases": [5, 2, 1]})
        >>> tb.read_table(frame).y.flatten().tolist()
        [2.0, nan, 5.0, 1.0]
    """
    if duplicates not in (None, *_MERGES):
        raise ValueError(f"duplicates: expected one of {_MERGES}, got {duplicates!r}")
    inputs, values = _listed(inputs), None if values is None else _listed(values)
    if isinstance(source, str | os.PathLike):
        named = [str(name) for name in (time, series, *(values or ()), *inputs) if name]
        source, separator = read_file(Path(source), named, encoding, separator)
    frame, time = _with_plain_index(source, time, series)
    roles = [_find(frame, name) for name in (series, *inputs, *(values or ())) if name is not None]
    at = (
        _guess_time(frame, roles) if time is None else None if time is False else _find(frame, time)
    )
    others = [i for i, name in enumerate(frame.columns) if i not in (*roles, at) and name != ""]
    observed = others if values is None else [_find(frame, name) for name in values]
    if frame.empty or not (observed or (inputs and values == [])):
        raise ValueError(
            f"the table has no rows or no column of values; its columns are {list(frame.columns)}"
        )
    used = [frame.iloc[:, index] for index in (*observed, *[_find(frame, name) for name in inputs])]
    numbers = np.stack(to_numbers(used, decimal, separator), 1)
    _require_inputs(used[len(observed) :], numbers[:, : len(observed)], numbers[:, len(observed) :])

    if observed and np.isnan(numbers[:, : len(observed)]).all():
        raise ValueError(
            f"the columns {[str(cells.name) for cells in used[: len(observed)]]} hold no values"
        )

    labels = None if series is None else frame.iloc[:, _find(frame, series)]
    clock, periods = Clock(), None
    if at is not None:
        clock, periods = place_in_time(
            to_times(frame.iloc[:, at], date_format, dayfirst), frequency
        )
    codes, names = _series_codes(labels, periods, len(frame))
    periods = pd.Series(codes).groupby(codes).cumcount().to_numpy() if periods is None else periods
    rows = pd.DataFrame(numbers, pd.MultiIndex.from_arrays([codes, periods]))
    if rows.index.has_duplicates:
        assert at is not None
        rows = _merge(rows, duplicates, len(observed), frame.iloc[:, at])
    grid, starts, lengths = _spread(rows, clock, max_cells)
    table = Table(
        torch.from_numpy(np.ascontiguousarray(grid[..., : len(observed)])),
        {
            name: _filled(grid[..., len(observed) + index], name)
            for index, name in enumerate(inputs)
        },
        torch.from_numpy(lengths),
        [str(frame.columns[index]) for index in observed],
        names,
        starts,
        clock,
        "time" if at is None else str(frame.columns[at]) or "time",
        "series" if labels is None else str(labels.name),
        {"time": at is not None and (frame.columns[at] or None), "series": series, "inputs": inputs}
        | {
            "frequency": "rows",
            "dayfirst": dayfirst,
            "date_format": date_format,
            "decimal": decimal,
        },
    )
    return _columns_to_series(table) if columns_as_series else table


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str | int) else list(names)


def _with_plain_index(source: Any, time: Any, series: str | None) -> tuple[pd.DataFrame, Any]:
    """The frame with what its index says moved into columns, and the time column if known."""
    if isinstance(source, pd.Series):
        source = source.to_frame("y" if source.name is None else source.name)
    if not isinstance(source, pd.DataFrame):
        raise ValueError(
            f"source: expected a pandas frame or series, or a path, got {type(source).__name__}"
        )
    index = source.index
    if index.name == "line":
        return source, time
    is_dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if is_dated or any(name is not None for name in index.names):
        names = [name or "time" for name in index.names]
        kept = [name for name in names if name not in source.columns]
        source = source.rename_axis(names).reset_index(level=kept) if kept else source
        rest = [name for name in names if series is None or name_key(name) != name_key(series)]
        time = rest[0] if time is None and len(rest) == 1 else time
    return source.set_axis(pd.RangeIndex(len(source), name="row")), time


def _find(frame: pd.DataFrame, name: Any) -> int:
    exact = [index for index, column in enumerate(frame.columns) if column == name]
    found = exact or [
        i for i, column in enumerate(frame.columns) if name_key(column) == name_key(name)
    ]
    if len(found) != 1:
        problem = "several columns are" if found else "no column is"
        raise ValueError(f"{problem} named {name!r}; the columns are {list(frame.columns)}")
    return found[0]


def _guess_time(frame: pd.DataFrame, taken: list[int]) -> int | None:
    free = [index for index in range(frame.shape[1]) if index not in taken]
    dated = [index for index in free if _holds_dates(frame.iloc[:, index])]
    found = dated or [index for index in free if name_key(frame.columns[index]) in TIME_NAMES]
    if len(found) > 1:
        raise ValueError(
            f"time: any of {list(frame.columns[found])} could be the time; name one, or set "
            "`time` to false"
        )
    return found[0] if found else None


def _holds_dates(cells: pd.Series) -> bool:
    if pd.api.types.is_datetime64_any_dtype(cells) or isinstance(cells.dtype, pd.PeriodDtype):
        return True
    first = cells[~is_missing(cells)].head(1)
    if first.empty or looks_numeric(first):
        return False
    for dayfirst in (True, False):
        try:
            return not to_times(first, None, dayfirst).empty
        except ValueError:
            continue
    return False


def _require_inputs(columns: list[pd.Series], y: np.ndarray, inputs: np.ndarray) -> None:
    needed = ~np.isnan(y).all(1) if y.shape[1] else np.ones(len(y), bool)
    for cells, gaps in zip(columns, np.isnan(inputs).T, strict=True):
        if (gaps & needed).any():
            raise ValueError(
                f"{place(cells, pd.Series(gaps & needed))}; expected a number, since this "
                "column is an input"
            )


def _series_codes(
    labels: pd.Series | None, periods: np.ndarray | None, count: int
) -> tuple[np.ndarray, list[Any] | None]:
    if labels is None:
        return np.zeros(count, np.int64), None
    blank = labels.isna() | labels.astype(str).str.strip().eq("")
    if blank.any():
        raise ValueError(f"{place(labels, blank)}; expected the name of a series in every row")
    codes, names = pd.factorize(labels, sort=True)
    if not pd.api.types.is_string_dtype(names):
        return codes, list(names)
    # Spellings that differ only in case are one series, unless they overlap in time.
    for key in (lambda name: tidy(name).casefold(), tidy):
        merged = pd.factorize(names.map(key), sort=True)[0][codes]
        if periods is None or not pd.MultiIndex.from_arrays([merged, periods]).has_duplicates:
            break
    spellings = (
        pd.Series(names.map(tidy)[codes]).groupby(merged).agg(lambda group: group.mode().iloc[0])
    )
    return merged, list(spellings)


def _merge(rows: pd.DataFrame, how: str | None, observed: int, times: pd.Series) -> pd.DataFrame:
    if how is None:
        repeated = pd.Series(rows.index.duplicated())
        raise ValueError(
            f"{place(times, repeated)}, a time that an earlier row has too; name the `series` "
            "column "
            f"if the table is long, or set `duplicates` to one of {', '.join(_MERGES)}"
        )
    groups = rows.groupby(level=[0, 1])
    if how != "sum":
        return groups.agg(how)
    # Observations add up, but their regressors do not.
    return pd.concat(
        [groups.sum(min_count=1).iloc[:, :observed], groups.mean().iloc[:, observed:]], axis=1
    )


def _spread(
    rows: pd.DataFrame, clock: Clock, max_cells: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    codes, periods = [rows.index.get_level_values(level).to_numpy() for level in (0, 1)]
    spans = pd.Series(periods).groupby(codes).agg(["min", "max"])
    starts, lengths = spans["min"].to_numpy(), (spans["max"] - spans["min"] + 1).to_numpy(copy=True)
    cells = len(lengths) * int(lengths.max()) * rows.shape[1]
    if cells > max_cells:
        first, last = clock.labels(spans.iloc[lengths.argmax()].to_numpy())
        raise ValueError(
            f"the times run from {first} to {last}, so {len(rows):,} rows would spread over "
            f"{cells:,} "
            f"cells, above the limit of {max_cells:,}; look for a stray time, or raise `max_cells`"
        )
    grid = np.full((len(lengths), lengths.max(), rows.shape[1]), np.nan)
    grid[codes, periods - starts[codes]] = rows.to_numpy()
    return grid, starts, lengths


def _filled(values: np.ndarray, name: str) -> torch.Tensor:
    filled = pd.DataFrame(values.T).ffill().bfill().to_numpy().T
    if np.isnan(filled).any():
        raise ValueError(
            f"column {name!r} is empty for a whole series; expected numbers, since it is an input"
        )
    return torch.from_numpy(filled.copy())


def _columns_to_series(table: Table) -> Table:
    if table.series is not None:
        raise ValueError("columns_as_series: expected a wide table, but `series` names a column")
    count = len(table.columns)
    table.y, table.series, table.columns = (
        table.y.permute(2, 1, 0).contiguous(),
        table.columns,
        ["value"],
    )
    table.lengths, table.starts = table.lengths.repeat(count), table.starts.repeat(count)
    return table

"""From a frame or a file to a `Table`."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import torch

from torchbellman.inference.adjustments import Adjustment
from torchbellman.models.call import CLOCK_LAG, GAP
from torchbellman.tables.clock import Clock, place_in_time
from torchbellman.tables.dates import UnclearOrderError, dated_columns, day_comes_first, to_times
from torchbellman.tables.files import TIME_NAMES, name_key, read_file, tidy
from torchbellman.tables.frames import as_plain, flat_names, lowest_names
from torchbellman.tables.frequencies import Frequency
from torchbellman.tables.numbers import looks_numeric, place, to_numbers
from torchbellman.tables.table import Table
from torchbellman.tables.uneven import Instants, as_numbers
from torchbellman.tables.zones import in_zone, zone_of_offsets

MAX_CELLS = 50_000_000
# The names of the series, times and values in the layout of Nixtla's libraries.
LONG_LAYOUT = ("unique_id", "ds", "y")
# So many rows that fill less than this share of an inferred grid may not be meant for one.
_ENOUGH_TO_TELL, _SPARSE = 10, 0.5
_MERGES = ("sum", "mean", "first", "last")
FILLS = ("previous", "interpolate", "zero", "skip")
Source: TypeAlias = pd.DataFrame | pd.Series | str | os.PathLike[str]
Names = str | Sequence[str]


class AbsentColumnError(ValueError):
    name: Any


def read_table(
    source: Source,
    *,
    values: Names | None = None,
    time: str | Literal[False] | None = None,
    series: str | None = None,
    inputs: Names = (),
    columns_as_series: bool = False,
    frequency: Frequency | None = None,
    timezone: str | None = None,
    duplicates: Literal["sum", "mean", "first", "last"] | None = None,
    missing_inputs: Literal["previous", "interpolate", "zero", "skip"] | None = None,
    exact_names: bool = False,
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
        series: In a long table, the column that names each row's series. A table with the columns
            `unique_id`, `ds` and `y` needs neither this nor `time` and `values`.
        inputs: Columns for the model's `inputs`. Where a row has no observation, a gap in them
            takes the value before it.
        columns_as_series: Make each of `values` a series, not a column of one series.
        frequency: The length of a period: a number, any frequency of pandas such as `"D"`,
            `"B"` or `"M"`, open days such as `"Mon Tue Sat"`, or `"rows"` for one step at each
            distinct time. By default it is the index's own, or inferred. `"uneven"` keeps each row
            at its own time, ties too, for a model in continuous time.
        timezone: Such as `"Europe/Berlin"`: the zone of local times, or the one to convert to.
        duplicates: How to merge rows with the same series and time. By default they are refused.
        missing_inputs: For an empty input beside an observation: take the `"previous"` value,
            `"interpolate"`, take `"zero"`, or `"skip"` the observation. By default it is refused.
        exact_names: Keep series apart whose names differ only in case or spaces.
        dayfirst: Whether 01/02/2024 is the first of February.
        date_format: A `strptime` format, for dates that are not recognised; or `"spreadsheet"`
            or `"spreadsheet-1904"` for serial numbers.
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
    for name, choice, choices in (
        ("duplicates", duplicates, _MERGES),
        ("missing_inputs", missing_inputs, FILLS),
    ):
        if choice not in (None, *choices):
            raise ValueError(f"{name}: expected one of {choices}, got {choice!r}")
    inputs, values = listed(inputs), None if values is None else listed(values)
    if isinstance(source, str | os.PathLike):
        named = [str(name) for name in (time, series, *(values or ()), *inputs) if name]
        source, separator = read_file(Path(source), named, encoding, separator)
    layout = long_layout(getattr(source, "columns", ()))
    if series is None and None not in layout:
        series, values = layout[0], [layout[2]] if values is None else values
        time = layout[1] if time is None else time
    inputs, values = flat_names(source, inputs), values and flat_names(source, values)
    frame, time, series, levels, own_frequency = as_plain(source, time, series)
    roles = [
        find_column(frame.columns, name)
        for name in (series, *inputs, *(values or ()))
        if name is not None
    ]
    at = (
        _guess_time(frame, roles)
        if time is None
        else None
        if time is False
        else find_column(frame.columns, time)
    )
    unused = ["", *[name for name in levels if frame[name].dtype.kind in "mM"]]
    others = [i for i, n in enumerate(frame.columns) if i not in (*roles, at) and n not in unused]
    observed = others if values is None else [find_column(frame.columns, name) for name in values]
    if frame.empty or not (observed or (inputs and values == [])):
        raise ValueError(
            f"the table has no rows or no column of values; its columns are {list(frame.columns)}"
        )
    used = [
        frame.iloc[:, index]
        for index in (*observed, *[find_column(frame.columns, name) for name in inputs])
    ]
    numbers = np.stack(to_numbers(used, decimal, separator), 1)
    _settle_inputs(used[len(observed) :], numbers, missing_inputs)

    if observed and np.isnan(numbers[:, : len(observed)]).all():
        raise ValueError(
            f"the columns {[str(cells.name) for cells in used[: len(observed)]]} hold no values"
        )

    labels = None if series is None else frame.iloc[:, find_column(frame.columns, series)]
    clock, periods, is_uneven = Clock(), None, isinstance(frequency, str) and frequency == "uneven"
    if is_uneven and at is None:
        raise ValueError('frequency: "uneven" needs the times; name their column as `time`')
    if at is not None:
        times = to_times(frame.iloc[:, at], date_format, dayfirst)
        zone = None if timezone else zone_of_offsets(frame.iloc[:, at], times)
        times = in_zone(times, timezone, labels) if timezone else times
        frequency = own_frequency if frequency is None else frequency
        clock, periods = place_in_time(times, "rows" if is_uneven else frequency, zone, labels)
    codes, names = _series_codes(labels, None if is_uneven else periods, len(frame), exact_names)
    if periods is not None and not is_uneven:
        clock.keep(times, codes, periods)
    periods = pd.Series(codes).groupby(codes).cumcount().to_numpy() if periods is None else periods
    rows = pd.DataFrame(numbers, pd.MultiIndex.from_arrays([codes, periods]))
    if rows.index.has_duplicates and (duplicates or not is_uneven):
        assert at is not None
        rows = _merge(rows, duplicates, len(observed), frame.iloc[:, at], times)
    if is_uneven:
        rows, clock = _one_after_another(rows, clock)
    grid, starts, lengths = _spread(rows, clock, max_cells)
    if at is not None and frequency is None:
        _suggest_uneven(len(rows), int(lengths.sum()))
    table = Table(
        torch.from_numpy(np.ascontiguousarray(grid[..., : len(observed)])),
        {
            name: _filled(grid[..., len(observed) + index], name, missing_inputs)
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
            "timezone": timezone,
            "missing_inputs": None if missing_inputs == "skip" else missing_inputs,
        },
    )
    table.options |= {"exact_names": True} if exact_names else {}
    table._was_dayfirst = None if at is None else day_comes_first(frame.iloc[:, at], times)
    spare = [frame.iloc[:100, index] for index in sorted(set(others) - set(observed))[:50]]
    table._unused = tuple(str(cells.name) for cells in spare if _holds_numbers(cells))
    is_filled = np.isnan(grid[..., len(observed) :]).any(-1) & (missing_inputs is None)
    is_filled &= np.arange(grid.shape[1]) < lengths[:, None]
    table.adjustments = _adjustments(labels, codes, is_filled)
    if (lag := table.clock_lag()) is not None:
        table.inputs.setdefault(CLOCK_LAG, lag)
    if is_uneven:
        table.inputs[GAP] = table.gaps()
    if columns_as_series:
        columns_to_series(table, lowest_names(source, table.columns))
    return table


def read_more(table: Table, source: Source, **options: Any) -> Table:
    """Further rows. Where day and month cannot be told apart, they are in the table's order."""
    try:
        return read_table(source, **options)
    except UnclearOrderError:
        return read_table(source, **options | {"dayfirst": table._was_dayfirst})


def _holds_numbers(cells: pd.Series) -> bool:
    return cells.dtype.kind in "biuf" or (cells.dtype.kind == "O" and looks_numeric(cells))


def _adjustments(
    labels: pd.Series | None, codes: np.ndarray, is_filled: np.ndarray
) -> tuple[Adjustment, ...]:
    found = []
    if labels is not None and labels.nunique() > len(is_filled):
        what, why = "several spellings are one series", "they differ only in case or spaces"
        is_merged = torch.tensor(labels.groupby(codes).nunique().to_numpy() > 1)
        found.append(Adjustment(what, why, "read_table(exact_names=True)", is_merged))
    if is_filled.any():
        what, why = "inputs take their previous value", "they are missing, and so is y"
        found.append(
            Adjustment(what, why, "read_table(missing_inputs=...)", torch.tensor(is_filled))
        )
    return tuple(found)


def long_layout(columns: Sequence[Any]) -> list[Any]:
    """The columns that stand for those of `LONG_LAYOUT`, however they are typed; or `None`."""
    by_letters = {re.sub(r"[ -]", "", name_key(column)): column for column in columns}
    return [
        name if name in list(columns) else by_letters.get(name.replace("_", ""))
        for name in LONG_LAYOUT
    ]


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str | int) else list(names)


def find_column(columns: Sequence[Any], name: Any) -> int:
    exact = [index for index, column in enumerate(columns) if column == name]
    found = exact or [i for i, column in enumerate(columns) if name_key(column) == name_key(name)]
    if len(found) != 1:
        problem = "several columns are" if found else "no column is"
        error = AbsentColumnError(f"{problem} named {name!r}; the columns are {list(columns)}")
        error.name = None if found else name
        raise error
    return found[0]


def _guess_time(frame: pd.DataFrame, taken: list[int]) -> int | None:
    free = [index for index in range(frame.shape[1]) if index not in taken]
    dated = dated_columns(frame, free)
    named = [index for index in free if name_key(frame.columns[index]) in TIME_NAMES]
    found = dated or named or [index for index in free if frame.dtypes.iloc[index].kind == "m"]
    if len(found) > 1:
        raise ValueError(
            f"time: any of {list(frame.columns[found])} could be the time; name one, or set "
            "`time` to false"
        )
    return found[0] if found else None


def _settle_inputs(columns: list[pd.Series], numbers: np.ndarray, how: str | None) -> None:
    """Refuse an empty input beside an observation, or change `numbers` as `how` says."""
    y, inputs = np.hsplit(numbers, [numbers.shape[1] - len(columns)])
    needed = ~np.isnan(y).all(1) if y.shape[1] else np.ones(len(y), bool)
    empty = np.isnan(inputs) & needed[:, None]
    if how == "skip":
        y[empty.any(1)] = np.nan
    elif how == "zero":
        inputs[empty] = 0
    elif how is None and empty.any():
        index = int(empty.any(0).argmax())
        raise ValueError(
            f"{place(columns[index], pd.Series(empty[:, index]))}; expected a number, since this "
            f"column is an input; mend it, or set `missing_inputs` to one of {', '.join(FILLS)}"
        )


def _series_codes(
    labels: pd.Series | None, periods: np.ndarray | None, count: int, exact: bool
) -> tuple[np.ndarray, list[Any] | None]:
    if labels is None:
        return np.zeros(count, np.int64), None
    blank = labels.isna() | labels.astype(str).str.strip().eq("")
    if blank.any():
        raise ValueError(f"{place(labels, blank)}; expected the name of a series in every row")
    codes, names = pd.factorize(labels, sort=True)
    if exact or not pd.api.types.is_string_dtype(names):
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


def _merge(
    rows: pd.DataFrame, how: str | None, observed: int, cells: pd.Series, times: pd.Series
) -> pd.DataFrame:
    if how is None:
        repeated = rows.index.duplicated()
        is_local = times.dtype.kind == "M" and times.dt.tz is None
        at_night = is_local and times[repeated].dt.hour.between(1, 3).all()
        raise ValueError(
            f"{place(cells, pd.Series(repeated))}, a time that an earlier row has too; "
            + ("set `timezone` if the clocks went back, " if at_night else "")
            + 'name the `series` column if the table is long, keep ties with frequency="uneven", '
            + "or set `duplicates` to one of "
            + ", ".join(_MERGES)
        )
    groups = rows.groupby(level=[0, 1])
    if how != "sum":
        return groups.agg(how)
    # Observations add up, but their regressors do not.
    return pd.concat(
        [groups.sum(min_count=1).iloc[:, :observed], groups.mean().iloc[:, observed:]], axis=1
    )


def _one_after_another(rows: pd.DataFrame, clock: Clock) -> tuple[pd.DataFrame, Instants]:
    """From periods that number the distinct times, to those of a clock with a step for each row."""
    codes, ranks = [rows.index.get_level_values(level).to_numpy() for level in (0, 1)]
    order, counts = np.lexsort((ranks, codes)), np.bincount(codes)
    own, codes = Instants.of(clock.labels(ranks[order]), counts), codes[order]
    if not np.isfinite(as_numbers(own.times)).all():
        raise ValueError(f"time: expected finite times, got {own.times.min()} to {own.times.max()}")
    periods = own.starts[codes] + np.arange(len(codes)) - own.bounds[codes]
    return rows.iloc[order].set_axis(pd.MultiIndex.from_arrays([codes, periods])), own


def _suggest_uneven(rows: int, steps: int) -> None:
    if rows >= _ENOUGH_TO_TELL and rows < _SPARSE * steps:
        warnings.warn(
            f"the {rows:,} rows are spread over {steps:,} steps of a grid, which is mostly gaps. "
            'If their times are uneven, read them with frequency="uneven"; to keep the grid '
            "without this warning, give its `frequency`",
            stacklevel=3,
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
            f"cells, above the limit of {max_cells:,}; look for a stray time, raise `max_cells`, "
            'or read uneven times as they are with frequency="uneven"'
        )
    grid = np.full((len(lengths), lengths.max(), rows.shape[1]), np.nan)
    grid[codes, periods - starts[codes]] = rows.to_numpy()
    return grid, starts, lengths


def _filled(values: np.ndarray, name: str, how: str | None) -> torch.Tensor:
    frame = pd.DataFrame(values.T)
    filled = (frame.interpolate() if how == "interpolate" else frame).ffill().bfill().to_numpy().T
    if np.isnan(filled).any():
        raise ValueError(
            f"column {name!r} is empty for a whole series; expected numbers, since it is an input"
        )
    return torch.from_numpy(filled.copy())


def columns_to_series(table: Table, names: list[str]) -> None:
    if table.series is not None:
        raise ValueError("columns_as_series: expected a wide table, but `series` names a column")
    count = len(table.columns)
    table.y, table.series, table.columns = (
        table.y.permute(2, 1, 0).contiguous(),
        names,
        ["value"],
    )
    table.adjustments = tuple(own.at(torch.zeros(count).long()) for own in table.adjustments)
    table.lengths, table.starts = table.lengths.repeat(count), table.starts.repeat(count)

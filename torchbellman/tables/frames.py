"""A pandas object as plain columns: its index among them, and one name for each."""

from typing import Any, NamedTuple

import pandas as pd

from torchbellman.tables.dates import dated_columns, holds_dates, to_times
from torchbellman.tables.files import TIME_NAMES, name_key

_YEARS = 1600, 2200


class Plain(NamedTuple):
    """`levels` are the columns that were the index, and `frequency` is the index's own."""

    frame: pd.DataFrame
    time: Any
    series: Any
    levels: list[Any]
    frequency: Any = None


def _joined(parts: tuple[Any, ...]) -> str:
    return "_".join(str(part) for part in parts if part != "" and "Unnamed: " not in str(part))


def flat_names(source: Any, names: list[Any]) -> list[Any]:
    """Under several levels, a name stands for all the columns that it heads."""
    columns = getattr(source, "columns", None)
    if not isinstance(columns, pd.MultiIndex):
        return names
    found = []
    for name in names:
        head = name if isinstance(name, tuple) else (name,)
        found += [_joined(own) for own in columns if own[: len(head)] == head] or [name]
    return found


def lowest_names(source: Any, names: list[str]) -> list[str]:
    """These flat names without the first level, if they all share it."""
    columns = getattr(source, "columns", None)
    if not isinstance(columns, pd.MultiIndex):
        return names
    own = {_joined(column): column for column in columns}
    shared = len({own.get(name, (name,))[0] for name in names}) == 1
    return [_joined(own[name][1:]) or name for name in names] if shared else names


def _is_time(level: pd.Index) -> bool:
    """Whether an index without a name holds times, and not the numbers of rows."""
    cells = level.to_series().reset_index(drop=True).rename_axis("row")
    if holds_dates(cells):
        return True
    try:
        times = to_times(cells.drop_duplicates().head(1000), None, None)
    except ValueError:
        return False
    if pd.api.types.is_numeric_dtype(times):
        return len(times) > 0 and bool(times.between(*_YEARS).all())
    return not isinstance(level, pd.RangeIndex)


def _has_time_column(frame: pd.DataFrame) -> bool:
    is_named = any(name_key(name) in TIME_NAMES for name in frame.columns)
    return is_named or bool(dated_columns(frame, range(frame.shape[1])))


def as_plain(source: Any, time: Any, series: Any) -> Plain:
    if isinstance(source, pd.Series):
        source = source.to_frame("y" if source.name is None else source.name)
    if not isinstance(source, pd.DataFrame):
        raise ValueError(
            f"source: expected a pandas frame or series, or a path, got {type(source).__name__}"
        )
    if isinstance(source.columns, pd.MultiIndex):
        source = source.set_axis([_joined(column) for column in source.columns], axis=1)
    index = source.index
    if index.name == "line":
        return Plain(source, time, series, [])
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    is_dated = [level.dtype.kind in "mM" or isinstance(level, pd.PeriodIndex) for level in levels]
    if any(level.name is None for level in levels) and not any(is_dated):
        is_free = time in (None, "time") and not _has_time_column(source.reset_index(drop=True))
        is_dated = [is_free and _is_time(level) for level in levels]
    names = [
        level.name or ("time" if dated else "series" if any(is_dated) else None)
        for level, dated in zip(levels, is_dated, strict=True)
    ]
    frame = source.set_axis(pd.RangeIndex(len(source), name="row"))
    kept: list[Any] = []
    for name, level in zip(names, levels, strict=True):
        if name is not None and name not in frame.columns:
            frame.insert(len(kept), name, level)
            kept.append(name)
    rest = [
        n for n in names if n is not None and (series is None or name_key(n) != name_key(series))
    ]
    if time is None and series is None and len(rest) == 2 and sum(is_dated) == 1:
        series = rest.pop(is_dated.index(False))
    time = rest[0] if time is None and len(rest) == 1 else time
    return Plain(frame, time, series, kept, _frequency_of(index) if kept == [time] else None)


def _frequency_of(index: pd.Index) -> Any:
    """That of a dated index, unless it has outlasted a change of the dates."""
    if not isinstance(index, pd.DatetimeIndex) or index.freq is None or index.empty:
        return None
    index = index if index.freq.n > 0 else index[::-1]
    fits = pd.date_range(index[0], periods=len(index), freq=index.freq).equals(index)
    return index.freq if fits else None

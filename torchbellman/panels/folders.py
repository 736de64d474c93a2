"""A long table in Parquet files, which is read a part at a time."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute

from torchbellman.panels.series import shuffling_keys
from torchbellman.panels.sources import as_panel
from torchbellman.tables.dates import to_times
from torchbellman.tables.numbers import to_numbers
from torchbellman.tables.reading import LONG_LAYOUT, find_column, listed, long_layout, read_table
from torchbellman.tables.table import Table
from torchbellman.tables.zones import in_zone

# The rows that are read at a time, and those of the series that the models are learned on.
ROWS = 300_000
_ROLES = ("series", "time", "values")
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError) as error:
        raise ValueError(f"{path}: {error}") from None


def _keys_in(folders: list[Path]) -> list[dict[str, Any]]:
    """The columns that folders such as `shop=7` stand for. They are numbers if that loses none."""
    keys: list[dict[str, Any]] = []
    for folder in folders:
        pairs = [map(unquote, part.split("=", 1)) for part in folder.parts if "=" in part]
        keys.append({name: None if text == _NO_KEY else text for name, text in pairs})
    for name in set().union(*keys):
        holders = [of_folder for of_folder in keys if of_folder.get(name) is not None]
        if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", holder[name]) for holder in holders):
            for holder in holders:
                holder[name] = int(holder[name])
    return keys


class _File:
    """Each has its own names and types of columns."""

    def __init__(self, path: str, keys: dict[str, Any]) -> None:
        import pyarrow.dataset

        with _naming(path):
            self.data = pyarrow.dataset.dataset(path, format="parquet")
        self.path = path
        self.keys = {k: v for k, v in keys.items() if k not in self.data.schema.names}
        self.columns = [*self.data.schema.names, *self.keys]

    def find(self, name: str) -> str:
        typed = dict(zip(LONG_LAYOUT, long_layout(self.columns), strict=True))
        usual = long_layout([name])
        spelling = next((typed[key] for key, hit in zip(typed, usual, strict=True) if hit), None)
        with _naming(self.path):
            return str(self.columns[find_column(self.columns, spelling or name)])

    def type_of(self, name: str) -> pyarrow.DataType:
        spelling = self.find(name)
        if spelling in self.keys:
            return pyarrow.scalar(self.keys[spelling]).type
        kind = self.data.schema.field(spelling).type
        return kind.value_type if pyarrow.types.is_dictionary(kind) else kind

    def frames(self, names: list[str], series: list[Any] | None = None) -> Iterator[pd.DataFrame]:
        """The columns `names`. The first names the series, and only `series` may be wanted."""
        field = pyarrow.compute.field
        columns = {
            name: pyarrow.compute.scalar(self.keys[spelling])
            if spelling in self.keys
            else field(spelling)
            for name, spelling in zip(names, map(self.find, names), strict=True)
        }
        wanted = None
        if series is not None:
            given = pyarrow.array(series)
            wanted = columns[names[0]].cast(given.type).isin(given)
        for batch in self.data.to_batches(columns=columns, filter=wanted, batch_size=ROWS):
            if batch.num_rows:
                plain = {
                    name: column.dictionary_decode() if hasattr(column, "dictionary") else column
                    for name, column in zip(names, batch.columns, strict=True)
                }
                yield pd.DataFrame({k: v.to_pandas(date_as_object=False) for k, v in plain.items()})


def _is_text(kind: pyarrow.DataType) -> bool:
    return kind in (pyarrow.string(), pyarrow.large_string())


def _is_number(kind: pyarrow.DataType) -> bool:
    return bool(pyarrow.types.is_integer(kind) or pyarrow.types.is_floating(kind))


class Partitions:
    """A long table in Parquet files, split in any way. Only its names and times are kept."""

    def __init__(self, folder: str | os.PathLike[str], **options: Any) -> None:
        import pyarrow.dataset

        self.folder, self.options = Path(folder).resolve(), dict(options)
        paths = pyarrow.dataset.dataset(self.folder, pyarrow.schema([]), "parquet").files
        keys = _keys_in([Path(path).parent.relative_to(self.folder) for path in paths])
        self.files = [file for file in map(_File, paths, keys) if file.data.count_rows()]
        if not self.files:
            raise ValueError(f"{folder}: expected Parquet files in this folder")
        first = self.files[0]
        asked = [listed(options.get(role) or usual) for role, usual in zip(_ROLES, LONG_LAYOUT)]  # noqa: B905
        if len(asked[2]) > 1:
            raise ValueError(f"values: expected one column to forecast, got {asked[2]}")
        self.roles = {role: first.find(names[0]) for role, names in zip(_ROLES, asked, strict=True)}
        self.columns = [*self.roles.values(), *listed(options.get("inputs") or ())]
        for file in self.files:  # An absent column is named at once.
            [file.find(name) for name in self.columns]
        used = set(map(first.find, self.columns))
        numeric = [field.name for field in first.data.schema if _is_number(field.type)]
        self.unused = tuple(name for name in numeric if name not in used and name[:2] != "__")
        self._has_text_names, self._has_text_times = [
            how(_is_text(file.type_of(name)) for file in self.files)
            for how, name in zip((any, all), self.columns, strict=False)
        ]
        self._first_times: tuple[str, pd.Series] | None = None
        self._survey()

    def _survey(self) -> None:
        """Finds the series in each file, and the clock of them all."""
        series, time = self.columns[:2]
        self.counts: Counter[Any] = Counter()
        self.places: dict[Any, list[int]] = defaultdict(list)
        times = set()
        for place, file in enumerate(self.files):
            for frame in self._frames(file, [series, time]):
                for name, count in frame[series].value_counts(sort=False).items():
                    self.counts[name] += count
                    if place not in self.places[name][-1:]:
                        self.places[name].append(place)
                times.update(frame[time].unique())
        self.names = sorted(self.counts)
        every = pd.DataFrame({time: sorted(times, key=str), "value": 0})
        reading = {k: v for k, v in self.options.items() if k not in (*_ROLES, "inputs")}
        self.whole = read_table(every, time=time, **reading | {"duplicates": "first"})

    def _frames(
        self, file: _File, columns: list[str], names: list[Any] | None = None
    ) -> Iterator[pd.DataFrame]:
        """With the same types whatever the file."""
        series, time, *numbers = columns
        for frame in file.frames(columns, names):
            with _naming(file.path):
                if frame[series].isna().any():
                    raise ValueError("expected the name of a series in every row")
                if self._has_text_names:
                    frame[series] = pyarrow.array(frame[series]).cast("string").to_pandas()
                if not self._has_text_times:  # Those are read together, which settles their order.
                    frame[time] = self._times(file, frame[time], frame[series])
                for name in numbers:
                    frame[name] = to_numbers([frame[name]], self.options.get("decimal"), None)[0]
            yield frame

    def _times(self, file: _File, cells: pd.Series, series: pd.Series) -> pd.Series:
        times = to_times(cells, self.options.get("date_format"), self.options.get("dayfirst"))
        if zone := self.options.get("timezone"):
            times = in_zone(times, zone, series)
        path, first = self._first_times = self._first_times or (file.path, times.head(1))
        zones = [getattr(part.dtype, "tz", None) for part in (first, times)]
        if None not in zones and times.dt.time.nunique() > 1:  # Days in another zone would shift.
            return times.dt.tz_convert(zones[0])
        if str(zones[0]) != str(zones[1]) or (first.dtype.kind == "M") != (times.dtype.kind == "M"):
            raise ValueError(
                f"{cells.name} holds times like {times.iloc[0]}, but those of {path} are like "
                f"{first.iloc[0]}; write them alike, or set `timezone` if only their zones differ"
            )
        return times

    def _groups(self, names: list[Any]) -> list[list[Any]]:
        sizes = np.array([self.counts[name] for name in names])
        groups = pd.Series(names, dtype=object).groupby((sizes.cumsum() - sizes) // ROWS)
        return [group.tolist() for _, group in groups]

    def parts(self) -> list[list[Any]]:
        return self._groups(self.names)

    def sample(self) -> Table:
        order = dict(zip(self.names, shuffling_keys(list(map(str, self.names))), strict=True))
        return self.read(self._groups(sorted(self.names, key=order.__getitem__))[0])

    def read(self, names: list[Any]) -> Table:
        places = sorted({place for name in names for place in self.places[name]})
        frames = [
            frame for k in places for frame in self._frames(self.files[k], self.columns, names)
        ]
        settled: dict[str, Any] = {"frequency": self.whole.clock, "decimal": None}
        if self.whole._was_dayfirst is not None:
            settled["dayfirst"] = self.whole._was_dayfirst
        rows = pd.concat(frames, ignore_index=True)
        table = as_panel(rows, **self.options | self.roles | settled)
        table._unused, table.options["decimal"] = self.unused, self.options.get("decimal")
        return table

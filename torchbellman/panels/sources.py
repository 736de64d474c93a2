"""Where a panel's series come from: one table, or Parquet files that are read in parts."""

import os
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchbellman.fitting.data import as_table
from torchbellman.panels.series import lots
from torchbellman.tables.clock import Clock, Rows
from torchbellman.tables.reading import LONG_LAYOUT, columns_to_series, long_layout, read_table
from torchbellman.tables.table import Table

# The rows that are read at a time, and those of the series that the models are learned on.
ROWS = 300_000


def as_panel(source: Any, **options: Any) -> Table:
    """With one column. Those of a wide table are its series."""
    if isinstance(source, str | os.PathLike | pd.DataFrame | pd.Series):
        source = read_table(source, **options)
    elif options:
        raise ValueError(f"{', '.join(options)}: these are for reading a file or a frame")
    table = replace(as_table(source, None, None, None, torch.device("cpu")))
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


def with_rows(table: Table, new: Table) -> Table:
    """Its series, and then those that only `new` has. Both are on the clock of `new`."""
    if (table.series is None) != (new.series is None):
        raise ValueError(f"rows: expected the layout of the first table, by {table.series_name}")
    names = {str(name): name for name in table.series or [""]}
    names |= {str(name): name for name in new.series or [""] if str(name) not in names}
    places = {name: row for row, name in enumerate(names)}
    rows = [np.arange(len(table.y)), np.array([places[str(name)] for name in new.series or [""]])]
    starts, ends = np.full(len(names), 2**62), np.full(len(names), -(2**62))
    for part, own in zip((table, new), rows, strict=True):
        starts[own] = np.minimum(starts[own], part.starts)
        ends[own] = np.maximum(ends[own], part.starts + part.lengths.numpy())
    y = np.full((len(names), (ends - starts).max(), 1), np.nan)
    for part, own in zip((table, new), rows, strict=True):
        series, step = np.nonzero(~np.isnan(part.y[..., 0].numpy()))
        y[own[series], (part.starts - starts[own])[series] + step] = part.y.numpy()[series, step]
    whole = {"y": torch.from_numpy(y), "lengths": torch.from_numpy(ends - starts), "starts": starts}
    series_names = None if table.series is None else list(names.values())
    return replace(table, **whole, series=series_names, inputs={}, clock=new.clock, adjustments=())  # type: ignore[arg-type]


class Partitions:
    """A long table in Parquet files, split in any way. Only its names and times are kept."""

    def __init__(self, folder: str | os.PathLike[str], **options: Any) -> None:
        import pyarrow.dataset

        self.folder, self.options = Path(folder).resolve(), dict(options)
        self.data = pyarrow.dataset.dataset(self.folder, format="parquet", partitioning="hive")
        typed = long_layout(self.data.schema.names)
        roles = zip(("series", "time", "values"), typed, LONG_LAYOUT, strict=True)
        self.roles = {role: options.get(role) or own or usual for role, own, usual in roles}
        if not self.data.files:
            raise ValueError(f"{folder}: expected Parquet files in this folder")
        for role, name in self.roles.items():
            if name not in self.data.schema.names:
                raise ValueError(
                    f"{role}: no column is named {name!r}; the columns are {self.data.schema.names}"
                )
        self.counts: Counter[Any] = Counter()
        self.files: dict[Any, list[int]] = defaultdict(list)
        self.fragments, times = list(self.data.get_fragments()), set()
        series, time = self.roles["series"], self.roles["time"]
        for place, fragment in enumerate(self.fragments):
            for batch in fragment.to_batches(
                self.data.schema, columns=[series, time], batch_size=ROWS
            ):
                if batch[series].null_count:
                    raise ValueError(f"{fragment.path}: expected the name of a series in every row")
                for name, count in batch[series].to_pandas().value_counts(sort=False).items():
                    self.counts[name] += count
                    if count and place not in self.files[name][-1:]:
                        self.files[name].append(place)
                times.update(batch[time].unique().to_pylist())
        self.names = sorted(name for name, count in self.counts.items() if count)
        every = pd.DataFrame({time: sorted(times, key=str), "value": 0})
        reading = {key: value for key, value in options.items() if key not in self.roles}
        self.whole = read_table(every, time=time, **reading | {"duplicates": "first"})

    def _groups(self, names: list[Any]) -> list[list[Any]]:
        sizes = np.array([self.counts[name] for name in names])
        groups = pd.Series(names, dtype=object).groupby((sizes.cumsum() - sizes) // ROWS)
        return [group.tolist() for _, group in groups]

    def parts(self) -> list[list[Any]]:
        return self._groups(self.names)

    def sample(self) -> Table:
        order = dict(zip(self.names, lots(list(map(str, self.names))), strict=True))
        return self.read(self._groups(sorted(self.names, key=order.__getitem__))[0])

    def read(self, names: list[Any]) -> Table:
        import pyarrow.compute

        wanted, columns = (
            pyarrow.compute.field(self.roles["series"]).isin(names),
            list(self.roles.values()),
        )
        pieces = [
            self.fragments[place].to_table(self.data.schema, columns=columns, filter=wanted)
            for place in sorted({place for name in names for place in self.files[name]})
        ]
        frame = pyarrow.concat_tables(pieces).to_pandas()
        return as_panel(frame, **self.options | self.roles | {"frequency": self.whole.clock})


def clock_for_more(table: Table) -> Clock:
    """That on which further rows are read."""
    return table.clock if isinstance(table.clock, Rows) else table.clock.without_own_times()

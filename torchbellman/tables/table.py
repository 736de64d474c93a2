"""Series on an even grid of time, with the user's names."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbellman.tables.clock import Clock


@dataclass
class Table:
    """What `read_table` returns, and `fit`, `Report` and `SeriesDataModule` take.

    Attributes:
        y: (series, time, columns), with NaN in gaps and padding.
        inputs: (series, time) for each input column, and `clock_lag` if the data span a change
            of summer time.
        lengths: The number of steps of each series.
        columns: The names of y's columns.
        series: The names of the series, or `None` for a single unnamed one.
        starts: The period of `clock` at which each series begins.
        clock: Turns periods into the user's times.
        time_name: The name of the time column.
        series_name: The name of the series column.
        options: Those of `read_table` that read future inputs in the same way.
    """

    y: Tensor
    inputs: dict[str, Tensor]
    lengths: Tensor
    columns: list[str]
    series: list[Any] | None
    starts: np.ndarray
    clock: Clock = field(default_factory=Clock)
    time_name: str = "time"
    series_name: str = "series"
    options: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def is_named(self) -> bool:
        """Whether the times are the user's own, not just the numbers of the steps."""
        return self.options.get("time", False) is not False

    def times(self, series: int = 0, ahead: int | None = None) -> pd.Index:
        """The times of one series, or of the steps `ahead` of its last."""
        length = int(self.lengths[series])
        steps = np.arange(length) if ahead is None else length + np.arange(ahead)
        return self.clock.labels(self.starts[series] + steps, series).rename(self.time_name)

    def clock_lag(self, ahead: int | None = None) -> Tensor | None:
        """By how many steps the local clock is behind its furthest advance in these data.

        It is (series or 1, time), for the table's own steps or for those `ahead`, and `None` if
        the clocks do not change.
        """
        lengths, steps = self.lengths.cpu().numpy()[:, None], np.arange(ahead or self.y.shape[1])
        first, last = self.starts.min(), (self.starts + lengths[:, 0]).max()
        lead = self.clock.lead(np.arange(first, last + (ahead or 0)))
        if lead is None or (lead == lead[0]).all():
            return None
        own = lengths + steps if ahead else np.minimum(steps, lengths - 1)
        lag = lead[: last - first].max() - lead[self.starts[:, None] - first + own]
        return torch.from_numpy(lag[:1] if (lag == lag[:1]).all() else lag).to(self.y.device)

    def frame(self, values: dict[str, Tensor], *, ahead: bool = False) -> pd.DataFrame:
        """(series, time) tensors as columns, indexed by any series' names and by time.

        With `ahead`, their time is the steps after each series' last.
        """
        arrays = {name: value.detach().cpu().numpy() for name, value in values.items()}
        lengths = self.lengths.cpu().numpy()
        steps = np.arange(next(iter(arrays.values())).shape[1])
        series, step = np.nonzero((steps < lengths[:, None]) | ahead)
        periods = self.starts[series] + step + (lengths[series] if ahead else 0)
        index = self.clock.labels(periods, series).rename(self.time_name)
        if self.series is not None:
            names = pd.Index(self.series)[series].rename(self.series_name)
            index = pd.MultiIndex.from_arrays([names, index])
        return pd.DataFrame({name: array[series, step] for name, array in arrays.items()}, index)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The series' names as text, if they are the user's own and not just positions."""
        return tuple(map(str, self.series)) if self.series is not None and self.options else None

    def name_series(self, positions: list[int], most: int = 8) -> str:
        """Some of the series in the user's own terms."""
        names = [repr(self.series[i] if self.series else i) for i in positions[:most]]
        more = f" and {len(positions) - most:,} more" if len(positions) > most else ""
        return f"{self.series_name} {', '.join(names)}{more}"

    def place(self, series: int, step: int) -> str:
        """A series and step in the user's own terms."""
        time = self.clock.labels(np.array([self.starts[series] + step]), series).astype(str)[0]
        named = "" if self.series is None else f"{self.series_name} {self.series[series]!r}, "
        return f"{named}{self.time_name} {time}"

    @classmethod
    def from_tensors(
        cls, y: Tensor, inputs: dict[str, Tensor], lengths: Tensor | None, batched: bool
    ) -> "Table":
        batch, steps, width = y.shape
        lengths = torch.full((batch,), steps, device=y.device) if lengths is None else lengths
        columns = ["y"] if width == 1 else [f"y_{index}" for index in range(width)]
        return cls(
            y,
            inputs,
            lengths,
            columns,
            list(range(batch)) if batched else None,
            np.zeros(batch, int),
        )

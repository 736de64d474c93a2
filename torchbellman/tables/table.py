"""Series on a grid of time or at uneven times, with the user's names."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchbellman.inference.adjustments import Adjustment
from torchbellman.inference.times import gaps_of
from torchbellman.models.call import GAP, STEP_SECONDS
from torchbellman.models.components.component import Component
from torchbellman.models.components.dated import FromCalendar
from torchbellman.tables.clock import Clock
from torchbellman.tables.periods import Periods
from torchbellman.tables.uneven import Instants, Points, as_index


@dataclass
class Table:
    """What `read_table` returns, and `fit`, `Report` and `SeriesDataModule` take.

    Attributes:
        y: (series, time, columns), with NaN in gaps and padding.
        inputs: (series, time) for each input column, and `clock_lag` if the data span a change
            of summer time. At uneven times, `times.gap` has the time since each row before.
        lengths: The number of steps of each series.
        columns: The names of y's columns.
        series: The names of the series, or `None` for a single unnamed one.
        starts: The period of `clock` at which each series begins.
        clock: Turns periods into the user's times.
        time_name: The name of the time column.
        series_name: The name of the series column.
        options: Those of `read_table` that read future inputs in the same way.
        adjustments: What reading has done to the data unasked, which a `Fit` lists with its own.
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
    adjustments: tuple[Adjustment, ...] = field(default=(), repr=False)
    # The source's columns of numbers that were given no role.
    _unused: tuple[str, ...] = field(default=(), repr=False)
    # Whether its dates had the day before the month, if they showed that.
    _was_dayfirst: bool | None = field(default=None, repr=False)

    @property
    def is_named(self) -> bool:
        """Whether the times are the user's own, not just the numbers of the steps."""
        return self.options.get("time", False) is not False

    def times(self, series: int = 0, ahead: int | None = None) -> pd.Index:
        """The times of one series, or of the steps `ahead` of its last."""
        length = int(self.lengths[series])
        steps = np.arange(length) if ahead is None else length + np.arange(ahead)
        return self.clock.labels(self.starts[series] + steps, series).rename(self.time_name)

    @property
    def is_uneven(self) -> bool:
        return isinstance(self.clock, Instants)

    def _steps(self, ahead: int | None) -> np.ndarray:
        """Each series' own, with its last in the padding; or those `ahead`."""
        lengths, steps = self.lengths.cpu().numpy()[:, None], np.arange(ahead or self.y.shape[1])
        return lengths + steps if ahead else np.minimum(steps, (lengths - 1).clip(0))

    def gaps(self, ahead: int | None = None) -> Tensor:
        """Of a table at uneven times: the time that leads into each step, or each `ahead`."""
        assert isinstance(self.clock, Instants)
        return self._as_input(self.clock.gaps(self.starts[:, None] + self._steps(ahead)))

    def step_times(self) -> Tensor:
        """Of a table at uneven times: that of each step as a number, which for dates is seconds."""
        periods, places = self.periods()
        return torch.from_numpy(periods.numbers[places])

    def clock_lag(self, ahead: int | None = None) -> Tensor | None:
        """By how many steps the local clock is behind its furthest advance in these data.

        It is (series or 1, time), for the table's own steps or for those `ahead`, and `None` if
        the clocks do not change.
        """
        if self.is_uneven:
            return None
        periods, places = self.periods(ahead)
        lead = self.clock.lead(periods.numbers)
        if lead is None or (lead == lead[0]).all():
            return None
        return self._as_input(lead[: len(lead) - (ahead or 0)].max() - lead[places])

    def calendar(self, model: nn.Module, ahead: int | None = None) -> dict[str, Tensor]:
        """The inputs that a model takes from the calendar, for these steps or those `ahead`.

        `fit`, `Report` and `BellmanModule` add them by themselves.
        """
        parts, found = [part for part in model.modules() if isinstance(part, FromCalendar)], {}
        if parts and self.y.numel():
            periods, places = self.periods(ahead)
            for part in parts:
                for name, values in part.inputs_in(periods).items():
                    found[name] = self._as_input(values.astype(float)[places]).to(self.y.dtype)
        has_units = any(isinstance(part, Component) and part.written for part in model.modules())
        if has_units and not self.is_uneven and (step := self.periods()[0].seconds_in_a_step()):
            found[STEP_SECONDS] = torch.full(
                (1, 1), step, dtype=torch.float64, device=self.y.device
            )
        return found

    def periods(self, ahead: int | None = None) -> tuple[Periods, np.ndarray]:
        """All of them in order, and the place among them of each step, or of each `ahead`."""
        own = self._steps(ahead)
        if self.is_uneven:
            times = self.clock.labels((self.starts[:, None] + own).ravel())
            places, distinct = pd.factorize(times, sort=True)
            return Points(distinct), places.reshape(own.shape)
        first, last = self.starts.min(), (self.starts + self.lengths.cpu().numpy()).max()
        numbers = np.arange(first, max(last, first + 1) + (ahead or 0))
        return Periods(self.clock, numbers), self.starts[:, None] - first + own

    def steps_before(self, time: Any, name: str, inclusive: bool = False) -> Tensor:
        """How many of each series lie before the period that holds `time`, or up to it."""
        periods, places = self.periods()
        number = periods.number_of(time, name)
        if self.is_uneven:
            is_before = (np.less_equal if inclusive else np.less)(periods.numbers[places], number)
            return torch.from_numpy(is_before.sum(1)).to(self.lengths).minimum(self.lengths)
        number += inclusive
        return (
            torch.from_numpy(number - self.starts)
            .to(self.lengths)
            .clamp(min=0)
            .minimum(self.lengths)
        )

    def until(self, lengths: Tensor) -> "Table":
        """With only the first `lengths` steps of each series, of the inputs too."""
        steps = max(int(lengths.max()), 1)
        times = torch.arange(steps, device=lengths.device)
        y = self.y[:, :steps].masked_fill((times >= lengths[:, None])[..., None], torch.nan)
        inputs = {name: value[:, :steps] for name, value in self.inputs.items()}
        adjusted = tuple(own.at(slice(None), slice(steps)) for own in self.adjustments)
        return replace(self, y=y, inputs=inputs, lengths=lengths, adjustments=adjusted)

    def take(self, rows: Tensor) -> "Table":
        """Some of the series."""
        inputs = {name: v if len(v) == 1 else v[rows] for name, v in self.inputs.items()}
        return replace(
            self,
            y=self.y[rows],
            inputs=inputs,
            lengths=self.lengths[rows],
            series=self.series and [self.series[row] for row in rows.tolist()],
            starts=self.starts[rows.cpu().numpy()],
            adjustments=tuple(own.at(rows.cpu()) for own in self.adjustments),
            clock=self.clock if len(rows) == len(self.y) else self.clock.without_own_times(),
        )

    def following(self, values: Tensor, firsts: Tensor, steps: int) -> Tensor:
        """The `steps` of y or an input from each series' own first on. Its last one repeats."""
        if values.shape[1] == 1 < self.y.shape[1]:
            return values
        times = firsts[:, None] + torch.arange(steps, device=firsts.device)
        series = torch.arange(len(firsts), device=firsts.device)[:, None] % len(values)
        return values[series, times.minimum((self.lengths[:, None] - 1).clamp(min=0))]

    def _as_input(self, values: np.ndarray) -> Tensor:
        is_shared = (values == values[:1]).all()
        return torch.from_numpy(values[:1] if is_shared else values).to(self.y.device)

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

    def at(self, times: Any) -> "Table":
        """The same rows at these times, which are as the layer takes them."""
        gaps, steps = gaps_of(times, self.y, self.lengths)[0], self.y.shape[1]
        counts, flat = self.lengths.cpu().numpy(), as_index(times)
        series, step = np.nonzero(np.arange(steps) < counts[:, None])
        clock = Instants.of(flat[(series * steps + step) % max(len(flat), 1)], counts)
        inputs = self.inputs | {GAP: gaps.detach()}
        return replace(self, inputs=inputs, starts=clock.starts, clock=clock)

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

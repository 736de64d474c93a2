"""Batches of series, split in time."""

import math
import os
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchbellman.fitting.data import as_table
from torchbellman.inference.sampling import check_count
from torchbellman.maths.linalg import select
from torchbellman.models.call import GAP
from torchbellman.models.quantities.durations import seconds_in
from torchbellman.tables.periods import Periods
from torchbellman.tables.reading import read_table
from torchbellman.tables.table import Table
from torchbellman.tables.uneven import Points

Source: TypeAlias = (
    str | os.PathLike | Table | pd.DataFrame | pd.Series | Tensor | np.ndarray | list[Any]
)


class _Cutter:
    """Collates pieces, each a row of (series, first step, number of steps, first scored step)."""

    def __init__(self, table: Table, pieces: Tensor) -> None:
        # A last, empty piece evens out the processes' shares without counting anything twice.
        self.table, self.pieces = table, torch.cat([pieces, pieces.new_zeros(1, 4)])
        self.times = None
        if table.is_uneven:
            times = table.step_times()
            self.times = times[:1] if (times == times[:1]).all() else times

    def __call__(self, chosen: list[int]) -> dict[str, Any]:
        series, first, lengths, scored_from = self.pieces[chosen].unbind(1)
        steps = torch.arange(max(int(lengths.max()), 1))
        # Padding repeats a piece's last step, so that a network cannot see what comes after it.
        times = first[:, None] + torch.minimum(steps, (lengths[:, None] - 1).clamp(min=0))

        def cut(value: Tensor) -> Tensor:
            if len(value) == 1 and (value.shape[1] == 1 or (times == times[0]).all()):
                return value if value.shape[1] == 1 else value[:, times[0]]
            return value[
                series[:, None] % len(value), times if value.shape[1] > 1 else times[:, :1] * 0
            ]

        y = select(steps < lengths[:, None], self.table.y[series[:, None], times], torch.nan)
        batch: dict[str, Any] = {
            "y": y,
            "inputs": {name: cut(value) for name, value in self.table.inputs.items()},
            "lengths": lengths,
        }
        if self.times is not None:  # A piece's initial state is at its own first time.
            batch["times"] = cut(self.times)
            batch["inputs"][GAP] = batch["inputs"][GAP] * (steps > 0)
        return batch | {"scored": steps >= scored_from[:, None]} if scored_from.any() else batch


def _numbers(count: int) -> Dataset[int]:
    return cast(Dataset[int], range(count))


class _Order(DistributedSampler[int]):
    """An order that depends only on the seed and the epoch, dealt out to the processes."""

    def __init__(self, count: int, processes: int, rank: int, shuffle: bool, seed: int) -> None:
        super().__init__(_numbers(count), processes, rank, shuffle, seed)
        self.count = count

    def __iter__(self) -> Iterator[int]:
        order = list(range(self.count))
        if self.shuffle:
            order = torch.randperm(
                self.count, generator=torch.Generator().manual_seed(self.seed + self.epoch)
            ).tolist()
        return iter(
            (order + [self.count] * (self.total_size - self.count))[self.rank :: self.num_replicas]
        )


class SeriesDataModule(LightningDataModule):
    """Series from tensors or a table, with validation and test periods at the end of time.

    All series are cut at the same dates. Training sees nothing after its cut. Validation and
    test filter each series from its start, and score only their own steps, one step ahead.

    Args:
        source: y as for the layer; or a `Table`, a pandas frame, or a CSV or Parquet file.
        inputs: Tensors by name; or, for a frame or file, the names of the input columns.
        lengths: As for the layer.
        mask: As for the layer.
        times: As for the layer. For a table, give `read_options={"frequency": "uneven"}`.
        values: As for `read_table`.
        time: As for `read_table`.
        series: As for `read_table`.
        read_options: Any other options of `read_table`.
        validation: The number of steps to hold out, or below 1 their share of the time. At uneven
            times, the steps are the distinct times, and for dates it may be a length like `"30D"`.
        test: The same, for the steps after those.
        window: Train on pieces of at most this many steps, each filtered from the initial state.
        stride: The steps between the starts of pieces; by default `window`.
        batch_size: The series or pieces in a batch of one process; by default all.
        seed: Seeds the order of the training batches.
        num_workers: As for `DataLoader`.

    Example:
        >>> data = tb.SeriesDataModule(torch.ones(4, 100, 1), validation=20, window=40)
        >>> next(iter(data.train_dataloader()))["y"].shape
        torch.Size([8, 40, 1])
    """

    def __init__(
        self,
        source: Source,
        inputs: str | list[Any] | Mapping[str, Any] | None = None,
        *,
        lengths: list[int] | Tensor | np.ndarray | None = None,
        mask: list[Any] | Tensor | np.ndarray | None = None,
        times: list[Any] | Tensor | np.ndarray | None = None,
        values: str | list[str] | None = None,
        time: str | Literal[False] | None = None,
        series: str | None = None,
        read_options: dict[str, Any] | None = None,
        validation: float | str = 0,
        test: float | str = 0,
        window: int | None = None,
        stride: int | None = None,
        batch_size: int | None = None,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        tensors, names = (inputs, ()) if isinstance(inputs, Mapping | None) else (None, inputs)
        if isinstance(source, str | os.PathLike | pd.DataFrame | pd.Series):
            roles = {"values": values, "time": time, "series": series, "inputs": names}
            options: dict[str, Any] = roles | (read_options or {})
            source = read_table(source, **options)
        elif names:
            raise ValueError(
                f"inputs: expected tensors by name, since there is no table; got {names}"
            )
        self.table = as_table(source, tensors, mask, lengths, torch.device("cpu"), times)
        for name, value in self.table.inputs.items():
            if value.ndim < 2 or any(
                n not in (1, own)
                for n, own in zip(value.shape[:2], self.table.y.shape, strict=False)
            ):
                raise ValueError(
                    f"inputs[{name!r}]: expected shape (batch, time, ...) like y, got "
                    f"{tuple(value.shape)}"
                )
        for name, count in (("window", window), ("stride", stride), ("batch_size", batch_size)):
            if count is not None:
                check_count(count, name)
        self.window, self.stride, self.batch_size = window, stride or window, batch_size
        self.seed, self.num_workers = seed, num_workers
        self._order: _Order | None = None
        self._next_epoch = 0
        self.train_end, self._validation_end = _cuts(self.table, validation, test)
        self.validation, self.test = validation, test
        if not validation:
            # Lightning skips validation when it finds its own method here.
            self.val_dataloader = partial(LightningDataModule.val_dataloader, self)  # type: ignore[method-assign]

    def state_dict(self) -> dict[str, Any]:
        if self._order is None or self.trainer is None:
            return {}
        return {"next_epoch": self._order.epoch + self.trainer.is_last_batch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._next_epoch = state_dict.get("next_epoch", 0)

    def _loader(self, pieces: Tensor, shuffle: bool = False) -> DataLoader[int]:
        processes, rank = (
            (1, 0) if self.trainer is None else (self.trainer.world_size, self.trainer.global_rank)
        )
        size = self.batch_size or max(math.ceil(len(pieces) / processes), 1)
        order = _Order(
            len(pieces), processes, rank, shuffle and size * processes < len(pieces), self.seed
        )
        if shuffle and self.trainer is not None:
            # On resuming, workers take the order before Lightning has told it the epoch.
            order.set_epoch(max(self._next_epoch, self.trainer.current_epoch))
            self._order, self._next_epoch = order, 0
        return DataLoader(
            _numbers(len(pieces) + 1),
            batch_size=size,
            sampler=order,
            generator=torch.Generator(),  # Otherwise each pass draws from torch's own stream.
            collate_fn=_Cutter(self.table, pieces),
            num_workers=self.num_workers,
        )

    def _from_start(self, ends: Tensor, scored_from: Tensor) -> Tensor:
        return torch.stack([torch.arange(len(ends)), torch.zeros_like(ends), ends, scored_from], 1)

    def train_dataloader(self) -> DataLoader[int]:
        ends = self.train_end
        if self.window is None or self.stride is None:
            return self._loader(self._from_start(ends, torch.zeros_like(ends)), shuffle=True)
        firsts = torch.arange(0, int(ends.max()), self.stride)
        # A piece is needed as long as the one before it stops short of the end.
        needed = (firsts < ends[:, None]) & (
            (firsts == 0) | (firsts - self.stride + self.window < ends[:, None])
        )
        series, index = needed.nonzero().unbind(1)
        lengths = (ends[series] - firsts[index]).clamp(max=self.window)
        return self._loader(
            torch.stack([series, firsts[index], lengths, torch.zeros_like(series)], 1), shuffle=True
        )

    def val_dataloader(self) -> DataLoader[int]:
        return self._loader(self._from_start(self._validation_end, self.train_end))

    def test_dataloader(self) -> DataLoader[int]:
        """The test steps; with none held out, all the data."""
        return self._loader(
            self._from_start(self.table.lengths, self._validation_end * bool(self.test))
        )

    def predict_dataloader(self) -> DataLoader[int]:
        return self._loader(
            self._from_start(self.table.lengths, torch.zeros_like(self.table.lengths))
        )


def data_of(trainer: Trainer) -> SeriesDataModule | None:
    data = getattr(trainer, "datamodule", None)
    return data if isinstance(data, SeriesDataModule) else None


def _steps_in(size: float | str, name: str, periods: Periods, end: int) -> int:
    """How many of the first `end` periods are the last `size` of them."""
    numbers = periods.numbers
    if isinstance(size, str):
        if not (isinstance(periods, Points) and periods.times.dtype.kind in "mM"):
            raise ValueError(f"{name}: {size!r} needs a table of uneven dates; give a number")
        length = seconds_in(size, name)
    elif size < 0 or (size > 1 and size % 1):
        raise ValueError(f"{name}: expected a share below 1 or a whole number of steps, got {size}")
    elif size >= 1 or not isinstance(periods, Points):
        return math.ceil(size * len(numbers) - 1e-9) if size < 1 else int(size)
    else:
        length = size * (numbers[-1] - numbers[0])
    return int((numbers[:end] > numbers[end - 1] - length).sum())


def _cuts(table: Table, validation: float | str, test: float | str) -> tuple[Tensor, Tensor]:
    """The step of each series at which training ends, and at which validation ends."""
    if table.y.numel() == 0:
        raise ValueError("source: expected at least one step of one series")
    periods, places = table.periods()
    span = len(periods.numbers)
    tested = _steps_in(test, "test", periods, span)
    held = tested + _steps_in(validation, "validation", periods, max(span - tested, 1))
    if held >= span:
        raise ValueError(
            f"validation and test: expected fewer than the {span} steps that there are, got {held}"
        )
    first, second = [
        torch.from_numpy((places < span - count).sum(1)).minimum(table.lengths)
        for count in (held, tested)
    ]
    return first, second

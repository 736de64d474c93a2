"""Hands arrays to the kernels, on as many threads as torch is set to use."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchbellman.engines.fused import compiler, slots
from torchbellman.engines.fused.layout import Layout
from torchbellman.engines.fused.settings import Settings
from torchbellman.engines.fused.threads import Job, run_together
from torchbellman.models.formulas import FORMULAS

Arrays = dict[int, Tensor]

# Compiling for fixed sizes takes seconds, which only this many steps in one call repay.
SPECIALISE_FROM = 2_000
_LARGEST_FIXED = 16, 64
# Waking a thread costs about as much as this much arithmetic.
_WORK_PER_THREAD = 100_000


class Launcher:
    """Runs passes over the arrays of one call, whose shapes it holds against the layout.

    `bars` are the cotangents of outputs, and zeros to which gradients of inputs are added.
    """

    def __init__(
        self,
        layout: Layout,
        lengths: Tensor | None,
        settings: Settings,
        arrays: Arrays,
        bars: Arrays,
    ) -> None:
        self.layout, self.settings, self.arrays, self.bars = layout, settings, arrays, bars
        batch, steps, m, p = layout.batch, layout.steps, layout.states, layout.signals
        if lengths is not None and lengths.shape != (batch,):
            raise ValueError(f"lengths: expected shape ({batch},), got {tuple(lengths.shape)}")
        given = np.full(batch, steps) if lengths is None else lengths.numpy().clip(0, steps)
        self.lengths = np.array(given, dtype=np.int64)
        small = m <= _LARGEST_FIXED[0] and p <= _LARGEST_FIXED[1]
        plain = layout.is_gaussian or (
            settings.concave and not (settings.normalised or settings.correct_mean)
        )
        self.variant = (m, p, bool(plain)) if small and batch * steps >= SPECIALISE_FROM else ()
        self.stack = 8 * (80 * max(m, p if layout.is_gaussian else 0) ** 2 + 40 * p * (m + 8))
        self.formulas = _formula_table(layout)
        # Slots without an array point here, so that no address in a table is invalid.
        self.spare = np.zeros(layout.widest)
        self.table, self.bar_table = self._tabulate(arrays, False), self._tabulate(bars, True)

    def _tabulate(self, arrays: Arrays, gradients: bool) -> np.ndarray:
        rows = [self.spare.ctypes.data, 0, 0, 0] * slots.SLOTS
        for slot, array in arrays.items():
            self.layout.check(slot, array, gradients)
            (batch, steps, _), (batch_stride, time_stride, _) = array.shape, array.stride()
            strides = 8 * batch_stride * (batch > 1), 8 * time_stride * (steps > 1)
            rows[4 * slot : 4 * slot + 4] = array.data_ptr(), *strides, 1
        return np.array(rows, dtype=np.int64).reshape(-1, 4)

    def _shares(self, series: int) -> list[tuple[int, int]]:
        m, p = self.layout.states, self.layout.signals
        work = series * self.layout.steps * (40 + m * m + p * m)
        count = max(1, min(torch.get_num_threads(), series, work // _WORK_PER_THREAD))
        return [(series * k // count, series * (k + 1) // count) for k in range(count)]

    def run(self, name: str, series: int, sums: Iterable[int] = ()) -> None:
        """Run a pass over the first `series` series. It adds to the bars of the slots `sums`."""
        layout, kernel = self.layout, compiler.kernel(name, *self.variant)
        jobs: list[Job] = []
        private: list[tuple[np.ndarray, np.ndarray]] = []
        for start, stop in self._shares(series):
            bar_table = self.bar_table.copy()
            # What all series add to gets a private copy in each further thread, with a margin
            # that keeps it out of the other threads' cache lines.
            for slot in sums if start else ():
                if len(self.bars[slot]) == 1:
                    total = self.bars[slot].numpy().reshape(-1)
                    own = np.zeros(len(total) + 32)[16:-16]
                    bar_table[slot, slots.ADDRESS] = own.ctypes.data
                    private.append((total, own))
            sizes = start, stop, layout.steps, layout.states, layout.signals
            jobs.append(
                partial(
                    kernel,
                    self.table,
                    bar_table,
                    self.formulas,
                    self.settings,
                    self.lengths,
                    *sizes,
                )
            )
        run_together(jobs, self.stack)
        for total, own in private:
            total += own


def _formula_table(layout: Layout) -> np.ndarray:
    table, start = np.full((layout.signals, 3), -1, dtype=np.int64), 0
    for name, width in layout.blocks:
        table[start : start + width, slots.FUNCTION] = compiler.formula_address(name)
        if FORMULAS[name].normalised:
            table[start : start + width, slots.BLOCK_START :] = start, start + width
        start += width
    return table

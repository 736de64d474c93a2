"""Hands arrays to the kernels, on as many threads as torch is set to use."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchbellman.compiler.cpu.threads import Job, run_together
from torchbellman.engines.fused.tiled import compiler, loading, slots
from torchbellman.engines.fused.tiled.layout import Layout
from torchbellman.models.densities.formulas import FORMULAS

Arrays = dict[int, Tensor]

# Compiling for fixed sizes takes seconds, which only this many steps in one call repay.
SPECIALISE_FROM = 2_000
# Quadrature and whole paths take longer to compile.
_RELUCTANCE = 2
_LARGEST_FIXED = 16, 64
# Waking a thread costs about as much as this much arithmetic.
_WORK_PER_THREAD = 100_000


class Launcher:
    """Runs passes over the arrays of one call, whose shapes it holds against the layout.

    `gradients` are the cotangents of outputs, and zeros to which those of inputs are added. `spans`
    are each series' length, or its first step and its length.
    """

    def __init__(
        self, layout: Layout, spans: Tensor | None, arrays: Arrays, gradients: Arrays
    ) -> None:
        self.layout, self.arrays, self.gradients = layout, arrays, gradients
        batch, steps, m, p = layout.batch, layout.steps, layout.states, layout.signals
        if spans is not None and spans.shape not in ((batch,), (batch, 2)):
            raise ValueError(f"lengths: expected shape ({batch},), got {tuple(spans.shape)}")
        self.spans = np.zeros((batch, 2), dtype=np.int64)
        given = np.full(batch, steps) if spans is None else spans.numpy().clip(0, steps)
        self.spans[:, 2 - given.ndim :] = given.reshape(batch, given.ndim)
        options, d = layout.options, layout.options.directions
        small = m <= _LARGEST_FIXED[0] and p <= _LARGEST_FIXED[1]
        common_case = layout.is_gaussian or (
            options.concave and not (options.normalised or options.correct_mean)
        )
        least = SPECIALISE_FROM * (_RELUCTANCE if options.moments or slots.SITES in arrays else 1)
        is_large = batch * steps >= least * loading.copies.get() and not loading.is_general.get()
        self.variant = (m, p, bool(common_case), d) if small and is_large else ()
        widest = max(m, d + 2, p if layout.is_gaussian else 0)
        self.stack = 8 * (80 * widest**2 + 40 * p * (m + 8))
        self.formulas = _formula_table(layout)
        # Slots without an array point here, so that no address in a table is invalid.
        self.spare = np.zeros(layout.widest)
        self.table, self.gradient_table = (
            self._tabulate(arrays, False),
            self._tabulate(gradients, True),
        )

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

    def run(
        self, name: str, series: int, sums: Iterable[int] = (), scratch: Iterable[int] = ()
    ) -> None:
        """Run a pass over the first `series` series. It adds to the gradients of the slots `sums`.

        Each thread gets one series' worth of the slots `scratch` to itself.
        """
        layout, kernel = self.layout, compiler.kernel(name, *self.variant)
        jobs: list[Job] = []
        private: list[tuple[np.ndarray, np.ndarray]] = []
        workspaces: list[np.ndarray] = []
        for start, stop in self._shares(series):
            table, gradient_table = self.table.copy(), self.gradient_table.copy()
            for slot in scratch:
                workspaces.append(np.zeros((layout.steps, layout.widths[slot])))
                table[slot] = workspaces[-1].ctypes.data, 0, 8 * layout.widths[slot], 1
            # What all series add to gets a private copy in each further thread, with a margin
            # that keeps it out of the other threads' cache lines.
            for slot in sums if start else ():
                if len(self.gradients[slot]) == 1:
                    total = self.gradients[slot].numpy().reshape(-1)
                    own = np.zeros(len(total) + 32)[16:-16]
                    gradient_table[slot, slots.ADDRESS] = own.ctypes.data
                    private.append((total, own))
            sizes = start, stop, layout.steps, layout.states, layout.signals
            shared = self.formulas, layout.options, self.spans
            jobs.append(partial(kernel, table, gradient_table, *shared, *sizes))
        run_together(jobs, self.stack)
        for total, own in private:
            total += own


def _formula_table(layout: Layout) -> np.ndarray:
    table, start = np.full((layout.signals, slots.FORMULA_COLUMNS), -1, dtype=np.int64), 0
    moments = layout.options.moments
    for name, width in layout.blocks:
        rows = table[start : start + width]
        last = slots.ASK_SUMS if FORMULAS[name].concave else slots.ASK_SLOPES
        for what in range(last + 1 if moments else slots.ASK_NODES):
            rows[:, what] = compiler.formula_address(name, layout.options.shapes, what)
        rows[:, slots.TILTER] = compiler.tilter_address() if moments else -1
        rows[:, slots.CONCAVE] = FORMULAS[name].concave
        rows[:, slots.REDESCENDING] = FORMULAS[name].redescending
        if FORMULAS[name].normalised:
            rows[:, slots.BLOCK_START], rows[:, slots.BLOCK_STOP] = start, start + width
        start += width
    return table

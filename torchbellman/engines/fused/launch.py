"""Hands arrays to the kernels, on as many threads as torch is set to use."""

import math
import threading
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbellman.engines.fused import compiler, slots
from torchbellman.engines.fused.layout import Layout
from torchbellman.engines.fused.settings import Settings
from torchbellman.models.formulas import FORMULAS

Arrays = dict[int, Tensor]

# Compiling for fixed sizes takes seconds, which only this many steps in one call repay.
SPECIALISE_FROM = 2_000
_LARGEST_FIXED = 16, 64
# Starting a thread costs about as much as this much arithmetic.
_WORK_PER_THREAD = 200_000
_SAFE_STACK = 2**18
_stack_lock = threading.Lock()


class Launcher:
    """Runs passes over the arrays of one call, whose shapes it holds against the layout."""

    def __init__(self, layout: Layout, lengths: Tensor | None, settings: Settings) -> None:
        self.layout, self.settings = layout, settings
        batch, steps, m, p = layout.batch, layout.steps, layout.states, layout.signals
        if lengths is not None and lengths.shape != (batch,):
            raise ValueError(f"lengths: expected shape ({batch},), got {tuple(lengths.shape)}")
        given = np.full(batch, steps) if lengths is None else lengths.numpy().clip(0, steps)
        self.lengths = np.array(given, dtype=np.int64)
        small = m <= _LARGEST_FIXED[0] and p <= _LARGEST_FIXED[1]
        plain = layout.is_gaussian or (settings.concave and not (settings.normalised or settings.correct_mean))
        self.variant = (m, p, bool(plain)) if small and batch * steps >= SPECIALISE_FROM else ()
        self.stack = 8 * (80 * max(m, p if layout.is_gaussian else 0) ** 2 + 40 * p * (m + 8))
        self.formulas = _formula_table(layout)

    def shares(self, series: int) -> list[tuple[int, int]]:
        m, p = self.layout.states, self.layout.signals
        work = series * self.layout.steps * (40 + m * m + p * m)
        count = max(1, min(torch.get_num_threads(), series, work // _WORK_PER_THREAD))
        return [(series * k // count, series * (k + 1) // count) for k in range(count)]

    def table(self, arrays: Arrays, spare: Tensor, gradients: bool = False) -> np.ndarray:
        """Slots that have no array point to `spare`, so that a kernel may always write."""
        rows = [(spare.data_ptr(), 0, 0, 0)] * slots.SLOTS
        for slot, array in arrays.items():
            self.layout.check(slot, array, gradients)
            (batch, steps, _), (batch_stride, time_stride, _) = array.shape, array.stride()
            rows[slot] = (array.data_ptr(), 8 * batch_stride * (batch > 1), 8 * time_stride * (steps > 1), 1)
        return np.array(rows, dtype=np.int64)

    def run(self, name: str, series: int, arrays: Arrays, bars: Arrays | None = None, sums: tuple[int, ...] = ()) -> None:
        """Run a pass over the first `series` series. It adds to the `sums` among the `bars`."""
        layout, shares = self.layout, self.shares(series)
        kernel = compiler.kernel(name, *self.variant)
        # What all series add to gets a private copy in each further thread.
        common = [slot for slot in sums if bars is not None and len(bars[slot]) == 1]
        private = [{}] + [{slot: torch.zeros_like(bars[slot]) for slot in common} for _ in shares[1:]]  # type: ignore[index]
        spares = [torch.zeros(layout.widest + 16, dtype=torch.float64) for _ in shares]
        jobs = []
        for (start, stop), own, spare in zip(shares, private, spares, strict=True):
            table = self.table(arrays, spare)
            bar_table = table if bars is None else self.table({**bars, **own}, spare, gradients=True)
            sizes = start, stop, layout.steps, layout.states, layout.signals
            jobs.append((table, bar_table, self.formulas, self.settings, self.lengths, *sizes))
        _run_together(kernel, jobs, self.stack)
        for own in private[1:]:
            for slot, part in own.items():
                bars[slot] += part  # type: ignore[index]


def _formula_table(layout: Layout) -> np.ndarray:
    table, start = np.full((layout.signals, 3), -1, dtype=np.int64), 0
    for name, width in layout.blocks:
        table[start : start + width, slots.FUNCTION] = compiler.formula_address(name)
        if FORMULAS[name].normalised:
            table[start : start + width, slots.BLOCK_START :] = start, start + width
        start += width
    return table


def _run_together(kernel: Callable[..., None], jobs: list[tuple], stack: int) -> None:  # type: ignore[type-arg]
    """Threads are started for each call: a pool would not survive a fork."""
    here = jobs.pop() if stack <= _SAFE_STACK else None
    threads = [threading.Thread(target=kernel, args=job) for job in jobs]
    try:
        if here is not None:
            for thread in threads:
                thread.start()
            kernel(*here)
        else:
            # Large matrices need a larger stack than the caller is sure to have.
            with _stack_lock:
                before = threading.stack_size(2**20 * (1 + math.ceil(stack / 2**20)))
                try:
                    for thread in threads:
                        thread.start()
                finally:
                    threading.stack_size(before)
    finally:
        # Even on Ctrl-C: the arrays must outlive the threads that write to them.
        _join_all(threads)


def _join_all(threads: list[threading.Thread]) -> None:
    try:
        for thread in threads:
            if thread.ident is not None:
                thread.join()
    except BaseException:
        _join_all(threads)
        raise

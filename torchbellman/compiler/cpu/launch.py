"""Runs kernels on the CPU: how many lanes, how well optimised, and on how many threads."""

import ctypes
import math
from array import array
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbellman.compiler import blocks, graph
from torchbellman.compiler.cpu import instructions, kernel_text, machine_code, threads
from torchbellman.compiler.kernels import Kernel
from torchbellman.compiler.tracing import unrolling

# Optimising takes some ten times as long as not, which this many steps repay, in calls of at least
# that many: a stream of single steps gains nothing, and should never stall.
OPTIMISE_FROM, COUNTED_FROM = 4_000, 32
# Vector code is always optimised, and is worth that from this many steps.
_VECTORS_FROM = 1_000
# A step of fewer operations than this waits on its own results, unless two registers take turns.
_SHORT_STEP = 400
# Waking a thread costs about as much as this many operations.
_WORK_PER_THREAD = 100_000


def lowered(kernel: Kernel) -> Kernel:
    simpler = kernel.rebuilt(blocks.LOWERING) if kernel.has_blocks() else kernel
    return simpler.rebuilt(instructions.builders(machine_code.host().has_fma))


def lanes_for(batch: int, steps: int, size: int | None) -> int:
    """For a step of `size` operations. Nothing else may count: the order of sums depends on it."""
    if size is None or batch < 3 or batch * steps < _VECTORS_FROM:
        return 1
    width = machine_code.host().width
    return 2 * width if size < _SHORT_STEP and batch >= 8 * width else width


def empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    size = math.prod(shape) * dtype.itemsize
    if size < 2**22:
        return torch.empty(shape, dtype=dtype, device=device)
    # NumPy asks for huge pages; faulting in torch's small ones would take longer than the kernel.
    memory = np.empty(size + 64, np.uint8)
    aligned = memory[-memory.ctypes.data % 64 :][:size]
    return torch.from_numpy(aligned.view(str(dtype).removeprefix("torch.")).reshape(shape))


class Launcher:
    """One kernel at one width. It computes in float64, even if `dtype` would allow less."""

    def __init__(self, kernel: Kernel, width: int, dtype: torch.dtype) -> None:
        def write() -> tuple[str, int, list[graph.Node]]:
            simple = lowered(kernel)._replace(inputs=kernel.inputs)
            return *kernel_text.text_of(simple, width), graph.reachable(simple.roots())

        self.width, self.steps_run = width, 0
        self.text, self.scratch_bytes, nodes = unrolling.apart(write)
        self.size, self.work = len(nodes), len(nodes) + graph.count_entries(nodes) // 4
        self.units = [layout.dtype.itemsize for layout in (kernel.inputs | kernel.outputs).values()]
        self.table_type = ctypes.c_int64 * (len(kernel_text.HEADER) + 3 * len(self.units))
        self.addresses: dict[bool, int] = {}

    def shares(self, batch: int, steps: int) -> int:
        """Into how many parts the work is cut, each with its own copy of what is summed."""
        groups = -(-batch // self.width)
        work = groups * steps * self.work
        return max(1, min(torch.get_num_threads(), groups, work // _WORK_PER_THREAD))

    def prepare(self, batch: int, steps: int, is_counted: bool = True) -> Any:
        total = self.steps_run + (batch * steps if batch * steps >= COUNTED_FROM else 0)
        self.steps_run = total if is_counted else self.steps_run
        optimised = self.width > 1 or self.scratch_bytes > 0 or total >= OPTIMISE_FROM
        if optimised not in self.addresses:
            address = unrolling.apart(lambda: machine_code.compiled(self.text, optimised))
            self.addresses.setdefault(optimised, address)
        return self.addresses[optimised], self.size * 8 * self.width // (3 if optimised else 1)

    def __call__(
        self,
        prepared: Any,
        tensors: list[Tensor],
        strides: list[tuple[int, int]],
        sizes: tuple[int, int, int, int],
        order: Tensor | None,
    ) -> None:
        """`sizes` are the numbers of shares, series, steps, and steps of any common part."""
        table = [0, *sizes, 0 if order is None else order.data_ptr(), 0]
        if self.scratch_bytes:
            scratch = torch.empty(sizes[0] * self.scratch_bytes, dtype=torch.uint8, device="cpu")
            table[-1] = scratch.data_ptr()
        for tensor, unit, (across, along) in zip(tensors, self.units, strides, strict=True):
            table += tensor.data_ptr(), across * unit, along * unit
        address, stack = prepared
        threads.run_native(address, self.table_type.from_buffer(array("q", table)), sizes[0], stack)

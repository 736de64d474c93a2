"""One kernel as a function of tensors, on whichever device they are."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbellman.compiler.graph import SERIES, TIME
from torchbellman.compiler.kernels import GRADIENT, Array, Kernel
from torchbellman.compiler.loading import Loader
from torchbellman.compiler.recursion import COMMON

Tensors = dict[str, Tensor]
BACKENDS = {
    "cpu": Loader("torchbellman.compiler.cpu.launch"),
    "cuda": Loader("torchbellman.compiler.gpu.launch"),
}
DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)


# It takes the kernels as a function, their inputs with their layout, the inputs whose gradients
# are wanted and the outputs whose cotangents are given. It raises `KernelError` if they are wrong.
Check = Callable[
    [Callable[[Tensors], Tensors], Tensors, Mapping[str, Array], Collection[str], Collection[str]],
    None,
]


class Job(NamedTuple):
    """`reference` computes the same in torch, for derivatives that the kernels lack.

    `order` lists the series so that those of like length are next to each other. `dtype` is the
    least precision that will do, and is the same for all the jobs of a kernel. `check` is called
    at each kernel's first use; the small job that it makes runs the code of the sizes `like`.
    """

    batch: int
    steps: int
    device: torch.device
    reference: Callable[[Tensors], Mapping[str, Tensor]] | None = None
    order: Tensor | None = None
    dtype: torch.dtype = torch.float64
    check: Check | None = None
    like: tuple[int, int] | None = None


def array_of(tensor: Tensor, axes: str = "bt") -> Array:
    shape, scope = tensor.shape, 0
    if axes:
        scope = SERIES * (shape[0] != 1) + TIME * (axes == "bt" and shape[1] != 1)
    return Array(axes, tuple(shape[len(axes) :]), scope, tensor.dtype)


def _dense(tensor: Tensor, axes: int) -> Tensor:
    """Series and time may have any stride, but each one's entries must lie in one piece."""
    if tensor.is_contiguous() or tensor[(0,) * axes].is_contiguous():
        return tensor.resolve_neg() if tensor.is_neg() else tensor
    distinct = tuple(slice(1 if stride == 0 else None) for stride in tensor.stride()[:axes])
    return tensor[distinct].contiguous().expand(tensor.shape)


class _Sized(NamedTuple):
    """What a pass needs that depends on the sizes alone. `outputs` are their shapes."""

    key: tuple[Any, ...]
    launcher: Any
    shares: int
    outputs: list[tuple[int, ...]]
    strides: list[tuple[int, int]]


class Pass:
    """A kernel, with the tensors that it writes.

    `size` counts a step's operations. It is `None` if the step has blocks, and so needs one lane.
    """

    def __init__(self, kernel: Kernel, size: int | None) -> None:
        self.kernel, self.size = kernel, size
        self.launchers: dict[tuple[Loader, int], Any] = {}
        self.last: _Sized | None = None
        written = Counter[str]()
        for store in kernel.each + kernel.last:
            written[store.array] += math.prod(store.value.shape)
        self.summed = [name for name, array in kernel.outputs.items() if array.kind == "summed"]
        unwritten = [
            k for k, array in kernel.outputs.items() if written[k] < math.prod(array.shape)
        ]
        self.cleared = {*self.summed, *unwritten}

    def _sized(
        self, loader: Loader, batch: int, like: tuple[int, int], common: int, job: Job
    ) -> _Sized:
        steps = job.steps
        key, last = (loader, batch, steps, common, like, torch.get_num_threads()), self.last
        if last is not None and last.key == key:
            return last
        width = loader.module.lanes_for(*like, self.size)
        if (loader, width) not in self.launchers:
            self.launchers[loader, width] = loader.module.Launcher(self.kernel, width, job.dtype)
        launcher, shapes = self.launchers[loader, width], []
        shares = launcher.shares(batch, steps)
        for name, array in self.kernel.outputs.items():
            length = common if name == GRADIENT + COMMON else steps
            shape = (batch, length if array.scope & TIME else 1)[: len(array.axes)] + array.shape
            if array.kind == "tape":
                shape = (-(-batch // width), steps, *array.shape, width)
            elif array.kind == "summed" and shares > 1:
                shape = (shares, *shape[bool(array.axes) :])
            elif array.kind == "summed" and array.axes:
                shape = (1, *shape[1:])
            shapes.append(shape)
        strides = [(math.prod(shape[1:]), math.prod(shape[2:])) for shape in shapes]
        self.last = sized = _Sized(key, launcher, shares, shapes, strides)
        return sized

    def __call__(self, given: Mapping[str, Tensor], job: Job, is_common: bool) -> Tensors:
        """If it `is_common`, one series stands for all."""
        loader = BACKENDS[job.device.type]
        backend, batch, like = loader.load(), job.batch, job.like or job[:2]
        if is_common:
            batch, like = 1, (1, like[1])
        common = given[COMMON].shape[1] if COMMON in given else job.steps
        try:
            _, launcher, shares, shapes, written = self._sized(loader, batch, like, common, job)
            prepared = launcher.prepare(*like, job.like is None)
        except Exception as error:
            loader.give_up(error)
        tensors, strides, found = [], [], {}
        for name, array in self.kernel.inputs.items():
            tensors.append(tensor := _dense(given[name], len(array.axes)))
            strides.append((*tensor.stride(), 0)[:2] if array.scope else (0, 0))
        for (name, array), shape in zip(self.kernel.outputs.items(), shapes, strict=True):
            make = torch.zeros if name in self.cleared else backend.empty
            found[name] = make(shape, dtype=array.dtype, device=job.device)
        sizes, order = (shares, batch, job.steps, common), job.order if batch > 1 else None
        try:
            launcher(prepared, [*tensors, *found.values()], strides + written, sizes, order)
        except Exception as error:
            loader.give_up(error)
        for name in self.summed if shares > 1 else ():
            found[name] = found[name].sum(0, keepdim=bool(self.kernel.outputs[name].axes))
        return found

"""Runs kernels on a GPU, through Triton. It has the same names as `cpu`."""

import hashlib
import linecache
from contextlib import nullcontext
from typing import Any

import torch
import triton
from torch import Tensor

from torchbellman.compiler.gpu import kernel_text
from torchbellman.compiler.kernels import Kernel
from torchbellman.compiler.tracing import unrolling

OPTIONS = {"num_warps": 1, "enable_fp_fusion": True}
empty = torch.empty


def lanes_for(batch: int, steps: int, size: int | None) -> int:
    """One warp: lanes that wait for each other then need no shared memory."""
    return 64 if torch.version.hip else 32


def jitted(text: str) -> Any:
    """Triton reads a function's source, and keeps what it compiles by that."""
    name = f"<torchbellman {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    namespace: dict[str, Any] = {"tl": triton.language, "__name__": __name__}
    exec(compile(text, name, "exec"), namespace)
    code = namespace["kernel"].__code__
    # Otherwise a size of one, or a multiple of 16, would have a kernel of its own.
    varying = list(code.co_varnames[: code.co_argcount - 1])
    return triton.jit(namespace["kernel"], do_not_specialize=varying)


class Launcher:
    def __init__(self, kernel: Kernel, width: int, dtype: torch.dtype) -> None:
        self.width, self.text = width, unrolling.apart(lambda: kernel_text.text_of(kernel, dtype))
        self.function = jitted(self.text)

    def shares(self, batch: int, steps: int) -> int:
        return -(-batch // self.width)

    def prepare(self, batch: int, steps: int, is_counted: bool = True) -> None:
        """Triton compiles in the launch."""

    def __call__(
        self,
        prepared: None,
        tensors: list[Tensor],
        strides: list[tuple[int, int]],
        sizes: tuple[int, int, int, int],
        order: Tensor | None,
    ) -> None:
        arrays = [
            v
            for tensor, steps in zip(tensors, strides, strict=True)
            for v in (tensor.detach(), *steps)
        ]
        with torch.cuda.device(tensors[-1].device) if tensors[-1].is_cuda else nullcontext():
            self.function[sizes[:1]](*sizes[1:3], *arrays, LANES=self.width, **OPTIONS)

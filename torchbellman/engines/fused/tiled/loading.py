"""Numba and the kernels load on first use."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torchbellman.compiler.loading import Loader
from torchbellman.maths.torch_internals import constant_when_compiled

PASSES = Loader("torchbellman.engines.fused.tiled.passes")


@constant_when_compiled
def obstacle() -> str | None:
    return PASSES.obstacle()


copies = ContextVar[float]("copies", default=1)


@contextmanager
def copied(count: float) -> Iterator[None]:
    """The batch is `count` copies of a smaller one, and should use the kernels that that has."""
    token = copies.set(count)
    try:
        yield
    finally:
        copies.reset(token)


is_general = ContextVar("is_general", default=False)


@contextmanager
def in_general() -> Iterator[None]:
    """For many sizes that are each run briefly, whose own kernels would never repay compiling."""
    token = is_general.set(True)
    try:
        yield
    finally:
        is_general.reset(token)

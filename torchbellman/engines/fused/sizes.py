"""Whether a kernel unrolls a model's matrices, with a series in each lane, or keeps them in blocks.

Unrolled code is the faster on small matrices, but takes time to compile that grows with the cube
of their size. `docs/speed.md` has the figures.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torchbellman.engines.problem import Problem
from torchbellman.models.bound.custom_density import DensityLikelihood

# The most states and signals that are unrolled: always, and for a batch that fills the lanes.
SMALL = 5, 8
LARGEST = {"cpu": (8, 32), "cuda": (6, 8)}
# On the CPU it unrolls no more than these multiplications for Z' J Z: signals times states squared.
MOST_PRODUCTS = 512
# Such a batch has this many series, and this many steps in all.
BATCH_FROM, WORK_FROM = 8, 4_000

_copies = ContextVar[float]("copies", default=1)


@contextmanager
def counting_once(copies: float) -> Iterator[None]:
    """The batch holds so many `copies` of the user's series, which is no reason to unroll more."""
    token = _copies.set(copies)
    try:
        yield
    finally:
        _copies.reset(token)


def fills_the_lanes(batch: int, steps: int) -> bool:
    series = batch / _copies.get()
    return series >= BATCH_FROM and series * steps >= WORK_FROM


def _signals(problem: Problem) -> int:
    seen: Any = problem.likelihood
    return 1 if isinstance(seen, DensityLikelihood) else seen.y.shape[-1]


def exceeds(problem: Problem, limits: tuple[int, int]) -> bool:
    return problem.dynamics.size > limits[0] or _signals(problem) > limits[1]


def has_blocks(problem: Problem) -> bool:
    """Whether its device has them."""
    return problem.mean.is_cpu


def in_blocks(problem: Problem, is_batch: bool | None = None) -> bool:
    if is_batch is None:
        is_batch = fills_the_lanes(problem.batch, problem.steps)
    is_large = exceeds(problem, LARGEST["cpu"] if is_batch else SMALL)
    products = _signals(problem) * problem.dynamics.size**2
    return has_blocks(problem) and (is_large or products > MOST_PRODUCTS)

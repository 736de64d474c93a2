"""Numba and the kernels load on first use."""

from torchbellman.compiler.loading import Loader
from torchbellman.maths.torch_internals import constant_when_compiled

PASSES = Loader("torchbellman.engines.fused.tiled.passes")


@constant_when_compiled
def obstacle() -> str | None:
    return PASSES.obstacle()

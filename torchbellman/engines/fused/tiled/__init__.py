"""Kernels for any size on the CPU, one series at a time, compiled by Numba."""

# Loaded with the package, to note which files it came from.
from torchbellman.engines.fused.tiled import sources  # noqa: F401

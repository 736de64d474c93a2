"""The whole recursion and its adjoint in compiled kernels, for built-in families on the CPU."""

# Loaded with the package, to note which files it came from and which process imported it.
from torchbellman.engines.fused import sources, threads  # noqa: F401

"""The whole recursion and its adjoint in compiled kernels, for built-in families on the CPU."""

# Loaded with the package, so that it knows a forked process from the one that imported it.
from torchbellman.engines.fused import threads  # noqa: F401

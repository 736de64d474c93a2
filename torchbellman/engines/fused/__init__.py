"""The whole recursion and its adjoint in compiled kernels, for built-in families on the CPU."""

"""The whole recursion and its adjoint in compiled kernels: `lanes` if small, and else `tiled`."""

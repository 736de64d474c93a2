"""Tensor maths that knows nothing of modules or engines."""

"""Kernels for small models, traced from the torch code of a step, with a series in each lane."""

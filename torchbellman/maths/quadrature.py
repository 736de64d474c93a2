"""Expectations under a standard Gaussian."""

import torch
from torch import Tensor


def gauss_hermite(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes, and weights that sum to one."""
    band = torch.arange(1, count, dtype=torch.float64).sqrt()
    nodes = torch.linalg.eigvalsh(band.diag(1) + band.diag(-1))
    # From the polynomials, not the eigenvectors, whose tiny outer entries are only rounding.
    previous, current = torch.zeros_like(nodes), torch.ones_like(nodes)
    for degree in range(count - 1):
        previous, current = (
            current,
            (nodes * current - degree**0.5 * previous) / (degree + 1) ** 0.5,
        )
    return nodes.to(like), (1 / (count * current**2)).to(like)

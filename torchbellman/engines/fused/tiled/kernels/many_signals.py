"""Cheaper solves when there are many signals, each with its own non-negative curvature w.

Then I + J S is similar to the symmetric I + D S D with D = sqrt(w), whose Cholesky factor takes
half the work of an LU one and runs in tiles.
"""

import math

from torchbellman.engines.fused.tiled.kernels.matrices import (
    add_product,
    add_scaled_rows,
    log_det,
    symmetrise,
)
from torchbellman.engines.fused.tiled.kernels.memory import Matrix, zeros
from torchbellman.engines.fused.tiled.kernels.pipeline import helper
from torchbellman.engines.fused.tiled.kernels.tiles import PANEL, add_panel, add_row

_FROM_SIGNALS = 24
# These forms subtract, and lose as many digits as the data outweigh the prior by.
_LARGEST_RATIO = 1e4


@helper
def applies(weights: Matrix, spread: Matrix, diagonal: bool) -> bool:
    """`diagonal` says that theta is the signal, and J has `weights` on its diagonal."""
    if not diagonal or spread.shape[0] < _FROM_SIGNALS:
        return False
    safe = True
    for i in range(spread.shape[0]):
        safe &= weights[i, 0] >= 0 and weights[i, 0] * spread[i, i] < _LARGEST_RATIO
    return safe


@helper
def _eliminate(out: Matrix, factor: Matrix, factorise: bool) -> None:
    """`out` becomes U'^-1 `out`. To `factorise`, `out` is `factor` and becomes U itself."""
    size = out.shape[0]
    for i in range(size):
        top = i - i % PANEL
        start = top if factorise else 0
        if top + PANEL > size:
            add_row(out, -1.0, factor.T, out, i, start, top)
        elif i == top:
            add_panel(out, -1.0, factor.T, out, i, start, top)
        row = out[i, start:]
        for k in range(top, i):
            earlier, weight = out[k, start:], factor[k, i]
            for j in range(len(row)):
                row[j] -= weight * earlier[j]
        scale = 1 / (math.sqrt(factor[i, i]) if factorise else factor[i, i])
        for j in range(len(row)):
            row[j] *= scale


@helper
def _factorise(factor: Matrix, roots: Matrix, weights: Matrix, spread: Matrix) -> None:
    size = spread.shape[0]
    for i in range(size):
        roots[i, 0] = math.sqrt(weights[i, 0])
    for i in range(size):
        for j in range(size):
            factor[i, j] = roots[i, 0] * spread[i, j] * roots[j, 0]
        factor[i, i] += 1
    _eliminate(factor, factor, True)


@helper
def solve(residual: Matrix, weights: Matrix, spread: Matrix) -> None:
    """`residual` becomes (I + J S)^-1 `residual`."""
    size = spread.shape[0]
    factor, roots = zeros(size, size), zeros(size, 1)
    _factorise(factor, roots, weights, spread)
    inner = add_scaled_rows(
        zeros(size, 1), 1.0, roots, add_product(zeros(size, 1), 1.0, spread, residual)
    )
    _eliminate(inner, factor, False)
    for i in range(size - 1, -1, -1):
        for j in range(size - 1, i, -1):
            inner[i, 0] -= factor[i, j] * inner[j, 0]
        inner[i, 0] /= factor[i, i]
    add_scaled_rows(residual, -1.0, roots, inner)


@helper
def shrink(cov: Matrix, weights: Matrix, spread: Matrix, cross: Matrix) -> float:
    """The covariance update. Returns log det(I + J S)."""
    size, m = cross.shape
    factor, roots = zeros(size, size), zeros(size, 1)
    _factorise(factor, roots, weights, spread)
    half = add_scaled_rows(zeros(size, m), 1.0, roots, cross)
    _eliminate(half, factor, False)
    symmetrise(add_product(cov, -1.0, half.T, half))
    return 2 * log_det(factor)

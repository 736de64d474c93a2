"""Dense linear algebra for small matrices. Each function works in place on its first argument."""

import math

from torchbellman.engines.fused.tiled.kernels.memory import Matrix, entries, zeros
from torchbellman.engines.fused.tiled.kernels.pipeline import helper
from torchbellman.engines.fused.tiled.kernels.tiles import PANEL, add_panel, add_row

EPS = 2.0**-52


@helper
def copy(out: Matrix, source: Matrix) -> Matrix:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = source[i, j]
    return out


@helper
def clear(out: Matrix) -> Matrix:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = 0.0
    return out


@helper
def add(out: Matrix, scale: float, source: Matrix) -> Matrix:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] += scale * source[i, j]
    return out


@helper
def add_identity(out: Matrix) -> Matrix:
    for i in range(out.shape[0]):
        out[i, i] += 1.0
    return out


@helper
def _is_sparse(matrix: Matrix) -> bool:
    flat, filled = entries(matrix), 0
    for i in range(flat.shape[0]):
        filled += flat[i, 0] != 0.0
    return 4 * filled < flat.shape[0]


@helper
def add_product(out: Matrix, scale: float, left: Matrix, right: Matrix) -> Matrix:
    """The zeros of a sparse `left` cost no arithmetic, so sparse factors go there."""
    rows, columns = out.shape
    inner = left.shape[1]
    if min(rows, inner, columns) > 8 and _is_sparse(left):
        for i in range(rows):
            for k in range(inner):
                factor = scale * left[i, k]
                if factor != 0.0:
                    for j in range(columns):
                        out[i, j] += factor * right[k, j]
        return out
    for panel in range(rows // PANEL):
        add_panel(out, scale, left, right, PANEL * panel, 0, inner)
    for i in range(rows - rows % PANEL, rows):
        add_row(out, scale, left, right, i, 0, inner)
    return out


@helper
def symmetrise(out: Matrix) -> Matrix:
    for i in range(out.shape[0]):
        for j in range(i):
            out[i, j] = out[j, i] = (out[i, j] + out[j, i]) / 2
    return out


@helper
def dot(left: Matrix, right: Matrix) -> float:
    total = 0.0
    for i in range(left.shape[0]):
        total += left[i, 0] * right[i, 0]
    return total


@helper
def inner(left: Matrix, right: Matrix) -> float:
    """Of two rows."""
    return row_dot(left, right, 0)


@helper
def add_row_times(out: Matrix, weights: Matrix, matrix: Matrix) -> Matrix:
    """A row of `weights`, whose zeros cost nothing, times as many columns as `out` has."""
    if matrix.shape[0] <= 8:
        add_row(out, 1.0, weights, matrix, 0, 0, matrix.shape[0])
        return out
    for k in range(matrix.shape[0]):
        weight = weights[0, k]
        if weight != 0.0:
            for j in range(out.shape[1]):
                out[0, j] += weight * matrix[k, j]
    return out


@helper
def row_dot(left: Matrix, right: Matrix, row: int) -> float:
    """In two sums, neither of which waits for the other."""
    size, odd = left.shape[1], 0.0
    even = left[row, size - 1] * right[row, size - 1] if size % 2 else 0.0
    for pair in range(size // 2):
        even += left[row, 2 * pair] * right[row, 2 * pair]
        odd += left[row, 2 * pair + 1] * right[row, 2 * pair + 1]
    return even + odd


@helper
def add_scaled_rows(out: Matrix, scale: float, weights: Matrix, source: Matrix) -> Matrix:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] += scale * weights[i, 0] * source[i, j]
    return out


@helper
def add_gram(out: Matrix, rows: Matrix, weights: Matrix) -> Matrix:
    """rows' diag(weights) rows."""
    scaled = add_scaled_rows(zeros(rows.shape[0], rows.shape[1]), 1.0, weights, rows)
    add_product(out, 1.0, rows.T, scaled)
    return out


@helper
def swap_rows(out: Matrix, first: int, second: int) -> None:
    for j in range(out.shape[1]):
        out[first, j], out[second, j] = out[second, j], out[first, j]


@helper
def solve(out: Matrix, system: Matrix) -> Matrix:
    """Overwrite `out` with `system`^-1 `out`, and `system` with its triangular factor."""
    size, columns = out.shape
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(system[i, k]) > abs(system[pivot, k]):
                pivot = i
        if pivot != k:
            swap_rows(system, k, pivot)
            swap_rows(out, k, pivot)
        for i in range(k + 1, size):
            factor = system[i, k] / system[k, k]
            for j in range(size):
                system[i, j] -= factor * system[k, j]
            system[i, k] = 0.0
            for j in range(columns):
                out[i, j] -= factor * out[k, j]
    for back in range(size):
        k = size - 1 - back
        for j in range(columns):
            out[k, j] /= system[k, k]
        for i in range(k):
            factor = system[i, k]
            for j in range(columns):
                out[i, j] -= factor * out[k, j]
    return out


@helper
def add_log(logs: tuple[float, float], factor: float) -> tuple[float, float]:
    """To a sum and a product, from (0, 1), which need as few logarithms as the range allows."""
    total, product = logs
    if not 1e-100 < product < 1e100:
        return total + math.log(product), factor
    return total, product * factor


@helper
def log_det(triangular: Matrix) -> float:
    """The log of the absolute determinant."""
    logs = 0.0, 1.0
    for i in range(triangular.shape[0]):
        logs = add_log(logs, abs(triangular[i, i]))
    return logs[0] + math.log(logs[1])


@helper
def square_root(out: Matrix) -> bool:
    """Cholesky's factor, with zero columns where `out` is singular. True if there are none."""
    definite = True
    for j in range(out.shape[0]):
        floor = 16 * EPS * abs(out[j, j])
        for i in range(j, out.shape[0]):
            for k in range(j):
                out[i, j] -= out[i, k] * out[j, k]
        live = out[j, j] > floor
        definite &= live
        scale = 1 / math.sqrt(out[j, j]) if live else 0.0
        for i in range(out.shape[0]):
            out[i, j] = out[i, j] * scale if i >= j else 0.0
    return definite


@helper
def is_positive(cov: Matrix, information: Matrix) -> bool:
    """Whether `cov`^-1 + `information` is positive definite, on the range of `cov`."""
    size = cov.shape[0]
    if size == 1:
        return 1 + cov[0, 0] * information[0, 0] > 0
    root = copy(zeros(size, size), cov)
    square_root(root)
    half = add_product(zeros(size, size), 1.0, information, root)
    return square_root(add_product(add_identity(zeros(size, size)), 1.0, root.T, half))


@helper
def is_bounded(values: Matrix, limit: float) -> bool:
    """Whether a vector, or the diagonal of a matrix, is neither NaN nor beyond `limit`."""
    bounded = True
    for i in range(values.shape[0]):
        bounded &= abs(values[i, min(i, values.shape[1] - 1)]) < limit
    return bounded

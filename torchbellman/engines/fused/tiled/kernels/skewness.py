"""The move from the posterior's mode to its mean, and its adjoint.

With V = S K the posterior covariance and K = (I + J S)^-1 for the observed J, u changes by
K gamma, where gamma = sum_i l'''_i (b_i' V b_i) b_i / 2 over the rows b_i.
"""

import math

from torchbellman.engines.fused.tiled.kernels.matrices import (
    add,
    add_gram,
    add_product,
    add_scaled_rows,
    dot,
    row_dot,
    symmetrise,
)
from torchbellman.engines.fused.tiled.kernels.memory import Matrix, zeros
from torchbellman.engines.fused.tiled.kernels.pipeline import helper
from torchbellman.engines.fused.tiled.kernels.recursion import add_sandwich, resolve
from torchbellman.engines.fused.tiled.kernels.signals import column
from torchbellman.engines.problem import MAX_SHIFT_SQUARED
from torchbellman.models.densities.formulas import SECOND, THIRD


@helper
def _skew(
    gamma: Matrix, weights: Matrix, spanned: Matrix, terms: Matrix, rows: Matrix, posterior: Matrix
) -> float:
    """Fill in gamma, its weights on the rows and `rows` @ V; return gamma' V gamma."""
    add_product(spanned, 1.0, rows, posterior)
    for i in range(rows.shape[0]):
        weights[i, 0] = terms[i, THIRD] * row_dot(spanned, rows, i) / 2
    add_product(gamma, 1.0, rows.T, weights)
    return dot(gamma, add_product(zeros(rows.shape[1], 1), 1.0, posterior, gamma))


@helper
def correct(pull: Matrix, terms: Matrix, rows: Matrix, spread: Matrix) -> None:
    p, q = rows.shape
    observed = add_gram(zeros(q, q), rows, column(zeros(p, 1), -1.0, terms, SECOND))
    resolvent = resolve(zeros(q, q), observed, spread, zeros(q, q))
    posterior, gamma = symmetrise(add_product(zeros(q, q), 1.0, spread, resolvent)), zeros(q, 1)
    size = _skew(gamma, zeros(p, 1), zeros(p, q), terms, rows, posterior)
    add_product(pull, math.sqrt(MAX_SHIFT_SQUARED / max(size, MAX_SHIFT_SQUARED)), resolvent, gamma)


@helper
def correct_back(
    pull: Matrix,
    second_grad: Matrix,
    third_grad: Matrix,
    rows_grad: Matrix,
    spread_grad: Matrix,
    pull_grad: Matrix,
    terms: Matrix,
    rows: Matrix,
    spread: Matrix,
    observed: Matrix,
    resolvent: Matrix,
) -> None:
    """Correct `pull` again, and add to the four cotangents that follow it."""
    p, q = rows.shape
    posterior = symmetrise(add_product(zeros(q, q), 1.0, spread, resolvent))
    gamma, weights, spanned = zeros(q, 1), zeros(p, 1), zeros(p, q)
    size = _skew(gamma, weights, spanned, terms, rows, posterior)
    scale = math.sqrt(MAX_SHIFT_SQUARED / max(size, MAX_SHIFT_SQUARED))
    change = add_product(zeros(q, 1), 1.0, resolvent, gamma)
    shift = add_product(zeros(q, 1), 1.0, posterior, gamma)
    add(pull, scale, change)

    back = add_product(zeros(q, 1), scale, resolvent.T, pull_grad)
    size_grad = -dot(back, gamma) / (2 * size) if size > MAX_SHIFT_SQUARED else 0.0
    gamma_grad = add(add(zeros(q, 1), 2 * size_grad, shift), 1.0, back)
    variance_grad = add_product(zeros(p, 1), 0.5, rows, gamma_grad)
    for i in range(p):
        third_grad[i, 0] += variance_grad[i, 0] * row_dot(spanned, rows, i)
        variance_grad[i, 0] *= terms[i, THIRD]
    add_scaled_rows(add_product(rows_grad, 1.0, weights, gamma_grad.T), 2.0, variance_grad, spanned)
    posterior_grad = add_gram(
        add_product(zeros(q, q), size_grad, gamma, gamma.T), rows, variance_grad
    )

    add_product(spread_grad, -1.0, add_product(zeros(q, 1), 1.0, observed, back), change.T)
    add_sandwich(spread_grad, resolvent, posterior_grad)
    # This is minus the cotangent of the observed J, so the cotangent of the Hessian.
    hessian_grad = add_sandwich(
        add_product(zeros(q, q), 1.0, back, shift.T), posterior, posterior_grad
    )
    bent = add_product(zeros(p, q), 1.0, rows, hessian_grad)
    for i in range(p):
        second_grad[i, 0] += row_dot(bent, rows, i)
    add_scaled_rows(rows_grad, 2.0, column(zeros(p, 1), 1.0, terms, SECOND), bent)

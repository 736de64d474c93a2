"""The backward pass of `bellman`: a linear recursion over the stored moments and modes.

For one update, with K = (I + J S)^-1, N = K J and C = Z P:

    x = a + C' u,  P+ = P - C' N C,  l = log p(y | theta) - u' S u / 2 - log det(I + J S) / 2.

The cotangent of J reaches theta through third derivatives, and that of u follows from the
condition u = score(centre + S u), whose derivative has the observed J in it.
"""

from typing import Any

from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.kernels import skewness
from torchbellman.engines.fused.tiled.kernels.bellman import split_design
from torchbellman.engines.fused.tiled.kernels.matrices import (
    add,
    add_gram,
    add_product,
    add_scaled_rows,
    clear,
    copy,
    row_dot,
    symmetrise,
)
from torchbellman.engines.fused.tiled.kernels.memory import Matrix, Span, Table, view, zeros
from torchbellman.engines.fused.tiled.kernels.pipeline import helper
from torchbellman.engines.fused.tiled.kernels.recursion import (
    accumulate,
    add_cotangent,
    add_sandwich,
    begin_step_back,
    end_step_back,
    project,
    project_back,
    resolve,
    shrink_back,
    store_initial_gradients,
)
from torchbellman.engines.fused.tiled.kernels.signals import (
    Cursor,
    chosen_information,
    column,
    evaluate,
    locate,
    normalise_back,
)
from torchbellman.engines.fused.tiled.options import KernelOptions
from torchbellman.engines.fused.tiled.slots import FISHER_SLOPE, FOURTH, TERMS
from torchbellman.models.densities.formulas import (
    FISHER,
    SCORE,
    SECOND,
    THIRD,
)


@helper
def _differ(left: Matrix, right: Matrix) -> bool:
    differ = False
    for i in range(left.shape[0]):
        differ |= left[i, 0] != right[i, 0]
    return differ


@helper
def _update_back(
    mean_grad: Matrix,
    cov_grad: Matrix,
    mean: Matrix,
    cov: Matrix,
    cursor: Cursor,
    gradients: Table,
    options: KernelOptions,
    p: int,
) -> None:
    """Turn the cotangents of the filtered moments into those of the predicted `mean` and `cov`."""
    table, b, t = cursor.table, cursor.b, cursor.t
    m, q = mean.shape[0], min(mean.shape[0], p)
    value_grad = add_cotangent(zeros(1, 1), gradients, slots.LOG_LIKELIHOOD, b, t)[0, 0]

    # The forward values, again.
    loading, rows, cross, spread = zeros(q, m), zeros(p, q), zeros(q, m), zeros(q, q)
    split_design(loading, rows, view(table, slots.DESIGN, b, t, p, m))
    project(cross, spread, loading, cov)
    pull = copy(zeros(q, 1), view(table, slots.TAPE, b, t, q, 1))
    theta = add_product(add_product(zeros(q, 1), 1.0, loading, mean), 1.0, spread, pull)
    terms, signal, centred = zeros(p, TERMS), zeros(p, 1), copy(zeros(p, q), rows)
    evaluate(terms, signal, centred, cursor, rows, theta)
    weights, curvatures = (
        chosen_information(zeros(p, 1), cursor, terms),
        column(zeros(p, 1), -1.0, terms, SECOND),
    )
    information = add_gram(zeros(q, q), centred, weights)
    resolvent = resolve(zeros(q, q), information, spread, zeros(q, q))
    precision = symmetrise(add_product(zeros(q, q), 1.0, resolvent, information))

    # The covariance and the determinant.
    cross_grad, spread_grad = zeros(q, m), add(zeros(q, q), -value_grad / 2, precision)
    shrink_back(cross_grad, spread_grad, add_product(zeros(q, m), 1.0, precision, cross), cov_grad)
    information_grad = add_cotangent(zeros(q, q), gradients, slots.INFORMATION, b, t)
    add_product(information_grad, -value_grad / 2, spread, resolvent)
    cross_after = add_product(zeros(q, m), 1.0, resolvent.T, cross)
    add_sandwich(information_grad, cross_after, add(zeros(m, m), -1.0, cov_grad))
    bent = add_product(zeros(p, q), 1.0, centred, information_grad)
    rows_grad = add_scaled_rows(zeros(p, q), 2.0, weights, bent)
    weight, weight_grad = view(table, slots.WEIGHT, b, t, p, 1), zeros(p, 1)
    second_grad, third_grad, fisher_grad = zeros(p, 1), zeros(p, 1), zeros(p, 1)
    for i in range(p):
        chosen_grad = row_dot(bent, centred, i)
        fisher_grad[i, 0], second_grad[i, 0] = (
            weight[i, 0] * chosen_grad,
            (weight[i, 0] - 1) * chosen_grad,
        )
        weight_grad[i, 0] += chosen_grad * (terms[i, FISHER] + terms[i, SECOND])
    accumulate(gradients, slots.WEIGHT, b, t, 1.0, weight_grad)

    # The mean. From here on J is the observed information.
    if _differ(weights, curvatures):
        resolve(
            clear(resolvent), add_gram(clear(information), centred, curvatures), spread, zeros(q, q)
        )
    pull_grad = add_product(
        add_cotangent(zeros(q, 1), gradients, slots.PULL, b, t), 1.0, cross, mean_grad
    )
    carried = copy(zeros(q, 1), pull)
    if options.correct_mean:
        skewness.correct_back(
            carried,
            second_grad,
            third_grad,
            rows_grad,
            spread_grad,
            pull_grad,
            terms,
            centred,
            spread,
            information,
            resolvent,
        )
    add_product(cross_grad, 1.0, carried, mean_grad.T)

    # The mode.
    signal_grad = zeros(p, 1)
    for i in range(p):
        signal_grad[i, 0] = (
            fisher_grad[i, 0] * terms[i, FISHER_SLOPE] + second_grad[i, 0] * terms[i, THIRD]
        )
        signal_grad[i, 0] += third_grad[i, 0] * terms[i, FOURTH]
    if cursor.normalised:
        normalise_back(signal_grad, rows_grad, cursor, terms, centred)
    centre_grad = add_product(zeros(q, 1), 1.0, centred.T, signal_grad)
    adjoint = add_product(
        zeros(q, 1), 1.0, resolvent.T, add_product(pull_grad, 1.0, spread, centre_grad)
    )
    add_product(centre_grad, -1.0, information, adjoint)
    add_product(spread_grad, 1.0, add(centre_grad, value_grad / 2, pull), pull.T)
    add(centre_grad, value_grad / 2, pull)
    score, score_grad = (
        column(zeros(p, 1), 1.0, terms, SCORE),
        add_product(zeros(p, 1), 1.0, centred, adjoint),
    )
    add(add_scaled_rows(signal_grad, -1.0, curvatures, score_grad), value_grad, score)
    add_product(add_product(rows_grad, 1.0, score, adjoint.T), 1.0, signal_grad, theta.T)
    accumulate(gradients, slots.OFFSET, b, t, 1.0, signal_grad)

    loading_grad = add_product(zeros(q, m), 1.0, centre_grad, mean.T)
    project_back(cov_grad, loading_grad, loading, cov, cross, cross_grad, spread_grad)
    add_product(mean_grad, 1.0, loading.T, centre_grad)
    accumulate(gradients, slots.DESIGN, b, t, 1.0, loading_grad if p <= m else rows_grad)

    if gradients[slots.Y, slots.WANTED]:
        local = view(gradients, slots.Y, b, t, p, slots.LOCALS)
        for i in range(p):
            local[i, slots.LOCAL_SIGNAL], local[i, slots.LOCAL_VALUE] = signal[i, 0], value_grad
            local[i, slots.LOCAL_SCORE], local[i, slots.LOCAL_SECOND] = (
                score_grad[i, 0],
                second_grad[i, 0],
            )
            local[i, slots.LOCAL_THIRD], local[i, slots.LOCAL_FISHER] = (
                third_grad[i, 0],
                fisher_grad[i, 0],
            )


@helper
def _step_back(
    mean_grad: Matrix,
    cov_grad: Matrix,
    cursor: Cursor,
    gradients: Table,
    options: KernelOptions,
    p: int,
    live: bool,
) -> None:
    m, place = mean_grad.shape[0], (cursor.table, cursor.b, cursor.t)
    mean, cov, predicted_mean, predicted_cov = zeros(m, 1), zeros(m, m), zeros(m, 1), zeros(m, m)
    end_step_back(
        mean, cov, predicted_mean, predicted_cov, mean_grad, cov_grad, place, gradients, live
    )
    if live:
        _update_back(
            mean_grad, cov_grad, predicted_mean, predicted_cov, cursor, gradients, options, p
        )
    begin_step_back(mean_grad, cov_grad, mean, cov, place, gradients, live)


@helper
def backward(
    table: Table,
    gradients: Table,
    formulas: Any,
    options: KernelOptions,
    b: int,
    span: Span,
    steps: int,
    m: int,
    p: int,
) -> None:
    if view(table, slots.FAILURE, b, 0, 1, 1)[0, 0] >= 0:
        return
    mean_grad, cov_grad = zeros(m, 1), zeros(m, m)
    for t in range(steps - 1, -1, -1):
        cursor = locate(table, formulas, options, b, t, m, p)
        _step_back(mean_grad, cov_grad, cursor, gradients, options, p, span[0] <= t < span[1])
    store_initial_gradients(gradients, b, mean_grad, cov_grad)

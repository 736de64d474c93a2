"""The parts of a step that all families share, each beside its adjoint.

Names ending in `_bar` are cotangents, and `gradients` is their table. In the signal's coordinates
theta = Z x, the prior has the covariance `spread` = Z P Z', and `cross` = Z P.
"""

from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.kernels.matrices import (
    add,
    add_identity,
    add_product,
    clear,
    copy,
    is_bounded,
    solve,
    symmetrise,
)
from torchbellman.engines.fused.tiled.kernels.memory import Matrix, Table, view, zeros
from torchbellman.engines.fused.tiled.kernels.pipeline import helper
from torchbellman.engines.problem import CONVERGED, DIVERGED, FAILED

Place = tuple[Table, int, int]  # The table, the series and the step.


@helper
def accumulate(gradients: Table, slot: int, b: int, t: int, scale: float, value: Matrix) -> None:
    if gradients[slot, slots.WANTED]:
        add(view(gradients, slot, b, t, value.shape[0], value.shape[1]), scale, value)


@helper
def accumulate_product(
    gradients: Table, slot: int, b: int, t: int, scale: float, left: Matrix, right: Matrix
) -> None:
    if gradients[slot, slots.WANTED]:
        add_product(view(gradients, slot, b, t, left.shape[0], right.shape[1]), scale, left, right)


@helper
def predict_mean(out: Matrix, table: Table, b: int, t: int, mean: Matrix) -> Matrix:
    m = out.shape[0]
    copy(out, view(table, slots.INTERCEPT, b, t, m, 1))
    add_product(out, 1.0, view(table, slots.MATRIX, b, t, m, m), mean)
    return out


@helper
def predict_mean_back(
    mean_grad: Matrix,
    table: Table,
    gradients: Table,
    b: int,
    t: int,
    mean: Matrix,
    predicted_grad: Matrix,
) -> None:
    m = mean.shape[0]
    accumulate(gradients, slots.INTERCEPT, b, t, 1.0, predicted_grad)
    accumulate_product(gradients, slots.MATRIX, b, t, 1.0, predicted_grad, mean.T)
    add_product(clear(mean_grad), 1.0, view(table, slots.MATRIX, b, t, m, m).T, predicted_grad)


@helper
def add_sandwich(out: Matrix, outer: Matrix, inner: Matrix) -> Matrix:
    """outer inner outer' for a symmetric `inner`, with `outer` on the left in both products."""
    rows, columns = outer.shape
    half = add_product(zeros(rows, columns), 1.0, outer, inner)
    add_product(out, 1.0, outer, copy(zeros(columns, rows), half.T))
    symmetrise(out)
    return out


@helper
def predict_cov(out: Matrix, table: Table, b: int, t: int, cov: Matrix) -> Matrix:
    m = out.shape[0]
    copy(out, view(table, slots.NOISE, b, t, m, m))
    add_sandwich(out, view(table, slots.MATRIX, b, t, m, m), cov)
    return out


@helper
def predict_cov_back(
    cov_grad: Matrix,
    table: Table,
    gradients: Table,
    b: int,
    t: int,
    cov: Matrix,
    predicted_grad: Matrix,
) -> None:
    m = cov.shape[0]
    matrix = view(table, slots.MATRIX, b, t, m, m)
    accumulate(gradients, slots.NOISE, b, t, 1.0, predicted_grad)
    half = copy(zeros(m, m), add_product(zeros(m, m), 1.0, matrix.T, predicted_grad).T)
    accumulate_product(gradients, slots.MATRIX, b, t, 2.0, half, cov)
    add_product(clear(cov_grad), 1.0, matrix.T, half)


@helper
def load_previous(out: Matrix, table: Table, slot: int, initial: int, b: int, t: int) -> Matrix:
    """The filtered mean or covariance from which step `t` began."""
    rows, columns = out.shape
    copy(out, view(table, slot if t else initial, b, max(t - 1, 0), rows, columns))
    return out


@helper
def add_cotangent(out: Matrix, gradients: Table, slot: int, b: int, t: int) -> Matrix:
    if gradients[slot, slots.WANTED]:
        add(out, 1.0, view(gradients, slot, b, t, out.shape[0], out.shape[1]))
    return out


@helper
def add_cov_cotangent(out: Matrix, gradients: Table, slot: int, b: int, t: int) -> None:
    if gradients[slot, slots.WANTED]:
        symmetrise(add_cotangent(out, gradients, slot, b, t))


@helper
def store(table: Table, slot: int, b: int, t: int, value: Matrix) -> None:
    if table[slot, slots.WANTED]:
        copy(view(table, slot, b, t, value.shape[0], value.shape[1]), value)


@helper
def project(cross: Matrix, spread: Matrix, loading: Matrix, cov: Matrix) -> None:
    add_product(cross, 1.0, loading, cov)
    add_product(spread, 1.0, loading, copy(zeros(cross.shape[1], cross.shape[0]), cross.T))
    symmetrise(spread)


@helper
def project_back(
    cov_grad: Matrix,
    loading_grad: Matrix,
    loading: Matrix,
    cov: Matrix,
    cross: Matrix,
    cross_grad: Matrix,
    spread_grad: Matrix,
) -> None:
    add_product(cross_grad, 1.0, symmetrise(spread_grad), loading)
    add_product(add_product(loading_grad, 1.0, spread_grad, cross), 1.0, cross_grad, cov)
    symmetrise(add_product(cov_grad, 1.0, loading.T, cross_grad))


@helper
def resolve(out: Matrix, information: Matrix, spread: Matrix, factor: Matrix) -> Matrix:
    """(I + J S)^-1 into `out` and its triangular factor into `factor`, both zero on entry."""
    solve(add_identity(out), add_product(add_identity(factor), 1.0, information, spread))
    return out


@helper
def shrink(cov: Matrix, loading: Matrix, cross: Matrix, gain: Matrix, cross_after: Matrix) -> None:
    """The covariance update in Joseph's form, given the transposed gain and Z P afterwards."""
    add_product(cov, -1.0, cross.T, gain)
    error = add_product(zeros(cross.shape[0], cross.shape[1]), 1.0, loading, cov)
    symmetrise(add_product(cov, -1.0, gain.T, add(error, -1.0, cross_after)))


@helper
def shrink_back(cross_grad: Matrix, spread_grad: Matrix, gain: Matrix, cov_grad: Matrix) -> None:
    half = add_product(zeros(gain.shape[0], gain.shape[1]), 1.0, gain, cov_grad)
    add(cross_grad, -2.0, half)
    add_product(spread_grad, 1.0, half, gain.T)


@helper
def record(table: Table, b: int, t: int, log_likelihood: float, status: int, failed: bool) -> None:
    view(table, slots.LOG_LIKELIHOOD, b, t, 1, 1)[0, 0] += log_likelihood
    view(table, slots.STATUS, b, t, 1, 1)[0, 0] = status
    if failed and view(table, slots.FAILURE, b, 0, 1, 1)[0, 0] < 0:
        view(table, slots.FAILURE, b, 0, 1, 1)[0, 0] = t


@helper
def load_initial(mean: Matrix, cov: Matrix, table: Table, b: int) -> None:
    m = mean.shape[0]
    copy(mean, view(table, slots.INITIAL_MEAN, b, 0, m, 1))
    copy(cov, view(table, slots.INITIAL_COV, b, 0, m, m))


@helper
def store_initial_gradients(gradients: Table, b: int, mean_grad: Matrix, cov_grad: Matrix) -> None:
    accumulate(gradients, slots.INITIAL_MEAN, b, 0, 1.0, mean_grad)
    accumulate(gradients, slots.INITIAL_COV, b, 0, 1.0, symmetrise(cov_grad))


@helper
def begin_step(
    new_mean: Matrix,
    new_cov: Matrix,
    mean: Matrix,
    cov: Matrix,
    place: Place,
    limit: float,
    live: bool,
) -> int:
    """Predict into both pairs of moments, unless the state is held or would diverge."""
    (table, b, t), status = place, CONVERGED
    if live:
        predict_mean(new_mean, table, b, t, mean)
        predict_cov(new_cov, table, b, t, cov)
        if is_bounded(new_mean, limit) and is_bounded(new_cov, limit):
            copy(mean, new_mean)
            copy(cov, new_cov)
        else:
            status = DIVERGED
    store(table, slots.PREDICTED_MEAN, b, t, mean)
    store(table, slots.PREDICTED_COV, b, t, cov)
    return status


@helper
def begin_step_back(
    mean_grad: Matrix,
    cov_grad: Matrix,
    mean: Matrix,
    cov: Matrix,
    place: Place,
    gradients: Table,
    live: bool,
) -> None:
    (table, b, t), m = place, mean.shape[0]
    add_cotangent(mean_grad, gradients, slots.PREDICTED_MEAN, b, t)
    add_cov_cotangent(cov_grad, gradients, slots.PREDICTED_COV, b, t)
    if live:
        predict_mean_back(mean_grad, table, gradients, b, t, mean, copy(zeros(m, 1), mean_grad))
        predict_cov_back(cov_grad, table, gradients, b, t, cov, copy(zeros(m, m), cov_grad))


@helper
def end_step(
    mean: Matrix,
    cov: Matrix,
    new_mean: Matrix,
    new_cov: Matrix,
    pull: Matrix,
    information: Matrix,
    place: Place,
    log_likelihood: float,
    status: int,
    live: bool,
) -> None:
    """Keep an update unless it failed, and write the step's outputs."""
    table, b, t = place
    if status >= FAILED:
        clear(pull)
        clear(information)
    elif live:
        copy(mean, new_mean)
        copy(cov, new_cov)
    store(table, slots.MEAN, b, t, mean)
    store(table, slots.COV, b, t, cov)
    store(table, slots.PULL, b, t, pull)
    store(table, slots.INFORMATION, b, t, information)
    record(table, b, t, log_likelihood, status, status >= FAILED)


@helper
def end_step_back(
    mean: Matrix,
    cov: Matrix,
    predicted_mean: Matrix,
    predicted_cov: Matrix,
    mean_grad: Matrix,
    cov_grad: Matrix,
    place: Place,
    gradients: Table,
    live: bool,
) -> None:
    """Recover the moments that a step began from and predicted, and add its cotangents."""
    table, b, t = place
    add_cotangent(mean_grad, gradients, slots.MEAN, b, t)
    add_cov_cotangent(cov_grad, gradients, slots.COV, b, t)
    load_previous(mean, table, slots.MEAN, slots.INITIAL_MEAN, b, t)
    load_previous(cov, table, slots.COV, slots.INITIAL_COV, b, t)
    if live:
        predict_mean(predicted_mean, table, b, t, mean)
        predict_cov(predicted_cov, table, b, t, cov)

"""The filter that carries posterior moments, taking the signals one by one, and its adjoint."""

from typing import Any

from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.kernels.matrices import (
    add,
    add_product,
    add_row_times,
    clear,
    copy,
    inner,
    is_bounded,
    symmetrise,
)
from torchbellman.engines.fused.tiled.kernels.memory import Matrix, Span, Table, row, view, zeros
from torchbellman.engines.fused.tiled.kernels.pipeline import helper
from torchbellman.engines.fused.tiled.kernels.recursion import (
    accumulate,
    add_cotangent,
    begin_step,
    begin_step_back,
    end_step,
    end_step_back,
    load_initial,
    store_initial_gradients,
)
from torchbellman.engines.fused.tiled.kernels.signals import (
    Cursor,
    ask,
    is_observed,
    leave_gradients,
    locate,
    tilt,
    total,
)
from torchbellman.engines.fused.tiled.options import KernelOptions
from torchbellman.engines.problem import CONVERGED, DEPTH, FAILED


@helper
def _pull_and_ratio(tilted: Matrix) -> tuple[float, float]:
    """The mean moves by P z times the first, and the signal's variance by the second factor."""
    precision = tilted[0, slots.PRECISION]
    ratio = 1 / (1 + precision * tilted[0, slots.CAVITY_VARIANCE])
    gap = tilted[0, slots.CENTRE] - tilted[0, slots.CAVITY_MEAN]
    return (tilted[0, slots.SLOPE] + precision * gap) * ratio, ratio


@helper
def _absorb(mean: Matrix, cov: Matrix, z: Matrix, cross: Matrix, tilted: Matrix) -> None:
    pull, ratio = _pull_and_ratio(tilted)
    rate = tilted[0, slots.PRECISION] * ratio
    add(mean, pull, cross.T)
    add_product(cov, -rate, cross.T, cross)
    if ratio < 1e-3:  # Joseph's form, as in `recursion.shrink`.
        error = add(add_row_times(zeros(1, z.shape[1]), z, cov), -ratio, cross)
        add_product(cov, -rate, cross.T, error)
        symmetrise(cov)


@helper
def _evidence_row(out: Matrix, design: Matrix, i: int) -> Matrix:
    """The derivative of signal i in theta."""
    if design.shape[0] <= design.shape[1]:
        out[0, i] = 1.0
    else:
        copy(out, row(design, i))
    return out


@helper
def _score_after(tilted: Matrix, z: Matrix, offset: float, mean: Matrix) -> tuple[float, float]:
    """The score of a signal's evidence at the filtered mean, and its distance from the centre."""
    gap = offset + inner(z, mean.T) - tilted[0, slots.CENTRE]
    return tilted[0, slots.SLOPE] - tilted[0, slots.PRECISION] * gap, gap


@helper
def _update(
    mean: Matrix,
    cov: Matrix,
    pull: Matrix,
    information: Matrix,
    cursor: Cursor,
    limit: float,
    p: int,
) -> tuple[float, int]:
    table, b, t, m = cursor.table, cursor.b, cursor.t, mean.shape[0]
    design, offset = view(table, slots.DESIGN, b, t, p, m), view(table, slots.OFFSET, b, t, p, 1)
    tape = view(table, slots.TAPE, b, t, p, slots.TILTED_WIDTH)
    cross, tilted, sound = zeros(1, m), zeros(1, slots.TILTER_WIDTH), True
    log_likelihood = total(ask(zeros(p, 1), cursor, slots.ASK_CONSTANT, zeros(p, 1)))
    for i in range(p):
        if is_observed(cursor, i, p):
            z = row(design, i)
            add_row_times(clear(cross), z, cov)
            tilted[0, slots.CAVITY_MEAN] = centre = offset[i, 0] + inner(z, mean.T)
            tilted[0, slots.CAVITY_VARIANCE] = inner(z, cross)
            tilt(tilted, cursor, i, p, centre, DEPTH)
            sound &= _pull_and_ratio(tilted)[1] > 0
            _absorb(mean, cov, z, cross, tilted)
            log_likelihood += tilted[0, slots.LOG_MASS]
            copy(row(tape, i), tilted)
    bounded = is_bounded(mean, limit) and is_bounded(cov, limit) and abs(log_likelihood) < limit
    if not (sound and bounded):
        return 0.0, FAILED
    if table[slots.PULL, slots.WANTED]:
        along = zeros(1, pull.shape[0])
        for i in range(p):
            if is_observed(cursor, i, p):
                _evidence_row(clear(along), design, i)
                add(
                    pull, _score_after(row(tape, i), row(design, i), offset[i, 0], mean)[0], along.T
                )
                add_product(information, tape[i, slots.PRECISION], along.T, along)
    return log_likelihood, CONVERGED


@helper
def _step(
    mean: Matrix, cov: Matrix, cursor: Cursor, options: KernelOptions, p: int, live: bool
) -> None:
    m, q = mean.shape[0], min(mean.shape[0], p)
    new_mean, new_cov, pull, information = zeros(m, 1), zeros(m, m), zeros(q, 1), zeros(q, q)
    place, limit, value = (cursor.table, cursor.b, cursor.t), options.limit, 0.0
    status = begin_step(new_mean, new_cov, mean, cov, place, limit, live)
    if live and status == CONVERGED:
        value, status = _update(new_mean, new_cov, pull, information, cursor, limit, p)
    end_step(mean, cov, new_mean, new_cov, pull, information, place, value, status, live)


@helper
def forward(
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
    mean, cov = zeros(m, 1), zeros(m, m)
    load_initial(mean, cov, table, b)
    for t in range(steps):
        cursor = locate(table, formulas, options, b, t, m, p)
        _step(mean, cov, cursor, options, p, span[0] <= t < span[1])


@helper
def _evidence_back(
    site_gradients: Matrix,
    design_grad: Matrix,
    mean_grad: Matrix,
    mean: Matrix,
    cursor: Cursor,
    gradients: Table,
) -> None:
    """From the cotangents of PULL and INFORMATION to those of each slope, precision and offset."""
    table, b, t, (p, m) = cursor.table, cursor.b, cursor.t, design_grad.shape
    design, offset = view(table, slots.DESIGN, b, t, p, m), view(table, slots.OFFSET, b, t, p, 1)
    tape, q = view(table, slots.TAPE, b, t, p, slots.TILTED_WIDTH), min(m, p)
    pull_grad = add_cotangent(zeros(1, q), gradients, slots.PULL, b, t)
    information_grad = symmetrise(add_cotangent(zeros(q, q), gradients, slots.INFORMATION, b, t))
    along, bent = zeros(1, q), zeros(1, q)
    for i in range(p):
        if is_observed(cursor, i, p):
            add_row_times(clear(bent), _evidence_row(clear(along), design, i), information_grad)
            score, gap = _score_after(row(tape, i), row(design, i), offset[i, 0], mean)
            site_gradients[i, 0] = score_grad = inner(along, pull_grad)
            site_gradients[i, 1] = inner(along, bent) - score_grad * gap
            site_gradients[i, 2] = signal_grad = -score_grad * tape[i, slots.PRECISION]
            add(mean_grad, signal_grad, row(design, i).T)
            add(row(design_grad, i), signal_grad, mean.T)
            if p > m:
                add(add(row(design_grad, i), score, pull_grad), 2 * tape[i, slots.PRECISION], bent)


@helper
def _update_back(
    mean_grad: Matrix,
    cov_grad: Matrix,
    mean: Matrix,
    cov: Matrix,
    cursor: Cursor,
    gradients: Table,
    p: int,
) -> None:
    """Takes `mean` and `cov` through the update again, then undoes it signal by signal."""
    table, b, t, m = cursor.table, cursor.b, cursor.t, mean.shape[0]
    design = view(table, slots.DESIGN, b, t, p, m)
    tape, crosses = view(table, slots.TAPE, b, t, p, slots.TILTED_WIDTH), zeros(p, m)
    for i in range(p):
        if is_observed(cursor, i, p):
            z = row(design, i)
            _absorb(mean, cov, z, add_row_times(row(crosses, i), z, cov), row(tape, i))
    value_grad = add_cotangent(zeros(1, 1), gradients, slots.LOG_LIKELIHOOD, b, t)[0, 0]
    site_gradients, design_grad, offset_grad = zeros(p, 3), zeros(p, m), zeros(p, 1)
    if gradients[slots.PULL, slots.WANTED] or gradients[slots.INFORMATION, slots.WANTED]:
        _evidence_back(site_gradients, design_grad, mean_grad, mean, cursor, gradients)
    bent, cross_grad, tilted = zeros(1, m), zeros(1, m), zeros(1, slots.TILTER_WIDTH)
    for i in range(p - 1, -1, -1):
        if not is_observed(cursor, i, p):
            continue
        z, cross = row(design, i), row(crosses, i)
        pull, ratio = _pull_and_ratio(row(tape, i))
        rate, in_mean = tape[i, slots.PRECISION] * ratio, tape[i, slots.IN_MEAN]
        pull_grad = inner(cross, mean_grad.T)
        rate_grad = -inner(cross, add_row_times(clear(bent), cross, cov_grad))
        slope_grad = site_gradients[i, 0] + pull_grad * ratio
        precision_grad = site_gradients[i, 1] + rate_grad * ratio * ratio
        centre_grad = value_grad * pull - pull_grad * rate + precision_grad * in_mean
        variance_grad = value_grad * (pull * pull - rate) / 2 - slope_grad * in_mean * ratio / 2
        variance_grad += precision_grad * tape[i, slots.IN_VARIANCE]
        variance_grad -= rate * (pull_grad * pull + rate_grad * rate)
        add(add(add(clear(cross_grad), pull, mean_grad.T), -2 * rate, bent), variance_grad, z)
        if gradients[slots.DESIGN, slots.WANTED]:
            add(mean, -pull, cross.T)
            add_product(cov, rate, cross.T, cross)
            add_row_times(row(design_grad, i), cross_grad, cov)
            add(add(row(design_grad, i), variance_grad, cross), centre_grad, mean.T)
        offset_grad[i, 0] = centre_grad + site_gradients[i, 2]
        add(mean_grad, centre_grad, z.T)
        add_product(add_product(cov_grad, 0.5, z.T, cross_grad), 0.5, cross_grad.T, z)
        if gradients[slots.Y, slots.WANTED]:
            copy(tilted[:, : slots.TILTED_WIDTH], row(tape, i))
            leave_gradients(
                tilted, cursor, gradients, i, p, (value_grad, slope_grad, precision_grad), DEPTH
            )
    accumulate(gradients, slots.DESIGN, b, t, 1.0, design_grad)
    accumulate(gradients, slots.OFFSET, b, t, 1.0, offset_grad)


@helper
def _step_back(
    mean_grad: Matrix, cov_grad: Matrix, cursor: Cursor, gradients: Table, p: int, live: bool
) -> None:
    m, place = mean_grad.shape[0], (cursor.table, cursor.b, cursor.t)
    mean, cov, predicted_mean, predicted_cov = zeros(m, 1), zeros(m, m), zeros(m, 1), zeros(m, m)
    end_step_back(
        mean, cov, predicted_mean, predicted_cov, mean_grad, cov_grad, place, gradients, live
    )
    if live:
        _update_back(mean_grad, cov_grad, predicted_mean, predicted_cov, cursor, gradients, p)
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
        _step_back(mean_grad, cov_grad, cursor, gradients, p, span[0] <= t < span[1])
    store_initial_gradients(gradients, b, mean_grad, cov_grad)

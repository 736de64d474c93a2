"""The Kalman filter and its adjoint, with covariances and means in separate passes.

Covariances do not depend on the data, so series with the same parameters and gaps share that
pass. It leaves N = (Z P Z' + H)^-1 in INFORMATION, and the transposed gain and the constant of
the log density on the TAPE. A constant of NaN marks a failed step, and infinity a diverged one.
"""

import math
from typing import Any

from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.kernels.matrices import (
    add,
    add_identity,
    add_product,
    clear,
    copy,
    dot,
    is_bounded,
    log_det,
    solve,
    square_root,
    symmetrise,
)
from torchbellman.engines.fused.tiled.kernels.memory import Matrix, Span, Table, view, zeros
from torchbellman.engines.fused.tiled.kernels.pipeline import helper
from torchbellman.engines.fused.tiled.kernels.recursion import (
    accumulate,
    accumulate_product,
    add_cotangent,
    add_cov_cotangent,
    load_previous,
    predict_cov,
    predict_cov_back,
    predict_mean,
    predict_mean_back,
    project,
    project_back,
    record,
    shrink,
    shrink_back,
    store,
)
from torchbellman.engines.fused.tiled.options import KernelOptions
from torchbellman.engines.problem import CONVERGED, DIVERGED, FAILED
from torchbellman.models.densities.formulas import LOG_2PI


@helper
def _constant(table: Table, b: int, t: int, m: int, p: int) -> float:
    return view(table, slots.TAPE, b, t, p * m + 1, 1)[p * m, 0]


@helper
def _update_cov(
    cov: Matrix, gain: Matrix, precision: Matrix, table: Table, b: int, t: int
) -> float:
    p, m = gain.shape
    design, noise = (
        view(table, slots.DESIGN, b, t, p, m),
        view(table, slots.OBSERVATION_COV, b, t, p, p),
    )
    y = view(table, slots.Y, b, t, p, 1)
    cross, system, seen = zeros(p, m), zeros(p, p), p
    project(cross, system, design, cov)
    add(system, 1.0, noise)
    add_identity(precision)
    for i in range(p):
        if math.isnan(y[i, 0]):
            for j in range(p):
                system[i, j] = system[j, i] = 0.0
            system[i, i], precision[i, i], seen = 1.0, 0.0, seen - 1
    if not square_root(copy(zeros(p, p), system)):
        clear(precision)
        return math.nan
    add_product(gain, 1.0, symmetrise(solve(precision, system)), cross)
    shrink(cov, design, cross, gain, add_product(zeros(p, m), 1.0, noise, gain))
    return -(log_det(system) + seen * LOG_2PI) / 2


@helper
def _cov_step(
    cov: Matrix, table: Table, options: KernelOptions, b: int, t: int, p: int, live: bool
) -> None:
    m = cov.shape[0]
    gain, precision, constant = zeros(p, m), zeros(p, p), 0.0
    if live:
        predicted = predict_cov(zeros(m, m), table, b, t, cov)
        if is_bounded(predicted, options.limit):
            copy(cov, predicted)
        else:
            live, constant = False, math.inf
    store(table, slots.PREDICTED_COV, b, t, cov)
    if live:
        constant = _update_cov(cov, gain, precision, table, b, t)
    store(table, slots.COV, b, t, cov)
    store(table, slots.INFORMATION, b, t, precision)
    store(table, slots.TAPE, b, t, gain)
    view(table, slots.TAPE, b, t, p * m + 1, 1)[p * m, 0] = constant


@helper
def _mean_step(
    mean: Matrix, table: Table, options: KernelOptions, b: int, t: int, p: int, live: bool
) -> None:
    m = mean.shape[0]
    pull, log_likelihood, status = zeros(p, 1), 0.0, CONVERGED
    constant, new = _constant(table, b, t, m, p), zeros(m, 1)
    if live:
        predict_mean(new, table, b, t, mean)
        if is_bounded(new, options.limit) and constant != math.inf:
            copy(mean, new)
        else:
            live, status = False, DIVERGED
    store(table, slots.PREDICTED_MEAN, b, t, mean)
    if live:
        y = view(table, slots.Y, b, t, p, 1)
        error = add(copy(zeros(p, 1), y), -1.0, view(table, slots.OFFSET, b, t, p, 1))
        add_product(error, -1.0, view(table, slots.DESIGN, b, t, p, m), mean)
        for i in range(p):
            error[i, 0] = 0.0 if math.isnan(y[i, 0]) else error[i, 0]
        add_product(pull, 1.0, view(table, slots.INFORMATION, b, t, p, p), error)
        add_product(new, 1.0, view(table, slots.TAPE, b, t, p, m).T, error)
        log_likelihood = constant - dot(error, pull) / 2
        if abs(log_likelihood) < options.limit and is_bounded(new, options.limit):
            copy(mean, new)
        else:
            log_likelihood, status = 0.0, FAILED
    store(table, slots.MEAN, b, t, mean)
    store(table, slots.PULL, b, t, pull)
    record(table, b, t, log_likelihood, status, status >= FAILED)


@helper
def _mean_step_back(
    mean_grad: Matrix, table: Table, gradients: Table, b: int, t: int, p: int, live: bool
) -> None:
    """Leaves the cotangents of Z P and of Z P Z' + H in `gradients`, for the covariance pass."""
    m = mean_grad.shape[0]
    add_cotangent(mean_grad, gradients, slots.MEAN, b, t)
    mean = load_previous(zeros(m, 1), table, slots.MEAN, slots.INITIAL_MEAN, b, t)
    if live:
        value_grad = add_cotangent(zeros(1, 1), gradients, slots.LOG_LIKELIHOOD, b, t)[0, 0]
        pull = copy(zeros(p, 1), view(table, slots.PULL, b, t, p, 1))
        error_grad = add_product(zeros(p, 1), 1.0, view(table, slots.TAPE, b, t, p, m), mean_grad)
        add_product(view(gradients, slots.TAPE, b, t, p, m), 1.0, pull, mean_grad.T)
        system_grad = add(zeros(p, p), -value_grad / 2, view(table, slots.INFORMATION, b, t, p, p))
        add_product(system_grad, -1.0, add(error_grad, -value_grad / 2, pull), pull.T)
        add(view(gradients, slots.INFORMATION, b, t, p, p), 1.0, system_grad)
        add(error_grad, -value_grad / 2, pull)
        store(gradients, slots.Y, b, t, error_grad)
        accumulate(gradients, slots.OFFSET, b, t, -1.0, error_grad)
        predicted = predict_mean(zeros(m, 1), table, b, t, mean)
        accumulate_product(gradients, slots.DESIGN, b, t, -1.0, error_grad, predicted.T)
        add_product(mean_grad, -1.0, view(table, slots.DESIGN, b, t, p, m).T, error_grad)
    add_cotangent(mean_grad, gradients, slots.PREDICTED_MEAN, b, t)
    if live:
        predict_mean_back(mean_grad, table, gradients, b, t, mean, copy(zeros(m, 1), mean_grad))


@helper
def _cov_step_back(
    cov_grad: Matrix, table: Table, gradients: Table, b: int, t: int, p: int, live: bool
) -> None:
    m = cov_grad.shape[0]
    add_cov_cotangent(cov_grad, gradients, slots.COV, b, t)
    cov = load_previous(zeros(m, m), table, slots.COV, slots.INITIAL_COV, b, t)
    if live:
        design, predicted = (
            view(table, slots.DESIGN, b, t, p, m),
            predict_cov(zeros(m, m), table, b, t, cov),
        )
        cross = add_product(zeros(p, m), 1.0, design, predicted)
        cross_grad = copy(zeros(p, m), view(gradients, slots.TAPE, b, t, p, m))
        system_grad = copy(zeros(p, p), view(gradients, slots.INFORMATION, b, t, p, p))
        shrink_back(cross_grad, system_grad, view(table, slots.TAPE, b, t, p, m), cov_grad)
        design_grad = zeros(p, m)
        project_back(cov_grad, design_grad, design, predicted, cross, cross_grad, system_grad)
        accumulate(gradients, slots.DESIGN, b, t, 1.0, design_grad)
        accumulate(gradients, slots.OBSERVATION_COV, b, t, 1.0, system_grad)
    add_cov_cotangent(cov_grad, gradients, slots.PREDICTED_COV, b, t)
    if live:
        predict_cov_back(cov_grad, table, gradients, b, t, cov, copy(zeros(m, m), cov_grad))


@helper
def covariances(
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
    cov = copy(zeros(m, m), view(table, slots.INITIAL_COV, b, 0, m, m))
    for t in range(steps):
        _cov_step(cov, table, options, b, t, p, span[0] <= t < span[1])


@helper
def means(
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
    mean = copy(zeros(m, 1), view(table, slots.INITIAL_MEAN, b, 0, m, 1))
    for t in range(steps):
        _mean_step(mean, table, options, b, t, p, span[0] <= t < span[1])


@helper
def means_back(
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
    mean_grad = zeros(m, 1)
    for t in range(steps - 1, -1, -1):
        _mean_step_back(mean_grad, table, gradients, b, t, p, span[0] <= t < span[1])
    add(view(gradients, slots.INITIAL_MEAN, b, 0, m, 1), 1.0, mean_grad)


@helper
def covariances_back(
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
    cov_grad = zeros(m, m)
    for t in range(steps - 1, -1, -1):
        if not math.isfinite(_constant(table, b, t, m, p)):
            return  # Every series that used this pass has failed, and passes no gradient.
        _cov_step_back(cov_grad, table, gradients, b, t, p, span[0] <= t < span[1])
    add(view(gradients, slots.INITIAL_COV, b, 0, m, m), 1.0, symmetrise(cov_grad))

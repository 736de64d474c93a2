"""The Kalman filter and its adjoint, with covariances and means in separate passes.

Covariances do not depend on the data, so series with the same parameters and gaps share that
pass. It leaves N = (Z P Z' + H)^-1 in INFORMATION, and the transposed gain and the constant of
the log density on the TAPE. A constant of NaN marks a failed step, and infinity a diverged one.
"""

import math
from typing import Any

from torchbellman.engines.fused import slots
from torchbellman.engines.fused.kernels.matrices import (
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
from torchbellman.engines.fused.kernels.memory import Matrix, Span, Table, view, zeros
from torchbellman.engines.fused.kernels.pipeline import helper
from torchbellman.engines.fused.kernels.recursion import (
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
from torchbellman.engines.fused.settings import Settings
from torchbellman.engines.problem import CONVERGED, DIVERGED, FAILED
from torchbellman.models.formulas import LOG_2PI


@helper
def _constant(table: Table, b: int, t: int, m: int, p: int) -> float:
    return view(table, slots.TAPE, b, t, p * m + 1, 1)[p * m, 0]


@helper
def _update_cov(
    cov: Matrix, gain: Matrix, precision: Matrix, table: Table, b: int, t: int
) -> float:
    p, m = gain.shape
    design, noise = view(table, slots.DESIGN, b, t, p, m), view(table, slots.A, b, t, p, p)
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
    cov: Matrix, table: Table, settings: Settings, b: int, t: int, p: int, live: bool
) -> None:
    m = cov.shape[0]
    gain, precision, constant = zeros(p, m), zeros(p, p), 0.0
    if live:
        predicted = predict_cov(zeros(m, m), table, b, t, cov)
        if is_bounded(predicted, settings.limit):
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
    mean: Matrix, table: Table, settings: Settings, b: int, t: int, p: int, live: bool
) -> None:
    m = mean.shape[0]
    pull, log_likelihood, status = zeros(p, 1), 0.0, CONVERGED
    constant, new = _constant(table, b, t, m, p), zeros(m, 1)
    if live:
        predict_mean(new, table, b, t, mean)
        if is_bounded(new, settings.limit) and constant != math.inf:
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
        if abs(log_likelihood) < settings.limit and is_bounded(new, settings.limit):
            copy(mean, new)
        else:
            log_likelihood, status = 0.0, FAILED
    store(table, slots.MEAN, b, t, mean)
    store(table, slots.PULL, b, t, pull)
    record(table, b, t, log_likelihood, status, status >= FAILED)


@helper
def _mean_step_back(
    mean_bar: Matrix, table: Table, bars: Table, b: int, t: int, p: int, live: bool
) -> None:
    """Leaves the cotangents of Z P and of Z P Z' + H in `bars`, for the covariance pass."""
    m = mean_bar.shape[0]
    add_cotangent(mean_bar, bars, slots.MEAN, b, t)
    mean = load_previous(zeros(m, 1), table, slots.MEAN, slots.INITIAL_MEAN, b, t)
    if live:
        value_bar = add_cotangent(zeros(1, 1), bars, slots.LOG_LIKELIHOOD, b, t)[0, 0]
        pull = copy(zeros(p, 1), view(table, slots.PULL, b, t, p, 1))
        error_bar = add_product(zeros(p, 1), 1.0, view(table, slots.TAPE, b, t, p, m), mean_bar)
        add_product(view(bars, slots.TAPE, b, t, p, m), 1.0, pull, mean_bar.T)
        system_bar = add(zeros(p, p), -value_bar / 2, view(table, slots.INFORMATION, b, t, p, p))
        add_product(system_bar, -1.0, add(error_bar, -value_bar / 2, pull), pull.T)
        add(view(bars, slots.INFORMATION, b, t, p, p), 1.0, system_bar)
        add(error_bar, -value_bar / 2, pull)
        store(bars, slots.Y, b, t, error_bar)
        accumulate(bars, slots.OFFSET, b, t, -1.0, error_bar)
        predicted = predict_mean(zeros(m, 1), table, b, t, mean)
        accumulate_product(bars, slots.DESIGN, b, t, -1.0, error_bar, predicted.T)
        add_product(mean_bar, -1.0, view(table, slots.DESIGN, b, t, p, m).T, error_bar)
    add_cotangent(mean_bar, bars, slots.PREDICTED_MEAN, b, t)
    if live:
        predict_mean_back(mean_bar, table, bars, b, t, mean, copy(zeros(m, 1), mean_bar))


@helper
def _cov_step_back(
    cov_bar: Matrix, table: Table, bars: Table, b: int, t: int, p: int, live: bool
) -> None:
    m = cov_bar.shape[0]
    add_cov_cotangent(cov_bar, bars, slots.COV, b, t)
    cov = load_previous(zeros(m, m), table, slots.COV, slots.INITIAL_COV, b, t)
    if live:
        design, predicted = (
            view(table, slots.DESIGN, b, t, p, m),
            predict_cov(zeros(m, m), table, b, t, cov),
        )
        cross = add_product(zeros(p, m), 1.0, design, predicted)
        cross_bar = copy(zeros(p, m), view(bars, slots.TAPE, b, t, p, m))
        system_bar = copy(zeros(p, p), view(bars, slots.INFORMATION, b, t, p, p))
        shrink_back(cross_bar, system_bar, view(table, slots.TAPE, b, t, p, m), cov_bar)
        design_bar = zeros(p, m)
        project_back(cov_bar, design_bar, design, predicted, cross, cross_bar, system_bar)
        accumulate(bars, slots.DESIGN, b, t, 1.0, design_bar)
        accumulate(bars, slots.A, b, t, 1.0, system_bar)
    add_cov_cotangent(cov_bar, bars, slots.PREDICTED_COV, b, t)
    if live:
        predict_cov_back(cov_bar, table, bars, b, t, cov, copy(zeros(m, m), cov_bar))


@helper
def covariances(
    table: Table,
    bars: Table,
    formulas: Any,
    settings: Settings,
    b: int,
    span: Span,
    steps: int,
    m: int,
    p: int,
) -> None:
    cov = copy(zeros(m, m), view(table, slots.INITIAL_COV, b, 0, m, m))
    for t in range(steps):
        _cov_step(cov, table, settings, b, t, p, span[0] <= t < span[1])


@helper
def means(
    table: Table,
    bars: Table,
    formulas: Any,
    settings: Settings,
    b: int,
    span: Span,
    steps: int,
    m: int,
    p: int,
) -> None:
    mean = copy(zeros(m, 1), view(table, slots.INITIAL_MEAN, b, 0, m, 1))
    for t in range(steps):
        _mean_step(mean, table, settings, b, t, p, span[0] <= t < span[1])


@helper
def means_back(
    table: Table,
    bars: Table,
    formulas: Any,
    settings: Settings,
    b: int,
    span: Span,
    steps: int,
    m: int,
    p: int,
) -> None:
    if view(table, slots.FAILURE, b, 0, 1, 1)[0, 0] >= 0:
        return
    mean_bar = zeros(m, 1)
    for t in range(steps - 1, -1, -1):
        _mean_step_back(mean_bar, table, bars, b, t, p, span[0] <= t < span[1])
    add(view(bars, slots.INITIAL_MEAN, b, 0, m, 1), 1.0, mean_bar)


@helper
def covariances_back(
    table: Table,
    bars: Table,
    formulas: Any,
    settings: Settings,
    b: int,
    span: Span,
    steps: int,
    m: int,
    p: int,
) -> None:
    cov_bar = zeros(m, m)
    for t in range(steps - 1, -1, -1):
        if not math.isfinite(_constant(table, b, t, m, p)):
            return  # Every series that used this pass has failed, and passes no gradient.
        _cov_step_back(cov_bar, table, bars, b, t, p, span[0] <= t < span[1])
    add(view(bars, slots.INITIAL_COV, b, 0, m, m), 1.0, symmetrise(cov_bar))

"""The Bellman filter over one series.

With no more signals than states, theta is the signal, `loading` is Z and `rows` the identity.
Otherwise theta is the state, and the two change places.
"""

from typing import Any

from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.kernels import many_signals, skewness
from torchbellman.engines.fused.tiled.kernels.matrices import (
    add,
    add_gram,
    add_identity,
    add_product,
    copy,
    dot,
    is_bounded,
    is_positive,
    log_det,
    symmetrise,
)
from torchbellman.engines.fused.tiled.kernels.memory import Matrix, Span, Table, view, zeros
from torchbellman.engines.fused.tiled.kernels.newton import find_mode
from torchbellman.engines.fused.tiled.kernels.pipeline import helper
from torchbellman.engines.fused.tiled.kernels.recursion import (
    begin_step,
    end_step,
    load_initial,
    project,
    resolve,
    shrink,
    store,
)
from torchbellman.engines.fused.tiled.kernels.signals import (
    Cursor,
    ask,
    chosen_information,
    locate,
    total,
)
from torchbellman.engines.fused.tiled.options import KernelOptions
from torchbellman.engines.fused.tiled.slots import TERMS
from torchbellman.engines.problem import CONVERGED, FAILED


@helper
def split_design(loading: Matrix, rows: Matrix, design: Matrix) -> None:
    if design.shape[0] <= design.shape[1]:
        copy(loading, design)
        add_identity(rows)
    else:
        add_identity(loading)
        copy(rows, design)


@helper
def _shrink(
    cov: Matrix, loading: Matrix, information: Matrix, spread: Matrix, cross: Matrix
) -> float:
    """The covariance update. Returns log det(I + J S)."""
    q, m = cross.shape
    factor = zeros(q, q)
    resolvent = resolve(zeros(q, q), information, spread, factor)
    precision = symmetrise(add_product(zeros(q, q), 1.0, resolvent, information))
    gain = add_product(zeros(q, m), 1.0, precision, cross)
    shrink(cov, loading, cross, gain, add_product(zeros(q, m), 1.0, resolvent.T, cross))
    return log_det(factor)


@helper
def _update(
    mean: Matrix,
    cov: Matrix,
    pull: Matrix,
    information: Matrix,
    cursor: Cursor,
    options: KernelOptions,
    p: int,
) -> tuple[float, int]:
    """Turn predicted moments into filtered ones; return the log-likelihood and the status."""
    m, q = mean.shape[0], pull.shape[0]
    loading, rows, cross, spread = zeros(q, m), zeros(p, q), zeros(q, m), zeros(q, q)
    split_design(loading, rows, view(cursor.table, slots.DESIGN, cursor.b, cursor.t, p, m))
    project(cross, spread, loading, cov)
    centre = add_product(zeros(q, 1), 1.0, loading, mean)

    theta, terms, centred = zeros(q, 1), zeros(p, TERMS), copy(zeros(p, q), rows)
    status = find_mode(theta, pull, terms, centred, cursor, rows, centre, spread, options)
    weights = chosen_information(zeros(p, 1), cursor, terms)
    add_gram(information, centred, weights)
    if status == FAILED or not (options.concave or is_positive(spread, information)):
        return 0.0, FAILED
    store(cursor.table, slots.TAPE, cursor.b, cursor.t, pull)

    penalty = dot(pull, add(theta, -1.0, centre))
    if many_signals.applies(weights, spread, cursor.diagonal):
        penalty += many_signals.shrink(cov, weights, spread, cross)
    else:
        penalty += _shrink(cov, loading, information, spread, cross)
    constant = total(ask(zeros(p, 1), cursor, slots.ASK_CONSTANT, zeros(p, 1)))
    log_likelihood = total(terms) + constant - penalty / 2
    if options.correct_mean:
        skewness.correct(pull, terms, centred, spread)
    add_product(mean, 1.0, cross.T, pull)
    limit = options.limit
    if not (is_bounded(mean, limit) and is_bounded(cov, limit) and abs(log_likelihood) < limit):
        return 0.0, FAILED
    return log_likelihood, status


@helper
def _step(
    mean: Matrix, cov: Matrix, cursor: Cursor, options: KernelOptions, p: int, live: bool
) -> None:
    m, q = mean.shape[0], min(mean.shape[0], p)
    new_mean, new_cov, pull, information = zeros(m, 1), zeros(m, m), zeros(q, 1), zeros(q, q)
    place, value = (cursor.table, cursor.b, cursor.t), 0.0
    status = begin_step(new_mean, new_cov, mean, cov, place, options.limit, live)
    if live and status == CONVERGED:
        value, status = _update(new_mean, new_cov, pull, information, cursor, options, p)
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
        _step(
            mean,
            cov,
            locate(table, formulas, options, b, t, m, p),
            options,
            p,
            span[0] <= t < span[1],
        )

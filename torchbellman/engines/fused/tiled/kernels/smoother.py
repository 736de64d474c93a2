"""The smoother of `maths.associative` as a backward recursion over one series.

`score` and `information` describe the later observations, as a function of the deviation from
the filtered mean, blurred by the anchor's share of the filtered covariance.
"""

from typing import Any

from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.kernels.matrices import (
    add,
    add_identity,
    add_product,
    clear,
    copy,
    solve,
    symmetrise,
)
from torchbellman.engines.fused.tiled.kernels.memory import Matrix, Span, Table, view, zeros
from torchbellman.engines.fused.tiled.kernels.pipeline import helper
from torchbellman.engines.fused.tiled.kernels.recursion import (
    add_sandwich,
    load_previous,
    project,
    resolve,
    shrink,
)
from torchbellman.engines.fused.tiled.options import KernelOptions
from torchbellman.maths.associative import ANCHOR


@helper
def _invert(
    resolvent: Matrix, precision: Matrix, evidence: Matrix, spread: Matrix, noisy: bool
) -> None:
    q = spread.shape[0]
    if noisy:
        copy(
            precision, solve(add_identity(resolvent), add(copy(zeros(q, q), spread), 1.0, evidence))
        )
    else:
        add_product(precision, 1.0, resolve(resolvent, evidence, spread, zeros(q, q)), evidence)
    symmetrise(precision)


@helper
def _write_smoothed(
    score: Matrix, information: Matrix, table: Table, b: int, t: int, q: int, noisy: bool
) -> None:
    m = score.shape[0]
    cov = view(table, slots.COV, b, t, m, m)
    resolvent = resolve(zeros(m, m), add(zeros(m, m), 1 - ANCHOR, cov), information, zeros(m, m))
    shrunk = add_product(zeros(m, m), 1.0, resolvent, cov)
    mean = copy(view(table, slots.SMOOTHED_MEAN, b, t, m, 1), view(table, slots.MEAN, b, t, m, 1))
    add_product(mean, 1.0, shrunk, score)
    # (I - D information) resolvent, since (1 - ANCHOR) P information resolvent = I - resolvent.
    remaining = add(zeros(m, m), 1 / (1 - ANCHOR), resolvent)
    add(remaining, -ANCHOR / (1 - ANCHOR), add_identity(zeros(m, m)))
    symmetrise(add_product(clear(view(table, slots.SMOOTHED_COV, b, t, m, m)), 1.0, remaining, cov))

    loading, cross, spread, precision = (
        view(table, slots.DESIGN, b, t, q, m),
        zeros(q, m),
        zeros(q, q),
        zeros(q, q),
    )
    project(cross, spread, loading, view(table, slots.PREDICTED_COV, b, t, m, m))
    _invert(zeros(q, q), precision, view(table, slots.EVIDENCE, b, t, q, q), spread, noisy)
    previous = load_previous(zeros(m, m), table, slots.COV, slots.INITIAL_COV, b, t)
    carried = add_product(zeros(m, m), 1.0, view(table, slots.MATRIX, b, t, m, m), previous)
    gain = add_product(zeros(q, m), 1.0, precision, cross)
    add_product(carried, -1.0, gain.T, add_product(zeros(q, m), 1.0, loading, carried))
    add_product(clear(view(table, slots.LAG_COV, b, t, m, m)), 1.0, remaining, carried)


@helper
def _step_back(
    score: Matrix, information: Matrix, table: Table, b: int, t: int, q: int, noisy: bool
) -> None:
    m = score.shape[0]
    loading, evidence = (
        view(table, slots.DESIGN, b, t, q, m),
        view(table, slots.EVIDENCE, b, t, q, q),
    )
    mean = copy(zeros(m, 1), view(table, slots.PREDICTED_MEAN, b, t, m, 1))
    cov = add(zeros(m, m), ANCHOR, view(table, slots.PREDICTED_COV, b, t, m, m))
    add(cov, 1 - ANCHOR, view(table, slots.NOISE, b, t, m, m))

    # Condition the anchored prediction on this step's evidence.
    cross, spread, resolvent, precision = zeros(q, m), zeros(q, q), zeros(q, q), zeros(q, q)
    project(cross, spread, loading, cov)
    _invert(resolvent, precision, evidence, spread, noisy)
    gain, cross_after = add_product(zeros(q, m), 1.0, precision, cross), zeros(q, m)
    residual, centre = (
        copy(zeros(q, 1), view(table, slots.Y, b, t, q, 1)),
        add_product(zeros(q, 1), 1.0, loading, mean),
    )
    if noisy:
        add_product(cross_after, 1.0, evidence, gain)
        add(residual, -1.0, centre)
    else:
        add_product(cross_after, 1.0, resolvent.T, cross)
        add_product(residual, -1.0, evidence, centre)
    pull = add_product(zeros(q, 1), 1.0, resolvent, residual)
    shrink(cov, loading, cross, gain, cross_after)
    add(add_product(mean, 1.0, cross.T, pull), -1.0, view(table, slots.MEAN, b, t, m, 1))
    add(cov, -ANCHOR, view(table, slots.COV, b, t, m, m))

    # Blur what comes later by the result, and pass both back through the gain and T.
    blur = resolve(zeros(m, m), information, cov, zeros(m, m))
    later_score = add_product(zeros(m, 1), 1.0, blur, add_product(score, -1.0, information, mean))
    later = symmetrise(add_product(zeros(m, m), 1.0, blur, information))
    add_product(later_score, 1.0, loading.T, add_product(pull, -1.0, gain, later_score))
    through = add_product(add_identity(zeros(m, m)), -1.0, loading.T, gain)
    combined = add_sandwich(add_sandwich(zeros(m, m), through, later), loading.T, precision)
    matrix = view(table, slots.MATRIX, b, t, m, m)
    add_product(clear(score), 1.0, matrix.T, later_score)
    add_sandwich(clear(information), matrix.T, combined)


@helper
def smooth(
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
    score, information = zeros(m, 1), zeros(m, m)
    for t in range(steps - 1, -1, -1):
        _write_smoothed(score, information, table, b, t, p, options.noisy)
        _step_back(score, information, table, b, t, p, options.noisy)

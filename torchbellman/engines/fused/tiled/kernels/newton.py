"""The damped Newton search of `engines.mode_search`, for one series and step."""

import math

from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.kernels import many_signals
from torchbellman.engines.fused.tiled.kernels.matrices import (
    EPS,
    add,
    add_gram,
    add_identity,
    add_product,
    add_scaled_rows,
    clear,
    copy,
    dot,
    is_positive,
    solve,
)
from torchbellman.engines.fused.tiled.kernels.memory import Matrix, view, zeros
from torchbellman.engines.fused.tiled.kernels.pipeline import helper
from torchbellman.engines.fused.tiled.kernels.signals import Cursor, ask, column, evaluate
from torchbellman.engines.fused.tiled.options import KernelOptions
from torchbellman.engines.fused.tiled.slots import FISHER_SLOPE, FOURTH, TERMS
from torchbellman.engines.problem import (
    BACKTRACKS,
    BACKTRACKS_WHEN_FIXED,
    CONVERGED,
    FAILED,
    FAR,
    SUFFICIENT_RISE,
    UNCONVERGED,
    step_length,
)
from torchbellman.models.densities.formulas import (
    FISHER,
    SCORE,
    SECOND,
    THIRD,
    VALUE,
)

compiled_step_length = helper(step_length)


@helper
def _newton_solve(
    out: Matrix, cursor: Cursor, rows: Matrix, weights: Matrix, spread: Matrix
) -> None:
    """`out` becomes (I + J S)^-1 `out`, for the J that has these `weights` on the `rows`."""
    q = spread.shape[0]
    if many_signals.applies(weights, spread, cursor.diagonal):
        many_signals.solve(out, weights, spread)
    elif cursor.diagonal:
        solve(out, add_scaled_rows(add_identity(zeros(q, q)), 1.0, weights, spread))
    else:
        solve(
            out,
            add_product(
                add_identity(zeros(q, q)), 1.0, add_gram(zeros(q, q), rows, weights), spread
            ),
        )


@helper
def _direction(
    step: Matrix,
    move: Matrix,
    cursor: Cursor,
    terms: Matrix,
    rows: Matrix,
    spread: Matrix,
    pull: Matrix,
    check: bool,
) -> tuple[float, bool]:
    """The change of u and of theta; returns its slope and whether the objective is concave."""
    p, q = rows.shape
    residual, score = add(zeros(q, 1), -1.0, pull), column(zeros(1, p).T, 1.0, terms, SCORE)
    if cursor.diagonal:
        add(residual, 1.0, score)
    else:
        add(residual, 1.0, add_product(zeros(1, q), 1.0, score.T, rows).T)
    weights = column(zeros(p, 1), -1.0, terms, SECOND)
    concave = not check or is_positive(spread, add_gram(zeros(q, q), rows, weights))
    if not concave:
        for i in range(p):
            weights[i, 0] = abs(weights[i, 0])
    _newton_solve(copy(step, residual), cursor, rows, weights, spread)
    return dot(residual, add_product(clear(move), 1.0, spread, step)), concave


@helper
def _bend_of_step(terms: Matrix, spread: Matrix, move: Matrix) -> float:
    """For one signal, what the third and fourth derivatives add to the length of a Newton step."""
    reach = move[0, 0] * spread[0, 0] / (1 - spread[0, 0] * terms[0, SECOND])
    third, fourth = reach * terms[0, THIRD] / 2, reach * move[0, 0] * terms[0, FOURTH] / 6
    return third + 2 * third * third + fourth if abs(third) + abs(fourth) < 0.2 else 0.0


@helper
def _towards_guess(
    step: Matrix, move: Matrix, cursor: Cursor, rows: Matrix, centre: Matrix, spread: Matrix
) -> None:
    p = rows.shape[0]
    signal = ask(zeros(p, 1), cursor, slots.ASK_GUESS, zeros(p, 1))
    weights = column(
        zeros(p, 1), 1.0, ask(zeros(p, TERMS), cursor, slots.ASK_TERMS, signal), SECOND
    )
    add(signal, -1.0, view(cursor.table, slots.OFFSET, cursor.b, cursor.t, p, 1))
    add_product(signal, -1.0, rows, centre)
    for i in range(p):
        weights[i, 0] = abs(weights[i, 0]) * (1 + abs(signal[i, 0]))
        signal[i, 0] *= weights[i, 0]
    add_product(clear(step), 1.0, rows.T, signal)
    _newton_solve(step, cursor, rows, weights, spread)
    add_product(clear(move), 1.0, spread, step)


@helper
def _is_negligible(move: Matrix, theta: Matrix) -> bool:
    negligible = True
    for i in range(move.shape[0]):
        negligible &= abs(move[i, 0]) <= 8 * EPS * abs(theta[i, 0])
    return negligible


@helper
def _is_quadratic_over(terms: Matrix, change: Matrix, tolerance: float) -> bool:
    """Whether the curvature is so steady over this step that the next is within tolerance."""
    steady = True
    for i in range(terms.shape[0]):
        square, second = change[i, 0] ** 2, terms[i, SECOND]
        steady &= terms[i, THIRD] ** 2 * square <= tolerance * second**2
        steady &= abs(terms[i, FOURTH]) * square <= tolerance * abs(second)
    return steady


@helper
def _extrapolate(terms: Matrix, change: Matrix) -> None:
    """Carry the terms over the last, tiny step by their derivatives."""
    for i in range(terms.shape[0]):
        delta = change[i, 0]
        terms[i, VALUE] += delta * (terms[i, SCORE] + delta * terms[i, SECOND] / 2)
        terms[i, SECOND] += delta * terms[i, THIRD]
        terms[i, THIRD] += delta * terms[i, FOURTH]
        terms[i, FISHER] += delta * terms[i, FISHER_SLOPE]


@helper
def _hidden_rounding(terms: Matrix, signal: Matrix) -> float:
    """As in `DensityLikelihood.rounding`."""
    hidden = 0.0
    for i in range(terms.shape[0]):
        hidden += abs(terms[i, SECOND]) * signal[i, 0] ** 2
    return min(EPS * (4 * hidden + 1e3), 1.0)


@helper
def find_mode(
    theta: Matrix,
    pull: Matrix,
    terms: Matrix,
    centred: Matrix,
    cursor: Cursor,
    rows: Matrix,
    centre: Matrix,
    spread: Matrix,
    options: KernelOptions,
) -> int:
    """Fill in the first four arguments at the mode, and return the status.

    Each round of the loop evaluates one trial point. If that is accepted, the next trial is a
    Newton step from it; if not, a shorter step from the last accepted point.
    """
    p, q = rows.shape
    base_theta, base_pull = copy(zeros(q, 1), centre), zeros(q, 1)
    step, move, signal, change = zeros(q, 1), zeros(q, 1), zeros(p, 1), zeros(p, 1)
    tolerance, far = options.tolerance, FAR * p if options.concave else math.inf
    backtracks = BACKTRACKS_WHEN_FIXED if options.fixed_steps else BACKTRACKS
    length, floor, slope, last_slope = 0.0, -math.inf, 0.0, math.inf
    taken, backtrack, guessing, may_guess = 0, 0, False, options.damped
    while True:
        add(copy(theta, base_theta), length, move)
        add(copy(pull, base_pull), length, step)
        value = evaluate(terms, signal, centred, cursor, rows, theta)
        objective = value
        for i in range(q):
            objective -= pull[i, 0] * (theta[i, 0] - centre[i, 0]) / 2
        rises = math.isfinite(objective) and objective >= floor + SUFFICIENT_RISE * length * slope
        if length > 0 and options.damped and not rises:
            backtrack += 1
            if backtrack < backtracks and not guessing:
                length = compiled_step_length(backtrack)
            elif guessing or options.fixed_steps:
                length = 0.0
                clear(move)
                clear(step)
            else:
                return FAILED
            continue
        slope, concave = _direction(
            step, move, cursor, terms, centred, spread, pull, not options.concave
        )
        copy(base_theta, theta)
        copy(base_pull, pull)
        length, backtrack, size = 1.0, 0, abs(slope)
        if may_guess and not size < far:
            _towards_guess(step, move, cursor, rows, centre, spread)
            floor = -math.inf if math.isnan(value) else value
            slope, guessing, may_guess = 0.0, True, False
            continue
        guessing = may_guess = False
        if not (math.isfinite(size) and math.isfinite(value)):
            return FAILED
        if size <= max(tolerance, 1e3 * EPS) or _is_negligible(move, theta):
            add_product(clear(change), 1.0, centred, move)
            if (
                size <= tolerance**2
                or _is_negligible(move, theta)
                or last_slope <= size < 1e3 * EPS
                or (
                    options.shortcut
                    and size <= tolerance
                    and _is_quadratic_over(terms, change, tolerance)
                )
            ):
                if not concave:
                    return UNCONVERGED if options.fixed_steps else FAILED
                add(theta, 1.0, move)
                add(pull, 1.0, step)
                _extrapolate(terms, change)
                return CONVERGED
        if taken == options.steps:
            return UNCONVERGED if options.fixed_steps else FAILED
        if p == 1 and options.shortcut and options.damped:
            length += _bend_of_step(terms, spread, move)
        floor = objective - 16 * EPS * (1 + abs(value))
        if not options.concave:
            floor -= _hidden_rounding(terms, signal)
        taken, last_slope = taken + 1, size

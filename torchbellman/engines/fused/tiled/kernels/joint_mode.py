"""The search of `inference.laplace` for one series: Newton steps on the whole path."""

import math

from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.kernels.matrices import EPS, add, copy
from torchbellman.engines.fused.tiled.kernels.memory import Matrix, Span, view, zeros
from torchbellman.engines.fused.tiled.kernels.newton import compiled_step_length
from torchbellman.engines.fused.tiled.kernels.paths import (
    FORCE,
    MEAN,
    VARIANCE,
    Sizes,
    run_backward,
    run_forward,
    sites_and_notes,
)
from torchbellman.engines.fused.tiled.kernels.pipeline import helper
from torchbellman.engines.fused.tiled.kernels.signals import (
    Cursor,
    ask,
    at_step,
    is_observed,
    normalise,
    total,
)
from torchbellman.engines.fused.tiled.slots import TERMS
from torchbellman.engines.problem import BACKTRACKS, PATH_STEPS, ROBUST_STEPS, SUFFICIENT_RISE
from torchbellman.models.densities.formulas import SCORE, SECOND

# Further NOTES: the path, which is the prior mean plus the prior covariance times PULL, and the
# changes in both that a full step would make.
THETA, PULL, MOVE, STEP = range(VARIANCE + 1, VARIANCE + 5)


@helper
def expand(terms: Matrix, signal: Matrix, centre: Matrix, cursor: Cursor, m: int) -> Matrix:
    """The terms where Z x is `centre`. A multinomial block centres that, and its ROWS."""
    table, b, t, p = cursor.table, cursor.b, cursor.t, signal.shape[0]
    add(copy(signal, view(table, slots.OFFSET, b, t, p, 1)), 1.0, centre)
    if cursor.normalised:
        both = zeros(p, m + 1)
        copy(both[:, :m], view(table, slots.DESIGN, b, t, p, m))
        copy(both[:, m:], centre)
        normalise(signal, both, cursor)
        copy(view(cursor.table, slots.ROWS, cursor.b, cursor.t, p, m), both)
        copy(centre, both[:, m:])
    ask(terms, cursor, slots.ASK_TERMS, signal)
    return terms


@helper
def _guess(out: Matrix, cursor: Cursor) -> Matrix:
    p = out.shape[0]
    ask(out, cursor, slots.ASK_GUESS, zeros(p, 1))
    add(out, -1.0, view(cursor.table, slots.OFFSET, cursor.b, cursor.t, p, 1))
    return out


@helper
def _begin(cursor: Cursor, p: int) -> None:
    notes, guess = sites_and_notes(cursor, p)[1], _guess(zeros(p, 1), cursor)
    for i in range(p):
        notes[i, THETA] = guess[i, 0] if is_observed(cursor, i, p) else 0.0
        notes[i, slots.NOTE_WIDTH - 1] = 0.0  # The last series' sites are not this one's.
        notes[i, FORCE] = notes[i, PULL] = notes[i, MOVE] = notes[i, STEP] = 0.0


@helper
def _linearise_step(cursor: Cursor, m: int, p: int, length: float) -> tuple[float, float]:
    (sites, notes), centre = sites_and_notes(cursor, p), zeros(p, 1)
    for i in range(p):
        centre[i, 0] = notes[i, THETA] + length * notes[i, MOVE]
    terms = expand(zeros(p, TERMS), zeros(p, 1), centre, cursor, m)
    for i in range(p):
        sites[i, slots.CENTRE], sites[i, slots.SLOPE] = centre[i, 0], terms[i, SCORE]
        sites[i, slots.PRECISION] = -terms[i, SECOND]
    value = total(terms)
    return value, 16 * EPS * (1 + abs(value))


@helper
def _linearise(cursor: Cursor, span: Span, sizes: Sizes, length: float) -> tuple[float, float]:
    """Set the sites at this share of the step. Returns the log density there, and its rounding."""
    value = rounding = 0.0
    for t in range(span[0], span[1]):
        own, error = _linearise_step(at_step(cursor, t), sizes[0], sizes[1], length)
        value, rounding = value + own, rounding + error
    return value, rounding


@helper
def reflect(cursor: Cursor, span: Span, p: int) -> None:
    for t in range(span[0], span[1]):
        sites = sites_and_notes(at_step(cursor, t), p)[0]
        for i in range(p):
            sites[i, slots.PRECISION] = abs(sites[i, slots.PRECISION])


@helper
def _make_robust(cursor: Cursor, p: int) -> None:
    """Swap each redescending density for a log-concave one with linear tails, by reweighting."""
    sites, guess = sites_and_notes(cursor, p)[0], _guess(zeros(p, 1), cursor)
    offset = view(cursor.table, slots.OFFSET, cursor.b, cursor.t, p, 1)
    peak = ask(zeros(p, TERMS), cursor, slots.ASK_TERMS, add(copy(zeros(p, 1), guess), 1.0, offset))
    for i in range(p):
        if cursor.formulas[i, slots.REDESCENDING] and is_observed(cursor, i, p):
            gap, sharpest = guess[i, 0] - sites[i, slots.CENTRE], -peak[i, SECOND]
            weight = sites[i, slots.SLOPE] / gap if sharpest * gap * gap > 1e-6 else sharpest
            sites[i, slots.PRECISION] = precision = math.sqrt(sharpest * weight)
            sites[i, slots.SLOPE] = precision * gap


@helper
def _take_and_aim(
    cursor: Cursor, span: Span, p: int, length: float
) -> tuple[float, float, float, float]:
    """Take this share of the last step, and note the next.

    Returns its slope, the linear and quadratic terms of the prior along it, and its largest move.
    """
    slope = linear = square = largest = 0.0
    for t in range(span[0], span[1]):
        here = at_step(cursor, t)
        sites, notes = sites_and_notes(here, p)
        for i in range(p):
            if is_observed(here, i, p):
                notes[i, THETA] += length * notes[i, MOVE]
                notes[i, PULL] += length * notes[i, STEP]
                notes[i, MOVE] = move = notes[i, MEAN] - sites[i, slots.CENTRE]
                residual, precision = (
                    sites[i, slots.SLOPE] - notes[i, PULL],
                    sites[i, slots.PRECISION],
                )
                notes[i, STEP] = step = residual - precision * move
                slope, square = slope + residual * move, square + step * move
                linear += notes[i, PULL] * move
                unit = math.sqrt(abs(precision)) if cursor.formulas[i, slots.REDESCENDING] else 1.0
                largest = max(largest, abs(move) * unit)
    return slope, linear, square, largest


@helper
def find_joint_mode(
    cursor: Cursor, span: Span, sizes: Sizes, concave: bool, tolerance: float
) -> float:
    """Leaves the sites at the mode, and returns the log density there; NaN if there is none.

    It stops after a Newton step within `tolerance`, whose error is then about the square of that.
    """
    _, p, k = sizes
    transform, robust = zeros(k, k), 0
    for t in range(span[0], span[1]):
        _begin(at_step(cursor, t), p)
    for i in range(p):
        robust = ROBUST_STEPS if cursor.formulas[i, slots.REDESCENDING] else robust
    # The guess is no path of the state, so the first step from it is taken whole.
    length, floor, rate, bend, last, backtrack = 0.0, -math.inf, 0.0, 0.0, math.inf, 0
    taken, done = 0, False
    while taken < PATH_STEPS:
        value, rounding = _linearise(cursor, span, sizes, length)
        if done:
            return value
        if not value + rounding >= floor + length * (rate + length * bend):
            backtrack += 1
            if backtrack == BACKTRACKS or floor == -math.inf:
                break
            length = compiled_step_length(backtrack)
            continue
        for t in range(span[0], span[1] if robust else 0):
            _make_robust(at_step(cursor, t), p)
        newton = taken > 0 and not robust
        for attempt in range(2):
            if not (concave or newton):
                reflect(cursor, span, p)
            if not math.isnan(run_forward(transform, cursor, span, sizes)):
                break
            if attempt or concave:
                return math.nan
            newton = False
        run_backward(transform, cursor, span, sizes, False)
        slope, linear, square, largest = _take_and_aim(cursor, span, p, length)
        if not math.isfinite(slope):
            break
        floor = -math.inf if robust or taken == 0 else value
        rate, bend = linear + SUFFICIENT_RISE * slope, square / 2
        stalled = last <= abs(slope) < 1e-6
        done = newton and (stalled or (largest < tolerance and (concave or slope < tolerance**2)))
        robust = 0 if taken and largest < 0.1 else max(robust - 1, 0)
        length, backtrack, taken, last = 1.0, 0, taken + 1, abs(slope) if newton else math.inf
    return math.nan


@helper
def keep_marginals(cursor: Cursor, span: Span, p: int) -> None:
    """What the backward pass needs of Laplace's approximation."""
    for t in range(span[0], span[1]):
        sites, notes = sites_and_notes(at_step(cursor, t), p)
        for i in range(p):
            sites[i, slots.CAVITY_MEAN] = notes[i, THETA] + notes[i, MOVE]
            sites[i, slots.CAVITY_VARIANCE] = notes[i, VARIANCE]

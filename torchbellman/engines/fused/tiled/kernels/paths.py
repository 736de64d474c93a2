"""The linear smoother that the whole-path methods repeat, for one series.

Each signal's evidence is a site, and sites are taken one by one (Durbin and Koopman, 2012,
section 6.4). The vague part of the start, ROOT times a standard normal delta, stays out of the
covariances, where it would cost digits: as in de Jong (1991) it has mean `columns` of its own.
The first column is the mean at delta = 0, and the last is the response to each site's FORCE.
"""

import math

from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.kernels.matrices import (
    add,
    add_identity,
    add_log,
    add_product,
    add_row_times,
    clear,
    copy,
    inner,
    log_det,
    solve,
    square_root,
)
from torchbellman.engines.fused.tiled.kernels.memory import Matrix, Span, Table, row, view, zeros
from torchbellman.engines.fused.tiled.kernels.pipeline import helper
from torchbellman.engines.fused.tiled.kernels.recursion import add_sandwich, predict_cov, store
from torchbellman.engines.fused.tiled.kernels.signals import Cursor, at_step, is_observed

# A site's NOTES: 1 + precision x SPREAD, its predicted variance, then its smoothed moments.
DIVISOR, SPREAD, FORCE, MEAN, VARIANCE = range(5)
Sizes = tuple[int, int, int]  # States, signals and columns.


@helper
def sites_and_notes(cursor: Cursor, p: int) -> tuple[Matrix, Matrix]:
    table, b, t = cursor.table, cursor.b, cursor.t
    return (
        view(table, slots.SITES, b, t, p, slots.SITE_WIDTH),
        view(table, slots.NOTES, b, t, p, slots.NOTE_WIDTH),
    )


@helper
def load_start(columns: Matrix, cov: Matrix, table: Table, b: int) -> None:
    m, k = columns.shape
    mean, root = (
        view(table, slots.INITIAL_MEAN, b, 0, m, 1),
        view(table, slots.ROOT, b, 0, m, k - 2),
    )
    copy(cov, view(table, slots.INITIAL_COV, b, 0, m, m))
    for i in range(m):
        columns[i, 0], columns[i, k - 1] = mean[i, 0], 0.0
        for j in range(k - 2):
            columns[i, j + 1] = root[i, j]


@helper
def _pull(out: Matrix, seen: Matrix, site: Matrix, note: Matrix, forced: bool) -> Matrix:
    share = 1 / note[0, DIVISOR]
    for j in range(out.shape[1]):
        out[0, j] = -site[0, slots.PRECISION] * share * seen[0, j]
    out[0, 0] += site[0, slots.SLOPE] * share
    if forced:
        out[0, out.shape[1] - 1] += note[0, FORCE] * share
    return out


@helper
def _advance(columns: Matrix, cov: Matrix, gram: Matrix, cursor: Cursor, p: int) -> int:
    """Returns how many directions of negative curvature this step adds."""
    table, b, t, (m, k) = cursor.table, cursor.b, cursor.t, columns.shape
    moved = add_product(zeros(m, k), 1.0, view(table, slots.MATRIX, b, t, m, m), columns)
    intercept = view(table, slots.INTERCEPT, b, t, m, 1)
    for i in range(m):
        for j in range(k):
            # What the filter forgets would otherwise linger as slow subnormal numbers.
            columns[i, j] = 0.0 if abs(moved[i, j]) < 1e-100 else moved[i, j]
        columns[i, 0] += intercept[i, 0]
    copy(cov, predict_cov(zeros(m, m), table, b, t, cov))
    (sites, notes), rows, pull, negative = (
        sites_and_notes(cursor, p),
        view(cursor.table, slots.ROWS, cursor.b, cursor.t, p, m),
        zeros(1, k),
        0,
    )
    for i in range(p):
        if is_observed(cursor, i, p):
            z, precision = row(rows, i), sites[i, slots.PRECISION]
            cross = add_row_times(clear(row(view(table, slots.CROSS, b, t, p, m), i)), z, cov)
            seen = add_row_times(clear(row(view(table, slots.SEEN, b, t, p, k), i)), z, columns)
            seen[0, 0] -= sites[i, slots.CENTRE]
            notes[i, SPREAD] = spread = inner(z, cross)
            notes[i, DIVISOR] = divisor = 1 + precision * spread
            if divisor <= 0:
                negative += 1 if precision < 0 else -1
            _pull(pull, seen, row(sites, i), row(notes, i), True)
            add_product(columns, 1.0, cross.T, pull)
            add_product(cov, -precision / divisor, cross.T, cross)
            if k > 2:
                add_product(gram, 1.0, seen.T, pull)
    store(table, slots.KEPT_COLUMNS, b, t, columns)
    store(table, slots.KEPT_COV, b, t, cov)
    return negative


@helper
def run_forward(transform: Matrix, cursor: Cursor, span: Span, sizes: Sizes) -> float:
    """Filter. Returns delta's part of the log-likelihood, or NaN if the posterior is improper.

    Columns times `transform` are the posterior mean, independent unit deviations, and the response.
    """
    m, p, k = sizes
    columns, cov, gram, negative = zeros(m, k), zeros(m, m), zeros(k, k), 0
    load_start(columns, cov, cursor.table, cursor.b)
    for t in range(span[0], span[1]):
        negative += _advance(columns, cov, gram, at_step(cursor, t), p)
    d = k - 2
    factor = add_identity(zeros(d, d))
    for i in range(d):
        for j in range(d):
            factor[i, j] -= gram[i + 1, j + 1]
    if negative or not square_root(factor):
        return math.nan
    value, unfold = -log_det(factor), solve(add_identity(zeros(d, d)), factor)
    add_identity(clear(transform))
    for j in range(d):
        mean = response = 0.0
        for i in range(d):
            transform[i + 1, j + 1] = unfold[j, i]
            mean += unfold[j, i] * gram[i + 1, 0]
            response += unfold[j, i] * gram[i + 1, k - 1]
        for i in range(d):
            transform[i + 1, 0] += unfold[j, i] * mean
            transform[i + 1, k - 1] += unfold[j, i] * response
    for i in range(d):
        value -= transform[i + 1, 0] ** 2 / 2
    return value


@helper
def retreat(
    scores: Matrix,
    information: Matrix,
    signals: Matrix,
    transform: Matrix,
    cursor: Cursor,
    full: bool,
) -> float:
    """Take Durbin and Koopman's r and N back over a step's sites, and note each one's moments.

    Unless `full`, only the mean is kept. Otherwise this returns their part of the log-likelihood.
    """
    table, b, t, (m, n) = cursor.table, cursor.b, cursor.t, scores.shape
    p, k = signals.shape[0], transform.shape[0]
    (sites, notes), rows = (
        sites_and_notes(cursor, p),
        view(cursor.table, slots.ROWS, cursor.b, cursor.t, p, m),
    )
    pull, later, bent, value = zeros(1, n), zeros(1, n), zeros(1, m), 0.0
    logs = 0.0, 1.0
    for i in range(p - 1, -1, -1):
        if not is_observed(cursor, i, p):
            continue
        z, cross = row(rows, i), row(view(table, slots.CROSS, b, t, p, m), i)
        seen = row(view(table, slots.SEEN, b, t, p, k), i)
        signal = add_row_times(clear(row(signals, i)), seen, transform)
        spread, share = notes[i, SPREAD], 1 / notes[i, DIVISOR]
        slope, rate, gap = sites[i, slots.SLOPE], sites[i, slots.PRECISION] * share, signal[0, 0]
        _pull(pull, signal, row(sites, i), row(notes, i), full)
        add(add(signal, spread, pull), share, add_row_times(clear(later), cross, scores))
        add_product(scores, 1.0, z.T, add(pull, -rate, later))
        notes[i, MEAN] = sites[i, slots.CENTRE] + signal[0, 0]
        if full:
            value += slope * share * (gap + spread * slope / 2) - rate * gap * gap / 2
            logs = add_log(logs, abs(share))
            explained = inner(cross, add_row_times(clear(bent), cross, information))
            notes[i, VARIANCE] = share * (spread - share * explained)
            for j in range(1, n - 1):
                notes[i, VARIANCE] += signal[0, j] ** 2
            add(bent, -(rate * explained + 1) / 2, z)
            add_product(add_product(information, -rate, z.T, bent), -rate, bent.T, z)
    return value + (logs[0] + math.log(logs[1])) / 2 if full else 0.0


@helper
def undo_prediction(scores: Matrix, information: Matrix, cursor: Cursor, full: bool) -> None:
    m, n = scores.shape
    matrix = view(cursor.table, slots.MATRIX, cursor.b, cursor.t, m, m)
    copy(scores, add_product(zeros(m, n), 1.0, matrix.T, scores))
    if full:
        copy(information, add_sandwich(zeros(m, m), matrix.T, information))


@helper
def run_backward(transform: Matrix, cursor: Cursor, span: Span, sizes: Sizes, full: bool) -> float:
    m, p, k = sizes
    n = k if full else 1
    scores, information, signals, value = zeros(m, n), zeros(m, m), zeros(p, n), 0.0
    for t in range(span[1] - 1, span[0] - 1, -1):
        value += retreat(scores, information, signals, transform, at_step(cursor, t), full)
        undo_prediction(scores, information, at_step(cursor, t), full)
    return value

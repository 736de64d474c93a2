"""From a solved path's sites to the smoothed states, and to the likelihood's gradient.

At EP's fixed point the gradient is that of the linear model with the sites held still, which
Fisher's identity gives from r and N. Laplace's adds the move of the mode, which changes the
determinant through third derivatives: a FORCE of l''' V / 2 at each site, whose response is the
last column.
"""

from typing import Any

from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.kernels.joint_mode import expand
from torchbellman.engines.fused.tiled.kernels.matrices import (
    add,
    add_product,
    add_row_times,
    clear,
    copy,
    symmetrise,
)
from torchbellman.engines.fused.tiled.kernels.memory import Matrix, Span, Table, row, view, zeros
from torchbellman.engines.fused.tiled.kernels.paths import (
    FORCE,
    load_start,
    retreat,
    run_forward,
    sites_and_notes,
    undo_prediction,
)
from torchbellman.engines.fused.tiled.kernels.pipeline import helper
from torchbellman.engines.fused.tiled.kernels.recursion import (
    accumulate,
    accumulate_product,
    add_sandwich,
    predict_cov,
    store,
)
from torchbellman.engines.fused.tiled.kernels.signals import (
    Cursor,
    at_step,
    is_observed,
    leave_gradients,
    locate,
)
from torchbellman.engines.fused.tiled.options import KernelOptions
from torchbellman.engines.fused.tiled.slots import TERMS
from torchbellman.engines.problem import FINE_DEPTH
from torchbellman.models.densities.formulas import FISHER, THIRD


@helper
def _set_forces(cursor: Cursor, gradients: Table, m: int, p: int, at_mode: bool) -> None:
    sites, notes = sites_and_notes(cursor, p)
    terms, signal, centre = zeros(p, TERMS), zeros(p, 1), zeros(p, 1)
    if at_mode:
        expand(terms, signal, copy(centre, sites[:, slots.CAVITY_MEAN :]), cursor, m)
    for i in range(p):
        seen = at_mode and is_observed(cursor, i, p)
        notes[i, FORCE] = terms[i, THIRD] * sites[i, slots.CAVITY_VARIANCE] / 2 if seen else 0.0
        if seen and gradients[slots.Y, slots.WANTED]:
            view(gradients, slots.Y, cursor.b, cursor.t, p, slots.LOCALS)[i, slots.LOCAL_SIGNAL] = (
                signal[i, 0]
            )
    for start in range(p if cursor.normalised else 0):
        if cursor.formulas[start, slots.BLOCK_START] == start:
            stop, force, mass = cursor.formulas[start, slots.BLOCK_STOP], 0.0, 0.0
            for i in range(start, stop):
                force, mass = force + notes[i, FORCE], mass + terms[i, FISHER]
            for i in range(start, stop if mass > 0 else start):
                notes[i, FORCE] -= force * terms[i, FISHER] / mass


@helper
def _paired(out: Matrix, columns: Matrix) -> Matrix:
    """The `out` for which other columns times `out`' is their product's expectation, as forced."""
    last = columns.shape[1] - 1
    copy(out, columns)
    for i in range(out.shape[0]):
        out[i, 0], out[i, last] = columns[i, 0] + columns[i, last], columns[i, 0]
    return out


@helper
def _add_moment_gradients(
    gradients: Table, into: Any, b: int, t: int, weight: float, scores: Matrix, information: Matrix
) -> None:
    """The gradients of a mean and a covariance that add to the state, `into` these two slots."""
    m, k = scores.shape
    paired = _paired(zeros(m, k), scores)
    accumulate(gradients, into[0], b, t, weight, copy(zeros(m, 1), paired))
    if gradients[into[1], slots.WANTED]:
        outer = add_product(zeros(m, m), 1.0, scores, copy(zeros(k, m), paired.T))
        accumulate(gradients, into[1], b, t, weight / 2, symmetrise(add(outer, -1.0, information)))


@helper
def _smooth(
    states: Matrix, cov: Matrix, scores: Matrix, transform: Matrix, cursor: Cursor, is_start: bool
) -> None:
    """The smoothed columns at the cursor's step, and the filtered covariance given delta."""
    table, b, t, (m, k) = cursor.table, cursor.b, cursor.t, states.shape
    columns = zeros(m, k)
    if is_start:
        load_start(columns, cov, table, b)
    else:
        copy(columns, view(table, slots.KEPT_COLUMNS, b, t, m, k))
        copy(cov, view(table, slots.KEPT_COV, b, t, m, m))
    add_product(add_product(clear(states), 1.0, columns, transform), 1.0, cov, scores)


@helper
def _add_deviations(out: Matrix, left: Matrix, right: Matrix) -> Matrix:
    """The covariance that comes from delta."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            for n in range(1, left.shape[1] - 1):
                out[i, j] += left[i, n] * right[j, n]
    return out


@helper
def _smoothed_cov(out: Matrix, states: Matrix, cov: Matrix, information: Matrix) -> Matrix:
    m = cov.shape[0]
    add(copy(out, cov), -1.0, add_sandwich(zeros(m, m), cov, information))
    _add_deviations(out, states, states)
    return out


@helper
def _store_moments(cursor: Cursor, states: Matrix, cov: Matrix) -> None:
    table, b, t, m = cursor.table, cursor.b, cursor.t, cov.shape[0]
    copy(view(table, slots.SMOOTHED_MEAN, b, t, m, 1), states)
    store(table, slots.SMOOTHED_COV, b, t, cov)


@helper
def _add_signal_gradients(
    cursor: Cursor,
    gradients: Table,
    weight: float,
    signals: Matrix,
    states: Matrix,
    cov: Matrix,
    at_mode: bool,
) -> None:
    b, t, p, (m, k) = cursor.b, cursor.t, signals.shape[0], states.shape
    sites, notes = sites_and_notes(cursor, p)
    offset_grad, design_grad, tilted = zeros(p, 1), zeros(p, m), zeros(1, slots.TILTER_WIDTH)
    for i in range(p):
        if not is_observed(cursor, i, p):
            continue
        precision, response = sites[i, slots.PRECISION], signals[i, k - 1]
        score = sites[i, slots.SLOPE] - precision * signals[i, 0]
        offset_grad[i, 0] = pull = score + notes[i, FORCE] - precision * response
        if gradients[slots.DESIGN, slots.WANTED]:
            along = add_row_times(
                row(design_grad, i),
                row(view(cursor.table, slots.ROWS, cursor.b, cursor.t, p, m), i),
                cov,
            )
            for j in range(m):
                along[0, j] = (
                    pull * states[j, 0] + score * states[j, k - 1] - precision * along[0, j]
                )
        if gradients[slots.Y, slots.WANTED] and at_mode:
            local = view(gradients, slots.Y, b, t, p, slots.LOCALS)
            local[i, slots.LOCAL_VALUE], local[i, slots.LOCAL_SCORE] = weight, weight * response
            local[i, slots.LOCAL_SECOND] = weight * sites[i, slots.CAVITY_VARIANCE] / 2
        elif gradients[slots.Y, slots.WANTED]:
            copy(tilted[:, : slots.SITE_WIDTH], row(sites, i))
            tilted[0, slots.CENTRE] += view(cursor.table, slots.OFFSET, b, t, p, 1)[i, 0]
            leave_gradients(tilted, cursor, gradients, i, p, (weight, 0.0, 0.0), FINE_DEPTH)
    accumulate(gradients, slots.OFFSET, b, t, weight, offset_grad)
    accumulate(gradients, slots.DESIGN, b, t, weight, design_grad)


@helper
def _step_back(
    running: Any,
    transform: Matrix,
    cursor: Cursor,
    gradients: Table,
    weight: float,
    flags: Any,
    p: int,
) -> None:
    """`running` holds r, N, and what `_smooth` gave for this step if the states are needed."""
    scores, information, states, cov = running
    is_first, at_mode, with_states = flags
    table, b, t, (m, k) = cursor.table, cursor.b, cursor.t, scores.shape
    with_moments = table[slots.SMOOTHED_COV, slots.WANTED]
    smoothed, signals = zeros(m, m), zeros(p, k)
    if with_moments or gradients[slots.DESIGN, slots.WANTED]:
        _smoothed_cov(smoothed, states, cov, information)
    if with_moments:
        _store_moments(cursor, states, smoothed)
    retreat(scores, information, signals, transform, cursor, True)
    _add_signal_gradients(cursor, gradients, weight, signals, states, smoothed, at_mode)
    _add_moment_gradients(
        gradients, (slots.INTERCEPT, slots.NOISE), b, t, weight, scores, information
    )
    if not with_states:
        undo_prediction(scores, information, cursor, True)
        return
    later, ahead = copy(zeros(m, k), states), copy(zeros(m, k), scores)
    curvature = copy(zeros(m, m), information)
    undo_prediction(scores, information, cursor, True)
    _smooth(states, cov, scores, transform, at_step(cursor, t - 1), is_first)
    carried = add_product(zeros(m, m), 1.0, view(table, slots.MATRIX, b, t, m, m), cov)
    bent = add_product(zeros(m, m), 1.0, curvature, carried)
    accumulate(gradients, slots.MATRIX, b, t, -weight, bent)
    accumulate_product(gradients, slots.MATRIX, b, t, weight, ahead, _paired(zeros(m, k), states).T)
    if with_moments:
        add_product(carried, -1.0, predict_cov(zeros(m, m), table, b, t, cov), bent)
        store(table, slots.LAG_COV, b, t, _add_deviations(carried, later, states))


@helper
def _hold(
    cursor: Cursor, start: int, stop: int, states: Matrix, cov: Matrix, information: Matrix
) -> None:
    smoothed = _smoothed_cov(zeros(cov.shape[0], cov.shape[0]), states, cov, information)
    for t in range(start, stop):
        _store_moments(at_step(cursor, t), states, smoothed)
        store(cursor.table, slots.LAG_COV, cursor.b, t, smoothed)


@helper
def unfold_path(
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
    """Writes whichever moments and gradients are wanted."""
    if view(table, slots.STATUS, b, 0, 1, 1)[0, 0] == 0:
        return
    cursor, k = locate(table, formulas, options, b, 0, m, p), options.directions + 2
    at_mode, with_moments = not options.moments, table[slots.SMOOTHED_COV, slots.WANTED] != 0
    with_states = (
        with_moments
        or gradients[slots.DESIGN, slots.WANTED] + gradients[slots.MATRIX, slots.WANTED] > 0
    )
    for t in range(span[0], span[1]):
        _set_forces(at_step(cursor, t), gradients, m, p, at_mode)
    transform, scores, states = zeros(k, k), zeros(m, k), zeros(m, k)
    information, cov = zeros(m, m), zeros(m, m)
    run_forward(transform, cursor, span, (m, p, k))
    _smooth(states, cov, scores, transform, at_step(cursor, span[1] - 1), span[1] <= span[0])
    if with_moments:
        _hold(cursor, span[1], steps, states, cov, information)
    weight = view(gradients, slots.LOG_LIKELIHOOD, b, 0, 1, 1)[0, 0]
    for t in range(span[1] - 1, span[0] - 1, -1):
        running, flags = (scores, information, states, cov), (t == span[0], at_mode, with_states)
        _step_back(running, transform, at_step(cursor, t), gradients, weight, flags, p)
    if with_moments:
        _hold(cursor, 0, span[0], states, cov, information)
    _add_moment_gradients(
        gradients, (slots.INITIAL_MEAN, slots.INITIAL_COV), b, 0, weight, scores, information
    )

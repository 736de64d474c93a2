"""From a solved path's sites to the smoothed states, and to the likelihood's gradient.

At EP's fixed point the gradient is that of the linear model with the sites held still, which
Fisher's identity gives from r and N. Laplace's adds the move of the mode, which changes the
determinant through third derivatives: a FORCE of l''' V / 2 at each site, whose response is the
last column.
"""

from typing import Any

from torchbellman.engines.fused import slots
from torchbellman.engines.fused.kernels.joint_mode import expand
from torchbellman.engines.fused.kernels.matrices import (
    add,
    add_product,
    add_row_times,
    clear,
    copy,
    symmetrise,
)
from torchbellman.engines.fused.kernels.memory import Matrix, Span, Table, row, view, zeros
from torchbellman.engines.fused.kernels.paths import (
    FORCE,
    load_start,
    retreat,
    run_forward,
    sites_and_notes,
    undo_prediction,
)
from torchbellman.engines.fused.kernels.pipeline import helper
from torchbellman.engines.fused.kernels.propagation import FINE_DEPTH
from torchbellman.engines.fused.kernels.recursion import (
    accumulate,
    accumulate_product,
    add_sandwich,
    predict_cov,
    store,
)
from torchbellman.engines.fused.kernels.signals import (
    TERMS,
    Site,
    at_step,
    is_observed,
    leave_gradients,
    locate,
)
from torchbellman.engines.fused.settings import Settings
from torchbellman.models.formulas import FISHER, THIRD


@helper
def _set_forces(site: Site, bars: Table, m: int, p: int, at_mode: bool) -> None:
    sites, notes = sites_and_notes(site, p)
    terms, signal, centre = zeros(p, TERMS), zeros(p, 1), zeros(p, 1)
    if at_mode:
        expand(terms, signal, copy(centre, sites[:, slots.CAVITY_MEAN :]), site, m)
    for i in range(p):
        seen = at_mode and is_observed(site, i, p)
        notes[i, FORCE] = terms[i, THIRD] * sites[i, slots.CAVITY_VARIANCE] / 2 if seen else 0.0
        if seen and bars[slots.Y, slots.WANTED]:
            view(bars, slots.Y, site.b, site.t, p, slots.LOCALS)[i, slots.LOCAL_SIGNAL] = signal[
                i, 0
            ]
    for start in range(p if site.normalised else 0):
        if site.formulas[start, slots.BLOCK_START] == start:
            stop, force, mass = site.formulas[start, slots.BLOCK_STOP], 0.0, 0.0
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
def _add_moment_bars(
    bars: Table, into: Any, b: int, t: int, weight: float, scores: Matrix, information: Matrix
) -> None:
    """The gradients of a mean and a covariance that add to the state, `into` these two slots."""
    m, k = scores.shape
    paired = _paired(zeros(m, k), scores)
    accumulate(bars, into[0], b, t, weight, copy(zeros(m, 1), paired))
    if bars[into[1], slots.WANTED]:
        outer = add_product(zeros(m, m), 1.0, scores, copy(zeros(k, m), paired.T))
        accumulate(bars, into[1], b, t, weight / 2, symmetrise(add(outer, -1.0, information)))


@helper
def _smooth(
    states: Matrix, cov: Matrix, scores: Matrix, transform: Matrix, site: Site, is_start: bool
) -> None:
    """The smoothed columns at the site's step, and the filtered covariance given delta."""
    table, b, t, (m, k) = site.table, site.b, site.t, states.shape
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
def _store_moments(site: Site, states: Matrix, cov: Matrix) -> None:
    table, b, t, m = site.table, site.b, site.t, cov.shape[0]
    copy(view(table, slots.SMOOTHED_MEAN, b, t, m, 1), states)
    store(table, slots.SMOOTHED_COV, b, t, cov)


@helper
def _add_signal_bars(
    site: Site,
    bars: Table,
    weight: float,
    signals: Matrix,
    states: Matrix,
    cov: Matrix,
    at_mode: bool,
) -> None:
    b, t, p, (m, k) = site.b, site.t, signals.shape[0], states.shape
    sites, notes = sites_and_notes(site, p)
    offset_bar, design_bar, tilted = zeros(p, 1), zeros(p, m), zeros(1, slots.TILTER_WIDTH)
    for i in range(p):
        if not is_observed(site, i, p):
            continue
        precision, response = sites[i, slots.PRECISION], signals[i, k - 1]
        score = sites[i, slots.SLOPE] - precision * signals[i, 0]
        offset_bar[i, 0] = pull = score + notes[i, FORCE] - precision * response
        if bars[slots.DESIGN, slots.WANTED]:
            along = add_row_times(
                row(design_bar, i), row(view(site.table, slots.ROWS, site.b, site.t, p, m), i), cov
            )
            for j in range(m):
                along[0, j] = (
                    pull * states[j, 0] + score * states[j, k - 1] - precision * along[0, j]
                )
        if bars[slots.Y, slots.WANTED] and at_mode:
            local = view(bars, slots.Y, b, t, p, slots.LOCALS)
            local[i, slots.LOCAL_VALUE], local[i, slots.LOCAL_SCORE] = weight, weight * response
            local[i, slots.LOCAL_SECOND] = weight * sites[i, slots.CAVITY_VARIANCE] / 2
        elif bars[slots.Y, slots.WANTED]:
            copy(tilted[:, : slots.SITE_WIDTH], row(sites, i))
            tilted[0, slots.CENTRE] += view(site.table, slots.OFFSET, b, t, p, 1)[i, 0]
            leave_gradients(tilted, site, bars, i, p, (weight, 0.0, 0.0), FINE_DEPTH)
    accumulate(bars, slots.OFFSET, b, t, weight, offset_bar)
    accumulate(bars, slots.DESIGN, b, t, weight, design_bar)


@helper
def _step_back(
    running: Any, transform: Matrix, site: Site, bars: Table, weight: float, flags: Any, p: int
) -> None:
    """`running` holds r, N, and what `_smooth` gave for this step if the states are needed."""
    scores, information, states, cov = running
    is_first, at_mode, with_states = flags
    table, b, t, (m, k) = site.table, site.b, site.t, scores.shape
    with_moments = table[slots.SMOOTHED_COV, slots.WANTED]
    smoothed, signals = zeros(m, m), zeros(p, k)
    if with_moments or bars[slots.DESIGN, slots.WANTED]:
        _smoothed_cov(smoothed, states, cov, information)
    if with_moments:
        _store_moments(site, states, smoothed)
    retreat(scores, information, signals, transform, site, True)
    _add_signal_bars(site, bars, weight, signals, states, smoothed, at_mode)
    _add_moment_bars(bars, (slots.INTERCEPT, slots.NOISE), b, t, weight, scores, information)
    if not with_states:
        undo_prediction(scores, information, site, True)
        return
    later, ahead = copy(zeros(m, k), states), copy(zeros(m, k), scores)
    curvature = copy(zeros(m, m), information)
    undo_prediction(scores, information, site, True)
    _smooth(states, cov, scores, transform, at_step(site, t - 1), is_first)
    carried = add_product(zeros(m, m), 1.0, view(table, slots.MATRIX, b, t, m, m), cov)
    bent = add_product(zeros(m, m), 1.0, curvature, carried)
    accumulate(bars, slots.MATRIX, b, t, -weight, bent)
    accumulate_product(bars, slots.MATRIX, b, t, weight, ahead, _paired(zeros(m, k), states).T)
    if with_moments:
        add_product(carried, -1.0, predict_cov(zeros(m, m), table, b, t, cov), bent)
        store(table, slots.LAG_COV, b, t, _add_deviations(carried, later, states))


@helper
def _hold(
    site: Site, start: int, stop: int, states: Matrix, cov: Matrix, information: Matrix
) -> None:
    smoothed = _smoothed_cov(zeros(cov.shape[0], cov.shape[0]), states, cov, information)
    for t in range(start, stop):
        _store_moments(at_step(site, t), states, smoothed)
        store(site.table, slots.LAG_COV, site.b, t, smoothed)


@helper
def unfold_path(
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
    """Writes whichever moments and gradients are wanted."""
    if view(table, slots.STATUS, b, 0, 1, 1)[0, 0] == 0:
        return
    site, k = locate(table, formulas, settings, b, 0, m, p), int(settings.directions) + 2
    at_mode, with_moments = settings.moments == 0, table[slots.SMOOTHED_COV, slots.WANTED] != 0
    with_states = (
        with_moments or bars[slots.DESIGN, slots.WANTED] + bars[slots.MATRIX, slots.WANTED] > 0
    )
    for t in range(span[0], span[1]):
        _set_forces(at_step(site, t), bars, m, p, at_mode)
    transform, scores, states = zeros(k, k), zeros(m, k), zeros(m, k)
    information, cov = zeros(m, m), zeros(m, m)
    run_forward(transform, site, span, (m, p, k))
    _smooth(states, cov, scores, transform, at_step(site, span[1] - 1), span[1] <= span[0])
    if with_moments:
        _hold(site, span[1], steps, states, cov, information)
    weight = view(bars, slots.LOG_LIKELIHOOD, b, 0, 1, 1)[0, 0]
    for t in range(span[1] - 1, span[0] - 1, -1):
        running, flags = (scores, information, states, cov), (t == span[0], at_mode, with_states)
        _step_back(running, transform, at_step(site, t), bars, weight, flags, p)
    if with_moments:
        _hold(site, 0, span[0], states, cov, information)
    _add_moment_bars(
        bars, (slots.INITIAL_MEAN, slots.INITIAL_COV), b, 0, weight, scores, information
    )

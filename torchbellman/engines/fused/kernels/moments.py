"""The filter that carries posterior moments, taking the signals one by one, and its adjoint."""

from typing import Any

from torchbellman.engines.fused import slots
from torchbellman.engines.fused.kernels.matrices import (
    add,
    add_product,
    add_row_times,
    clear,
    copy,
    inner,
    is_bounded,
    symmetrise,
)
from torchbellman.engines.fused.kernels.memory import Matrix, Span, Table, row, view, zeros
from torchbellman.engines.fused.kernels.pipeline import helper
from torchbellman.engines.fused.kernels.recursion import (
    accumulate,
    add_cotangent,
    begin_step,
    begin_step_back,
    end_step,
    end_step_back,
    load_initial,
    store_initial_bars,
)
from torchbellman.engines.fused.kernels.signals import (
    Site,
    ask,
    is_observed,
    leave_gradients,
    locate,
    tilt,
    total,
)
from torchbellman.engines.fused.settings import Settings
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
    mean: Matrix, cov: Matrix, pull: Matrix, information: Matrix, site: Site, limit: float, p: int
) -> tuple[float, int]:
    table, b, t, m = site.table, site.b, site.t, mean.shape[0]
    design, offset = view(table, slots.DESIGN, b, t, p, m), view(table, slots.OFFSET, b, t, p, 1)
    tape = view(table, slots.TAPE, b, t, p, slots.TILTED_WIDTH)
    cross, tilted, sound = zeros(1, m), zeros(1, slots.TILTER_WIDTH), True
    log_likelihood = total(ask(zeros(p, 1), site, slots.ASK_CONSTANT, zeros(p, 1)))
    for i in range(p):
        if is_observed(site, i, p):
            z = row(design, i)
            add_row_times(clear(cross), z, cov)
            tilted[0, slots.CAVITY_MEAN] = centre = offset[i, 0] + inner(z, mean.T)
            tilted[0, slots.CAVITY_VARIANCE] = inner(z, cross)
            tilt(tilted, site, i, p, slots.ASK_TILTED, centre, DEPTH)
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
            if is_observed(site, i, p):
                _evidence_row(clear(along), design, i)
                add(
                    pull, _score_after(row(tape, i), row(design, i), offset[i, 0], mean)[0], along.T
                )
                add_product(information, tape[i, slots.PRECISION], along.T, along)
    return log_likelihood, CONVERGED


@helper
def _step(mean: Matrix, cov: Matrix, site: Site, settings: Settings, p: int, live: bool) -> None:
    m, q = mean.shape[0], min(mean.shape[0], p)
    new_mean, new_cov, pull, information = zeros(m, 1), zeros(m, m), zeros(q, 1), zeros(q, q)
    place, limit, value = (site.table, site.b, site.t), settings.limit, 0.0
    status = begin_step(new_mean, new_cov, mean, cov, place, limit, live)
    if live and status == CONVERGED:
        value, status = _update(new_mean, new_cov, pull, information, site, limit, p)
    end_step(mean, cov, new_mean, new_cov, pull, information, place, value, status, live)


@helper
def forward(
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
    mean, cov = zeros(m, 1), zeros(m, m)
    load_initial(mean, cov, table, b)
    for t in range(steps):
        site = locate(table, formulas, settings, b, t, m, p)
        _step(mean, cov, site, settings, p, span[0] <= t < span[1])


@helper
def _evidence_back(
    site_bars: Matrix, design_bar: Matrix, mean_bar: Matrix, mean: Matrix, site: Site, bars: Table
) -> None:
    """From the cotangents of PULL and INFORMATION to those of each slope, precision and offset."""
    table, b, t, (p, m) = site.table, site.b, site.t, design_bar.shape
    design, offset = view(table, slots.DESIGN, b, t, p, m), view(table, slots.OFFSET, b, t, p, 1)
    tape, q = view(table, slots.TAPE, b, t, p, slots.TILTED_WIDTH), min(m, p)
    pull_bar = add_cotangent(zeros(1, q), bars, slots.PULL, b, t)
    information_bar = symmetrise(add_cotangent(zeros(q, q), bars, slots.INFORMATION, b, t))
    along, bent = zeros(1, q), zeros(1, q)
    for i in range(p):
        if is_observed(site, i, p):
            add_row_times(clear(bent), _evidence_row(clear(along), design, i), information_bar)
            score, gap = _score_after(row(tape, i), row(design, i), offset[i, 0], mean)
            site_bars[i, 0] = score_bar = inner(along, pull_bar)
            site_bars[i, 1] = inner(along, bent) - score_bar * gap
            site_bars[i, 2] = signal_bar = -score_bar * tape[i, slots.PRECISION]
            add(mean_bar, signal_bar, row(design, i).T)
            add(row(design_bar, i), signal_bar, mean.T)
            if p > m:
                add(add(row(design_bar, i), score, pull_bar), 2 * tape[i, slots.PRECISION], bent)


@helper
def _update_back(
    mean_bar: Matrix, cov_bar: Matrix, mean: Matrix, cov: Matrix, site: Site, bars: Table, p: int
) -> None:
    """Takes `mean` and `cov` through the update again, then undoes it signal by signal."""
    table, b, t, m = site.table, site.b, site.t, mean.shape[0]
    design = view(table, slots.DESIGN, b, t, p, m)
    tape, crosses = view(table, slots.TAPE, b, t, p, slots.TILTED_WIDTH), zeros(p, m)
    for i in range(p):
        if is_observed(site, i, p):
            z = row(design, i)
            _absorb(mean, cov, z, add_row_times(row(crosses, i), z, cov), row(tape, i))
    value_bar = add_cotangent(zeros(1, 1), bars, slots.LOG_LIKELIHOOD, b, t)[0, 0]
    site_bars, design_bar, offset_bar = zeros(p, 3), zeros(p, m), zeros(p, 1)
    if bars[slots.PULL, slots.WANTED] or bars[slots.INFORMATION, slots.WANTED]:
        _evidence_back(site_bars, design_bar, mean_bar, mean, site, bars)
    bent, cross_bar, tilted = zeros(1, m), zeros(1, m), zeros(1, slots.TILTER_WIDTH)
    for i in range(p - 1, -1, -1):
        if not is_observed(site, i, p):
            continue
        z, cross = row(design, i), row(crosses, i)
        pull, ratio = _pull_and_ratio(row(tape, i))
        rate, in_mean = tape[i, slots.PRECISION] * ratio, tape[i, slots.IN_MEAN]
        pull_bar = inner(cross, mean_bar.T)
        rate_bar = -inner(cross, add_row_times(clear(bent), cross, cov_bar))
        slope_bar = site_bars[i, 0] + pull_bar * ratio
        precision_bar = site_bars[i, 1] + rate_bar * ratio * ratio
        centre_bar = value_bar * pull - pull_bar * rate + precision_bar * in_mean
        variance_bar = value_bar * (pull * pull - rate) / 2 - slope_bar * in_mean * ratio / 2
        variance_bar += precision_bar * tape[i, slots.IN_VARIANCE]
        variance_bar -= rate * (pull_bar * pull + rate_bar * rate)
        add(add(add(clear(cross_bar), pull, mean_bar.T), -2 * rate, bent), variance_bar, z)
        if bars[slots.DESIGN, slots.WANTED]:
            add(mean, -pull, cross.T)
            add_product(cov, rate, cross.T, cross)
            add_row_times(row(design_bar, i), cross_bar, cov)
            add(add(row(design_bar, i), variance_bar, cross), centre_bar, mean.T)
        offset_bar[i, 0] = centre_bar + site_bars[i, 2]
        add(mean_bar, centre_bar, z.T)
        symmetrise(add_product(cov_bar, 1.0, z.T, cross_bar))
        if bars[slots.Y, slots.WANTED]:
            copy(tilted[:, : slots.TILTED_WIDTH], row(tape, i))
            leave_gradients(tilted, site, bars, i, p, (value_bar, slope_bar, precision_bar), DEPTH)
    accumulate(bars, slots.DESIGN, b, t, 1.0, design_bar)
    accumulate(bars, slots.OFFSET, b, t, 1.0, offset_bar)


@helper
def _step_back(
    mean_bar: Matrix, cov_bar: Matrix, site: Site, bars: Table, p: int, live: bool
) -> None:
    m, place = mean_bar.shape[0], (site.table, site.b, site.t)
    mean, cov, predicted_mean, predicted_cov = zeros(m, 1), zeros(m, m), zeros(m, 1), zeros(m, m)
    end_step_back(mean, cov, predicted_mean, predicted_cov, mean_bar, cov_bar, place, bars, live)
    if live:
        _update_back(mean_bar, cov_bar, predicted_mean, predicted_cov, site, bars, p)
    begin_step_back(mean_bar, cov_bar, mean, cov, place, bars, live)


@helper
def backward(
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
    mean_bar, cov_bar = zeros(m, 1), zeros(m, m)
    for t in range(steps - 1, -1, -1):
        site = locate(table, formulas, settings, b, t, m, p)
        _step_back(mean_bar, cov_bar, site, bars, p, span[0] <= t < span[1])
    store_initial_bars(bars, b, mean_bar, cov_bar)

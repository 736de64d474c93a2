"""The sweeps of `inference.propagation` for one series, and the pass that runs either method."""

import math
from typing import Any

from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.kernels.joint_mode import (
    find_joint_mode,
    keep_marginals,
    reflect,
)
from torchbellman.engines.fused.tiled.kernels.matrices import add_log, clear
from torchbellman.engines.fused.tiled.kernels.memory import Matrix, Span, Table, view, zeros
from torchbellman.engines.fused.tiled.kernels.paths import (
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
    locate,
    power_of,
    tilt,
    total,
)
from torchbellman.engines.fused.tiled.options import KernelOptions
from torchbellman.engines.problem import (
    FINE_DEPTH,
    LEAST_DAMPING,
    LEAST_POWER,
    PATIENCE,
    ROUGH_DEPTH,
    STALLED_TOLERANCE,
    SWEEP_TOLERANCE,
    SWEEPS,
)

# Further NOTES: what a site lacks of its target, and the same in its marginal's own units.
SLOPE_GAP, PRECISION_GAP, MEAN_ERROR, VARIANCE_ERROR = range(VARIANCE + 1, VARIANCE + 5)
# From here on they hold the tilter's last answer, and its depth.
ANSWER = VARIANCE_ERROR + 1
# What a sweep sums, then what it takes the largest of.
CORRECTION, AGREEMENT, DIFFERENCE, ERROR, MOVE = range(5)
# A squared move of a cavity, in its own units, over which first derivatives carry a site.
_HARDLY = 1e-4


@helper
def _has_cavities(cursor: Cursor, span: Span, p: int) -> bool:
    proper = True
    for t in range(span[0], span[1]):
        here = at_step(cursor, t)
        sites, notes = sites_and_notes(here, p)
        for i in range(p):
            if is_observed(here, i, p):
                proper &= power_of(cursor) * sites[i, slots.PRECISION] * notes[i, VARIANCE] < 1
    return proper


@helper
def _exponent(slope: float, precision: float, gap: float, variance: float) -> float:
    """In a site's mass under a cavity at this `gap` from its centre."""
    return (slope * (gap + variance * slope / 2) - precision * gap * gap / 2) / (
        1 + precision * variance
    )


@helper
def _recall(tilted: Matrix, notes: Matrix, i: int, depth: float) -> bool:
    """If the cavity has hardly moved since the tilter's last answer, carry that answer over."""
    mean, variance = tilted[0, slots.CAVITY_MEAN], tilted[0, slots.CAVITY_VARIANCE]
    old_mean, old = notes[i, ANSWER + slots.CAVITY_MEAN], notes[i, ANSWER + slots.CAVITY_VARIANCE]
    moved = (mean - old_mean) ** 2 * old + (variance - old) ** 2
    if notes[i, ANSWER + slots.DEPTH] != depth or not moved < _HARDLY * old * old:
        return False
    for j in range(slots.TILTED_WIDTH):
        tilted[0, j] = notes[i, ANSWER + j]
    centre, in_mean = tilted[0, slots.CENTRE], tilted[0, slots.IN_MEAN]
    steeper = -in_mean * (variance - old) / (2 + 2 * tilted[0, slots.PRECISION] * old)
    sharper = in_mean * (mean - old_mean) + tilted[0, slots.IN_VARIANCE] * (variance - old)
    # The log mass changes as that of the site halfway between the two.
    slope, precision = (
        tilted[0, slots.SLOPE] + steeper / 2,
        tilted[0, slots.PRECISION] + sharper / 2,
    )
    growth = precision * (variance - old) / (1 + precision * old)
    tilted[0, slots.LOG_MASS] += _exponent(slope, precision, mean - centre, variance)
    tilted[0, slots.LOG_MASS] -= _exponent(slope, precision, old_mean - centre, old)
    # Half of log(1 + growth).
    tilted[0, slots.LOG_MASS] -= growth * (1 - growth * (1 / 2 - growth * (1 / 3 - growth / 4))) / 2
    tilted[0, slots.SLOPE] += steeper
    tilted[0, slots.PRECISION] += sharper
    return True


@helper
def _aim(sums: Matrix, cursor: Cursor, p: int, depth: float) -> None:
    """Find each site's target, and centre the site at its marginal mean."""
    (sites, notes), tilted = sites_and_notes(cursor, p), zeros(1, slots.TILTER_WIDTH)
    offset = view(cursor.table, slots.OFFSET, cursor.b, cursor.t, p, 1)
    power, logs = power_of(cursor), (0.0, 1.0)
    for i in range(p):
        if not is_observed(cursor, i, p):
            continue
        mean, variance = notes[i, MEAN], max(notes[i, VARIANCE], 0.0)
        precision, move = sites[i, slots.PRECISION], notes[i, MEAN] - sites[i, slots.CENTRE]
        slope = sites[i, slots.SLOPE] - precision * move
        ratio = 1 - power * precision * variance
        cavity = variance / ratio
        sites[i, slots.CAVITY_VARIANCE] = tilted[0, slots.CAVITY_VARIANCE] = cavity
        sites[i, slots.CAVITY_MEAN] = offset[i, 0] + mean - cavity * power * slope
        tilted[0, slots.CAVITY_MEAN] = sites[i, slots.CAVITY_MEAN]
        if not _recall(tilted, notes, i, depth):
            tilt(tilted, cursor, i, p, offset[i, 0] + mean, depth)
            for j in range(slots.DEPTH + 1):
                notes[i, ANSWER + j] = tilted[0, j]
        # The site's own mass under the cavity gives way to the density's.
        own = move * (slope + precision * move / 2) - power * cavity * slope**2 / 2
        sums[0, CORRECTION] += tilted[0, slots.LOG_MASS] / power - own
        logs = add_log(logs, ratio)
        target = tilted[0, slots.PRECISION] / power
        gap = tilted[0, slots.CENTRE] - offset[i, 0] - mean
        sites[i, slots.CENTRE], sites[i, slots.SLOPE] = mean, slope
        notes[i, SLOPE_GAP] = tilted[0, slots.SLOPE] / power + target * gap - slope
        notes[i, PRECISION_GAP] = target - precision
        sd = math.sqrt(variance)
        for j in range(2):
            error, before = (
                notes[i, SLOPE_GAP + j] * (variance if j else sd),
                notes[i, MEAN_ERROR + j],
            )
            sums[0, AGREEMENT] += before * (before - error)
            sums[0, DIFFERENCE] += (before - error) ** 2
            sums[0, ERROR] = max(sums[0, ERROR], abs(error))
            notes[i, MEAN_ERROR + j] = error
        if sd > 1e-9 * abs(mean):
            sums[0, MOVE] = max(sums[0, MOVE], abs(move) / sd)
    sums[0, CORRECTION] -= (logs[0] + math.log(logs[1])) / (2 * power)


@helper
def _move(cursor: Cursor, span: Span, p: int, share: float) -> None:
    for t in range(span[0], span[1]):
        here = at_step(cursor, t)
        sites, notes = sites_and_notes(here, p)
        for i in range(p):
            if is_observed(here, i, p):
                sites[i, slots.SLOPE] += share * notes[i, SLOPE_GAP]
                sites[i, slots.PRECISION] += share * notes[i, PRECISION_GAP]


@helper
def _sweep(cursor: Cursor, span: Span, sizes: Sizes, propagate: bool) -> tuple[float, int]:
    """The Gaussian part of the log-likelihood, with EP's correction, and the number of sweeps."""
    _, p, k = sizes
    transform, sums = zeros(k, k), zeros(1, 5)
    damping, depth, least, idle = 1.0, ROUGH_DEPTH, math.inf, 0
    for sweep in range(SWEEPS):
        value = run_forward(transform, cursor, span, sizes)
        if not math.isnan(value):
            value += run_backward(transform, cursor, span, sizes, True)
        if not propagate:
            return value, 1
        if math.isnan(value) or not _has_cavities(cursor, span, p):
            damping /= 2
            if sweep == 0 or damping < LEAST_DAMPING / 100:
                break
            _move(cursor, span, p, -damping)
            continue
        clear(sums)
        for t in range(span[0], span[1]):
            _aim(sums, at_step(cursor, t), p, depth)
        value, error = value + sums[0, CORRECTION], sums[0, ERROR]
        if not math.isfinite(value):
            break
        if sweep and sums[0, DIFFERENCE] > 0:  # Aitken's relaxation.
            damping *= sums[0, AGREEMENT] / sums[0, DIFFERENCE] if sums[0, AGREEMENT] > 0 else 2.0
            damping = min(max(damping, LEAST_DAMPING), 1.0)
        _move(cursor, span, p, damping)
        error = max(error, sums[0, MOVE] / damping / 1000)
        least, idle = (error, 0) if error < least / 2 else (least, idle + 1)
        stalled = idle >= PATIENCE and error < STALLED_TOLERANCE
        if depth == FINE_DEPTH and (error < SWEEP_TOLERANCE or stalled):
            return value, sweep + 1
        if idle > 4 * PATIENCE:
            break
        depth = FINE_DEPTH if error < 0.05 or idle >= PATIENCE else depth
    return math.nan, 0


@helper
def _constant(cursor: Cursor, p: int) -> float:
    return total(ask(zeros(p, 1), cursor, slots.ASK_CONSTANT, zeros(p, 1)))


@helper
def solve_path(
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
    """Writes the SITES, the log-likelihood, and as STATUS the sweeps, or zero if it failed."""
    cursor, sizes = (
        locate(table, formulas, options, b, 0, m, p),
        (m, p, options.directions + 2),
    )
    propagate, concave = options.moments, options.concave
    tolerance = (0.3 if concave else 0.1) if propagate else 1e-4
    while True:
        at_mode = find_joint_mode(cursor, span, sizes, concave, tolerance)
        if propagate and not concave:
            reflect(cursor, span, p)
        value, sweeps = _sweep(cursor, span, sizes, propagate)
        if sweeps or power_of(cursor) / 2 < LEAST_POWER:
            break
        view(table, slots.POWER, b, 0, 1, 1)[0, 0] /= 2
    if not propagate:
        value += at_mode
        keep_marginals(cursor, span, p)
    for t in range(span[0], span[1]):
        value += _constant(at_step(cursor, t), p)
    if abs(value) < options.limit:
        view(table, slots.LOG_LIKELIHOOD, b, 0, 1, 1)[0, 0] = value
        view(table, slots.STATUS, b, 0, 1, 1)[0, 0] = sweeps

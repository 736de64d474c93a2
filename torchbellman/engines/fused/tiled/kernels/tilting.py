"""The quadrature of `engines.tilting`, for any family whose formulas it is given.

It has the three rules of `lanes.quadrature`, but its even nodes walk out from the mode.
"""

import math
from typing import Any, NamedTuple

from numba.extending import register_jitable

from torchbellman.engines.fused import hermite
from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.kernels.memory import (
    Matrix,
    address_of,
    call_formula,
    integer_at,
    row_at,
    uncleared,
)
from torchbellman.engines.fused.tiled.kernels.pipeline import FLAGS
from torchbellman.engines.fused.tiled.slots import BLOCK, FOURTH
from torchbellman.engines.problem import DEPTH, FAR, FLAT, HALVINGS, NODES, ROUGH_DEPTH, STRIP, WEAK
from torchbellman.models.densities.formulas import SCORE, SECOND, THIRD, VALUE


class Data(NamedTuple):
    """`rest` and `family` are the addresses of the further shapes, and of a row of formulas."""

    y: float
    first: float
    rest: int
    family: int
    power: float


_jitable = register_jitable(error_model="numpy", fastmath=FLAGS["fastmath"], forceinline=True)
_MOST_EVEN_NODES = 56
# Each node's distance from the mode, its width, the fall of the log density, and what the
# tangent at the mode leaves of the score.
_GAP, _WIDTH, _FALL, _LEFT = range(4)
_SUMS, _GIVEN = 2, 3
_hermite_serves, _hermite_table = _jitable(hermite.serves), uncleared(4, len(hermite.GAPS))
_node_table = uncleared(4, 2 * NODES + 2 * BLOCK)
_answers, _block = uncleared(1, slots.TERMS), uncleared(3 + slots.MOST_SHAPES, BLOCK)


@_jitable
def _weigh(nodes: Matrix, count: int) -> None:
    """Multiply each width by exp(fall), in arithmetic that runs in vector registers."""
    for k in range(count, count + BLOCK):
        nodes[_FALL, k] = nodes[_WIDTH, k] = 0.0
    for block in range((count + BLOCK - 1) // BLOCK):
        for lane in range(BLOCK):
            k = BLOCK * block + lane
            x = nodes[_FALL, k] * (1 / 32)
            xx, x4 = x * x, (x * x) * (x * x)
            low = 1 + x + xx * (1 / 2 + x * (1 / 6))
            middle = 1 / 24 + x * (1 / 120) + xx * (1 / 720 + x * (1 / 5040))
            high = 1 / 40320 + x * (1 / 362880) + xx * (1 / 3628800 + x * (1 / 39916800))
            power = low + x4 * (middle + x4 * high)
            for _ in range(5):
                power *= power
            nodes[_WIDTH, k] *= power


@_jitable
def _sums(nodes: Matrix, count: int) -> Any:
    """Weighted powers of the gap, alone and times what is left of the score."""
    w0 = w1 = w2 = w3 = w4 = r0 = r1 = r2 = r3 = 0.0
    for k in range(count):
        w, x = nodes[_WIDTH, k], nodes[_GAP, k]
        r, xx = w * nodes[_LEFT, k], x * x
        w0, w1, w2, w3, w4 = w0 + w, w1 + w * x, w2 + w * xx, w3 + w * xx * x, w4 + w * xx * xx
        r0, r1, r2, r3 = r0 + r, r1 + r * x, r2 + r * xx, r3 + r * xx * x
    return w0, w1, w2, w3, w4, r0, r1, r2, r3


@_jitable
def _wildness(terms: Any) -> float:
    """One over the square of the distance in which the curvature changes much."""
    if not abs(terms[SECOND]) > FLAT:
        return 1.0
    third, fourth = (terms[THIRD] / terms[SECOND]) ** 2, terms[FOURTH] / terms[SECOND]
    return max(third, abs(fourth), third - fourth)


@_jitable
def _even_spacing(terms: Any, precision: float, depth: float) -> float:
    """From how far off the real line a log density with these derivatives stays tame."""
    square = min(STRIP**2 / _wildness(terms), 2 * depth / precision)
    return 2 * math.pi * math.sqrt(square) / (depth + square * precision / 2)


@_jitable
def _store_site(out: Any, centre: float, slope: float, precision: float, log_mass: float) -> None:
    out[slots.CENTRE], out[slots.SLOPE], out[slots.PRECISION] = centre, slope, precision
    out[slots.LOG_MASS] = log_mass


@_jitable
def _conclude(out: Any, sums: Any, s: float, at: Any, even: bool) -> None:
    mean, variance = out[slots.CAVITY_MEAN], out[slots.CAVITY_VARIANCE]
    share, prior = 1 / sums[0], 1 / variance
    e, w2, w3, w4 = sums[1] * share, sums[2] * share, sums[3] * share, sums[4] * share
    second, third = w2 - e * e, w3 - e * (3 * w2 - 2 * e * e)
    fourth, posterior = w4 - e * (4 * w3 - e * (6 * w2 - 3 * e * e)), 1 / second
    if even or abs(second * prior - 1) < WEAK:
        # The least-squares line through the score, and the moments of what it leaves.
        r0, r1, r2, r3 = sums[5] * share, sums[6] * share, sums[7] * share, sums[8] * share
        tilt = (r1 - e * r0) * posterior
        slope, precision = at[SCORE] + at[SECOND] * e + r0, -at[SECOND] - tilt
        left2 = r2 - e * (2 * r1 - e * r0) - r0 * second - tilt * third
        left3 = r3 - e * (3 * r2 - e * (3 * r1 - e * r0)) - r0 * third - tilt * fourth
    else:
        slope, precision = (s + e - mean) * prior, posterior - prior
        left2, left3 = third * posterior, fourth * posterior - 3 * second
    log_mass = math.log(sums[0] ** 2 * prior / (2 * math.pi)) - (s - mean) ** 2 * prior
    _store_site(out, s + e, slope, precision, at[VALUE] + log_mass / 2)
    out[slots.IN_MEAN] = in_mean = -left2 * prior * posterior
    out[slots.IN_VARIANCE] = in_mean * slope - left3 * prior * prior * posterior / 2


@_jitable
def _ask(what: int, s: float, data: Data, out: Matrix) -> Matrix:
    call_formula(
        integer_at(data.family, what), (s, data.y, data.first, data.rest, address_of(out, 0, 0))
    )
    return out


@_jitable
def _guess(data: Data) -> float:
    return _ask(slots.ASK_GUESS, 0.0, data, _answers())[0, 0]


@_jitable
def _terms(s: float, data: Data) -> Any:
    """In the places of a formula's own terms."""
    own, power = _ask(slots.ASK_TERMS, s, data, _answers()), data.power
    value, score, second = power * own[0, VALUE], power * own[0, SCORE], power * own[0, SECOND]
    return value, score, second, power * own[0, THIRD], 0.0, power * own[0, FOURTH]


@_jitable
def _height(s: float, mean: float, variance: float, data: Data) -> float:
    value = _terms(s, data)[VALUE] - (s - mean) ** 2 / (2 * variance)
    return -math.inf if math.isnan(value) else value


@_jitable
def _climb(s: float, at: Any, mean: float, variance: float, data: Data) -> Any:
    """From s and its terms to a point near enough to a mode to place nodes by, and its terms."""
    may_guess = True
    for taken in range(1000):
        at = _terms(s, data) if taken else at
        precision = 1 / variance + abs(at[SECOND])
        step = (at[SCORE] - (s - mean) / variance) / precision
        size = step * step * precision
        if size < 0.25 and abs(step * at[THIRD]) < 0.2 * precision:
            break
        here = at[VALUE] - (s - mean) ** 2 / (2 * variance)
        if may_guess and not size < FAR:
            other, may_guess = _guess(data), False
            if not _height(other, mean, variance, data) <= here:
                s = other
                continue
        may_guess = False
        if (
            abs(step * at[THIRD]) >= 0.5 * abs(at[SECOND])
            or size > 25
            or not integer_at(data.family, slots.CONCAVE)
        ):
            while _height(s + step, mean, variance, data) < here and s + step != s:
                step /= 2
                if not math.isfinite(step):
                    break
        if not math.isfinite(step) or s + step == s:
            break
        s += step
    return s, at


@_jitable
def _by_hermite(table: Matrix, s: float, at: Any, out: Any, data: Data) -> bool:
    """If those nodes serve, and a step of Halley's method from s will do to centre them."""
    variance, prior = out[slots.CAVITY_VARIANCE], 1 / out[slots.CAVITY_VARIANCE]
    lean, precision, wildness = (
        (s - out[slots.CAVITY_MEAN]) * prior,
        prior - at[SECOND],
        _wildness(at),
    )
    slope = at[SCORE] - lean
    move = slope * precision / (precision * precision - slope * at[THIRD] / 2)
    spread = 1 / (precision - move * (at[THIRD] + move * at[FOURTH] / 2))
    is_near = slope * slope * max(wildness, precision / 4) < precision * precision and spread > 0
    if not (is_near and _hermite_serves(wildness, spread, variance, out[slots.DEPTH])):
        return False
    given = move, math.sqrt(spread), lean, prior / 2, data.power, at[VALUE], at[SCORE], at[SECOND]
    for k in range(len(given)):
        table[_GIVEN, k] = given[k]
    _ask(slots.ASK_SUMS, s, data, table)
    return True


@_jitable
def _by_averaging(s: float, at: Any, out: Any) -> bool:
    """For a rough answer, a narrow marginal about s will do: the mean score and curvature under it
    are the site of the variational Gaussian, which is near EP's."""
    half = 0.5 / (1 / out[slots.CAVITY_VARIANCE] - at[SECOND])
    if out[slots.DEPTH] > ROUGH_DEPTH or not half * _wildness(at) < 0.1:
        return False
    slope, second = at[SCORE] + half * at[THIRD], at[SECOND] + half * at[FOURTH]
    _store_site(out, s, slope, -second, at[VALUE])
    out[slots.IN_MEAN], out[slots.IN_VARIANCE] = -at[THIRD], 0.0
    return True


@_jitable
def _place(nodes: Matrix, count: int, around: Any, data: Data) -> None:
    """Complete the block of nodes from `count` on, whose gaps are there already."""
    (s, at, lean, bend, _), block = around, _block()
    for k in range(BLOCK):
        block[0, k] = s + nodes[_GAP, count + k]
    _ask(slots.ASK_NODES, 0.0, data, block)
    for k in range(BLOCK):
        x = nodes[_GAP, count + k]
        nodes[_FALL, count + k] = data.power * block[1, k] - at[VALUE] - x * (lean + x * bend)
        nodes[_LEFT, count + k] = data.power * block[2, k] - at[SCORE] - at[SECOND] * x


@_jitable
def _reach(nodes: Matrix, near: float, far: float, around: Any, data: Data) -> float:
    """A distance between `near` and `far` at which the log density has fallen by the depth.

    A block holds every point that three halvings could ask for.
    """
    for _ in range(HALVINGS // 3):
        ratio, x = math.sqrt(math.sqrt(math.sqrt(far / near))), near
        for k in range(BLOCK):
            nodes[_GAP, k], x = x, x * ratio
        _place(nodes, 0, around, data)
        inside = 0
        for step in (4, 2, 1):
            inside += step if nodes[_FALL, inside + step] > -around[4] else 0
        near, far = nodes[_GAP, inside], nodes[_GAP, inside] * ratio
    return far


@_jitable
def _walk(nodes: Matrix, spacing: float, around: Any, data: Data) -> int:
    """Even nodes, and their number; zero if a tail is longer than the curvature let on."""
    nodes[_GAP, 0], nodes[_WIDTH, 0], nodes[_FALL, 0], nodes[_LEFT, 0] = 0.0, spacing, 0.0, 0.0
    count = 1
    for step in (spacing, -spacing):
        taken, counted = 0, BLOCK
        while counted == BLOCK:
            if count > 2 * NODES:
                return 0
            for k in range(BLOCK):
                nodes[_GAP, count + k], nodes[_WIDTH, count + k] = step * (taken + k + 1), spacing
            _place(nodes, count, around, data)
            counted = 0
            for k in range(BLOCK):
                counted += nodes[_FALL, count + k] > -around[4]
            count, taken = count + counted, taken + BLOCK
    return count


@_jitable
def _stretch(nodes: Matrix, cavity: Any, sd: float, around: Any, data: Data) -> int:
    """The nodes of the general rule, and their number."""
    s, depth, (mean, variance) = around[0], around[4], cavity
    deep = math.sqrt(2 * depth)
    far = abs(s - mean) + 1.5 * deep * math.sqrt(variance)
    below, above = (
        _reach(nodes, -sd / 64, -far, around, data),
        _reach(nodes, sd / 64, far, around, data),
    )
    middle, inner, peak = 0.0, 0.45 * min(-below, above, deep * sd), _guess(data)
    if below < peak - s < above:
        own = 1.5 / math.sqrt(abs(_terms(peak, data)[SECOND]))
        if own < inner:
            middle, inner = peak - s, own
    first, total, count = math.asinh((below - middle) / inner), int(NODES * depth / DEPTH), 0
    spacing = (math.asinh((above - middle) / inner) - first) / (total - 1)
    rise, fall, growth, decay = (
        math.exp(first),
        math.exp(-first),
        math.exp(spacing),
        math.exp(-spacing),
    )
    for start in range(0, total, BLOCK):
        for k in range(start, start + BLOCK):
            nodes[_GAP, k], nodes[_WIDTH, k] = (
                middle + inner * (rise - fall) / 2,
                spacing * inner * (rise + fall) / 2,
            )
            rise, fall = rise * growth, fall * decay
        _place(nodes, start, around, data)
    for k in range(total):
        for row in range(4):
            nodes[row, count] = nodes[row, k]
        count += nodes[_FALL, k] > -depth
    return count


@_jitable
def _differentiate(
    found: Matrix, out: Any, nodes: Matrix, count: int, s: float, data: Data
) -> None:
    """The cotangents weigh a change in the log density by a quadratic about the mean."""
    variance, base, block, mass = (
        out[slots.CAVITY_VARIANCE],
        _block(),
        _block(),
        0.0 if count else 1.0,
    )
    shift, spread = out[slots.CENTRE] - s, variance / (1 + out[slots.PRECISION] * variance)
    linear, square = out[slots.SLOPE_GRAD] / spread, -out[slots.PRECISION_GRAD] / spread**2
    for k in range(BLOCK):
        base[0, k] = s
    _ask(slots.ASK_SLOPES, 0.0, data, base)
    for j in range(found.shape[1]):
        found[0, j] = 0.0
    for start in range(0, count, BLOCK):
        for k in range(BLOCK):
            block[0, k] = s + nodes[_GAP, min(start + k, count - 1)]
        _ask(slots.ASK_SLOPES, 0.0, data, block)
        for k in range(min(BLOCK, count - start)):
            w, u = nodes[_WIDTH, start + k], nodes[_GAP, start + k] - shift
            mass, w = mass + w, w * (out[slots.MASS_GRAD] + linear * u + square * (u * u - spread))
            for j in range(found.shape[1]):
                found[0, j] += w * (block[1 + j, k] - base[1 + j, 0])
    for j in range(found.shape[1]):
        found[0, j] = found[0, j] / mass + out[slots.MASS_GRAD] * base[1 + j, 0]


@_jitable
def _answer_otherwise(out: Any, s: float, at: Any, data: Data, gradients: int, size: int) -> None:
    mean, variance, depth = out[slots.CAVITY_MEAN], out[slots.CAVITY_VARIANCE], out[slots.DEPTH]
    known, family = variance <= 1e-20 * mean * mean, data.family
    if integer_at(family, slots.REDESCENDING) and not known:
        peak = _guess(data)
        other, there = _climb(peak, _terms(peak, data), mean, variance, data)
        if _height(other, mean, variance, data) > _height(s, mean, variance, data):
            s, at = other, there
    known |= variance * (abs(at[SECOND]) + at[SCORE] ** 2 + 1 / (1 + s * s)) < 1e-18
    nodes, count, around = _node_table(), 0, (s, at, (s - mean) / variance, 0.5 / variance, depth)
    precision = 1 / variance + abs(at[SECOND])
    if integer_at(family, slots.CONCAVE) and not known:
        spacing = _even_spacing(at, precision, depth)
        if 8 * depth < precision * (spacing * depth * (_MOST_EVEN_NODES / DEPTH)) ** 2:
            count = _walk(nodes, spacing, around, data)
    even = count > 0
    if not (known or even):
        count = _stretch(nodes, (mean, variance), precision**-0.5, around, data)
    _weigh(nodes, count)
    if gradients:
        _differentiate(row_at(gradients, size), out, nodes, count, s, data)
    elif known:
        _store_site(out, s, at[SCORE], -at[SECOND], at[VALUE])
        out[slots.IN_MEAN] = out[slots.IN_VARIANCE] = 0.0
    else:
        _conclude(out, _sums(nodes, count), s, at, even)


def answer(
    s: float, y: float, first: float, rest: int, cavity: int, family: int, gradients: int, size: int
) -> None:
    """A function of `memory.TILTER_SIGNATURE`, which searches for the mode from s.

    The row at `cavity` takes the answer; or holds an earlier one, if `gradients` are wanted.
    """
    out = row_at(cavity, slots.TILTER_WIDTH)[0]
    mean, variance = out[slots.CAVITY_MEAN], out[slots.CAVITY_VARIANCE]
    data, known = Data(y, first, rest, family, out[slots.EXPONENT]), variance <= 1e-20 * mean * mean
    s = mean if known else s
    at, table, is_concave = _terms(s, data), _hermite_table(), integer_at(family, slots.CONCAVE)
    if is_concave and not known and _by_averaging(s, at, out):
        return
    is_gentle = False
    for attempt in range(0 if known else 2):
        if is_concave and variance * abs(at[SECOND]) > 1e-18:
            is_gentle = _by_hermite(table, s, at, out, data)
        if is_gentle or attempt:
            break
        s, at = _climb(s, at, mean, variance, data)
    if is_gentle and gradients:
        _differentiate(row_at(gradients, size), out, table, table.shape[1], s, data)
    elif is_gentle:
        _conclude(out, table[_SUMS], s, at, True)
    else:
        _answer_otherwise(out, s, at, data, gradients, size)

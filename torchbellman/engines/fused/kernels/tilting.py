"""The quadrature of `engines.tilting`, compiled for one family at a time.

Where the density is log-concave and not too wide, evenly spaced nodes walk out from the mode.
Their error falls exponentially with the width of the strip in which the density is analytic, so
some 15 do. Elsewhere the general rule takes over.
"""

import math
from collections.abc import Callable
from typing import Any

from numba.extending import register_jitable

from torchbellman.engines.fused import slots
from torchbellman.engines.fused.kernels.memory import Matrix, uncleared
from torchbellman.engines.fused.kernels.pipeline import FLAGS
from torchbellman.engines.problem import DEPTH, FAR, HALVINGS, NODES, WEAK
from torchbellman.models.densities import formulas
from torchbellman.models.densities.formulas import FOURTH, SCORE, SECOND, THIRD, VALUE

Data = tuple[float, float, float, float]  # y, the shapes, and the power of the density.

_jitable = register_jitable(error_model="numpy", fastmath=FLAGS["fastmath"], forceinline=True)
_MOST_EVEN_NODES = 56
# Each node's distance from the mode, its width, the fall of the log density, and what the
# tangent at the mode leaves of the score.
_GAP, _WIDTH, _FALL, _LEFT = range(4)
_LANES = 8
_node_table = uncleared(4, 2 * NODES + _LANES)


@_jitable
def _weigh(nodes: Matrix, count: int) -> None:
    """Multiply each width by exp(fall), in arithmetic that runs in vector registers."""
    for k in range(count, count + _LANES):
        nodes[_FALL, k] = nodes[_WIDTH, k] = 0.0
    for block in range((count + _LANES - 1) // _LANES):
        for lane in range(_LANES):
            k = _LANES * block + lane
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
def _even_spacing(terms: Any, precision: float, depth: float) -> float:
    """From how far off the real line a log density with these derivatives stays tame."""
    square = 2 * depth / precision
    if terms[SECOND] != 0:
        third, fourth = (terms[THIRD] / terms[SECOND]) ** 2, terms[FOURTH] / terms[SECOND]
        square = min(1.44 / max(third, abs(fourth), third - fourth), square)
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


def tilter(name: str) -> Callable[..., None]:
    """A function of `memory.FORMULA_SIGNATURE`, whose `out` also holds the cavity.

    It searches for the mode from s. For ASK_GRADIENTS, `out` holds an earlier answer too.
    """
    formula = formulas.FORMULAS[name]
    whole, guess, slopes = formula.terms, formula.guess, formula.slopes
    concave, redescending = formula.concave, formula.redescending

    @_jitable
    def terms(s: float, data: Data) -> Any:
        y, first_shape, second_shape, power = data
        value, score, second, third, fourth, _, _ = whole(s, y, first_shape, second_shape)
        return power * value, power * score, power * second, power * third, power * fourth

    @_jitable
    def height(s: float, mean: float, variance: float, data: Data) -> float:
        value = terms(s, data)[VALUE] - (s - mean) ** 2 / (2 * variance)
        return -math.inf if math.isnan(value) else value

    @_jitable
    def climb(s: float, mean: float, variance: float, data: Data) -> Any:
        """A point near enough to a mode to place nodes by, and the terms there."""
        may_guess = True
        for _ in range(1000):
            at = terms(s, data)
            precision = 1 / variance + abs(at[SECOND])
            step = (at[SCORE] - (s - mean) / variance) / precision
            size = step * step * precision
            if size < 0.25 and abs(step * at[THIRD]) < 0.2 * precision:
                break
            here = at[VALUE] - (s - mean) ** 2 / (2 * variance)
            if may_guess and not size < FAR:
                other, may_guess = guess(*data[:3]), False
                if not height(other, mean, variance, data) <= here:
                    s = other
                    continue
            may_guess = False
            if abs(step * at[THIRD]) >= 0.5 * abs(at[SECOND]) or size > 25 or not concave:
                while height(s + step, mean, variance, data) < here and s + step != s:
                    step /= 2
                    if not math.isfinite(step):
                        break
            if not math.isfinite(step) or s + step == s:
                break
            s += step
        return s, at

    @_jitable
    def reach(s: float, near: float, far: float, floor: float, cavity: Any, data: Data) -> float:
        """A distance between `near` and `far` at which the log density has fallen to `floor`."""
        for _ in range(HALVINGS):
            middle = near * math.sqrt(far / near)
            if height(s + middle, cavity[0], cavity[1], data) > floor:
                near = middle
            else:
                far = middle
        return far

    @_jitable
    def place(nodes: Matrix, k: int, x: float, width: float, around: Any, data: Data) -> bool:
        """Enter a node, and say whether it counts."""
        s, at, lean, bend, depth = around
        here = terms(s + x, data)
        nodes[_FALL, k] = fall = here[VALUE] - at[VALUE] - x * (lean + x * bend)
        nodes[_GAP, k], nodes[_WIDTH, k] = x, width
        nodes[_LEFT, k] = here[SCORE] - at[SCORE] - at[SECOND] * x
        return fall > -depth

    @_jitable
    def walk(nodes: Matrix, spacing: float, around: Any, data: Data) -> int:
        """Even nodes, and their number; zero if a tail is longer than the curvature let on."""
        nodes[_GAP, 0], nodes[_WIDTH, 0], nodes[_FALL, 0], nodes[_LEFT, 0] = 0.0, spacing, 0.0, 0.0
        count = 1
        for step in (spacing, -spacing):
            x = step
            while place(nodes, count, x, spacing, around, data):
                count, x = count + 1, x + step
                if count == 2 * NODES:
                    return 0
        return count

    @_jitable
    def stretch(nodes: Matrix, cavity: Any, sd: float, around: Any, data: Data) -> int:
        """The nodes of the general rule, and their number."""
        (s, at, lean, _, depth), (mean, variance) = around, cavity
        deep, floor = math.sqrt(2 * depth), at[VALUE] - (s - mean) * lean / 2 - depth
        far = abs(s - mean) + 1.5 * deep * math.sqrt(variance)
        below = reach(s, -sd / 64, -far, floor, cavity, data)
        above = reach(s, sd / 64, far, floor, cavity, data)
        middle, inner, peak = 0.0, 0.45 * min(-below, above, deep * sd), guess(*data[:3])
        if below < peak - s < above:
            own = 1.5 / math.sqrt(abs(terms(peak, data)[SECOND]))
            if own < inner:
                middle, inner = peak - s, own
        first, total, count = math.asinh((below - middle) / inner), int(NODES * depth / DEPTH), 0
        spacing = (math.asinh((above - middle) / inner) - first) / (total - 1)
        rise, growth = math.exp(first), math.exp(spacing)
        for _ in range(total):
            x, width = inner * (rise - 1 / rise) / 2, spacing * inner * (rise + 1 / rise) / 2
            count, rise = (
                count + place(nodes, count, middle + x, width, around, data),
                rise * growth,
            )
        return count

    @_jitable
    def differentiate(out: Any, nodes: Matrix, count: int, s: float, data: Data) -> None:
        """The cotangents weigh a change in the log density by a quadratic about the mean."""
        variance, base = out[slots.CAVITY_VARIANCE], slopes(s, *data[:3])
        shift, spread = out[slots.CENTRE] - s, variance / (1 + out[slots.PRECISION] * variance)
        linear, square = out[slots.SLOPE_GRAD] / spread, -out[slots.PRECISION_GRAD] / spread**2
        mass, in_y, in_first, in_second = 0.0 if count else 1.0, 0.0, 0.0, 0.0
        for k in range(count):
            w, u, found = (
                nodes[_WIDTH, k],
                nodes[_GAP, k] - shift,
                slopes(s + nodes[_GAP, k], *data[:3]),
            )
            mass, w = mass + w, w * (out[slots.MASS_GRAD] + linear * u + square * (u * u - spread))
            in_y += w * (found[0] - base[0])
            in_first += w * (found[1] - base[1])
            in_second += w * (found[2] - base[2])
        for k, total in enumerate((in_y, in_first, in_second)):
            out[slots.GRADIENTS + k] = total / mass + out[slots.MASS_GRAD] * base[k]

    def answer(
        what: int, s: float, y: float, first_shape: float, second_shape: float, out: Any
    ) -> None:
        mean, variance, depth = out[slots.CAVITY_MEAN], out[slots.CAVITY_VARIANCE], out[slots.DEPTH]
        data = y, first_shape, second_shape, out[slots.EXPONENT]
        known = variance <= 1e-20 * mean * mean
        s, at = (mean, terms(mean, data)) if known else climb(s, mean, variance, data)
        if redescending and not known:
            other, there = climb(guess(*data[:3]), mean, variance, data)
            if height(other, mean, variance, data) > height(s, mean, variance, data):
                s, at = other, there
        known |= variance * (abs(at[SECOND]) + at[SCORE] ** 2 + 1 / (1 + s * s)) < 1e-18
        nodes, count, around = (
            _node_table(),
            0,
            (s, at, (s - mean) / variance, 0.5 / variance, depth),
        )
        precision = 1 / variance + abs(at[SECOND])
        if concave and not known:
            spacing = _even_spacing(at, precision, depth)
            if 8 * depth < precision * (spacing * depth * (_MOST_EVEN_NODES / DEPTH)) ** 2:
                count = walk(nodes, spacing, around, data)
        even = count > 0
        if not (known or even):
            count = stretch(nodes, (mean, variance), precision**-0.5, around, data)
        _weigh(nodes, count)
        if what == slots.ASK_GRADIENTS:
            differentiate(out, nodes, count, s, data)
        elif known:
            _store_site(out, s, at[SCORE], -at[SECOND], at[VALUE])
            out[slots.IN_MEAN] = out[slots.IN_VARIANCE] = 0.0
        else:
            _conclude(out, _sums(nodes, count), s, at, even)

    return answer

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
from torchbellman.engines.problem import FAR, HALVINGS, NODES, WEAK
from torchbellman.models import formulas
from torchbellman.models.formulas import FOURTH, SCORE, SECOND, THIRD, VALUE

_jitable = register_jitable(error_model="numpy")
_MOST_EVEN_NODES = 48


@_jitable
def _strip(terms: Any) -> float:
    """How far from the real line a log density with these derivatives stays tame."""
    if terms[SECOND] == 0:
        return math.inf
    third, fourth = (terms[THIRD] / terms[SECOND]) ** 2, terms[FOURTH] / terms[SECOND]
    return 1.2 / math.sqrt(max(third, abs(fourth), third - fourth))


@_jitable
def _store_site(out: Any, centre: float, slope: float, precision: float, log_mass: float) -> None:
    out[slots.CENTRE], out[slots.SLOPE], out[slots.PRECISION] = centre, slope, precision
    out[slots.LOG_MASS] = log_mass


def tilter(name: str) -> Callable[..., None]:
    """A function of `memory.FORMULA_SIGNATURE`, whose `out` also holds the cavity.

    It searches for the mode from s. For ASK_GRADIENTS, `out` holds an earlier answer too.
    """
    formula = formulas.FORMULAS[name]
    terms, guess, slopes = formula.terms, formula.guess, formula.slopes
    concave, redescending = formula.concave, formula.redescending

    @_jitable
    def height(s: float, mean: float, variance: float, y: float, a: float, b: float) -> float:
        value = terms(s, y, a, b)[VALUE] - (s - mean) ** 2 / (2 * variance)
        return -math.inf if math.isnan(value) else value

    @_jitable
    def climb(s: float, mean: float, variance: float, y: float, a: float, b: float) -> Any:
        """A point near enough to a mode to place nodes by, and the terms there."""
        may_guess = True
        for _ in range(1000):
            at = terms(s, y, a, b)
            precision = 1 / variance + abs(at[SECOND])
            step = (at[SCORE] - (s - mean) / variance) / precision
            size = step * step * precision
            if size < 0.05 and abs(step * at[THIRD]) < 0.2 * precision:
                break
            here, other = at[VALUE] - (s - mean) ** 2 / (2 * variance), guess(y, a, b)
            if may_guess and not size < FAR and not height(other, mean, variance, y, a, b) <= here:
                s, may_guess = other, False
                continue
            may_guess = False
            if abs(step * at[THIRD]) > precision or not concave:
                while height(s + step, mean, variance, y, a, b) < here and s + step != s:
                    step /= 2
                    if not math.isfinite(step):
                        break
            if not math.isfinite(step) or s + step == s:
                break
            s += step
        return s, at

    @_jitable
    def reach(
        s: float, near: float, far: float, floor: float, cavity: Any, y: float, a: float, b: float
    ) -> float:
        """A distance between `near` and `far` at which the log density has fallen to `floor`."""
        for _ in range(HALVINGS):
            middle = near * math.sqrt(far / near)
            if height(s + middle, cavity[0], cavity[1], y, a, b) > floor:
                near = middle
            else:
                far = middle
        return far

    def answer(what: int, s: float, y: float, a: float, b: float, out: Any) -> None:
        mean, variance = out[slots.CAVITY_MEAN], out[slots.CAVITY_VARIANCE]
        depth, with_gradients = out[slots.DEPTH], what == slots.ASK_GRADIENTS
        known = variance <= 1e-20 * mean * mean
        s, at = (mean, terms(mean, y, a, b)) if known else climb(s, mean, variance, y, a, b)
        if redescending and not known:
            other, there = climb(guess(y, a, b), mean, variance, y, a, b)
            if height(other, mean, variance, y, a, b) > height(s, mean, variance, y, a, b):
                s, at = other, there
        base = slopes(s, y, a, b) if with_gradients else (0.0, 0.0, 0.0)
        if known or variance * (abs(at[SECOND]) + at[SCORE] ** 2 + 1 / (1 + s * s)) < 1e-18:
            _store_site(out, s, at[SCORE], -at[SECOND], at[VALUE])
            out[slots.IN_MEAN] = out[slots.IN_VARIANCE] = 0.0
            for k in range(3):
                out[slots.GRADIENTS + k] = out[slots.MASS_BAR] * base[k]
            return

        sd, deep = 1 / math.sqrt(1 / variance + abs(at[SECOND])), math.sqrt(2 * depth)
        strip = min(_strip(at), deep * sd)
        spacing = 2 * math.pi * strip / (depth + (strip / sd) ** 2 / 2)
        even = concave and deep * sd < spacing * _MOST_EVEN_NODES / 2
        lean, bend = (s - mean) / variance, 1 / (2 * variance)
        # What the cotangents make of a change in the log density, as a quadratic about the mean.
        shift, spread = out[slots.CENTRE] - s, variance / (1 + out[slots.PRECISION] * variance)
        linear, square = out[slots.SLOPE_BAR] / spread, -out[slots.PRECISION_BAR] / spread**2
        while True:
            middle = inner = first = 0.0
            if not even:
                far = abs(s - mean) + 1.5 * deep * math.sqrt(variance)
                floor = at[VALUE] - (s - mean) * lean / 2 - depth
                below = reach(s, -sd / 64, -far, floor, (mean, variance), y, a, b)
                above = reach(s, sd / 64, far, floor, (mean, variance), y, a, b)
                inner = 0.45 * min(-below, above, deep * sd)
                if redescending and below < guess(y, a, b) - s < above:
                    own = 2 / math.sqrt(abs(terms(guess(y, a, b), y, a, b)[SECOND]))
                    if own < inner:
                        middle, inner = guess(y, a, b) - s, own
                first = math.asinh((below - middle) / inner)
                spacing = (math.asinh((above - middle) / inner) - first) / (NODES - 1)
            w0 = w1 = w2 = w3 = w4 = r0 = r1 = r2 = r3 = in_y = in_a = in_b = 0.0
            node, side = 0, 1
            while abs(node) < NODES:
                x, width = node * spacing, spacing
                if not even:
                    rise = math.exp(first + x)
                    x = middle + inner * (rise - 1 / rise) / 2
                    width *= inner * (rise + 1 / rise) / 2
                here = terms(s + x, y, a, b)
                fall = here[VALUE] - at[VALUE] - x * (lean + x * bend)
                if fall > -depth:
                    w = width * math.exp(fall)
                    r, xx = w * (here[SCORE] - at[SCORE] - at[SECOND] * x), x * x
                    w0, w1, w2 = w0 + w, w1 + w * x, w2 + w * xx
                    w3, w4 = w3 + w * xx * x, w4 + w * xx * xx
                    r0, r1, r2, r3 = r0 + r, r1 + r * x, r2 + r * xx, r3 + r * xx * x
                    if with_gradients:
                        u, found = x - shift, slopes(s + x, y, a, b)
                        w *= out[slots.MASS_BAR] + linear * u + square * (u * u - spread)
                        in_y += w * (found[0] - base[0])
                        in_a += w * (found[1] - base[1])
                        in_b += w * (found[2] - base[2])
                elif even:
                    if side < 0:
                        break
                    node, side = 0, -1
                node += side
            if not even or abs(node) < NODES:
                break
            even = False  # A tail was longer than the curvature let on.

        if with_gradients:
            for k, total in enumerate((in_y, in_a, in_b)):
                out[slots.GRADIENTS + k] = total / w0 + out[slots.MASS_BAR] * base[k]
            return
        e, w2, w3, w4 = w1 / w0, w2 / w0, w3 / w0, w4 / w0
        second, third = w2 - e * e, w3 - e * (3 * w2 - 2 * e * e)
        fourth = w4 - e * (4 * w3 - e * (6 * w2 - 3 * e * e))
        if even or abs(second / variance - 1) < WEAK:
            # The least-squares line through the score, and the moments of what it leaves.
            r0, r1, r2, r3 = r0 / w0, r1 / w0, r2 / w0, r3 / w0
            tilt = (r1 - e * r0) / second
            slope, precision = at[SCORE] + at[SECOND] * e + r0, -at[SECOND] - tilt
            left2 = r2 - e * (2 * r1 - e * r0) - r0 * second - tilt * third
            left3 = r3 - e * (3 * r2 - e * (3 * r1 - e * r0)) - r0 * third - tilt * fourth
        else:
            slope, precision = lean + e / variance, 1 / second - 1 / variance
            left2, left3 = third / second, fourth / second - 3 * second
        log_mass = math.log(w0 / math.sqrt(2 * math.pi * variance)) - (s - mean) * lean / 2
        _store_site(out, s + e, slope, precision, at[VALUE] + log_mass)
        out[slots.IN_MEAN] = in_mean = -left2 / (variance * second)
        out[slots.IN_VARIANCE] = in_mean * slope - left3 * bend / (variance * second)

    return answer

"""Functions of numbers: each with its derivative, its torch twin, and a form in simpler ones.

They stay single nodes until all derivatives are taken, so none is that of an approximation.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from numpy.polynomial import Polynomial

from torchbellman.compiler.graph import (
    Node,
    constant,
    detached,
    equal,
    is_constant,
    make,
    number,
    select,
    when,
)
from torchbellman.maths import mended

# The Bernoulli numbers B_2 to B_16.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
# Below this, the error function is a series; above, its complement is a continued fraction.
_ERF_TAIL = 2.0


def apply(name: str, x: Any, order: int | None = None) -> Node:
    x = number(x)
    if name == "log" and x.op == "exp":
        return x.args[0]
    if x.op != "constant":
        return make(name, x, detail=order)
    value = torch.tensor(x.detail, dtype=torch.float64)
    return constant(FUNCTIONS[name].in_torch(value, *[order][: order is not None]).item())


exp, log, sqrt, floor, sin, cos = [
    partial(apply, name) for name in ("exp", "log", "sqrt", "floor", "sin", "cos")
]
log1p, expm1, sigmoid, softplus, decay = [
    partial(apply, name) for name in ("log1p", "expm1", "sigmoid", "softplus", "decay")
]


def is_nan(x: Node) -> Node:
    return ~equal(x, x)


def is_finite(x: Node) -> Node:
    return abs(x) < math.inf


def sign(x: Node) -> Node:
    return select(x > 0, 1.0, select(x < 0, -1.0, 0.0))


def power(base: Any, exponent: Any) -> Node:
    base, exponent = number(base), number(exponent)
    if base.op == "sqrt" and is_constant(exponent, 2):
        return base.args[0] + make("zero_times", base)
    # Any other power, written out, would have derivatives like 0 * inf at zero.
    size = abs(exponent.detail) if exponent.op == "constant" else math.nan
    if size == 0.5 or (size % 1 == 0 and size <= 32):
        return _power(base, exponent)
    return make("power", base, exponent)


def fmod(a: Any, b: Any) -> Node:
    """The exact remainder, with the sign of `a`."""
    return make("fmod", number(a), number(b))


def times_log(factor: Node, logarithm: Node) -> Node:
    """Their product, which is zero wherever the `factor` is."""
    if factor.op == "constant":
        return factor * logarithm if factor.detail else factor
    return make("times_log", factor, logarithm)


def _power(base: Node, exponent: Any) -> Node:
    exponent = number(exponent)
    halves = 2 * exponent.detail if exponent.op == "constant" else math.nan
    if halves % 1 == 0 and abs(halves) <= 64:
        if halves < 0:
            return 1 / _power(base, -exponent)
        if halves < 4:
            whole = base if halves >= 2 else constant(1.0)
            return whole * sqrt(base) if halves % 2 else whole
        root = _power(base, halves // 4)
        return root * root * _power(base, halves % 4 / 2)
    # The sign of a negative base depends on the exponent.
    size = select(equal(exponent, 0) | equal(abs(base), 1), 1.0, exp(exponent * log(abs(base))))
    parity = exponent - 2 * floor(exponent / 2)
    unit = select(equal(parity, 0), 1.0, select(equal(parity, 1), -1.0, math.nan))
    return size * select(base < 0, unit, 1.0)


def polynomial(x: Node, coefficients: Sequence[Any]) -> Node:
    """From the constant up, by Estrin's scheme, whose terms do not wait for each other."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return number(terms[0])


def horner(x: Node, coefficients: Sequence[float]) -> Node:
    """The same in fewer operations, for when other work can fill the waits."""
    return reduce(lambda value, term: value * x + term, reversed(coefficients), constant(0.0))


def _log1p(x: Node) -> Node:
    whole = 1 + x
    corrected = log(whole) - ((whole - 1) - x) * (1 / whole)
    return select((whole > 0) & (whole < math.inf), corrected, log(whole))


def _expm1(x: Node) -> Node:
    series = x * polynomial(x, [1 / math.factorial(k) for k in range(1, 14)])
    return select(abs(x) < 0.3, series, exp(x) - 1)


def _decay(x: Node) -> Node:
    """exp(x) for weights, in half the operations. Up to x = 3 its absolute error is 1e-13."""
    series = [1 / (32**k * math.factorial(k)) for k in range(11)]
    return power(horner(select(x < -64, -64.0, x), series), 32)


def _sigmoid(x: Node) -> Node:
    small = exp(-abs(x))
    return select(x < 0, small, 1.0) * (1 / (1 + small))


def _softplus(x: Node) -> Node:
    return select(x < 0, 0.0, x) + _log1p(exp(-abs(x)))


def _tanh(x: Node) -> Node:
    below = _expm1(-2 * abs(x))
    return select(x < 0, below, -below) / (2 + below)


def _atan(x: Node) -> Node:
    x = select(abs(x) > 1e100, 1e100 * sign(x), x)
    for _ in range(3):
        x = x / (1 + sqrt(1 + x * x))
    return 8 * x * polynomial(x * x, [(-1) ** k / (2 * k + 1) for k in range(12)])


def _lgamma(x: Node) -> Node:
    """Stirling's series, from 8 further up if need be."""
    positive = select(x < 0, 1 - x, x)
    is_small, ends = positive < 8, positive * (positive + 7)
    z, skipped = select(is_small, positive + 8, positive), ends * (ends + 6)
    skipped = select(is_small, skipped * ((ends + 10) * (ends + 12)), 1.0)
    series = [b / ((2 * k + 2) * (2 * k + 1)) for k, b in enumerate(_BERNOULLI)]
    value = (z - 0.5) * log(z) - z + polynomial((1 / z) * (1 / z), series) * (1 / z)
    value = value + (math.log(2 * math.pi) / 2 - log(skipped))
    reflected = log(math.pi / sin(math.pi * (x - floor(x)))) - value
    return when(x < 0, [reflected], [value])[0]


def _polygamma(x: Node, order: int) -> Node:
    """The asymptotic series from 12 further up, and below zero its reflection."""
    positive = select(x < 0, 1 - x, x)
    inverse, scale = 1 / (positive + 12), math.factorial(order)
    series = [
        b * math.factorial(2 * k + order + 1) / math.factorial(2 * k + 2)
        for k, b in enumerate(_BERNOULLI)
    ]
    tail = power(inverse, order + 1) * (scale / 2 + inverse * polynomial(inverse * inverse, series))
    lead = power(inverse, order) * (scale / order) if order else -log(positive + 12)
    skipped = sum(power(1 / (positive + k), order + 1) for k in range(12))
    value = (-1) ** (order + 1) * (lead + tail + scale * skipped)
    # Each derivative of pi cot(pi x) is a polynomial in that cotangent.
    derivative, angle = Polynomial([0, math.pi]), math.pi * (x - floor(x))
    for _ in range(order):
        derivative = derivative.deriv() * Polynomial([-math.pi, 0, -math.pi])
    poles = horner(cos(angle) / sin(angle), derivative.coef.tolist())
    return when(x < 0, [(-1) ** order * value - poles], [value])[0]


def _erf_near_zero(x: Node) -> Node:
    series = [2**k / math.prod(range(1, 2 * k + 2, 2)) for k in range(32)]
    return 2 / math.sqrt(math.pi) * x * exp(-x * x) * polynomial(x * x, series)


def _scaled_erfc(x: Node) -> Node:
    """exp(x^2) erfc(x) in the tail."""
    share, top, bottom = 1 / (x * x), constant(1.0), constant(1.0)
    for k in range(64, 0, -1):
        top, bottom = top + k / 2 * share * bottom, top
    return bottom / (top * x * math.sqrt(math.pi))


def _erfc(x: Node) -> Node:
    tail = exp(-x * x) * _scaled_erfc(abs(x))
    return select(abs(x) < _ERF_TAIL, 1 - _erf_near_zero(x), select(x < 0, 2 - tail, tail))


def _erf(x: Node) -> Node:
    return select(abs(x) < _ERF_TAIL, _erf_near_zero(x), 1 - _erfc(x))


def _log_ndtr(x: Node) -> Node:
    z = -x * math.sqrt(0.5)
    below = select(z < _ERF_TAIL, log(_erfc(z) / 2), log(_scaled_erfc(abs(z)) / 2) - z * z)
    return select(x < 0, below, _log1p(-_erfc(-z) / 2))


class Function(NamedTuple):
    """`slope` is of the argument and the value. Those with no `simpler` form are a device's."""

    in_torch: Callable[..., torch.Tensor]
    slope: Callable[[Node, Node], Any]
    simpler: Callable[..., Node] | None = None


def _bell(x: Node) -> Node:
    return 2 / math.sqrt(math.pi) * exp(-x * x)


FUNCTIONS = {
    "exp": Function(torch.exp, lambda x, value: value),
    "log": Function(torch.log, lambda x, _: 1 / x),
    "sqrt": Function(torch.sqrt, lambda x, value: 0.5 * (1 / value)),
    "floor": Function(torch.floor, lambda x, _: 0.0),
    "sin": Function(torch.sin, lambda x, _: cos(x)),
    "cos": Function(torch.cos, lambda x, _: -sin(x)),
    "log1p": Function(torch.log1p, lambda x, _: 1 / (1 + x), _log1p),
    "expm1": Function(torch.expm1, lambda x, _: exp(x), _expm1),
    "decay": Function(torch.exp, lambda x, value: value, _decay),
    "sigmoid": Function(torch.sigmoid, lambda x, value: value * sigmoid(-x), _sigmoid),
    "softplus": Function(
        lambda x: -torch.nn.functional.logsigmoid(-x), lambda x, _: sigmoid(x), _softplus
    ),
    "tanh": Function(torch.tanh, lambda x, value: 1 - value * value, _tanh),
    "atan": Function(torch.atan, lambda x, _: 1 / (1 + x * x), _atan),
    "lgamma": Function(torch.lgamma, lambda x, _: apply("polygamma", x, 0), _lgamma),
    "polygamma": Function(
        lambda x, order: torch.polygamma(order, x),
        lambda x, value: apply("polygamma", x, value.detail + 1),
        _polygamma,
    ),
    "erf": Function(torch.erf, lambda x, _: _bell(x), _erf),
    "erfc": Function(torch.erfc, lambda x, _: -_bell(x), _erfc),
    "log_ndtr": Function(
        torch.special.log_ndtr,
        lambda x, value: exp(-x * x / 2 - value) * (2 * math.pi) ** -0.5,
        _log_ndtr,
    ),
    "zero_times": Function(
        lambda x: 0 * x.detach(), lambda x, _: 0.0, lambda x: select(is_finite(x), 0.0, math.nan)
    ),
}


class Pair(NamedTuple):
    """A function of two numbers. `slopes` is of both and the value, and gives one for each."""

    in_torch: Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
    slopes: Callable[[Node, Node, Node], tuple[Any, Any]]
    simpler: Callable[[Node, Node], Node]


def _slopes_of_power(base: Node, exponent: Node, value: Node) -> tuple[Node, Node]:
    is_zero = equal(base, 0)
    exponent = select(is_zero, detached(exponent), exponent)
    lower = power(select(is_zero & equal(exponent, 0), 1.0, base), exponent - 1)
    return exponent * lower, value * log(select(is_zero, 1.0, abs(base)))


PAIRS = {
    "power": Pair(mended.power, _slopes_of_power, _power),
    "fmod": Pair(torch.fmod, lambda a, b, _: (1.0, -sign(a / b) * floor(abs(a / b))), fmod),
    "times_log": Pair(
        lambda a, b: a * torch.where((a == 0) & ~b.isfinite(), 0.0, b),
        lambda a, b, _: (select(equal(a, 0) & ~is_finite(b), 0.0, b), a),
        lambda a, b: select(equal(a, 0), 0.0, a * b),
    ),
}

# Builders that leave only what a kernel can write.
SIMPLER: dict[str, Callable[..., Node]] = {
    **{name: function.simpler or partial(apply, name) for name, function in FUNCTIONS.items()},
    **{name: pair.simpler for name, pair in PAIRS.items()},
    **dict.fromkeys(("detach", "keep", "mark", "assume"), lambda x: x),
}

"""What torch's pointwise operators do to single nodes. Each rule takes its operator's arguments."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch

from torchbellman.compiler import functions as fn
from torchbellman.compiler import graph
from torchbellman.compiler.functions import exp, expm1, is_nan, log, log1p, softplus, sqrt
from torchbellman.compiler.graph import (
    Node,
    UntraceableError,
    equal,
    select,
)
from torchbellman.compiler.matrices import total

# The slopes of a clamp at its bound: in its argument, and in that bound.
Tie = tuple[float, float]


def truncate(x: Node) -> Node:
    return x if x.is_flag else fn.sign(x) * fn.floor(abs(x))


def larger(a: Node, b: Node) -> Node:
    """As in torch, NaN wins, and a tie shares the derivative."""
    return select(a > b, a, select(b > a, b, (a + b) / 2))


def smaller(a: Node, b: Node) -> Node:
    return -larger(-a, -b)


def _at_least(x: Node, bound: Node, tie: Tie) -> Node:
    if tie in ((1, 0), (0, 1)):
        return select((x < bound if tie[0] else x <= bound) | is_nan(bound), bound, x)
    shared = tie[0] * x + tie[1] * bound + (1 - sum(tie)) * graph.detached(x)
    return select(x < bound, bound, select(x > bound, x, shared))


def _clamp(x: Node, min: Node | None = None, max: Node | None = None, tie: Tie = (1, 0)) -> Node:
    x = x if min is None else _at_least(x, min, tie)
    return x if max is None else -_at_least(-x, -max, tie)


def ties_of_clamps() -> dict[tuple[str, bool], Tie]:
    """By name, and whether the bound is a tensor. Releases of torch differ, so we ask this one."""
    ties = {}
    with torch.enable_grad():
        for name in ("clamp", "clamp_min", "clamp_max"):
            clamp = getattr(torch, name)
            both = torch.zeros(2, dtype=torch.float64, device="cpu", requires_grad=True)
            at_the_bound = torch.autograd.grad(clamp(both[0], 0.0), both)[0][0].item()
            ties[name, False] = at_the_bound, 1 - at_the_bound
            at_the_bound, other = torch.autograd.grad(clamp(*both), both)[0].tolist()
            ties[name, True] = at_the_bound, other
    return ties


def _differ_in_sign(a: Node, b: Node) -> Node:
    return ((a < 0) & (b > 0)) | ((a > 0) & (b < 0))


def _floor_divide(a: Node, b: Node) -> Node:
    """As in Python: 0.5 // 0.1 is 4, although the quotient rounds to 5."""
    rest = fn.fmod(a, b)
    whole = _round((a - rest) / b) - _differ_in_sign(rest, b)
    return graph.detached(select(equal(b, 0), a / b, whole))


def _remainder(a: Node, b: Node) -> Node:
    rest = fn.fmod(a, b)
    value = graph.detached(select(_differ_in_sign(rest, b), rest + b, rest))
    return value + (a - graph.detached(a)) - (b - graph.detached(b)) * _floor_divide(a, b)


def _divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode == "floor":
        return _floor_divide(a, b)
    return a / b if rounding_mode is None else truncate(a / b)


def _round(x: Node, decimals: Any = None) -> Node:
    if decimals is not None:
        raise UntraceableError("it rounds to decimals")
    below = fn.floor(x)
    is_odd = equal(below - 2 * fn.floor(below / 2), 1)
    return below + ((x - below > 0.5) | (equal(x - below, 0.5) & is_odd))


def log_sum_exp(terms: list[Node]) -> Node:
    top = graph.detached(reduce(lambda a, b: select(a > b, a, b), terms))
    top = select(fn.is_finite(top), top, 0.0)
    return top + log(total([exp(term - top) for term in terms]))


def log_add_exp(a: Node, b: Node) -> Node:
    return log_sum_exp([a, b])


def _nan_to_num(x: Node, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Node:
    most = np.finfo(float).max
    x = select(equal(x, math.inf), most if posinf is None else posinf, x)
    x = select(equal(x, -math.inf), -most if neginf is None else neginf, x)
    return select(is_nan(x), 0.0 if nan is None else nan, x)


def _has_minus(x: Node) -> Node:
    """Also true of -0.0."""
    return (x < 0) | (1 / x < 0)


def _atan2(y: Node, x: Node) -> Node:
    steep, turn = abs(y) > abs(x), select(_has_minus(y), -math.pi, math.pi)
    top, bottom = select(steep, -x, y), select(steep, y, x)
    is_origin = equal(bottom, 0) & equal(top, 0)
    angle = fn.apply("atan", select(is_origin, 0.0, top) / select(is_origin, 1.0, bottom))
    return angle + select(steep, turn / 2, select(_has_minus(x), turn, 0.0))


def _asinh(x: Node) -> Node:
    unit = select(x < 0, -1.0, 1.0)
    return unit * log1p(unit * x + x * x / (1 + sqrt(1 + x * x)))


def _elu(x: Node, alpha: Any = 1, scale: Any = 1, rate: Any = 1) -> Node:
    """At zero it has the slope from below, and no curvature."""
    below = select(x < 0, expm1(select(x < 0, x, 0.0) * rate), x * rate)
    return scale * select(x > 0, x, alpha * below)


def _gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "none":
        return x * fn.apply("erfc", -x * math.sqrt(0.5)) / 2
    return x * fn.sigmoid(math.sqrt(8 / math.pi) * (x + 0.044715 * x * x * x))


def _logit(x: Node, eps: Node | None = None) -> Node:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return log(x / (1 - x))


# Rules for single numbers. Python's numbers arrive as constants.
POINTWISE: dict[str, Callable[..., Any]] = {
    **{name: partial(fn.apply, name) for name in fn.FUNCTIONS if hasattr(torch, name)},
    "add": lambda a, b, alpha=1: a + alpha * b,
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "mul": lambda a, b: a & b if a.is_flag and b.is_flag else a * b,
    "div": _divide,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "fmod": fn.fmod,
    "neg": graph.negative,
    "abs": graph.absolute,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / sqrt(x),
    "pow": fn.power,
    "addcmul": lambda x, a, b, value=1: x + value * a * b,
    "addcdiv": lambda x, a, b, value=1: x + value * a / b,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "hypot": lambda a, b: sqrt(a * a + b * b),
    **dict.fromkeys(("sign", "sgn"), fn.sign),
    "ceil": lambda x: -fn.floor(-x),
    "trunc": truncate,
    "frac": lambda x: x - truncate(x),
    "round": _round,
    "maximum": larger,
    "minimum": smaller,
    **dict.fromkeys(("clamp", "clamp_min"), _clamp),
    "clamp_max": lambda x, most, tie: _clamp(x, None, most, tie),
    "hardtanh": lambda x, low=-1.0, high=1.0: select(x <= low, low, select(x >= high, high, x)),
    "exp2": lambda x: exp(x * math.log(2)),
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "xlogy": lambda x, y: fn.times_log(x, log(y)) + graph.zero_times(y),
    "special_xlog1py": lambda x, y: fn.times_log(x, log1p(y)) + graph.zero_times(y),
    "logaddexp": log_add_exp,
    "logit": _logit,
    "digamma": lambda x: fn.apply("polygamma", x, 0),
    "polygamma": lambda order, x: fn.apply("polygamma", x, int(order.detail)),
    "special_log_ndtr": partial(fn.apply, "log_ndtr"),
    "tan": lambda x: fn.sin(x) / fn.cos(x),
    "asin": lambda x: _atan2(x, sqrt((1 - x) * (1 + x))),
    "acos": lambda x: _atan2(sqrt((1 - x) * (1 + x)), x),
    "atan2": _atan2,
    "sinh": lambda x: (expm1(x) - expm1(-x)) / 2,
    "cosh": lambda x: (exp(x) + 1 / exp(x)) / 2,
    "asinh": _asinh,
    "acosh": lambda x: log(x + sqrt((x - 1) * (x + 1))),
    "atanh": lambda x: log1p(2 * x / (1 - x)) / 2,
    "softplus": lambda x, beta=1, most=20: select(x * beta > most, x, softplus(x * beta) / beta),
    "relu": lambda x: select(x <= 0, 0.0, x),
    "leaky_relu": lambda x, slope=0.01: select(x > 0, x, x * slope),
    "elu": _elu,
    "silu": lambda x: x * fn.sigmoid(x),
    "mish": lambda x: x * fn.apply("tanh", softplus(x)),
    "gelu": _gelu,
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "eq": lambda a, b: (a & b) | (~a & ~b) if a.is_flag and b.is_flag else equal(a, b),
    "ne": lambda a, b: ~equal(a, b),
    "isnan": is_nan,
    "isinf": lambda x: equal(abs(x), math.inf),
    "nan_to_num": _nan_to_num,
    "logical_and": lambda a, b: a & b,
    "logical_or": lambda a, b: a | b,
    "logical_not": graph.opposite,
    "logical_xor": lambda a, b: (a | b) & ~(a & b),
    "where": select,
    "masked_fill": lambda x, mask, value: select(mask, value, x),
    "fill": lambda _, value: value,
    "zero": lambda _: 0.0,
}

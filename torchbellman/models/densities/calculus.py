"""Functions with their first three derivatives, of which the families' formulas are made."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import lgamma, log, log1p, sigmoid, where
from torch.nn.functional import logsigmoid

Real = Any  # A tensor or a float.
Derivatives = tuple[Real, Real, Real, Real]
Terms = tuple[Real, Real, Real, Real, Real]


class Formula(NamedTuple):
    """A family's mathematics.

    Attributes:
        terms: Of (s, y, *shapes): the part of the log density that depends on s, its first three
            derivatives, and Fisher's information.
        constant: Of (y, *shapes): the rest of the log density.
        guess: Of (y, *shapes): a signal that explains y, to start from if the prediction is far.
        concave: Whether the log density is concave in s.
        redescending: Whether it peaks at `guess`, and pulls ever less from far away.
        normalised: Whether a block's signals are shifted so that exp(s) sums to the first shape.
        has_guess: Whether `guess` gives one. That of a user's density gives NaN.
    """

    terms: Callable[[Real, Real, Real, Real], Terms]
    constant: Callable[[Real, Real, Real], Real]
    guess: Callable[[Real, Real, Real], Real]
    concave: bool = True
    redescending: bool = False
    normalised: bool = False
    has_guess: bool = True


def chain(outer: Derivatives, inner: Derivatives) -> Derivatives:
    """Of f(g(s)), from those of f at g(s) and those of g."""
    (value, f1, f2, f3), (_, g1, g2, g3) = outer, inner
    return value, f1 * g1, f2 * g1 * g1 + f1 * g2, (f3 * g1 * g1 + 3 * f2 * g2) * g1 + f1 * g3


def added(*parts: Derivatives) -> Derivatives:
    value, first, second, third = [sum(own[1:], own[0]) for own in zip(*parts, strict=True)]
    return value, first, second, third


def either(condition: Real, chosen: Derivatives, other: Derivatives) -> Derivatives:
    value, first, second, third = [
        where(condition, a, b) for a, b in zip(chosen, other, strict=True)
    ]
    return value, first, second, third


def logistic_form(s: Real, up: Real, down: Real) -> Derivatives:
    """Of up log sigmoid(s) + down log sigmoid(-s)."""
    p, q = sigmoid(s), sigmoid(-s)
    second = -(up + down) * p * q
    value = up * logsigmoid(s) + down * logsigmoid(-s)
    return value, up * q - down * p, second, second * (q - p)


def bounded(s: Real, limit: float) -> Real:
    return where(s > limit, limit, where(s < -limit, -limit, s))


def log_rising(x: Real, n: Real) -> Real:
    """lgamma(x + n) - lgamma(x), by Stirling's series where that difference would cancel."""
    series = (x - 0.5) * log1p(n / x) + n * log(x + n) - n - n / (12 * x * (x + n))
    return where(x > 1e4, series, lgamma(x + n) - lgamma(x))

"""Counts with extra zeros, a hurdle at zero or an upper limit, from the formula of plain ones.

The first shape is the concentration, or `POISSON`. The second is the log odds of a zero, or the
limit.
"""

import math
from functools import partial

import torch
from torch import erfc, exp, expm1, log, log1p, sigmoid, where
from torch.nn.functional import logsigmoid

from torchbellman.models.densities.calculus import (
    Formula,
    Real,
    Terms,
    added,
    bounded,
    chain,
    either,
    logistic_form,
)

# Beyond this signal nothing changes but the value, in a line; and cubes of rates would overflow.
_FAR = 100.0
# The concentration at which a negative binomial is Poisson's law, to every digit.
POISSON = 1e30
# The continued fraction's depth. Near the middle of a law this narrow it would need more.
_LEVELS, _NARROW = 40, 1 / 1000


def _inflated(plain: Formula, s: Real, y: Real, k: Real, odds: Real) -> Terms:
    near, is_zero = bounded(s, _FAR), y == 0
    zero = plain.terms(near, 0.0, k, 0.0)
    mixed = chain(logistic_form(zero[0] - odds, 0.0, -1.0), zero[:4])
    fisher = sigmoid(-odds) * (zero[4] - exp(zero[0]) * zero[1] ** 2 * sigmoid(odds - zero[0]))
    return (*either(is_zero, mixed, plain.terms(where(is_zero, near, s), y, k, 0.0)[:4]), fisher)


def _hurdle(plain: Formula, s: Real, y: Real, k: Real, odds: Real) -> Terms:
    near, is_zero = bounded(s, _FAR), y == 0
    zero = plain.terms(near, 0.0, k, 0.0)
    rest = -expm1(zero[0])
    t = exp(zero[0]) / rest
    value, *slopes = chain((-log(rest), t, t * (1 + t), t * (1 + t) * (1 + 2 * t)), zero[:4])
    scaling = value + slopes[0] * (s - near), slopes[0], slopes[1], slopes[2]
    truncated = added(plain.terms(where(is_zero, near, s), y, k, 0.0)[:4], scaling)
    fisher = sigmoid(-odds) * (1 + t) * (zero[4] - t * zero[1] ** 2)
    return (*either(is_zero, (0.0, 0.0, 0.0, 0.0), truncated), where(fisher > 0, fisher, 0.0))


def _zeros_constant(plain: Formula, y: Real, k: Real, odds: Real) -> Real:
    return where(y == 0, logsigmoid(odds), logsigmoid(-odds) + plain.constant(y, k, 0.0))


def _fraction(a: Real, b: Real, x: Real, other: Real, gap: Real) -> Real:
    """x^a (1 - x)^b / B(a, b), over the incomplete beta function (DiDonato and Morris, 1992).

    `other` is 1 - x and `gap` is a - (a + b) x, both without cancellation.
    """
    n = torch.arange(1, _LEVELS + 1, dtype=gap.dtype, device=gap.device)
    n = n.reshape(-1, *[1] * gap.ndim)
    below = 1 / (a + (2 * n - 1))
    step = n * ((b - n) * x) * below
    tops = (step * below * (a + (n - 1)) * ((a + b + (n - 1)) * x)).unbind()
    bottoms = (n + step + (a + n) / (a + (2 * n + 1)) * (gap + 1 + n * (1 + other))).unbind()
    tail = tops[-1] / bottoms[-1]
    for k in range(_LEVELS - 2, -1, -1):
        tail = tops[k] / (bottoms[k] + tail)
    return a / (a + 1) * (gap + 1) + tail


def _edgeworth(s: Real, limit: Real, k: Real) -> tuple[Real, Real]:
    """Where it holds, and the chance of reaching the limit: that of a logit-beta below s."""
    own, other = 1 / limit, 1 / k
    variance = own + other + (own * own + other * other) / 2
    z = (s + log(own) + (own - other) / 2) / variance**0.5
    holds = (variance < _NARROW) & (z * z < 6.25)
    z, skew = where(holds, z, 0.0), where(holds, (other * other - own * own) / variance**1.5, 0.0)
    kurtosis, square = where(holds, 2 * (own**3 + other**3) / variance**2, 0.0), z * z
    odd = kurtosis * (square - 3) / 24 + skew * skew * (square * (square - 10) + 15) / 72
    bell = exp(-square / 2) / math.sqrt(2 * math.pi)
    return holds, erfc(-z / math.sqrt(2)) / 2 - bell * (skew * (square - 1) / 6 + z * odd)


def reaching(plain: Formula, s: Real, k: Real, limit: Real) -> tuple[Real, Real, Terms]:
    """The log chance of a count from `limit` up, the log of its slope in s, and `limit`'s terms."""
    own = plain.terms(s, limit, k, 0.0)
    log_slope, gap = own[0] + plain.constant(limit, k, 0.0) + log(limit), own[1]
    p, q = sigmoid(s - log(k)), sigmoid(log(k) - s)
    is_low = gap > p - q
    pairs = (limit, k), (k, limit), (p, q), (q, p), (gap, -gap)
    smaller = log_slope - log(_fraction(*[where(is_low, a, b) for a, b in pairs]))
    is_middle, middle = _edgeworth(s, limit, k)
    larger = log1p(-exp(where(is_low | is_middle, -1.0, smaller)))
    return where(is_middle, log(middle), where(is_low, smaller, larger)), log_slope, own


def _censored(plain: Formula, s: Real, y: Real, k: Real, limit: Real) -> Terms:
    near, is_full = bounded(s, _FAR), y >= limit
    value, log_slope, own = reaching(plain, near, k, limit)
    first = exp(log_slope - value)
    second = first * (own[1] - first)
    tail = value + first * (s - near), first, second, second * (own[1] - 2 * first) + first * own[2]
    fisher = exp(log_slope) * (first - own[1] - sigmoid(near - log(k))) - own[4] * expm1(value)
    below = plain.terms(where(is_full, near, s), y, k, 0.0)[:4]
    return (*either(is_full, tail, below), where(fisher > 0, fisher, 0.0))


def _censored_constant(plain: Formula, y: Real, k: Real, limit: Real) -> Real:
    return where(y >= limit, 0.0, plain.constant(y, k, 0.0))


def altered(name: str, plain: Formula) -> dict[str, Formula]:
    zeros = partial(_zeros_constant, plain)
    return {
        f"zero_inflated_{name}": Formula(partial(_inflated, plain), zeros, plain.guess, False),
        f"hurdle_{name}": Formula(partial(_hurdle, plain), zeros, plain.guess, name == "poisson"),
        f"censored_{name}": Formula(
            partial(_censored, plain), partial(_censored_constant, plain), plain.guess
        ),
    }

"""The exact step of dx = (A x + b) dt + dW over a gap, where dW has the covariance W dt.

It is x' = T x + c + N(0, Q), with T = exp(A gap). Each formula here keeps its digits as the gap
goes to zero, where the textbook's differences cancel.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.maths.linalg import (
    identity_like,
    inverse,
    matmul,
    matvec,
    plus_identity,
    sandwich,
    select,
)
from torchbellman.maths.tracing import can_read, is_transformed, known_true

# With so many terms the series below reach the rounding of float64, in their ranges.
_TERMS = 18
# A gap may be 2 to this power times the drift's own time scale. A graph pays for all the doublings.
_MOST_DOUBLINGS, _DOUBLINGS_IN_A_GRAPH = 200, 40


class Discrete(NamedTuple):
    """T, Q and c."""

    matrix: Tensor
    noise: Tensor
    intercept: Tensor | None


def power_series(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    total = torch.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def integral_of_exp(rate: Tensor, gap: Tensor | float) -> Tensor:
    """Of exp(`rate` t) from 0 to `gap`. It is smooth through a rate of zero."""
    x = rate * gap
    is_small = x.abs() < 0.01
    near, far = torch.where(is_small, x, 0.0), torch.where(is_small, 1.0, x)
    series = power_series(near, [1 / math.factorial(k + 1) for k in range(7)])
    return gap * torch.where(is_small, series, far.expm1() / far)


def gamma_shares(z: Tensor, count: int) -> list[Tensor]:
    """The chances that a Poisson count of mean `z` reaches 1, 2, ..., `count`.

    They are the regularised incomplete gamma functions of those orders.
    """
    if count == 1:
        return [-(-z).expm1()]
    chances = [(-z).exp()]
    for k in range(1, count + 1):
        chances.append(chances[-1] * (z / k))
    ratios = [math.factorial(count) / math.factorial(count + k) for k in range(_TERMS - 2)]
    tail = chances[count] * power_series(z.clamp(max=1), ratios)
    shares = [torch.where(z < 1, tail, 1 - sum(chances[1:count], chances[0]))]
    for k in range(count - 1, 0, -1):
        shares.insert(0, shares[0] + chances[k])
    return shares


def integrated_slope(gap: Tensor, rate: Tensor | None) -> tuple[Tensor, Tensor]:
    """T and Q of a level and its slope, which has unit noise and may decay at a `rate`.

    The arguments end with two axes of one.
    """
    if rate is None:
        one, shared = torch.ones_like(gap), gap * gap / 2
        return two_by_two(one, gap, 0 * one, one), two_by_two(gap**3 / 3, shared, shared, gap)
    x, reach = rate * gap, integral_of_exp(-rate, gap)
    lost, is_small = rate * reach, x < 0.1
    series = power_series(lost, [1 / (k + 3) for k in range(_TERMS - 2)])
    direct = (x - lost - lost * lost / 2) / torch.where(is_small, 1.0, lost) ** 3
    of_the_level = reach**3 * torch.where(is_small, series, direct)
    shared, of_the_slope = reach * reach / 2, integral_of_exp(-2 * rate, gap)
    matrix = two_by_two(torch.ones_like(x), reach, torch.zeros_like(x), (-x).exp())
    return matrix, two_by_two(of_the_level, shared, shared, of_the_slope)


def two_by_two(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """Row by row, from entries that end with two axes of one."""
    return torch.cat([torch.cat([a, b], -1), torch.cat([c, d], -1)], -2)


def of_diagonal_drift(
    rates: Tensor, cov: Tensor, intercept: Tensor | None, gaps: Tensor
) -> Discrete:
    """`rates` is A's diagonal. T is a diagonal too, and so is Q if `cov` is one."""
    gaps = gaps[..., None]
    if cov.ndim == rates.ndim:
        noise = cov * integral_of_exp(2 * rates, gaps)
    else:
        noise = cov * integral_of_exp(rates[..., None] + rates[..., None, :], gaps[..., None])
    shift = None if intercept is None else intercept * integral_of_exp(rates, gaps)
    return Discrete((rates * gaps).exp(), noise, shift)


def _norm(matrix: Tensor) -> Tensor:
    """A bound on the rows and the columns, which is one for a matrix of zeros."""
    sizes = matrix.detach().abs()
    norm = sizes.sum(-1).amax(-1).maximum(sizes.sum(-2).amax(-1))
    return torch.where(norm > 0, norm, 1.0)


def _over_short_gaps(drift: Tensor, cov: Tensor, intercept: Tensor, gaps: Tensor) -> list[Tensor]:
    """T - I, Q and c by Taylor's series, for a `drift` of norm one and gaps of at most a half.

    All gaps share the powers of the drift, so each costs one weighted sum.
    """
    powers, spreads = identity_like(drift).expand_as(drift)[:, :, None], [cov + 0 * drift]
    while powers.shape[2] < _TERMS:
        powers = torch.cat([powers, powers @ (drift[:, :, None] @ powers[:, :, -1:])], 2)
    for _ in range(_TERMS - 1):
        moved = drift @ spreads[-1]
        spreads.append(moved + moved.mT)
    orders = torch.arange(1, _TERMS + 1, dtype=gaps.dtype, device=gaps.device)
    weights = (gaps[..., None] / orders).cumprod(-1)

    def summed(terms: Tensor) -> Tensor:
        flat = terms.flatten(3)
        total = weights @ flat[:, 0] if flat.shape[1] == 1 else matvec(flat.mT, weights)
        return total.unflatten(2, terms.shape[3:])

    stacked = powers[:, :, :_TERMS]
    changes, shifts = matmul(drift[:, :, None], stacked), matvec(stacked, intercept[:, :, None])
    return [summed(terms) for terms in (changes, torch.stack(spreads, 2), shifts)]


def _twice(change: Tensor, noise: Tensor, shift: Tensor) -> list[Tensor]:
    """Two such steps as one. In T - I, a slow mode keeps its digits beside a fast one."""
    matrix = plus_identity(change)
    later = matmul(matrix, change), sandwich(matrix, noise), matvec(matrix, shift)
    return [first + second for first, second in zip((change, noise, shift), later, strict=True)]


def _doubled(steps: list[Tensor], times: Tensor, most: int) -> list[Tensor]:
    """Each of a flat batch of steps, so many `times`. Beyond the `most`, it is NaN."""
    is_due = times > 0
    if known_true(~is_due):
        return steps
    if not most:
        return [select(~is_due, part, math.nan) for part in steps]
    if can_read() and not is_transformed():
        rows = is_due.nonzero()[:, 0]
        due = [part.index_select(0, rows) for part in steps]
        later = _doubled(_twice(*due), times[rows] - 1, most - 1)
        return [part.index_copy(0, rows, own) for part, own in zip(steps, later, strict=True)]
    # A step that is done must not go on growing, even unseen: inf would reach the gradient.
    later = _doubled(_twice(*[select(is_due, part, 0.0) for part in steps]), times - 1, most - 1)
    return [select(is_due, own, part) for part, own in zip(steps, later, strict=True)]


def _by_doubling(drift: Tensor, cov: Tensor, intercept: Tensor, gaps: Tensor) -> list[Tensor]:
    """Each gap is halved until it is short, and its step is then doubled back."""
    norm = _norm(drift)
    gaps = gaps * norm
    halvings = (2 * gaps.detach()).clamp(min=1).log2().ceil()
    scaled = drift / norm[..., None, None], cov / norm[..., None, None], intercept / norm[..., None]
    short = _over_short_gaps(*scaled, gaps / 2**halvings)
    leading = torch.broadcast_shapes(*[part.shape[:2] for part in short])
    flat = [part.expand(*leading, *part.shape[2:]).flatten(0, 1) for part in short]
    most = _MOST_DOUBLINGS if can_read() else _DOUBLINGS_IN_A_GRAPH
    change, noise, shift = _doubled(flat, halvings.expand(leading).flatten(), most)
    return [part.unflatten(0, leading) for part in (plus_identity(change), noise, shift)]


def of_any_drift(drift: Tensor, cov: Tensor, intercept: Tensor, gaps: Tensor) -> Discrete:
    """All lead with (batch or 1, time or 1). If it can, it takes each distinct gap once."""
    is_common = all(part.shape[:2] == (1, 1) for part in (drift, cov, intercept))
    if not (is_common and can_read()) or gaps.requires_grad or is_transformed():
        return Discrete(*_by_doubling(drift, cov, intercept, gaps))
    distinct, places = gaps.unique(return_inverse=True)
    found = _by_doubling(drift, cov, intercept, distinct[None])
    steps = [part[0].index_select(0, places.flatten()) for part in found]
    return Discrete(*[part.unflatten(0, gaps.shape) for part in steps])


def with_the_same_long_run(drift: Tensor, cov: Tensor, intercept: Tensor) -> Discrete:
    """A step that has the stationary law of the continuous model, or none if that has none.

    It is Cayley's transform, over a time in which the fastest mode changes by about a half.
    """
    speed = _norm(drift)
    power = drift.detach() / speed[..., None, None]
    for k in range(1, 6):  # Roots of the norms of powers near the largest eigenvalue.
        power = matmul(power, power)
        norm = _norm(power)
        speed, power = speed * norm ** (0.5**k), power / norm[..., None, None]
    gap = (0.5 / speed)[..., None, None]
    back = inverse(identity_like(drift) - gap * drift)
    shift = 2 * gap[..., 0] * matvec(back, intercept)
    return Discrete(2 * back - identity_like(drift), 2 * gap * sandwich(back, cov), shift)

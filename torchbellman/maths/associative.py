"""Linear Gaussian filtering and smoothing as an associative product.

The elements are those of Sarkka and Garcia-Fernandez (2021), taken about a reference path:
each starts from `ANCHOR` times the reference covariance instead of from a known state, and
gives that share back at its end. The product is the same, but no element needs Z Q Z' + H to
be invertible, and the smoother keeps its digits under a wide prior, where Durbin and Koopman's
r and N lose them.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.maths.evidence import Evidence, after_update, condition
from torchbellman.maths.linalg import (
    identity_like,
    inverse,
    matmul,
    matvec,
    plus_identity,
    sandwich,
    symmetrise,
)

ANCHOR = 2.0**-17


class Element(NamedTuple):
    """A run of steps, as a function of the deviation e of the state that it starts from.

    The state at its end deviates by N(`transfer` e + `shift`, `spread`), and its observations
    have the log-likelihood `score`' e - e' `information` e / 2. Vectors are kept as columns.
    """

    transfer: Tensor
    shift: Tensor
    spread: Tensor
    score: Tensor
    information: Tensor

    def at(self, steps: slice) -> "Element":
        return Element(*[part[:, steps] for part in self])


def make_elements(
    matrix: Tensor,
    predicted_mean: Tensor,
    anchored_cov: Tensor,
    evidence: Evidence,
    mean: Tensor,
    anchor: Tensor,
) -> Element:
    """One element a step, from the prediction of the anchored reference to the next one."""
    updated, score, after = condition(predicted_mean, anchored_cov, evidence)
    seen = matrix if evidence.loading is None else matmul(evidence.loading, matrix)
    return Element(
        after_update(matrix, after.gain, evidence.loading),
        (updated - mean)[..., None],
        after.cov - anchor,
        matmul(seen.mT, score[..., None]),
        sandwich(seen.mT, after.precision),
    )


def combine(first: Element, second: Element) -> Element:
    resolvent = inverse(plus_identity(matmul(first.spread, second.information)))
    onward = matmul(second.transfer, resolvent)
    back = matmul(resolvent, first.transfer).mT
    return Element(
        matmul(onward, first.transfer),
        matmul(onward, first.shift + matmul(first.spread, second.score)) + second.shift,
        symmetrise(matmul(matmul(onward, first.spread), second.transfer.mT)) + second.spread,
        matmul(back, second.score - matmul(second.information, first.shift)) + first.score,
        symmetrise(matmul(matmul(back, second.information), first.transfer)) + first.information,
    )


Combine = Callable[[Element, Element], Element]


def products_in_parallel(elements: Element, join: Combine = combine) -> Element:
    """All prefix products along time, in logarithmic depth and linear work."""
    steps = elements.shift.shape[1]
    if steps < 2:
        return elements
    pairs = join(elements.at(slice(0, -1, 2)), elements.at(slice(1, None, 2)))
    odd = products_in_parallel(pairs, join)
    even = join(odd.at(slice(0, (steps - 1) // 2)), elements.at(slice(2, None, 2)))
    return Element(
        *[
            _interleave(torch.cat([head[:, :1], rest], 1), second)
            for head, rest, second in zip(elements, even, odd, strict=True)
        ]
    )


def products_in_order(elements: Element, join: Combine = combine) -> Element:
    """All prefix products along time, one step after the other."""
    products: list[Element] = []
    for parts in zip(*[part.split(1, 1) for part in elements], strict=True):
        products.append(join(products[-1], Element(*parts)) if products else Element(*parts))
    return Element(*[torch.cat(parts, 1) for parts in zip(*products, strict=True)])


def affine_recursion(matrices: Tensor, shifts: Tensor) -> Tensor:
    """Every X_t = `matrices`_t X_{t-1} + `shifts`_t from zero, in logarithmic depth."""
    steps = shifts.shape[1]
    if steps < 2:
        return shifts
    later = matrices[:, 1::2]
    odd = affine_recursion(
        matmul(later, matrices[:, :-1:2]), matmul(later, shifts[:, :-1:2]) + shifts[:, 1::2]
    )
    even = matmul(matrices[:, 2::2], odd[:, : (steps - 1) // 2]) + shifts[:, 2::2]
    return _interleave(torch.cat([shifts[:, :1], even], 1), odd)


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    count = odd.shape[1]
    woven = torch.stack([even[:, :count], odd], 2).flatten(1, 2)
    return woven if even.shape[1] == count else torch.cat([woven, even[:, count:]], 1)


def delayed(first: Tensor, path: Tensor) -> Tensor:
    """`path` one step late, led by `first`, which has a time axis of one."""
    return torch.cat([first.expand_as(path[:, :1]), path[:, :-1]], 1)


def filter_linear(
    matrix: Tensor,
    noise: Tensor,
    predicted_mean: Tensor,
    evidence: Evidence,
    initial_cov: Tensor,
    mean: Tensor,
    cov: Tensor,
) -> tuple[Tensor, Tensor]:
    """Filtered moments, exact for any reference path `mean` and `cov` that is finite.

    `predicted_mean` is the prediction from the reference, and at first from the initial mean.
    """
    anchor = ANCHOR * cov.detach()
    anchored_cov = sandwich(matrix, delayed(initial_cov, anchor)) + noise
    elements = make_elements(matrix, predicted_mean, anchored_cov, evidence, mean, anchor)
    products = products_in_parallel(elements)
    return mean + products.shift[..., 0], anchor + products.spread


def smooth_linear(
    matrix: Tensor,
    noise: Tensor,
    evidence: Evidence,
    predicted: tuple[Tensor, Tensor],
    filtered: tuple[Tensor, Tensor],
    initial_cov: Tensor,
    products: Callable[[Element, Combine], Element] = products_in_parallel,
) -> tuple[Tensor, Tensor, Tensor]:
    """The Rauch-Tung-Striebel means, covariances and Cov(x_t, x_{t-1}), given all the data."""
    later = later_evidence(
        smoothing_elements(matrix, noise, evidence, predicted, filtered), products
    )
    moments = predicted, filtered, delayed(initial_cov, filtered[1])
    return smoothed_given(later, matrix, evidence, *moments)


def later_evidence(
    elements: Element, products: Callable[[Element, Combine], Element] = products_in_parallel
) -> tuple[Tensor, Tensor]:
    """For each step, the score and information of the product of all later elements."""
    backwards = Element(*[part.flip(1) for part in elements])
    suffixes = products(backwards, lambda later, earlier: combine(earlier, later))
    score, information = [
        delayed(torch.zeros_like(part[:, :1]), part).flip(1)
        for part in (suffixes.score, suffixes.information)
    ]
    return score, information


def smoothing_elements(
    matrix: Tensor,
    noise: Tensor,
    evidence: Evidence,
    predicted: tuple[Tensor, Tensor],
    filtered: tuple[Tensor, Tensor],
) -> Element:
    anchored_cov = ANCHOR * predicted[1] + (1 - ANCHOR) * noise
    mean, cov = filtered
    return make_elements(matrix, predicted[0], anchored_cov, evidence, mean, ANCHOR * cov)


def smoothed_given(
    later: tuple[Tensor, Tensor],
    matrix: Tensor,
    evidence: Evidence,
    predicted: tuple[Tensor, Tensor],
    filtered: tuple[Tensor, Tensor],
    previous_cov: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """From the `later_evidence`."""
    (score, information), (mean, cov) = later, filtered
    anchor = ANCHOR * cov
    resolvent = inverse(plus_identity(matmul(cov - anchor, information)))
    remaining = matmul(identity_like(cov) - matmul(anchor, information), resolvent)
    gain = condition(*predicted, evidence)[2].gain
    carried = after_update(matmul(matrix, previous_cov), gain, evidence.loading)
    return (
        mean + matvec(matmul(resolvent, cov), score[..., 0]),
        symmetrise(matmul(remaining, cov)),
        matmul(remaining, carried),
    )

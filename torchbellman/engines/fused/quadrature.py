"""The sums of `engines.tilting` as a loop, with as few nodes as each lane needs.

A log-concave product that is nearly Gaussian takes the nodes of Gauss and Hermite. One that is not
too wide takes even nodes, whose error falls exponentially with the width of the strip in which the
density is analytic. The others take the general rule.
"""

import math
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from torch import Tensor

from torchbellman.compiler import graph
from torchbellman.compiler.functions import decay, floor, log, sqrt
from torchbellman.compiler.gradients import gradient, sum_over
from torchbellman.compiler.graph import (
    Node,
    Nodes,
    as_array,
    constant,
    detached,
    elementwise,
    kept,
    select,
    when,
)
from torchbellman.compiler.tracing.stepping import single
from torchbellman.compiler.tracing.unrolling import lifted, nodes_of
from torchbellman.engines import tilting
from torchbellman.engines.fused.entries import as_column, derivatives_at
from torchbellman.engines.problem import DEPTH, NODES
from torchbellman.engines.tilting import Product, Stretch, Summit, Tilted
from torchbellman.maths.tracing import unreplaced
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import Signal

# One node waits on its own results. A group of this many keeps a processor busy.
_GROUP = 4
# Gauss and Hermite's nodes in standard deviations, and their weights without the Gaussian's fall.
_GAPS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_HERMITE = np.hstack(
    [part.reshape(-1, _GROUP) for part in (_GAPS, _WEIGHTS * np.exp(_GAPS**2 / 2))]
)
# Even nodes take a log density to be tame this far off the real line, in units of its own scale.
# That scale is one where the curvature is so flat that it may have underflowed.
_STRIP, _FLAT = 1.2, 1e-280


def _larger(a: Node, b: Node) -> Node:
    """Where one is NaN, the first."""
    return select(b > a, b, a)


def _stacked(nodes: Nodes) -> Tensor:
    return lifted(nodes[:, None, None, None])


def _curvatures(signal: Signal, point: Node) -> tuple[Node, Node, Node, Node]:
    """The score, the curvature, and the curvature's first two derivatives over itself."""
    at = graph.marked(point)
    _, score, curvature = derivatives_at(signal, at)
    (third,) = gradient(curvature, [at])
    (fourth,) = gradient(third, [at])
    return score, curvature, third * (1 / curvature), fourth * (1 / curvature)


def near_the_mode(product: Product, steps: int | None) -> Tensor:
    """One step of Halley's method does, where the curvature changes little on the way."""
    searched = unreplaced(tilting.near_the_mode)(product, steps)
    if steps is not None or not product.signal.likelihood.concave:
        return searched
    mean, variance = single(product.mean), single(product.power * product.variance)
    score, curvature, third, fourth = _curvatures(product.signal, mean)
    variance = variance * (1 / (1 + curvature * variance))
    move, share = score * variance, curvature * variance
    change = (third * third + abs(fourth)) * (move * move)
    left = move * share * change / 4  # At most, and it should be a tenth of an sd.
    is_mild = (change < 4) & (left * left < 0.01 * variance)
    is_seen = single(product.signal.observed)
    move = select(is_seen, move / (1 + third * move * share / 2), 0.0)
    return as_column(detached(when(is_seen & ~is_mild, [single(searched)], [mean + move])[0]))


def _is_nearly_gaussian(
    curvature_change: Node, variance: Node, prior_variance: Node, depth: Node
) -> Node:
    """Whether Hermite's nodes serve a log-concave product of this `variance`.

    `curvature_change` is the square of the rate at which the density's curvature changes, relative
    to itself. The more of the precision is the density's own, the heavier may its tail be. Within
    this bound the moments under log and logit links are good to 1e-9, at the full `depth`.
    """
    share = variance * (1 / prior_variance)
    return curvature_change * variance * (depth * depth) < DEPTH**2 * (0.02 + 0.38 * share * share)


def _evenly(product: Product, top: Summit, curvature_change: Node) -> list[Node]:
    """The first node's gap from the mode, the spacing, and the number of the last group."""
    mode, sd, depth = single(top.mode), single(top.sd), single(product.depth)
    reach = sqrt(2 * depth) * sd
    strip = select(
        curvature_change * reach * reach > _STRIP**2, _STRIP / sqrt(curvature_change), reach
    )
    spacing = 2 * math.pi * strip / (depth + depth * (strip * strip) / (reach * reach))

    def end(gap: Node) -> Node:
        """The tangent lies above a concave function, so it reaches the depth no sooner."""
        there = as_column(mode + gap)
        pull = (mode + gap - single(product.mean)) * (1 / single(product.variance))
        fall = single(product.height(there) - top.height) + depth
        return gap - fall / (single(product.bend(there)[0]) - pull)

    low, high = end(-reach), end(reach)
    groups = floor((high - low) / (_GROUP * spacing)) + 1
    spacing = (high - low) / (_GROUP * groups)
    return [low + spacing / 2, spacing, groups - 1]


class _Rule:
    """Each lane's nodes, up to its `last` group. They are Hermite's, even or general."""

    def __init__(self, product: Product, top: Summit, is_highest: bool) -> None:
        self.product, self.top = product, top
        self.takes_hermite, even = constant(False), [constant(math.nan)] * 3
        if is_highest:
            _, curvature, third, fourth = _curvatures(product.signal, single(top.mode))
            curvature_change = reduce(_larger, [third * third, abs(fourth), third * third - fourth])
            curvature_change = select(
                curvature > _FLAT, curvature_change, single(product.signal.observed)
            )
            parts = single(top.sd * top.sd), single(product.variance), single(product.depth)
            self.takes_hermite = _is_nearly_gaussian(curvature_change, *parts)
            hermite = 0.0, 0.0, len(_HERMITE) - 1
            even = when(~self.takes_hermite, _evenly(product, top, curvature_change), hermite)
        self.low, self.spacing, last = map(detached, even)
        self.takes_general = ~((last > 0) & (last < NODES // _GROUP)) | single(top.known)
        self.last = select(self.takes_general, NODES // _GROUP - 1, last)
        general = [detached(single(part)) for part in tilting.stretch(product, top)]
        self.stretch = Stretch(
            *map(as_column, when(self.takes_general, general, [0.0] * len(general)))
        )

    def nodes(self, group: Node) -> Nodes:
        """Their gaps from the mode, and their widths."""
        numbers = as_array(_GROUP * group + k for k in range(_GROUP))
        even = as_array([*(self.low + self.spacing * numbers), *[self.spacing] * _GROUP])
        hermite = _HERMITE[0]
        for k, row in enumerate(_HERMITE[1:], 1):
            hermite = elementwise(select, group >= k, row, hermite)
        usual = elementwise(select, self.takes_hermite, hermite * single(self.top.sd), even)
        general = tilting.nodes_at(_stacked(numbers), self.product, self.top, self.stretch)
        as_general = [node for part in general for node in nodes_of(part).flat]
        return as_array(when(self.takes_general, as_general, list(usual)), (2, -1))


def integrate(
    product: Product, top: Summit, lean: Tensor, bend: Tensor, is_highest: bool
) -> tuple[list[Tensor], Tensor]:
    """Derivatives in `lean` and `bend` are higher moments, so the adjoint has no loop for them."""
    power, rule = single(product.power), _Rule(product, top, is_highest)
    slopes = single(lean), single(bend)

    def at(gaps: Nodes) -> list[Nodes]:
        """The heights, and the scores."""
        found = product.at_nodes(top.mode, _stacked(gaps), lean.detach(), bend.detach())
        return [nodes_of(part).ravel() for part in found]

    def climb(carried: list[Node]) -> tuple[list[Node], Node]:
        group, highest = carried
        return [group + 1, reduce(_larger, at(rule.nodes(group)[0])[0], highest)], group < rule.last

    def terms(group: Node) -> list[Node]:
        gaps, widths = rule.nodes(group)
        heights, scores = at(gaps)
        powers = [widths * elementwise(decay, heights - highest)]
        for _ in range(4):
            powers.append(powers[-1] * gaps)
        return [sum(each) for each in powers + [each * scores for each in powers[:4]]]

    highest = detached(power * single(product.signal.likelihood.value(top.mode)))
    highest = highest if is_highest else graph.repeat([0.0, highest], climb)[1]
    sums = sum_over(rule.last, terms, 9)
    more_lean, more_bend = [node - detached(node) for node in slopes]
    mass, *moments = [
        sums[k] - more_lean * detached(sums[k + 1]) - more_bend * detached(sums[k + 2])
        for k in (0, 1, 2, 5, 6)
    ]
    found = highest + log(mass), *[each * (1 / mass) for each in moments]
    return list(map(as_column, found)), as_column(~rule.takes_general)


def tilt(signal: Signal, mean: Tensor, variance: Tensor, *settings: Any) -> Tilted:
    """It keeps five numbers, from which follow all its derivatives in the Gaussian."""
    seen, moved = signal.likelihood, constant(0.0)
    if isinstance(seen, SignalLikelihood):  # An intercept may as well move the mean.
        moved = single(seen.intercept - seen.intercept.detach())
        signal = signal._replace(likelihood=replace(seen, intercept=seen.intercept.detach()))
    given = single(mean) + moved, single(variance)
    held = [graph.marked(detached(node)) for node in given]
    found = unreplaced(tilting.tilt)(signal, as_column(held[0]), as_column(held[1]), *settings)
    centre, slope, precision, log_mass = map(single, found)
    in_mean, in_variance = map(kept, gradient(precision, held))
    slope += precision * (centre - detached(centre))
    slope, precision = [kept(node) + (node - detached(node)) for node in (slope, precision)]
    across, wider = [node - detached(node) for node in given]
    ratio = detached(1 / (1 + precision * held[1]))
    pull = detached((slope + precision * (kept(centre) - held[0])) * ratio)
    parts = (
        kept(centre) - moved,
        slope - (in_mean * ratio / 2) * wider,
        precision + in_mean * across + in_variance * wider,
        log_mass + pull * across + detached((pull * pull - precision * ratio) / 2) * wider,
    )
    return Tilted(*map(as_column, parts))

"""The sums of `engines.tilting` as a loop, with as few nodes as each lane needs.

Where the density is log-concave and the product not too wide, the nodes are evenly spaced. Their
error then falls exponentially with the width of the strip in which the density is analytic.
"""

import math

from torch import Tensor

from torchbellman.compiler import graph
from torchbellman.compiler.functions import exp, floor, log, sqrt
from torchbellman.compiler.gradients import gradient, sum_over
from torchbellman.compiler.graph import Node, constant, detached, select, when
from torchbellman.engines import tilting
from torchbellman.engines.fused.lanes.entries import as_column, derivatives_at, single
from torchbellman.engines.problem import FLAT, NODES, STRIP
from torchbellman.engines.tilting import Product, Stretch, Summit


def _larger(a: Node, b: Node) -> Node:
    return select(a > b, a, b)


def _evenly(product: Product, top: Summit) -> list[Node]:
    """The first node's gap from the mode, the spacing, and the number of the last node."""
    mode, sd, depth = single(top.mode), single(top.sd), single(product.depth)
    at = graph.marked(mode)
    curvature = derivatives_at(product.signal, at)[2]
    (third,) = gradient(curvature, [at])
    (fourth,) = gradient(third, [at])
    third, fourth = third * (1 / curvature), fourth * (1 / curvature)
    wildness = _larger(_larger(third * third, abs(fourth)), third * third - fourth)
    wildness = select(curvature > FLAT, wildness, graph.number(single(product.signal.observed)))
    reach = sqrt(2 * depth) * sd
    strip = select(wildness * reach * reach > STRIP**2, STRIP / sqrt(wildness), reach)
    spacing = 2 * math.pi * strip / (depth + depth * (strip * strip) / (reach * reach))

    def end(gap: Node) -> Node:
        """The tangent lies above a concave function, so it reaches the depth no sooner."""
        there = as_column(mode + gap)
        pull = (mode + gap - single(product.mean)) * (1 / single(product.variance))
        fall = single(product.height(there) - top.height) + depth
        return gap - fall / (single(product.bend(there)[0]) - pull)

    low, high = end(-reach), end(reach)
    return [detached(node) for node in (low, spacing, floor((high - low) / spacing) + 1)]


def integrate(
    product: Product, top: Summit, lean: Tensor, bend: Tensor, is_highest: bool
) -> tuple[list[Tensor], Tensor]:
    """Derivatives in `lean` and `bend` are higher moments, so the adjoint has no loop for them."""
    mode, power = single(top.mode), single(product.power)
    slopes = single(lean), single(bend)
    held_lean, held_bend = map(detached, slopes)
    general = [detached(single(part)) for part in tilting.stretch(product, top)]
    low, spacing, last = _evenly(product, top) if is_highest else [constant(math.nan)] * 3
    is_hard = ~((last > 0) & (last < NODES)) | single(top.known)
    rule = Stretch(*map(as_column, when(is_hard, general, [0.0] * len(general))))
    last = select(is_hard, NODES - 1, last)

    def at_node(index: Node) -> tuple[Node, Node, Node, Node]:
        stretched = map(single, tilting.nodes_at(as_column(index), product, top, rule))
        gap, width = when(is_hard, list(stretched), [low + spacing * index, spacing])
        value, score, _ = product.signal.likelihood.expand(as_column(mode + gap), second=False)
        height = power * single(value) - gap * (held_lean + gap * held_bend)
        return gap, width, height, power * single(score)

    def climb(carried: list[Node]) -> tuple[list[Node], Node]:
        index, highest = carried
        return [index + 1, _larger(at_node(index)[2], highest)], index < last

    def terms(index: Node) -> list[Node]:
        gap, width, height, score = at_node(index)
        powers = [width * exp(height - highest)]
        for _ in range(4):
            powers.append(powers[-1] * gap)
        return powers + [each * score for each in powers[:4]]

    highest = detached(power * single(product.signal.likelihood.value(top.mode)))
    highest = highest if is_highest else graph.repeat([0.0, highest], climb)[1]
    sums = sum_over(last, terms, 9)
    more_lean, more_bend = [node - detached(node) for node in slopes]
    mass, *moments = [
        sums[k] - more_lean * detached(sums[k + 1]) - more_bend * detached(sums[k + 2])
        for k in (0, 1, 2, 5, 6)
    ]
    found = highest + log(mass), *[each * (1 / mass) for each in moments]
    return list(map(as_column, found)), as_column(~is_hard)

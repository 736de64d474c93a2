"""Between the tensors of one series and one step, and the nodes that are their entries."""

from torch import Tensor

from torchbellman.compiler import graph, matrices
from torchbellman.compiler.graph import Node, elementwise
from torchbellman.compiler.tracing.stepping import single
from torchbellman.compiler.tracing.unrolling import from_pieces, is_block, lifted, nodes_of
from torchbellman.maths.linalg import symmetrise
from torchbellman.models.bound.observation import Signal


def as_column(node: Node) -> Tensor:
    return from_pieces([node], (1, 1, 1))


def symmetric(cov: Tensor) -> Tensor:
    """It reads one triangle, and gives each half of the gradient, as the other engines do."""

    def either(a: Node, b: Node) -> Node:
        return a if a is b else a + ((b - graph.detached(b)) - (a - graph.detached(a))) / 2

    if is_block(cov):
        return symmetrise(cov)
    nodes = nodes_of(cov)
    return lifted(matrices.mirrored(elementwise(either, nodes, nodes.mT)))


def derivatives_at(signal: Signal, point: Node) -> list[Node]:
    """The log density, its score and its curvature."""
    return [single(part) for part in signal.likelihood.expand(as_column(point))]  # type: ignore[arg-type]

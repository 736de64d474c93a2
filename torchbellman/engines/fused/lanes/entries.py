"""Between the tensors of one series and one step, and the nodes that are their entries."""

import numpy as np
from torch import Tensor

from torchbellman.compiler import graph, matrices
from torchbellman.compiler.graph import Node, Nodes, as_array, elementwise
from torchbellman.compiler.tracing.unrolling import lifted, nodes_of
from torchbellman.models.bound.observation import Signal


def entries(tensor: Tensor) -> Nodes:
    return nodes_of(tensor)[0, 0, ...]


def single(tensor: Tensor | float) -> Node:
    return nodes_of(tensor).item()


def as_tensor(nodes: Nodes) -> Tensor:
    return lifted(nodes[None, None])


def as_column(node: Node) -> Tensor:
    return as_tensor(as_array([node]))


def symmetric(cov: Tensor) -> Tensor:
    """It reads one triangle, and gives each half of the gradient, as the other engines do."""

    def either(a: Node, b: Node) -> Node:
        return a if a is b else a + ((b - graph.detached(b)) - (a - graph.detached(a))) / 2

    nodes = nodes_of(cov)
    return lifted(matrices.mirrored(elementwise(either, nodes, nodes.mT)))


def variables(size: int) -> tuple[Nodes, Nodes]:
    """A vector, and a symmetric matrix."""
    nodes = as_array([graph.variable() for _ in range(size * (size + 1))], (size + 1, size))
    return nodes[0], matrices.mirrored(nodes[1:])


def packed(vector: Nodes, matrix: Nodes) -> list[Node]:
    return [*vector.flat, *matrix[np.tril_indices(len(matrix))]]


def derivatives_at(signal: Signal, point: Node) -> list[Node]:
    """The log density, its score and its curvature."""
    return [single(part) for part in signal.likelihood.expand(as_column(point))]  # type: ignore[arg-type]

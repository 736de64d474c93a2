"""Builds a recursion from torch code for one series and one step."""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from torchbellman.compiler import graph
from torchbellman.compiler.functions import is_finite
from torchbellman.compiler.graph import Node, Nodes, as_array, select
from torchbellman.compiler.recursion import Recursion
from torchbellman.compiler.tracing.unrolling import from_pieces, is_block, nodes_of, pieces_of


def single(tensor: Tensor | float) -> Node:
    """The node of a tensor's one entry."""
    return nodes_of(tensor).item()


def each_piece(function: Callable[[Node], Node], tensor: Tensor) -> Tensor:
    return from_pieces(list(map(function, pieces_of(tensor))), tensor.shape)


def assumed(condition: Tensor) -> Tensor:
    """A condition that holds in every series that passes a gradient."""
    return each_piece(graph.assume, condition)


def step_index() -> Tensor:
    return from_pieces([graph.step_index()], (1,))


def _distinct(tensor: Tensor, is_symmetric: bool) -> list[Node]:
    pieces = pieces_of(tensor)
    if not is_symmetric or is_block(tensor):
        return pieces
    size = tensor.shape[-1]
    return list(as_array(pieces, (size, size))[np.tril_indices(size)])


class Step:
    """All tensors lead with axes of one for the series and the step, which outputs leave out.

    The step is skipped where it is not `live`.
    """

    def __init__(self, live: Tensor | None = None, backwards: bool = False) -> None:
        self.recursion = Recursion(backwards=backwards)
        if live is not None:
            self.recursion.live = single(live)
        # For each carried tensor: itself, where its variables begin, and whether it is symmetric.
        self._carried: dict[int, tuple[Tensor, int, bool]] = {}

    def carry(self, first: Tensor, symmetric: bool = False) -> Tensor:
        """What begins as `first`, and is what it last `becomes` at each later step."""
        starts, recursion = _distinct(first, symmetric), self.recursion
        variables = pieces = [graph.variable(shape=node.shape) for node in starts]
        if symmetric and not is_block(first):
            rows, columns = np.indices(first.shape[-2:])
            lower, upper = np.maximum(rows, columns).ravel(), np.minimum(rows, columns).ravel()
            pieces = [variables[k] for k in lower * (lower + 1) // 2 + upper]
        tensor = from_pieces(pieces, first.shape)
        self._carried[id(tensor)] = tensor, len(recursion.carried), symmetric
        recursion.carried += variables
        recursion.first += starts
        recursion.following += variables
        return tensor

    def becomes(self, carried: Tensor, value: Tensor) -> None:
        _, start, symmetric = self._carried[id(carried)]
        following = _distinct(value.expand(carried.shape), symmetric)
        self.recursion.following[start : start + len(following)] = following

    def _output(self, name: str, value: Tensor, dtype: torch.dtype | None) -> Nodes:
        self.recursion.shapes[name] = tuple(value.shape[2:])
        if dtype is not None:
            self.recursion.dtypes[name] = dtype
        return as_array(pieces_of(value))

    def each(
        self, name: str, value: Tensor, idle: Tensor | None = None, dtype: torch.dtype | None = None
    ) -> None:
        """An output for every step. Where the step is skipped it is `idle`, or else zero."""
        idle = torch.zeros_like(value) if idle is None else idle
        self.recursion.each[name] = self._output(name, value, dtype), as_array(pieces_of(idle))

    def end(self, name: str, carried: Tensor, dtype: torch.dtype | None = None) -> None:
        """An output for each series: what is carried out of the last step."""
        self.recursion.ends[name] = self._output(name, carried, dtype)

    def total(
        self, name: str, value: Tensor, symmetric: bool = False, dtype: torch.dtype | None = None
    ) -> None:
        """An output for each series: the sum over its steps."""
        self._output(name, value, dtype)
        if value.ndim == 2:
            self.recursion.sums[name] = graph.number(single(value))
            return
        total = self.carry(torch.zeros(value.shape, dtype=torch.float64), symmetric)
        self.becomes(total, total + value)
        self.end(name, total)

    def largest(self, name: str, values: Tensor) -> None:
        """Likewise the largest entry at any step, from zero up. It is infinite after a NaN."""
        largest = self.carry(torch.zeros(1, 1, dtype=torch.float64))
        found = _largest(single(largest), nodes_of(values).flat)
        self.becomes(largest, from_pieces([found], (1, 1)))
        self.end(name, largest)

    def fails_where(self, condition: Tensor) -> None:
        self.recursion.failed = single(condition)


def _largest(largest: Node, values: Iterable[Node]) -> Node:
    for value in values:
        largest = select(value <= largest, largest, select(is_finite(value), value, np.inf))
    return largest

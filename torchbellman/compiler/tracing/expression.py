"""A traced function of named tensors, which can be called again: on nodes, or in torch."""

import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbellman.compiler import graph
from torchbellman.compiler.functions import FUNCTIONS, PAIRS
from torchbellman.compiler.graph import Node, Nodes
from torchbellman.compiler.tracing import unrolling

_IN_TORCH: dict[str, Callable[..., Tensor]] = {
    **{name: function.in_torch for name, function in FUNCTIONS.items()},
    **{name: pair.in_torch for name, pair in PAIRS.items()},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "absolute": torch.abs,
    "less": operator.lt,
    "at_most": operator.le,
    "equal": operator.eq,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "select": torch.where,
    "detach": torch.detach,
    "mark": lambda value: value,
    "rounded": lambda value, to_float32: value.float().double() if to_float32 else value,
}
Original = Callable[[Mapping[str, Tensor], Tensor], list[Tensor]]
_COSTLY = {*FUNCTIONS, "power", "fmod"} - {"zero_times"}
_NOT_SMOOTH = ("absolute", "floor", "fmod")


def evaluate(
    nodes: Sequence[Node], load: Callable[[str, int], Tensor], device: torch.device
) -> list[Tensor]:
    """With one torch operation for each node, on whatever shapes `load` gives."""
    values: dict[Node, Tensor] = {}
    for node in graph.reachable(nodes):
        if node.op == "constant":
            dtype = torch.bool if node.is_flag else torch.float64
            values[node] = torch.full((), node.detail, dtype=dtype, device=device)
        elif node.op == "load":
            values[node] = load(*node.detail).double()
        else:
            details = () if node.detail is None else (node.detail,)
            values[node] = _IN_TORCH[node.op](*[values[arg] for arg in node.args], *details)
    return [values[node] for node in nodes]


class Expression:
    """`outputs` in terms of loads from arrays of these `shapes`, and no others.

    Given the `original` torch calls that it was traced from, torch runs those and not the nodes.
    """

    def __init__(
        self,
        outputs: list[Nodes],
        shapes: Mapping[str, tuple[int, ...]],
        original: Original | None = None,
    ) -> None:
        self.outputs, self.original = outputs, original
        self.smooth: dict[str, bool] = {}
        self.nodes = graph.reachable(self.roots())
        self.loads = [node for node in self.nodes if node.op == "load"]
        # A function counts as the operations that it takes.
        self.cost = sum(20 if node.op in _COSTLY else 1 for node in self.nodes)
        used = {node.detail[0] for node in self.loads}
        self.shapes = {name: shape for name, shape in shapes.items() if name in used}

    def roots(self) -> list[Node]:
        return [node for output in self.outputs for node in output.flat]

    def only(self, output: int) -> "Expression":
        original = self.original
        narrowed = original and (lambda given, like: [original(given, like)[output]])
        return Expression([self.outputs[output]], self.shapes, narrowed)

    def varying_with(self, name: str) -> set[Node]:
        return graph.depending_on([v for v in self.loads if v.detail[0] == name], self.roots())

    def is_smooth_in(self, name: str) -> bool:
        """Whether no branch or kink depends on this argument."""
        if name not in self.smooth:
            moving = self.varying_with(name)
            self.smooth[name] = not any(v.is_flag or v.op in _NOT_SMOOTH for v in moving)
        return self.smooth[name]

    def __call__(self, given: Mapping[str, Tensor], like: Tensor) -> list[Tensor]:
        """The arguments may have leading axes, which broadcast to those of the vector `like`."""
        if self.original is not None and not unrolling.is_unrolling():
            return self.original(given, like)
        leading = tuple(like.shape[:-1])
        flat = {
            name: given[name].reshape(*given[name].shape[: given[name].ndim - len(shape)], -1)
            for name, shape in self.shapes.items()
        }
        if unrolling.is_unrolling():
            return self._substitute({k: unrolling.nodes_of(v) for k, v in flat.items()}, leading)
        found = iter(evaluate(self.roots(), lambda name, k: flat[name][..., k], like.device))
        return [
            torch.stack([next(found).expand(leading) for _ in output.flat], -1).reshape(
                leading + output.shape
            )
            for output in self.outputs
        ]

    def _substitute(self, given: dict[str, Nodes], leading: tuple[int, ...]) -> list[Tensor]:
        whole = {k: np.broadcast_to(v, (*leading, v.shape[-1])) for k, v in given.items()}
        found: list[list[Any]] = [[] for _ in self.outputs]
        for place in np.ndindex(leading):
            swaps = {v: graph.number(whole[v.detail[0]][place][v.detail[1]]) for v in self.loads}
            rebuilt = iter(graph.rebuild(self.roots(), swaps))
            for entries, output in zip(found, self.outputs, strict=True):
                entries += [next(rebuilt) for _ in output.flat]
        return [
            unrolling.lifted(graph.as_array(entries, leading + output.shape))
            for entries, output in zip(found, self.outputs, strict=True)
        ]


def pattern_of(roots: Sequence[Node]) -> tuple[Hashable, list[Node]]:
    """What `roots` compute, whichever entries of their arrays they load; and those loads."""
    nodes = graph.reachable(roots)
    places = {node: k for k, node in enumerate(nodes)}
    steps = [
        (v.op, v.detail[0] if v.op == "load" else v.detail, *[places[arg] for arg in v.args])
        for v in nodes
    ]
    return (*steps, *map(places.get, roots)), [node for node in nodes if node.op == "load"]


class Batched:
    """Many nodes in torch, where those of one pattern take one operation for each of its steps."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.nodes = nodes
        groups: dict[Hashable, list[tuple[int, list[Node]]]] = {}
        for place, node in enumerate(nodes):
            pattern, loads = pattern_of([node])
            groups.setdefault(pattern, []).append((place, loads))
        self.groups = []
        for group in groups.values():
            slots = zip(*[loads for _, loads in group], strict=True)
            entries = {slot[0].detail: np.array([v.detail[1] for v in slot]) for slot in slots}
            self.groups.append((nodes[group[0][0]], entries, len(group)))
        self.order = np.argsort([place for group in groups.values() for place, _ in group])

    def __call__(self, given: Mapping[str, Tensor], device: torch.device) -> Tensor:
        """All tensors lead with (batch or 1, time or 1)."""
        if unrolling.is_unrolling():
            loads = [node for node in graph.reachable(self.nodes) if node.op == "load"]
            names = {node.detail[0] for node in loads}
            entries = {name: unrolling.nodes_of(given[name]).ravel() for name in names}
            swaps = {v: graph.number(entries[v.detail[0]][v.detail[1]]) for v in loads}
            return unrolling.lifted(graph.as_array(graph.rebuild(self.nodes, swaps), (1, 1, -1)))

        def gathered(entries: dict[Any, Any], name: str, entry: int) -> Tensor:
            return given[name].reshape(*given[name].shape[:2], -1)[..., entries[name, entry]]

        found = [
            evaluate([node], partial(gathered, entries), device)[0]
            for node, entries, _ in self.groups
        ]
        leading = np.broadcast_shapes((1, 1), *[value.shape[:2] for value in found])
        parts = [v.expand(*leading, group[2]) for v, group in zip(found, self.groups, strict=True)]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)[..., self.order]

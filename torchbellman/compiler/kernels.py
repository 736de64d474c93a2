"""A recursion and its adjoint as they are written for a device: loads, a loop, and stores."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import torch

from torchbellman.compiler import graph
from torchbellman.compiler.functions import SIMPLER
from torchbellman.compiler.gradients import Seeds, is_opaque, pull_back, varying_with
from torchbellman.compiler.graph import (
    SERIES,
    TIME,
    Builders,
    Node,
    constant,
    select,
    spread,
    variable,
)
from torchbellman.compiler.recursion import Recursion

# Marks the name of an output's cotangent, or of an input's gradient.
GRADIENT = "d "
_IN_THE_ADJOINT = SIMPLER | {"assume": lambda _: constant(True)}


class Array(NamedTuple):
    """A tensor whose `axes`, of "b" for series and "t" for time, lead entries of this `shape`.

    It is shared along an axis that is not in its `scope`. Every lane adds to a "summed" one, of
    which each thread has a copy. The "tape" has the lanes side by side.
    """

    axes: str
    shape: tuple[int, ...]
    scope: int
    dtype: torch.dtype = torch.float64
    kind: Literal["plain", "summed", "tape"] = "plain"


class Store(NamedTuple):
    array: str
    entry: int
    value: Node


class Kernel(NamedTuple):
    """`each` are stored at every step, and `last` after them all, from the last `carried`."""

    inputs: dict[str, Array]
    outputs: dict[str, Array]
    carried: list[Node]
    first: list[Node]
    following: list[Node]
    each: list[Store]
    last: list[Store]
    backwards: bool

    def roots(self) -> list[Node]:
        return [*self.first, *self.following, *[store.value for store in self.each + self.last]]

    def has_blocks(self) -> bool:
        return any(node.shape for node in graph.reachable(self.roots()))

    def rebuilt(self, builders: Builders, swaps: Mapping[Node, Node] | None = None) -> "Kernel":
        """With only the inputs that it then reads."""
        roots = graph.rebuild(self.roots(), swaps, builders)
        read = {node.detail[0] for node in graph.reachable(roots) if node.op == "load"}
        new = iter(roots)
        return self._replace(
            inputs={name: array for name, array in self.inputs.items() if name in read},
            first=[next(new) for _ in self.first],
            following=[next(new) for _ in self.following],
            each=[Store(*store[:2], next(new)) for store in self.each],
            last=[Store(*store[:2], next(new)) for store in self.last],
        )


def _stores(name: str, nodes: Iterable[Node]) -> list[Store]:
    return [Store(name, entry, node) for entry, node in graph.laid_out(nodes)]


def outputs_of(step: Recursion) -> dict[str, Array]:
    def array(name: str, axes: str, shape: tuple[int, ...]) -> Array:
        scope = SERIES | TIME if axes == "bt" else SERIES
        dtype, shape = step.dtypes.get(name, torch.float64), step.shapes.get(name, shape)
        return Array(axes, shape, scope, dtype)

    found = {name: array(name, "bt", nodes.shape) for name, (nodes, _) in step.each.items()}
    found |= {name: array(name, "b", ()) for name in step.sums}
    found |= {name: array(name, "b", nodes.shape) for name, nodes in step.ends.items()}
    if step.failed is not None:
        found["failure"] = Array("b", (), SERIES, torch.int64)
    if step.guards is not None:
        found["alarms"] = Array("", (2,), 0, kind="summed")
    return found


def _varying(step: Recursion, wanted: Collection[str]) -> tuple[list[Node], set[Node]]:
    """The loads of the `wanted` inputs, and all that has a derivative in them at any step."""
    roots = step.roots()
    loads = [v for v in graph.reachable(roots) if v.op == "load" and v.detail[0] in wanted]
    sources = set(loads)
    while True:
        varying = varying_with(sources, roots)
        triples = zip(step.carried, step.first, step.following, strict=True)
        reached = {carried for carried, *values in triples if not varying.isdisjoint(values)}
        if reached <= sources:
            return loads, varying
        sources |= reached


def _is_outside_step(node: Node) -> bool:
    return not node.args or node.scope < TIME


def _is_worth_keeping(node: Node) -> bool:
    """A product that is smaller than a factor which changes with time, such as Z P."""
    size = math.prod(node.shape)
    return node.op == "product" and any(
        arg.scope & TIME and math.prod(arg.shape) > 4 * size for arg in node.args
    )


def taped(step: Recursion, wanted: Collection[str]) -> tuple[Node, ...]:
    """What the adjoint reads back, and does not compute again.

    These are the carried values, what the step's loops found, and what is cheaper to keep.
    """

    def below(node: Node) -> Iterable[Node]:
        return () if is_opaque(node) or node.op == "assume" or not node.scope & TIME else node.args

    real = [name for name, array in outputs_of(step).items() if array.dtype.is_floating_point]
    roots = [node for name in real for part in step.each.get(name, ()) for node in part.flat]
    roots += [*step.following, *step.sums.values()]
    nodes = [v for v in graph.reachable(roots, below=below) if TIME <= v.scope <= SERIES | TIME]
    kept = [node for node in nodes if node.op == "keep" or _is_worth_keeping(node)]
    candidates = [*step.carried, *[node for node in nodes if node.op == "result"], *kept]
    if not kept:
        return tuple(candidates)
    # What is kept may spare the adjoint some of the others, such as a whole covariance matrix.
    roots += [node for part in step.ends.values() for node in part.flat]
    seeds = [(root, variable(shape=root.shape)) for root in roots]
    shares = pull_back(seeds, _varying(step, wanted)[1], _is_outside_step)
    blanks = {node: variable(is_flag=node.is_flag, shape=node.shape) for node in candidates}
    read = set(graph.reachable(graph.rebuild(shares.values(), blanks, _IN_THE_ADJOINT)))
    return tuple(node for node in candidates if blanks[node] in read)


def _tape_of(nodes: Sequence[Node]) -> Array:
    return Array("bt", (graph.count_entries(nodes),), SERIES | TIME, kind="tape")


def forward(step: Recursion, inputs: dict[str, Array], tape: Sequence[Node]) -> Kernel:
    outputs, carried = outputs_of(step), list(step.carried)
    first, following = list(step.first), list(step.following)
    last = [store for name, nodes in step.ends.items() for store in _stores(name, nodes.flat)]

    def carry(start: float | bool) -> Node:
        first.append(constant(start))
        carried.append(variable(is_flag=isinstance(start, bool)))
        return carried[-1]

    for name, term in step.sums.items():
        last.append(Store(name, 0, total := carry(0.0)))
        following.append(total + term)
    if step.failed is not None:
        last.append(Store("failure", 0, failure := carry(-1.0)))
        following.append(select(step.failed & (failure < 0), graph.step_index(), failure))
    if step.guards is not None:
        missed = [constant(False), alarm := carry(False)]
        for guard in step.guards:
            missed[bool(guard.scope)] |= ~guard
        following.append(missed[1])
        last += _stores("alarms", [missed[0], alarm])
    each = [store for name, (nodes, _) in step.each.items() for store in _stores(name, nodes.flat)]
    idle = [node for _, nodes in step.each.values() for node in nodes.flat]
    if tape:
        outputs["tape"] = _tape_of(tape)
        each += _stores("tape", map(graph.number, tape))
        idle += [node if node.op == "variable" else constant(0.0) for node in tape]
    values = [*following, *[store.value for store in each]]
    merged = graph.when(step.live, values, [*carried, *idle], is_rare=False)
    each = [Store(*store[:2], v) for store, v in zip(each, merged[len(carried) :], strict=True)]
    parts = carried, first, merged[: len(carried)], each, last
    return Kernel(inputs, outputs, *parts, step.backwards).rebuilt(SIMPLER)


def backward(
    step: Recursion,
    inputs: dict[str, Array],
    given: dict[str, Array],
    wanted: Collection[str],
    tape: Sequence[Node],
) -> Kernel:
    """From the cotangents of the `given` outputs to the gradients of the `wanted` inputs."""
    (loads, varying), zero = _varying(step, wanted), constant(0.0)
    moving = [k for k, node in enumerate(step.carried) if node in varying]
    carried, starts, nexts = [
        [nodes[k] for k in moving] for nodes in (step.carried, step.first, step.following)
    ]
    adjoints = [variable(shape=node.shape) for node in carried]

    def seeds(outputs: Mapping[str, Iterable[Node]]) -> list[tuple[Node, Node]]:
        return [
            (node, graph.load(GRADIENT + name, entry, given[name].scope, node.shape))
            for name, nodes in outputs.items()
            for entry, node in graph.laid_out(nodes if name in given else ())
        ]

    def through_step(following: list[Node], others: Seeds) -> dict[Node, Node]:
        """It stops at what stays the same through time, whose cotangents are summed first."""
        pairs = [*zip(following, adjoints, strict=True), *others]
        return pull_back(pairs, varying, _is_outside_step)

    live, idle = [{name: pair[k].flat for name, pair in step.each.items()} for k in (0, 1)]
    sums = {name: [node] for name, node in step.sums.items()}
    shares = through_step(nexts, seeds({**live, **sums}))
    idle_shares = through_step(carried, seeds(idle))
    ends = seeds({name: nodes.flat for name, nodes in step.ends.items()})
    at_end = pull_back(ends, varying, _is_outside_step)
    steady = [node for node in shares | idle_shares | at_end if node.scope < TIME]
    passing = [v for v in loads if v.scope & TIME and (v in shares or v in idle_shares)]
    totals = [variable(shape=node.shape) for node in steady]

    def following(found: dict[Node, Node]) -> list[Node]:
        added = [total + found.get(node, zero) for node, total in zip(steady, totals, strict=True)]
        return [found.get(node, zero) for node in carried + passing] + added

    merged = graph.when(step.live, following(shares), following(idle_shares), is_rare=False)
    count, passed = len(adjoints), len(adjoints) + len(passing)
    pairs = zip(starts + steady, adjoints + totals, strict=True)
    at_start = pull_back(pairs, varying, lambda node: node.op == "load")
    healthy = constant(True) if step.failed is None else graph.load("failure", 0, SERIES) < 0

    def stores(found: Seeds) -> list[Store]:
        return [
            Store(GRADIENT + v.detail[0], v.detail[1], spread(select(healthy, g, 0.0), v.shape))
            for v, g in found
        ]

    each, last = stores(zip(passing, merged[count:passed], strict=True)), stores(at_start.items())
    outputs = {
        GRADIENT + name: array._replace(
            dtype=torch.float64, kind="plain" if array.scope & SERIES else "summed"
        )
        for name, array in inputs.items()
        if GRADIENT + name in {store.array for store in each + last}
    }
    readable = inputs | {GRADIENT + name: array for name, array in given.items()}
    readable["failure"] = Array("b", (), SERIES, torch.int64)
    readable["tape"] = _tape_of(tape)
    swaps = graph.read_back("tape", tape, SERIES | TIME)
    first = [at_end.get(node, zero) for node in carried + steady]
    parts = adjoints + totals, first, merged[:count] + merged[passed:], each, last
    return Kernel(readable, outputs, *parts, not step.backwards).rebuilt(_IN_THE_ADJOINT, swaps)

"""A step that is repeated through time, and the ways in which it can be made cheaper."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from torchbellman.compiler import graph
from torchbellman.compiler.graph import SERIES, TIME, Builders, Node, Nodes, as_array, constant

# The output of the part that all series have in common, which the rest reads at each step.
COMMON = "common"
# If that part has this output and no input that changes with time, it need not run to the end. The
# output says how much it still remembers of its start. Once that is nothing, it repeats itself.
REMEMBERED = "remembered"


@dataclass
class Recursion:
    """Inputs are loads. Outputs have names, and are float64 unless `dtypes` says otherwise.

    Attributes:
        carried: Variables, which begin as `first` and become `following` where `live`.
        each: Outputs for every step: where it is live, and where it is not.
        sums: Outputs that are summed over the live steps.
        ends: Outputs in terms of `carried` after the last step.
        failed: If given, the output "failure" is the first live step where it holds, or -1. Such
            a series passes no gradient.
        guards: If given, the output "alarms" counts the series in which one does not hold: first
            among those that are the same for all series and steps, then among the others.
        backwards: Whether time runs from the end.
        shapes: Those of the outputs that are made of blocks.
    """

    carried: list[Node] = field(default_factory=list)
    first: list[Node] = field(default_factory=list)
    following: list[Node] = field(default_factory=list)
    live: Node = field(default_factory=lambda: constant(True))
    each: dict[str, tuple[Nodes, Nodes]] = field(default_factory=dict)
    sums: dict[str, Node] = field(default_factory=dict)
    ends: dict[str, Nodes] = field(default_factory=dict)
    failed: Node | None = None
    guards: list[Node] | None = None
    backwards: bool = False
    dtypes: dict[str, torch.dtype] = field(default_factory=dict)
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)

    def is_steady(self) -> bool:
        """Whether every step is the same function of what is carried."""
        leaves = [node for node in graph.reachable(self.roots()) if node.op in ("load", "time")]
        return not any(node.scope & TIME for node in leaves)

    def roots(self) -> list[Node]:
        arrays = [*[v for pair in self.each.values() for v in pair], *self.ends.values()]
        entries = [node for array in arrays for node in array.flat]
        flags = [self.live, *(self.guards or ()), *[self.failed][: self.failed is not None]]
        return [*self.first, *self.following, *self.sums.values(), *entries, *flags]

    def rebuilt(
        self, swaps: Mapping[Node, Node] | None = None, builders: Builders | None = None
    ) -> "Recursion":
        roots = self.roots()
        new = dict(zip(roots, graph.rebuild(roots, swaps, builders), strict=True))

        def array(nodes: Nodes) -> Nodes:
            return as_array(map(new.get, nodes.flat), nodes.shape)

        return replace(
            self,
            first=[new[node] for node in self.first],
            following=[new[node] for node in self.following],
            live=new[self.live],
            each={name: (array(a), array(b)) for name, (a, b) in self.each.items()},
            sums={name: new[node] for name, node in self.sums.items()},
            ends={name: array(nodes) for name, nodes in self.ends.items()},
            failed=None if self.failed is None else new[self.failed],
            guards=None if self.guards is None else [new[node] for node in self.guards],
        )

    def assuming_success(self) -> "Recursion":
        """The same if nothing fails, with a guard for everything that it assumes."""
        assumed: list[Node] = []

        def assume(condition: Node) -> Node:
            assumed.append(condition)
            return constant(True)

        new = self.rebuilt(builders={"assume": assume})
        assert new.failed is None or graph.is_constant(new.failed, False)
        return replace(new, failed=None, guards=[*(new.guards or ()), *assumed] or None)


def _differing_by_series(whole: Recursion) -> set[Node]:
    """All that depends on a series' own inputs, at this step or through an earlier one."""
    roots = whole.roots()
    sources = {v for v in graph.reachable(roots) if v.op == "load" and v.scope & SERIES}
    steps = list(zip(whole.carried, whole.first, whole.following, strict=True))
    while True:
        differing = graph.depending_on(sources, roots)
        reached = {carried for carried, *values in steps if not differing.isdisjoint(values)}
        if reached <= sources:
            return differing
        sources |= reached


def _part(whole: Recursion, differing: set[Node], by_series: bool) -> Recursion:
    def belongs(*arrays: Nodes) -> bool:
        return by_series != all(differing.isdisjoint(array.flat) for array in arrays)

    places = [k for k, node in enumerate(whole.carried) if (node in differing) == by_series]
    return replace(
        whole,
        carried=[whole.carried[k] for k in places],
        first=[whole.first[k] for k in places],
        following=[whole.following[k] for k in places],
        each={name: pair for name, pair in whole.each.items() if belongs(*pair)},
        sums=whole.sums if by_series else {},
        ends={name: nodes for name, nodes in whole.ends.items() if belongs(nodes)},
        guards=[guard for guard in whole.guards or () if (guard in differing) == by_series] or None,
    )


def split(whole: Recursion) -> list[Recursion]:
    """What all series have in common, to be run once; then the rest, which reads its `COMMON`."""
    assert whole.failed is None and not whole.live.scope & SERIES
    differing = _differing_by_series(whole)
    if differing.issuperset(whole.carried) or differing.isdisjoint(whole.carried):
        return [whole]
    common, rest = _part(whole, differing, False), _part(whole, differing, True)
    shared = graph.depending_on(common.carried, whole.roots()) - differing
    needed = graph.reachable(rest.roots(), below=lambda node: () if node in shared else node.args)
    # Signs are left to the reader, so that a value does not cross over twice.
    crossing = [v.args[0] if v.op == "negative" else v for v in needed if v in shared]
    values = list(dict.fromkeys(crossing))
    numbers = as_array(map(graph.number, values))
    idle = np.where([node in whole.carried for node in values], numbers, numbers * 0)
    common.each[COMMON] = numbers, idle
    common.shapes = common.shapes | {COMMON: (graph.count_entries(values),)}
    return [common, rest.rebuilt(graph.read_back(COMMON, values, TIME))]

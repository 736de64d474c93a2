"""Puts a graph in order for a device: what is done before each loop, and what only in a branch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from torchbellman.compiler import graph
from torchbellman.compiler.graph import TIME, Node
from torchbellman.compiler.kernels import Kernel, Store

Names = list[str]
Body = Callable[[Names], Names]
# From the names of a loop's variables to their next values, and then any flag that says to go on.
Step = Callable[[Names], Sequence[Node]]
Repeat = Callable[[Sequence[Node], Names, Body], Names]
# These wait until their first use, so that they need not be put aside in memory.
_CHEAP = ("multiply", "negative", "load")


def _steady(roots: Iterable[Node], bit: int) -> list[Node]:
    """What `roots` need that stays the same in the loop with this `bit`."""

    def below(node: Node) -> Iterable[Node]:
        if node.scope < bit:
            return ()
        if node.op == "when" and node.detail:
            condition, _, other = graph.parts_of_when(node)
            return condition, *other
        return node.args

    return [node for node in graph.reachable(roots, below=below) if node.scope < bit]


def _needed_before(node: Node) -> Iterable[Node]:
    if node.op == "loop":
        _, first, following, again = graph.parts_of_loop(node)
        return *first, *_steady([*following, again], node.detail.bit)
    if node.op == "when":
        condition, _, other = graph.parts_of_when(node)
        return condition, *other
    return node.args


class Writer(ABC):
    """Writes lines of code. `active` names the lanes that the current loop or branch is for."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.names: dict[Node, Any] = {}
        self.active: str | None = None
        self.count = 0

    def fresh(self) -> str:
        self.count += 1
        return f"v{self.count}"

    def values(self, nodes: Sequence[Node]) -> Names:
        for node in graph.reachable(nodes, self.names, _needed_before):
            if node.op not in _CHEAP:
                self._name(node)
        return [self._name(node) for node in nodes]

    def _name(self, node: Node) -> Any:
        if node not in self.names:
            for arg in _needed_before(node):
                self._name(arg)
            self.names[node] = self.named(node)
        return self.names[node]

    def named(self, node: Node) -> Any:
        """Write a node whose arguments have their names."""
        if node.op == "result":
            return self.names[node.args[0]][node.detail]
        if node.op == "loop":
            return self._loop(node)
        if node.op == "when":
            condition, chosen, other = graph.parts_of_when(node)
            return self.branch(self.names[condition], chosen, other)
        return self.operation(node, [self.names[arg] for arg in node.args])

    @contextmanager
    def forgetting(self) -> Iterator[None]:
        """For the inside of a loop or a branch, whose names mean nothing after it."""
        outer, self.names = self.names, dict(self.names)
        yield
        self.names = outer

    def branch(self, condition: str, chosen: Sequence[Node], other: Sequence[Node]) -> Names:
        def inside() -> Names:
            with self.forgetting():
                return self.values(chosen)

        return self.masked_branch(condition, chosen, self.values(other), inside)

    def carrying(
        self, variables: Sequence[Node], first: Sequence[Node], step: Step, repeat: Repeat
    ) -> Names:
        """The last values of a loop's `variables`. `repeat` writes the loop around a body."""

        def body(names: Names) -> Names:
            with self.forgetting():
                return self.values(step(names))

        return repeat(variables, self.values(first), body)

    def _loop(self, node: Node) -> Names:
        carried, first, following, again = graph.parts_of_loop(node)

        def step(names: Names) -> list[Node]:
            self.names.update(zip(carried, names, strict=True))
            return [*following, again]

        return self.carrying(carried, first, step, self.loop)

    def write(self, kernel: Kernel) -> None:
        """The work of one group of lanes."""
        repeated = [*kernel.following, *[store.value for store in kernel.each]]
        self.values([*kernel.first, *_steady(repeated, TIME)])

        def step(names: Names) -> list[Node]:
            self.names.update(zip(kernel.carried, names, strict=True))
            self.store_all(kernel.each, self.values(repeated)[len(names) :])
            return kernel.following

        over_time = partial(self.over_time, kernel.backwards)
        last = self.carrying(kernel.carried, kernel.first, step, over_time)
        self.names.update(zip(kernel.carried, last, strict=True))
        self.store_all(kernel.last, self.values([store.value for store in kernel.last]))

    @abstractmethod
    def operation(self, node: Node, args: Names) -> str: ...

    @abstractmethod
    def store_all(self, stores: Sequence[Store], values: Names) -> None: ...

    @abstractmethod
    def loop(self, kinds: Sequence[Node], first: Names, body: Body) -> Names:
        """`body` gives the next values, then whether each lane goes on."""

    @abstractmethod
    def masked_branch(
        self, condition: str, kinds: Sequence[Node], other: Names, chosen: Callable[[], Names]
    ) -> Names: ...

    @abstractmethod
    def over_time(
        self, backwards: bool, kinds: Sequence[Node], first: Names, step: Body
    ) -> Names: ...

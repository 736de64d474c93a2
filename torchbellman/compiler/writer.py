"""Puts a graph in order for a device: what is done before each loop, and what only in a branch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torchbellman.compiler import graph
from torchbellman.compiler.graph import TIME, Node
from torchbellman.compiler.kernels import Kernel, Store

Names = list[str]
Body = Callable[[Names], Names]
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
            args = [self._name(arg) for arg in _needed_before(node)]
            if node.op == "result":
                self.names[node] = args[0][node.detail]
            elif node.op in ("loop", "when"):
                self.names[node] = self._loop(node) if node.op == "loop" else self._when(node)
            else:
                self.names[node] = self.operation(node, args)
        return self.names[node]

    def _within(self, nodes: Sequence[Node], known: Iterable[tuple[Node, str]] = ()) -> Names:
        outer, self.names = self.names, self.names | dict(known)
        found, self.names = self.values(nodes), outer
        return found

    def _loop(self, node: Node) -> Names:
        carried, first, following, again = graph.parts_of_loop(node)

        def body(names: Names) -> Names:
            return self._within([*following, again], zip(carried, names, strict=True))

        return self.loop(carried, self.values(first), body)

    def _when(self, node: Node) -> Names:
        condition, chosen, other = graph.parts_of_when(node)
        names = self.values(other)
        return self.branch(self.names[condition], chosen, names, lambda: self._within(chosen))

    def write(self, kernel: Kernel) -> None:
        """The work of one group of lanes."""
        repeated = [*kernel.following, *[store.value for store in kernel.each]]
        self.values([*kernel.first, *_steady(repeated, TIME)])

        def step(names: Names) -> Names:
            found = self._within(repeated, zip(kernel.carried, names, strict=True))
            self.store_all(kernel.each, found[len(names) :])
            return found[: len(names)]

        last = self.over_time(kernel, self.values(kernel.first), step)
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
    def branch(
        self, condition: str, kinds: Sequence[Node], other: Names, chosen: Callable[[], Names]
    ) -> Names: ...

    @abstractmethod
    def over_time(self, kernel: Kernel, first: Names, step: Body) -> Names: ...

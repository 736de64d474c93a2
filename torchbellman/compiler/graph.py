"""Arithmetic as a graph, with common terms shared and known zeros dropped.

A node is a single number, or a block: a matrix that a kernel keeps in memory. The operations here
work entry by entry, and broadcast. `blocks.py` has those that mix a block's entries.
"""

import itertools
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

Nodes = np.ndarray  # Of `Node`s.
Shape = tuple[int, ...]  # A block's rows and columns; empty for a single number.
# The bits of a node's scope, which say what it varies with. Each level of loops has a further one.
SERIES, TIME = 1, 2
_FLAGS = {"less", "at_most", "equal", "and", "or", "not", "assume"}
# These may give NaN or an infinity for ordinary numbers.
_NOT_ALWAYS_FINITE = {"divide", "log", "log1p", "sqrt", "power", "fmod", "lgamma", "polygamma"}
_order = itertools.count()


class UntraceableError(Exception):
    """Code that no kernel can hold. The message completes "since ..."."""


class Node:
    """A number, a flag or a block of them, in every lane. Nodes are younger than their arguments.

    A node may stand for any larger block that it broadcasts to, so a block of zeros is just 0.
    """

    __slots__ = ("args", "detail", "is_flag", "op", "order", "scope", "shape")

    def __init__(
        self,
        op: str,
        args: tuple["Node", ...],
        detail: Any,
        is_flag: bool,
        scope: int,
        shape: Shape = (),
    ) -> None:
        self.op, self.args, self.detail, self.shape = op, args, detail, shape
        self.is_flag, self.scope, self.order = is_flag, scope, next(_order)

    def __bool__(self) -> bool:
        raise TypeError("a node has no value yet")

    def __add__(self, other: Any) -> Any:
        return NotImplemented if type(other) is Nodes else add(self, other)

    def __sub__(self, other: Any) -> Any:
        return NotImplemented if type(other) is Nodes else subtract(self, other)

    def __mul__(self, other: Any) -> Any:
        return NotImplemented if type(other) is Nodes else multiply(self, other)

    def __truediv__(self, other: Any) -> "Node":
        return divide(self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> "Node":
        return subtract(other, self)

    def __rtruediv__(self, other: Any) -> "Node":
        return divide(other, self)

    def __neg__(self) -> "Node":
        return negative(self)

    def __abs__(self) -> "Node":
        return absolute(self)

    def __lt__(self, other: Any) -> "Node":
        return _compare("less", self, other)

    def __le__(self, other: Any) -> "Node":
        return _compare("at_most", self, other)

    def __gt__(self, other: Any) -> "Node":
        return _compare("less", other, self)

    def __ge__(self, other: Any) -> "Node":
        return _compare("at_most", other, self)

    def __and__(self, other: Any) -> "Node":
        return _connect("and", self, other)

    def __or__(self, other: Any) -> "Node":
        return _connect("or", self, other)

    def __invert__(self) -> "Node":
        return opposite(self)


class BlockOperation(ABC):
    """The detail of a node that mixes the entries of blocks. It holds the sizes involved."""

    @abstractmethod
    def of(self, *args: Node) -> Node:
        """The node for these arguments, simplified."""

    def shares(self, node: Node, cotangent: Node) -> Sequence[tuple[Node, Shape]]:
        """What a cotangent adds to that of each argument, and the shape that this stands for."""
        return ()


class _Known(threading.local):
    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], Node] = {}
        self.depth = 0
        self.keeps_domains = False


_known = _Known()


def count_nodes() -> int:
    """How many this thread has made."""
    return len(_known.nodes)


@contextmanager
def keeping_domains() -> Iterator[None]:
    """In here, `0 * log(x)` is not simplified to a number where it has none."""
    before, _known.keeps_domains = _known.keeps_domains, True
    try:
        yield
    finally:
        _known.keeps_domains = before


def broadcast(a: Shape, b: Shape) -> Shape:
    return (max(a[0], b[0]), max(a[1], b[1])) if a and b else a or b


def make(op: str, *args: Node, detail: Any = None, shape: Shape | None = None) -> Node:
    """Without a `shape`, it has that which its arguments broadcast to."""
    key = op, args, detail
    node = _known.nodes.get(key)
    if node is None:
        scope, widest = 0, Shape()
        for arg in args:
            scope |= arg.scope
            if arg.shape:
                widest = broadcast(widest, arg.shape)
        shape = widest if shape is None else shape
        is_flag = op in _FLAGS or (op == "select" and args[1].is_flag)
        node = _known.nodes[key] = Node(op, args, detail, is_flag, scope, shape)
    return node


def _leaf(op: str, key: Any, detail: Any, is_flag: bool, scope: int, shape: Shape = ()) -> Node:
    node = _known.nodes.get(key)
    if node is None:
        node = _known.nodes[key] = Node(op, (), detail, is_flag, scope, shape)
    return node


def constant(value: Any) -> Node:
    if type(value) is bool:
        return _leaf("constant", ("flag", value), value, True, 0)
    value = float(value)
    return _leaf("constant", ("number", value if value == value else None), value + 0.0, False, 0)


def load(array: str, entry: int, scope: int, shape: Shape = ()) -> Node:
    """From one of a kernel's arrays, for the lane's series and the current step.

    A block is read row by row, from this `entry` on.
    """
    return _leaf("load", (array, entry, scope, shape), (array, entry), False, scope, shape)


def laid_out(nodes: Iterable[Node]) -> Iterator[tuple[int, Node]]:
    """Each node with its first entry, in an array that holds them one after the other."""
    entry = 0
    for node in nodes:
        yield entry, node
        entry += math.prod(node.shape)


def count_entries(nodes: Iterable[Node]) -> int:
    return sum(math.prod(node.shape) for node in nodes)


def read_back(array: str, nodes: Iterable[Node], scope: int) -> dict[Node, Node]:
    """For each node, the load that gives it from an array in which they were `laid_out`."""
    loads = {node: load(array, entry, scope, node.shape) for entry, node in laid_out(nodes)}
    return {node: flag(stored) if node.is_flag else stored for node, stored in loads.items()}


def step_index() -> Node:
    return _leaf("time", ("time",), None, False, TIME)


def variable(scope: int = SERIES | TIME, is_flag: bool = False, shape: Shape = ()) -> Node:
    """A value that a loop carries, or that will be substituted."""
    return Node("variable", (), None, is_flag, scope, shape)


def spread(a: Node, shape: Shape) -> Node:
    """As a block of exactly this shape, for where nothing else says what shape it stands for."""
    if a.shape == shape or not shape:
        return a
    if a.is_flag:
        return flag(spread(number(a), shape))
    return make("spread", a, detail=shape, shape=shape)


def as_node(value: Any) -> Node:
    return value if type(value) is Node else constant(value)


def number(value: Any) -> Node:
    if type(value) is not Node:
        return constant(float(value))
    return select(value, 1.0, 0.0) if value.is_flag else value


def flag(value: Any) -> Node:
    node = as_node(value)
    return node if node.is_flag else ~equal(node, 0.0)


def is_constant(node: Node, value: float | bool) -> bool:
    return node.op == "constant" and node.detail == value


def zero_times(a: Node) -> Node:
    def may_not_be_finite(node: Node) -> bool:
        return node.op in _NOT_ALWAYS_FINITE or (
            node.op == "constant" and not math.isfinite(node.detail)
        )

    if _known.keeps_domains and any(map(may_not_be_finite, reachable([a]))):
        return make("zero_times", a)
    return constant(0.0)


def _in_order(a: Node, b: Node) -> tuple[Node, Node]:
    """The one order of commuting arguments, with a constant first."""
    if a.op != "constant" and (b.op == "constant" or b.order < a.order):
        return b, a
    return a, b


def add(a: Any, b: Any) -> Node:
    a, b = _in_order(number(a), number(b))
    if a.op == "constant":
        if b.op == "constant":
            return constant(a.detail + b.detail)
        if a.detail == 0:
            return b
    if b.op == "negative":
        return subtract(a, b.args[0])
    return subtract(b, a.args[0]) if a.op == "negative" else make("add", a, b)


def subtract(a: Any, b: Any) -> Node:
    a, b = number(a), number(b)
    if b.op in ("constant", "negative"):
        return add(a, negative(b))
    if a is b:
        return zero_times(a)
    if a.op == "negative":
        return negative(add(a.args[0], b))
    return negative(b) if is_constant(a, 0) else make("subtract", a, b)


def multiply(a: Any, b: Any) -> Node:
    a, b = _in_order(number(a), number(b))
    if a.op == "constant":
        if b.op == "constant":
            return constant(a.detail * b.detail)
        if a.detail in (0, 1):
            return b if a.detail else zero_times(b)
        if a.detail < 0:
            return negative(multiply(-a.detail, b))
        if b.op == "multiply" and b.args[0].op == "constant" and a.detail in (0.5, 2):
            return multiply(a.detail * b.args[0].detail, b.args[1])
    if a.op == "negative":
        return negative(multiply(a.args[0], b))
    return negative(multiply(a, b.args[0])) if b.op == "negative" else make("multiply", a, b)


def divide(a: Any, b: Any) -> Node:
    a, b = number(a), number(b)
    if b.op == "constant":
        if a.op == "constant":
            with np.errstate(all="ignore"):
                return constant(np.float64(a.detail) / b.detail)
        if abs(math.frexp(b.detail)[0]) == 0.5:
            return multiply(1 / b.detail, a)
    if is_constant(a, 0):
        return zero_times(divide(1.0, b)) if _known.keeps_domains else a
    return make("divide", a, b)


def negative(a: Any) -> Node:
    a = number(a)
    if a.op == "constant":
        return constant(-a.detail)
    return a.args[0] if a.op == "negative" else make("negative", a)


def absolute(a: Any) -> Node:
    a = number(a)
    if a.op == "constant":
        return constant(abs(a.detail))
    if a.op in ("absolute", "exp"):
        return a
    return absolute(a.args[0]) if a.op == "negative" else make("absolute", a)


def _compare(op: str, a: Any, b: Any) -> Node:
    a, b = number(a), number(b)
    if a.op == b.op == "constant":
        x, y = a.detail, b.detail
        return constant(x < y if op == "less" else x <= y if op == "at_most" else x == y)
    if b.op == "constant" and a.op == "select" and a.args[1].op == a.args[2].op == "constant":
        return select(a.args[0], _compare(op, a.args[1], b), _compare(op, a.args[2], b))
    return make(op, *(_in_order(a, b) if op == "equal" else (a, b)))


def equal(a: Any, b: Any) -> Node:
    return _compare("equal", a, b)


def _connect(op: str, a: Any, b: Any) -> Node:
    a, b = _in_order(flag(a), flag(b))
    if a.op == "constant":
        return b if a.detail == (op == "and") else a
    return a if a is b else make(op, a, b)


def opposite(a: Any) -> Node:
    a = flag(a)
    if a.op == "constant":
        return constant(not a.detail)
    return a.args[0] if a.op == "not" else make("not", a)


def select(condition: Any, chosen: Any, other: Any) -> Node:
    condition, chosen, other = flag(condition), as_node(chosen), as_node(other)
    if chosen.is_flag != other.is_flag:
        chosen, other = number(chosen), number(other)
    if condition.op == "constant":
        return chosen if condition.detail else other
    if condition.op == "not":
        return select(condition.args[0], other, chosen)
    if chosen.op == "select" and chosen.args[0] is condition:
        chosen = chosen.args[1]
    if other.op == "select" and other.args[0] is condition:
        other = other.args[2]
    if chosen is not other and chosen.is_flag:
        return (condition & chosen) | (~condition & other)
    return chosen if chosen is other else make("select", condition, chosen, other)


def detached(a: Node) -> Node:
    """The same value with no derivative."""
    return a if a.is_flag or a.op in ("constant", "detach") else make("detach", a)


def kept(a: Node) -> Node:
    """The same value with no derivative, which the adjoint reads back rather than compute again."""
    return a if a.op == "constant" else make("keep", a)


def rounded(a: Node, to_float32: bool) -> Node:
    """The value as torch stores it. Nothing is simplified, or fused, across this node."""
    return make("rounded", a, detail=to_float32)


def marked(a: Node) -> Node:
    """The same value as a node of its own, in which a partial derivative can be taken."""
    return Node("mark", (a,), None, False, a.scope, a.shape)


def assume(condition: Node) -> Node:
    """A flag that holds in every lane that passes a gradient."""
    return condition if condition.op == "constant" else make("assume", condition)


class Loop(NamedTuple):
    """Of a node whose arguments are the carried values, their firsts, their nexts and a flag.

    `pull_back` takes that node, its results' cotangents and the nodes that need one.
    """

    bit: int
    pull_back: Callable[[Node, list[Node], Container[Node]], list[tuple[Node, Node]]] | None


def parts_of_loop(loop: Node) -> tuple[Sequence[Node], Sequence[Node], Sequence[Node], Node]:
    count, args = len(loop.args) // 3, loop.args
    return args[:count], args[count : 2 * count], args[2 * count : -1], args[-1]


def _results(joint: Node, kinds: Sequence[Node]) -> list[Node]:
    return [
        Node("result", (joint,), i, v.is_flag, joint.scope, broadcast(v.shape, joint.shape))
        for i, v in enumerate(kinds)
    ]


def _loop(args: Sequence[Node], detail: Loop) -> list[Node]:
    scope = 0
    for arg in args:
        scope |= arg.scope
    joint = Node("loop", tuple(args), detail, False, scope & (detail.bit - 1))
    return _results(joint, parts_of_loop(joint)[0])


def repeat(
    first: Sequence[Any],
    body: Callable[[list[Node]], tuple[Sequence[Any], Node]],
    pull_back: Any = None,
) -> list[Node]:
    """Each lane runs `body`, which gives the next values, until its flag is false."""
    start, bit = [as_node(value) for value in first], 4 << _known.depth
    carried = [variable(bit, value.is_flag, value.shape) for value in start]
    _known.depth += 1
    following, again = body(carried)
    _known.depth -= 1
    return _loop([*carried, *start, *map(as_node, following), again], Loop(bit, pull_back))


def when(
    condition: Node, chosen: Sequence[Any], other: Sequence[Any], is_rare: bool = True
) -> list[Node]:
    """`select`, without the work for `chosen` if no lane wants it. It has no derivative.

    What does not change in a loop is done before that loop, unless the condition `is_rare`.
    """
    pairs = []
    for a, b in zip(map(as_node, chosen), map(as_node, other), strict=True):
        shape = broadcast(a.shape, b.shape)
        pairs.append((spread(a, shape), spread(b, shape)))
    differing = list(dict.fromkeys((a, b) for a, b in pairs if a is not b))
    if condition.op == "constant" or not differing:
        return [select(condition, a, b) for a, b in pairs]
    firsts, seconds = zip(*differing, strict=True)
    joint = make("when", condition, *firsts, *seconds, detail=is_rare, shape=condition.shape)
    results = dict(zip(differing, _results(joint, firsts), strict=True))
    return [a if a is b else results[a, b] for a, b in pairs]


def parts_of_when(joint: Node) -> tuple[Node, Sequence[Node], Sequence[Node]]:
    count = len(joint.args) // 2
    return joint.args[0], joint.args[1 : count + 1], joint.args[count + 1 :]


def reachable(
    roots: Iterable[Node],
    known: Container[Node] = (),
    below: Callable[[Node], Iterable[Node]] = attrgetter("args"),
) -> list[Node]:
    """All that `roots` need, oldest first, except `known` nodes and what lies behind them."""
    seen: set[Node] = set()
    waiting = list(roots)
    while waiting:
        node = waiting.pop()
        if node not in seen and node not in known:
            seen.add(node)
            waiting.extend(below(node))
    return sorted(seen, key=attrgetter("order"))


def depending_on(sources: Iterable[Node], roots: Iterable[Node]) -> set[Node]:
    """`sources`, and what `roots` need that is computed from them."""
    found = set(sources)
    for node in reachable(roots, found):
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


Builders = Mapping[str, Callable[..., Node]]
_BUILDERS: dict[str, Callable[..., Node]] = {
    "add": add,
    "subtract": subtract,
    "multiply": multiply,
    "divide": divide,
    "negative": negative,
    "absolute": absolute,
    "less": lambda a, b: _compare("less", a, b),
    "at_most": lambda a, b: _compare("at_most", a, b),
    "equal": equal,
    "and": lambda a, b: _connect("and", a, b),
    "or": lambda a, b: _connect("or", a, b),
    "not": opposite,
    "select": select,
    "detach": detached,
    "keep": kept,
    "mark": marked,
    "assume": assume,
    "time": step_index,
    "spread": spread,
}


def rebuild(
    roots: Iterable[Node],
    swaps: Mapping[Node, Node] | None = None,
    builders: Builders | None = None,
) -> list[Node]:
    """`roots` with some nodes swapped and some operations built otherwise, simplified anew."""
    roots, made = list(roots), dict[Node, Any](swaps or {})
    build = {**_BUILDERS, **(builders or {})}
    for node in reachable(roots, made):
        op, args = node.op, [made[arg] for arg in node.args]
        if op in build:
            made[node] = build[op](*args) if node.detail is None else build[op](*args, node.detail)
        elif op == "constant":
            made[node] = constant(node.detail)
        elif op == "load":
            made[node] = load(node.detail[0], node.detail[1], node.scope, node.shape)
        elif op == "variable":
            made[node] = node
        elif op == "result":
            made[node] = args[0][node.detail]
        elif op == "loop":
            made[node] = _loop(args, node.detail)
        elif op == "when":
            count = len(args) // 2
            made[node] = when(args[0], args[1 : count + 1], args[count + 1 :], node.detail)
        elif isinstance(node.detail, BlockOperation):
            made[node] = node.detail.of(*args)
        else:
            made[node] = make(op, *args, detail=node.detail)
    return [spread(made[root], root.shape) for root in roots]


def substituted(roots: Iterable[Node], swaps: Mapping[Node, Node]) -> list[Node]:
    """Unlike `rebuild`, it leaves alone the loops and marks that do not depend on the swaps."""
    roots = list(roots)
    changing = depending_on(swaps, roots)
    same = {node: node for node in reachable(roots) if node not in changing}
    return rebuild(roots, {**same, **swaps})


def as_array(nodes: Iterable[Any], shape: Sequence[int] = (-1,)) -> Nodes:
    return np.fromiter(map(as_node, nodes), object).reshape(shape)


def elementwise(function: Callable[..., Any], *arrays: Any) -> Nodes:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)

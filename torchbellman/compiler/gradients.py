"""Reverse-mode derivatives of a graph, as more of the same graph."""

from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

from torchbellman.compiler import blocks, graph
from torchbellman.compiler.functions import FUNCTIONS, PAIRS, sign
from torchbellman.compiler.graph import BlockOperation, Node, Shape, constant, is_constant, select

Seeds = Iterable[tuple[Node, Node]]


def is_opaque(node: Node) -> bool:
    """Whether the adjoint can neither differentiate it nor compute it again."""
    return node.op == "keep" or (node.op == "loop" and node.detail.pull_back is None)


def varying_with(sources: Iterable[Node], roots: Iterable[Node]) -> set[Node]:
    """The nodes behind `roots` that have a derivative in `sources`."""
    found = set(sources)
    for node in graph.reachable(roots, found):
        if not (
            node.is_flag or node.op == "detach" or is_opaque(node) or found.isdisjoint(node.args)
        ):
            found.add(node)
    return found


def _shares(node: Node, cotangent: Node) -> Sequence[Any]:
    """What a cotangent adds to that of each argument."""
    op, args = node.op, node.args
    if op == "multiply":
        return cotangent * args[1], cotangent * args[0]
    if op in ("add", "mark", "rounded", "spread"):
        return cotangent, cotangent
    if op == "subtract":
        return cotangent, -cotangent
    if op == "negative":
        return (-cotangent,)
    if op == "select":
        return None, select(args[0], cotangent, 0.0), select(args[0], 0.0, cotangent)
    if op == "divide":
        share = cotangent * (1 / args[1])
        return share, -share * node
    if op == "absolute":
        return (cotangent * sign(args[0]),)
    if op in PAIRS:
        return [cotangent * slope for slope in PAIRS[op].slopes(args[0], args[1], node)]
    return (cotangent * FUNCTIONS[op].slope(args[0], node),)


def pull_back(
    seeds: Seeds, varying: Container[Node], is_end: Callable[[Node], bool]
) -> dict[Node, Node]:
    """From cotangents of some nodes, through the `varying` ones, to those of the ends."""
    cotangents: dict[Node, Any] = {}

    def credit(pairs: Seeds) -> None:
        for node, share in pairs:
            if node in varying and not is_constant(share, 0):
                cotangents[node] = cotangents[node] + share if node in cotangents else share

    def below(node: Node) -> Iterable[Node]:
        return () if is_end(node) else [arg for arg in node.args if arg in varying]

    def credit_arguments(node: Node, shares: Iterable[tuple[Any, Shape]]) -> None:
        """An argument that was broadcast gets the sum over the entries that it stood for."""
        for arg, (share, shape) in zip(node.args, shares, strict=False):
            if arg in varying:
                credit([(arg, blocks.summed(share, shape, arg.shape))])

    credit(seeds)
    ends = {}
    # The cotangents of a block's entries are put together once, rather than added one by one.
    of_entries: dict[Node, dict[tuple[int, int], Node]] = {}
    for node in reversed(graph.reachable(cotangents, below=below)):
        if node in of_entries:
            credit([(node, blocks.stacked(of_entries.pop(node), node.shape))])
        cotangent = cotangents.pop(node, None)
        if cotangent is None:
            continue
        if is_end(node):
            ends[node] = cotangent
        elif node.op == "result":
            loop = node.args[0]
            of_results = cotangents.setdefault(loop, [constant(0.0)] * (len(loop.args) // 3))
            of_results[node.detail] = cotangent
        elif node.op == "loop":
            credit(node.detail.pull_back(node, cotangent, varying))
        elif node.op == "entry":
            of_entries.setdefault(node.args[0], {})[node.detail.place] = cotangent
        elif isinstance(node.detail, BlockOperation):
            credit_arguments(node, node.detail.shares(node, cotangent))
        elif node.shape:
            credit_arguments(node, [(share, node.shape) for share in _shares(node, cotangent)])
        else:
            credit(zip(node.args, _shares(node, cotangent), strict=False))
    return ends


def gradient(value: Node, sources: Sequence[Node]) -> list[Node]:
    ends = set(sources)
    found = pull_back([(value, constant(1.0))], varying_with(ends, [value]), ends.__contains__)
    return [found.get(source, constant(0.0)) for source in sources]


def sum_over(last: Node, terms: Callable[[Node], Sequence[Node]], width: int) -> list[Node]:
    """The sums of `width` `terms` of k = 0, 1, ..., `last`, as a loop with derivatives."""

    def body(carried: list[Node]) -> tuple[list[Node], Node]:
        index, *sums = carried
        added = [total + term for total, term in zip(sums, terms(index), strict=True)]
        return [index + 1, *added], index < last

    return graph.repeat([0.0] * (width + 1), body, _pull_back_sums)[1:]


def _pull_back_sums(
    loop: Node, cotangents: list[Node], varying: Container[Node]
) -> list[tuple[Node, Node]]:
    carried, _, following, again = graph.parts_of_loop(loop)
    seeds, bit = zip(following, cotangents, strict=True), loop.detail.bit
    shares = pull_back(seeds, varying, lambda node: node.scope < bit)

    def terms(index: Node) -> list[Node]:
        return graph.substituted(shares.values(), {carried[0]: index})

    return list(zip(shares, sum_over(again.args[1], terms, len(shares)), strict=True))

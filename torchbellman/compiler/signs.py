"""Proves from its graph that a value is never negative, or never positive."""

from collections.abc import Container

from torchbellman.compiler import graph
from torchbellman.compiler.graph import Node

_NEVER_NEGATIVE = ("exp", "sigmoid", "softplus", "sqrt", "absolute")
_KEEPING_THE_SIGN = ("detach", "mark", "rounded")
Sign = int | None  # 0 for a zero, and `None` if it is not known.


def _of_a_sum(a: Sign, b: Sign) -> Sign:
    if a is None or b is None or a * b < 0:
        return None
    return a or b


def _of_a_product(a: Sign, b: Sign) -> Sign:
    return 0 if 0 in (a, b) else None if a is None or b is None else a * b


def _sign(node: Node, args: list[Sign]) -> Sign:
    op = node.op
    if op == "constant":
        return (node.detail > 0) - (node.detail < 0)
    if op == "zero_times":
        return 0
    if op in _NEVER_NEGATIVE or (op == "multiply" and node.args[0] is node.args[1]):
        return 1
    if op in _KEEPING_THE_SIGN:
        return args[0]
    if op in ("multiply", "divide"):
        return _of_a_product(args[0], args[1])
    if op == "negative":
        return _of_a_product(-1, args[0])
    if op == "subtract":
        return _of_a_sum(args[0], _of_a_product(-1, args[1]))
    return _of_a_sum(args[-2], args[-1]) if op in ("add", "select") else None


def sign_of(value: Node, never_negative: Container[Node] = ()) -> Sign:
    """Wherever it is a number, given that these nodes are `never_negative`."""
    signs: dict[Node, Sign] = {}
    for node in graph.reachable([value]):
        known = _sign(node, [signs[arg] for arg in node.args])
        signs[node] = 1 if node in never_negative else known
    return signs[value]

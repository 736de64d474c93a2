"""Nodes are float64. Where torch's other types would give another number, they are imitated.

That is so for integers, which wrap around; and in front of a jump, where a last bit decides:
`t > 0.3` is false at t = 0.3 only if both sides are rounded alike.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbellman.compiler import functions as fn
from torchbellman.compiler import graph
from torchbellman.compiler.graph import Node, UntraceableError, elementwise, select

# Beyond this, float64 does not hold every whole number.
LARGEST_INTEGER = 2**53
_SUMS = {"add", "sub", "rsub"}
_OF_TWO = {*_SUMS, "mul", "div", "floor_divide", "remainder", "fmod", "atan2"}
_OF_TWO |= {"lt", "le", "gt", "ge", "eq", "ne"}
# At round arguments torch has these exactly, and the kernels only to the last bit or two.
_INEXACT = {"log2", "log10", "exp2"}


def refuse_complex(tensor: Tensor) -> None:
    if tensor.is_complex():
        raise UntraceableError("it computes with complex numbers")


def _wrapped(dtype: torch.dtype, x: Node) -> Node:
    if dtype == torch.int64:
        return x
    least, span = torch.iinfo(dtype).min, 2 ** torch.iinfo(dtype).bits
    return x - span * fn.floor((x - least) / span)


def _rounded(dtype: torch.dtype, x: Node) -> Node:
    if dtype not in (torch.float32, torch.float64):
        raise UntraceableError(f"it compares or rounds numbers of {dtype}")
    return graph.rounded(graph.number(x), dtype == torch.float32)


def _held_in(dtype: torch.dtype, nodes: Any, is_exact: bool) -> Any:
    if dtype == torch.bool or dtype.is_complex or (dtype.is_floating_point and not is_exact):
        return nodes
    hold = _rounded if dtype.is_floating_point else _wrapped
    return elementwise(lambda node: hold(dtype, graph.as_node(node)), nodes)


def as_operands(name: str, nodes: list[Any], args: Sequence[Any], is_exact: bool) -> list[Any]:
    """The `nodes` of an operator's `args`, in the type to which torch converts both."""
    if name not in _OF_TWO:
        return nodes
    dtype = torch.result_type(args[0], args[1])
    if name in ("div", "atan2") and not dtype.is_floating_point:
        return nodes
    return [*map(partial(_held_in, dtype, is_exact=is_exact), nodes[:2]), *nodes[2:]]


def as_result(name: str, nodes: Any, given: list[Tensor], result: Tensor, is_exact: bool) -> Any:
    """The `nodes` that an operator's rule made of the `given` tensors, in the type of `result`."""
    if isinstance(nodes, list):
        return [as_result(name, nodes[0], given, result, is_exact), *nodes[1:]]
    is_power = name == "pow" and any(node.op == "power" for node in nodes.flat)
    is_whole = not (result.is_floating_point() or result.dtype == torch.bool)
    if (is_exact or is_whole) and (name in _INEXACT or is_power):
        raise UntraceableError(f"it compares or rounds the result of {name}")
    if is_whole and name not in ("to_copy", "copy") and given[0].is_floating_point():
        raise UntraceableError(f"it takes {name} of fractions as whole numbers")
    if is_whole and name in ("mul", "pow", "prod", "cumprod"):
        nodes = elementwise(_unless_out_of_range, nodes)
    return _held_in(result.dtype, nodes, is_exact)


def _unless_out_of_range(x: Node) -> Node:
    """Of a product of integers. A negative power is cut to a whole number, as in torch."""
    return select(abs(x) < 1, 0.0, select(abs(x) <= LARGEST_INTEGER, x, math.nan))

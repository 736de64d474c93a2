"""What torch's operators do to blocks. A tensor's last two axes are a block's rows and columns.

An operator that has no rule here works on the block's single entries, by `operators.py`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbellman.compiler import blocks, graph
from torchbellman.compiler.blocks import Part, Product, Region, transposed
from torchbellman.compiler.graph import Node, Nodes, Shape, as_array, constant, number
from torchbellman.compiler.tracing.pointwise import POINTWISE

# Vectors and matrices up to this size are quicker in registers, entry by entry.
LARGEST_UNROLLED = 4


def _shape(sizes: Sequence[int]) -> Shape:
    return (1, 1, *sizes)[-2:]


def shape_of(tensor: Tensor) -> Shape:
    return _shape(tensor.shape)


def fits(tensor: Tensor) -> bool:
    """Whether a block can hold it."""
    return 0 < tensor.numel() == math.prod(shape_of(tensor)) and not tensor.is_complex()


def is_large(tensor: Tensor) -> bool:
    return max(shape_of(tensor)) > LARGEST_UNROLLED and fits(tensor)


def stacked(nodes: Nodes, shape: Shape) -> Node:
    is_flag = nodes.flat[0].is_flag
    entries = dict(zip(np.ndindex(shape), map(number, nodes.flat), strict=True))
    block = blocks.stacked(entries, shape)
    return graph.flag(block) if is_flag else block


def constant_block(tensor: Tensor) -> Node:
    values = tensor.reshape(shape_of(tensor)).double().numpy()
    if (values == values.flat[0]).all():
        block = constant(values.flat[0])
    else:
        entries = {(int(i), int(j)): constant(values[i, j]) for i, j in np.argwhere(values)}
        block = blocks.stacked(entries, values.shape)
    return graph.flag(block) if tensor.dtype == torch.bool else block


def _places(owner: Tensor, view: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column in the `owner`'s block of each entry of a `view` of it."""
    numbers = torch.arange(owner.numel())
    numbers = numbers.as_strided(view.shape, view.stride(), view.storage_offset())
    return np.divmod(numbers.numpy(), shape_of(owner)[1])


def entries_of(owner: Tensor, block: Node, view: Tensor) -> Nodes:
    rows, columns = [indices.ravel().tolist() for indices in _places(owner, view)]
    return as_array(map(blocks.entry, [block] * len(rows), rows, columns), tuple(view.shape))


def view_of(owner: Tensor, block: Node, view: Tensor) -> Node | None:
    """`None` unless it is a rectangle, a diagonal, or the transpose of one of those."""
    rows, columns = [indices.reshape(shape_of(view)) for indices in _places(owner, view)]
    strides = (0, 0, *view.stride())[-2:]
    distinct = tuple(slice(1 if stride == 0 else None) for stride in strides)
    rows, columns, whole = rows[distinct], columns[distinct], shape_of(owner)
    start = int(rows[0, 0]), int(columns[0, 0])
    if rows.size == 1:
        return blocks.entry(block, *start)
    for is_turned in (False, True):
        down, across = [
            (indices - indices[0, 0]).T if is_turned else indices - indices[0, 0]
            for indices in (rows, columns)
        ]
        grid = np.indices(down.shape)
        is_diagonal = len(down) == 1 and (down == grid[1]).all()
        if (across == grid[1]).all() and (is_diagonal or (down == grid[0]).all()):
            part = Part(Region(whole, start, down.shape, bool(is_diagonal))).of(block)
            return transposed(part) if is_turned else part
    return None


class Block(NamedTuple):
    """An operand, and the sizes of its tensor."""

    node: Node
    sizes: Sequence[int]

    @property
    def shape(self) -> Shape:
        return _shape(self.sizes)


def _product(a: Block, b: Block) -> list[Node]:
    return [Product(a.shape[0], a.shape[1], b.shape[1]).of(a.node, b.node)]


def _times_vector(a: Block, vector: Block) -> list[Node]:
    return [transposed(Product(a.shape[0], a.shape[1], 1).of(a.node, transposed(vector.node)))]


def _sum(x: Block, dim: Any = None, keepdim: bool = False, **_: Any) -> list[Node]:
    count = len(x.sizes)
    axes = {
        axis % count - count for axis in ([dim] if isinstance(dim, int) else dim or range(count))
    }
    wanted = tuple(1 if axis in axes else x.shape[axis] for axis in (-2, -1))
    total = blocks.summed(number(x.node), x.shape, wanted)
    return [transposed(total) if -1 in axes and not keepdim else total]


def _any(x: Block, *where: Any, **options: Any) -> list[Node]:
    return [_sum(x._replace(node=graph.flag(x.node)), *where, **options)[0] > 0]


def _all(x: Block, *where: Any, **options: Any) -> list[Node]:
    return [~_any(x._replace(node=~x.node), *where, **options)[0]]


def _solve(matrix: Block, right: Block, **_: Any) -> list[Any]:
    return [blocks.solve(matrix.node, right.node, *right.shape), None, None, constant(0.0)]


def _cholesky(matrix: Block, **_: Any) -> list[Node]:
    root, exists = blocks.cholesky(matrix.node, matrix.shape[0])
    return [root, ~exists]


_RULES: dict[str, Callable[..., list[Any]]] = {
    "detach": lambda x: [graph.detached(x.node)],
    **dict.fromkeys(("clone", "to_copy"), lambda x, **_: [x.node]),
    **dict.fromkeys(("mm", "bmm"), _product),
    **dict.fromkeys(("mv", "dot"), _times_vector),
    "sum": _sum,
    "any": _any,
    "all": _all,
    "diag_embed": lambda x: [blocks.diagonal_matrix(x.node, x.shape[1])],
    "linalg_solve_ex": _solve,
    "linalg_cholesky_ex": _cholesky,
}


def _plain_name(name: str) -> str:
    return name.replace("bitwise", "logical")


def has_rule(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """The rules take only the options that the library's own code gives."""
    if name == "to_copy":
        return kwargs.get("dtype", torch.float64).is_floating_point
    if name == "linalg_solve_ex":
        return args[0].ndim == args[1].ndim and not kwargs
    if name in ("diag_embed", "linalg_cholesky_ex"):
        return len(args) == 1 and not kwargs
    if name.startswith("bitwise") and args[0].dtype != torch.bool:
        return False
    return name in _RULES or _plain_name(name) in POINTWISE


def apply(name: str, args: list[Any], kwargs: dict[str, Any]) -> list[Node | None]:
    """The nodes of an operator's results. `None` stands for one that must not be read."""
    if name in _RULES:
        return _RULES[name](*args, **kwargs)

    def node_of(value: Any) -> Any:
        if isinstance(value, Block):
            return value.node
        return constant(value) if isinstance(value, (int, float)) else value

    operands = list(map(node_of, args))
    if name == "mul" and not any(node.is_flag for node in operands):
        return [blocks.scaled(*operands)]
    return [POINTWISE[_plain_name(name)](*operands, **kwargs)]

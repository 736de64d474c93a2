"""Traces a step for the layout of its inputs, once in a process."""

from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from torchbellman.compiler import graph
from torchbellman.compiler.kernels import Array
from torchbellman.compiler.memo import Memo
from torchbellman.compiler.passes import Tensors
from torchbellman.compiler.program import Program
from torchbellman.compiler.recursion import Recursion
from torchbellman.compiler.tracing import unrolling
from torchbellman.compiler.tracing.block_operators import is_large

# For each entry of an input: 0 or 1 if it is known to have that value, and otherwise `None`.
Structure = tuple[int | None, ...]
_programs: Memo[Program] = Memo()
# Where these are not learned, their zeros and ones are structure, which the kernel may count on.
_STRUCTURED = (
    *("transition matrix", "transition intercept", "matrix", "loading"),
    *("observation design", "observation intercept", "observation weight", "offsets"),
)
# Stands between an input's name and its regime.
OF_REGIME = " of regime "


def _structure_of(tensor: Tensor) -> Structure:
    return tuple([int(v) if v in (0, 1) else None for v in tensor.flatten().tolist()])


def symbols(name: str, array: Array, structure: Structure = ()) -> graph.Nodes:
    """The nodes of one series and step of an input."""
    nodes = unrolling.loads(name, (1,) * len(array.axes) + array.shape, array.scope)
    for entry, value in enumerate(structure):
        if value is not None:
            nodes.flat[entry] = graph.constant(value)
    return graph.elementwise(graph.flag, nodes) if array.dtype == torch.bool else nodes


def _as_traced(name: str, array: Array, structure: Structure) -> Tensor:
    shape = (1,) * len(array.axes) + array.shape
    if not unrolling.is_block(torch.empty(shape)):
        return unrolling.lifted(symbols(name, array, structure))
    block = graph.load(name, 0, array.scope, (1, *shape)[-2:])
    return unrolling.from_pieces([graph.flag(block) if array.dtype == torch.bool else block], shape)


def program_for(
    key: Hashable,
    tensors: Tensors,
    arrays: dict[str, Array],
    build: Callable[[Tensors], list[Recursion]],
    in_blocks: bool = False,
) -> Program:
    """`key` stands for all that shapes what `build` makes, besides the inputs' layout."""
    structures = {
        name: _structure_of(tensors[name])
        for name in arrays
        if name.partition(OF_REGIME)[0] in _STRUCTURED
        if not (arrays[name].scope or tensors[name].requires_grad)
        if tensors[name].is_cpu and not (in_blocks and is_large(tensors[name]))
    }

    def make() -> Program:
        with unrolling.unrolling(), unrolling.keeping_blocks(in_blocks):
            given = {k: _as_traced(k, array, structures.get(k, ())) for k, array in arrays.items()}
            return Program(build(given), arrays)

    whole = key, in_blocks, tuple(arrays.items()), tuple(structures.items())
    return _programs.get(whole, lambda: unrolling.apart(make))

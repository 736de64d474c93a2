"""Runs torch code on small tensors, and follows each entry of them as a node.

Nodes are kept by storage, so views and writes in place need no rules. A tensor whose storage has
none is a constant. Inside `keeping_blocks`, a large vector or matrix is followed as one node.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from torch import Tensor

from torchbellman.compiler import graph
from torchbellman.compiler.graph import Node, Nodes, UntraceableError, as_array, elementwise
from torchbellman.compiler.loading import without_collection
from torchbellman.compiler.tracing import block_operators, number_types, operators
from torchbellman.compiler.tracing.pointwise import POINTWISE, ties_of_clamps, truncate
from torchbellman.maths.torch_internals import Intercepting, describe_operator

Result = TypeVar("Result")
_MOST_NODES = 400_000
# Views that are more than another order of the same entries.
_NO_PLAIN_VIEWS = {"neg_view", "conj", "set_", "resize_", "resize_as_"}
_current = threading.local()
# Torch keeps a global record of its dispatch modes, and a forked child must not inherit the lock.
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _mapped(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return [_mapped(function, part) for part in value]
    return function(value) if isinstance(value, Tensor) else value


def tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, (list, tuple)):
        return [tensor for part in value for tensor in tensors_in(part)]
    return [value] if isinstance(value, Tensor) else []


class UsersCall(NamedTuple):
    """One torch call of a user's. The Python `numbers` among its operands stand for nodes, and are
    noted as `used`. If it `is_exact`, its results are rounded just as torch rounds them."""

    numbers: dict[float, Node]
    used: set[float]
    is_exact: bool


class _Unroller(Intercepting):
    def __init__(self) -> None:
        super().__init__()
        # Each tensor is held, so that its address is not used again.
        self.memory: dict[int, tuple[Tensor, Nodes]] = {}
        # Likewise for those that are one block, until something needs their single entries.
        self.blocks: dict[int, tuple[Tensor, Node]] = {}
        self.keeps_blocks = False
        # What `detach` shares between two tensors is held twice here, and so must not change.
        self.shared: set[int] = set()
        self.is_paused = False
        self.ties = ties_of_clamps()
        self.call: UsersCall | None = None

    def is_followed(self, tensor: Tensor) -> bool:
        address = _address(tensor)
        return tensor.numel() > 0 and (address in self.memory or address in self.blocks)

    def is_block(self, tensor: Tensor) -> bool:
        return self.keeps_blocks and block_operators.is_large(tensor)

    def read_block(self, tensor: Tensor) -> Node:
        """As a block of `block_operators.shape_of`, or as a node that broadcasts to that."""
        if not self.is_followed(tensor):
            return block_operators.constant_block(tensor)
        if _address(tensor) in self.blocks:
            found = block_operators.view_of(*self.blocks[_address(tensor)], tensor)
            if found is not None:
                return found
        return block_operators.stacked(self.read(tensor), block_operators.shape_of(tensor))

    def write_block(self, tensor: Tensor, node: Node) -> None:
        """Of a contiguous tensor that has its storage to itself."""
        node = graph.flag(node) if tensor.dtype == torch.bool else graph.number(node)
        if block_operators.is_large(tensor):
            self.blocks[_address(tensor)] = tensor, node
        else:
            self.write(tensor, block_operators.entries_of(tensor, node, tensor))

    def view(self, tensor: Tensor) -> Nodes:
        if _address(tensor) in self.blocks:
            owner, block = self.blocks.pop(_address(tensor))
            cells = block_operators.entries_of(owner, block, owner).ravel()
            self.memory[_address(tensor)] = owner, cells
        owner, cells = self.memory[_address(tensor)]
        if owner.dtype != tensor.dtype:
            raise UntraceableError("it reads a tensor's bytes as another type")
        strides = [stride * cells.itemsize for stride in tensor.stride()]
        return as_strided(cells[tensor.storage_offset() :], tuple(tensor.shape), strides)

    def read(self, tensor: Tensor) -> Nodes:
        number_types.refuse_complex(tensor)
        if not self.is_followed(tensor):
            return as_array(tensor.flatten().tolist(), tuple(tensor.shape))
        if _address(tensor) in self.blocks:
            return block_operators.entries_of(*self.blocks[_address(tensor)], tensor)
        nodes = self.view(tensor).copy()
        if any(node is None for node in nodes.flat):
            raise UntraceableError("it uses a by-product of a factorisation, or an arg max")
        return nodes

    def follow(self, tensor: Tensor, keep_values: bool) -> None:
        if not self.is_followed(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            whole = tensor.as_strided((size,), (1,), 0)
            cells = self.read(whole) if keep_values else np.full(size, None, object)
            self.memory[_address(tensor)] = tensor, cells

    def write(self, tensor: Tensor, nodes: Any) -> None:
        """`None` leaves it with entries that must not be read."""
        if tensor.numel():
            self.follow(tensor, keep_values=False)
            if nodes is not None:
                nodes = operators.converted(nodes, tensor.dtype == torch.bool)
                whole = nodes.size == tensor.numel()
                self.view(tensor)[...] = nodes.reshape(tuple(tensor.shape)) if whole else nodes

    def intercept(self, operator: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if torch.Tag.nondeterministic_seeded in operator.tags:
            raise UntraceableError("it draws random numbers")
        if self.is_paused:
            return operator(*args, **kwargs)
        name, writes, is_view = describe_operator(operator)
        if writes:
            self._allow_writing(name, args[0])
        given = tensors_in([*args, *kwargs.values()])
        has_numbers = self.call is not None and bool(self.call.numbers)
        if has_numbers and name in operators.FILLING:
            return self._written(operator(*args, **kwargs), self._operand(args[-1]))
        if not (any(map(self.is_followed, given)) or (has_numbers and name in POINTWISE)):
            return operator(*args, **kwargs)
        if self.keeps_blocks and not writes and (name == "detach" or not is_view):
            found = self._in_blocks(name, operator, args, kwargs)
            if found is not None:
                return found
        if name == "detach":
            result = self._written(args[0].clone(), elementwise(graph.detached, self.read(args[0])))
            self.shared |= {_address(args[0]), _address(result)}
            return result
        if name in operators.SHAPED or name == "linalg_check_errors":
            return operator(*args, **kwargs)
        if is_view and name not in _NO_PLAIN_VIEWS:
            return operator(*args, **kwargs)
        name = name.removesuffix("_")
        nodes = self._by_its_rule(name, operator, args, kwargs)
        if writes and args[0].numel():
            self.follow(args[0], keep_values=True)
        result = operator(*args, **kwargs)
        if self.call is not None and name not in operators.MOVING:
            first = tensors_in(result)[0]
            nodes = number_types.as_result(name, nodes, given, first, self.call.is_exact)
        return self._written(result, nodes)

    def _in_blocks(self, name: str, operator: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """The operator's result, if that or an argument is large and there is a rule for blocks."""
        given = tensors_in([*args, *kwargs.values()])
        if not block_operators.has_rule(name, args, kwargs):
            return None
        result = args[0].clone() if name == "detach" else operator(*args, **kwargs)
        everything = [*given, *tensors_in(result)]
        if not (any(map(self.is_block, everything)) and all(map(block_operators.fits, everything))):
            return None

        def operand(value: Any) -> Any:
            if isinstance(value, Tensor):
                return block_operators.Block(self.read_block(value), value.shape)
            return value

        if name.startswith("clamp"):
            kwargs = kwargs | {"tie": self.ties[name, any(isinstance(v, Tensor) for v in args[1:])]}
        nodes = iter(block_operators.apply(name, list(map(operand, args)), kwargs))
        fresh = [torch.ones(tensor.shape, dtype=tensor.dtype) for tensor in tensors_in(result)]
        for tensor in fresh:
            if (node := next(nodes, None)) is None:
                self.write(tensor, None)
            else:
                self.write_block(tensor, node)
        return fresh[0] if isinstance(result, Tensor) else tuple(fresh)

    def _allow_writing(self, name: str, target: Any) -> None:
        if not name.endswith("_"):
            raise UntraceableError(f"it gives {name} a tensor to write to")
        for tensor in tensors_in(target):
            if tensor.numel() and _address(tensor) in self.shared:
                raise UntraceableError(f"it changes memory that `detach` has shared, in {name}")

    def _written(self, result: Any, nodes: Any) -> Any:
        known = iter(nodes if isinstance(nodes, list) else [nodes])
        for tensor in tensors_in(result):
            number_types.refuse_complex(tensor)
            self.write(tensor, next(known, None))
        if graph.count_nodes() > _MOST_NODES:
            raise UntraceableError("it is too large to unroll")
        return result

    def _operand(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.read(value)
        if self.call is not None and type(value) in (int, float) and value in self.call.numbers:
            self.call.used.add(value)
            return self.call.numbers[value]
        return graph.constant(value) if isinstance(value, (int, float)) else value

    def _by_its_rule(self, name: str, operator: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if name in ("to_copy", "copy"):
            source = args[name == "copy"]
            target = args[0].dtype if name == "copy" else kwargs.get("dtype") or source.dtype
            is_cut = source.is_floating_point() and not (
                target.is_floating_point or target == torch.bool
            )
            return elementwise(truncate if is_cut else graph.as_node, self.read(source))
        if name.startswith("bitwise") and all(t.dtype == torch.bool for t in tensors_in(args)):
            name = name.replace("bitwise", "logical")
        rule = operators.WHOLE.get(name)
        if name in operators.MOVING:
            indices = tensors_in(args[1:]) if name != "cat" else []
            indices = [t for t in indices if not t.is_floating_point()]
            if all(node.op == "constant" for t in indices for node in self.read(t).flat):
                return self._move(name, operator, args, kwargs)
            rule = operators.INDEXED.get(name)
        if rule is not None:
            options = {key: _mapped(self.read, value) for key, value in kwargs.items()}
            return rule(*_mapped(self.read, args), **options)
        if name not in POINTWISE:
            raise UntraceableError(f"the kernels lack torch's operator {name}")
        options = {key: self._operand(value) for key, value in kwargs.items()}
        if name.startswith("clamp"):
            options["tie"] = self.ties[name, any(isinstance(v, Tensor) for v in args[1:])]
        pointwise, operands = POINTWISE[name], list(map(self._operand, args))
        if self.call is not None:
            operands = number_types.as_operands(name, operands, args, self.call.is_exact)
        return elementwise(lambda *entries: pointwise(*entries, **options), *operands)

    def _move(self, name: str, operator: Any, args: Any, kwargs: dict[str, Any]) -> Nodes:
        nodes, args = [graph.constant(0.0)], list(args)

        def numbered(tensor: Tensor) -> Tensor:
            start = len(nodes)
            nodes.extend(self.read(tensor).flat)
            return torch.arange(start, len(nodes), dtype=torch.float64).reshape(tensor.shape)

        if kwargs.get("reduce") or (name == "index_put" and any(args[3:])):
            raise UntraceableError(f"it accumulates in {name}")
        args[0] = _mapped(numbered, args[0])
        if name.endswith(("scatter", "index_put", "index_copy")):
            at = {"scatter": 3, "index_copy": 3, "index_put": 2}.get(name, 1)
            if isinstance(args[at], Tensor):
                args[at] = numbered(args[at])
            else:
                args[at] = numbered(torch.tensor(args[at], dtype=torch.float64)).item()
        elif name == "constant_pad_nd" and len(args) > 2:
            args[2] = numbered(torch.tensor(args[2], dtype=torch.float64)).item()
        places = operator(*args, **kwargs)
        return as_array([nodes[int(place)] for place in places.flatten().tolist()])


def apart(function: Callable[[], Result]) -> Result:
    """Run `function` with a graph of its own, on a thread that has none of the caller's modes."""
    outcome: Future[Result] = Future()

    def work() -> None:
        try:
            # Constants may well be infinite.
            with _lock, without_collection(), np.errstate(all="ignore"):
                result = function()
            outcome.set_result(result)
        except BaseException as error:
            outcome.set_exception(error)

    (thread := threading.Thread(target=work)).start()
    thread.join()
    return outcome.result()


@contextmanager
def unrolling() -> Iterator[None]:
    """In here, torch code on the results of `lifted` builds a graph. Call it `apart`."""
    _current.unroller = _Unroller()
    try:
        with torch.no_grad(), _current.unroller:
            yield
    finally:
        _current.unroller = None


def is_unrolling() -> bool:
    return getattr(_current, "unroller", None) is not None


@contextmanager
def concretely() -> Iterator[None]:
    """In here, torch code only computes its values."""
    before, _current.unroller.is_paused = _current.unroller.is_paused, True
    try:
        yield
    finally:
        _current.unroller.is_paused = before


@contextmanager
def keeping_blocks(wanted: bool = True) -> Iterator[None]:
    """In here, large vectors and matrices are blocks, and the graph needs a single lane."""
    before, _current.unroller.keeps_blocks = _current.unroller.keeps_blocks, wanted
    try:
        yield
    finally:
        _current.unroller.keeps_blocks = before


@contextmanager
def inside(call: UsersCall) -> Iterator[None]:
    _current.unroller.call = call
    try:
        with graph.keeping_domains():
            yield
    finally:
        _current.unroller.call = None
    if call.used != call.numbers.keys():
        raise UntraceableError("it uses a number as more than an operand")


def attach(tensor: Tensor, nodes: Any) -> Tensor:
    """Let `nodes` stand for the entries of `tensor`, which has its storage to itself."""
    with concretely():
        if _current.unroller.is_followed(tensor):
            raise UntraceableError("two of its tensors share their memory")
        _current.unroller.write(tensor, nodes)
    return tensor


def lifted(nodes: Nodes | Node) -> Tensor:
    """A tensor that stands for `nodes`. Its own values mean nothing."""
    nodes = np.asarray(nodes, object)
    is_flag = nodes.size > 0 and graph.as_node(nodes.flat[0]).is_flag
    with concretely():
        return attach(
            torch.ones(nodes.shape, dtype=torch.bool if is_flag else torch.float64), nodes
        )


def nodes_of(tensor: Tensor | float) -> Nodes:
    if not isinstance(tensor, Tensor):
        return as_array([tensor], ())
    with concretely():
        return _current.unroller.read(tensor)


def is_block(tensor: Tensor) -> bool:
    return _current.unroller.is_block(tensor)


def pieces_of(tensor: Tensor) -> list[Node]:
    """Its entries; or if it `is_block`, that one node."""
    if not is_block(tensor):
        return list(nodes_of(tensor).flat)
    with concretely():
        return [
            graph.spread(_current.unroller.read_block(tensor), block_operators.shape_of(tensor))
        ]


def from_pieces(pieces: Sequence[Node], shape: Sequence[int]) -> Tensor:
    """The way back from `pieces_of`."""
    if len(pieces) == math.prod(shape):
        return lifted(as_array(pieces, shape))
    (block,) = pieces
    with concretely():
        tensor = torch.ones(tuple(shape), dtype=torch.bool if block.is_flag else torch.float64)
        _current.unroller.write_block(tensor, block)
    return tensor


def loads(name: str, shape: Sequence[int], scope: int) -> Nodes:
    return as_array([graph.load(name, k, scope) for k in range(math.prod(shape))], shape)

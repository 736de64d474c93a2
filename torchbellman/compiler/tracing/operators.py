"""What torch's other operators do to arrays of nodes. Each rule takes its operator's arguments."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from torchbellman.compiler import functions as fn
from torchbellman.compiler import graph, matrices
from torchbellman.compiler.functions import exp, is_nan, softplus, sqrt
from torchbellman.compiler.graph import (
    Node,
    Nodes,
    UntraceableError,
    as_array,
    constant,
    elementwise,
    equal,
    flag,
    number,
    select,
)
from torchbellman.compiler.matrices import total
from torchbellman.compiler.tracing.pointwise import larger, log_add_exp, log_sum_exp

Axes = int | Sequence[int] | None
# These only copy entries or put in zeros, so running them on serial numbers shows what they do.
MOVING = {
    *("cat", "stack", "clone", "flip", "roll", "repeat", "diag_embed", "tril", "triu"),
    *("block_diag", "index", "index_select", "gather", "constant_pad_nd"),
    *("index_put", "index_copy", "scatter", "slice_scatter", "select_scatter", "diagonal_copy"),
}
# These need only the shapes of their tensors.
SHAPED = {
    f"{stem}_like" if is_like else f"new_{stem}"
    for stem in ("zeros", "ones", "full", "empty")
    for is_like in (True, False)
}
# These put their last argument, a Python number, into every entry.
FILLING = {"full", "full_like", "new_full", "scalar_tensor"}


def _over(
    reduction: Callable[[list[Node]], Any],
    x: Nodes,
    dim: Axes = None,
    keepdim: Any = False,
    **_: Any,
) -> Nodes:
    chosen = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    axes = [axis % x.ndim for axis in chosen] if x.ndim else []
    count, kept = math.prod(x.shape[k] for k in axes), [k for k in range(x.ndim) if k not in axes]
    rows = x.transpose(kept + axes).reshape(math.prod(x.shape[k] for k in kept), count)
    return as_array([reduction(list(row)) for row in rows])


def _along(function: Callable[[list[Node]], Any], x: Nodes, dim: int, *_: Any, **__: Any) -> Nodes:
    return np.apply_along_axis(lambda row: as_array(function(list(row))), dim, np.atleast_1d(x))


def _log_softmax(terms: list[Node]) -> list[Node]:
    whole = log_sum_exp(terms)
    return [term - whole for term in terms]


def _running(join: Callable[[Node, Node], Node], terms: list[Node]) -> list[Node]:
    return [reduce(join, terms[: count + 1]) for count in range(len(terms))]


def _largest(terms: list[Node]) -> Node:
    """Ties share the derivative evenly."""
    top = graph.detached(reduce(larger, terms))
    is_top = [~(term < top) for term in terms]
    shared = total([select(wins, term, 0.0) for wins, term in zip(is_top, terms, strict=True)])
    shared = shared / total(is_top)
    return select(fn.is_finite(top), top + (shared - graph.detached(shared)), shared)


def _first_largest(terms: list[Node]) -> Node:
    """The first of a tie has all of the derivative."""
    return reduce(lambda best, term: select((term > best) | is_nan(term), term, best), terms)


def _mirrored(largest: Callable[[list[Node]], Node]) -> Callable[[list[Node]], Node]:
    return lambda terms: -largest([-term for term in terms])


def _extreme(is_max: bool, x: Nodes, *dim: Any) -> list[Nodes]:
    largest = _first_largest if dim else _largest
    return [_over(largest if is_max else _mirrored(largest), x, *dim)]


def _norm(x: Nodes, ord: float = 2, *rest: Any, **options: Any) -> Nodes:
    def norm(terms: list[Node]) -> Node:
        if math.isinf(ord):
            return _REDUCTIONS["amax" if ord > 0 else "amin"](list(map(abs, terms)))
        powers = total([fn.power(term if ord == 2 else abs(term), ord) for term in terms])
        is_zero = equal(powers, 0)  # Where torch takes the derivative to be zero.
        return select(is_zero, 0.0, fn.power(select(is_zero, 1.0, powers), 1 / ord))

    if ord == 0:
        raise UntraceableError("it counts entries by a norm")
    return _over(norm, x, *rest, **options)


def _for_each_matrix(function: Callable[..., Any], *stacks: Nodes) -> Any:
    leading = np.broadcast_shapes(*[stack.shape[:-2] for stack in stacks])
    whole = [np.broadcast_to(stack, leading + stack.shape[-2:]) for stack in stacks]
    found = [function(*[stack[index] for stack in whole]) for index in np.ndindex(leading)]
    return [np.array(parts, object) for parts in zip(*found, strict=True)]


def _product(left: Nodes, right: Nodes) -> Nodes:
    return _for_each_matrix(lambda a, b: [matrices.product(a, b)], left, right)[0]


def _solve(matrix: Nodes, right: Nodes, left: bool = True, **_: Any) -> list[Any]:
    if not left:
        return [_solve(matrix.mT, right.mT)[0].mT]
    is_vector = right.ndim == 1 or right.shape == matrix.shape[:-1]
    right = right[..., None] if is_vector else right
    return [
        _for_each_matrix(lambda a, b: matrices.solve(a, b)[:1], matrix, right)[0],
        None,
        None,
        0,
    ]


def _solve_triangular(
    triangle: Nodes, right: Nodes, upper: bool, left: bool = True, unitriangular: bool = False
) -> Nodes:
    if not left:
        return _solve_triangular(triangle.mT, right.mT, not upper, True, unitriangular).mT
    solve = partial(matrices.substitute, upper=upper, unit=unitriangular)
    return _for_each_matrix(lambda a, b: [solve(a, b)], triangle, right)[0]


def _cholesky(matrix: Nodes, upper: bool = False, **_: Any) -> list[Nodes]:
    # Torch's derivative is that along symmetric matrices, of which it reads one triangle.
    triangle = matrices.mirrored(matrix.mT if upper else matrix)
    both = elementwise(lambda a, b: a if a is b else (a + b) / 2, matrix, matrix.mT)
    if not all(a is b for a, b in zip(triangle.flat, both.flat, strict=True)):
        triangle = elementwise(graph.detached, triangle - both) + both
    root, is_positive = _for_each_matrix(matrices.cholesky, triangle)
    return [root.mT if upper else root, elementwise(graph.opposite, is_positive)]


def _factors(matrix: Nodes) -> list[Node]:
    return matrices.solve(matrix, matrix[:, :0])[1]


def _determinant(matrix: Nodes) -> Node:
    """By cofactors, since elimination would divide by zero in a singular matrix."""
    if len(matrix) > 5:  # They would be too many.
        return math.prod(_factors(matrix), start=constant(1.0))
    minors = [_determinant(np.delete(matrix[1:], k, 1)) for k in range(len(matrix))]
    terms = [(-1) ** k * matrix[0, k] * minor for k, minor in enumerate(minors)]
    return total(terms) if terms else constant(1.0)


def _cross_entropy(
    logits: Nodes, target: Nodes, weight: Any = None, positive: Any = None, reduction: int = 1
) -> Nodes:
    if weight is not None or positive is not None or reduction:
        raise UntraceableError("it weighs or reduces a cross entropy")
    return elementwise(lambda s, y: (1 - y) * s + softplus(-s), logits, target)


def _layer_norm(x: Nodes, shape: list[int], weight: Any, bias: Any, eps: float) -> list[Any]:
    def normalise(terms: list[Node]) -> list[Node]:
        gaps = [term - total(terms) / len(terms) for term in terms]
        scale = 1 / sqrt(total([gap * gap for gap in gaps]) / len(terms) + eps)
        return [gap * scale for gap in gaps]

    x = _along(normalise, x.reshape(-1, math.prod(shape)), 1).reshape(x.shape)
    return [x * (1 if weight is None else weight) + (0 if bias is None else bias)]


def _inverse(matrix: Nodes, **_: Any) -> list[Any]:
    eye = np.broadcast_to(matrices.identity(matrix.shape[-1]), matrix.shape)
    return [_solve(matrix, eye)[0], 0]


def _entry(rows: Any, index: Node) -> Any:
    """`rows[index]`, which is NaN out of range."""
    if index.op == "constant" and -len(rows) <= index.detail < len(rows):
        return np.asarray(rows[int(index.detail)], object)
    found: Any = math.nan
    for k, row in enumerate(rows):
        found = elementwise(select, equal(index, k) | equal(index, k - len(rows)), row, found)
    return found


def _take(x: Nodes, axis: int, index: Nodes) -> Nodes:
    rows, axis = np.moveaxis(x, axis, 0), axis % x.ndim
    found = np.stack([_entry(rows, entry) for entry in index.flat])
    return np.moveaxis(found, 0, axis)


def _index(x: Nodes, indices: list[Nodes | None]) -> Nodes:
    given = [(axis, index) for axis, index in enumerate(indices) if index is not None]
    if len(given) > 1 or given[0][1].flat[0].is_flag:
        raise UntraceableError("it picks entries by a mask or by several indices that vary")
    return _take(x, *given[0])


def _gather(x: Any, dim: int, index: Nodes, **_: Any) -> Nodes:
    def entry(place: tuple[int, ...]) -> Node:
        row = x[(*place[: dim % x.ndim], slice(None), *place[dim % x.ndim + 1 :])]
        return _entry(row, index[place]).item()

    return as_array(map(entry, np.ndindex(index.shape)))


def _put(x: Nodes, indices: list[Any], value: Nodes, accumulate: bool = False) -> Nodes:
    mask = indices[0]
    if len(indices) > 1 or accumulate or value.size > 1 or not mask.flat[0].is_flag:
        raise UntraceableError("it writes to entries that vary")
    return elementwise(select, mask.reshape(mask.shape + (1,) * (x.ndim - mask.ndim)), value, x)


def _embedding(table: Nodes, index: Nodes, padding: int = -1, *options: bool) -> Nodes:
    if any(options):
        raise UntraceableError("its embedding has sparse or scaled gradients")
    if padding >= 0:
        table[padding] = elementwise(graph.detached, table[padding])
    return _take(table, 0, index)


_REDUCTIONS: dict[str, Callable[[list[Node]], Any]] = {
    "sum": total,
    "nansum": lambda terms: total([select(is_nan(term), 0.0, term) for term in terms]),
    "mean": lambda terms: total(terms) / len(terms),
    "prod": lambda terms: math.prod(terms, start=constant(1.0)),
    "amax": _largest,
    "amin": _mirrored(_largest),
    "all": lambda terms: reduce(Node.__and__, terms, constant(True)),
    "any": lambda terms: reduce(Node.__or__, terms, constant(False)),
    "logsumexp": log_sum_exp,
}

# Rules for whole arrays. They give an array, or a list of the results that they know.
WHOLE: dict[str, Callable[..., Any]] = {
    **{name: partial(_over, reduction) for name, reduction in _REDUCTIONS.items()},
    "max": partial(_extreme, True),
    "min": partial(_extreme, False),
    "linalg_vector_norm": _norm,
    "log_softmax": partial(_along, _log_softmax),
    "softmax": partial(_along, lambda terms: map(exp, _log_softmax(terms))),
    "cumsum": partial(_along, partial(_running, graph.add)),
    "cumprod": partial(_along, partial(_running, graph.multiply)),
    "logcumsumexp": partial(_along, partial(_running, log_add_exp)),
    "log_sigmoid_forward": lambda x: [elementwise(lambda s: -softplus(-s), x)],
    "binary_cross_entropy_with_logits": _cross_entropy,
    "native_layer_norm": _layer_norm,
    "embedding": _embedding,
    **dict.fromkeys(("mm", "bmm"), _product),
    "mv": lambda matrix, vector: _product(matrix, vector[:, None]),
    "dot": lambda a, b: _product(a[None], b[:, None]),
    "addmm": lambda x, a, b, beta=1, alpha=1: beta * x + alpha * _product(a, b)[0],
    "linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky,
    "linalg_slogdet": partial(_for_each_matrix, lambda a: matrices.log_determinant(_factors(a))),
    "linalg_det": partial(_for_each_matrix, lambda matrix: [_determinant(matrix)]),
}


# In the place of `MOVING`, where the indices are not constants.
INDEXED: dict[str, Callable[..., Any]] = {
    "index": _index,
    "index_select": _take,
    "gather": _gather,
    "index_put": _put,
}


def converted(nodes: Any, is_flag: bool) -> Nodes:
    return elementwise(flag if is_flag else number, nodes)

"""What runs in the place of the library's `replaceable` functions while a step is traced."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchbellman.compiler import blocks, graph, matrices
from torchbellman.compiler.functions import log
from torchbellman.compiler.gradients import gradient
from torchbellman.compiler.graph import Node, as_array, elementwise
from torchbellman.compiler.tracing import unrolling
from torchbellman.compiler.tracing.stepping import each_piece
from torchbellman.compiler.tracing.unrolling import (
    from_pieces,
    is_block,
    lifted,
    nodes_of,
    pieces_of,
)
from torchbellman.engines import mode_search, tilting
from torchbellman.engines.fused import quadrature, search
from torchbellman.maths import derivatives, evidence, linalg
from torchbellman.maths.tracing import replacing, unreplaced, without_synchronisation


def _marked(point: Tensor) -> tuple[list[Node], Tensor]:
    nodes = elementwise(graph.marked, nodes_of(point))
    return list(nodes.flat), lifted(nodes)


def _gradient_and_value(function: Callable[..., Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
    sources, at = _marked(point)
    value = function(at)
    slopes = gradient(matrices.total(list(nodes_of(value).flat)), sources)
    return lifted(as_array(slopes, point.shape)), value


def _value_and_jacobian(
    function: Callable[..., tuple[Tensor, Tensor]], point: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    sources, at = _marked(point)
    value, other = function(at)
    rows = [slope for entry in nodes_of(value).flat for slope in gradient(entry, sources)]
    return value, lifted(as_array(rows, (*value.shape, -1))), other


def _inverse_and_log_det(matrix: Tensor) -> tuple[Tensor, Tensor]:
    size, pieces = matrix.shape[-1], pieces_of(matrix)
    if is_block(matrix):
        block, log_det = blocks.inverse_and_log_det(pieces[0], size)
        inverse = [block]
    elif size == 1:
        inverse, log_det = [1 / pieces[0]], log(abs(pieces[0]))
    else:
        nodes, log_det = matrices.inverse_and_log_det(as_array(pieces, (size, size)))
        inverse = list(nodes.flat)
    return from_pieces(inverse, matrix.shape), from_pieces([log_det], matrix.shape[:-2])


def _symmetrise(matrix: Tensor) -> Tensor:
    """The library symmetrises only what is symmetric but for rounding, so one triangle will do."""
    if is_block(matrix):
        return each_piece(blocks.symmetrised, matrix)
    return lifted(matrices.mirrored(nodes_of(matrix)))


def _sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """`outer` is on the left of both products, where its zeros are skipped. As `inner` is
    symmetric, the derivative in `outer` is twice that through one of them."""
    if not is_block(inner):
        return unreplaced(linalg.sandwich)(outer, inner)
    held = outer.detach()
    half = linalg.matmul(held, inner).mT
    return _symmetrise(linalg.matmul(held, half) + 2 * linalg.matmul(outer - held, half.detach()))


def _square_root(cov: Tensor) -> Tensor:
    """The library's loop over the columns would be unrolled."""
    if not is_block(cov):
        return unreplaced(linalg.square_root)(cov)
    variances = linalg.diagonal(cov).detach()
    return torch.linalg.cholesky_ex(cov + torch.diag_embed(1e-12 * variances + 1e-150)).L


_STAND_INS = {
    derivatives.gradient_and_value: _gradient_and_value,
    derivatives.value_and_jacobian: _value_and_jacobian,
    derivatives.linearised: _value_and_jacobian,
    linalg.symmetrise: _symmetrise,
    linalg.sandwich: _sandwich,
    linalg.gram: lambda rows, weights: _symmetrise(rows.mT @ (weights[..., None] * rows)),
    linalg.square_root: _square_root,
    linalg.inverse: lambda matrix: _inverse_and_log_det(matrix)[0],
    linalg.log_det: lambda matrix: _inverse_and_log_det(matrix)[1],
    evidence.refinement: Tensor.detach,
    mode_search.search: search.search,
    tilting.near_the_mode: quadrature.near_the_mode,
    tilting.integrate: quadrature.integrate,
    tilting.tilt: quadrature.tilt,
}


@contextmanager
def tracing_a_step() -> Iterator[None]:
    """Inside `unrolling`, on tensors of one series and one step."""
    assert unrolling.is_unrolling()
    with without_synchronisation(), replacing(_STAND_INS):
        yield

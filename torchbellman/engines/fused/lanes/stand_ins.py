"""What runs in the place of the library's `replaceable` functions while a step is traced."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch import Tensor

from torchbellman.compiler import graph, matrices
from torchbellman.compiler.functions import log
from torchbellman.compiler.gradients import gradient
from torchbellman.compiler.graph import Node, as_array, elementwise
from torchbellman.compiler.tracing import unrolling
from torchbellman.compiler.tracing.unrolling import lifted, nodes_of
from torchbellman.engines import mode_search, tilting
from torchbellman.engines.fused.lanes import quadrature, search
from torchbellman.maths import derivatives, evidence, linalg
from torchbellman.maths.tracing import replacing, without_synchronisation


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


def _inverse(matrix: Tensor) -> Tensor:
    own = nodes_of(matrix)
    return lifted(
        matrices.inverse_and_log_det(own[0, 0])[0][None, None] if own.size > 1 else 1 / own
    )


def _log_det(matrix: Tensor) -> Tensor:
    own = nodes_of(matrix)[0, 0]
    value = matrices.inverse_and_log_det(own)[1] if own.size > 1 else log(abs(own.item()))
    return lifted(as_array([value], (1, 1)))


_STAND_INS = {
    derivatives.gradient_and_value: _gradient_and_value,
    derivatives.value_and_jacobian: _value_and_jacobian,
    derivatives.linearised: _value_and_jacobian,
    # The library symmetrises only what is symmetric but for rounding, so half the work will do.
    linalg.symmetrise: lambda matrix: lifted(matrices.mirrored(nodes_of(matrix))),
    linalg.gram: lambda rows, weights: linalg.symmetrise(rows.mT @ (weights[..., None] * rows)),
    evidence.refinement: Tensor.detach,
    linalg.inverse: _inverse,
    linalg.log_det: _log_det,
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

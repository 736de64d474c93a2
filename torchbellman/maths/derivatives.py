"""Derivatives of functions that treat their leading axes as a batch."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchbellman.maths.linalg import identity
from torchbellman.maths.mended import mending
from torchbellman.maths.tangents import carried_through
from torchbellman.maths.torch_internals import pulled_back, without_saving_hooks
from torchbellman.maths.tracing import can_read, is_transformed, known_true, replaceable, replacing

Function = Callable[[Tensor], Tensor]


@contextmanager
def _eager_inner_graph() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(without_saving_hooks())
        if torch.is_inference_mode_enabled():  # In torch 2.8, `torch.func` gives zeros there.
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        yield


def inner_graph() -> AbstractContextManager[None]:
    """For `torch.func`, and graphs that are run back many times: neither can be recomputed."""
    return nullcontext() if torch.compiler.is_compiling() else _eager_inner_graph()


def gradients_of(function: Callable[..., Tensor], *points: Tensor) -> tuple[Tensor, ...]:
    """Of a scalar. In eager code it avoids `torch.func`, whose first use takes seconds."""
    if is_transformed() or torch.compiler.is_compiling() or torch.is_grad_enabled():
        with inner_graph():
            return torch.func.grad(function, tuple(range(len(points))))(*points)
    with inner_graph(), torch.enable_grad():
        leaves = [point.detach().clone().requires_grad_() for point in points]
        if not (value := function(*leaves)).requires_grad:
            return tuple(map(torch.zeros_like, points))
        return torch.autograd.grad(value, leaves, materialize_grads=True)


def _jacobian(pull_back: Function, value: Tensor) -> Tensor:
    """Row by row, from the function that takes a cotangent of `value` to that of the point."""

    def row_of(unit: Tensor) -> Tensor:
        return pull_back(unit.expand_as(value))

    basis = identity(value.shape[-1], value)
    rows = torch.stack([*map(row_of, basis)]) if len(basis) <= 2 else torch.vmap(row_of)(basis)
    return rows.movedim(0, -2)


@replaceable
def value_and_jacobian(
    function: Callable[[Tensor], tuple[Tensor, Tensor]], point: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The first result of `function`, its Jacobian for each batch entry, and the second result."""
    # `torch.func`, because `torch.autograd` cannot save the tensors of `inference_mode`.
    with inner_graph():
        value, pull_back, *others = torch.func.vjp(mending(function), point, has_aux=True)
        return value, _jacobian(lambda cotangent: pull_back(cotangent)[0], value), others[0]


@replaceable
def is_spoiled(jacobian: Tensor) -> bool:
    """Forwards, a zero tangent times an infinite slope gives a NaN that backwards need not."""
    return can_read() and not known_true(jacobian.isfinite())


@replaceable
def linearised(
    function: Callable[[Tensor], tuple[Tensor, Any]], point: Tensor
) -> tuple[Tensor, Tensor, Any]:
    """`value_and_jacobian` of a user's code that has at least as many outputs as inputs."""
    if torch.compiler.is_compiling() or is_transformed():
        return value_and_jacobian(function, point)
    keeps_graph = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    with inner_graph(), torch.enable_grad():
        found = carried_through(function, point if keeps_graph else point.detach().clone())
    if found is None or is_spoiled(found[1]):
        return value_and_jacobian(function, point)
    value, jacobian, other = found
    return found if keeps_graph else (value.detach(), jacobian.detach(), other.detach())


@replaceable
def gradient_and_value(function: Function, point: Tensor) -> tuple[Tensor, Tensor]:
    def total(argument: Tensor) -> tuple[Tensor, Tensor]:
        value = mending(function)(argument)
        return value.sum(), value

    with inner_graph():
        return torch.func.grad(total, has_aux=True)(point)


def gradient_hessian_value(function: Function, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return value_and_jacobian(lambda argument: gradient_and_value(function, argument), point)


def _as_a_source(point: Tensor) -> Tensor:
    """A tensor of its own, so that other uses of `point` do not count in a partial derivative."""
    with torch.enable_grad():
        return point.clone() if point.requires_grad else point.detach().requires_grad_()


def _gradient_by_autograd(function: Function, point: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        value = mending(function)(source := _as_a_source(point))
    if not value.requires_grad:
        return torch.zeros_like(point), value
    slopes = pulled_back(value, source, torch.ones_like(value))
    return slopes, value if torch.is_grad_enabled() else value.detach()


def _jacobian_by_autograd(
    function: Callable[[Tensor], tuple[Tensor, Any]], point: Tensor
) -> tuple[Tensor, Tensor, Any]:
    with torch.enable_grad():
        value, other = mending(function)(source := _as_a_source(point))
    if value.requires_grad:
        jacobian = _jacobian(lambda cotangent: pulled_back(value, source, cotangent), value)
    else:
        jacobian = point.new_zeros(*point.shape[:-1], value.shape[-1], point.shape[-1])
    if not torch.is_grad_enabled():
        value, other = value.detach(), other.detach()
    return value, jacobian, other


@contextmanager
def by_plain_autograd() -> Iterator[None]:
    """The same derivatives without `torch.func`, whose first use takes seconds.

    Not for `inference_mode`, nor under a transform.
    """
    jacobians = dict.fromkeys((value_and_jacobian, linearised), _jacobian_by_autograd)
    with inner_graph(), replacing({gradient_and_value: _gradient_by_autograd, **jacobians}):
        yield


class _UnknownBeyond(torch.autograd.Function):
    """Zero, with `order` derivatives that are zero and a next one that raises."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, order: int, message: str) -> Tensor:
        return torch.zeros_like(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int, str], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])
        ctx.order, ctx.message = inputs[1:]

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        if ctx.order == 0:
            raise RuntimeError(ctx.message)
        return tangent * _UnknownBeyond.apply(ctx.saved_tensors[0], ctx.order - 1, ctx.message)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        return _UnknownBeyond.jvp(ctx, cotangent), None, None


def refuse_third_derivative(value: Tensor) -> Tensor:
    """`value` itself, except that its third derivative raises."""
    if torch.compiler.is_compiling():
        return value
    message = (
        "implicit gradients of a mode are exact to second order only; "
        'for higher derivatives of the filter use Newton(gradient="unrolled", steps=...)'
    )
    return value + _UnknownBeyond.apply(value, 2, message)


def refuse_second_derivative(value: Tensor, message: str) -> Tensor:
    return value + _UnknownBeyond.apply(value, 1, message)


def refuse_derivative(value: Tensor, depends_on: Tensor, message: str) -> Tensor:
    """`value`, which was computed without a graph, made to raise where it would give zero."""
    return value + _UnknownBeyond.apply(depends_on, 0, message)


Reference = Callable[[list[Tensor]], Sequence[Tensor]]


def through_reference(
    reference: Reference, inputs: Sequence[Tensor], cotangents: Sequence[Tensor | None]
) -> list[Tensor | None]:
    """A backward pass that computes the outputs again in torch, so it is differentiable itself."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, since one input may be a function of another, which must not count twice.
        views = [tensor.view_as(tensor) for tensor in inputs]
        outputs = reference(views)
    pairs = [
        (value, cotangent)
        for value, cotangent in zip(outputs, cotangents, strict=False)
        if cotangent is not None and value.requires_grad
    ]
    if not pairs:
        return [None] * len(views)
    values, gradients = zip(*pairs, strict=True)
    needed = [view for view in views if view.requires_grad]
    found = iter(
        torch.autograd.grad(values, needed, gradients, create_graph=keep_graph, allow_unused=True)
    )
    return [next(found) if view.requires_grad else None for view in views]

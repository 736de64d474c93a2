"""The kernels as torch operators, with their derivatives. Numba loads on the first real call."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchbellman.compiler.loading import KernelError
from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.layout import OUTPUTS, Layout
from torchbellman.engines.fused.tiled.loading import PASSES
from torchbellman.engines.fused.tiled.options import decode
from torchbellman.engines.problem import Keep
from torchbellman.maths.derivatives import Reference, gradients_of, through_reference
from torchbellman.maths.torch_internals import has_storage
from torchbellman.models.bound.built_in_family import Columns
from torchbellman.models.densities.formulas import FISHER, SCORE, SECOND, THIRD, VALUE

_DATA = (slots.Y, slots.FIRST_SHAPE, slots.SECOND_SHAPE)


@torch.library.custom_op("torchbellman::filter", mutates_args=(), device_types="cpu")
def filter_op(
    inputs: list[Tensor], lengths: Tensor | None, blocks: str, options: list[float]
) -> list[Tensor]:
    return PASSES.load().forward(inputs, lengths, blocks, options)


@filter_op.register_fake
def _(
    inputs: list[Tensor], lengths: Tensor | None, blocks: str, options: list[float]
) -> list[Tensor]:
    shapes = Layout(inputs, blocks, decode(options)).output_shapes()
    return [inputs[0].new_empty(shape) for shape in shapes]


@torch.library.custom_op("torchbellman::filter_backward", mutates_args=(), device_types="cpu")
def backward_op(
    saved: list[Tensor],
    cotangents: list[Tensor],
    given: list[int],
    wanted: list[int],
    lengths: Tensor | None,
    blocks: str,
    options: list[float],
) -> list[Tensor]:
    return PASSES.load().backward(saved, cotangents, given, wanted, lengths, blocks, options)


@backward_op.register_fake
def _(
    saved: list[Tensor],
    cotangents: list[Tensor],
    given: list[int],
    wanted: list[int],
    lengths: Tensor | None,
    blocks: str,
    options: list[float],
) -> list[Tensor]:
    layout = Layout(saved, blocks, decode(options))
    return [saved[0].new_empty(layout.gradient_shape(slot, saved[slot])) for slot in wanted]


def _differentiable(layout: Layout) -> set[int]:
    outputs, options = {slots.LOG_LIKELIHOOD}, layout.options
    if options.keep >= Keep.MOMENTS:
        outputs |= {slots.MEAN, slots.COV, slots.PREDICTED_MEAN, slots.PREDICTED_COV}
    if options.keep >= Keep.EVIDENCE and not layout.is_gaussian:
        outputs |= {slots.PULL, slots.INFORMATION}
    return outputs


def _remember(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    tensors, ctx.lengths, ctx.blocks, ctx.encoded = inputs
    ctx.differentiable = _differentiable(Layout(tensors, ctx.blocks, decode(ctx.encoded)))
    ctx.needed = [slot for slot, tensor in enumerate(tensors) if tensor.requires_grad]
    ctx.mark_non_differentiable(
        *[t for s, t in zip(OUTPUTS, output, strict=True) if s not in ctx.differentiable]
    )
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors, *output)


def _gradients(
    ctx: Any, saved: list[Tensor], cotangents: Any, run: Callable[..., list[Tensor]]
) -> list[Tensor | None]:
    if not decode(ctx.encoded).for_gradients:
        raise RuntimeError("this graph was traced without gradients, so it kept nothing for them")
    given = {
        s: c
        for s, c in zip(OUTPUTS, cotangents, strict=True)
        if c is not None and s in ctx.differentiable
    }

    def of(wanted: list[int]) -> list[Tensor]:
        arguments = ctx.lengths, ctx.blocks, ctx.encoded
        return run(saved, list(given.values()), list(given), wanted, *arguments)

    layout = Layout(saved, ctx.blocks, decode(ctx.encoded))
    return input_gradients(of, saved, layout, ctx.needed, saved[slots.FAILURE] < 0)


def input_gradients(
    of: Callable[[list[int]], list[Tensor]],
    inputs: list[Tensor],
    layout: Layout,
    needed: list[int],
    healthy: Tensor,
) -> list[Tensor | None]:
    """The gradients of the `needed` slots, from a pass that leaves those of the data to torch."""
    local = [slot for slot in needed if slot in _DATA] if layout.blocks else []
    wanted = [slot for slot in needed if slot not in local] + ([slots.Y] if local else [])
    gradients = dict(zip(wanted, of(wanted), strict=True))
    if local:
        gradients |= _through_formulas(inputs, layout, gradients.pop(slots.Y), local, healthy)
    return [gradients.get(slot) for slot in range(slots.INPUTS)]


def _through_formulas(
    inputs: list[Tensor], layout: Layout, local: Tensor, needed: list[int], healthy: Tensor
) -> dict[int, Tensor]:
    """Gradients of y and the shapes, from what the kernel left for each signal."""
    signal, value_grad, *others = local.unflatten(-1, (layout.signals, -1)).unbind(-1)
    if layout.options.moments:
        others[2:] = [torch.stack(others[2 : 2 + layout.options.shapes], -1).flatten(-2)]

    def terms(*varied: Tensor) -> list[Tensor]:
        y, first_shape, second_shape = (
            {slot: inputs[slot] for slot in _DATA} | dict(zip(needed, varied, strict=True))
        ).values()
        columns = Columns(
            tuple(layout.blocks), torch.where(healthy, y, torch.nan), first_shape, second_shape
        )
        if layout.options.moments:
            data = zip((y, first_shape, second_shape), others, strict=True)
            return [columns.constant(), *[value.expand_as(like) for value, like in data]]
        value, *rest = columns.terms(signal, VALUE, SCORE, SECOND, THIRD, FISHER)
        return [value + columns.constant(), *rest]

    def total(*varied: Tensor) -> Tensor:
        pairs = zip(terms(*varied), [value_grad, *others], strict=True)
        return torch.stack([(term * weight).sum() for term, weight in pairs]).sum()

    return dict(zip(needed, gradients_of(total, *[inputs[slot] for slot in needed]), strict=True))


def _backward(ctx: Any, cotangents: Any) -> tuple[Any, ...]:
    return _gradients(ctx, list(ctx.saved_tensors), cotangents, backward_op), None, None, None


filter_op.register_autograd(_backward, setup_context=_remember)


class EagerFilter(torch.autograd.Function):
    """`filter_op` without the dispatcher, whose first use imports the whole compiler stack."""

    @staticmethod
    def forward(
        ctx: Any, reference: Reference, arguments: tuple[Any, ...], *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        outputs = PASSES.load().forward(list(inputs), *arguments)
        _remember(ctx, (list(inputs), *arguments), outputs)
        ctx.reference = reference
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        # Under `vmap`, cotangents have no storage for a kernel to read.
        is_readable = all(cotangent is None or has_storage(cotangent) for cotangent in cotangents)
        saved = list(ctx.saved_tensors)
        if is_readable and not torch.is_grad_enabled():
            with suppress(KernelError):
                return None, None, *_gradients(ctx, saved, cotangents, PASSES.load().backward)
        return None, None, *through_reference(ctx.reference, saved[: slots.INPUTS], cotangents)

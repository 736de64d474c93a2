"""Laplace's approximation and expectation propagation in the kernels, with their gradients."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchbellman.compiler.loading import KernelError
from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.engine import input_tensors, spans_of, with_tensors
from torchbellman.engines.fused.tiled.layout import Layout, encode_blocks
from torchbellman.engines.fused.tiled.loading import PASSES
from torchbellman.engines.fused.tiled.operators import input_gradients
from torchbellman.engines.fused.tiled.options import KernelOptions
from torchbellman.engines.problem import Path, Problem
from torchbellman.maths.derivatives import through_reference
from torchbellman.maths.torch_internals import has_storage
from torchbellman.maths.tracing import can_read
from torchbellman.models.bound.built_in_family import SignalLikelihood

_MOMENTS = [slots.SMOOTHED_MEAN, slots.SMOOTHED_COV, slots.LAG_COV]


class _Solve(torch.autograd.Function):
    """The kernels differentiate the likelihood once, and leave all else to `reference`."""

    @staticmethod
    def forward(ctx: Any, how: tuple[Any, ...], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.reference, ctx.layout, ctx.spans, start, power, moments = how
        passes = PASSES.load()
        ctx.found = start | passes.solve_path(
            ctx.layout, ctx.spans, dict(enumerate(inputs)) | start, power
        )
        given = dict(enumerate(inputs)) | ctx.found
        found = passes.unfold_path(ctx.layout, ctx.spans, given, _MOMENTS, None) if moments else []
        converged = ctx.found[slots.STATUS].flatten() > 0
        power = ctx.found[slots.POWER].flatten().clone()
        ctx.mark_non_differentiable(converged, power)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs)
        return converged, power, ctx.found[slots.LOG_LIKELIHOOD].flatten().clone(), *found

    @staticmethod
    def backward(
        ctx: Any, _: None, __: None, *cotangents: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        inputs, weight = list(ctx.saved_tensors), cotangents[0]
        healthy, value = ctx.found[slots.STATUS] > 0, ctx.found[slots.LOG_LIKELIHOOD].flatten()
        with_moments = any(cotangent is not None for cotangent in cotangents[1:])

        def of(wanted: list[int]) -> list[Tensor]:
            given = dict(enumerate(inputs)) | ctx.found
            return PASSES.load().unfold_path(ctx.layout, ctx.spans, given, wanted, weight)

        def reference(flat: list[Tensor]) -> Sequence[Tensor]:
            again = ctx.reference(flat, healthy.flatten(), with_moments)
            if not torch.allclose(again[0] * healthy.flatten(), value, 1e-4, 1e-2):
                raise RuntimeError(
                    "the posterior has several modes, and this derivative would be taken at "
                    'another; use engine="loop"'
                )
            return again

        is_readable = weight is not None and has_storage(weight)
        if is_readable and not (with_moments or torch.is_grad_enabled()):
            needed = [slot for slot in range(slots.WEIGHT) if inputs[slot].requires_grad]
            with suppress(KernelError):
                return None, *input_gradients(of, inputs, ctx.layout, needed, healthy)
        return None, *through_reference(reference, inputs, cotangents)


def serves(problem: Problem) -> bool:
    is_built_in = isinstance(problem.likelihood, SignalLikelihood)
    return is_built_in and problem.mean.is_cpu and can_read() and PASSES.obstacle() is None


def solve(
    problem: Problem,
    known: tuple[Tensor, Tensor],
    propagate: bool,
    moments: bool,
    in_torch: Callable[[Problem, bool], Path],
) -> Path:
    """As `fused.whole_path.solve`, without the likelihood's offset."""
    seen, tensors, m = problem.likelihood, input_tensors(problem), problem.dynamics.size
    assert isinstance(seen, SignalLikelihood)
    cov, root = [part.detach() for part in known]
    options = KernelOptions(
        limit=1e100,
        concave=seen.concave,
        normalised=seen.normalised,
        moments=propagate,
        directions=root.shape[-1],
    )
    inputs = [tensor.flatten(2) for tensor in tensors]
    # Its gradient is that of the whole covariance, which may differ by series where it does not.
    start = {slots.INITIAL_COV: cov.flatten(2).expand_as(inputs[slots.INITIAL_COV])}
    start |= {slots.ROOT: root.flatten(2)} if root.shape[-1] else {}

    def reference(flat: list[Tensor], healthy: Tensor, with_moments: bool) -> list[Tensor]:
        shaped = [value.reshape(like.shape) for value, like in zip(flat, tensors, strict=True)]
        again = with_tensors(problem, shaped)
        again.likelihood = again.likelihood.without(~healthy[:, None])
        path = in_torch(again, with_moments)
        return [path.log_likelihood, *[part.flatten(2) for part in path.moments()]]

    layout = Layout(inputs, encode_blocks(seen.blocks), options)
    how = reference, layout, spans_of(problem), start, problem.power, moments
    converged, power, value, *found = _Solve.apply(how, *inputs)
    if not moments:
        return Path(value, converged, power=power)
    mean, cov, lag = found
    return Path(value, converged, mean, cov.unflatten(2, (m, m)), lag.unflatten(2, (m, m)), power)

"""The one driver of the methods that use the whole series, on any engine.

To add one, write a `WholePathMethod` and name it in `METHODS`.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbellman.compiler.loading import KernelError
from torchbellman.engines import choice
from torchbellman.engines.fused import signals
from torchbellman.engines.fused.kernel_smoother import KernelSmoother
from torchbellman.engines.fused.parts import Parts, symmetrised
from torchbellman.engines.problem import Keep, Path, Problem, Run
from torchbellman.engines.sites import Sites, Smoother, WholePathMethod
from torchbellman.engines.tensor_smoother import TensorSmoother
from torchbellman.inference.binding import Start
from torchbellman.inference.laplace import Laplace, sites_from_the_data
from torchbellman.inference.propagation import Propagation
from torchbellman.maths.derivatives import Reference, through_reference
from torchbellman.maths.evidence import project_mean
from torchbellman.maths.linalg import square_root
from torchbellman.maths.torch_internals import has_storage, outside_checkpoint
from torchbellman.maths.tracing import can_read, known_true
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.custom_density import DensityLikelihood
from torchbellman.models.bound.observation import SmoothLikelihood

METHODS: dict[str, type[WholePathMethod]] = {"laplace": Laplace, "ep": Propagation}


@torch.no_grad()
def _solved(
    method: type[WholePathMethod], smoother: Smoother, problem: Problem, run: Run | None
) -> WholePathMethod:
    """It starts from what the data suggest, or else from the evidence of the filter's `run`."""
    active = torch.ones(problem.batch, dtype=torch.bool, device=problem.mean.device)
    active = active if run is None else run.failure < 0
    if smoother.likelihood.has_guess:
        first = sites_from_the_data(smoother, active)
    else:
        assert run is not None
        theta = project_mean(run.trace.mean, smoother.likelihood.loading)
        first = Sites(theta, run.trace.pull, run.trace.information)
    return method(smoother, first, active, problem.power)


def _outputs(solved: WholePathMethod, smoother: Smoother, moments: bool) -> list[Tensor]:
    """The log-likelihood, and then any moments."""
    if smoother.has_all_derivatives and not known_true(solved.converged):
        # A NaN would reach the gradient even where it is masked.
        smoother.likelihood = smoother.likelihood.without(~solved.converged[:, None])
    value, sites = solved.answer(smoother, moments)
    return [value, *smoother.moments(sites)] if moments else [value]


class _QuickGradient(torch.autograd.Function):
    """`quick` gives the outputs, and the gradient of the first. `reference` gives all the rest."""

    @staticmethod
    def forward(ctx: Any, quick: Reference, reference: Reference, *inputs: Tensor) -> Any:
        with torch.enable_grad(), outside_checkpoint():
            leaves = [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in inputs]
            outputs = quick(leaves)
        ctx.reference, ctx.value, ctx.leaves = reference, outputs[0], leaves
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs)
        return tuple(output.detach() for output in outputs)

    @staticmethod
    def backward(ctx: Any, weight: Tensor | None, *others: Tensor | None) -> Any:
        inputs = ctx.saved_tensors
        is_plain = not torch.is_grad_enabled() and all(other is None for other in others)
        # Under `vmap`, a cotangent has no storage for a kernel to read.
        if is_plain and weight is not None and has_storage(weight):
            with suppress(KernelError):
                wanted = [leaf for leaf in ctx.leaves if leaf.requires_grad]
                options = {"retain_graph": True, "materialize_grads": True}
                gradients = iter(torch.autograd.grad(ctx.value, wanted, weight, **options))
                return (
                    None,
                    None,
                    *[next(gradients) if v.requires_grad else None for v in ctx.leaves],
                )
        return None, None, *through_reference(ctx.reference, inputs, [weight, *others])


def _filter(problem: Problem, engine: str) -> Run:
    with torch.no_grad():
        return choice.run(choice.choose(engine, problem), problem, Keep.EVIDENCE)


def _wide_part(start: Start) -> tuple[Tensor, Tensor]:
    """The initial covariance as a matrix, and the root of a rest that may be wide."""
    if start.root is not None:
        return start.known, start.width * start.root
    if start.is_given:
        return torch.zeros_like(start.known), square_root(start.known.detach())
    return start.known, start.known[..., :0]


def _in_kernels(
    method: type[WholePathMethod], problem: Problem, start: Start, moments: bool
) -> tuple[WholePathMethod, Sequence[Tensor]]:
    assert isinstance(problem.likelihood, SmoothLikelihood)
    run = None if problem.likelihood.has_guess else _filter(problem, "auto")
    parts, wide_part = Parts(problem), _wide_part(start)
    with torch.no_grad():
        smoother = KernelSmoother(problem, *wide_part)
        solved = _solved(method, smoother, problem, run)
    if not (torch.is_grad_enabled() and any(v.requires_grad for v in parts.tensors.values())):
        with torch.no_grad():
            return solved, _outputs(solved, smoother, moments)

    def problem_of(tensors: list[Tensor]) -> Problem:
        return parts.together(symmetrised(dict(zip(parts.tensors, tensors, strict=True))))

    def quick(tensors: list[Tensor]) -> list[Tensor]:
        differentiable = KernelSmoother(problem_of(tensors), *wide_part)
        differentiable.origin = smoother.origin
        return _outputs(solved, differentiable, moments)

    def reference(tensors: list[Tensor]) -> list[Tensor]:
        again = problem_of(tensors)
        return _outputs(solved, TensorSmoother(again, _filter(again, "auto")), moments)

    return solved, _QuickGradient.apply(quick, reference, *parts.tensors.values())


def _for_kernels(problem: Problem, engine: str, needs_signals: bool) -> Problem | None:
    """The problem in the form that suits the kernels best, if they serve it."""
    if not (problem.mean.is_cpu and can_read() and choice.choose(engine, problem) == "fused"):
        return None
    if not isinstance(problem.likelihood, DensityLikelihood):
        return problem
    # As for moments, all the columns of a custom density then make up one signal.
    asked = replace(problem, estimate="moments") if needs_signals else problem
    if signals.obstacle(asked) is None:
        return signals.as_signals(asked, estimate="mode")
    return None if needs_signals else problem


def solve(name: str, problem: Problem, start: Start, engine: str, moments: bool) -> Path:
    """Where it has not converged, its numbers mean nothing and pass no gradient."""
    method, seen = METHODS[name], problem.likelihood
    if method.needs_signals and isinstance(seen, SignalLikelihood):
        seen.require_scalar_signals()
    if (compiled := _for_kernels(problem, engine, method.needs_signals)) is not None:
        solved, (value, *smoothed) = _in_kernels(method, compiled, start, moments)
    else:
        smoother = TensorSmoother(problem, run := _filter(problem, engine))
        solved = _solved(method, smoother, problem, run)
        value, *smoothed = _outputs(solved, smoother, moments)
    converged = solved.converged & value.isfinite()
    value = value if seen.offset is None else value + seen.offset.sum(1)
    return Path(value, converged, *smoothed)._replace(power=solved.power)

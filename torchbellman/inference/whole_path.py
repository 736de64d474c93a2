"""Laplace's approximation and EP: the one way from a problem to their answers, on any engine."""

from collections.abc import Callable, Sequence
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
from torchbellman.engines.sites import Sites, Smoother
from torchbellman.engines.tensor_smoother import TensorSmoother
from torchbellman.inference import laplace
from torchbellman.inference.binding import Start
from torchbellman.inference.propagation import NEAR_THE_MODE, FixedPoint, Propagation
from torchbellman.maths.derivatives import Reference, through_reference
from torchbellman.maths.evidence import project_mean
from torchbellman.maths.linalg import square_root
from torchbellman.maths.torch_internals import has_storage, outside_checkpoint
from torchbellman.maths.tracing import can_read, is_transformed, known_true
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.custom_density import DensityLikelihood
from torchbellman.models.bound.observation import SmoothLikelihood


class _Solution:
    """The sites at the joint mode; or if asked to `propagate`, at EP's fixed point."""

    def __init__(self, smoother: Smoother, problem: Problem, run: Run | None, propagate: bool):
        self.point: FixedPoint | None = None
        with torch.no_grad():
            active = torch.ones(problem.batch, dtype=torch.bool, device=problem.mean.device)
            active = active if run is None else run.failure < 0
            if smoother.likelihood.has_guess:
                sites = laplace.sites_from_the_data(smoother, active)
            else:
                assert run is not None
                theta = project_mean(run.trace.mean, smoother.likelihood.loading)
                sites = Sites(theta, run.trace.pull, run.trace.information)
        tolerance = NEAR_THE_MODE if propagate else laplace.EXACT
        self.mode, self.converged = laplace.find_mode(smoother, sites, active, tolerance)
        if propagate:
            power = torch.ones_like(self.mode.centre[:, 0, 0])
            power = power if problem.power is None else problem.power.to(power)
            self.point = Propagation(smoother, self.mode.centre).fixed_point(power, self.converged)
            self.converged = self.point.converged

    def in_torch(self, smoother: TensorSmoother, moments: bool) -> list[Tensor]:
        """The log-likelihood and any moments, with all the derivatives that the method has."""
        if not known_true(self.converged):
            smoother.likelihood = smoother.likelihood.without(~self.converged[:, None])
        if self.point is None:
            value, sites = laplace.approximate(smoother, self.mode, self.converged)
            return [value, *(smoother.moments(sites) if moments else ())]
        propagation = Propagation(smoother, self.mode.centre)
        value = propagation.log_likelihood(self.point)
        if not moments:
            return [value]
        if is_transformed() or (torch.is_grad_enabled() and value.requires_grad):
            return [
                value,
                *smoother.moments(propagation.joined(propagation.with_derivatives(self.point))[0]),
            ]
        return [value, *smoother.moments(self.sites(smoother))]

    def sites(self, smoother: Smoother) -> Sites:
        if self.point is None:
            return self.mode
        return Propagation(smoother, self.mode.centre).joined(self.point)[0]

    def in_kernels(self, smoother: KernelSmoother, moments: bool) -> list[Tensor]:
        """Likewise, with the log-likelihood's gradient as their only derivative."""
        if self.point is None:
            value = laplace.approximate_to_first_order(smoother, self.mode, self.converged)
        else:
            seen = smoother.likelihood
            assert isinstance(seen, SignalLikelihood)
            of_the_density = seen.intercept, seen.y, seen.first_shape, seen.second_shape
            is_learned = torch.is_grad_enabled() and any(v.requires_grad for v in of_the_density)
            value = Propagation(smoother, self.mode.centre).log_likelihood(self.point, is_learned)
        with torch.no_grad():
            return [value, *(smoother.moments(self.sites(smoother)) if moments else ())]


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
    problem: Problem, start: Start, propagate: bool, moments: bool
) -> tuple[_Solution, Sequence[Tensor]]:
    assert isinstance(problem.likelihood, SmoothLikelihood)
    run = None if problem.likelihood.has_guess else _filter(problem, "auto")
    with torch.no_grad():
        smoother = KernelSmoother(problem, *_wide_part(start))
    solution, parts = _Solution(smoother, problem, run, propagate), Parts(problem)

    def with_tensors(compute: Callable[[Problem], list[Tensor]]) -> Reference:
        def of(tensors: list[Tensor]) -> list[Tensor]:
            return compute(
                parts.together(symmetrised(dict(zip(parts.tensors, tensors, strict=True))))
            )

        return of

    def quick(again: Problem) -> list[Tensor]:
        differentiable = KernelSmoother(again, *_wide_part(start))
        differentiable.origin = smoother.origin
        return solution.in_kernels(differentiable, moments)

    def reference(again: Problem) -> list[Tensor]:
        return solution.in_torch(TensorSmoother(again, _filter(again, "auto")), moments)

    inputs = parts.tensors.values()
    if not (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)):
        with torch.no_grad():
            return solution, solution.in_kernels(smoother, moments)
    return solution, _QuickGradient.apply(with_tensors(quick), with_tensors(reference), *inputs)


def _for_kernels(problem: Problem, engine: str, propagate: bool) -> Problem | None:
    """The problem in the form that suits the kernels best, if they serve it."""
    if not (problem.mean.is_cpu and can_read() and choice.choose(engine, problem) == "fused"):
        return None
    if not isinstance(problem.likelihood, DensityLikelihood):
        return problem
    # For EP, all the columns of a custom density make one site.
    as_for_moments = replace(problem, estimate="moments") if propagate else problem
    if signals.obstacle(as_for_moments) is None:
        return signals.as_signals(as_for_moments, estimate="mode")
    return None if propagate else problem


def solve(problem: Problem, start: Start, engine: str, propagate: bool, moments: bool) -> Path:
    """Where it has not converged, its numbers mean nothing and pass no gradient."""
    offset = problem.likelihood.offset
    if (compiled := _for_kernels(problem, engine, propagate)) is not None:
        solution, (value, *smoothed) = _in_kernels(compiled, start, propagate, moments)
    else:
        smoother = TensorSmoother(problem, run := _filter(problem, engine))
        solution = _Solution(smoother, problem, run, propagate)
        value, *smoothed = solution.in_torch(smoother, moments)
    converged = solution.converged & value.isfinite()
    value = value if offset is None else value + offset.sum(1)
    power = None if solution.point is None else solution.point.power[:, 0, 0]
    return Path(value, converged, *smoothed)._replace(power=power)

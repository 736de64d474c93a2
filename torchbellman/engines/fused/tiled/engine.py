"""Turns a problem into the flat arrays of the kernels, and their outputs into a run."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbellman.engines import loop
from torchbellman.engines.fused.tiled import slots
from torchbellman.engines.fused.tiled.layout import encode_blocks
from torchbellman.engines.fused.tiled.operators import EagerFilter, filter_op
from torchbellman.engines.fused.tiled.options import KernelOptions, encode
from torchbellman.engines.problem import Keep, Problem, Run, Trace
from torchbellman.maths.tracing import changed, known_true
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.bound.transition import LinearDynamics


def input_tensors(problem: Problem) -> list[Tensor]:
    """The inputs in the order of their slots."""
    dynamics, seen = problem.dynamics, problem.likelihood
    assert isinstance(dynamics, LinearDynamics)
    assert isinstance(seen, (GaussianLikelihood, SignalLikelihood))
    if isinstance(seen, GaussianLikelihood):
        unused = seen.intercept.detach()
        rest = [seen.cov, unused, unused]
    else:
        rest = [seen.first_shape, seen.second_shape, seen.weight]
    transition = [dynamics.matrix, dynamics.intercept, dynamics.noise, problem.mean, problem.cov]
    return [*transition, seen.design, seen.intercept, seen.y, *rest]


def with_tensors(problem: Problem, tensors: list[Tensor]) -> Problem:
    matrix, intercept, noise, mean, cov, design, offset, y, first_shape, second_shape, weight = (
        tensors
    )
    seen = problem.likelihood
    if isinstance(seen, SignalLikelihood):
        seen = SignalLikelihood(seen.blocks, design, offset, y, first_shape, second_shape, weight)
    else:
        seen = GaussianLikelihood(design, offset, first_shape, y)
    return replace(
        problem,
        dynamics=LinearDynamics(matrix, intercept, noise),
        likelihood=seen,
        mean=mean,
        cov=cov,
    )


def spans_of(problem: Problem) -> Tensor | None:
    firsts, lengths = problem.firsts, problem.lengths
    if firsts is None:
        return lengths
    ends = torch.full_like(firsts, problem.steps) if lengths is None else lengths
    return torch.stack([firsts, ends], 1)


def _shares_covariances(problem: Problem, tensors: list[Tensor]) -> bool:
    used = (slots.MATRIX, slots.NOISE, slots.INITIAL_COV, slots.DESIGN, slots.OBSERVATION_COV)
    if (
        torch.compiler.is_compiling()
        or problem.batch == 1
        or any(len(tensors[s]) > 1 for s in used)
    ):
        return False
    spans = spans_of(problem)
    if spans is not None and not known_true(spans == spans[:1]):
        return False
    y = tensors[slots.Y].detach()
    return not bool(y.sum().isnan()) or known_true(y.isnan() == y[:1].isnan())


def _options(problem: Problem, keep: Keep, tensors: list[Tensor]) -> KernelOptions:
    # An exported graph may be trained later, whatever required gradients when it was traced.
    for_gradients = torch.is_grad_enabled() and (
        torch.compiler.is_exporting() or any(t.requires_grad for t in tensors)
    )
    common = KernelOptions(keep=keep.value, for_gradients=for_gradients, limit=problem.limit)
    seen, solver = problem.likelihood, problem.solver
    if not isinstance(seen, SignalLikelihood):
        return changed(common, shared_cov=_shares_covariances(problem, tensors))
    return changed(
        common,
        tolerance=problem.tolerance,
        steps=solver.steps or solver.max_steps,
        fixed_steps=solver.steps is not None,
        damped=solver.damped,
        shortcut=seen.concave and not seen.normalised and solver.steps is None,
        concave=seen.concave,
        normalised=seen.normalised,
        correct_mean=problem.estimate == "mean",
        moments=problem.estimate == "moments",
        shapes=seen.second_shape.shape[-1] // seen.signals,
    )


def run(problem: Problem, keep: Keep) -> Run:
    tensors = input_tensors(problem)
    seen, m = problem.likelihood, problem.dynamics.size
    options = _options(problem, keep, tensors)
    blocks = encode_blocks(seen.blocks) if isinstance(seen, SignalLikelihood) else ""
    inputs, arguments = (
        [t.flatten(2) for t in tensors],
        (spans_of(problem), blocks, encode(options)),
    )

    def reference(flat: list[Tensor]) -> list[Tensor]:
        shaped = [value.reshape(like.shape) for value, like in zip(flat, tensors, strict=True)]
        trace = loop.run(with_tensors(problem, shaped)).trace
        if keep == Keep.LIKELIHOOD:
            trace = changed(trace, log_likelihood=trace.log_likelihood.sum(1, keepdim=True))
        if options.shared_cov:
            trace = changed(trace, cov=trace.cov[:1], predicted_cov=trace.predicted_cov[:1])
        return [part.reshape(*part.shape[:2], -1) for part in trace if part is not None]

    if torch.compiler.is_compiling():
        outputs = filter_op(inputs, *arguments)
    else:
        outputs = EagerFilter.apply(reference, arguments, *inputs)
    mean, cov, predicted_mean, predicted_cov, value, status, pull, information, _, failure = outputs

    def square(flat: Tensor, size: int) -> Tensor:
        return flat.unflatten(2, (size, size)).expand(problem.batch, -1, -1, -1)

    trace = Trace(
        mean,
        square(cov, m),
        predicted_mean,
        square(predicted_cov, m),
        value[..., 0],
        status[..., 0],
        pull,
        square(information, pull.shape[2]),
    )
    return Run(trace, failure[:, 0, 0].long())

"""The filter's step as a recursion, traced from the code that the other engines run."""

from dataclasses import replace

import torch
from torch import Tensor

from torchbellman.compiler.recursion import REMEMBERED, Recursion
from torchbellman.compiler.tracing.stepping import Step, assumed, single, step_index
from torchbellman.engines import augmented, bellman
from torchbellman.engines.estimates import needs_mode
from torchbellman.engines.fused import signals
from torchbellman.engines.fused.entries import symmetric
from torchbellman.engines.fused.stand_ins import tracing_a_step
from torchbellman.engines.mode_finder import ModeFinder, attach_implicitly
from torchbellman.engines.problem import (
    CONVERGED,
    DIVERGED,
    FAILED,
    UNCONVERGED,
    Keep,
    Problem,
    Trace,
)
from torchbellman.engines.step import attempt_at_the_mode, attempt_directly
from torchbellman.maths.evidence import Projection, after_update
from torchbellman.maths.linalg import diagonal, is_bounded, matmul, select
from torchbellman.models.bound.observation import GaussianLikelihood, SmoothLikelihood
from torchbellman.models.bound.transition import LinearDynamics, Linearised

Moments = tuple[Tensor, Tensor]
MOMENTS = Trace._fields[:4]


class _Finder(ModeFinder):
    """A lane that fails passes no gradient, so nothing needs to be left out for it."""

    def find(
        self, likelihood: SmoothLikelihood, prior: Projection
    ) -> tuple[Tensor, Tensor, SmoothLikelihood]:
        self.search(likelihood, prior)
        mode = attach_implicitly(likelihood, prior, self.found, 1)
        self.likelihood, self.prior, self.theta = likelihood, prior, mode.theta
        return mode.theta, mode.pull, likelihood


def _update(problem: Problem, mean: Tensor, cov: Tensor) -> tuple[bellman.Update, Tensor, Tensor]:
    """Also where it is sound, and the status that it then has."""
    seen, status = problem.likelihood, torch.full((1, 1), CONVERGED)
    if isinstance(seen, GaussianLikelihood):
        seen = replace(seen, cov=symmetric(seen.cov))
    if isinstance(seen, GaussianLikelihood) or not needs_mode(problem.estimate):
        return *attempt_directly(problem, seen, mean, cov), status
    finder = _Finder(problem.solver, problem.tolerance)
    update, sound = attempt_at_the_mode(problem, seen, mean, cov, finder)
    if problem.solver.steps is not None:
        status = torch.where(finder.found.converged, CONVERGED, UNCONVERGED)
    return update, sound & ~finder.failed, status


def carrying(step: Step, mean: Tensor, cov: Tensor) -> Moments:
    return step.carry(mean), step.carry(symmetric(cov), symmetric=True)


def _predict(problem: Problem, mean: Tensor, cov: Tensor) -> tuple[Linearised, Tensor]:
    dynamics = replace(problem.dynamics, noise=symmetric(problem.dynamics.noise))
    return bellman.predict(dynamics, mean, cov)


def predicting(step: Step, problem: Problem) -> tuple[Moments, Linearised, Tensor]:
    """The moments that `step` carries, and their prediction."""
    carried = carrying(step, problem.mean, problem.cov)
    return carried, *_predict(problem, *carried)


def advance(problem: Problem, moments: Moments, as_signals: bool) -> tuple[Trace, Tensor]:
    """With the guards of `engines.step`. Also where the step did not fail."""
    if as_signals:
        rewritten = signals.as_signals(problem)
        assert isinstance(rewritten.likelihood, SmoothLikelihood)
        trace, kept = advance(rewritten, moments, False)
        return signals.in_the_state(trace, rewritten.likelihood.loading), kept
    (mean, cov), (linear, predicted_cov) = moments, _predict(problem, *moments)
    bounded = assumed(is_bounded(linear.mean, predicted_cov, problem.limit))
    predicted = select(bounded, linear.mean, mean), select(bounded, predicted_cov, cov)
    update, sound, status = _update(problem, *predicted)
    kept = bounded & assumed(sound)
    skipped: list[Tensor | float] = [*predicted, 0.0, 0.0, 0.0]
    pairs = zip(update, skipped, strict=True)
    update = bellman.Update(*[select(kept, new, unchanged) for new, unchanged in pairs])
    status = torch.where(kept, status, torch.where(bounded, FAILED, DIVERGED))
    evidence = update.pull, update.information
    return Trace(*update[:2], *predicted, update.log_likelihood, status, *evidence), kept


def filter_step(step: Step, problem: Problem, as_signals: bool = False) -> tuple[Moments, Trace]:
    """The moments that are carried, and the step's trace."""
    mean, cov = carrying(step, problem.mean, problem.cov)
    trace, kept = advance(problem, (mean, cov), as_signals)
    step.becomes(mean, trace.mean)
    step.becomes(cov, trace.cov)
    step.fails_where(~kept)
    return (mean, cov), trace


def note_what_is_remembered(step: Step, problem: Problem, trace: Trace) -> None:
    """Of a Kalman filter: what is left of a deviation in its first mean.

    Once that has died out, so has the start's effect on the covariances, which then stay the same.
    """
    dynamics, seen = problem.dynamics, problem.likelihood
    if isinstance(dynamics, LinearDynamics) and isinstance(seen, GaussianLikelihood):
        design = seen.evidence().loading
        assert design is not None
        uneven = torch.arange(1.0, dynamics.size + 1, dtype=torch.float64).square().cos()
        deviation = step.carry(uneven.reshape(1, 1, -1, 1))
        gain = matmul(trace.information, matmul(design, trace.predicted_cov))
        left = after_update(matmul(dynamics.matrix, deviation), gain, design)
        step.becomes(deviation, without_the_faded(left).detach())
        step.end(REMEMBERED, deviation)


def give_moments(step: Step, carried: Moments, trace: Trace, dtype: torch.dtype) -> None:
    for name, value, held in zip(MOMENTS, trace[:4], carried * 2, strict=True):
        step.each(name, value, held, dtype)


def filtering(
    problem: Problem, keep: Keep, dtype: torch.dtype, as_signals: bool, may_settle: bool
) -> Recursion:
    """Its outputs for each step have the names of a `Trace`'s fields, and this `dtype`."""
    with tracing_a_step():
        step = Step(live_steps(problem))
        carried, trace = filter_step(step, problem, as_signals)
        if may_settle:
            note_what_is_remembered(step, problem, trace)
        if keep == Keep.LIKELIHOOD:
            step.total("total", trace.log_likelihood)
            step.end("last mean", carried[0])
            step.end("last cov", carried[1])
            return step.recursion
        give_moments(step, carried, trace, dtype)
        step.each("log_likelihood", trace.log_likelihood, dtype=dtype)
        step.each("status", trace.status, dtype=torch.int64)
        if keep == Keep.EVIDENCE and not isinstance(problem.likelihood, GaussianLikelihood):
            step.each("pull", trace.pull, dtype=dtype)
            step.each("information", trace.information, dtype=dtype)
        return step.recursion


def live_steps(problem: Problem) -> Tensor:
    """Whether a series has begun, and not yet ended."""
    live, time = torch.ones(1, dtype=torch.bool), step_index()
    live = live if problem.firsts is None else live & (time >= problem.firsts)
    return live if problem.lengths is None else live & (time < problem.lengths)


def carry_on_columns(step: Step, columns: Tensor, found: augmented.Augmented) -> None:
    """`step` then ends with delta's normal equations."""
    step.becomes(columns, without_the_faded(found.columns))
    step.total("right", found.right)
    step.total("information", found.information, symmetric=True)


def diffuse_filtering(problem: Problem, root: Tensor) -> Recursion:
    """Kalman's filter for a state that takes on `root` times delta at its first step.

    It ends with the log-likelihood at delta = 0, delta's normal equations, and the size of the
    terms that their diagonal was summed from.
    """
    with tracing_a_step():
        step = Step()
        (mean, cov), linear, ahead = predicting(step, problem)
        update, sound, _ = _update(problem, linear.mean, ahead)
        step.becomes(mean, update.mean)
        step.becomes(cov, update.cov)
        step.total("total", update.log_likelihood)
        step.recursion.guards = [single(is_bounded(linear.mean, ahead, problem.limit) & sound)]

        assert isinstance(problem.likelihood, GaussianLikelihood)
        design, precision = problem.likelihood.evidence().loading, update.information
        assert design is not None
        columns, added = step.carry(torch.zeros_like(root)), root * (step_index() == 0)
        predicted, gain = linear.matrix @ columns + added, precision @ (design @ ahead)
        found = augmented.update(predicted, design, gain, precision, update.pull)
        carry_on_columns(step, columns, found)
        reach = design.abs() @ (linear.matrix.abs() @ columns.abs() + added.abs())
        step.total("terms", (reach**2 * diagonal(precision)[..., None]).sum(-2).detach())
        return step.recursion


def without_the_faded(value: Tensor) -> Tensor:
    """What dies away is set to zero, since subnormal numbers are a hundred times slower.

    It keeps its derivative: an entry may be zero only because a correlation starts there.
    """
    return value - torch.where(value.abs() < 1e-100, value, 0.0).detach()

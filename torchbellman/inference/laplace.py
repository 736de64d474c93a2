"""The joint mode of all states, and Laplace's approximation around it.

A Newton step on the whole path is a linear smoother of the evidence at the current path. As in
a single update, the path is the prior mean plus the prior covariance times a pull, so the prior
covariance is never inverted.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.engines import choice
from torchbellman.engines.failure import complain
from torchbellman.engines.problem import BACKTRACKS, SUFFICIENT_RISE, Keep, evidence_of, step_length
from torchbellman.inference.binding import Bound
from torchbellman.inference.filtering import Filtered, run_filter
from torchbellman.maths.associative import delayed, filter_linear, smooth_linear
from torchbellman.maths.derivatives import refuse_third_derivative
from torchbellman.maths.evidence import Evidence, project
from torchbellman.maths.linalg import (
    dot,
    is_positive,
    log_det,
    matmul,
    matvec,
    plus_identity,
    select,
    solve,
)
from torchbellman.maths.tracing import is_transformed, known_true
from torchbellman.models.dynamics import LinearDynamics
from torchbellman.models.likelihood import GaussianLikelihood, Point, SmoothLikelihood
from torchbellman.results import JointMode

_MAX_STEPS = 300
Moments = tuple[Tensor, Tensor]


class Linear(NamedTuple):
    """The filter of a quadratic approximation around the path `theta`."""

    theta: Tensor
    point: Point
    evidence: Evidence
    predicted: Moments
    filtered: Moments


class PathProblem:
    """A bound problem seen as one optimisation over the whole path."""

    def __init__(self, bound: Bound, run: Filtered, likelihood: SmoothLikelihood) -> None:
        self.problem, self.likelihood = bound.problem, likelihood
        self.reference = run.trace.mean.detach(), run.trace.cov.detach()
        self.previous = delayed(self.problem.mean, self.reference[0])
        self.linear, padding = (
            self.problem.dynamics.linearise(self.previous),
            self.problem.padding(),
        )
        # A failed series is held still, so that it cannot overflow.
        held = (run.failure >= 0)[:, None].expand(-1, self.problem.steps)
        if padding is not None or not known_true(~held):
            self.linear = self.linear.holding(
                held if padding is None else held | padding, self.previous
            )

    def theta(self, states: Tensor) -> Tensor:
        loading = self.likelihood.loading
        return states if loading is None else matvec(loading, states)

    def filter(self, theta: Tensor, reflected: Tensor | None = None) -> Linear:
        """Series that are `reflected` take the absolute curvature, which is never negative."""
        point, linear = self.likelihood.expand(theta), self.linear
        curvature = point.curvature
        assert curvature is not None
        if reflected is not None and not self.likelihood.concave:
            curvature = select(
                reflected, self.likelihood.absolute_curvature(theta, point), curvature
            )
        evidence = Evidence(
            self.likelihood.loading, curvature, point.score + matvec(curvature, theta)
        )
        mean, cov = filter_linear(
            linear.matrix, linear.noise, linear.mean, evidence, self.problem.cov, *self.reference
        )
        predicted_mean = linear.mean + matvec(
            linear.matrix, delayed(self.problem.mean, mean) - self.previous
        )
        predicted = predicted_mean, linear.cov_from(delayed(self.problem.cov, cov))
        return Linear(theta, point, evidence, predicted, (mean, cov))

    def smooth(self, fit: Linear) -> tuple[Tensor, Tensor, Tensor]:
        linear = self.linear
        return smooth_linear(
            linear.matrix, linear.noise, fit.evidence, fit.predicted, fit.filtered, self.problem.cov
        )

    def is_concave(self, fit: Linear) -> Tensor:
        spread = project(*fit.predicted, self.likelihood.loading).spread
        return is_positive(spread, fit.evidence.matrix).all(1)

    def log_likelihood(self, fit: Linear) -> Tensor:
        """The log-likelihood if the log density were the quadratic of `fit`."""
        centre, spread, _ = project(*fit.predicted, self.likelihood.loading)
        curvature, score, gap = fit.evidence.matrix, fit.point.score, centre - fit.theta
        system, residual = plus_identity(matmul(curvature, spread)), score - matvec(curvature, gap)
        pull = solve(system, residual[..., None])[..., 0]
        # In terms of the filtered mean, where the quadratic is small, so that nothing cancels.
        shift = matvec(spread, pull)
        quadratic = dot(gap + shift, score - matvec(curvature, gap + shift) / 2)
        steps = (
            fit.point.value
            + self.likelihood.constant()
            + quadratic
            - (dot(pull, shift) + log_det(system)) / 2
        )
        offset = getattr(self.likelihood, "offset", None)
        return (steps if offset is None else steps + offset).sum(1)

    @torch.no_grad()
    def find_mode(self, theta: Tensor, pull: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """Damped Newton steps from a path and its pull. Returns the mode and a flag."""
        converged = stuck = torch.zeros(len(theta), dtype=torch.bool, device=theta.device)
        last = torch.full_like(theta[:, 0, 0], torch.inf)
        for _ in range(_MAX_STEPS):
            fit = self.filter(theta)
            if not self.likelihood.concave and not known_true(concave := self.is_concave(fit)):
                fit = self.filter(theta, ~concave)
            move = self.theta(self.smooth(fit)[0]) - theta
            residual = fit.point.score - pull
            step = residual - matvec(fit.evidence.matrix, move)
            slope = dot(residual, move).sum(1)
            small = (slope.abs() <= tolerance**2) | (
                (slope.abs() < 1e6 * self.likelihood.eps) & (slope.abs() >= last)
            )
            active = ~(converged | stuck)
            converged, last = converged | (small & active), slope.abs()
            length = torch.where(
                small, 1.0, self._line_search(fit, pull, move, step, slope, small | ~active)
            )
            stuck = stuck | (active & (length == 0))
            moving = active & (length > 0)
            theta = select(moving, theta + length[:, None, None] * move, theta)
            pull = select(moving, pull + length[:, None, None] * step, pull)
            if known_true(converged | stuck):
                break
        return theta.detach(), converged

    def _line_search(
        self, fit: Linear, pull: Tensor, move: Tensor, step: Tensor, slope: Tensor, done: Tensor
    ) -> Tensor:
        linear, square = dot(pull, move).sum(1), dot(step, move).sum(1)
        slack, length = (
            self.likelihood.rounding(fit.theta, fit.point).sum(1),
            torch.zeros_like(slope),
        )
        done = done | ~slope.isfinite()
        for backtrack in range(BACKTRACKS):
            if known_true(done):
                break
            trial = step_length(backtrack)
            rise = (self.likelihood.value(fit.theta + trial * move) - fit.point.value).sum(1)
            accepted = (
                rise - trial * linear - trial**2 * square / 2
                >= SUFFICIENT_RISE * trial * slope - slack
            )
            length, done = torch.where(accepted & ~done, trial, length), done | accepted
        return length


def search(bound: Bound, run: Filtered) -> tuple[PathProblem, Tensor, Tensor]:
    """The path problem, its mode in the likelihood's coordinates, and where that was found."""
    problem, healthy = bound.problem, run.failure < 0
    assert isinstance(problem.likelihood, SmoothLikelihood)
    if not isinstance(problem.dynamics, LinearDynamics):
        raise ValueError(
            "transition: the joint mode and what builds on it need a linear transition"
        )
    path = PathProblem(bound, run, problem.likelihood.without(~healthy[:, None]))
    with torch.no_grad():
        evidence = evidence_of(problem.likelihood, run.trace)
        theta = path.theta(select(healthy, choice.smooth(run.engine, problem, run.trace)[0], 0.0))
        pull = select(healthy, evidence.target - matvec(evidence.matrix, theta), 0.0)
    theta, converged = path.find_mode(theta, pull, max(1e-7, 1e3 * problem.likelihood.eps))
    if not known_true(converged):
        lost = torch.func.debug_unwrap(~converged).flatten().nonzero()[:5, 0].tolist()
        complain(
            f"the search for the joint mode did not converge in series {lost}",
            bound.model.on_failure,
        )
    return path, theta, converged & healthy


def starting_run(bound: Bound) -> Filtered:
    """The Bellman filter, which is the answer if y is Gaussian and otherwise only a start."""
    is_exact = isinstance(bound.problem.likelihood, GaussianLikelihood) or bound.y.numel() == 0
    with torch.set_grad_enabled(is_exact and torch.is_grad_enabled()):
        return run_filter(bound, Keep.EVIDENCE)


def joint_mode(bound: Bound, moments: bool = True) -> JointMode:
    """In working precision. Without `moments`, only the likelihood and the flag are of use."""
    run = starting_run(bound)
    trace = run.trace
    mean, cov, lag = trace.mean, trace.cov, trace.cov
    if isinstance(bound.problem.likelihood, GaussianLikelihood) or bound.y.numel() == 0:
        if moments:
            mean, cov, lag = choice.smooth(run.engine, bound.problem, trace)
        return JointMode(
            *map(run.sealed, (mean, cov, lag, trace.log_likelihood.sum(1))), run.failure < 0
        )  # type: ignore[call-arg]
    path, theta, converged = search(bound, run)
    if torch.is_grad_enabled() or is_transformed():
        # Two Newton steps from the mode carry its first and second derivatives.
        for _ in range(2):
            stepped = path.theta(path.smooth(path.filter(theta))[0])
            theta = theta.detach() + (stepped - stepped.detach())
        theta = refuse_third_derivative(theta)
    fit = path.filter(theta)
    if moments:
        mean, cov, lag = path.smooth(fit)
    # Where there is no mode, the filter's own figures stand in, flagged and without gradient.
    pairs = zip(
        (mean, cov, lag, path.log_likelihood(fit)),
        (trace.mean, trace.cov, trace.cov, trace.log_likelihood.sum(1)),
        strict=True,
    )
    return JointMode(
        *[select(converged, found, other.detach()) for found, other in pairs], converged
    )  # type: ignore[call-arg]

"""The joint mode of all states, and Laplace's approximation around it.

A Newton step on the whole path is a linear smoother of the evidence at the current path. As in
a single update, the path is the prior mean plus the prior covariance times a pull, so the prior
covariance is never inverted.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.engines import choice
from torchbellman.engines.problem import (
    BACKTRACKS,
    PATH_STEPS,
    ROBUST_STEPS,
    SUFFICIENT_RISE,
    Keep,
    Path,
    Problem,
    Run,
    evidence_of,
    step_length,
)
from torchbellman.maths.associative import delayed, filter_linear, smooth_linear
from torchbellman.maths.derivatives import refuse_third_derivative
from torchbellman.maths.evidence import Evidence, project, project_mean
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
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import Point, SmoothLikelihood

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

    def __init__(self, problem: Problem, run: Run, likelihood: SmoothLikelihood) -> None:
        self.problem, self.likelihood = problem, likelihood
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
        return project_mean(states, self.likelihood.loading)

    def filter(self, theta: Tensor, reflected: Tensor | None = None) -> Linear:
        """Series that are `reflected` take the absolute curvature, which is never negative."""
        point = self.likelihood.expand(theta)
        if reflected is not None and point.curvature is not None and not self.likelihood.concave:
            absolute = self.likelihood.absolute_curvature(theta, point)
            point = point._replace(curvature=select(reflected, absolute, point.curvature))
        return self.filter_quadratic(theta, point)

    def filter_quadratic(self, theta: Tensor, point: Point) -> Linear:
        curvature, linear = point.curvature, self.linear
        assert curvature is not None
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
    def start_robustly(self, likelihood: SignalLikelihood, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The path and pull of a log-concave fit, whose one mode no outlier can capture."""
        for _ in range(ROBUST_STEPS):
            fit = self.filter_quadratic(theta, likelihood.robustly(theta))
            move = self.theta(self.smooth(fit)[0]) - theta
            bent = matvec(fit.evidence.matrix, move)
            theta, pull = theta + move, fit.point.score - bent
            if known_true(~(dot(move, bent) > 0.01)):
                break
        return theta, pull

    @torch.no_grad()
    def find_mode(self, theta: Tensor, pull: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """Damped Newton steps from a path and its pull. Returns the mode and a flag."""
        converged = stuck = torch.zeros(len(theta), dtype=torch.bool, device=theta.device)
        last = torch.full_like(theta[:, 0, 0], torch.inf)
        for _ in range(PATH_STEPS):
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


@torch.no_grad()
def _first_path(path: PathProblem, engine: str, run: Run) -> tuple[Tensor, Tensor]:
    problem, healthy, likelihood = path.problem, run.failure < 0, path.likelihood
    theta = path.theta(select(healthy, choice.smooth(engine, problem, run.trace)[0], 0.0))
    if isinstance(likelihood, SignalLikelihood) and likelihood.redescending:
        return path.start_robustly(likelihood, theta)
    evidence = evidence_of(problem.likelihood, run.trace)
    return theta, select(healthy, evidence.target - matvec(evidence.matrix, theta), 0.0)


def search(problem: Problem, engine: str) -> tuple[PathProblem, Tensor, Tensor]:
    """The path problem, its mode in the likelihood's coordinates, and where that was found."""
    assert isinstance(problem.likelihood, SmoothLikelihood)
    with torch.no_grad():
        engine = choice.choose(engine, problem)
        run = choice.run(engine, problem, Keep.EVIDENCE)
    healthy = run.failure < 0
    path = PathProblem(problem, run, problem.likelihood.without(~healthy[:, None]))
    tolerance = max(1e-7, 1e3 * problem.likelihood.eps)
    theta, converged = path.find_mode(*_first_path(path, engine, run), tolerance)
    return path, theta, converged & healthy


def approximate(path: PathProblem, theta: Tensor, converged: Tensor, moments: bool) -> Path:
    """Laplace's approximation at the mode `theta`."""
    if torch.is_grad_enabled() or is_transformed():
        # Two Newton steps from the mode carry its first and second derivatives.
        for _ in range(2):
            stepped = path.theta(path.smooth(path.filter(theta))[0])
            theta = theta.detach() + (stepped - stepped.detach())
        theta = refuse_third_derivative(theta)
    fit = path.filter(theta)
    return Path(path.log_likelihood(fit), converged, *(path.smooth(fit) if moments else ()))

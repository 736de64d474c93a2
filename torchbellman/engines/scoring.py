"""The update by a few steps of Fisher's scoring, each of which autograd sees.

A step takes the density for a quadratic about the last iterate, as an extended Kalman filter
does, and moves towards the mode of that. The last quadratic gives the covariance and the
likelihood. The iterate is theta = centre + S u, as in `mode_search.py`. With fewer signals than
states a quadratic is in the signals, and then nothing costs more than the square of the states.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.engines import bellman
from torchbellman.engines.mode_search import Search, Step
from torchbellman.engines.problem import CONVERGED, FAILED, SUFFICIENT_RISE, UNCONVERGED, Problem
from torchbellman.engines.solvers import GaussNewton, Solver
from torchbellman.maths.evidence import (
    Projection,
    condition_cov,
    lift_vector,
    project,
    project_mean,
    resolved,
)
from torchbellman.maths.linalg import LARGE, dot, is_positive, matvec, select
from torchbellman.maths.tracing import can_read, known_true
from torchbellman.models.bound.observation import Point, Quadratic, SmoothLikelihood


class Scored(NamedTuple):
    """The update's information is in the coordinates of `loading`, if there is one."""

    update: bellman.Update
    status: Tensor
    loading: Tensor | None


def serves(solver: Solver) -> bool:
    return isinstance(solver, GaussNewton) and solver.steps is not None


class _Iterate:
    """The point `gap` = S `pull` from the prediction (`None`: on it), and the full step from there.

    That step ends at `next_gap` and `next_pull`, and is `slope` squared standard deviations long.
    """

    def __init__(
        self,
        likelihood: SmoothLikelihood,
        prior: Projection,
        gap: Tensor | None = None,
        pull: Tensor | None = None,
    ) -> None:
        self.theta = prior.centre if gap is None else prior.centre + gap
        self.local = local = likelihood.quadratic(self.theta)
        self.inner = project(prior.centre, prior.spread, local.loading)
        self.solved = resolved(self.inner.spread, local.fisher, noisy=False)
        aim = local.score
        if gap is not None:
            aim = aim + matvec(local.fisher, project_mean(gap, local.loading))
        target = matvec(self.solved[1], aim)
        self.next_gap = matvec(self.inner.cross.mT, target)
        self.next_pull = lift_vector(local.loading, target)
        with torch.no_grad():
            self.score = lift_vector(local.loading, local.score)
            if gap is None or pull is None:
                self.objective, self.slope = local.value, dot(self.score, self.next_gap)
                gap = pull = torch.zeros_like(self.score)
            else:
                self.objective = local.value - dot(pull, gap) / 2
                self.slope = dot(self.score - pull, self.next_gap - gap)
        self.gap, self.pull = gap, pull

    def is_improved_by(self, other: "_Iterate") -> Tensor:
        return other.objective >= self.objective + SUFFICIENT_RISE * self.slope

    def damped(self, search: Search, is_short: Tensor) -> tuple[Tensor, Tensor]:
        """The gap and pull at which a line search ends. A step that `is_short` needs none."""
        if not search.solver.damped or known_true(is_short):
            return self.next_gap, self.next_pull
        step = Step(self.next_pull - self.pull, self.next_gap - self.gap, self.slope, True)
        with torch.no_grad():
            point = Point(self.local.value, self.score, None)
            length = search.line_search(self.theta, self.pull, point, step, ~is_short)[0]
            length = torch.where(is_short, 1.0, length).unsqueeze(-1)
        return self.gap + length * step.theta, self.pull + length * step.pull


def _iterate(search: Search) -> tuple[_Iterate, Tensor]:
    """The last iterate, and where its step is within the tolerance.

    A series that has converged stays at its iterate, so its result does not depend on the others.
    """
    now = _Iterate(search.likelihood, search.prior)
    # One step alone would leave the covariance with the information at the prediction.
    converged = now.slope == 0
    for _ in range((search.solver.steps or 1) - 1):
        if known_true(converged):
            break
        ahead = None
        if can_read():  # Most often the full step will do, and its end is needed anyway.
            ahead = _moved(search, now, converged, now.next_gap, now.next_pull)
            if search.solver.damped and not known_true(now.is_improved_by(ahead) | converged):
                ahead = None
        now = ahead or _moved(search, now, converged, *now.damped(search, converged))
        converged = now.slope.abs() <= search.tolerance**2
    return now, converged


def _moved(search: Search, old: _Iterate, stays: Tensor, gap: Tensor, pull: Tensor) -> _Iterate:
    if not known_true(~stays):
        gap, pull = select(stays, old.gap, gap), select(stays, old.pull, pull)
    return _Iterate(search.likelihood, search.prior, gap, pull)


def _quadratic_at(local: Quadratic, move: Tensor) -> Tensor:
    shift = project_mean(move, local.loading)
    return local.value + dot(shift, local.score - matvec(local.information, shift) / 2)


def update(problem: Problem, likelihood: SmoothLikelihood, mean: Tensor, cov: Tensor) -> Scored:
    prior = project(mean, cov, likelihood.loading)
    search = Search(likelihood, prior, problem.solver, problem.tolerance)
    last, converged = _iterate(search)
    gap, pull = last.damped(search, converged)
    mode = mean + (gap if likelihood.loading is None else matvec(prior.cross.mT, pull))

    local = last.local
    seen, loading = (
        (prior, likelihood.loading) if local.loading is None else (last.inner, local.loading)
    )
    solved = last.solved if local.information is local.fisher else None
    after = condition_cov(cov, seen, loading, local.information, noisy=False, solved=solved)

    value = last.objective + last.slope  # Only to be checked, unless the likelihood is wanted.
    if problem.wants_likelihood:
        value = _quadratic_at(local, gap - last.gap) + likelihood.constant()
        value = bellman.log_likelihood(value, pull, gap, after)
    if problem.solver.steps == 1 and mean.shape[-1] < LARGE:  # A network of weights never is.
        converged = converged | _is_exact(search, last, gap)
    status = torch.where(converged, CONVERGED, UNCONVERGED)
    if not (likelihood.concave or likelihood.is_fishers):
        status = torch.where(is_positive(seen.spread, local.information), status, FAILED)
    found = bellman.Update(mode, after.cov, value, pull, local.information)
    return Scored(found, status, local.loading)


@torch.no_grad()
def _is_exact(search: Search, only: _Iterate, gap: Tensor) -> Tensor:
    """Whether a second step would stay, as the density is the quadratic that it was taken for."""
    theta, likelihood = search.prior.centre + gap, search.likelihood
    error = (likelihood.value(theta) - _quadratic_at(only.local, gap)).abs()
    is_whole = (gap == only.next_gap).all(-1)
    return is_whole & (
        error <= likelihood.rounding(theta, Point(only.local.value, only.score, None))
    )

"""A step of `bellman.py` with its guards: padding, divergence and failed updates."""

import torch
from torch import Tensor

from torchbellman.engines import bellman, kalman, scoring
from torchbellman.engines.bellman import Update
from torchbellman.engines.estimates import ESTIMATES, needs_mode
from torchbellman.engines.mode_finder import ModeFinder
from torchbellman.engines.problem import CONVERGED, DIVERGED, FAILED, UNCONVERGED, Problem, Trace
from torchbellman.maths.evidence import Projection, project, project_mean
from torchbellman.maths.linalg import is_bounded, is_positive, matvec, select
from torchbellman.maths.tracing import changed, known_true
from torchbellman.models.bound.observation import GaussianLikelihood, Likelihood, SmoothLikelihood
from torchbellman.models.bound.transition import Dynamics, Linearised, NonlinearDynamics


def advance(
    problem: Problem,
    dynamics: Dynamics,
    likelihood: Likelihood,
    moments: tuple[Tensor, Tensor],
    padding: Tensor | None,
) -> tuple[Trace, Linearised]:
    """From filtered `moments` to those of the next step, for any batch of series and times."""
    linear, cov, diverged = _predict(dynamics, *moments, padding, problem.limit)
    loading, has_diverged = None, not known_true(~diverged)
    if has_diverged:
        likelihood = likelihood.without(diverged)
    if isinstance(likelihood, GaussianLikelihood) or not needs_mode(problem.estimate):
        new, status = _update_directly(problem, likelihood, linear.mean, cov)
    elif scoring.serves(problem.solver):
        new, status, loading = _update_by_scoring(problem, likelihood, linear.mean, cov)
    else:
        new, status = _update_at_the_mode(problem, likelihood, linear.mean, cov)
    status = torch.where(diverged, DIVERGED, status) if has_diverged else status
    outcome = new.log_likelihood, status, new.pull, new.information
    return Trace(new.mean, new.cov, linear.mean, cov, *outcome, loading), linear


def _predict(
    dynamics: Dynamics, mean: Tensor, cov: Tensor, padding: Tensor | None, limit: float
) -> tuple[Linearised, Tensor, Tensor]:
    """The transition as applied, the predicted covariance, and where the state diverged.

    The state is held as it is in the padding, and where it would diverge.
    """
    linear, predicted_cov = bellman.predict(dynamics, mean, cov)
    diverged = ~is_bounded(linear.mean, predicted_cov, limit)
    held = diverged if padding is None else diverged | padding
    if known_true(~held):
        return linear, predicted_cov, diverged
    if isinstance(dynamics, NonlinearDynamics) and not known_true(~diverged):
        linear = dynamics.linearise(select(~diverged, mean, 0.0))  # Keeps inf from the gradient.
    linear = linear.holding(held, mean)
    return linear, linear.cov_from(cov), diverged if padding is None else diverged & ~padding


def is_in_range(update: Update | Trace, limit: float) -> Tensor:
    return is_bounded(update.mean, update.cov, limit) & (update.log_likelihood.abs() < limit)


def attempt_directly(
    problem: Problem, likelihood: Likelihood, mean: Tensor, cov: Tensor
) -> tuple[Update, Tensor]:
    """An update that needs no mode, and where it is sound."""
    if isinstance(likelihood, GaussianLikelihood):
        update, valid = kalman.update(likelihood, mean, cov)
    else:
        direct = ESTIMATES[problem.estimate].update
        assert direct is not None
        update, valid = direct(likelihood, mean, cov, problem.solver)
    return update, valid & is_in_range(update, problem.limit)


def attempt_at_the_mode(
    problem: Problem, likelihood: SmoothLikelihood, mean: Tensor, cov: Tensor, finder: ModeFinder
) -> tuple[Update, Tensor]:
    update = bellman.update(likelihood, mean, cov, finder.find)
    if (shift := ESTIMATES[problem.estimate].shift) is not None:
        update = _shifted(
            update, shift(finder.likelihood, finder.prior, finder.theta), finder.prior
        )
    sound = is_in_range(update, problem.limit)
    if not likelihood.concave:
        sound = sound & is_positive(finder.prior.spread, update.information)
    return update, sound


def _shifted(update: Update, shift: Tensor, prior: Projection) -> Update:
    moved = update.mean + matvec(prior.cross.mT, shift)
    return changed(update, mean=moved, pull=update.pull + shift)


def _update_directly(
    problem: Problem, likelihood: Likelihood, mean: Tensor, cov: Tensor
) -> tuple[Update, Tensor]:
    """Where it fails it is redone without the observation, so that no NaN stays in the graph."""
    update, sound = attempt_directly(problem, likelihood, mean, cov)
    if not known_true(sound):
        update = attempt_directly(problem, likelihood.without(~sound), mean, cov)[0]
    return update, torch.where(sound, CONVERGED, FAILED)


def _update_at_the_mode(
    problem: Problem, likelihood: SmoothLikelihood, mean: Tensor, cov: Tensor
) -> tuple[Update, Tensor]:
    """Likewise, but the search for the mode is not repeated."""
    finder = ModeFinder(problem.solver, problem.tolerance)
    update, sound = attempt_at_the_mode(problem, likelihood, mean, cov, finder)
    if not known_true(sound):
        finder.failed = finder.failed | ~sound
        update = attempt_at_the_mode(problem, likelihood, mean, cov, finder)[0]
    status = torch.where(finder.found.converged, CONVERGED, UNCONVERGED)
    return update, torch.where(finder.failed, FAILED, status)


def _update_by_scoring(
    problem: Problem, likelihood: SmoothLikelihood, mean: Tensor, cov: Tensor
) -> tuple[Update, Tensor, Tensor | None]:
    """Likewise. Also the loading of its information, if that is not the likelihood's own."""
    update, status, loading = scoring.update(problem, likelihood, mean, cov)
    sound = (status != FAILED) & is_in_range(update, problem.limit)
    if not known_true(sound):
        likelihood = likelihood.without(~sound)
        update, _, loading = scoring.update(problem, likelihood, mean, cov)
    if (shift := ESTIMATES[problem.estimate].shift) is not None:
        prior = project(mean, cov, likelihood.loading)
        theta = project_mean(update.mean, likelihood.loading)
        update = _shifted(update, shift(likelihood, prior, theta), prior)
    return update, torch.where(sound, status, FAILED), loading

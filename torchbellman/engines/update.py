"""One prediction and update, for any batch of series and times."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.engines.mode import Mode, attach_implicitly, find_mode
from torchbellman.engines.problem import (
    CONVERGED,
    DIVERGED,
    FAILED,
    MAX_SHIFT_SQUARED,
    UNCONVERGED,
    Options,
    Trace,
)
from torchbellman.engines.solvers import GaussNewton
from torchbellman.engines.tilting import tilt
from torchbellman.maths.evidence import Projection, condition, condition_cov, project, project_mean
from torchbellman.maths.linalg import (
    diagonal,
    dot,
    gram,
    inverse,
    is_bounded,
    is_positive,
    log_det,
    matmul,
    matvec,
    plus_identity,
    select,
    symmetrise,
)
from torchbellman.maths.tracing import changed, is_transformed, known_true
from torchbellman.models.dynamics import Dynamics, Linearised, NonlinearDynamics
from torchbellman.models.formulas import LOG_2PI
from torchbellman.models.likelihood import GaussianLikelihood, Likelihood, SmoothLikelihood


class Update(NamedTuple):
    mean: Tensor
    cov: Tensor
    log_likelihood: Tensor
    pull: Tensor
    information: Tensor
    valid: Tensor


def predict(
    dynamics: Dynamics, mean: Tensor, cov: Tensor, padding: Tensor | None, limit: float
) -> tuple[Linearised, Tensor, Tensor]:
    """The transition as applied, the predicted covariance, and where the state diverged.

    The state is held as it is in the padding, and where it would diverge.
    """
    linear = dynamics.linearise(mean)
    predicted_cov = linear.cov_from(cov)
    diverged = ~is_bounded(linear.mean, predicted_cov, limit)
    held = diverged if padding is None else diverged | padding
    if known_true(~held):
        return linear, predicted_cov, diverged
    if isinstance(dynamics, NonlinearDynamics) and not known_true(~diverged):
        linear = dynamics.linearise(select(~diverged, mean, 0.0))  # Keeps inf from the gradient.
    linear = linear.holding(held, mean)
    return linear, linear.cov_from(cov), diverged if padding is None else diverged & ~padding


def advance(
    dynamics: Dynamics,
    likelihood: Likelihood,
    mean: Tensor,
    cov: Tensor,
    padding: Tensor | None,
    options: Options,
) -> tuple[Trace, Linearised]:
    """From filtered moments to those of the next step."""
    linear, predicted_cov, diverged = predict(dynamics, mean, cov, padding, options.limit)
    if not known_true(~diverged):
        likelihood = likelihood.without(diverged)
    update, status = update_moments(likelihood, linear.mean, predicted_cov, options)
    trace = Trace(
        update.mean,
        update.cov,
        linear.mean,
        predicted_cov,
        update.log_likelihood,
        torch.where(diverged, DIVERGED, status),
        update.pull,
        update.information,
    )
    return trace, linear


def update_moments(
    likelihood: Likelihood, mean: Tensor, cov: Tensor, options: Options
) -> tuple[Update, Tensor]:
    """The update and its status. Where it fails it is done again without the observation,
    so that no NaN is left in the graph."""
    if isinstance(likelihood, GaussianLikelihood) or options.estimate == "moments":

        def direct(seen: Likelihood) -> Update:
            if isinstance(seen, GaussianLikelihood):
                return _kalman(seen, mean, cov)
            return _match_moments(seen, mean, cov, options)

        update = direct(likelihood)
        failed = ~_is_sound(update, options)
        if not known_true(~failed):
            update = direct(likelihood.without(failed))
        return update, torch.where(failed, FAILED, CONVERGED)
    prior = project(mean, cov, likelihood.loading)
    with torch.no_grad():
        mode = Mode(*[part.detach() for part in find_mode(likelihood, prior, options)])
    failed = ~mode.converged if options.solver.steps is None else mode.theta.isnan().any(-1)
    update = _bellman(likelihood, mean, cov, prior, mode, failed, options)
    unsound = ~_is_sound(update, options)
    if not known_true(~unsound):
        failed = failed | unsound
        update = _bellman(likelihood, mean, cov, prior, mode, failed, options)
    return update, torch.where(failed, FAILED, torch.where(mode.converged, CONVERGED, UNCONVERGED))


def _is_sound(update: Update, options: Options) -> Tensor:
    bounded = is_bounded(update.mean, update.cov, options.limit)
    return update.valid & bounded & (update.log_likelihood.abs() < options.limit)


def _kalman(likelihood: GaussianLikelihood, mean: Tensor, cov: Tensor) -> Update:
    evidence = likelihood.evidence()
    assert evidence.loading is not None
    updated, pull, after = condition(mean, cov, evidence)
    root, fault = torch.linalg.cholesky_ex(after.system.detach())
    floor = 16 * torch.finfo(cov.dtype).eps * diagonal(after.system)
    valid = (fault == 0) & (diagonal(root) ** 2 > floor).all(-1)
    innovation = evidence.target - matvec(evidence.loading, mean)
    count = (~likelihood.y.isnan()).sum(-1).to(mean.dtype)
    log_likelihood = -(dot(innovation, pull) + log_det(after.system) + count * LOG_2PI) / 2
    return Update(updated, after.cov, log_likelihood, pull, after.precision, valid)


def _match_moments(
    likelihood: SmoothLikelihood, mean: Tensor, cov: Tensor, options: Options
) -> Update:
    """Condition on the signals one by one, each time keeping the posterior's two moments."""
    loading, signals, sites = likelihood.loading, likelihood.one_by_one(), []
    valid = torch.ones_like(signals[0].observed[..., 0])
    for signal in signals:
        row = signal.row if loading is None else matmul(signal.row, loading)
        prior = project(mean, cov, row)
        site = tilt(signal, prior.centre, prior.spread[..., 0], options.solver.steps)
        after = condition_cov(cov, prior, row, site.precision[..., None], noisy=False)
        score = site.slope - site.precision * (prior.centre - site.centre)
        mean, cov = mean + matvec(prior.cross.mT, score * after.resolvent[..., 0]), after.cov
        valid = valid & (after.system[..., 0, 0] > 0)
        sites.append(site)
    centre, slope, precision, log_mass = [
        torch.cat(parts, -1) for parts in zip(*sites, strict=True)
    ]
    rows = torch.cat([signal.row for signal in signals], -2)
    gap = matvec(rows, project_mean(mean, loading)) - centre
    pull, information = matvec(rows.mT, slope - precision * gap), gram(rows, precision)
    return Update(mean, cov, log_mass.sum(-1) + likelihood.constant(), pull, information, valid)


def _bellman(
    likelihood: SmoothLikelihood,
    mean: Tensor,
    cov: Tensor,
    prior: Projection,
    mode: Mode,
    failed: Tensor,
    options: Options,
) -> Update:
    solver = options.solver
    if not known_true(~failed):
        likelihood, centre = likelihood.without(failed), prior.centre.detach()
        mode = changed(
            mode,
            theta=select(~failed, mode.theta, centre),
            pull=select(~failed, mode.pull, 0.0),
            previous=select(~failed, mode.previous, centre),
        )
    if torch.is_grad_enabled() or is_transformed():
        unrolled = solver.gradient == "unrolled"
        mode = (
            find_mode(likelihood, prior, options)
            if unrolled
            else attach_implicitly(likelihood, prior, mode)
        )
    theta, pull = mode.theta, mode.pull
    if isinstance(solver, GaussNewton) and solver.steps is not None:
        at = (
            mode.previous
            if solver.gradient == "unrolled"
            else theta + (mode.previous - theta).detach()
        )
        point, information = likelihood.expand(at, second=False), likelihood.information(at)
        value = point.value + dot(theta - at, point.score - matvec(information, theta - at) / 2)
    else:
        value, information = likelihood.value(theta), likelihood.information(theta)
    after = condition_cov(cov, prior, likelihood.loading, information, noisy=False)
    penalty = dot(pull, theta - prior.centre) + log_det(after.system)
    log_likelihood = value + likelihood.constant() - penalty / 2
    valid = (
        torch.ones_like(failed) if likelihood.concave else is_positive(prior.spread, information)
    )
    if options.estimate == "mean":
        pull = pull + _skewness_pull(likelihood, prior, theta)
    updated = mean + matvec(prior.cross.mT, pull)
    return Update(updated, after.cov, log_likelihood, pull, information, valid)


def _skewness_pull(likelihood: SmoothLikelihood, prior: Projection, theta: Tensor) -> Tensor:
    """What to add to u to move from the posterior's mode to its mean."""
    curvature = likelihood.expand(theta).curvature
    assert curvature is not None
    resolvent = inverse(plus_identity(matmul(curvature, prior.spread)))
    spread = symmetrise(matmul(prior.spread, resolvent))
    skew = likelihood.skew(theta, spread)
    size = dot(skew, matvec(spread, skew)).clamp(min=MAX_SHIFT_SQUARED)
    return matvec(resolvent, skew) * (MAX_SHIFT_SQUARED / size).sqrt()[..., None]

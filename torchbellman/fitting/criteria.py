"""A log-likelihood and a count of parameters that compare between models of the same data.

The likelihood that a fit maximises integrates the free initial states out, and so depends on how
many there are and on their units. Taken as parameters instead, they leave a density of all of y.
"""

from typing import Any

import torch
from torch import Tensor

from torchbellman.compiler.loading import choosing_again
from torchbellman.engines import choice
from torchbellman.engines.problem import Keep, Path
from torchbellman.fitting.base_objective import BaseObjective
from torchbellman.inference import diffuse, filtering, whole_series
from torchbellman.inference.binding import Bound, Start, blurred, with_start
from torchbellman.maths.linalg import diagonal, matmul, matvec, pseudo_inverse
from torchbellman.models.bound.transition import LinearDynamics, Linearised


def _best_initial_mean(bound: Bound, path: Path) -> Tensor:
    """The initial mean with the free states at their smoothed values."""
    problem, start = bound.problem, bound.start
    assert path.mean is not None and start.root is not None
    series = torch.arange(problem.batch, device=bound.y.device)
    firsts = torch.zeros_like(series) if problem.firsts is None else problem.firsts
    linear = problem.dynamics.linearise(problem.mean)

    def at_first(value: Tensor) -> Tensor:
        return value.expand(problem.batch, problem.steps, *value.shape[2:])[series, firsts, None]

    linear = Linearised(at_first(linear.mean), at_first(linear.matrix), at_first(linear.noise))
    root = start.width * start.root
    spread = linear.cov_from(problem.cov)
    scale = torch.where(diagonal(spread) > 0, diagonal(spread), 1.0).rsqrt()
    inverse = pseudo_inverse(spread * scale[..., None] * scale[..., None, :])
    score = scale * matvec(inverse, scale * (at_first(path.mean) - linear.mean))
    return start.mean + matvec(root, matvec(matmul(linear.matrix, root).mT, score))


def at_the_best_start(bound: Bound, path: Path) -> Bound:
    return with_start(bound, Start(_best_initial_mean(bound, path), blurred(bound, bound.start)))


def has_profile(bound: Bound) -> bool:
    return bound.start.root is not None and isinstance(bound.problem.dynamics, LinearDynamics)


@torch.no_grad()
@choosing_again
def profile_log_likelihood(bound: Bound, method: str, path: Path) -> Tensor:
    """Of each series, with its free initial states at their estimates. `path` has its moments."""
    problem, start = bound.problem, bound.start
    if not has_profile(bound):
        return path.log_likelihood
    if start.diffuse is not None:
        engine = choice.choose(bound.model.engine, problem)
        return diffuse.profile_log_likelihood(engine, problem, start.diffuse)
    fixed = at_the_best_start(bound, path)
    found = whole_series.attempt(fixed, method)
    if found.converged.all():
        return found.log_likelihood
    return torch.where(
        found.converged, found.log_likelihood, whole_series.attempt(fixed, "bellman").log_likelihood
    )


@torch.no_grad()
def conditional_log_likelihood(bound: Bound, unpredicted: Tensor) -> Tensor:
    """Of each series, given the steps that pin down its free states."""
    steps = filtering.run_filter(
        bound, Keep.MOMENTS, True, bound.model.sampling
    ).trace.log_likelihood
    return steps.masked_fill(unpredicted, 0.0).sum(1)


def used_parameters(objective: BaseObjective, x: Tensor, gradient: Tensor) -> Tensor:
    """Which raw entries the likelihood feels, at `x` or near it, (sets, count)."""
    free = objective.vector.free()
    if (gradient != 0)[:, free].all():
        return free.expand_as(x)
    nudge = torch.arange(1, x.shape[1] + 1, device=x.device).square().cos() / 100
    value, nearby = objective(x + nudge * (x.abs() + 0.01))
    objective.vector.write(x)
    return free & ((gradient != 0) | (nearby != 0) | value.isinf()[:, None])


def fields_of_a_fit(
    value: Tensor, count: Tensor, observed: Tensor, per_series: bool
) -> dict[str, Any]:
    """From each set's log-likelihood, and its numbers of parameters and of values."""
    fields = {
        "log_likelihood": value,
        "aic": 2 * count - 2 * value,
        "bic": count * observed.clamp(min=1).double().log() - 2 * value,
        "observed": observed,
    }
    return fields if per_series else {name: own[0] for name, own in fields.items()}

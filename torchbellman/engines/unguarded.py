"""The loop for a network's filter, which is checked once at its end and not at every step.

Its matrices are small, so its time goes with the number of tensor operations. Where a check
fails, `loop.py` runs the filter again with its guards.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchbellman.engines import bellman, kalman, scoring
from torchbellman.engines.problem import CONVERGED, FAILED, Problem, Trace, stacked
from torchbellman.engines.step import is_in_range
from torchbellman.maths import derivatives, evidence, linalg
from torchbellman.maths.linalg import LARGE, is_bounded, symmetrise
from torchbellman.maths.timeline import single_steps
from torchbellman.maths.tracing import can_read, is_transformed, known_true, replacing
from torchbellman.models.bound.decoded import DecodedLikelihood
from torchbellman.models.bound.observation import GaussianLikelihood, SmoothLikelihood
from torchbellman.models.bound.transition import NonlinearDynamics


def serves(problem: Problem) -> bool:
    seen = problem.likelihood
    if isinstance(seen, GaussianLikelihood):
        is_suited = isinstance(problem.dynamics, NonlinearDynamics)
    else:
        is_suited = isinstance(seen, DecodedLikelihood) and problem.estimate == "mode"
        is_suited = is_suited and scoring.serves(problem.solver)
    return is_suited and can_read() and not is_transformed()


_LEAN: dict[Any, Any] = {
    linalg.symmetrise: lambda part: part,  # Once in each step keeps rounding from building up.
    evidence.refinement: Tensor.detach,
    derivatives.is_spoiled: lambda _: False,
}


def _update(problem: Problem, data: Any, mean: Tensor, cov: Tensor) -> tuple[Any, ...]:
    """The moments, then the rest of a `Trace`, or for Gaussian evidence what that needs."""
    if isinstance(data, SmoothLikelihood):
        new, status, loading = scoring.update(problem, data, mean, cov)
        return new.mean, new.cov, new.log_likelihood, status, new.pull, new.information, loading
    mean, pull, after = evidence.condition(mean, cov, evidence.Evidence(*data))
    return mean, after.cov, pull, after.system


def run(problem: Problem) -> Trace | None:
    """`None` if any step needs a guard."""
    seen, sizes = problem.likelihood, (problem.batch, problem.steps)
    whole: Any = list(seen.evidence()) if isinstance(seen, GaussianLikelihood) else seen
    parts = [single_steps(part, *sizes) for part in (problem.dynamics, whole, problem.padding())]
    mean, cov = [part.squeeze(1) for part in problem.start()]
    # A diagonal transition does not spread an asymmetry, and a large transpose is slow.
    is_wide = getattr(problem.dynamics, "is_diagonal", False) and problem.dynamics.size >= LARGE
    steps: list[tuple[Any, ...]] = []
    for dynamics, data, padding in zip(*parts, strict=True):
        with replacing(_LEAN):
            linear, ahead = bellman.predict(dynamics, mean, cov)
            if padding is not None and not known_true(~padding):
                linear = linear.holding(padding, mean)
                ahead = linear.cov_from(cov)
            mean, cov, *rest = _update(problem, data, linear.mean, ahead)
        if not is_wide or (problem.steps - len(steps)) % 16 == 1:
            cov = symmetrise(cov)
        steps.append((mean, cov, linear.mean, ahead, *rest))
        if not math.isfinite(mean.detach().sum()):  # A user's code need not cope with that.
            return None
    means, covs, predicted, spreads, *rest = stacked(steps)
    if isinstance(seen, GaussianLikelihood):
        value, valid = kalman.log_likelihood(seen.y, evidence.Evidence(*whole), predicted, *rest)
        rest = [value, torch.where(valid, CONVERGED, FAILED), *rest]
    trace = Trace(means, covs, predicted, spreads if is_wide else symmetrise(spreads), *rest)
    sound = is_bounded(predicted, spreads, problem.limit) & is_in_range(trace, problem.limit)
    return trace if known_true(sound & (trace.status < FAILED)) else None

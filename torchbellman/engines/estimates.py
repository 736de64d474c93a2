"""What a filter carries on from each update: the posterior's mode, or an estimate of its mean.

To add one, write its function here and name it in `ESTIMATES`. Every engine then runs it, and the
compiled one traces it, so it must not read its tensors' values.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.engines.bellman import Update
from torchbellman.engines.problem import MAX_SHIFT_SQUARED
from torchbellman.engines.solvers import Solver
from torchbellman.engines.tilting import tilt
from torchbellman.maths.evidence import Projection, condition_cov, project, project_mean
from torchbellman.maths.linalg import dot, gram, inverse, matmul, matvec, plus_identity, symmetrise
from torchbellman.models.bound.observation import SmoothLikelihood


def match_moments(
    likelihood: SmoothLikelihood, mean: Tensor, cov: Tensor, solver: Solver
) -> tuple[Update, Tensor]:
    """Condition on the signals one by one, each time keeping the posterior's two moments.

    Also gives where that covariance is positive.
    """
    loading, signals, sites = likelihood.loading, likelihood.one_by_one(), []
    valid = torch.ones_like(signals[0].observed[..., 0])
    for signal in signals:
        row = signal.row if loading is None else matmul(signal.row, loading)
        prior = project(mean, cov, row)
        site = tilt(signal, prior.centre, prior.spread[..., 0], solver.steps)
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
    return Update(mean, cov, log_mass.sum(-1) + likelihood.constant(), pull, information), valid


def skewness_pull(likelihood: SmoothLikelihood, prior: Projection, theta: Tensor) -> Tensor:
    """What to add to u to move from the posterior's mode to its mean."""
    curvature = likelihood.expand(theta).curvature
    assert curvature is not None
    resolvent = inverse(plus_identity(matmul(curvature, prior.spread)))
    spread = symmetrise(matmul(prior.spread, resolvent))
    skew = likelihood.skew(theta, spread)
    size = dot(skew, matvec(spread, skew)).clamp(min=MAX_SHIFT_SQUARED)
    return matvec(resolvent, skew) * (MAX_SHIFT_SQUARED / size).sqrt()[..., None]


class Estimate(NamedTuple):
    """With neither function it is the mode itself.

    Attributes:
        shift: From the density, the prediction and the mode: what to add to the mode's pull.
        update: Takes the place of the search for the mode. From the density, the predicted mean
            and covariance and the solver, it gives the update and where that is sound.
    """

    shift: Callable[[SmoothLikelihood, Projection, Tensor], Tensor] | None = None
    update: Callable[[SmoothLikelihood, Tensor, Tensor, Solver], tuple[Update, Tensor]] | None = (
        None
    )


ESTIMATES = {
    "mode": Estimate(),
    "mean": Estimate(shift=skewness_pull),
    "moments": Estimate(update=match_moments),
}


def needs_mode(estimate: str) -> bool:
    return ESTIMATES[estimate].update is None

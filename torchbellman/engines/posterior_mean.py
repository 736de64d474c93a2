"""Two ways to carry the posterior's mean in place of its mode: by quadrature, or by skewness."""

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

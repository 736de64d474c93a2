"""The update for Gaussian y, whose mode has a closed form: Kalman's."""

import torch
from torch import Tensor

from torchbellman.engines.bellman import Update
from torchbellman.maths.evidence import condition
from torchbellman.maths.linalg import diagonal, dot, log_det, matvec
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.densities.formulas import LOG_2PI


def update(likelihood: GaussianLikelihood, mean: Tensor, cov: Tensor) -> tuple[Update, Tensor]:
    """Also where the innovation covariance is not singular."""
    evidence = likelihood.evidence()
    assert evidence.loading is not None
    updated, pull, after = condition(mean, cov, evidence)
    root, fault = torch.linalg.cholesky_ex(after.system.detach())
    floor = 16 * torch.finfo(cov.dtype).eps * diagonal(after.system)
    valid = (fault == 0) & (diagonal(root) ** 2 > floor).all(-1)
    innovation = evidence.target - matvec(evidence.loading, mean)
    count = (~likelihood.y.isnan()).sum(-1).to(mean.dtype)
    log_likelihood = -(dot(innovation, pull) + log_det(after.system) + count * LOG_2PI) / 2
    return Update(updated, after.cov, log_likelihood, pull, after.precision), valid

"""The update for Gaussian y, whose mode has a closed form: Kalman's."""

import torch
from torch import Tensor

from torchbellman.engines.bellman import Update
from torchbellman.maths.evidence import Evidence, condition
from torchbellman.maths.linalg import diagonal, dot, log_det, matvec
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.densities.formulas import LOG_2PI


def update(likelihood: GaussianLikelihood, mean: Tensor, cov: Tensor) -> tuple[Update, Tensor]:
    """Also where the innovation covariance is not singular."""
    evidence = likelihood.evidence()
    updated, pull, after = condition(mean, cov, evidence)
    value, valid = log_likelihood(likelihood.y, evidence, mean, pull, after.system)
    return Update(updated, after.cov, value, pull, after.precision), valid


def log_likelihood(
    y: Tensor, evidence: Evidence, mean: Tensor, pull: Tensor, system: Tensor
) -> tuple[Tensor, Tensor]:
    """From the predicted `mean` and the innovation covariance `system`; and where that is valid."""
    assert evidence.loading is not None
    root, fault = torch.linalg.cholesky_ex(system.detach())
    floor = 16 * torch.finfo(system.dtype).eps * diagonal(system)
    valid = (fault == 0) & (diagonal(root) ** 2 > floor).all(-1)
    innovation = evidence.target - matvec(evidence.loading, mean)
    count = (~y.isnan()).sum(-1).to(mean.dtype)
    return -(dot(innovation, pull) + log_det(system) + count * LOG_2PI) / 2, valid

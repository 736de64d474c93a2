"""Posterior paths from the Gaussian at the joint mode, and their importance weights."""

import math

import torch
from torch import Tensor

from torchbellman.inference import whole_series
from torchbellman.inference.binding import Bound
from torchbellman.maths.evidence import project_mean
from torchbellman.maths.linalg import diagonal, dot, eigen, matvec, select, symmetrise
from torchbellman.models.bound.observation import SmoothLikelihood
from torchbellman.results import PosteriorSample

_VALUES_AT_ONCE = 2**22


def _power(cov: Tensor, scale: Tensor, exponent: float) -> Tensor:
    """A power of `cov` in units of `scale`, with what is only rounding taken as zero."""
    values, vectors = eigen(symmetrise(cov / scale[..., None] / scale[..., None, :]))
    live = values > 1e-12
    return (vectors * (values.clamp(min=1e-12) ** exponent * live)[..., None, :]) @ vectors.mT


class _MarkovChain:
    """A Gaussian path, given its marginal and lag-one covariances."""

    def __init__(self, mean: Tensor, cov: Tensor, lag_cov: Tensor) -> None:
        sd = diagonal(cov).clamp(min=0).sqrt()
        sd = torch.where(sd > 0, sd, 1.0)
        precision = _power(cov, sd, -1) / sd[..., None] / sd[..., None, :]
        gain = torch.cat([torch.zeros_like(cov[:, :1]), lag_cov[:, 1:] @ precision[:, :-1]], 1)
        self.mean, self.gain = mean, gain
        self.root = sd[..., None] * _power(cov - gain @ lag_cov.mT, sd, 0.5)

    def draw(self, count: int) -> Tensor:
        paths = self.root @ torch.randn(
            *self.mean.shape, count, dtype=self.mean.dtype, device=self.mean.device
        )
        for t in range(1, paths.shape[1]):
            paths[:, t] += self.gain[:, t] @ paths[:, t - 1]
        return self.mean + paths.movedim(-1, 0)


@torch.no_grad()
def sample_posterior(bound: Bound, draws: int, keep_paths: bool) -> PosteriorSample:
    """In working precision."""
    path = whole_series.solve(bound, "laplace", moments=True)
    base, usable = path.log_likelihood, path.converged
    moments = [select(usable, moment, 0.0) for moment in path.moments()]
    chain, likelihood = _MarkovChain(*moments), bound.problem.likelihood
    weighted = isinstance(likelihood, SmoothLikelihood) and bound.y.numel() > 0

    def excess_of(paths: Tensor) -> Tensor:
        """The log density, less the quadratic that the paths were drawn with."""
        assert isinstance(likelihood, SmoothLikelihood) and point.curvature is not None
        gap = project_mean(paths - moments[0], likelihood.loading)
        quadratic = point.value + dot(gap, point.score - matvec(point.curvature, gap) / 2)
        return likelihood.value(theta + gap) - quadratic

    if weighted:
        assert isinstance(likelihood, SmoothLikelihood)
        point = likelihood.expand(theta := project_mean(moments[0], likelihood.loading))
    at_once = max(_VALUES_AT_ONCE // max(moments[0].numel() + bound.y.numel(), 1), 1)
    kept, log_weights = [], []
    for start in range(0, draws, at_once):
        paths = chain.draw(min(at_once, draws - start))
        excess = excess_of(paths) if weighted else torch.zeros_like(paths[..., 0])
        log_weights.append(torch.where(usable, excess.sum(-1).nan_to_num(-math.inf), 0.0))
        kept.append(bound.states_from(paths if keep_paths else paths[:0].clone())[0])
    log_weight = torch.cat(log_weights)
    weights = log_weight.softmax(0)
    effective = torch.where(usable, 1 / weights.square().sum(0), 0.0)
    error = ((draws / effective - 1).clamp(min=0) / max(draws - 1, 1)).sqrt()
    estimate = base + log_weight.logsumexp(0) - math.log(draws)
    return PosteriorSample(torch.cat(kept), weights, estimate, error, effective)

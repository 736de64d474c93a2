"""A Bayesian regression for each series, around a level that wanders.

The level is integrated out, which takes one tridiagonal system. The coefficients of a group share
a prior variance, which MacKay's (1992) iteration fits to the panel, to each series and, in part, to
each coefficient. So a group that does nothing is shrunk away, and a single sharp peak is not.
"""

from typing import NamedTuple

import torch
from scipy.linalg import cho_solve_banded, cholesky_banded
from torch import Tensor

# Each round weighs the values anew, and then fits the variances in so many iterations.
_ITERATIONS = (5, 2, 2)
# A variance counts as this many coefficients in the one below it.
_PSEUDO_COUNT = 4.0
# Outliers have the weight that Student's t gives them, with these degrees of freedom.
_DF = 5.0
# Counts are weighted as if they had this concentration.
_CONCENTRATION = 4.0
_LEAST_VARIANCE = 1e-12


class Prior(NamedTuple):
    """Each tensor has an entry for each column.

    Attributes:
        group: Its number.
        is_pooled: Whether the panel has a mean for the column, which is otherwise zero.
        mean: Of its coefficient.
        variance: Of that.
        walk: The variance of the level's steps, relative to the noise's.
        fading: The share of its weight that a value loses with each later one.
    """

    group: Tensor
    is_pooled: Tensor
    mean: Tensor
    variance: Tensor
    walk: float
    fading: float = 0.0


class Posterior(NamedTuple):
    """Each tensor leads with the series.

    Attributes:
        mean: Of the coefficients.
        cov: Of those.
        absorbed: The row of x that the last level has taken up: only a change from it adds doubt.
        used: The effective number of coefficients.
        evidence: The log of the marginal likelihood, up to a constant.
        prior: The one that was given, or else the one that was learned.
    """

    mean: Tensor
    cov: Tensor
    absorbed: Tensor
    used: Tensor
    evidence: Tensor
    prior: Prior


def _levels(values: Tensor, weights: Tensor, walk: float) -> tuple[Tensor, Tensor]:
    """The smoothed level of each column of (series, time, columns), and a log determinant."""
    links = torch.full_like(weights, 1 / walk)
    links[:, -1] = 0  # The series lie end to end in one system.
    diagonal = weights + links + links.roll(1, 1)
    root = cholesky_banded(torch.stack([diagonal, -links]).flatten(1).numpy(), lower=True)
    # Without the tiny term, a dummy's level would decay into denormal numbers, which are slow.
    weighted = (weights[..., None] * values + 1e-100).flatten(0, 1).numpy()
    levels = torch.from_numpy(cho_solve_banded((root, True), weighted, check_finite=False))
    volume = 2 * torch.from_numpy(root[0]).log().view_as(weights).sum(1)
    return levels.reshape(values.shape), volume - (links + (links == 0)).log().sum(1)


def _by_group(values: Tensor, group: Tensor) -> Tensor:
    """Each column gets the sum over its group."""
    return torch.zeros_like(values).index_add(-1, group, values)[..., group]


def _pooled(prior: Prior, gaps: Tensor, cov: Tensor, variance: Tensor, used: Tensor) -> Prior:
    """With the means and variances that suit these series best."""
    pooled = prior.is_pooled.nonzero()[:, 0]
    precision = 1 / variance[:, pooled]
    known = (
        precision.diag_embed()
        - precision[..., None] * cov[:, pooled][..., pooled] * precision[:, None]
    )
    mean_cov = torch.linalg.inv(known.sum(0) + torch.eye(len(pooled)))
    mean = prior.mean.index_add(0, pooled, mean_cov @ (precision * gaps[:, pooled]).sum(0))
    squares = _by_group((gaps**2 / variance).sum(0), prior.group)
    ratio = (squares + 0.1) / (_by_group(used.sum(0), prior.group) + 0.1)
    least = torch.full_like(mean, _LEAST_VARIANCE).index_copy(0, pooled, mean_cov.diagonal())
    return prior._replace(mean=mean, variance=(prior.variance * ratio).maximum(least))


def _adapted(prior: Prior, gaps: Tensor, variance: Tensor, typical: Tensor, used: Tensor) -> Tensor:
    """Each series' variance for each group, and then for each coefficient."""
    squares = _by_group(gaps**2 * typical / variance, prior.group)
    typical = (squares + _PSEUDO_COUNT * prior.variance) / (
        _by_group(used, prior.group) + _PSEUDO_COUNT
    )
    return torch.stack([typical, (gaps**2 + _PSEUDO_COUNT * typical) / (used + _PSEUDO_COUNT)])


def regress(
    y: Tensor, x: Tensor, prior: Prior, is_count: bool, learns: bool = False, rounds: int = 3
) -> Posterior:
    """y is (series, time) with NaN in gaps, and x has an axis of columns too.

    Counts have a log link. If it `learns`, the prior is fitted to these series.
    """
    seen, y = ~y.isnan(), y.nan_to_num()
    count, weights = seen.sum(1), seen.double()
    usual = (y.sum(1) / count)[:, None]
    target = (y + (usual / 2).clamp(0.01, 0.5)).log() if is_count else y - usual
    typical = variance = prior.variance.expand(len(y), -1)
    recency = (1 - prior.fading) ** (count[:, None] - seen.cumsum(1)).double()
    recency = recency / ((recency * seen).sum(1) / count)[:, None]
    for iterations in _ITERATIONS[:rounds]:
        weights = weights * recency
        both = torch.cat([x, target[..., None]], -1)
        levels, volume = _levels(both, weights, prior.walk)
        weighted = weights[..., None] * both
        products = weighted.mT @ (both - levels)
        # Rounding could leave it indefinite, where a series is fitted exactly.
        products.diagonal(0, 1, 2).add_(1e-10 * (weighted * both).sum(1))
        gram, cross, total = products[:, :-1, :-1], products[:, :-1, -1], products[:, -1, -1]
        noise = (total / count).clamp(min=_LEAST_VARIANCE)
        for iteration in range(iterations + 5 * learns):
            # In units of the prior, where the matrix is well conditioned whatever is shrunk away.
            sd, ratio = variance.sqrt(), (variance / noise[:, None]).sqrt()
            scaled = ratio[..., None] * gram * ratio[:, None]
            scaled.diagonal(0, 1, 2).add_(1)
            root = torch.linalg.cholesky(scaled)
            cov = sd[..., None] * torch.cholesky_inverse(root) * sd[:, None]
            gaps = (cov @ (cross - gram @ prior.mean)[..., None])[..., 0] / noise[:, None]
            mean, used = prior.mean + gaps, (1 - cov.diagonal(0, 1, 2) / variance).clamp(min=0)
            left = total + ((gram @ mean[..., None])[..., 0] * mean - 2 * cross * mean).sum(1)
            misfit = left / noise + (gaps**2 / variance).sum(1) + (count - 1) * noise.log()
            noise = (left / (count - 1 - used.sum(1)).clamp(min=1)).clamp(min=_LEAST_VARIANCE)
            noise = noise.maximum(1e-8 * total / count)
            if learns and iteration:
                prior = _pooled(prior, gaps, cov, variance, used)
            typical, variance = _adapted(prior, gaps, variance, typical, used)
        evidence = -(misfit + volume) / 2 - root.diagonal(0, 1, 2).log().sum(1)
        signal = levels[..., -1] + ((x - levels[..., :-1]) @ mean[..., None])[..., 0]
        if is_count:
            rate = signal.clamp(max=30).exp() * seen
            rate = (rate * usual / (rate.sum(1) / count)[:, None]).clamp(min=1e-3)
            target = rate.log() + (y / rate - 1).clamp(max=30)
            weights = seen * rate / (1 + rate / _CONCENTRATION)
            weights = weights / (weights.sum(1) / count)[:, None]
        else:
            weights = seen * (_DF + 1) / (_DF + (target - signal) ** 2 / noise[:, None])
    return Posterior(mean, cov, levels[:, -1, :-1], used.sum(1), evidence, prior)

"""Each step's likelihood by importance sampling, after the recursion.

The likelihood of a step is the integral of p(y | x) N(x; a, P). That is a proper law of y whatever
the filter did before, so training cannot gain by misleading the filter. The update's Gaussian is
the proposal, and the estimate's logarithm is too low on average, never too high.

Draws are made in z, where theta = centre + L z and L L' is the predicted covariance. There the
prediction is N(0, I) and the update is N(L' u, M^-1), with M = I + L' J L, even if P is singular.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbellman.engines.problem import FAILED, Run, first_failure
from torchbellman.maths.evidence import project
from torchbellman.maths.linalg import (
    cholesky,
    diagonal,
    dot,
    identity_like,
    matmul,
    matvec,
    matvec_each,
    padded_root,
    plus_identity,
    sandwich,
    select,
    solve_lower,
)
from torchbellman.maths.torch_internals import constant_when_compiled
from torchbellman.maths.tracing import can_read, changed, is_transformed, known_true
from torchbellman.models.bound.observation import SmoothLikelihood

# A round of draws is kept so small that its values stay in the cache.
_VALUES_AT_ONCE = 2**19
# With more rounds than this, the backward pass computes each again.
_ROUNDS_KEPT = 16


class Sampling(NamedTuple):
    """With `is_fixed`, every call, series and step has the same evenly spread draws."""

    draws: int
    is_fixed: bool


class _Proposal(NamedTuple):
    """In z. `narrow` turns standard draws into its deviations, shrinking by `log_volume`."""

    narrow: Callable[[Tensor], Tensor]
    log_volume: Tensor
    exists: Tensor


def _proposal(root: Tensor, information: Tensor) -> _Proposal:
    factor, exists = cholesky(plus_identity(sandwich(root.mT, information)))
    inverse = solve_lower(factor, identity_like(factor)).mT
    return _Proposal(
        functools.partial(matvec_each, inverse), diagonal(factor).log().sum(-1), exists
    )


def _proposal_of_low_rank(rows: Tensor, information: Tensor) -> _Proposal:
    """If the information is in `rows` @ z, only the part of a draw along those is narrowed."""
    root, is_sound = padded_root(matmul(rows, rows.mT))
    basis, inner = solve_lower(root, rows), _proposal(root, information)

    def narrow(noise: Tensor) -> Tensor:
        along = matvec_each(basis, noise)
        return noise + matvec_each(basis.mT, inner.narrow(along) - along)

    return _Proposal(narrow, inner.log_volume, inner.exists & is_sound)


@functools.lru_cache(16)
def _cached_points(count: int, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        points = torch.quasirandom.SobolEngine(size, True, 0).draw(count, dtype=torch.float64)
        if size == 1:  # The middles of equal slices do better still.
            points = 0.5 + (torch.arange(count, dtype=torch.float64)[:, None] + 0.5) / (2 * count)
        return torch.special.ndtri(points + 2.0**-32).to(device, dtype)


@constant_when_compiled
def _even_points(count: int, size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Standard normal draws from Sobol's sequence."""
    return _cached_points(count, size, dtype, device)


def _noise(like: Tensor, sampling: Sampling) -> Tensor:
    """One draw of each antithetic pair."""
    pairs, (batch, steps, size) = (sampling.draws + 1) // 2, like.shape
    if not sampling.is_fixed:
        return torch.randn(pairs, batch, steps, size, dtype=like.dtype, device=like.device)
    points = _even_points(pairs, size, like.dtype, like.device)
    return points[:, None, None].expand(-1, batch, steps, -1)


def _pairs_at_once(like: Tensor, likelihood: SmoothLikelihood) -> int:
    if torch.compiler.is_compiling():
        return _VALUES_AT_ONCE
    width = max(like.shape[-1], likelihood.signals, getattr(likelihood, "y", like).shape[-1])
    return max(_VALUES_AT_ONCE // (2 * width * like.shape[:2].numel()), 1)


def _log_density(likelihood: SmoothLikelihood, theta: Tensor, at_mode: Tensor) -> Tensor:
    """The log density at the draws. Where it overflows, it must not reach the gradient."""
    with torch.set_grad_enabled(torch.is_grad_enabled() and can_read()):
        values = likelihood.value_at_draws(theta)
    is_finite = values.isfinite()
    if known_true(is_finite):
        return values
    if torch.is_grad_enabled():
        values = likelihood.value_at_draws(select(is_finite, theta, at_mode.detach()))
    return torch.where(is_finite, values, -math.inf)


def with_sampled_likelihood(likelihood: SmoothLikelihood, run: Run, sampling: Sampling) -> Run:
    """`run` kept its evidence. A step at which no draw has any weight counts as failed."""
    trace, skipped = run.trace, run.trace.status >= FAILED
    if not known_true(~skipped):
        likelihood = likelihood.without(skipped)
    centre, spread, _ = project(trace.predicted_mean, trace.predicted_cov, likelihood.loading)
    root, is_sound = padded_root(spread)
    if trace.loading is None:
        proposal = _proposal(root, trace.information)
    else:
        proposal = _proposal_of_low_rank(matmul(trace.loading, root), trace.information)
    mode = matvec(root.mT, trace.pull)

    def log_weights(noise: Tensor) -> Tensor:
        deviation = proposal.narrow(noise)
        z = mode + torch.cat([deviation, -deviation])
        theta = centre + matvec_each(root, z)
        ratio = (torch.cat([dot(noise, noise)] * 2) - dot(z, z)) / 2
        return _log_density(likelihood, theta, centre + matvec(root, mode)) + ratio

    rounds = _noise(centre, sampling).split(_pairs_at_once(centre, likelihood))
    if (
        len(rounds) > _ROUNDS_KEPT
        and torch.is_grad_enabled()
        and can_read()
        and not is_transformed()
    ):
        weights = torch.cat([checkpoint(log_weights, own, use_reentrant=False) for own in rounds])
    else:
        weights = torch.cat([log_weights(own) for own in rounds])
    is_sound = is_sound & proposal.exists & weights.isfinite().any(0)
    weights = torch.where(is_sound, weights, 0.0)
    peak = weights.detach().amax(0)
    value = peak + (weights - peak).exp().mean(0).log() - proposal.log_volume
    value = torch.where(is_sound & ~skipped, value + likelihood.constant(), 0.0)
    status = torch.where(is_sound | skipped, trace.status, FAILED)
    return Run(changed(trace, log_likelihood=value, status=status), first_failure(status))

"""Each step's likelihood by importance sampling, after the recursion.

The likelihood of a step is the integral of p(y | x) N(x; a, P). That is a proper law of y whatever
the filter did before, so training cannot gain by misleading the filter. The update's Gaussian is
the proposal, and the estimate's logarithm is too low on average.

Draws are made in z, where theta = centre + L z and L L' is the predicted covariance. There the
prediction is N(0, I) and the update is N(L' u, M^-1), with M = I + L' J L, even if P is singular.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbellman.engines.problem import FAILED, Run, Trace, first_failure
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
# Of this many draws or more, one in so many comes from the prediction. That bounds the weights
# where the posterior is wider than the update.
_WIDE_FROM, _WIDE_ONE_IN = 32, 8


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


def _noise(pairs: int, like: Tensor, is_fixed: bool) -> Tensor:
    """One draw of each antithetic pair."""
    if not is_fixed:
        return torch.randn(pairs, *like.shape, dtype=like.dtype, device=like.device)
    points = _even_points(pairs, like.shape[-1], like.dtype, like.device)
    return points[:, None, None].expand(-1, *like.shape)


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


class _Integrals:
    """One for each series and step."""

    def __init__(self, likelihood: SmoothLikelihood, trace: Trace, wide_share: float) -> None:
        self.likelihood, self.information = likelihood, trace.information
        self.wide_share = wide_share
        self.centre, spread, _ = project(
            trace.predicted_mean, trace.predicted_cov, likelihood.loading
        )
        self.root, has_root = padded_root(spread)
        if trace.loading is None:
            self.rows, self.proposal = self.root, _proposal(self.root, trace.information)
        else:
            self.rows = matmul(trace.loading, self.root)
            self.proposal = _proposal_of_low_rank(self.rows, trace.information)
        self.mode, self.is_sound = matvec(self.root.mT, trace.pull), has_root & self.proposal.exists
        self.peak = self.centre + matvec(self.root, self.mode)

    def log_weights(self, noise: Tensor, is_wide: bool) -> Tensor:
        """Of the integrand and of the update's Gaussian, as (2, draws, batch, time).

        Draws come from the update, or if `is_wide` from the prediction.
        """
        if is_wide:
            z = torch.cat([noise, -noise])
            gap = z - self.mode
            seen = matvec_each(self.rows, gap)
            distance = dot(gap, gap) + dot(seen, matvec_each(self.information, seen))
        else:
            deviation = self.proposal.narrow(noise)
            z = self.mode + torch.cat([deviation, -deviation])
            distance = torch.cat([dot(noise, noise)] * 2)
        predicted, updated = -dot(z, z) / 2, self.proposal.log_volume - distance / 2
        drawn, share = updated, self.wide_share
        if share:
            drawn = torch.logaddexp(updated + math.log(1 - share), predicted + math.log(share))
        theta = self.centre + matvec_each(self.root, z)
        density = _log_density(self.likelihood, theta, self.peak)
        return torch.stack([density + (predicted - drawn), updated - drawn])


def with_sampled_likelihood(likelihood: SmoothLikelihood, run: Run, sampling: Sampling) -> Run:
    """`run` kept its evidence. A step at which no draw has any weight counts as failed."""
    trace, skipped = run.trace, run.trace.status >= FAILED
    if not known_true(~skipped):
        likelihood = likelihood.without(skipped)
    constant, pairs = likelihood.constant(), (sampling.draws + 1) // 2
    wide = pairs // _WIDE_ONE_IN if sampling.draws >= _WIDE_FROM else 0
    integrals = _Integrals(likelihood, trace, wide / pairs)
    at_once = _pairs_at_once(integrals.centre, likelihood)
    rounds = [
        (noise, is_wide)
        for count, is_wide in ((pairs - wide, False), (wide, True))
        if count
        for noise in _noise(count, integrals.centre, sampling.is_fixed).split(at_once)
    ]
    compute: Any = integrals.log_weights
    if (
        len(rounds) > _ROUNDS_KEPT
        and torch.is_grad_enabled()
        and can_read()
        and not is_transformed()
    ):
        compute = functools.partial(checkpoint, compute, use_reentrant=False)
    each_round = (compute(*arguments) for arguments in rounds)
    if not torch.is_grad_enabled():  # Summed at once, many draws take no more memory than a round.
        each_round = (weights.logsumexp(1, keepdim=True) for weights in each_round)
    weights = torch.cat(list(each_round), 1)
    is_sound = integrals.is_sound & weights[0].isfinite().any(0)
    # The second integral is one. Dividing by its estimate keeps a Gaussian model exact.
    total, one = torch.where(is_sound, weights, 0.0).logsumexp(1)
    value = torch.where(is_sound & ~skipped, total - one + constant, 0.0)
    status = torch.where(is_sound | skipped, trace.status, FAILED)
    return Run(changed(trace, log_likelihood=value, status=status), first_failure(status))

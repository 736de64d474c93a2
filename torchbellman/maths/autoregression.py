"""Stationary vector autoregressions, by their partial autocorrelations (Ansley and Kohn, 1986).

Coefficients are the matrices of the lags side by side, (..., k, k * order). Whether they are
stationary does not depend on the innovations, so those are given the identity as their covariance.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbellman.maths.linalg import identity, identity_like, pseudo_inverse, sandwich
from torchbellman.maths.stationary import stationary_cov


def companion(coefficients: Tensor) -> Tensor:
    """The transition of the current values and their lags."""
    count, size = coefficients.shape[-2:]
    shift = identity(size, coefficients).roll(count, 0).tril(-1)
    return pad(coefficients, (0, 0, 0, size - count)) + shift


def _root(cov: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(cov).L


def _under(root: Tensor, matrix: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, matrix, upper=False)


def _whittle(
    eye: Tensor, order: int, partial: Callable[[list[Tensor], Tensor, Tensor], Tensor]
) -> tuple[list[Tensor], Tensor]:
    """The lags' matrices and the innovations' root, for a process of unit covariance.

    `partial` gives the next partial autocorrelation, from the matrices so far and the roots of the
    forward and backward errors.
    """
    forward: list[Tensor] = []
    backward: list[Tensor] = []
    ahead = behind = eye
    for _ in range(order):
        left, right = _root(ahead), _root(behind)
        own = partial(forward, left, right)
        new, mirror = left @ own @ _under(right, eye), right @ own.mT @ _under(left, eye)
        forward, backward = (
            [*[a - new @ b for a, b in zip(forward, backward[::-1], strict=True)], new],
            [*[b - mirror @ a for a, b in zip(forward[::-1], backward, strict=True)], mirror],
        )
        ahead, behind = ahead - sandwich(new, behind), behind - sandwich(mirror, ahead)
    return forward, _root(ahead)


def from_unconstrained(raw: Tensor) -> Tensor:
    pieces = raw.split(raw.shape[-2], -1)
    eye = identity_like(pieces[0]).expand_as(pieces[0])

    def partial(known: list[Tensor], *_: Tensor) -> Tensor:
        piece = pieces[len(known)]
        return _under(_root(eye + piece @ piece.mT), piece)

    lags, root = _whittle(eye, len(pieces), partial)
    return torch.cat([_under(root, lag @ root) for lag in lags], -1)


def to_unconstrained(coefficients: Tensor) -> Tensor:
    (count, size), matrix = coefficients.shape[-2:], companion(coefficients)
    shocks = (torch.arange(size, device=matrix.device) < count).to(matrix).diag_embed()
    cov = stationary_cov(matrix, shocks.expand_as(matrix))
    root, pieces = _root(cov[..., :count, :count]), []
    eye = identity_like(root).expand_as(root)
    later = (coefficients @ cov).split(count, -1)
    correlations = [_under(root, _under(root, lagged).mT).mT for lagged in later]

    def partial(known: list[Tensor], left: Tensor, right: Tensor) -> Tensor:
        earlier = correlations[: len(known)][::-1]
        rest = correlations[len(known)] - sum(a @ b for a, b in zip(known, earlier, strict=True))
        own = _under(left, _under(right, rest.mT).mT)
        pieces.append(_under(_root(eye - own @ own.mT), own))
        return own

    _whittle(eye, size // count, partial)
    return torch.cat(pieces, -1)


def least_squares(values: Tensor, order: int, sets: int) -> tuple[Tensor, Tensor]:
    """Coefficients and the innovations' covariance, for each series or for all as one set.

    `values` are (series, time, k) about their mean, with NaN in gaps. Roots at or beyond the unit
    circle are drawn inside it.
    """
    steps, count = values.shape[1:]
    rows = torch.cat([values[:, order - lag : steps - lag] for lag in range(order + 1)], -1)
    is_whole = ~rows.isnan().any(-1, keepdim=True)
    rows = rows.where(is_whole, 0.0).reshape(sets, -1, rows.shape[-1])
    now, past = rows[..., :count], rows[..., count:]
    coefficients = now.mT @ past @ pseudo_inverse(past.mT @ past)
    errors = now - past @ coefficients.mT
    cov = errors.mT @ errors / is_whole.reshape(sets, -1, 1).sum(1, keepdim=True)
    largest = torch.linalg.eigvals(companion(coefficients)).abs().amax(-1)
    shrinking = ((1 - 0.1 / steps) / largest).clamp(max=1)[:, None, None]
    lags = torch.arange(1, order + 1, device=values.device).repeat_interleave(count)
    return coefficients * shrinking**lags, cov

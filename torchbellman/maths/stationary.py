"""The long-run law of a linear Gaussian transition, or of a Markov chain."""

import torch
from torch import Tensor

from torchbellman.maths.linalg import identity_like, sandwich, select, solve
from torchbellman.maths.tracing import known_true, replaceable

# 2^24 steps tell a root of 1 - 1e-6 from a unit root that float32 has rounded down.
DOUBLINGS = 24
DOUBLINGS_WHEN_STABLE = 48
FORGOTTEN = 1e-9


@replaceable
def is_stationary(matrix: Tensor) -> Tensor:
    """Where the powers of `matrix` die out."""
    power = matrix.detach()
    if power.shape[-1] == 1:
        return power[..., 0, 0].abs() < FORGOTTEN ** (0.5**DOUBLINGS)
    for _ in range(DOUBLINGS // 6):
        power = torch.linalg.matrix_power(power, 2**6)
        forgotten = power.abs().amax((-2, -1)) < FORGOTTEN
        if known_true(forgotten):
            break
    return forgotten


@replaceable
def stationary_cov(matrix: Tensor, noise: Tensor) -> Tensor:
    """The P with P = T P T' + `noise`, for a stationary T."""
    size = matrix.shape[-1]
    if size == 1:
        return noise / (1 - matrix * matrix)
    if size <= 6:
        kronecker = matrix[..., :, None, :, None] * matrix[..., None, :, None, :]
        kronecker = kronecker.flatten(-2).flatten(-3, -2)
        flat = solve(identity_like(kronecker) - kronecker, noise.flatten(-2)[..., None])
        cov = flat[..., 0].unflatten(-1, (size, size))
        return (cov + cov.mT) / 2
    cov, power, last = noise, matrix, False
    for _ in range(DOUBLINGS_WHEN_STABLE):
        cov = cov + sandwich(power, cov)
        if last:
            break
        # Two doublings past the last that changes the value: derivatives die out later.
        last = known_true(power.abs() < FORGOTTEN)
        power = power @ power
    return cov


def stationary_mean(matrix: Tensor, intercept: Tensor) -> Tensor:
    return solve(identity_like(matrix) - matrix, intercept[..., None])[..., 0]


def stationary_moments(matrix: Tensor, intercept: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance that a stationary transition leaves unchanged."""
    return stationary_mean(matrix, intercept), stationary_cov(matrix, noise)


def stationary_if_any(
    matrix: Tensor, intercept: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The stationary moments, zero where there are none; and where that is, if anywhere."""
    stationary = is_stationary(matrix)
    if known_true(stationary):
        return *stationary_moments(matrix, intercept, noise), None
    if known_true(~stationary):
        zeros = torch.zeros_like(matrix[:1])
        return zeros[..., 0], zeros, ~stationary[:1]
    mean, cov = stationary_moments(select(stationary, matrix, 0.0), intercept, noise)
    return select(stationary, mean, 0.0), select(stationary, cov, 0.0), ~stationary


def stationary_chances(moves: Tensor) -> Tensor:
    """The long-run chance of each regime, if entry (i, j) is that of going from i to j.

    This is Grassmann, Taksar and Heyman's elimination, which never subtracts, and so keeps its
    digits however rarely the chain moves. A trace of every move gives any chain one such law.
    """
    moves, arrivals = moves + 1e-30, []
    while moves.shape[-1] > 1:  # Watch the chain only while it is outside its last regime.
        leaving = moves[..., -1:, :-1]
        arriving = moves[..., :-1, -1:] / leaving.sum(-1, keepdim=True)
        moves = moves[..., :-1, :-1] + arriving * leaving
        arrivals.append(arriving[..., 0])
    chances = torch.ones_like(moves[..., 0])
    for arriving in reversed(arrivals):
        chances = torch.cat([chances, (chances * arriving).sum(-1, keepdim=True)], -1)
        chances = chances / chances.sum(-1, keepdim=True)
    return chances

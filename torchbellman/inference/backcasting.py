"""States before a series' first observation, where a whole-series start has not yet begun."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbellman.inference.binding import Bound
from torchbellman.maths.linalg import (
    diagonal,
    identity,
    matmul,
    matvec,
    pseudo_inverse,
    sandwich,
    select,
)
from torchbellman.maths.timeline import split_in_time
from torchbellman.models.bound.transition import LinearDynamics


def backcast(bound: Bound, mean: Tensor, cov: Tensor, lag: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Smoothed moments with each series' leading gap filled from its first observed step."""
    problem, (prior, known, free, *_) = bound.problem, bound.start
    if problem.firsts is None or free is None:
        return mean, cov, lag
    count, size, dynamics = int(problem.firsts.max()), problem.dynamics.size, problem.dynamics
    if bound.call.has_times:  # The problem lacks the gap before each first step.
        dynamics = bound.model.transition.bind(bound.call, size)
    assert isinstance(dynamics, LinearDynamics)
    dynamics = split_in_time(dynamics, [1, count, problem.steps - count - 1])[1]
    matrix, noise = dynamics.matrix, dynamics.noise
    # The smoother's gain, in the limit of a flat prior on the free states.
    spread, moved = sandwich(matrix, known) + noise, matmul(matrix, free)
    scale = diagonal(spread).detach().sum(-1)[..., None, None] + 1e-300
    leading = torch.broadcast_shapes(spread.shape[:2], moved.shape[:2])
    upper = torch.cat([part.expand(*leading, -1, -1) for part in (spread / scale, moved)], -1)
    system = torch.cat([upper, pad(upper[..., size:].mT, (0, free.shape[-1]))], -2)
    dual, direct = pseudo_inverse(system)[..., :size].split([size, free.shape[-1]], -2)
    gain = matmul(matmul(known / scale, matrix.mT), dual) + matmul(free, direct)
    shift = prior - matvec(gain, dynamics.moments(prior)[0])
    left = sandwich(identity(size, gain) - matmul(gain, matrix), known) + sandwich(gain, noise)
    steps = zip(*[split_in_time(part, [1] * count) for part in (gain, shift, left)], strict=True)
    means, covs, lags = [
        list(part.split([1] * (count + 1) + [problem.steps - count - 1], 1))
        for part in (mean, cov, lag)
    ]
    for t, (gain, shift, left) in reversed(list(enumerate(steps))):
        early = t < problem.firsts
        means[t] = select(early, shift + matvec(gain, means[t + 1]), means[t])
        covs[t] = select(early, left + sandwich(gain, covs[t + 1]), covs[t])
        lags[t + 1] = select(early, matmul(covs[t + 1], gain.mT), lags[t + 1])
    return torch.cat(means, 1), torch.cat(covs, 1), torch.cat(lags, 1)

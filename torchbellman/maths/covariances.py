"""Covariances through time that are kept in less room, and draws that carry a gradient."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchbellman.maths.blocks import Blocks
from torchbellman.maths.evidence import condition_cov, project
from torchbellman.maths.linalg import (
    diagonal,
    identity_like,
    matmul,
    matvec_each,
    padded_root,
    scaled_sandwich,
    select,
    solve_lower,
)


class Compact(ABC):
    """Stands for (batch, time, states, states). All its tensors lead with the batch."""

    @abstractmethod
    def variances(self) -> Tensor: ...

    @abstractmethod
    def _densely(self) -> Tensor: ...

    @cached_property
    def dense(self) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():  # Whoever asks first.
            return self._densely()


@dataclass
class InBlocks(Compact):
    """`values` are (batch, blocks, time, width, width)."""

    values: Tensor
    blocks: Blocks

    def variances(self) -> Tensor:
        return self.blocks.join(diagonal(self.values).movedim(-3, -2))

    def _densely(self) -> Tensor:
        return self.blocks.dense(self.values.movedim(-4, -3))


@dataclass
class Replayed(Compact):
    """Of a filter with a diagonal transition, which is run again from its evidence if need be.

    `first`, `scale` and `noise` have no time axis. The evidence is as for `condition_cov`.
    """

    diagonals: Tensor
    first: Tensor
    scale: Tensor
    noise: Tensor
    loading: Tensor
    matrix: Tensor
    noisy: bool
    is_predicted: bool

    def variances(self) -> Tensor:
        return self.diagonals

    def _densely(self) -> Tensor:
        cov, found = self.first, []
        for loading, matrix in zip(self.loading.unbind(-3), self.matrix.unbind(-3), strict=True):
            ahead = scaled_sandwich(self.scale, cov, self.noise)
            prior = project(self.scale, ahead, loading)
            cov = condition_cov(ahead, prior, loading, matrix, self.noisy).cov
            found.append((ahead if self.is_predicted else cov).to(self.diagonals.dtype))
        return torch.stack(found, -3)


Covariances = Tensor | Compact


def dense(cov: Covariances) -> Tensor:
    return cov if isinstance(cov, Tensor) else cov.dense


def variances(cov: Covariances) -> Tensor:
    return diagonal(cov) if isinstance(cov, Tensor) else cov.variances()


def draw(count: int, mean: Tensor, cov: Covariances, lag_cov: Covariances | None = None) -> Tensor:
    """(count, ..., time, states). With `lag_cov` they are paths, and else each step's own."""
    if isinstance(cov, InBlocks):
        lag = lag_cov.values if isinstance(lag_cov, InBlocks) else None
        found = draw(count, cov.blocks.split(mean).movedim(-2, -3), cov.values, lag)
        return cov.blocks.join(found.movedim(-3, -2))
    noise = torch.randn(count, *mean.shape, dtype=mean.dtype, device=mean.device)
    if lag_cov is None or mean.shape[-2] < 2:
        return mean + matvec_each(_root(dense(cov)), noise)
    return mean + _chain(dense(cov), dense(lag_cov), noise)


def _root(cov: Tensor) -> Tensor:
    root, exists = padded_root(cov)
    return select(exists, root, torch.nan)


def _chain(cov: Tensor, lag_cov: Tensor, noise: Tensor) -> Tensor:
    """Deviations of a Gaussian Markov chain, from the joint root of each state and the next."""
    size, lag = cov.shape[-1], lag_cov[..., 1:, :, :]
    rows = [cov[..., :-1, :, :], lag.mT], [lag, cov[..., 1:, :, :]]
    root = _root(torch.cat([torch.cat(row, -1) for row in rows], -2))
    earlier, across, own = root[..., :size, :size], root[..., size:, :size], root[..., size:, size:]
    gains = matmul(across, solve_lower(earlier, identity_like(earlier)))
    path = [matvec_each(earlier[..., 0, :, :], noise[..., 0, :])]
    shocks = matvec_each(own, noise[..., 1:, :])
    for gain, shock in zip(gains.unbind(-3), shocks.unbind(-2), strict=True):
        path.append(matvec_each(gain, path[-1]) + shock)
    return torch.stack(path, -2)

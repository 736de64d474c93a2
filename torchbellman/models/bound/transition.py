"""A transition with its quantities resolved to tensors, as the engines take it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbellman.maths.derivatives import linearised
from torchbellman.maths.linalg import (
    diagonal,
    identity_like,
    matvec,
    sandwich,
    scaled_sandwich,
    select,
)


class Linearised(NamedTuple):
    """The next state's mean, its Jacobian T and the noise covariance R Q R'."""

    mean: Tensor
    matrix: Tensor
    noise: Tensor
    is_diagonal: bool = False

    def cov_from(self, cov: Tensor) -> Tensor:
        if not self.is_diagonal:
            return sandwich(self.matrix, cov) + self.noise
        return scaled_sandwich(diagonal(self.matrix), cov, self.noise)

    def holding(self, held: Tensor, mean: Tensor) -> "Linearised":
        """The same, except that the state stays at `mean` where `held`."""
        return Linearised(
            select(~held, self.mean, mean),
            select(~held, self.matrix, identity_like(self.matrix)),
            select(~held, self.noise, 0.0),
            self.is_diagonal,
        )


@dataclass
class LinearDynamics:
    """Each tensor leads with (batch or 1, time or 1). `is_diagonal` may say so of `matrix`."""

    matrix: Tensor
    intercept: Tensor
    noise: Tensor
    is_diagonal: bool = False

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]

    def moments(self, state: Tensor) -> tuple[Tensor, Tensor]:
        moved = diagonal(self.matrix) * state if self.is_diagonal else matvec(self.matrix, state)
        return self.intercept + moved, self.noise

    def linearise(self, state: Tensor) -> Linearised:
        return Linearised(self.moments(state)[0], self.matrix, self.noise, self.is_diagonal)


@dataclass
class NonlinearDynamics:
    """`function(state, inputs)` gives the next mean, and its covariance unless `noise` does."""

    function: Callable[[Tensor, dict[str, Tensor]], tuple[Tensor, Tensor | None]]
    inputs: dict[str, Tensor]
    noise: Tensor
    size: int
    dtype: torch.dtype
    is_timeless: bool = False

    def moments(self, state: Tensor) -> tuple[Tensor, Tensor]:
        is_same = state.dtype == self.dtype
        mean, noise = self.function(state if is_same else state.to(self.dtype), self.inputs)
        if mean.shape != state.shape:
            raise ValueError(
                f"transition: expected the next state in the shape of the state, "
                f"{tuple(state.shape)}, got {tuple(mean.shape)}"
            )
        return mean.to(state.dtype), (
            self.noise.clone() if noise is None else noise.to(state.dtype)
        )

    def linearise(self, state: Tensor) -> Linearised:
        if not self.is_timeless:
            return Linearised(*linearised(self.moments, state))
        mean, matrix, noise = linearised(self.moments, state.unsqueeze(1))
        noise = noise.squeeze(1) if noise.ndim == 4 else noise
        return Linearised(mean.squeeze(1), matrix.squeeze(1), noise)


Dynamics = LinearDynamics | NonlinearDynamics

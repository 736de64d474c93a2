"""Patterns that repeat."""

import math

import torch
from torch import Tensor

from torchbellman.maths.checks import whole_number
from torchbellman.models.call import CLOCK_LAG, Call
from torchbellman.models.components.by_column import ByColumn, Noise
from torchbellman.models.components.component import Matrices
from torchbellman.models.components.structural import block_diagonal
from torchbellman.models.quantities.constraints import Above, Fraction
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_vector


def _rotation(angle: Tensor) -> Tensor:
    cos, sin = angle.cos(), angle.sin()
    return torch.cat([torch.cat([cos, sin], -1), torch.cat([-sin, cos], -1)], -2)


def _first_only(call: Call, size: int) -> Tensor:
    first = call.eye(size)[:, :, :1]
    return first.mT * first


def _clock_lag(call: Call) -> Tensor | None:
    """As (batch or 1, time or 1, 1, 1)."""
    lag = call.inputs.get(CLOCK_LAG)
    return None if lag is None else as_vector(lag.to(call.work), 1, CLOCK_LAG, call)[..., None]


class Seasonal(ByColumn):
    """An effect for each of `period` seasons; they sum to noise of standard deviation `sd`.

    The other arguments are as for `Level`.
    """

    def __init__(
        self,
        period: int,
        sd: Quantity = 0.01,
        *,
        columns: int | None = None,
        noise: Noise = "correlated",
        correlation: Quantity = None,
        name: str = "seasonal",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name, columns, noise)
        self.period = whole_number(period, "period", 2)
        self.declare(self.noise_quantities(sd, correlation), fixed)

    def own_names(self, name: str) -> list[str]:
        return [name] + [f"{name}_lag{lag}" for lag in range(1, self.period - 1)]

    def block(self, call: Call) -> Matrices:
        eye = call.eye(self.period - 1)
        matrix = eye.roll(1, -2).tril(-1) - eye[..., :1]
        noise = self.noise_cov(call, _first_only(call, self.period - 1))
        return Matrices(self.repeated(matrix, call), noise)

    def own_loadings(self, call: Call) -> Tensor:
        """The effect that was due `clock_lag` steps ago."""
        lag, half = _clock_lag(call), self.period / 2
        if lag is None:
            return super().own_loadings(call)
        away = (torch.arange(self.period, device=call.device) - lag + half) % self.period - half
        shares = (1 - away.abs()).clamp(min=0)
        return shares[..., :-1] - shares[..., -1:]  # The last effect cancels the others.

    def vague_root(self, call: Call) -> Tensor:
        """Independent effects less their mean, so that the last season is like the others."""
        own = call.eye(self.period - 1) - (1 - self.period**-0.5) / (self.period - 1)
        return self.repeated(own, call)


class Fourier(ByColumn):
    """A seasonal pattern of `harmonics` waves (all, if left out). `period` need not be whole."""

    def __init__(
        self,
        period: float,
        harmonics: int | None = None,
        sd: Quantity = 0.01,
        *,
        columns: int | None = None,
        noise: Noise = "correlated",
        correlation: Quantity = None,
        name: str = "fourier",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name, columns, noise)
        self.period = period
        self.harmonics = whole_number(
            period // 2 if harmonics is None else harmonics, "harmonics", 1
        )
        if not 2 * self.harmonics <= period:
            raise ValueError(
                f"harmonics: expected at most half the period {period}, got {harmonics}"
            )
        self.declare(self.noise_quantities(sd, correlation), fixed)

    def own_names(self, name: str) -> list[str]:
        names = [f"{name}_{wave}{k + 1}" for k in range(self.harmonics) for wave in ("cos", "sin")]
        # The sine at half the period is zero at every step.
        return names[:-1] if 2 * self.harmonics == self.period else names

    def block(self, call: Call) -> Matrices:
        size, base = len(self.own_names("")), 2 * math.pi / self.period
        waves = [_rotation(call.zeros(1, 1) + base * (k + 1)) for k in range(self.harmonics)]
        matrix = self.repeated(block_diagonal(waves)[..., :size, :size], call)
        return Matrices(matrix, self.noise_cov(call, call.eye(size)))

    def vague_root(self, call: Call) -> Tensor:
        return super().vague_root(call) / self.harmonics**0.5

    def own_loadings(self, call: Call) -> Tensor:
        lag = _clock_lag(call)
        # A period that is not whole, such as a tide's, is nature's and not the clock's.
        lag = call.zeros(1, 1) if lag is None or self.period % 1 else lag
        waves = torch.arange(1, self.harmonics + 1, device=call.device)
        angles = -2 * math.pi / self.period * lag * waves
        pairs = torch.stack([angles.cos(), angles.sin()], -1)
        return pairs.flatten(-2)[..., : len(self.own_names(""))]


class Cycle(ByColumn):
    """A stochastic cycle with a learned `period` above 2. `damping=None` leaves it undamped."""

    def __init__(
        self,
        period: Quantity,
        sd: Quantity = 0.1,
        *,
        damping: Quantity = 0.9,
        columns: int | None = None,
        noise: Noise = "correlated",
        correlation: Quantity = None,
        name: str = "cycle",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name, columns, noise)
        self.declare(
            {
                "period": (period, Above(2), 0),
                **self.noise_quantities(sd, correlation),
                "damping": (damping, Fraction(), 0),
            },
            fixed,
        )

    def own_names(self, name: str) -> list[str]:
        return [name, f"{name}_quadrature"]

    def stationary(self) -> list[bool]:
        return [self.source("damping") is not None] * 2 * (self.columns or 1)

    def block(self, call: Call) -> Matrices:
        damping = self.number("damping", call) if self.stationary()[0] else 1.0
        matrix = damping * _rotation(2 * math.pi / self.number("period", call))
        return Matrices(self.repeated(matrix, call), self.noise_cov(call, call.eye(2)))

"""Patterns that repeat."""

import math

import torch
from torch import Tensor, nn

from torchbellman.maths.checks import require, whole_number
from torchbellman.maths.exponential import integral_of_exp, two_by_two
from torchbellman.models.call import CLOCK_LAG, Call
from torchbellman.models.components.by_column import ByColumn, Noise
from torchbellman.models.components.component import Matrices
from torchbellman.models.components.structural import block_diagonal
from torchbellman.models.quantities.constraints import Above, Fraction
from torchbellman.models.quantities.durations import Length, Written
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_vector
from torchbellman.models.quantities.sources import Value, to_tensor


def _rotation(angle: Tensor) -> Tensor:
    cos, sin = angle.cos(), angle.sin()
    return two_by_two(cos, sin, -sin, cos)


def rotations(turns: Tensor, harmonics: int) -> Tensor:
    """The matrix of so many waves, of which the first makes these `turns` in a step."""
    return block_diagonal([_rotation(2 * math.pi * (k + 1) * turns) for k in range(harmonics)])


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


def require_two_steps_a_wave(period: float, harmonics: int) -> None:
    if not 2 * harmonics <= period:
        raise ValueError(f"harmonics: expected at most half the period {period}, got {harmonics}")


class Fourier(ByColumn):
    """A seasonal pattern of `harmonics` waves (all, if left out). `period` need not be whole.

    It is in steps, in the units of `times`, or text such as `"1Y"`, which needs `harmonics`.
    """

    takes_times, time_powers = True, (("sd", -0.5),)

    def __init__(
        self,
        period: float | Written,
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
        self.period: float = self.as_number("period", period)
        if not 0 < self.period < math.inf:
            raise ValueError(f"period: expected a positive number, got {period!r}")
        if harmonics is None and self.written:
            raise ValueError(f"harmonics: expected their number, since the period is {period!r}")
        self.harmonics = whole_number(
            self.period // 2 if harmonics is None else harmonics, "harmonics", 1
        )
        self.declare(self.noise_quantities(sd, correlation), fixed)

    def own_names(self, name: str) -> list[str]:
        names = [f"{name}_{wave}{k + 1}" for k in range(self.harmonics) for wave in ("cos", "sin")]
        # The sine at half the period is zero at every step.
        return names[:-1] if self._lacks_a_sine else names

    @property
    def _lacks_a_sine(self) -> bool:
        return 2 * self.harmonics == self.period and not self.written

    def _period(self, call: Call) -> Tensor:
        return self.length_of("period", call, call.zeros(1, 1) + self.period)

    def block(self, call: Call) -> Matrices:
        size, gaps = len(self.own_names("")), call.gaps()
        if not (call.has_times or self.written):
            require_two_steps_a_wave(self.period, self.harmonics)
        if call.has_times and self._lacks_a_sine:
            expected = (
                f"whole gaps, since {self.name} has no sine for its wave of two units; give it "
                f"fewer `harmonics` than {self.harmonics}"
            )
            require(gaps[..., 0, 0] % 1 == 0, gaps[..., 0, 0], "times", expected)
        matrix = rotations(gaps / self._period(call), self.harmonics)[..., :size, :size]
        return Matrices(self.repeated(matrix, call), self.noise_cov(call, gaps * call.eye(size)))

    def vague_root(self, call: Call) -> Tensor:
        return super().vague_root(call) / self.harmonics**0.5

    def own_loadings(self, call: Call) -> Tensor:
        lag = _clock_lag(call)
        # A period that is not whole, such as a tide's, is nature's and not the clock's.
        lag = call.zeros(1, 1) if lag is None or self.period % 1 else lag
        waves = torch.arange(1, self.harmonics + 1, device=call.device)
        angles = -2 * math.pi / self._period(call) * lag * waves
        pairs = torch.stack([angles.cos(), angles.sin()], -1)
        return pairs.flatten(-2)[..., : len(self.own_names(""))]


def noise_over(damping: Tensor, gap: Tensor | float) -> Tensor:
    """The variance that a damped cycle gathers in this time, over that in one unit."""
    rate = 2 * damping.log()
    return integral_of_exp(rate, gap) / integral_of_exp(rate, 1.0)


class Cycle(ByColumn):
    """A stochastic cycle with a learned `period`. `damping=None` leaves it undamped.

    In whole steps the period is above 2. With `times` it is in their units, or text such as
    `"12h"`; `sd` and `damping` are then for one unit.
    """

    takes_times, time_powers = True, (("period", 1.0), ("sd", -0.5))
    is_short = False  # For those that were pickled without it.

    def __init__(
        self,
        period: Length,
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
        number = self.as_number("period", period)
        # In steps, a period below 2 cannot be told from one above. One that starts above stays so.
        start = number.start if isinstance(number, Value) else number
        is_short = not isinstance(start, nn.Module) and to_tensor("period", start).le(2).all()
        self.is_short = bool(is_short) and not self.written
        self.declare(
            {
                "period": (number, Above(0 if is_short or self.written else 2), 0),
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
        if self.is_short and not call.has_times:
            raise ValueError(f"{self.name}.period: expected more than 2 steps, or else `times`")
        gaps = call.gaps()
        damping, spread = self.number("damping", call) if self.stationary()[0] else 1.0, gaps
        if call.has_times and isinstance(damping, Tensor):
            damping, spread = (damping.log() * gaps).exp(), noise_over(damping, gaps)
        matrix = damping * rotations(gaps / self.length_of("period", call), 1)
        return Matrices(self.repeated(matrix, call), self.noise_cov(call, spread * call.eye(2)))

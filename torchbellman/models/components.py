"""The components of structural time series models. All take `name` and `fixed`."""

import math
from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbellman.models.call import CLOCK_LAG, Call, absent_input
from torchbellman.models.constraints import (
    Above,
    Deviation,
    Fraction,
    LagPolynomial,
    LowerTriangular,
    Stable,
)
from torchbellman.models.family import concatenate
from torchbellman.models.quantities import Fixed, Quantity, Value, as_vector, shape_error
from torchbellman.models.structural import Block, Component, block_diagonal
from torchbellman.models.transitions import Roles

_SD = Deviation()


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


def _whole(value: float, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 or value < least:
        raise ValueError(f"{name}: expected a whole number from {least} up, got {value!r}")
    return int(value)


class Level(Component):
    """A random walk, whose steps have the standard deviation `sd`."""

    def __init__(self, sd: Quantity = 0.1, *, name: str = "level", fixed: Fixed = ()) -> None:
        super().__init__(name)
        self.declare({"sd": (sd, _SD, 0)}, fixed)

    def state_names(self) -> list[str]:
        return [self.name]

    def roles(self) -> Roles:
        return Roles([0], [], [], [])

    def block(self, call: Call) -> Block:
        return Block(call.eye(1), self.number("sd", call) ** 2)


class Trend(Component):
    """A level that moves by a slope, both with noise. With `damping`, the slope dies away.

    It includes the level, so it takes the place of `Level`.
    """

    def __init__(
        self,
        sd: Quantity = 0.1,
        slope_sd: Quantity = 0.01,
        *,
        damping: Quantity = None,
        name: str = "trend",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name)
        self.declare(
            {
                "sd": (sd, _SD, 0),
                "slope_sd": (slope_sd, _SD, 0),
                "damping": (damping, Fraction(), 0),
            },
            fixed,
        )

    def state_names(self) -> list[str]:
        return [self.name, f"{self.name}_slope"]

    def stationary(self) -> list[bool]:
        return [False, self.source("damping") is not None]

    def roles(self) -> Roles:
        return Roles([0], [] if self.stationary()[1] else [1], [], [])

    def block(self, call: Call) -> Block:
        damping = self.number("damping", call) if self.stationary()[1] else call.eye(1)
        matrix = block_diagonal([call.eye(1), damping]) + call.eye(2).roll(1, -1).triu()
        return Block(
            matrix, block_diagonal([self.number("sd", call), self.number("slope_sd", call)]) ** 2
        )


class Seasonal(Component):
    """An effect for each of `period` seasons; they sum to noise of standard deviation `sd`."""

    def __init__(
        self, period: int, sd: Quantity = 0.01, *, name: str = "seasonal", fixed: Fixed = ()
    ) -> None:
        super().__init__(name)
        self.period = _whole(period, "period", 2)
        self.declare({"sd": (sd, _SD, 0)}, fixed)

    def state_names(self) -> list[str]:
        return [self.name] + [f"{self.name}_lag{lag}" for lag in range(1, self.period - 1)]

    def block(self, call: Call) -> Block:
        eye = call.eye(self.period - 1)
        matrix = eye.roll(1, -2).tril(-1) - eye[..., :1]
        return Block(matrix, self.number("sd", call) ** 2 * _first_only(call, self.period - 1))

    def loadings_on_states(self, call: Call) -> Tensor:
        """The effect that was due `clock_lag` steps ago."""
        lag, half = _clock_lag(call), self.period / 2
        if lag is None:
            return super().loadings_on_states(call)
        away = (torch.arange(self.period, device=call.device) - lag + half) % self.period - half
        shares = (1 - away.abs()).clamp(min=0)
        return shares[..., :-1] - shares[..., -1:]  # The last effect cancels the others.

    def vague_root(self, call: Call) -> Tensor:
        """Independent effects less their mean, so that the last season is like the others."""
        return call.eye(self.period - 1) - (1 - self.period**-0.5) / (self.period - 1)


class Fourier(Component):
    """A seasonal pattern of `harmonics` waves (all, if left out). `period` need not be whole."""

    def __init__(
        self,
        period: float,
        harmonics: int | None = None,
        sd: Quantity = 0.01,
        *,
        name: str = "fourier",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name)
        self.period = period
        self.harmonics = _whole(period // 2 if harmonics is None else harmonics, "harmonics", 1)
        if not 2 * self.harmonics <= period:
            raise ValueError(
                f"harmonics: expected at most half the period {period}, got {harmonics}"
            )
        self.declare({"sd": (sd, _SD, 0)}, fixed)

    def state_names(self) -> list[str]:
        names = [
            f"{self.name}_{wave}{k + 1}" for k in range(self.harmonics) for wave in ("cos", "sin")
        ]
        # The sine at half the period is zero at every step.
        return names[:-1] if 2 * self.harmonics == self.period else names

    def block(self, call: Call) -> Block:
        size, base = len(self.state_names()), 2 * math.pi / self.period
        waves = [_rotation(call.zeros(1, 1) + base * (k + 1)) for k in range(self.harmonics)]
        return Block(
            block_diagonal(waves)[..., :size, :size], self.number("sd", call) ** 2 * call.eye(size)
        )

    def vague_root(self, call: Call) -> Tensor:
        return super().vague_root(call) / self.harmonics**0.5

    def loadings_on_states(self, call: Call) -> Tensor:
        lag = _clock_lag(call)
        # A period that is not whole, such as a tide's, is nature's and not the clock's.
        lag = call.zeros(1, 1) if lag is None or self.period % 1 else lag
        waves = torch.arange(1, self.harmonics + 1, device=call.device)
        angles = -2 * math.pi / self.period * lag * waves
        pairs = torch.stack([angles.cos(), angles.sin()], -1)
        return pairs.flatten(-2)[..., : len(self.state_names())]


class Cycle(Component):
    """A stochastic cycle with a learned `period` above 2. `damping=None` leaves it undamped."""

    def __init__(
        self,
        period: Quantity,
        sd: Quantity = 0.1,
        *,
        damping: Quantity = 0.9,
        name: str = "cycle",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name)
        self.declare(
            {
                "period": (period, Above(2), 0),
                "sd": (sd, _SD, 0),
                "damping": (damping, Fraction(), 0),
            },
            fixed,
        )

    def state_names(self) -> list[str]:
        return [self.name, f"{self.name}_quadrature"]

    def stationary(self) -> list[bool]:
        return [self.source("damping") is not None] * 2

    def block(self, call: Call) -> Block:
        damping = self.number("damping", call) if self.stationary()[0] else 1.0
        matrix = damping * _rotation(2 * math.pi / self.number("period", call))
        return Block(matrix, self.number("sd", call) ** 2 * call.eye(2))


class ARMA(Component):
    """A stationary, invertible ARMA process with innovations of standard deviation `sd`.

    `ar` and `ma` are lists of starting coefficients, whose lengths are the orders.

    Example:
        >>> tb.ARMA(ar=[0.5, 0.0], ma=[0.2]).state_names()
        ['arma', 'arma_1']
    """

    def __init__(
        self,
        ar: Sequence[float] = (0.5,),
        ma: Sequence[float] = (),
        sd: Quantity = 0.1,
        *,
        name: str = "arma",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name)
        ar, ma = [() if terms is None else terms for terms in (ar, ma)]
        if not all(hasattr(terms, "__len__") for terms in (ar, ma)):
            raise ValueError(f"ar and ma: expected lists of coefficients, got {ar!r} and {ma!r}")
        self.size = max(len(ar), len(ma) + 1)
        lags = {
            "ar": (ar if len(ar) else None, LagPolynomial(1), 1),
            "ma": (ma if len(ma) else None, LagPolynomial(-1), 1),
        }
        self.declare({**lags, "sd": (sd, _SD, 0)}, fixed)

    def state_names(self) -> list[str]:
        return [self.name] + [f"{self.name}_{index}" for index in range(1, self.size)]

    def stationary(self) -> list[bool]:
        return [True] * self.size

    def _column(self, name: str, first: int, call: Call) -> Tensor:
        terms = self.resolve(name, call)
        terms = call.zeros(0) if terms is None else terms
        return pad(terms, (first, self.size - first - terms.shape[-1]))[..., None]

    def block(self, call: Call) -> Block:
        eye = call.eye(self.size)
        matrix = self._column("ar", 0, call) * eye[:, :, :1] + eye.roll(1, -1).triu(1)
        shock = self.number("sd", call) * (eye[..., :1] + self._column("ma", 1, call))
        return Block(matrix, shock * shock.mT)


class Regression(Component):
    """Coefficients, as states, on the entries of `inputs` named by `regressors`.

    Each entry is (batch, time), or (batch, time, signals) to differ by column. With `sd` above
    zero, a number or one for each regressor, the coefficients drift as random walks.
    """

    regressor_size: Tensor

    def __init__(
        self,
        regressors: str | Sequence[str],
        sd: Quantity = 0.0,
        *,
        name: str = "regression",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name)
        self.regressors = [regressors] if isinstance(regressors, str) else list(regressors)
        if not self.regressors:
            raise ValueError("regressors: expected at least one name")
        self.declare({"sd": (sd, _SD, 1)}, fixed)
        # Set by `fit`, so that the prior is equally wide whatever the regressors' units.
        self.register_buffer(
            "regressor_size", torch.ones(len(self.regressors), dtype=torch.float32)
        )

    def wide_root(self, call: Call) -> Tensor:
        return call.eye(len(self.regressors)) / self.regressor_size.to(call.work)

    def roles(self) -> Roles:
        sd, size = self.source("sd"), len(self.regressors)
        still = (sd.start == 0).expand(size).tolist() if isinstance(sd, Value) else [False] * size
        fixed, drifting = [[i for i in range(size) if still[i] == kind] for kind in (True, False)]
        return Roles([], [], fixed, drifting)

    def state_names(self) -> list[str]:
        return self.regressors

    def block(self, call: Call) -> Block:
        sd = as_vector(self.given("sd", call), len(self.regressors), f"{self.name}.sd", call)
        return Block(call.eye(len(self.regressors)), (sd**2).diag_embed())

    def loadings_on_states(self, call: Call) -> Tensor:
        columns = []
        for name in self.regressors:
            if name not in call.inputs:
                raise absent_input(name, call.inputs)
            value = call.inputs[name].to(call.work)
            if value.ndim > 3:
                raise shape_error(f"inputs[{name!r}]", "a number, or one for each signal", value)
            columns.append(value[..., None, None] if value.ndim == 2 else value[..., None])
        signals = max(column.shape[2] for column in columns)
        return concatenate(
            [c.expand(-1, -1, signals, -1) if c.shape[2] == 1 else c for c in columns], 3
        )


class Factors(Component):
    """`count` latent AR(1) factors of unit variance, which `columns` signals load on.

    The `loadings` are (columns, count), with zeros above the diagonal to fix their rotation.
    `persistence` is a number or one for each factor. Give the family an intercept per column.
    """

    def __init__(
        self,
        columns: int,
        count: int = 1,
        *,
        loadings: Quantity = None,
        persistence: Quantity = None,
        name: str = "factor",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(name)
        self.count = _whole(count, "count", 1)
        self.columns = _whole(columns, "columns", self.count)
        if loadings is None:
            loadings = (0.1 + 0.2 * torch.eye(self.columns, self.count)).tril()
        persistence = [0.8] * self.count if persistence is None else persistence
        self.declare(
            {
                "loadings": (loadings, LowerTriangular(), 2),
                "persistence": (persistence, Stable(), 1),
            },
            fixed,
        )

    def state_names(self) -> list[str]:
        return [f"{self.name}_{index + 1}" for index in range(self.count)]

    def stationary(self) -> list[bool]:
        return [True] * self.count

    def block(self, call: Call) -> Block:
        persistence = as_vector(self.given("persistence", call), self.count, "persistence", call)
        return Block(persistence.diag_embed(), (1 - persistence**2).diag_embed())

    def loadings_on_states(self, call: Call) -> Tensor:
        loadings = self.given("loadings", call)
        if loadings.shape[2:] != (self.columns, self.count):
            raise shape_error("loadings", f"a {self.columns} x {self.count} matrix", loadings)
        return loadings

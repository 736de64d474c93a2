"""Gaussian processes in time, in their exact state-space forms (Hartikainen and Sarkka, 2010)."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchbellman.maths.checks import whole_number
from torchbellman.maths.exponential import gamma_shares
from torchbellman.models.call import Call
from torchbellman.models.components.by_column import ByColumn, Noise, kronecker
from torchbellman.models.components.component import Matrices
from torchbellman.models.components.seasons import rotations
from torchbellman.models.quantities.constraints import POSITIVE, Constraint
from torchbellman.models.quantities.durations import Length, Written, seconds_in
from torchbellman.models.quantities.named import Fixed, Quantity

_ORDERS = (0.5, 1.5, 2.5)
# After this many of its own time constants, a process remembers less than 1e-39 of its state.
_FORGOTTEN = 100.0
# Enough for a `smoothness` down to 0.06, where a pattern needs some 50 harmonics.
_BESSEL_NODES = 64


def _matern_terms(size: int) -> tuple[np.ndarray, np.ndarray]:
    """With x the gap in time constants, T = exp(-x) sum x^k `moves`[k]. Q is proportional to
    sum P(k + 1, 2 x) `spreads`[k], with P the regularised incomplete gamma function.

    The drift is the companion matrix of (s + 1)^size. All the entries are exact in float32.
    """
    nilpotent = np.eye(size) + np.eye(size, k=1)
    nilpotent[-1] -= [math.comb(size, k) for k in range(size)]
    moves = [np.linalg.matrix_power(nilpotent, k) / math.factorial(k) for k in range(size)]
    spreads = np.zeros((2 * size - 1, size, size))
    for i, j in np.ndindex(size, size):
        weight = math.factorial(i + j) / 2 ** (i + j + 1)
        spreads[i + j] += weight * np.outer(moves[i][:, -1], moves[j][:, -1])
    return np.stack(moves), spreads


def _weighted(weights: list[Tensor], matrices: Tensor) -> Tensor:
    """The sum of `matrices` (terms, size, size) times `weights`, each (batch, time, 1, 1)."""
    stacked = torch.cat(weights, -1)[..., 0, :]
    return (stacked @ matrices.flatten(1).to(stacked)).unflatten(-1, matrices.shape[1:])


class _Process(ByColumn):
    """What forgets its past as a Matern process does."""

    moves: Tensor
    spreads: Tensor
    takes_times = True

    def __init__(self, order: float, name: str, columns: int | None, noise: Noise) -> None:
        super().__init__(name, columns, noise)
        if order not in _ORDERS:
            raise ValueError(f"order: expected 0.5, 1.5 or 2.5, got {order!r}")
        self.order, self.is_stationary = float(order), True
        for key, terms in zip(("moves", "spreads"), _matern_terms(int(order + 0.5)), strict=True):
            self.register_buffer(key, torch.tensor(terms, dtype=torch.float32), persistent=False)

    def _with_derivatives(self, name: str) -> list[str]:
        return [name, f"{name}_slope", f"{name}_curvature"][: len(self.moves)]

    def _long_run_cov(self, call: Call) -> Tensor:
        cov = self.spreads.to(call.work).sum(0)
        return (cov / cov[0, 0])[None, None]

    def _envelope(self, call: Call) -> tuple[Tensor, Tensor]:
        """T and Q of a Matern process with variance one."""
        size, length = len(self.moves), self.length_of("length", call)
        x = (call.gaps() * ((2 * self.order) ** 0.5 / length)).clamp(max=_FORGOTTEN)
        powers = [(-x).exp()]
        for _ in range(size - 1):
            powers.append(powers[-1] * x)
        spreads = self.spreads.to(call.work)
        noise = _weighted(gamma_shares(2 * x, 2 * size - 1), spreads / spreads[:, 0, 0].sum())
        return _weighted(powers, self.moves), noise

    def _carrier(self, call: Call) -> Tensor:
        """The matrix of the waves that the envelope multiplies."""
        return call.eye(1)

    def _shares(self, call: Call) -> Tensor:
        """Their variances, as a diagonal matrix."""
        return call.eye(1)

    def block(self, call: Call) -> Matrices:
        matrix, noise = self._envelope(call)
        noise = self.noise_cov(call, kronecker(self._shares(call), noise))
        return Matrices(self.repeated(kronecker(self._carrier(call), matrix), call), noise)

    def steady_block(self, call: Call) -> Matrices:
        cov = self.noise_cov(call, kronecker(self._shares(call), self._long_run_cov(call)))
        return Matrices(0 * call.eye(cov.shape[-1]), cov)


class Matern(_Process):
    """A stationary Gaussian process with Matern's covariance.

    Its states are its value and `order` - 1/2 derivatives, each multiplied by that power of
    `length` / sqrt(2 `order`), so that all are in the signal's units.

    Args:
        order: 0.5 is rough, as an autoregression is; 1.5 has a slope, and 2.5 a curvature too.
        length: Over which it forgets: a number in the units of `times`, or text such as `"3h"`.
        sd: Its stationary standard deviation. The other arguments are as for `Level`.

    Example:
        >>> layer = tb.BellmanFilterLayer(tb.Matern(1.5, length=2.0), tb.Poisson())
        >>> layer(torch.tensor([3, 0, 1]), times=[0.0, 0.4, 7.1]).mean.shape
        torch.Size([3, 2])
    """

    time_powers = (("length", 1.0),)

    def __init__(
        self,
        order: float = 1.5,
        length: Length = 1.0,
        sd: Quantity = 1.0,
        *,
        columns: int | None = None,
        noise: Noise = "correlated",
        correlation: Quantity = None,
        name: str = "matern",
        fixed: Fixed = (),
    ) -> None:
        super().__init__(order, name, columns, noise)
        own = {"length": (self.as_number("length", length), POSITIVE, 0)}
        self.declare(own | self.noise_quantities(sd, correlation), fixed)

    def own_names(self, name: str) -> list[str]:
        return self._with_derivatives(name)


class QuasiPeriodic(_Process):
    """A pattern that repeats and slowly changes (Solin and Sarkka, 2014).

    Its correlation at the lag t is that of `Matern(order, length)` times that of a periodic
    pattern. The second is exp(-2 sin^2(pi t / `period`) / `smoothness`^2), cut to `harmonics`
    waves. Its constant term is left out, so the pattern has no level of its own.

    Args:
        period: A number in the units of `times`, or text such as `"1Y"`.
        length: Likewise, the time over which the pattern changes; by default ten periods.
        sd: Its stationary standard deviation.
        smoothness: The smaller it is, the sharper the pattern and the more harmonics it needs.
        harmonics: Each takes two states, or more if `order` is above 0.5.
        order: As for `Matern`. The other arguments are as for `Level`.
        fixed: By default the period is not learned.

    Example:
        >>> tb.QuasiPeriodic("1D", harmonics=1, name="day").state_names()
        ['day_cos1', 'day_sin1']
    """

    time_powers = (("period", 1.0), ("length", 1.0))

    def __init__(
        self,
        period: Length,
        length: Length = None,
        sd: Quantity = 1.0,
        *,
        smoothness: Quantity = 1.0,
        harmonics: int = 6,
        order: float = 0.5,
        columns: int | None = None,
        noise: Noise = "correlated",
        correlation: Quantity = None,
        name: str = "periodic",
        fixed: Fixed = "period",
    ) -> None:
        super().__init__(order, name, columns, noise)
        self.harmonics = whole_number(harmonics, "harmonics", 1)
        if length is None and isinstance(period, Written):
            length = f"{10 * seconds_in(period, 'period')!r}s"
        elif length is None and isinstance(period, int | float):
            length = 10 * period
        elif length is None:
            raise ValueError("length: expected one, since `period` is not a plain number")
        own: Mapping[str, tuple[Quantity, Constraint, int]] = {
            "period": (self.as_number("period", period), POSITIVE, 0),
            "length": (self.as_number("length", length), POSITIVE, 0),
            "smoothness": (smoothness if harmonics > 1 else None, POSITIVE, 0),
        }
        self.declare({**own, **self.noise_quantities(sd, correlation)}, fixed)

    def own_names(self, name: str) -> list[str]:
        waves = [f"{wave}{k + 1}" for k in range(self.harmonics) for wave in ("cos", "sin")]
        stems = [f"{name}_{wave}" for wave in waves]
        return [own for stem in stems for own in self._with_derivatives(stem)]

    def own_loadings(self, call: Call) -> Tensor:
        eye, size = call.eye(len(self.own_names(""))), len(self.moves)
        return eye[:, :, :: 2 * size].sum(2, keepdim=True)

    def _carrier(self, call: Call) -> Tensor:
        return rotations(call.gaps() / self.length_of("period", call), self.harmonics)

    def _shares(self, call: Call) -> Tensor:
        """Harmonic k has a share in proportion to Bessel's I_k(z), with z = 1 / smoothness^2.

        That is (z / 2)^k / Gamma(k + 1/2) times the integral of exp(z cos a) sin^2k a, up to a
        common factor. All its terms are positive, so the least shares keep their digits.
        """
        if self.harmonics == 1:
            return call.eye(2)
        z = self.number("smoothness", call)[..., 0] ** -2
        nodes = torch.arange(_BESSEL_NODES, dtype=call.work, device=call.device)
        orders = torch.arange(1, self.harmonics + 1, dtype=call.work, device=call.device)
        angles = (nodes + 0.5) * (math.pi / _BESSEL_NODES)
        integrals = (z * (angles.cos() - 1)).exp() @ angles.sin()[:, None] ** (2 * orders)
        logs = integrals.log() + orders * (z / 2).log() - (orders + 0.5).lgamma()
        shares = logs.softmax(-1)
        return torch.stack([shares, shares], -1).flatten(-2).diag_embed()

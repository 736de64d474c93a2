"""The sets that quantities live in, and smooth maps onto them from unconstrained numbers."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbellman.maths import autoregression
from torchbellman.maths.checks import is_covariance
from torchbellman.maths.exponential import Discrete, with_the_same_long_run
from torchbellman.maths.linalg import (
    diagonal,
    identity_like,
    inverse,
    select,
    square_root,
    symmetrise,
)
from torchbellman.maths.stationary import is_stationary, stationary_cov


class Constraint:
    """Any finite numbers. In every method, the last `ndim` axes hold one value."""

    expected = "finite numbers"
    # Whether the map nears the edge of the set as a power of the raw value, and not exponentially.
    has_long_tail = False

    def bounds(self, shape: torch.Size) -> tuple[float, float]:
        """Between which every entry lies."""
        return -math.inf, math.inf

    def holds(self, value: Tensor, ndim: int) -> Tensor:
        return value.isfinite()

    def encode(self, value: Tensor, ndim: int) -> Tensor:
        return value

    def decode(self, raw: Tensor, ndim: int) -> Tensor:
        return raw

    def pattern(self, value: Tensor) -> Tensor | None:
        """Where a starting value may be non-zero, if it has zeros that learning must keep."""
        return None

    def decode_within(self, raw: Tensor, ndim: int, pattern: Tensor) -> Tensor:
        return self.decode(raw, ndim) * pattern

    def encode_within(self, value: Tensor, ndim: int, pattern: Tensor) -> Tensor:
        return self.encode(value, ndim)

    def is_entrywise(self, ndim: int) -> bool:
        """Whether each entry has a map of its own. If not, `Entries` are learned as they are."""
        return True

    def within(self, value: Tensor) -> Tensor:
        """For those: NaN outside the set, from which a line search then steps back."""
        return value

    def held(self, value: Tensor) -> Tensor:
        """The entries of a starting value that are never learned."""
        return torch.zeros_like(value, dtype=torch.bool)


class Above(Constraint):
    def __init__(self, bound: float) -> None:
        self.bound = bound
        self.expected = f"finite numbers above {bound:g}"

    def bounds(self, shape: torch.Size) -> tuple[float, float]:
        return self.bound, math.inf

    def holds(self, value: Tensor, ndim: int) -> Tensor:
        return value.isfinite() & (value > self.bound)

    def encode(self, value: Tensor, ndim: int) -> Tensor:
        return (value - self.bound).log()

    def decode(self, raw: Tensor, ndim: int) -> Tensor:
        return raw.exp() + self.bound


class Fraction(Constraint):
    expected = "numbers strictly between 0 and 1"

    def bounds(self, shape: torch.Size) -> tuple[float, float]:
        return 0.0, 1.0

    def holds(self, value: Tensor, ndim: int) -> Tensor:
        return (value > 0) & (value < 1)

    def encode(self, value: Tensor, ndim: int) -> Tensor:
        return value.logit()

    def decode(self, raw: Tensor, ndim: int) -> Tensor:
        return raw.sigmoid()


class Whole(Constraint):
    expected = "whole numbers from 0 up"

    def holds(self, value: Tensor, ndim: int) -> Tensor:
        return (value >= 0) & (value.frac() == 0)


class Deviation(Constraint):
    """Standard deviations, by their logarithms. Those that start at zero stay there."""

    expected = "finite standard deviations from 0 up"

    def bounds(self, shape: torch.Size) -> tuple[float, float]:
        return 0.0, math.inf

    def holds(self, value: Tensor, ndim: int) -> Tensor:
        return value.isfinite() & (value >= 0)

    def encode(self, value: Tensor, ndim: int) -> Tensor:
        return torch.where(value > 0, value, 1.0).log()

    def decode(self, raw: Tensor, ndim: int) -> Tensor:
        return raw.exp()

    def pattern(self, value: Tensor) -> Tensor:
        return value > 0

    def held(self, value: Tensor) -> Tensor:
        if value.ndim < 2 or not isinstance(self, Covariance):
            return value == 0
        return (diagonal(value) == 0)[:, None] | (diagonal(value) == 0)


class Covariance(Deviation):
    """Variances, or a matrix L D L' with unit triangular L. The rank stays as it starts."""

    expected = "a covariance (finite, symmetric and positive semi-definite)"

    def bounds(self, shape: torch.Size) -> tuple[float, float]:
        return -math.inf if len(shape) == 2 and shape[0] > 1 else 0.0, math.inf

    def holds(self, value: Tensor, ndim: int) -> Tensor:
        if ndim < 2:
            return super().holds(value, ndim)
        eps = torch.finfo(value.dtype).eps
        return is_covariance(value, eps) & value.isfinite().all(-1).all(-1)

    def encode(self, value: Tensor, ndim: int) -> Tensor:
        if ndim < 2:
            return super().encode(value, ndim) / 2
        root = square_root(value)
        log_scale = super().encode(diagonal(root), 1)
        return (root / log_scale.exp()[..., None, :]).tril(-1) + log_scale.diag_embed()

    def decode(self, raw: Tensor, ndim: int) -> Tensor:
        return (2 * raw).exp()

    def pattern(self, value: Tensor) -> Tensor:
        if value.ndim < 2:
            return value > 0
        return (diagonal(value) > 0)[:, None] & (diagonal(square_root(value)) > 0)

    def decode_within(self, raw: Tensor, ndim: int, pattern: Tensor) -> Tensor:
        if ndim < 2:
            return super().decode_within(raw, ndim, pattern)
        root = (raw.tril(-1) + identity_like(raw)) * diagonal(raw).exp()[..., None, :] * pattern
        return root @ root.mT


class Correlation(Constraint):
    """A correlation matrix, by the partial correlations of Cholesky's steps."""

    expected = "a correlation matrix (symmetric and positive definite, with ones on the diagonal)"

    def bounds(self, shape: torch.Size) -> tuple[float, float]:
        return -1.0, 1.0

    def holds(self, value: Tensor, ndim: int) -> Tensor:
        if ndim != 2 or value.shape[-1] != value.shape[-2]:
            return torch.zeros_like(value, dtype=torch.bool)
        is_unit = ((diagonal(value) - 1).abs() < 1e-6).all(-1)
        is_definite = torch.linalg.cholesky_ex(value).info == 0
        return is_unit & is_definite & is_covariance(value, torch.finfo(value.dtype).eps)

    def encode(self, value: Tensor, ndim: int) -> Tensor:
        root = square_root(value)
        left = root.square().flip(-1).cumsum(-1).flip(-1)
        return (root * (left + (left == 0)).rsqrt()).tril(-1).atanh()

    def decode(self, raw: Tensor, ndim: int) -> Tensor:
        raw = raw.tril(-1).clamp(-100, 100)
        taken = raw.cosh().log()
        root = (raw.tanh() + identity_like(raw)) * (taken - taken.cumsum(-1)).exp()
        lower = (root @ root.mT).tril(-1)
        return lower + lower.mT + identity_like(raw)

    def held(self, value: Tensor) -> Tensor:
        return identity_like(value).bool()


class Increasing(Constraint):
    """Numbers that rise from the first, which stays where it starts."""

    expected = "finite numbers that increase"

    def __init__(self, first: float) -> None:
        self.first = first

    def holds(self, value: Tensor, ndim: int) -> Tensor:
        return value.isfinite() & (ndim == 1 and (value.diff() > 0).all(-1, keepdim=True))

    def encode(self, value: Tensor, ndim: int) -> Tensor:
        return pad(value.diff().log(), (1, 0))

    def decode(self, raw: Tensor, ndim: int) -> Tensor:
        return self.first + pad(raw[..., 1:].exp(), (1, 0)).cumsum(-1)

    def is_entrywise(self, ndim: int) -> bool:
        return False

    def within(self, value: Tensor) -> Tensor:
        return torch.where(self.holds(value, 1), value, math.nan)


class Stable(Constraint):
    """T = A L^-1 with L L' = I + A A', a bijection onto all stationary matrices.

    L L' solves the Lyapunov equation of T with unit noise, which proves T stationary.
    """

    expected = "a stationary matrix, with all eigenvalues inside the unit circle (stable=True)"
    has_long_tail = True

    def bounds(self, shape: torch.Size) -> tuple[float, float]:
        return (-1.0, 1.0) if len(shape) < 2 or shape[0] == 1 else (-math.inf, math.inf)

    def holds(self, value: Tensor, ndim: int) -> Tensor:
        return value.abs() < 1 if ndim < 2 else is_stationary(value)

    def encode(self, value: Tensor, ndim: int) -> Tensor:
        if ndim < 2:
            return value * (1 - value * value).rsqrt()
        unit = identity_like(value).expand_as(value)
        return value @ torch.linalg.cholesky(stationary_cov(value, unit))

    def decode(self, raw: Tensor, ndim: int) -> Tensor:
        # Beyond this size the unit noise drowns in rounding, and T would reach the unit circle.
        raw = raw.clamp(-1e5, 1e5)
        if ndim < 2 or raw.shape[-1] == 1:
            return raw * (1 + raw * raw).rsqrt()
        root = torch.linalg.cholesky_ex(identity_like(raw) + raw @ raw.mT).L
        return torch.linalg.solve_triangular(root, raw, upper=False, left=False)

    def is_entrywise(self, ndim: int) -> bool:
        return ndim < 2

    def within(self, value: Tensor) -> Tensor:
        return select(is_stationary(value), value, math.nan)


class StableDrift(Constraint):
    """A = (K - I / 2) S, a bijection onto the matrices whose eigenvalues have negative real parts.

    K is skew, from above the diagonal of the raw value. S is the inverse of the stationary
    covariance under unit noise, from the rest. A change in the unit of time only scales S.
    """

    expected = "a drift whose eigenvalues all have negative real parts (stable=True)"

    def bounds(self, shape: torch.Size) -> tuple[float, float]:
        return -math.inf, 0.0 if len(shape) < 2 or shape[0] == 1 else math.inf

    def _step(self, value: Tensor) -> Discrete:
        drift = value.double() if value.is_cpu else value
        return with_the_same_long_run(drift, identity_like(drift), drift[..., 0])

    def holds(self, value: Tensor, ndim: int) -> Tensor:
        if ndim < 2 or value.shape[-1] != value.shape[-2]:
            return value.isfinite() & (value < 0) & (ndim < 2)
        return is_stationary(self._step(value).matrix)

    def encode(self, value: Tensor, ndim: int) -> Tensor:
        if ndim < 2:
            return (-value).log()
        cov = stationary_cov(*self._step(value)[:2]).to(value.dtype)
        skew = (value @ cov).triu(1).asinh()
        return skew + COVARIANCE.encode(symmetrise(inverse(cov)), 2)

    def decode(self, raw: Tensor, ndim: int) -> Tensor:
        if ndim < 2:
            return -raw.exp()
        skew, precision = raw.triu(1).sinh(), COVARIANCE.decode_within(raw, 2, torch.ones_like(raw))
        return (skew - skew.mT - identity_like(raw) / 2) @ precision

    def is_entrywise(self, ndim: int) -> bool:
        return ndim < 2

    def within(self, value: Tensor) -> Tensor:
        return select(self.holds(value.detach(), 2), value, math.nan)


class Autoregressive(Constraint):
    """The matrices of a stationary VAR, side by side. The pattern holds ratios of units."""

    expected = "the coefficients of a stationary vector autoregression"
    has_long_tail = True

    def holds(self, value: Tensor, ndim: int) -> Tensor:
        if ndim != 2 or value.shape[-1] % value.shape[-2]:
            return torch.zeros_like(value, dtype=torch.bool)
        return is_stationary(autoregression.companion(value))

    def encode(self, value: Tensor, ndim: int) -> Tensor:
        return autoregression.to_unconstrained(value)

    def decode(self, raw: Tensor, ndim: int) -> Tensor:
        return autoregression.from_unconstrained(raw.clamp(-1e4, 1e4))

    def pattern(self, value: Tensor) -> Tensor:
        return torch.ones_like(value, dtype=torch.float32)

    def encode_within(self, value: Tensor, ndim: int, pattern: Tensor) -> Tensor:
        return self.encode(value / pattern, ndim)

    def is_entrywise(self, ndim: int) -> bool:
        return False

    def within(self, value: Tensor) -> Tensor:
        return select(self.holds(value, 2), value, math.nan)


class LagPolynomial(Constraint):
    """Coefficients of 1 - `sign` (c_1 L + c_2 L^2 + ...) with no root in the unit circle.

    They are learned as partial autocorrelations, by the Durbin-Levinson recursion.
    """

    has_long_tail = True

    def __init__(self, sign: int) -> None:
        self.sign = sign
        self.expected = "stationary coefficients" if sign > 0 else "invertible coefficients"

    def bounds(self, shape: torch.Size) -> tuple[float, float]:
        return (-1.0, 1.0) if shape.numel() == 1 else (-math.inf, math.inf)

    def holds(self, value: Tensor, ndim: int) -> Tensor:
        return self.encode(value, ndim).isfinite()

    def encode(self, value: Tensor, ndim: int) -> Tensor:
        rest, partials = self.sign * value, value[..., :0]
        while rest.shape[-1]:
            last, rest = rest[..., -1:], rest[..., :-1]
            rest = (rest + last * rest.flip(-1)) / (1 - last * last)
            partials = torch.cat([last, partials], -1)
        return Stable().encode(partials, 1)

    def decode(self, raw: Tensor, ndim: int) -> Tensor:
        value = raw[..., :0]
        for partial in Stable().decode(raw, 1).split(1, -1):
            value = torch.cat([value - partial * value.flip(-1), partial], -1)
        return self.sign * value

    def is_entrywise(self, ndim: int) -> bool:
        return False

    def within(self, value: Tensor) -> Tensor:
        """A moving average has a likelihood whether it is invertible or not."""
        if self.sign < 0:
            return value
        return select(self.holds(value.detach(), 1).all(-1), value, math.nan)


class LowerTriangular(Constraint):
    """Factor loadings with zeros above the diagonal, which fixes their rotation."""

    expected = "finite loadings with zeros above the diagonal"

    def holds(self, value: Tensor, ndim: int) -> Tensor:
        return value.abs() <= torch.full_like(value, math.inf).tril().nan_to_num()

    def decode(self, raw: Tensor, ndim: int) -> Tensor:
        return raw.tril()

    def held(self, value: Tensor) -> Tensor:
        return torch.ones_like(value, dtype=torch.bool).triu(1)


FINITE = Constraint()
POSITIVE = Above(0.0)
COVARIANCE = Covariance()

"""An observation model bound to data, as the engines take it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from torchbellman.maths.evidence import Evidence
from torchbellman.maths.linalg import select
from torchbellman.models.densities.distributions import masked_cov

Kind = Literal["gaussian", "built-in", "custom"]


class Point(NamedTuple):
    """A log density, its gradient and its negative Hessian (if asked for) at one point."""

    value: Tensor
    score: Tensor
    curvature: Tensor | None


class Quadratic(NamedTuple):
    """A log density about one point, as a quadratic in `loading` @ theta (`None`: in theta).

    `fisher` steers a step of scoring, and `information` updates the covariance.
    """

    value: Tensor
    loading: Tensor | None
    score: Tensor
    fisher: Tensor
    information: Tensor


class Signal(NamedTuple):
    """A part of the data that sees theta only through the scalar `row` @ theta.

    Attributes:
        row: (batch or 1, time or 1, 1, size of theta).
        likelihood: Of that scalar.
        observed: (batch, time, 1).
        peak: Where the likelihood bends most, if that is known: its peak, or a zero count's wall.
    """

    row: Tensor
    likelihood: "SmoothLikelihood"
    observed: Tensor
    peak: Tensor | None = None


class NotScalarError(ValueError):
    """The data do not fall into parts that each see one signal."""


class SmoothLikelihood(ABC):
    """The log density of the data as a function of theta = `loading` @ x.

    Tensors lead with (batch, time). A missing observation has the log density zero.
    """

    kind: ClassVar[Kind] = "custom"
    eps = torch.finfo(torch.float64).eps
    concave = False
    redescending = False
    has_guess = False
    signals = 1
    # Any log density that the state has no part in, for each series and step.
    offset: Tensor | None = None

    @property
    def loading(self) -> Tensor | None:
        """`None` if theta is the state itself."""
        return None

    @abstractmethod
    def value(self, theta: Tensor) -> Tensor:
        """The log density, less `constant`. `theta` may have further leading axes."""

    def value_at_draws(self, theta: Tensor) -> Tensor:
        """`value` for a `theta` shaped (draws, batch, time, size)."""
        return self.value(theta)

    def constant(self) -> Tensor | float:
        return 0.0

    def quadratic(self, theta: Tensor) -> Quadratic:
        value, score, _ = self.expand(theta, second=False)
        fisher = self.fisher(theta)
        information = fisher if self.is_fishers else self.information(theta)
        return Quadratic(value, None, score, fisher, information)

    @property
    def is_fishers(self) -> bool:
        """Whether `information` is known to be `fisher`."""
        return False

    @abstractmethod
    def expand(self, theta: Tensor, second: bool = True) -> Point: ...

    @abstractmethod
    def fisher(self, theta: Tensor) -> Tensor: ...

    @abstractmethod
    def information(self, theta: Tensor) -> Tensor:
        """The chosen mix of Fisher's and the observed information."""

    @abstractmethod
    def absolute_curvature(self, theta: Tensor, point: Point) -> Tensor:
        """The curvature with its negative part reflected, which gives ascent directions."""

    @abstractmethod
    def skew(self, theta: Tensor, spread: Tensor) -> Tensor:
        """The gradient of -tr(`spread` curvature(theta)) / 2."""

    def guess(self, centre: Tensor) -> tuple[Tensor, Tensor]:
        """Curvature and slope, at `centre`, of a quadratic that peaks where the data point."""
        raise NotImplementedError

    def rounding(self, theta: Tensor, point: Point) -> Tensor:
        """How far `point.value` may be off."""
        return 16 * self.eps * (1 + point.value.abs())

    @abstractmethod
    def one_by_one(self) -> list[Signal]:
        """The parts that are independent given the state, for moments and EP."""

    def signal_rows(self) -> Tensor:
        """The rows of all those parts."""
        return torch.cat([signal.row for signal in self.one_by_one()], -2)

    @abstractmethod
    def without(self, dropped: Tensor) -> "SmoothLikelihood":
        """The same with the observations of the `dropped` steps missing."""


@dataclass
class GaussianLikelihood:
    """y = intercept + design x + N(0, cov), with NaN for what is missing."""

    kind: ClassVar[Kind] = "gaussian"
    offset: ClassVar[None] = None
    design: Tensor
    intercept: Tensor
    cov: Tensor
    y: Tensor

    def evidence(self) -> Evidence:
        observed = ~self.y.isnan()
        return Evidence(
            select(observed, self.design.expand(*observed.shape, -1), 0.0),
            masked_cov(self.cov, observed),
            torch.where(observed, self.y - self.intercept, 0.0),
            noisy=True,
        )

    def without(self, dropped: Tensor) -> "GaussianLikelihood":
        return replace(self, y=select(~dropped, self.y, torch.nan))


Likelihood = SmoothLikelihood | GaussianLikelihood

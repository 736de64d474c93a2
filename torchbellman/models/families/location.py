"""Families whose signal is the location of y."""

from dataclasses import replace

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution

from torchbellman.maths.checks import require
from torchbellman.maths.linalg import diagonal, select
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.call import Call
from torchbellman.models.densities.distributions import multivariate_normal
from torchbellman.models.families.family import Family
from torchbellman.models.quantities.constraints import COVARIANCE, POSITIVE, Above
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_square
from torchbellman.models.quantities.sources import Value


def unit_student(df: Tensor, location: Tensor | float, sd: Tensor | float) -> Distribution:
    """Student's t with the standard deviation `sd`."""
    return dist.StudentT(df, location, sd * ((df - 2) / df).sqrt())


class Gaussian(Family):
    """y = s + N(0, H): the Kalman filter. `cov` is H, which may be singular or zero.

    Example:
        >>> observation = tb.Gaussian([[1.0, 0.0], [1.0, 1.0]], cov=[0.5, 0.2], fixed=["design"])
    """

    formula = "gaussian"
    closed_kind = "gaussian"
    is_located = True

    def __init__(
        self,
        design: Quantity = None,
        *,
        intercept: Quantity = None,
        cov: Quantity = 1.0,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self._declare_family(design, intercept, fixed, cov=(cov, COVARIANCE))

    def shape_values(self, call: Call, signals: int) -> list[Tensor]:
        return [as_square(self.given("cov", call), signals, "cov")]

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return multivariate_normal(signal, shapes[0])

    def closed_form(self, y: Tensor, call: Call) -> GaussianLikelihood:
        design, intercept = self.signal_map(call)
        return GaussianLikelihood(design, intercept, self.shape_values(call, y.shape[-1])[0], y)

    def signal_form(
        self, y: Tensor, call: Call, design: Tensor, intercept: Tensor
    ) -> SignalLikelihood:
        """Beside other families, the columns are whitened to be independent."""
        cov = self.shape_values(call, y.shape[-1])[0]
        rows, cov, target, _ = GaussianLikelihood(design, intercept, cov, y).evidence()
        assert rows is not None
        root, fault = torch.linalg.cholesky_ex(cov)
        require(fault == 0, cov, "cov", "a positive definite covariance inside Joint")
        white = torch.linalg.solve_triangular(
            root, torch.cat([rows, target[..., None]], -1), upper=False
        )
        zeros = call.zeros(y.shape[-1])
        y = select(~y.isnan(), white[..., -1], torch.nan)
        blocks = ((self.formula, y.shape[-1]),)
        whitened = SignalLikelihood(blocks, white[..., :-1], zeros, y, zeros, zeros, zeros)
        return replace(whitened, offset=-diagonal(root).log().sum(-1))

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return y

    @property
    def has_noise(self) -> bool:
        cov = self.source("cov")
        return not isinstance(cov, Value) or bool(cov.start.any())

    def signal_variance(self) -> float:
        cov = self.source("cov")
        return float(cov.start.abs().max()) if isinstance(cov, Value) else 0.0


class StudentTLevel(Family):
    """Student's t with the location s, the standard deviation `scale` and `df` above 2.

    It is not log-concave. A weight of (3 + df) / (3 + 9 df) on Fisher's information keeps the
    information from being negative; the default of 1/2 is above that, and fits better.
    """

    formula = "student_level"
    is_located = True
    shapes = ("df", "scale")

    def __init__(
        self,
        design: Quantity = None,
        *,
        intercept: Quantity = None,
        df: Quantity = 5.0,
        scale: Quantity = 1.0,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self._declare_family(design, intercept, fixed, df=(df, Above(2)), scale=(scale, POSITIVE))

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return unit_student(shapes[0], signal, shapes[1])

    def safe_weight(self, *shapes: Tensor) -> float:
        return 0.5

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return y

    def signal_variance(self) -> float:
        scale = self.source("scale")
        return float(scale.start.max()) ** 2 if isinstance(scale, Value) else 0.0

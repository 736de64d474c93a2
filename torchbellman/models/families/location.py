"""Families whose signal is the location of y."""

from dataclasses import replace

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution

from torchbellman.maths.checks import require
from torchbellman.maths.linalg import diagonal, identity_like, matvec, select
from torchbellman.maths.tracing import known_true
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.bound.decoded import Decoding
from torchbellman.models.bound.observation import GaussianLikelihood
from torchbellman.models.call import Call
from torchbellman.models.densities.distributions import masked_cov, multivariate_normal
from torchbellman.models.families.decoders import ByRows, Decoder
from torchbellman.models.families.family import Family
from torchbellman.models.quantities.constraints import COVARIANCE, POSITIVE, Above
from torchbellman.models.quantities.named import Fixed, Quantity
from torchbellman.models.quantities.shapes import as_square, as_vector
from torchbellman.models.quantities.sources import Value


def unit_student(df: Tensor, location: Tensor | float, sd: Tensor | float) -> Distribution:
    """Student's t with the standard deviation `sd`."""
    return dist.StudentT(df, location, sd * ((df - 2) / df).sqrt())


def _of_unit_variance(y: Tensor, design: Tensor, sd: Tensor, call: Call) -> SignalLikelihood:
    """The likelihood of Gaussian columns that were divided by `sd` to make this y."""
    zeros, offset = call.zeros(y.shape[-1]), -torch.where(y.isnan(), 0.0, sd.log()).sum(-1)
    blocks = (("gaussian", y.shape[-1]),)
    return SignalLikelihood(blocks, design, zeros, y, zeros, zeros, zeros, offset)


def whitened(
    decoding: Decoding, y: Tensor, cov: Tensor, call: Call
) -> tuple[list[Decoding], SignalLikelihood]:
    """y = `decoding` + N(0, `cov`), as independent columns of unit variance."""
    columns, observed = y.shape[-1], ~y.isnan()
    known, expected = torch.where(observed, y, 0.0), "a positive definite covariance for a decoder"
    if cov.ndim < 4:
        variances = as_vector(cov, columns, "cov", call)
        require(variances > 0, variances, "cov", expected)
        sd = variances.sqrt()
        decoding, white = replace(decoding, scale=1 / sd), known / sd
    else:
        cov = as_square(cov, columns, "cov")
        root, fault = torch.linalg.cholesky_ex(
            cov if known_true(observed) else masked_cov(cov, observed)
        )
        require(fault == 0, root, "cov", expected)
        matrix = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
        decoding, white, sd = (
            replace(decoding, matrix=matrix),
            matvec(matrix, known),
            diagonal(root),
        )
    y = select(observed, white, torch.nan)
    return [decoding], _of_unit_variance(y, call.zeros(columns, 0), sd, call)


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
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self._declare_family(design, intercept, decoder, fixed, cov=(cov, COVARIANCE))

    def shape_values(self, call: Call, signals: int) -> list[Tensor]:
        cov = self.given("cov", call)
        if self._decodes and cov.ndim < 4:  # An image has too many columns for a matrix.
            return [as_vector(cov, signals, "cov", call)]
        return [as_square(cov, signals, "cov")]

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        if self._decodes and shapes[0].ndim in (1, 3):
            return dist.Independent(dist.Normal(signal, shapes[0].sqrt()), 1)
        return multivariate_normal(signal, shapes[0])

    def closed_form(self, y: Tensor, call: Call) -> GaussianLikelihood:
        design, intercept = self.signal_map(call)
        return GaussianLikelihood(design, intercept, self.shape_values(call, y.shape[-1])[0], y)

    def decoded_form(self, y: Tensor, call: Call) -> tuple[list[Decoding], SignalLikelihood]:
        if not self._decodes:
            return super().decoded_form(y, call)
        decoding, intercept = ByRows(self.decoder).bind(call), self.signal_map(call)[1]
        return whitened(decoding, y - intercept, self.given("cov", call), call)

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
        y = select(~y.isnan(), white[..., -1], torch.nan)
        return _of_unit_variance(y, white[..., :-1], diagonal(root), call)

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
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self._declare_family(
            design, intercept, decoder, fixed, df=(df, Above(2)), scale=(scale, POSITIVE)
        )

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return unit_student(shapes[0], signal, shapes[1])

    def safe_weight(self, *shapes: Tensor) -> float:
        return 0.5

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return y

    def signal_variance(self) -> float:
        scale = self.source("scale")
        return float(scale.start.max()) ** 2 if isinstance(scale, Value) else 0.0

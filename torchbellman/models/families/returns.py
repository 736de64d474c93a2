"""Families for the volatility and dependence of returns."""

from dataclasses import replace

import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution

from torchbellman.maths.linalg import select
from torchbellman.models.bound.built_in_family import SignalLikelihood
from torchbellman.models.call import Call
from torchbellman.models.densities.distributions import CorrelatedPairs
from torchbellman.models.densities.formulas import log_density
from torchbellman.models.families.decoders import Decoder
from torchbellman.models.families.family import Family
from torchbellman.models.families.location import unit_student
from torchbellman.models.quantities.constraints import Above
from torchbellman.models.quantities.named import Fixed, Quantity


class _StudentT(Family):
    shapes = ("df",)

    def __init__(
        self,
        design: Quantity = None,
        *,
        intercept: Quantity = None,
        df: Quantity = 10.0,
        decoder: Decoder | None = None,
        fixed: Fixed = (),
    ) -> None:
        super().__init__()
        self._declare_family(design, intercept, decoder, fixed, df=(df, Above(2)))


class _Volatility(Family):
    curve = "standard deviation"
    has_pole_at_zero = True

    def curve_at(self, signal: Tensor, *shapes: Tensor) -> Tensor:
        return (signal / 2).exp()

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return (y * y + 0.1 * (y * y).nanmean(1, keepdim=True)).log() + 0.5


class GaussianVolatility(_Volatility):
    """Gaussian returns with mean zero and the variance exp(s)."""

    formula = "gaussian_volatility"

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return dist.Normal(torch.zeros_like(signal), (signal / 2).exp())


class StudentTVolatility(_StudentT, _Volatility):
    """Student's t returns with mean zero, the variance exp(s) and `df` above 2."""

    formula = "student_volatility"

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return unit_student(shapes[0], 0.0, (signal / 2).exp())


class _Dependence(Family):
    columns_per_signal = 2
    curve = "correlation"
    marginal: str

    def curve_at(self, signal: Tensor, *shapes: Tensor) -> Tensor:
        return (signal / 2).tanh()

    def distribution(self, signal: Tensor, *shapes: Tensor) -> Distribution:
        return CorrelatedPairs(signal, *shapes)

    def arrange(self, y: Tensor, signals: int, *shapes: Tensor) -> list[Tensor]:
        first, second = y[..., 0::2], y[..., 1::2]
        return [select(~second.isnan(), first, torch.nan), second.nan_to_num(), *shapes]

    def signal_form(
        self, y: Tensor, call: Call, design: Tensor, intercept: Tensor
    ) -> SignalLikelihood:
        """Half a pair says nothing of the correlation, but still has its own density."""
        pairs = super().signal_form(y, call, design, intercept)
        halves = y.unflatten(-1, (-1, 2))
        alone = halves.isnan().sum(-1) == 1
        value = torch.where(alone, halves.nan_to_num().sum(-1), 0.0)
        density = log_density(
            self.marginal, torch.zeros_like(value), value, pairs.second_shape, None
        )
        return replace(pairs, offset=(density * alone).sum(-1))

    def signal_from(self, y: Tensor, *shapes: Tensor) -> Tensor:
        return 2 * y[..., 0::2] * y[..., 1::2]


class GaussianDependence(_Dependence):
    """Pairs of standard Gaussian columns with the correlation tanh(s / 2).

    Columns 0 and 1 are the first pair. It is not log-concave; the default weight on Fisher's
    information is 1/2, the least that keeps the information from being negative.
    """

    formula = "gaussian_dependence"
    marginal = "gaussian_volatility"

    def safe_weight(self, *shapes: Tensor) -> float:
        return 0.5


class StudentTDependence(_StudentT, _Dependence):
    """Pairs of Student's t columns with unit variances and the correlation tanh(s / 2).

    It is not log-concave; the default weight on Fisher's information is (df + 4) / (2 df + 6).
    """

    formula = "student_dependence"
    marginal = "student_volatility"

    def safe_weight(self, *shapes: Tensor) -> Tensor:
        return (shapes[0] + 4) / (2 * shapes[0] + 6)

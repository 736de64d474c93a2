"""The parts of structural time series models. All take `name` and `fixed`."""

from torchbellman.models.components.arma import ARMA
from torchbellman.models.components.factors import Factors
from torchbellman.models.components.regression import Regression
from torchbellman.models.components.seasons import Cycle, Fourier, Seasonal
from torchbellman.models.components.structural import Structural
from torchbellman.models.components.trends import Level, Trend

__all__ = [
    "ARMA",
    "Cycle",
    "Factors",
    "Fourier",
    "Level",
    "Regression",
    "Seasonal",
    "Structural",
    "Trend",
]

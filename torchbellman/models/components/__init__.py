"""The parts of structural time series models. All take `name` and `fixed`."""

from torchbellman.models.components.arma import ARIMA, ARMA
from torchbellman.models.components.block import Block
from torchbellman.models.components.component import Component
from torchbellman.models.components.dated import CommonSeasonal, Holidays, Intervention
from torchbellman.models.components.processes import Matern, QuasiPeriodic
from torchbellman.models.components.regression import Regression
from torchbellman.models.components.seasons import Cycle, Fourier, Seasonal
from torchbellman.models.components.structural import Structural
from torchbellman.models.components.trends import Level, Trend, WhiteNoise
from torchbellman.models.components.vector_ar import VAR, Factors

__all__ = [
    "ARIMA",
    "ARMA",
    "VAR",
    "Block",
    "CommonSeasonal",
    "Component",
    "Cycle",
    "Factors",
    "Fourier",
    "Holidays",
    "Intervention",
    "Level",
    "Matern",
    "QuasiPeriodic",
    "Regression",
    "Seasonal",
    "Structural",
    "Trend",
    "WhiteNoise",
]

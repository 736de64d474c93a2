"""Observation models: the built-in families, and any density of the user's."""

from torchbellman.models.families.altered import Censored, Hurdle, ZeroInflated
from torchbellman.models.families.bounded import Beta, BetaBinomial, Ordinal
from torchbellman.models.families.custom import CustomObservation, NonlinearGaussian
from torchbellman.models.families.discrete import (
    Bernoulli,
    Binomial,
    Categorical,
    Multinomial,
    NegativeBinomial,
    Poisson,
)
from torchbellman.models.families.durations import Exponential, Gamma, LogNormal, Weibull
from torchbellman.models.families.joint import Joint
from torchbellman.models.families.location import Gaussian, StudentTLevel
from torchbellman.models.families.observation import Observation
from torchbellman.models.families.returns import (
    GaussianDependence,
    GaussianVolatility,
    StudentTDependence,
    StudentTVolatility,
)

__all__ = [
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "Censored",
    "CustomObservation",
    "Exponential",
    "Gamma",
    "Gaussian",
    "GaussianDependence",
    "GaussianVolatility",
    "Hurdle",
    "Joint",
    "LogNormal",
    "Multinomial",
    "NegativeBinomial",
    "NonlinearGaussian",
    "Observation",
    "Ordinal",
    "Poisson",
    "StudentTDependence",
    "StudentTLevel",
    "StudentTVolatility",
    "Weibull",
    "ZeroInflated",
]

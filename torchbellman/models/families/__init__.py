"""Observation models: the built-in families, and any density of the user's."""

from torchbellman.models.families.custom import CustomObservation, NonlinearGaussian
from torchbellman.models.families.discrete import (
    Bernoulli,
    Binomial,
    Categorical,
    Multinomial,
    NegativeBinomial,
    Poisson,
)
from torchbellman.models.families.durations import Exponential, Gamma, Weibull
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
    "Binomial",
    "Categorical",
    "CustomObservation",
    "Exponential",
    "Gamma",
    "Gaussian",
    "GaussianDependence",
    "GaussianVolatility",
    "Joint",
    "Multinomial",
    "NegativeBinomial",
    "NonlinearGaussian",
    "Observation",
    "Poisson",
    "StudentTDependence",
    "StudentTLevel",
    "StudentTVolatility",
    "Weibull",
]

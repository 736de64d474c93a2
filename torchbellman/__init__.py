"""State-space models with any observation density, by Lange's Bellman filter."""

import importlib
from typing import TYPE_CHECKING, Any

from torchbellman import functional
from torchbellman.engines.failure import ConvergenceError, ConvergenceWarning
from torchbellman.engines.solvers import BFGS, GaussNewton, Newton
from torchbellman.layer import BellmanFilterLayer
from torchbellman.loss import BellmanLoss
from torchbellman.models.components import ARMA, Cycle, Factors, Fourier, Level, Regression, Seasonal, Trend
from torchbellman.models.discrete import Bernoulli, Binomial, Categorical, Multinomial, NegativeBinomial, Poisson
from torchbellman.models.durations import Exponential, Gamma, Weibull
from torchbellman.models.family import Joint
from torchbellman.models.levels import Gaussian, StudentTLevel
from torchbellman.models.observation import CustomObservation, NonlinearGaussian, Observation
from torchbellman.models.quantities import Input
from torchbellman.models.returns import GaussianDependence, GaussianVolatility, StudentTDependence, StudentTVolatility
from torchbellman.models.structural import Structural
from torchbellman.models.transitions import InitialState, LinearTransition, NonlinearTransition, Transition
from torchbellman.results import FilterResult, FilterState, Forecast, JointMode, PosteriorSample, Simulation, SmootherResult

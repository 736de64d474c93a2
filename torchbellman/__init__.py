"""State-space models with any observation density, by Lange's Bellman filter."""

import importlib
from typing import TYPE_CHECKING, Any

from torchbellman import former_paths, functional
from torchbellman.engines.failure import ConvergenceError, ConvergenceWarning
from torchbellman.engines.solvers import BFGS, GaussNewton, Newton
from torchbellman.layer import BellmanFilterLayer
from torchbellman.loss import BellmanLoss
from torchbellman.models.components import (
    ARMA,
    Cycle,
    Factors,
    Fourier,
    Level,
    Regression,
    Seasonal,
    Structural,
    Trend,
)
from torchbellman.models.families import (
    Bernoulli,
    Binomial,
    Categorical,
    CustomObservation,
    Exponential,
    Gamma,
    Gaussian,
    GaussianDependence,
    GaussianVolatility,
    Joint,
    Multinomial,
    NegativeBinomial,
    NonlinearGaussian,
    Observation,
    Poisson,
    StudentTDependence,
    StudentTLevel,
    StudentTVolatility,
    Weibull,
)
from torchbellman.models.quantities import Input
from torchbellman.models.transitions import (
    InitialState,
    LinearTransition,
    NonlinearTransition,
    Transition,
)
from torchbellman.results import (
    FilterResult,
    FilterState,
    Forecast,
    JointMode,
    PosteriorSample,
    Simulation,
    SmootherResult,
)

if TYPE_CHECKING:
    from torchbellman.fitting.fit import fit
    from torchbellman.fitting.summary import Fit
    from torchbellman.reports.diagnostics import Diagnostics, diagnose
    from torchbellman.reports.report import Report
    from torchbellman.tables.reading import read_table
    from torchbellman.tables.table import Table
    from torchbellman.training.data import SeriesDataModule
    from torchbellman.training.module import BellmanModule

__version__ = "0.1.0"

former_paths.install()

# These need pandas or Lightning, which load on first use.
_LAZY = {
    "Diagnostics": "reports.diagnostics",
    "diagnose": "reports.diagnostics",
    "Fit": "fitting.summary",
    "fit": "fitting.fit",
    "Report": "reports.report",
    "read_table": "tables.reading",
    "Table": "tables.table",
    "SeriesDataModule": "training.data",
    "BellmanModule": "training.module",
}

__all__ = [
    "ARMA",
    "BFGS",
    "BellmanFilterLayer",
    "BellmanLoss",
    "BellmanModule",
    "Bernoulli",
    "Binomial",
    "Categorical",
    "ConvergenceError",
    "ConvergenceWarning",
    "CustomObservation",
    "Cycle",
    "Diagnostics",
    "Exponential",
    "Factors",
    "FilterResult",
    "FilterState",
    "Fit",
    "Forecast",
    "Fourier",
    "Gamma",
    "GaussNewton",
    "Gaussian",
    "GaussianDependence",
    "GaussianVolatility",
    "InitialState",
    "Input",
    "Joint",
    "JointMode",
    "Level",
    "LinearTransition",
    "Multinomial",
    "NegativeBinomial",
    "Newton",
    "NonlinearGaussian",
    "NonlinearTransition",
    "Observation",
    "Poisson",
    "PosteriorSample",
    "Regression",
    "Report",
    "Seasonal",
    "SeriesDataModule",
    "Simulation",
    "SmootherResult",
    "Structural",
    "StudentTDependence",
    "StudentTLevel",
    "StudentTVolatility",
    "Table",
    "Transition",
    "Trend",
    "Weibull",
    "diagnose",
    "fit",
    "functional",
    "read_table",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'torchbellman' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchbellman.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)

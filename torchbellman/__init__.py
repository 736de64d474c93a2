"""State-space models with any observation density, by Lange's Bellman filter."""

import importlib
from typing import TYPE_CHECKING, Any

from torchbellman import former_paths, functional
from torchbellman.engines.failure import ConvergenceError, ConvergenceWarning
from torchbellman.engines.solvers import BFGS, GaussNewton, Newton
from torchbellman.layer import BellmanFilterLayer
from torchbellman.loss import BellmanLoss
from torchbellman.models.components import (
    ARIMA,
    ARMA,
    VAR,
    Block,
    CommonSeasonal,
    Component,
    Cycle,
    Factors,
    Fourier,
    Holidays,
    Intervention,
    Level,
    Matern,
    QuasiPeriodic,
    Regression,
    Seasonal,
    Structural,
    Trend,
    WhiteNoise,
)
from torchbellman.models.families import (
    Bernoulli,
    Beta,
    BetaBinomial,
    Binomial,
    Categorical,
    Censored,
    CustomObservation,
    Exponential,
    Gamma,
    Gaussian,
    GaussianDependence,
    GaussianVolatility,
    Hurdle,
    Joint,
    LogNormal,
    Multinomial,
    NegativeBinomial,
    NonlinearGaussian,
    Observation,
    Ordinal,
    Poisson,
    StudentTDependence,
    StudentTLevel,
    StudentTVolatility,
    Weibull,
    ZeroInflated,
)
from torchbellman.models.quantities import Entries, Input
from torchbellman.models.transitions import (
    ContinuousTransition,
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
    SwitchingForecast,
    SwitchingResult,
    SwitchingSimulation,
    SwitchingSmootherResult,
)
from torchbellman.rnn import BellmanRNN
from torchbellman.switching import SwitchingLayer

if TYPE_CHECKING:
    from torchbellman.fitting.fit import fit
    from torchbellman.fitting.summary import Fit
    from torchbellman.panels.backtesting import Backtest, backtest
    from torchbellman.panels.forecaster import Forecaster, auto_fit
    from torchbellman.reports.diagnostics import Diagnostics, diagnose
    from torchbellman.reports.effect import Effect, estimate_effect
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
    "Effect": "reports.effect",
    "estimate_effect": "reports.effect",
    "Backtest": "panels.backtesting",
    "backtest": "panels.backtesting",
    "Forecaster": "panels.forecaster",
    "auto_fit": "panels.forecaster",
    "Fit": "fitting.summary",
    "fit": "fitting.fit",
    "Report": "reports.report",
    "read_table": "tables.reading",
    "Table": "tables.table",
    "SeriesDataModule": "training.data",
    "BellmanModule": "training.module",
}

__all__ = [
    "ARIMA",
    "ARMA",
    "BFGS",
    "VAR",
    "Backtest",
    "BellmanFilterLayer",
    "BellmanLoss",
    "BellmanModule",
    "BellmanRNN",
    "Bernoulli",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Block",
    "Categorical",
    "Censored",
    "CommonSeasonal",
    "Component",
    "ContinuousTransition",
    "ConvergenceError",
    "ConvergenceWarning",
    "CustomObservation",
    "Cycle",
    "Diagnostics",
    "Effect",
    "Entries",
    "Exponential",
    "Factors",
    "FilterResult",
    "FilterState",
    "Fit",
    "Forecast",
    "Forecaster",
    "Fourier",
    "Gamma",
    "GaussNewton",
    "Gaussian",
    "GaussianDependence",
    "GaussianVolatility",
    "Holidays",
    "Hurdle",
    "InitialState",
    "Input",
    "Intervention",
    "Joint",
    "JointMode",
    "Level",
    "LinearTransition",
    "LogNormal",
    "Matern",
    "Multinomial",
    "NegativeBinomial",
    "Newton",
    "NonlinearGaussian",
    "NonlinearTransition",
    "Observation",
    "Ordinal",
    "Poisson",
    "PosteriorSample",
    "QuasiPeriodic",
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
    "SwitchingForecast",
    "SwitchingLayer",
    "SwitchingResult",
    "SwitchingSimulation",
    "SwitchingSmootherResult",
    "Table",
    "Transition",
    "Trend",
    "Weibull",
    "WhiteNoise",
    "ZeroInflated",
    "auto_fit",
    "backtest",
    "diagnose",
    "estimate_effect",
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

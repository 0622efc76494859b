"""State space time series analysis. Every public name is here, or in `ssm.datasets` and `ssm.plots`."""

from importlib import import_module
from typing import TYPE_CHECKING

from ssm import datasets
from ssm._api.backtesting import backtest
from ssm._api.conversions import from_dlm, from_ssfpack
from ssm._api.engines import gls, grid_filter, importance_sample, particle_filter, posterior_mode
from ssm._api.evaluation import Backtest, compare
from ssm._api.fit import Fit
from ssm._api.loading import load
from ssm._api.model import Model
from ssm._api.news import News
from ssm._api.nonlinear import Nonlinear
from ssm._api.online import Online
from ssm._api.panel import Panel, fit_panel
from ssm._api.posterior import Posterior
from ssm._api.profile import Profile
from ssm._api.replicates import Replicates, replicate
from ssm._api.responses import Responses
from ssm._api.smoothing import PanelSignal, smooth_panel
from ssm._api.statespace import StateSpace
from ssm._api.switching import Switching
from ssm._core.errors import InputError, NumericalError, SSMWarning, UnidentifiedError
from ssm._core.estimate import Estimate
from ssm._core.families.base import Family
from ssm._core.families.continuous import Gamma, Normal, StudentT
from ssm._core.families.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from ssm._core.families.custom import CustomFamily
from ssm._core.families.volatility import Volatility
from ssm._core.jobs import study
from ssm._core.kinds.covariance import CovarianceMatrix
from ssm._core.kinds.matrix import ParameterMatrix
from ssm._core.kinds.var import StationaryVAR
from ssm._core.notice import announce_compiling as _announce_compiling
from ssm._core.parameters import Parameter
from ssm._core.results import Draws, FilterResult, Forecast, Simulation, SmoothResult, Summary
from ssm._core.terms import CalendarEffects, Fourier
from ssm._diagnostics.auxiliary import Flag
from ssm._diagnostics.coverage import Coverage
from ssm._diagnostics.descriptive import describe
from ssm._diagnostics.report import Diagnostics, diagnose
from ssm._diagnostics.statistics import Test
from ssm._diagnostics.trend import trend_test
from ssm._engines.grid.results import GridResult
from ssm._engines.importance.engine import ImportanceResult, ModeResult
from ssm._engines.kalman.gls import GLSResult
from ssm._engines.particle.engine import ParticleResult
from ssm._engines.particle.pooled import PooledSmoothing
from ssm._engines.switching.results import RegimeFilter, RegimeForecast, RegimeSimulation, RegimeSmooth
from ssm._inference.bayes.paths import PosteriorPaths, RegimePaths, Sampled
from ssm._inference.bayes.sequential import PosteriorHistory
from ssm._inference.risk.paths import FuturePaths
from ssm._inference.risk.result import Risk
from ssm._models.arima import ARIMA
from ssm._models.arima_auto import AutoARIMA
from ssm._models.capm import CAPM
from ssm._models.clark import Clark
from ssm._models.components import AR, Cycle, Intervention, Level, Regression, Seasonal, Trend
from ssm._models.cycles import Decomposition, beveridge_nelson, simulate_cycle
from ssm._models.factors.model import DynamicFactor
from ssm._models.markov_switching import MarkovSwitching
from ssm._models.nelson_siegel import NelsonSiegel
from ssm._models.spline import Spline
from ssm._models.structural import Structural
from ssm._models.term_structure import CoxIngersollRoss, Vasicek
from ssm._models.varma import VARMA
from ssm._models.volatility import StochasticVolatility

__version__ = "0.1.0"

_announce_compiling()

__all__ = [  # noqa: RUF022
    "StateSpace", "Nonlinear", "Switching", "from_dlm", "from_ssfpack",
    "Family", "Bernoulli", "Binomial", "CustomFamily", "Gamma", "NegativeBinomial", "Poisson", "StudentT", "Volatility",
    "Normal",
    "Model", "Parameter", "ARIMA", "CAPM", "Clark", "CoxIngersollRoss", "Spline", "StochasticVolatility", "Vasicek",
    "AutoARIMA", "DynamicFactor", "CovarianceMatrix", "ParameterMatrix", "StationaryVAR", "NelsonSiegel", "VARMA",
    "MarkovSwitching", "Structural", "AR", "Cycle", "Intervention", "Level", "Regression", "Seasonal", "Trend",
    "gls", "importance_sample", "particle_filter", "posterior_mode", "fit_panel", "replicate", "smooth_panel", "study",
    "backtest", "beveridge_nelson", "describe", "diagnose", "simulate_cycle", "trend_test",
    "Estimate", "Fit", "Online", "Posterior", "PosteriorHistory", "PosteriorPaths", "Profile", "Sampled", "Summary",
    "News", "Responses", "PooledSmoothing",
    "Draws", "FilterResult", "Forecast", "GLSResult", "ImportanceResult", "ModeResult", "ParticleResult", "Simulation",
    "SmoothResult", "Backtest", "Decomposition", "Diagnostics", "Flag", "Test", "Panel", "PanelSignal", "Replicates",
    "RegimeFilter", "RegimeForecast", "RegimePaths", "RegimeSimulation", "RegimeSmooth",
    "grid_filter", "GridResult",
    "Coverage", "Risk", "FuturePaths", "compare",
    "CalendarEffects", "Fourier",
    "datasets", "load", "plots", "read", "read_series",
    "InputError", "NumericalError", "SSMWarning", "UnidentifiedError",
]  # fmt: skip

if TYPE_CHECKING:
    from ssm import plots
    from ssm._files.reading import read, read_series
else:  # Hidden from type checkers, for which it would make any misspelt name valid.

    def __getattr__(name: str) -> object:
        """Import matplotlib and pandas only for those who use them."""
        if name == "plots":
            return import_module("ssm.plots")
        if name in ("read", "read_series"):
            return getattr(import_module("ssm._files.reading"), name)
        raise AttributeError(f"module 'ssm' has no attribute {name!r}")

"""State space time series analysis. Every public name is here, or in `ssm.datasets` and `ssm.plots`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ssm import datasets
from ssm._api.conversions import from_dlm, from_ssfpack
from ssm._api.fit import Fit
from ssm._api.gls import gls
from ssm._api.model import Model
from ssm._api.nonlinear import Nonlinear
from ssm._api.online import Online
from ssm._api.panel import fit_panel
from ssm._api.posterior import Posterior
from ssm._api.replicates import replicate
from ssm._api.smoothing import smooth_panel
from ssm._api.statespace import StateSpace
from ssm._core.errors import InputError, NumericalError, SSMWarning, UnidentifiedError
from ssm._core.estimate import Estimate
from ssm._core.families.continuous import Gamma, StudentT
from ssm._core.families.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from ssm._core.families.custom import CustomFamily
from ssm._core.families.volatility import Volatility
from ssm._core.jobs import study
from ssm._core.parameters import Parameter
from ssm._diagnostics import backtest, describe, diagnose, trend_test
from ssm._engines.importance.engine import importance_sample, posterior_mode
from ssm._engines.particle.engine import particle_filter
from ssm._files.saving.records import load
from ssm._models.arima import ARIMA
from ssm._models.components import AR, Cycle, Intervention, Level, Regression, Seasonal, Trend
from ssm._models.cycles import beveridge_nelson, simulate_cycle
from ssm._models.special import CAPM, Clark
from ssm._models.spline import Spline
from ssm._models.structural import Structural
from ssm._models.term_structure import CoxIngersollRoss, Vasicek
from ssm._models.volatility import StochasticVolatility

if TYPE_CHECKING:
    from ssm import plots
    from ssm._files.reading import read, read_series

__version__ = "0.1.0"

__all__ = [
    "AR",
    "ARIMA",
    "CAPM",
    "Bernoulli",
    "Binomial",
    "Clark",
    "CoxIngersollRoss",
    "CustomFamily",
    "Cycle",
    "Estimate",
    "Fit",
    "Gamma",
    "InputError",
    "Intervention",
    "Level",
    "Model",
    "NegativeBinomial",
    "Nonlinear",
    "NumericalError",
    "Online",
    "Parameter",
    "Poisson",
    "Posterior",
    "Regression",
    "SSMWarning",
    "Seasonal",
    "Spline",
    "StateSpace",
    "StochasticVolatility",
    "Structural",
    "StudentT",
    "Trend",
    "UnidentifiedError",
    "Vasicek",
    "Volatility",
    "backtest",
    "beveridge_nelson",
    "datasets",
    "describe",
    "diagnose",
    "fit_panel",
    "from_dlm",
    "from_ssfpack",
    "gls",
    "importance_sample",
    "load",
    "particle_filter",
    "plots",
    "posterior_mode",
    "read",
    "read_series",
    "replicate",
    "simulate_cycle",
    "smooth_panel",
    "study",
    "trend_test",
]


def __getattr__(name: str) -> Any:
    """Import matplotlib and pandas only for those who use them."""
    if name == "plots":
        return import_module("ssm.plots")
    if name in ("read", "read_series"):
        return getattr(import_module("ssm._files.reading"), name)
    raise AttributeError(f"module 'ssm' has no attribute {name!r}")

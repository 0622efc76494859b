"""What the methods of a switching system return. Regimes count from 0, and name the columns of probabilities."""

from dataclasses import dataclass

from ssm._core.estimate import Estimate
from ssm._core.results import FilterResult, Forecast, Result, Simulation
from ssm._core.types import Series, Table
from ssm_kernels.compile import Ints


@dataclass(frozen=True, repr=False, eq=False)
class RegimeFilter(FilterResult):
    probabilities: Table
    """Of each regime given the data up to t, shape (n, k)."""
    predicted_probabilities: Table
    """The same, given the data before t."""


@dataclass(frozen=True, repr=False, eq=False)
class RegimeSmooth(Result):
    """Everything given all the data."""

    state: Estimate
    signal: Estimate
    probabilities: Table
    """Of each regime, shape (n, k)."""
    path: Ints | Series
    """The likeliest sequence of regimes, shape (n,): a Series if the data was pandas."""
    loglik: float


@dataclass(frozen=True, repr=False, eq=False)
class RegimeForecast(Forecast):
    probabilities: Table
    """Of each regime, shape (steps, k)."""


@dataclass(frozen=True, repr=False, eq=False)
class RegimeSimulation(Simulation):
    regime: Ints
    """Shape (n,)."""

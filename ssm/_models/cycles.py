"""Generating cycles, and the Beveridge-Nelson decomposition."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.fit import Fit
from ssm._api.model import Model
from ssm._core.buffers import require_memory
from ssm._core.checks import count, generator, number
from ssm._core.errors import InputError
from ssm._core.estimate import as_series
from ssm._core.observations import observations
from ssm._core.results import Result
from ssm._core.systems import linear
from ssm._core.types import Column, Seed
from ssm._engines.kalman import engine
from ssm._inference.fitted import fitted_of
from ssm._models.arima import ARIMA
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.cycle import turn


def simulate_cycle(
    n: int,
    period: float,
    *,
    amplitude: float = 1.0,
    phase: float = 0.0,
    damping: float = 1.0,
    variance: float = 0.0,
    falling_period: float | None = None,
    steepness: float = 0.0,
    seed: Seed = None,
) -> Floats:
    """A cycle and its steepness, shape (n, 2). By default it is amplitude * cos(2 pi t / period - phase).

    `damping` and `variance` make it stochastic. It is asymmetric (Koopman and Lee 2005) if it has another
    period while it falls, or if `steepness` times its own steepness is added to its frequency.
    """
    n, rising = count("n", n), 2 * math.pi / number("period", period, lower=0)
    falling = rising if falling_period is None else 2 * math.pi / number("falling_period", falling_period, lower=0)
    if not 0 <= number("damping", damping) <= 1 or number("variance", variance) < 0:
        raise InputError(f"damping is {damping} and variance {variance}; expected 0 to 1, and at least 0")
    require_memory(4 * n, f"n={n:,}")
    path = math.sqrt(variance) * generator(seed).standard_normal((n, 2))
    path[0] = number("amplitude", amplitude) * np.array([math.cos(number("phase", phase)), math.sin(phase)])
    turn(rising, falling, number("steepness", steepness), float(damping), path)
    return path


@dataclass(frozen=True, repr=False, eq=False)
class Decomposition(Result):
    """Each is a Series if the data was pandas, and otherwise of shape (n,)."""

    trend: Column
    cycle: Column


def beveridge_nelson(fit: Fit[Model], levels: ArrayLike | None = None) -> Decomposition:
    """Split a series into its long-run forecast, less the drift, and the rest.

    `fit` is an `ARIMA` fit of the series with d = 1, or of its changes with d = 0. In the second case
    `levels` is the series itself, one longer than the changes; without it they are summed from zero.
    """
    model = getattr(fit, "model", None)
    if not isinstance(model, ARIMA) or len(model._differences) > 2 or fitted_of(fit).method.inputs.exog is not None:
        raise InputError(f"fit is of {model!r}; expected an ARIMA fit with d = 0 or 1, D = 0 and no regressors")
    data, system, size = fitted_of(fit).method.data, linear(fitted_of(fit).system).matrices, model._size
    state, T = engine.filter_(system, data.values).filtered.mean, system.T[0, :size, :size]
    cycle = -state[:, :size] @ np.linalg.solve((np.eye(size) - T).T, T[0])
    signal = state @ system.Z[0, 0] + system.d[0, 0]  # The data, with any gaps filled.
    if levels is not None:
        signal = observations(levels, "levels").values[1:, 0]
        if len(model._differences) == 2 or len(signal) != len(cycle):
            raise InputError(
                f"levels has {len(signal) + 1} values; expected {len(cycle) + 1}, with a fit of the changes"
            )
    elif len(model._differences) == 1:
        signal = np.cumsum(signal)
    return Decomposition(as_series(signal - cycle, data.index, "trend"), as_series(cycle, data.index, "cycle"))

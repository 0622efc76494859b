"""The quasi-likelihood of a volatility model."""

import dataclasses
import math
from typing import Any

import numpy as np

from ssm._core.estimate import Estimate
from ssm._core.families.volatility import Volatility, log_square
from ssm._core.matrices import Matrices
from ssm._core.parameters import Params
from ssm._core.results import Forecast, SmoothResult
from ssm._core.systems import System, linear
from ssm._engines.kalman import labelled
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.method import Asked, Case
from ssm_kernels.compile import Floats

NORMAL_MEAN, NORMAL_VARIANCE = -np.euler_gamma - math.log(2), math.pi**2 / 2  # Of log e^2.


def log_squares(y: Floats) -> Floats:
    """What the filter runs on. A zero is missing."""
    return np.where(y == 0, np.nan, log_square(y))


class Quasi(Kalman):
    """log y_t^2 = h_t + log e_t^2, filtered as if the last term were normal (Harvey, Ruiz and Shephard 1994)."""

    name, label, covariance = "qml", "quasi-maximum likelihood of log y^2", "sandwich"

    def __init__(self, case: Case, asked: Asked) -> None:
        super().__init__(case, asked)
        self._logs = dataclasses.replace(case.data, values=log_squares(case.data.values))

    @staticmethod
    def suits(system: System) -> bool:
        return isinstance(system.family, Volatility) and not system.leverage

    def assess(self, params: Params) -> tuple[float, float, str]:
        zeros = np.count_nonzero(self.data.values == 0)
        doubt = f"QML treated {zeros} zero returns as missing, since they have no logarithm"
        return self.loglik(params), 0.0, doubt if zeros else ""

    def linear(self, params: Params) -> tuple[Matrices, Floats]:
        return _linearised(self.system(params), params)[0], self._logs.values

    def smooth(self, params: Params, **options: Any) -> SmoothResult:
        system, mean = _linearised(self.system(params), params)
        result = labelled.smooth(system, self._logs)
        return dataclasses.replace(result, signal=_shifted(result.signal, -mean))

    def forecast(self, params: Params, future: System, steps: int, index: Any, **options: Any) -> Forecast:
        system, mean = _linearised(future, params)
        result = labelled.forecast(system, self._logs, steps, index)
        signal = _shifted(result.signal, -mean)
        variance = np.exp(signal.values[:, :, None] + signal.cov / 2)
        return Forecast(result.state, signal, Estimate(np.zeros((steps, 1)), variance, index, self.data.names))


def _linearised(system: System, params: Params) -> tuple[Matrices, float]:
    """The Gaussian system for log y^2, and the mean of log e^2, which it has in its intercept."""
    mean, variance = NORMAL_MEAN, params.get("var_noise", NORMAL_VARIANCE)
    if "nu" in params:
        from scipy.special import digamma, polygamma

        mean += math.log(params["nu"] / 2 - 1) - digamma(params["nu"] / 2)
        variance += float(polygamma(1, params["nu"] / 2))
    matrices = linear(system).matrices
    return matrices._replace(d=matrices.d + mean, H=np.full((1, 1, 1), variance)), mean


def _shifted(path: Estimate, shift: float) -> Estimate:
    return Estimate(path.values + shift, path.cov, path.index, path.names)

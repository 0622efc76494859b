"""The methods by which a `Nonlinear` system runs the unscented and extended filters."""

from numpy.typing import ArrayLike

from ssm._core.nonlinear import NonlinearSystem
from ssm._core.results import FilterResult, SmoothResult
from ssm._core.systems import SystemHandle
from ssm._engines.approximate import engine
from ssm._engines.approximate.forward import Filter


class Approximated(SystemHandle):
    """They need `observation` and `H`, and a transition whose randomness is all in its shocks.

    `method` is "ukf" for the unscented filter, or "ekf" for the extended one. In y, NaN is a missing value.
    """

    __slots__ = ()
    _system: NonlinearSystem

    def loglik(self, y: ArrayLike, *, method: str = "ukf") -> float:
        """The log-likelihood of y, shape (n,) or (n, p), by the "ukf" or "ekf" approximation."""
        return engine.loglik(Filter(self._system, method), self._system.data(y))

    def filter(self, y: ArrayLike, *, method: str = "ukf") -> FilterResult:
        """Predicted and filtered states, and innovations, by the "ukf" or "ekf" approximation."""
        return engine.filter_(Filter(self._system, method), self._system.data(y))

    def smooth(self, y: ArrayLike, *, method: str = "ukf") -> SmoothResult:
        """States, signal and disturbances given all of y, by the "ukf" or "ekf" approximation."""
        return engine.smooth(Filter(self._system, method), self._system.data(y))

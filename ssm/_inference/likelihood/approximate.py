"""The likelihood of a nonlinear system by the unscented or the extended filter."""

from dataclasses import replace
from typing import Any

from ssm._core.errors import held_warnings
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.parameters import Params
from ssm._core.results import FilterResult, Forecast, SmoothResult
from ssm._core.systems import Start, System
from ssm._engines.approximate import engine
from ssm._engines.approximate.backward import squared
from ssm._engines.approximate.forward import Filter
from ssm._inference.likelihood.filters import filtered_loglik
from ssm._inference.likelihood.maximise import Optimum, Search
from ssm._inference.likelihood.method import Method
from ssm._inference.likelihood.search import Surface
from ssm._inference.likelihood.space import Space
from ssm_kernels.compile import Floats

_PARTICLES = 1024
_POOR, _POOR_EACH = 5.0, 0.02  # How much log-likelihood the approximation may lose: in all, and more for each time.


class Approximate(Method):
    _searched = False  # Whether any parameter was free.

    @staticmethod
    def suits(system: System) -> bool:
        """One without `observation` is refused by the filter, which says what it lacks."""
        return isinstance(system, NonlinearSystem)

    def kalman(self, params: Params) -> Filter:
        system = self.system(params)
        assert isinstance(system, NonlinearSystem)
        return Filter(system, self.name)

    def loglik(self, params: Params) -> float:
        return self.kalman(params).run(self.data.values).loglik

    def surface(self, space: Space, start: Params) -> Surface:
        """The filter takes differences of the user's functions, and so loses a few digits."""
        return Surface(space, self.loglik, noisy=True)

    def maximise(self, search: Search) -> Optimum:
        self._searched = len(search.fixed) < len(search.typical)
        return super().maximise(search)

    def assess(self, params: Params) -> tuple[float, float, str]:
        kalman = self.kalman(params)
        out = kalman.run(self.data.values)
        return out.loglik, 0.0, out.doubt or (self._shortfall(kalman, out.loglik) if self._searched else "")

    def _shortfall(self, kalman: Filter, loglik: float) -> str:
        """A particle filter's likelihood is unbiased, so however few its particles, its logarithm is x above the
        truth with a probability below exp(-x). If it is far above ours, ours is wrong."""
        try:
            with held_warnings():
                gap = filtered_loglik(replace(kalman.system, log_density=None), self.data, _PARTICLES, 0) - loglik
        except (ValueError, ArithmeticError):  # Particles need noise, and go to states that this filter does not.
            return ""
        if not gap > _POOR + _POOR_EACH * len(self.data.values):
            return ""
        return (
            f"the Gaussian approximation is poor for this model: at the estimates, a particle filter's log-likelihood "
            f"is {gap:.3g} higher. They may be biased, and their errors too small; expected method='if2'"
        )

    def contributions(self, params: Params) -> Floats:
        return self.kalman(params).run(self.data.values, "filter").record.logliks

    def filter(self, params: Params, **options: Any) -> FilterResult:
        return engine.filter_(self.kalman(params), self.data)

    def smooth(self, params: Params, **options: Any) -> SmoothResult:
        return engine.smooth(self.kalman(params), self.data)

    def forecast(self, params: Params, future: System, steps: int, index: Any, **options: Any) -> Forecast:
        assert isinstance(future, NonlinearSystem)
        kalman, y = Filter(future, self.name), future.data(self.data, steps).values
        return engine.forecast(kalman, kalman.run(y).last, len(y), steps, index, self.data.names)

    def restart(self, params: Params) -> tuple[Start, float] | None:
        kalman, y = self.kalman(params), self.data.values
        if len(y) < 2:
            return None
        before = kalman.run(y[:-1])
        last = kalman.run(y[-1:], "filter", len(y) - 1, before.last).record
        return Start(last.predicted_mean[0], squared(last.predicted_root)[0], kalman.system.diffuse), before.loglik


class Unscented(Approximate):
    name, label, live = "ukf", "maximum likelihood with the unscented Kalman filter", "ukf"


class Extended(Approximate):
    name, label, live = "ekf", "maximum likelihood with the extended Kalman filter", "ekf"

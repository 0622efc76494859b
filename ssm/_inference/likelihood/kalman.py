"""The exact likelihood of a Gaussian system."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ssm._core.errors import InputError
from ssm._core.matrices import Matrices
from ssm._core.parameters import Params
from ssm._core.results import FilterResult, Forecast, SmoothResult
from ssm._core.systems import System, linear
from ssm._engines.kalman import engine, labelled
from ssm._engines.kalman.changes import changes
from ssm._engines.kalman.outcome import Likelihood
from ssm._engines.kalman.score import ARRAYS, NoScoreError
from ssm._inference.likelihood.exact import clearly_noisy, exact_fit
from ssm._inference.likelihood.maximise import Optimum, Search, maximise
from ssm._inference.likelihood.method import Method
from ssm._inference.likelihood.scored import ScoredSurface
from ssm._inference.likelihood.search import Surface
from ssm._inference.likelihood.space import Space
from ssm_kernels.compile import Floats


def _cost_of_score(system: Matrices, y: Floats) -> float:
    """In runs of the filter, roughly. With fewer parameters than this, differences are quicker."""
    if system.scalar:
        return math.inf
    if y.size * (50 + len(system.a1) ** 2) < 200_000:
        return 6  # Mostly fixed costs.
    steady = not system.lengths() and not np.isnan(y).any()  # The filter then has its fast paths.
    return 6 if steady else 3


class Kalman(Method):
    name, label, live = "kalman", "exact maximum likelihood", "kalman"
    _latest: tuple[Params, Likelihood] | None = None

    @staticmethod
    def suits(system: System) -> bool:
        return system.gaussian

    def linear(self, params: Params) -> tuple[Matrices, Floats]:
        """The Gaussian system and the data that the filter runs on."""
        return linear(self.system(params)).kalman("fit"), self.data.values

    def likelihood(self, params: Params) -> Likelihood:
        latest = self._latest  # A fit asks twice for its last point.
        if latest is None or latest[0] != params:
            latest = self._latest = dict(params), self.evaluate(params)
        return latest[1]

    def evaluate(self, params: Params) -> Likelihood:
        return engine.likelihood(*self.linear(params))

    def loglik(self, params: Params) -> float:
        return self.likelihood(params).value

    def score(self, point: Params) -> Params:
        others, widths = [], []
        for item in self.blueprint.parameters:
            value = point[item.name]
            room = min(value - item.lower, item.upper - value)
            step = 1e-5 * (room if 0 < room < math.inf else max(abs(value), 1e-3))
            low, high = max(value - step, item.lower), min(value + step, item.upper)
            others += [point | {item.name: low}, point | {item.name: high}]
            widths.append(high - low)
        system, y = self.linear(point)
        try:
            rises = changes(system, (self.linear(other)[0] for other in others), y)[1]
        except NoScoreError:
            rises = np.array([self.loglik(other) for other in others])
        return dict(zip(point, ((rises[1::2] - rises[::2]) / widths).tolist(), strict=True))

    def surface(self, space: Space, start: Params) -> Surface:
        system, y = self.linear(start)
        if len(self.blueprint.scale) != 1 and len(space.names) >= _cost_of_score(system, y):
            size = sum(getattr(system, name).size for name in ARRAYS)
            return ScoredSurface(space, lambda params: self.linear(params)[0], y, size)
        return Surface(space, self.loglik)

    def maximise(self, search: Search) -> Optimum:
        estimating = len(search.fixed) < len(search.typical)
        shortcut = self.blueprint.shortcut(self.data.values) if estimating else None
        if estimating and not (shortcut and clearly_noisy(search, self.data.values, shortcut)):
            exact = exact_fit(search, self.linear)
            if exact is not None:
                return exact.optimum(search, lambda rest: maximise(rest, self.loglik, self.surface))
        if shortcut:
            with suppress(InputError):
                if found := self._by_shortcut(search, shortcut):
                    return found
        return maximise(search, self.loglik, self.surface, self.likelihood)

    def _by_shortcut(self, search: Search, shortcut: Callable[[Params], Likelihood]) -> Optimum | None:
        """A shortcut works from autocovariances, which lose digits near a unit root. Its optimum stands only if
        the Kalman filter finds the same sum of squares there."""

        def loglik(params: Params) -> float:
            return shortcut(params).value

        found = maximise(search, loglik, lambda space, start: Surface(space, loglik), shortcut)
        quick, exact = shortcut(found.params), self.likelihood(found.params)
        agrees = abs(quick.squares - exact.squares) < 1e-8 + 1e-12 * exact.squares
        return found if agrees and not found.problem else None

    def contributions(self, params: Params) -> Floats:
        v, F = engine.innovations(*self.linear(params))
        with np.errstate(divide="ignore", invalid="ignore"):
            return -0.5 * np.nansum(np.log(F) + v * v / F, axis=1)

    def filter(self, params: Params, **options: Any) -> FilterResult:
        system, y = self.linear(params)
        return labelled.filter_(system, replace(self.data, values=y))

    def last_state(self, params: Params) -> tuple[Floats, Floats]:
        system, y = self.linear(params)
        state = engine.filter_(system, y, first=len(y) - 1).filtered
        return state.mean[0], state.cov[0]

    def smooth(self, params: Params, **options: Any) -> SmoothResult:
        system, y = self.linear(params)
        return labelled.smooth(system, replace(self.data, values=y))

    def forecast(self, params: Params, future: System, steps: int, index: Any, **options: Any) -> Forecast:
        return labelled.forecast(linear(future).matrices, future.data(self.data, steps), steps, index)

    def compression(self, params: Params) -> tuple[Matrices, Floats, int]:
        return *self.linear(params), 1

"""The likelihood of a one-state system, by integration on a grid."""

import math
from typing import Any

import numpy as np

from ssm._core.checks import generator
from ssm._core.errors import InputError, NumericalError, held_warnings
from ssm._core.families.several import members_of
from ssm._core.families.volatility import Volatility
from ssm._core.parameters import Params
from ssm._core.results import Forecast
from ssm._core.systems import LinearSystem, Start, System, Tabulated, has_one_state, linear
from ssm._engines.grid.results import GridResult
from ssm._inference.likelihood.maximise import Optimum, Search
from ssm._inference.likelihood.method import Asked, Case, Method
from ssm._inference.likelihood.search import Surface
from ssm._inference.likelihood.simulated import AtLeast
from ssm._inference.likelihood.space import Space
from ssm._inference.likelihood.zeros import ZeroReturns
from ssm_kernels.compile import Floats

_TRIAL_DEPTH = 40_000.0  # A trial that needs a deeper grid is far from the data, and is not worth its time.
_ROUGH_TRIAL = 0.01  # An error that makes a trial useless.
_DIFFUSE_TIMES = 24


class Grid(Method):
    """Every trial chooses its own grid and checks it, so the surface is smooth to about 1e-8."""

    name, label, live = "grid", "maximum likelihood by integration on a grid", "grid"
    hopeless = 15.0  # Far from the data, or with next to no shocks, a trial takes a hundred times as long.
    kept_rows = 500  # A particle filter can take over from so many, as it starts from the moments alone.

    def __init__(self, case: Case, asked: Asked) -> None:
        super().__init__(case, asked)
        if asked.draws is not None and not isinstance(asked.draws, AtLeast):  # That is the command's default.
            raise InputError("draws was given for a fit on the grid, which draws nothing; expected a simulated method")
        self._zeros, self._watched = ZeroReturns(None, self.data), math.inf

    @staticmethod
    def suits(system: System) -> bool:
        return has_one_state(system)

    def system(self, params: Params) -> LinearSystem:
        return linear(super().system(params))

    def _trial(self, params: Params) -> Floats:
        from ssm._engines.grid import engine

        found = engine.likelihood(self.system(params), self.data.values, _TRIAL_DEPTH)
        if found.error > _ROUGH_TRIAL:
            raise NumericalError(found.doubt)
        return found.terms

    def loglik(self, params: Params) -> float:
        value = float(self._trial(params).sum())
        if value > self._watched + 1:  # The signal is dear, and a search that runs away gains by leaps.
            self._watched = value
            with held_warnings():
                self._zeros.watch(value, self.smooth(params).signal.values)
        return value

    def maximise(self, search: Search) -> Optimum:
        family = self.blueprint.build(search.starts[0]).family
        self._zeros = ZeroReturns(family, self.data)
        if any(isinstance(each, Volatility) for each in members_of(family)) and (self.data.values == 0).any():
            self._watched = -math.inf
        try:
            with self._zeros.guard():
                return super().maximise(search)
        finally:
            self._watched = math.inf

    def surface(self, space: Space, start: Params) -> Surface:
        surface = super().surface(space, start)
        surface.near = 2e-5  # Two grids differ by more than rounding.
        surface.hopeless = self.hopeless
        return surface

    def assess(self, params: Params) -> tuple[float, float, str]:
        from ssm._engines.grid import engine

        system, y = self.system(params), self.data.values
        found = engine.likelihood(system, y)
        degenerate = "" if system.family is None else system.family.between(0, len(y)).degeneracy(y, False)
        return float(found.terms.sum()), 0.0, self._zeros.doubt() or degenerate or found.doubt

    def contributions(self, params: Params) -> Floats:
        """After a diffuse start the first few count as one, as they may mean nothing apart."""
        terms = self._trial(params)
        if not self.system(params).diffuse.any():
            return terms
        together = int(self.data.gaps.argmin()) + min(_DIFFUSE_TIMES, len(terms) // 10)
        return np.append(terms[:together].sum(), terms[together:])

    def checked(self, options: dict[str, Any]) -> dict[str, Any]:
        """The quantiles are always there, and a forecast of y draws with the seed."""
        if unused := ", ".join(sorted(options.keys() - {"seed", "quantiles", "progress"})):
            raise InputError(f"{unused} was given for a fit by {self.label}; expected a simulated fit")
        return options

    def smooth(self, params: Params, **options: Any) -> GridResult:
        from ssm._engines.grid import engine

        return engine.grid_filter(self.system(params), self.data)

    filter = smooth

    def forecast(self, params: Params, future: System, steps: int, index: Any, **options: Any) -> Forecast:
        from ssm._engines.grid.forecast import forecast

        data, rng = future.data(self.data, steps), generator(options.get("seed", 0))
        return forecast(linear(future), data, steps, index, rng)

    def restart(self, params: Params) -> tuple[Start | Tabulated, float] | None:
        from ssm._engines.grid import engine

        system, earlier = self.system(params), self.data.values[: -self.kept_rows]
        start = engine.restart(system, earlier) if len(earlier) else None
        return None if start is None else (start, 0.0)  # The live filter only adds to the fit's log-likelihood.

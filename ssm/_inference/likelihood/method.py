"""`Method`: one way to a model's likelihood, with the search, smoother and forecaster that go with it."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np

from ssm._core.checks import choice
from ssm._core.errors import InputError, NumericalError
from ssm._core.factors import FactorBelief
from ssm._core.matrices import Matrices
from ssm._core.observations import Observations
from ssm._core.parameters import Params
from ssm._core.results import FilterResult, Forecast, SmoothResult
from ssm._core.switching import Belief
from ssm._core.systems import Start, System, Tabulated, one_state
from ssm._core.types import Seed
from ssm._engines.grid.results import GridResult
from ssm._engines.importance.engine import ImportanceResult
from ssm._engines.particle.engine import ParticleResult
from ssm._engines.particle.pooled import PooledSmoothing
from ssm._engines.switching.results import RegimeFilter, RegimeSmooth
from ssm._inference.blueprint import Blueprint, Inputs
from ssm._inference.likelihood.maximise import Optimum, Search, maximise
from ssm._inference.likelihood.search import Surface
from ssm._inference.likelihood.space import Space
from ssm_kernels.compile import Flags, Floats

Smoothing: TypeAlias = SmoothResult | ImportanceResult | PooledSmoothing | RegimeSmooth | GridResult
Filtering: TypeAlias = FilterResult | ParticleResult | RegimeFilter | GridResult


class Recipe(Protocol):
    """What inference asks of a model."""

    fit_methods: ClassVar[tuple[type["Method"], ...]]

    def blueprint(self, inputs: Inputs) -> Blueprint: ...


class Asked(NamedTuple):
    """The method as the user chose it; None is the default."""

    name: str | None = None
    draws: int | None = None
    seed: Seed = None


class Case(NamedTuple):
    """A model with its data."""

    model: Recipe
    blueprint: Blueprint
    data: Observations
    inputs: Inputs


class Refit(NamedTuple):
    """The end of one search of a profile."""

    params: Params
    loglik: float
    loglik_se: float = 0.0
    problem: str = ""  # Why it may not be a maximum.


class Method(ABC):
    name: ClassVar[str]
    label: str
    covariance = "hessian"  # The default kind.
    noisy = False  # Whether the likelihood is simulated, and so only smooth to a few digits less than rounding.
    smooth_surface = True  # False if `loglik` jumps from one value of the parameters to the next, as by particles.
    hopeless = math.inf  # If trials far from the data are slow: the fall in `loglik` beyond which none are sought.
    takes_effort = False  # Whether its search has particles, iterations and a number of starts to set.
    takes_starts = False  # Whether it has the last of those alone,
    takes_iterations = False  # or the second alone.
    known_diffuse: int | None = None  # How many states are diffuse, if a Gaussian fit need not build its system to see.
    kept_rows = 1  # Of the data, after a `restart`.
    live = "particles"  # The kind of filter that carries on from the end of the data.

    def __init__(self, case: Case, asked: Asked) -> None:
        self.model, self.blueprint, self.data, self.inputs = case
        self.settings = Asked(self.name)  # With the case, all that is needed to make it again.
        self.notes: list[str] = []
        self._diffuse: Flags | None = None

    def __reduce__(self) -> Any:
        """A blueprint holds closures, which do not pickle."""
        return _remade, (type(self), self.model, self.data, self.inputs, self.settings), {"notes": self.notes}

    @staticmethod
    @abstractmethod
    def suits(system: System) -> bool: ...

    @abstractmethod
    def loglik(self, params: Params) -> float: ...

    @abstractmethod
    def smooth(self, params: Params, **options: Any) -> Smoothing: ...

    @abstractmethod
    def filter(self, params: Params, **options: Any) -> Filtering: ...

    @abstractmethod
    def forecast(self, params: Params, future: System, steps: int, index: Any, **options: Any) -> Forecast:
        """`future` covers the data and the next `steps` times."""

    def system(self, params: Params) -> System:
        """The system, if it is comparable with the first one built: as diffuse, and of the data's shape."""
        system = self.blueprint.build(params)
        diffuse = system.diffuse
        if self._diffuse is None:
            system.data(self.data)
            self._diffuse = diffuse
        elif diffuse is not self._diffuse and not np.array_equal(diffuse, self._diffuse):
            raise NumericalError("a stationary state has reached a unit root")
        return system

    def maximise(self, search: Search) -> Optimum:
        return maximise(search, self.loglik, self.surface)

    def measured(self, optimum: Optimum) -> Optimum:
        """With the shape of the likelihood around it, if `maximise` left that out."""
        return optimum

    def refit(self, search: Search, seed: int) -> Refit:
        """A point of a profile, on the likelihood that the fit climbed. With a smooth surface `seed` is unused."""
        found = self.maximise(search)
        return Refit(found.params, self.loglik(found.params), problem=found.problem)

    def surface(self, space: Space, start: Params) -> Surface:
        """What the search climbs from this start."""
        return Surface(space, self.loglik, self.noisy)

    def checked(self, options: dict[str, Any]) -> dict[str, Any]:
        """Options of `smooth`, `filter` or `forecast`. An exact method takes a seed, and has no use for it."""
        if not self.noisy and (unused := ", ".join(sorted(options.keys() - {"seed"}))):
            raise InputError(f"{unused} was given for a fit by {self.label}; expected a simulated fit")
        return options

    def assess(self, params: Params) -> tuple[float, float, str]:
        """At the estimate: the log-likelihood, its Monte Carlo standard error and any doubt about it."""
        return self.loglik(params), 0.0, ""

    def terms(self, params: Params) -> int:
        """How many observed values the likelihood is of."""
        return int(np.count_nonzero(~np.isnan(self.data.values)))

    def contributions(self, params: Params) -> Floats:
        """The log-likelihood of each time given those before it, up to a constant."""
        raise InputError(f"this needs Kalman innovations, and the fit is by {self.label}; expected a Gaussian model")

    def last_state(self, params: Params) -> tuple[Floats, Floats]:
        """The mean and covariance of the last state, given all the data."""
        state = self.smooth(params).state
        return state.values[-1], state.cov[-1]

    def restart(self, params: Params) -> tuple[Start | Tabulated | Belief | FactorBelief, float] | None:
        """If they can stand for all but the `kept_rows`: the state at the first of those, and the earlier loglik."""
        return None

    def compression(self, params: Params) -> tuple[Matrices, Floats, int] | None:
        """A Gaussian system and data whose filter can stand for all but the last rows, and how many those are."""
        return None


def _remade(kind: type[Method], model: Recipe, data: Observations, inputs: Inputs, asked: Asked) -> Method:
    return kind(Case(model, model.blueprint(inputs), data, inputs), asked)


def choose_method(case: Case, start: Params, asked: Asked) -> Method:
    """The one asked for, or the first of the model's that suits the system that it builds at `start`."""
    kinds = case.model.fit_methods
    if len({kind.suits for kind in kinds}) > 1:
        system = case.blueprint.build(start)
        kinds = tuple(kind for kind in kinds if kind.suits(system))
        if not kinds and system.leverage:
            raise InputError(
                f"no method can fit {system!r}, as with leverage that takes the grid; expected one state. "
                "ssm.particle_filter gives its likelihood"
            )
        if not kinds:
            raise InputError(f"no method can fit {system!r}; expected a StateSpace")
    names = [kind.name for kind in kinds]
    if asked.name == "grid" and "grid" not in names and "grid" in [kind.name for kind in case.model.fit_methods]:
        one_state(case.blueprint.build(start))  # It says why not.
    argument = "method (for a Gaussian model)" if "kalman" in names else "method"
    return kinds[names.index(choice(argument, asked.name or names[0], names))](case, asked)

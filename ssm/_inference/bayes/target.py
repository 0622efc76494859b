"""`Target`: a posterior density over a vector theta of the free parameters."""

import copy
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ssm._core.compiling import pass_on_users_error
from ssm._core.errors import InputError, NumericalError
from ssm._core.kinds.covariance import CovarianceMatrix
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.observations import Observations
from ssm._core.parameters import Params, checked_values
from ssm._core.switching import SwitchingSystem
from ssm._core.systems import LinearSystem, System, linear
from ssm._engines.importance.approximation import Problem
from ssm._inference.bayes.defaults import default_prior
from ssm._inference.bayes.priors import Prior
from ssm._inference.blueprint import Blueprint, Inputs
from ssm._inference.likelihood.filters import filtered_loglik
from ssm._inference.likelihood.grid import Grid
from ssm._inference.likelihood.method import Asked, Case, Method, Recipe, choose_method
from ssm._inference.likelihood.switching import Kim
from ssm_kernels.bayes.priors import all_to_line, from_line
from ssm_kernels.compile import Floats, Ints

_ROUGH_PARTICLES = 512
_NEARLY_ONE = 1 - 1e-12


class Target:
    """It pickles if the model does. `guesses` are the model's own starting points, the best first."""

    on_grid = False  # Whether the grid's likelihood was asked for. Set it before any is evaluated.

    def __init__(self, model: Recipe, data: Observations, inputs: Inputs, priors: Any, fixed: Any, start: Any) -> None:
        self.model, self.data, self.inputs, self.y = model, data, inputs, data.values
        parameters = self.blueprint.parameters
        self.fixed = checked_values("fixed", fixed, parameters)
        self.free = [item for item in parameters if item.name not in self.fixed]
        self.names = [item.name for item in self.free]
        given = self._checked_priors({} if priors is None else priors)
        if np.isnan(self.y).all():
            raise InputError("y has no observed values; expected at least one")
        starts = self.blueprint.starts(self.y, self.fixed)
        self._typical = self.blueprint.first_values(self.y, starts[0]) | self.fixed
        try:
            system = self.blueprint.build(self._typical)
        except ValueError:  # The model rejects its own starting values, so the user's must do.
            self._typical |= checked_values("start", start, parameters) | self.fixed
            system = self.blueprint.build(self._typical)
        self.gaussian, self.nonlinear = system.gaussian, isinstance(system, NonlinearSystem)
        self.switching = isinstance(system, SwitchingSystem)
        self.defaulted = [name for name in self.names if name not in given]
        own = self.blueprint.priors()
        self.priors = [
            given.get(item.name)
            or Prior(item, own.get(item.name) or default_prior(item, self.blueprint, self._typical, self.y))
            for item in self.free
        ]
        self.table = np.array([prior.row for prior in self.priors])
        self.guesses = np.array([self._allowed(self._typical | guess) for guess in [{}, *starts[1:]]])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("blueprint", "method")}

    def given(self, data: Observations, inputs: Inputs) -> "Target":
        """With the same priors, on other data."""
        other = copy.copy(self)  # Without the blueprint and the method, as in a pickle.
        other.data, other.inputs, other.y = data, inputs, data.values
        return other

    @cached_property
    def blueprint(self) -> Blueprint:
        return self.model.blueprint(self.inputs)

    @cached_property
    def method(self) -> Method:
        asked = Asked(Grid.name if self.on_grid else None, seed=0)
        method = choose_method(Case(self.model, self.blueprint, self.data, self.inputs), self._typical, asked)
        method.system(self._typical)  # The first system settles which states are diffuse.
        return method

    def params(self, theta: Floats) -> Params:
        return self._typical | dict(zip(self.names, theta.tolist(), strict=True))

    def built(self, theta: Floats) -> System:
        return self.method.system(self._admissible(theta))

    def system(self, theta: Floats) -> LinearSystem:
        return linear(self.built(theta))

    def loglik(self, theta: Floats) -> float:
        """Exact if Gaussian, switching or on the grid; Laplace's with a family; and otherwise by one small filter."""
        if self.switching and isinstance(self.method, Kim):
            self.method.require_order(self.params(theta), self.fixed)
        if self.gaussian or self.switching or isinstance(self.method, Grid):
            return self.method.loglik(self._admissible(theta))
        if self.nonlinear:
            return filtered_loglik(self.built(theta), self.data, _ROUGH_PARTICLES, 0)
        problem = Problem(self.system(theta), self.y)
        found, _ = problem.mode()
        return found.offset() + problem.log_density(found.mean)

    def to_line(self, theta: Floats) -> Floats:
        """The image x of theta, shape (k,) or (draws, k), on the real line."""
        out = np.empty(theta.shape)
        all_to_line(self.table, np.array(theta, order="C", ndmin=2), out.reshape(-1, len(self.names)))
        if (which := self._covariances[0]).size:
            out[..., which] = np.arctanh(np.clip(theta[..., which] / self._largest(theta), -_NEARLY_ONE, _NEARLY_ONE))
        return out

    def from_line(self, x: Floats) -> Floats:
        theta = np.array([from_line(prior.row, value) for prior, value in zip(self.priors, x.tolist(), strict=True)])
        if (which := self._covariances[0]).size:
            theta[which] = np.tanh(x[which]) * self._largest(theta)
        return theta

    @cached_property
    def _covariances(self) -> Ints:
        """Rows: the positions of some covariances, and of their two variances. On the line each is Fisher's z of its
        correlation; as itself it would lie on a thin, curved ridge. Compiled samplers know only the priors' maps."""
        position, found = {name: i for i, name in enumerate(self.names)}, []
        for matrix in self.blueprint.matrices if self.gaussian else ():
            for i, j in zip(*matrix.places, strict=True) if isinstance(matrix, CovarianceMatrix) else ():
                three = [position.get(matrix.entry_name(*cell), -1) for cell in ((i, j), (i, i), (j, j))]
                if min(three) >= 0 and self.priors[three[0]].upper == -self.priors[three[0]].lower == math.inf:
                    found.append(three)
        return np.array(found if found and self.blueprint.batch(self.y) is None else [], np.int64).reshape(-1, 3).T

    def _largest(self, theta: Floats) -> Floats:
        """Of each of those covariances, given the variances."""
        _, first, second = self._covariances
        return np.sqrt(theta[..., first]) * np.sqrt(theta[..., second])

    def log_density(self, theta: Floats, loglik: Callable[[Floats], float]) -> float:
        """Of the posterior of x, up to a constant; -inf wherever the model cannot be evaluated."""
        value = sum(prior.log_line_density(item) for prior, item in zip(self.priors, theta.tolist(), strict=True))
        try:
            if (which := self._covariances[0]).size:
                largest = self._largest(theta)
                value += sum(map(math.log, (largest * (1 - (theta[which] / largest) ** 2)).tolist()))
            value += loglik(theta) if math.isfinite(value) else 0.0
        except (ValueError, ArithmeticError) as error:
            pass_on_users_error(error)
            return -math.inf
        return value if math.isfinite(value) else -math.inf

    def rough_steps(self) -> Floats:
        """A first guess at the posterior standard deviations of x."""
        bounded = np.array([math.isfinite(prior.lower) or math.isfinite(prior.upper) for prior in self.priors])
        bounded[self._covariances[0]] = True
        return np.where(bounded, 0.3, np.maximum(0.1 * np.abs(self.guesses[0]), 0.01))

    def start(self, values: Mapping[str, float] | None) -> Floats:
        """A point of positive density: the values given, and the best guess for the others."""
        given = checked_values("start", values, self.blueprint.parameters)
        theta = np.array([given.get(name, guess) for name, guess in zip(self.names, self.guesses[0], strict=True)])
        for prior, value in zip(self.priors, theta.tolist(), strict=True):
            if not prior.allows(value):
                raise InputError(
                    f"start: {prior.name} is {value:g}, where its prior {prior} has zero density; "
                    f"expected a value strictly between {prior.lower:g} and {prior.upper:g}"
                )
        try:
            reason = "" if math.isfinite(self.loglik(theta)) else "the log-likelihood is not finite"
        except (ValueError, ArithmeticError) as error:
            pass_on_users_error(error)
            if self.nonlinear and isinstance(error, NumericalError):  # More particles, or a search, may yet live.
                return theta
            if not given and isinstance(error, InputError):
                raise
            reason = str(error)
        if reason:
            shown = ", ".join(f"{name} = {value:g}" for name, value in (given or self.params(theta)).items())
            raise InputError(f"start: the posterior has zero density at {shown}; expected other values ({reason})")
        return theta

    def _admissible(self, theta: Floats) -> Params:
        params = self.params(theta)
        for joint in self.blueprint.joints:
            if not self.fixed.keys() >= set(joint.names):
                joint.reduce([params[name] for name in joint.names])
        return params

    def _allowed(self, params: Params) -> list[float]:
        return [params[p.name] if p.allows(params[p.name]) else p.quantile(0.5) for p in self.priors]

    def _checked_priors(self, priors: Any) -> dict[str, Prior]:
        if not isinstance(priors, Mapping):
            raise InputError(f"priors is a {type(priors).__name__}; expected a mapping from name to distribution")
        for name in priors:
            if name in self.fixed:
                raise InputError(f"{name} is in both priors and fixed; expected it in one of them")
            if name not in self.names:
                raise InputError(f"priors has the unknown name {name!r}; expected names from: {', '.join(self.names)}")
        if not self.names:
            raise InputError("fixed leaves no parameter to sample; expected a free one, or else system.sample()")
        return {item.name: Prior(item, priors[item.name]) for item in self.free if item.name in priors}

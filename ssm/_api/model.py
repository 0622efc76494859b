"""`Model`: a map from named parameters to a system."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.fit import COVARIANCES, Fit
from ssm._api.posterior import Posterior
from ssm._api.statespace import StateSpace
from ssm._core.checks import Seed, choice, count, generator
from ssm._core.errors import InputError, SSMWarning
from ssm._core.observations import Observations, observations
from ssm._core.parameters import Parameter, Params, checked_values
from ssm._engines.importance.engine import METHODS
from ssm._inference.bayes import engine as bayes
from ssm._inference.blueprint import Blueprint, Inputs, regressors
from ssm._inference.likelihood.maximise import maximise
from ssm._inference.likelihood.methods import Asked, Kalman, Method, Simulated

Values = Mapping[str, float]


class Model:
    """Maps named parameters to a system. It holds no data.

    build : takes a dict of parameter values, and the (n, k) array of regressors too if the fit has
        `exog`, and returns a `StateSpace`. It may raise ValueError to reject a trial value.
    parameters : a list of `Parameter`, or a mapping from the name of an unbounded parameter to its start.
    """

    def __init__(self, build: Callable[..., StateSpace], parameters: Sequence[Parameter] | Values) -> None:
        if not callable(build):
            raise InputError(f"build is a {type(build).__name__}; expected a function of the parameters")
        if isinstance(parameters, Mapping):
            parameters = [Parameter(name, start) for name, start in parameters.items()]
        if not isinstance(parameters, Sequence) or not all(isinstance(item, Parameter) for item in parameters):
            raise InputError(f"parameters is {parameters!r}; expected a list of ssm.Parameter")
        names = [item.name for item in parameters]
        if len(set(names)) < len(names):
            raise InputError(f"parameters has the names {names}; expected each name once")
        self._build, self._parameters = build, tuple(parameters)

    def __repr__(self) -> str:
        return f"Model({getattr(self._build, '__name__', 'build')})"

    def system(
        self, params: Values, exog: ArrayLike | None = None, *, index: Any = None, series: Sequence[str] | None = None
    ) -> StateSpace:
        """The system at these parameter values.

        A model that varies in time learns its times from `exog`, or from `index`: labels, or their number.
        `series` names the series, for a model that has parameters for each of several.
        """
        n = None if index is None else count("index", index) if np.ndim(index) == 0 else len(index)
        index = None if np.ndim(index) == 0 else _as_index(index)
        given = None if exog is None else regressors(exog, n, index, owner="index")
        if given is not None:
            n, index = len(given.values), given.index if index is None else index
        blueprint = self._blueprint(Inputs(n, index, given, len(series or [0]), (series and tuple(series)) or None))
        return blueprint.build(checked_values("params", params, blueprint.parameters, complete=True))

    def fit(
        self,
        y: ArrayLike,
        exog: ArrayLike | None = None,
        start: Values | Sequence[Values] | None = None,
        fixed: Values | None = None,
        *,
        method: str | None = None,
        draws: int | None = None,
        seed: Seed = None,
        covariance: str | None = None,
    ) -> Fit:
        """Estimate the parameters by maximum likelihood.

        start : starting values for some or all parameters, or a list of such to try in turn.
        fixed : values of parameters that are not to be estimated.
        method : "kalman" for a Gaussian model; "nais" (the default) or "spdk" for one with a family.
        draws, seed : of the simulated likelihood. `draws` is 200 unless given.
        covariance : "hessian", "opg" or "sandwich": the kind behind the standard errors.
        """
        return warned(self._fit(y, exog, start, fixed, method=method, draws=draws, seed=seed, covariance=covariance))

    def _fit(
        self,
        y: Any,
        exog: Any = None,
        start: Any = None,
        fixed: Any = None,
        *,
        method: str | None = None,
        draws: int | None = None,
        seed: Seed = None,
        covariance: str | None = None,
    ) -> Fit:
        """`fit`, with its doubts left unspoken."""
        data, inputs = _checked_data(y, exog)
        blueprint = self._blueprint(inputs)
        fixed = checked_values("fixed", fixed, blueprint.parameters)
        if covariance is not None:
            choice("covariance", covariance, COVARIANCES)
        asked = start if isinstance(start, list | tuple) else [start]
        given = [checked_values("start", values, blueprint.parameters) for values in asked]
        with np.errstate(all="ignore"):
            defaults = blueprint.starts(data.values, fixed)
            first = {
                item.name: defaults[0][item.name] if item.name in defaults[0] else item._first_value(data.values)
                for item in blueprint.parameters
            }
            starts = [first | values | fixed for values in (given if any(given) else defaults)]
            chosen = self._method(blueprint, data, inputs, starts[0], Asked(method, draws, seed))
            _require_enough(data, len(first) - len(fixed))
            starts = [values for i, values in enumerate(starts) if values not in starts[:i]]
            optimum = maximise(chosen, starts, len(starts) if any(given) else blueprint.climbs, first, fixed)
            return Fit(self, chosen, inputs, optimum, covariance or chosen.covariance)

    def sample(
        self,
        y: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        draws: int | None = None,
        chains: int = 4,
        priors: Mapping[str, Any] | None = None,
        seed: Seed = None,
        warmup: int = 1000,
        start: Values | Sequence[Values] | None = None,
        fixed: Values | None = None,
        method: str | None = None,
        particles: int | None = None,
        paths: int = 1000,
        threads: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Draw from the posterior of the parameters by Markov chain Monte Carlo. Ctrl-C keeps the draws so far.

        draws : kept from each chain, after `warmup` iterations that tune it. By default 5,000 from a
            compiled sampler and 2,000 from the others.
        priors : scipy.stats distributions by parameter name, on the natural scale. The rest get defaults.
        seed : fixes the result, whatever `threads` and `executor` are.
        start : starting values for some or all parameters, or a list of such, one for each chain.
        fixed : values of parameters that are known.
        method : "gibbs", "metropolis", "volatility", "nais" or "particle". By default the first that suits.
        particles : the draws or particles behind each likelihood of the last two. By default a pilot run decides.
        paths : how many draws of the states stand behind the result's `smooth()` and `forecast()`.
        executor : an object with `submit`, as in `concurrent.futures`, to run each chain as a task.
        """
        request = bayes.Request(draws, chains, warmup, paths, method, particles, threads, executor, progress)
        return bayes.sample(self, *_checked_data(y, exog), priors, start, fixed, seed, request)

    def score(self, params: Values, y: ArrayLike, exog: ArrayLike | None = None) -> dict[str, float]:
        """The slope of a Gaussian model's log-likelihood in each parameter.

        One smoothing pass gives it for all that enter diagonal variances, intercepts or the start. Each
        parameter of Z, T or R costs two runs of the filter.
        """
        data, inputs = _checked_data(y, exog)
        blueprint = self._blueprint(inputs)
        point = checked_values("params", params, blueprint.parameters, complete=True)
        method = self._method(blueprint, data, inputs, point, Asked(seed=0))
        if not isinstance(method, Kalman):
            raise InputError("score() expects a Gaussian model; this one has a family")
        others, widths = [], []
        for item in blueprint.parameters:
            value = point[item.name]
            room = min(value - item.lower, item.upper - value)
            step = 1e-5 * (room if 0 < room < math.inf else max(abs(value), 1e-3))
            low, high = max(value - step, item.lower), min(value + step, item.upper)
            others += [point | {item.name: low}, point | {item.name: high}]
            widths.append(high - low)
        changes = method.changes(point, others)[1]
        return dict(zip(point, ((changes[1::2] - changes[::2]) / widths).tolist(), strict=True))

    def _anchors(self, inputs: Inputs) -> dict[str, int]:
        return {}

    def _blueprint(self, inputs: Inputs) -> Blueprint:
        extra = () if inputs.exog is None else (inputs.exog.values,)

        def build(params: Params) -> StateSpace:
            system = self._build(dict(params), *extra)
            if not isinstance(system, StateSpace):
                raise InputError(f"build returned a {type(system).__name__}; expected a StateSpace")
            return system

        return Blueprint(self._parameters, build)

    def _method(self, blueprint: Blueprint, data: Observations, inputs: Inputs, start: Params, asked: Asked) -> Method:
        if blueprint.build(start).family is None:
            choice("method (for a Gaussian model)", asked.name or "kalman", ["kalman"])
            return Kalman(blueprint, data)
        name = choice("method", asked.name or "nais", self._non_gaussian_methods)
        draws, seed = asked.draws, asked.seed
        common = int(generator(seed).integers(2**31)) if not isinstance(seed, int) or seed < 0 else seed
        return Simulated(blueprint, data, name, count("draws", 200 if draws is None else draws), common)

    _non_gaussian_methods: tuple[str, ...] = METHODS
    _dedicated_sampler = ""


def warned(fit: Fit) -> Fit:
    for doubt in fit._doubts:
        warnings.warn(doubt, SSMWarning, stacklevel=3)
    return fit


def _as_index(labels: Any) -> Any:
    import pandas as pd

    return pd.Index(labels)


def _checked_data(y: Any, exog: Any) -> tuple[Observations, Inputs]:
    data = observations(y)
    data = dataclasses.replace(data, values=data.values.copy())  # The fit outlives the caller's array.
    n, p = data.values.shape
    return data, Inputs(n, data.index, None if exog is None else regressors(exog, n, data.index), p, data.names)


def _require_enough(data: Observations, free: int) -> None:
    observed = int(np.count_nonzero(~np.isnan(data.values)))
    if observed <= free:
        raise InputError(f"y has {observed} observed values; expected more than the {free} parameters to estimate")

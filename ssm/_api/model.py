"""`Model`: a map from named parameters to a system."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.fit import Fit
from ssm._api.handles import handle_of
from ssm._api.nonlinear import Nonlinear
from ssm._api.posterior import Posterior
from ssm._api.statespace import StateSpace
from ssm._api.switching import Switching
from ssm._core.checks import count
from ssm._core.commands import Command
from ssm._core.errors import InputError, warn
from ssm._core.kinds.declared import Declaration, Declared
from ssm._core.observations import Observations, as_index, label_fault, time_axis
from ssm._core.parameters import Parameter, Params, admissible, checked_values, first_value
from ssm._core.registry import Registered
from ssm._core.regressors import regressors
from ssm._core.systems import System, system_of
from ssm._core.terms import Exog
from ssm._core.types import Distribution, Executor, Labels, Offset, Seed, Values
from ssm._inference.bayes import sampling
from ssm._inference.bayes.chain import Sampler
from ssm._inference.blueprint import Blueprint, Inputs, checked_data
from ssm._inference.compiled_once import CompiledOnce
from ssm._inference.fitted import estimate
from ssm._inference.gaps import require_harmless_gaps
from ssm._inference.likelihood import METHODS
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.maximise import Effort
from ssm._inference.likelihood.method import Asked, Case, Method, choose_method
from ssm._inference.transformed import fit_transformed
from ssm_kernels.compile import Floats


class Model(Registered):
    """Maps named parameters to a system. It holds no data.

    build : takes a dict of parameter values, and the (n, k) array of regressors too if the fit has
        `exog`, and returns a `StateSpace`, a `Nonlinear` or a `Switching`. It may raise ValueError to reject a
        trial value.
    parameters : a list of `Parameter`, `ParameterMatrix`, `CovarianceMatrix` and `StationaryVAR`, or a mapping from
        the name of an unbounded parameter to its start. The dict that `build` takes has each matrix as an array.

    The fits of a subclass are saved under its name if it has `saved_arguments`.
    """

    fit_methods: ClassVar[tuple[type[Method], ...]] = METHODS  # The first that suits its system is the default.
    own_samplers: ClassVar[tuple[type[Sampler], ...]] = ()  # Tried before the general ones.
    commands: ClassVar[tuple[Command, ...]] = ()  # Its values of `--model`.

    def __init__(
        self, build: Callable[..., StateSpace | Nonlinear | Switching], parameters: Sequence[Declaration] | Values
    ) -> None:
        if not callable(build):
            raise InputError(f"build is a {type(build).__name__}; expected a function of the parameters")
        if isinstance(parameters, Mapping):
            parameters = [Parameter(name, start) for name, start in parameters.items()]
        if not isinstance(parameters, Sequence) or not all(isinstance(item, Declaration) for item in parameters):
            raise InputError(f"parameters is {parameters!r}; expected a list of ssm.Parameter")
        self._build, self._declared = build, Declared(parameters)

    def __repr__(self) -> str:
        return f"Model({getattr(self._build, '__name__', 'build')})"

    def system(
        self,
        params: Values,
        exog: Exog | None = None,
        *,
        index: Labels | int | None = None,
        series: Sequence[str] | None = None,
    ) -> StateSpace:
        """The system at these parameter values: a `Nonlinear`, if that is what `build` returns.

        A model that varies in time learns its times from `exog`, or from `index`: labels, or their number.
        `series` names the series, for a model that has parameters for each of several.
        """
        labels = None if np.ndim(index) == 0 else as_index(index)  # type: ignore[arg-type]
        n = len(labels) if labels is not None else None if index is None else count("index", index)
        X = None if exog is None else regressors(exog, n, labels, owner="index")
        if X is not None:
            n, labels = len(X.values), X.index if labels is None else labels
        names = tuple((self._series_in(params) if series is None else series) or ()) or None
        blueprint = self.blueprint(Inputs(n, labels, X, len(names) if names else 1, names))
        return handle_of(blueprint.build(checked_values("params", params, blueprint.parameters, complete=True)))

    def fit(
        self,
        y: ArrayLike,
        exog: Exog | None = None,
        start: Values | Sequence[Values] | None = None,
        fixed: Values | None = None,
        *,
        method: str | None = None,
        draws: int | None = None,
        seed: Seed = None,
        covariance: str | None = None,
        calendar: Offset | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        transform: str | float | None = None,
        point: str = "mean",
        particles: int | None = None,
        iterations: int | None = None,
        starts: int | None = None,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Fit[Self]:
        """Estimate the parameters by maximum likelihood.

        start : starting values for some or all parameters, or a list of such to try in turn.
        fixed : values of parameters that are not to be estimated.
        method : "kalman" (the default) or "em" for a Gaussian model; "nais" (the default) or "spdk" with a family;
            "grid", which integrates exactly, for either if it has one state;
            "if2" (the default: iterated filtering), "ukf" or "ekf" for a `Nonlinear` one.
        draws, seed : of the simulated likelihood. By default it starts from 200 draws, and does more if they are
            too few; `draws` holds it to that many.
        covariance : "hessian", "opg" or "sandwich": the kind behind the standard errors. A large fit by EM
            works them out at once only if it is given.
        calendar : a pandas offset, or its name, on which the dates of y continue. By default it is found from them.
        bounds : (lower, upper) by the name of a parameter or matrix, with None for none. An estimate may rest on one.
        transform : "log", a Box-Cox lambda, or "box-cox" to estimate one. A Gaussian model is then of the transformed
            data, but the likelihood, forecasts and live updates are of y itself.
        point : "mean" or "median": which of them the point forecasts are, after a transform.

        The rest are for iterated filtering, where Ctrl-C keeps the best estimate so far. EM too takes `iterations`
        and `progress`, and keeps its best estimate.

        particles : in every filter. By default 1,024 in the search, and then as many as the likelihood needs.
        iterations : from each start, by default 60. For EM, the most steps, of which the first three are plain.
        starts : how many. Those that `start` does not give are scattered about it. By default 4, and 4 more if no two
            end near the best. It is also for a switching model, which by default has many more.
        executor : an object with `submit`, to run each start as a task. Neither it nor `threads` changes the result.
        """
        case = self._case(y, exog, calendar)
        effort = Effort(particles, iterations, starts, threads, executor, progress)
        asked = Asked(method, draws, seed)
        fitted = fit_transformed(
            case, transform, point, lambda each: estimate(each, start, fixed, asked, covariance, effort, bounds)
        )
        _check_times(case, y, fitted.params)
        for doubt in fitted.doubts:
            warn(doubt)
        return Fit(self, fitted)

    def sample(
        self,
        y: ArrayLike,
        exog: Exog | None = None,
        *,
        draws: int | None = None,
        chains: int = 4,
        priors: Mapping[str, Distribution] | None = None,
        seed: Seed = None,
        warmup: int = 1000,
        start: Values | Sequence[Values] | None = None,
        fixed: Values | None = None,
        method: str | None = None,
        particles: int | None = None,
        paths: int = 1000,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Posterior[Self]:
        """Draw from the posterior of the parameters by Markov chain Monte Carlo. Ctrl-C keeps the draws so far.

        draws : kept from each chain, after `warmup` iterations that tune it. By default 5,000 from a
            compiled sampler or particle Gibbs, and 2,000 from the others.
        priors : scipy.stats distributions by parameter name, on the natural scale. The rest get defaults.
        seed : fixes the result, whatever `threads` and `executor` are.
        start : starting values for some or all parameters, or a list of such, one for each chain.
        fixed : values of parameters that are known.
        method : "gibbs", "metropolis", "volatility", "grid", "nais" or "particle". By default the first that suits.
            For a `Nonlinear` system: "particle" (the default), "pgas" or "smc2". The last makes `chains` independent
            runs, of 250 `draws` by default, and has no warm-up.
        particles : the draws or particles behind each simulated likelihood. By default a pilot run decides.
        paths : how many draws of the states stand behind the result's `smooth()` and `forecast()`.
        executor : an object with `submit`, as in `concurrent.futures`, to run each chain as a task.
        """
        request = sampling.Request(draws, chains, warmup, paths, method, particles, threads, executor, progress)
        case = self._case(y, exog)
        result = sampling.sample(case, self.own_samplers, priors, start, fixed, seed, request)
        _check_times(case, y, result.target.params(result.sampler.centre))
        for doubt in result.doubts:
            warn(doubt)
        return Posterior(self, result)

    def score(self, params: Values, y: ArrayLike, exog: Exog | None = None) -> dict[str, float]:
        """The slope of a Gaussian model's log-likelihood in each parameter.

        One backward pass gives it for all of them, so that each costs only two calls of `build`.
        """
        case = self._case(y, exog)
        point = checked_values("params", params, case.blueprint.parameters, complete=True)
        method = choose_method(case, point, Asked(seed=0))
        if not isinstance(method, Kalman):
            raise InputError("score() expects a Gaussian model; this one has a family, is nonlinear or switches")
        _check_times(case, y, point)
        return method.score(point)

    def blueprint(self, inputs: Inputs) -> Blueprint:
        """What the model becomes once it knows the shape of its data. Each built-in model has its own."""
        extra, declared = () if inputs.exog is None else (inputs.exog.values,), self._declared

        def build(params: Params) -> System:
            system = self._build(declared.with_arrays(params), *extra)
            if not isinstance(system, StateSpace | Nonlinear | Switching):
                raise InputError(
                    f"build returned a {type(system).__name__}; expected a StateSpace or a Nonlinear, or a Switching"
                )
            return system_of(system)

        def starts(y: Floats, fixed: Params) -> list[Params]:
            if not declared.joints:
                return [{}]
            first = {item.name: first_value(item, y) for item in declared.parameters}
            return admissible([first], declared.joints, fixed)

        return Blueprint(
            declared.parameters,
            CompiledOnce(build, declared.parameters),
            starts,
            joints=declared.joints,
            matrices=declared.matrices,
            plain=type(self) is Model,
        )

    def _series_in(self, params: Values) -> Sequence[str] | None:
        """The names of the series, if those of the parameters tell them."""
        return None

    def _case(self, y: ArrayLike, exog: object, calendar: Offset | None = None) -> Case:
        data, inputs = checked_data(y, exog, calendar)
        if calendar is not None:
            time_axis(data.index, calendar)  # A bad one is refused before the work.
        return Case(self, self.blueprint(inputs), data, inputs)


def _check_times(case: Case, y: object, params: Params) -> None:
    """What the times allow depends on the system, and so on some values of the parameters."""
    require_harmless_gaps(case.model, case.inputs, params)
    index, calendar = case.data.index, case.inputs.calendar
    if not isinstance(y, Observations) and label_fault(index, calendar=calendar):
        warn(label_fault(index, case.blueprint.build(params).equal_steps, calendar))

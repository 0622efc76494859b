"""`Fitted`: a model at its estimate, with the uncertainty of that estimate. A `Fit` is a handle on one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssm._core.boxcox import BoxCox
from ssm._core.checks import choice, count, given
from ssm._core.errors import InputError
from ssm._core.estimate import Estimate, undetermined_at
from ssm._core.families.several import given_late
from ssm._core.on_demand import changed
from ssm._core.parameters import Params, admissible, checked_values
from ssm._core.systems import System, linear
from ssm._engines.kalman.identification import idle_regressors, listed, positions
from ssm._inference import parts
from ssm._inference.bounded import Bounded, Bounds, checked_bounds, require_inside, resting
from ssm._inference.gaps import AResult, undetermined, with_gaps
from ssm._inference.jacobian import log_jacobian
from ssm._inference.likelihood.maximise import Effort, Optimum, Search
from ssm._inference.likelihood.method import Asked, Case, Filtering, Method, Smoothing, choose_method
from ssm._inference.live.tail import Tail
from ssm._inference.summary import (
    CONSTANT_WARNING,
    Report,
    exact_fit_warning,
    is_constant,
    response_report,
    search_report,
    some_of,
    summarise,
    transform_note,
)
from ssm._inference.tables import Table, table_of
from ssm_kernels.compile import Floats

COVARIANCES = ("hessian", "opg", "sandwich")
_NO_DATA = "this needs the data, which a saved fit does not hold; expected fit.model.fit(y, fixed=fit.params)"
_NO_ERRORS = "the fit was saved before its standard errors were worked out; expected fit.stderr read before fit.save"


class Fitted:
    """found : the optimum as the search left it. A large fit by EM has no Hessian there, and so its `report` has no
    standard errors; `optimum`, `stderr` and all that needs them then measure it, once.
    bounds, held : those that the user gave, and the parameters that the search held on them.
    """

    def __init__(
        self,
        method: Method,
        optimum: Optimum,
        covariance_kind: str,
        bounds: Bounds | None = None,
        held: Sequence[str] = (),
    ) -> None:
        self.bounds, self._held, self._as_searched = dict(bounds or {}), held, optimum
        optimum = resting(optimum, held) if held else optimum
        self._method, self.found, self.covariance_kind, params = method, optimum, covariance_kind, optimum.params
        self.model, self.params = method.model, params
        loglik, loglik_se, doubt = (math.inf, 0.0, "") if optimum.exact else method.assess(params)
        self.transform: BoxCox | None = method.inputs.transform
        self.lambda_note = ""  # Empty unless lambda was estimated.
        self._log_jacobian = 0.0
        if self.transform is not None and not optimum.exact:
            self._log_jacobian = log_jacobian(self.transform, self.system, method.data.values)
        loglik, nobs = loglik + self._log_jacobian, method.terms(params)
        if (diffuse := method.known_diffuse) is None:
            diffuse, family = int(self.system.diffuse.sum()), self.system.family
            if family is not None and "exposure" in given_late(family):  # It may be zero.
                nobs = int(np.count_nonzero(family.evidence(method.data.values)[0].observed))
        size, free = len(optimum.free) + diffuse, set(optimum.free)
        stderr = self.stderr if optimum.measured else {}
        loose = [name for name, error in stderr.items() if math.isinf(error) and name not in optimum.idle]
        loose += [] if optimum.exact else optimum.idle
        self.report = Report(
            loglik=loglik,
            loglik_se=loglik_se,
            aic=2 * size - 2 * loglik,
            bic=size * math.log(nobs) - 2 * loglik,
            nobs=nobs,
            converged=not optimum.problem,
            message=f"did not converge: {optimum.problem}" if optimum.problem else "converged",
            method=method.name,
            stderr=stderr,
            at_bound=optimum.at_bound,
            fixed=tuple(name for name in params if name not in free),
        )
        self.doubts = [doubt] if doubt else []
        if optimum.problem:
            self.doubts.append(f"the fit {self.report.message}")
        if optimum.exact:
            self.doubts.append(exact_fit_warning(method.data, optimum.exact))
        if loose:
            self.doubts.append(f"the likelihood does not determine {some_of(loose)}: it is flat along them")
        if method.blueprint.coefficients and (idle := _idle(self.system)):
            self.doubts.append(f"the data says nothing of the effect of {idle}, which is zero throughout")
        if not optimum.exact and not self.report.fixed and is_constant(method.data.values) and self.system.gaussian:
            self.doubts = [CONSTANT_WARNING]  # It is the cause of any other.

    @property
    def method(self) -> Method:
        return self._method

    def count_lambda(self, note: str) -> None:
        """Take the transform's lambda for one more estimate."""
        report, self.lambda_note = self.report, note
        self.report = report._replace(aic=report.aic + 2, bic=report.bic + math.log(report.nobs))

    @cached_property
    def optimum(self) -> Optimum:
        if not self.found.measured:
            self.found = resting(self.method.measured(self._as_searched), self._held)
        return self.found

    @cached_property
    def _jacobian(self) -> Floats:
        return self.optimum.jacobian(self.optimum.vector)

    @cached_property
    def stderr(self) -> Params:
        stderr = dict(zip(self.params, self.errors(self._jacobian).tolist(), strict=True))
        return stderr | dict.fromkeys(self.optimum.at_bound, math.nan) | dict.fromkeys(self.optimum.idle, math.inf)

    def latest_report(self) -> Report:
        """With the standard errors, if they have been asked for since the fit."""
        return self.report._replace(stderr=self.stderr) if self.found.measured else self.report

    @cached_property
    def system(self) -> System:
        return self._method.system(self.params)

    @cached_property
    def tail(self) -> Tail:
        tail = Tail.of(self.method, self.params)
        return replace(tail, loglik=tail.loglik + self._log_jacobian)

    @cached_property
    def gradient(self) -> Params:
        names = [name for name in self.optimum.free if name not in self.optimum.at_bound]
        rows = [list(self.params).index(name) for name in names]
        slopes = np.linalg.lstsq(self._jacobian[rows].T, self.optimum.slopes, rcond=0)[0].tolist() if names else []
        return dict(zip(names, slopes, strict=True))

    @cached_property
    def coefficients(self) -> dict[str, tuple[float, float]]:
        """The estimate and the standard error of each state that is a constant."""
        if not (states := self.method.blueprint.coefficients):
            return {}
        mean, cov = self.method.last_state(self.params)
        return {self.system.state_names[j]: (float(mean[j]), float(np.sqrt(cov[j, j]))) for j in states}

    def tables(self) -> dict[str, Table]:
        """The matrices among the parameters, with standard errors if those have been worked out."""

        def delta(function: Callable[[Params], Floats]) -> Floats:
            return self.errors(self.optimum.jacobian(function))

        matrices, stderr = self.method.blueprint.matrices, self.latest_report().stderr
        return {matrix.name: table_of(matrix, self.params, stderr, delta) for matrix in matrices}

    def summary(self) -> str:
        report = self.latest_report()
        if not self.found.measured:
            verdict = "Converged: the likelihood has stopped rising." if report.converged else "Not converged."
            search = f"{verdict} Standard errors are on request: fit.stderr works them out, and they then show here."
        elif not self.method.smooth_surface and self.optimum.free:
            search = response_report(report)
        else:
            search = search_report(report, self.gradient, self.optimum.peaks, self.covariance_kind)
        scales = [] if self.transform is None else [transform_note(self.transform, self.lambda_note)]
        if ranges := [f"{name} from {low:g} to {high:g}" for name, (low, high) in self.bounds.items()]:
            search += f" Bounds: {some_of(ranges)}."
        notes = [search, *scales, *self.method.notes, *(f"Warning: {doubt}." for doubt in self.doubts)]
        return summarise(self.method, self.params, report, self.coefficients, notes, self.tables())

    def inverse(self, kind: str) -> Floats:
        """The covariance of the estimate, along the optimum's own directions."""
        optimum = self.optimum
        if kind == "hessian" or not optimum.neighbours:
            return optimum.inverse
        scores = optimum.jacobian(self.method.contributions)
        outer = scores.T @ scores
        return np.linalg.pinv(outer, hermitian=True) if kind == "opg" else optimum.inverse @ outer @ optimum.inverse

    def covariance(self, kind: str | None = None) -> Floats:
        inverse = self.inverse(choice("kind", kind or self.covariance_kind, COVARIANCES))
        return self._jacobian @ inverse @ self._jacobian.T

    def errors(self, jacobian: Floats) -> Floats:
        return self.optimum.errors(jacobian, self.inverse(self.covariance_kind))

    def smooth(self, **options: Any) -> Smoothing:
        return self._presented(self.method.smooth(self.params, **self.method.checked(options)))

    def filter(self, **options: Any) -> Filtering:
        return self._presented(self.method.filter(self.params, **self.method.checked(options)))

    def _presented(self, result: AResult) -> AResult:
        """With the likelihood of the data itself, and no claim to know what rests on a missing regressor."""
        if self._log_jacobian:
            result = changed(result, loglik=result.loglik + self._log_jacobian)
        return with_gaps(result, undetermined(self.model, self.method.inputs, self.params))

    def components(self, kind: str, **options: Any) -> dict[str, Estimate]:
        smoothed = choice("kind", kind, ("smoothed", "filtered")) == "smoothed"
        return self.parts_of(self.smooth(**options).state if smoothed else self.filter(**options).filtered)

    def parts_of(self, state: Estimate) -> dict[str, Estimate]:
        named = self.method.blueprint.components
        found = parts.components(named, self.system, state)
        if (unknown := undetermined(self.model, self.method.inputs, self.params)) is not None:
            for name, (states, series) in named.items():
                if series is not None:
                    loaded = unknown.loadings[:, series, states].any(axis=1, keepdims=True)
                    found[name] = undetermined_at(found[name], np.asarray(loaded))
        return found


class Loaded(Fitted):
    """As it comes back from a file: all of its numbers, but none of its data."""

    def __init__(self, record: dict[str, Any], tail: Tail) -> None:
        self.model, self.params, self.tail = tail.model, tail.params, tail
        self.transform, self.lambda_note = tail.inputs.transform, record.get("lambda_note", "")
        self.bounds = {name: (float(low), float(high)) for name, (low, high) in record.get("bounds", {}).items()}
        report = Report(*(record[name] for name in Report._fields))
        self.report = report._replace(at_bound=tuple(report.at_bound), fixed=tuple(report.fixed))
        self.coefficients = {name: (value, error) for name, (value, error) in record["coefficients"].items()}
        self.found = Optimum.unmeasured(tail.params, [], (), "", record.get("trace", ()))
        if record["covariance"] is not None:
            self.found = replace(Optimum.of_covariance(tail.params, record["covariance"]), trace=self.found.trace)
            self.stderr, self.gradient = report.stderr, record["gradient"]
        self._tables = {name: Table(**table) for name, table in record.get("matrices", {}).items()}
        self.covariance_kind, self._summary = record["covariance_kind"], record["summary"]
        self.system = tail.model.blueprint(tail.inputs).build(tail.params)  # If it varies, over the last times alone.

    @property
    def method(self) -> Method:
        raise InputError(_NO_DATA)

    @cached_property
    def optimum(self) -> Optimum:
        if not self.found.measured:
            raise InputError(_NO_ERRORS)
        return self.found

    def tables(self) -> dict[str, Table]:
        return self._tables

    def summary(self) -> str:
        return str(self._summary)

    def inverse(self, kind: str) -> Floats:
        if kind != self.covariance_kind:
            raise InputError(_NO_DATA)
        return self.optimum.inverse


def _idle(system: System) -> str:
    matrices = linear(system).matrices
    return listed(matrices, positions(idle_regressors(matrices) & matrices.diffuse))


class _Maximum(NamedTuple):
    params: Params
    method: Method
    optimum: Optimum


def estimate(
    case: Case,
    start: Any,
    fixed: Any,
    asked: Asked,
    covariance: str | None,
    effort: Effort | None = None,
    bounds: Any = None,
) -> Fitted:
    """Check the request, and find the maximum within any bounds."""
    blueprint = case.blueprint
    fixed, bounds = checked_values("fixed", fixed, blueprint.parameters), checked_bounds(bounds, blueprint.parameters)
    if covariance is not None:
        choice("covariance", covariance, COVARIANCES)
    listed: Sequence[Any] = start if isinstance(start, list | tuple) else [start]
    starts = [checked_values("start", values, blueprint.parameters) for values in listed]
    require_inside("fixed", fixed, bounds)
    for values in starts:
        require_inside("start", values, bounds)

    def holding(starts: Sequence[Params], held: Params) -> _Maximum:
        for joint in blueprint.joints:  # A search enforces only those in which it can move.
            if held.keys() & set(joint.names) and (fixed | held).keys() >= set(joint.names):
                joint.reduce([(fixed | held)[name] for name in joint.names])
        if all(len(start) == len(blueprint.parameters) for start in starts):
            starts = admissible(list(starts), blueprint.joints, fixed | held)
        return _maximum(case, starts, fixed | held, asked, covariance, effort)

    with np.errstate(all="ignore"):
        found, held = _maximum(case, starts, fixed, asked, covariance, effort), Params()
        if bounds:
            found, held = Bounded(bounds, fixed, found.method, holding).best(found, starts)
        return Fitted(found.method, found.optimum, covariance or found.method.covariance, bounds, tuple(held))


def _maximum(
    case: Case, starts: Sequence[Params], fixed: Params, asked: Asked, covariance: str | None, effort: Effort | None
) -> _Maximum:
    """Choose a method, and have it search."""
    blueprint, y = case.blueprint, case.data.values
    if fixed or any(starts) or (rough := blueprint.rough_start(y)) is None:
        search = Search.of(blueprint, y, fixed, starts)
    else:
        first = blueprint.first_values(y, rough)
        search = Search(blueprint, [first], 1, first, fixed, rough=True)
    if case.inputs.transform is not None and not blueprint.build(search.starts[0]).gaussian:
        raise InputError(
            "transform was given for a model that has a family, is nonlinear or switches, or whose variances "
            "depend on the data; expected a linear Gaussian model, or y transformed beforehand"
        )
    method = choose_method(case, search.starts[0], asked)
    if effort is not None:
        search = search._replace(effort=_checked(effort, method, covariance))
    observed, free = np.count_nonzero(~np.isnan(y)), len(search.typical) - len(fixed)
    if observed <= free:
        raise InputError(f"y has {observed} observed values; expected more than the {free} parameters to estimate")
    if not any(starts):
        search = search._replace(screened=blueprint.screen(y, list(search.starts), fixed), own=True)
    optimum = method.maximise(search)
    if covariance is not None and not optimum.measured:  # That is a request for standard errors.
        optimum = method.measured(optimum)
    return _Maximum(optimum.params, method, optimum)


def _checked(effort: Effort, method: Method, covariance: str | None) -> Effort:
    sizes = given(particles=effort.particles, iterations=effort.iterations, starts=effort.starts)
    for name, size in sizes.items():
        taken = {"starts": method.takes_starts, "iterations": method.takes_iterations}.get(name)
        if not method.takes_effort and not taken:
            takers = "'if2' or 'em'" if name == "iterations" else "'if2'"
            raise InputError(f"{name} was given for a fit by {method.label}; expected it only with method={takers}")
        count(name, size, least=16 if name == "particles" else 1)
    if method.takes_effort and covariance not in (None, "hessian"):
        raise InputError(f"covariance is {covariance!r}, which needs Kalman innovations; expected 'hessian' with 'if2'")
    return effort


class FitHandle:
    """The base of `Fit`, by which the floors below it know one."""

    _fitted: Fitted


def fitted_of(fit: object, expected: str = "a Fit") -> Fitted:
    if not isinstance(fit, FitHandle):
        raise InputError(f"fit is a {type(fit).__name__}; expected {expected}")
    return fit._fitted

"""`Ridge`: the searches of a profile, each with one parameter held at a value, and how they are run."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm._core.errors import held_warnings
from ssm._core.parameters import Params, admissible
from ssm._inference.bounded import Bounded
from ssm._inference.fitted import Fitted
from ssm._inference.likelihood.maximise import Search
from ssm._inference.likelihood.method import Method, Refit
from ssm._inference.likelihood.space import NEAREST


class Job(NamedTuple):
    """All that one search depends on."""

    value: float | None  # None leaves the parameter free.
    starts: tuple[Params, ...]  # It climbs from the likeliest. With none, from all of the model's own.
    branch: int = 0  # Searches that go on from each other follow one local maximum, and share a number.
    seed: int = 0


class Point(NamedTuple):
    job: Job
    value: float
    params: Params
    loglik: float  # -inf if the model rejects the value,
    loglik_se: float = 0.0
    problem: str = ""  # and then this is its reason.


class Ridge:
    """It pickles if the model does.

    bounds : those of the parameter, and `limits` the nearest values to them that an estimate may take.
    step : a standard error, or if there is none a guess at one.
    """

    def __init__(self, fitted: Fitted, name: str) -> None:
        self.method, self.name, self.estimate = fitted.method, name, fitted.params
        self.fixed = {each: fitted.params[each] for each in fitted.report.fixed}
        blueprint, y, value = self.method.blueprint, self.method.data.values, fitted.params[name]
        self.ranges = {item.name: (item.lower, item.upper) for item in blueprint.parameters}
        for joint in blueprint.joints:
            if len(joint.names) == 1 and math.isfinite(joint.limit):
                self.ranges[joint.names[0]] = -joint.limit, joint.limit
        self.given_bounds = fitted.bounds
        for each, (lower, upper) in fitted.bounds.items():
            self.ranges[each] = max(lower, self.ranges[each][0]), min(upper, self.ranges[each][1])
        lower, upper = self.bounds = self.ranges[name]
        margin = NEAREST * (upper - lower) / 2 if math.isfinite(upper - lower) else 0.0
        self.limits = min(lower + margin, value), max(upper - margin, value)
        self.typical = blueprint.first_values(y, blueprint.starts(y, self.fixed)[0]) | self.fixed

        self.step, self.slopes = fitted.stderr[name], dict.fromkeys(self.estimate, 0.0)
        if 0 < self.step < math.inf:
            column = fitted.covariance()[list(self.estimate).index(name)]
            self.slopes = dict(zip(self.estimate, np.nan_to_num(column / self.step**2).tolist(), strict=True))
        else:
            self.step = 0.1 * (max(abs(value), abs(self.typical[name])) or 1.0)
        self.step = min(self.step, (upper - lower) / 4)

    def along(self, params: Params, slopes: Params, value: float) -> Params:
        """From `params` in a straight line to `value`. Any other that would leave its range stays where it is."""
        moved = {}
        for name, start in params.items():
            end = start + slopes[name] * (value - params[self.name])
            moved[name] = end if self.ranges[name][0] < end < self.ranges[name][1] else start
        return moved | {self.name: value}

    def top(self) -> Point:
        """The estimate itself, on a smooth surface."""
        with np.errstate(all="ignore"), held_warnings():
            loglik = copy.copy(self.method).loglik(self.estimate)
        return Point(Job(None, (self.estimate,)), self.estimate[self.name], self.estimate, loglik)

    def search(self, job: Job) -> Point:
        fixed = self.fixed if job.value is None else self.fixed | {self.name: job.value}
        method = copy.copy(self.method)  # A search leaves its marks on a method.

        def holding(starts: Sequence[Params], held: Params) -> Refit:
            return method.refit(self._request(method, starts, fixed | held), job.seed)

        with np.errstate(all="ignore"), held_warnings():
            method.system(self.estimate)  # The first system settles which states are diffuse.
            try:
                found = holding(job.starts, {})
                if self.given_bounds:
                    bounded = Bounded(self.given_bounds, fixed, method, holding)
                    found = bounded.best(found, job.starts, scan=not job.starts).found
            except (ValueError, ArithmeticError) as error:
                found = Refit((job.starts or (self.estimate,))[-1] | fixed, -math.inf, problem=str(error))
        if not math.isfinite(found.loglik):
            found = found._replace(loglik=-math.inf)
        return Point(job, found.params[self.name], *found)

    def _request(self, method: Method, starts: Sequence[Params], fixed: Params) -> Search:
        blueprint, y = method.blueprint, method.data.values
        for joint in blueprint.joints:  # A search enforces only those in which it can move.
            if self.name in joint.names and fixed.keys() >= set(joint.names):
                joint.reduce([fixed[name] for name in joint.names])
        if not starts:
            search = Search.of(blueprint, y, fixed)
            return search._replace(screened=blueprint.screen(y, list(search.starts), fixed), own=True)
        starts = admissible([start | fixed for start in starts], blueprint.joints, fixed)
        best = max(starts, key=lambda start: _height(method, start, fixed)) if len(starts) > 1 else starts[0]
        return Search(blueprint, [best], 1, self.typical | fixed, fixed)


def _height(method: Method, params: Params, fixed: Params) -> float:
    try:
        for joint in method.blueprint.joints:
            if not fixed.keys() >= set(joint.names):
                joint.reduce([params[name] for name in joint.names])
        loglik = method.loglik(params)
    except (ValueError, ArithmeticError):
        return -math.inf
    return loglik if math.isfinite(loglik) else -math.inf


def _search(ridge: Ridge, job: Job) -> Point:
    return ridge.search(job)


def run(ridge: Ridge, jobs: Sequence[Job], executor: Any, keep: Callable[[Point], object]) -> None:
    """Hand each job's point to `keep`, in order. Ctrl-C hands over those that have finished, and then propagates."""
    if executor is None:
        for job in jobs:
            keep(ridge.search(job))
        return
    waiting = [executor.submit(_search, ridge, job) for job in jobs]
    try:
        while waiting:
            point = waiting[0].result()
            waiting.pop(0)
            keep(point)
    except BaseException:
        for future in waiting:
            if not future.done():
                future.cancel()
            elif not future.cancelled() and future.exception() is None:
                keep(future.result())
        raise

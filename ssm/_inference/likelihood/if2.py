"""Maximum likelihood for a nonlinear model: iterated filtering from several starts, and then a response surface.

Iterated filtering finds the neighbourhood of the peak, but its particles only have a chart of `build`, and it says
little of the peak's shape. So all that is reported comes from plain filters of the systems that `build` itself returns.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ssm._core.checks import count, generator
from ssm._core.errors import InputError
from ssm._core.jobs import finished
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.parameters import Params
from ssm._core.results import Forecast
from ssm._core.systems import System
from ssm._core.threads import in_order, progress_bar, thread_count
from ssm._engines.particle.engine import ParticleResult, particle_filter
from ssm._engines.particle.iterated import whole_blocks
from ssm._inference.likelihood.chart import Line
from ssm._inference.likelihood.filters import Filters, affordable
from ssm._inference.likelihood.iterating import Climb, Start, Trace, built, first_spread, scattered, search_from
from ssm._inference.likelihood.maximise import STEP, Effort, Optimum, Search
from ssm._inference.likelihood.method import Asked, Case, Method, Refit
from ssm._inference.likelihood.replicated import mean_likelihood
from ssm._inference.likelihood.response import Peak, find_peak
from ssm_kernels.compile import Floats

_STARTS, _ITERATIONS, _PARTICLES = 4, 60, 1024
_QUIET, _TOO_NOISY = 0.2, 1.5  # Standard deviations of one filter's log-likelihood: the aim, and the limit.
_WORK = 400_000  # Particles times rows in one filter, beyond which only noise above _BEARABLE adds particles.
_BEARABLE, _MOST_PARTICLES = 0.7, 32_768
_RUNS = 20  # Behind the likelihood that is reported.
_SAME_PEAK = 1.5  # Iterated filtering ends within this of the top that it was climbing.


class Traces(NamedTuple):
    """What `ssm.plots.trace` shows."""

    names: list[str]
    values: list[Floats]  # For each start, (1 + passes, k).
    logliks: list[Floats]  # For each start, (passes,).


class Iterated(Method):
    name = "if2"
    noisy, smooth_surface, takes_effort = True, False, True

    def __init__(self, case: Case, asked: Asked) -> None:
        super().__init__(case, asked)
        if asked.draws is not None:
            raise InputError(f"draws is {asked.draws}; expected particles= for a Nonlinear system")
        seed = asked.seed
        self.seed = seed if isinstance(seed, int) and seed >= 0 else int(generator(seed).integers(2**31))
        self.settings, self.label = Asked(self.name, None, self.seed), f"iterated filtering (IF2, seed {self.seed})"
        self.traces: Traces | None = None
        self._particles = _PARTICLES  # As many as the estimate was found to need.
        self._assessed: tuple[Params, tuple[float, float, str]] | None = None

    def __reduce__(self) -> Any:
        remake, arguments, state = super().__reduce__()
        return remake, arguments, state | {"traces": self.traces, "_particles": self._particles}

    @staticmethod
    def suits(system: System) -> bool:
        return isinstance(system, NonlinearSystem)

    def loglik(self, params: Params) -> float:
        return self.assess(params)[0]

    def assess(self, params: Params) -> tuple[float, float, str]:
        if self._assessed is None or self._assessed[0] != params:
            filters = Filters(self.system, self.data, self._particles, np.random.default_rng([self.seed, 1]))
            self._assessed = params, _replicated(filters, params, _RUNS)
        return self._assessed[1]

    def maximise(self, search: Search) -> Optimum:
        effort = search.effort
        with progress_bar(effort.progress, None, "iterated filtering", "filter") as report:
            run = _Run(self, search, np.random.default_rng(self.seed), report)
            optimum, assessed = run.whole()
        self._assessed, self._particles = (optimum.params, assessed), run.filters.particles
        self.notes += run.notes
        if run.traces:
            values = [np.array([run.line.theta(x) for x in trace.x]) for trace in run.traces]
            self.traces = Traces(run.line.names, values, [trace.loglik for trace in run.traces])
        return optimum

    def refit(self, search: Search, seed: int) -> Refit:
        """One short search, as the start is near."""
        search = search._replace(effort=Effort(starts=1, iterations=_ITERATIONS // 2, threads=1))
        run = _Run(self, search, np.random.default_rng(seed), lambda done: None)
        run.filters.particles, run.batches = self._particles, 1
        optimum, (loglik, error, _) = run.whole()
        return Refit(optimum.params, loglik, error, optimum.problem)

    def filter(self, params: Params, **options: Any) -> ParticleResult:
        return particle_filter(self.system(params), self.data, **({"seed": self.seed} | options))

    def smooth(self, params: Params, **options: Any) -> Any:
        raise NotImplementedError

    def forecast(self, params: Params, future: System, steps: int, index: Any, **options: Any) -> Forecast:
        raise NotImplementedError


def _replicated(filters: Filters, params: Params, runs: int) -> tuple[float, float, str]:
    """The log-likelihood, its standard error, and any doubt of them."""
    logs = filters.logliks([params] * runs)
    if not np.isfinite(logs).any():
        assert filters.failure is not None
        raise filters.failure
    noise = float(logs.std(ddof=1)) if np.isfinite(logs).all() else math.inf
    doubt = (
        f"the log-likelihood and its standard error cannot be trusted: runs of {filters.particles:,} particles have "
        f"sd {noise:.2g}. Use more particles, or a model that allows for the outliers of y"
    )
    return *mean_likelihood(logs, noise**2), doubt if noise > _TOO_NOISY else ""


class _Run:
    """The steps of one fit."""

    def __init__(self, method: Method, search: Search, rng: np.random.Generator, report: Any) -> None:
        self._method, self._search, self._rng, self._report = method, search, rng, report
        self._effort = effort = search.effort
        self.line = Line(method.blueprint.parameters, search.starts[0], search.fixed)
        self._size = whole_blocks(count("particles", effort.particles or _PARTICLES, least=16))
        self._iterations = count("iterations", _ITERATIONS if effort.iterations is None else effort.iterations)
        self.filters = Filters(method.system, method.data, self._size, rng)
        self.filters.threads, self.filters.report = thread_count(effort.threads), report
        self.batches = 3
        self.traces: list[Trace] = []
        self.notes: list[str] = []

    def whole(self) -> tuple[Optimum, tuple[float, float, str]]:
        if self.line.names:
            try:
                optimum = self._estimate()
                assessed = _replicated(self.filters, optimum.params, _RUNS)
            except KeyboardInterrupt:
                if not self.traces:
                    raise
                return self._interrupted()
        else:
            optimum = _optimum(self.line, Peak.guessed(np.zeros(0), np.eye(0)), "")
            self._calibrate(optimum.params)
            assessed = _replicated(self.filters, optimum.params, _RUNS)
        self.notes.append(f"The log-likelihood is from {_RUNS} filters of {self.filters.particles:,} particles.")
        return optimum, assessed

    def _estimate(self) -> Optimum:
        given, wanted = [self.line.point(start) for start in self._search.starts], self._effort.starts
        wanted = count("starts", wanted) if wanted is not None else _STARTS if len(given) == 1 else len(given)
        if wanted < len(given):
            raise InputError(f"starts is {wanted}, but start has {len(given)} entries; expected at least as many")
        self._method.system(self._search.starts[0])
        self._iterate(given + [self._scattered(given[i % len(given)]) for i in range(wanted - len(given))])
        self.filters.lenient = True
        heights = self._heights(self.traces)
        if self._effort.starts is None and _agreeing(heights) < 2:  # Let others confirm the best, or pass it.
            best = self.traces[int(heights.argmax())].estimate
            self._iterate([self._scattered(best) for _ in range(_STARTS)])
            heights = np.append(heights, self._heights(self.traces[-_STARTS:]))
        if not np.isfinite(heights).any():
            raise InputError(
                f"no start led to parameters at which the filter can follow y ({self.filters.failure}); "
                "expected a start nearer to the data"
            )

        best = self.traces[int(np.argmax(heights - self._turned(given[0])))]
        noise = self._calibrate(self.line.params(best.estimate))
        peak = self._polished(best, noise)
        agreeing = _agreeing(heights)
        problem = ""
        if noise > _TOO_NOISY:
            problem = (
                f"the log-likelihood of {self.filters.particles:,} particles is too noisy (sd {noise:.2g}) to find its "
                "peak; use more particles"
            )
        elif peak.rise:
            problem = "the likelihood still rises beyond the estimate; fit again with start=fit.params"
        elif agreeing < min(2, len(heights)):
            problem = (
                f"only one of {len(heights)} starts came near this maximum, so there may be a higher one; "
                "fit again with more starts or iterations"
            )
        self.notes.append(
            f"{agreeing} of {len(heights)} starts came within {_SAME_PEAK} of the best, each by {self._iterations} "
            f"iterations of {self._size:,} particles."
        )
        peak = self._along_any_ridge(peak, heights)
        return _optimum(self.line, self._on_its_bounds(peak), problem)

    def _turned(self, start: Floats) -> Floats:
        """A penalty on starts that ended with other signs than the user's. A standard deviation without a bound has
        two peaks, and the user expects the one on their own side."""
        turned = [(trace.estimate * start < 0)[~self.line.bounded].any() for trace in self.traces]
        return np.where(turned, _SAME_PEAK / 2, 0)

    def _scattered(self, x: Floats) -> Floats:
        return scattered(self._method, self.line, x, self._rng)

    def _iterate(self, points: list[Floats]) -> None:
        """Add a trace for each start. Ctrl-C adds what there is."""
        seeds = self._rng.integers(2**63, size=len(points)).tolist()
        starts = [
            Start(self._method, self.line, x, first_spread(self.line, x), self._size, self._iterations, seed)
            for x, seed in zip(points, seeds, strict=True)
        ]
        if self._effort.executor is not None:
            for trace in finished(self._effort.executor, search_from, starts):
                self.traces.append(trace)
                self._report(self._iterations)
            return
        climbs = [Climb(start) for start in starts]
        try:
            while climbs[0].done < self._iterations:
                for passes in in_order(Climb.advance, climbs, min(self.filters.threads, len(climbs))):
                    self._report(passes)
        finally:
            self.traces += [climb.trace() for climb in climbs if climb.done]

    def _heights(self, traces: list[Trace]) -> Floats:
        logs = self.filters.logliks([self.line.params(trace.estimate) for trace in traces for _ in range(4)])
        return np.logaddexp.reduce(logs.reshape(-1, 4), axis=1) - math.log(4)

    def _calibrate(self, params: Params) -> float:
        filters = self.filters
        if self._effort.particles is not None:
            return filters.calibrate(params, _QUIET, filters.particles)
        cheap = max(filters.particles, affordable(built(self._method, params), len(self._method.data.values), _WORK))
        filters.particles = max(filters.particles, min(cheap, 4 * _PARTICLES))
        noise = filters.calibrate(params, _QUIET, cheap)
        return noise if noise < _BEARABLE else filters.calibrate(params, _BEARABLE, _MOST_PARTICLES)

    def _rough(self, trace: Trace) -> tuple[Floats, Floats]:
        """The estimate of one start and a root of its covariance, on the natural scale."""
        slopes = self.line.slopes(trace.estimate)
        return self.line.theta(trace.estimate), slopes[:, None] * np.linalg.cholesky(trace.covariance)

    def _polished(self, trace: Trace, noise: float) -> Peak:
        def heights(points: Floats) -> Floats:
            return self.filters.logliks([self.line.named(theta) for theta in points])

        if not noise < 4 * _TOO_NOISY:
            return Peak.guessed(*self._rough(trace))
        bounds = self.line.lower, self.line.upper
        return find_peak(heights, *self._rough(trace), bounds, noise, self.batches, self._rng)

    def _along_any_ridge(self, peak: Peak, heights: Floats) -> Peak:
        """A ridge that bends away from the peak is longer than the curvature there can tell. Starts that ended on it
        show how long: the variance is widened until a quadratic would put them as high as they are."""
        extent = np.linalg.norm(peak.axes, axis=1)
        units = np.where(extent > 0, extent, np.inf)
        variance, onto_axes = peak.variance.copy(), np.linalg.pinv(peak.axes / units[:, None])
        for trace, height in zip(self.traces, heights, strict=True):
            theta, fall = self.line.theta(trace.estimate), heights.max() - height
            mirrored = ~self.line.bounded & (np.abs(theta + peak.theta) < np.abs(theta - peak.theta) / 2)
            away = np.where(peak.flat, 0, onto_axes @ ((np.where(mirrored, -theta, theta) - peak.theta) / units))
            if fall < _SAME_PEAK and away @ np.linalg.pinv(variance) @ away / 2 > 4 * (fall + 1):
                variance += np.outer(away, away) / (2 * (fall + 0.5))
        if not np.array_equal(variance, peak.variance):
            self.notes.append(
                "Starts far apart are nearly as likely, so the maximum is a ridge or one of several. The standard "
                "errors have been widened to span them; profile() gives better intervals."
            )
        return peak._replace(variance=variance)

    def _on_its_bounds(self, peak: Peak) -> Peak:
        """An estimate may rest on a single bound, if the filter can run there."""
        lower, upper = self.line.lower, self.line.upper
        single = peak.at_bound & (np.isinf(lower) | np.isinf(upper))
        theta = np.where(single, np.where(np.isinf(upper), lower, upper), peak.theta)
        if single.any() and np.isfinite(self.filters.logliks([self.line.named(theta)] * 2)).all():
            return peak._replace(theta=theta)
        return peak

    def _interrupted(self) -> tuple[Optimum, tuple[float, float, str]]:
        best = max(self.traces, key=lambda trace: trace.loglik[-3:].mean())
        problem = (
            f"it was interrupted after {len(best.loglik)} iterations, so the estimates and their errors are rough; "
            "go on with start=fit.params"
        )
        optimum = _optimum(self.line, Peak.guessed(*self._rough(best)), problem)
        self.filters.particles = self._size
        return optimum, _replicated(self.filters, optimum.params, 4)


def _agreeing(heights: Floats) -> int:
    return int(np.sum(heights > heights.max() - _SAME_PEAK))


def _optimum(line: Line, peak: Peak, problem: str) -> Optimum:
    # Noise tilts a flat direction a little towards parameters that are well determined.
    extent = np.linalg.norm(peak.axes, axis=1, keepdims=True)
    axes = np.where(peak.flat & (np.abs(peak.axes) < 0.4 * extent), 0, peak.axes)
    room = np.minimum(peak.theta - line.lower, line.upper - peak.theta)[:, None]
    steps = STEP / np.maximum(1, np.max(STEP * np.abs(axes) / np.where(room > 0, room, np.inf), axis=0, initial=0))
    moves = (axes * steps / 2).T
    neighbours = [(line.named(peak.theta - move), line.named(peak.theta + move)) for move in moves]
    at_bound, idle = (tuple(np.array(line.names)[flags].tolist()) for flags in (peak.at_bound, peak.idle))
    inverse, flat = (peak.variance + peak.noise) / np.outer(steps, steps), np.eye(len(moves))[:, peak.flat]
    shape = neighbours, peak.slope * steps, inverse, flat
    return Optimum(line.named(peak.theta), line.names, at_bound, problem, [], *shape, idle=idle)

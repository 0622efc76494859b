"""From starting values to an `Optimum`, for a nonlinear model: iterated filtering, and then a response surface.

Iterated filtering finds the neighbourhood of the peak, but its particles only have a chart of `build`, and it says
little of the peak's shape. So all that is reported comes from plain filters of the systems that `build` itself returns.
"""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ssm._core.errors import InputError
from ssm._core.jobs import finished
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.parameters import Params
from ssm._core.threads import in_order, thread_count
from ssm._engines.particle.iterated import whole_blocks
from ssm._inference.likelihood.chart import Line, numbers_of
from ssm._inference.likelihood.filters import RUNS, TOO_NOISY, Assessment, Filters, affordable
from ssm._inference.likelihood.iterating import Climb, Start, Trace, built, search_from
from ssm._inference.likelihood.maximise import STEP, Optimum, Search
from ssm._inference.likelihood.method import Method
from ssm._inference.likelihood.response import Peak, find_peak
from ssm._inference.likelihood.scattering import Place, scattered, starting_points
from ssm_kernels.compile import Flags, Floats

STARTS, ITERATIONS, PARTICLES = 4, 60, 1024
_QUIET, _BEARABLE = 0.2, 0.7  # Standard deviations of one filter's log-likelihood.
_WORK = 400_000  # The first is sought up to so many moves of a particle in one filter.
_MOST_PARTICLES = 32_768
_BATCHES = 3  # Of points behind the response surface.
_REPEATS = 4  # Filters behind the height at which a start ended.


class NoisySearch:
    def __init__(
        self, method: Method, search: Search, rng: np.random.Generator, report: Callable[[int], object]
    ) -> None:
        self._method, self._search, self._effort, self._rng, self._report = method, search, search.effort, rng, report
        self.line = Line(method.blueprint.parameters, search.starts[0], search.fixed)
        self._size = whole_blocks(search.effort.particles or PARTICLES * max(1, -(-len(self.line.names) // 4)))
        self._iterations = search.effort.iterations or ITERATIONS
        self.filters = Filters(method.system, method.data, self._size, rng)
        self.filters.threads, self.filters.report = thread_count(search.effort.threads), report
        self.brief = False  # For a point of a profile: fewer filters, and no more particles than they have.
        self.traces: list[Trace] = []
        self.notes: list[str] = []

    def whole(self) -> tuple[Optimum, Assessment]:
        built(self._method, self._search.starts[0])  # An error here is the user's to see.
        if self.line.names:
            peak, problem, assessment = self._estimate()
        else:
            peak, problem = Peak.guessed(np.zeros(0), np.eye(0)), ""
            assessment = self.filters.assess(self.line.named(peak.theta), self._calibrate(self.line.named(peak.theta)))
        self.notes.append(f"The log-likelihood is from {RUNS} filters of {self.filters.particles:,} particles.")
        return _optimum(self.line, peak, problem), assessment

    def so_far(self) -> tuple[Optimum, Assessment]:
        """After Ctrl-C."""
        best = max(self.traces, key=lambda trace: trace.loglik[-3:].mean())
        problem = (
            f"it was interrupted after {len(best.loglik)} iterations, so the estimates and their errors are rough; "
            "go on with start=fit.params"
        )
        optimum = _optimum(self.line, Peak.guessed(*self._rough(best)), problem)
        self.filters.particles = self._size
        return optimum, self.filters.assess(optimum.params, runs=_REPEATS)

    def _estimate(self) -> tuple[Peak, str, Assessment]:
        given = [self.line.point(start) for start in self._search.starts]
        wanted = self._effort.starts or (STARTS if len(given) == 1 else len(given))
        if wanted < len(given):
            raise InputError(f"starts is {wanted}, but start has {len(given)} entries; expected at least as many")
        places = starting_points(self._method, self.line, given, wanted, self.filters, self._rng)
        self._iterate(places)
        self.filters.lenient = True  # The functions have been seen to work.
        heights = self._heights(self.traces)
        if not np.isfinite(heights).any():
            raise InputError(
                f"no start led to parameters at which the filter can follow y ({self.filters.failure}); "
                "expected a start nearer to the data"
            )

        # A standard deviation without a bound has two peaks, and the user expects the one on their own side.
        turned = [(trace.estimate * given[0] < 0)[~self.line.bounded].any() for trace in self.traces]
        best = self.traces[int(np.argmax(heights - np.array(turned)))]
        peak, assessment = self._polished(best)
        if assessment.noise > 1.5 * _BEARABLE and self._may_grow and self.filters.particles < _MOST_PARTICLES:
            # A small pilot can miss the rare runs that lie far from the rest.
            self.filters.particles = min(4 * self.filters.particles, _MOST_PARTICLES)
            peak, assessment = self._polished(best)
        noise = min(assessment.noise, TOO_NOISY)
        # Iterated filtering ends within about this of the top that it was climbing.
        near = 1 + 0.3 * len(self.line.names) + noise * math.sqrt(self.filters.particles / self._size)
        heights = self._heights(self.traces)
        if self._effort.starts is None and (np.sum(heights > assessment.loglik - near) < 2 or peak.rise):
            x = self.line.point(self.line.named(peak.theta))  # Let further starts confirm it, or pass it.
            errors = np.sqrt(peak.covariance().diagonal())
            place = Place(x, np.where(self.line.bounded | (errors == 0), places[0].spread, 3 * errors))
            self._iterate([scattered(self._method, self.line, place, self._rng) for _ in range(STARTS)])
            heights = np.append(heights, self._heights(self.traces[-STARTS:]))
        if heights.max() > assessment.loglik + 2 * assessment.error + 1.5 * noise + 0.1:
            again = self._polished(self.traces[int(heights.argmax())])
            peak, assessment = max((peak, assessment), again, key=lambda found: found[1].loglik)

        falls = assessment.loglik - heights
        agreeing = int(np.sum(falls < near))
        self.notes.append(
            f"{agreeing} of {len(falls)} starts came within {near:.1f} of this maximum, each by {self._iterations} "
            f"iterations of {self._size:,} particles."
        )
        problem = self._problem(peak, assessment.noise, falls, agreeing)
        return self._along_any_ridge(peak, falls), problem, assessment

    def _problem(self, peak: Peak, noise: float, falls: Floats, agreeing: int) -> str:
        if noise > TOO_NOISY:
            return (
                f"the log-likelihood of {self.filters.particles:,} particles is too noisy (sd {noise:.2g}) to find its "
                "peak; use more particles"
            )
        if noise > _BEARABLE and not self.brief and (outlier := self._outlier(peak)):
            return outlier
        if peak.rise:
            return "the likelihood still rises beyond the estimate; fit again with start=fit.params"
        if falls.min() < -0.5 - 2 * noise:
            return f"one start ended {-falls.min():.2g} higher, but no peak was found there; use more particles"
        if agreeing < 2 <= len(falls):
            return (
                f"only {agreeing} of {len(falls)} starts came near this maximum, so there may be a higher one; "
                "fit again with more starts or iterations"
            )
        return ""

    def _outlier(self, peak: Peak) -> str:
        """Where a handful of particles explain a value, most filters fall far short of the likelihood. They fall less
        short at parameters that make the value less of a surprise, and so the surface's peak leans towards those."""
        particles = self.filters.particles
        with suppress(ValueError, ArithmeticError):  # A run may lose every particle; `assess` tells of that.
            row, effective = self.filters.bottleneck(self.line.named(peak.theta))
            if effective < math.sqrt(particles) / 3:
                return (
                    f"only about {effective:.0f} of {particles:,} particles explain row {row} of y, which biases the "
                    "estimates; use many more particles, or a model that allows for such a value"
                )
        return ""

    def _iterate(self, points: list[Place]) -> None:
        """Add a trace for each start. Ctrl-C adds what there is."""
        seeds = self._rng.integers(2**63, size=len(points)).tolist()
        starts = [
            Start(self._method, self.line, *place, self._size, self._iterations, seed)
            for place, seed in zip(points, seeds, strict=True)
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
        logs = self.filters.logliks([self.line.params(trace.estimate) for trace in traces for _ in range(_REPEATS)])
        return np.logaddexp.reduce(logs.reshape(-1, _REPEATS), axis=1) - math.log(_REPEATS)

    @property
    def _may_grow(self) -> bool:
        return self._effort.particles is None and not self.brief

    def _calibrate(self, params: Params) -> float:
        """Settle the number of particles. Returns the noise that they leave."""
        filters = self.filters
        if not self._may_grow:
            return filters.calibrate(params, _QUIET, filters.particles)
        cheap = max(filters.particles, affordable(built(self._method, params), len(self._method.data.values), _WORK))
        filters.particles = max(filters.particles, min(cheap, 4 * PARTICLES))
        noise = filters.calibrate(params, _QUIET, cheap)
        return noise if noise < _BEARABLE else filters.calibrate(params, _BEARABLE, _MOST_PARTICLES)

    def _rough(self, trace: Trace) -> tuple[Floats, Floats]:
        """The estimate of one start and a root of its covariance, on the natural scale."""
        slopes = self.line.slopes(trace.estimate)
        return self.line.theta(trace.estimate), slopes[:, None] * np.linalg.cholesky(trace.covariance)

    def _polished(self, trace: Trace) -> tuple[Peak, Assessment]:
        """The peak near where a start ended, and its height."""

        def heights(points: Floats) -> Floats:
            return self.filters.logliks([self.line.named(theta) for theta in points])

        noise, peak = self._calibrate(self.line.params(trace.estimate)), Peak.guessed(*self._rough(trace))
        if noise < (1 if self.brief else 4) * TOO_NOISY:
            bounds = self.line.lower, self.line.upper
            peak = self._on_its_bounds(
                find_peak(
                    heights,
                    peak.theta,
                    peak.axes,
                    bounds,
                    noise,
                    1 if self.brief else _BATCHES,
                    self._rng,
                    self._idle(trace.estimate),
                )
            )
        return peak, self.filters.assess(self.line.named(peak.theta), noise, RUNS // 2 if self.brief else RUNS)

    def _idle(self, x: Floats) -> Flags:
        """The parameters of which the system takes no notice."""
        system, idle = built(self._method, self.line.params(x)), np.ones(len(x), bool)
        for j, step in itertools.product(range(len(x)), (0.1, -1, 5)):
            with suppress(ValueError, ArithmeticError):
                if idle[j]:
                    idle[j] = False  # Also if `build` refuses.
                    other = built(self._method, self.line.params(x + step * (1 + abs(x[j])) * np.eye(len(x))[j]))
                    idle[j] = _alike(system, other)
        return idle

    def _on_its_bounds(self, peak: Peak) -> Peak:
        """An estimate may rest on a single bound, if the filter can run there."""
        lower, upper = self.line.lower, self.line.upper
        single = peak.at_bound & (np.isinf(lower) | np.isinf(upper))
        theta = np.where(single, np.where(np.isinf(upper), lower, upper), peak.theta)
        if single.any() and np.isfinite(self.filters.logliks([self.line.named(theta)] * 2)).all():
            return peak._replace(theta=theta)
        return peak

    def _along_any_ridge(self, peak: Peak, falls: Floats) -> Peak:
        """A ridge that bends away from the peak is longer than the curvature there can tell. Starts that ended on it
        show how long: a standard error is widened until a quadratic would put them as high as they are."""
        errors = np.sqrt(peak.covariance().diagonal())
        wider, measured = errors.copy(), (errors > 0) & ~peak.loose()
        for trace, fall in zip(self.traces, np.maximum(falls, 0), strict=True):
            theta = self.line.theta(trace.estimate)
            mirrored = ~self.line.bounded & (np.abs(theta + peak.theta) < np.abs(theta - peak.theta) / 2)
            implied = np.abs(np.where(mirrored, -theta, theta) - peak.theta) / math.sqrt(2 * (fall + 0.5))
            if fall < 1.5:
                wider = np.where(measured & (implied > 2 * errors), np.maximum(wider, implied), wider)
        if not (widened := [name for name, flag in zip(self.line.names, wider > errors, strict=True) if flag]):
            return peak
        self.notes.append(
            "Starts far apart are nearly as likely, so the maximum is a ridge or one of several. The standard errors "
            f"of {', '.join(widened)} have been widened to span them; profile() gives better intervals."
        )
        return peak._replace(
            axes=peak.axes * np.divide(wider, errors, out=np.ones(len(errors)), where=measured)[:, None]
        )


def _alike(one: NonlinearSystem, other: NonlinearSystem) -> bool:
    if one.code() != other.code() or not np.array_equal(numbers_of(one), numbers_of(other)):
        return False
    return one.exog is None or other.exog is None or np.array_equal(one.exog.values, other.exog.values)


def _optimum(line: Line, peak: Peak, problem: str) -> Optimum:
    axes = np.where(peak.flat & ~peak.loose()[:, None], 0, peak.axes)
    room = np.minimum(peak.theta - line.lower, line.upper - peak.theta)[:, None]
    steps = STEP / np.maximum(1, np.max(STEP * np.abs(axes) / np.where(room > 0, room, np.inf), axis=0, initial=0))
    moves = (axes * steps / 2).T
    neighbours = [(line.named(peak.theta - move), line.named(peak.theta + move)) for move in moves]
    at_bound, idle = (tuple(np.array(line.names)[flags].tolist()) for flags in (peak.at_bound, peak.idle))
    inverse, flat = (peak.variance + peak.noise) / np.outer(steps, steps), np.eye(len(moves))[:, peak.flat]
    shape = neighbours, peak.slope * steps, inverse, flat
    return Optimum(line.named(peak.theta), line.names, at_bound, problem, [], *shape, idle=idle)

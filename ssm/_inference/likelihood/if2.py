"""The method "if2": maximum likelihood for a nonlinear model, by particles alone."""

from typing import Any, NamedTuple

import numpy as np

from ssm._core.checks import count, generator
from ssm._core.errors import InputError
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.parameters import MatrixJoint, Params
from ssm._core.results import Forecast
from ssm._core.systems import System
from ssm._core.threads import progress_bar, thread_count
from ssm._engines.particle import simulation
from ssm._engines.particle.engine import ParticleResult, particle_filter
from ssm._engines.particle.pooled import PooledSmoothing, pooled_smoothing
from ssm._inference.likelihood.filters import Assessment, Filters
from ssm._inference.likelihood.iterating import built
from ssm._inference.likelihood.maximise import Effort, Optimum, Search
from ssm._inference.likelihood.method import Asked, Case, Method, Refit
from ssm._inference.likelihood.noisy_search import ITERATIONS, PARTICLES, NoisySearch
from ssm_kernels.compile import Floats

_PATHS, _FORECAST_PARTICLES = 4000, 20_000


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
        self._particles = PARTICLES  # As many as the estimate was found to need.
        self._assessed: tuple[Params, Assessment] | None = None

    def __reduce__(self) -> Any:
        remake, arguments, state = super().__reduce__()
        return remake, arguments, state | {"traces": self.traces, "_particles": self._particles}

    @staticmethod
    def suits(system: System) -> bool:
        return isinstance(system, NonlinearSystem)

    def loglik(self, params: Params) -> float:
        """Of one filter."""
        return float(self._filters().logliks([params])[0])

    def assess(self, params: Params) -> tuple[float, float, str]:
        if self._assessed is not None and self._assessed[0] == params:
            return self._assessed[1][:3]
        return self._filters().assess(params)[:3]

    def _filters(self) -> Filters:
        return Filters(self.system, self.data, self._particles, np.random.default_rng([self.seed, 1]))

    def maximise(self, search: Search) -> Optimum:
        for joint in self.blueprint.joints:
            if isinstance(joint, MatrixJoint) and not set(joint.names) <= search.fixed.keys():
                raise InputError(
                    f"iterated filtering moves each parameter by itself, and cannot keep {joint!r} within its "
                    "constraint; expected method='ukf' or 'ekf', or that matrix fixed, or a factor of it as a "
                    "ParameterMatrix"
                )
        with progress_bar(search.effort.progress, None, "iterated filtering", " filters") as report:
            run = NoisySearch(self, search, np.random.default_rng(self.seed), report)
            try:
                optimum, assessment = run.whole()
            except KeyboardInterrupt:
                if not run.traces:
                    raise
                optimum, assessment = run.so_far()
        self._assessed, self._particles = (optimum.params, assessment), run.filters.particles
        self.notes += run.notes
        if run.traces:
            values = [np.array([run.line.theta(x) for x in trace.x]) for trace in run.traces]
            self.traces = Traces(run.line.names, values, [trace.loglik for trace in run.traces])
        return optimum

    def refit(self, search: Search, seed: int) -> Refit:
        """One short search, as the start is near."""
        search = search._replace(effort=Effort(starts=1, iterations=ITERATIONS // 2, threads=1))
        run = NoisySearch(self, search, np.random.default_rng(seed), lambda done: None)
        run.filters.particles, run.brief = self._particles, True
        optimum, found = run.whole()
        return Refit(optimum.params, found.loglik, found.error, optimum.problem)

    def filter(self, params: Params, **options: Any) -> ParticleResult:
        options.setdefault("seed", self.seed)
        return particle_filter(self.system(params), self.data, **options)

    def smooth(self, params: Params, **options: Any) -> PooledSmoothing:
        """`draws` is the number of paths."""
        paths, rng, threads = self._drawing(options, _PATHS)
        system, progress = built(self, params), options.get("progress")
        return pooled_smoothing(system, self.data, self._particles, paths, rng, threads, progress)

    def forecast(self, params: Params, future: System, steps: int, index: Any, **options: Any) -> Forecast:
        """`draws` is the number of particles."""
        assert isinstance(future, NonlinearSystem)
        return simulation.forecast(future, self.data, steps, index, *self._drawing(options, _FORECAST_PARTICLES))

    def _drawing(self, options: dict[str, Any], draws: int) -> tuple[int, np.random.Generator, int]:
        """Results always have their quantiles."""
        if unused := ", ".join(sorted(options.keys() - {"draws", "seed", "threads", "progress", "quantiles"})):
            raise InputError(
                f"{unused} was given for a fit by iterated filtering; expected only draws, seed or threads"
            )
        rng, threads = generator(options.get("seed", self.seed)), thread_count(options.get("threads"))
        return count("draws", options.get("draws", draws)), rng, threads

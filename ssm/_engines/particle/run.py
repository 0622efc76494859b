"""A swarm of particles, and driving the kernel through time on several threads."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ssm._core.buffers import aligned, padded, require_memory, streams
from ssm._core.errors import NumericalError
from ssm._core.matrices import square_root, tidy
from ssm._core.threads import team
from ssm._engines.particle.nonlinear import FirstState
from ssm._engines.particle.stages import Plan, Stage
from ssm_kernels.compile import Flags, Floats
from ssm_kernels.histogram import BINS
from ssm_kernels.particle.filter import advance
from ssm_kernels.particle.types import (
    BLOCK,
    CLANS,
    FAILURE,
    LIMIT,
    MOMENTS,
    NODES,
    READY,
    SPARE,
    SYSTEMATIC,
    TICKETS,
    WORN,
    Counters,
    Course,
    Extras,
    Guide,
    Swarm,
    Workspace,
)
from ssm_kernels.simd.random import PAIR
from ssm_kernels.simd.vector import LANES
from ssm_kernels.status import IMPOSSIBLE, OK, OVERFLOW

Report: TypeAlias = Callable[[int], object]  # Is told of each number of times that are done.
Share: TypeAlias = Callable[[int, int, int, Counters], None]  # Does a thread's part of the times from one to another.

SCHEMES = ("systematic", "stratified", "multinomial", "residual")  # In the order of the kernels' codes.

_BLOCKS_PER_THREAD = 2  # With fewer, waiting for each other costs the threads more than they gain.
_SPANS = 24  # Into how many parts a thread's share is cut, for others to take if it falls behind.
_BORDERS = np.array([range(1, CLANS)] * 3)
_MOST_UNEVEN = 0.2  # Beyond it, clans that were never cut show too little of the variance.
_PAUSE = 0.1  # Seconds between returns to Python, where Ctrl-C is heard.


class Settings(NamedTuple):
    size: int
    scheme: int = SYSTEMATIC
    threshold: float = 1.0  # As a share of `size`; 1 is always.
    guided: bool = False


class Record(NamedTuple):
    """What was learnt at each of some times; see `Course`."""

    level: Floats
    ess: Floats
    breadth: Floats
    kinship: Floats
    mean: Floats
    cov: Floats
    twisted: Flags

    @staticmethod
    def of(course: Course, first: int, stop: int, twisted: bool) -> "Record":
        learnt = course.level, course.ess, course.breadth, course.kinship, course.mean, course.cov
        return Record._make([*(array[first:stop] for array in learnt), np.full(stop - first, twisted)])


class Particles:
    """A swarm, with all that it needs to go on. How time is cut into stages changes no number."""

    worn_out = False  # Whether it was in need of a renewal that it could not have.

    def __init__(self, settings: Settings, m: int, rng: np.random.Generator) -> None:
        size, adaptive = settings.size, settings.threshold < 1
        width = min(BLOCK, padded(size, PAIR))
        blocks = -(-size // width)
        require_memory(blocks * width * (2 * m + 2 + adaptive + bool(settings.scheme)), f"particles={size:,}")
        self.settings, self.rng, self.time = settings, rng, 0
        self._moments = np.zeros((1 + m, m))  # The latest, from which a guided filter predicts.
        self.swarm = Swarm(
            size,
            state=aligned(2, m, blocks * width),
            cumulative=aligned(2, blocks, width),
            log_weight=aligned(blocks if adaptive else 0, width),
            streams=streams(rng, blocks + 1),
            summary=aligned(blocks, padded(MOMENTS + m + m * m)),
            edge=np.zeros(blocks + 1),
            stretch=np.zeros(blocks),
            latest=np.zeros(2),
            wear=np.array([0.0, math.inf, 0.0]),
            borders=_BORDERS * size // CLANS,
            ends=np.zeros((3, CLANS - 1)),
            gains=np.zeros((4, CLANS - 1)),
            variance=np.zeros(4),
        )

    @property
    def bearable(self) -> float:
        """The wear. The more particles, the more they can bear, so a filter still tends to the truth as they grow."""
        return math.log(max(math.sqrt(self.settings.size) / 30, 2))

    @property
    def variance(self) -> float:
        """Of the log-likelihood since the swarm was made, from its genealogy. NaN if that cannot tell."""
        if self.worn_out:
            return math.nan
        if self.settings.guided and self.settings.size < 2 * CLANS * PAIR:  # Antithetic pairs would straddle the clans.
            return math.nan
        _, lagged, uncut, uneven = self.swarm.variance.tolist()
        if uneven > _MOST_UNEVEN:
            return lagged if lagged > uncut / 2 else math.nan
        return float(lagged if uncut / 2 < lagged < 2 * uncut else uncut)

    @property
    def rows_needed(self) -> int:
        """How many of the latest rows of data it may go through again."""
        return 0

    def _start(self, mean: Floats, cov: Floats) -> None:
        state = self.swarm.state
        self.rng.standard_normal(out=state[1])
        np.einsum("ij,jk->ik", square_root(cov[None])[0], state[1], out=state[0])
        state[0] += mean[:, None]

    def _start_from(self, first: FirstState) -> None:
        state = self.swarm.state[0]
        state[...] = first.drawn(self.rng.standard_normal((first.normals, state.shape[1])), self.rng)

    def extras(self, n: int, quantiles: bool, history: bool) -> Extras | None:
        """Room for the options over n times, or None if there are none."""
        size, scheme, (m, room) = self.settings.size, self.settings.scheme, self.swarm.state.shape[1:]
        if not (scheme or quantiles or history):
            return None
        kept, points = n if history else 0, aligned(padded(size + 1) if scheme else 0)
        require_memory(kept * room * (2 * m + 2), f"keeping {size:,} particles at {n:,} times")
        past = np.empty((kept, m, room)), np.empty((kept, room)), np.empty((kept, room), np.int32)
        scores = normal_scores(room) if quantiles else np.empty(0)
        return Extras(scheme, points, scores, np.zeros((n if quantiles else 0, m, BINS)), *past)

    def follow(self, plan: Plan, extras: Extras | None, threads: int, report: Report) -> Record:
        """Go through a plan's stages."""
        origin, records = self.time, []
        extras = extras or self.extras(0, quantiles=False, history=False)
        if origin == 0 and plan.first is not None:
            self._start_from(plan.first)
        elif origin == 0:
            self._start(plan.mean, plan.cov)
        for stage in plan.stages:
            records += self._through(stage, from_time(extras, self.time - origin), threads, report)
        record = records[0] if len(records) == 1 else Record(*map(np.concatenate, zip(*records, strict=True)))
        if plan.early:
            record.mean[: len(plan.early.mean)], record.cov[: len(plan.early.mean)] = plan.early
        tidy(record.cov)
        return record

    def _through(self, stage: Stage, extras: Extras | None, threads: int, report: Report) -> list[Record]:
        return [self.advance(stage, extras, threads, report)]

    def arrays(self) -> dict[str, Any]:
        """Those that the next step reads, by name. They are not copies."""
        swarm, now = self.swarm, (self.time - 1) & 1
        names = "log_weight", "streams", "edge", "stretch", "latest", "wear"
        arrays = {name: getattr(swarm, name) for name in names} | {"borders": swarm.borders[:2]}
        if self.settings.guided:
            arrays["moments"] = self._moments
        return arrays | {"state": swarm.state[now], "cumulative": swarm.cumulative[now]}

    def snapshot(self, copy: bool = True) -> dict[str, Any]:
        """All that the next step reads."""
        arrays = {name: array.copy() if copy else array for name, array in self.arrays().items()}
        return arrays | {"time": self.time, "generator": self.rng.bit_generator.state}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.time, self.rng.bit_generator.state = snapshot["time"], snapshot["generator"]
        for name, array in self.arrays().items():
            array[...] = snapshot[name]

    def __getstate__(self) -> tuple[Settings, np.random.Generator, dict[str, Any]]:
        return self.settings, self.rng, self.snapshot(copy=False)

    def __setstate__(self, state: tuple[Settings, np.random.Generator, dict[str, Any]]) -> None:
        """Arrays come out of a pickle unaligned, and in a joblib worker read-only, so they go into new ones."""
        settings, rng, snapshot = state
        type(self).__init__(self, settings, len(snapshot["state"]), rng)
        self.restore(snapshot)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """`size` states, shape (m, size), at evenly spaced points of the cumulative weights."""
        live = self.arrays()
        ends = (live["edge"][:-1, None] + live["stretch"][:, None] * live["cumulative"]).ravel()
        chosen = np.searchsorted(ends, (np.arange(size) + 0.5) * self.settings.size / size)
        return live["state"][:, np.minimum(chosen, self.settings.size - 1)]

    def course(self, origin: int, offsets: Floats, hidden: Floats | None = None) -> Course:
        """With room for what is learnt at as many times as there are offsets."""
        size, threshold, n, m = self.settings.size, self.settings.threshold, len(offsets), self.swarm.state.shape[1]
        outputs = [np.zeros(shape) for shape in (n, n, n, n, (n, m), (n, m, m))]
        least = threshold * size if threshold < 1 else math.inf
        return Course(origin, least, offsets, np.zeros((1, m)) if hidden is None else hidden, *outputs)

    def workspace(self, shocks: int) -> Workspace:
        m, width = self.swarm.state.shape[1], self.swarm.cumulative.shape[2]
        given, parents = aligned(m + shocks + 1, width)[:-1], aligned(width + SPARE, dtype=np.uint64)
        return Workspace(given, aligned(m, width), aligned(3, width), aligned(3, width), parents)

    def guide(self, stage: Stage, shocks: int) -> Guide | None:
        """One thread's room for the proposal, if the stage is to be guided."""
        if not self.settings.guided or stage.twisted:
            return None
        m, p, width = self.swarm.state.shape[1], stage.evidence.observed.shape[1], self.swarm.cumulative.shape[2]
        return Guide(
            stage.shape,
            self._moments,
            predicted=aligned(1 + m, m),
            grid=aligned(2, NODES),
            sites=aligned(p, 3),
            loadings=aligned(p, m),
            offsets=aligned(p),
            factor=aligned(shocks, shocks + p),
            shift=aligned(shocks),
            scalars=aligned(2),
            spare=aligned(m + shocks + p),
            rows=aligned(2 + p, width),
            excess=aligned(width),
        )

    def advance(
        self, stage: Stage, extras: Extras | None, threads: int, report: Report, hidden: Floats | None = None
    ) -> Record:
        """Go through a stage, or as far as the time at which the wear passes its limit."""
        scheme, blocks, threads = self.settings.scheme, len(self.swarm.stretch), self.useful(threads)
        generator = self.rng.bit_generator.state if self.swarm.wear[LIMIT] < math.inf else {}
        course = self.course(self.time, np.full(stage.length, 0.5) if scheme else self.rng.random(stage.length), hidden)
        spans = 1 if threads == 1 else min(blocks, _SPANS * threads)
        fixed = stage.dynamics(), stage.evidence, self.swarm, course, extras
        shocks = stage.S.shape[2]
        spaces = [(self.workspace(shocks), self.guide(stage, shocks)) for _ in range(threads)]

        def share(first: int, last: int, thread: int, counters: Counters) -> None:
            advance(first, last, thread * spans // threads, *fixed, counters, *spaces[thread])

        n = self.in_bursts(share, stage.length, threads, spans, report)
        if n < stage.length and not scheme:  # The later times will draw their offsets again.
            self.rng.bit_generator.state = generator
            self.rng.random(n)
        self.time += n
        if self.settings.guided and stage.twisted:
            self._moments[0], self._moments[1:] = course.mean[n - 1], course.cov[n - 1]
        return Record.of(course, 0, n, stage.twisted)

    def useful(self, threads: int) -> int:
        return min(threads, most_threads(self.settings.size))

    def in_bursts(self, share: Share, n: int, threads: int, spans: int, report: Report) -> int:
        """Go through n times, a few at a call. Returns how many were done before the wear passed its limit."""
        first, steps = 0, max(1, 2**21 // (self.settings.size * self.swarm.state.shape[1]))
        with team(threads) as together:
            while first < n:
                last, began = min(first + steps, n), time.monotonic()
                counters = aligned(TICKETS + spans, 2 * LANES, dtype=np.int64)
                together(partial(_guarded, share, first, last, counters))
                status, t = counters[FAILURE, :2].tolist()
                if status == WORN:
                    n = last = t + 1
                else:
                    _check(status, self.time + t)
                report(last - first)
                first, steps = last, max(1, int(steps * min(4, _PAUSE / (time.monotonic() - began + 1e-9))))
        return n


def most_threads(size: int) -> int:
    """That a swarm of this size can keep busy."""
    return max(1, -(-size // BLOCK) // _BLOCKS_PER_THREAD)


def _guarded(share: Share, first: int, last: int, counters: Counters, thread: int) -> None:
    try:
        share(first, last, thread, counters)
    except BaseException:  # A user's function has raised. The other threads must not wait for this one's blocks.
        counters[FAILURE, 0] = OVERFLOW
        counters[READY, 0] = 2**62
        raise


def normal_scores(size: int) -> Floats:
    """Normal quantiles, in an order that spreads any stretch of them evenly."""
    from scipy.special import ndtri

    return ndtri((0.5 + np.arange(size) * (math.sqrt(5) - 1) / 2) % 1)


def from_time(extras: Extras | None, t: int) -> Extras | None:
    if extras is None:
        return None
    scheme, points, scores, counts, states, log_weights, parents = extras
    return Extras(scheme, points, scores, counts[t:], states[t:], log_weights[t:], parents[t:])


def _check(status: int, t: int) -> None:
    if status == IMPOSSIBLE:
        raise NumericalError(
            f"every particle has weight zero at time {t}: y[{t}] is impossible under all of them; "
            "expected more particles, or a system that can produce this value"
        )
    if status != OK:
        raise NumericalError(
            f"a particle or its weight is NaN or infinite at time {t}; "
            "expected a system that does not explode, and a log density that is defined for every state"
        )

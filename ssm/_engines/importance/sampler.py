"""Draws from an approximation, weighed and folded into sums as they are made."""

import itertools
import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssm._core.buffers import aligned, padded, paged, require_memory, streams
from ssm._core.errors import NumericalError
from ssm._core.matrices import diagonal
from ssm._core.threads import in_order, team
from ssm._engines.importance.approximation import Approximation, Problem
from ssm._engines.importance.tallies import Sums, Target, evaluate
from ssm._engines.importance.windows import ceilings, with_neighbours
from ssm._engines.kalman.engine import signal_of
from ssm._engines.kalman.sampling import ChainSampler, SimulationSmoother
from ssm_kernels.compile import Floats, Ints, Streams
from ssm_kernels.importance.draws import weigh
from ssm_kernels.importance.tasks import Room, Tasks, run_tasks
from ssm_kernels.simd.random import PAIR

_TASK = 2**22  # Pairs times states and observations in one task: some ten milliseconds.
_IN_CACHE, _MOST_LANES = 2**17, 512  # Of the same in one call, and the most pairs in it.
_TASKS, _TASKS_PER_CALL = 40, 48  # The fewest, if there are pairs enough; and how many a thread does at a call.
_MANY_PAIRS = 1024  # Fewer do not repay compiling the loop over tasks.
_PILOT = 2 * PAIR  # Pairs that show roughly where the weights or the values of a function lie.


class Wanted(NamedTuple):
    """What to estimate besides the likelihood and the moments of the state."""

    quantiles: bool = False
    function: Callable[[Floats, Floats], Any] | None = None
    last: int = 0  # Keep every draw of the state at this many of the last times.


class Sampler:
    """Makes antithetic pairs in tasks whose size and streams do not depend on the number of threads.

    With `wanted` None it finds the log weights alone. `edges` cuts time into blocks, as `windows` describes.
    """

    def __init__(
        self, problem: Problem, found: Approximation, pairs: int, wanted: Wanted | None, edges: Ints | None = None
    ) -> None:
        self._problem, self._pairs, self._wanted = problem, pairs, wanted or Wanted()
        (n, p), m, scalar = found.y.shape, len(found.system.a1), found.system.scalar
        self._edges = np.array([0, n]) if edges is None else edges
        self._blocks = [slice(*ends) for ends in itertools.pairwise(self._edges.tolist())]
        require_memory(pairs * (10 * len(self._blocks) + 8 * self._wanted.last * (m + p)), f"draws={2 * pairs:,}")
        self._source = (
            ChainSampler(found.smoothed) if scalar else SimulationSmoother(found.system, found.y, wanted is not None)
        )
        self._loading = found.system.Z.ravel() if scalar else np.ones(1)
        self._lanes = _lanes(pairs, n * (p + m))
        self._task = padded(min(_TASK // (n * (p + m)) + 1, max(pairs // _TASKS, _MANY_PAIRS), 4096), self._lanes)
        plain = len(self._blocks) == 1 and not (self._wanted.quantiles or self._wanted.function)
        self._compiled = plain and pairs >= _MANY_PAIRS and (wanted is None or n * m * m <= _IN_CACHE)
        self._quadratic = np.array([found.mean, found.slope, 1 / found.h])
        self._local = threading.local()
        self._targets = {} if wanted is None else self._choose_targets(found)
        self._ceilings = self._pilot_ceilings() if wanted is not None and edges is not None else np.array(math.inf)
        self.parts = paged(len(self._blocks), 2, pairs)  # The log weights of each block, as `weigh` gives them.
        self.last_errors = np.empty((self._wanted.last, m, pairs))

    @property
    def log_weights(self) -> Floats:
        """Of whole paths, shape (2, pairs). Row 1 mirrors row 0."""
        return self.parts[0] if len(self.parts) == 1 else self.parts.sum(axis=0)

    def _choose_targets(self, found: Approximation) -> dict[str, Target]:
        quantiles, function, _ = self._wanted
        paths = {"state": found.state()}
        if quantiles or function:
            paths["signal"] = signal_of(found.system, paths["state"])
        self._means = {name: path.mean[:, :, None] for name, path in paths.items()}
        targets = {
            name: Target(path.mean, _positive(np.sqrt(diagonal(path.cov))) if quantiles else None)
            for name, path in paths.items()
            if quantiles or name == "state"
        }
        if function:  # A pilot, with random numbers of its own, only says where to centre the sums.
            pilot = self._source.draw(streams(np.random.default_rng(0), 1)[0], self._source.buffers(_PILOT))
            values = np.concatenate(self._function_values(pilot.state), axis=2)
            targets["function"] = Target(
                np.median(values, axis=2), _positive(values.std(axis=2)) if quantiles else None
            )
        return targets

    def _pilot_ceilings(self) -> Floats:
        rows, stream = aligned(len(self._blocks) + 2, 2 * _PILOT), streams(np.random.default_rng(0), 1)[0]
        errors = self._source.draw(stream, self._source.buffers(_PILOT))
        return ceilings(with_neighbours(self._weigh(errors.signal, rows)), 2 * self._pairs)

    def _weigh(self, errors: Floats, rows: Floats) -> Floats:
        """The log weights of each block, shape (blocks, 2, lanes), in the memory of `rows`."""
        rows[:] = 0
        weigh(self._problem.evidence, self._quadratic, self._loading, errors, self._edges, rows)
        return rows[:-2].reshape(len(self._blocks), 2, -1)

    def _function_values(self, errors: Floats) -> list[Floats]:
        assert self._wanted.function
        signal, state, moved = self._means["signal"], self._means["state"], self._problem.system.Z @ errors
        return [evaluate(self._wanted.function, signal + sign * moved, state + sign * errors) for sign in (1, -1)]

    def run(self, rng: np.random.Generator, threads: int, advance: Callable[[int], object]) -> list[Sums]:
        """Returns the sums of each block, or none if only the log weights are wanted."""
        threads = min(threads, -(-self._pairs // self._task))
        totals = (self._run_compiled if self._compiled else self._run_in_python)(rng, threads, advance)
        if not np.isfinite(with_neighbours(self.parts).max(axis=(1, 2))).all():
            raise NumericalError(
                "every importance weight is zero, or one is NaN; expected a log density that is defined for "
                "every signal, and a system that can produce the data"
            )
        return totals

    def _run_in_python(self, rng: np.random.Generator, threads: int, advance: Callable[[int], object]) -> list[Sums]:
        starts = range(0, self._pairs, self._task)
        tasks, totals = ((start, streams(rng, 1)[0]) for start in starts), self._empty_sums()
        for start, done in zip(starts, in_order(self._work, tasks, threads), strict=True):
            for total, sums in zip(totals, done, strict=True):
                total.absorb(sums)
            advance(2 * min(self._task, self._pairs - start))
        return totals

    def _run_compiled(self, rng: np.random.Generator, threads: int, advance: Callable[[int], object]) -> list[Sums]:
        """The same numbers, for whole paths and their moments alone. Threads that return to Python after every block of
        draws spend much of their time waiting for each other."""
        totals, density = self._empty_sums(), (self._problem.evidence, self._quadratic, self._loading, self._edges)
        n, m = self._targets["state"].centre.shape if totals else (0, 0)
        sources = [self._source.arguments(self._source.buffers(self._lanes)) for _ in range(threads)]
        rooms = [Room(errors, aligned(3, 2 * self._lanes), aligned(3, self._lanes)) for *_, errors in sources]

        def work(tasks: Tasks, thread: int) -> None:
            chain, general, _ = sources[thread]
            run_tasks(chain, general, density, tasks, rooms[thread], self.parts[0], self.last_errors)

        burst = _TASKS_PER_CALL * threads * self._task
        with team(threads) as together:
            for start in range(0, self._pairs, burst):
                pairs = min(burst, self._pairs - start)
                count = -(-pairs // self._task)
                sums = np.full(count, -math.inf), np.zeros(count), np.zeros((count, n, m)), np.zeros((count, n, m, m))
                together(partial(work, Tasks(start, self._task, np.zeros(1, np.int64), streams(rng, count), *sums)))
                for total in totals:
                    total.absorb_moments(*sums)
                advance(2 * pairs)
        return totals

    def _empty_sums(self) -> list[Sums]:
        if not self._targets:
            return []
        return [Sums({name: each.within(block) for name, each in self._targets.items()}) for block in self._blocks]

    def _work(self, task: tuple[int, Streams]) -> list[Sums]:
        (begin, stream), lanes, sums = task, self._lanes, self._empty_sums()
        if not hasattr(self._local, "buffers"):
            self._local.buffers = self._source.buffers(lanes)
        rows = aligned(len(self._blocks) + 2, 2 * lanes)
        for start in range(begin, min(begin + self._task, self._pairs), lanes):
            errors = self._source.draw(stream, self._local.buffers)
            logs, used = self._weigh(errors.signal, rows), min(lanes, self._pairs - start)
            logs[:, :, used:] = -math.inf
            self.parts[:, :, start : start + used] = logs[:, :, :used]
            if self._wanted.last:
                self.last_errors[:, :, start : start + used] = errors.state[-self._wanted.last :, :, :used]
            if sums:
                windows = np.minimum(with_neighbours(logs), self._ceilings)
                for own, block, window in zip(sums, self._blocks, windows, strict=True):
                    self._fold(own, block, errors.state[block], window)
        return sums

    def _fold(self, sums: Sums, block: slice, errors: Floats, log_weights: Floats) -> None:
        sums.raise_to(log_weights.max())
        if not math.isfinite(sums.top):
            return
        weights = np.exp(log_weights - sums.top)
        sums.mass += weights.sum()
        sums.tallies["state"].add(errors, weights)
        if signal := sums.tallies.get("signal"):
            Z = self._problem.system.Z
            signal.add((Z if len(Z) == 1 else Z[block]) @ errors, weights)
        if function := sums.tallies.get("function"):  # It takes whole paths, so there is one block.
            for values, own in zip(self._function_values(errors), weights, strict=True):
                function.add(values - function.target.centre[:, :, None], np.array([own, 0 * own]))


def _lanes(pairs: int, size: int) -> int:
    """How many pairs to draw at a call, if a path has `size` states and observations. Short paths take many, so that
    the fixed cost of a call stays small."""
    if pairs <= PAIR or (pairs <= 128 and size < 10_000):
        return padded(pairs, PAIR)
    if pairs < _MANY_PAIRS:
        return 2 * PAIR
    most = min(_IN_CACHE // size, _MOST_LANES)
    return max(padded(math.ceil(pairs / math.ceil(pairs / max(most, 1))), PAIR), 2 * PAIR)


def _positive(scale: Floats) -> Floats:
    return np.where(scale > 0, scale, 1.0)

"""Draws from an approximation, folded into weighted sums as they are made."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssm._buffers import aligned, padded, require_memory, streams
from ssm._errors import NumericalError
from ssm._gaussian.sampling import SimulationSmoother
from ssm._importance.approximation import Approximation, Problem
from ssm._runs import in_order
from ssm_kernels.compile import Floats, Streams
from ssm_kernels.gaussian.simulate import Errors
from ssm_kernels.importance.draws import draw_backwards, fold, weigh
from ssm_kernels.simd.random import PAIR

_TASK = 2**21  # Pairs times observations in one task: some ten milliseconds.


class _OneState:
    """Backward sampling, which for one state takes a single pass and one normal a step."""

    def __init__(self, found: Approximation) -> None:
        self._carry, self._sd = found.smoothed.chain[0], np.sqrt(found.smoothed.chain[1])
        self.loading = found.system.Z.ravel()

    def buffers(self, lanes: int) -> list[Floats]:
        return [aligned(len(self._sd), 1, lanes)]

    def draw(self, stream: Streams, buffers: list[Floats]) -> Errors:
        draw_backwards(self._carry, self._sd, stream, buffers[0][:, 0])
        return Errors(buffers[0], buffers[0], buffers[0][:0])


@dataclass
class Sums:
    """Weighted sums of the state's error and of its square, with weights exp(log weight - top)."""

    top: float
    mass: float
    first: Floats
    second: Floats

    def raise_to(self, top: float) -> None:
        if top > self.top:
            factor, self.top = math.exp(self.top - top), top
            self.mass *= factor
            self.first *= factor
            self.second *= factor

    def absorb(self, other: "Sums") -> None:
        self.raise_to(other.top)
        other.raise_to(self.top)
        self.mass += other.mass
        self.first += other.first
        self.second += other.second


class Sampler:
    """Makes antithetic pairs in tasks whose size and streams do not depend on the number of threads."""

    def __init__(self, problem: Problem, found: Approximation, pairs: int, states: bool) -> None:
        self._problem, self._pairs = problem, pairs
        (n, p), m = found.y.shape, len(found.system.a1)
        require_memory(10 * pairs, f"draws={2 * pairs:,}")
        self._source: _OneState | SimulationSmoother
        if found.system.scalar:
            self._source = _OneState(found)
            self._loading = self._source.loading
        else:
            self._source, self._loading = SimulationSmoother(found.system, found.y, states), np.ones(1)
        self._lanes = PAIR if pairs <= PAIR or (found.system.scalar and pairs < 256) else 2 * PAIR
        self._task = padded(min(_TASK // (n * (p + m)) + 1, 4096), self._lanes)
        self._quadratic = np.array([found.mean, found.slope, 1 / found.h])
        self._shape = (n * states, m)
        self._local = threading.local()
        self.log_weights = np.empty((2, pairs))  # As `weigh` gives them. Row 1 mirrors row 0.

    def run(self, rng: np.random.Generator, threads: int, advance: Callable[[int], object]) -> Sums:
        starts = range(0, self._pairs, self._task)
        tasks, sums = ((start, streams(rng, 1)[0]) for start in starts), self._no_sums()
        for start, part in zip(starts, in_order(self._work, tasks, min(threads, len(starts))), strict=True):
            sums.absorb(part)
            advance(2 * min(self._task, self._pairs - start))
        if np.isnan(self.log_weights).any() or not math.isfinite(sums.top):
            raise NumericalError(
                "every importance weight is zero, or one overflowed; expected a system that can produce the data"
            )
        return sums

    def _no_sums(self) -> Sums:
        return Sums(-math.inf, 0.0, np.zeros(self._shape), np.zeros((*self._shape, self._shape[1])))

    def _work(self, task: tuple[int, Streams]) -> Sums:
        (begin, stream), lanes, sums = task, self._lanes, self._no_sums()
        if not hasattr(self._local, "buffers"):
            self._local.buffers = self._source.buffers(lanes)
        rows, weights = aligned(3, 2 * lanes), aligned(3, lanes)
        for start in range(begin, min(begin + self._task, self._pairs), lanes):
            errors = self._source.draw(stream, self._local.buffers)
            rows[0] = 0
            weigh(self._problem.evidence, self._quadratic, self._loading, errors.signal, rows)
            logs, used = rows[0].reshape(2, lanes), min(lanes, self._pairs - start)
            logs[:, used:] = -math.inf
            self.log_weights[:, start : start + used] = logs[:, :used]
            sums.raise_to(logs.max())
            if self._shape[0] and math.isfinite(sums.top):
                plus, minus = np.exp(logs - sums.top)
                weights[0], weights[1] = plus - minus, plus + minus
                sums.mass += weights[1].sum()
                fold(errors.state, weights, sums.first, sums.second)
        return sums

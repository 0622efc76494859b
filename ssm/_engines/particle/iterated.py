"""The filter behind iterated filtering, whose particles each have their own parameters."""

import math

import numpy as np

from ssm._core.buffers import aligned, padded, require_memory
from ssm._core.nonlinear import NonlinearSystem
from ssm._engines.particle import nonlinear
from ssm._engines.particle.run import Particles, Settings
from ssm_kernels.compile import Floats
from ssm_kernels.particle.iterated import Cargo, Chart, Functions, wandering_pass
from ssm_kernels.particle.types import BLOCK, SPARE
from ssm_kernels.simd.random import PAIR

_STEPS, _LONGEST_STRIDE = 10, 8  # The steps of the parameters in a pass, and the most times between two.


def whole_blocks(particles: int) -> int:
    """The next number of particles that leaves no block short."""
    return padded(particles, BLOCK if particles > BLOCK else PAIR)


class Wanderers:
    """A swarm for one system's functions. `own` has the places, in the system's `numbers`, of those that vary."""

    def __init__(
        self, system: NonlinearSystem, own: tuple[int, ...], y: Floats, shape: tuple[int, int], rng: np.random.Generator
    ) -> None:
        (k, size), m, q, n = shape, len(system.a1), len(own), len(y)
        require_memory(2 * size * (m + k + q + 1), f"particles={size:,}")
        self._system, self._rng = system, rng  # The compiled code lives as long as the system.
        weights = Particles(Settings(size), 0, rng)
        self._swarm, self._course, width = weights.swarm, weights.course(0, np.zeros(n)), min(size, BLOCK)
        initial = 0 if system.initial is None else system.compiled("initial", own=own).address
        self._functions = Functions(initial, system.compiled("transition", own=own).address, system.lead_in)
        self._evidence = nonlinear.evidence(system, y, 0, own)
        self._stride = min(-(-n // _STEPS), _LONGEST_STRIDE)
        self.steps = -(-n // self._stride)
        self._cargo = Cargo(
            state=aligned(2, m, size),
            origin=aligned(2, size, dtype=np.uint64),
            place=aligned(2, k, size),
            numbers=aligned(2, q, size),
            given=aligned(m + q + system.shocks, width),
            moved=aligned(m, width),
            rows=aligned(2 + k, width),
            parents=aligned(width + SPARE, dtype=np.uint64),
        )
        self.place = self._cargo.place[0]  # (k, size): where a pass begins, and where it ends.

    def run(self, chart: Chart, root: Floats) -> tuple[float, Floats]:
        """One pass, over which the places gain the variance root root'.

        Returns its log-likelihood, and the mean of (z, 1)(z, 1)' over particles and times, as a lower triangle.
        """
        moments, K = np.zeros((len(root) + 1, len(root) + 1)), root / math.sqrt(self.steps)
        self._rng.random(out=self._course.offset)
        swarm = self._swarm, self._course, self._cargo
        loglik = wandering_pass(self._functions, self._evidence, chart, K, self._stride, *swarm, moments)
        return loglik, moments / moments[-1, -1]

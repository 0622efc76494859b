"""The bootstrap or guided filter for one time a call, on one thread.

It runs the kernel of `run`, and so gives its numbers. But the stage and the room for its record are laid out once, for
a whole stretch of time, and each time's data is written into them when it arrives.
"""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np

from ssm._core.buffers import aligned
from ssm._core.calls import compiled_for
from ssm._core.checks import is_diagonal
from ssm._core.effects import Effects, every_entry
from ssm._core.errors import InputError
from ssm._core.families.single import Writer, writer
from ssm._core.matrices import diagonal
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.systems import System, linear
from ssm._engines.particle.collapse import plainly_sound
from ssm._engines.particle.renewal import LOGLIK, RenewedParticles
from ssm._engines.particle.run import Particles
from ssm._engines.particle.stages import Stage, bootstrap_stage, nearly_exact, nonlinear_stage, with_family
from ssm._engines.particle.stranded import far_distance, side
from ssm_kernels.compile import Floats
from ssm_kernels.families.interface import Evidence
from ssm_kernels.particle.conditional import condition_on_signals
from ssm_kernels.particle.filter import advance
from ssm_kernels.particle.types import FAILURE, TICKETS, Dynamics
from ssm_kernels.simd.vector import LANES
from ssm_kernels.status import OK


def stepwise(swarm: Particles, system: System, effects: Effects | None, shape: tuple[int, int]) -> "Stepwise | None":
    """For data of this shape, whose first row the swarm has just been through. `effects` replace Z and d, if there
    are regressors. None if the stage would depend on the data, as it does with correlated errors, exact values or
    leverage."""
    missing = np.full(shape, np.nan)
    if isinstance(system, NonlinearSystem):
        stage = nonlinear_stage(system, missing, 0)
        return Stepwise(swarm, stage, partial(_write_values, stage.evidence), None)
    system = linear(system)
    if system.rho:
        return None
    if system.family is None:
        matrices = system.matrices
        if matrices.G is not None or not is_diagonal(matrices.H):
            return None
        if swarm.settings.guided and nearly_exact(matrices, matrices.Z, diagonal(matrices.H)).any():
            return None
    try:
        system = with_family(system, np.zeros(shape))[0]
        stage = bootstrap_stage(system, missing, 0)
    except InputError:
        return None
    assert system.family is not None
    return Stepwise(swarm, stage, writer(system.family, stage.evidence), effects, far_distance(system))


def _write_values(out: Evidence, t: int, y: list[float], known: list[float]) -> float:
    """The terms of a nonlinear system end with y."""
    out.terms[t, 0, -len(y) :], out.observed[t, 0] = y, not all(map(math.isnan, y))
    return 0.0


class Stepwise:
    """t counts the stage's own times."""

    def __init__(
        self, swarm: Particles, stage: Stage, write: Writer, effects: Effects | None, far: Floats | None = None
    ) -> None:
        self._far = far
        self.sides = None if far is None else np.zeros(stage.evidence.observed.shape)  # See `stranded`.
        self._swarm, self._stage, self._write, self._effects = swarm, stage, write, effects
        self._dynamics, n = stage.dynamics(), stage.length
        if effects is not None:
            p, m = stage.Z.shape[1:]
            self._row = np.zeros(p * m + p)
            Z = every_entry(self._row[:-p].reshape(1, p, m))
            self._dynamics = self._dynamics._replace(Z=Z, d=self._row[None, -p:])
        self.course = swarm.course(swarm.time - 1, np.full(n, 0.5))
        self._counters = aligned(TICKETS + 1, 2 * LANES, dtype=np.int64)
        self._extras = swarm.extras(0, quantiles=False, history=False)
        self._arguments = self._with(self._dynamics, stage.S.shape[2])
        self._advance = compiled_for(advance, 0, 0, *self._arguments)
        self._kept = swarm.snapshot()
        self._to_keep: dict[int, list[tuple[Floats, Floats]]] = {}

    def snapshot(self) -> dict[str, Any]:
        """The swarm's, in arrays that the next call writes over."""
        swarm, kept = self._swarm, self._kept
        if (now := swarm.time & 1) not in self._to_keep:  # Its arrays alternate between two buffers.
            self._to_keep[now] = [(kept[name], array) for name, array in swarm.arrays().items()]
        for copy, array in self._to_keep[now]:
            copy[...] = array
        kept["time"], kept["generator"] = swarm.time, swarm.rng.bit_generator.state
        return kept

    def _with(self, dynamics: Dynamics, shocks: int) -> tuple[Any, ...]:
        swarm, work = self._swarm.swarm, self._swarm.workspace(shocks)
        guide = self._swarm.guide(self._stage, shocks)
        return 0, dynamics, self._stage.evidence, swarm, self.course, self._extras, self._counters, work, guide

    def step(self, t: int, y: list[float], x: list[float], known: list[float]) -> float | None:
        """Returns what y adds to the log-likelihood. None if the family does not plainly allow y, or the swarm has
        failed or is worn: it must then be restored."""
        swarm, course, arguments = self._swarm, self.course, self._arguments
        if (constant := self._write(t, y, known)) is None:
            return None
        if self._effects is not None:
            self._effects.write(t, x, self._row)
        elif x:  # The terms of a nonlinear system end with x and y.
            self._stage.evidence.terms[t, 0, -len(x) - len(y) : -len(y)] = x
        if not swarm.settings.scheme:
            course.offset[t] = swarm.rng.random()
        pooled = isinstance(swarm, RenewedParticles) and np.count_nonzero(swarm.root)
        if pooled:
            arguments = self._arguments_for_means
            self._shared.condition(t)
        course.kinship[t] = 0.0  # The time may have been tried before.
        self._counters.fill(0)
        self._advance(t, t + 1, *arguments)
        if self._counters[FAILURE, 0] != OK:
            return None
        level = course.level.item(t)
        if self.sides is not None and self._far is not None:
            self.sides[t] = side(y - self._signal(t), self._far)
        if pooled:
            course.cov[t] += self._shared.advance()
        if isinstance(swarm, RenewedParticles):
            swarm.ledger[LOGLIK] += level
        swarm.time += 1
        return level + constant

    def _signal(self, t: int) -> Floats:
        """Its filtered mean, at the time that was done last."""
        stage, mean = self._stage, self.course.mean[t]
        if self._effects is not None:
            p = stage.Z.shape[1]
            return self._row[-p:] + self._row[:-p].reshape(p, -1) @ mean
        return stage.d[min(t, len(stage.d) - 1)] + stage.Z[min(t, len(stage.Z) - 1)] @ mean

    def sound(self, t: int) -> bool:
        """Whether a time that is done is plainly no collapse."""
        course = self.course
        return plainly_sound(course.breadth.item(t), course.kinship.item(t), self._swarm.settings.size)

    @cached_property
    def _shared(self) -> "_SharedVariance":
        assert isinstance(self._swarm, RenewedParticles)
        return _SharedVariance(self._swarm.root, self._stage, self._dynamics)

    @cached_property
    def _arguments_for_means(self) -> tuple[Any, ...]:
        gains = self._shared.gains
        return self._with(self._dynamics._replace(S=every_entry(gains)), gains.shape[2])


class _SharedVariance:
    """That of the state about each particle, once the swarm has been pooled: see `renewal`."""

    def __init__(self, root: Floats, stage: Stage, dynamics: Dynamics) -> None:
        observed, (m, r) = stage.evidence.observed, stage.S.shape[1:]
        self._root, self._roots, self.gains = root, np.zeros((2, m, m)), np.zeros((1, m, observed.shape[1]))
        whole: tuple[Any, ...] = dynamics.T.value, stage.S, dynamics.Z.value, observed
        # A Z of one row is kept as it is, since regressors may be written into it.
        T, S, Z, seen = now = [array if array is whole[2] and len(array) == 1 else array[:1].copy() for array in whole]
        self._varying = [(one, each) for one, each in zip(now, whole, strict=True) if len(each) > 1]
        system = dynamics.T._replace(value=T), S, dynamics.Z._replace(value=Z), seen
        self._arguments = *system, self._roots, self.gains, np.empty((m + r, m)), np.empty(m + r)
        self._condition = compiled_for(condition_on_signals, *self._arguments)

    def condition(self, t: int) -> None:
        """Find the `gains` of time t."""
        for one, each in self._varying:
            one[0] = each[t]
        self._roots[0] = self._root
        self.gains.fill(0.0)
        self._condition(*self._arguments)

    def advance(self) -> Floats:
        """Give the swarm the root after that time, and return its square."""
        self._root[...] = self._roots[1]
        square: Floats = np.einsum("ki,kj->ij", self._root, self._root)
        return square

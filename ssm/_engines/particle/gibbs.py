"""One path of a nonlinear system's states, which is renewed by conditional filters."""

from dataclasses import replace

import numpy as np

from ssm._core.buffers import aligned, padded, require_memory, streams
from ssm._core.errors import NumericalError
from ssm._core.nonlinear import NonlinearSystem
from ssm._engines.particle.nonlinear import FirstState
from ssm_kernels.compile import Floats
from ssm_kernels.particle.gibbs import Densities, Lines, path_density, renew_path
from ssm_kernels.simd.random import PAIR
from ssm_kernels.simd.vector import LANES

_FIRST_SIZES = 256, 1024, 4096, 16_384  # Of the plain filters that are tried for a first path.


def first_states(system: NonlinearSystem, size: int, rng: np.random.Generator) -> Floats:
    """Shape (m, size). With `lead_in` they stand before the data."""
    first = FirstState(replace(system, lead_in=False) if system.lead_in else system)
    return first.drawn(rng.standard_normal((first.normals, size)), rng)


class Conditional:
    """For systems of one shape, on data y. A path has shape (n, m), and one row more with `lead_in`."""

    def __init__(self, system: NonlinearSystem, y: Floats, size: int, rng: np.random.Generator) -> None:
        self._y, self._rng, self._stream = y, rng, streams(rng, 1)[0]
        self._observed = np.concatenate([np.zeros(int(system.lead_in), bool), ~np.isnan(y).all(axis=1)])
        self._lines = self._room(system, padded(size, PAIR))
        self._scratch = aligned(2 * len(system.a1), LANES), aligned(LANES)

    def first_path(self, system: NonlinearSystem) -> Floats:
        path = np.empty((len(self._observed), len(system.a1)))
        for size in _FIRST_SIZES:
            if self._run(system, path, self._room(system, size), conditional=False):
                return path
        raise NumericalError(f"none of {size:,} particles could follow y; expected a start nearer to the data")

    def renew(self, system: NonlinearSystem, path: Floats) -> None:
        """In place."""
        if not self._run(system, path, self._lines, conditional=True):
            raise NumericalError(
                "transition_log_density is -inf or NaN for a step that transition made; expected the density of "
                "transition's own draws"
            )

    def log_density(self, system: NonlinearSystem, path: Floats) -> float:
        """Of the data and the path, given its first state."""
        return path_density(self._densities(system), path, *self._scratch, self._stream)

    def _run(self, system: NonlinearSystem, path: Floats, lines: Lines, conditional: bool) -> bool:
        lines.states[0] = first_states(system, lines.states.shape[2], self._rng)
        return renew_path(self._densities(system), system.shocks, conditional, path, lines, self._stream)

    def _room(self, system: NonlinearSystem, size: int) -> Lines:
        n, m = len(self._observed), len(system.a1)
        require_memory(n * (m + 1) * size, f"keeping {size:,} particles at {n:,} times")
        scratch = aligned(m + max(m, system.shocks), size), aligned(3, size), aligned(size + LANES)
        return Lines(aligned(n, m, size), np.zeros((n, size), np.int64), *scratch)

    def _densities(self, system: NonlinearSystem) -> Densities:
        terms = system.terms(self._y)
        if system.lead_in:
            terms = np.concatenate([terms[:1], terms])
        transition, backward = (system.compiled(name).address for name in ("transition", "transition_log_density"))
        density = system.compiled("log_density", self._y.shape[1]).address
        return Densities(transition, backward, density, terms, self._observed)

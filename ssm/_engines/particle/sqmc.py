"""A swarm that is kept in order, and moved by evenly spread points: sequential quasi-Monte Carlo."""

import math

import numpy as np

from ssm._core.buffers import aligned, require_memory
from ssm._core.errors import InputError
from ssm._core.matrices import square_root
from ssm._engines.particle import slow, sobol
from ssm._engines.particle.nonlinear import FirstState
from ssm._engines.particle.run import Particles, Record, Report, Settings
from ssm._engines.particle.stages import Stage
from ssm_kernels.compile import Floats, Streams
from ssm_kernels.particle.ordering import KEY_BITS
from ssm_kernels.particle.sqmc import Room, advance_sqmc, first_normals
from ssm_kernels.particle.types import CLANS, WEAR, Counters, Extras

_LONGEST_DIGIT = 12  # The counts of a longer one would not stay in the first-level cache.
_SPANS = 2  # For each thread. Every span adds to the serial part of the sort.
_MOST_PARTICLES = 2**31 - 1
WORN_OUT = (
    "some states have next to no noise of their own, and resampling may have worn them down to a few values, "
    "which would make the likelihood of method='sqmc' too low. Use method='twisted'"
)


class OrderedParticles(Particles):
    def __init__(self, settings: Settings, m: int, rng: np.random.Generator) -> None:
        if settings.size > _MOST_PARTICLES:
            raise InputError(f"particles is {settings.size:,}; expected at most {_MOST_PARTICLES:,} with method='sqmc'")
        require_memory(settings.size * (3 * m + 5), f"particles={settings.size:,}")
        super().__init__(settings, m, rng)
        length = self.swarm.state.shape[2]
        self._moved, self._words = aligned(m, length), aligned(2, length, dtype=np.uint64)
        self._clans, self._cuts = np.zeros(length, np.uint8), np.array([2])

    @property
    def variance(self) -> float:
        """Its particles are not independent, and their errors are made to cancel."""
        return math.nan

    def _start(self, mean: Floats, cov: Floats) -> None:
        np.einsum("ij,jk->ik", square_root(cov[None])[0], self._spread(self.swarm.state[1]), out=self._moved)
        self._moved += mean[:, None]

    def _start_from(self, first: FirstState) -> None:
        self._moved[...] = first.drawn(self._spread(aligned(first.normals, self._moved.shape[1])), self.rng)

    def _spread(self, normals: Floats) -> Floats:
        """Fill the rows with evenly spread normals."""
        count, (_, blocks, width) = len(normals), self.swarm.cumulative.shape
        firsts, within = sobol.tables(count, blocks, width, self.rng)
        first_normals(normals.reshape(-1, blocks, width), aligned(width), firsts ^ self._shifts(count, 1), within)
        return normals

    def _shifts(self, *shape: int) -> Streams:
        return self.rng.integers(0, 2**64, shape, np.uint64)

    def _room(self, n: int, shocks: int, spans: int, history: bool) -> Room:
        (m, length), blocks, scale = self._moved.shape, len(self.swarm.stretch), math.log2(self.settings.size)
        # With one state, disorder within a cell adds a variance of order 1 / cells^2. Several need a cell a particle.
        wanted = min(round(scale / 2) + 2 if m == 1 else round(scale) + 1, KEY_BITS)
        states = min(m, wanted)
        bits = min(-(-wanted // states), KEY_BITS // states)
        passes = -(-bits * states // _LONGEST_DIGIT)
        digit = -(-bits * states // passes)
        firsts, within = sobol.tables(shocks, blocks, length // blocks, self.rng)
        return Room(
            firsts,
            within,
            self._shifts(n, shocks),
            self._moved,
            self._words,
            aligned(spans, 2**digit, dtype=np.int64),
            digit,
            passes,
            bits,
            moments=np.zeros((blocks, states, 2)),
            frame=np.zeros((states, 2)),
            clans=self._clans,
            cuts=self._cuts,
            census=np.zeros((2, CLANS)),
            parents=np.zeros(length if history else 0, np.int32),
        )

    def advance(
        self, stage: Stage, extras: Extras | None, threads: int, report: Report, hidden: Floats | None = None
    ) -> Record:
        n, shocks, threads = stage.length, stage.S.shape[2], self.useful(threads)
        course, spans = self.course(self.time, self.rng.random(n)), 1 if threads == 1 else _SPANS * threads
        room = self._room(n, shocks, spans, history=extras is not None and len(extras.states) > 0)
        fixed = stage.dynamics(), stage.evidence, self.swarm, course, extras
        spaces = [self.workspace(shocks) for _ in range(threads)]
        cells = aligned(threads, len(room.frame), self.swarm.cumulative.shape[2], dtype=np.uint64)

        def share(first: int, last: int, thread: int, counters: Counters) -> None:
            advance_sqmc(first, last, thread * spans // threads, *fixed, counters, spaces[thread], room, cells[thread])

        self.time += self.in_bursts(share, n, threads, spans, report)
        record = Record.of(course, 0, n, stage.twisted)
        if len(self._moved) > 1 and not (stage.custom or stage.twisted) and self.swarm.wear[WEAR] > self.bearable:
            V = record.cov[0] + record.cov[-1]  # The last alone has lost what has worn out.
            found = slow.directions(record.mean[-1], V, stage.T[-1], stage.S[-1], horizon=n // 2)
            self.worn_out = bool(found.slow.any())
        return record

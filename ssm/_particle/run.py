"""A swarm of particles, and driving the kernel through time on several threads."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ssm._buffers import aligned, padded, require_memory, streams
from ssm._errors import NumericalError
from ssm._gaussian.matrices import Matrices, sparse, square_root
from ssm_kernels.families.interface import Evidence
from ssm_kernels.particle.filter import advance
from ssm_kernels.particle.types import FAILURE, MOMENTS, Course, Dynamics, Swarm, Workspace
from ssm_kernels.simd.random import PAIR
from ssm_kernels.simd.vector import LANES
from ssm_kernels.status import IMPOSSIBLE, OK

_BLOCK = 1024  # Particles that go through all the stages of a step together, in the first-level cache.
_CHUNK = 2**25  # Particle steps between returns to Python, where Ctrl-C is heard: about 0.1 s.
_BLOCKS_PER_THREAD = 4  # With fewer, waiting for each other costs the threads more than they gain.


def run(
    system: Matrices,
    evidence: Evidence,
    size: int,
    threshold: float,
    rng: np.random.Generator,
    threads: int,
    report: Callable[[int], object],
) -> Course:
    n, (m, r) = len(evidence.observed), system.R.shape[1:]
    width, adaptive = min(_BLOCK, padded(size, PAIR)), threshold < 1
    blocks = -(-size // width)
    require_memory(blocks * width * (2 * m + 2 + adaptive), f"particles={size:,}")
    swarm = Swarm(
        size,
        state=aligned(2, m, blocks * width),
        cumulative=aligned(2, blocks, width),
        log_weight=aligned(blocks * adaptive, width),
        streams=streams(rng, blocks),
        summary=aligned(blocks, padded(MOMENTS + m + m * m)),
        edge=np.zeros(blocks + 1),
        stretch=np.zeros(blocks),
    )
    rng.standard_normal(out=swarm.state[1])
    np.matmul(square_root(system.P1[None])[0], swarm.state[1], out=swarm.state[0])
    swarm.state[0] += system.a1[:, None]
    model = Dynamics(system.c, sparse(system.T), sparse(system.R @ square_root(system.Q)), system.d, sparse(system.Z))
    outputs = (np.zeros(shape) for shape in (n, n, (n, m), (n, m, m)))
    course = Course(threshold * size if adaptive else math.inf, rng.random(n), *outputs)

    threads = max(1, min(threads, blocks // _BLOCKS_PER_THREAD))
    span, steps = max(1, blocks // (32 * threads)), max(1, _CHUNK // (size * m))
    spaces = [
        Workspace(aligned(m, width), aligned(r, width), aligned(3, width), aligned(2, width + LANES, dtype=np.uint64))
        for _ in range(threads)
    ]
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, n, steps):
            last, counters = min(first + steps, n), aligned(4, 2 * LANES, dtype=np.int64)
            task = first, last, span, model, evidence, swarm, course, counters
            helpers = [pool.submit(advance, *task, space) for space in spaces[1:]]
            advance(*task, spaces[0])
            for helper in helpers:
                helper.result()
            _check(*counters[FAILURE, :2])
            report(last - first)
    return course


def _check(status: int, t: int) -> None:
    if status == IMPOSSIBLE:
        raise NumericalError(
            f"every particle has weight zero at time {t}: y[{t}] is impossible under all of them; "
            "expected more particles, or a system that can produce this value"
        )
    if status != OK:
        raise NumericalError(
            f"a particle or its weight is not finite at time {t}; expected a system that does not explode"
        )

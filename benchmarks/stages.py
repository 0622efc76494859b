"""The cost of each stage of the bootstrap filter on one block in cache, beside the least that it could be."""

import timeit

import numpy as np
from numba import njit

from benchmarks.systems import VOLATILITY
from ssm._core.systems import system_of
from ssm._engines.particle.run import Particles, Settings
from ssm._engines.particle.stages import plan
from ssm_kernels.compile import _OPTIONS
from ssm_kernels.particle.resample import choose_parents
from ssm_kernels.particle.step import move, weigh
from ssm_kernels.particle.sums import summarise
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.random import fill_normal

stage = njit(**_OPTIONS)
REPEATS = 1000


@stage
def resample(model, evidence, swarm, work):
    for i in range(REPEATS):
        choose_parents(swarm, swarm.cumulative[1], i & 1, 0.3, None, (swarm.state[1, 0], work.given[0]))


@stage
def normals(model, evidence, swarm, work):
    for _ in range(REPEATS):
        fill_normal(swarm.streams[0], work.given[1])


@stage
def transition(model, evidence, swarm, work):
    for _ in range(REPEATS):
        move(1, model, evidence, swarm.state[0], 0, swarm.streams[0], work)


@stage
def density(model, evidence, swarm, work):
    for _ in range(REPEATS):
        weigh(1, model, evidence, swarm.state[0], 0, swarm.streams[0], work, work.rows[2], True)


@stage
def sums(model, evidence, swarm, work):
    for _ in range(REPEATS):
        summarise(0, 0, work.rows[2], swarm, work.rows[0], 0)


@stage
def multiplies(model, evidence, swarm, work):
    """One vector multiply-add for each particle, in twelve independent chains."""
    a, b, c, d = load(work.rows[0], 0), load(work.rows[0], 8), load(work.rows[0], 16), load(work.rows[0], 24)
    e, f, g, h, p, q, r, s = a + 1, b + 1, c + 1, d + 1, a + 2, b + 2, c + 2, d + 2
    for _ in range(REPEATS * 1024 // 12):
        a, b, c, d, e, f = a * 0.3 + 1, b * 0.3 + 1, c * 0.3 + 1, d * 0.3 + 1, e * 0.3 + 1, f * 0.3 + 1
        g, h, p, q, r, s = g * 0.3 + 1, h * 0.3 + 1, p * 0.3 + 1, q * 0.3 + 1, r * 0.3 + 1, s * 0.3 + 1
    store(work.rows[1], 0, a + b + c + d + e + f + g + h + p + q + r + s)


@stage
def stores(model, evidence, swarm, work):
    """One vector store for each particle."""
    for _ in range(REPEATS * 8):
        for k in range(0, 1024, 8):
            store(work.rows[1], k, load(work.rows[0], k) + 1.0)


# The vector multiplies (fused or not) and stores that each stage needs for eight particles, counted from its source.
# A store that straddles two cache lines counts twice.
STAGES = {
    "Resample": (resample, 1, 4),
    "Draw a normal": (normals, 15, 2),
    "Move": (transition, 2, 1),
    "Log density": (density, 14, 1),
    "Maximum, exp, running sums and moments": (sums, 19, 2),
}


def rows(small):
    steps, particles = (
        plan(system_of(VOLATILITY), np.array([[0.5], [1.0]]), False),
        Particles(Settings(2048), 1, np.random.default_rng(0)),
    )
    particles.follow(steps, None, 1, lambda done: None)
    arguments = steps.stages[0].dynamics(), steps.stages[0].evidence, particles.swarm, particles.workspace(1)
    best = dict.fromkeys([job for job, *_ in STAGES.values()] + [multiplies, stores], np.inf)
    for _ in range(2 if small else 300):  # In turns, so that each meets a quiet moment.
        for job in best:
            best[job] = min(
                best[job], timeit.timeit(lambda job=job: job(*arguments), number=1) * 1e9 / (REPEATS * 1024)
            )
    table = []
    for name, (job, products, writes) in STAGES.items():
        bound, cause = max(
            (products * best[multiplies] / 8, f"{products} multiplies"), (writes * best[stores] / 8, f"{writes} stores")
        )
        table.append([name, f"{best[job]:.2f}", f"{bound:.2f}", cause])
    return table

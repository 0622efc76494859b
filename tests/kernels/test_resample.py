"""Systematic resampling against a plain search of the cumulative weights."""

import numpy as np
import pytest
from numba import njit

from ssm._engines.particle.run import Particles, Settings
from ssm_kernels.compile import _OPTIONS
from ssm_kernels.particle.resample import choose_parents


@njit(**_OPTIONS)
def resample(swarm, block, offset, places, values):
    choose_parents(swarm, swarm.cumulative[0], block, offset, places, None)
    choose_parents(swarm, swarm.cumulative[0], block, offset, None, (swarm.state[0, 0], values))


WEIGHTS = {
    "equal": lambda rng, size: np.ones(size),
    "uneven": lambda rng, size: rng.lognormal(0, 1, size),
    "wild": lambda rng, size: rng.lognormal(0, 5, size),
    "mostly zero": lambda rng, size: rng.random(size) * (np.arange(size) % 37 == 0),
    "rising": lambda rng, size: np.arange(1.0, size + 1) ** 8,
    "only the first": lambda rng, size: np.eye(1, size)[0],
    "only the last": lambda rng, size: np.eye(1, size, size - 1)[0],
}


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("size", [1, 7, 16, 100, 1024, 1025, 5000])
def test_each_child_takes_the_particle_that_covers_it(kind, size):
    rng = np.random.default_rng(size)
    particles, weights = Particles(Settings(size), 1, rng), WEIGHTS[kind](rng, size)
    swarm, work = particles.swarm, particles.workspace(1)
    blocks, width = swarm.cumulative.shape[1:]
    swarm.state[...] = rng.normal(size=swarm.state.shape)
    swarm.cumulative[0] = np.pad(weights, (0, blocks * width - size)).reshape(blocks, width).cumsum(axis=1)
    swarm.stretch[:] = size / weights.sum()
    swarm.edge[1:] = np.cumsum(swarm.stretch * swarm.cumulative[0, :, -1])
    for offset in 1e-6, 0.37, 1 - 1e-6:
        expected = np.searchsorted(weights.cumsum() * size / weights.sum(), np.arange(size) + offset, side="right")
        for block in range(blocks):
            resample(swarm, block, offset, work.parents, work.given[0])
            places, own = work.parents[:width], expected[block * width : (block + 1) * width]
            np.testing.assert_array_equal(places[: len(own)], own)
            np.testing.assert_array_equal(work.given[0], swarm.state[0, 0, places])
            assert places.max() < size

"""Random numbers one at a time, from pools that are refilled by vectors."""

import math
from typing import NamedTuple

from ssm_kernels.compile import Floats, Ints, Streams, inline, kernel
from ssm_kernels.simd.memory import store
from ssm_kernels.simd.random import fill_normal, next_bits, to_uniform
from ssm_kernels.simd.vector import LANES

POOL = 128


class Dice(NamedTuple):
    """The pools outlive a call, so a chain does not depend on where it is paused."""

    stream: Streams
    pools: Floats  # (2, POOL): normals and uniforms
    left: Ints  # (2,): how many of each are unused


@kernel
def refill(stream: Streams, pool: Floats, normals: bool) -> None:
    """Standard normals, or uniforms on (0, 1), into a row whose length is a multiple of 16."""
    if normals:
        fill_normal(stream, pool)
    else:
        for i in range(0, pool.size, LANES):
            store(pool, i, to_uniform(next_bits(stream)))


@inline
def _take(dice: Dice, kind: int) -> float:
    if dice.left[kind] == 0:
        refill(dice.stream, dice.pools[kind], kind == 0)
        dice.left[kind] = POOL
    dice.left[kind] -= 1
    return dice.pools[kind, dice.left[kind]]


@inline
def normal(dice: Dice) -> float:
    return _take(dice, 0)


@inline
def uniform(dice: Dice) -> float:
    return _take(dice, 1)


@inline
def accept(dice: Dice, log_ratio: float) -> bool:
    """The Metropolis-Hastings test. NaN fails it."""
    return math.log(uniform(dice)) < log_ratio


@inline
def gamma(dice: Dice, shape: float) -> float:
    """A gamma variable of unit scale (Marsaglia and Tsang 2000)."""
    boost = 1.0
    if shape < 1.0:
        boost, shape = uniform(dice) ** (1.0 / shape), shape + 1.0
    d = shape - 1.0 / 3.0
    c = 1.0 / math.sqrt(9.0 * d)
    while True:
        x, u = normal(dice), uniform(dice)
        v = (1.0 + c * x) ** 3
        if v > 0.0 and (u < 1.0 - 0.0331 * x**4 or math.log(u) < 0.5 * x * x + d * (1.0 - v + math.log(v))):
            return boost * d * v

"""Random numbers one at a time, from pools that are refilled by vectors."""

import math
from typing import NamedTuple

from ssm_kernels.compile import Floats, Ints, Streams, inline, kernel
from ssm_kernels.simd.memory import store
from ssm_kernels.simd.random import fill_normal, next_bits, to_uniform
from ssm_kernels.simd.vector import LANES

POOL = 128


class Variates(NamedTuple):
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
def _take(variates: Variates, kind: int) -> float:
    if variates.left[kind] == 0:
        refill(variates.stream, variates.pools[kind], kind == 0)
        variates.left[kind] = POOL
    variates.left[kind] -= 1
    return variates.pools[kind, variates.left[kind]]


@inline
def normal(variates: Variates) -> float:
    return _take(variates, 0)


@inline
def uniform(variates: Variates) -> float:
    return _take(variates, 1)


@inline
def accept(variates: Variates, log_ratio: float) -> bool:
    """The Metropolis-Hastings test. NaN fails it."""
    return math.log(uniform(variates)) < log_ratio


@inline
def gamma(variates: Variates, shape: float) -> float:
    """A gamma variable of unit scale (Marsaglia and Tsang 2000)."""
    boost = 1.0
    if shape < 1.0:
        boost, shape = uniform(variates) ** (1.0 / shape), shape + 1.0
    d = shape - 1.0 / 3.0
    c = 1.0 / math.sqrt(9.0 * d)
    while True:
        x, u = normal(variates), uniform(variates)
        v = (1.0 + c * x) ** 3
        if v > 0.0 and (u < 1.0 - 0.0331 * x**4 or math.log(u) < 0.5 * x * x + d * (1.0 - v + math.log(v))):
            return boost * d * v

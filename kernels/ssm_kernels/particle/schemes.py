"""Stratified, multinomial and residual resampling.

Each replaces the weights by whole numbers of children, which the systematic scheme then deals out.
"""

import math

from ssm_kernels.compile import Floats, Streams, inline
from ssm_kernels.particle.types import RESIDUAL, STRATIFIED, Swarm
from ssm_kernels.simd.elementary import log_scaled
from ssm_kernels.simd.memory import store
from ssm_kernels.simd.random import fill_uniform, next_bits, to_uniform
from ssm_kernels.simd.vector import LANES, last, running_total, splat


@inline
def sorted_uniforms(stream: Streams, out: Floats, size: int, top: float) -> None:
    """out[:size] = sorted uniforms on (0, top), from exponential spacings; out[size] = inf."""
    carried = splat(0.0)
    for k in range(0, size + 1, LANES):
        carried = last(carried) - running_total(log_scaled(to_uniform(next_bits(stream)), 0.0))
        store(out, k, carried)
    factor = top / out[size]
    for k in range(size):
        out[k] *= factor
    out[size] = math.inf


@inline
def _certain(swarm: Swarm, sums: Floats, b: int, i: int) -> int:
    """The whole part of a particle's expected number of children."""
    return max(int(swarm.stretch[b] * (sums[b, i] - (sums[b, i - 1] if i else 0.0))), 0)


@inline
def count_children(scheme: int, swarm: Swarm, sums: Floats, points: Floats) -> None:
    """Turn `sums`, the swarm's cumulative weights, into cumulative numbers of children."""
    (blocks, width), size, stream = sums.shape, swarm.size, swarm.streams[-1]
    random = size
    if scheme == RESIDUAL:
        for b in range(blocks):
            for i in range(width):
                random -= _certain(swarm, sums, b, i)
    if scheme == STRATIFIED:
        fill_uniform(stream, points, size)
        for k in range(size):
            points[k] += k
        points[size] = math.inf
    else:
        sorted_uniforms(stream, points, max(random, 0), float(random))
    certain = taken = 0
    for b in range(blocks):
        edge, stretch, before, earlier = swarm.edge[b], swarm.stretch[b], certain + taken, 0.0
        for i in range(width):
            if scheme == RESIDUAL:
                certain += max(int(stretch * (sums[b, i] - earlier)), 0)
            earlier = sums[b, i]
            while points[taken] < edge + stretch * earlier - certain:
                taken += 1
            sums[b, i] = certain + taken - before
        swarm.edge[b], swarm.stretch[b] = before, 1.0

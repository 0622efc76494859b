"""Exact draws from continuous distributions, eight at a time. Those without `@inline` are compiled as C functions."""

from typing import Any, TypeAlias

from ssm_kernels.compile import inline
from ssm_kernels.simd.elementary import log1p, log_scaled
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.random import next_state, squared_radius, to_normals, to_uniform
from ssm_kernels.simd.vector import LANES, Vec, any_lane, splat, sqrt, where

Stream: TypeAlias = Any  # A pointer to the 32 words of a stream.

_NOT_YET = -1.0


@inline
def _bits(stream: Stream) -> Vec:
    bits, state = next_state((load(stream, 0), load(stream, LANES), load(stream, 2 * LANES), load(stream, 3 * LANES)))
    for i in range(4):
        store(stream, i * LANES, state[i])
    return bits


@inline
def next_uniform(stream: Stream) -> Vec:
    return to_uniform(_bits(stream))


@inline
def _normal(stream: Stream) -> Vec:
    square = squared_radius(_bits(stream))
    return to_normals(square, _bits(stream))[0]


def uniform(stream: Stream) -> Vec:
    return next_uniform(stream)


def normal(stream: Stream) -> Vec:
    return _normal(stream)


def gamma(shape: Vec, stream: Stream) -> Vec:
    """For a shape of at least 1: d (1 + c x)^3 for a normal x, by rejection (Marsaglia and Tsang 2000). Each lane
    keeps the first value that it accepts."""
    d = shape - 1 / 3
    c, result = 1.0 / sqrt(9.0 * d), splat(_NOT_YET)
    while any_lane(result < 0.0):
        x, u = _normal(stream), next_uniform(stream)
        w = c * x
        value = where(w > -1.0, d * (1.0 + w) * (1.0 + w) * (1.0 + w), _NOT_YET)
        result = where((result < 0.0) & (u < 1.0 - 0.0331 * (x * x) * (x * x)), value, result)
        if any_lane(result < 0.0):
            bound = 0.5 * x * x + d * (3.0 * (log1p(w) - w) - w * w * (3.0 + w))
            result = where((result < 0.0) & (log_scaled(u, 0.0) < bound), value, result)
    return result

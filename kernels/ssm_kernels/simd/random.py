"""Random numbers, eight at a time.

A stream is a (4, 8) array of integers: eight xoshiro256++ generators (Blackman and Vigna 2021), one a
lane. Callers give each fixed block of work a stream of its own, so that no result depends on which
thread does the block.
"""

import math
from typing import TypeAlias

from ssm_kernels.compile import Floats, Streams, inline
from ssm_kernels.simd.elementary import ONE_BITS, ROUNDER, ROUNDER_BITS
from ssm_kernels.simd.lookup import lookup
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES, Vec, as_bits, as_floats, polynomial, sqrt, where

State: TypeAlias = tuple[Vec, Vec, Vec, Vec]

PAIR = 2 * LANES  # Normals come this many at a time.

# Chebyshev interpolants of sin(pi x / 2) / x and cos(pi x / 2) in powers of x^2, for |x| <= 1 / 2.
SINE_SERIES = (
    5.633933781537854e-08,
    -3.59864335298231e-06,
    0.0001604411507421909,
    -0.004681754132340976,
    0.07969262624604301,
    -0.6459640975062443,
    1.5707963267948966,
)
COSINE_SERIES = (
    4.6552961874867623e-07,
    -2.520013526428479e-05,
    0.000919259950041661,
    -0.02086348073494657,
    0.25366950789986475,
    -1.2337005501361513,
    1.0,
)
# That of 2 (r - log(1 + r)) / r^2, for |r| <= 1 / 32.
_LOG_SERIES = (
    -0.22257773974013506,
    0.2503910625335326,
    -0.28571406864738447,
    0.3333330945651252,
    -0.40000000004240177,
    0.5000000000466408,
    -0.6666666666666654,
    0.9999999999999986,
)
_INVERSES = tuple(1 / (0.75 + j / 32 if j < 8 else 0.5 + j / 16) for j in range(16))
_LOG_INVERSE_SQUARES = tuple(2 * math.log(inverse) for inverse in _INVERSES)
_MINUS_LOG4 = -math.log(4)


@inline
def read_state(stream: Streams) -> State:
    """For a loop to keep in registers: through memory, each word would wait for the one before."""
    return load(stream[0], 0), load(stream[1], 0), load(stream[2], 0), load(stream[3], 0)


@inline
def write_state(stream: Streams, state: State) -> None:
    for i in range(4):
        store(stream[i], 0, state[i])


@inline
def next_state(state: State) -> tuple[Vec, State]:
    s0, s1, s2, s3 = state
    both = s0 + s3
    s2 ^= s0
    s3 ^= s1
    return ((both << 23) | (both >> 41)) + s0, (s0 ^ s3, s1 ^ s2, s2 ^ (s1 << 17), (s3 << 45) | (s3 >> 19))


@inline
def next_bits(stream: Streams) -> Vec:
    """64 random bits a lane."""
    bits, state = next_state(read_state(stream))
    write_state(stream, state)
    return bits


@inline
def to_uniform(bits: Vec) -> Vec:
    """The top 52 bits as the midpoint of one of 2^52 cells of (0, 1): never 0 or 1."""
    return as_floats((bits >> 12) | ONE_BITS) - (1.0 - 2.0**-53)


@inline
def squared_radius(radial: Vec) -> Vec:
    """-2 log u, the sum of two squared normals a lane, from a word of bits. Its root is at most 8.57.

    With u = 2^k c (1 + r), where c is the nearest of sixteen centres in [3/4, 3/2), only log(1 + r) needs a series.
    """
    u = as_bits(to_uniform(radial))
    rounded = u + (2**51 + 2**47)  # The exponent moves on at 3 / 2, and the four bits after it give c.
    exponent, centre = rounded >> 52, rounded >> 48
    r = as_floats(u + ONE_BITS - (exponent << 52)) * lookup(_INVERSES, centre) - 1.0
    k = as_floats(exponent + ROUNDER_BITS) - (ROUNDER + 1023.0)
    return (k * _MINUS_LOG4 + lookup(_LOG_INVERSE_SQUARES, centre) - 2.0 * r) + r * r * polynomial(r, _LOG_SERIES)


@inline
def to_normals(square: Vec, angular: Vec) -> tuple[Vec, Vec]:
    """Two standard normals a lane from that sum and another word, by Box and Muller.

    The angle is drawn within pi / 4 of an axis, where short series are exact to rounding, and the
    two lowest bits choose among the four half axes.
    """
    radius = sqrt(square)
    angle = to_uniform(angular) - 0.5  # In right angles.
    across = radius * angle * polynomial(angle * angle, SINE_SERIES)
    along = as_floats(as_bits(radius * polynomial(angle * angle, COSINE_SERIES)) ^ (angular << 63))
    swap = (angular & 2) == 0
    return where(swap, along, across), where(swap, across, along)


@inline
def begin_pair(state: State, out: Floats, i: int) -> State:
    """The first half of the work for out[i : i + PAIR]."""
    radial, state = next_state(state)
    angular, state = next_state(state)
    store(out, i, squared_radius(radial))
    store(out, i + LANES, as_floats(angular))
    return state


@inline
def finish_pair(out: Floats, i: int) -> None:
    first, second = to_normals(load(out, i), as_bits(load(out, i + LANES)))
    store(out, i, first)
    store(out, i + LANES, second)


@inline
def fill_normal(stream: Streams, out: Floats) -> None:
    """Standard normals into a row whose length is a multiple of `PAIR`."""
    state = read_state(stream)
    for i in range(0, out.size, PAIR):  # Two short loops overlap better in the processor than one long one.
        state = begin_pair(state, out, i)
    write_state(stream, state)
    for i in range(0, out.size, PAIR):
        finish_pair(out, i)


@inline
def fill_uniform(stream: Streams, out: Floats, size: int) -> None:
    """Uniforms into out[:size], rounded up to whole vectors."""
    for i in range(0, size, LANES):
        store(out, i, to_uniform(next_bits(stream)))

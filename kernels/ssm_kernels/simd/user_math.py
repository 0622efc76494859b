"""The functions of `math` that users call most, on a `Vec`. Those without `@inline` are compiled as C functions."""

import math

from ssm_kernels.compile import inline
from ssm_kernels.simd.elementary import ROUNDER, exp, expm1, log, log1p, log_scaled
from ssm_kernels.simd.random import COSINE_SERIES, SINE_SERIES
from ssm_kernels.simd.vector import (
    Vec,
    absolute,
    any_lane,
    as_bits,
    as_floats,
    floor,
    lane_powers,
    polynomial,
    splat,
    where,
)

# pi / 2 in two parts. The first has 33 significant bits, so it is exact times any count below a million.
_RIGHT_ANGLE_HEAD = math.floor(math.pi / 2 * 2**32) / 2**32
_RIGHT_ANGLE_TAIL = 6.077100506506192e-11

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# B_2k / (2k (2k - 1)), for Bernoulli's numbers B, from k = 7 down to 1.
_STIRLING_SERIES = 1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12


@inline
def sine(x: Vec, quarter_turns: int) -> Vec:
    """sin(x + quarter_turns pi / 2), within 3e-16 for |x| < 1e6 and within the rounding of x beyond."""
    rounded = x * (2 / math.pi) + ROUNDER
    k, quadrant = rounded - ROUNDER, as_bits(rounded) + quarter_turns
    angle = (x - k * _RIGHT_ANGLE_HEAD - k * _RIGHT_ANGLE_TAIL) * (2 / math.pi)
    across, along = angle * polynomial(angle * angle, SINE_SERIES), polynomial(angle * angle, COSINE_SERIES)
    return as_floats(as_bits(where((quadrant & 1) == 0, across, along)) ^ ((quadrant >> 1) << 63))


@inline
def stirling_error(x: Vec) -> Vec:
    """lgamma(x) - ((x - 1/2) log x - x + log(2 pi) / 2), within 1e-15 from x = 8, and 1e-6 from x = 2."""
    reciprocal = 1.0 / x
    return reciprocal * polynomial(reciprocal * reciprocal, _STIRLING_SERIES)


def exponential(x: Vec) -> Vec:
    return exp(x)


def logarithm(x: Vec) -> Vec:
    return log(x)


def log_one_plus(x: Vec) -> Vec:
    return log1p(x)


def exp_minus_one(x: Vec) -> Vec:
    return expm1(x)


def sin(x: Vec) -> Vec:
    return sine(x, 0)


def cos(x: Vec) -> Vec:
    return sine(x, 1)


def tanh(x: Vec) -> Vec:
    growth = expm1(2.0 * where(x > 20.0, 20.0, x))
    return growth / (growth + 2.0)


def power(x: Vec, y: Vec) -> Vec:
    """exp(y log x), whose relative error is about |y log x| units of rounding. The C library takes the special cases,
    and whole powers, which users may expect to be exact."""
    value = where((x == 1.0) | (y > floor(y)) & (x >= 0.0), exp(y * log(x)), math.nan)
    special = where(value >= 0.0, 0.0, splat(1.0)) > 0.0
    return where(special, lane_powers(x, y), value) if any_lane(special) else value


def lgamma(x: Vec) -> Vec:
    """log |Gamma(x)|, within 2e-14 or a few units of rounding. Stirling's series serves from 8. A smaller x is raised
    by Gamma(x + 1) = x Gamma(x), and a negative one is reflected by Gamma(x) Gamma(1 - x) = pi / sin(pi x)."""
    z = where(x < 0.0, 1.0 - x, x)
    small = z < 8.0
    raised = where(small, z + 8.0, z)
    value = (raised - 0.5) * (log_scaled(raised, 0.0) - 1.0) + (LOG_ROOT_TWO_PI - 0.5) + stirling_error(raised)
    if any_lane(small):
        product = z
        for step in range(1, 8):
            product *= z + step
        value = where((z == 1.0) | (z == 2.0), 0.0, where(small, value - log(product), value))
    if any_lane(x < 0.0):
        reflected = math.log(math.pi) - log(absolute(sine(math.pi * (x - floor(x + 0.5)), 0))) - value
        value = where(x < 0.0, reflected, value)
    return where(absolute(x) == math.inf, math.inf, value)

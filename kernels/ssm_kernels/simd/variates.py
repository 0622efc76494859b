"""Exact draws from the common distributions, eight at a time, each lane with its own arguments.

They are compiled as C functions. The caller has checked the arguments. A rejection method goes round until every lane
has accepted, and each lane keeps the first value that it accepts.
"""

from typing import Any, TypeAlias

from ssm_kernels.compile import inline
from ssm_kernels.simd.elementary import exp, log, log1p, log_scaled
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.random import next_state, squared_radius, to_normals, to_uniform
from ssm_kernels.simd.user_math import LOG_ROOT_TWO_PI, stirling_error
from ssm_kernels.simd.vector import LANES, Vec, absolute, any_lane, floor, splat, sqrt, where

Stream: TypeAlias = Any  # A pointer to the 32 words of a stream.

# Below this mean a count is found by inversion. One of its steps is four instructions, so it beats rejection for long.
_LARGE_MEAN = 40.0
_STEPS = 8  # Of inversion, between looks at whether all lanes are done.
_NEGLIGIBLE = 2.0**-60
_NOT_YET = -1.0


@inline
def _bits(stream: Stream) -> Vec:
    bits, state = next_state((load(stream, 0), load(stream, LANES), load(stream, 2 * LANES), load(stream, 3 * LANES)))
    for i in range(4):
        store(stream, i * LANES, state[i])
    return bits


@inline
def _uniform(stream: Stream) -> Vec:
    return to_uniform(_bits(stream))


@inline
def _normal(stream: Stream) -> Vec:
    square = squared_radius(_bits(stream))
    return to_normals(square, _bits(stream))[0]


def uniform(stream: Stream) -> Vec:
    return _uniform(stream)


def normal(stream: Stream) -> Vec:
    return _normal(stream)


def gamma(shape: Vec, stream: Stream) -> Vec:
    """For a shape of at least 1: d (1 + c x)^3 for a normal x, by rejection (Marsaglia and Tsang 2000)."""
    d = shape - 1 / 3
    c, result = 1.0 / sqrt(9.0 * d), splat(_NOT_YET)
    while any_lane(result < 0.0):
        x, u = _normal(stream), _uniform(stream)
        w = c * x
        value = where(w > -1.0, d * (1.0 + w) * (1.0 + w) * (1.0 + w), _NOT_YET)
        result = where((result < 0.0) & (u < 1.0 - 0.0331 * (x * x) * (x * x)), value, result)
        if any_lane(result < 0.0):
            bound = 0.5 * x * x + d * (3.0 * (log1p(w) - w) - w * w * (3.0 + w))
            result = where((result < 0.0) & (log_scaled(u, 0.0) < bound), value, result)
    return result


@inline
def _by_inversion(first: Vec, a: Vec, b: Vec, stream: Stream) -> Vec:
    """A count with P(0) = `first` and P(k) = (a / k - b) P(k - 1), and a mean below `_LARGE_MEAN`: the number of
    cumulative probabilities that a uniform passes."""
    result = splat(_NOT_YET)
    while any_lane(result < 0.0):  # Once in 1e14 draws, rounding leaves the uniform above them all.
        rest, mass, count, k = _uniform(stream) - first, first, splat(0.0), 0.0
        while any_lane((rest > 0.0) & ((mass > _NEGLIGIBLE) | (a - b * k > k))):
            for _ in range(_STEPS):
                k += 1.0
                count = where(rest > 0.0, k, count)
                factor = a * (1.0 / k) - b
                mass *= where(factor > 0.0, factor, 0.0)
                rest -= mass
        result = where((result < 0.0) & (rest <= 0.0), count, result)
    return result


@inline
def _proposal(a: Vec, b: Vec, centre: Vec, sure: Vec, stream: Stream) -> tuple[Vec, Vec, Vec]:
    """For transformed rejection (Hormann 1993): k = floor(G(u)), with G(u) = (2 a / (1/2 - |u|) + b) u + centre for
    a uniform |u| < 1/2. Returns k, another uniform v over G'(u), and whether v is so low that k is surely accepted."""
    u, v = _uniform(stream) - 0.5, _uniform(stream)
    edge = 0.5 - absolute(u)
    k = floor((2.0 * a / edge + b) * u + centre)
    return k, v * edge * edge / (a + b * edge * edge), (edge >= 0.07) & (v <= sure)


@inline
def _large_poisson(mean: Vec, result: Vec, stream: Stream) -> Vec:
    """Hormann's PTRS, for the lanes of `result` that are not yet drawn."""
    b = 0.931 + 2.53 * sqrt(mean)
    a, sure = 0.02483 * b - 0.059, 0.9277 - 3.6224 / (b - 2.0)
    height = (1.1239 + 1.1328 / (b - 3.4)) * sqrt(mean)
    while any_lane(result < 0.0):
        k, v, accepted = _proposal(a, b, mean + 0.43, sure, stream)
        result = where((result < 0.0) & accepted, k, result)
        if any_lane(result < 0.0):
            # log(sqrt(mean) P(k)), written in the distance from the mean, so that no large terms cancel.
            distance = k - mean + 1.0
            bound = distance - (k + 0.5) * log1p(distance / mean) - LOG_ROOT_TWO_PI - stirling_error(k + 1.0)
            result = where((result < 0.0) & (k >= 0.0) & (log(v * height) <= bound), k, result)
    return result


def poisson(mean: Vec, stream: Stream) -> Vec:
    small, result = mean < _LARGE_MEAN, splat(_NOT_YET)
    if any_lane(small):
        rate = where(small, mean, 0.0)
        result = where(small, _by_inversion(exp(0.0 - rate), rate, splat(0.0), stream), result)
    if any_lane(result < 0.0):
        result = _large_poisson(mean, result, stream)
    return result


@inline
def _log_rise(x: Vec, steps: Vec) -> Vec:
    """lgamma(x + steps) - lgamma(x) - steps log x, but for the `stirling_error` of x."""
    return (x + steps - 0.5) * log1p(steps / x) - steps + stirling_error(x + steps)


@inline
def _large_binomial(n: Vec, p: Vec, result: Vec, stream: Stream) -> Vec:
    """Hormann's BTRS, for p <= 1/2 and the lanes of `result` that are not yet drawn."""
    sd = sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * sd
    a, sure, height = 0.0248 * b + 0.01 * p - 0.0873, 0.92 - 4.2 / b, (2.83 + 5.1 / b) * sd
    mode = floor((n + 1.0) * p)
    below, above = mode + 1.0, n - mode + 1.0
    slope, level = log(p * above / ((1.0 - p) * below)), stirling_error(below) + stirling_error(above)
    while any_lane(result < 0.0):
        k, v, accepted = _proposal(a, b, n * p + 0.5, sure, stream)
        result = where((result < 0.0) & accepted, k, result)
        if any_lane(result < 0.0):
            # log(P(k) / P(mode)), written in the distance from the mode.
            bound = level + (k - mode) * slope - _log_rise(below, k - mode) - _log_rise(above, mode - k)
            result = where((result < 0.0) & (k >= 0.0) & (k <= n) & (log(v * height) <= bound), k, result)
    return result


def binomial(n: Vec, p: Vec, stream: Stream) -> Vec:
    """It counts whichever of successes and failures are the rarer."""
    rare = where(p > 0.5, 1.0 - p, p)
    small, result = n * rare < _LARGE_MEAN, splat(_NOT_YET)
    if any_lane(small):
        trials, odds = where(small, n, 0.0), rare / (1.0 - rare)
        count = _by_inversion(exp(trials * log1p(0.0 - rare)), (trials + 1.0) * odds, odds, stream)
        result = where(small, where(count > n, n, count), result)
    if any_lane(result < 0.0):
        result = _large_binomial(n, rare, result, stream)
    return where(p > 0.5, n - result, result)

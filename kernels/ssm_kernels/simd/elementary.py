"""exp and log on a `Vec`, each within one unit in the last place, with IEEE special values."""

import math

from ssm_kernels.compile import inline
from ssm_kernels.simd.lookup import lookup, lookups_are_quick
from ssm_kernels.simd.vector import Vec, as_bits, as_floats, polynomial, splat, where

# log 2 in two parts. The first has 32 significant bits, so its product with an exponent is exact.
_LOG2_HEAD = math.floor(math.log(2) * 2**32) / 2**32
_LOG2_TAIL = 1.9082149292705877e-10
_LOG2_E = 1 / math.log(2)

# Adding ROUNDER rounds a small number to an integer, which is then in the sum's low bits.
ROUNDER = 1.5 * 2.0**52
ROUNDER_BITS = 0x4338_0000_0000_0000
ONE_BITS = 0x3FF0_0000_0000_0000
_ROOT_HALF_BITS = 0x3FE6_A09E_667F_3BCD

# Chebyshev interpolants (mpmath.chebyfit), highest power first.
# (exp(r) - 1 - r) / r^2 for |r| <= log(2) / 2:
_EXP_SERIES = (
    2.5100375832561234e-08,
    2.7620075879983367e-07,
    2.7557268480310024e-06,
    2.4801521322368692e-05,
    0.00019841269863040545,
    0.0013888888917196719,
    0.008333333333330065,
    0.041666666666624164,
    0.16666666666666669,
    0.5000000000000001,
)
# The same for |r| <= log(2) / 32:
_SHORT_EXP_SERIES = (
    0.00019841464175558392,
    0.0013889063789935463,
    0.008333333332990724,
    0.04166666666358317,
    0.16666666666666669,
    0.5000000000000001,
)
_ROOTS_OF_TWO = tuple(2 ** (j / 16) for j in range(16))
# (2 atanh(s) / s - 2) / s^2 in powers of s^2, for |s| <= 3 - 2 sqrt(2):
_ATANH_SERIES = (
    0.14616449685043406,
    0.15331721600556042,
    0.18182889125261723,
    0.2222221113479508,
    0.28571428625975487,
    0.39999999999899505,
    0.666666666666667,
)


@inline
def _clip(x: Vec, lowest: float) -> Vec:
    x = where(x > 710.0, 710.0, x)
    return where(x < lowest, lowest, x)


@inline
def exp(x: Vec) -> Vec:
    """exp(x) = 2^k exp(r), with k = round(x / log 2) and a polynomial in the small remainder r."""
    x = _clip(x, -746.0)
    rounded = x * _LOG2_E + (ROUNDER + 2046.0)
    k, biased = rounded - (ROUNDER + 2046.0), as_bits(rounded)
    head, tail = x - k * _LOG2_HEAD, k * _LOG2_TAIL
    r = head - tail
    value = 1.0 + (head + (r * r * polynomial(r, _EXP_SERIES) - tail))
    half = biased >> 1  # 2^k as two factors, since k runs past both ends of the exponent's range.
    return value * as_floats(half << 52) * as_floats((biased - half) << 52)


@inline
def quick_exp(x: Vec) -> Vec:
    """exp(x) for weights and densities: within 1.1 units, but it may give 0 below 2.2e-308 and inf above 1.2e308.

    It is 2^k 2^(j / 16) exp(r). A table of the middle factor leaves so small an r that a short polynomial will do.
    """
    x = _clip(x, -709.0)
    if not lookups_are_quick():
        rounded = x * _LOG2_E + (ROUNDER + 1023.0)
        k = rounded - (ROUNDER + 1023.0)
        r = x - k * _LOG2_HEAD - k * _LOG2_TAIL
        return (1.0 + (r + r * r * polynomial(r, _EXP_SERIES))) * as_floats(as_bits(rounded) << 52)
    rounded = x * (16 * _LOG2_E) + (ROUNDER + 16 * 1023.0)
    sixteenths, biased = rounded - (ROUNDER + 16 * 1023.0), as_bits(rounded)
    r = x - sixteenths * (_LOG2_HEAD / 16) - sixteenths * (_LOG2_TAIL / 16)
    root = lookup(_ROOTS_OF_TWO, biased)
    return (root + root * (r + r * r * polynomial(r, _SHORT_EXP_SERIES))) * as_floats((biased >> 4) << 52)


@inline
def log_scaled(x: Vec, bias: Vec) -> Vec:
    """log(x / 2^bias) for a finite, positive x that is not subnormal.

    With x = 2^k (1 + f), 1 + f in [sqrt(1/2), sqrt(2)) and s = f / (2 + f), log(1 + f) = 2 atanh(s).
    The series is arranged as f less a small correction, which keeps the rounding small.
    """
    exponent = (as_bits(x) + (ONE_BITS - _ROOT_HALF_BITS)) >> 52
    f = as_floats(as_bits(x) + ONE_BITS - (exponent << 52)) - 1.0
    k = as_floats(exponent + ROUNDER_BITS) - (ROUNDER + 1023.0 + bias)
    s = f / (2.0 + f)
    half_square = 0.5 * f * f
    small = s * (half_square + s * s * polynomial(s * s, _ATANH_SERIES)) + k * _LOG2_TAIL
    return k * _LOG2_HEAD + (f - (half_square - small))


@inline
def log(x: Vec) -> Vec:
    """The natural logarithm of any x."""
    tiny = x < 2.0**-1000
    value = log_scaled(where(tiny, x * 2.0**64, x), where(tiny, 64.0, splat(0.0)))
    value = where(x < math.inf, value, x)
    return where(x == 0.0, -math.inf, where(x < 0.0, math.nan, value))


@inline
def log1p(x: Vec) -> Vec:
    """log(1 + x), within two units: the log of the rounded sum, corrected for that rounding."""
    total = 1.0 + x
    return log(total) + where((total > 0.0) & (total < 2.0**53), (x - (total - 1.0)) / total, 0.0)


@inline
def expm1(x: Vec) -> Vec:
    """exp(x) - 1, within four units."""
    return where(x * x < 0.12, x + x * x * polynomial(x, _EXP_SERIES), exp(x) - 1.0)

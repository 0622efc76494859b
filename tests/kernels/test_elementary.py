"""exp, log and the normal quantile against 40-digit arithmetic, in units in the last place (ulps)."""

import mpmath
import numpy as np
import pytest
from numba import njit

from ssm_kernels.compile import inline
from ssm_kernels.simd import elementary, quantile
from ssm_kernels.simd.memory import load, store


def over_arrays(function):
    @njit(fastmath={"contract"})
    def loop(x, out):
        for i in range(0, x.size, 8):
            store(out, i, function(load(x, i)))

    def apply(x):
        padded = np.concatenate([x, np.ones(-len(x) % 8)])
        out = np.empty_like(padded)
        loop(padded, out)
        return out[: len(x)]

    return apply


exp, log = over_arrays(elementary.exp), over_arrays(elementary.log)
rng = np.random.default_rng(1)


def worst_ulps(ours, exact, x):
    with mpmath.workdps(40):
        return max(
            float(abs(mpmath.mpf(got) - exact(mpmath.mpf(at))) / mpmath.mpf(np.spacing(abs(got))))
            for at, got in zip(x.tolist(), ours(x).tolist(), strict=True)
        )


def neighbours(x):
    return np.concatenate([np.nextafter(x, 0), x, np.nextafter(x, np.inf)])


EXP_RANGES = {
    "whole range": rng.uniform(-708, 709.78, 6000),
    "around zero": rng.choice([-1, 1], 3000) * 10 ** rng.uniform(-320, 0.5, 3000),
    "order one": rng.uniform(-2, 2, 6000),
    "subnormal results": rng.uniform(-745.1, -708, 2000),
    "where the exponent changes": neighbours((np.arange(-1070, 1023) + 0.5) * np.log(2)),
}
LOG_RANGES = {
    "every exponent": rng.integers(1, 0x7FF0 << 48, 6000).view(float),
    "around one": 1 + rng.choice([-1, 1], 3000) * 10 ** rng.uniform(-15.5, -0.5, 3000),
    "order one": rng.uniform(0.3, 3, 6000),
    "subnormal": (2 ** rng.uniform(0, 52, 2000)).astype(np.int64).view(float),
    "where the exponent changes": neighbours(np.ldexp(np.sqrt(2), np.arange(-1022, 1023))),
}


@pytest.mark.parametrize("name", EXP_RANGES)
def test_exp_is_within_one_ulp(name):
    assert worst_ulps(exp, mpmath.exp, EXP_RANGES[name]) < 1


@pytest.mark.parametrize("name", LOG_RANGES)
def test_log_is_within_one_ulp(name):
    assert worst_ulps(log, mpmath.log, LOG_RANGES[name]) < 1


def test_millions_of_points_are_within_one_float_of_numpy():
    x = np.random.default_rng(2).uniform(-745, 709.7, 2_000_000)
    positive = np.random.default_rng(3).integers(1, 0x7FF0 << 48, 2_000_000).view(float)
    assert np.abs(exp(x).view(np.int64) - np.exp(x).view(np.int64)).max() <= 1
    assert np.abs(log(positive).view(np.int64) - np.log(positive).view(np.int64)).max() <= 1


def test_special_values_of_exp():
    x = [0.0, -0.0, np.inf, -np.inf, np.nan, 709.79, 1e308, -745.2, -1e308, -745.0, 5e-324]
    expected = [1, 1, np.inf, 0, np.nan, np.inf, np.inf, 0, 0, 5e-324, 1]
    np.testing.assert_array_equal(exp(np.array(x)), expected)
    assert np.isfinite(exp(np.array([709.782712893384])))


def test_quick_exp_differs_only_at_the_ends_of_the_range():
    quick = over_arrays(elementary.quick_exp)
    assert worst_ulps(quick, mpmath.exp, np.random.default_rng(4).uniform(-708, 709.4, 20_000)) < 1.1
    x = [0.0, np.inf, -np.inf, np.nan, 709.8, 1e308, -708.8, -1e308]
    np.testing.assert_array_equal(quick(np.array(x)), [1, np.inf, 0, np.nan, np.inf, np.inf, 0, 0])


def test_special_values_of_log():
    x = [1.0, 0.0, -0.0, np.inf, -np.inf, np.nan, -1.0, -5e-324, 5e-324, np.finfo(float).max]
    expected = [0, -np.inf, -np.inf, np.inf, *[np.nan] * 4, -744.4400719213812, 709.782712893384]
    np.testing.assert_array_equal(log(np.array(x)), expected)


@inline
def normal_quantile(u):
    return quantile.normal_quantile(u, quantile.tail_depth(u))


def test_the_normal_quantile():
    tails = 2.0 ** -np.random.default_rng(2).uniform(1, 53, 400)
    u = np.r_[np.linspace(0.001, 0.999, 400), tails, 1 - tails, 2.0**-53, 0.5 + 2.0**-53, 0.075, 0.925, np.exp(-25)]
    assert worst_ulps(over_arrays(normal_quantile), lambda p: mpmath.sqrt(2) * mpmath.erfinv(2 * p - 1), u) < 6

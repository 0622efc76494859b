"""A function on eight lanes gives what Python gives for each particle. PYTEST_DONT_REWRITE, as Numba compiles these."""

import math

import mpmath
import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import poisson

from tests.oracles.blocks import on_particles

TABLE = np.sqrt(np.arange(20.0))


def branches(state, t, params):
    x, z = state
    if x > 1:
        return math.log(x - 1), 1.0, max(x, z)
    if (x < -1 and z > 0) or t > 5:
        w = math.sqrt(z) if z > 0.5 else -z
    elif params[0] > 0:
        w = math.lgamma(abs(z) + params[0]) + TABLE[t]
    else:
        w = TABLE[100 * t]
    return w, min(x, 0.0), 1.0 * (x > z)


def collatz(n):
    steps = 0
    while n > 1:
        n, steps = n // 2 if n % 2 == 0 else 3 * n + 1, steps + 1
    return steps


def loops(state, t, params):
    x, z = state
    a, b, last = 0.0, 1.0, -1.0
    for i in range(int(4 * abs(x))):
        if i == 2:
            continue
        for j in range(i):
            a, b = b, a + math.sin(z * j)
            if b > 3:
                break
        last = math.exp(-a)
        if a > 4:
            return a, b, -last
    return a + collatz(round(20 * abs(z))), b, last


def indices(state, t, params):
    x, z = state
    k = int(abs(x) * 3)
    share = 100 // k if k else -1
    return TABLE[k] + TABLE[-k] + params[k % 2], state[k & 1] + share, x % 0.7 + z // 0.3 + sum(state) + x**k


def library(state, t, params):
    x, z = state
    one = math.atan2(x, z) + math.erf(x) + np.hypot(x, z) + math.tan(z / 4) + np.log10(abs(x)) + 2.0**x + np.sign(z)
    return one, math.floor(x) + np.ceil(z) + np.maximum(x, z) + math.copysign(1, x), np.sin(x) * np.cos(x) + round(z, 1)


def scalars(state, t, params):
    x, z = state
    clipped = np.clip(x, -1, z) + 2 * np.clip(x, 0, None) + 4 * np.clip(z, None, 0.5) + min(x, float("inf"))
    whole = int(x) + round(z) + math.ceil(x) + math.trunc(z) + int(x > z) + round(t)
    return clipped + float(x > 0) + float(t), np.where(x > z, x, 0), whole + math.log(abs(z), 2)


def with_an_array(state, t, params):
    values = np.zeros(3)
    values[int(state[0] > 0)] = state[1]
    values = np.where(values > 1, 1.0, np.clip(values, -1, 2))
    return values[0], values[1], values[2]


@pytest.mark.parametrize(
    ("function", "lanes"), [(branches, 8), (loops, 8), (indices, 8), (library, 8), (scalars, 8), (with_an_array, 1)]
)
def test_each_lane_goes_its_own_way(function, lanes):
    given, params = 1.5 * np.random.default_rng(1).standard_normal((2, 1003)), (0.5, 2.0)
    expected = np.transpose([function(tuple(state), 3, params) for state in given.T.tolist()])
    found, used = on_particles(function, given, params)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-13)
    assert used == lanes


def test_only_a_lane_that_reaches_an_error_raises_it():
    def checked(state, t, params):
        if state[0] > 5:
            raise OverflowError("too far")
        return TABLE[int(state[0] * 10)] if state[0] < 3 else 0.0

    np.testing.assert_array_equal(on_particles(checked, [[0.1, 4, 1.9]])[0], [[1, 0, TABLE[19]]])
    first = checked.__code__.co_firstlineno
    for value, kind, line in (6, OverflowError, first + 2), (2.5, IndexError, first + 3):
        with pytest.raises(kind, match=f"at time 3.*line {line} of test_widening.py") as caught:
            on_particles(checked, [[0.0] * 13 + [value, 1.0]])
        assert (caught.traceback[-1].name, caught.traceback[-1].lineno + 1) == ("checked", line)


@pytest.mark.parametrize("to_integer", [int, round, math.floor])
def test_a_float_that_has_no_integer_is_an_error(to_integer):
    def whole(state, t, params):
        return to_integer(state[0]) if state[1] else 0

    np.testing.assert_array_equal(on_particles(whole, [[np.nan, -4e18], [0, 1]])[0], [[0, -4e18]])
    for value, kind in (np.nan, ValueError), (-np.inf, OverflowError), (1e19, OverflowError):
        with pytest.raises(kind, match=f"made an integer.*line {whole.__code__.co_firstlineno + 1} of"):
            on_particles(whole, [[1, value], [1, 1]])


def twins(state, t, params):
    x, y = state
    return math.lgamma(x), math.log1p(x), math.expm1(x), math.tanh(x), x**y


def test_the_vector_forms_of_math_are_accurate():
    rng = np.random.default_rng(1)
    x = np.r_[rng.uniform(-12, 12, 400), np.exp(rng.uniform(-40, 40, 400)), -np.exp(rng.uniform(-40, 0, 100))]
    y = np.where(x < 0, rng.integers(-3, 4, len(x)), rng.uniform(-2, 2, len(x)))
    found, lanes = on_particles(twins, [x, y])
    with mpmath.workdps(40):
        forms = mpmath.loggamma, mpmath.log1p, mpmath.expm1, mpmath.tanh
        exact = np.array([[float(form(value).real) for value in x] for form in forms])
    exact[1, x < -1] = np.nan
    np.testing.assert_allclose(found[0], exact[0], rtol=1e-15, atol=2e-14)
    np.testing.assert_allclose(found[1:4], exact[1:], rtol=1e-15)
    np.testing.assert_allclose(found[4], x**y, rtol=3e-14)
    assert lanes == 8


def test_the_vector_forms_of_math_keep_the_special_values():
    values = [0.0, 1.0, 2.0, -1.0, -3.0, 0.5, 1e-320, 1e308, -800.0, np.inf, -np.inf, np.nan]
    x, y = (each.ravel() for each in np.meshgrid(values, values))
    with np.errstate(all="ignore"):
        expected = np.where(np.isinf(x), np.inf, special.gammaln(x)), np.log1p(x), np.expm1(x), np.tanh(x), x**y
    expected[0][x == 1e-320] = -math.log(1e-320)
    np.testing.assert_allclose(on_particles(twins, [x, y])[0], expected, rtol=2e-13)


def continuous(state, t, params):
    x, a, b = state
    return (
        stats.norm.logpdf(x, a, scale=b),
        stats.lognorm.logpdf(x, a, scale=b),
        stats.t.logpdf(x, a, 0.2, b),
        stats.cauchy.logpdf(x, a, b),
        stats.laplace.logpdf(x, a, b),
        stats.uniform.logpdf(x, a, b),
        stats.expon.logpdf(x, scale=b),
        stats.gamma.logpdf(x, a, scale=b),
        stats.beta.logpdf(x, a, b),
        special.expit(x) + special.logit(a) + special.gammaln(b),
    )


def discrete(state, t, params):
    k, n, p = state
    return (
        poisson.logpmf(k, mu=n * p),
        stats.bernoulli.logpmf(k, p),
        stats.binom.logpmf(k, n, p),
        stats.nbinom.logpmf(k, n, p),
        stats.betabinom.logpmf(k, n, p, 2.0),
    )


@pytest.mark.parametrize(
    ("function", "grid"),
    [
        (continuous, ([-2, 0, 0.3, 1, 40, np.nan], [-1, 0.4, 1, 30], [-1, 0, 0.5, 1, 7])),
        (discrete, ([-1, 0, 1, 2.5, 12, 900, np.nan], [-1, 0, 0.5, 12, 1000], [-0.1, 0, 1e-9, 0.9, 1, 1.1])),
    ],
)
def test_log_densities_are_scipys(function, grid):
    given = np.array([each.ravel() for each in np.meshgrid(*grid)])
    with np.errstate(all="ignore"):
        expected = function(given, 0, ())
    found, lanes = on_particles(function, given)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=2e-12)  # Both round lgamma(1000), which is 5905.
    assert lanes == 8


def with_a_large_size(state, t, params):
    k, size = state
    return (
        stats.t.logpdf(k, size),
        stats.nbinom.logpmf(k, size, 1 - 4 / size),
        stats.binom.logpmf(k, size, 4 / size),
        stats.betabinom.logpmf(k, 20, size / 4, 3 * size / 4),
        special.betaln(k + 0.5, size),
    )


def test_log_densities_keep_their_digits_as_a_size_grows():
    def exact(k, n):
        log, gamma, beta, choose, p = mpmath.log, mpmath.gamma, mpmath.beta, mpmath.binomial, 4 / n
        return (
            log(gamma((n + 1) / 2) / gamma(n / 2) / mpmath.sqrt(n * mpmath.pi)) - (n + 1) / 2 * log(1 + k * k / n),
            log(choose(n + k - 1, k) * (1 - p) ** n * p**k),
            log(choose(n, k) * p**k * (1 - p) ** (n - k)),
            log(choose(20, k) * beta(k + n / 4, 20 - k + 3 * n / 4) / beta(n / 4, 3 * n / 4)),
            log(beta(k + 0.5, n)),
        )

    given = np.array([each.ravel() for each in np.meshgrid([0, 1, 7], 2.0 ** np.array([5, 13, 14, 16, 30, 52]))])
    with mpmath.workdps(60):
        expected = np.array([exact(*map(mpmath.mpf, column)) for column in given.T], float).T
    np.testing.assert_allclose(on_particles(with_a_large_size, given)[0], expected, rtol=0, atol=1e-10)
    assert on_particles(with_a_large_size, [[3], [np.inf]])[0][0, 0] == pytest.approx(stats.norm.logpdf(3))

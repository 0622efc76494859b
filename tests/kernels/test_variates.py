"""`np.random` inside a user's function has the exact distribution, in the tails and at extreme arguments too."""

# ruff: noqa: NPY002

import numpy as np
import pytest
from scipy import stats

from tests.oracles.blocks import on_particles

SIZE = 400_000
TAILS = np.array([5e-5, 3e-4, 2e-3, 0.01])
LEVELS = np.r_[TAILS, np.linspace(0.03, 0.97, 48), 1 - TAILS[::-1]]


def drawn(function, *arguments, size=SIZE):
    return on_particles(function, np.broadcast_to(np.array(arguments, float)[:, None], (len(arguments), size)))[0]


def assert_follows(draws, law, edges=None):
    """Pearson's test, on cells that reach far into both tails."""
    edges = np.unique(law.ppf(LEVELS) if edges is None else edges)
    expected = len(draws) * np.diff(np.r_[0, law.cdf(edges), 1])
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert counts[expected == 0].sum() == 0
    large = expected > 10
    assert stats.poisson.sf(counts[~large].sum() - 1, expected[~large].sum() + 1e-9) > 1e-5
    assert stats.chi2.sf(((counts - expected)[large] ** 2 / expected[large]).sum(), large.sum()) > 1e-4


def binomial(state, t, params):
    return np.random.binomial(state[0], state[1])


def poisson(state, t, params):
    return np.random.poisson(state[0])


def gamma(state, t, params):
    return np.random.gamma(state[0], scale=state[1])


def negative_binomial(state, t, params):
    return np.random.negative_binomial(state[0], state[1])


def beta(state, t, params):
    return np.random.beta(state[0], state[1])


@pytest.mark.parametrize(
    ("n", "p"),
    [(1, 0.3), (5, 0.999), (30, 0.5), (160, 0.5), (161, 0.5), (163, 0.501), (7999, 0.01), (8001, 0.01), (1000, 0.9),
     (38_000, 0.2), (1e9, 1e-9), (1e12, 1e-10), (1e15, 3e-14), (1e9, 1 - 1e-8), (1e9, 0.4)],
)  # fmt: skip
def test_binomial(n, p):
    assert_follows(drawn(binomial, n, p)[0], stats.binom(int(n), p) if n < 1e10 else stats.poisson(n * p))


@pytest.mark.parametrize("mean", [1e-4, 0.3, 5, 30, 80, 80.01, 100.5, 1e4, 1e8])
def test_poisson(mean):
    assert_follows(drawn(poisson, mean)[0], stats.poisson(mean))


def test_huge_counts_are_normal():
    assert_follows(drawn(binomial, 2.0**53, 0.3)[0], stats.norm(0.3 * 2**53, np.sqrt(0.21 * 2**53)))
    assert_follows(drawn(poisson, 1e18)[0], stats.norm(1e18, 1e9))
    assert_follows(drawn(gamma, 1e18, 1)[0], stats.norm(1e18, 1e9))


@pytest.mark.parametrize("shape", [0.02, 0.5, 0.999, 1, 2.5, 1e4])
def test_gamma(shape):
    assert_follows(drawn(gamma, shape, 3)[0], stats.gamma(shape, scale=3))


@pytest.mark.parametrize(("n", "p"), [(0.1, 0.5), (10, 0.05), (3.5, 1e-5), (1e6, 0.99999)])
def test_negative_binomial(n, p):
    assert_follows(drawn(negative_binomial, n, p)[0], stats.nbinom(n, p))


@pytest.mark.parametrize(("a", "b"), [(0.001, 0.002), (0.5, 3), (400, 2)])
def test_beta(a, b):
    assert_follows(drawn(beta, a, b)[0], stats.beta(a, b), [1e-200, 1e-20, 1e-3, 0.1, 0.5, 0.98, 0.99, 0.999, 1 - 1e-9])


def test_certain_outcomes():
    given = [[0, 0, 7, 7, 1e12, 1e12, 3], [0, 1, 0, 1, 0, 1, 1e-300]]
    np.testing.assert_array_equal(on_particles(binomial, given)[0], [[0, 0, 0, 7, 0, 1e12, 0]])
    assert not drawn(poisson, 0, size=99).any() and not drawn(negative_binomial, 3, 1, size=99).any()
    assert not drawn(gamma, 0, 1, size=99).any() and not drawn(gamma, 2, 0, size=99).any()


def test_neighbours_with_other_arguments_change_nothing():
    n, p = np.array([3, 1e5, 0, 249, 50, 2500, 40]), np.array([0.5, 0.3, 0.5, 0.9, 0.5, 0.01, 1e-3])
    draws, lanes = on_particles(binomial, np.tile([n, p], SIZE // 4))
    columns = draws.reshape(-1, len(n)).T
    for column, *arguments in zip(columns, n, p, strict=True):
        assert_follows(column, stats.binom(*arguments))
    assert np.abs(np.corrcoef(columns[n > 0]) - np.eye(6)).max() < 4.5 / np.sqrt(SIZE // 4)
    assert lanes == 64
    for column, mean in zip(on_particles(poisson, [np.tile(n * p, SIZE // 4)])[0].reshape(-1, 7).T, n * p, strict=True):
        assert_follows(column, stats.poisson(mean))


def others(state, t, params):
    return (
        np.random.random(),
        np.random.uniform(-1, 3),
        np.random.normal(1, 2),
        np.random.lognormal(0, 0.5),
        np.random.exponential(2),
        np.random.chisquare(3),
        np.random.standard_t(4),
        np.random.poisson(3) if np.random.rand() < 0.25 else 0,
    )


def test_the_other_draws_and_one_in_a_branch():
    *draws, sometimes = drawn(others, 0)
    laws = stats.uniform(), stats.uniform(-1, 4), stats.norm(1, 2), stats.lognorm(0.5), stats.expon(0, 2)
    for each, law in zip(draws, (*laws, stats.chi2(3), stats.t(4)), strict=True):
        assert_follows(each, law)
    k = np.arange(40)
    assert_follows(sometimes, stats.rv_discrete(values=(k, 0.25 * stats.poisson.pmf(k, 3) + 0.75 * (k == 0))))


def from_a_list(state, t, params):
    a, b, c, d = np.random.multinomial(state[0], [0.2, 0, state[1], 0.8 - state[1]])
    return a, b, c, d


def from_an_array(state, t, params):
    counts = np.random.multinomial(state[0], np.array([0.2, 0, state[1], 0.8 - state[1]]))
    return counts[0], counts[1], counts[2], counts[3]


def used_as_an_array(state, t, params):
    shares = 0.2, 0.0, state[1], 0.8 - state[1]
    counts = np.random.multinomial(int(state[0]) - 100, shares) + np.random.multinomial(100, shares)
    return counts[0], counts[1], counts[2], counts[3]


def in_slices(state, t, params):
    shares = 0.2, 0.0, state[1], 0.8 - state[1]
    one, other = np.random.multinomial(state[0] - 100, shares), np.random.multinomial(100, shares)
    rest = one[1:] + other[1:]
    return one[0] + other[0], rest[0], rest[1], rest[2]


@pytest.mark.parametrize(
    ("function", "lanes"), [(from_a_list, 64), (from_an_array, 1), (used_as_an_array, 1), (in_slices, 1)]
)
def test_multinomial(function, lanes):
    (a, b, c, d), used = on_particles(function, np.tile([[300], [0.7]], 50_000))
    assert (a + c + d == 300).all() and not b.any() and used == lanes
    for count, p in (a, 0.2), (c, 0.7), (d, 0.1):
        assert_follows(count, stats.binom(300, p))


def one_at_a_time(state, t, params):
    return np.random.gamma(0.5), np.random.poisson(80), np.random.normal(), np.random.weibull(1.0)


def test_draws_in_a_function_that_runs_one_particle_at_a_time():
    laws = stats.gamma(0.5), stats.poisson(80), stats.norm(), stats.expon()
    for each, law in zip(drawn(one_at_a_time, 0), laws, strict=True):
        assert_follows(each, law)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        *((binomial, (n, 0.5), "n of a binomial") for n in (-1, 2.5, np.nan, np.inf)),
        *((binomial, (5, p), "p of a binomial") for p in (-1e-9, 1.001, np.nan)),
        *((poisson, (mean,), "mean of a Poisson") for mean in (-1, np.nan, np.inf)),
        *((gamma, (shape, 1), "shape of a gamma") for shape in (-1, np.nan, np.inf)),
        (gamma, (1, -1), "scale of a gamma"),
        (negative_binomial, (0, 0.5), "negative binomial"),
        (negative_binomial, (1, 0), "negative binomial"),
        (beta, (0, 1), "beta draw"),
        (from_a_list, (10, 0.9), "pvals of a multinomial"),
    ],
)
def test_an_argument_out_of_range_is_an_error_at_the_users_line(function, arguments, message):
    with pytest.raises(ValueError, match=f"{message}.*line {function.__code__.co_firstlineno + 1} of test_variates"):
        drawn(function, *arguments, size=8)

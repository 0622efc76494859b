"""The recursions on a finite set, with wide bands that move, as on a grid."""

import numpy as np
import pytest
from scipy import stats

from ssm_kernels.finite import chain


def dense(band, t, size):
    P = np.zeros((size, size))
    for i, first in enumerate(band.first[t]):
        for w, weight in enumerate(band.weights[t, band.row[i]]):
            if 0 <= first + w < size:
                P[i, first + w] = weight
    return P


def forward(log_density, band, carried, begins=True, keep=True):
    n, size = log_density.shape
    rows = n if keep else 1
    out = np.zeros((rows, size)), np.zeros((rows, size)), np.zeros(rows)
    return *chain.forward(log_density, band, begins, carried, *out), *out


@pytest.fixture(params=[3, 19])
def case(request):
    rng, n, size, width = np.random.default_rng(1), 9, 40, request.param
    first = np.arange(size) - width // 2 + rng.integers(-2, 3, (n, size))  # Some rows run off either end.
    band = chain.Band(first, rng.integers(5, size=size), rng.dirichlet(np.ones(width), (n, 5)))
    return 2 * rng.standard_normal((n, size)), band, rng.dirichlet(np.ones(size))


def test_against_products_of_dense_matrices(case):
    log_density, band, start = case
    (n, size), density = log_density.shape, np.exp(log_density)
    alpha, beta, best = [start * density[0]], [np.ones(size)], start * density[0]
    for t in range(1, n):
        alpha.append(alpha[-1] @ dense(band, t, size) * density[t])
        beta.insert(0, dense(band, n - t, size) @ (density[n - t] * beta[0]))
        best = (best[:, None] * dense(band, t, size)).max(axis=0) * density[t]
    evidence, truth = alpha[-1].sum(), np.array(alpha) * beta

    loglik, done, predicted, filtered, logliks = forward(log_density, band, start.copy())
    assert (loglik, done, logliks.sum()) == pytest.approx((np.log(evidence), n, np.log(evidence)), rel=1e-13)
    smoothed, moves = filtered.copy(), np.zeros(band.weights.shape)
    chain.backward(predicted, filtered, band, smoothed, moves, np.empty(size))
    np.testing.assert_allclose(smoothed, truth / evidence, atol=1e-14)
    np.testing.assert_allclose(moves[1:].sum(axis=2), smoothed[:-1] @ np.eye(5)[band.row], atol=1e-14)

    path, logs = np.empty(n, np.int64), band._replace(weights=np.log(band.weights))
    chain.likeliest_path(log_density, logs, np.log([start, start]), np.zeros((n, size), np.int64), path)
    steps = [dense(band, t, size)[path[t - 1], path[t]] for t in range(1, n)]
    assert start[path[0]] * np.prod(steps) * density[np.arange(n), path].prod() == pytest.approx(best.max())

    draws = np.empty((4000, n), np.int64)
    for uniforms, each in zip(np.random.default_rng(2).random(draws.shape), draws, strict=True):
        chain.draw_path(filtered, band, uniforms, np.empty(size), each)
    shares = (draws[:, :, None] == np.arange(size)).mean(axis=0)
    assert (np.abs(shares - smoothed) <= 4.5 * np.sqrt(smoothed / len(draws)) + 1 / len(draws)).all()


def test_a_step_at_a_time_with_nothing_kept(case):
    log_density, band, start = case
    whole, _, _, filtered, _ = forward(log_density, band, start.copy())
    carried, loglik = start.copy(), 0.0
    for t in range(len(log_density)):
        now = chain.Band(band.first[t : t + 1], band.row, band.weights[t : t + 1])
        loglik += forward(log_density[t : t + 1], now, carried, begins=t == 0, keep=False)[0]
    assert loglik == whole
    np.testing.assert_array_equal(carried, filtered[-1])


def test_a_grid_gives_the_likelihood_of_a_normal_autoregression():
    x, n = np.linspace(-9, 9, 96), 40
    y, step = np.random.default_rng(3).standard_normal(n), x[1] - x[0]
    first = np.searchsorted(x, 0.8 * x) - 24
    weights = step * stats.norm.pdf(x[0] + step * (first[:, None] + np.arange(48)), 0.8 * x[:, None], 0.6)
    band = chain.Band(first[None], np.arange(96), weights[None])
    loglik = forward(stats.norm.logpdf(y[:, None], x), band, step * stats.norm.pdf(x), keep=False)[0]
    cov = 0.8 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n))) + np.eye(n)
    assert loglik == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(y), abs=1e-9)


def test_an_outlier_is_weighed_and_an_impossible_value_is_reported():
    band, start = chain.Band(np.arange(8)[None], np.zeros(8, np.int64), np.ones((1, 1, 1))), np.eye(8)[0]
    log_density = np.zeros((3, 8))
    log_density[:, 0] = 0, -1e6, -np.inf  # The states that would explain them cannot be reached.
    assert forward(log_density, band, start)[:2] == (-1e6, 2)

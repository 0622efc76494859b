"""Posteriors by quadrature, and comparisons that allow for Monte Carlo error."""

import itertools

import numpy as np
from scipy import stats

import ssm

SIGMAS = 4.5


def lab_model():
    """y = theta x + N(0, 0.5), with x a random walk of variance 0.1 from N(0, 10)."""
    return ssm.Model(lab_system, {"theta": 1.0})


def lab_system(params):
    return ssm.from_dlm(FF=params["theta"], GG=1, V=0.5, W=0.1, m0=0, C0=10)


def nodes(prior, count, span=None):
    """Gauss-Legendre points and their prior masses: over `span`, or else over the prior's quantiles."""
    x, w = np.polynomial.legendre.leggauss(count)
    if span is None:
        return prior.ppf((x + 1) / 2), w
    points = span[0] + (x + 1) / 2 * (span[1] - span[0])
    return points, w * prior.pdf(points)


def quadrature(loglik, **axes):
    """The points of a product rule by name, and their posterior probabilities."""
    cells = list(itertools.product(*(zip(*axis, strict=True) for axis in axes.values())))
    points, masses = np.array(cells).transpose(2, 0, 1)
    logs = np.array([loglik(**dict(zip(axes, point, strict=True))) for point in points]) + np.log(masses).sum(axis=1)
    weights = np.exp(logs - logs.max())
    return dict(zip(axes, points.T, strict=True)), weights / weights.sum()


def assert_mean(draws, expected, batches=40):
    """`draws` is in the order of the chains, along its first axis. The error is that of batch means."""
    means = np.array([batch.mean(axis=0) for batch in np.array_split(draws, batches)])
    error = means.std(axis=0, ddof=1) / np.sqrt(batches)
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - expected), SIGMAS * error + 1e-9)


def assert_posterior(posterior, points, weights):
    for name, values in points.items():
        draws, mean = posterior.draws[name].ravel(), weights @ values
        assert_mean(draws, mean)
        assert_mean(np.abs(draws - mean) ** 2, weights @ (values - mean) ** 2)


def normal_loglik(y, mean, cov):
    seen = ~np.isnan(y)
    return stats.multivariate_normal.logpdf(y[seen], np.broadcast_to(mean, y.shape)[seen], cov[np.ix_(seen, seen)])


def walk_cov(n, first, step):
    return first + step * np.minimum.outer(np.arange(n), np.arange(n))

"""Regression with correlated errors, by dense algebra."""

import numpy as np
from scipy.linalg import toeplitz
from scipy.signal import lfilter


def arma_covariance(n, ar, ma, variance):
    """From the moving average representation. `ar` and `ma` are whole lag polynomials."""
    weights = lfilter(ma, ar, np.eye(1, 3000)[0])
    return variance * toeplitz([weights[: 3000 - lag] @ weights[lag:] for lag in range(n)])


def walk_covariance(n):
    """Of a random walk with unit steps that starts at zero."""
    return np.minimum.outer(np.arange(n), np.arange(n)).astype(float)


def generalised_least_squares(y, X, V):
    """The coefficients, their covariance, and the log-likelihood with a flat prior on them."""
    weighted = np.linalg.solve(V, X)
    cov = np.linalg.inv(X.T @ weighted)
    beta = cov @ weighted.T @ y
    e = y - X @ beta
    logdet = np.linalg.slogdet(V)[1] - np.linalg.slogdet(cov)[1]
    return beta, cov, -0.5 * (len(y) * np.log(2 * np.pi) + logdet + e @ np.linalg.solve(V, e))

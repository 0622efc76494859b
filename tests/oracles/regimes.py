"""A switching system by brute force: given each of the k^n paths of the regimes, everything is one normal vector."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp


class Paths(NamedTuple):
    loglik: float
    regimes: np.ndarray  # (paths, n)
    weight: np.ndarray  # (paths,): given the data
    mean: np.ndarray  # (paths, n, p + m): of y and the state, given the path and the data
    variance: np.ndarray

    def probabilities(self):
        return np.einsum("i,itk->tk", self.weight, np.eye(self.regimes.max() + 1)[self.regimes])

    def moments(self):
        mean = np.einsum("i,itj->tj", self.weight, self.mean)
        return mean, np.einsum("i,itj->tj", self.weight, self.variance + (self.mean - mean) ** 2)

    def below(self, t, x):
        return self.weight @ stats.norm.cdf(x, self.mean[:, t, 0], np.sqrt(self.variance[:, t, 0]))

    def likeliest(self):
        return self.regimes[self.weight.argmax()]


def long_run(P):
    return np.linalg.matrix_power(P, 2**20)[0]


def _summed(joint, transition, initial, y, given=0):
    """`joint(path)` is the mean and covariance of (y_t, state_t) at all times. The first rows are conditioned on."""
    (n, p), k = y.shape, len(initial)
    regimes, logs, means, variances = np.array(list(itertools.product(range(k), repeat=n))), [], [], []
    transition = np.broadcast_to(transition, (n, k, k))
    for path in regimes:
        mean, cov = joint(path)
        values = np.column_stack([y, np.full((n, len(mean) // n - p), np.nan)]).ravel()
        seen = ~np.isnan(values)
        root = np.linalg.cholesky(cov[np.ix_(seen, seen)])
        z, gain = np.linalg.solve(root, (values - mean)[seen]), np.linalg.solve(root, cov[seen])
        terms = -0.5 * (z**2 + np.log(2 * np.pi)) - np.log(root.diagonal())
        with np.errstate(divide="ignore"):
            prior = np.log(initial[path[0]] * transition[np.arange(1, n), path[:-1], path[1:]].prod())
        logs.append(prior + terms[np.count_nonzero(~np.isnan(y[:given])) :].sum())
        means.append((mean + z @ gain).reshape(n, -1))
        variances.append((cov.diagonal() - (gain**2).sum(axis=0)).reshape(n, -1))
    loglik = logsumexp(logs)
    return Paths(loglik, regimes, np.exp(logs - loglik), np.array(means), np.array(variances))


def of_autoregression(y, means, phi, variances, transition, given):
    """means is (k, n), and phi (k, order). The state is y less its mean."""
    n, order = len(y), phi.shape[1]

    def joint(path):
        A = np.eye(n)
        for t, lag in itertools.product(range(n), range(1, order + 1)):
            if t >= lag:
                A[t, t - lag] = -phi[path[t], lag - 1]
        B = np.linalg.inv(A) * np.sqrt(variances[path])
        return np.column_stack([means[path, np.arange(n)], np.zeros(n)]).ravel(), np.kron(B @ B.T, np.ones((2, 2)))

    return _summed(joint, transition, long_run(np.reshape(transition, (-1, len(phi), len(phi)))[0]), y[:, None], given)


def of_systems(y, systems, transition, initial):
    """Each system is a dict of Z, d, H, T, c, Q, a1 and P1. Any but the last two may vary in time."""
    (n, p), m = y.shape, len(systems[0]["a1"])

    def joint(path):
        def now(name, regime, t):
            array = systems[regime][name]
            return array[t] if array.ndim > (1 if name in "dc" else 2) else array

        shocks = np.eye(n * (m + p)).reshape(n, m + p, -1)
        a, B = systems[path[0]]["a1"], np.linalg.cholesky(systems[path[0]]["P1"]) @ shocks[0, :m]
        means, loadings = [], []
        for t, j in enumerate(path):
            if t:
                T, c, Q = (now(name, j, t - 1) for name in "TcQ")
                a, B = c + T @ a, T @ B + np.linalg.cholesky(Q) @ shocks[t, :m]
            Z, d, H = (now(name, j, t) for name in "ZdH")
            means += [d + Z @ a, a]
            loadings += [Z @ B + np.linalg.cholesky(H) @ shocks[t, m:], B]
        return np.concatenate(means), np.vstack(loadings) @ np.vstack(loadings).T

    return _summed(joint, transition, initial, y)

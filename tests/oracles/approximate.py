"""The extended and unscented filters and smoothers as textbooks give them (Sarkka 2013), on variances.

The unscented transform has the usual weights, and the extended filter takes its derivatives by complex steps.
"""

import numpy as np
from scipy import linalg, stats


def moments(method, function, mean, cov):
    """The mean and variance of function(x) for normal x, and the covariance of x with it."""
    d = len(mean)
    if method == "ekf":
        J = np.array([np.imag(function(mean + 1e-30j * step)) / 1e-30 for step in np.eye(d)]).T
        return np.real(function(mean + 0j)), J @ cov @ J.T, cov @ J.T
    alpha, beta, kappa = 1, 2, 3 - d
    spread = alpha**2 * (d + kappa)
    root = np.linalg.cholesky(spread * cov).T
    points = np.vstack([mean, mean + root, mean - root])
    weights = np.r_[1 - d / spread, np.full(2 * d, 0.5 / spread)]
    values = np.array([function(point) for point in points])
    centre = weights @ values
    weights[0] += 1 - alpha**2 + beta
    return (
        centre,
        (weights * (values - centre).T) @ (values - centre),
        (weights * (points - mean).T) @ (values - centre),
    )


def textbook(method, y, *, transition, observation, H, a1, P1, shocks, params=()):
    """The log-likelihood, and the filtered and the smoothed means and variances."""
    a, P, m, loglik, filtered, ahead = np.array(a1, float), np.array(P1, float), len(a1), 0.0, [], []
    for t, row in enumerate(y):
        if (seen := ~np.isnan(row)).any():
            mean, F, C = moments(method, lambda x, t=t: np.atleast_1d(observation(x, t, params)), a, P)
            mean, F, C = mean[seen], (F + H)[np.ix_(seen, seen)], C[:, seen]
            loglik += stats.multivariate_normal.logpdf(row[seen], mean, F)
            K = C @ np.linalg.inv(F)
            a, P = a + K @ (row[seen] - mean), P - K @ F @ K.T
        filtered.append((a, P))
        joint = np.r_[a, np.zeros(shocks)], linalg.block_diag(P, np.eye(shocks))
        a, P, C = moments(method, lambda x, t=t: np.atleast_1d(transition(x[:m], x[m:], t, params)), *joint)
        ahead.append((a, P, C[:m]))
    smoothed = [filtered[-1]]
    for (mean, cov), (a, P, C) in zip(filtered[-2::-1], ahead[-2::-1], strict=True):
        G, (later, V) = C @ np.linalg.inv(P), smoothed[-1]
        smoothed.append((mean + G @ (later - a), cov + G @ (V - P) @ G.T))
    return loglik, *(tuple(map(np.array, zip(*path, strict=True))) for path in (filtered, smoothed[::-1]))

"""The truth for linear Gaussian systems: one joint normal for everything, and no recursion on variances.

Every quantity is written as `mean + flat @ delta + proper @ w`, where delta has a flat prior and w stacks
the initial error and all disturbances. Conditioning is generalised least squares on dense matrices.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag


class Linear(NamedTuple):
    mean: np.ndarray
    flat: np.ndarray
    proper: np.ndarray

    def mapped(self, matrix, shift=0.0):
        return Linear(shift + matrix @ self.mean, matrix @ self.flat, matrix @ self.proper)

    def plus(self, other):
        return Linear(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


def stack(items):
    return Linear(*(np.concatenate(parts) for parts in zip(*items, strict=True)))


class Dense:
    def __init__(self, n, *, Z, T, Q, H, R, a1, P1, diffuse, G=None, d=0.0, c=0.0):
        (p, m), r = np.shape(Z)[-2:], np.shape(Q)[-1]
        shapes = (p, m), (m, m), (r, r), (p, p), (m, r), (p, r), (p,), (m,)
        given = Z, T, Q, H, R, 0.0 if G is None else G, d, c
        Z, T, Q, H, R, G, d, c = (np.broadcast_to(x, (n, *s)) for x, s in zip(given, shapes, strict=True))
        self.n, self.Z, self.T = n, Z, T
        self.cov = block_diag(P1, *(np.block([[H[t], G[t]], [G[t].T, Q[t]]]) for t in range(n)))
        flat, identity = np.eye(m)[:, np.asarray(diffuse, bool)], np.eye(len(self.cov))

        def noise(start, size):
            return Linear(np.zeros(size), np.zeros((size, flat.shape[1])), identity[start : start + size])

        self.obs_noise = [noise(m + t * (p + r), p) for t in range(n)]
        self.state_noise = [noise(m + t * (p + r) + p, r) for t in range(n)]
        self.state = [Linear(np.asarray(a1, float), flat, identity[:m])]
        for t in range(n - 1):
            self.state.append(self.state[t].mapped(T[t], c[t]).plus(self.state_noise[t].mapped(R[t])))
        self.signal = [self.state[t].mapped(Z[t], d[t]) for t in range(n)]
        self.obs = [self.signal[t].plus(self.obs_noise[t]) for t in range(n)]

    def given(self, y):
        return Posterior(self, np.reshape(y, (self.n, -1)))

    def given_first(self, y, count):
        y = np.array(y, float)
        y[count:] = np.nan
        return self.given(y)


class Posterior:
    """The data is split in two: a part that delta can match exactly, and contrasts free of delta."""

    def __init__(self, dense, y):
        self.dense, self.seen = dense, ~np.isnan(y.ravel())
        self.data = Linear(*(part[self.seen] for part in stack(dense.obs)))
        self.gap = y.ravel()[self.seen] - self.data.mean
        left, singular, right = np.linalg.svd(self.data.flat)
        rank = np.sum(singular > 1e-11 * singular.max(initial=0))
        self.unidentified = right[rank:].T
        self.solve = right[:rank].T / singular[:rank] @ left[:, :rank].T
        contrasts = left[:, rank:]
        variance = contrasts.T @ self.data.proper @ dense.cov @ self.data.proper.T @ contrasts
        self.weight = contrasts @ np.linalg.solve(variance, contrasts.T)
        self.condition = max(
            np.linalg.cond(variance) if len(variance) else 1, (singular[0] / singular[rank - 1]) ** 2 if rank else 1
        )
        logdet = np.linalg.slogdet(variance)[1] + 2 * np.log(singular[:rank]).sum()
        self.loglik = -0.5 * (self.seen.sum() * np.log(2 * np.pi) + logdet + self.gap @ self.weight @ self.gap)

    def of(self, x):
        """Mean and covariance, as the variance of delta goes to infinity."""
        cov = self.dense.cov
        matched = x.flat @ self.solve
        gain = matched + (x.proper - matched @ self.data.proper) @ cov @ self.data.proper.T @ self.weight
        error = x.proper - gain @ self.data.proper
        infinite = x.flat @ self.unidentified @ self.unidentified.T @ x.flat.T
        limit = np.where(np.abs(infinite) > 1e-13, np.copysign(np.inf, infinite), error @ cov @ error.T)
        return x.mean + gain @ self.gap, limit

    def path(self, items):
        means, covs = zip(*map(self.of, items), strict=True)
        return np.array(means), np.array(covs)

    def r_and_N(self):
        """r_t and -N_t are the gradient and Hessian of the log-likelihood in a shift of alpha_{t+1}."""
        dense = self.dense
        r, N = [], []
        for t in range(dense.n):
            effect, shift = np.zeros(dense.Z.shape), np.eye(dense.T.shape[1])
            for later in range(t + 1, dense.n):
                effect[later], shift = dense.Z[later] @ shift, dense.T[later] @ shift
            effect = effect.reshape(-1, effect.shape[2])[self.seen]
            r.append(effect.T @ self.weight @ self.gap)
            N.append(effect.T @ self.weight @ effect)
        return np.array(r), np.array(N)

"""The truth for one state far into the tails: a dense, fixed grid whose sums are all taken in logs."""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, stats
from scipy.special import logsumexp


class Deep(NamedTuple):
    loglik: float
    points: np.ndarray
    predicted: np.ndarray  # Log probabilities, shape (n, points).
    filtered: np.ndarray
    smoothed: np.ndarray

    def _weights(self, kind):
        logs = getattr(self, kind)
        return np.exp(logs - logsumexp(logs, axis=1, keepdims=True))

    def moments(self, kind):
        weights, x = self._weights(kind), np.broadcast_to(self.points, self.filtered.shape)
        mean = (weights * x).sum(axis=1)
        return mean, np.sqrt((weights * (x - mean[:, None]) ** 2).sum(axis=1))

    def below(self, kind, values):
        """The probability of a state below each time's value, from a spline through the density."""
        found = []
        for x, weights, value in zip(
            np.broadcast_to(self.points, self.filtered.shape), self._weights(kind), values, strict=True
        ):
            order = np.argsort(x)
            area = interpolate.make_interp_spline(x[order], weights[order], k=9).antiderivative()
            found.append((area(value) - area(x.min())) / (area(x.max()) - area(x.min())))
        return np.array(found)


def _start(x, a1, P1):
    """With P1 None it is flat, at the height 1 / sqrt(2 pi)."""
    return np.log(x[1] - x[0]) + (stats.norm.logpdf(0 * x) if P1 is None else stats.norm.logpdf(x, a1, np.sqrt(P1)))


def integrate(log_density, n, x, *, T, Q, c=0.0, a1=0.0, P1=None):
    """`log_density(t, states)` is zero where y is missing. T, Q and c are numbers, or one for each time."""
    T, Q, c = (np.broadcast_to(each, n) for each in (T, Q, c))

    def move(t):
        return np.log((x[1] - x[0]) / np.sqrt(2 * np.pi * Q[t])) - (x - c[t] - T[t] * x[:, None]) ** 2 / (2 * Q[t])

    def summed(terms, axis):
        top = terms.max(axis=axis, keepdims=True)
        return top.squeeze(axis) + np.log(np.exp(np.maximum(terms - top, -80)).sum(axis=axis))

    loglik, predicted, filtered = 0.0, [_start(x, a1, P1)], []
    for t in range(n):
        joint = predicted[t] + log_density(t, x)
        loglik += logsumexp(joint)
        filtered.append(joint - logsumexp(joint))
        predicted.append(summed(filtered[t][:, None] + move(t), 0))
    future, smoothed = 0 * x, [filtered[-1]]
    for t in range(n - 2, -1, -1):
        future = summed(move(t) + future + log_density(t + 1, x), 1)
        future -= future.max()
        smoothed.append(filtered[t] + future)
    return Deep(loglik, x, np.array(predicted[:-1]), np.array(filtered), np.array(smoothed[::-1]))


def without_shocks(log_density, n, x, *, T, c=0.0, a1=0.0, P1=None):
    """With Q = 0 there is one integral, over the first state. Each point moves along with the state."""
    T, c, points = np.broadcast_to(T, n), np.broadcast_to(c, n), [x]
    for t in range(n - 1):
        points.append(c[t] + T[t] * points[t])
    terms = [log_density(t, points[t]) for t in range(n)]
    sums = np.cumsum([_start(x, a1, P1), *terms], axis=0)
    return Deep(logsumexp(sums[-1]), np.array(points), sums[:-1], sums[1:], np.tile(sums[-1], (n, 1)))

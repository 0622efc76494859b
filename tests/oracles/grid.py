"""The truth for one state and any density: the filter and smoother by numerical integration on a grid."""

from typing import NamedTuple

import numpy as np
from scipy import stats


class Exact(NamedTuple):
    loglik: float
    points: np.ndarray
    filtered: np.ndarray  # Probabilities, shape (n, points).
    smoothed: np.ndarray

    def moments(self, kind, function=lambda x: x):
        weights, values = getattr(self, kind), function(self.points)
        mean = weights @ values
        return mean, np.sqrt(weights @ values**2 - mean**2)

    def quantile(self, kind, probability):
        return np.array([np.interp(probability, w.cumsum() - w / 2, self.points) for w in getattr(self, kind)])


def integrate(log_density, y, *, T, Q, c=0.0, span, points=400, diffuse=False):
    """`log_density(y_t, states, t)` is vectorised. The start is stationary, or flat if `diffuse`."""
    x, step = np.linspace(*span, points, retstep=True)
    move = stats.norm.pdf(x[None, :], c + T * x[:, None], np.sqrt(Q)) * step
    # The flat prior has height 1 / sqrt(2 pi), as the diffuse likelihood counts that for every observation.
    prior = step * (stats.norm.pdf(0 * x) if diffuse else stats.norm.pdf(x, c / (1 - T), np.sqrt(Q / (1 - T * T))))
    loglik, filtered, likelihoods = 0.0, [], []
    for t, value in enumerate(np.asarray(y, float)):
        likelihoods.append(np.ones(points) if np.isnan(value) else np.exp(log_density(value, x, t)))
        joint = prior * likelihoods[t]
        loglik += np.log(joint.sum())
        filtered.append(joint / joint.sum())
        prior = filtered[t] @ move
    future, smoothed = np.ones(points), []
    for now, likelihood in zip(filtered[::-1], likelihoods[::-1], strict=True):
        smoothed.append(now * future / (now @ future))
        future = move @ (future * likelihood)
        future /= future.max()
    return Exact(loglik, x, np.array(filtered), np.array(smoothed[::-1]))

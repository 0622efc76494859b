"""The truth for volatility with leverage, by numerical integration on a grid."""

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline

from tests.oracles.grid import Exact


def error_density(e, nu):
    if nu is None:
        return stats.norm.pdf(e)
    return stats.t.pdf(e, nu, scale=np.sqrt(1 - 2 / nu))


def _normal(x, mean, sd):
    return np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def integrate(y, mu, phi, sigma_eta, rho, nu=None, *, mean=0.0, d=0.0, span=(-8, 8), points=250, diffuse=False):
    """The signal is h + d. Where y is missing, its error is integrated out on a grid of its own."""
    h, step = np.linspace(*span, points, retstep=True)
    y, sd = np.asarray(y, float) - mean, sigma_eta * np.sqrt(1 - rho**2)
    d, surprise = np.broadcast_to(d, y.shape), h[None, :] - mu - phi * (h[:, None] - mu)
    errors, shocks = np.linspace(-40, 40, 321), np.linspace(-40, 40, 1601) * sigma_eta
    if np.isnan(y).any():
        law = _normal(shocks[:, None], sigma_eta * rho * errors, sd) @ error_density(errors, nu) * 0.25
        after_gap = np.maximum(CubicSpline(shocks, law)(np.clip(surprise, shocks[0], shocks[-1])), 0) * step
    prior = step * (stats.norm.pdf(0 * h) if diffuse else stats.norm.pdf(h, mu, sigma_eta / np.sqrt(1 - phi**2)))
    loglik, filtered, steps = 0.0, [], []
    for value, offset in zip(y, d, strict=True):
        scale = np.exp((h + offset) / 2)
        if np.isnan(value):
            likelihood, move = np.ones(points), after_gap
        else:
            likelihood = error_density(value / scale, nu) / scale
            move = _normal(surprise, sigma_eta * rho * (value / scale)[:, None], sd) * step
        loglik += np.log(prior @ likelihood)
        filtered.append(prior * likelihood / (prior @ likelihood))
        prior = filtered[-1] @ move
        steps.append((likelihood, move))
    future, smoothed = np.ones(points), [filtered[-1]]
    for t in range(len(y) - 2, -1, -1):
        future = steps[t][1] @ (future * steps[t + 1][0])
        future /= future.max()
        smoothed.append(filtered[t] * future / (filtered[t] @ future))
    return Exact(loglik, h, np.array(filtered), np.array(smoothed[::-1]))

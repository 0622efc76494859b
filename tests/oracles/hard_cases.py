"""Seeded one-state systems that are hard for a grid, each with its truth."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import ssm
from tests.oracles import deep_grid


class Case(NamedTuple):
    name: str
    system: Any
    y: np.ndarray
    truth: Any  # A function that works it out, on a grid that may be made wider and finer.


def squared(y, signal, params):
    """The sign of the signal is hidden, so its density has two modes."""
    return -0.5 * ((y - signal * signal) / 0.5) ** 2 - 0.2257913526447274


def contaminated(y, signal, params):
    narrow, wide = (
        -0.5 * ((y - signal) / 0.1) ** 2 + 2.1972245773362196,
        -0.5 * ((y - signal) / 2) ** 2 - 2.995732273553991,
    )
    return max(narrow, wide) + np.log1p(np.exp(-abs(narrow - wide))) - 0.9189385332046727


def _contaminated(y, s):
    return np.logaddexp(np.log(0.9) + stats.norm.logpdf(y, s, 0.1), np.log(0.1) + stats.norm.logpdf(y, s, 2))


# The family, its log density by scipy, a draw given the signal, the signal's level, and the spacing that resolves it.
FAMILIES = {
    "volatility": (
        ssm.Volatility(),
        lambda y, s: stats.norm.logpdf(y, 0, np.exp(s / 2)),
        lambda s, rng: rng.normal(0, np.exp(s / 2)),
        0.0,
        0.05,
    ),
    "volatility t": (
        ssm.Volatility(5),
        lambda y, s: stats.t.logpdf(y, 5, 0, np.exp(s / 2) * np.sqrt(0.6)),
        lambda s, rng: np.exp(s / 2) * np.sqrt(0.6) * rng.standard_t(5, s.shape),
        0.0,
        0.1,
    ),
    "few counts": (
        ssm.Poisson(),
        lambda y, s: y * s - np.exp(s) - special.gammaln(y + 1),
        lambda s, rng: rng.poisson(np.exp(s)),
        0.5,
        0.03,
    ),
    "many counts": (
        ssm.Poisson(),
        lambda y, s: y * s - np.exp(s) - special.gammaln(y + 1),
        lambda s, rng: rng.poisson(np.exp(s)),
        5.0,
        0.0,
    ),
    "binary": (
        ssm.Bernoulli(),
        lambda y, s: -np.logaddexp(0, (1 - 2 * y) * s),
        lambda s, rng: rng.binomial(1, special.expit(s)),
        0.0,
        0.2,
    ),
    "gamma": (
        ssm.Gamma(4),
        lambda y, s: stats.gamma.logpdf(y, 4, 0, np.exp(s) / 4),
        lambda s, rng: rng.gamma(4, np.exp(s) / 4),
        1.0,
        0.03,
    ),
    "student": (
        ssm.StudentT(4, 0.3),
        lambda y, s: stats.t.logpdf(y, 4, s, 0.3),
        lambda s, rng: s + 0.3 * rng.standard_t(4, s.shape),
        0.0,
        0.05,
    ),
    "normal": (None, lambda y, s: stats.norm.logpdf(y, s, 0.3), lambda s, rng: rng.normal(s, 0.3), 0.0, 0.1),
    "squared": (
        ssm.CustomFamily(squared),
        lambda y, s: stats.norm.logpdf(y, s * s, 0.5),
        lambda s, rng: rng.normal(s * s, 0.5),
        0.3,
        0.015,
    ),
    "contaminated": (
        ssm.CustomFamily(contaminated),
        _contaminated,
        lambda s, rng: rng.normal(s, rng.choice([0.1, 2], s.shape, p=[0.9, 0.1])),
        0.0,
        0.012,
    ),
}


def case(seed, n=30):
    """Any family; a stationary, random, explosive, alternating or changing state; and perhaps trouble in the data."""
    rng = np.random.default_rng(seed)
    name = list(FAMILIES)[seed % len(FAMILIES)]
    family, log_density, draw, level, spacing = FAMILIES[name]
    dynamics = rng.choice(["stationary", "walk", "explosive", "negative", "varying", "white"])
    T = {"stationary": 0.95, "walk": 1.0, "explosive": 1.02, "negative": -0.8, "white": 0.0}.get(dynamics)
    sd = rng.choice([0.0, 0.04, 0.15, 0.5]) if T != 0 else 0.3
    c, Q = np.zeros(n), np.full(n, sd**2)
    if T is None:
        T, c, Q = rng.uniform(0.8, 1.1, n), rng.normal(0, 0.1, n), Q * rng.uniform(1, 4, n)
    T, p = np.broadcast_to(T, n), rng.choice([1, 1, 2])
    Z = rng.choice([-1, 1], (n, p)) * rng.uniform(0.7, 1, (n, p)) if p > 1 else np.ones((n, 1))
    diffuse = dynamics != "white" and rng.random() < 0.35
    P1 = None if diffuse else rng.choice([0.01, 0.5])

    state = [rng.normal(0, 0.3)]
    for t in range(n - 1):
        state.append(c[t] + T[t] * state[t] + np.sqrt(Q[t]) * rng.normal())
    state, trouble = np.clip(state, -2.5, 2.5), rng.choice(["none", "outlier", "jump", "gaps"])
    if trouble == "jump":
        state[n // 2 :] += 3 * np.sign(0.5 - state[n // 2])
    signal = level + Z * state[:, None]
    if trouble == "outlier":
        signal[rng.integers(3, n)] += 6 if name.startswith("vol") else 3  # The first is a return of 20 sigma.
    y = np.array(draw(signal, rng), float)
    if trouble == "gaps":
        y[rng.random(y.shape) < 0.3], y[:2], y[10:16], y[-1] = np.nan, np.nan, np.nan, np.nan

    start = {"diffuse": True} if diffuse else {"a1": 0.0, "P1": P1}
    noise = {"H": 0.09 * np.eye(p)} if family is None else {"family": family}
    matrices = {"Z": Z[:, :, None], "T": T[:, None, None], "Q": Q[:, None, None], "c": c[:, None]}
    system = ssm.StateSpace(**matrices, d=np.full(p, level), **start, **noise)

    def density(t, x):
        with np.errstate(all="ignore"):
            seen = [log_density(y[t, i], level + Z[t, i] * x) for i in range(p) if not np.isnan(y[t, i])]
        return np.maximum(sum(seen, 0 * x), -1e200)

    def truth(wider=1, finer=1):
        if sd == 0:
            reach = 8 / min(np.abs(np.cumprod(T)[: n // 2]).min(), 1) + 40 * diffuse
            return deep_grid.without_shocks(
                density, n, np.linspace(-reach, reach, 20_001 * wider * finer) * wider, T=T, c=c, P1=P1
            )
        step = min(0.6 * sd / 1.1, 0.05, spacing or 0.6 / np.sqrt(p * np.nanmax(y)))
        reach = 7 + 10 * sd + 5 * diffuse if spacing > 0.02 else 5 + 8 * sd
        if diffuse and trouble == "gaps":  # T draws the ends of the flat start in, before any data comes.
            reach /= min(abs(T[0] * T[1]), 1)
        return deep_grid.integrate(
            density, n, np.arange(-wider * reach, wider * reach, step / finer), T=T, Q=Q, c=c, P1=P1
        )

    described = f"{seed}: {name}, {dynamics}, sd {sd}, {p} series, {'diffuse' if diffuse else P1}, {trouble}"
    return Case(described, system, y, truth)


def errors(case, result, truth):
    """Of the log-likelihood; of the moments in standard deviations; and of some quantiles as probabilities.

    A density that reaches the ends of the truth's own grid is left out, and so is one that is still flat.
    """
    moments = quantiles = 0.0
    informed = np.isfinite(case.y).any(axis=1).cumsum() > 0 if case.system.diffuse[0] else np.ones(len(case.y), bool)
    for kind in "predicted", "filtered", "smoothed":
        estimate, (mean, sd), logs = getattr(result, kind), truth.moments(kind), getattr(truth, kind)
        inside = np.maximum(logs[:, 0], logs[:, -1]) < logs.max(axis=1) - 24
        if kind == "predicted":  # T may have drawn a flat density in from the ends.
            inside &= np.append(True, informed[:-1] & (truth.filtered[:-1, [0, -1]].max(axis=1) < -24))
        if kind == "filtered":
            inside &= informed
        apart = np.maximum(np.abs(estimate.mean[:, 0] - mean), np.abs(estimate.std[:, 0] - sd)) / sd
        moments = max(moments, apart[inside].max(initial=0))
        times = np.flatnonzero(inside)[::7]
        some = truth._replace(points=np.broadcast_to(truth.points, logs.shape)[times], filtered=logs[times])
        if len(times):
            quantiles = max(quantiles, np.abs(some.below("filtered", estimate.quantile(0.1)[times, 0]) - 0.1).max())
    return abs(result.loglik - truth.loglik), moments, quantiles

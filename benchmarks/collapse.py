"""How often the warning of collapsed particles is wrong, against the Kalman filter and integration on a grid.

Run as `python -m benchmarks.collapse [seed]`. The rule's constants were chosen on seed 1.
"""

import itertools
import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

import ssm
from tests.oracles.grid import integrate

# The family, T, Q, the mean of the state, and the family's variance, scale or shape.
SYSTEMS = [
    *(("normal", 0.9, 0.19, 0, H) for H in (10, 1, 0.1, 0.003)),
    ("normal", 0.99, 0.002, 0, 0.3),
    ("volatility", 0.98, 0.01, 0, 1),
    ("volatility", 0.95, 0.1, 0, 1),
    ("poisson", 0.95, 0.02, 0.7, 1),
    ("poisson", 0.98, 0.002, 4, 1),
    ("poisson", 0.9, 0.02, 7, 1),
    ("bernoulli", 0.95, 0.2, 0, 1),
    ("student", 0.95, 0.05, 0, 0.5),
    ("student", 0.95, 0.1, 0, 0.06),
    ("gamma", 0.95, 0.03, 0, 5),
]
LENGTHS = 50, 300, 1500
METHODS = "bootstrap", "bootstrap", "twisted", "guided", "sqmc"
PARTICLES = 100, 1000, 10_000
# In standard deviations: of the observation for an outlier, and of the state for a lasting shift or jitter.
EVENTS = [("none", 0)] * 3 + [("outlier", k) for k in (3, 4, 6, 10, 20)] + [("shift", k) for k in (1.5, 3, 6)]
EVENTS += [("jitter", 1)]


class Case(NamedTuple):
    event: str
    system: ssm.StateSpace
    y: np.ndarray
    loglik: float
    mean: np.ndarray
    sd: np.ndarray


def observations(name, x, h, rng):
    """The family, its log density, and draws of y with their means and standard deviations."""
    n, m = len(x), np.exp(x)
    if name == "normal":
        return None, None, rng.normal(x, h**0.5), x, np.full(n, h**0.5)
    if name == "volatility":
        density = lambda y, x, t: -0.5 * (np.log(2 * np.pi) + x + y * y * np.exp(-x))  # noqa: E731
        return ssm.Volatility(), density, rng.normal(0, m**0.5), 0 * x, m**0.5
    if name == "poisson":
        return ssm.Poisson(), lambda y, x, t: y * x - np.exp(x) - gammaln(y + 1), rng.poisson(m), m, m**0.5
    if name == "bernoulli":
        return ssm.Bernoulli(), lambda y, x, t: y * x - np.logaddexp(0, x), rng.random(n) < m / (1 + m), 0 * x, 0 * x
    if name == "student":
        density = lambda y, x, t: np.log(0.375 / h) - 2.5 * np.log1p(((y - x) / h) ** 2 / 4)  # noqa: E731
        return ssm.StudentT(4, h), density, x + h * rng.standard_t(4, n), x, np.full(n, h)
    density = lambda y, x, t: h * (np.log(h * y) - x - y * np.exp(-x)) - np.log(y) - gammaln(h)  # noqa: E731
    return ssm.Gamma(h), density, rng.gamma(h, m / h), m, m / h**0.5


def cases(seed):
    for i, ((name, T, Q, mu, h), n, (event, k)) in enumerate(itertools.product(SYSTEMS, LENGTHS, EVENTS)):
        rng, sd, c = np.random.default_rng([seed, i]), (Q / (1 - T * T)) ** 0.5, mu * (1 - T)
        x = ssm.StateSpace(Z=1, T=T, Q=Q, c=c, H=0).simulate(n, seed=rng).y[:, 0].copy()
        when = rng.choice([n // 2, 4 * n // 5, n - 1])
        if event == "shift":
            x[when:] += k * sd * rng.choice([-1, 1])
        if event == "jitter":
            x += k * sd * rng.normal(size=n)
        family, density, y, centre, spread = observations(name, x, h, rng)
        y = y.astype(float)
        if event == "outlier":
            y[when] = centre[when] + k * spread[when]
        if name == "poisson":
            y = y.round()
        if family is None:
            system = ssm.StateSpace(Z=1, T=T, Q=Q, c=c, H=h)
            exact = system.filter(y)
            yield Case(event, system, y, exact.loglik, exact.filtered.mean[:, 0], exact.filtered.std[:, 0])
        else:
            span, points = (mu - 11 * sd, mu + 11 * sd), 900 if mu > 5 or h < 0.1 else 350
            exact = integrate(density, y, T=T, Q=Q, c=c, span=span, points=points)
            system = ssm.StateSpace(Z=1, T=T, Q=Q, c=c, family=family)
            yield Case(event, system, y, exact.loglik, *exact.moments("filtered"))


def runs(case, seed):
    """For each number of particles."""
    for particles, (i, method) in itertools.product(PARTICLES, enumerate(METHODS)):
        if method == "twisted" and case.system.family is None:
            continue  # It is exact.
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            result = ssm.particle_filter(case.system, case.y, particles, method, seed=3 * seed + i, threads=1)
        off = 0 if method == "twisted" else np.max(np.abs(result.filtered.mean[:, 0] - case.mean) / case.sd)
        yield method, particles, abs(result.loglik - case.loglik), off, bool(said)


def report(rows):
    """A run is wrong if its log-likelihood is 2 off, and right if that is within 0.5 and every state within 0.5 sd."""
    table = pd.DataFrame(rows, columns=["method", "particles", "error", "off", "warned"])
    for (method, particles), part in table.groupby(["method", "particles"]):
        wrong, right = part.error > 2, (part.error < 0.5) & (part.off < 0.5)
        print(
            f"{method:>9} {particles:>6,}, {len(part)} runs: silent in {1 - part.warned[wrong].mean():.1%} of "
            f"{wrong.sum()} wrong ones; warns in {part.warned[right].mean():.1%} of {right.sum()} right ones; "
            f"{wrong[~part.warned].mean():.1%} of the silent ones are wrong"
        )


if __name__ == "__main__":
    seed = int(sys.argv[1]) if len(sys.argv) > 1 else 2
    report([row for i, case in enumerate(cases(seed)) for row in runs(case, 1000 * seed + i)])

"""Simulated series with one state, and their exact log-likelihoods by integration on a grid."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

import ssm
from ssm._core.families.base import Family


class Kind(NamedTuple):
    family: Family
    mean: float  # Of the state.
    log_density: Callable[[np.ndarray, np.ndarray], np.ndarray]  # Of y given the state, by scipy.
    width: Callable[[np.ndarray], float]  # That of the sharpest density in the state, which the grid must resolve.


def _volatility(nu: float | None) -> Kind:
    law = stats.norm() if nu is None else stats.t(nu, 0, np.sqrt(1 - 2 / nu))
    return Kind(ssm.Volatility(nu), 0.0, lambda y, x: law.logpdf(y * np.exp(-x / 2)) - x / 2, lambda y: 0.4)


def _poisson(mean: float) -> Kind:
    return Kind(ssm.Poisson(), mean, lambda y, x: stats.poisson.logpmf(y, np.exp(x)), lambda y: (y.max() + 6) ** -0.5)


def _negative_binomial(size: float, mean: float) -> Kind:
    def log_density(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return stats.nbinom.logpmf(y, size, size / (size + np.exp(x)))

    return Kind(ssm.NegativeBinomial(size), mean, log_density, lambda y: (size + 6) ** -0.5)


def _binomial(trials: int, mean: float) -> Kind:
    def log_density(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return stats.binom.logpmf(y, trials, stats.logistic.cdf(x))

    return Kind(ssm.Binomial(trials), mean, log_density, lambda y: (trials / 4 + 6) ** -0.5)


def _gamma(shape: float) -> Kind:
    def log_density(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return stats.gamma.logpdf(y, shape, scale=np.exp(x) / shape)

    return Kind(ssm.Gamma(shape), 0.0, log_density, lambda y: (shape + 6) ** -0.5)


def _student(nu: float, scale: float) -> Kind:
    return Kind(ssm.StudentT(nu, scale), 0.0, lambda y, x: stats.t.logpdf(y, nu, x, scale), lambda y: scale / 3)


class Design(NamedTuple):
    kinds: dict[str, Kind]
    persistence: tuple[float, ...]
    noise: tuple[float, ...]  # Standard deviations of the state's shock.
    lengths: tuple[int, ...]
    seed: int


# The constants of the rules were chosen on the first design. The second shares no setting and no seed with it.
DESIGNS = {
    "tuning": Design(
        {
            "Volatility, normal": _volatility(None),
            "Volatility, t": _volatility(8),
            "Poisson": _poisson(0.5),
            "Negative binomial": _negative_binomial(4, 1.0),
            "Bernoulli": _binomial(1, 0.0),
            "Binomial": _binomial(10, -1.0),
            "Gamma": _gamma(2),
            "Student-t": _student(4, 0.5),
        },
        (0.5, 0.9, 0.97, 0.995),
        (0.05, 0.15, 0.4, 0.8),
        (30, 120, 500, 2500),
        1,
    ),
    "fresh": Design(
        {
            "Volatility, normal": _volatility(None),
            "Volatility, t": _volatility(5),
            "Poisson": _poisson(-0.5),
            "Negative binomial": _negative_binomial(1.5, 2.0),
            "Bernoulli": _binomial(1, -1.0),
            "Binomial": _binomial(4, 0.5),
            "Gamma": _gamma(0.8),
            "Student-t": _student(5, 0.8),
        },
        (0.7, 0.93, 0.98),
        (0.1, 0.25, 0.5, 1.0),
        (50, 250, 1000, 4000),
        2,
    ),
}
_WIDEST = 2.8  # The stationary standard deviation. Beyond it, counts run into the millions.


class Case(NamedTuple):
    name: str
    kind: Kind
    phi: float
    sigma: float
    y: np.ndarray

    def system(self) -> ssm.StateSpace:
        c = self.kind.mean * (1 - self.phi)
        return ssm.StateSpace(Z=1, T=self.phi, c=c, Q=self.sigma**2, family=self.kind.family)

    def exact(self) -> float:
        return exact_loglik(self.kind, self.kind.mean, self.phi, self.sigma, self.y)


def cases(design: Design) -> Iterator[Case]:
    rng = np.random.default_rng(design.seed)
    for name, phi, sigma, n in itertools.product(design.kinds, design.persistence, design.noise, design.lengths):
        if sigma / np.sqrt(1 - phi**2) <= _WIDEST:
            case = Case(name, design.kinds[name], phi, sigma, np.empty(0))
            yield case._replace(y=case.system().simulate(n, seed=rng).y[:, 0])


def exact_loglik(kind: Kind, mean: float, phi: float, sigma: float, y: np.ndarray, fineness: float = 1.0) -> float:
    """The filter on an even grid. For smooth densities the rectangle rule's error falls exponentially in the step."""
    spread = sigma / np.sqrt(1 - phi**2)
    step = 0.75 / np.sqrt(2 / sigma**2 + 1 / kind.width(y) ** 2) / fineness
    x = mean + np.arange(-8 * spread * fineness, 8 * spread * fineness, step)
    move = step * stats.norm.pdf(x, mean + phi * (x[:, None] - mean), sigma)
    move[move < 1e-100] = 0  # Denormal numbers are slow.
    predicted, loglik = step * stats.norm.pdf(x, mean, spread), 0.0
    for stretch in np.array_split(y, len(y) // 500 + 1):
        values, which = np.unique(stretch, return_inverse=True)
        densities = np.exp(kind.log_density(values[:, None], x))
        for row in which:
            joint = predicted * densities[row]
            total = joint.sum()
            alive = np.flatnonzero(joint > 1e-30 * total)
            inside = slice(alive[0], alive[-1] + 1)
            predicted = joint[inside] @ move[inside] / total
            loglik += np.log(total)
    return float(loglik)

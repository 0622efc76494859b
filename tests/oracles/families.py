"""Each family beside scipy's density for it, on a simulated one-state series."""

import math
from functools import cache

import numpy as np
from scipy import special, stats

import ssm
from tests.oracles.grid import integrate

N = 60
EXPOSURE, TRIALS = np.linspace(0.5, 4, N + 5), np.arange(N + 5) % 7 + 1


def weibull(y, signal, params):
    shape = params[0]
    z = shape * (math.log(y) - signal)
    return math.log(shape / y) + z - math.exp(z)


def probit(y, signal, params):
    """It branches, and calls what has no vector form."""
    if y == 0:
        signal = -signal
    return math.log(0.5 * math.erfc(-signal / math.sqrt(2)))


# The family, and scipy's distribution of y given the signal x at time t.
FAMILIES = {
    "bernoulli": (ssm.Bernoulli(), lambda x, t: stats.bernoulli(special.expit(x))),
    "binomial": (ssm.Binomial(TRIALS), lambda x, t: stats.binom(TRIALS[t], special.expit(x))),
    "poisson": (ssm.Poisson(EXPOSURE), lambda x, t: stats.poisson(EXPOSURE[t] * np.exp(x))),
    "negative binomial": (ssm.NegativeBinomial(3, 2), lambda x, t: stats.nbinom(3, 3 / (3 + 2 * np.exp(x)))),
    "gamma": (ssm.Gamma(2.5), lambda x, t: stats.gamma(2.5, scale=np.exp(x) / 2.5)),
    "student": (ssm.StudentT(4, 0.7), lambda x, t: stats.t(4, x, 0.7)),
    "volatility": (ssm.Volatility(), lambda x, t: stats.norm(0, np.exp(x / 2))),
    "t volatility": (ssm.Volatility(5), lambda x, t: stats.t(5, 0, np.exp(x / 2) * np.sqrt(3 / 5))),
    "custom": (
        ssm.CustomFamily(weibull, [1.5], draw=lambda x, params, rng: np.exp(x) * rng.weibull(params[0], x.shape)),
        lambda x, t: stats.weibull_min(1.5, scale=np.exp(x)),
    ),
    "custom, scalar": (
        ssm.CustomFamily(probit, draw=lambda x, params, rng: rng.normal(x) > 0),
        lambda x, t: stats.bernoulli(special.ndtr(x)),
    ),
}
DYNAMICS = {"T": 0.9, "Q": 0.06, "c": 0.03}


def log_density(name):
    def function(y, x, t):
        law = FAMILIES[name][1](x, t)
        return law.logpmf(y) if hasattr(law.dist, "logpmf") else law.logpdf(y)

    return function


@cache
def case(name):
    """The system, data with gaps (also at the start), and the exact answer."""
    family, law = FAMILIES[name]
    signal = ssm.StateSpace(Z=1, H=0, **DYNAMICS).simulate(N, seed=1).signal[:, 0]
    y = law(signal, np.arange(N)).rvs(random_state=2).astype(float)
    y[[0, 1, 20, 21, 22, 40]] = np.nan
    exact = integrate(log_density(name), y, span=(-4.5, 5), **DYNAMICS)
    return ssm.StateSpace(Z=1, family=family, **DYNAMICS), y, exact


def in_two_states(system):
    """The same signal as the sum of two states, which takes the general path."""
    T, Q, c = (np.ravel(getattr(system, name))[0] for name in "TQc")
    return ssm.StateSpace(Z=[1, 2], T=T * np.eye(2), Q=np.diag([Q / 2, Q / 8]), c=[c, 0], family=system.family)

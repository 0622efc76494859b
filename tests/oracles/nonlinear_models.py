"""Nonlinear models whose likelihood is known exactly. They share their functions, which compile in every process."""

import math

import numpy as np
from scipy import stats

import ssm


def step(state, shock, t, params):
    return params[0] + params[1] * state[0] + params[2] * shock[0]


def step_density(new, state, t, params):
    return -0.5 * ((new[0] - params[0] - params[1] * state[0]) / params[2]) ** 2 - math.log(params[2])


def level(state, t, params):
    return state[0]


def stationary(p):
    """c, T, Q, H, a1 and P1 of an autoregression in noise."""
    return p["mu"] * (1 - p["phi"]), p["phi"], p["q"], p["h"], p["mu"], p["q"] / (1 - p["phi"] ** 2)


class Autoregression:
    """A `build` from a function like `stationary`, for a Nonlinear system or for its linear twin. It pickles."""

    def __init__(self, numbers=stationary, linear=False):
        self.numbers, self.linear = numbers, linear

    def __call__(self, p):
        c, T, Q, H, a1, P1 = self.numbers(p)
        if self.linear:
            return ssm.StateSpace(Z=1, c=c, T=T, Q=Q, H=H, a1=[a1], P1=[[P1]])
        return ssm.Nonlinear(
            transition=step,
            observation=level,
            transition_log_density=step_density,
            H=H,
            a1=[a1],
            P1=[[P1]],
            params=[c, T, math.sqrt(Q)],
        )


PARAMETERS = [
    ssm.Parameter("mu", 0),
    ssm.Parameter("phi", 0.5, lower=-1, upper=1),
    ssm.Parameter("q", lower=0),
    ssm.Parameter("h", lower=0),
]


def twins(numbers=stationary, parameters=PARAMETERS):
    """The same model for particles, and for the Kalman filter."""
    return tuple(ssm.Model(Autoregression(numbers, linear), parameters) for linear in (False, True))


def series(n, seed=1):
    return twins()[1].system({"mu": 5, "phi": 0.8, "q": 1, "h": 1}).simulate(n, seed=seed).y[:, 0]


def switch(state, shock, t, params):
    return 1 - state[0] if np.random.random() < params[0] else state[0]  # noqa: NPY002


def switch_density(new, state, t, params):
    return math.log(1 - params[0] if new[0] == state[0] else params[0])


def count_density(y, state, t, params):
    rate = 1 + 5 * state[0]
    return y * math.log(rate) - rate - math.lgamma(y + 1)


def first_regime(params):
    return 1.0 if np.random.random() < params[0] else 0.0  # noqa: NPY002


def two_regimes(p):
    """A chain that switches with probability s, and has that chance too of being high one step before the data."""
    return ssm.Nonlinear(
        initial=first_regime,
        lead_in=True,
        transition=switch,
        transition_log_density=switch_density,
        log_density=count_density,
        shocks=0,
        params=[p["s"]],
    )


def two_regimes_loglik(s, y):
    """By the forward recursion."""
    shares, total = np.array([1 - s, s]), 0.0
    for value in y:
        shares = shares @ np.array([[1 - s, s], [s, 1 - s]])
        if not np.isnan(value):
            shares = shares * np.exp([count_density(value, (regime,), 0, ()) for regime in (0, 1)])
            total, shares = total + math.log(shares.sum()), shares / shares.sum()
    return total


def gompertz_numbers(p):
    return 0, math.exp(-p["r"]), p["sigma"] ** 2, p["tau"] ** 2, 0, p["sigma"] ** 2


def gompertz():
    """Twins for the logarithm of Gompertz growth (King, Nguyen and Ionides 2016)."""
    return twins(gompertz_numbers, [ssm.Parameter(name, 0.1, lower=0) for name in ("r", "sigma", "tau")])


def ricker_step(state, shock, t, params):
    return params[0] + state[0] - math.exp(state[0]) + params[1] * shock[0]


def ricker_density(y, state, t, params):
    return y * (math.log(params[2]) + state[0]) - params[2] * math.exp(state[0]) - math.lgamma(y + 1)


def ricker_system(p):
    params = [math.log(p["r"]), p["sigma"], p["phi"]]
    return ssm.Nonlinear(transition=ricker_step, log_density=ricker_density, a1=math.log(7), P1=0, params=params)


RICKER = ssm.Model(ricker_system, [ssm.Parameter(*each, lower=0) for each in (("r", 40), ("sigma", 0.5), ("phi", 12))])


def measles_week(state, shock, t, params):
    susceptible, ill, cases = state[0], state[1], 0
    for _ in range(7):
        infected = np.random.binomial(susceptible, 1 - math.exp(-params[0] * ill / params[2] / 7))  # noqa: NPY002
        recovered = np.random.binomial(ill, 1 - math.exp(-2 / 7))  # noqa: NPY002
        susceptible, ill, cases = susceptible - infected, ill + infected - recovered, cases + recovered
    return susceptible, ill, cases


def measles_density(y, state, t, params):
    return stats.nbinom.logpmf(y, 10, 10 / (10 + params[1] * state[2]))


def measles_system(p):
    return ssm.Nonlinear(
        transition=measles_week,
        log_density=measles_density,
        a1=[round(p["eta"] * 38_000), 1, 0],
        P1=np.zeros((3, 3)),
        lead_in=True,
        shocks=0,
        params=[p["Beta"], p["rho"], 38_000],
    )


MEASLES = ssm.Model(
    measles_system,
    [
        ssm.Parameter("Beta", 15, lower=0),
        ssm.Parameter("rho", 0.5, lower=0, upper=1),
        ssm.Parameter("eta", 0.06, lower=0, upper=1),
    ],
)

"""Likelihoods of nonlinear models from King, Nguyen and Ionides (2016), and King and Ionides' course on epidemics."""

# ruff: noqa: NPY002

import math

import numpy as np
import pytest
from scipy import special, stats

import ssm


def assert_loglik(system, y, published, particles, rounding=0.05, runs=10):
    """The log of the mean of some filters' likelihoods, within the table's rounding and four standard errors."""
    logliks = np.array([ssm.particle_filter(system, y, particles, seed=seed).loglik for seed in range(runs)])
    found = special.logsumexp(logliks) - math.log(runs)
    assert found == pytest.approx(published, abs=rounding + 4 * np.exp(logliks - found).std(ddof=1) / math.sqrt(runs))
    assert logliks.std() < 0.25


def test_gompertz(reference):
    system = ssm.Nonlinear(
        transition=lambda state, shock, t, params: state[0] ** math.exp(-0.1) * math.exp(0.1 * shock[0]),
        log_density=lambda y, state, t, params: stats.lognorm.logpdf(y, 0.1, scale=state[0]),
        a1=1,
        P1=0,
        lead_in=True,
    )
    assert_loglik(system, reference("gompertz")["Y"].to_numpy()[-100:], 36.0085, 20_000, rounding=0)


@pytest.mark.filterwarnings("ignore:the weights have collapsed")  # They do at the poor start.
@pytest.mark.parametrize(
    ("params", "published"),
    [((math.exp(3.8), 0.3, 10), -139.0), ((45.2, 0.227, 10.1), -137.4), ((40, 0.5, 12), -156.7)],
)
def test_ricker(reference, params, published):
    system = ssm.Nonlinear(
        transition=lambda state, shock, t, params: params[0] * state[0] * math.exp(params[1] * shock[0] - state[0]),
        log_density=lambda y, state, t, params: stats.poisson.logpmf(y, params[2] * state[0]),
        a1=7,
        P1=0,
        params=params,
    )
    assert_loglik(system, reference("ricker")["y"].to_numpy(), published, 50_000)


def week(state, shock, t, params):
    susceptible, ill, cases = state.S, state.I, 0
    for _ in range(7):
        infected = np.random.binomial(susceptible, 1 - math.exp(-params.Beta * ill / 38_000 / 7))
        recovered = np.random.binomial(ill, 1 - math.exp(-2 / 7))
        susceptible, ill, cases = susceptible - infected, ill + infected - recovered, cases + recovered
    return susceptible, ill, cases


def test_measles(reference):
    system = ssm.Nonlinear(
        initial=lambda params: (round(params.eta * 38_000), 1, 0),
        transition=week,
        log_density=lambda y, state, t, params: stats.nbinom.logpmf(y, 10, 10 / (10 + params.rho * state.H)),
        lead_in=True,
        shocks=0,
        params={"Beta": 3.629251, "rho": 0.0556942, "eta": 0.6125641},
        state_names=["S", "I", "H"],
    )
    assert_loglik(system, reference("consett_measles")["cases"].to_numpy()[:42], -104.3, 10_000)

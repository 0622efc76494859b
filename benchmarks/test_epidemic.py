"""A user's own models: an epidemic of binomial draws, and the price of a branch."""

import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm
from benchmarks.peers import loops

PARAMS = {"Beta": 3.629251, "rho": 0.0556942, "eta": 0.6125641}


def week(state, shock, t, params):
    susceptible, ill, cases = state.S, state.I, 0
    for _ in range(7):
        infected = np.random.binomial(susceptible, 1 - math.exp(-params.Beta * ill / 38_000 / 7))  # noqa: NPY002
        recovered = np.random.binomial(ill, 1 - math.exp(-2 / 7))  # noqa: NPY002
        susceptible, ill, cases = susceptible - infected, ill + infected - recovered, cases + recovered
    return susceptible, ill, cases


MEASLES = ssm.Nonlinear(
    initial=lambda params: (round(params.eta * 38_000), 1, 0),
    transition=week,
    log_density=lambda y, state, t, params: stats.nbinom.logpmf(y, 10, 10 / (10 + params.rho * state.H)),
    lead_in=True,
    shocks=0,
    params=PARAMS,
    state_names=["S", "I", "H"],
)


@pytest.fixture(scope="module")
def cases():
    if not (folder := os.environ.get("SSM_REFERENCE_DATA")):
        pytest.skip("the Consett data is not here: set SSM_REFERENCE_DATA")
    return pd.read_csv(Path(folder) / "consett_measles.csv")["cases"].to_numpy(float)[:42]


@pytest.mark.parametrize(
    ("peer", "particles"), [("a plain Numba loop", 10_000), ("pypomp", 10_000), ("pypomp", 100_000)]
)
def test_measles(race, outside, size, cases, peer, particles):
    count = size(particles, 2000)

    def check(ours, theirs):
        assert ours.loglik == pytest.approx(theirs, abs=1)

    def loop():
        return loops.measles(cases, count, *PARAMS.values(), np.random.default_rng(1))

    race(
        f"Bootstrap filter, measles in Consett, {particles:,} particles, 1 thread",
        lambda: ssm.particle_filter(MEASLES, cases, count, ess_threshold=1, seed=1, threads=1),
        {peer: outside("pypomp", y=cases, size=count, **PARAMS) if peer == "pypomp" else loop},
        target=3,
        check=check,
    )


def smooth_step(state, shock, t, params):
    return 1.0 + 0.6 * state[0] + 0.2 * math.exp(-(state[0] ** 2)) + 0.3 * shock[0]


def threshold_step(state, shock, t, params):
    if state[0] > 2.5:
        return 1.0 + 0.6 * state[0] + 0.2 * math.exp(-(state[0] ** 2)) + 0.3 * shock[0]
    return 1.2 + 0.5 * state[0] + 0.4 * shock[0]


def test_a_branch_and_lgamma(race, size):
    """Against a model of our own with neither. Half the particles go each way."""
    y, count = np.random.default_rng(1).poisson(12, size(200, 10)), size(100_000, 1000)

    def run(transition, log_density):
        system = ssm.Nonlinear(transition=transition, log_density=log_density, a1=2.5, P1=0.2)
        return lambda: ssm.particle_filter(system, y, count, ess_threshold=1, seed=1, threads=1)

    ours = run(threshold_step, lambda y, state, t, params: y * state[0] - math.exp(state[0]) - math.lgamma(y + 1))
    plain = run(smooth_step, lambda y, state, t, params: y * state[0] - math.exp(state[0]))
    race("Bootstrap filter, a user's threshold model with lgamma, 1 thread", ours, {"one with neither": plain})

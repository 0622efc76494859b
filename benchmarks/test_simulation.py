"""Particle filters, which resample at every step on both sides, and importance sampling."""

import math

import numpy as np
import pytest

import ssm
from benchmarks.baseline import plain_filter
from benchmarks.peers import loops
from benchmarks.systems import SV, VOLATILITY

pytestmark = pytest.mark.filterwarnings("ignore:the (importance )?weights")


def bootstrap(system, y, count, threads=None):
    """Our side of a race. It resamples at every step, as the peers do."""
    return lambda: ssm.particle_filter(system, y, count, ess_threshold=1, seed=1, threads=threads)


def baseline(y, particles):
    return {"baseline.py": lambda: plain_filter(y, particles, *SV.values(), np.random.default_rng(1))}


def within(error):
    """Five standard deviations of the noisier side."""

    def check(ours, theirs):
        assert ours.loglik == pytest.approx(getattr(theirs, "loglik", theirs), abs=error)

    return check


@pytest.mark.parametrize(
    ("particles", "threads", "target"),
    [(1000, 1, 4), (1000, 2, 4), (100_000, 1, 5), (100_000, 2, 9), (1_000_000, 1, 5), (1_000_000, 2, 9)],
)
def test_bootstrap(race, size, returns, particles, threads, target):
    y, count = returns[: size(2516 if particles == 1000 else 250, 20)], size(particles, 1000)
    work = f"Bootstrap filter, {particles:,} particles, {threads} thread{'s' * (threads > 1)}"
    check = within(5 * math.sqrt(len(y) / count))
    race(work, bootstrap(VOLATILITY, y, count, threads=threads), baseline(y, count), target=target, check=check)


@pytest.mark.parametrize("n", [100, 250, 2516])
def test_a_hundred_particles(race, returns, n):
    y, work = returns[:n], f"Bootstrap filter, 100 particles, {n:,} returns"
    race(work, bootstrap(VOLATILITY, y, 100), baseline(y, 100), target=1, check=within(n**0.5 / 2))


def test_bootstrap_beside_particles(race, size, returns, outside):
    y, count = returns[: size(250, 20)], size(100_000, 1000)
    peers = {"particles": outside("particles", y=y, size=count, **SV)}
    work = "Bootstrap filter, 100,000 particles, 2 threads"
    race(work, bootstrap(VOLATILITY, y, count, threads=2), peers, target=15, check=within(0.7))


def test_ten_million_particles(race, size, returns):
    y, many, few = returns[: size(250, 20)], size(10_000_000, 10_000), size(100_000, 1000)
    peers = {"ssm at 100,000": bootstrap(VOLATILITY, y, few)}
    work = "Bootstrap filter per particle, 10,000,000 particles, 2 threads"
    race(work, bootstrap(VOLATILITY, y, many), peers, target=0.5, check=within(0.7), per=(many, few))


def test_trend_and_cycle(race, size):
    cos, sin = 0.9 * math.cos(0.4), 0.9 * math.sin(0.4)
    T = [[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, cos, sin], [0, 0, -sin, cos]]
    system = ssm.StateSpace(Z=[1, 0, 1, 0], T=T, R=np.eye(4)[:, 1:], Q=np.diag([0.01, 0.25, 0.25]), H=1, P1=np.eye(4))
    y, count = system.simulate(size(200, 10), seed=1).y[:, 0], size(100_000, 10_000)
    peers = {
        "a plain Numba loop": lambda: loops.trend_cycle(y, count, 0.1, 0.4, 0.9, 0.5, 1.0, np.random.default_rng(1))
    }
    work = "Bootstrap filter, four-state trend and cycle, 1 thread"
    race(work, bootstrap(system, y, count, threads=1), peers, target=2, check=within(0.6))


def turn(state, shock, t, params):
    frequency, steepness, damping, sd, _ = params
    angle = frequency + steepness * state[1]
    cos, sin = damping * math.cos(angle), damping * math.sin(angle)
    return cos * state[0] + sin * state[1] + sd * shock[0], cos * state[1] - sin * state[0] + sd * shock[1]


def noisy(y, state, t, params):
    return -0.5 * ((y - state[0]) / params[4]) ** 2 - math.log(params[4] * math.sqrt(2 * math.pi))


def test_a_users_model(race, size):
    params, n, count = (0.5, 0.3, 0.9, 0.4, 0.5), size(200, 10), size(100_000, 10_000)
    system = ssm.Nonlinear(transition=turn, log_density=noisy, a1=[0, 0], P1=np.eye(2), params=params)
    y = ssm.simulate_cycle(n, 4 * np.pi, damping=0.9, variance=0.16, steepness=0.3, seed=1)[:, 0]
    y = y + np.random.default_rng(2).normal(0, 0.5, n)
    peers = {"a plain Numba loop": lambda: loops.steep_cycle(y, count, *params, np.random.default_rng(1))}
    work = "Bootstrap filter, a user's nonlinear cycle, 1 thread"
    race(work, bootstrap(system, y, count, threads=1), peers, target=2, check=within(0.6))


def test_one_nais_likelihood(race, returns):
    work = "NAIS likelihood of the S&P 500, 200 draws, against 200 particles"
    race(
        work,
        lambda: ssm.importance_sample(VOLATILITY, returns, 200, seed=1),
        baseline(returns, 200),
        target=3,
        check=within(15),
    )


def importance(y, draws, threads):
    return lambda: ssm.importance_sample(VOLATILITY, y, draws, seed=1, threads=threads)


@pytest.mark.parametrize("n", [100, 250, 1000, 2516])
def test_importance_draws(race, size, returns, n):
    y, draws, particles = returns[: size(n, 50)], size(100_000, 1000), size(10_000, 1000)
    work = f"Importance sampling per draw, {n:,} returns, 100,000 draws, 2 threads"
    race(work, importance(y, draws, 2), baseline(y, particles), target=12, check=within(2), per=(draws, particles))


@pytest.mark.parametrize(("n", "draws"), [(100, 100_000), (100, 1_000_000), (250, 100_000), (2516, 100_000)])
def test_importance_on_two_threads(race, size, returns, n, draws):
    y, count = returns[: size(n, 50)], size(draws, 1000)
    work = f"Importance sampling, {n:,} returns, {draws:,} draws, 2 threads"
    race(work, importance(y, count, 2), {"ssm on 1 thread": importance(y, count, 1)}, target=1.7, check=within(0))


def test_a_whole_student_t_fit(race, size, returns):
    def check(fit, _):
        assert fit.converged
        assert fit.loglik == pytest.approx(-3425.045, abs=0.05)

    work = "Student-t NAIS fit of the S&P 500, against one run of 20,000 particles"
    race(
        work,
        lambda: ssm.StochasticVolatility("t").fit(returns, seed=1),
        baseline(returns, size(20_000, 10)),
        target=1,
        check=check,
    )

"""Sequential quasi-Monte Carlo: the time that it needs for a given squared error of the log-likelihood."""

import numpy as np
import pytest
from scipy import stats

import ssm
from benchmarks.systems import SV, VOLATILITY
from tests.oracles.grid import integrate

pytestmark = pytest.mark.filterwarnings("ignore")


def for_the_same_error(race, work, system, y, exact, particles, runs, target, method="sqmc"):
    def run(name, seed=0):
        return ssm.particle_filter(system, y, particles, name, seed=seed, progress=False).loglik

    ours, theirs = (np.mean([(run(name, seed) - exact) ** 2 for seed in range(runs)]) for name in (method, "bootstrap"))
    peers = {"ssm's bootstrap filter, with more runs": lambda: run("bootstrap")}
    race(work, lambda: run(method), peers, target=target, per=(1, ours / theirs), rounds=3)


@pytest.mark.parametrize(("particles", "runs", "target"), [(100_000, 40, 15), (1_000_000, 12, 50)])
def test_volatility(race, size, returns, particles, runs, target):
    def density(y, h, t):
        return stats.norm.logpdf(y, 0, np.exp(h / 2))

    y, (mu, phi, sigma) = returns[700 : size(1000, 720)], SV.values()
    exact = integrate(density, y, T=phi, Q=sigma**2, c=mu * (1 - phi), span=(-8, 8), points=400).loglik
    work = f"The accuracy of SQMC with {particles:,} particles, 300 returns"
    for_the_same_error(race, work, VOLATILITY, y, exact, size(particles, 1000), size(runs, 2), target)


@pytest.mark.parametrize("m", [2, 4])
def test_several_states(race, size, m):
    system = ssm.StateSpace(Z=np.ones((1, m)), T=np.diag(np.linspace(0.95, 0.5, m)), Q=np.eye(m) / m, H=2)
    y = system.simulate(size(100, 10), seed=1).y
    work = f"The accuracy of SQMC with 100,000 particles, {m} Gaussian states"
    for_the_same_error(race, work, system, y, system.loglik(y), size(100_000, 1000), size(30, 2), None)


def test_beside_particles(race, size, returns, outside):
    y, count = returns[700 : size(800, 720)], size(2**16, 2**10)
    peers = {"particles": outside("particles", y=y, size=count, qmc=True, **SV)}

    def ours():
        return ssm.particle_filter(VOLATILITY, y, count, "sqmc", seed=1, threads=1).loglik

    def check(mine, theirs):
        assert mine == pytest.approx(theirs, abs=size(0.02, 0.2))

    race("SQMC, 65,536 particles, 1 thread", ours, peers, target=10, check=check, rounds=3)

"""The guided filter: the time that it needs for a given squared error of the log-likelihood."""

import numpy as np
import pytest
from scipy import stats

import ssm
from benchmarks.test_sqmc import for_the_same_error
from tests.oracles.grid import integrate

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize(("step", "target"), [(0.02, None), (0.05, 10)])
def test_large_counts(race, size, step, target):
    def density(y, signal, t):
        return stats.poisson.logpmf(y, np.exp(signal))

    rng = np.random.default_rng(1)
    y = rng.poisson(3000 * np.exp(step * rng.normal(size=size(200, 10)).cumsum()))
    span = np.log(y.min()) - 0.3, np.log(y.max()) + 0.3
    exact = integrate(density, y, T=1, Q=step**2, span=span, points=1000, diffuse=True).loglik
    system = ssm.StateSpace(Z=1, T=1, Q=step**2, family=ssm.Poisson())
    work = f"The accuracy of 20,000 guided particles, counts near 3,000 that move {step:.0%} a step"
    for_the_same_error(race, work, system, y, exact, size(20_000, 1000), size(60, 2), target, "guided")


def test_small_noise(race, size):
    system = ssm.StateSpace(Z=1, T=0.9, Q=1, H=0.01)
    y = system.simulate(size(200, 10), seed=1).y
    work = "The accuracy of 20,000 guided particles, H a hundredth of Q"
    for_the_same_error(race, work, system, y, system.loglik(y), size(20_000, 1000), size(60, 2), 10, "guided")

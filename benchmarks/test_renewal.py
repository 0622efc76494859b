"""States with no noise of their own: the time that a filter needs for a given squared error of the log-likelihood."""

import numpy as np
import pytest

import ssm
from ssm._core.systems import system_of
from ssm._engines.particle import engine

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize(("seasonal", "kind", "target"), [(0, "fixed", 10), (0.001, "slow", 10), (0.01, "quick", None)])
def test_van_drivers(race, size, seasonal, kind, target):
    y = ssm.datasets.load("seatbelts")["VanKilled"].to_numpy()[: size(192, 30)]
    model = ssm.Structural(ssm.Level(), ssm.Seasonal(12), family=ssm.Poisson())
    system, particles = model.system({"var_level": 0.0006, "var_seasonal": seasonal}), size(10_000, 200)
    exact = ssm.importance_sample(system, y, size(100_000, 100), seed=1).loglik

    def ours(seed=0):
        return ssm.particle_filter(system, y, particles, seed=seed, threads=1).loglik

    def plain(seed=0):
        inner, settings = system_of(system), engine.checked_settings(particles, "bootstrap", "systematic", None)
        return engine.run(
            inner, inner.data(y), settings, "bootstrap", np.random.default_rng(seed), 1, engine.Wanted()
        ).loglik

    mine, theirs = (np.mean([(run(seed) - exact) ** 2 for seed in range(size(30, 2))]) for run in (ours, plain))
    work = f"The accuracy of 10,000 renewed particles, van drivers with a {kind} monthly seasonal"
    race(
        work, ours, {"the same without renewal, with more runs": plain}, target=target, per=(1, mine / theirs), rounds=3
    )

"""The standard error of one run, against the errors of many runs from an exact likelihood."""

import math
import warnings

import numpy as np
import pytest
from scipy import stats

import ssm
from tests.oracles.families import case
from tests.oracles.grid import integrate

LEVEL = ssm.StateSpace(Z=1, T=1, H=1, Q=0.1, P1=2)
RUNS = 150


def assert_calibrated(system, y, exact, particles, **options):
    results = [ssm.particle_filter(system, y, particles, seed=seed, threads=1, **options) for seed in range(RUNS)]
    errors, told = np.array([(result.loglik - exact, result.loglik_se) for result in results]).T
    # The log of a root mean square of 150 normals has an sd of 0.058.
    assert abs(math.log(np.mean(told**2) / np.mean(errors**2)) / 2) < 4 * 0.058
    assert np.mean(np.abs(errors) > 3 * told) < 0.05
    return errors, told


@pytest.mark.parametrize(
    "options",
    [{}, {"ess_threshold": 1}, {"resampling": "multinomial"}, {"resampling": "residual"}, {"method": "guided"}],
    ids=str,
)
@pytest.mark.parametrize("n", [10, 200])
def test_a_local_level_with_a_gap(n, options):
    y = LEVEL.simulate(n, seed=1).y.copy()
    y[[3, 4, -1]] = np.nan
    assert_calibrated(LEVEL, y, LEVEL.loglik(y), 2100, **options)


@pytest.mark.parametrize("method", ["bootstrap", "guided", "twisted"])
def test_counts(method):
    system, y, exact = case("poisson")
    assert_calibrated(system, y, exact.loglik, 1000, method=method)


def test_a_diffuse_start_and_a_state_that_forgets_slowly():
    system = ssm.StateSpace(Z=1, T=1, H=1, Q=1e-4)
    y = system.simulate(300, seed=1).y
    assert_calibrated(system, y, system.loglik(y), 2000, ess_threshold=1)


def test_an_outlier_and_its_reversal_do_not_cancel_it():
    system = ssm.StateSpace(Z=1, T=1, Q=1469, H=15099, a1=1100, P1=1e4)
    y = ssm.datasets.load("nile")["flow"].to_numpy(float) + 900 * (np.arange(100) == 60)
    errors, told = assert_calibrated(system, y, system.loglik(y), 4000)
    assert 0.3 < told.min() / errors.std() < told.max() / errors.std() < 2.5


def test_twisted_particles_that_miss_a_mode_say_so():
    system, y = ssm.StateSpace(Z=1, T=0.9, Q=0.3, family=ssm.StudentT(3, 0.05)), np.append(np.zeros(9), 2.3)
    with pytest.warns(ssm.SSMWarning, match="misses part of the posterior.*bootstrap filter"):
        assert math.isnan(ssm.particle_filter(system, y, 1000, "twisted", seed=1).loglik_se)
    exact = integrate(lambda y, x, t: stats.t.logpdf(y, 3, x, 0.05), y, T=0.9, Q=0.3, span=(-5, 6), points=1500)
    result = ssm.particle_filter(system, y, 500_000, seed=1)
    assert abs(result.loglik - exact.loglik) < 4 * result.loglik_se


def test_neither_threads_nor_options_change_it():
    y = LEVEL.simulate(50, seed=1).y
    errors = {ssm.particle_filter(LEVEL, y, 9000, seed=1, threads=k, paths=k == 3).loglik_se for k in (1, 2, 3)}
    assert len(errors) == 1


FIXED_SLOPE = ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=np.diag([0.1, 0]), H=1, P1=np.eye(2))


@pytest.mark.parametrize(
    ("system", "shift", "options"),
    [
        (LEVEL, 0, {"method": "sqmc"}),
        (LEVEL, 0, {"particles": 50}),
        (LEVEL, 0, {"method": "sis"}),
        (LEVEL, 15, {}),
        (FIXED_SLOPE, 0, {}),
    ],
    ids=["sqmc", "few", "never resampled", "collapsed", "renewed"],
)
def test_where_the_genealogy_cannot_tell_replicates_do(system, shift, options):
    y, options = system.simulate(100, seed=1).y + shift * (np.arange(100) > 50)[:, None], {"particles": 1000} | options
    with warnings.catch_warnings(action="ignore", category=ssm.SSMWarning):
        assert math.isnan(ssm.particle_filter(system, y, seed=1, **options).loglik_se)
        assert ssm.replicate(ssm.particle_filter, system, y, 3, seed=1, **options).loglik_se > 0

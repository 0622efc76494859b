"""Sequential quasi-Monte Carlo against grid integration and the Kalman filter; and its curve."""

import math
import warnings

import numpy as np
import pytest
from numba import njit

import ssm
from ssm._engines.particle import sobol
from ssm_kernels.particle import ordering
from tests.engines.particle.test_truth import centred, runs, unbiased
from tests.oracles.families import FAMILIES, case, log_density
from tests.oracles.grid import integrate


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family(name):
    system, y, exact = case(name)
    results = runs(system, y, 3000, count=20, method="sqmc", quantiles=True)
    unbiased(results, exact.loglik, 0.1)
    mean, sd = exact.moments("filtered")
    centred([result.filtered.mean[:, 0] for result in results], mean, 0.03)
    centred([result.filtered.std[:, 0] for result in results], sd, 0.03)
    centred([result.filtered.quantile(0.1)[:, 0] for result in results], exact.quantile("filtered", 0.1), 0.1, 0.001)


@pytest.mark.parametrize("particles", [1, 5])
def test_the_likelihood_is_unbiased_even_with_very_few_particles(particles):
    system, y, _ = case("volatility")
    exact = integrate(log_density("volatility"), y[:8], T=0.9, Q=0.06, c=0.03, span=(-4.5, 5))
    unbiased(runs(system, y[:8], particles, count=1000, method="sqmc"), exact.loglik, 1.5)


def gaussian(m, **changes):
    matrices = {"Z": np.ones((1, m)), "T": np.diag(np.linspace(0.9, 0.4, m)), "Q": 0.3 * np.eye(m), "H": 2}
    system = ssm.StateSpace(**matrices | changes)
    y = np.ravel(system.simulate(30, seed=m).y).copy()
    y[[0, 11]] = np.nan
    return system, y


@pytest.mark.parametrize(("m", "gain"), [(1, 5), (2, 3), (3, 2), (30, 0.5)])
def test_it_beats_random_points_against_the_kalman_filter(m, gain):
    system, y = gaussian(m, H=2 * m)
    exact, results = system.filter(y), runs(system, y, 5000, count=20, method="sqmc")
    unbiased(results, exact.loglik, 0.1)
    centred([result.filtered.mean for result in results], exact.filtered.mean, 0.1)
    errors = [np.std([result.loglik for result in each]) for each in (results, runs(system, y, 5000, count=20))]
    assert gain * errors[0] < errors[1]


def test_a_diffuse_start_paths_and_smoothing():
    system, y = gaussian(2, T=np.diag([1, 0.5]))
    exact, results = system.smooth(y), runs(system, y, 2500, count=20, method="sqmc", paths=True, smooth=True)
    unbiased(results, exact.loglik, 0.1)
    centred([result.smoothed.mean for result in results], exact.state.mean, 0.2)
    centred([np.einsum("k,ktj->tj", result.weights, result.paths) for result in results], exact.state.mean, 0.4)


def test_a_nonlinear_system():
    system = ssm.Nonlinear(
        transition=lambda state, shocks, t, params: (0.9 * state[0] + math.sqrt(0.3) * shocks[0],),
        log_density=lambda y, state, t, params: -0.25 * (y - state[0]) ** 2 - 0.5 * math.log(4 * math.pi),
        a1=[0],
        P1=[[0.3 / 0.19]],
    )
    linear, y = gaussian(1)
    unbiased(runs(system, y, 5000, count=20, method="sqmc"), linear.loglik(y), 0.01)


@pytest.mark.parametrize("m", [1, 3])
def test_a_seed_fixes_every_bit_whatever_the_threads(m):
    system, y = gaussian(m)
    one, *others = (ssm.particle_filter(system, y, 12_345, "sqmc", seed=1, threads=k, paths=True) for k in (1, 2, 5))
    for other in others:
        assert other.loglik == one.loglik
        assert np.array_equal(other.paths, one.paths)


def test_replicates_pool_it():
    system, y = gaussian(1)
    pooled = ssm.replicate(ssm.particle_filter, system, y, 20, particles=2000, method="sqmc", seed=1)
    assert abs(pooled.loglik - system.loglik(y)) < 4.5 * pooled.loglik_se < 0.02


def test_a_collapse_is_reported():
    system = ssm.StateSpace(Z=1, T=0.99, Q=0.01, H=0.5)
    with pytest.warns(ssm.SSMWarning, match="collapsed"):
        ssm.particle_filter(system, np.r_[np.zeros(20), np.full(20, 4.0)], 1000, "sqmc", seed=1)


def test_states_with_no_noise_get_a_warning_whose_advice_works():
    system = ssm.StateSpace(Z=[[1, 1]], T=np.diag([0.5, 1]), Q=np.diag([1, 0]), H=1)
    y = np.random.default_rng(0).normal(3, 1.5, 200)
    with pytest.warns(ssm.SSMWarning, match="no noise of their own.*method='twisted'"):
        result = ssm.particle_filter(system, y, 2000, "sqmc", seed=1)
    exact = system.filter(y)
    assert result.filtered.std[-1] == pytest.approx(exact.filtered.std[-1], rel=0.15)
    assert ssm.particle_filter(system, y, 2000, "twisted", seed=1).loglik == pytest.approx(exact.loglik, abs=1e-6)


def test_a_slowly_moving_slope_gets_no_warning():
    system = ssm.StateSpace(Z=[[1, 0]], T=[[1, 1], [0, 1]], Q=np.diag([0.1, 0.05]), H=1)
    y = system.simulate(200, seed=0).y
    unbiased(runs(system, y, 3000, count=20, method="sqmc"), system.loglik(y), 0.3)


@pytest.mark.parametrize("options", [{"resampling": "residual"}, {"ess_threshold": 0.5}])
def test_it_takes_no_other_resampling(options):
    with pytest.raises(ssm.InputError, match="expected neither with method='sqmc'"):
        ssm.particle_filter(*gaussian(1), method="sqmc", **options)


def test_scrambled_points_have_one_in_every_box():
    firsts, within = sobol.tables(2, 4, 16, np.random.default_rng(0))
    x, y = (firsts[:, :, None] ^ within[:, None]).reshape(2, 64) / 2.0**64
    for columns in 1, 2, 8, 64:
        assert (np.histogram2d(x, y, [columns, 64 // columns], [[0, 1], [0, 1]])[0] == 1).all()


@njit
def keys_of(cells, bits):
    words = np.zeros(cells.shape[1], np.uint64)
    ordering.add_keys(words, cells, bits)
    return words >> np.uint64(ordering.KEY_SHIFT)


@pytest.mark.parametrize(("m", "bits"), [(1, 5), (2, 4), (3, 3), (5, 2), (6, 1)])
def test_the_curve_visits_every_cell_by_steps_to_a_neighbour(m, bits):
    cells = np.indices([2**bits] * m).reshape(m, -1)
    keys = keys_of(cells.astype(np.uint64), bits)
    assert np.array_equal(np.sort(keys), np.arange(len(keys)))
    assert (np.abs(np.diff(cells[:, np.argsort(keys)])).sum(axis=0) == 1).all()


@pytest.mark.parametrize("particles", [10_000, 200_000])
def test_sharp_observations_that_it_follows_well_get_no_warning(particles):
    system, y = ssm.StateSpace(Z=1, T=1, Q=1469, H=15099, P1=1e7), ssm.datasets.load("nile")["flow"]
    with warnings.catch_warnings(action="error"):
        result = ssm.particle_filter(system, y, particles, "sqmc", seed=1)
    assert result.loglik == pytest.approx(system.loglik(y), abs=0.05)

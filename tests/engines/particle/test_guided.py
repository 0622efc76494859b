"""The guided filter against grid integration and the Kalman filter."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import ssm
from tests.engines.particle.test_renewal import agree, seasonal
from tests.engines.particle.test_truth import centred, runs, unbiased
from tests.oracles.families import FAMILIES, case, in_two_states, log_density
from tests.oracles.grid import integrate
from tests.oracles.systems import random_data, random_system


def guided(system, y, particles, count=20, **options):
    return runs(system, y, particles, count, method="guided", **options)


def poisson(y, signal, t):
    return stats.poisson.logpmf(y, np.exp(signal))


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family(name):
    system, y, exact = case(name)
    results = guided(system, y, 3000, quantiles=True)
    unbiased(results, exact.loglik, 0.1)
    mean, sd = exact.moments("filtered")
    centred([result.filtered.mean[:, 0] for result in results], mean, 0.05)
    centred([result.filtered.std[:, 0] for result in results], sd, 0.05)
    centred([result.filtered.quantile(0.1)[:, 0] for result in results], exact.quantile("filtered", 0.1), 0.1, 0.001)
    unbiased(guided(in_two_states(system), y, 1000), exact.loglik, 0.2)


@pytest.mark.parametrize(("name", "particles"), [("poisson", 1), ("student", 12)])
def test_the_likelihood_is_unbiased_even_with_very_few_particles(name, particles):
    system, y, _ = case(name)
    exact = integrate(log_density(name), y[:6], T=0.9, Q=0.06, c=0.03, span=(-4.5, 5))
    unbiased(guided(system, y[:6], particles, count=600), exact.loglik, 1.5)


@pytest.mark.parametrize("diffuse", [0, 1])
@pytest.mark.parametrize(("noise", "correlated"), [("diagonal", False), ("full", True), ("singular", False)])
def test_gaussian_systems_against_the_kalman_filter(noise, correlated, diffuse):
    rng = np.random.default_rng(5)
    arrays = random_system(rng, 10, 2, 3, 2, varying=1, noise=noise, diffuse=diffuse, correlated=correlated)
    system, y = ssm.StateSpace(**arrays), random_data(rng, 10, arrays, missing=0.2)[1]
    exact, results = system.filter(y), guided(system, y, 10_000)
    unbiased(results, exact.loglik, 0.2)
    known = np.isfinite(exact.filtered.std)
    for name in "mean", "std":
        scaled = [getattr(x.filtered, name)[known] / exact.filtered.std[known] for x in results]
        centred(scaled, getattr(exact.filtered, name)[known] / exact.filtered.std[known], 0.2)


@pytest.mark.parametrize("H", [1e4, 1, 1e-6, 1e-14])
def test_the_gaussian_proposal_is_exact(H):
    """If a state does not depend on the last, every weight is the likelihood itself."""
    system = ssm.StateSpace(Z=[[1, 2, 0], [0, 1, -1]], T=np.zeros((3, 3)), Q=np.diag([1, 2, 0]), H=H * (np.eye(2) + 1))
    y = system.simulate(20, seed=1).y.copy()
    y[3, 0] = y[7] = np.nan
    result = ssm.particle_filter(system, y, 3, "guided", seed=1)
    assert result.loglik == pytest.approx(system.loglik(y), abs=1e-6)


def test_values_with_no_noise():
    arma = {"Z": [1, 0], "T": [[0.7, 1], [0, 0]], "R": [[1], [0.5]], "Q": 1, "H": 0}
    y = ssm.StateSpace(**arma).simulate(50, seed=1).y
    unbiased(guided(ssm.StateSpace(**arma), y, 1000), ssm.StateSpace(**arma).loglik(y), 0.02)
    smooth = ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=np.diag([0, 1]), H=0)
    twice = ssm.StateSpace(Z=[[1], [1]], T=0.5, Q=1, H=np.zeros((2, 2)))
    known = ssm.StateSpace(Z=1, T=0.5, Q=1, H=0, a1=y[0], P1=0)
    for system, data in (smooth, y), (twice, np.column_stack([y, y])), (known, y):
        with pytest.raises(ssm.InputError, match="H is singular"):
            ssm.particle_filter(system, data, method="guided")


def test_large_counts_from_a_vague_start():
    system = ssm.StateSpace(Z=1, T=1, Q=0.01, P1=1e6, family=ssm.Poisson())
    y = np.random.default_rng(0).poisson(3000 * np.exp(0.1 * np.random.default_rng(1).normal(size=30).cumsum()))
    flat = integrate(poisson, y, T=1, Q=0.01, span=(6.5, 9.5), points=500, diffuse=True)
    unbiased(guided(system, y, 2000), flat.loglik - math.log(1e3) - 32e-6, 0.03)  # The prior's height at 8.


def test_it_follows_a_count_that_doubles_overnight():
    y = np.random.default_rng(0).poisson(np.repeat([4000, 8000], 10))
    exact = integrate(poisson, y, T=1, Q=0.005, span=(8, 9.3), points=400, diffuse=True)
    results = guided(ssm.StateSpace(Z=1, T=1, Q=0.005, family=ssm.Poisson()), y, 5000)
    unbiased(results, exact.loglik, 0.15)
    centred([result.filtered.mean[:, 0] for result in results], exact.moments("filtered")[0], 0.002)


def cauchy(y, signal, params):
    return -math.log(math.pi * params[0] * (1 + ((y - signal) / params[0]) ** 2))


@pytest.mark.parametrize("family", [ssm.StudentT(1, 0.05), ssm.CustomFamily(cauchy, [0.05])], ids=["built in", "own"])
def test_sharp_heavy_tails_with_outliers_and_a_jump(family):
    system = ssm.StateSpace(Z=1, T=0.8, Q=1, family=family)
    y = np.array([0.3, 1.0, 4.5, 0.2, -0.5, 300, 0.1, -3.8, -3.5, -2.0])
    exact = integrate(lambda y, x, t: stats.cauchy.logpdf(y, x, 0.05), y, T=0.8, Q=1, span=(-8, 8), points=1200)
    results = guided(system, y, 5000)
    unbiased(results, exact.loglik, 0.25)  # The bootstrap filter's spread is 0.8.
    centred([result.filtered.mean[:, 0] for result in results], exact.moments("filtered")[0], 0.1)


def test_several_series_of_which_one_has_an_outlier():
    system = ssm.StateSpace(Z=np.ones((3, 1)), T=0.8, Q=1, family=ssm.StudentT(4, 0.02))
    y = system.simulate(9, seed=1).y.copy()
    y[[2, 4, 6], [0, 1, 2]] += 1.5

    def density(_, x, t):
        return stats.t.logpdf(y[t, :, None], 4, x, 0.02).sum(axis=0)

    results = guided(system, y, 2000)
    unbiased(results, integrate(density, y[:, 0], T=0.8, Q=1, span=(-4, 5), points=1500).loglik, 0.05)
    assert min(result.ess.min() for result in results) > 500


def test_a_diffuse_start_paths_and_smoothing():
    for start in {"diffuse": True}, {"P1": np.eye(2)}:
        system = ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=[[1, 0.2], [0.2, 0.3]], H=0.05, **start)
        y = system.simulate(20, seed=1).y
        exact, results = system.smooth(y), guided(system, y, 2500, paths=True, smooth=True)
        unbiased(results, exact.loglik, 0.15)
        centred([result.smoothed.mean for result in results], exact.state.mean, 0.1)
        centred([np.einsum("k,ktj->tj", result.weights, result.paths) for result in results], exact.state.mean, 0.2)


@pytest.mark.parametrize(("H", "options"), [(0.3, {}), (1e-3, {"P1": 1e6 * np.eye(5)}), (1e-6, {})])
def test_states_with_no_noise(H, options):
    system, y = seasonal(150, H=H, **options), seasonal(150, H=H, P1=np.eye(5)).simulate(150, seed=1).y
    exact, result = system.filter(y), ssm.particle_filter(system, y, 5000, "guided", seed=1)
    agree(result.filtered, exact.filtered, 0.2, slice(5, None))
    assert result.loglik == pytest.approx(exact.loglik, abs=0.2)


@pytest.mark.parametrize("resampling", ["systematic", "residual"])
def test_a_seed_fixes_every_bit_whatever_the_threads(resampling):
    system, y, _ = case("student")
    one, *others = (
        ssm.particle_filter(in_two_states(system), y, 12_345, "guided", resampling, seed=1, threads=k)
        for k in (1, 2, 5)
    )
    for other in others:
        assert other.loglik == one.loglik
        assert np.array_equal(other.filtered.mean, one.filtered.mean)


def live_cases():
    counts = ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=np.diag([1e-3, 0]), family=ssm.Poisson())
    yield counts, np.random.default_rng(0).poisson(2000, 60)
    yield case("student")[:2]
    for H in 0.01, 0:
        system = ssm.StateSpace(Z=1, T=0.9, Q=1, H=H)
        yield system, system.simulate(60, seed=1).y[:, 0]


@pytest.mark.parametrize(("system", "y"), list(live_cases()), ids=["renewed", "student", "gaussian", "exact"])
def test_online_is_one_pass_however_it_is_cut_or_saved(system, y, tmp_path):
    whole, live = ssm.particle_filter(system, y, 1500, "guided", seed=1), system.online(1500, method="guided", seed=1)
    for value in y[:25]:
        live.update(value)
    live.forecast(2)
    live.save(tmp_path / "live.ssm")
    for each in ssm.load(tmp_path / "live.ssm"), pickle.loads(pickle.dumps(live)), live:
        each.update(y[25:28])
        last = each.update(y[28:])
        assert last.loglik == pytest.approx(whole.loglik, abs=1e-8)
        np.testing.assert_allclose(last.filtered.mean, whole.filtered.mean[28:], atol=1e-8)


def test_a_fit_goes_on_guided():
    y = ssm.datasets.load("nile")["flow"].to_numpy()
    for model in ssm.Structural(ssm.Level()), ssm.ARIMA((1, 0, 1)):
        fit = model.fit(y[:90])
        live = fit.online(method="guided", seed=1)
        assert live.update(y[90:]).loglik == pytest.approx(fit.online().update(y[90:]).loglik, abs=0.05)


def test_replicates_pool_it():
    system, y, exact = case("poisson")
    pooled = ssm.replicate(ssm.particle_filter, system, y, 20, particles=2000, method="guided", seed=1)
    assert abs(pooled.loglik - exact.loglik) < 4.5 * pooled.loglik_se < 0.1


def test_a_collapse_is_reported():
    system, y = ssm.StateSpace(Z=1, T=0.99, Q=0.01, H=0.5), np.repeat([0.0, 6.0], 20)
    with pytest.warns(ssm.SSMWarning, match="collapsed"):
        ssm.particle_filter(system, y, 1000, "guided", seed=1)
    with pytest.warns(ssm.SSMWarning, match="collapsed"):
        system.online(1000, method="guided", seed=1).update(y)


def test_what_cannot_be_guided_is_refused():
    system = ssm.Nonlinear(
        transition=lambda state, shocks, t, params: (state[0] + shocks[0],),
        log_density=lambda y, state, t, params: -((y - state[0]) ** 2),
        a1=[0],
        P1=[[1]],
    )
    with pytest.raises(ssm.InputError, match="expected 'bootstrap' for a Nonlinear"):
        ssm.particle_filter(system, [1.0, 2.0], method="guided")
    with pytest.raises(ssm.InputError, match="expected 'bootstrap' for a Nonlinear"):
        system.online(method="guided")
    with pytest.raises(ssm.InputError, match="method is 'twisted'"):
        case("poisson")[0].online(method="twisted")


@pytest.mark.parametrize(("H", "P1"), [(0, 1e-12), (1e-32, 1), (1e-34, 1), (1e-15, 1)])
def test_next_to_no_noise_or_prior_variance(H, P1):
    system = ssm.StateSpace(Z=1, T=0.5, Q=1, H=H, P1=P1)
    y = system.simulate(50, seed=1).y
    assert ssm.particle_filter(system, y, 1000, "guided", seed=1).loglik == pytest.approx(system.loglik(y), abs=1e-5)
    online = system.online(method="guided", particles=1000, seed=1)
    for row in y:
        online.update(row)
    assert online.loglik == pytest.approx(system.loglik(y), abs=1e-5)


@pytest.mark.parametrize("H", [0, 1e-20, 1e-32])
def test_more_nearly_exact_series_than_shocks_are_refused(H):
    system = ssm.StateSpace(Z=[[1], [1]], T=1, Q=1, H=H * np.eye(2), P1=1)
    with pytest.raises(ssm.InputError, match="do not move each exact value freely"):
        ssm.particle_filter(system, system.simulate(40, seed=1).y, method="guided")


def test_a_state_in_large_units_makes_no_other_series_exact():
    system = ssm.StateSpace(
        Z=[[1, 0], [0, 1], [0, 1]], T=0.5 * np.eye(2), Q=np.diag([1e24, 1]), H=np.diag([1e24, 1, 1])
    )
    y = system.simulate(30, seed=1).y
    assert ssm.particle_filter(system, y, method="guided", seed=1).loglik == pytest.approx(system.loglik(y), abs=0.2)

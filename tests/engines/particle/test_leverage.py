"""Every particle filter on volatility with leverage, against integration on a grid."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import ssm
from tests.oracles.leverage import error_density, integrate

PARAMS = {"mu": -0.3, "phi": 0.9, "sigma_eta": 0.45, "rho": -0.75}
N = 60
MEAN, OFFSET = 0.3 * np.cos(np.arange(N + 5)), 0.5 * np.sin(np.arange(N + 5))
METHODS = "bootstrap", "sqmc", "guided", "twisted"


def system_with(nu, n=N, **changes):
    mu, phi, sigma_eta, rho = PARAMS.values()
    arguments = {"Z": 1, "T": phi, "Q": sigma_eta**2, "c": mu * (1 - phi), "d": OFFSET[:n, None]}
    return ssm.StateSpace(**arguments | changes, family=ssm.Volatility(nu, rho=rho, mean=MEAN[:n]))


@cache
def case(nu):
    """With gaps, a return that equals its mean, and a fall at the end."""
    y = system_with(nu).simulate(N, seed=3).y[:, 0]
    y[[0, 7, 20, 21, 22, 23, 40, 42]], y[10], y[30], y[-1] = np.nan, MEAN[10], -1.5, -2.0
    return y, integrate(y, **PARAMS, nu=nu, mean=MEAN[:N], d=OFFSET[:N])


def assert_unbiased(logliks, truth):
    ratios = np.exp(np.array(logliks) - truth)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1


@pytest.mark.parametrize("nu", [None, 4.0])
@pytest.mark.parametrize("method", METHODS)
def test_likelihood_and_states(method, nu):
    y, exact = case(nu)
    runs = [ssm.particle_filter(system_with(nu), y, 4000, method, seed=seed, smooth=True) for seed in range(12)]
    assert_unbiased([run.loglik for run in runs], exact.loglik)
    for kind in "filtered", "smoothed":
        mean, sd = exact.moments(kind)
        means = np.array([getattr(run, kind).mean[:, 0] for run in runs])
        assert (np.abs(means.mean(axis=0) - mean) < 6 * stats.sem(means) + 0.005).all()
        assert np.mean([getattr(run, kind).std[:, 0] for run in runs], axis=0) == pytest.approx(sd, rel=0.08)


def test_twisting_reaches_the_exact_likelihood_of_ten_years():
    y = 100 * np.diff(np.log(ssm.datasets.load("sp500")["close"].to_numpy()))
    y -= y.mean()
    system = ssm.StochasticVolatility(leverage=True).system({"mu": -0.1, "phi": 0.975, "sigma_eta": 0.23, "rho": -0.75})
    twisted = [ssm.particle_filter(system, y, 500, "twisted", seed=seed).loglik for seed in range(8)]
    assert np.mean(twisted) == pytest.approx(-3365.64979, abs=4 * stats.sem(twisted))
    assert np.std(twisted) < 0.25


@pytest.mark.parametrize("method", METHODS)
def test_a_diffuse_random_walk(method):
    y = case(None)[0]
    exact = integrate(y, 0, 1, 0.45, -0.75, mean=MEAN[:N], d=OFFSET[:N], span=(-12, 25), points=400, diffuse=True)
    system = system_with(None, T=1, c=0)
    assert_unbiased(
        [ssm.particle_filter(system, y, 8000, method, seed=seed).loglik for seed in range(16)], exact.loglik
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_second_state_that_only_remembers_changes_nothing(method):
    y, exact = case(4.0)
    system = system_with(4.0, Z=[0.5, 0], T=[[0.9, 0], [1, 0]], R=[[2], [0]], c=[-0.06, 0])
    runs = [ssm.particle_filter(system, y, 4000, method, seed=seed, smooth=seed == 0) for seed in range(12)]
    assert_unbiased([run.loglik for run in runs], exact.loglik)
    assert runs[0].smoothed.mean[:, 0] / 2 == pytest.approx(exact.moments("smoothed")[0], abs=0.15)


def test_states_without_noise_are_refused_where_they_would_be_renewed():
    arguments = {"Z": [1, 1], "T": np.diag([0.9, 1]), "R": [[1], [0]], "Q": 0.2, "P1": np.diag([1, 1e-2])}
    system = ssm.StateSpace(**arguments, family=ssm.Volatility(rho=-0.5))
    y = system.simulate(200, seed=1).y
    with pytest.raises(ssm.InputError, match=r"cannot be renewed.*twisted"):
        ssm.particle_filter(system, y, 500, seed=1)
    levels, weights = np.polynomial.hermite_e.hermegauss(5)
    logliks = [integrate(y[:, 0], 0, 0.9, 0.2**0.5, -0.5, d=0.1 * level, points=100).loglik for level in levels]
    truth = np.log(np.exp(logliks) @ weights / weights.sum())
    assert ssm.particle_filter(system, y, 4000, "twisted", seed=1).loglik == pytest.approx(truth, abs=0.15)


@pytest.mark.parametrize("nu", [None, 4.0])
@pytest.mark.parametrize("method", ["bootstrap", "guided"])
def test_online_in_any_chunks_and_its_forecast(method, nu):
    y, system = case(nu)[0], system_with(nu, N + 5)
    whole, single = (system.online(20_000, method=method, seed=1) for _ in range(2))
    whole.update(y)
    for value in y:
        single.update(value)
    assert single.loglik == pytest.approx(whole.loglik, abs=1e-9)
    exact = integrate(np.r_[y, [np.nan] * 5], **PARAMS, nu=nu, mean=MEAN, d=OFFSET)
    forecast, (mean, sd) = single.forecast(5), exact.moments("filtered")
    assert single.loglik == pytest.approx(exact.loglik, abs=0.2)
    assert mean[N] > mean[N - 1] + 0.2  # The last fall raises tomorrow's volatility.
    assert forecast.state.mean[:, 0] == pytest.approx(mean[N:], abs=0.04)
    assert forecast.state.std[:, 0] == pytest.approx(sd[N:], rel=0.04)
    assert forecast.obs.mean[:, 0] == pytest.approx(MEAN[N:])
    errors = stats.norm() if nu is None else stats.t(nu, scale=np.sqrt(1 - 2 / nu))
    scaled = (forecast.obs.quantile(0.05) - MEAN[N:, None]) * np.exp(-(exact.points + OFFSET[N:, None]) / 2)
    assert (exact.filtered[N:] * errors.cdf(scaled)).sum(axis=1) == pytest.approx([0.05] * 5, abs=0.006)
    if nu is None:
        variance = exact.filtered[N:] @ np.exp(exact.points) * np.exp(OFFSET[N:])
        assert forecast.obs.std[:, 0] ** 2 == pytest.approx(variance, rel=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_threads_change_nothing(method):
    y = case(4.0)[0]
    one, two = (ssm.particle_filter(system_with(4.0), y, 5000, method, seed=1, threads=k) for k in (1, 2))
    assert one.loglik == two.loglik


def test_particles_that_a_return_rules_out_do_not_overflow():
    system = ssm.StochasticVolatility("t", True).system({"mu": 0, "phi": 0.98, "sigma_eta": 1, "rho": -0.9, "nu": 5})
    result = ssm.particle_filter(system, np.tile([3.0, 3.0, 3.0, np.nan, -1.0], 6), 2000, "sis", seed=1)
    assert np.isfinite(result.loglik)
    assert np.isfinite(result.filtered.mean).all()


@pytest.mark.parametrize("nu", [None, 8.0])
def test_simulation_has_the_correlation(nu):
    system = ssm.StateSpace(Z=1, T=0.9, Q=0.09, d=1, family=ssm.Volatility(nu, rho=-0.6, mean=2))
    path = system.simulate(40_000, seed=1)
    e, h = ((path.y - 2) * np.exp(-path.signal / 2))[:, 0], path.state[:, 0]
    xi = ((h[1:] - 0.9 * h[:-1]) / 0.3 + 0.6 * e[:-1]) / 0.8
    assert stats.kstest(xi, "norm").pvalue > 0.001
    assert abs(np.corrcoef(xi, e[:-1])[0, 1]) < 0.02
    assert np.mean(np.abs(e) < 0.1) == pytest.approx(0.2 * error_density(0.0, nu), abs=0.006)


def test_engines_that_cannot_allow_for_it_say_so():
    for engine in ssm.importance_sample, ssm.posterior_mode:
        with pytest.raises(ssm.InputError, match=r"rho = -0\.75.*particle_filter"):
            engine(system_with(None), case(None)[0])
    with pytest.raises(ssm.InputError, match="1 series and 2 shocks"):
        ssm.StateSpace(Z=[1, 1], T=np.eye(2) / 2, Q=np.eye(2), family=ssm.Volatility(rho=0.5))

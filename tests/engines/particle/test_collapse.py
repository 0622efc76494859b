"""The warning of collapsed particles: where the truth says that it is due, on every path, and not otherwise."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import ssm
from tests.oracles.grid import integrate

VOLATILITY = ssm.StateSpace(Z=1, T=0.98, Q=0.01, family=ssm.Volatility())
CRASH = np.r_[np.random.default_rng(0).normal(size=60), -20.0]


def outcome(system, y, particles, seed, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return ssm.particle_filter(system, y, particles, seed=seed, threads=1, **options), bool(said)


def test_a_crash_always_warns_and_the_twisted_filter_mends_it():
    exact = integrate(lambda y, h, t: stats.norm.logpdf(y, 0, np.exp(h / 2)), CRASH, T=0.98, Q=0.01, span=(-4, 6))
    for seed in range(20):
        result, warned = outcome(VOLATILITY, CRASH, 10_000, seed)
        assert warned
        assert result.loglik < exact.loglik - 2
    assert ssm.particle_filter(VOLATILITY, CRASH, method="twisted", seed=1).loglik == pytest.approx(
        exact.loglik, abs=0.1
    )


@pytest.mark.parametrize("options", [{}, {"ess_threshold": 1, "resampling": "residual"}])
def test_a_swarm_that_falls_behind_warns_though_its_sample_size_stays_high(options):
    system, y = ssm.StateSpace(Z=1, T=0.99, Q=0.002, H=2), np.r_[np.zeros(50), np.full(50, 6.0)]
    result, warned = outcome(system, y, 10_000, 1, **options)
    assert result.loglik < system.loglik(y) - 2
    assert result.ess.min() > 500
    assert warned


def test_the_rule_against_exact_likelihoods():
    rows, rng = [], np.random.default_rng(1)
    for seed in range(300):
        system = ssm.StateSpace(Z=1, T=0.95, Q=0.1, H=rng.choice([0.05, 0.5, 5]))
        y = system.simulate(60, seed=seed).y.copy()
        y[40 : rng.choice([41, 60])] += rng.choice([0, 0, 1, 2, 4, 8]) * np.sqrt(system.H + 0.1)
        result, warned = outcome(system, y, 4000, seed)
        rows.append((abs(result.loglik - system.loglik(y)), warned))
    error, warned = np.array(rows).T
    assert min((error > 2).sum(), (error < 0.3).sum()) > 30
    assert warned[error > 2].mean() > 0.9
    assert warned[error < 0.3].mean() < 0.05


def test_a_real_fall_that_the_swarm_copes_with_does_not_warn(returns):
    system = ssm.StateSpace(Z=1, T=0.985, c=-0.003, Q=0.17**2, family=ssm.Volatility())
    results = [outcome(system, returns[:700], 10_000, seed) for seed in range(20)]
    assert min(result.ess.min() for result, _ in results) < 15  # The fall of February 2007.
    assert not any(warned for _, warned in results)


def test_online_warns_at_the_update_that_collapses():
    live = VOLATILITY.online(seed=1)
    live.update(CRASH[:-1])
    with pytest.warns(ssm.SSMWarning, match="collapsed.* at time 60"):
        live.update(CRASH[-1])
    live.update(3.0)


def test_replicates_warn_once_from_wherever_they_run():
    with ThreadPoolExecutor(1) as pool, pytest.warns(ssm.SSMWarning, match="collapsed.*in 3 of 3 replicates") as said:
        ssm.replicate(ssm.particle_filter, VOLATILITY, CRASH, 3, seed=1, executor=pool)
    assert len(said) == 1


def test_the_filter_of_a_fit_and_the_states_of_a_twisted_filter_warn():
    fit = ssm.StochasticVolatility().fit(CRASH, fixed={"mu": 0, "phi": 0.98, "sigma_eta": 0.1}, seed=1)
    twisted = ssm.particle_filter(VOLATILITY, CRASH, method="twisted", seed=1)
    for action in fit.filter, lambda: twisted.filtered:
        with pytest.warns(ssm.SSMWarning, match="collapsed"):
            action()


def test_twisted_particles_can_collapse_too():
    """Sharp observations with heavy tails give the posterior many modes, and the twist knows of one."""
    y = np.random.default_rng(1).normal(size=200)
    model = ssm.Structural(ssm.Level(), family=ssm.StudentT(3.0, 0.05))
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit(y, fixed={"var_level": 0.3}, draws=200, seed=1)
    for action in lambda: fit.filter(method="twisted", particles=2000), lambda: fit.online(2000, seed=1):
        with pytest.warns(ssm.SSMWarning, match="the weights have collapsed"):
            action()


def test_too_few_particles_for_a_long_series():
    system = ssm.StateSpace(Z=1, T=0.5, Q=1, H=1)
    y = np.clip(system.simulate(4000, seed=1).y, -3, 3)
    with pytest.warns(ssm.SSMWarning, match="little by little.*Use more particles"):
        errors = [ssm.particle_filter(system, y, 300, seed=seed).loglik - system.loglik(y) for seed in range(8)]
    assert np.mean(errors) < -2
    assert ssm.particle_filter(system, y, 10_000, seed=1).loglik == pytest.approx(system.loglik(y), abs=2.5)


def shifted_under_heavy_tails():
    family = ssm.StudentT(3, 0.1)
    y = ssm.StateSpace(Z=1, T=1, Q=0.01, P1=1, family=family).simulate(30, seed=4).y[:, 0].copy()
    y[24:] += 2
    return ssm.StateSpace(Z=1, T=1, Q=0.01, family=family), y


def exact_under_heavy_tails(y, Q):
    span = y.min() - 5, y.max() + 5
    return integrate(lambda y, x, t: stats.t.logpdf(y, 3, x, 0.1), y, T=1, Q=Q, diffuse=True, span=span, points=1200)


@pytest.mark.parametrize("method", ["bootstrap", "guided", "sqmc"])
def test_a_shift_that_is_taken_for_outliers_warns_and_more_noise_mends_it(method):
    system, y = shifted_under_heavy_tails()
    with pytest.warns(ssm.SSMWarning, match="left behind: from time 24"):
        result = ssm.particle_filter(system, y, method=method, seed=1)
    assert result.loglik < exact_under_heavy_tails(y, 0.01).loglik - 2
    looser = ssm.StateSpace(Z=1, T=1, Q=0.5, family=system.family)
    result, warned = outcome(looser, y, 100_000, 1, method=method)
    assert not warned
    assert result.loglik == pytest.approx(exact_under_heavy_tails(y, 0.5).loglik, abs=0.5)


@pytest.mark.parametrize("rows", [1, 2, 5, 30])
def test_such_a_shift_warns_online_however_the_data_is_cut(rows):
    system, y = shifted_under_heavy_tails()
    online = system.online(particles=10_000, seed=1)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for first in range(0, 30, rows):
            online.update(y[first : first + rows])
    assert "left behind: from time 24" in str(said[0].message)


def test_the_outliers_that_heavy_tails_expect_are_no_cause_for_a_warning():
    system = ssm.StateSpace(Z=1, T=0.9, Q=0.01, family=ssm.StudentT(2, 0.5))
    y = system.simulate(5000, seed=1).y.copy()
    y[::7] = np.nan
    assert not outcome(system, y, 5000, 1)[1]


def test_a_large_effect_of_a_regressor_is_no_shift_online():
    rng = np.random.default_rng(1)
    x = 1.0 * (np.arange(160) % 20 > 9)[:, None]
    y = 50 + 5 * x[:, 0] + 0.1 * rng.normal(size=160).cumsum() + 0.1 * rng.standard_t(5, 160)
    model = ssm.Structural(ssm.Level(), ssm.Regression(), family=ssm.StudentT(5, 0.1))
    fit = model.fit(y[:100], x[:100], fixed={"var_level": 0.01})
    online = fit.online(seed=1)
    with warnings.catch_warnings(action="error"):
        for t in range(100, 160):
            online.update(y[t], x[t : t + 1])
    assert online.forecast(1, x[:1]).obs.mean.item() == pytest.approx(y[-1] - 5, abs=0.5)


@pytest.mark.parametrize("every", [2, 3, 4])
def test_gaps_do_not_end_a_run_of_outliers_and_it_warns_once(every):
    system = ssm.StateSpace(Z=1, T=1, Q=0.05**2, P1=1, family=ssm.StudentT(4, 1))
    y = np.r_[np.zeros(10), np.full(30, 20.0)]
    y[11::every] = np.nan
    with pytest.warns(ssm.SSMWarning, match="left behind: from time 10"):
        ssm.particle_filter(system, y, seed=1)
    online = system.online(seed=1)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for value in y:
            online.update(value)
    assert sum("left behind: from time 10" in str(each.message) for each in said) == 1


def test_the_guided_filter_mends_particles_that_small_noise_leaves_behind():
    system = ssm.StateSpace(Z=1, T=1, Q=1, family=ssm.StudentT(3, 0.02))
    y = np.r_[np.zeros(4), 4.0 * np.arange(1, 9)]
    with pytest.warns(ssm.SSMWarning, match="left behind.*method='guided'"):
        ssm.particle_filter(system, y, 1000, seed=1)
    exact = integrate(
        lambda y, x, t: stats.t.logpdf(y, 3, x, 0.02), y, T=1, Q=1, diffuse=True, span=(-5, 37), points=4000
    )
    result, warned = outcome(system, y, 10_000, 1, method="guided")
    assert not warned
    assert result.loglik == pytest.approx(exact.loglik, abs=0.3)

"""Forecasts with a family: the right mean or a warning, at every horizon and by every route."""

import math

import numpy as np
import pytest
from scipy import stats

import ssm
from tests.oracles.families import log_density
from tests.oracles.grid import integrate

COUNTS = np.random.default_rng(0).poisson(50, 40).astype(float)
STEPS = np.arange(1, 61)

# The family, its density, and a, b and c: y has mean a e^s and variance b e^s + c e^(2 s).
LINKED = {
    "poisson": (ssm.Poisson(2), lambda y, x, t: stats.poisson.logpmf(y, 2 * np.exp(x)), (2, 2, 0)),
    "negative binomial": (ssm.NegativeBinomial(3, 2), log_density("negative binomial"), (2, 2, 4 / 3)),
    "gamma": (ssm.Gamma(2.5), log_density("gamma"), (1, 0, 0.4)),
    "volatility": (ssm.Volatility(), log_density("volatility"), (0, 1, 0)),
}


def by_sampling(model, y, fixed):
    return ssm.importance_sample(model.system(fixed), y, 10_000, seed=1, steps=60).forecast


def by_fit(model, y, fixed):
    return model.fit(y, fixed=fixed, seed=1).forecast(60)


def by_particles(model, y, fixed):
    return model.fit(y, fixed=fixed, seed=1).online(10_000, seed=1).forecast(60)


@pytest.mark.parametrize("route", [by_sampling, by_fit, by_particles])
@pytest.mark.parametrize("name", LINKED)
def test_a_random_walk_far_ahead_has_the_exact_moments(name, route):
    """At the last step the signal has variance 12, and an average of draws would be far too low."""
    family, density, (a, b, c) = LINKED[name]
    y = ssm.StateSpace(Z=1, T=0.5, c=0.5, Q=0.05, family=family).simulate(30, seed=1).y[:, 0]
    last = integrate(density, y, T=1, Q=0.2, span=(-7, 9), points=200, diffuse=True)
    first, second = (last.filtered[-1] @ np.exp(k * last.points) * np.exp(k * k * 0.1 * STEPS) for k in (1, 2))
    obs = route(ssm.Structural(ssm.Level(), family=family), y, {"var_level": 0.2}).obs
    np.testing.assert_allclose(obs.mean[:, 0], a * first, rtol=0.06)
    np.testing.assert_allclose(obs.std[:, 0], np.sqrt(b * first + (c + a * a) * second - (a * first) ** 2), rtol=0.1)
    if name != "volatility":
        assert obs.interval(0.999)[0].min() >= 0


@pytest.mark.parametrize("route", [by_sampling, by_fit, by_particles])
def test_wild_steps_get_a_warning_and_the_good_ones_are_kept(route):
    model, fixed = ssm.Structural(ssm.Trend(), family=ssm.Poisson()), {"var_level": 0.1, "var_slope": 0.05}
    with pytest.warns(ssm.SSMWarning, match="so skewed, first at step [3-9],.*quantile"):
        far = route(model, COUNTS, fixed)
    near = model.fit(COUNTS, fixed=fixed, seed=2).forecast(2).obs
    np.testing.assert_allclose(far.obs.mean[:2], near.mean, rtol=0.04)
    assert not np.isnan(far.obs.cov).any()
    lower, upper = far.obs.interval(0.9)
    assert (lower >= 0).all() and (upper % 1 == 0).all()
    np.testing.assert_allclose(np.log(upper[10:]), far.signal.quantile(0.95)[10:], atol=0.05)


def test_series_on_one_state_have_the_lognormal_covariance():
    loadings, y = np.array([1.0, -0.5]), np.full((1, 2), np.nan)
    system = ssm.StateSpace(Z=loadings[:, None], T=1, Q=0.5, a1=[0], P1=1e-6, family=ssm.Poisson())
    obs = ssm.importance_sample(system, y, 40_000, seed=1, steps=8).forecast.obs
    cov = 4 * np.outer(loadings, loadings)
    mean = np.exp(cov.diagonal() / 2)
    np.testing.assert_allclose(obs.cov[-1], np.outer(mean, mean) * np.expm1(cov) + np.diag(mean), rtol=0.1)


def counts(y, signal, params):
    return y * signal - math.exp(signal) - math.lgamma(y + 1)


def test_a_users_family_warns_and_keeps_the_steps_that_it_can_draw():
    family = ssm.CustomFamily(counts, draw=lambda signal, params, rng: rng.poisson(np.exp(signal)), guess=np.log)
    system = ssm.Structural(ssm.Trend(), family=family).system({"var_level": 0.1, "var_slope": 0.05})
    with pytest.warns(ssm.SSMWarning) as said:
        obs = ssm.importance_sample(system, COUNTS, seed=1, steps=30).forecast.obs
    assert ["so skewed" in str(said[0].message), "cannot draw y" in str(said[1].message)] == [True, True]
    assert 30 < obs.mean[0, 0] < 80
    assert np.isnan([obs.mean[-1], obs.quantile(0.5)[-1]]).all()


@pytest.mark.filterwarnings("ignore:.*(R-hat|effective)")
def test_a_posterior_has_the_mean_of_its_mixture_or_warns():
    model, options = ssm.Structural(ssm.Level(), family=ssm.Poisson()), {"draws": 300, "warmup": 50, "chains": 1}
    narrow = {"var_level": stats.uniform(0.2, 1e-4)}
    posterior = model.sample(COUNTS, priors=narrow, paths=300, seed=1, **options)
    last = integrate(
        lambda y, x, t: stats.poisson.logpmf(y, np.exp(x)), COUNTS, T=1, Q=0.2, span=(1, 7), points=200, diffuse=True
    )
    exact = last.moments("filtered", np.exp)[0][-1] * np.exp(0.1 * STEPS)
    np.testing.assert_allclose(posterior.forecast(60).obs.mean[:, 0], exact, rtol=0.04)

    wide = model.sample(COUNTS[:4], priors={"var_level": stats.uniform(0, 3)}, paths=100, seed=1, **options)
    with pytest.warns(ssm.SSMWarning, match="so skewed"):
        obs = wide.forecast(600).obs
    assert obs.draws.max() > 1e18
    assert 25 < obs.quantile(0.5)[0, 0] < 100

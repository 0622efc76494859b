"""Fits whose importance weights would collapse over whole paths, against integration on a grid."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats

import ssm
from ssm._inference.likelihood.simulated import AtLeast
from tests.oracles.grid import integrate

MODEL, TRUTH = ssm.StochasticVolatility(), {"mu": 0.0, "phi": 0.9, "sigma_eta": 0.8}


def grid(y, mu, phi, sigma_eta):
    def density(value, h, t):
        return -0.5 * (np.log(2 * np.pi) + h + value * value * np.exp(-h))

    return integrate(density, y, T=phi, Q=sigma_eta**2, c=mu * (1 - phi), span=(-13, 13), points=90)


@cache
def wild():
    """Whole paths would need some millions of draws."""
    y = MODEL.system(TRUTH).simulate(1500, seed=1).y[:, 0]
    fit = MODEL.fit(y, seed=1)
    return y, fit, grid(y, **fit.params)


def test_a_default_fit_finds_the_exact_maximum_and_its_likelihood():
    y, fit, exact = wild()
    assert fit.converged
    assert abs(fit.loglik - exact.loglik) < 3.5 * fit.loglik_se < 0.3
    point = np.array(list(fit.params.values()))
    for axis in np.linalg.cholesky(fit.covariance().to_numpy()).T / 10:
        ahead, behind = grid(y, *point + axis).loglik, grid(y, *point - axis).loglik
        assert abs(ahead - behind) / 0.2 < 0.2  # Newton's step, in standard errors.
        assert (2 * exact.loglik - ahead - behind) / 0.01 == pytest.approx(1, abs=0.1)
    assert "twisted filter" in fit.summary()


def test_it_smooths_rightly():
    _, fit, exact = wild()
    smoothed, (mean, sd) = fit.smooth(quantiles=True), exact.moments("smoothed")
    error = sd / np.sqrt(smoothed.ess)  # That of the worst window, so generous for the others.
    assert smoothed.ess > 300
    assert np.all(np.abs(smoothed.signal.mean[:, 0] - mean) < 4.5 * error)
    # The errors of an sd and of a quantile have heavy tails, so it is their root mean square that is checked.
    assert np.sqrt(np.mean(((smoothed.signal.std[:, 0] - sd) / error) ** 2)) < 1.5
    upper = smoothed.signal.quantile(0.9)[:, 0] - exact.quantile("smoothed", 0.9)
    assert np.sqrt(np.mean((upper / error) ** 2)) < 2.5  # It is 1.7 for independent normal draws.
    assert (smoothed.loglik, smoothed.loglik_se) == (fit.loglik, fit.loglik_se)


def test_it_forecasts_rightly_also_when_saved_or_pickled(tmp_path):
    y, fit, _ = wild()
    exact = grid(np.append(y, [np.nan] * 3), **fit.params)
    fit.save(tmp_path / "fit.ssm")
    for each in fit, ssm.load(tmp_path / "fit.ssm"), pickle.loads(pickle.dumps(fit)):
        ahead = each.forecast(3)
        np.testing.assert_allclose(ahead.signal.mean[:, 0], exact.moments("filtered")[0][-3:], atol=0.08)
        np.testing.assert_allclose(ahead.obs.cov.ravel(), exact.moments("filtered", np.exp)[0][-3:], rtol=0.12)


def test_given_draws_are_kept_to_and_the_warnings_advice_works():
    y = wild()[0]
    with pytest.warns(ssm.SSMWarning, match="of 300 draws.*a fit without draws="):
        assert "twisted filter" not in MODEL.fit(y, fixed=TRUTH, draws=300, seed=1).summary().split("Warning")[0]
    for draws in None, AtLeast(300):
        fit = MODEL.fit(y, fixed=TRUTH, draws=draws, seed=1)
        assert abs(fit.loglik - grid(y, **TRUTH).loglik) < 3.5 * fit.loglik_se < 0.3
    assert "300 draws" in fit.summary()


def test_a_function_needs_whole_paths_and_so_warns():
    with pytest.warns(ssm.SSMWarning, match="collapsed"):
        wild()[1].smooth(draws=200, function=lambda signal, state: signal.max(axis=1))


def test_a_second_mode_is_left_to_the_bootstrap_filter():
    y, family = np.append(np.zeros(9), 2.3), ssm.StudentT(3, 0.05)
    exact = integrate(lambda y, x, t: stats.t.logpdf(y, 3, x, 0.05), y, T=0.9, Q=0.3, span=(-5, 6), points=1500)
    fit = ssm.Structural(ssm.AR(1), family=family).fit(y, fixed={"ar_1": 0.9, "var_ar": 0.3}, seed=1)
    assert abs(fit.loglik - exact.loglik) < 3.5 * fit.loglik_se < 0.5
    assert "bootstrap filter" in fit.summary()
    with pytest.warns(ssm.SSMWarning, match="misses part of the posterior"):
        fit.smooth()

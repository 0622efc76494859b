"""Every family against grid integration and dense Laplace approximations."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import ssm
from tests.oracles.families import DYNAMICS, FAMILIES, N, case, in_two_states, log_density
from tests.oracles.grid import integrate

every_family = pytest.mark.parametrize("name", FAMILIES)
both_paths = pytest.mark.parametrize("form", [lambda system: system, in_two_states], ids=["one state", "general"])


def dense_laplace(density, y, start):
    T, Q, c = DYNAMICS.values()
    prior = stats.multivariate_normal(
        np.full(len(y), c / (1 - T)), linalg.toeplitz(T ** np.arange(len(y))) * Q / (1 - T * T)
    )
    precision, step = np.linalg.inv(prior.cov), 1e-4

    def terms(x):
        return np.nan_to_num(density(y, x, np.arange(len(y))))

    def gradient(x):
        return (terms(x + step) - terms(x - step)) / (2 * step) - precision @ (x - prior.mean)

    mode = optimize.root(gradient, start, tol=1e-12).x
    curvature = -(terms(mode + 10 * step) + terms(mode - 10 * step) - 2 * terms(mode)) / (10 * step) ** 2
    hessian = precision + np.diag(curvature)
    loglik = terms(mode).sum() + prior.logpdf(mode) - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
    return mode, np.diag(np.linalg.inv(hessian)), loglik, curvature


@every_family
@both_paths
def test_mode_and_laplace_likelihood(name, form):
    system, y, exact = case(name)
    mode, variance, loglik, curvature = dense_laplace(log_density(name), y, exact.moments("smoothed")[0])
    assert (curvature.min() < -0.01) == (name == "student")
    found = ssm.posterior_mode(form(system), y)
    assert found.converged
    np.testing.assert_allclose(found.signal.mean[:, 0], mode, atol=1e-6)
    np.testing.assert_allclose(found.signal.cov[:, 0, 0], variance, rtol=1e-5)
    assert found.loglik == pytest.approx(loglik, abs=1e-5)


@every_family
@both_paths
@pytest.mark.parametrize("method", ["nais", "spdk"])
def test_importance_sampling(name, form, method):
    system, y, exact = case(name)
    result = ssm.importance_sample(
        form(system), y, 20_000, method, seed=1, quantiles=True, function=lambda x, _: np.exp(x)
    )
    assert result.loglik_se < 0.01
    assert abs(result.loglik - exact.loglik) < 4.5 * result.loglik_se + 1e-7
    mean, sd = exact.moments("smoothed")
    error = 4.5 * sd / np.sqrt(result.ess / 2)  # The two draws of a pair count as one.
    assert np.all(np.abs(result.signal.mean[:, 0] - mean) < error)
    assert np.all(np.abs(result.signal.std[:, 0] - sd) < error)
    for probability in 0.05, 0.5, 0.95:  # The standard error of these is at most 2.2 times the mean's.
        truth = exact.quantile("smoothed", probability)
        assert np.all(np.abs(result.signal.quantile(probability)[:, 0] - truth) < 2.2 * error)
        assert np.all(np.abs(np.log(result.function.quantile(probability)[:, 0]) - truth) < 2.2 * error)
    mean, sd = exact.moments("smoothed", np.exp)
    assert np.all(np.abs(result.function.mean[:, 0] - mean) < 4.5 * sd / np.sqrt(result.ess / 2))


@every_family
def test_forecasts_of_observations(name):
    system, y, _ = case(name)
    exact = integrate(log_density(name), np.append(y, [np.nan] * 3), span=(-4.5, 5), **DYNAMICS)
    result = ssm.importance_sample(system, y, 40_000, seed=1, steps=3)
    assert result.signal.mean.shape == (N, 1)
    obs, error = result.forecast.obs, 4.5 / np.sqrt(result.ess / 2)
    for ahead in range(3):
        law, weights = FAMILIES[name][1](exact.points, N + ahead), exact.filtered[N + ahead]
        mean = weights @ law.mean()
        sd = np.sqrt(weights @ (law.var() + law.mean() ** 2) - mean**2)
        assert abs(obs.mean[ahead, 0] - mean) < error * sd
        assert obs.std[ahead, 0] == pytest.approx(sd, rel=2 * error)
        for end, probability in zip(obs.interval(0.8), (0.1, 0.9), strict=True):
            below, up_to = (weights @ law.cdf(end[ahead, 0] + shift) for shift in (-1e-9, 0))
            assert below - 0.3 * error < probability < up_to + 0.3 * error
    assert np.abs(result.forecast.signal.mean[:, 0] - exact.moments("filtered")[0][N:]).max() < error


@every_family
def test_simulated_observations_follow_the_family(name):
    family, law = FAMILIES[name]
    system = ssm.StateSpace(Z=1, T=0, Q=0, c=0.4, family=family)
    rng, truth = np.random.default_rng(0), law(np.full(N, 0.4), np.arange(N))
    y = np.array([system.simulate(N, rng).y[:, 0] for _ in range(100)])
    uniforms = truth.cdf(y) - rng.random(y.shape) * (truth.cdf(y) - truth.cdf(y - 1e-9))
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("family", "bad", "message"),
    [
        (ssm.Bernoulli(), 2, "0 or 1"),
        (ssm.Binomial(3), 4, "number of trials"),
        (ssm.Poisson(), -1, "at least 0"),
        (ssm.NegativeBinomial(2), 0.5, "whole number"),
        (ssm.Gamma(1), 0, "positive"),
        (FAMILIES["custom"][0], -1, "finite log density"),
    ],
)
@pytest.mark.parametrize("engine", [ssm.posterior_mode, ssm.importance_sample, ssm.particle_filter])
def test_data_outside_the_support_is_refused_at_its_first_position(family, bad, message, engine):
    with pytest.raises(ssm.InputError, match=rf"y\[3\] is {bad}; expected .*{message}"):
        engine(ssm.StateSpace(Z=1, T=0.5, Q=1, family=family), [1, np.nan, 1, bad, 1, bad])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ssm.Volatility(2), "nu is 2"),
        (lambda: ssm.Poisson([1, -1]), r"exposure\[1\] is -1"),
        (lambda: ssm.Poisson(0), "exposure is 0"),
        (lambda: ssm.Binomial(2.5), "trials is 2.5"),
        (lambda: ssm.Gamma(-1), "shape is -1"),
        (lambda: ssm.StateSpace(Z=1, T=1, Q=1, family=ssm.StudentT(4)), "no value for scale"),
        (lambda: ssm.StateSpace(Z=1, T=1, Q=1, H=1, family=ssm.Poisson()), "family was given with H"),
        (lambda: ssm.StateSpace(Z=1, T=1, Q=1, family=ssm.Poisson), "expected a family object"),
        (
            lambda: ssm.posterior_mode(ssm.StateSpace(Z=1, T=1, Q=1, family=ssm.Poisson([1, 2])), [1, 2, 3]),
            "each of 3 times",
        ),
        (
            lambda: ssm.posterior_mode(
                ssm.StateSpace(Z=1, T=1, Q=1, family=ssm.CustomFamily(lambda y, x, p: y.nothing)), [1]
            ),
            "log_density does not compile",
        ),
    ],
)
def test_bad_families(make, message):
    with pytest.raises(ssm.InputError, match=message):
        make()

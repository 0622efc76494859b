"""A day that is never observed, in the engines that draw. The truth is a model with a dummy for each open day."""

import numpy as np
import pytest

import ssm

N, SUNDAY = 70, [False] * 6 + [True]
DUMMIES = np.eye(7)[np.arange(N + 7) % 7, 1:6]
COUNTS = np.random.default_rng(0).poisson(np.resize([5, 6, 8, 8, 12, 15, 1], N)) + np.resize([0] * 6 + [np.nan], N)
PARTS = ssm.Level(), ssm.Seasonal(7, stochastic=False)


@pytest.fixture(scope="module")
def fits():
    held = {"fixed": {"var_level": 0.01}, "seed": 1}
    dummies = ssm.Structural(ssm.Level(), ssm.Regression(), family=ssm.Poisson())
    return ssm.Structural(*PARTS, family=ssm.Poisson()).fit(COUNTS, **held), dummies.fit(COUNTS, DUMMIES[:N], **held)


def agree(got, expected, draws):
    """On the open days, within five errors of that many independent draws each."""
    closed, error = np.resize(SUNDAY, len(got.cov)), 5 * np.sqrt(2 / draws)
    assert np.array_equal(np.isinf(got.std[:, 0]), closed)
    assert np.array_equal(np.isinf(got.interval()[1][:, 0]), closed)
    assert np.abs((got.mean - expected.mean) / expected.std)[~closed].max() < error
    np.testing.assert_allclose(got.std[~closed], expected.std[~closed], rtol=error)


def test_importance_sampling_and_the_mode(fits):
    fit, truth = fits
    agree(fit.smooth().signal, truth.smooth().signal, 5000)
    agree(fit.forecast(7).obs, truth.forecast(7, DUMMIES[N:]).obs, 5000)
    agree(*(ssm.posterior_mode(each.system, COUNTS).signal for each in fits), 1e14)
    assert np.isinf(fit.components()["level"].std).all()


def test_particles(fits):
    fit, truth = fits
    result = fit.filter()
    assert result.loglik == pytest.approx(fit.loglik, abs=0.5)
    assert np.isinf(result.filtered.std).all()
    live = fit.online(seed=1)
    agree(live.forecast(7).signal, truth.forecast(7, DUMMIES[N:]).signal, 2000)
    assert np.isinf(live.update(COUNTS[:7]).filtered.std).all()
    with pytest.raises(ssm.InputError, match="expected a new fit"):
        live.update(np.full(7, 5))
    opened = fit.model.fit(np.append(COUNTS, np.full(7, 5)), fixed=fit.params, seed=1)
    live = opened.online(seed=1)
    for value in 5, np.nan, np.nan, 6:
        assert np.isfinite(live.update(value).filtered.std).all()


def test_a_posterior_and_a_panel():
    model, held = ssm.Structural(*PARTS), {"var_level": 0.1}
    options = {"fixed": held, "draws": 2000, "chains": 2, "seed": 1}
    truth = ssm.Structural(ssm.Level(), ssm.Regression()).sample(COUNTS, DUMMIES[:N], **options)
    posterior = model.sample(COUNTS, **options)
    agree(posterior.smooth().signal, truth.smooth().signal, 1000)
    agree(posterior.forecast(7).obs, truth.forecast(7, DUMMIES[N:]).obs, 1000)
    system = model.system(held | {"var_irregular": 1})
    np.testing.assert_allclose(ssm.smooth_panel(system, COUNTS[:, None]).std, system.smooth(COUNTS).signal.std)


@pytest.mark.parametrize("family", [None, ssm.Poisson()])
def test_a_regressor_that_is_all_zeros_blocks_nothing_else(family):
    rng, model = np.random.default_rng(0), ssm.Structural(ssm.Level(), ssm.Regression(), family=family)
    y, X = rng.poisson(np.exp(2 + 0.1 * rng.normal(size=60).cumsum())), np.c_[rng.normal(size=60), np.zeros(60)]
    with pytest.warns(ssm.SSMWarning, match="nothing of the effect of x2"):
        fit = model.fit(y, X)
    assert fit.loglik == pytest.approx(model.fit(y, X[:, :1]).loglik, abs=1e-6 + 5 * fit.loglik_se)
    assert np.isinf(fit.coefficients["stderr"]).tolist() == [False, True]
    assert np.isinf(fit.forecast(2, [[1, 0], [1, 1]]).signal.std[:, 0]).tolist() == [False, True]

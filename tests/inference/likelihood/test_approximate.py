"""Fits by the unscented and extended filters, and all that such a fit can do."""

import pickle
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import ssm
from tests.oracles.approximate import textbook
from tests.oracles.series import SEARCH_PRECISION

pytestmark = pytest.mark.parametrize("method", ["ukf", "ekf"])


def move(s, e, t, p, x):
    return p.phi * s[0] + p.sigma * e[0] + p.beta * x[0] + 0.3 * np.cos(t)


def observe(s, t, p):
    return s[0], 0.5 * s[0] + 0.01 * t


def nonlinear(p, X):
    H = p["h"] * np.array([[1, 0.3], [0.3, 2]])
    return ssm.Nonlinear(transition=move, observation=observe, H=H, a1=0, P1=2, params=p, exog=X, state_names=["x"])


def linear(p, X):
    t = np.arange(len(X))
    c, d = p["beta"] * np.append(X[1:, 0], 0) + 0.3 * np.cos(t), np.outer(t, [0, 0.01])
    H = p["h"] * np.array([[1, 0.3], [0.3, 2]])
    return ssm.StateSpace(Z=[[1], [0.5]], T=p["phi"], R=p["sigma"], Q=1, H=H, c=c[:, None], d=d, a1=0, P1=2)


PARAMETERS = [
    ssm.Parameter("phi", 0.5, lower=-1, upper=1),
    ssm.Parameter("sigma", 1, lower=0),
    ssm.Parameter("beta", 0.1),
    ssm.Parameter("h", 1, lower=0),
]
MODEL, TWIN = ssm.Model(nonlinear, PARAMETERS), ssm.Model(linear, PARAMETERS)
TRUTH = {"phi": 0.8, "sigma": 0.7, "beta": 1.0, "h": 0.4}
MONTHS = pd.period_range("2000", periods=100, freq="M")
X = pd.DataFrame({"push": np.sin(np.arange(100) / 2)}, MONTHS)
Y = pd.DataFrame(linear(TRUTH, X.to_numpy()).simulate(100, seed=1).y, MONTHS, ["a", "b"])
Y.iloc[[0, 30, 31]] = Y.iloc[[5, 79, 84], 0] = Y.iloc[50, 1] = np.nan


@cache
def fitted(method):
    return MODEL.fit(Y[:80], X[:80], method=method)


def assert_same(found, truth):
    np.testing.assert_allclose(found.values, truth.values, atol=1e-9)
    np.testing.assert_allclose(found.cov, truth.cov, atol=1e-9)


def test_a_linear_model_has_the_kalman_fit(method):
    fit, truth = fitted(method), TWIN.fit(Y[:80], X[:80])
    assert (fit.method, fit.converged, fit.loglik_se, fit.nobs) == (method, True, 0, truth.nobs)
    assert (fit.loglik, fit.aic) == pytest.approx((truth.loglik, truth.aic), abs=1e-5)
    for name, value in truth.params.items():
        assert fit.params[name] == pytest.approx(value, abs=10 * SEARCH_PRECISION * truth.stderr[name])
    for kind in "hessian", "opg", "sandwich":
        np.testing.assert_allclose(fit.covariance(kind), truth.covariance(kind), rtol=5e-3, atol=1e-5)
    assert fit.profile("h").interval() == pytest.approx(truth.profile("h").interval(), rel=1e-4)
    assert "Kalman filter" in fit.summary()


def test_its_states_residuals_and_plots(method):
    fit = fitted(method)
    truth = TWIN.fit(Y[:80], X[:80], fixed=fit.params)
    assert_same(fit.smooth().signal, truth.smooth().signal)
    assert_same(fit.filter().innovations, truth.filter().innovations)
    assert_same(fit.components()["x"], truth.smooth().state)
    found, expected = fit.diagnostics(), truth.diagnostics()
    for name in "innovations", "obs_residuals", "state_residuals", "cusum":
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-7)
    assert found.innovations.index.equals(MONTHS[:80])
    drawn = [fit.plot(), ssm.plots.residuals(fit), ssm.plots.auxiliary(fit), ssm.plots.components(fit)]
    drawn.append(ssm.plots.forecast(fit.forecast(5, X[80:85]), Y[:80]))
    assert [len(figure.axes) for figure in drawn] == [2, 4, 3, 1, 2]
    plt.close("all")


def whole(fit, stop, steps=0):
    """The Kalman filter on all the data up to `stop`, and its forecast."""
    system = linear(fit.params, X[: stop + steps].to_numpy())
    return system.forecast(Y[:stop], steps) if steps else system.filter(Y[:stop])


def test_it_forecasts_also_from_a_file(method, tmp_path):
    fit = fitted(method)
    fit.save(tmp_path / "fit.ssm")
    assert (tmp_path / "fit.ssm").stat().st_size < 8000
    for each in fit, ssm.load(tmp_path / "fit.ssm", model=MODEL), pickle.loads(pickle.dumps(fit)):
        found, truth = each.forecast(6, X[80:86]), whole(fit, 80, 6)
        for name in "state", "signal", "obs":
            assert_same(getattr(found, name), getattr(truth, name))
        assert found.obs.mean.index.equals(MONTHS[80:86])
        assert list(found.obs.mean.columns) == ["a", "b"]


def test_it_goes_online_in_any_chunks_and_through_a_checkpoint(method, tmp_path):
    fit = fitted(method)
    live, truth = fit.online(), whole(fit, 95)
    for start, stop in (80, 81), (81, 85), (85, 86), (86, 95):
        result = live.update(Y[start:stop], X[start:stop])
        np.testing.assert_allclose(result.filtered.mean, truth.filtered.mean[start:stop], atol=1e-9)
        assert result.filtered.index.equals(MONTHS[start:stop])
        live.save(tmp_path / "live.ssm")
        live = ssm.load(tmp_path / "live.ssm", model=MODEL) if start % 2 else pickle.loads(pickle.dumps(live))
    assert (live.time, live.loglik) == (95, pytest.approx(truth.loglik, abs=1e-9))
    assert_same(live.forecast(5, X[95:]).obs, whole(fit, 95, 5).obs)


def test_a_system_forecasts_and_a_model_is_backtested(method):
    fit = fitted(method)
    assert_same(fit.system.forecast(Y[:80], 6, X[80:86], method=method).obs, whole(fit, 80, 6).obs)
    found, truth = (
        ssm.backtest(each, Y, X, train=80, fixed=TRUTH, method=by) for each, by in ((MODEL, method), (TWIN, None))
    )
    assert_same(found.forecast, truth.forecast)
    np.testing.assert_allclose(ssm.diagnose(fit.system, Y[:80]).innovations, fit.diagnostics().innovations, atol=1e-9)


def test_a_fit_warns_where_one_normal_cannot_stand_for_two_modes(method):
    def growth(p):
        return ssm.Nonlinear(
            transition=lambda s, e, t, p: s[0] / 2 + 25 * s[0] / (1 + s[0] ** 2) + 8 * np.cos(1.2 * t) + 3 * e[0],
            observation=lambda s, t, p: s[0] ** 2 / 20,
            H=p["h"],
            a1=0.1,
            P1=5,
        )

    y = growth({"h": 1}).simulate(100, seed=1).y
    with pytest.warns(ssm.SSMWarning, match="approximation is poor.*method='if2'"):
        ssm.Model(growth, [ssm.Parameter("h", 1, lower=0)]).fit(y, method=method)


def grow(s, e, t, p):
    return s[0] + p[0] * (1 - np.exp(s[0])) + p[1] * e[0]


def count(s, t, p):
    return 10 * np.exp(s[0])


def pieces(r, sigma, h):
    functions = {"transition": grow, "observation": count, "shocks": 1}
    return functions | {"H": h, "a1": [-1], "P1": [[0.1]], "params": [r, sigma]}


def ricker(p):
    return ssm.Nonlinear(**pieces(**p))


RICKER = ssm.Model(ricker, [ssm.Parameter(name, 0.5, lower=0) for name in ("r", "sigma", "h")])


@cache
def population():
    rng, state, y = np.random.default_rng(0), -1.0, np.empty((50, 1))
    for t in range(50):
        y[t], state = count([state], t, ()) + 2 * rng.normal(), grow([state], [rng.normal()], t, (0.4, 0.15))
    return y


def test_a_nonlinear_fit_is_the_maximum_of_the_textbook_likelihood(method):
    y = population()
    fit = RICKER.fit(y, method=method)

    def loglik(values):
        return textbook(method, y, **pieces(*values))[0]

    at, errors = np.array(list(fit.params.values())), np.array(list(fit.stderr.values()))
    assert fit.loglik == pytest.approx(loglik(at), abs=1e-8)
    assert np.abs(optimize.approx_fprime(at, loglik, 1e-5 * errors) * errors).max() < 0.01


def test_a_system_goes_online_from_no_data(method):
    system, y = RICKER.system({"r": 0.4, "sigma": 0.15, "h": 1}), population()
    live = system.online(method=method)
    steps = [live.update(value).filtered.cov[0] for value in y[:, 0]]
    assert np.array_equal(steps, system.filter(y, method=method).filtered.cov)
    assert live.loglik == pytest.approx(system.loglik(y, method=method), abs=1e-10)
    with pytest.raises(ssm.InputError, match="particles is for a particle filter"):
        system.online(100, method=method)
    with pytest.raises(ssm.InputError, match="the system is linear"):
        ssm.StateSpace(Z=1, T=0.5, Q=1, H=1).online(method=method)


def test_a_stored_checkpoint_goes_on(method):
    """It was saved after 40 values."""
    system, y = RICKER.system({"r": 0.4, "sigma": 0.15, "h": 1}), population()
    live = ssm.load(Path(__file__).parents[2] / f"fixtures/v1_{method}.ssm", model=system)
    assert live.update(y[40:]).loglik == pytest.approx(textbook(method, y, **pieces(0.4, 0.15, 1))[0], abs=1e-8)

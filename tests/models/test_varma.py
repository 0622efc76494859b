"""VARMA against the joint normal density of its moving average form, and against Stata."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ssm
from ssm._models.varma_starts import invertible

TRUTH = {"ar_1": [[0.5, 0.2], [0.1, 0.3]], "ma_1": [[0.4, 0], [0.2, 0.3]], "mean": [1, -2], "cov": [[1, 0.3], [0.3, 2]]}
MONTHS = pd.period_range("2000-01", periods=90, freq="M")
X = pd.DataFrame({"wave": np.cos(np.arange(90.0)), "time": np.arange(90.0)}, MONTHS)
MODELS = [
    ssm.VARMA((2, 0)),
    ssm.VARMA((0, 2), mean=True),
    ssm.VARMA((1, 1), mean=True),
    ssm.VARMA((2, 1), mean=True, regression="equation"),
]


@pytest.fixture(scope="module")
def y():
    values = ssm.VARMA((1, 1), mean=True).system(TRUTH).simulate(90, seed=3).y
    values[[0, 30, 31, 88, 89], 0] = values[[31, 50], 1] = np.nan
    return pd.DataFrame(values, MONTHS, ["a", "b"])


def density(matrices, y, x, in_equation=False, terms=600):
    y, x, k = np.asarray(y), np.asarray(x), y.shape[1]
    ar, ma = ([np.asarray(value) for name, value in matrices.items() if name.startswith(kind)] for kind in ("ar", "ma"))
    psi = [np.eye(k)]
    for j in range(1, terms):
        psi.append(sum((A @ psi[-i] for i, A in enumerate(ar[:j], 1)), ma[j - 1] if j <= len(ma) else 0 * psi[0]))
    psi = np.array(psi) @ np.linalg.cholesky(matrices["cov"])
    gamma = [np.einsum("jab,jcb->ac", psi[h:], psi[: terms - h]) for h in range(len(y))]
    cov = np.block([[gamma[s - t] if s >= t else gamma[t - s].T for t in range(len(y))] for s in range(len(y))])
    effect = x @ np.asarray(matrices["beta"]).T
    if in_equation:
        path = [np.zeros(k)] * len(ar)
        for push in [effect[0]] * terms + list(effect):
            path.append(push + sum(A @ path[-i] for i, A in enumerate(ar, 1)))
        effect = np.array(path[-len(y) :])
    errors = (y - effect - np.asarray(matrices.get("mean", 0))).ravel()
    seen = ~np.isnan(errors)
    return stats.multivariate_normal(cov=cov[np.ix_(seen, seen)]).logpdf(errors[seen])


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_the_likelihood_and_its_compiled_slopes_are_exact(model, y):
    fit = model.fit(y, X, start={"beta[a,time]": 0.0})
    point = {name: 0.7 * value for name, value in fit.params.items()}
    there = model.fit(y, X, fixed=point)
    assert there.loglik == pytest.approx(density(there.matrices, y, X, "equation" in repr(model)), abs=1e-8)
    logliks, slopes = fit._fitted.method.objective()(np.array([list(point.values())] * 9), True)
    np.testing.assert_allclose(logliks, there.loglik, rtol=1e-12)
    np.testing.assert_allclose(slopes[-1], list(model.score(point, y, X).values()), rtol=1e-5, atol=1e-5)


def test_the_standard_errors_are_those_of_a_plain_hessian(y):
    model = ssm.VARMA((1, 1), mean=True)
    fit = model.fit(y)

    def slopes(theta):
        return list(model.score(dict(zip(fit.params, theta, strict=True)), y).values())

    hessian = optimize.approx_fprime(list(fit.params.values()), slopes, 1e-5)
    np.testing.assert_allclose(list(fit.stderr.values()), np.sqrt(np.linalg.inv(-hessian).diagonal()), rtol=2e-3)


def test_the_general_search_takes_over_from_one_that_needs_too_much_memory(y, monkeypatch):
    quick = ssm.VARMA((1, 1), mean=True).fit(y)
    monkeypatch.setattr("ssm._engines.kalman.stationary_score._MOST_KEPT", 100)
    general = quick.model.fit(y, start={"mean[a]": 1})
    assert general.loglik == pytest.approx(quick.loglik, abs=1e-6)


def test_one_series_is_an_arma(y):
    ours, arima = ssm.VARMA((1, 1), mean=True).fit(y["a"], X), ssm.ARIMA((1, 0, 1), mean=True).fit(y["a"], X)
    assert ours.loglik == pytest.approx(arima.loglik, abs=1e-6)
    np.testing.assert_allclose(list(ours.stderr.values()), list(arima.stderr.values()), rtol=2e-3)


def test_units_and_origins_do_not_matter(y):
    units, model = np.array([1e-9, 1e8]), ssm.VARMA((1, 1), mean=True)
    fit, other = model.fit(y, X), model.fit((y + 1e4) * units, (X + 2000) * 1e6)
    assert other.loglik + y.count() @ np.log(units) == pytest.approx(fit.loglik, abs=1e-6)
    for shown in "matrices", "matrix_stderr":
        rescaled = getattr(other, shown)["ma_1"] * units / units[:, None]
        np.testing.assert_allclose(rescaled, getattr(fit, shown)["ma_1"], atol=2e-4)


@pytest.mark.parametrize("mean", [False, True])
def test_series_in_levels_are_fitted_and_stay_stationary(mean):
    walks = 1000 + np.random.default_rng(0).normal(0.3, 1, (300, 3)).cumsum(axis=0)
    fit = ssm.VARMA((2, 0), mean).fit(walks)
    assert fit.converged
    assert 0.99 < np.abs(np.linalg.eigvals(fit.system.T)).max() < 1
    lags = np.c_[walks[1:-1], walks[:-2], np.ones((298, int(mean)))]
    errors = np.sqrt(np.linalg.inv(lags.T @ lags).diagonal()[3:6])  # Of least squares, with shocks of variance 1.
    np.testing.assert_allclose(fit.matrix_stderr["ar_2"], np.tile(errors, (3, 1)), rtol=0.25)


def test_the_invertible_image_has_the_same_autocovariances():
    rng = np.random.default_rng(1)
    ma, cov, y = rng.normal(size=(2, 3, 3)), np.eye(3) + 0.5, rng.normal(size=(6, 3))
    logliks = []
    for lags, S in (ma, cov), invertible(ma, cov):
        logliks.append(density({"ma_1": lags[0], "ma_2": lags[1], "cov": S, "beta": np.zeros((3, 3))}, y, y, terms=9))
    assert logliks[0] == pytest.approx(logliks[1], abs=1e-9)
    assert np.abs(np.linalg.eigvals(np.block([[-lags[0], -lags[1]], [np.eye(3, 6)]]))).max() < 1


@pytest.mark.parametrize("fixed", [{}, {"ma_1[0,1]": 0.3}, {"cov[0,0]": 0.5}, {"ma_1[0,0]": -1.2}])
def test_a_peak_on_the_unit_circle_is_reached_from_inside(fixed):
    y, model = np.diff(np.random.default_rng(5).normal(size=(70, 2)), axis=0), ssm.VARMA((0, 1))
    fit = model.fit(y, fixed=fixed)
    assert fit.converged
    assert fit.params | fixed == fit.params
    assert 0.999 < np.abs(np.linalg.eigvals(fit.matrices["ma_1"])).max() < 1
    assert "root on the unit circle" in fit.summary()
    rng = np.random.default_rng(0)
    for _ in range(100):
        near = {name: value + 0.01 * rng.normal() for name, value in fit.params.items()} | fixed
        if np.abs(np.linalg.eigvals(np.reshape(list(near.values())[:4], (2, 2)))).max() < 1:
            assert model.system(near).loglik(y) < fit.loglik + 1e-3


@pytest.mark.parametrize("model", MODELS[2:], ids=repr)
def test_a_saved_fit_forecasts_and_goes_on(model, y, tmp_path):
    early = model.fit(y[:-6], X[:-6], start={"beta[a,time]": 0.0})
    early.save(tmp_path / "fit.ssm")
    loaded, whole = ssm.load(tmp_path / "fit.ssm"), model.fit(y, X, fixed=early.params)
    pd.testing.assert_frame_equal(loaded.matrix_stderr["beta"], early.matrix_stderr["beta"])
    blank = model.fit(y.mask(np.arange(90)[:, None] >= [84, 84]), X, fixed=early.params).smooth().signal
    np.testing.assert_allclose(loaded.forecast(6, X[-6:]).obs.mean, blank.mean[-6:])
    live = loaded.online()
    for t in range(84, 90):
        live.update(y[t : t + 1], X[t : t + 1])
    assert live.loglik == pytest.approx(whole.loglik)


def test_it_works_with_the_rest(y):
    model = ssm.VARMA(mean=True)
    fit = model.fit(y)
    assert (fit.components()["varma[b]"].mean + fit.params["mean[b]"]).iloc[5].item() == pytest.approx(y["b"].iloc[5])
    assert model.system(fit.params).loglik(y) == pytest.approx(fit.loglik)
    assert len(fit.plot().axes) == 2
    assert "Ljung" in str(fit.diagnostics())
    assert ssm.backtest(model, y, train=86, refit=2).rmse.shape == (2,)
    assert ssm.fit_panel(model, {"one": y, "other": 2 * y}, workers=1).params["ar_1[a,b]"].std() < 1e-5
    lower, _ = fit.profile("cov[b,a]").interval()
    held = model.fit(y, fixed={"cov[a,b]": lower})
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


def test_a_file_of_the_first_format_opens(y):
    saved = ssm.load(Path(__file__).parents[1] / "fixtures/v1_varma.ssm")
    fit = ssm.VARMA((1, 1), mean=True).fit(y, X)
    pd.testing.assert_frame_equal(saved.matrices["beta"], fit.matrices["beta"], atol=1e-4)
    np.testing.assert_allclose(*(each.forecast(2, np.ones((2, 2))).obs.mean for each in (saved, fit)), atol=1e-3)


@pytest.mark.parametrize(
    ("change", "exog", "message"),
    [
        (lambda y: y.assign(c=1.0), None, r"y\['c'\] is constant"),
        (lambda y: y.assign(c=np.nan), None, r"y\['c'\] has no observed values"),
        (lambda y: y.assign(c=y.a - 2 * y.b), None, r"y\['c'\] is collinear with y\['a'\], y\['b'\]"),
        (lambda y: y.assign(c=y.a.shift(1)), None, r"y\['c'\] is collinear with y\['a'\] at lag 1"),
        (lambda y: y[:5], None, r"y\['a'\] has 4 observed values; expected at least 6"),
        (lambda y: y, X.assign(one=1.0), r"exog\['one'\] is collinear with the mean"),
    ],
)
def test_bad_data_is_named(y, change, exog, message):
    with pytest.raises(ssm.InputError, match=message):
        ssm.VARMA(mean=True).fit(change(y), exog)


@pytest.fixture(scope="module")
def stata(reference):
    growth = np.log(reference("lutkepohl")).diff().to_numpy()[1:76]
    results = json.loads((Path(os.environ["SSM_REFERENCE_DATA"]) / "lutkepohl_stata_results.json").read_text())
    return growth, reference("manufac").diff().to_numpy()[1:], results


def in_statas_order(fit, factor):
    """Each equation's lags and then its regressors; last the Cholesky factor, or the variances."""
    matrices, k = fit.matrices, len(fit.matrices["cov"])
    groups = [[value for name, value in matrices.items() if name.startswith(kind)] for kind in ("ar", "ma", "beta")]
    cov = np.linalg.cholesky(matrices["cov"])[np.tril_indices(k)] if factor else np.diag(matrices["cov"])
    return np.concatenate([*(np.hstack(group).ravel() for group in groups if group), cov])


DIAGONAL = {"cov": np.where(np.eye(3), np.nan, 0)}
ONE_MA = {"ma_1": [[np.nan, 0], [0, 0]], "cov[1,0]": 0}


@pytest.mark.parametrize(
    ("name", "order", "series", "fixed"),
    [
        ("lutkepohl_var1", (1, 0), 3, {}),
        ("lutkepohl_var1_diag", (1, 0), 3, DIAGONAL),
        ("lutkepohl_var1_obs_intercept", (1, 0), 3, DIAGONAL),
        ("lutkepohl_var2", (2, 0), 2, {}),
        ("fred_varma11", (1, 1), 2, ONE_MA | {"ar_1[0,1]": 0}),
        ("fred_vma1", (0, 1), 2, ONE_MA),
    ],
)
def test_statas_fits(stata, name, order, series, fixed):
    """Stata held the German data in single precision, which moves the log-likelihood by 1e-4."""
    y, theirs = stata[name.startswith("fred")][:, :series], stata[2][name]
    fit = ssm.VARMA(order, mean="obs_intercept" in theirs).fit(y, fixed=fixed)
    assert fit.loglik == pytest.approx(theirs["loglike"], abs=3e-4)
    np.testing.assert_allclose(in_statas_order(fit, not fixed), theirs["params"], rtol=2e-3, atol=1e-7)
    if "obs_intercept" in theirs:
        np.testing.assert_allclose(fit.matrices["mean"], theirs["obs_intercept"], rtol=1e-4)
    elif name == "lutkepohl_var1":
        np.testing.assert_allclose(fit.matrix_stderr["ar_1"].to_numpy().ravel() ** 2, theirs["var_oim"][:9], rtol=1e-3)


@pytest.mark.parametrize(("name", "columns"), [("lutkepohl_var1_exog", 1), ("lutkepohl_var1_exog2", 2)])
def test_statas_regressors_in_the_equation(stata, name, columns):
    """Its `var` conditions on the first row. So its maximum is our likelihood of the others at its estimates."""
    y, theirs, x = stata[0], stata[2][name], np.c_[np.ones(75), np.arange(75) + 2][:, -columns:]
    model, values, L = ssm.VARMA(regression="equation"), np.array(theirs["params"]), np.zeros((3, 3))
    L[np.tril_indices(3)] = values[-6:]
    given = {"ar_1": values[:9].reshape(3, 3), "beta": values[9:-6].reshape(3, -1), "cov": L @ L.T}
    whole = model.system(given, x).loglik(y)
    assert whole - model.system(given, x[:1]).loglik(y[:1]) == pytest.approx(theirs["loglike"], abs=3e-4)
    assert whole < model.fit(y, x).loglik < whole + 0.5


@pytest.mark.parametrize(("name", "p", "series"), [("lutkepohl_sur", 0, 3), ("lutkepohl_sur_auto", 1, 2)])
def test_statas_seemingly_unrelated_regressions(stata, name, p, series):
    y, theirs, fixed = stata[0][:, :series], stata[2][name], {"cov[1,0]": 0} if p else {}
    fit = ssm.VARMA((p, 0)).fit(y, np.c_[np.ones(75), np.arange(75) + 2], fixed=fixed)
    assert fit.loglik == pytest.approx(theirs["loglike"], abs=3e-4)
    np.testing.assert_allclose(fit.matrices["beta"].to_numpy().ravel(), theirs["params"][: 2 * series], atol=1e-6)


def test_a_ridge_is_preferred_to_a_lower_peak(stata):
    """There is a peak at 621.02, and statsmodels ends at 622.84."""
    with pytest.warns(ssm.SSMWarning) as caught:
        fit = ssm.VARMA((1, 1), mean=True).fit(stata[0])
    assert any("does not determine ar_1" in str(warning.message) for warning in caught)
    assert "lower the order" in " ".join(fit.summary().split())
    assert fit.loglik > 628
    exact = density(dict(fit.matrices, beta=np.zeros((3, 3))), stata[0], stata[0], terms=3000)
    assert fit.loglik == pytest.approx(exact, abs=1e-6)

"""The compiled likelihood and climbs of an ARIMA fit, against the Kalman filter and a plain search."""

import mpmath
import numpy as np
import pytest
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_hess3

import ssm
from ssm._core.regressors import regressors
from ssm._engines.kalman.arima import DifferencedSeries
from ssm._inference.blueprint import Inputs
from ssm._models.polynomials import invertible

AIRLINE = np.log(ssm.datasets.load("airline")["passengers"].to_numpy())
MODELS = [
    ((0, 1, 0), None, {}),
    ((1, 0, 1), None, {"ar_1": 0.7, "ma_1": 0.4}),
    ((2, 2, 1), None, {"ar_1": 0.5, "ar_2": -0.3, "ma_1": -0.9}),
    ((0, 1, 1), (0, 1, 1, 4), {"ma_1": -0.4, "seasonal_ma_1": -0.6}),
    ((1, 1, 0), (2, 0, 1, 3), {"ar_1": -0.3, "seasonal_ar_1": 0.5, "seasonal_ar_2": 0.2, "seasonal_ma_1": 0.3}),
]
GAPS = {"none": [], "some": [9, 30, 31, 55], "at the start": [0, 1, 3], "at the end": [77, 79], "long": range(20, 45)}


@pytest.mark.parametrize("regression", [None, "parameters", "state"])
@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize(("order", "seasonal", "params"), MODELS, ids=[str(model[:2]) for model in MODELS])
def test_the_shortcut_equals_the_filter_up_to_a_constant(order, seasonal, params, gaps, regression):
    rng = np.random.default_rng(0)
    model = ssm.ARIMA(order, seasonal, mean=True, regression=regression or "parameters")
    X = np.column_stack([rng.normal(size=80), np.arange(80) >= 50]) if regression else None
    y = rng.normal(size=80).cumsum()
    y[list(GAPS[gaps])] = np.nan
    blueprint = model.blueprint(Inputs(80, exog=None if X is None else regressors(X, 80, None)))
    first = {item.name: 0.5 for item in blueprint.parameters} | params
    second = {name: 0.7 * value for name, value in first.items()}
    shortcut = blueprint.shortcut(y[:, None])
    errors = [shortcut(point).value - model.system(point, X).loglik(y) for point in (first, second)]
    assert errors[0] == pytest.approx(errors[1], abs=1e-7)
    if shortcut.whole:  # The constant is then that of the values that differencing uses up.
        lags = order[1] + (seasonal[1] * seasonal[3] if seasonal else 0)
        assert errors[0] == pytest.approx(0.5 * np.log(2 * np.pi) * lags, abs=1e-7)


@pytest.mark.parametrize("gaps", [[], [5, 40, 41, 143], np.r_[20:60, 80:140:2]], ids=["whole", "gaps", "many gaps"])
@pytest.mark.parametrize("exog", [False, True])
@pytest.mark.parametrize(("order", "seasonal"), [((1, 1, 1), (0, 1, 1, 12)), ((2, 0, 1), None), ((2, 1, 2), None)])
def test_a_plain_search_on_the_filter_gains_nothing_on_a_fit(order, seasonal, exog, gaps):
    y = AIRLINE.copy()
    y[gaps] = np.nan
    X = np.column_stack([np.arange(144) >= 70, np.sin(np.arange(144))]) if exog else None
    model = ssm.ARIMA(order, seasonal, mean=order[1] == 0)
    fit = model.fit(y, X)
    estimate = np.array(list(fit.params.values()))

    def loss(change):
        try:
            return -model.system(dict(zip(fit.params, estimate * (1 + change), strict=True)), X).loglik(y)
        except ssm.InputError:
            return np.inf

    k = len(estimate)
    options = {"initial_simplex": 0.003 * np.eye(k + 1, k, -1), "maxfev": 200}
    assert loss(np.zeros(k)) == pytest.approx(-fit.loglik, abs=1e-7)
    assert -minimize(loss, np.zeros(k), method="Nelder-Mead", options=options).fun < fit.loglik + 1e-4


@pytest.mark.parametrize("gaps", [[], [5, 40, 41, 143]], ids=["whole", "gaps"])
@pytest.mark.parametrize("fixed", [{}, {"beta_x1": 0.1}], ids=["free", "fixed"])
@pytest.mark.parametrize(("order", "seasonal"), [((2, 1, 0), (0, 1, 1, 12)), ((0, 1, 2), (1, 0, 0, 12))])
def test_the_covariance_inverts_the_hessian_of_the_filters_likelihood(order, seasonal, fixed, gaps):
    y = AIRLINE.copy()
    y[gaps] = np.nan
    X = np.column_stack([np.arange(144) >= 70, np.sin(np.arange(144)), np.sqrt(np.arange(144))])
    model = ssm.ARIMA(order, seasonal, mean=True)
    fit = model.fit(y, X, fixed=fixed)
    names = [name for name in fit.params if name not in fixed]
    sd = np.array([fit.stderr[name] for name in names])

    def loglik(z):
        return model.system(fit.params | {n: fit.params[n] + x for n, x in zip(names, z * sd, strict=True)}, X).loglik(
            y
        )

    hessian = approx_hess3(np.zeros(len(names)), loglik, 1e-3)
    covariance = fit.covariance().loc[names, names].to_numpy()
    assert covariance / np.outer(sd, sd) == pytest.approx(np.linalg.inv(-hessian), abs=2e-3)


def test_roots_that_cancel_on_the_unit_circle_cost_few_digits():
    w = np.diff(AIRLINE)[:40]
    ar, ma, seasonal_ar, seasonal_ma = 0.999, -0.998, 0.99999, -0.997
    series = DifferencedSeries((1, 1, 1, 1, 4), w, np.zeros((40, 0)), np.zeros((40, 0)))
    with mpmath.workdps(60):  # The autocovariances solve phi(L) gamma = theta(L) psi(1 / L).
        phi, theta = ([1, a, 0, 0, b, mpmath.mpf(a) * b] for a, b in ((-ar, -seasonal_ar), (ma, seasonal_ma)))
        psi, A = [], mpmath.zeros(40)
        for k in range(6):
            psi.append(theta[k] - sum(phi[j] * mpmath.mpf(psi[k - j]) for j in range(1, k + 1)))
        for k, j in np.ndindex(40, 6):
            A[k, abs(k - j)] += phi[j]
        gamma = mpmath.lu_solve(A, [sum(theta[j] * psi[j - k] for j in range(k, 6)) for k in range(40)])
        cov = mpmath.matrix([[gamma[abs(i - j)] for j in range(40)] for i in range(40)])
        squares = mpmath.fdot(w.tolist(), mpmath.lu_solve(cov, w.tolist()))
        exact = float(-(40 * mpmath.log(2 * mpmath.pi) + mpmath.log(mpmath.det(cov)) + squares) / 2)
    assert series.likelihood([ar, ma, seasonal_ar, seasonal_ma], 1.0).value == pytest.approx(exact, abs=1e-6)


def test_a_fit_does_not_trust_climbs_that_disagree_with_the_filter(monkeypatch):
    model = ssm.ARIMA((0, 1, 1), (0, 1, 1, 12))
    monkeypatch.setattr("ssm._models.arima_fitting._ACCURATE", 0)  # As if it were near a unit root.
    right = DifferencedSeries.__init__
    monkeypatch.setattr(DifferencedSeries, "__init__", lambda self, orders, w, *rest: right(self, orders, 2 * w, *rest))
    # Box and Jenkins' airline model, by exact maximum likelihood.
    assert list(model.fit(AIRLINE).params.values()) == pytest.approx([-0.4018, -0.5569, 0.001348], rel=1e-3)


@pytest.mark.parametrize("theta", [[2.0], [-1.5, 0.2], [0.3, 4.0], [1.0, -3.0, 0.5], [0.4, 0.1]])
def test_reflecting_roots_keeps_the_autocorrelations(theta):
    def autocorrelations(coefficients):
        covariances = np.correlate([1, *coefficients], [1, *coefficients], "full")
        return covariances / covariances.max()

    reflected = invertible(theta)
    assert np.abs(np.roots([1, *reflected])).max() < 1
    assert autocorrelations(reflected) == pytest.approx(autocorrelations(theta), abs=1e-6)


@pytest.mark.parametrize("gaps", [np.s_[3::12], np.s_[0::12], np.s_[5::6], np.s_[11::12]], ids=str)
def test_a_season_that_is_never_observed_does_not_mislead_the_climbs(gaps):
    y, model = AIRLINE.copy(), ssm.ARIMA((0, 1, 1), (0, 1, 1, 12))
    y[gaps] = np.nan
    fit = model.fit(y)

    def loss(x):
        return -model.system({"ma_1": x[0], "seasonal_ma_1": x[1], "variance": np.exp(x[2])}).loglik(y)

    assert fit.loglik == pytest.approx(-minimize(loss, [-0.4, -0.5, -6.6], method="Nelder-Mead").fun, abs=1e-4)

import numpy as np
import pytest
from pytest import approx
from scipy.stats import multivariate_normal
from statsmodels.tsa.statespace.sarimax import SARIMAX

from ssm import ARIMA, InputError, SSMWarning
from tests.oracles.regression import arma_covariance, generalised_least_squares
from tests.oracles.series import AIRLINE, GDP, NILE, SEARCH_PRECISION

X = np.random.default_rng(0).normal(size=(100, 2))
SEASONAL = {"ar_1": 0.5, "ma_1": 0.3, "ma_2": -0.2, "seasonal_ar_1": -0.4, "seasonal_ma_1": 0.6, "variance": 2e4}
SEASONAL_COVARIANCE = arma_covariance(
    100, np.convolve([1, -0.5], [1, 0, 0, 0, 0.4]), np.convolve([1, 0.3, -0.2], [1, 0, 0, 0, 0.6]), 2e4
)


@pytest.mark.parametrize("gaps", [[], [0, 1, 40, 41, 99]])
def test_the_likelihood_is_the_joint_normal_density(gaps):
    y, seen = NILE.to_numpy().copy(), np.delete(np.arange(100), gaps)
    y[gaps] = np.nan
    params = SEASONAL | {"mean": 900, "beta_x1": 20, "beta_x2": -5}
    fit = ARIMA((1, 0, 2), (1, 0, 1, 4), mean=True).fit(y, X, fixed=params)
    truth = multivariate_normal((900 + X @ [20, -5])[seen], SEASONAL_COVARIANCE[np.ix_(seen, seen)])
    assert fit.loglik == approx(truth.logpdf(y[seen]), abs=1e-8)


def test_an_integrated_model_has_the_likelihood_of_its_differences():
    w = NILE.diff().diff(4).dropna()
    fit = ARIMA((1, 1, 2), (1, 1, 1, 4), mean=True).fit(NILE, fixed=SEASONAL | {"mean": 7})
    truth = multivariate_normal(np.full(95, 7), SEASONAL_COVARIANCE[5:, 5:]).logpdf(w) - 2.5 * np.log(2 * np.pi)
    assert [fit.loglik, fit.system.loglik(NILE)] == approx([truth] * 2, abs=1e-8)


def test_gaps_and_forecasts_equal_statsmodels():
    y = AIRLINE.mask(np.arange(144) % 29 == 20)
    fit = ARIMA((0, 1, 1), (0, 1, 1, 12)).fit(y)
    peer = SARIMAX(y.to_numpy(), order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), use_exact_diffuse=True)
    truth, ours = peer.filter(list(fit.params.values())), fit.forecast(14).obs
    assert fit.loglik == approx(truth.llf, abs=1e-6)
    assert ours.mean["passengers"].to_numpy() == approx(truth.forecast(14), abs=1e-7)
    assert ours.cov[:, 0, 0] == approx(truth.get_forecast(14).var_pred_mean, rel=1e-6)


def test_a_random_walk_with_drift_has_closed_forms():
    fit, steps = ARIMA((0, 1, 0), mean=True).fit(GDP), GDP.diff().dropna()
    assert fit.params == approx({"mean": steps.mean(), "variance": steps.var(ddof=0)}, rel=1e-4)
    assert fit.forecast(3).obs.mean["gdp"].tolist() == approx(GDP.iloc[-1] + steps.mean() * np.arange(1, 4))


@pytest.mark.parametrize("regression", ["parameters", "state"])
def test_coefficients_are_those_of_generalised_least_squares(regression):
    design, y = np.c_[np.ones(100), X], NILE.to_numpy()
    fit = ARIMA((1, 0, 2), (1, 0, 1, 4), regression=regression).fit(y, design, fixed=SEASONAL)
    beta, cov, _ = generalised_least_squares(y, design, SEASONAL_COVARIANCE)
    names = ["beta_x1", "beta_x2", "beta_x3"]
    found = fit.coefficients if regression == "state" else [[fit.params[name], fit.stderr[name]] for name in names]
    estimates, errors = np.array(found).T
    assert errors == approx(np.sqrt(cov.diagonal()), rel=1e-4)
    assert estimates / errors == approx(beta / errors, abs=SEARCH_PRECISION)


def test_a_year_and_its_square_are_not_taken_for_collinear():
    years, model = np.arange(1871.0, 1971), ARIMA((1, 0, 0), mean=True)
    raw, centred = (model.fit(NILE, np.c_[t, t * t]) for t in (years, years - 1920))
    assert raw.loglik == approx(centred.loglik, abs=1e-6)
    assert raw.stderr["beta_x2"] == approx(centred.stderr["beta_x2"], rel=1e-3)


def test_collinear_regressors_are_named():
    with pytest.warns(SSMWarning, match="does not determine beta_x1, beta_x2"):
        fit = ARIMA((1, 0, 0), mean=True).fit(NILE, X[:, [0, 0]])
    assert np.isfinite(fit.stderr["ar_1"])


def test_estimates_stay_stationary_and_invertible():
    explosive = ARIMA((2, 0, 0)).fit(1.05 ** np.arange(100) + X[:, 0])
    assert np.abs(np.roots([1, -explosive.params["ar_1"], -explosive.params["ar_2"]])).max() < 1
    overdifferenced = ARIMA((0, 1, 1)).fit(X[:, 1])
    assert -1 < overdifferenced.params["ma_1"] < -0.9999 and overdifferenced.at_bound == ("ma_1",)


@pytest.mark.parametrize(("order", "held", "free"), [((2, 0, 0), "ar_1", "ar_2"), ((0, 0, 2), "ma_1", "ma_2")])
def test_fixing_a_coefficient_that_is_not_admissible_alone(order, held, free):
    model, y = ARIMA(order), NILE - 919
    fit, grid = model.fit(y, fixed={held: 1.3}), np.linspace(0.31, 0.99, 69) * (-1 if held == "ar_1" else 1)
    profile = [model.system({held: 1.3, free: value, "variance": 1}).concentrated_loglik(y)[0] for value in grid]
    assert fit.params[free] == approx(grid[np.argmax(profile)], abs=0.01) and fit.loglik >= max(profile)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ARIMA((1, 1)), r"expected \(p, d, q\)"),
        (lambda: ARIMA((1, -1, 0)), r"order\[1\] is -1"),
        (lambda: ARIMA((0, 0, 0), (1, 0, 0, 1)), "period 1"),
        (lambda: ARIMA(regression="gls"), "'parameters', 'state'"),
        (lambda: ARIMA().fit(X), "2 series"),
        (lambda: ARIMA((1, 0, 0)).fit(NILE, start={"ar_1": 1.5}), "ar_1: a root"),
        (lambda: ARIMA((0, 0, 1)).fit(NILE, start={"ma_1": 1.5}), "invertible"),
        (lambda: ARIMA((0, 1, 1), (0, 1, 1, 12)).fit(NILE[:13]), "ends with the diffuse steps"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()

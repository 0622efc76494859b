import numpy as np
import pytest
from pytest import approx
from scipy.stats import multivariate_normal
from statsmodels.tsa.statespace.sarimax import SARIMAX

import ssm
from tests.oracles.regression import arma_covariance, generalised_least_squares, walk_covariance
from tests.oracles.series import DRIVERS, DRIVERS_EXOG, MSFT

Y, MARKET = MSFT["MSFT"].to_numpy(), MSFT["SP500"].to_numpy()
DESIGN = np.c_[np.ones(len(Y)), MARKET]
VARIANCES = {"var_irregular": 0.008, "var_alpha": 1e-5, "var_beta": 0.003}


def test_recursive_least_squares_is_least_squares_on_each_start_of_the_data():
    fit = ssm.CAPM(time_varying=False).fit(Y, MARKET)
    truth = [np.linalg.lstsq(DESIGN[:t], Y[:t])[0] for t in range(2, len(Y) + 1)]
    assert fit.filter().filtered.mean[1:] == approx(np.array(truth), abs=1e-9)
    assert fit.params["var_irregular"] == approx(np.sum((Y - DESIGN @ truth[-1]) ** 2) / (len(Y) - 2), rel=1e-5)


def test_the_time_varying_capm_with_each_kind_of_prior():
    steps = 1e-5 + 0.003 * np.outer(MARKET, MARKET)
    V = 0.008 * np.eye(len(Y)) + walk_covariance(len(Y)) * steps
    assert ssm.CAPM().fit(Y, MARKET, fixed=VARIANCES).loglik == approx(generalised_least_squares(Y, DESIGN, V)[2])
    proper = ssm.CAPM(prior={"alpha": (0.1, 2), "beta": (1, 0.5)}).fit(Y, MARKET, fixed=VARIANCES)
    truth = multivariate_normal(DESIGN @ [0.1, 1], V + steps + DESIGN * [2, 0.5] @ DESIGN.T)
    assert proper.loglik == approx(truth.logpdf(Y))


def test_gls_equals_the_coefficients_in_the_state():
    y, params = DRIVERS.mask(np.arange(192) % 40 == 3), {"var_irregular": 4e-3, "var_level": 3e-4, "var_seasonal": 1e-5}
    parts = ssm.Level(), ssm.Seasonal(12)
    result = ssm.gls(ssm.Structural(*parts).system(params), y, DRIVERS_EXOG)
    table = ssm.Structural(*parts, ssm.Regression()).fit(y, DRIVERS_EXOG, fixed=params).coefficients
    assert result.coefficients == approx(table["estimate"].to_dict(), rel=1e-8)
    assert result.stderr == approx(table["stderr"].to_dict(), rel=1e-8)


def test_gls_equals_dense_algebra():
    system = ssm.StateSpace(Z=1, T=1, Q=0.001, H=0.01, d=0.2, c=0.01, a1=0.5, P1=0)
    V, y = 0.01 * np.eye(len(Y)) + 0.001 * walk_covariance(len(Y)), Y - 0.7 - 0.01 * np.arange(len(Y))
    result, (beta, cov, _) = ssm.gls(system, Y, DESIGN), generalised_least_squares(y, DESIGN, V)
    assert list(result.coefficients.values()) == approx(beta) and result.cov == approx(cov)
    assert result.loglik == approx(multivariate_normal(DESIGN @ beta, V).logpdf(y))


def test_gls_names_a_regressor_that_a_diffuse_state_absorbs():
    with pytest.raises(ssm.UnidentifiedError, match="identify x1;"):
        ssm.gls(ssm.StateSpace(Z=1, T=1, Q=1, H=1), Y, DESIGN)


def test_a_range_based_regressor_in_the_volatility_model():
    prices = np.log(ssm.datasets.load("sp500")).iloc[500:1500]
    returns = 100 * prices["close"].diff().dropna()
    returns -= returns.mean()
    ranges = np.log((100 * (prices["high"] - prices["low"])) ** 2 / (4 * np.log(2))).iloc[1:].rename("range")
    fit = ssm.StochasticVolatility().fit(returns, ranges, method="qml", fixed={"phi": 0.9})
    peer = SARIMAX(np.log(returns.to_numpy() ** 2), np.c_[np.ones(999), ranges], (1, 0, 0), measurement_error=True)
    mu, phi, sigma, beta = fit.params.values()
    assert fit.loglik == approx(peer.loglike(np.array([mu - 1.2703628455, beta, phi, np.pi**2 / 2, sigma**2])))
    V = arma_covariance(999, [1, -phi], [1], sigma**2) + np.pi**2 / 2 * np.eye(999)
    assert fit.converged and beta == approx(generalised_least_squares(peer.endog[:, 0], peer.exog, V)[0][1], abs=1e-4)
    assert fit.loglik > ssm.StochasticVolatility().fit(returns, method="qml").loglik + 30
    calm, wild = (fit.forecast(1, [value], index=["next"]).signal.mean.iloc[0, 0] for value in (0, 2))
    assert wild - calm == approx(2 * beta)

import numpy as np
import pytest
from pytest import approx
from statsmodels.tsa.stattools import kpss

import ssm
from ssm._diagnostics.trend import cramer_von_mises
from tests.oracles.regression import arma_covariance, generalised_least_squares
from tests.oracles.series import GDP, NILE


@pytest.mark.filterwarnings("ignore")  # statsmodels' table of p-values is short.
@pytest.mark.parametrize(("trend", "terms"), [(ssm.Level(), "c"), (ssm.Level(drift=True), "ct"), (ssm.Trend(), "ct")])
def test_with_white_noise_it_is_the_kpss_statistic(trend, terms):
    fit = ssm.Structural(trend).fit(NILE)
    residual_variance = np.var(NILE - np.polyval(np.polyfit(np.arange(100), NILE, len(terms) - 1), np.arange(100)))
    truth = kpss(NILE, terms, nlags=0)[0] * residual_variance / fit.params["var_irregular"]
    assert ssm.trend_test(fit) == approx((truth, cramer_von_mises(truth, len(terms))))


def test_with_a_cycle_it_sums_the_whitened_residuals_of_a_line():
    fit = ssm.Clark().fit(GDP, fixed={"var_level": 0.4, "var_cycle": 0.3, "ar_1": 1.5, "ar_2": -0.6})
    V, X = arma_covariance(206, [1, -1.5, 0.6], [1], 0.3), np.vander(np.arange(206.0), 2)
    e = np.linalg.solve(np.linalg.cholesky(V), GDP - X @ generalised_least_squares(GDP.to_numpy(), X, V)[0])
    assert ssm.trend_test(fit).statistic == approx(np.sum(np.cumsum(e) ** 2) / 206**2)


@pytest.mark.parametrize(("terms", "critical"), [(1, [0.3473, 0.4614, 0.7435]), (2, [0.1192, 0.1479, 0.2177])])
def test_p_values_match_the_tables(terms, critical):
    """The critical values of the KPSS statistic, which has the same limit."""
    assert [cramer_von_mises(x, terms) for x in critical] == approx([0.1, 0.05, 0.01], rel=2e-3)
    grid = np.linspace(0, 4, 801)  # The mean is the integral of the tail.
    mean = np.trapezoid([cramer_von_mises(x, terms) for x in grid], grid)
    assert mean == approx([1 / 6, 1 / 15][terms - 1], rel=1e-4)


def test_a_pure_random_walk_is_rejected_outright():
    assert ssm.trend_test(ssm.Structural(ssm.Level(), irregular=False).fit(NILE)) == (np.inf, 0)


def test_bad_input():
    with pytest.raises(ssm.InputError, match="a Level or a Trend"):
        ssm.trend_test(ssm.ARIMA().fit(NILE))
    with pytest.raises(ssm.InputError, match="fit is a Series"):
        ssm.trend_test(NILE)

import numpy as np
import pytest
from pytest import approx
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from statsmodels.tsa.statespace.sarimax import SARIMAX

import ssm
from tests.oracles.series import AIRLINE, GDP, NILE

GROWTH = GDP.diff().dropna().to_numpy()


@pytest.mark.parametrize("kind", ["hessian", "opg", "sandwich"])
def test_covariances_equal_those_from_statsmodels_likelihood(kind):
    fit = ssm.ARIMA((2, 0, 0)).fit(GROWTH, covariance=kind)
    peer, point = SARIMAX(GROWTH, order=(2, 0, 0)), np.array(list(fit.params.values()))
    inverse, scores = np.linalg.inv(-approx_hess3(point, peer.loglike)), approx_fprime(point, peer.loglikeobs, 1e-7)
    outer = scores.T @ scores
    truth = {"hessian": inverse, "opg": np.linalg.inv(outer), "sandwich": inverse @ outer @ inverse}[kind]
    assert fit.covariance().to_numpy() == approx(truth, abs=1e-3 * truth.max())
    assert list(fit.stderr.values()) == approx(np.sqrt(truth.diagonal()), rel=1e-3)


def test_independent_data_has_the_textbook_errors():
    fit, n, s2 = ssm.ARIMA(mean=True).fit(GROWTH), len(GROWTH), GROWTH.var()
    assert fit.stderr == approx({"mean": (s2 / n) ** 0.5, "variance": s2 * (2 / n) ** 0.5}, rel=1e-4)
    robust = np.var((GROWTH - GROWTH.mean()) ** 2) / n
    assert fit.covariance("sandwich").loc["variance", "variance"] == approx(robust, rel=1e-3)
    assert fit.delta(lambda p: p["variance"] ** 0.5) == approx((s2**0.5, (s2 / 2 / n) ** 0.5), rel=1e-4)
    assert [fit.aic, fit.bic] == approx(n * (np.log(2 * np.pi * s2) + 1) + np.array([4, 2 * np.log(n)]))


def test_the_delta_method_agrees_with_fitting_the_function_as_a_parameter():
    parameters = [ssm.Parameter("h", lower=0), ssm.Parameter("ratio", 1, lower=0)]
    direct = ssm.Model(lambda p: ssm.StateSpace(Z=1, T=1, H=p["h"], Q=p["h"] * p["ratio"]), parameters).fit(NILE)
    fit = ssm.Structural(ssm.Level()).fit(NILE)
    value, error = fit.delta(lambda p: [p["var_irregular"], p["var_level"] / p["var_irregular"]])
    assert value == approx(list(direct.params.values()), rel=1e-3)
    assert error == approx(list(direct.stderr.values()), rel=1e-3)


@pytest.mark.parametrize("kind", ["hessian", "opg", "sandwich"])
def test_a_variance_at_its_bound_does_not_spoil_the_other_errors(kind):
    model = ssm.Structural(ssm.Trend(), ssm.Seasonal(12))
    free, held = (model.fit(AIRLINE, fixed=fixed, covariance=kind) for fixed in (None, {"var_slope": 0}))
    assert free.at_bound == ("var_slope",) and free.params["var_slope"] == 0 and np.isnan(free.stderr["var_slope"])
    assert free.stderr | {"var_slope": 0} == approx(held.stderr, rel=1e-3)
    assert list(free.gradient) == ["var_irregular", "var_level", "var_seasonal"]


def test_parameters_without_effect_are_undetermined_and_not_at_a_bound():
    with pytest.warns(ssm.SSMWarning, match="does not determine cycle_period, cycle_damping"):
        fit = ssm.Structural(ssm.Level(), ssm.Cycle()).fit(NILE, fixed={"var_cycle": 0})
    assert fit.at_bound == () and "undetermined" in fit.summary()
    assert fit.stderr["var_level"] == approx(ssm.Structural(ssm.Level()).fit(NILE).stderr["var_level"], rel=1e-3)

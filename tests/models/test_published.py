"""Published analyses, each from default starting values. Tolerances follow the digits that were printed."""

import numpy as np
import pytest
from pytest import approx

import ssm
from tests.oracles.series import AIRLINE, DRIVERS, DRIVERS_EXOG, MATURITIES, NILE, NILE_ESTIMATES, YIELDS


def values(fit, *names):
    assert fit.converged
    return np.array([fit.params[name] for name in names])


def test_nile():
    """Durbin and Koopman (2012), chapter 2."""
    fit = ssm.Structural(ssm.Level()).fit(NILE)
    assert fit.params == approx(NILE_ESTIMATES, rel=1e-4)
    assert fit.loglik == approx(-633.46456, abs=1e-5)


def test_nile_paths():
    fit = ssm.Structural(ssm.Level()).fit(NILE, fixed=NILE_ESTIMATES)
    level = fit.components()["level"]
    assert level.mean["level"][[1871, 1970]].tolist() == approx([1111.66832, 798.37029], abs=1e-5)
    assert level.cov[[0, -1], 0, 0] == approx(4032.15794, abs=1e-5)
    assert fit.forecast(1).state.std.loc[1971, "level"] ** 2 == approx(5501.25794, abs=1e-5)


def test_airline():
    """Box and Jenkins' model, as statsmodels estimates it."""
    fit = ssm.ARIMA((0, 1, 1), (0, 1, 1, 12)).fit(AIRLINE)
    assert values(fit, "ma_1", "seasonal_ma_1") == approx([-0.4018, -0.5569], abs=1e-4)
    assert fit.params["variance"] == approx(0.001348, abs=1e-6)
    assert fit.loglik + 13 * np.log(2 * np.pi) / 2 == approx(244.696, abs=1e-3)
    assert "differenced series is 244.696" in fit.summary()


def test_drivers():
    """Harvey and Durbin (1986), as KFAS estimates it."""
    fit = ssm.Structural(ssm.Level(), ssm.Seasonal(12), ssm.Regression()).fit(DRIVERS, DRIVERS_EXOG)
    assert values(fit, "var_level", "var_irregular", "var_seasonal") == approx([0.000268, 0.00403, 0], rel=2e-3)
    assert fit.coefficients.to_numpy() == approx(np.array([[-0.2376, 0.0464], [-0.2767, 0.0984]]), abs=1e-4)
    assert fit.at_bound == ("var_seasonal",)
    rows = {line.split()[0]: line.split()[1:] for line in fit.summary().splitlines() if line}
    assert list(map(float, rows["law"])) == approx([-0.2376, 0.0464], abs=1e-4)
    assert rows["var_seasonal"] == ["0", "at", "its", "bound"]


def test_sp500_quasi_likelihood():
    """Kahali and Scholte (2016), table 2."""
    returns = 100 * np.log(ssm.datasets.load("sp500")["close"]).diff().dropna()
    fit = ssm.StochasticVolatility().fit(returns - returns.mean(), method="qml", noise_variance="free")
    mu, phi, sigma, noise = values(fit, "mu", "phi", "sigma_eta", "var_noise")
    assert [mu * (1 - phi), phi, sigma**2] == approx([-0.00506, 0.98726, 0.02819], abs=2e-5)
    assert [noise, fit.loglik] == approx([5.640, -5821.404], abs=1e-3)


def test_pound_quasi_likelihood(reference):
    returns = reference("gbpusd_sv")["ret_pct"]
    fit = ssm.StochasticVolatility().fit(returns - returns.mean(), method="qml")
    mu, phi, sigma = values(fit, "mu", "phi", "sigma_eta")
    assert [phi, sigma**2] == approx([0.99123, 0.00700], abs=1e-5)
    assert [mu, fit.loglik] == approx([-0.7943, -2083.647], abs=1e-3)


def test_microsoft_capm(reference):
    """Zivot, Wang and Koopman (2003), section 4."""
    data = reference("capm_msft_finmetrics")
    recursive = ssm.CAPM(time_varying=False).fit(data["MSFT"], data["SP500"]).filter().filtered.mean
    assert recursive.iloc[-1].tolist() == approx([0.01751, 1.568], rel=4e-4)
    fit = ssm.CAPM().fit(data["MSFT"], data["SP500"])
    assert np.log(values(fit, "var_alpha", "var_beta", "var_irregular")) == approx([-12.48, -5.9, -4.817], rel=5e-4)
    assert fit.loglik == approx(122.979, abs=1e-3)


def test_ibm_capm(reference):
    """As R's dlm estimates it."""
    data = reference("capm_berndt")
    model = ssm.CAPM(prior={"alpha": (0, 100), "beta": (1, 0.5)})
    fit = model.fit(data["IBM"] - data["RKFREE"], data["MARKET"] - data["RKFREE"])
    assert values(fit, "var_irregular", "var_alpha", "var_beta") == approx([0.002327, 1.123e-5, 6.339e-4], rel=1e-3)
    assert fit.loglik == approx(180.226, abs=1e-3)
    beta = fit.components()["beta"].mean["beta"]
    assert [beta[:"1981-12"].mean(), beta["1982-01":].mean()] == approx([0.402, 0.537], abs=1e-3)


@pytest.fixture
def gdp(reference):
    """The vintage of Morley, Nelson and Zivot (2003); the values are statsmodels'."""
    return 100 * np.log(reference("us_gdp_1998q4_vintage")["gdp"])


def test_gdp_arma(gdp):
    growth = gdp.diff().dropna()
    fit = ssm.ARIMA((2, 0, 2)).fit(growth - growth.mean())
    assert values(fit, "ar_1", "ar_2", "ma_1", "ma_2") == approx([1.3419, -0.7060, -1.0545, 0.5190], abs=2e-4)
    assert fit.loglik == approx(-284.672, abs=1e-3)


def test_gdp_clark(gdp):
    fit = ssm.Clark().fit(gdp)
    assert values(fit, "drift", "ar_1", "ar_2") == approx([0.8119, 1.5303, -0.6098], abs=1e-4)
    assert values(fit, "var_level", "var_cycle") ** 0.5 == approx([0.6896, 0.6197], abs=1e-4)
    assert fit.loglik == approx(-287.545, abs=1e-3)
    assert ssm.trend_test(fit, line="smoothed").statistic == approx(56.8, abs=0.05)


def test_gdp_correlated_shocks(gdp):
    fit = ssm.Clark(correlated=True).fit(gdp)
    assert values(fit, "drift", "ar_1", "ar_2", "rho") == approx([0.8156, 1.3420, -0.7061, -0.9063], abs=2e-4)
    assert values(fit, "var_level", "var_cycle") ** 0.5 == approx([1.2368, 0.7482], abs=2e-4)
    assert fit.loglik == approx(-285.590, abs=1e-3)


def test_vasicek_on_treasury_yields():
    fit = ssm.Vasicek(MATURITIES).fit(YIELDS)
    assert values(fit, "kappa", "theta", "sigma", "lambda") == approx([0.1042, 0.0587, 0.01965, 0.313], rel=2e-3)
    assert fit.loglik == approx(6499.22, abs=0.01)
    assert fit.at_bound == ("var_noise_2",)
    assert fit.smooth().signal.mean["m6"].to_numpy() == approx(YIELDS["m6"].to_numpy(), abs=1e-12)


def test_vasicek_on_fama_bliss_yields(reference):
    fit = ssm.Vasicek(MATURITIES).fit(reference("yields_fama_bliss_1970_2002")[:"1997-12"] / 100)
    assert values(fit, "kappa", "theta", "sigma", "lambda") == approx([0.1517, 0.0685, 0.02326, 0.317], rel=2e-3)
    assert fit.loglik == approx(5285.66, abs=0.01)

"""The volatility model against exact maximum likelihood, found by grid integration, and published QML."""

import numpy as np
import pytest
from scipy import integrate, stats

import ssm


def near(fit, exact):
    """`exact` maps names to (estimate, standard error). Simulation may move an estimate by a tenth of that."""
    assert fit.converged
    for name, (value, error) in exact.items():
        assert fit.params[name] == pytest.approx(value, abs=0.1 * error)
        assert fit.stderr[name] == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize(("method", "draws"), [("nais", 1000), ("nais", None), ("spdk", None)])
def test_sp500_normal(returns, method, draws):
    fit = ssm.StochasticVolatility().fit(returns, method=method, draws=draws, seed=1)
    near(fit, {"mu": (-0.237, 0.223), "phi": (0.98275, 0.0048), "sigma_eta": (0.1950, 0.0204)})
    assert abs(fit.loglik + 3432.113) < 4 * fit.loglik_se + 5e-4 < 0.5


def test_sp500_t(returns):
    fit = ssm.StochasticVolatility("t").fit(returns, seed=1)
    near(fit, {"mu": (-0.205, 0.244), "phi": (0.98608, 0.0043), "sigma_eta": (0.1728, 0.0201), "nu": (11.47, 3.1)})
    assert abs(fit.loglik + 3425.045) < 4 * fit.loglik_se + 5e-4 < 0.1
    assert fit.aic == pytest.approx(8 - 2 * fit.loglik)
    assert fit.bic == pytest.approx(4 * np.log(2516) - 2 * fit.loglik)
    lower, upper = fit.smooth(draws=1000).signal.interval(0.9)
    assert (lower < upper).all(axis=None)
    assert str(upper.idxmax().item())[:7] == "2008-10"


def test_sp500_qml_with_a_free_noise_variance(returns):
    fit = ssm.StochasticVolatility().fit(returns, method="qml", noise_variance="free")
    p = fit.params
    assert p["mu"] * (1 - p["phi"]) == pytest.approx(-0.00506, abs=1e-5)
    assert (p["phi"], p["sigma_eta"] ** 2) == pytest.approx((0.98726, 0.02819), abs=1e-5)
    assert (p["var_noise"], fit.loglik) == pytest.approx((5.640, -5821.404), abs=5e-4)
    assert "sandwich" in fit.summary()


def test_qml_with_t_errors_uses_the_moments_of_log_t_squared(returns):
    free = ssm.StochasticVolatility().fit(returns, method="qml", noise_variance="free")
    fit = ssm.StochasticVolatility("t").fit(returns, method="qml")
    nu = fit.params["nu"]

    def moment(power):
        law = stats.t(nu, 0, np.sqrt(1 - 2 / nu))
        return integrate.quad(lambda x: x**power * law.pdf(np.exp(x / 2)) * np.exp(x / 2), -80, 40, limit=200)[0]

    assert moment(2) - moment(1) ** 2 == pytest.approx(free.params["var_noise"], abs=1e-3)
    assert fit.params["mu"] + moment(1) == pytest.approx(free.params["mu"] - 1.27036, abs=1e-3)


def test_pound_dollar(reference):
    y = reference("gbpusd_sv")["ret_pct"]
    model = ssm.StochasticVolatility()
    qml = model.fit(y - y.mean(), method="qml")
    assert (qml.params["mu"], qml.loglik) == pytest.approx((-0.7943, -2083.647), abs=5e-4)
    assert (qml.params["phi"], qml.params["sigma_eta"] ** 2) == pytest.approx((0.99123, 0.00700), abs=1e-5)

    system = model.system({"mu": 2 * np.log(0.6352), "phi": 0.9744, "sigma_eta": 0.1667})
    result = ssm.importance_sample(system, y - y.mean(), 20_000, seed=1)
    assert abs(result.loglik + 918.66886) < 4 * result.loglik_se < 0.01

    fit = model.fit(y, draws=1000, seed=1)
    got = np.exp(fit.params["mu"] / 2), fit.params["phi"], fit.params["sigma_eta"] ** 2
    assert got == pytest.approx((0.6358, 0.97488, 0.02721), abs=3e-4)
    assert abs(fit.loglik + 923.467) < 4 * fit.loglik_se + 5e-4 < 0.03


def test_qml_says_what_it_did_with_zero_returns():
    y, model = ssm.datasets.load("gbpusd")["ret_pct"], ssm.StochasticVolatility()
    with pytest.warns(ssm.SSMWarning, match="35 zero returns as missing"):
        fit = model.fit(y, method="qml")
    assert "35 zero returns" in fit.summary()
    assert fit.params == model.fit(y.where(y != 0), method="qml").params


def test_qml_smooths_and_forecasts_the_log_variance():
    model, truth = ssm.StochasticVolatility(), {"mu": 2, "phi": 0.98, "sigma_eta": 0.2}
    path = model.system(truth).simulate(20_000, seed=1)
    fit = model.fit(path.y, method="qml", fixed=truth)
    signal = fit.smooth().signal
    errors = (signal.mean - path.signal) / signal.std
    assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.12)  # About 1,000 independent errors.
    assert fit.forecast(2000).obs.cov[-1].item() == pytest.approx(np.exp(2 + 0.04 / (1 - 0.98**2) / 2))


def test_a_seed_fixes_a_fit_and_units_only_move_mu(returns):
    model, y = ssm.StochasticVolatility(), returns[:500]
    fit, fractions = model.fit(y, seed=4), model.fit(y / 100, seed=4)
    assert model.fit(y, seed=4).params == fit.params
    assert fractions.params == pytest.approx(fit.params | {"mu": fit.params["mu"] - np.log(1e4)}, abs=1e-3)


def test_returns_with_constant_volatility_end_at_the_bound():
    y = np.random.default_rng(0).normal(size=500)
    with pytest.warns(ssm.SSMWarning, match="does not determine phi"):
        fit = ssm.StochasticVolatility("t").fit(y, seed=0)
    assert fit.at_bound == ("sigma_eta",)
    assert fit.loglik == pytest.approx(stats.t.logpdf(y, *stats.t.fit(y, floc=0)).sum(), abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": np.zeros(50)}, "0 observed values other than zero"),
        ({"y": np.ones((50, 2))}, "2 series; expected one"),
        ({"y": [1.0, -2.0]}, "more than the 3 parameters"),
        ({"method": "mcmc"}, "expected one of 'nais', 'spdk', 'grid', 'qml'"),
        ({"draws": 0}, "draws is 0"),
        ({"draws": 10**13}, "draws=.* GB of memory"),
        ({"seed": -1}, "seed is -1"),
        ({"noise_variance": "free"}, "expected method='qml'"),
        ({"fixed": {"nu": 5}}, "unknown name 'nu'"),
        ({"fixed": {"phi": 1}}, "phi is 1"),
        ({"start": {"sigma_eta": -1}}, "sigma_eta is -1"),
    ],
)
def test_bad_input(returns, options, message):
    with pytest.raises(ssm.InputError, match=message):
        ssm.StochasticVolatility().fit(**({"y": returns[:100]} | options))

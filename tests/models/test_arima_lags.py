"""Lists of lags, coefficients that are held, and series with many gaps."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

import ssm
from ssm._cli import main
from ssm._core.regressors import regressors
from ssm._engines.kalman.arima import prepared
from ssm._inference.blueprint import Inputs

AIRLINE = np.log(ssm.datasets.load("airline")["passengers"].to_numpy())
GDP = 100 * np.log(np.ravel(ssm.datasets.load("us_gdp")))
SUBSET = lfilter([1, 0, 0.4], [1, -0.4, 0, 0.25, 0, 0, -0.3], np.random.default_rng(1).normal(size=300))


def nelder_mead(fit, y, start):
    """The highest log-likelihood of the filter that a plain search finds among invertible models."""
    free = [name for name in fit.params if name not in fit.fixed]

    def objective(x):
        params, theta = fit.params | dict(zip(free, x, strict=True)), np.eye(1, 13)[0]
        for name, value in params.items():
            if name.startswith("ma_"):
                theta[int(name[3:])] = value
        try:
            return -fit.model.system(params).loglik(y) if np.abs(np.roots(theta)).max() < 1 else np.inf
        except ValueError:
            return np.inf

    return -minimize(objective, [start[name] for name in free], method="Nelder-Mead", options={"maxfev": 400}).fun


@pytest.mark.parametrize(
    ("order", "seasonal"), [(([1, 3, 6], 0, [2]), (0, 0, 0, 0)), ((1, 0, [1, 4]), ([2], 0, [1, 3], 5))]
)
def test_lists_of_lags_agree_with_statsmodels(order, seasonal):
    fit, peer = ssm.ARIMA(order, seasonal).fit(SUBSET), SARIMAX(SUBSET, order=order, seasonal_order=seasonal)
    estimates = np.array(list(fit.params.values()))
    assert fit.loglik == pytest.approx(peer.loglike(estimates), abs=1e-6)
    assert fit.loglik > -minimize(lambda x: -peer.loglike(x), estimates, method="BFGS", tol=1e-2).fun - 1e-5
    errors = peer.smooth(estimates, cov_type="approx").bse
    assert list(fit.stderr.values()) == pytest.approx(errors, rel=0.01)


def test_the_component_takes_lags_and_is_then_the_same_model():
    arima = ssm.ARIMA(([6, 1, 3], 0, 0), mean=True).fit(SUBSET)
    component = ssm.Structural(ssm.AR([1, 3, 6], mean=True), irregular=False).fit(SUBSET)
    assert list(arima.params) == ["ar_1", "ar_3", "ar_6", "mean", "variance"]
    assert component.loglik == pytest.approx(arima.loglik, abs=1e-5)
    assert component.params["ar_6"] == pytest.approx(arima.params["ar_6"], abs=1e-3)


@pytest.mark.parametrize("model", [ssm.ARIMA(([1, 3, 6], 0, [2])), ssm.Structural(ssm.Level(), ssm.AR([1, 3]))])
def test_lags_are_saved(model, tmp_path):
    fit = model.fit(SUBSET)
    fit.save(tmp_path / "fit.ssm")
    loaded = ssm.load(tmp_path / "fit.ssm")
    assert repr(loaded.model) == repr(model)
    assert loaded.forecast(7).obs.mean == pytest.approx(fit.forecast(7).obs.mean)


def test_the_posterior_of_some_lags_is_around_their_estimates():
    model = ssm.ARIMA(([1, 3, 6], 0, [2]))
    fit, draws = model.fit(SUBSET), model.sample(SUBSET, draws=1000, chains=2, seed=1).draws
    for name, value in fit.params.items():
        assert np.mean(draws[name]) == pytest.approx(value, abs=0.5 * fit.stderr[name])
        assert np.std(draws[name]) == pytest.approx(fit.stderr[name], rel=0.25)


@pytest.mark.parametrize("flags", [["arima", "--order", "[1,3,12],1,0"], ["level", "--ar", "[1,3,12]"]])
def test_the_command_takes_lags(flags, capsys):
    main(["fit", str(ssm.datasets.path("nile")), "--model", *flags])
    shown = capsys.readouterr().out
    assert "ar_12" in shown
    assert "ar_2" not in shown


@pytest.mark.parametrize("lags", [[1, 0, 1], [2, 2], [1.5], "12"])
def test_bad_lags_are_refused(lags):
    for make in ssm.AR, lambda lags: ssm.ARIMA((lags, 0, 0)):
        with pytest.raises(ssm.InputError, match="order"):
            make(lags)


def test_a_held_lag_that_needs_another_for_stationarity_finds_it():
    for model in ssm.ARIMA(([1, 3], 0, 0)), ssm.Structural(ssm.AR([1, 3]), irregular=False):
        assert -0.6 < model.fit(SUBSET, fixed={"ar_1": 1.2}).params["ar_3"] < -0.2


@pytest.mark.parametrize("name", ["ar_1", "ar_2", "ma_1", "ma_2", "variance"])
@pytest.mark.parametrize("y", [AIRLINE, GDP], ids=["airline", "gdp"])
def test_holding_a_parameter_at_its_estimate_loses_nothing(y, name):
    model = ssm.ARIMA((2, 1, 2), mean=True)
    whole = model.fit(y)
    held = model.fit(y, fixed={name: whole.params[name]})
    assert held.converged
    assert held.loglik == pytest.approx(whole.loglik, abs=1e-3)


def test_a_peak_on_the_wall_of_invertibility_is_found():
    y = np.diff(np.random.default_rng(3).normal(size=80))
    fit = ssm.ARIMA((0, 0, 3)).fit(y, fixed={"ma_2": 0.3})
    assert fit.converged
    assert fit.at_bound == ("ma_1", "ma_3")
    assert fit.loglik > nelder_mead(fit, y, fit.params) - 1e-4
    assert fit.loglik > nelder_mead(fit, y, {"ma_1": -0.5, "ma_3": 0, "variance": 1}) - 1e-4


@pytest.mark.parametrize(
    ("order", "seasonal"),
    [((2, 0, 1), None), ((1, 2, 2), None), ((1, 1, 1), (1, 1, 1, 4)), ((0, 0, [3]), (0, 1, 0, 2))],
)
def test_the_likelihood_with_many_gaps_is_the_filters(order, seasonal):
    rng, model = np.random.default_rng(0), ssm.ARIMA(order, seasonal, mean=True)
    y, X = SUBSET.cumsum(), rng.normal(size=(300, 1))
    y[rng.random(300) < 0.4], y[0], y[1] = np.nan, 0.5, np.nan
    assert prepared(model._differences, y, X, 5).levels is not None
    blueprint = model.blueprint(Inputs(300, exog=regressors(X, 300, None)))
    params = {item.name: rng.uniform(0.1, 0.4) for item in blueprint.parameters}
    constant = -0.5 * np.log(2 * np.pi) * (len(model._differences) - 1)
    exact = model.system(params, X).loglik(y)
    assert blueprint.shortcut(y[:, None])(params).value + constant == pytest.approx(exact, rel=1e-9)
    fit = model.fit(y, X)
    assert fit.loglik == pytest.approx(fit.system.loglik(y), abs=1e-6)

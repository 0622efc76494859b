import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

import ssm
from tests.oracles.dense import Dense
from tests.oracles.series import AIRLINE, MATURITIES, NILE, YIELDS


def slopes(function, params):
    def slope(name, step):
        return (function(params | {name: params[name] + step}) - function(params | {name: params[name] - step})) / step

    return {name: slope(name, 1e-5 * abs(value)) / 2 for name, value in params.items()}


@pytest.mark.parametrize("covariance", [0, 0.2])
def test_the_score_in_every_array_is_the_dense_oracles(covariance):
    rng, n = np.random.default_rng(0), 15
    y, weights = rng.normal(size=(n, 2)), rng.uniform(1, 2, (n, 1, 1))
    y[0, 0] = y[6] = np.nan

    def arrays(p):
        return {
            "Z": [[1, p["z"]], [0.5, 1]],
            "T": [[1, 0.3], [0, p["t"]]],
            "R": [[1, 0], [p["r"], 1]],
            "H": weights * [[p["h"], covariance], [covariance, 1]],
            "Q": weights[::-1] * np.diag([p["q"], 0.5]),
            "d": [0, p["d"]],
            "c": [p["c"], 0.1],
            "a1": [0, p["a"]],
            "P1": np.diag([0, p["p"]]),
            "diffuse": [True, False],
        }

    params = dict(zip("ztrhqdcap", rng.uniform(0.3, 0.9, 9).tolist(), strict=True))
    score = ssm.Model(lambda p: ssm.StateSpace(**arrays(p)), params).score(params, y)
    assert score == approx(slopes(lambda p: Dense(n, **arrays(p)).given(y).loglik, params), rel=1e-5)


@pytest.mark.parametrize(
    ("model", "y", "params"),
    [
        (ssm.Structural(ssm.Level(drift=True)), NILE, {"var_irregular": 1e4, "var_level": 3e3, "drift": 2}),
        (
            ssm.Structural(ssm.Trend(), ssm.Seasonal(12, kind="trigonometric")),
            AIRLINE,
            {"var_irregular": 1e-3, "var_level": 1e-3, "var_slope": 1e-5, "var_seasonal": 1e-5},
        ),
        (ssm.ARIMA((1, 1, 1), mean=True), NILE, {"ar_1": 0.3, "ma_1": -0.6, "mean": 5, "variance": 1e4}),
        (
            ssm.CoxIngersollRoss(MATURITIES[::3]),
            YIELDS[["m3", "m60"]],
            {"kappa": 0.2, "theta": 0.06, "sigma": 0.07, "lambda": -0.1, "var_noise_1": 1e-5, "var_noise_2": 1e-4},
        ),
    ],
)
def test_the_score_of_a_model_is_the_slope_of_its_likelihood(model, y, params):
    assert model.score(params, y) == approx(slopes(lambda p: model.fit(y, fixed=p).loglik, params), rel=1e-5)


def test_the_score_at_a_variance_of_zero_is_one_sided():
    model, params = ssm.Structural(ssm.Level()), {"var_irregular": 2e4, "var_level": 0}
    rise = model.system(params | {"var_level": 1e-5}).loglik(NILE) - model.system(params).loglik(NILE)
    assert model.score(params, NILE)["var_level"] == approx(rise / 1e-5, rel=1e-4)


def test_a_search_by_the_score_ends_at_a_maximum():
    """A series this long is searched with the smoother's score rather than with differences."""
    model = ssm.Structural(ssm.Level(), ssm.Seasonal(12))
    y = model.system({"var_irregular": 1, "var_level": 0.1, "var_seasonal": 0.05}).simulate(1500, seed=0).y
    fit = model.fit(y)
    found = slopes(lambda p: model.system(p).loglik(y), fit.params)
    assert all(abs(found[name]) * fit.stderr[name] < 1e-3 for name in found)


def test_the_concentrated_likelihood_is_the_maximum_over_a_common_scale():
    def system(scale):
        return ssm.StateSpace(Z=[1, 1], T=np.diag([1, 0.5]), Q=scale * np.diag([0.1, 0.3]), H=scale)

    y = NILE.mask(NILE < 700)
    best = minimize_scalar(lambda x: -system(np.exp(x)).loglik(y), (8, 10))
    assert system(1).concentrated_loglik(y) == approx((-best.fun, np.exp(best.x)))

"""Bounds given to a fit, against scipy's bounded search on the same likelihood."""

import math

import numpy as np
import pytest
from scipy import optimize, signal

import ssm
from ssm._cli import main

LEVEL = ssm.Structural(ssm.Level())


@pytest.fixture(scope="module")
def nile():
    return ssm.datasets.load("nile")["flow"]


@pytest.fixture(scope="module")
def ar():
    return signal.lfilter([1], [1, -0.6, -0.1, -0.15], np.random.default_rng(0).normal(size=200))


def by_scipy(model, y, start, bounds):
    def height(x):
        try:
            return -model.system(dict(zip(start, x.tolist(), strict=True))).loglik(y)
        except ssm.InputError:
            return 1e6

    box = [bounds.get(name, (None, None)) for name in start]
    return -optimize.minimize(height, list(start.values()), bounds=box, method="SLSQP", tol=1e-10).fun


@pytest.mark.parametrize("method", ["kalman", "em"])
def test_an_estimate_rests_on_its_bound(nile, method, tmp_path):
    fit = LEVEL.fit(nile, bounds={"var_level": (None, 500)}, method=method)
    assert (fit.at_bound, fit.fixed, fit.params["var_level"], fit.converged) == (("var_level",), (), 500, True)
    assert fit.loglik == pytest.approx(LEVEL.fit(nile, fixed={"var_level": 500}).loglik)
    assert fit.aic == pytest.approx(6 - 2 * fit.loglik)
    assert math.isnan(fit.stderr["var_level"])
    fit.save(tmp_path / "fit.ssm")
    assert ssm.load(tmp_path / "fit.ssm").profile("var_level", y=nile).interval()[1] == pytest.approx(500)


def test_bounds_that_do_not_bind_change_nothing(nile):
    assert LEVEL.fit(nile, bounds={"var_level": (1, 1e4)}).stderr == LEVEL.fit(nile).stderr


@pytest.mark.parametrize(
    "bounds",
    [
        {"ar_1": (0, 0.4)},
        {"ar_1": (0, 0.4), "ar_2": (0, 0.15)},  # Holding the first pushes the second out,
        {"ar_1": (0, 0.3), "ar_2": (0.17, 1)},  # or back in.
        {"ar_3": (None, 0), "variance": (1.5, None)},
    ],
)
def test_coefficients_under_a_joint_constraint(ar, bounds):
    model = ssm.ARIMA((3, 0, 0))
    fit = model.fit(ar, bounds=bounds)
    start = {"ar_1": 0.2, "ar_2": 0.1, "ar_3": 0.0, "variance": 2.0}
    assert fit.loglik == pytest.approx(by_scipy(model, ar, start, {"variance": (0.1, None)} | bounds), abs=1e-5)
    assert fit.at_bound == tuple(name for name, ends in bounds.items() if fit.params[name] in ends)


def test_a_profile_keeps_the_others_within_their_bounds(ar):
    model, bounds = ssm.ARIMA((3, 0, 0)), {"ar_1": (0, 0.4)}
    fit = model.fit(ar, bounds=bounds)
    for end in fit.profile("ar_2").interval():
        assert fit.loglik - model.fit(ar, fixed={"ar_2": end}, bounds=bounds).loglik == pytest.approx(1.9207, abs=5e-3)


def test_a_lower_peak_inside_the_bounds_is_found():
    t = np.arange(200)
    y = 1.2 * np.sin(2 * np.pi * t / 40) + np.sin(2 * np.pi * t / 7) + np.random.default_rng(1).normal(size=200)
    model = ssm.Structural(ssm.Cycle())
    fit = model.fit(y, fixed={"cycle_damping": 0.995}, bounds={"cycle_period": (4, 20)})
    assert model.fit(y, fixed={"cycle_damping": 0.995}).params["cycle_period"] > 30
    assert fit.params["cycle_period"] == pytest.approx(7, abs=0.2)


def test_a_whole_matrix():
    y = np.random.default_rng(2).normal(size=(80, 2))
    model, free = ssm.VARMA((1, 0)), ssm.VARMA((1, 0)).fit(y)
    fit = model.fit(y, bounds={"ar_1": (0, None)})
    assert free.matrices["ar_1"].min(axis=None) < 0 == fit.matrices["ar_1"].min(axis=None)
    slopes = model.score(fit.params, y)
    assert all(slope < 0 if name in fit.at_bound else abs(slope) < 1e-2 for name, slope in slopes.items())


def test_a_volatility_model():
    returns = np.random.default_rng(3).normal(size=300) * np.exp(np.sin(np.arange(300) / 20))
    fit = ssm.StochasticVolatility().fit(returns, method="qml", bounds={"phi": (0, 0.5)})
    assert (fit.params["phi"], fit.at_bound) == (0.5, ("phi",))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"level": (0, 1)}}, "unknown name 'level'"),
        ({"bounds": {"var_level": (2, 2)}}, "lower < upper"),
        ({"bounds": {"var_level": 2}}, "expected .lower, upper."),
        ({"bounds": {"var_level": (-2, -1)}}, "part of its range"),
        ({"bounds": {"var_level": (0, 1)}, "fixed": {"var_level": 2}}, "within its bounds"),
        ({"bounds": {"var_level": (0, 1)}, "start": {"var_level": 2}}, "within its bounds"),
    ],
)
def test_bad_bounds(nile, options, message):
    with pytest.raises(ssm.InputError, match=message):
        LEVEL.fit(nile, **options)


def test_the_command(nile, tmp_path, capsys):
    nile.to_csv(tmp_path / "y.csv")
    assert main(["fit", str(tmp_path / "y.csv"), "--model", "level", "--bound", "var_level=,500"]) == 0
    assert "500  at its bound" in capsys.readouterr().out

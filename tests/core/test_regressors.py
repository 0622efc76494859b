"""Regressors that are categories, that are not numbers, that are missing, or that differencing removes."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import ssm

Y = np.log(ssm.datasets.load("airline")).iloc[:, 0]
FUTURE = pd.period_range("1961-01", periods=3, freq="M")
AIRLINE, REGRESSION = ssm.ARIMA((0, 1, 1), (0, 1, 1, 12)), ssm.Structural(ssm.Level(), ssm.Regression())
QUARTERS = [f"q{quarter}" for quarter in Y.index.quarter]
DUMMIES = np.equal.outer(Y.index.quarter, [2, 3, 4]).astype(float)
X = np.random.default_rng(0).normal(size=147)

CATEGORICAL = {
    "pandas": (
        pd.DataFrame({"x": X[:144], "quarter": pd.Categorical(Y.index.quarter, [0, 1, 2, 3, 4])}, Y.index),
        pd.DataFrame({"quarter": [1, 3, 1], "x": X[144:]}, FUTURE),
    ),
    "pandas text": (
        pd.DataFrame({"x": X[:144], "quarter": pd.Categorical(QUARTERS)}, Y.index),
        pd.DataFrame({"x": X[144:], "quarter": pd.Categorical(["q1", "q3", "q1"])}, FUTURE),
    ),
    "polars": (
        pl.DataFrame({"x": X[:144], "quarter": pl.Series(QUARTERS, dtype=pl.Categorical)}),
        pl.DataFrame({"quarter": ["q1", "q3", "q1"], "x": X[144:]}),
    ),
}


@pytest.mark.parametrize(("past", "future"), CATEGORICAL.values(), ids=CATEGORICAL)
def test_a_categorical_column_is_dummies(past, future, tmp_path):
    fit, plain = REGRESSION.fit(Y, past), REGRESSION.fit(Y, np.c_[X[:144], DUMMIES])
    assert fit.loglik == approx(plain.loglik) and len(fit.coefficients) == 4
    assert fit.coefficients.index[1].replace("q2", "2") == "quarter_2"
    fit.save(tmp_path / "fit.ssm")
    expected = plain.forecast(3, np.c_[X[144:], [0, 0, 0], [0, 1, 0], [0, 0, 0]]).obs.values
    for each in fit, ssm.load(tmp_path / "fit.ssm"):
        assert each.forecast(3, future).obs.values == approx(expected)
        assert each.online().update([6.1, 6.2, 6.0], future).innovations.values[0] == approx(6.1 - expected[0])


def test_categories_alone_and_one_that_the_fit_never_saw():
    fit = REGRESSION.fit(Y.to_numpy(), pd.Categorical(Y.index.quarter))
    plain = REGRESSION.fit(Y.to_numpy(), DUMMIES)
    assert fit.forecast(1, [4]).obs.mean == approx(plain.forecast(1, [0, 0, 1]).obs.mean)
    with pytest.raises(ssm.InputError, match="category 5 in exog; expected one that the fit saw: 1, 2, 3, 4"):
        fit.forecast(2, [4, 5])


DAYS = [datetime.date(2020, 1, day) for day in range(1, 21)]


@pytest.mark.parametrize(
    "table",
    [
        pl.DataFrame({"x": X[:20], "when": DAYS}),
        pl.DataFrame({"x": X[:20], "when": np.array(DAYS, "datetime64[ms]")}),
        pl.DataFrame({"x": X[:20], "when": [str(i) for i in range(20)]}),
        pl.Series("when", [datetime.timedelta(i) for i in range(20)]),
        pd.DataFrame({"x": X[:20], "when": pd.to_datetime(DAYS)}),
        pd.DataFrame({"x": X[:20], "when": DAYS}),
        pd.DataFrame({"x": X[:20], "when": pd.period_range("2020", periods=20, freq="M")}),
        pd.DataFrame({"x": X[:20], "when": [str(i) for i in range(20)]}),
        np.array([[x, np.datetime64(day, "ns")] for x, day in zip(X, DAYS, strict=False)], object),
    ],
)
def test_dates_and_text_are_never_numbers(table):
    for y, exog in (X[:20], table), (table, None):
        with pytest.raises(ssm.InputError, match="expected an array of real numbers"):
            (REGRESSION if exog is not None else ssm.Structural(ssm.Level())).fit(y, exog)


GAPS = [0, 30, 31, 143]
WITH_REGRESSORS = {
    "arima": ssm.ARIMA((1, 1, 0), mean=True),
    "in the state": ssm.ARIMA((1, 1, 0), regression="state"),
    "structural": REGRESSION,
}


@pytest.mark.parametrize("model", WITH_REGRESSORS.values(), ids=WITH_REGRESSORS)
def test_a_regressor_may_be_missing_where_y_is(model):
    y, x = Y.to_numpy() + 0.1 * X[:144], X[:144].copy()
    y[GAPS] = np.nan
    whole = model.fit(y, x)
    x[GAPS] = np.nan
    fit = model.fit(y, x)
    assert fit.loglik == approx(whole.loglik, abs=1e-6)
    assert fit.forecast(2, X[144:146]).obs.mean == approx(whole.forecast(2, X[144:146]).obs.mean, abs=1e-4)
    signal, known = fit.smooth().signal, ~np.isnan(x)
    assert np.isinf(signal.std[:, 0]).tolist() == np.isnan(x).tolist()
    assert signal.mean[known] == approx(whole.smooth().signal.mean[known], abs=1e-4)
    assert np.isinf(fit.filter().innovations.std[30, 0])
    chunk = [np.nan, 6.0]
    assert fit.online().update(chunk, [np.nan, 1]).loglik == approx(
        whole.online().update(chunk, [7, 1]).loglik, abs=1e-3
    )
    x[50] = np.nan
    with pytest.raises(
        ssm.InputError, match=r"exog\[50, 0\] is missing; expected a value at every time at which y has"
    ):
        model.fit(y, x)


def test_only_the_component_that_needs_a_missing_regressor_is_undetermined():
    y, x = (np.where(np.arange(144) == 30, np.nan, values) for values in (Y, X[:144]))
    parts = REGRESSION.fit(y, x).components()
    assert np.isinf(parts["regression"].std[:, 0]).nonzero()[0].tolist() == [30]
    assert np.isfinite(parts["level"].std).all()


def test_a_missing_regressor_that_drives_the_state_is_refused():
    model = ssm.Model(lambda p, x: ssm.StateSpace(Z=1, T=0.5, Q=1, H=1, c=p["b"] * x), {"b": 1})
    y, x = (np.where(np.arange(40) == 30, np.nan, values) for values in (X[:40], X[40:80]))
    with pytest.raises(
        ssm.InputError, match=r"missing at row 30, where y is too, but this model carries it .* through c"
    ):
        model.fit(y, x)


def wave(years):
    return np.c_[np.sin(2 * np.pi * years), np.cos(2 * np.pi * years)]


T = np.arange(147)
REMOVED = {
    "a line": (T[:, None] / 12, "x1"),
    "a line, rounded": ((1949 + T[:, None] / 7).round(5), "x1"),
    "waves": (wave(1949 + T / 12), "x1, x2"),
    "a constant": (np.full((147, 1), 0.1), "x1"),
}


@pytest.mark.filterwarnings("ignore:the likelihood does not determine")
@pytest.mark.parametrize("gaps", [[], [5, 70, 71]])
@pytest.mark.parametrize(("exog", "names"), REMOVED.values(), ids=REMOVED)
def test_a_regressor_that_differencing_removes_is_named_and_changes_nothing(exog, names, gaps):
    y = Y.to_numpy().copy()
    y[gaps] = np.nan
    with pytest.warns(ssm.SSMWarning, match=f"differencing removes {names},"):
        fit = AIRLINE.fit(y, np.c_[exog, X][:144])
    plain = AIRLINE.fit(y, X[:144])
    assert fit.loglik == approx(plain.loglik, abs=1e-6) and fit.stderr["beta_x1"] == np.inf
    assert fit.forecast(3, np.c_[exog, X][144:].round(6)).obs.mean == approx(
        plain.forecast(3, X[144:]).obs.mean, abs=1e-5
    )


@pytest.mark.filterwarnings("ignore:the likelihood does not determine")
def test_regressors_whose_difference_is_removed_and_ones_that_only_look_it():
    with pytest.warns(ssm.SSMWarning, match="differencing removes x2,"):
        fit = AIRLINE.fit(Y, np.c_[X, X + T / 7][:144])
    assert fit.loglik == approx(AIRLINE.fit(Y, X[:144]).loglik, abs=1e-6)
    assert AIRLINE.fit(Y, 1e6 + X[:144]).loglik == approx(fit.loglik, abs=1e-5)
    assert np.isfinite(AIRLINE.fit(Y, (1949 + T[:144] / 12) ** 2).stderr["beta_x1"])


@pytest.mark.parametrize("regression", ["parameters", "state"])
@pytest.mark.parametrize("gaps", [[], [5, 70, 71]])
def test_a_line_beside_a_drift_is_not_fitted_to_rounding(gaps, regression):
    y, year = Y.to_numpy().copy(), 1949 + T / 12
    y[gaps] = np.nan
    with pytest.warns(ssm.SSMWarning, match="differencing removes x1|does not determine (beta_x1|mean)"):
        fit = ssm.ARIMA((0, 1, 1), mean=True, regression=regression).fit(y, year[:144])
    plain = ssm.ARIMA((0, 1, 1), regression=regression).fit(y, T[:144] / 12)
    assert fit.loglik == approx(plain.loglik, abs=1e-5)
    assert fit.forecast(3, year[144:]).obs.mean == approx(plain.forecast(3, T[144:] / 12).obs.mean, abs=1e-5)


def test_a_long_list_of_unidentified_states_names_the_regressor():
    with pytest.raises(ssm.InputError, match="states: x1, "):
        ssm.ARIMA((0, 1, 1), (0, 1, 1, 12), regression="state").fit(Y, T[:144] / 12)

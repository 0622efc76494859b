import tracemalloc

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.linalg import toeplitz
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssm
from ssm import AR, Cycle, InputError, Intervention, Level, Regression, Seasonal, Structural, Trend
from tests.oracles.regression import arma_covariance, generalised_least_squares, walk_covariance
from tests.oracles.series import AIRLINE, DRIVERS, DRIVERS_EXOG, NILE, NILE_ESTIMATES

N = 50
T = np.arange(N, dtype=float)
Y = np.random.default_rng(0).normal(size=N).cumsum()
X = np.random.default_rng(1).normal(size=(N, 2))
ONES, WALK = np.ones((N, 1)), walk_covariance(N)
SUMMED = np.tril(np.ones((N, N)), -1)


def waves(period, harmonics):
    angles = 2 * np.pi * np.outer(T, harmonics) / period
    both = np.hstack([np.cos(angles), np.sin(angles)])
    return both[:, np.abs(both).max(axis=0) > 1e-9]


def moving_waves(period, harmonics):
    return WALK * toeplitz(np.cos(2 * np.pi * np.outer(T, harmonics) / period).sum(axis=1))


# Components, parameters, and y as a regression: its columns with flat priors, its covariance and its mean.
CLOSED_FORMS = {
    "level": ([Level()], {"var_level": 2}, ONES, 2 * WALK, 0),
    "constant": ([Level(stochastic=False)], {}, ONES, 0, 0),
    "drift": ([Level(drift=True)], {"var_level": 2, "drift": 0.3}, ONES, 2 * WALK, 0.3 * T),
    "trend": (
        [Trend()],
        {"var_level": 2, "var_slope": 0.1},
        np.c_[ONES, T],
        2 * WALK + SUMMED @ WALK @ SUMMED.T / 10,
        0,
    ),
    "smooth": ([Trend(smooth=True)], {"var_slope": 1}, np.c_[ONES, T], SUMMED @ WALK @ SUMMED.T, 0),
    "line": ([Trend(stochastic=False)], {}, np.c_[ONES, T], 0, 0),
    "fixed waves": ([Seasonal(6, kind="trigonometric", stochastic=False)], {}, waves(6, [1, 2, 3]), 0, 0),
    "fractional": ([Seasonal(7.5)], {"var_seasonal": 1}, waves(7.5, [1, 2, 3]), moving_waves(7.5, [1, 2, 3]), 0),
    "nested": (
        [Seasonal(4, kind="trigonometric"), Seasonal(12)],
        {"var_seasonal_4": 1, "var_seasonal_12": 3},
        waves(12, [1, 2, 3, 4, 5, 6]),
        moving_waves(4, [1, 2]) + 3 * moving_waves(12, [1, 2, 4, 5]),
        0,
    ),
    "cycle": (
        [Cycle()],
        {"var_cycle": 2, "cycle_period": 9, "cycle_damping": 0.8},
        ONES[:, :0],
        toeplitz(2 / (1 - 0.64) * 0.8**T * np.cos(2 * np.pi * T / 9)),
        0,
    ),
    "autoregression": (
        [AR(2, mean=True)],
        {"var_ar": 2, "ar_1": 1.2, "ar_2": -0.5, "mean": 3},
        ONES[:, :0],
        arma_covariance(N, [1, -1.2, 0.5], [1], 2),
        3,
    ),
    "regression": ([Regression(stochastic=["x2"])], {"var_x2": 2}, X, 2 * WALK * np.outer(X[:, 1], X[:, 1]), 0),
    "interventions": (
        [Intervention(10, "pulse"), Intervention(20), Intervention(30, "slope")],
        {},
        np.c_[T == 10, T >= 20, np.maximum(T - 29, 0)],
        0,
        0,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_each_component_has_its_textbook_covariance(name):
    components, params, design, V, mean = CLOSED_FORMS[name]
    V, exog = V + 0.7 * np.eye(N), X if name == "regression" else None
    beta, _, loglik = generalised_least_squares(Y - mean, design, V)
    fit = Structural(*components).fit(Y, exog, fixed=params | {"var_irregular": 0.7})
    assert fit.loglik == approx(loglik, abs=1e-7)
    assert fit.smooth().signal.mean[:, 0] == approx(Y - 0.7 * np.linalg.solve(V, Y - mean - design @ beta), abs=1e-7)


@pytest.mark.parametrize("kind", ["smoothed", "filtered"])
def test_components_equal_statsmodels(kind):
    params = {"var_irregular": 1e-4, "var_level": 7e-4, "var_slope": 1e-6, "var_seasonal": 6e-5}
    y = AIRLINE.mask(np.arange(144) % 31 == 20)
    parts = Structural(Trend(), Seasonal(12)).fit(y, fixed=params).components(kind)
    peer = UnobservedComponents(y.to_numpy(), "lltrend", seasonal=12, use_exact_diffuse=True)
    truth = peer.smooth(list(params.values()))
    assert list(parts) == ["level", "slope", "seasonal"]
    for part, theirs in zip(parts.values(), (truth.level, truth.trend, truth.seasonal), strict=True):
        assert part.mean.index.equals(y.index)
        assert part.mean.to_numpy()[13:, 0] == approx(theirs[kind][13:], abs=1e-8)
        assert part.cov[13:, 0, 0] == approx(theirs[f"{kind}_cov"][13:], rel=1e-6)
    assert np.isinf(parts["level"].cov[:12]).all() == (kind == "filtered")


def test_a_moving_coefficient_is_a_component():
    fit = Structural(Regression(stochastic=["x2"])).fit(Y, X, fixed={"var_irregular": 1, "var_x2": 0.5})
    parts, constant = fit.components(), fit.coefficients["estimate"]
    assert list(parts) == ["regression", "x2"] and list(constant.index) == ["x1"]
    assert parts["regression"].mean[:, 0] == approx(constant["x1"] * X[:, 0] + parts["x2"].mean[:, 0] * X[:, 1])


def test_only_the_slope_of_a_line_is_a_constant_coefficient():
    table = Structural(Trend(stochastic=False)).fit(Y).coefficients
    (slope, _), cov = np.polyfit(T, Y, 1, cov=True)
    assert list(table.index) == ["slope"]
    assert table.loc["slope"].tolist() == approx([slope, cov[0, 0] ** 0.5], rel=1e-4)


def test_an_intervention_by_label_is_the_difference_of_two_means():
    fit = Structural(Level(), Intervention(1899)).fit(NILE)
    assert fit.at_bound == ("var_level",)
    assert fit.coefficients.loc["step_1899", "estimate"] == approx(NILE.loc[1899:].mean() - NILE.loc[:1898].mean())
    assert fit.forecast(2).obs.mean["flow"].tolist() == approx([NILE.loc[1899:].mean()] * 2)


def test_several_series_are_fitted_each_in_its_own_units():
    fit = Structural(Level()).fit(pd.DataFrame({"a": NILE, "b": NILE * 1e-6}))
    for name, value in NILE_ESTIMATES.items():
        assert [fit.params[f"{name}[a]"], 1e12 * fit.params[f"{name}[b]"]] == approx([value] * 2, rel=2e-4)


def test_without_noise_the_signal_is_the_data():
    fit = Structural(Trend(), irregular=False).fit(NILE)
    signal = fit.smooth().signal
    assert signal.mean["flow"].to_numpy() == approx(NILE.to_numpy())
    assert (signal.cov >= 0).all() and signal.cov.max() < 1e-8


def test_missing_values_at_the_start_change_nothing():
    assert Structural(Level()).fit(np.r_[[np.nan] * 7, NILE]).params == approx(NILE_ESTIMATES, rel=1e-4)


class TestForecasts:
    def fit(self):
        params = {"var_irregular": 0.004, "var_level": 0.001}
        return Structural(Level(), Regression()).fit(DRIVERS, DRIVERS_EXOG, fixed=params)

    def test_one_step_takes_a_row_in_any_form(self):
        fit, row = self.fit(), DRIVERS_EXOG.iloc[-1]
        level, law, petrol = fit.smooth().state.mean.iloc[-1]
        for exog in row, row[::-1], row.tolist(), [row.tolist()]:
            mean = fit.forecast(1, exog).obs.mean["drivers"]
            assert mean.to_dict() == approx({pd.Period("1985-01"): level + law + petrol * row["petrol"]})

    def test_a_constant_chunk_is_not_collinear(self):
        assert np.ptp(self.fit().forecast(3, [[1, -2.0]] * 3).obs.mean) == approx(0, abs=1e-12)

    def test_missing_regressors_are_named(self):
        future = pd.DataFrame({"law": 1, "petrol": [-2, np.nan]}, pd.period_range("1985-01", periods=2, freq="M"))
        with pytest.raises(InputError, match="petrol at 1985-02"):
            self.fit().forecast(2, future)
        with pytest.raises(InputError, match="next 2 values of law, petrol"):
            self.fit().forecast(2)

    def test_numbers_do_not_depend_on_labels(self):
        model, days = Structural(Level()), pd.bdate_range("2020-01-06", periods=102)
        plain = model.fit(NILE.to_numpy()).forecast(2).obs.mean
        for index in days, pd.Index(np.arange(500, 704, 2)):
            labelled = model.fit(NILE.set_axis(index[:100])).forecast(2).obs.mean
            assert labelled.index.equals(index[100:]) and np.array_equal(labelled, plain)
        gaps = model.fit(NILE.set_axis(days.delete([5, 17])))
        assert np.array_equal(gaps.forecast(2).obs.mean, plain)
        assert np.array_equal(gaps.forecast(2, index=["a", "b"]).obs.mean, plain)


@pytest.mark.parametrize(("period", "n"), [(365, 800), (96, 35_000)])
def test_a_long_season_stores_no_matrix_for_each_time(period, n):
    """A search only repeats the likelihood and the score, so one of each reaches its peak memory."""
    model, y = Structural(Level(), Seasonal(period)), np.random.default_rng(0).normal(size=n)
    params = {"var_irregular": 1, "var_level": 0.01, "var_seasonal": 0.01}
    tracemalloc.start()
    try:
        model.fit(y, fixed=params).summary()
        model.score(params, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 200e6 < 8 * n * period**2 / 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Structural(), "one or more"),
        (lambda: Structural(Level), "one or more"),
        (lambda: Structural(Level(), prior=[1, 2]), "prior is"),
        (lambda: Structural(Level(), prior={"level": (0, -1)}), r"expected \(mean, variance\)"),
        (lambda: Structural(Level(), prior={"slope": (0, 1)}).fit(Y), "prior has the name 'slope'"),
        (lambda: Structural(Trend(), prior={"level": (0, 1)}).fit(Y), "prior lacks slope"),
        (lambda: Structural(Cycle(), Cycle()).fit(Y), "two components"),
        (lambda: Structural(Level()).fit(Y, X), "no use for it"),
        (lambda: Structural(Regression()).fit(Y), "exog is missing"),
        (lambda: Structural(Regression()).fit(Y, X[1:]), "49 rows; expected 50"),
        (lambda: Structural(Regression()).fit(DRIVERS[1:], DRIVERS_EXOG[:-1]), "label 1969-01"),
        (lambda: Structural(Regression(stochastic=["z"])).fit(Y, X), "'x1', 'x2'"),
        (lambda: Structural(Intervention(1700)).fit(NILE), "from 1871 to 1970"),
        (lambda: Structural(Level(), Regression()).fit(Y, np.c_[X, 2 * X[:, 0]]), "diffuse states: x1, x3"),
        (lambda: Structural(Level()).fit(pd.DataFrame({"a": Y, "b": np.nan})), r"states: level\[b\]"),
        (lambda: Structural(AR()).fit(Y, fixed={"ar_1": 1}), "ar_1: a root"),
        (lambda: Seasonal(1), "at least 2"),
        (lambda: Seasonal(12, harmonics=7), "at most half"),
        (lambda: Seasonal(7.5, kind="dummy"), "trigonometric"),
        (lambda: Cycle(np.array([1, 2, 3])), "lowest, highest"),
        (lambda: AR(0), "order is 0"),
        (lambda: Intervention(3, "ramp"), "'pulse', 'step', 'slope'"),
        (lambda: ssm.CAPM().fit(Y, X), "2 columns; expected one"),
        (lambda: ssm.Clark(correlated=True, order=1), "not identified"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()

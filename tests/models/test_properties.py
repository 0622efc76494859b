"""What must hold in every model and family, on seeded data with gaps."""

import zlib
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from pytest import approx

import ssm
from ssm import AR, Cycle, Intervention, Level, Regression, Seasonal, Structural, Trend

N, STEPS = 72, 6


class Case(NamedTuple):
    model: ssm.Model
    params: dict
    regressors: int = 0
    series: int = 1
    support: tuple = (-np.inf, np.inf)
    units: bool = True  # Whether the model is the same in other units.


def structural(*components, regressors=0, series=1, **params):
    return Case(Structural(*components), params, regressors, series)


def with_family(family, support, *components, regressors=0, units=False, **params):
    return Case(Structural(*components, family=family), params, regressors, 1, support, units)


CURVE = {"kappa": 0.3, "theta": 0.05, "lambda": 0.1, "var_noise_1": 1e-6, "var_noise_2": 2e-6}
CYCLE = {"cycle_period": 9, "cycle_damping": 0.9, "var_cycle": 1}
GAUSSIAN = {
    "level": structural(Level(), var_irregular=1, var_level=0.5),
    "drift": structural(Level(drift=True), var_irregular=1, var_level=0.5, drift=0.3),
    "seasonal": structural(Trend(), Seasonal(4), var_irregular=1, var_level=0.5, var_slope=0.02, var_seasonal=0.2),
    "waves": structural(Level(), Seasonal(7.5, harmonics=2), var_irregular=1, var_level=0.3, var_seasonal=0.05),
    "cycle": structural(Level(), Cycle(9), var_irregular=0.3, var_level=0.05, **CYCLE),
    "ar": structural(AR(2, mean=True), var_irregular=0.2, var_ar=1, ar_1=1.1, ar_2=-0.4, mean=3),
    "regression": structural(Level(), Regression(), Intervention(40), regressors=2, var_irregular=1, var_level=0.3),
    "two series": structural(
        Level(), series=2, **{f"var_{name}[{i}]": 1 + i for name in ("irregular", "level") for i in (0, 1)}
    ),
    "arma": Case(ssm.ARIMA((1, 0, 1), mean=True), {"ar_1": 0.7, "ma_1": 0.4, "mean": 2, "variance": 1}),
    "sarima": Case(ssm.ARIMA((0, 1, 1), (0, 1, 1, 4)), {"ma_1": -0.4, "seasonal_ma_1": -0.5, "variance": 1}),
    "arimax": Case(ssm.ARIMA((1, 1, 0), mean=True), {"ar_1": 0.4, "mean": 0.2, "beta_x1": 2, "variance": 1}, 1),
    "capm": Case(ssm.CAPM(), {"var_irregular": 1, "var_alpha": 0.1, "var_beta": 0.1}, 1),
    "clark": Case(ssm.Clark(), {"var_level": 0.3, "var_cycle": 1, "drift": 0.5, "ar_1": 1.3, "ar_2": -0.6}),
    "spline": Case(ssm.Spline(np.arange(N + STEPS) ** 1.2), {"var_irregular": 1, "var_slope": 0.02}),
    "vasicek": Case(ssm.Vasicek([1, 5]), CURVE | {"sigma": 0.02}, series=2, units=False),
    "cir": Case(ssm.CoxIngersollRoss([1, 5]), CURVE | {"sigma": 0.05}, series=2, units=False),
}
COUNT, FIXED_SEASON = (0, np.inf), Seasonal(4, stochastic=False)
SIMULATED = {
    "poisson": with_family(ssm.Poisson(4), COUNT, Level(), var_level=0.01),
    "poisson, fixed season": with_family(ssm.Poisson(8), COUNT, Level(), FIXED_SEASON, var_level=0.005),
    "negative binomial": with_family(
        ssm.NegativeBinomial(5, 6), COUNT, Level(), Regression(), regressors=1, var_level=0.01
    ),
    "bernoulli": with_family(ssm.Bernoulli(), (0, 1), AR(), var_ar=0.3, ar_1=0.8),
    "binomial": with_family(ssm.Binomial(7), (0, 7), Level(), var_level=0.03),
    "gamma": with_family(ssm.Gamma(4), COUNT, Level(), var_level=0.02),
    "student": with_family(ssm.StudentT(8, 1), (-np.inf, np.inf), Level(), var_level=0.05),
    "volatility": Case(ssm.StochasticVolatility(), {"mu": 0, "phi": 0.9, "sigma_eta": 0.25}),
    "t volatility": Case(ssm.StochasticVolatility("t"), {"mu": 0, "phi": 0.9, "sigma_eta": 0.25, "nu": 8}),
}
CASES = GAUSSIAN | SIMULATED
every_case = pytest.mark.parametrize("name", CASES)


@cache
def data(name):
    """y with gaps, and regressors that reach `STEPS` further."""
    case, rng = CASES[name], np.random.default_rng(zlib.crc32(name.encode()))
    X = rng.normal(size=(N + STEPS, case.regressors)) if case.regressors else None
    series = None if case.series == 1 else list(range(case.series))
    y = case.model.system(case.params, X, index=N + STEPS, series=series).simulate(N, rng).y
    y[1:-1][rng.random((N - 2, case.series)) < 0.1] = np.nan
    return y, X


def rows(X, start, stop):
    return None if X is None else X[start:stop]


def held(name, y=None):
    """The fit at the true parameters."""
    (whole, X), case = data(name), CASES[name]
    y = whole if y is None else y
    return case.model.fit(y, rows(X, 0, len(y)), fixed=case.params, seed=1)


def assert_same(one, other, name, rows=slice(None)):
    """Equal; or, if simulated, within a tenth of a standard deviation: five errors at 2,500 effective draws."""
    sd, share = np.asarray(other.std)[rows], 1e-7 if name in GAUSSIAN else 0.1
    for got, expected in (one.values, other.values), (np.asarray(one.std), np.asarray(other.std)):
        assert (np.abs(got[rows] - expected[rows]) <= share * sd + 1e-7).all()


@every_case
def test_the_last_filtered_state_is_the_last_smoothed_one(name):
    fit = held(name)
    assert_same(fit.filter().filtered, fit.smooth().state, name, slice(-1, None))


@every_case
def test_missing_values_at_the_end_are_absent_ones(name):
    (y, X), fit = data(name), held(name)
    longer = held(name, np.vstack([y, np.full((STEPS, y.shape[1]), np.nan)]))
    assert longer.loglik == approx(fit.loglik, abs=1e-8 + 5 * np.hypot(fit.loglik_se, longer.loglik_se))
    assert_same(longer.smooth().signal, fit.forecast(STEPS, rows(X, N, None)).signal, name, slice(-STEPS, None))


@every_case
def test_online_is_one_pass(name):
    (y, X), whole = data(name), held(name)
    online = held(name, y[:50]).online(**({} if name in GAUSSIAN else {"seed": 1}))
    for start, stop in (50, 51), (51, 64), (64, N):
        last = online.update(y[start:stop], rows(X, start, stop))
    assert online.loglik == approx(whole.loglik, abs=1e-7 if name in GAUSSIAN else 0.25)
    assert_same(last.filtered, whole.smooth().state, name, slice(-1, None))
    future = rows(X, N, None)
    assert_same(online.forecast(STEPS, future).signal, whole.forecast(STEPS, future).signal, name)


@pytest.mark.parametrize("name", SIMULATED)
def test_intervals_lie_in_the_support(name):
    (y, X), case, fit = data(name), CASES[name], held(name)
    backtest = ssm.backtest(case.model, y, rows(X, 0, N), train=N - 2, fixed=case.params, seed=1)
    future = rows(X, N, None)
    for path in fit.forecast(STEPS, future).obs, fit.online(seed=1).forecast(STEPS, future).obs, backtest.forecast:
        lower, upper = path.interval(0.999)
        assert (case.support[0] <= lower).all() and (upper <= case.support[1]).all()
        assert (lower <= path.mean).all() and (path.mean <= upper).all()


@pytest.mark.filterwarnings("ignore:the likelihood does not determine")
@pytest.mark.parametrize("factor", [1e-6, 1e8])
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.units and name != "t volatility"])
def test_units_change_nothing(name, factor):
    """Also those of the regressors. A diffuse step's density does not scale, so likelihoods are not compared."""
    (y, X), model = data(name), CASES[name].model
    scaled = None if X is None else X / factor**0.5
    one, other = model.fit(y, rows(X, 0, N), seed=1), model.fit(factor * y, rows(scaled, 0, N), seed=1)
    expected, got = one.forecast(STEPS, rows(X, N, None)).obs, other.forecast(STEPS, rows(scaled, N, None)).obs
    assert (np.abs(got.mean / factor - expected.mean) <= 2e-3 * expected.std).all()
    assert got.std / factor == approx(expected.std, rel=2e-3)
    assert (one.converged, one.at_bound) == (other.converged, other.at_bound)


@every_case
def test_a_saved_fit_is_the_fit(name, tmp_path):
    fit, future = held(name), rows(data(name)[1], N, None)
    fit.save(tmp_path / "fit.ssm")
    for loaded in ssm.load(tmp_path / "fit.ssm"), ssm.load(tmp_path / "fit.ssm", model=CASES[name].model):
        np.testing.assert_array_equal(loaded.forecast(STEPS, future).obs.cov, fit.forecast(STEPS, future).obs.cov)

"""Likelihoods with several peaks."""

import numpy as np
import pytest
from pytest import approx

import ssm
from benchmarks import optima
from ssm import Seasonal, Structural, Trend
from ssm._engines.kalman.trials import FilterTrials, MovingAverageTrials
from tests.oracles.series import NILE

AIRLINE = ssm.datasets.load("airline").to_numpy(float)[:, 0]
BASIC = Structural(Trend(), Seasonal(12))
HIGHEST = -580.9042  # At statsmodels' estimate. There is another peak at -582.96.


def differences_agree(trials, model, names, y, exog=None):
    points = 10 ** np.random.default_rng(0).uniform(-3, 0, (11, len(names)))
    points[0, 0] = points[1, 1] = 0
    systems = [model.system(dict(zip(names, point, strict=True)), exog) for point in points]
    loglik, scale = np.array([system.concentrated_loglik(y) for system in systems]).T
    found_scale, found = trials(points)
    assert found - found[0] == approx(loglik - loglik[0], abs=1e-3) and found_scale == approx(scale, rel=1e-4)


def test_trials_of_a_moving_average_equal_the_filter():
    trials = MovingAverageTrials(np.diff(NILE, 2), np.array([[6.0, 2, 1], [-4, -1, 0], [1, 0, 0]]))
    differences_agree(trials, Structural(Trend()), ["var_irregular", "var_level", "var_slope"], NILE)


def test_trials_with_gaps_and_a_regressor_equal_the_filter():
    model, x = Structural(Trend(), Seasonal(12, harmonics=2), ssm.Regression()), 1e3 * np.cos(np.arange(144.0) ** 2)
    names, y = ["var_irregular", "var_level", "var_slope", "var_seasonal"], AIRLINE + 1e8
    y[[0, 5, 70, 71]] = np.nan
    units = [model.system(dict.fromkeys(names, 0) | {name: 1}, x)._system.matrices for name in names]
    differences_agree(FilterTrials(y, units), model, names, y, x)


def test_the_raw_airline_data_reaches_its_highest_peak():
    assert BASIC.fit(AIRLINE).loglik == approx(HIGHEST, abs=1e-3)
    assert BASIC.fit(np.append(AIRLINE, np.nan)).loglik == approx(HIGHEST, abs=1e-3)
    assert BASIC.fit(AIRLINE, fixed={"var_irregular": 0}).loglik == approx(HIGHEST, abs=1e-3)


def test_each_of_several_series_reaches_its_own_peak():
    both = BASIC.fit(np.column_stack([AIRLINE, np.log(AIRLINE)]))
    assert both.loglik == approx(HIGHEST + BASIC.fit(np.log(AIRLINE)).loglik, abs=1e-3)


@pytest.mark.parametrize("seed", [122])
def test_hard_simulated_series_are_no_worse_than_many_starts(seed):
    case = optima.with_zeros(seed, optima._VARIANCES)
    fit, margin = optima.compare(case, optima.random_starts(case, 12))
    assert fit.converged and margin > -optima.TOLERANCE


@pytest.mark.parametrize("seed", [277, 455])
def test_of_two_peaks_in_one_ratio_the_higher_is_found(seed):
    rng, model = np.random.default_rng(seed), Structural(Trend(smooth=True))
    y = rng.normal(size=60) + 0.15 * rng.normal(size=60).cumsum()
    systems = (model.system({"var_irregular": 1, "var_slope": q}) for q in [0, *np.geomspace(1e-7, 1, 200)])
    assert model.fit(y).loglik == approx(max(system.concentrated_loglik(y)[0] for system in systems), abs=1e-3)

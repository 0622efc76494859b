"""Likelihoods with several peaks."""

import numpy as np
import pytest
from pytest import approx

import ssm
from benchmarks import optima
from ssm import AR, Cycle, Level, Seasonal, Structural, Trend

AIRLINE = ssm.datasets.load("airline").to_numpy(float)[:, 0]
BASIC = Structural(Trend(), Seasonal(12))
HIGHEST = -580.9042  # At statsmodels' estimate. There is another peak at -582.96.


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


@pytest.mark.parametrize("seed", range(4))
def test_cycles_and_autoregressions_are_no_worse_than_many_starts(seed):
    case = optima.with_zeros(seed, optima._STRUCTURAL[6:])
    fit, margin = optima.compare(case, optima.random_starts(case, 6))
    assert fit.converged and margin > -optima.TOLERANCE


@pytest.mark.parametrize("component", [Cycle(), AR(2)], ids=repr)
def test_a_faint_wave_that_never_fades_is_found(component):
    rng = np.random.default_rng(3)
    y = 0.5 * rng.normal(size=150).cumsum() + rng.normal(size=150) + 0.8 * np.cos(2 * np.pi * np.arange(150) / 3.3)
    params = Structural(Level(), component).fit(y).params
    period = params.get("cycle_period") or 2 * np.pi / np.arccos(params["ar_1"] / 2)
    assert period == approx(3.3, abs=0.03)


@pytest.mark.parametrize(
    "fixed", [{"cycle_period": 12}, {"cycle_damping": 0.9}, {"var_irregular": 0}, {"var_level": 1e-3}], ids=str
)
def test_fixed_parameters_stay_and_the_rest_reach_their_peak(fixed):
    model, y = Structural(Level(), Cycle()), np.log(AIRLINE)
    fit = model.fit(y, fixed=fixed)
    starts = [{"cycle_period": period, "var_cycle": 1e-3} for period in (6, 12, 40)]
    assert fit.converged and fit.params.items() >= fixed.items()
    assert fit.loglik > model.fit(y, start=starts, fixed=fixed).loglik - 1e-4

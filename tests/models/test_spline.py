import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.interpolate import make_smoothing_spline

import ssm

_rng = np.random.default_rng(0)
TIMES = np.cumsum(_rng.integers(1, 9, 63)).astype(float)
Y = np.sin(TIMES[:60] / 20) + 0.2 * _rng.normal(size=60)


@pytest.mark.parametrize("penalty", [0.01, 50, 1e5, None])
def test_the_curve_is_scipys(penalty):
    fit = ssm.Spline(TIMES, penalty=penalty).fit(Y)
    truth = make_smoothing_spline(TIMES[:60], Y, lam=penalty or fit.params["var_irregular"] / fit.params["var_slope"])
    assert fit.smooth().state.mean == approx(np.c_[truth(TIMES[:60]), truth(TIMES[:60], 1)], abs=1e-8)
    end = TIMES[59]
    assert fit.forecast(3).obs.mean[:, 0] == approx(truth(end) + truth(end, 1) * (TIMES[60:] - end), abs=1e-8)


def test_dates_count_in_days_and_gaps_are_interpolated():
    dates, seen = pd.Timestamp("2020-01-01") + pd.to_timedelta(TIMES[:60], "D"), np.arange(60) % 7 != 2
    y, truth = pd.Series(Y, dates).where(seen), make_smoothing_spline(TIMES[:60][seen], Y[seen], lam=50)
    for times in None, list(dates):
        signal = ssm.Spline(times, penalty=50).fit(y).smooth().signal
        assert signal.mean["y"].to_numpy() == approx(truth(TIMES[:60]), abs=1e-8)


def test_tied_times_act_as_their_mean_with_double_weight():
    fit = ssm.Spline(np.repeat(TIMES[:30], 2), penalty=50).fit(Y)
    truth = make_smoothing_spline(TIMES[:30], Y.reshape(30, 2).mean(axis=1), w=np.full(30, 2.0), lam=50)
    assert fit.smooth().signal.mean[::2, 0] == approx(truth(TIMES[:30]), abs=1e-8)


def test_bad_input():
    with pytest.raises(ssm.InputError, match=r"times\[2\] is less"):
        ssm.Spline([0, 2, 1])
    with pytest.raises(ssm.InputError, match="10 values; expected 60"):
        ssm.Spline(TIMES[:10]).fit(Y)

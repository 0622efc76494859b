"""Means and standard deviations of large problems, which are found without the states' covariances."""

import copy
import pickle
import tracemalloc

import joblib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ssm
from ssm._core import buffers
from ssm._engines.kalman import checkpoints, lean, variances
from tests.engines.kalman.test_hard_cases import precise_smoothed_variances
from tests.engines.kalman.test_oracle import FEATURES, check_everything, check_random, with_closed_seasons
from tests.oracles.dense import Dense

VARIANCES = {"var_irregular": 1, "var_level": 0.1, "var_slope": 1e-3, "var_seasonal": 0.01}


def force(patch, block=200, room=0):
    """Send every problem the lean way, in blocks of a few times and with several levels of checkpoints."""
    patch.setattr(lean, "suits", lambda system, n: True)
    patch.setattr(checkpoints, "_BLOCK", block)
    patch.setattr(checkpoints, "_ROOM", 0)
    patch.setattr(checkpoints, "ALWAYS_ROOM", room)
    patch.setattr(variances, "ALWAYS_ROOM", room)
    patch.setattr(variances, "_FEW_ROWS", 0)


@settings(max_examples=80)
@given(p=st.integers(1, 3), m=st.integers(2, 4), correlated=st.booleans(), room=st.sampled_from([0, 1e6]), **FEATURES)
def test_random_systems_against_the_oracle(room, **features):
    with pytest.MonkeyPatch.context() as patch:
        force(patch, room=room)
        check_random(n=12, **features)


@pytest.mark.parametrize("variant", ["plain", "exact", "correlated", "two series", "regressor"])
@pytest.mark.parametrize(("kind", "closed"), [("dummy", []), ("dummy", [0, 1]), ("trigonometric", [3])])
def test_seasons_against_the_oracle(monkeypatch, kind, closed, variant):
    force(monkeypatch)
    check_everything(*with_closed_seasons(kind, closed, variant), steps=5, hidden=len(closed))


def test_states_that_copy_each_other_in_a_ring(monkeypatch):
    force(monkeypatch)
    T = np.diag([0, 0, 0, -1, 0.5]) + np.pad(np.roll(np.eye(3), 1, axis=0), (0, 2))
    arrays = {"Z": [[1, 0, 0, 1, 1]], "T": T, "R": np.eye(5)[:, 4:], "Q": [[1]], "H": [[1]], "c": np.arange(5)}
    arrays |= {"a1": np.zeros(5), "P1": np.diag([0, 0, 0, 1, 1]), "diffuse": np.arange(5) < 3}
    check_everything(arrays, Dense(14, **arrays), np.random.default_rng(0).normal(size=(14, 1)))


@pytest.mark.parametrize("missing", [[(40, 1500)], [(0, 1000), (1030, 1500)], [(1, 700), (1200, 1540)]])
def test_variances_survive_long_gaps(monkeypatch, missing):
    force(monkeypatch, block=3000)
    T, Q, y = [[1, 1], [0, 1]], 0.1 * np.eye(2), np.random.default_rng(0).normal(size=1540)
    for start, stop in missing:
        y[start:stop] = np.nan
    result = ssm.StateSpace(Z=[1, 0], T=T, Q=Q, H=1).smooth(y)
    exact = np.diagonal(precise_smoothed_variances(T, Q, 1, 1e40 * np.eye(2), np.isnan(y)), 0, 1, 2)
    np.testing.assert_allclose(result.state.std**2, exact, rtol=1e-7)
    np.testing.assert_allclose(result.signal.std**2, exact[:, :1], rtol=1e-7)


def test_a_straight_line_over_a_long_series_is_least_squares(monkeypatch):
    force(monkeypatch, block=2**18)
    t = np.arange(20_000) - 9999.5
    y = 1e3 + 0.1 * t + np.random.default_rng(0).normal(size=len(t))
    state = ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=np.zeros((2, 2)), H=1).smooth(y).state
    slope = t @ y / (t @ t)
    np.testing.assert_allclose(state.mean[:, 0], y.mean() + slope * t, rtol=0, atol=1e-8)
    np.testing.assert_allclose(state.std[:, 0] ** 2, 1 / len(t) + t**2 / (t @ t), rtol=1e-8)
    np.testing.assert_allclose(state.std[:, 1] ** 2, 1 / (t @ t), rtol=1e-10)


def test_the_means_of_an_explosive_system_do_not_drift(monkeypatch):
    system, y = ssm.StateSpace(Z=[1, 0], T=[[1.5, 1], [-0.3, 1.2]], Q=np.eye(2), H=1), np.cos(np.arange(3000))
    expected = system.smooth(y).state.mean
    force(monkeypatch)
    np.testing.assert_allclose(system.smooth(y).state.mean, expected, atol=1e-11)


def fitted(n, period=12, kind="dummy", series=1, gaps=0.0, regressors=False, **changes):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(n, series)).cumsum(axis=0)
    exog = np.column_stack([rng.normal(size=n), np.arange(n) > 0.8 * n]) if regressors else None
    y[rng.random(y.shape) < gaps] = np.nan
    if regressors:
        y[50] = exog[50] = np.nan
    model = ssm.Structural(ssm.Trend(), ssm.Seasonal(period, kind=kind), *[ssm.Regression()] * regressors)
    tags = [""] if series == 1 else [f"[{i}]" for i in range(series)]
    return model.fit(y, exog, fixed={name + tag: x for name, x in (VARIANCES | changes).items() for tag in tags})


def estimates(fit):
    smoothed, filtered = fit.smooth(), fit.filter()
    found = [smoothed.state, smoothed.signal, smoothed.obs_noise, smoothed.state_noise]
    found += [filtered.predicted, filtered.filtered, filtered.innovations]
    return found + [part for kind in ("smoothed", "filtered") for part in fit.components(kind).values()]


@pytest.mark.parametrize(
    "case",
    [
        {"n": 9000},
        {"n": 7000, "var_slope": 0, "var_seasonal": 0},
        {"n": 7000, "kind": "trigonometric", "gaps": 0.001},
        {"n": 1500, "period": 30, "kind": "trigonometric", "gaps": 0.1, "regressors": True},
        {"n": 2000, "series": 2, "gaps": 0.1},
    ],
    ids=str,
)
def test_a_large_fit_equals_the_general_path(monkeypatch, case):
    fit = fitted(**case)
    monkeypatch.setattr(lean, "suits_filter", lambda system, n: lean.suits(system, n))
    ours = estimates(fit)
    assert type(ours[0]) is not ssm.Estimate
    monkeypatch.setattr(lean, "suits", lambda system, n: False)
    pairs = list(zip(ours, estimates(fit), strict=True))
    for field in "mean", "std", "cov":  # The matrices come last, as later variances would be taken from them.
        for got, expected in pairs:
            np.testing.assert_allclose(getattr(got, field), getattr(expected, field), rtol=1e-9, atol=1e-9)


def test_variances_that_are_read_after_the_matrices_are_the_same():
    fit = fitted(800, period=40, gaps=0.1)
    before, after = fit.smooth(), fit.smooth()
    assert after.state.cov.shape == (800, 41, 41)
    for name in "state", "signal", "obs_noise", "state_noise":
        np.testing.assert_allclose(getattr(after, name).std, getattr(before, name).std, rtol=1e-10)


def test_a_panel_and_a_live_filter_of_a_large_system():
    system = fitted(100, period=40).system
    y = system.simulate(3400, seed=1).y
    np.testing.assert_allclose(ssm.smooth_panel(system, y).std, system.smooth(y).signal.std, rtol=1e-12)
    live, whole = system.online(), system.filter(y)
    live.update(y[:800])
    later = live.update(y[800:])
    assert later.loglik == pytest.approx(whole.loglik, rel=1e-11)
    for field in "mean", "std", "cov":
        np.testing.assert_allclose(getattr(later.filtered, field), getattr(whole.filtered, field)[800:], atol=1e-8)


def test_covariances_are_those_of_the_data_at_the_call_also_after_pickling():
    system = fitted(100, period=40).system
    y = system.simulate(2600, seed=1).y
    expected, results = (system.smooth(y.copy()), system.filter(y.copy())), (system.smooth(y), system.filter(y))
    y[:400] = np.nan
    stored = pickle.dumps(results)
    assert len(stored) < 8 * 2600 * 41**2 / 4
    sd = expected[0].state.std
    for smoothed, filtered in pickle.loads(stored), copy.deepcopy(results), results:
        np.testing.assert_array_equal(smoothed.state.std, sd)
        np.testing.assert_array_equal(smoothed.N, expected[0].N)
        np.testing.assert_array_equal(smoothed.state.cov, expected[0].state.cov)
        np.testing.assert_array_equal(filtered.filtered.cov, expected[1].filtered.cov)
        assert smoothed.state.cov is smoothed.state.cov


def test_results_can_be_read_from_read_only_memory_as_in_a_joblib_worker(tmp_path):
    system = fitted(100, period=40).system
    y = system.simulate(2600, seed=1).y
    smoothed, filtered = results = system.smooth(y), system.filter(y)
    joblib.dump(results, tmp_path / "results")
    sent = joblib.load(tmp_path / "results", mmap_mode="r")
    np.testing.assert_array_equal(sent[0].state.std, smoothed.state.std)
    np.testing.assert_array_equal(sent[1].filtered.std, filtered.filtered.std)
    np.testing.assert_array_equal(sent[1].innovations.cov, filtered.innovations.cov)


def test_covariances_that_do_not_fit_are_refused_when_they_are_read(monkeypatch):
    monkeypatch.setattr(buffers, "usable_memory", lambda: 10**8)
    fit = fitted(3000, period=60)
    smoothed = fit.smooth()
    assert "N: array (3000, 61, 61)" in repr(smoothed)
    for path in smoothed.state, fit.filter().filtered, fit.forecast(3000).state:
        assert np.isfinite(path.interval()[0][100:]).all()
        with pytest.raises(ssm.InputError, match="GB of memory"):
            _ = path.cov


@pytest.mark.parametrize("case", [{}, {"gaps": 0.05, "regressors": True}], ids=str)
def test_memory_is_of_order_n_times_m(case):
    """One array of covariances would be 60 numbers for each time and state."""
    fit, n, m = fitted(4000, period=59, **case), 4000, 60
    for call in fit.components, lambda: fit.components("filtered"), lambda: fit.smooth().state.std:
        call()  # Compiling takes memory too.
        tracemalloc.start()
        try:
            call()
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert peak < 30 * 8 * n * m

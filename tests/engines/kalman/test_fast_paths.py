"""Each fast path against the general one."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssm
from ssm._engines.kalman import general
from ssm._inference.blueprint import Inputs
from tests.oracles.systems import random_system


@pytest.mark.parametrize("seed", range(12))
def test_a_panel_is_smoothed_as_each_series_alone(seed):
    rng, k = np.random.default_rng(seed), [1, 8, 21, 600][seed % 4]
    noise, m = "singular" if seed == 10 else "diagonal", 3 if seed in (8, 9) else 1
    system = ssm.StateSpace(**random_system(rng, 30, 1, m, 1, varying=0.5, noise=noise, diffuse=seed % 3 / 2))
    y = pd.DataFrame(np.where(rng.random((30, k)) < 0.3, np.nan, rng.normal(size=(30, k))), 1990 + np.arange(30))
    panel = ssm.smooth_panel(system, y)
    for j in {0, k // 2, k - 1}:
        alone = system.smooth(y[j])
        assert panel.loglik[j] == pytest.approx(alone.loglik, abs=1e-9)
        for ours, theirs in zip(panel.interval(0.8), alone.signal.interval(0.8), strict=True):
            pd.testing.assert_series_equal(ours[j], theirs[j], rtol=1e-9, atol=1e-9)


def test_a_panel_names_the_series_that_fails():
    with pytest.raises(ssm.UnidentifiedError, match="series b: "):
        ssm.smooth_panel(ssm.StateSpace(Z=1, T=1, H=1, Q=1), pd.DataFrame({"a": [1, 2], "b": np.nan}))


def both_paths(arrays, n):
    """Writing T once for each time keeps the same system off the fast paths."""
    return (ssm.StateSpace(**(arrays | {"T": T})) for T in (arrays["T"], np.repeat(arrays["T"][None], n, 0)))


def assert_same_results(fast, full, y):
    for method, names in ("filter", ["predicted", "filtered", "innovations"]), ("smooth", ["state", "state_noise"]):
        results = [getattr(system, method)(y) for system in (fast, full)]
        for name, field in itertools.product(names, ["mean", "cov"]):
            got, expected = (getattr(getattr(result, name), field)[20:] for result in results)
            np.testing.assert_allclose(got, expected, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(results[0].N, results[1].N, rtol=0, atol=1e-10 * np.abs(results[1].N).max())


@pytest.mark.parametrize("seed", range(18))
def test_the_steady_state_equals_the_full_recursions_also_after_a_gap(seed):
    rng, n, (p, m) = np.random.default_rng(seed), 4000, [(1, 1), (1, 13), (3, 2), (2, 9), (8, 3), (21, 10)][seed % 6]
    arrays = random_system(rng, n, p, m, 2, varying=0, noise="diagonal", diffuse=0.3)
    arrays |= {"c": rng.normal(size=(n, m))} if seed > 11 else {"T": 0.9 * arrays["T"]}
    fast, full = both_paths(arrays, n)
    y = rng.normal(size=(n, p))
    y[1500:1504] = y[2500, 0] = y[2517, -1] = np.nan
    assert general.Forward(fast._system.matrices, y, gains=True).trace.repeats.mean() > 0.5
    assert fast.loglik(y) == pytest.approx(full.loglik(y), rel=1e-12)
    assert_same_results(fast, full, y)
    for got, expected in zip(*(general.smooth(x._system.matrices, y, False)[1:6] for x in (fast, full)), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-10, atol=1e-10)


def seasonal(irregular=1.0, level=0.1, slope=1e-3, season=0.01, **changes):
    variances = {"var_irregular": irregular, "var_level": level, "var_slope": slope, "var_seasonal": season}
    system = ssm.Structural(ssm.Trend(), ssm.Seasonal(12)).system(variances)
    return {name: getattr(system, name) for name in ("Z", "T", "Q", "H", "R", "diffuse")} | changes


SLOW_AR = {"Z": [1, 0.5], "T": np.diag([0.999, -0.99]), "Q": 1e-4 * np.eye(2), "H": 1, "c": [0.1, 0], "d": 3}


@pytest.mark.parametrize(
    ("arrays", "gaps", "drifts", "smooths"),
    [
        pytest.param(seasonal(), [], True, True, id="diffuse"),
        pytest.param(seasonal(), [700, 701], True, True, id="a gap"),
        pytest.param(seasonal(), [-1], True, False, id="a gap at the end"),
        pytest.param(seasonal(slope=0, season=0), [], True, False, id="P shrinks for ever"),
        pytest.param(seasonal(1e-4, 1, 1e-2, 1), [], True, True, id="little noise"),
        pytest.param(seasonal(diffuse=np.zeros(13, bool), P1=np.zeros((13, 13))), [], False, True, id="a known start"),
        pytest.param(SLOW_AR, [], True, True, id="stationary"),
        pytest.param(SLOW_AR | {"Q": np.full((2, 2), 1e-4), "P1": np.zeros((2, 2))}, [], True, True, id="P grows"),
        pytest.param(SLOW_AR | {"Z": [1, 0], "H": 1e-8, "Q": np.eye(2)}, [], False, False, id="V is far below P"),
    ],
)
def test_changes_of_rank_one_equal_the_full_recursions(monkeypatch, arrays, gaps, drifts, smooths):
    n, reached, stretch = 12_000, [], general._smooth_last_stretch
    monkeypatch.setattr(general, "_smooth_last_stretch", lambda *args: reached.append(stretch(*args)) or reached[-1])
    fast, full = both_paths(arrays, n)
    y = np.random.default_rng(0).normal(size=(n, 1))
    y[gaps] = np.nan
    assert not drifts or (np.abs(general.Forward(fast._system.matrices, y, gains=True).trace.mu) > 0).sum() > 200
    assert fast.loglik(y) == pytest.approx(full.loglik(y), rel=1e-11)
    assert_same_results(fast, full, y)
    assert (reached[0] < n) == smooths
    for got, expected in zip(*(system.forecast(y[:1000], 2).obs.cov for system in (fast, full)), strict=True):
        assert got == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("p", [1, 2])
def test_a_huge_variance_that_no_series_sees_does_not_hide_the_changes_in_F(p):
    arrays = {"Z": np.ones((p, 2)), "T": np.eye(2), "Q": np.diag([1e-4, 0]), "H": np.eye(p), "P1": 1e10 * np.eye(2)}
    fast, full = both_paths(arrays, 3000)
    y = np.random.default_rng(0).normal(size=(3000, p))
    assert fast.loglik(y) == pytest.approx(full.loglik(y), rel=1e-12)


def test_an_overflow_in_the_steady_state_is_reported_at_its_time():
    with pytest.raises(ssm.NumericalError, match="by time 2000;"):
        ssm.StateSpace(**seasonal()).loglik(np.where(np.arange(2051) == 2000, 1e200, 0))


@pytest.mark.parametrize("gap", [300, 301, 427, 428, 435, 436, 990, 999])
def test_the_scalar_likelihood_in_strides_equals_the_filter(gap):
    system = ssm.StateSpace(Z=0.7, T=0.98, Q=0.3, H=2, c=0.5, d=1e3)
    y = system.simulate(1000, seed=1).y
    y[gap] = np.nan
    assert system.loglik(y) == pytest.approx(system.filter(y).loglik, rel=1e-13)


MODELS = [
    (ssm.ARIMA(), {}),
    (ssm.ARIMA((3, 0, 0), mean=True), {"ar_1": 1.2, "ar_2": -0.7, "ar_3": 0.3, "mean": 2}),
    (ssm.ARIMA((1, 1, 3)), {"ar_1": -0.9, "ma_1": 0.4, "ma_2": -0.3, "ma_3": 0.2}),
    (ssm.ARIMA((0, 1, 1), (0, 1, 1, 12)), {"ma_1": -1, "seasonal_ma_1": -0.99}),
    (
        ssm.ARIMA((2, 0, 1), (1, 0, 1, 7)),
        {"ar_1": 0.5, "ar_2": 0.49, "ma_1": 0.3, "seasonal_ar_1": 0.9, "seasonal_ma_1": -0.5},
    ),
    (ssm.Structural(ssm.Level()), {"var_irregular": 1, "var_level": 0}),
    (
        ssm.Structural(ssm.Trend(smooth=True), ssm.Seasonal(12, stochastic=False)),
        {"var_irregular": 1, "var_slope": 1e-4},
    ),
]


@pytest.mark.parametrize(("model", "params"), MODELS, ids=repr)
def test_chandrasekhars_recursions_equal_the_filter_up_to_a_constant(model, params):
    params = params | ({"variance": 2} if isinstance(model, ssm.ARIMA) else {})
    y = model.system(params).simulate(300, seed=1).y
    shortcut = model.blueprint(Inputs(300)).shortcut(y)
    other = {name: value + 0.1 if name.startswith("var") else 0.8 * value for name, value in params.items()}
    first, second = (shortcut(point).value - model.system(point).loglik(y) for point in (params, other))
    assert first == pytest.approx(second, abs=1e-7)


def test_a_fit_does_not_trust_a_shortcut_that_disagrees_with_the_filter(monkeypatch):
    from ssm._engines.kalman.arma import Stationary

    right = Stationary.likelihood
    monkeypatch.setattr(Stationary, "likelihood", lambda self, w, *rest: right(self, 1.001 * w, *rest))
    fit = ssm.Structural(ssm.Level()).fit(ssm.datasets.load("nile"))
    assert fit.params == pytest.approx({"var_irregular": 15099, "var_level": 1469.1}, rel=2e-4)

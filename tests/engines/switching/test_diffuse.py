"""Diffuse states, against the sum over all paths with a vast first variance, and against the Kalman filter."""

import numpy as np
import pytest

import ssm
from tests.oracles import regimes as oracle

P, VAST = np.array([[0.8, 0.2], [0.35, 0.65]]), 1e7
NILE = ssm.datasets.load("nile")["flow"]


def trend_and_cycle(j):
    """Two series on a common level and slope, which are diffuse. All else switches."""
    return {
        "Z": np.array([[1, 0, 1 + j], [2, 0, -0.5]]),
        "T": np.array([[1, 1, 0.2 * j], [0, 1, 0], [0, 0, 0.7 - j]]),
        "Q": np.diag([0.5 + 2 * j, 0.1, 1 - 0.6 * j]),
        "H": np.array([[1 + j, 0.3], [0.3, 0.5]]),
        "d": np.array([0, 1.0 * j]),
        "c": np.array([-1.0 * j, 0, 0.3]),
        "a1": np.array([0, 0, 0.5 * j]),
        "P1": np.diag([0, 0, 1.0 + j]),
    }


@pytest.mark.parametrize("gaps", [[], [(0, 0), (0, 1), (1, 0), (2, 0), (2, 1)]])
def test_a_deep_filter_is_the_limit_of_a_vague_start(gaps):
    arrays, y = [trend_and_cycle(j) for j in range(2)], np.random.default_rng(0).normal(3, 2, (7, 2))
    for place in [*gaps, 6]:
        y[place] = np.nan
    system = ssm.Switching([ssm.StateSpace(**each, diffuse=[True, True, False]) for each in arrays], P, depth=7)
    vague = [each | {"P1": each["P1"] + np.diag([VAST, VAST, 0])} for each in arrays]
    truth, smoothed = oracle.of_systems(y, vague, P, system.initial), system.smooth(y)
    mean, variance = truth.moments()
    assert smoothed.loglik == pytest.approx(truth.loglik + np.log(VAST), abs=1e-5)
    np.testing.assert_allclose(smoothed.probabilities, truth.probabilities(), atol=1e-5)
    np.testing.assert_array_equal(smoothed.path, truth.likeliest())
    np.testing.assert_allclose(smoothed.state.mean, mean[:, 2:], atol=1e-5)
    np.testing.assert_allclose(smoothed.state.std**2, variance[:, 2:], atol=1e-5)
    assert truth.below(6, system.forecast(y[:-1], 1).obs.quantile(0.1)[0, 0]) == pytest.approx(0.1, abs=1e-5)


def test_equal_regimes_are_the_exact_diffuse_kalman_filter():
    rng = np.random.default_rng(1)
    y, X = rng.normal(size=40).cumsum(), np.column_stack([1e4 * rng.normal(size=40), np.arange(40) > 24])
    y[[0, 3, 4]] = np.nan
    model = ssm.Structural(ssm.Trend(), ssm.Seasonal(4), ssm.Regression())
    one = model.system(dict.fromkeys(["var_irregular", "var_level", "var_slope", "var_seasonal"], 0.3), X)
    both = ssm.Switching([one, one], P)
    found, truth = both.filter(y), one.filter(y)
    assert found.loglik == pytest.approx(truth.loglik, abs=1e-8)
    np.testing.assert_allclose(found.innovations.mean, truth.innovations.mean, atol=1e-7)
    np.testing.assert_allclose(found.predicted.std, truth.predicted.std, rtol=1e-6)
    np.testing.assert_allclose(found.filtered.std, truth.filtered.std, rtol=1e-6)
    np.testing.assert_allclose(both.smooth(y).state.mean, one.smooth(y).state.mean, atol=1e-6)
    np.testing.assert_allclose(both.smooth(y).state.std, one.smooth(y).state.std, rtol=1e-6)


def level_with_jumps(p):
    systems = [ssm.StateSpace(Z=1, T=1, H=p["noise"], Q=Q) for Q in (0, p["jump"])]
    return ssm.Switching(systems, [[0.99, 0.01]] * 2, depth=2)


def test_a_fit_and_a_live_filter(tmp_path):
    model = ssm.Model(level_with_jumps, [ssm.Parameter("noise", lower=0), ssm.Parameter("jump", 5e4, lower=0)])
    fit = model.fit(NILE, starts=1)
    assert fit.aic == pytest.approx(6 - 2 * fit.loglik)
    assert fit.smooth().probabilities[1].idxmax() == NILE.index[28]
    assert np.isnan(np.asarray(fit.diagnostics().innovations)).sum() == 1

    y, online = np.append([np.nan, np.nan], NILE[:6]), fit.system.online()
    for value in y:
        online.update(value)
        online.save(tmp_path / "live.ssm")
        online = ssm.load(tmp_path / "live.ssm", fit.system)
    assert online.loglik == pytest.approx(fit.system.loglik(y), abs=1e-9)
    np.testing.assert_allclose(online.forecast(2).obs.std, fit.system.forecast(y, 2).obs.std)


def test_refusals():
    with pytest.raises(ssm.InputError, match=r"a different Z.*large P1"):
        ssm.Switching([ssm.StateSpace(Z=Z, T=1, Q=1, H=1) for Z in (1, 2)], P).loglik([1.0, 2.0])
    trend = ssm.Switching([ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=np.eye(2), H=H) for H in (1, 2)], P)
    for call in trend.smooth, lambda y: trend.forecast(y, 1):
        with pytest.raises(ssm.UnidentifiedError, match="only 1 of the diffuse states"):
            call([1.0, np.nan])

"""The unscented and extended filters and smoothers, against a dense joint normal and against textbook recursions."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm
from ssm._engines.approximate import forward
from tests.oracles.approximate import textbook
from tests.oracles.dense import Dense

pytestmark = pytest.mark.parametrize("method", ["ukf", "ekf"])


# Any linear system of three states, two shocks and two series. Its matrices are parameters, so it compiles once.
def linear_transition(s, e, t, p):
    return (
        p[0] * s[0] + p[1] * s[1] + p[2] * s[2] + p[9] * e[0] + p[10] * e[1] + p[21],
        p[3] * s[0] + p[4] * s[1] + p[5] * s[2] + p[11] * e[0] + p[12] * e[1] + p[22],
        p[6] * s[0] + p[7] * s[1] + p[8] * s[2] + p[13] * e[0] + p[14] * e[1] + p[23],
    )


def linear_observation(s, t, p):
    return p[15] * s[0] + p[16] * s[1] + p[17] * s[2], p[18] * s[0] + p[19] * s[1] + p[20] * s[2]


def as_functions(*, T, R, Z, c, H, a1, P1, **more):
    params = np.concatenate([np.ravel(each) for each in (T, R, Z, c)])
    functions = {"transition": linear_transition, "observation": linear_observation}
    return ssm.Nonlinear(**functions, H=H, a1=a1, P1=P1, shocks=2, params=params, **more)


def arrays(seed=0, **changed):
    rng = np.random.default_rng(seed)
    T, R, Z, L, S = (rng.standard_normal(shape) for shape in [(3, 3), (3, 2), (2, 3), (2, 2), (3, 3)])
    plain = {"T": 0.4 * T, "R": R, "Z": Z, "c": rng.random(3), "H": L @ L.T, "a1": rng.random(3), "P1": S @ S.T}
    return plain | {name: np.array(value, float) for name, value in changed.items()}


def data(matrices, n=25, gaps=True):
    y = ssm.StateSpace(Q=np.eye(2), **matrices).simulate(n, seed=1).y
    if gaps:
        y[[0, 7, 8, n - 1]] = y[3, 0] = y[12, 1] = y[13, 0] = np.nan
    return y


def assert_same(found, truth, tolerance=1e-9):
    np.testing.assert_allclose(found.values, truth.values, rtol=0, atol=tolerance)
    np.testing.assert_allclose(found.cov, truth.cov, rtol=0, atol=tolerance)


CASES = {
    "plain": {},
    "known start": {"P1": np.zeros((3, 3))},
    "start of rank one": {"P1": np.outer([1, 2, -1], [1, 2, -1])},
    "one exact series": {"H": np.diag([0, 0.5])},
    "one noise for both": {"H": [[1, 2], [2, 4]]},
    "no noise": {"H": np.zeros((2, 2))},
    "a constant state": {"T": np.diag([1, 0.5, 0.9]), "R": [[0, 0], [1, 0], [1, 1]], "P1": np.diag([0, 1, 1])},
    "no shocks": {"R": np.zeros((3, 2)), "T": [[1, 1, 0], [0, 1, 0], [0, 0, -1]]},
    "a state that copies another": {"T": [[0.5, 0, 0.1], [1, 0, 0.2], [0, 0, 0.3]], "R": [[1, 0], [2, 0], [0, 1]]},
    "a series twice": {"Z": [[1, 1, 0], [2, 2, 0]], "H": np.zeros((2, 2))},
}


@pytest.mark.parametrize("case", CASES)
def test_a_linear_system_gives_the_kalman_filters_results(method, case):
    matrices = arrays(**CASES[case])
    y, system, exact = data(matrices), as_functions(**matrices), ssm.StateSpace(Q=np.eye(2), **matrices)
    assert system.loglik(y, method=method) == pytest.approx(exact.loglik(y), abs=1e-9)
    found, truth = system.filter(y, method=method), exact.filter(y)
    for name in "predicted", "filtered", "innovations":
        assert_same(getattr(found, name), getattr(truth, name))
    found, truth = system.smooth(y, method=method), exact.smooth(y)
    for name in "state", "signal", "obs_noise", "state_noise":
        assert_same(getattr(found, name), getattr(truth, name))
    assert found.loglik == pytest.approx(truth.loglik, abs=1e-9)
    if case == "plain":
        np.testing.assert_allclose(found.r, truth.r, atol=1e-9)
        np.testing.assert_allclose(found.N, truth.N, atol=1e-9)


def test_a_linear_system_against_the_joint_normal(method):
    matrices = arrays(3)
    y = data(matrices)
    dense = Dense(len(y), Q=np.eye(2), diffuse=np.zeros(3), **matrices)
    found, truth = as_functions(**matrices).smooth(y, method=method), dense.given(y)
    mean, cov = truth.path(dense.state)
    assert found.loglik == pytest.approx(truth.loglik, abs=1e-9)
    np.testing.assert_allclose(found.state.mean, mean, atol=1e-9)
    np.testing.assert_allclose(found.state.cov, cov, atol=1e-9)


def test_states_and_series_of_very_different_scales(method):
    plain, D, E = arrays(), np.array([1e-9, 1, 1e11]), np.array([1e7, 1e-8])
    scaled = {
        "T": D[:, None] * plain["T"] / D,
        "R": D[:, None] * plain["R"],
        "Z": E[:, None] * plain["Z"] / D,
        "H": np.outer(E, E) * plain["H"],
        "P1": np.outer(D, D) * plain["P1"],
    }
    y = data(plain)
    found = as_functions(**scaled, c=D * plain["c"], a1=D * plain["a1"]).smooth(y * E, method=method)
    truth = ssm.StateSpace(Q=np.eye(2), **plain).smooth(y)
    assert found.loglik + (~np.isnan(y) @ np.log(E)).sum() == pytest.approx(truth.loglik, abs=1e-9)
    np.testing.assert_allclose(found.state.mean / D, truth.state.mean, atol=1e-9)
    np.testing.assert_allclose(found.state.cov / np.outer(D, D), truth.state.cov, atol=1e-9)
    np.testing.assert_allclose(found.r * D, truth.r, atol=1e-9)


TREND = {"T": [[1, 1, 0], [0, 1, 0], [0, 0, 0.5]], "Z": [[1, 0, 1], [1, 0, 0]], "c": np.zeros(3)}


def test_a_vague_start_and_precise_data_keep_the_variances(method):
    """The variances differ by 1e20, which a filter on variances cannot hold. The limit is a diffuse start."""
    small = arrays(**TREND, R=[[1e-3, 0], [0, 1e-4], [1e-3, 1e-3]], H=1e-6 * np.eye(2), a1=np.zeros(3))
    y = data(small, gaps=False)
    found = as_functions(**small | {"P1": np.diag([1e14, 1e14, 1e-6])}).smooth(y, method=method)
    truth = ssm.StateSpace(Q=np.eye(2), **small | {"P1": np.diag([0, 0, 1e-6])}, diffuse=[True, True, False]).smooth(y)
    np.testing.assert_allclose(found.state.std, truth.state.std, rtol=1e-4)
    assert np.abs((found.state.mean - truth.state.mean) / truth.state.std).max() < 1e-2
    assert np.linalg.eigvalsh(found.state.cov).min() > 0


def test_a_level_far_from_zero(method):
    matrices = arrays(**TREND, a1=[5e6, 0, 0])
    y = data(matrices)
    truth = ssm.StateSpace(Q=np.eye(2), **matrices | {"a1": np.zeros(3)}).smooth(y - 5e6)
    found = as_functions(**matrices).smooth(y, method=method)
    assert found.loglik == pytest.approx(truth.loglik, abs=1e-6)
    np.testing.assert_allclose(found.state.cov, truth.state.cov, atol=1e-7)


def test_values_without_noise_that_are_determined(method):
    """A constraint that holds at zero, where only the terms that cancel give the size of rounding."""
    fixed = {"T": np.eye(3), "R": [[1, 0], [1, 0], [0, 1]], "c": np.zeros(3), "Z": [[1, -1, 0], [1, 0, 1]]}
    matrices = arrays(**fixed, H=np.diag([0, 1]))
    y = data(matrices, gaps=False)
    y[:, 0] = 0
    truth = ssm.StateSpace(Q=np.eye(2), **matrices).loglik(y)
    assert as_functions(**matrices).loglik(y, method=method) == pytest.approx(truth, abs=1e-9)
    y[9, 0] = 0.01
    with pytest.raises(ssm.NumericalError, match=r"y\[9\] is impossible"):
        as_functions(**matrices).loglik(y, method=method)


def test_a_start_one_step_before_the_data(method):
    matrices = arrays()
    y = data(matrices)[1:]
    found = as_functions(**matrices, lead_in=True).smooth(y, method=method)
    truth = ssm.StateSpace(Q=np.eye(2), **matrices).smooth(np.vstack([[np.nan] * 2, y]))
    assert found.loglik == pytest.approx(truth.loglik, abs=1e-9)
    np.testing.assert_allclose(found.state.cov, truth.state.cov[1:], atol=1e-9)


def test_long_data_goes_in_turns_and_keeps_its_labels(method, monkeypatch):
    matrices = arrays()
    y = pd.DataFrame(data(matrices), pd.period_range("2000", periods=25, freq="M"), ["a", "b"])
    system = as_functions(**matrices, state_names=["p", "q", "r"])
    whole = system.smooth(y, method=method)
    monkeypatch.setattr(forward, "_TURN", 3500)
    parts = system.smooth(y, method=method)
    assert parts.state.mean.equals(whole.state.mean)
    assert parts.signal.std.equals(whole.signal.std)
    assert parts.state.mean.index.equals(y.index)
    assert [*parts.state.mean.columns, *parts.signal.mean.columns] == ["p", "q", "r", "a", "b"]


def twisted(s, e, t, p):
    """The shocks enter nonlinearly."""
    return (
        0.8 * s[0] + np.sin(s[1]) + 0.3 * e[0] * np.exp(0.3 * s[1] + 0.2 * e[1]) + np.cos(1.2 * t),
        0.7 * s[1] - 0.3 * np.sin(s[0]) + 0.4 * e[1] + 0.1 * e[2] ** 2 + 0.2 * e[2],
    )


def curved(s, t, p):
    return s[0] ** 2 / 5 + s[1] + 0.01 * t, np.exp(s[1] / 2), s[0] * s[1]


def test_a_nonlinear_system_against_the_textbook(method):
    H = np.array([[0.3, 0.1, 0], [0.1, 0.2, 0], [0, 0, 1]])
    pieces = {"transition": twisted, "observation": curved, "H": H, "shocks": 3}
    pieces |= {"a1": [1, 0.2], "P1": [[0.5, 0.1], [0.1, 0.3]]}
    rng, state, y = np.random.default_rng(0), (1.0, 0.0), np.empty((60, 3))
    for t in range(60):
        y[t], state = rng.multivariate_normal(curved(state, t, ()), H), twisted(state, rng.standard_normal(3), t, ())
    y[rng.random(y.shape) < 0.25] = y[20:24] = np.nan
    system, (loglik, filtered, smoothed) = ssm.Nonlinear(**pieces), textbook(method, y, **pieces)
    assert system.loglik(y, method=method) == pytest.approx(loglik, abs=1e-8)
    assert_same(system.filter(y, method=method).filtered, ssm.Estimate(*filtered), 1e-8)
    assert_same(system.smooth(y, method=method).state, ssm.Estimate(*smoothed), 1e-8)


def glide(s, e, t, p):
    return s[0] + s[1] + 0.005 * e[0], s[1] + 0.01 * e[0], s[2] + s[3] + 0.005 * e[1], s[3] + 0.01 * e[1]


def bearing(s, t, p):
    return math.atan2(s[2], s[0] - math.cos(t / 3) * p[0])


def test_bearings_that_wrap_at_pi(method):
    """Half a turn takes the track to the other side of the observer, where nothing wraps."""
    start, P1, t = np.array([20, 0, 3, -0.1]), np.diag([4, 0.01, 4, 0.01]), np.arange(60)
    y = np.arctan2(3 - 0.1 * t, 20 - 5 * np.cos(t / 3)) + 0.02 * np.random.default_rng(0).standard_normal(60)
    pieces = {"transition": glide, "observation": bearing, "H": 0.02**2, "P1": P1, "shocks": 2}
    truth = ssm.Nonlinear(**pieces, a1=start, params=[5]).smooth(y, method=method)
    opposite = np.angle(-np.exp(1j * y))
    with pytest.warns(ssm.SSMWarning, match=r"wraps round at time \d+.*expected Nonlinear\(..., angles=\[0\]\)"):
        ssm.Nonlinear(**pieces, a1=-start, params=[-5]).loglik(opposite, method=method)
    system = ssm.Nonlinear(**pieces, a1=-start, params=[-5], angles=[0])
    for given in opposite, y + math.pi:
        found = system.smooth(given, method=method)
        assert found.loglik == pytest.approx(truth.loglik, abs=1e-7)
        np.testing.assert_allclose(found.state.mean, -truth.state.mean, atol=1e-7)
        assert_same(found.obs_noise, truth.obs_noise, 1e-8)
        assert np.abs(system.filter(given, method=method).innovations.mean).max() < 0.2


def still(s, e, t, p):
    return s[0]


def awkward(s, t, p):
    x = s[0]
    if p[0] == 0:
        return math.sin(2 * math.pi * x)
    if p[0] == 1:
        return math.exp(-((x - 0.5) ** 2))
    if p[0] == 2:
        return math.log(x)
    if p[0] == 3:
        return 2 * x + (5.0 if x > 0 else 0.0)
    if p[0] == 4:
        return math.sin(x - 1e6)
    if x > 3:
        raise ValueError("too large")
    return x**2


def one_step(case, mean, variance):
    return ssm.Nonlinear(transition=still, observation=awkward, H=1, a1=mean, P1=variance, shocks=0, params=[case])


def test_moments_of_one_step(method):
    """The unscented mean of a square is exact. The tangent is right however vague the state, and beside a jump."""
    if method == "ukf":
        assert -one_step(5, 1, 0.3).filter([0], method=method).innovations.mean[0, 0] == pytest.approx(1.3, rel=1e-14)
        return
    cases = [
        (0, 0.0, 16.0, 0, 2 * math.pi),
        (1, 0.0, 1e8, math.exp(-0.25), math.exp(-0.25)),
        (2, 1e-3, 1e4, math.log(1e-3), 1e3),
        (3, 0.0, 1.0, 0, 2),
        (3, 1e-4, 1.0, 5.0002, 2),
        (4, 1e6, 1.0, 0, 1),
    ]
    for case, mean, variance, value, slope in cases:
        truth = stats.norm.logpdf(0.7, value, math.sqrt(1 + slope**2 * variance))
        assert one_step(case, mean, variance).loglik([0.7], method=method) == pytest.approx(truth, abs=1e-7)


def test_a_function_that_fails_is_named_with_its_time_and_state(method):
    with pytest.raises(ssm.NumericalError, match=r"observation gave \(nan\) at time 1, for the state \(-1\)"):
        one_step(2, -1, 0.1).loglik([np.nan, 1], method=method)
    with pytest.raises(ValueError, match=r"too large.*in observation, at time 0"):
        one_step(5, 4, 0.1).loglik([1], method=method)
    if method == "ukf":
        with pytest.raises(ssm.NumericalError, match=r"1.7 standard deviations.*method='ekf'"):
            one_step(2, 1, 1).loglik([1], method=method)
        assert math.isfinite(one_step(2, 1, 1).loglik([1], method="ekf"))
    with pytest.raises(ssm.NumericalError, match="overflowed by time"):
        as_functions(**arrays(T=50 * np.eye(3))).filter(np.full((200, 2), np.nan), method=method)


def drawing(s, e, t, p):
    return s[0] + np.random.normal()  # noqa: NPY002


def test_what_the_filters_cannot_take(method):
    with pytest.raises(ssm.InputError, match=r"transition makes random draws of its own.*particle_filter"):
        ssm.Nonlinear(transition=drawing, observation=awkward, H=1, a1=0, P1=1, params=[0]).loglik([1], method=method)
    with pytest.raises(ssm.InputError, match="only a log_density; expected observation= and H="):
        ssm.Nonlinear(transition=still, log_density=lambda y, s, t, p: 0.0, a1=0, P1=1).filter([1], method=method)
    with pytest.raises(ssm.InputError, match="expected one of 'ukf', 'ekf'"):
        one_step(0, 0, 1).smooth([1], method=method.upper())
    with pytest.raises(ssm.InputError, match="y has 2 series"):
        one_step(0, 0, 1).loglik(np.ones((3, 2)), method=method)

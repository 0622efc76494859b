"""Peers, published values, and the systems that break a plain Kalman filter."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import ssm
from ssm._engines.kalman import general, scalar
from tests.oracles.dense import Dense
from tests.oracles.systems import random_data, random_system

NILE = ssm.StateSpace(Z=1, T=1, H=15099, Q=1469.1)


def test_nile():
    flow = ssm.datasets.load("nile")["flow"]
    assert NILE.loglik(flow) == pytest.approx(-633.46456, abs=1e-5)
    state = NILE.smooth(flow).state
    np.testing.assert_allclose(state.mean.loc[[1871, 1970]].squeeze(), [1111.66832, 798.37029], atol=1e-5)
    np.testing.assert_allclose(state.cov[[0, -1], 0, 0], 4032.15794, atol=1e-5)
    forecast = NILE.forecast(flow, 2).state
    assert list(forecast.mean.index) == [1971, 1972]
    assert forecast.cov[0].item() == pytest.approx(5501.25794, abs=1e-5)
    lower, upper = state.interval(0.9)
    np.testing.assert_allclose(upper - lower, 2 * 1.6448536269514722 * state.std)


@pytest.mark.parametrize("seed", range(12))
def test_statsmodels_agrees(seed):
    """Long series, so that delta is folded in. Its smoother is not trusted with both features at once."""
    rng, n, varying = np.random.default_rng(seed), 150, seed % 2
    a = random_system(rng, n, 2, 4, 3, varying=varying, noise="full", diffuse=0.6 * (1 - varying))
    system = ssm.StateSpace(**(a | {"P1": np.eye(4)}))
    y = system.simulate(n, seed).y
    y[rng.random(y.shape) < 0.2] = np.nan
    peer = KalmanSmoother(2, 4, 3, tolerance=0)
    peer.bind(y.copy())
    names = {"Z": "design", "T": "transition", "R": "selection", "Q": "state_cov", "H": "obs_cov"}
    for ours, theirs in (names | {"d": "obs_intercept", "c": "state_intercept"}).items():
        peer[theirs] = np.moveaxis(a[ours], 0, -1) if varying else a[ours]
    start = Initialization(4)
    for j, diffuse in enumerate(a["diffuse"]):
        start.set(j, "diffuse") if diffuse else start.set(j, "known", constant=a["a1"][[j]], stationary_cov=[[1.0]])
    peer.initialize(start)
    theirs, ours = peer.smooth(), system.smooth(y)
    assert ours.loglik == pytest.approx(theirs.llf, abs=1e-7)
    np.testing.assert_allclose(ours.state.mean, theirs.smoothed_state.T, atol=1e-7)
    np.testing.assert_allclose(ours.state.cov[10:], theirs.smoothed_state_cov.T[10:], atol=1e-7)
    np.testing.assert_allclose(ours.state_noise.mean, theirs.smoothed_state_disturbance.T, atol=1e-7)
    np.testing.assert_allclose(system.filter(y).filtered.mean[10:], theirs.filtered_state.T[10:], atol=1e-7)


@pytest.mark.parametrize("arrays", [{"T": 1, "Q": 0.01}, {"T": -0.9, "Q": 3, "c": 2, "d": np.arange(3000.0)[:, None]}])
def test_the_scalar_path_and_its_steady_state_equal_the_general_path(arrays):
    system = ssm.StateSpace(Z=0.7, H=2, **arrays)
    y = system.simulate(3000, seed=1).y
    y[:3] = y[1500:1510] = y[2500] = np.nan
    fast, slow = (path.smooth(system._system.matrices, y) for path in (scalar, general))
    noise = general.smooth(system._system.matrices, y, states=False)
    slow = slow._replace(u=noise.u, D=noise.D, shock=noise.shock)
    for got, expected in zip((*fast[:7], *fast.state), (*slow[:7], *slow.state), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-10, atol=1e-10)


def test_a_variance_that_cycles_is_not_taken_for_steady():
    system = ssm.StateSpace(
        Z=[1, 0, 0], T=linalg.block_diag(0.5, [[0, 1], [-1, 0]]), Q=np.diag([1, 0, 0]), H=1, P1=np.diag([1, 2, 3])
    )
    np.testing.assert_allclose(system.filter(np.zeros(200)).predicted.cov[:, 1, 1], np.resize([2, 3], 200))


def test_default_starts():
    T = linalg.block_diag([[0.5, 0.3], [1, 0]], [[1, 1], [0, 1]], 0.2, [[0, 1], [-1, 0]])
    T[4, 2] = 1  # Stable, but driven by the trend.
    system = ssm.StateSpace(Z=np.ones(7), T=T, Q=np.eye(7), H=1, c=[1, 0, 0, 0, 0, 0, 0])
    assert system.diffuse.tolist() == [False] * 2 + [True] * 5
    np.testing.assert_allclose(system.a1[:2], 5)
    np.testing.assert_allclose(system.P1[:2, :2], linalg.solve_discrete_lyapunov(T[:2, :2], np.eye(2)), rtol=1e-12)
    assert ssm.StateSpace(Z=1, T=1 - 1e-8, Q=1, H=1).P1.item() == pytest.approx(5e7, rel=1e-7)
    assert not ssm.StateSpace(Z=1, T=1, Q=1, H=1, P1=4).diffuse.any()


@pytest.mark.parametrize("unit", [1e-100, 1e-9, 1e9, 1e100])
@pytest.mark.parametrize("m", [1, 2])
def test_other_units_and_a_shift_give_the_same_answer(unit, m):
    def system(s):
        return ssm.StateSpace(Z=np.eye(1, m), T=np.triu(np.ones((m, m))), Q=s * s * np.eye(m), H=3 * s * s)

    y = system(1).simulate(300, seed=1).y
    plain, scaled = system(1).smooth(y), system(unit).smooth(unit * (y + 1e5))
    assert scaled.loglik == pytest.approx(plain.loglik - (300 - m) * np.log(unit), abs=1e-7)
    np.testing.assert_allclose(scaled.signal.mean / unit - 1e5, plain.signal.mean, atol=1e-8)
    np.testing.assert_allclose(scaled.state.cov / unit**2, plain.state.cov, atol=1e-10)


def exact_regression(X, y):
    with mpmath.workdps(80):
        X, y = mpmath.matrix(X.tolist()), mpmath.matrix(y.tolist())
        inverse = (X.T * X) ** -1
        beta = inverse * (X.T * y)
        loglik = (
            -(len(y) * mpmath.log(2 * mpmath.pi) + mpmath.norm(y - X * beta) ** 2 - mpmath.log(mpmath.det(inverse))) / 2
        )
        return np.array(beta.tolist(), float)[:, 0], np.array(inverse.tolist(), float), float(loglik)


TIME = np.arange(400.0)
DESIGNS = {
    "slow waves": [TIME**0, TIME, *(f(2 * np.pi * j * TIME / 365.25) for j in (1, 2, 3) for f in (np.cos, np.sin))],
    "wild units": [TIME**0, 1e9 * (2 + np.sin(TIME)), 1e-9 * np.cos(TIME)],
    "tiny at first": [TIME**0, np.exp(np.minimum(TIME, 200) / 10 - 20)],
    "late": [TIME**0, TIME > 390, TIME == 5],
}


@pytest.mark.parametrize("name", DESIGNS)
def test_nearly_collinear_first_observations(name):
    X = np.column_stack(DESIGNS[name]).astype(float)
    y, k = np.random.default_rng(0).normal(size=400), X.shape[1]
    beta, cov, loglik = exact_regression(X, y)
    result, sd = ssm.StateSpace(Z=X[:, None], T=np.eye(k), Q=np.zeros((k, k)), H=1).smooth(y), np.sqrt(np.diag(cov))
    assert result.loglik == pytest.approx(loglik, abs=1e-8)
    assert np.abs((result.state.mean - beta) / sd).max() < 1e-8
    assert np.abs((result.state.cov - cov) / np.outer(sd, sd)).max() < 1e-8


@pytest.mark.parametrize("H", [0, 1e-30, 1e-14])
def test_no_noise_and_shocks_of_low_rank(H):
    arrays = {"Z": [[1, 0, 1]], "T": [[1, 1, 0], [0, 1, 0], [0, 0, -1]], "Q": np.outer([0, 1, 2], [0, 1, 2])}
    system = ssm.StateSpace(H=H, **arrays)
    y = system.simulate(25, seed=1).y
    result, draws = system.smooth(y), system.sample(y, 50, seed=1)
    truth = Dense(25, H=[[H]], R=np.eye(3), a1=np.zeros(3), P1=np.zeros((3, 3)), diffuse=[1, 1, 1], **arrays).given(y)
    assert result.loglik == pytest.approx(truth.loglik, abs=1e-8)
    np.testing.assert_allclose(result.signal.mean, y, atol=1e-9)
    np.testing.assert_allclose(draws.signal - y, 0, atol=1e-6)
    for path in result.state, result.state_noise, system.filter(y).filtered:
        assert np.linalg.eigvalsh(path.cov[3:]).min() > -1e-10
        assert not np.isnan(path.std).any()


@pytest.mark.parametrize("H", [np.zeros((2, 2)), np.outer([1, 0.3], [1, 0.3])])
def test_a_series_that_repeats_another_adds_nothing_unless_it_differs(H):
    dynamics = {"T": [[1, 1], [0, 0.6]], "Q": np.eye(2)}
    one, two = (
        ssm.StateSpace(Z=[0.7, 0.1], H=H[0, 0], **dynamics),
        ssm.StateSpace(Z=np.outer([1, 0.3], [0.7, 0.1]), H=H, **dynamics),
    )
    y = one.simulate(200, seed=1).y * [1, 0.3]
    assert two.loglik(y) == pytest.approx(one.loglik(y[:, 0]), abs=1e-9)
    y[57, 1] += 0.01
    with pytest.raises(ssm.NumericalError, match=r"y\[57\] is impossible"):
        two.loglik(y)


def precise_smoothed_variances(T, Q, H, P1, missing):
    """Rauch, Tung and Striebel's recursion at 120 digits, observing the first state."""
    with mpmath.workdps(120):
        T, Q, P, steps = *(mpmath.matrix(np.array(x, float).tolist()) for x in (T, Q, P1)), []
        for gap in missing:
            filtered = P if gap else P - P[:, 0] * P[0, :] / (P[0, 0] + H)
            P = T * filtered * T.T + Q
            steps.append((filtered, P))
        V, out = P, []
        for filtered, P in reversed(steps):
            J = filtered * T.T * P**-1
            V = filtered + J * (V - P) * J.T
            out.append(V.tolist())
    return np.array(out[::-1], float)


@pytest.mark.parametrize(
    ("H", "Q", "P1", "missing", "tolerance"),
    [
        (1, [0.1, 0.1], None, [(40, 1500)], 1e-7),
        (1, [0, 0.1], None, [(0, 1000), (1030, 1500)], 1e-7),
        (1, [0.1, 0.1], None, [(1, 700), (1200, 1540)], 1e-7),
        (1e-5, [1e-4, 1e-6], 1e7, [], 1e-3),  # The filter itself keeps only four digits of 1e-5 beside 1e7.
    ],
)
def test_smoothed_variances_survive_long_gaps_and_vague_priors(H, Q, P1, missing, tolerance):
    T, y = [[1, 1], [0, 1]], np.random.default_rng(0).normal(size=1540 if missing else 50)
    for start, stop in missing:
        y[start:stop] = np.nan
    cov = ssm.StateSpace(Z=[1, 0], T=T, Q=np.diag(Q), H=H, P1=P1 and P1 * np.eye(2)).smooth(y).state.cov
    exact = precise_smoothed_variances(T, np.diag(Q), H, (P1 or 1e40) * np.eye(2), np.isnan(y))
    sd = np.sqrt(np.diagonal(exact, 0, 1, 2))
    assert np.abs((cov - exact) / (sd[:, :, None] * sd[:, None, :])).max() < tolerance


def test_a_singular_H_whose_first_rows_nearly_repeat():
    rng, root = np.random.default_rng(0), np.array([[1, 0], [1, 1e-4], [0, 1]])
    arrays = random_system(rng, 12, 3, 3, 3, varying=0, noise="full", diffuse=1) | {"H": root @ root.T}
    dense, y = random_data(rng, 12, arrays, missing=0)
    y[::3, 2] = np.nan
    result, truth = ssm.StateSpace(**arrays).smooth(y), dense.given(y)
    for name in "state", "obs_noise":
        np.testing.assert_allclose(getattr(result, name).cov, truth.path(getattr(dense, name))[1], atol=1e-10)


def test_a_path_with_no_noise_at_all():
    system = ssm.StateSpace(Z=[1, 0.3], T=[[0.8, 0.6], [-0.6, 0.8]], Q=np.zeros((2, 2)), H=0, P1=np.eye(2))
    path = system.simulate(100, seed=1)
    assert system.loglik(path.y) == pytest.approx(system.loglik(path.y[:2]), abs=1e-9)
    np.testing.assert_allclose(system.smooth(path.y).state.mean, path.state, atol=1e-9)


def test_an_explosive_system_stays_accurate_over_a_long_series():
    T, y = np.array([[1.5, 1], [-0.3, 1.2]]), np.random.default_rng(0).normal(size=5000)
    system = ssm.StateSpace(Z=[1, 0], T=T, Q=np.eye(2), H=1)
    steady = linalg.solve_discrete_are(T.T, np.eye(2, 1), np.eye(2), np.eye(1))
    np.testing.assert_allclose(system.filter(y).predicted.cov[-1], steady, rtol=1e-10)
    assert np.abs(system.sample(y, 4, seed=1).state).max() < 50


def test_unidentified_states_are_named():
    x = np.random.default_rng(0).normal(size=(50, 2))
    Z = np.column_stack([np.ones(50), x, 0.1 * x[:, 0] - 3 * x[:, 1]])[:, None]
    system = ssm.StateSpace(Z=Z, T=np.eye(4), Q=np.diag([1, 0, 0, 0]), H=1, state_names=["level", "a", "b", "c"])
    for method in system.loglik, system.smooth, lambda y: system.sample(y, 1):
        with pytest.raises(ssm.UnidentifiedError, match=r"states: a, b, c\. "):
            method(x[:, 0])
    with pytest.warns(ssm.SSMWarning, match="a, b, c"):
        assert np.isinf(system.filter(x[:, 0]).filtered.std[-1]).tolist() == [False, True, True, True]
    with pytest.raises(ssm.UnidentifiedError, match="states: state_1"):
        ssm.StateSpace(Z=np.eye(2), T=np.eye(2), Q=np.eye(2), H=np.eye(2)).loglik(x * [1, np.nan])
    with pytest.raises(ssm.UnidentifiedError, match="state_0"):
        NILE.loglik([np.nan] * 3)


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (pd.Index([10, 15, 20, 25]), [30, 35]),
        (pd.period_range("2000Q2", periods=4, freq="Q"), pd.period_range("2001Q2", periods=2, freq="Q")),
        (
            pd.to_datetime(["2024-01-04", "2024-01-05", "2024-01-08", "2024-01-09"]),
            pd.to_datetime(["2024-01-10", "2024-01-11"]),
        ),
        (
            pd.to_datetime(["2024-01-01", "2024-02-01", "2024-03-01", "2024-04-01"]),
            pd.to_datetime(["2024-05-01", "2024-06-01"]),
        ),
        (pd.to_datetime(["2024-01-02", "2024-01-03", "2024-01-17", "2024-01-18"]), None),
        (pd.period_range("2000-01", periods=4, freq="2M"), pd.period_range("2000-09", periods=2, freq="2M")),
        (pd.Index([100, 150, 200, 250], dtype="uint8"), [300, 350]),
        (pd.to_timedelta([0, 1, 2, 3], "h"), pd.to_timedelta([4, 5], "h")),
        (pd.Index(pd.date_range("2020-02-26", periods=4).date), pd.date_range("2020-03-01", periods=2).date),
        (pd.Index(list("abcd")), None),
    ],
)
def test_forecasts_continue_a_regular_index_or_ask_for_one(index, following):
    y = pd.Series([1.0, 3, 2, 4], index)
    if following is None:
        with pytest.raises(ssm.InputError, match="expected index="):
            NILE.forecast(y, 2)
    mean = NILE.forecast(y, 2, index=None if following is not None else ["x", "y"]).obs.mean
    assert list(mean.index) == list(["x", "y"] if following is None else following)
    np.testing.assert_array_equal(mean, NILE.forecast(y.to_numpy(), 2).obs.mean)


@pytest.mark.parametrize("seed", [73, 321, 412, 587, 787])
def test_the_first_smoothed_variance_beside_a_root_near_one_equals_the_information_filter(seed):
    """In these systems P - P N P is a few times further off than its error estimate."""
    rng, information = np.random.default_rng(seed), np.zeros((3, 3))
    T, Z = rng.normal(size=(3, 3)), rng.normal(size=(2, 3))
    T *= 0.9999 / np.abs(np.linalg.eigvals(T)).max()
    system = ssm.StateSpace(Z=Z, T=T, Q=10 * np.eye(3), H=0.1 * np.eye(2))
    for _ in range(300):
        information = Z.T @ Z / 0.1 + T.T @ np.linalg.solve(np.eye(3) + 10 * information, information) @ T
    expected = np.linalg.inv(np.linalg.inv(system.P1) + information)
    np.testing.assert_allclose(system.smooth(np.zeros((300, 2))).state.cov[0].diagonal(), expected.diagonal(), 1e-8)

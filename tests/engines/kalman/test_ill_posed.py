"""Data that determines too little, barely enough, or contradicts the system."""

import mpmath
import numpy as np
import pytest
from scipy import stats

import ssm

DAYS = np.arange(140)
CLOSED = DAYS % 7 == 6


def shop(seed=0):
    rng = np.random.default_rng(seed)
    y = 50 + rng.normal(size=140).cumsum() + np.resize([0, 1, 4, 4, 8, 11, 0], 140) + rng.normal(size=140)
    return np.where(CLOSED, np.nan, y)


def weekly(kind="dummy"):
    model = ssm.Structural(ssm.Level(), ssm.Seasonal(7, kind=kind, stochastic=False))
    return model.system({"var_irregular": 1, "var_level": 0.5})


def test_a_closed_day_is_as_if_each_open_day_had_a_dummy():
    y, dummies = shop(), np.eye(7)[np.arange(147) % 7, 1:6]
    fit = ssm.Structural(ssm.Level(), ssm.Seasonal(7, stochastic=False)).fit(y)
    other = ssm.Structural(ssm.Level(), ssm.Regression()).fit(y, dummies[:140])
    assert fit.params == pytest.approx(other.params, rel=1e-3)
    ahead, expected = fit.forecast(7).obs, other.forecast(7, dummies[140:]).obs
    np.testing.assert_allclose(ahead.mean[:6], expected.mean[:6], rtol=1e-4)
    np.testing.assert_allclose(ahead.std, [*expected.std[:6], [np.inf]], rtol=1e-3)
    assert np.isinf(fit.components()["level"].std).all()


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_regressors_of_any_scale_stay_determined(scale):
    x = np.column_stack([np.random.default_rng(1).normal(size=140), 1000 + np.sqrt(DAYS)])
    held = {"var_irregular": 1, "var_level": 0.5}
    model = ssm.Structural(ssm.Level(), ssm.Seasonal(7, kind="trigonometric", stochastic=False), ssm.Regression())
    dummies = np.column_stack([x, np.eye(7)[DAYS % 7, 1:6]])
    expected = ssm.Structural(ssm.Level(), ssm.Regression()).fit(shop(), dummies, fixed=held).coefficients
    np.testing.assert_allclose(model.fit(shop(), scale * x, fixed=held).coefficients * scale, expected[:2], rtol=1e-6)


def test_online_learns_the_day_once_it_opens():
    y, system = np.append(shop(), np.arange(50.0, 57)), weekly()
    live = system.online()
    for chunk in np.split(y[:140], [3, 50, 139]):
        live.update(chunk)
    assert np.isinf(live.forecast(7).obs.std[:, 0]).tolist() == [False] * 6 + [True]
    assert live.update(y[140:]).loglik == pytest.approx(system.loglik(y), abs=1e-8)
    np.testing.assert_allclose(live.forecast(7).obs.std, system.forecast(y, 7).obs.std, rtol=1e-9)
    assert np.isfinite(live.forecast(7).obs.std).all()


def test_rounded_waves_do_not_come_to_reveal_a_closed_day():
    y = np.tile(shop(), 2000)
    waves, dummies = (weekly(kind).forecast(y, 7).obs for kind in ("trigonometric", "dummy"))
    np.testing.assert_allclose(waves.std, dummies.std, rtol=1e-8)
    np.testing.assert_allclose(waves.mean[:6], dummies.mean[:6], rtol=1e-8)


def test_gaps_do_not_excuse_collinear_regressors_or_too_little_data():
    y, model = shop(), ssm.Structural(ssm.Level(), ssm.Regression())
    x = np.random.default_rng(1).normal(size=140)
    with pytest.raises(ssm.UnidentifiedError, match="x1, x2"):
        model.fit(y, np.column_stack([x, np.where(CLOSED, 0, 2 * x)]))
    with pytest.raises(ssm.UnidentifiedError, match="too few observations"):
        weekly().forecast(y[:4], 14)


def test_an_event_that_is_still_to_come_blocks_only_the_forecasts_that_it_enters():
    Z = np.column_stack([np.ones(8), np.arange(8) >= 7])[:, None]
    ahead = ssm.StateSpace(Z=Z, T=np.eye(2), Q=np.diag([1, 0]), H=1).forecast(np.arange(6.0), 2).obs
    expected = ssm.StateSpace(Z=1, T=1, Q=1, H=1).forecast(np.arange(6.0), 1).obs
    np.testing.assert_allclose(ahead.std, [expected.std[0], [np.inf]])


def waves(period, harmonics):
    model = ssm.Structural(ssm.Level(stochastic=False), ssm.Seasonal(period, harmonics=harmonics, stochastic=False))
    return model.system({"var_irregular": 1})


def precise_regression(period, harmonics, y):
    """The diffuse log-likelihood; and the mean and sd of the curve in the middle and after the end. At 80 digits."""
    with mpmath.workdps(80):
        n, turns = len(y), [2 * mpmath.pi * (j + 1) / period for j in range(harmonics)]
        rows = [[1] + [f(turn * t) for turn in turns for f in (mpmath.cos, mpmath.sin)] for t in range(n + 1)]
        X, y = mpmath.matrix(rows[:n]), mpmath.matrix(y.tolist())
        cov = (X.T * X) ** -1
        b = cov * (X.T * y)
        loglik = -(n * mpmath.log(2 * mpmath.pi) - mpmath.log(mpmath.det(cov)) + mpmath.norm(y - X * b) ** 2) / 2
        at = [mpmath.matrix(rows[t]) for t in (n // 2, n)]
        return float(loglik), np.array([[(x.T * b)[0], mpmath.sqrt((x.T * cov * x)[0])] for x in at], float)


@pytest.mark.parametrize(("period", "harmonics", "n"), [(365.25, 5, 90), (8766, 2, 200), (525_960, 1, 1000)])
def test_a_small_part_of_a_long_period(period, harmonics, n):
    y, system = 100 + np.random.default_rng(0).normal(size=n), waves(period, harmonics)
    loglik, expected = precise_regression(period, harmonics, y)
    assert system.loglik(y) == pytest.approx(loglik, abs=1e-5)
    middle, ahead = system.smooth(y).signal, system.forecast(y, 1).signal
    got = [[middle.mean[n // 2, 0], middle.std[n // 2, 0]], [ahead.mean[0, 0], ahead.std[0, 0]]]
    np.testing.assert_allclose(got, expected, rtol=1e-5)


def test_too_small_a_part_is_named_and_the_advice_works():
    y = np.random.default_rng(0).normal(size=400)
    for method in waves(365.25, 10).loglik, waves(365.25, 10).smooth, lambda y: waves(365.25, 10).forecast(y, 1):
        with pytest.raises(ssm.UnidentifiedError, match=r"level, seasonal_cos_1, .* fewer harmonics"):
            method(y[:90])
    with pytest.warns(ssm.SSMWarning, match="level, seasonal_cos_1, .* covariances"):
        waves(365.25, 5).smooth(y[:60])
    assert np.isfinite([waves(365.25, 2).loglik(y[:90]), waves(365.25, 10).loglik(y)]).all()


def test_online_does_not_restart_from_nearly_collinear_states():
    y, system = np.random.default_rng(0).normal(size=4000), waves(8766, 4)
    live = system.online()
    for chunk in np.split(y, 8):
        result = live.update(chunk)
    assert result.loglik == pytest.approx(system.loglik(y), abs=1e-4)


def test_a_long_period_needs_few_harmonics():
    with pytest.raises(ssm.InputError, match="expected harmonics="):
        ssm.Seasonal(8766)
    assert len(waves(8766, 3).state_names) == 7


def require_impossible(system, y, t):
    y = y.copy()
    y[t, -1] += 0.01
    with pytest.raises(ssm.NumericalError, match=rf"y\[{t}\] is impossible"):
        system.loglik(y)


@pytest.mark.parametrize("closeness", [1, 1e-2, 1e-3])
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("noise", ["H of low rank", "Q of low rank", "more series than states", "none"])
def test_singular_noise_takes_its_own_data_and_no_other(noise, seed, closeness):
    """The first two series are nearly the same, which magnifies rounding errors in the third."""
    rng = np.random.default_rng(seed)
    Z, T, S, root = rng.normal(size=(3, 2)), rng.normal(size=(2, 2)), rng.normal(size=(2, 2)), np.zeros((3, 1))
    Z[1], T = 2 * Z[0] + closeness * Z[0, ::-1] * [1, -1], 0.9 * T / np.abs(np.linalg.eigvals(T)).max()
    if noise == "H of low rank":
        root, Z = Z, Z @ rng.normal(size=(2, 2))
    S = S[:, : {"Q of low rank": 1, "none": 0}.get(noise, 2)]
    state, y = rng.normal(size=2), np.empty((60, 3))
    for t in range(60):
        y[t] = Z @ state + root @ rng.normal(size=root.shape[1])
        state = T @ state + S @ rng.normal(size=S.shape[1])
    system = ssm.StateSpace(Z=Z, T=T, Q=S @ S.T, H=root @ root.T, P1=np.eye(2))
    assert np.isfinite(system.loglik(y))
    if noise != "H of low rank":  # The first time gives the state away, and then each shock's worth of series counts.
        states, rank = np.linalg.solve(Z[:2], y[:, :2].T).T, S.shape[1]
        expected = stats.multivariate_normal(cov=Z[:2] @ Z[:2].T, allow_singular=True).logpdf(y[0, :2])
        if rank:
            shocks = np.linalg.lstsq(S, (states[1:] - states[:-1] @ T.T).T)[0]
            expected += stats.norm.logpdf(shocks).sum() - 59 * np.linalg.slogdet(Z[:rank] @ S)[1]
        assert system.loglik(y) == pytest.approx(expected, rel=1e-4, abs=1e-3)
    for t in 0, 40:
        require_impossible(system, y, t)


def test_smoothing_is_stable_when_the_first_series_alone_is_not_invertible():
    """Both series are moving averages of one shock, and the first has its root inside the unit circle."""
    system = ssm.StateSpace(Z=[[1, 3], [1, 0.2]], T=[[0, 0], [1, 0]], R=[[1], [0]], Q=1, H=np.zeros((2, 2)))
    path = system.simulate(100, seed=1)
    smoothed = system.smooth(path.y).state
    np.testing.assert_allclose(smoothed.mean, path.state, atol=1e-9)
    np.testing.assert_allclose(smoothed.cov, 0, atol=1e-9)
    np.testing.assert_allclose(system.sample(path.y, 1, seed=1).state[0], path.state, atol=1e-6)


@pytest.mark.parametrize("m", [1, 2])
def test_shocks_that_cancel_leave_no_noise(m):
    root = np.array([0.7, 1.3])
    R = np.outer(np.arange(1, m + 1), [0.3 * root[1], -0.3 * root[0]])
    system = ssm.StateSpace(Z=np.eye(1, m), T=np.eye(m), R=R, Q=np.outer(root, root), H=0, P1=np.eye(m))
    assert system.loglik(np.full(5, 2.0)) == pytest.approx(stats.norm.logpdf(2))
    require_impossible(system, np.full((5, 1), 2.0), 3)


def test_a_vague_start_does_not_make_small_noise_look_like_none():
    y = 1e-4 * np.random.default_rng(0).normal(size=50).cumsum().cumsum()
    system = ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=np.diag([0, 1e-8]), H=0, P1=1e3 * np.eye(2))
    expected = stats.norm.logpdf(np.diff(y, 2), scale=1e-4).sum() + 2 * stats.norm.logpdf(0, scale=np.sqrt(1e3))
    assert system.loglik(y) == pytest.approx(expected, abs=1e-3)

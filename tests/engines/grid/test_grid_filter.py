"""`grid_filter` against closed forms, the Kalman filter and the tests' own integration."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import ssm
from ssm._core.systems import system_of
from ssm._engines.grid import engine, even, moving, questions
from ssm._engines.grid.problem import Problem
from tests.oracles import deep_grid, hard_cases, leverage

SP500 = 100 * np.diff(np.log(ssm.datasets.load("sp500")["close"].to_numpy()))
SP500 -= SP500.mean()
KINDS = "predicted", "filtered", "smoothed"


def level(**changes):
    return ssm.StateSpace(**({"Z": 1, "T": 1, "Q": 1, "H": 1} | changes))


def with_family(family, **arguments):
    return ssm.StateSpace(**({"Z": 1, "T": 1} | arguments), family=family)


@pytest.mark.parametrize(
    ("model", "params", "loglik"),
    [
        (ssm.StochasticVolatility(), (-0.2, 0.985, 0.17), -3433.02263),
        (ssm.StochasticVolatility("t"), (-0.2, 0.985, 0.17, 10), -3425.29164),
        (ssm.StochasticVolatility(leverage=True), (-0.1, 0.975, 0.23, -0.75), -3365.64979),
    ],
)
def test_volatility_of_the_sp500(model, params, loglik):
    names = "mu", "phi", "sigma_eta", "rho" if params[-1] < 0 else "nu"
    result = ssm.grid_filter(model.system(dict(zip(names, params, strict=False))), SP500)
    assert result.loglik == pytest.approx(loglik, abs=5e-6)
    assert result.loglik_error < 1e-6


def test_boat_race():
    wins = ssm.datasets.load("boat_race")["cambridge_win"]
    result = ssm.grid_filter(with_family(ssm.Bernoulli(), d=0.5, T=0.9, Q=0.05), wins)
    assert result.loglik == pytest.approx(-108.81732, abs=5e-6)
    means = result.signal.mean.loc[[1829, 1930, 1982, 2015], "cambridge_win"]
    np.testing.assert_allclose(means, [0.43751, 1.03498, -0.35258, 0.04018], atol=5e-6)
    assert result.filtered.quantile(0.3).index.equals(wins.index)


GAUSSIAN = {
    "tiny shocks": ({"Q": 1e-12}, None),
    "some steps without a shock": ({"Q": (np.arange(30) % 3 == 0)[:, None, None] * 1.0}, None),
    "an outlier of 300 sd": ({}, (15, 300)),
    "a jump without shocks": ({"Q": 0}, (slice(15, None), 30)),
    "far from zero": ({}, (slice(None), 1e7)),
    "far from the prior": ({"T": 0.9}, (slice(None), 100)),
    "a known start": ({"a1": 2, "P1": 0}, None),
    "known throughout": ({"a1": 2, "P1": 0, "Q": 0, "T": 0.9, "c": 1}, None),
    "explosive": ({"T": 1.5, "P1": 1}, None),
    "alternating": ({"T": -1, "diffuse": True}, None),
    "a gap at a diffuse start": ({"T": 0.5, "c": 1, "diffuse": True}, (slice(5), np.nan)),
    "no loading at a diffuse start": ({"Z": (np.arange(30) > 3)[:, None, None] * 1.0}, None),
    "correlated with the shock": ({"T": 0.9, "G": 0.7}, (7, np.nan)),
    "sharp": ({"H": 1e-10}, None),
    "exact": ({"H": 0}, (7, np.nan)),
    "tiny units": ({"H": 1e-18, "Q": 1e-18}, None),
    "three series": ({"Z": [[1], [-2], [0]], "H": np.eye(3) + 0.4}, ((slice(0, 30, 3), 1), np.nan)),
}


@pytest.mark.parametrize("name", GAUSSIAN)
def test_it_is_the_kalman_filter_under_gaussian_noise(name):
    changes, trouble = GAUSSIAN[name]
    system = level(**changes)
    y = system.simulate(30, seed=1).y
    if trouble:
        y[trouble[0]] += trouble[1]
    ours, forward, back = ssm.grid_filter(system, y), system.filter(y), system.smooth(y)
    assert ours.loglik == pytest.approx(forward.loglik, abs=1e-6)
    pairs = zip((*KINDS, "signal"), (forward.predicted, forward.filtered, back.state, back.signal), strict=True)
    for kind, theirs in pairs:
        estimate, known = getattr(ours, kind), np.isfinite(theirs.std)
        np.testing.assert_array_equal(np.isfinite(estimate.std), known)
        allowed = 1e-6 * theirs.std[known] + 1e-13 * np.abs(theirs.mean[known])
        for read in lambda e: e.mean, lambda e: e.std, lambda e: e.quantile(0.05):
            assert (np.abs(read(estimate)[known] - read(theirs)[known]) <= allowed).all()


@pytest.mark.parametrize("seed", [1, 3, 5, 6, 16, 17, 18, 30, 34, 39, 42, 53])
def test_hard_cases(seed):
    """A few of those of `python -m benchmarks.grid_errors`, with each family."""
    case = hard_cases.case(seed)
    assert max(hard_cases.errors(case, ssm.grid_filter(case.system, case.y), case.truth())) < 1e-6


def test_a_crash_reaches_into_the_far_tails_of_earlier_times():
    y = SP500[:25].copy()
    y[20] = -60
    result = ssm.grid_filter(with_family(ssm.Volatility(), T=0.98, Q=0.1**2, P1=0.25), y)
    points = np.arange(-4, 9, 0.04)
    truth = deep_grid.integrate(
        lambda t, x: stats.norm.logpdf(y[t], 0, np.exp(x / 2)), 25, points, T=0.98, Q=0.1**2, P1=0.25
    )
    assert result.loglik == pytest.approx(truth.loglik, abs=1e-6)
    np.testing.assert_allclose(result.smoothed.mean[:, 0], truth.moments("smoothed")[0], atol=1e-7)
    assert result.smoothed.mean[19, 0] > result.filtered.mean[19, 0] + 10 * result.filtered.std[19, 0]


def test_a_mode_that_was_too_faint_to_follow_takes_over():
    """After the jump each value passes for an outlier, until there are more of them than of the others."""
    y = np.repeat([0.0, 25.0], [12, 26]) + np.random.default_rng(0).normal(size=38)
    result = ssm.grid_filter(with_family(ssm.StudentT(6, 1), Q=0, P1=100), y)
    truth = deep_grid.without_shocks(lambda t, x: stats.t.logpdf(y[t], 6, x), 38, np.arange(-9, 35, 0.05), T=1, P1=100)
    assert truth.filtered[11].max() - truth.filtered[11, 680] > 150
    assert result.loglik == pytest.approx(truth.loglik, abs=1e-6)
    assert result.filtered.mean[-1, 0] == pytest.approx(25, abs=1)


def laplace(y, signal, params):
    return -abs(y - signal) - math.log(2)


def uniform(y, signal, params):
    return 0.0 if abs(y - signal) < 0.5 else -math.inf


def test_a_density_with_a_kink():
    y = np.array([0.3, -0.4, 1.9, 0.2, 0.0])
    exact = integrate.quad(lambda x: stats.norm.pdf(x) * stats.laplace.pdf(y - x).prod(), -9, 9, points=y)[0]
    result = ssm.grid_filter(with_family(ssm.CustomFamily(laplace), Q=0, P1=1), y)
    assert result.loglik == pytest.approx(math.log(exact), abs=1e-6)


def test_a_density_with_edges():
    system = with_family(ssm.CustomFamily(uniform, guess=lambda y: y), Q=0, P1=1)
    result, truth = ssm.grid_filter(system, [0.3, -0.1, 0.2]), stats.truncnorm(-0.2, 0.4)
    assert result.loglik == pytest.approx(math.log(stats.norm.cdf(0.4) - stats.norm.cdf(-0.2)), abs=1e-6)
    np.testing.assert_allclose(result.smoothed.quantile(0.1), truth.ppf(0.1), atol=1e-7)
    with pytest.raises(ssm.NumericalError, match="zero density at time 2"):
        ssm.grid_filter(system, [0.3, -0.1, 2.0])


def test_a_diffuse_state_is_undetermined_until_a_count_is_positive():
    """Without shocks, exp(state) given the counts is gamma: its shape is their sum, and its rate their number."""
    system, y = with_family(ssm.Poisson(), Q=0, diffuse=True), np.array([0, 0, 1, 0, 3])
    result = ssm.grid_filter(system, y)
    truth = stats.loggamma(y.cumsum()[2:], -np.log([3, 4, 5]))
    assert np.isinf(result.filtered.std[:2]).all()
    assert (result.filtered.quantile(0.1)[:2] == -np.inf).all()
    np.testing.assert_allclose(result.filtered.std[2:, 0], truth.std(), rtol=1e-6)
    np.testing.assert_allclose(result.filtered.quantile(0.001)[2:, 0], truth.ppf(0.001), rtol=1e-6)
    assert result.loglik == pytest.approx(math.log(6 / 5**4 / 6 / math.sqrt(2 * math.pi)), abs=1e-6)
    with pytest.raises(ssm.UnidentifiedError, match="proper start"):
        ssm.grid_filter(system, y[:2])
    assert np.isfinite(ssm.grid_filter(with_family(ssm.Poisson(), Q=0, a1=0, P1=10), y[:2]).loglik)


@pytest.mark.parametrize("nu", [None, 8])
def test_leverage_through_a_crash_and_gaps(nu):
    """After a gap, the truth integrates over the error that was not seen."""
    y, x, rho, sd = SP500[:14].copy(), np.arange(-7, 11, 0.07), -0.7, 0.25
    y[5], y[[0, 9, 13]] = -12, np.nan
    law = stats.norm() if nu is None else stats.t(nu, scale=math.sqrt(1 - 2 / nu))

    def move(e):
        return np.exp(-0.5 * (x - 0.95 * x[:, None] - rho * sd * e) ** 2 / (sd**2 * (1 - rho**2)))

    errors = np.arange(-45, 45, 0.4)
    unseen, prior, loglik = sum(0.4 * law.pdf(e) * move(e) for e in errors), 0.07 * stats.norm.pdf(x, 0, 0.7), 0.0
    for value in y[:-1]:
        e = value * np.exp(-x / 2)
        joint = prior if np.isnan(value) else prior * law.pdf(e) * np.exp(-x / 2)
        loglik += math.log(joint.sum())
        prior = joint / joint.sum() @ (unseen if np.isnan(value) else move(e[:, None]))
        prior *= 0.07 / (sd * math.sqrt(2 * math.pi * (1 - rho**2)))
    result = ssm.grid_filter(with_family(ssm.Volatility(nu, rho=rho), T=0.95, Q=sd**2, P1=0.49), y)
    assert result.loglik == pytest.approx(loglik, abs=1e-6)
    assert result.smoothed.mean[-1, 0] == pytest.approx(prior @ x, abs=1e-6)


@pytest.mark.parametrize("nu", [None, 4.0])
def test_strong_leverage_with_holidays(nu):
    """The shock of a gap is seven times as wide as the others, and under t errors it reaches beyond any points."""
    y, params = SP500[1300:1340].copy(), {"mu": -0.3, "phi": 0.9, "sigma_eta": 0.35, "rho": -0.99}
    y[[6, 22, 30]] = np.nan
    model = ssm.StochasticVolatility("normal" if nu is None else "t", leverage=True)
    result = ssm.grid_filter(model.system(params | ({} if nu is None else {"nu": nu})), y)
    truth = leverage.integrate(y, **params, nu=nu, span=(-7, 7), points=400)
    assert result.loglik == pytest.approx(truth.loglik, abs=1e-6)


def test_shocks_of_very_different_sizes_keep_the_even_scheme():
    y, Q = SP500[:60], np.where(np.arange(60) == 30, 1.0, 0.01)[:, None, None]
    system = system_of(level(T=0.9, Q=Q, P1=1.0))
    found = questions.likelihood(Problem(system, y[:, None]))
    assert isinstance(found.scheme, even.Even)
    assert found.answer.sum() == pytest.approx(level(T=0.9, Q=Q, P1=1.0).filter(y).loglik, abs=1e-6)


def test_it_warns_where_it_cannot_keep_its_promise():
    """With values of 1e13 and noise of 1, the states themselves have only three decimals."""
    y = level().simulate(20, seed=1).y + 1e13
    with pytest.warns(ssm.SSMWarning, match="the grid's log-likelihood may be off"):
        result = ssm.grid_filter(level(), y)
    assert result.loglik_error > 1e-6


@pytest.mark.parametrize("Q", [0.05, 1e-8])
def test_blocks_of_time_change_nothing(Q, monkeypatch):
    system = with_family(ssm.Poisson(), Q=Q, diffuse=True)
    y = np.random.default_rng(0).poisson(4, 150 if Q > 0.01 else 40)
    whole = [getattr(ssm.grid_filter(system, y), kind).mean for kind in KINDS]
    monkeypatch.setattr(even, "_BLOCK", 1)
    monkeypatch.setattr(moving.Moving, "block", 16)
    np.testing.assert_array_equal([getattr(ssm.grid_filter(system, y), kind).mean for kind in KINDS], whole)


@pytest.mark.parametrize("H", [1, 1e-7])
def test_paths_have_the_smoothers_distribution(H, monkeypatch):
    """On even points, and on moving ones. The first state lies before any data."""
    system, y, size = level(T=0.8, H=H, diffuse=True), np.array([[np.nan], [0.5], [np.nan], [2], [1]]), 600
    monkeypatch.setattr(moving.Moving, "block", 3)
    paths, truth = engine.draw_paths(system_of(system), y, size, np.random.default_rng(1)), system.smooth(y)
    shocks = (paths[:, 1:] - 0.8 * paths[:, :-1] - truth.state_noise.mean[:-1, 0]) / truth.state_noise.std[:-1, 0]
    for scores in ((paths - truth.state.mean[:, 0]) / truth.state.std[:, 0]).T:
        assert stats.kstest(scores, "norm").pvalue > 1e-3
    np.testing.assert_allclose(shocks.std(axis=0), 1, atol=4 / math.sqrt(2 * size))


@pytest.mark.parametrize("Q", [0.5, 0])
def test_quadrature_rules(Q):
    system = level(Q=Q)
    y = system.simulate(30, seed=1).y
    truth, squares = system.filter(y), np.empty(30)
    for first, points, weights in engine.predicted_nodes(system_of(system), y):
        squares[first : first + len(points)] = (weights * points**2).sum(axis=1)
    assert np.isnan(squares[0])
    np.testing.assert_allclose(squares[1:], (truth.predicted.mean**2 + truth.predicted.std**2)[1:, 0], rtol=1e-6)


def test_a_result_keeps_its_own_data_and_pickles():
    y = pd.Series(SP500[:50].copy(), pd.bdate_range("2020-01-01", periods=50))
    system = with_family(ssm.Volatility(), T=0.9, Q=0.1)
    result, expected = ssm.grid_filter(system, y), ssm.grid_filter(system, y).smoothed.to_frame()
    y.iloc[:] = 0
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).smoothed.to_frame(), expected)


def test_refusals():
    with pytest.raises(ssm.InputError, match="2 states; expected one"):
        ssm.grid_filter(ssm.StateSpace(Z=[1, 1], T=np.eye(2) / 2, Q=np.eye(2), family=ssm.Poisson()), [1, 2])
    with pytest.raises(ssm.InputError, match="expected a StateSpace with one state"):
        ssm.grid_filter(
            ssm.Nonlinear(transition=lambda x, e, t, p: x[0], observation=lambda x, t, p: x[0], H=1, a1=0, P1=1), [1]
        )
    with pytest.raises(ssm.InputError, match=r"y\[1\] is -2"):
        ssm.grid_filter(with_family(ssm.Poisson(), Q=1), [1, -2])
    with pytest.raises(ssm.UnidentifiedError):
        ssm.grid_filter(level(), [np.nan, np.nan])

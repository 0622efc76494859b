"""`Structural(correlated=True)`, against a dense likelihood that is written and maximised without the library."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, cho_factor, cho_solve, solve_discrete_lyapunov
from scipy.optimize import minimize

import ssm
from ssm._cli import main
from tests.oracles.dense import Dense
from tests.oracles.systems import random_covariance

FIXTURES = Path(__file__).parents[1] / "fixtures"
LEVELS = ssm.Structural(ssm.Level(), correlated=True)


@pytest.fixture(scope="module")
def roads():
    data = ssm.datasets.load("seatbelts")
    return np.log(data[["front", "rear"]]), np.log(data[["kms", "PetrolPrice"]])


@pytest.fixture(scope="module")
def fit(roads):
    return LEVELS.fit(roads[0])


def dense_loglik(y, X, level, noise):
    """Of random walks plus noise, where each series has its own flat coefficients on X."""
    (n, p), seen = y.shape, ~np.isnan(y.ravel())
    S = np.kron(np.minimum.outer(np.arange(n), np.arange(n)), level) + np.kron(np.eye(n), noise)
    factor, design, values = cho_factor(S[np.ix_(seen, seen)]), np.kron(X, np.eye(p))[seen], y.ravel()[seen]
    weighted = cho_solve(factor, design)
    information = design.T @ weighted
    errors = values - design @ np.linalg.solve(information, weighted.T @ values)
    logs = 2 * np.log(factor[0].diagonal()).sum() + np.linalg.slogdet(information)[1]
    return -0.5 * (seen.sum() * np.log(2 * np.pi) + logs + errors @ cho_solve(factor, errors))


@pytest.mark.parametrize("rank", [2, 1])
def test_front_and_rear_seats_reach_the_dense_maximum(roads, rank):
    """Durbin and Koopman's model of section 8.3, on eight years with gaps and a ragged edge."""
    y, X = roads[0][:96].copy(), roads[1][:96]
    y.iloc[[5, 40, 41], 0] = y.iloc[[0, 41, -2, -1], 1] = np.nan
    parts = ssm.Level(), ssm.Seasonal(12, stochastic=False), ssm.Regression()
    fit = ssm.Structural(*parts, correlated=True, rank=rank).fit(y, X)

    months = np.eye(12)[np.arange(96) % 12]
    design = np.column_stack([np.ones(96), months[:, :11] - months[:, 11:], X])

    def matrices(x):
        level, noise = np.array([[x[0], 0], [x[1], x[2] * (rank - 1)]]), np.array([[x[3], 0], [x[4], x[5]]])
        return 1e-4 * level @ level.T, 1e-2 * noise @ noise.T

    best = minimize(lambda x: -dense_loglik(y.to_numpy(), design, *matrices(x)), [1, 0.5, 1, 1, 0, 1], tol=1e-3)
    assert fit.converged
    assert_allclose(fit.loglik, -best.fun, atol=1e-5)
    for name, theirs in zip(("var_level", "var_irregular"), matrices(best.x), strict=True):
        assert_allclose(fit.matrices[name], theirs, rtol=5e-3)
    assert list(fit.matrices["var_level"]) == ["front", "rear"]


def test_every_kind_of_component_against_the_dense_oracle():
    """The oracle's states are in another order, with the series changing fastest."""
    rng, n, p = np.random.default_rng(0), 20, 2
    x, y = rng.normal(size=n), rng.normal(size=(n, p))
    y[3, 0] = y[7] = y[-1, 1] = np.nan
    S = {name: random_covariance(rng, p, p) for name in ("irregular", "level", "slope", "seasonal", "cycle", "x1")}
    S["slope"], S["ar"] = random_covariance(rng, p, 1), np.diag([0.5, 0.7])
    shapes = {"cycle_period": (7, 11), "cycle_damping": (0.8, 0.9), "ar_1": (0.5, -0.3)}
    parts = ssm.Trend(), ssm.Seasonal(3, kind="trigonometric"), ssm.Cycle(), ssm.AR(), ssm.Regression(stochastic=True)
    model = ssm.Structural(*parts, correlated=[name for name in S if name != "ar"], rank={"slope": 1})
    params = {f"{name}[{i}]": values[i] for name, values in (shapes | {"var_ar": (0.5, 0.7)}).items() for i in range(p)}
    params |= {f"var_{name}": matrix for name, matrix in S.items() if name != "ar"}

    def turn(period):
        cos, sin = np.cos(2 * np.pi / period), np.sin(2 * np.pi / period)
        return np.array([[cos, sin], [-sin, cos]])

    cycle = np.kron(0.8 * turn(7), np.diag([1, 0])) + np.kron(0.9 * turn(11), np.diag([0, 1]))
    T = block_diag(np.kron(block_diag([[1, 1], [0, 1]], turn(3)), np.eye(p)), cycle, np.diag([0.5, -0.3]), np.eye(p))
    Q = block_diag(*(S[name] for name in ("level", "slope", "seasonal", "seasonal", "cycle", "cycle", "ar", "x1")))
    P1, stationary = np.zeros(T.shape), np.s_[8:14, 8:14]
    P1[stationary] = solve_discrete_lyapunov(T[stationary], Q[stationary])
    Z = np.array([np.kron([[1, 0, 1, 0, 1, 0, 1, value]], np.eye(p)) for value in x])
    start = {"a1": np.zeros(16), "P1": P1, "diffuse": P1.diagonal() == 0}
    dense = Dense(n, Z=Z, T=T, Q=Q, H=S["irregular"], R=np.eye(16), **start)
    fit = model.fit(y, x, fixed=params)
    assert_allclose(fit.loglik, dense.given(y).loglik)
    assert_allclose(fit.components()["level[1]"].values[:, 0], dense.given(y).path(dense.state)[0][:, 1])


def test_units_do_not_matter(roads, fit):
    units = np.array([1e7, -1e-5])
    scaled = LEVELS.fit(roads[0] * units)
    assert_allclose(scaled.loglik, fit.loglik - 191 * np.log(100), atol=1e-5)
    for name, matrix in fit.matrices.items():
        assert_allclose(scaled.matrices[name], matrix * np.outer(units, units), rtol=2e-3)


def test_a_singular_maximum_is_that_of_a_common_trend():
    truth = {"var_level": [[1, 2], [2, 4]], "var_irregular": np.eye(2)}
    y = LEVELS.system(truth, series=["a", "b"]).simulate(150, seed=1).y
    full, common = LEVELS.fit(y), ssm.Structural(ssm.Level(), correlated=True, rank=1).fit(y)
    assert full.converged and full.at_bound == ("var_level[1,1]",)
    assert_allclose(full.loglik, common.loglik, atol=1e-5)
    assert_allclose(full.matrices["var_level"], common.matrices["var_level"], rtol=5e-3)
    levels = common.smooth().state.values
    assert np.linalg.matrix_rank(levels - levels.mean(axis=0), 1e-8) == 1
    assert np.isfinite(full.impulse_responses(2, orthogonal=True).std).all(axis=None)


def test_common_trends_where_each_series_alone_needs_no_noise():
    yields = ssm.datasets.load("treasury_yields")
    fit = ssm.Structural(ssm.Level(), correlated=["level"], rank=2).fit(yields)
    smoothed = fit.smooth().signal.values
    assert fit.converged and np.abs(smoothed - yields).mean(axis=None) < 0.15


def test_without_covariances_it_is_the_plain_model(roads):
    plain = ssm.Structural(ssm.Level()).fit(roads[0])
    held = LEVELS.fit(roads[0], fixed={"var_level[front,rear]": 0, "var_irregular[rear,front]": 0})
    assert_allclose(held.loglik, plain.loglik, atol=1e-5)
    one = LEVELS.fit(roads[0]["front"])
    assert_allclose(one.params["var_level"], plain.params["var_level[front]"], rtol=1e-3)


def test_it_joins_the_rest(roads, fit, tmp_path):
    y, (noise, level) = roads[0], (fit.matrices[name].to_numpy() for name in ("var_irregular", "var_level"))
    forecast = fit.forecast(3).obs
    assert_allclose(forecast.cov[2] - forecast.cov[1], level)
    assert_allclose(forecast.cov[0] - fit.forecast(1).signal.cov[0], noise)
    live = LEVELS.fit(y[:-3], fixed=fit.params).online()
    for time in y.index[-3:]:
        live.update(y.loc[time])
    assert_allclose(live.loglik, fit.loglik)
    fit.save(tmp_path / "fit.ssm")
    for loaded in ssm.load(tmp_path / "fit.ssm"), ssm.load(FIXTURES / "v1_correlated_fit.ssm"):
        assert repr(loaded.model) == "Structural(Level(), correlated=True)"
        assert_allclose(loaded.forecast(3).obs.cov, forecast.cov, rtol=1e-3)
        pd.testing.assert_frame_equal(loaded.matrices["var_level"], fit.matrices["var_level"], rtol=1e-3)
    assert "rear" in str(fit.diagnostics())
    assert len(fit.plot().axes) == 2 and list(fit.components()) == ["level[front]", "level[rear]"]


def test_the_command(fit, capsys):
    flags = ["fit", str(ssm.datasets.path("seatbelts")), "--model", "level", "--transform", "log", "--correlated"]
    assert main([*flags, "--column", "front", "--column", "rear", "--format", "json"]) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["loglik"], fit.loglik)
    assert main([*flags, "--column", "front"]) != 0
    assert "expected --column for each" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("third", "message"),
    [
        (lambda y: np.nan, "'third'] has no observed values"),
        (lambda y: 3.0, "'third'] is constant"),
        (lambda y: 5 + y.front - 2 * y.rear, "'third'] follows the model exactly given front, rear"),
    ],
)
def test_a_series_that_says_nothing_is_named(roads, third, message):
    with pytest.raises(ssm.InputError, match=message):
        LEVELS.fit(roads[0].assign(third=third))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlated": True, "rank": 3}, "rank of level is 3; expected at most the number of series, 2"),
        ({"correlated": True, "rank": 0}, "rank is 0"),
        ({"correlated": True, "rank": {"slope": 1}}, "rank has 'slope'; expected names of shocks, from: irregular, l"),
        ({"correlated": ["irregular"], "rank": 1}, "the model correlates neither"),
        ({"correlated": ["cycle"]}, "correlated has 'cycle'"),
        ({"correlated": 0.5}, "correlated is 0.5"),
        ({"rank": 1}, "expected correlated=True"),
    ],
)
def test_bad_arguments(roads, options, message):
    with pytest.raises(ssm.InputError, match=message):
        ssm.Structural(ssm.Level(), **options).fit(roads[0])

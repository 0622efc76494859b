import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

import ssm
from ssm._core.systems import system_of
from ssm._inference.likelihood.scored import ScoredSurface
from ssm._inference.likelihood.search import Surface
from ssm._inference.likelihood.space import Space
from tests.oracles.dense import Dense
from tests.oracles.series import AIRLINE, MATURITIES, NILE, YIELDS


def slopes(function, params):
    def slope(name, step):
        return (function(params | {name: params[name] + step}) - function(params | {name: params[name] - step})) / step

    return {name: slope(name, 1e-5 * abs(value)) / 2 for name, value in params.items()}


@pytest.mark.parametrize("covariance", [0, 0.2])
def test_the_score_in_every_array_is_the_dense_oracles(covariance):
    rng, n = np.random.default_rng(0), 15
    y, weights = rng.normal(size=(n, 2)), rng.uniform(1, 2, (n, 1, 1))
    y[0, 0] = y[6] = np.nan

    def arrays(p):
        return {
            "Z": [[1, p["z"]], [0.5, 1]],
            "T": [[1, 0.3], [0, p["t"]]],
            "R": [[1, 0], [p["r"], 1]],
            "H": weights * [[p["h"], covariance], [covariance, 1]],
            "Q": weights[::-1] * np.diag([p["q"], 0.5]),
            "d": [0, p["d"]],
            "c": [p["c"], 0.1],
            "a1": [0, p["a"]],
            "P1": np.diag([0, p["p"]]),
            "diffuse": [True, False],
        }

    params = dict(zip("ztrhqdcap", rng.uniform(0.3, 0.9, 9).tolist(), strict=True))
    score = ssm.Model(lambda p: ssm.StateSpace(**arrays(p)), params).score(params, y)
    assert score == approx(slopes(lambda p: Dense(n, **arrays(p)).given(y).loglik, params), rel=1e-5)


@pytest.mark.parametrize(
    ("model", "y", "params"),
    [
        (ssm.Structural(ssm.Level(drift=True)), NILE, {"var_irregular": 1e4, "var_level": 3e3, "drift": 2}),
        (
            ssm.Structural(ssm.Trend(), ssm.Seasonal(12, kind="trigonometric")),
            AIRLINE,
            {"var_irregular": 1e-3, "var_level": 1e-3, "var_slope": 1e-5, "var_seasonal": 1e-5},
        ),
        (ssm.ARIMA((1, 1, 1), mean=True), NILE, {"ar_1": 0.3, "ma_1": -0.6, "mean": 5, "variance": 1e4}),
        (
            ssm.CoxIngersollRoss(MATURITIES[::3]),
            YIELDS[["m3", "m60"]],
            {"kappa": 0.2, "theta": 0.06, "sigma": 0.07, "lambda": -0.1, "var_noise_1": 1e-5, "var_noise_2": 1e-4},
        ),
    ],
)
def test_the_score_of_a_model_is_the_slope_of_its_likelihood(model, y, params):
    assert model.score(params, y) == approx(slopes(lambda p: model.fit(y, fixed=p).loglik, params), rel=1e-5)


def test_the_score_at_a_variance_of_zero_is_one_sided():
    model, params = ssm.Structural(ssm.Level()), {"var_irregular": 2e4, "var_level": 0}
    rise = model.system(params | {"var_level": 1e-5}).loglik(NILE) - model.system(params).loglik(NILE)
    assert model.score(params, NILE)["var_level"] == approx(rise / 1e-5, rel=1e-4)


def test_a_search_by_the_score_ends_at_a_maximum():
    """A series this long, with a gap, is searched with the score rather than with differences."""
    model = ssm.Structural(ssm.Level(), ssm.Seasonal(12))
    y = model.system({"var_irregular": 1, "var_level": 0.1, "var_seasonal": 0.05}).simulate(1500, seed=0).y
    y = np.where(np.arange(1500) % 100 == 50, np.nan, y[:, 0])
    fit = model.fit(y)
    found = slopes(lambda p: model.system(p).loglik(y), fit.params)
    assert all(abs(found[name]) * fit.stderr[name] < 1e-3 for name in found)


def test_the_concentrated_likelihood_is_the_maximum_over_a_common_scale():
    def system(scale):
        return ssm.StateSpace(Z=[1, 1], T=np.diag([1, 0.5]), Q=scale * np.diag([0.1, 0.3]), H=scale)

    y = NILE.mask(NILE < 700)
    best = minimize_scalar(lambda x: -system(np.exp(x)).loglik(y), (8, 10))
    assert system(1).concentrated_loglik(y) == approx((-best.fun, np.exp(best.x)))


def factor_model(p):
    """Three series on an AR(1) factor and a random walk, with correlated noise: 12 parameters."""
    sd = np.array([p["s0"], p["s1"], p["s2"]])
    H = np.outer(sd, sd) * (np.eye(3) + p["rho"] * np.fliplr(np.diag([1, 0, 1])))
    Z = [[1, 1], [p["z1"], p["w1"]], [p["z2"], p["w2"]]]
    return {"Z": Z, "T": np.diag([p["phi"], 1]), "Q": np.diag([p["q"], p["v"]]), "H": H, "d": [0, p["d"], 0]}


def test_a_fit_by_the_score_has_the_oracles_maximum_and_curvature(monkeypatch):
    truth = {"s0": 0.7, "s1": 0.6, "s2": 0.8, "rho": 0.2, "z1": -1, "z2": 0.4, "w1": 0.5, "w2": -1, "d": 1}
    truth |= {"phi": 0.5, "q": 1.5, "v": 1}
    y = ssm.StateSpace(**factor_model(truth)).simulate(120, seed=0).y.copy()
    y[3, 0] = y[10] = np.nan
    parameters = [ssm.Parameter(name, 0.8 * x, lower=0 if name in "qv" else -np.inf) for name, x in truth.items()]
    monkeypatch.delattr(Surface, "second_differences")  # It must not need to fall back on them.
    fit = ssm.Model(lambda p: ssm.StateSpace(**factor_model(p)), parameters).fit(y)

    def oracle(x):
        p = dict(zip(truth, x, strict=True))
        start = {"a1": np.zeros(2), "P1": np.diag([p["q"] / (1 - p["phi"] ** 2), 0]), "diffuse": [False, True]}
        return Dense(len(y), **factor_model(p), R=np.eye(2), **start).given(y).loglik

    # A step of one standard error, in any direction, lowers the log-likelihood by a half.
    x, root = np.array(list(fit.params.values())), np.linalg.cholesky(fit.covariance())
    for direction in np.random.default_rng(0).normal(size=(6, len(x))):
        step = 0.002 * root @ direction / np.linalg.norm(direction)
        ahead, behind = oracle(x + step) - fit.loglik, oracle(x - step) - fit.loglik
        assert (ahead - behind) / 0.004 == approx(0, abs=1e-3)
        assert (ahead + behind) / 0.002**2 == approx(-1, rel=2e-3)


def surfaces(build, start, y):
    """The surface of a model by the score, and by differences."""
    parameters = [ssm.Parameter(name, value) for name, value in start.items()]
    space = Space(parameters, (), start, start, {})
    scored = ScoredSurface(space, lambda p: system_of(build(p)).matrices, y, size=100)
    return scored, Surface(space, lambda p: build(p).loglik(y))


@pytest.mark.parametrize("start", ["stationary", "given", "stationary at first"])
def test_parameters_share_a_build_only_if_they_share_no_entry(start):
    """At the first point the zeros hide what a and b move, and `extra` has yet to reach d."""

    def build(p):
        given = {} if start == "stationary" else {"P1": 1 if start == "given" else 1 / 0.75 + max(p["extra"] - 1, 0)}
        T = 0.5 + (p["t"] if start != "stationary at first" else 0)
        d = [p["a"] * p["b"], max(p["extra"] - 1, 0)]
        return ssm.StateSpace(Z=[[1], [p["z"]]], T=T, Q=1, H=np.diag([1, np.exp(p["h"])]), d=d, c=p["c"], **given)

    y = np.random.default_rng(0).normal(1, 1, (40, 2))
    scored, plain = surfaces(build, dict.fromkeys(["a", "b", "extra", "t", "z", "h", "c"], 0.0), y)
    steps = 0.1 * np.eye(7)
    for x in np.zeros(7), np.array([0.5, 0.7, 1.5, 0.2, 0.3, 0.4, 0.1]):
        found, truth = (surface.with_slopes(x, plain.near * steps)[1] / plain.near for surface in (scored, plain))
        assert found == approx(truth, abs=1e-4)
        wide, value = plain.far * steps, plain(x)
        bends = plain.many(x + wide) + plain.many(x - wide) - 2 * value
        found, truth = (surface.second_differences(x, value, wide, bends) / plain.far**2 for surface in (scored, plain))
        assert found == approx(truth, abs=1e-3)


@pytest.mark.parametrize("name", ["G from zero", "a repeated series"])
def test_differences_stand_in_where_the_backward_pass_has_no_answer(name):
    def build(p):
        if name == "G from zero":
            return ssm.StateSpace(Z=[[1], [1]], T=p["t"], Q=1, H=np.eye(2), G=[[p["g"]], [0]])
        return ssm.StateSpace(Z=[[1], [1]], T=p["t"], Q=1 + p["g"], H=np.zeros((2, 2)))

    y, params = np.random.default_rng(0).normal(size=(30, 1)).repeat(2, axis=1), {"t": 0.5, "g": 0.0}
    rises = {key: build(params | {key: params[key] + 1e-7}).loglik(y) - build(params).loglik(y) for key in params}
    assert ssm.Model(build, params).score(params, y) == approx({key: rises[key] / 1e-7 for key in rises}, rel=1e-4)
    scored = surfaces(build, params, y)[0]
    assert scored.with_slopes(scored.space.start, 1e-7 * np.eye(2))[1] == approx([-x for x in rises.values()], rel=1e-4)


def test_on_a_long_series_the_filter_and_the_score_share_the_slopes():
    def build(p):
        return ssm.StateSpace(Z=np.ones(8), T=p["t"] * np.eye(8, k=1), Q=p["q"] * np.eye(8), H=p["h"], d=p["d"])

    y = np.random.default_rng(0).normal(0, 3, (2000, 1))
    scored, plain = surfaces(build, {"t": 0.5, "q": 0.3, "h": 2.0, "d": 0.2}, y)
    x, steps = plain.space.start, 1e-7 * np.eye(4)
    assert scored.with_slopes(x, steps)[1] == approx(plain.with_slopes(x, steps)[1], rel=1e-4)

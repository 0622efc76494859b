"""The factor engine beside moving averages, the dense oracle and the Kalman engine."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssm
from ssm._engines.factors.posterior import Posterior, Steps, joined, parted
from ssm._engines.factors.unknowns import Unknowns
from ssm._inference.fitted import fitted_of
from tests.oracles import factors as oracle
from tests.oracles.dense import Dense

SHAPES = pytest.mark.parametrize(
    ("order", "q", "quarterly"), [(1, 0, False), (2, 0, True), (2, 1, False), (1, 1, True), (1, 3, False), (6, 2, True)]
)


def case(n, p, order, q, quarterly):
    """A fit with every parameter fixed, its data, and the oracle's arguments."""
    rng = np.random.default_rng(order + q)
    y = oracle.with_gaps(oracle.simulate(n, p, 2, seed=1, quarterly=3 * quarterly)[0])
    y.iloc[::2, 3] = np.nan  # Its errors of order 2 or more are never all known.
    kinds = dict(zip(range(p - 3, p), oracle.WEIGHTS, strict=True)) if quarterly else {}
    truth = {
        "loading": np.tril(rng.standard_normal((p, 2))),
        "ar": rng.uniform(-0.45, 0.45, (order, 2, 2)) / order,
        "error_ar": rng.uniform(-0.9, 0.9, (p, q)) / max(q, 1),
        "var_error": rng.uniform(0.5, 2, p),
        "mean": rng.standard_normal(p),
    }
    fixed = {name: truth[name] for name in ("loading", "var_error", "mean")}
    fixed |= {f"ar_{k + 1}": A for k, A in enumerate(truth["ar"])}
    fixed |= {f"error_ar_{k + 1}": rho for k, rho in enumerate(truth["error_ar"].T)}
    fit = ssm.DynamicFactor(2, order, q, quarterly=kinds).fit(y, fixed=fixed)
    return fit, y, truth | {"weights": {i: oracle.WEIGHTS[kind] for i, kind in kinds.items()}}


def same(ours, theirs, cov=True):
    assert_allclose(ours.values, theirs.values, atol=1e-8)
    assert_allclose(np.square(ours.std), np.square(theirs.std), atol=1e-8)
    assert list(ours.names) == list(theirs.names)
    assert ours.index.equals(theirs.index)
    if cov:
        assert_allclose(ours.cov, theirs.cov, atol=1e-8)


@SHAPES
def test_the_likelihood_is_that_of_the_moving_averages(order, q, quarterly):
    fit, y, truth = case(36, 7, order, q, quarterly)
    expected = oracle.loglik(y.to_numpy(), **truth)
    assert fit.loglik == pytest.approx(expected, abs=1e-8)
    assert fit.system.loglik(y) == pytest.approx(expected, abs=1e-8)


@SHAPES
def test_the_score_is_the_slope_and_no_step_falls(order, q, quarterly):
    fit, y, _ = case(60, 7, order, q, quarterly)
    factors = fitted_of(fit).method.layout.factors(fit.params)
    unknowns, numbers = Unknowns(y.to_numpy(), factors), joined(factors[1:5])
    steps = Steps(unknowns, factors, np.ones(len(numbers), bool), np.ones((2, 2), bool))
    assert steps.take(0) == pytest.approx(fit.loglik, abs=1e-8)
    moves = 1e-5 * np.eye(len(numbers))
    ahead, behind = ([Posterior(unknowns, parted(x, factors)).loglik for x in numbers + h] for h in (moves, -moves))
    assert_allclose(steps.score, np.subtract(ahead, behind) / 2e-5, rtol=1e-6, atol=1e-5)
    assert (np.diff([steps.take(1) for _ in range(100)]) > 0).all()


@SHAPES
def test_many_series_give_what_the_kalman_engine_does(order, q, quarterly):
    fit, y, _ = case(30, 32, order, q, quarterly)
    system = fit.system
    ours, theirs = pickle.loads(pickle.dumps(fit.smooth())), system.smooth(y)
    for name in "state", "signal", "obs_noise", "state_noise":
        same(getattr(ours, name), getattr(theirs, name))
    assert_allclose(ours.r, theirs.r, atol=1e-8)
    assert_allclose(fit.components()["factor_2"].std.iloc[:, 0], theirs.state.std["factor_2"])

    ours, theirs = fit.filter(), system.filter(y)
    for name in "predicted", "filtered", "innovations":
        same(getattr(ours, name), getattr(theirs, name))
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-8) == fit.loglik
    assert_allclose(fit.components("filtered")["factor_2"].std.iloc[:, 0], theirs.filtered.std["factor_2"])

    for name in "state", "signal", "obs":
        same(getattr(fit.forecast(7), name), getattr(system.forecast(y, 7), name))


@SHAPES
def test_diagnostics_of_many_series_are_the_kalman_engines(order, q, quarterly):
    fit, y, _ = case(40, 60, order, q, quarterly)
    ours, theirs = fit.diagnostics(), ssm.diagnose(fit.system, y)
    assert ours.shocks == theirs.shocks
    assert_allclose(ours.innovations, theirs.innovations, atol=1e-8)
    assert_allclose(ours.obs_residuals, theirs.obs_residuals, atol=1e-8)
    assert_allclose(ours.state_residuals, theirs.state_residuals, atol=1e-4)  # Some are ratios of tiny numbers.


@SHAPES
def test_news_of_many_series_is_the_kalman_engines(order, q, quarterly):
    whole, y, _ = case(30, 32, order, q, quarterly)
    old = y[:-3].copy()
    old.iloc[-4:, ::3] = np.nan
    old.iloc[20] += 0.1
    old.iloc[2, 3] = 1.0  # It is withdrawn.
    fit = whole.model.fit(old, fixed=whole.params)
    plain = ssm.Model(lambda params: fit.system, [ssm.Parameter("unused", 0.0)]).fit(old, fixed={"unused": 0.0})
    asked = {"series": [0, 3, 29, 30, 31], "at": [y.index[0], y.index[-5], y.index[-1], y.index[-1] + 4]}
    ours, theirs = fit.news(y, **asked), plain.news(y, **asked)
    assert_allclose(ours.forecasts, theirs.forecasts, atol=1e-9)
    assert_allclose(ours.weights, theirs.weights, atol=1e-9)
    assert_allclose(ours.revisions(29, y.index[-1] + 4), theirs.revisions(29, y.index[-1] + 4), atol=1e-9)


def test_news_refuses_a_quarterly_value_in_another_month():
    fit, y, _ = case(30, 7, 1, 1, True)
    y.iloc[y.iloc[:, -1].notna().argmax() + 1, -1] = 1.0
    with pytest.raises(ssm.InputError, match="period=3 does not divide"):
        fit.news(y)


def test_the_smoother_and_the_common_parts_are_the_dense_oracles():
    fit, y, _ = case(12, 31, 2, 1, True)
    arrays = {name: getattr(fit.system, name) for name in ("Z", "T", "Q", "H", "R", "d", "a1", "P1", "diffuse")}
    dense = Dense(len(y), **arrays)
    posterior, state, common = dense.given(y.to_numpy()), fit.smooth().state, ssm.DynamicFactor.common(fit)
    Z = arrays["Z"] * [name.startswith("factor") for name in fit.system.state_names]
    for t in 0, 5, 11:
        mean, cov = posterior.of(dense.state[t])
        assert_allclose(state.values[t], mean, atol=1e-8)
        assert_allclose(state.std.iloc[t] ** 2, cov.diagonal(), atol=1e-8)
        assert_allclose(common.values[t], arrays["d"] + Z @ mean, atol=1e-8)
        assert_allclose(common.std.iloc[t] ** 2, (Z @ cov @ Z.T).diagonal(), atol=1e-8)
        assert_allclose(common.cov[t], Z @ cov @ Z.T, atol=1e-8)


@pytest.mark.parametrize(("p", "q"), [(7, 1), (32, 0), (32, 2)])
def test_a_live_filter_is_one_pass_through_saves_and_chunks(p, q, tmp_path):
    whole, y, _ = case(60, p, 2, q, True)
    whole.model.fit(y[:30], fixed=whole.params).save(tmp_path / "fit.ssm")
    live, filtered = ssm.load(tmp_path / "fit.ssm").online(), whole.filter().filtered
    for start, stop in (30, 31), (31, 32), (32, 45), (45, 60):
        out = live.update(y[start:stop]).filtered
        assert_allclose(out.values, filtered.values[start:stop], atol=1e-8)
        assert_allclose(out.cov, filtered.cov[start:stop], atol=1e-8)
        live.save(tmp_path / "live.ssm")
        live = pickle.loads(pickle.dumps(ssm.load(tmp_path / "live.ssm")))
    assert live.loglik == pytest.approx(whole.loglik, abs=1e-8)
    same(live.forecast(4).obs, whole.system.forecast(y, 4).obs)


def test_one_time_and_a_series_without_values_can_be_run_at_known_parameters():
    whole, y, _ = case(30, 32, 2, 1, True)
    for part in y[:1], y[:2], y.assign(x4=np.nan):
        fit = whole.model.fit(part, fixed=whole.params)
        assert fit.loglik == pytest.approx(whole.system.loglik(part), abs=1e-8)
        same(fit.smooth().state, whole.system.smooth(part).state, cov=False)
        same(fit.smooth().state_noise, whole.system.smooth(part).state_noise, cov=False)


@pytest.mark.parametrize("q", [0, 1])
def test_nothing_is_as_large_as_the_square_of_the_series(q, tmp_path):
    def use(p):
        y = oracle.with_gaps(oracle.simulate(24, p, 1, seed=2)[0])
        with pytest.warns(ssm.SSMWarning, match="did not converge"):
            fit = ssm.DynamicFactor(1, 1, q).fit(y[:-1], iterations=2)
        if q:
            fit.news(y, series=0), fit.diagnostics()
        smoothed = fit.smooth()
        for path in smoothed.state, smoothed.signal, smoothed.obs_noise, smoothed.state_noise, fit.forecast(3).obs:
            assert np.isfinite(path.interval()).all()
        fit.components(), fit.components("filtered"), fit.summary(), fit.save(tmp_path / "fit.ssm")
        ssm.load(tmp_path / "fit.ssm").online().update(y[-1:]).innovations.std  # noqa: B018

    use(40)
    tracemalloc.start()
    use(p := 1500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * p * p

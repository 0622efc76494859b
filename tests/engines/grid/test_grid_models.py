"""Fits, forecasts, live filters, files, posteriors and the command, on the grid."""

import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm
from ssm._cli import main
from ssm._inference.likelihood.grid import Grid
from tests.oracles import grid

FIXTURES = Path(__file__).parents[2] / "fixtures"
SP500 = 100 * np.diff(np.log(ssm.datasets.load("sp500")["close"].to_numpy()))
SP500 -= SP500.mean()
LEVERAGE = {"mu": -0.1, "phi": 0.975, "sigma_eta": 0.23, "rho": -0.75}
COUNTS = np.random.default_rng(0).poisson(3 + np.sin(np.arange(200) / 9), 200).astype(float)


@pytest.mark.parametrize(
    ("leverage", "params", "stderr", "loglik"),
    [
        (False, [-0.237, 0.98275, 0.1950], [0.223, 0.0048, 0.0204], -3432.113),
        (True, [-0.197, 0.97254, 0.2480, -0.7916], [0.116, 0.0046, 0.0203, 0.036], -3364.492),
    ],
)
def test_volatility_fits(leverage, params, stderr, loglik):
    fit = ssm.StochasticVolatility(leverage=leverage).fit(SP500, method=None if leverage else "grid")
    assert (fit.method, fit.converged, fit.loglik_se) == ("grid", True, 0)
    assert fit.loglik == pytest.approx(loglik, abs=5e-4)
    assert (np.abs(np.subtract(list(fit.params.values()), params)) < 0.005 * np.array(stderr)).all()
    np.testing.assert_allclose(list(fit.stderr.values()), stderr, rtol=0.012)


def test_a_gaussian_fit_is_the_kalman_filters():
    flow, model = ssm.datasets.load("nile")["flow"], ssm.Structural(ssm.Level())
    ours, theirs = model.fit(flow, method="grid"), model.fit(flow)
    assert ours.params == pytest.approx(theirs.params, rel=1e-3)
    assert ours.stderr == pytest.approx(theirs.stderr, rel=1e-2)
    assert ours.aic == pytest.approx(theirs.aic, abs=1e-5)
    for read in lambda f: f.forecast(3).obs, lambda f: f.components()["level"], lambda f: f.filter().filtered:
        pd.testing.assert_frame_equal(read(ours).to_frame(), read(theirs).to_frame(), rtol=1e-3)
    plt.close(ours.plot())


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_gaussian_fit_goes_on_as_the_kalman_filter_does(noise):
    y, model = np.exp(np.cumsum(SP500[:700]) / 100), ssm.Structural(ssm.Level())
    options = {"fixed": {"var_irregular": noise, "var_level": 0.01}, "transform": "log"}
    ours, theirs = (model.fit(y[:600], method=method, **options).online() for method in ("grid", None))
    for chunk in y[600:601], y[601:]:
        one, other = ours.update(chunk), theirs.update(chunk)
        assert one.loglik == pytest.approx(other.loglik, abs=1e-6)
        np.testing.assert_allclose(one.predicted.mean, other.predicted.mean, atol=1e-7)
    np.testing.assert_allclose(ours.forecast(2).obs.interval(), theirs.forecast(2).obs.interval())


def test_zeros_that_leave_no_maximum_are_named():
    y = np.where(np.arange(60) % 5 < 3, 0, SP500[:60])
    with pytest.raises(ssm.InputError, match="exactly zero"):
        ssm.StochasticVolatility().fit(y, method="grid")


def test_refusals():
    with pytest.raises(ssm.InputError, match="2 states; expected one for the grid"):
        ssm.Structural(ssm.Trend(), family=ssm.Poisson()).fit(COUNTS, method="grid")
    model = ssm.Structural(ssm.Level(), family=ssm.Poisson())
    with pytest.raises(ssm.InputError, match="draws was given"):
        model.fit(COUNTS, method="grid", draws=100)
    with pytest.raises(ssm.InputError, match="particles is for a particle filter"):
        model.system({"var_level": 0.1}).online(100, method="grid")


def test_forecasts_of_counts():
    fit = ssm.Structural(ssm.Level(), family=ssm.Poisson()).fit(COUNTS[:40], fixed={"var_level": 0.04}, method="grid")
    y = np.append(COUNTS[:40], [np.nan] * 3)
    truth = grid.integrate(
        lambda y, x, t: stats.poisson.logpmf(y, np.exp(x)), y, T=1, Q=0.04, span=(-9, 5), points=700, diffuse=True
    )
    ahead, (mean, sd) = fit.forecast(3), truth.moments("filtered", np.exp)
    np.testing.assert_allclose(ahead.signal.std[:, 0], truth.moments("filtered")[1][40:], rtol=1e-6)
    np.testing.assert_allclose(ahead.state.quantile(0.05)[:, 0], truth.quantile("filtered", 0.05)[40:], atol=1e-3)
    np.testing.assert_allclose(ahead.obs.mean[:, 0], mean[40:], rtol=1e-4)
    np.testing.assert_allclose(ahead.obs.std[:, 0], np.sqrt(mean + sd**2)[40:], rtol=1e-4)
    np.testing.assert_array_equal(fit.components()["level"].quantile(0.01), fit.smooth().state.quantile(0.01))
    np.testing.assert_allclose(fit.forecast(3, exposure=10).obs.mean, 10 * ahead.obs.mean)


@pytest.mark.parametrize(
    ("system", "y"),
    [
        (ssm.StochasticVolatility(leverage=True).system(LEVERAGE), np.where(np.arange(200) == 192, -15, SP500[:200])),
        (ssm.StateSpace(Z=1, T=1, Q=0.02, diffuse=True, family=ssm.Poisson()), np.where(COUNTS == 5, np.nan, COUNTS)),
        (ssm.StateSpace(Z=1, T=1, Q=0, P1=1, family=ssm.Poisson()), COUNTS),
    ],
    ids=["a crash with leverage", "a diffuse walk with gaps", "no shocks"],
)
def test_a_live_filter_is_one_pass(system, y, tmp_path):
    live, whole, cuts = system.online(method="grid"), ssm.grid_filter(system, y), [3, 4, 130, 191, 192, 193]
    means = [live.update(chunk).filtered.mean for chunk in np.split(y, cuts)[:-1]]
    live.save(tmp_path / "live.ssm")
    copies = ssm.load(tmp_path / "live.ssm"), pickle.loads(pickle.dumps(live))
    last = live.update(y[193:])
    np.testing.assert_allclose(np.concatenate([*means, last.filtered.mean]), whole.filtered.mean, atol=1e-6)
    np.testing.assert_allclose(last.smoothed.quantile(0.9), whole.smoothed.quantile(0.9)[193:], atol=1e-6)
    assert live.loglik == pytest.approx(whole.loglik, abs=1e-6)
    assert [each.update(y[193:]).loglik for each in copies] == [live.loglik] * 2
    assert len(live._live.tail.y) < 128


@pytest.mark.parametrize("gaps", [[], [30, 150]])
def test_a_live_filter_forgets_its_rows_under_leverage_and_t_errors(gaps):
    system, y = ssm.StateSpace(Z=1, T=0.95, Q=0.06, family=ssm.Volatility(9, rho=-0.8)), np.array(SP500[:220])
    y[gaps], y[190] = np.nan, -15
    live = system.online(method="grid")
    for chunk in np.split(y, [140, 200]):
        live.update(chunk)
    assert live.loglik == pytest.approx(ssm.grid_filter(system, y).loglik, abs=1e-6)
    assert len(live._live.tail.y) < 128


def test_a_search_tries_no_bound_that_is_hopeless_halfway(monkeypatch):
    """With no shocks, one trial would take as long as the rest of the fit."""
    tried, trial = [], Grid.loglik
    monkeypatch.setattr(Grid, "loglik", lambda self, params: tried.append(params["sigma_eta"]) or trial(self, params))
    ssm.StochasticVolatility().fit(SP500[700:1000], fixed={"mu": 0, "phi": 0.97}, method="grid")
    assert min(tried) > 0.01


def test_a_live_filter_waits_for_a_diffuse_state():
    system = ssm.StateSpace(Z=1, T=1, Q=0.1, diffuse=True, family=ssm.Poisson())
    live = system.online(method="grid")
    assert live.update([np.nan]) is None
    assert live.update(0) is None
    assert live.update(2).loglik == pytest.approx(ssm.grid_filter(system, [np.nan, 0, 2]).loglik)


def test_a_live_filter_warns_if_it_kept_too_little_of_the_past():
    system, y = ssm.StateSpace(Z=1, T=1, Q=0, P1=1, family=ssm.Poisson()), np.append(COUNTS[:130], [3000])
    live = system.online(method="grid")
    live.update(y[:-1])
    with pytest.warns(ssm.SSMWarning, match="grid_filter on all of y"):
        live.update(y[-1])
    ssm.grid_filter(system, y)


def test_a_saved_fit_goes_on(tmp_path):
    fit = ssm.StochasticVolatility(leverage=True).fit(SP500[:700], fixed=LEVERAGE)
    fit.save(tmp_path / "fit.ssm")
    loaded, whole = ssm.load(tmp_path / "fit.ssm"), ssm.grid_filter(fit.system, SP500[:710])
    assert loaded.forecast(1).state.mean[0] == pytest.approx(whole.predicted.mean[700], abs=1e-7)
    assert loaded.online().update(SP500[700:710]).loglik == pytest.approx(whole.loglik, abs=1e-6)
    by_particles = loaded.online(2000, seed=1).update(SP500[700:710]).filtered.mean
    np.testing.assert_allclose(by_particles, whole.filtered.mean[700:], atol=0.1)


def test_version_1_files():
    """A fit with leverage to the first 700 returns, and its live filter after ten more."""
    fit, live = ssm.load(FIXTURES / "v1_grid_fit.ssm"), ssm.load(FIXTURES / "v1_grid.ssm")
    whole = ssm.grid_filter(fit.system, SP500[:720])
    assert fit.forecast(1).state.mean[0] == pytest.approx(whole.predicted.mean[700], abs=1e-6)
    assert live.update(SP500[710:720]).loglik == pytest.approx(whole.loglik, abs=1e-6)


def counts(params):
    return ssm.StateSpace(Z=1, d=params["d"], T=0.8, Q=0.1, family=ssm.Poisson())


def test_the_posterior_is_that_of_integration(tmp_path):
    y, levels = COUNTS[:15], np.linspace(-0.5, 3, 36)
    each = [
        grid.integrate(
            lambda y, x, t, d=d: stats.poisson.logpmf(y, np.exp(d + x)), y, T=0.8, Q=0.1, span=(-4, 4), points=80
        )
        for d in levels
    ]
    weights = np.exp([truth.loglik for truth in each]) * stats.norm.pdf(levels)
    weights /= weights.sum()
    model, mean = ssm.Model(counts, {"d": 1.0}), weights @ levels
    posterior = model.sample(
        y, priors={"d": stats.norm()}, method="grid", draws=500, warmup=100, chains=2, paths=300, seed=1
    )
    row = posterior.table().loc["d"]
    assert row["mean"] == pytest.approx(mean, abs=4 * row["mcse"])
    assert row["sd"] == pytest.approx(np.sqrt(weights @ (levels - mean) ** 2), rel=0.15)
    state, expected = posterior.smooth().state, weights @ [truth.moments("smoothed")[0] for truth in each]
    assert (np.abs(state.mean[:, 0] - expected) < 4 * state.std[:, 0] / np.sqrt(250)).all()
    posterior.save(tmp_path / "posterior.ssm")
    np.testing.assert_array_equal(ssm.load(tmp_path / "posterior.ssm", model).smooth().state.draws, state.draws)


def test_the_command(capsys):
    path = str(ssm.datasets.path("boat_race"))
    assert main(["filter", path, "--model", "level", "--family", "bernoulli", "--method", "grid"]) == 0
    assert "Filtered by integration on a grid" in capsys.readouterr().out

"""Fits of switching models, and what they join."""

import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm
from ssm._cli import main
from ssm._inference.fitted import fitted_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
TRUTH = {"mean_0": -1, "mean_1": 2, "ar_1": 0.4, "variance": 0.6, "p_0_0": 0.85, "p_1_0": 0.08}
LAM = {"p": 0.9, "q": 0.5, "phi_1": 1.2, "phi_2": -0.4, "sigma": 0.8, "delta_0": -1, "delta_1": 2}
MODEL = ssm.MarkovSwitching(order=1)


@pytest.fixture(scope="module")
def y():
    values = MODEL.system(TRUTH).simulate(200, seed=1).y[:, 0]
    return pd.Series(values, pd.period_range("1970Q1", periods=200, freq="Q"), name="growth")


@pytest.fixture(scope="module")
def fit(y):
    return MODEL.fit(y)


def test_hamilton(reference):
    table = reference("hamilton_gnp")
    fit = ssm.MarkovSwitching(regimes=2, order=4, switching=("mean",)).fit(table["growth"].to_numpy())
    published = [-0.358811, 1.163516, 0.013486, -0.057521, -0.246983, -0.212923, np.exp(-2 * 0.262658)]
    assert list(fit.params.values()) == pytest.approx([*published, 0.754673, 0.095915], abs=5e-5)
    assert (fit.loglik, fit.nobs, fit.converged) == (pytest.approx(-181.26339, abs=1e-5), 131, True)
    np.testing.assert_allclose(fit.filter().probabilities[4:, 1], table["filtered_high"][4:], atol=5e-5)
    np.testing.assert_allclose(fit.smooth().probabilities[4:, 1], table["smoothed_high"][4:], atol=5e-5)


def test_federal_funds(reference):
    fit = ssm.MarkovSwitching().fit(reference("fedfunds")["fedfunds"].to_numpy())
    assert list(fit.params.values()) == pytest.approx([3.70877, 9.556793, 2.107562**2, 0.9820939, 0.0503587], abs=5e-5)
    assert fit.loglik == pytest.approx(-508.63592, abs=1e-5)


def lam(p):
    shared = {"Z": [1, -1], "T": [[p["phi_1"], p["phi_2"]], [1, 0]], "R": [[1], [0]], "Q": p["sigma"] ** 2, "H": 0}
    systems = [ssm.StateSpace(d=p["delta_0"] + j * p["delta_1"], diffuse=False, **shared) for j in (0, 1)]
    return ssm.Switching(systems, [[p["q"], 1 - p["q"]], [1 - p["p"], p["p"]]], burn=22)


def test_lam(reference):
    table = reference("kim_lam_gnp").loc[:"1984Q4"]
    growth = 100 * np.diff(np.log(table["gnp"].to_numpy()))
    chances = [ssm.Parameter(name, lower=0, upper=1) for name in "pq"]  # No parameter is given a start.
    others = [ssm.Parameter("phi_1"), ssm.Parameter("phi_2"), ssm.Parameter("sigma", lower=0), ssm.Parameter("delta_0")]
    fit = ssm.Model(lam, [*chances, *others, ssm.Parameter("delta_1", lower=0)]).fit(growth)
    published = [0.950262, 0.442799, 1.260842, -0.353435, 0.801414, -1.291663, 2.237430]
    assert list(fit.params.values()) == pytest.approx(published, abs=1e-3)
    assert (fit.loglik, fit.nobs) == (pytest.approx(-178.915776, abs=1e-5), 129)
    at_theirs = lam(dict(zip(fit.params, published, strict=True))).filter(growth)
    np.testing.assert_allclose(at_theirs.filtered.mean[22:, 0], table["filtered_cycle"][23:], atol=1e-4)


def test_everything_switching_with_driven_transitions_against_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    exog = pd.DataFrame(np.random.default_rng(0).standard_normal((400, 2)), columns=["x", "lead"])
    model = ssm.MarkovSwitching(2, 0, ("mean", "variance", "exog"), drivers="lead")
    truth = {"mean_0": 0, "mean_1": 2, "beta_x_0": 1, "beta_x_1": -0.5, "variance_0": 1, "variance_1": 0.3}
    truth |= {"logit_0_0": 2, "logit_0_0_lead": 1, "logit_1_0": -2, "logit_1_0_lead": 0.5}
    y = model.system(truth, exog).simulate(400, seed=1).y[:, 0]
    fit = model.fit(y, exog)
    tvtp = sm.add_constant(exog["lead"].to_numpy())
    peer = sm.tsa.MarkovRegression(y, 2, exog=exog["x"].to_numpy(), exog_tvtp=tvtp, switching_variance=True)
    names = ["logit_0_0", "logit_1_0", "logit_0_0_lead", "logit_1_0_lead", *list(truth)[:6]]
    theirs = peer.smooth(np.array([fit.params[name] for name in names]), cov_type="approx")
    assert fit.loglik == pytest.approx(theirs.llf, abs=1e-8)
    assert np.abs(peer.score(theirs.params) * theirs.bse).max() < 1e-3
    np.testing.assert_allclose([fit.stderr[name] for name in names], theirs.bse, rtol=2e-3)
    np.testing.assert_allclose(fit.smooth().probabilities, theirs.smoothed_marginal_probabilities, atol=1e-9)
    np.testing.assert_allclose(fit.system.durations, theirs.expected_durations)
    assert fit.forecast(2, exog.iloc[:2].to_numpy()).probabilities.shape == (2, 2)


def test_the_compiled_gradient_is_the_slope_of_the_likelihood():
    rng = np.random.default_rng(0)
    y, exog = rng.standard_normal(50), rng.standard_normal((50, 2))
    model = ssm.MarkovSwitching(3, 2, ("mean", "variance", "ar", "exog"), drivers=[1])
    case = model._case(y, exog)
    method = fitted_of(model.fit(y, exog, fixed=case.blueprint.starts(y[:, None], {})[0])).method
    theta = 0.4 * rng.standard_normal(3 * 5 + 9 * 2)
    steps, compiled = 1e-6 * np.eye(len(theta)), method._compiled
    slopes = (compiled.logliks(theta + steps) - compiled.logliks(theta - steps)) / 2e-6
    np.testing.assert_allclose(compiled.gradient(theta), slopes, atol=1e-6)


def test_three_regimes_are_found_and_numbered_by_their_means():
    model = ssm.MarkovSwitching(3, 0, ("mean", "variance"))
    truth = {"mean_0": -3, "mean_1": 0, "mean_2": 4, "variance_0": 2, "variance_1": 0.3, "variance_2": 1}
    truth |= {"p_0_0": 0.9, "p_0_1": 0.1, "p_1_0": 0.05, "p_1_1": 0.9, "p_2_0": 0.04, "p_2_1": 0.06}
    y = model.system(truth).simulate(600, seed=2).y
    fit = model.fit(y)
    assert fit.converged and fit.loglik > model.system(truth).loglik(y)
    assert all(abs(fit.params[name] - truth[name]) < 4 * fit.stderr[name] for name in list(truth)[:6])
    assert fit.system.transition[0, 2] < 1e-7 and "probability 0: 0 to 2." in fit.summary()
    held = model.fit(y, fixed={"p_1_0": 0.2})
    assert held.converged and held.params["p_1_0"] == 0.2 and held.loglik < fit.loglik
    assert held.params["mean_0"] < held.params["mean_1"] < held.params["mean_2"]


def test_the_numbering_survives_a_reversed_start_but_yields_to_a_fixed_mean(y, fit):
    assert MODEL.fit(y, start={"mean_0": 2, "mean_1": -1}).params == pytest.approx(fit.params, abs=1e-4)
    mirrored = MODEL.fit(y, fixed={"mean_0": fit.params["mean_1"]})
    assert (mirrored.loglik, mirrored.params["mean_1"]) == pytest.approx((fit.loglik, fit.params["mean_0"]), abs=1e-4)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e7)])
def test_units_do_not_matter(y, fit, scale, shift):
    other = MODEL.fit(scale * y + shift)
    assert other.loglik + fit.nobs * np.log(scale) == pytest.approx(fit.loglik, abs=1e-5)
    assert other.stderr["mean_0"] / scale == pytest.approx(fit.stderr["mean_0"], rel=0.01)


def test_a_fit_with_gaps_is_at_the_peak_of_the_filters_likelihood(y):
    gappy = y.mask(np.isin(np.arange(200), [0, 30, 31, 90, 199]))
    fit = MODEL.fit(gappy)
    assert fit.converged and fit.nobs == 194 and "after the first 1 (5 missing)" in fit.summary()
    for name, error in fit.stderr.items():
        nearby = [
            MODEL.system(fit.params | {name: fit.params[name] + step * error}).loglik(gappy) for step in (-0.1, 0.1)
        ]
        assert max(nearby) < fit.loglik


def test_spikes_are_refused():
    y, model = np.random.default_rng(1).standard_normal(120), ssm.MarkovSwitching(switching=("mean", "variance"))
    y[40:100] = 0.25
    with pytest.raises(ssm.NumericalError, match=r"variance falls to zero.*no 'variance' in switching"):
        model.fit(y)
    assert ssm.MarkovSwitching().fit(y).params["variance"] > 0.1
    assert model.fit(y, fixed={"variance_1": 0.01}).params["variance_0"] > 0.5

    def build(p):
        return ssm.Switching([ssm.StateSpace(Z=0, T=0, Q=1, H=H, d=0.25) for H in (p["h"], 1)], np.full((2, 2), 0.5))

    with pytest.raises(ssm.NumericalError, match="a lower bound on the variances"):
        ssm.Model(build, [ssm.Parameter("h", 0.1, lower=0)]).fit(y)
    assert ssm.Model(build, [ssm.Parameter("h", 0.1, lower=0.01)]).fit(y).at_bound == ("h",)


def test_a_spike_at_an_outlier_is_set_aside(y):
    fit = ssm.MarkovSwitching(switching=("mean", "variance")).fit(y.mask(np.arange(200) == 50, 12), starts=40)
    assert min(fit.params["variance_0"], fit.params["variance_1"]) > 0.3 and "set aside" in fit.summary()


@pytest.mark.parametrize("size", [50, 1e9])
def test_an_outlier_takes_a_regime_of_its_own(y, size):
    fit = MODEL.fit(y.mask(np.arange(200) == 50, size))
    assert fit.params["mean_1"] == pytest.approx(size, abs=4) and fit.smooth().path.sum() == 1


def test_an_empty_regime_is_warned_of(y):
    with pytest.warns(ssm.SSMWarning) as caught:
        MODEL.fit(y, fixed={"p_1_0": 0})
    assert "never in regime 0" in str(caught[0].message)


def test_online_and_saving_go_on_as_one_pass_does(y, tmp_path):
    y = y.mask(np.isin(np.arange(200), [149, 160, 179]))
    early = MODEL.fit(y[:150], fixed=TRUTH)
    early.save(tmp_path / "fit.ssm")
    loaded, whole = ssm.load(tmp_path / "fit.ssm"), MODEL.fit(y, fixed=TRUTH)
    assert loaded.summary() == early.summary()
    pd.testing.assert_frame_equal(loaded.forecast(3).obs.to_frame(), early.system.forecast(y[:150], 3).obs.to_frame())
    online = loaded.online()
    online.update(y[150:180])
    online.save(tmp_path / "live.ssm")
    online = pickle.loads(pickle.dumps(ssm.load(tmp_path / "live.ssm")))
    pd.testing.assert_frame_equal(online.update(y[180:]).probabilities, whole.filter().probabilities[180:])
    assert (online.time, online.loglik) == (200, pytest.approx(whole.loglik))
    pd.testing.assert_frame_equal(online.forecast(2).obs.to_frame(), whole.forecast(2).obs.to_frame())


def test_a_users_model_is_loaded_with_its_code(tmp_path):
    params = LAM
    model, y = ssm.Model(lam, params), lam(params).simulate(60, seed=1).y
    model.fit(y[:40], fixed=params).save(tmp_path / "fit.ssm")
    online = ssm.load(tmp_path / "fit.ssm", model).online()
    assert online.update(y[40:]).loglik == pytest.approx(lam(params).loglik(y))
    with pytest.raises(ssm.InputError, match="not the one saved"):
        ssm.load(tmp_path / "fit.ssm", ssm.Model(lambda p: lam(p | {"q": 0.6}), params))


def test_version_1_files():
    """Both are of a switching mean with one lag, on the Nile to 1960. The filter has missed 1961."""
    flow, fit = ssm.datasets.load("nile")["flow"], ssm.load(FIXTURES / "v1_regimes_fit.ssm")
    expected = fit.model.system(fit.params).forecast(flow.loc[:1960], 3).obs
    pd.testing.assert_frame_equal(fit.forecast(3).obs.to_frame(), expected.to_frame())
    online = ssm.load(FIXTURES / "v1_regimes.ssm")
    assert online.update(flow.loc[1962:]).loglik == pytest.approx(fit.system.loglik(flow.mask(flow.index == 1961)))


def test_backtest_panel_and_profile(y, fit):
    test = ssm.backtest(MODEL, y, train=190, refit=100)
    system = MODEL.system(test.params.iloc[0].to_dict())
    np.testing.assert_allclose(test.errors, system.filter(y).innovations.mean[190:], atol=1e-9)
    panel = ssm.fit_panel(MODEL, pd.DataFrame({"a": y, "b": -y}), workers=1)
    assert panel.fits["b"].params["mean_0"] == pytest.approx(-fit.params["mean_1"], abs=1e-4)
    assert len(panel.forecast(2))
    profile = fit.profile("p_0_0")
    for end in profile.interval():
        assert 2 * (fit.loglik - MODEL.fit(y, fixed={"p_0_0": end}).loglik) == pytest.approx(3.8415, abs=0.01)


def test_the_posterior_against_quadrature(y, tmp_path):
    y, free = y[:60], ("mean_0", "p_0_0")
    fixed = {name: value for name, value in TRUTH.items() if name not in free}
    priors = {"mean_0": stats.norm(-1, 0.5), "p_0_0": stats.beta(4, 2)}
    points = [(a, b) for a in np.linspace(-2.6, 0.6, 21) for b in np.arange(0.02, 1, 0.04)]
    fits = [MODEL.system(fixed | dict(zip(free, point, strict=True))) for point in points]
    weights = np.exp([each.loglik(y) for each in fits]) * priors["mean_0"].pdf(np.array(points)[:, 0])
    weights *= priors["p_0_0"].pdf(np.array(points)[:, 1])
    weights /= weights.sum()
    posterior = MODEL.sample(y, priors=priors, fixed=fixed, draws=2500, warmup=500, chains=2, seed=1, paths=400)
    table = posterior.table()
    assert (np.abs(table["mean"] - weights @ points) < 4 * table["sd"] / np.sqrt(table["ess_bulk"])).all()
    likely = np.flatnonzero(weights > 1e-4)
    chances = sum(weights[i] * fits[i].smooth(y).probabilities for i in likely)
    assert np.abs(posterior.smooth().probabilities - chances).max(axis=None) < 4 * np.sqrt(0.25 / 400)
    mean, ahead = sum(weights[i] * fits[i].forecast(y, 2).obs.values for i in likely), posterior.forecast(2).obs
    assert (np.abs(ahead.values - mean) < 4 * ahead.std / np.sqrt(400)).all(axis=None)
    posterior.save(tmp_path / "posterior.ssm")
    np.testing.assert_array_equal(ssm.load(tmp_path / "posterior.ssm").forecast(2).obs.draws, ahead.draws)


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_chains_on_threads_give_the_same_draws(y):
    one, two = (MODEL.sample(y, draws=150, warmup=50, chains=2, seed=1, threads=threads).draws for threads in (1, 2))
    np.testing.assert_equal(one, two)
    assert (one["mean_0"] < one["mean_1"]).all()


def test_a_series_in_which_nearly_every_lag_is_missing(y):
    sparse = y.mask((np.arange(200) % 2 == 1) & (np.arange(200) > 2))[:120]
    fit = MODEL.fit(sparse, fixed={"ar_1": 0.4})
    assert fit.converged and fit.loglik > MODEL.system(TRUTH).loglik(sparse)
    assert fit.params["mean_0"] < fit.params["mean_1"]


def test_plots_shade_each_stay_in_the_rarer_regime(fit):
    path = fit.smooth().path.to_numpy()
    stays = np.count_nonzero(np.diff(path == 0, prepend=False) & (path == 0))
    for figure in fit.plot(), ssm.plots.regimes(fit):
        (shading,) = (each for each in figure.axes[0].collections if each.get_label() == "regime 0")
        assert len(shading.get_paths()) == stays
    assert len(ssm.plots.auxiliary(fit).axes) == 1 and ssm.plots.residuals(fit).axes and ssm.plots.components(fit).axes
    plt.close("all")


def test_the_command(y, fit, tmp_path, capsys):
    y.rename_axis("quarter").to_csv(tmp_path / "y.csv")
    for command, result in ("smooth", fit.smooth()), ("filter", fit.filter()), ("forecast", fit.forecast(12)):
        assert main([command, str(tmp_path / "y.csv"), "--model", "switching", "--ar", "1", "--format", "json"]) == 0
        rows = json.loads(capsys.readouterr().out)["table"]
        np.testing.assert_allclose([row["regime_1"] for row in rows], result.probabilities[1], atol=1e-5)


NOISE = np.random.default_rng(0).standard_normal(50)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssm.MarkovSwitching(1), "regimes is 1"),
        (lambda: ssm.MarkovSwitching(switching="level"), "'level'; expected one of 'mean'"),
        (lambda: ssm.MarkovSwitching(switching=()), "switching is empty"),
        (lambda: ssm.MarkovSwitching(switching="ar"), "order is 0"),
        (lambda: ssm.MarkovSwitching(4, 12), r"4\^13 histories"),
        (lambda: ssm.MarkovSwitching(switching="exog").fit(NOISE), "no regressors"),
        (lambda: ssm.MarkovSwitching(drivers="z").fit(NOISE, NOISE), "drivers has 'z'; expected columns of exog: x1"),
        (lambda: ssm.MarkovSwitching().fit(np.ones(50)), "y is constant"),
        (lambda: ssm.MarkovSwitching().fit(np.sign(NOISE)), "data with noise"),
        (lambda: ssm.MarkovSwitching().fit(NOISE.reshape(-1, 2)), "y has 2 series"),
        (lambda: ssm.MarkovSwitching(order=4).fit(NOISE[:12]), "8 values after its first lags"),
        (lambda: ssm.MarkovSwitching(order=2).fit(np.where(np.arange(50) % 2, NOISE, np.nan)), "2 in a row"),
        (lambda: ssm.MarkovSwitching(3).fit(NOISE, fixed={"p_0_0": 0.7, "p_0_1": 0.6}), "p_0_0 . p_0_1 is above 1"),
        (lambda: ssm.Model(lam, LAM).fit(NOISE[:20]), "no observed value after a burn of 22"),
        (lambda: ssm.MarkovSwitching().fit(NOISE, particles=100), "particles was given"),
        (lambda: ssm.MarkovSwitching().sample(NOISE, method="gibbs"), "expected one of 'metropolis'"),
        (lambda: ssm.MarkovSwitching(drivers=0).fit(np.r_[NOISE, np.nan], np.r_[NOISE[::-1], np.nan]), "transition"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ssm.InputError, match=message):
        call()


def test_a_move_that_never_happens_leaves_the_others_their_standard_errors():
    stays = np.repeat([0, 1, 2, 1] * 5, 10)
    fit = ssm.MarkovSwitching(3).fit(10 * stays + np.random.default_rng(0).standard_normal(200))
    assert fit.at_bound == ("p_2_0",) and "probability 0: 0 to 2, 2 to 0" in fit.summary()
    binomial = np.sqrt(0.9 * 0.1 / 50)
    assert fit.stderr["p_0_1"] == pytest.approx(fit.stderr["p_0_0"]) == pytest.approx(binomial, rel=0.15)


def test_drivers_that_decide_a_move_are_warned_of():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(100)
    with pytest.warns(ssm.SSMWarning) as caught:
        ssm.MarkovSwitching(drivers=0).fit(8 * (x > 0) + rng.standard_normal(100), x)
    assert any("the drivers decide the move" in str(each.message) for each in caught)

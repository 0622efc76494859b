"""Volatility, value at risk and expected shortfall, against closed forms, a dense filter and plain simulation."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, optimize, stats

import ssm
from tests.oracles.families import in_two_states
from tests.oracles.returns import H, Returns, of_draws
from tests.oracles.series import MATURITIES, NILE, YIELDS

RETURNS = 100 * np.log(ssm.datasets.load("sp500")["close"]).diff().dropna()
Y = RETURNS.to_numpy()[780:900]  # It ends in the crash of October 2008.
PLAIN = {"mu": 0.1, "phi": 0.96, "sigma_eta": 0.25}
EVERYTHING = PLAIN | {"nu": 8.0, "rho": -0.7, "mean": 0.05}


def volatility_fit(params, y=Y, **options):
    model = ssm.StochasticVolatility(
        "t" if "nu" in params else "normal", leverage="rho" in params, mean="mean" in params
    )
    return model.fit(y, fixed=params, **options)


def held(system, y, **options):
    return ssm.Model(lambda p: system, [ssm.Parameter("unused")]).fit(y, fixed={"unused": 0}, **options)


def figures(risk, suffix=""):
    names = "volatility", "value_at_risk", "expected_shortfall"
    return np.array([np.asarray(getattr(risk, name + suffix))[:, 0] for name in names])


def assert_near(risk, truth, slack=0.0):
    """Within 4 of its own standard errors. `slack` is the truth's relative error."""
    errors = np.hypot(figures(risk, "_se"), slack * np.asarray(truth))
    assert (np.abs(figures(risk) - truth) <= 4 * errors + 1e-6).all()
    assert (figures(risk, "_se") < 0.04 * figures(risk)).all()


@pytest.mark.parametrize(
    ("params", "level"),
    [(PLAIN, 0.999), (PLAIN | {"nu": 5.0}, 0.95), (PLAIN | {"rho": -0.7}, 0.95), (EVERYTHING, 0.999)],
)
def test_one_day_is_exact(params, level):
    truth, risk = Returns(**params), volatility_fit(params, method="grid").risk(level=level)
    assert figures(risk)[:, 0] == approx(truth.risk(truth.predicted(Y)[-1], 1 - level), rel=1e-5)
    assert not figures(risk, "_se").any()


@pytest.mark.parametrize("params", [PLAIN, EVERYTHING])
def test_many_days_against_plain_simulation(params):
    truth, fit = Returns(**params), volatility_fit(params, seed=1)
    paths = truth.paths(truth.predicted(Y)[-1], 5, 400_000, np.random.default_rng(5))
    assert_near(fit.risk(5), of_draws(paths, 0.01), slack=0.004)
    assert_near(fit.risk(5, cumulative=True), of_draws(paths.cumsum(axis=0), 0.01), slack=0.004)


def test_the_standard_error_is_the_spread_over_seeds():
    fit = volatility_fit(PLAIN, Y[-20:], method="grid")
    runs = [fit.risk(2, level=0.95, cumulative=True, draws=4000, seed=seed) for seed in range(40)]
    spread = np.std([figures(run)[1:, 1] for run in runs], axis=0)
    assert np.mean([figures(run, "_se")[1:, 1] for run in runs], axis=0) == approx(spread, rel=0.35)
    assert (figures(fit.risk(2, draws=4000)) == figures(fit.risk(2, draws=4000))).all()


@pytest.mark.parametrize(("params", "method"), [(EVERYTHING, "grid"), (PLAIN, "nais")])
def test_loaded_fits_and_live_filters(params, method, tmp_path):
    truth = Returns(**params)
    expected = np.array(truth.risk(truth.predicted(Y)[-1], 0.01))[:, None]
    volatility_fit(params, method=method, seed=1).save(tmp_path / "fit.ssm")
    assert figures(ssm.load(tmp_path / "fit.ssm").risk()) == approx(expected, rel=1e-5)
    earlier = volatility_fit(params, Y[:-3], method=method, seed=1)
    for online in earlier.online(seed=1) if method == "nais" else earlier.online(), earlier.online(20_000, seed=1):
        for value in Y[-3:]:
            online.update(value)
        assert_near(online.risk(), expected, slack=0.006)


def test_a_quasi_likelihood_fit_mixes_over_its_normal_signal():
    fit = volatility_fit(PLAIN, method="qml")
    signal = fit.forecast(1).signal
    weights = stats.norm.pdf(H, signal.mean[0, 0], signal.std[0, 0])
    assert figures(fit.risk())[:, 0] == approx(Returns(**PLAIN).risk(weights / weights.sum(), 0.01), rel=1e-6)


def test_two_states_go_by_particles():
    truth = Returns(**PLAIN)
    fit = held(in_two_states(ssm.StochasticVolatility().system(PLAIN)), Y, seed=1)
    assert_near(fit.risk(), np.array(truth.risk(truth.predicted(Y)[-1], 0.01))[:, None])


def test_a_nonlinear_system():
    system = ssm.Nonlinear(
        transition=lambda x, shocks, t, p: 0.5 * x[0] + shocks[0], observation=lambda x, t, p: x[0], H=1, a1=0, P1=1
    )
    expected = held(ssm.StateSpace(Z=1, T=0.5, Q=1, H=1, P1=1), Y[:10]).risk(3, cumulative=True)
    assert_near(held(system, Y[:10], method="ukf").risk(3, cumulative=True), figures(expected))


def test_a_sharp_density_on_a_wide_state():
    fit = held(ssm.StateSpace(Z=1, T=0, Q=1, family=ssm.StudentT(3, 0.02)), Y[:5], method="grid")

    def below(y):
        return integrate.quad(lambda e: stats.t.pdf(e, 3) * stats.norm.cdf(y - 0.02 * e), -np.inf, np.inf)[0]

    risk = fit.risk()
    assert below(-risk.value_at_risk[0, 0]) == approx(0.01, rel=1e-4)
    assert risk.volatility[0, 0] ** 2 == approx(1 + 3 * 0.02**2)


def test_gaussian_sums_have_the_covariances_of_the_arma():
    y, params = pd.Series(Y, pd.period_range("2000-01", periods=len(Y), freq="M"), name="r"), {"ar_1": 0.6}
    fit = ssm.ARIMA((1, 0, 0), mean=True).fit(y, fixed=params)
    risk, mean, powers = fit.risk(6, level=0.975, cumulative=True), fit.params["mean"], 0.6 ** np.arange(6)
    total = np.cumsum(mean + 0.6 * powers * (Y[-1] - mean))
    sd = fit.forecast(1).obs.std.iloc[0, 0] * np.sqrt(np.cumsum(powers.cumsum() ** 2))
    assert figures(risk) == approx(np.array([sd, 1.959964 * sd - total, 2.337803 * sd - total]), rel=1e-6)
    assert risk.value_at_risk.index[0] == y.index[-1] + 1 and list(risk.value_at_risk) == ["r"]
    assert "the sum up to each step" in repr(pickle.loads(pickle.dumps(risk)))


def test_variances_that_depend_on_the_data():
    fixed = {"kappa": 0.2, "theta": 0.06, "sigma": 0.07, "lambda": 0, "var_noise_1": 1e-6, "var_noise_2": 1e-4}
    fit = ssm.CoxIngersollRoss(MATURITIES[::3]).fit(YIELDS[["m3", "m60"]][:40], fixed=fixed)
    np.testing.assert_allclose(fit.risk(3).value_at_risk, -fit.forecast(3).obs.quantile(0.01), rtol=1e-9)


def test_several_series_with_correlated_disturbances():
    T, G = np.array([[0.5, 0.3], [-0.2, 0.8]]), np.array([[0.5, 0], [0.2, -0.4]])
    system = ssm.StateSpace(Z=[[1, 0], [1, 1]], T=T, Q=np.eye(2), H=np.eye(2), G=G, d=[1, -1])
    y = system.simulate(9, seed=1).y
    future = system.sample(np.vstack([y, np.full((4, 2), np.nan)]), 40_000, seed=2)
    sums = (future.signal + future.obs_noise)[:, 9:].cumsum(axis=1)
    risk = held(system, y).risk(4, level=0.9, cumulative=True)
    assert risk.volatility == approx(sums.std(axis=0), rel=4 / np.sqrt(2 * len(sums)))
    error = 1.71 * sums.std(axis=0) / np.sqrt(len(sums))  # Of a normal's tenth percentile.
    assert (np.abs(risk.value_at_risk + np.quantile(sums, 0.1, axis=0)) < 4 * error).all()
    assert risk.to_frame().shape == (4, 12)


def test_switching_against_the_sum_over_paths():
    params = {"mean_0": -0.5, "mean_1": 0.2, "variance_0": 9, "variance_1": 1, "p_0_0": 0.8, "p_1_0": 0.05}
    fit = ssm.MarkovSwitching(switching=("mean", "variance")).fit(Y[:50], fixed=params)
    P, paths = fit.system.transition, np.array(list(itertools.product(range(2), repeat=13)))
    weights = (fit.filter().probabilities[-1] @ P)[paths[:, 0]] * P[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    means, variances = np.array([-0.5, 0.2])[paths], np.array([9, 1])[paths]
    for cumulative, days in (True, slice(None)), (False, slice(12, None)):
        mean, sd = means[:, days].sum(axis=1), np.sqrt(variances[:, days].sum(axis=1))
        q = optimize.brentq(lambda y, mean=mean, sd=sd: weights @ stats.norm.cdf(y, mean, sd) - 0.01, -99, 0)
        partial = weights @ (mean * stats.norm.cdf(q, mean, sd) - sd * stats.norm.pdf((q - mean) / sd))
        volatility = np.sqrt(weights @ (sd**2 + mean**2) - (weights @ mean) ** 2)
        assert figures(fit.risk(13, cumulative=cumulative))[:, -1] == approx(
            [volatility, -q, -partial / 0.01], rel=1e-3
        )


@pytest.mark.filterwarnings("ignore::ssm.SSMWarning")
def test_a_posterior_includes_the_uncertainty_of_the_parameters():
    """A normal sample with an inverse gamma prior on its variance has a Student-t forecast."""
    y = Y[:6]
    model = ssm.Model(lambda p: ssm.StateSpace(Z=0, T=0, Q=1, H=p["v"]), [ssm.Parameter("v", lower=0)])
    posterior = model.sample(y, priors={"v": stats.invgamma(2, scale=1)}, draws=2000, chains=1, seed=1)
    law = stats.t(10, scale=np.sqrt((2 + y @ y) / 10))
    truth = np.array([law.std(), law.isf(0.01), law.expect(lb=law.isf(0.01)) / 0.01])
    assert_near(posterior.risk(2, cumulative=True), truth[:, None] * np.sqrt([1, 2]))


@pytest.mark.filterwarnings("ignore::ssm.SSMWarning")
@pytest.mark.parametrize("kind", ["leverage", "switching"])
def test_a_narrow_posterior_agrees_with_the_fit(kind):
    model, params = ssm.StochasticVolatility(leverage=True), PLAIN | {"rho": -0.7}
    if kind == "switching":
        model = ssm.MarkovSwitching(order=1, switching="variance")
        params = {"mean": 0.1, "ar_1": 0.4, "variance_0": 1, "variance_1": 9, "p_0_0": 0.9, "p_1_0": 0.3}
    free, *others = params
    prior, fixed = {free: stats.norm(0.1, 1e-4)}, {name: params[name] for name in others}
    posterior = model.sample(Y, priors=prior, fixed=fixed, draws=600, chains=1, paths=600, seed=1)
    expected = model.fit(Y, fixed=params).risk(3, cumulative=True)
    assert_near(posterior.risk(3, cumulative=True), figures(expected), slack=0.005)


def test_future_regressors_move_the_mean():
    x = pd.DataFrame({"x": np.cos(np.arange(len(Y)))})
    fit = ssm.StochasticVolatility(mean=["x"]).fit(Y, x, fixed=PLAIN | {"mean": 0, "mean_x": 2}, method="grid")
    low, high = (figures(fit.risk(2, [[value]] * 2, cumulative=True)) for value in (0, 1))
    assert low - high == approx(np.array([[0, 0], [2, 4], [2, 4]]), abs=1e-8)


def test_a_state_that_is_undetermined_matters_only_once_it_is_reached():
    y = NILE.to_numpy()[:40].copy()
    y[2::4] = np.nan
    fit = ssm.Structural(ssm.Level(), ssm.Seasonal(4)).fit(y)
    assert fit.risk(2).volatility == approx(fit.forecast(2).obs.std)
    with pytest.raises(ssm.UnidentifiedError, match="at step 3"):
        fit.risk(3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 0.01}, "such as 0.99 for the worst 0.01"),
        ({"level": 99}, "level is 99"),
        ({"steps": 0}, "steps is 0"),
        ({"draws": 100}, "at least 2000"),
        ({"cumulative": "no"}, "True or False"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ssm.InputError, match=message):
        volatility_fit(PLAIN, method="qml").risk(**options)


def test_counts_have_no_risk():
    with pytest.raises(ssm.InputError, match="is of counts"):
        held(ssm.StateSpace(Z=1, T=0.5, Q=1, family=ssm.Poisson()), [1, 0, 3], method="grid").risk()


@pytest.mark.filterwarnings("ignore:the grid")
@pytest.mark.parametrize("back", [1, 2])
def test_a_holiday_leaves_the_risk_under_heavy_leverage_near_that_of_normal_shocks(back):
    """Strictly the volatility is then infinite. One of thousands, set by where the grid ends, would help nobody."""
    y, params = Y.copy(), EVERYTHING | {"nu": 4.0}
    y[-back] = np.nan
    fit = volatility_fit(params, y)
    risk, state = fit.risk(), fit.forecast(1).state
    lognormal = np.exp(state.mean / 2 + state.std**2 / 4).item()
    assert risk.volatility.item() == approx(lognormal, rel=0.02)
    assert risk.expected_shortfall.item() == approx(1.42 * risk.value_at_risk.item(), rel=0.03)  # 1.39 for a plain t.

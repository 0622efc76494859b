"""Importance sampling: published values, reductions to known models, error estimates and warnings."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import ssm
from ssm._engines.importance.coverage import Missed
from ssm._engines.importance.sampler import Sampler
from tests.oracles.families import DYNAMICS, case, in_two_states, log_density
from tests.oracles.grid import integrate


def volatility(nu=None, mu=-0.2, phi=0.985, sigma_eta=0.17):
    return ssm.StateSpace(Z=1, T=phi, c=mu * (1 - phi), Q=sigma_eta**2, family=ssm.Volatility(nu))


@pytest.mark.parametrize(("nu", "exact"), [(None, -3433.02263), (10, -3425.29164)])
def test_sp500_likelihood(returns, nu, exact):
    def density(y, h, t):
        return (
            stats.norm.logpdf(y, 0, np.exp(h / 2)) if nu is None else stats.t.logpdf(y, nu, 0, np.exp(h / 2) * 0.8**0.5)
        )

    grid = integrate(density, returns, T=0.985, Q=0.17**2, c=-0.2 * 0.015, span=(-7, 7), points=300)
    assert grid.loglik == pytest.approx(exact, abs=1e-5)
    result = ssm.importance_sample(volatility(nu), returns, 20_000, seed=1)
    assert abs(result.loglik - exact) < 4 * result.loglik_se < 0.02
    mean, sd = grid.moments("smoothed")
    assert np.all(np.abs(result.signal.mean["close"] - mean) < 5 * sd / np.sqrt(result.ess / 2))
    assert result.signal.mean.index.equals(returns.index)
    assert abs(ssm.particle_filter(volatility(nu), returns, 50_000, seed=1).loglik - exact) < 0.6  # Its sd is 0.14.


@pytest.mark.parametrize("control_variates", [True, False])
@pytest.mark.parametrize(
    ("name", "method", "general"),
    [("volatility", "nais", False), ("poisson", "spdk", False), ("student", "nais", False), ("gamma", "nais", True)],
)
def test_the_reported_error_is_the_spread_across_seeds(name, method, general, control_variates, monkeypatch):
    # The error of a t density also allows for tails that no seed reaches, and that is no part of the spread.
    monkeypatch.setattr("ssm._engines.importance.likelihood.missed", lambda problem, found: Missed(0.0, 0.0))
    system, y, exact = case(name)
    system = in_two_states(system) if general else system
    results = [
        ssm.importance_sample(system, y, 1000, method, seed, control_variates=control_variates) for seed in range(150)
    ]
    errors = np.array([result.loglik - exact.loglik for result in results])
    reported = np.sqrt(np.mean([result.loglik_se**2 for result in results]))
    assert errors.std() / reported == pytest.approx(1, abs=0.26)  # 4.5 errors of a standard deviation from 150.
    assert abs(errors.mean()) < 4.5 * errors.std() / np.sqrt(150)


@pytest.mark.filterwarnings("ignore:the importance weights")
def test_200_draws_pin_down_the_sp500_likelihood(returns):
    values = [ssm.importance_sample(volatility(), returns, 200, seed=seed).loglik for seed in range(100)]
    assert np.std(values) < 0.1


def test_the_log_bias_correction_removes_most_of_the_bias(returns):
    with warnings.catch_warnings(action="ignore"):
        results = [ssm.importance_sample(volatility(), returns[:1000], 8, seed=seed) for seed in range(400)]
    plain = np.array([np.logaddexp.reduce(result.log_weights) - np.log(8) for result in results])
    corrected = np.array([result.loglik for result in results])
    np.testing.assert_allclose(corrected - plain, [result.loglik_se**2 / 2 for result in results], atol=1e-9)
    exact = ssm.importance_sample(volatility(), returns[:1000], 50_000, seed=0).loglik
    assert abs(corrected.mean() - exact) < 4 * corrected.std() / 20


@pytest.mark.parametrize("method", ["nais", "spdk"])
@pytest.mark.filterwarnings("ignore:the importance weights")
def test_one_seed_makes_the_likelihood_smooth(returns, method):
    phis = 0.98 + 1e-4 * np.arange(12)
    values = [ssm.importance_sample(volatility(10, phi=phi), returns, 200, method, seed=3).loglik for phi in phis]
    bends = np.diff(values, 2)
    assert np.all(bends < 0)
    assert np.ptp(bends) < 0.05 * np.abs(bends).mean()


def test_nais_does_not_depend_on_the_nodes(returns):
    few, many = (ssm.importance_sample(volatility(10), returns, 200, seed=1, nodes=nodes) for nodes in (20, 100))
    assert few.loglik == pytest.approx(many.loglik, abs=1e-7)
    np.testing.assert_allclose(few.signal.mean, many.signal.mean, atol=1e-7)


@pytest.mark.parametrize("general", [False, True])
def test_threads_change_no_bit(returns, general):
    system = in_two_states(volatility()) if general else volatility()
    one, three = (
        ssm.importance_sample(system, returns[:600], 20_001, seed=1, threads=n, quantiles=True) for n in (1, 3)
    )
    assert one.loglik == three.loglik
    assert one.draws == 20_002
    for read in lambda x: x.state.cov, lambda x: x.signal.quantile(0.2), lambda x: x.log_weights:
        np.testing.assert_array_equal(read(one), read(three))


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("draws", [2050, 61_001])
def test_the_compiled_loop_over_tasks_gives_the_numbers_of_the_general_one(returns, general, draws, monkeypatch):
    system, y = in_two_states(volatility(8)) if general else volatility(8), returns.to_numpy()[:70].copy()
    y[[0, 30, 31]] = np.nan
    fast = ssm.importance_sample(system, y, draws, seed=1, steps=2)
    monkeypatch.setattr(Sampler, "_run_compiled", Sampler._run_in_python)
    slow = ssm.importance_sample(system, y, draws, seed=1, steps=2)
    np.testing.assert_array_equal(fast.log_weights, slow.log_weights)
    np.testing.assert_array_equal(fast.forecast.signal.mean, slow.forecast.signal.mean)
    np.testing.assert_allclose(fast.state.mean, slow.state.mean, atol=1e-12)
    np.testing.assert_allclose(fast.state.cov, slow.state.cov, atol=1e-12)


def test_draws_are_not_kept(returns):
    def peak(draws):
        tracemalloc.start()
        ssm.importance_sample(volatility(), returns, draws, seed=1, threads=2)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(100_000) - peak(10_000) < 90_000 * 80  # A kept path would be 20,000 bytes.


def test_zero_returns_are_taken_as_they_are():
    y = ssm.datasets.load("gbpusd")["ret_pct"].to_numpy()
    assert (y == 0).sum() == 35
    exact = integrate(log_density("volatility"), y, T=0.97, Q=0.15**2, c=-0.7 * 0.03, span=(-6, 5)).loglik
    for method in "nais", "spdk":
        result = ssm.importance_sample(volatility(None, -0.7, 0.97, 0.15), y, 10_000, method, seed=1)
        assert abs(result.loglik - exact) < 4 * result.loglik_se < 0.1


def test_other_units_shift_the_answer(returns):
    percent = ssm.importance_sample(volatility(8), returns, 200, seed=1)
    tiny = ssm.importance_sample(volatility(8, mu=-0.2 + 2 * np.log(1e-9)), returns * 1e-9, 200, seed=1)
    assert tiny.loglik == pytest.approx(percent.loglik - len(returns) * np.log(1e-9), abs=1e-5)
    y = case("student")[1]
    unit, huge = (
        ssm.importance_sample(ssm.StateSpace(Z=1, T=1, Q=0.06 * s * s, family=ssm.StudentT(4, 0.7 * s)), s * y, seed=1)
        for s in (1, 1e8)
    )
    np.testing.assert_allclose(huge.signal.mean / 1e8, unit.signal.mean, atol=1e-6)


def test_several_series_on_one_state():
    signal = ssm.StateSpace(Z=1, H=0, **DYNAMICS).simulate(40, seed=1).signal
    loadings, shifts, exposure = np.array([1, -0.5, 2]), np.array([0, 1, -1]), np.linspace(1, 3, 120).reshape(40, 3)
    y = np.random.default_rng(1).poisson(exposure * np.exp(shifts + signal * loadings)).astype(float)
    y[::3, 1] = y[7] = np.nan

    def density(_, x, t):
        return np.nansum(stats.poisson.logpmf(y[t], exposure[t] * np.exp(shifts + x[:, None] * loadings)), axis=1)

    exact = integrate(density, np.zeros(40), span=(-4, 4), **DYNAMICS).loglik
    system = ssm.StateSpace(Z=loadings[:, None], d=shifts, family=ssm.Poisson(exposure), **DYNAMICS)
    result = ssm.importance_sample(system, y, 10_000, seed=1)
    assert abs(result.loglik - exact) < 4.5 * result.loglik_se < 0.02
    for method in "bootstrap", "twisted":
        assert ssm.particle_filter(system, y, 100_000, method, seed=1).loglik == pytest.approx(exact, abs=0.1)


def test_a_function_of_the_whole_path():
    system, y, exact = case("poisson")
    result = ssm.importance_sample(
        system, y, 20_000, seed=1, function=lambda signal, state: (state[:, :, 0] > 0.5).sum(axis=1)
    )
    truth = exact.smoothed @ np.clip((exact.points - 0.5) / np.diff(exact.points)[0] + 0.5, 0, 1)
    assert result.function.mean.shape == (1, 1)
    assert abs(result.function.mean[0, 0] - truth.sum()) < 4.5 * result.function.std[0, 0] / np.sqrt(result.ess / 2)
    with pytest.raises(ssm.InputError, match="draws along its first axis"):
        ssm.importance_sample(system, y, function=lambda signal, state: signal.mean())


@pytest.mark.parametrize(
    ("family", "glm"),
    [
        (ssm.Poisson(), sm.families.Poisson()),
        (ssm.Bernoulli(), sm.families.Binomial()),
        (ssm.NegativeBinomial(4), sm.families.NegativeBinomial(alpha=0.25)),
        (ssm.Gamma(1), sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_fixed_states_give_a_glm(family, glm):
    X = np.column_stack([np.ones(150), np.random.default_rng(0).normal(size=(150, 2)) * [1, 100]])
    arrays = {"Z": X[:, None, :], "T": np.eye(3), "Q": np.zeros((3, 3)), "family": family}
    y = ssm.StateSpace(a1=[0.4, 0.6, -0.005], **arrays).simulate(150, seed=1).y[:, 0]
    truth, found = (
        sm.GLM(y, X, glm).fit(method="newton", scale=1.0, tol=1e-12),
        ssm.posterior_mode(ssm.StateSpace(**arrays), y),
    )
    np.testing.assert_allclose(found.state.mean[0], truth.params, rtol=1e-6)
    np.testing.assert_allclose(found.state.std[0], truth.bse, rtol=1e-5)


YEARS = [1829, 1930, 1982, 2015]


@pytest.mark.parametrize(
    ("component", "params", "mode", "right"),
    [
        (ssm.Level(), {"var_level": 0.5}, [-0.362891, 2.340791, -1.959503, -1.369859], 131),
        (
            ssm.AR(1, mean=True),
            {"mean": 0.5, "ar_1": 0.9, "var_ar": 0.05},
            [0.433449, 1.018001, -0.349911, 0.039357],
            110,
        ),
    ],
)
def test_boat_race_mode(component, params, mode, right):
    wins = ssm.datasets.load("boat_race")["cambridge_win"]
    signal = ssm.posterior_mode(
        ssm.Structural(component, family=ssm.Bernoulli()).system(params), wins
    ).signal.mean.iloc[:, 0]
    np.testing.assert_allclose(signal[YEARS], mode, atol=1e-6)
    assert (wins.count(), ((signal > 0) == wins).sum()) == (159, right)


def test_boat_race_likelihood_means_and_forecasts():
    wins, dynamics = ssm.datasets.load("boat_race")["cambridge_win"], {"T": 0.9, "Q": 0.05, "c": 0.05}
    system = ssm.StateSpace(Z=1, family=ssm.Bernoulli(), **dynamics)
    result = ssm.importance_sample(system, wins, 100_000, seed=1)
    assert abs(result.loglik + 108.81732) < 4 * result.loglik_se + 5e-6 < 1e-4
    np.testing.assert_allclose(result.signal.mean.iloc[:, 0][YEARS], [0.43751, 1.03498, -0.35258, 0.04018], atol=5e-4)
    for year in range(2001, 2016):
        past = wins.loc[: year - 1]
        exact = integrate(log_density("bernoulli"), [*past, np.nan], span=(-4, 5), points=120, **dynamics)
        forecast = ssm.importance_sample(system, past, 4000, seed=year, steps=1).forecast.obs.mean
        assert forecast.loc[year].item() == pytest.approx(
            exact.filtered[-1] @ stats.logistic.cdf(exact.points), abs=0.002
        )


def test_a_backtest_of_the_boat_race_gives_the_exact_one_step_probabilities():
    wins, fixed = ssm.datasets.load("boat_race")["cambridge_win"], {"mean": 0.5, "ar_1": 0.9, "var_ar": 0.05}
    record = ssm.backtest(
        ssm.Structural(ssm.AR(1, mean=True), family=ssm.Bernoulli()), wins, train=len(wins) - 3, fixed=fixed, seed=1
    )
    for year in 2013, 2014, 2015:
        exact = integrate(
            log_density("bernoulli"), [*wins.loc[: year - 1], np.nan], T=0.9, Q=0.05, c=0.05, span=(-4, 5), points=120
        )
        assert (wins[year] - record.errors.loc[year]).item() == pytest.approx(
            exact.filtered[-1] @ stats.logistic.cdf(exact.points), abs=0.002
        )


def test_van_drivers():
    data = ssm.datasets.load("seatbelts")
    model = ssm.Structural(ssm.Level(), ssm.Seasonal(12, stochastic=False), ssm.Regression(), family=ssm.Poisson())
    fit = model.fit(data["VanKilled"], data[["law"]], seed=1)
    assert fit.converged
    assert fit.params["var_level"] == pytest.approx(0.00060, abs=1e-5)
    np.testing.assert_allclose(fit.coefficients.loc["law"], [-0.279, 0.147], atol=0.004)
    assert "law" in fit.summary()
    future = fit.forecast(3, exog=[1, 1, 1]).obs
    assert future.mean.index.equals(pd.period_range("1985-01", periods=3, freq="M"))
    assert (future.interval()[1] % 1 == 0).all(axis=None)
    assert list(fit.components()) == ["level", "seasonal", "regression"]


@pytest.mark.parametrize(
    ("family", "truth"),
    [
        (ssm.Bernoulli(), {}),
        (ssm.Binomial(10), {}),
        (ssm.Poisson(3), {}),
        (ssm.NegativeBinomial(exposure=5), {"size": 4}),
        (ssm.Gamma(), {"shape": 3}),
        (ssm.StudentT(), {"nu": 5, "scale": 0.6}),
        (ssm.Volatility("free"), {"nu": 7}),
        (
            ssm.CustomFamily(
                case("custom")[0].family.log_density,
                [ssm.Parameter("shape", 1, lower=0)],
                draw=case("custom")[0].family.draw,
            ),
            {"shape": 2},
        ),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:the importance weights")
def test_parameters_are_recovered(family, truth):
    model, truth = (
        ssm.Structural(ssm.AR(1, mean=True), family=family),
        truth | {"ar_1": 0.95, "var_ar": 0.04, "mean": 0.5},
    )
    fit = model.fit(model.system(truth).simulate(2000, seed=1).y, seed=1, draws=100)
    assert fit.converged
    for name, value in truth.items():
        # All are positive, and their estimates nearer to normal in logs.
        assert abs(np.log(fit.params[name] / value)) < 3.5 * fit.stderr[name] / fit.params[name] < 2.5


@pytest.mark.parametrize(
    "family",
    [
        ssm.Binomial(20),
        ssm.Poisson(),
        ssm.NegativeBinomial(9),
        ssm.Gamma(9),
        ssm.StudentT(6, 0.3),
        ssm.Volatility(9),
        case("custom")[0].family,
    ],
    ids=repr,
)
def test_every_component_with_gaps_and_two_series(family):
    """The series are independent, so the joint answer is that of each alone; the twisted filter is a second engine."""
    parts = ssm.Trend(), ssm.Seasonal(4), ssm.Cycle(), ssm.AR(2), ssm.Regression(), ssm.Intervention(30)
    model, x = ssm.Structural(*parts, family=family), np.sin(np.arange(60.0))
    params = {"var_level": 1e-3, "var_slope": 1e-6, "var_seasonal": 1e-3, "var_cycle": 0.01, "var_ar": 0.01}
    params |= {"cycle_period": 9, "cycle_damping": 0.8, "ar_1": 0.5, "ar_2": 0.2}
    single = model.system(params, x)
    both = model.system({f"{name}[{s}]": value for name, value in params.items() for s in "ab"}, x, series=["a", "b"])
    y = ssm.StateSpace(Z=[[0], [0]], T=0, Q=1, d=1.5, family=family).simulate(60, seed=1).y
    y[0] = y[10:14, 0] = np.nan
    modes = [ssm.posterior_mode(single, series) for series in y.T]
    joint = ssm.posterior_mode(both, y)
    np.testing.assert_allclose(joint.signal.mean, np.hstack([mode.signal.mean for mode in modes]), atol=1e-6)
    assert joint.loglik == pytest.approx(sum(mode.loglik for mode in modes), abs=1e-5)
    sampled = ssm.importance_sample(both, y, 20_000, seed=1)
    filtered = [
        ssm.particle_filter(single, series, 20_000, "twisted", ess_threshold=0.5, seed=1).loglik for series in y.T
    ]
    assert sampled.loglik == pytest.approx(sum(filtered), abs=6.5 * sampled.loglik_se)


def test_collapsed_weights_warn_while_the_twisted_filter_stays_accurate():
    system = ssm.StateSpace(Z=1, T=0.9, Q=0.5, family=ssm.Volatility())
    y = system.simulate(5000, seed=1).y[:, 0]
    exact = integrate(
        lambda y, h, t: -0.5 * (np.log(2 * np.pi) + h + y * y * np.exp(-h)), y, T=0.9, Q=0.5, span=(-11, 11), points=150
    ).loglik
    with pytest.warns(ssm.SSMWarning, match="effective sample size is"):
        collapsed = ssm.importance_sample(system, y, 2000, seed=1)
    assert collapsed.ess < 20
    assert collapsed.tail_index > 0.7
    errors = np.array([ssm.particle_filter(system, y, 2000, "twisted", seed=seed).loglik - exact for seed in range(10)])
    assert errors.std() < 0.5
    assert abs(errors.mean()) < 0.5 < abs(exact - collapsed.loglik)


@pytest.mark.parametrize("method", ["nais", "spdk"])
def test_a_second_mode_that_no_draw_reaches_gets_a_warning(method):
    system, y = ssm.StateSpace(Z=1, T=0.9, Q=0.3, family=ssm.StudentT(3, 0.05)), np.append(np.zeros(9), 2.3)
    exact = integrate(lambda y, x, t: stats.t.logpdf(y, 3, x, 0.05), y, T=0.9, Q=0.3, span=(-5, 6), points=1500)
    with pytest.warns(ssm.SSMWarning, match="misses part of the posterior") as caught:
        result = ssm.importance_sample(system, y, 4000, method, seed=1)
    told = float(str(caught[0].message).split("may be ")[1].split()[0])
    assert 0.5 < told / (exact.loglik - result.loglik) < 2


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_the_tail_index_of_pareto_weights(shape):
    from ssm._engines.importance.weights import tail_index

    weights = stats.genpareto.rvs(shape, size=(2, 200_000), random_state=1)
    assert tail_index(np.log(weights)) == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(1897))


@pytest.mark.parametrize("engine", [ssm.posterior_mode, ssm.importance_sample])
def test_degenerate_modes_name_their_cause(engine):
    level = ssm.StateSpace(Z=1, T=1, Q=0.01, family=ssm.Poisson())
    with pytest.warns(ssm.SSMWarning, match="counts are zero at every time"):
        engine(level, np.zeros(50))
    with pytest.warns(ssm.SSMWarning, match=r"nearly all zero \(1 of 100"):
        engine(level, np.eye(100)[40])
    x = np.linspace(-1, 1, 40)
    separated = ssm.Structural(ssm.Level(stochastic=False), ssm.Regression(), family=ssm.Bernoulli()).system({}, x)
    with pytest.warns(ssm.SSMWarning, match="perfectly separated"):
        engine(separated, x > 0.2)

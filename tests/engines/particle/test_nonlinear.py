"""Systems of functions against exact answers: a small epidemic by its forward recursion, and a linear system."""

# ruff: noqa: NPY002

import math
import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm

# Six animals, of which the ill infect the well and recover. Some of each step's recoveries are reported.
HERD, PARAMS = 6, {"beta": 0.3, "gamma": 0.4, "rho": 0.7}
REPORTS = np.array([1, 0, 2, np.nan, 1, 0, 0, 3, 1])


def spread(state, shock, t, params):
    infected = np.random.binomial(HERD - state.ill, 1 - math.exp(-params.beta * (state.ill + 0.2)))
    recovered = np.random.binomial(state["ill"], params["gamma"])
    return state.ill + infected - recovered, recovered


def spread_density(new, state, t, params):
    chance = 1 - math.exp(-params.beta * (state.ill + 0.2))
    infections = stats.binom.logpmf(new.ill - state.ill + new.recovered, HERD - state.ill, chance)
    return infections + stats.binom.logpmf(new.recovered, state.ill, params.gamma)


def herd(**changes):
    arguments = {
        "initial": lambda params: (np.random.binomial(HERD, 0.3), 0),
        "transition": spread,
        "log_density": lambda y, state, t, params: stats.binom.logpmf(y, state.recovered, params.rho),
        "draw_observation": lambda state, t, params: np.random.binomial(state.recovered, params.rho),
        "transition_log_density": spread_density,
    }
    return ssm.Nonlinear(**arguments | changes, lead_in=True, shocks=0, params=PARAMS, state_names=["ill", "recovered"])


STATES = np.array(list(product(range(HERD + 1), repeat=2)))
ILL, RECOVERED = STATES.T
MOVES = stats.binom.pmf(RECOVERED, ILL[:, None], 0.4) * stats.binom.pmf(
    ILL + RECOVERED - ILL[:, None], HERD - ILL[:, None], 1 - np.exp(-0.3 * (ILL[:, None] + 0.2))
)


def exact(y):
    """The log-likelihood, and the filtered and smoothed probabilities of `STATES`."""
    weights = np.where(np.isnan(y)[:, None], 1, stats.binom.pmf(y[:, None], RECOVERED, 0.7))
    now, loglik, filtered = stats.binom.pmf(ILL, HERD, 0.3) * (RECOVERED == 0), 0.0, []
    for weight in weights:
        now = now @ MOVES * weight
        loglik, now = loglik + math.log(now.sum()), now / now.sum()
        filtered.append(now)
    later, smoothed = np.ones(len(STATES)), []
    for weight, now in zip(weights[::-1], filtered[::-1], strict=True):
        smoothed.append(now * later / (now @ later))
        later = MOVES @ (weight * later)
    return loglik, np.array(filtered), np.array(smoothed[::-1])


def assert_centred(runs, truth):
    runs = np.array(runs)
    assert (np.abs(runs.mean(axis=0) - truth) <= 4.5 * runs.std(axis=0, ddof=1) / math.sqrt(len(runs)) + 1e-12).all()


def test_a_discrete_chain_is_filtered_and_smoothed_as_its_forward_recursion_says():
    loglik, filtered, smoothed = exact(REPORTS)
    runs = [ssm.particle_filter(herd(), REPORTS, 5003, seed=seed, smooth=True) for seed in range(40)]
    assert_centred([math.exp(run.loglik - loglik) for run in runs], 1)
    assert np.std([run.loglik for run in runs]) < 0.08
    assert_centred([run.filtered.mean for run in runs], filtered @ STATES)
    assert_centred([run.smoothed.mean for run in runs], smoothed @ STATES)
    assert_centred([run.smoothed.std**2 for run in runs], smoothed @ STATES**2 - (smoothed @ STATES) ** 2)


def test_lines_of_ancestors_smooth_too_and_warn_only_if_they_are_few():
    system = herd(transition_log_density=None)
    runs = [ssm.particle_filter(system, REPORTS, 20_000, seed=seed, smooth=True).smoothed.mean for seed in range(30)]
    assert_centred(runs, exact(REPORTS)[2] @ STATES)
    with pytest.warns(ssm.SSMWarning, match="in effect .* particles. Use more particles"):
        ssm.particle_filter(system, np.tile(REPORTS, 8), 2000, seed=1, smooth=True)
    ssm.particle_filter(herd(), np.tile(REPORTS, 8), 2000, seed=1, smooth=True)


def test_a_density_that_is_not_the_transitions_is_refused():
    wrong = herd(transition_log_density=lambda new, state, t, params: math.log(new.ill))
    with pytest.raises(ssm.NumericalError, match="-inf for a step that was taken"):
        ssm.particle_filter(wrong, REPORTS, 1000, seed=1, smooth=True)


def test_forecasts_of_counts_have_the_exact_moments_and_quantiles():
    y = pd.Series(REPORTS, pd.period_range("2020-01", periods=9, freq="M"), name="reports")
    ahead = np.array([exact(REPORTS)[1][-1] @ np.linalg.matrix_power(MOVES, step) for step in (1, 2, 3)])
    chances = ahead @ stats.binom.pmf(np.arange(HERD + 1), RECOVERED[:, None], 0.7)
    runs = [herd().forecast(y, 3, seed=seed) for seed in range(20)]
    assert_centred([run.state.mean for run in runs], ahead @ STATES)
    assert_centred([run.obs.values[:, 0] for run in runs], chances @ np.arange(HERD + 1))
    live = herd().online(20_000, seed=1)
    live.update(y)
    for forecast in runs[0], live.forecast(3):
        for level in 0.05, 0.5, 0.95:
            np.testing.assert_array_equal(forecast.obs.quantile(level), (chances.cumsum(1) < level).sum(1)[:, None])
        assert str(forecast.obs.mean.index[0]) == "2020-10" and list(forecast.obs.mean) == ["reports"]
    assert ssm.plots.forecast(runs[0], y).axes[0].get_ylabel() == "reports"
    assert herd(draw_observation=None).forecast(y, 1, seed=1).obs is None


def test_a_simulation_has_the_chains_steps_and_reports():
    path = herd().simulate(150_000, seed=1)
    place = (path.state @ [HERD + 1, 1]).astype(int)
    counts = np.zeros(MOVES.shape)
    np.add.at(counts, (place[:-1], place[1:]), 1)
    expected = counts.sum(axis=1, keepdims=True) * MOVES
    cells = expected > 10
    assert not counts[expected == 0].any()
    assert stats.chi2.sf(((counts - expected)[cells] ** 2 / expected[cells]).sum(), cells.sum()) > 1e-3
    assert stats.binomtest(int(path.y.sum()), int(path.state[:, 1].sum()), 0.7).pvalue > 1e-3
    np.testing.assert_array_equal(herd().simulate(50, seed=2).y, herd().simulate(50, seed=2).y)
    assert_centred([herd().simulate(1, seed).state[0] for seed in range(500)], exact(np.array([np.nan]))[1][0] @ STATES)


def test_a_seed_gives_the_same_numbers_on_any_threads_and_online():
    one, other = (ssm.particle_filter(herd(), REPORTS, 9000, seed=1, threads=n) for n in (1, 3))
    live = pickle.loads(pickle.dumps(herd())).online(9000, seed=1)
    means = [live.update(value).filtered.mean[0] for value in REPORTS]
    np.testing.assert_array_equal(one.filtered.mean, other.filtered.mean)
    np.testing.assert_array_equal(one.filtered.mean, means)


def test_quantiles_and_plots_of_counts_that_are_sometimes_certain():
    result = ssm.particle_filter(herd(), [0, 6, 0], 200_000, seed=1, quantiles=True, paths=True, smooth=True)
    assert result.filtered.quantile(0.1)[1].tolist() == result.smoothed.quantile(0.9)[1].tolist() == [0, 6]
    assert [each.get_ylabel() for each in ssm.plots.path(result.filtered).axes] == ["ill", "recovered"]
    ssm.plots.ess(result), ssm.plots.particle_paths(result)


# Two series of a state that reverts to a mean set by a covariate, at uneven times.
RNG = np.random.default_rng(1)
X = pd.DataFrame({"gap": RNG.uniform(0.1, 2, 24), "heat": RNG.normal(size=24)})
H = np.array([[0.5, 0.2], [0.2, 1.0]])


def revert(state, shock, t, params, x):
    keep = math.exp(-params[0] * x.gap)
    return keep * state[0] + (1 - keep) * x.heat + math.sqrt(1 - keep**2) * shock[0]


def revert_density(new, state, t, params, x):
    keep = math.exp(-params[0] * x.gap)
    return stats.norm.logpdf(new[0], keep * state[0] + (1 - keep) * x.heat, math.sqrt(1 - keep**2))


def reverting(exog=X):
    return ssm.Nonlinear(
        transition=revert,
        transition_log_density=revert_density,
        observation=lambda state, t, params, x: (state[0] + 0.1 * t, x.heat - state[0]),
        H=H,
        initial=lambda params: 2 * params[0],
        P1=1,
        lead_in=True,
        params=[0.5],
        exog=exog,
    )


def linear(n):
    keep = np.exp(-0.5 * X.gap.to_numpy())
    c, Q, d = (1 - keep) * X.heat.to_numpy(), 1 - keep**2, np.column_stack([0.1 * np.arange(24), X.heat])
    T, Q, c = np.roll(keep, -1)[:n, None, None], np.roll(Q, -1)[:n, None, None], np.roll(c, -1)[:n, None]
    return ssm.StateSpace(Z=[[1], [-1]], T=T, Q=Q, c=c, d=d[:n], H=H, a1=keep[0] + (1 - keep[0]) * X.heat[0], P1=1)


@pytest.fixture(scope="module")
def y():
    values = linear(20).simulate(20, seed=1).y
    values[[0, 7, 7, 12], [0, 0, 1, 1]] = np.nan
    return values


@pytest.mark.parametrize("method", ["bootstrap", "sqmc"])
def test_covariates_uneven_times_and_gaps_agree_with_the_kalman_smoother(y, method):
    truth = linear(20).smooth(y)
    runs = [ssm.particle_filter(reverting(), y, 4000, method, seed=seed, smooth=True) for seed in range(30)]
    assert_centred([math.exp(run.loglik - truth.loglik) for run in runs], 1)
    assert_centred([run.smoothed.mean for run in runs], truth.state.mean)
    assert np.std([run.loglik for run in runs]) < (0.2 if method == "bootstrap" else 0.02)


def test_a_forecast_takes_its_covariates_from_the_system_or_the_call(y):
    truth, runs = linear(24).forecast(y, 4), [reverting().forecast(y, 4, seed=seed) for seed in range(20)]
    for part in "state", "signal", "obs":
        assert_centred([getattr(run, part).values for run in runs], getattr(truth, part).mean)
        assert_centred([getattr(run, part).cov for run in runs], getattr(truth, part).cov)
    assert_centred([run.obs.interval(0.9) for run in runs], truth.obs.interval(0.9))
    for future in X[20:][["heat", "gap"]], X[20:].to_numpy(), {"heat": X.heat[20:], "gap": X.gap[20:]}:
        np.testing.assert_array_equal(reverting(X[:20]).forecast(y, 4, future, seed=0).obs.values, runs[0].obs.values)


def test_a_simulation_reads_the_covariates():
    paths, truth = [reverting().simulate(24, seed) for seed in range(600)], linear(24).smooth(np.full((24, 2), np.nan))
    assert_centred([path.signal for path in paths], truth.signal.mean)
    assert_centred([(path.y - path.signal).T @ (path.y - path.signal) / 24 for path in paths], H)


@pytest.mark.parametrize("own", [0, 5, 24])
def test_covariates_may_arrive_with_the_data(y, own, tmp_path):
    system, whole = reverting(X[: max(own, 1)]), ssm.particle_filter(reverting(), y, 1000, seed=1)
    live = system.online(1000, seed=1)
    for t in range(20):
        latest = live.update(y[t], None if t < own else X.iloc[t] if t % 2 else dict(X.iloc[t]))
        if t == 10:
            live.save(tmp_path / "live.ssm")
            live = ssm.load(tmp_path / "live.ssm", model=system)
    assert live.loglik == pytest.approx(whole.loglik, abs=1e-10)
    np.testing.assert_array_equal(latest.filtered.values, whole.filtered.mean[-1:])
    forecast, truth = live.forecast(4, X[20:].to_numpy()), linear(24).forecast(y, 4)
    np.testing.assert_allclose(forecast.obs.values, truth.obs.mean, atol=4.5 * 0.6 / math.sqrt(500))


def test_angles_are_compared_round_the_circle():
    system = ssm.Nonlinear(
        transition=lambda state, shock, t, params: state,
        observation=lambda state, t, params: state,
        H=0.01,
        a1=3.1,
        P1=0,
        angles=[0],
    )
    expected = 2 * stats.norm.logpdf(2 * math.pi - 6.2, scale=0.1)
    assert ssm.particle_filter(system, [-3.1, 4 * math.pi - 3.1], 16).loglik == pytest.approx(expected, abs=1e-10)


def plain(**changes):
    arguments = {"transition": lambda state, shock, t, params: 1e200 * state[0], "a1": 1, "P1": 0}
    return ssm.Nonlinear(**arguments | {"observation": lambda state, t, params: 0.0, "H": 1} | changes)


def misspelt(state, shock, t, params):
    return state[0] * params.gama


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plain(H=None), "H is missing"),
        (lambda: plain(H=None, observation=None), "log_density is missing"),
        (lambda: plain(H=[1, 2]), r"H has shape \(2,\)"),
        (lambda: plain(a1=None), "a1 and initial are both missing"),
        (lambda: plain(initial=lambda params: 0.0), "a1 and initial are both given"),
        (lambda: plain(a1=None, initial=lambda params: (0, 1)), r"expected \(2, 2\), as initial has 2 states"),
        (lambda: plain(P1=None), "P1 is missing"),
        (lambda: plain(angles=[1]), "angles is"),
        (lambda: plain(params={"a": [1, 2]}), "expected a name and one number"),
        (lambda: plain(transition=revert), "transition takes 5 arguments; .* x only if the system has exog"),
        (lambda: plain(transition=lambda state, t, params: 0.0), r"expected \(state, shock, t, params\)"),
        (lambda: plain(exog={"a": [1, 2], "b": [1]}), "exog has columns of shapes"),
        (lambda: plain(exog=[1, np.nan]), "is missing"),
        (
            lambda: plain(transition=misspelt, params=PARAMS).simulate(2),
            r"line \d+ of test_nonl.*nothing .* named gama",
        ),
        (lambda: ssm.particle_filter(plain(H=0), [1.0]), "H is singular"),
        (lambda: ssm.particle_filter(plain(), np.ones((3, 2))), "y has 2 series"),
        (lambda: plain().forecast([1.0], 1, [1.0]), "the system has none"),
        (lambda: ssm.particle_filter(reverting(), np.zeros((25, 2))), "exog has 24 rows, but y has 25 times"),
        (lambda: ssm.particle_filter(reverting(), X[3:]), "exog has the label 0 in row 0; expected 3"),
        (lambda: reverting().forecast(X, 1), "exog has 24 rows, but y has 24 times and steps is 1"),
        (lambda: reverting().simulate(25), "exog has 24 rows, but n is 25"),
        (lambda: herd(draw_observation=None).simulate(5), "expected draw_observation"),
        (lambda: ssm.particle_filter(herd(), REPORTS, method="sqmc"), "transition makes random draws of its own"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(ssm.InputError, match=message):
        call()


def test_a_path_that_explodes_is_an_error():
    with pytest.raises(ssm.NumericalError, match="transition gave NaN or infinity for time 2"):
        plain().simulate(5)

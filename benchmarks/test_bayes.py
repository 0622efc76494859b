"""The volatility, Metropolis and Gibbs samplers, each timed as a whole call: set-up, warm-up and summary."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssm
from benchmarks.baseline import plain_filter

pytestmark = pytest.mark.filterwarnings("ignore::ssm.SSMWarning")


def test_effective_draws_of_volatility(race, size):
    y = ssm.datasets.load("gbpusd")["ret_pct"].to_numpy()
    y, model, rng = y - y.mean(), ssm.StochasticVolatility(), np.random.default_rng(0)

    def ours():
        return model.sample(y, draws=size(10_000, 200), chains=1, seed=0, progress=False)

    table = ours().table()
    race(
        f"An effective draw of sigma_eta, {len(y)} returns",
        ours,
        {"a baseline filter of 1,000 particles": lambda: plain_filter(y, 1000, *table["mean"], rng)},
        target=5,
        per=(float(table.loc["sigma_eta", "ess_bulk"]), 1),
        note="one chain; stochvol makes about one effective draw in the baseline's time",
    )


def test_effective_draws_of_leverage(race, size, returns):
    model, rng = ssm.StochasticVolatility(leverage=True), np.random.default_rng(0)

    def ours():
        return model.sample(returns, draws=size(2000, 200), warmup=size(1000, 200), chains=1, seed=0, progress=False)

    table = ours().table()
    assert table.loc["rho", "mean"] == pytest.approx(-0.766, abs=0.02)
    race(
        f"An effective draw of rho, {len(returns):,} returns with leverage",
        ours,
        {"a baseline filter of 7,000 particles": lambda: plain_filter(returns, 7000, *table["mean"][:3], rng)},
        target=20,
        per=(float(table.loc["rho", "ess_bulk"]), 1),
        note="one chain of 2,000 draws, with its set-up and 1,000 of warm-up; stochvol's exact sampler makes about one",
    )


def test_effective_draws_by_metropolis(race, size):
    y = np.log(ssm.datasets.load("airline")["passengers"].to_numpy())
    model, calls = ssm.Structural(ssm.Trend(), ssm.Seasonal(12)), size(1000, 10)
    peer = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)

    def ours():
        return model.sample(y, draws=size(2000, 100), warmup=size(1000, 100), seed=0, threads=1, progress=False)

    def theirs():
        return [peer.loglike(means) for _ in range(calls)]

    def check(posterior, logliks):
        assert posterior.method == "metropolis"
        assert model.system(table["mean"].to_dict()).loglik(y) == pytest.approx(logliks[0], abs=1e-6)

    table = ours().table()
    means = table["mean"].to_numpy()
    race(
        "An effective draw of the slowest variance, airline structural model",
        ours,
        {"one statsmodels likelihood": theirs},
        target=1,
        check=check,
        per=(float(table["ess_bulk"].min()), calls),
        note="four chains on one thread; no sampler on statsmodels' likelihood could make a draw in less",
    )


def test_gibbs_iteration(race, size):
    model = ssm.Model(lambda p: ssm.from_dlm(FF=p["theta"], GG=1, V=0.5, W=0.1, m0=0, C0=10), {"theta": 1.0})
    system, draws, peer_draws = model.system({"theta": 0.93}), size(20_000, 200), size(200, 50)
    y = system.simulate(100, seed=0).y
    peer = MLEModel(y, k_states=1, initialization="known", initial_state=[0], initial_state_cov=[[10.1]])
    for name, value in {"design": 0.93, "obs_cov": 0.5, "transition": 1, "selection": 1, "state_cov": 0.1}.items():
        peer[name, 0, 0] = value
    smoother = peer.simulation_smoother(simulation_output=1)  # The states alone.

    def ours():
        return model.sample(y, draws=draws, warmup=1000, chains=1, priors={"theta": stats.norm(0, 10)}, seed=0)

    def theirs():
        last = np.empty(peer_draws)
        for i in range(peer_draws):
            smoother.simulate()
            last[i] = smoother.simulated_state[0, -1]
        return last

    def check(posterior, last):
        state = system.smooth(y).state
        assert posterior.method == "gibbs"
        assert last.mean() == pytest.approx(state.mean[-1, 0], abs=6 * state.std[-1, 0] / peer_draws**0.5)

    race(
        "A Gibbs iteration for an unknown loading, 100 observations",
        ours,
        {"a statsmodels simulation smoother draw": theirs},
        target=20,
        check=check,
        per=(draws + 1000, peer_draws),
    )

"""Paths, forecasts, diagnostics and the running of chains."""

import _thread
import multiprocessing
import pickle
import signal
import sys
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import ssm
from ssm._inference.bayes.chain import Chain
from ssm._inference.bayes.diagnostics import statistics
from tests.inference.bayes.truth import SIGMAS, assert_mean, nodes, quadrature
from tests.oracles.dense import Dense

LEVEL, NILE = ssm.Structural(ssm.Level()), ssm.datasets.load("nile")["flow"]


@pytest.fixture(scope="module")
def nile():
    return LEVEL.sample(NILE, seed=0, paths=200)


@pytest.mark.parametrize("G", [0.0, 0.55])
def test_paths_and_forecasts_mix_the_analytic_ones(G):
    def arrays(shock):
        return {"Z": np.ones((1, 1)), "T": 0.9, "H": 0.5, "Q": np.full((1, 1), shock), "R": 1, "G": G, "c": 0.3}

    def dense(n, shock):
        return Dense(n, **arrays(shock), a1=[0.0], P1=np.eye(1), diffuse=[False])

    model = ssm.Model(lambda params: ssm.StateSpace(**arrays(**params), P1=1), {"shock": 1.0})
    y, prior = model.system({"shock": 1.5}).simulate(10, seed=1).y, stats.uniform(0.65, 4)
    posterior = model.sample(y, priors={"shock": prior}, chains=1, draws=4000, paths=1600, seed=2)
    points, weights = quadrature(lambda shock: dense(10, shock).given(y).loglik, shock=nodes(prior, 12))
    forecast, longer = posterior.forecast(3), [dense(13, shock) for shock in points["shock"]]
    state = np.hstack([posterior.smooth().state.draws, forecast.state.draws])
    for draws, part in (state, lambda each: each.state), (forecast.obs.draws, lambda each: each.obs[10:]):
        moments = [each.given(np.vstack([y, np.full((3, 1), np.nan)])).path(part(each)) for each in longer]
        mean, variance = (np.array([pair[i].ravel() for pair in moments]) for i in range(2))
        assert_mean(draws[:, :, 0], weights @ mean)
        assert_mean(draws[:, :, 0] ** 2, weights @ (mean**2 + variance))
    for end, share in zip(forecast.obs.interval(0.8), (0.1, 0.9), strict=True):
        below = weights @ stats.norm.cdf(end[:, 0], mean, np.sqrt(variance))
        np.testing.assert_allclose(below, share, atol=SIGMAS * np.sqrt(0.09 / 1600))


def test_volatility_forecasts_continue_each_path():
    fixed = {"phi": 0.9, "sigma_eta": 0.4}
    y = ssm.StochasticVolatility().system(fixed | {"mu": -1}).simulate(50, seed=3).y
    posterior = ssm.StochasticVolatility().sample(y, fixed=fixed, seed=4)
    paths, ahead = posterior.smooth(), posterior.forecast(2)
    h = np.hstack([paths.state.draws[:, -1:], ahead.signal.draws])[:, :, 0] - paths.params["mu"][:, None]
    assert stats.kstest(((h[:, 1:] - 0.9 * h[:, :-1]) / 0.4).ravel(), "norm").pvalue > 1e-3
    assert stats.kstest((ahead.obs.draws * np.exp(-ahead.signal.draws / 2)).ravel(), "norm").pvalue > 1e-3


@pytest.mark.usefixtures("short_runs")
def test_forecasts_use_future_regressors_and_exposures():
    rng = np.random.default_rng(5)
    x, exposure = rng.normal(size=32), np.r_[np.ones(30), 1, 1e4]
    model = ssm.Structural(ssm.Level(), ssm.Regression(), family=ssm.Poisson(exposure))
    posterior = model.sample(rng.poisson(np.exp(1 + x[:30] / 2)), x[:30], draws=100, warmup=20, chains=1, seed=6)
    ahead = posterior.forecast(2, x[30:])
    np.testing.assert_allclose(
        ahead.signal.draws[:, :, 0], ahead.state.draws[:, :, 0] + x[30:] * ahead.state.draws[:, :, 1]
    )
    rate = exposure[30:, None] * np.exp(ahead.signal.draws)
    assert_mean((ahead.obs.draws - rate) ** 2 / rate, 1, batches=20)
    with pytest.raises(ssm.InputError, match="exog is missing"):
        posterior.forecast(2)


def test_labels_and_repeatability(nile):
    paths, ahead = nile.smooth(), nile.forecast(2)
    assert nile.draws["var_level"].shape == (4, 5000)
    assert paths.state.draws.shape == (200, 100, 1)
    assert paths.state.mean.index.equals(NILE.index)
    assert list(ahead.obs.interval()[0].index) == [1971, 1972]
    np.testing.assert_allclose(paths.state.std, paths.state.draws.std(axis=0, ddof=1))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(nile)).forecast(2).obs.draws, ahead.obs.draws)
    assert not np.array_equal(nile.forecast(2, seed=1).obs.draws, ahead.obs.draws)
    assert all(word in nile.summary() for word in ("Gibbs", "r_hat", "ess_bulk", "mcse", "(default)"))
    with pytest.raises(ValueError, match="read-only"):
        nile.draws["var_level"][0, 0] = 0


def autoregression(rho, shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=(shape[0], shape[1] + 200))
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[:, 200:]


@pytest.mark.parametrize("rho", [0.0, 0.8, -0.3])
def test_effective_size_of_an_autoregression(rho):
    rows = pd.DataFrame([statistics(autoregression(rho, (4, 5000), seed)) for seed in range(20)])
    size = 20_000 * (1 - rho) / (1 + rho)
    assert_mean(rows["ess_bulk"].to_numpy(), size, batches=20)
    assert_mean(rows["mcse"].to_numpy(), size**-0.5, batches=20)
    assert rows["r_hat"].max() < 1.01


def test_r_hat_sees_location_spread_and_drift():
    draws, one = np.random.default_rng(0).standard_cauchy((4, 1000)), np.eye(4, 1)
    assert statistics(draws)["r_hat"] < 1.01
    for faulty in draws + 2 * one, draws * (1 + 4 * one), draws + np.linspace(0, 4, 1000), 0 * draws:
        assert statistics(faulty)["r_hat"] > 1.02


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_takes_the_draws_and_agrees(nile):
    arviz = pytest.importorskip("arviz")
    data, table = nile.to_arviz(), nile.table()
    for name, row in table.iterrows():
        np.testing.assert_array_equal(data.posterior[name], nile.draws[name])
        assert row["r_hat"] == pytest.approx(float(arviz.rhat(data)[name]), abs=1e-6)
        # ArviZ adds one more autocorrelation at the end of the sum.
        assert row["ess_bulk"] == pytest.approx(float(arviz.ess(data)[name]), rel=0.01)
        assert row["ess_tail"] == pytest.approx(float(arviz.ess(data, method="tail")[name]), rel=0.01)
        assert row["mcse"] == pytest.approx(float(arviz.mcse(data)[name]), rel=0.01)


def test_without_arviz_the_error_names_the_extra(nile, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        nile.to_arviz()


def test_short_chains_are_warned_of():
    with pytest.warns(ssm.SSMWarning, match=r"effective sample size is below 400 for .*var_level"):
        posterior = LEVEL.sample(NILE, draws=50, seed=0)
    assert "Warning" in posterior.summary()


def test_the_plot_shows_each_chain_and_a_density(nile):
    trace, density = nile.plot(["var_level"]).axes
    assert len(trace.lines) == len(density.lines) == 4
    x, height = density.lines[0].get_data()
    assert np.trapezoid(height, x) == pytest.approx(1, abs=0.02)
    assert len(nile.plot().axes) == 4
    with pytest.raises(ssm.InputError, match="names is 'phi'"):
        nile.plot("phi")
    plt.close("all")


RUNS = {
    "gibbs": (LEVEL, NILE),
    "metropolis": (LEVEL, NILE),
    "volatility": (ssm.StochasticVolatility("t"), np.diff(NILE)),
    "nais": (ssm.Structural(ssm.Level(), family=ssm.Poisson()), np.arange(20) % 4),
    "particle": (ssm.Structural(ssm.Level(), family=ssm.Poisson()), np.arange(20) % 4),
}


@pytest.mark.usefixtures("short_runs")
@pytest.mark.parametrize("method", RUNS)
def test_the_seed_alone_fixes_the_result(method, monkeypatch):
    def run(seed=0, **options):
        model, y = RUNS[method]
        posterior = model.sample(y, draws=30, warmup=60, chains=2, paths=4, method=method, seed=seed, **options)
        return np.concatenate([np.ravel(list(posterior.draws.values())), posterior.smooth().state.draws.ravel()])

    expected = run(threads=1)
    assert not np.array_equal(expected[:30], expected[30:60])
    assert not np.array_equal(run(seed=1), expected)
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(run(executor=pool), expected)
    monkeypatch.setattr("ssm._inference.bayes.running._TURN", 0)  # A pause after every iteration.
    np.testing.assert_array_equal(run(threads=2), expected)


def test_chains_in_another_process(nile):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        posterior = LEVEL.sample(NILE, seed=0, executor=pool)
    np.testing.assert_array_equal(posterior.draws["var_level"], nile.draws["var_level"])


@pytest.mark.usefixtures("short_runs")
@pytest.mark.parametrize(("method", "threads"), [("gibbs", 1), ("volatility", 2), ("metropolis", 1)])
def test_ctrl_c_keeps_the_draws_so_far(method, threads, monkeypatch, request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts with it ignored.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    (model, y), advance, pressed = RUNS[method], Chain.advance, []
    options = {"warmup": 50, "chains": 2, "method": method, "threads": threads, "seed": 0}

    def interrupting(chain, steps):
        if chain.done > 200 and not pressed:
            pressed.append(True)
            _thread.interrupt_main()
        advance(chain, min(steps, 40))

    with monkeypatch.context() as patch:
        patch.setattr(Chain, "advance", interrupting)
        with pytest.warns(ssm.SSMWarning, match="interrupted"):
            cut = model.sample(y, draws=100_000, **options)
    length = next(iter(cut.draws.values())).shape[1]
    assert cut.interrupted
    assert 100 < length < 100_000
    np.testing.assert_array_equal(
        list(cut.draws.values()), list(model.sample(y, draws=length, **options).draws.values())
    )
    assert np.isfinite(cut.forecast(1).obs.draws).all()


def test_ctrl_c_keeps_an_executors_finished_chains(nile):
    class Interrupted(Future):
        def result(self, timeout=None):
            raise KeyboardInterrupt

    class Executor:
        def __init__(self, finishing):
            self.finishing = iter(finishing)

        def submit(self, function, task):
            if not next(self.finishing):
                return Interrupted()
            future = Future()
            future.set_result(function(pickle.loads(pickle.dumps(task))))
            return future

    with pytest.warns(ssm.SSMWarning, match="kept 2 chains"):
        cut = LEVEL.sample(NILE, seed=0, executor=Executor([True, False, True, False]))
    np.testing.assert_array_equal(cut.draws["var_level"], nile.draws["var_level"][::2])
    with pytest.raises(KeyboardInterrupt):
        LEVEL.sample(NILE, executor=Executor([False] * 4))


def test_ctrl_c_keeps_the_finished_chains_of_a_dask_cluster(nile, monkeypatch):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        futures, result, pressed = [], distributed.Future.result, []

        def submit(function, task):
            """The last two chains are still waiting at Ctrl-C."""
            gate = distributed.Event("never")
            futures.append(client.submit(function, task) if len(futures) < 2 else client.submit(gate.wait, 5))
            distributed.wait(futures[:2])
            return futures[-1]

        def interrupting(future, timeout=None):
            if future is futures[1] and not pressed:
                pressed.append(True)
                raise KeyboardInterrupt
            return result(future, timeout)

        monkeypatch.setattr(distributed.Future, "result", interrupting)
        with pytest.warns(ssm.SSMWarning, match="kept 2 chains"):
            cut = LEVEL.sample(NILE, seed=0, executor=SimpleNamespace(submit=submit))
        distributed.Event("never").set()
    np.testing.assert_array_equal(cut.draws["var_level"], nile.draws["var_level"][:2])


def test_the_progress_bar(capsys):
    LEVEL.sample(NILE, seed=0)
    assert capsys.readouterr().err == ""
    LEVEL.sample(NILE, seed=0, progress=True)
    assert "24000/24000" in capsys.readouterr().err

"""Panels, replicates and studies: here, in other processes, and on a Dask cluster that loses a worker."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import ssm
from ssm._core import jobs
from tests.oracles.families import case

LEVEL, TRUTH = ssm.Structural(ssm.Level()), {"var_irregular": 1.0, "var_level": 0.3}


def series(count):
    return {f"s{i}": LEVEL.system(TRUTH).simulate(40 + i, seed=i).y[:, 0] for i in range(count)}


def test_a_panel_of_unequal_lengths_loses_only_what_fails():
    frame = pd.DataFrame(
        {name: pd.Series(y, 2000 + i + np.arange(len(y))) for i, (name, y) in enumerate(series(4).items())}
    )
    frame["flat"], frame["empty"], frame["text"] = 1.0, np.nan, "x"
    with pytest.warns(ssm.SSMWarning, match="series") as caught:
        panel = ssm.fit_panel(LEVEL, frame)
    assert "2 series could not be fitted (see .failures); the first is 'empty'" in str(caught[0].message)
    assert list(panel.failures) == ["empty", "text"]
    assert "it is constant" in panel.warnings["flat"]
    forecasts = panel.forecast(2)
    for i, (name, y) in enumerate(series(4).items()):
        alone = LEVEL.fit(y)
        assert panel.params.loc[name].to_dict() == alone.params
        np.testing.assert_array_equal(forecasts[name].obs.mean, alone.forecast(2).obs.mean)
        assert forecasts[name].obs.mean.index[0] == 2040 + 2 * i


def test_shared_regressors_are_cut_with_each_series():
    data, model = ssm.datasets.load("seatbelts"), ssm.Structural(ssm.Level(), ssm.Regression())
    frame = data[["front", "rear"]].assign(rear=data["rear"].iloc[12:])
    panel = ssm.fit_panel(model, frame, data[["law"]])
    alone = model.fit(data["rear"].iloc[12:], data[["law"]].iloc[12:])
    assert panel.forecast(2, np.ones(2))["rear"].obs.mean.equals(alone.forecast(2, np.ones(2), seed=1).obs.mean)


def test_long_jobs_move_to_other_processes_with_the_same_result(monkeypatch):
    def job(rng):
        time.sleep(0.06)
        return os.getpid(), LEVEL.fit(LEVEL.system(TRUTH).simulate(50, rng).y)

    here = ssm.study(job, 8, seed=1, workers=1)
    monkeypatch.setattr(jobs, "_WORTH_PROCESSES", 0)
    spread = ssm.study(job, 8, seed=1, workers=2)
    assert {pid for pid, _ in spread} > {pid for pid, _ in here} == {os.getpid()}
    assert [fit.params for _, fit in spread] == [fit.params for _, fit in here]
    assert len({fit.loglik for _, fit in spread}) == 8
    np.testing.assert_array_equal(spread[-1][1].smooth().state.mean, here[-1][1].smooth().state.mean)


@pytest.mark.parametrize(
    ("engine", "options", "kind"),
    [(ssm.particle_filter, {"particles": 30}, "filtered"), (ssm.importance_sample, {"draws": 10}, "smoothed")],
)
def test_many_small_replicates_pool_to_the_exact_answer(engine, options, kind):
    system, y, exact = case("poisson")
    pooled = ssm.replicate(engine, system, y, 1500, seed=1, **options)
    assert abs(pooled.loglik - exact.loglik) < 4 * pooled.loglik_se < 0.25
    mean, sd = exact.moments(kind)
    assert np.abs(pooled.state.mean[:, 0] - mean).max() < 0.03
    assert np.abs(pooled.state.std[:, 0] - sd).max() < 0.03
    if engine is ssm.particle_filter:
        assert pooled.logliks.mean() < exact.loglik - 8 * pooled.loglik_se  # Averaging the logs would not do.


def test_a_spawned_process_pool_as_the_executor():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert ssm.fit_panel(LEVEL, series(3), executor=pool).params.equals(ssm.fit_panel(LEVEL, series(3)).params)


@pytest.mark.filterwarnings("ignore::UserWarning:distributed")
def test_a_dask_cluster_that_loses_a_worker_gives_the_local_result():
    system, y, _ = case("poisson")
    model, truth = LEVEL, TRUTH

    def job(rng):
        import time

        time.sleep(0.1)
        return model.fit(model.system(truth).simulate(50, rng).y).params

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster,
        Client(cluster) as client,
    ):
        assert ssm.fit_panel(LEVEL, series(6), executor=client).params.equals(ssm.fit_panel(LEVEL, series(6)).params)
        for method in "bootstrap", "guided", "sqmc":
            far = ssm.replicate(ssm.particle_filter, system, y, 4, seed=1, method=method, executor=client)
            near = ssm.replicate(ssm.particle_filter, system, y, 4, seed=1, method=method)
            assert (far.loglik, far.loglik_se) == (near.loglik, near.loglik_se)
        far, near = (LEVEL.sample(series(1)["s0"], draws=3000, chains=2, seed=1, executor=x) for x in (client, None))
        np.testing.assert_array_equal(far.draws["var_level"], near.draws["var_level"])

        victim, killed = next(iter(client.run(os.getpid).values())), []

        def kill():
            while not any(client.processing().values()):
                time.sleep(0.01)
            time.sleep(0.25)
            killed.append(any(client.processing().values()))
            os.kill(victim, signal.SIGKILL)

        killer = threading.Thread(target=kill, daemon=True)
        killer.start()
        results = ssm.study(job, 16, seed=1, executor=client)
        killer.join(10)
        assert killed == [True]
    assert results == ssm.study(job, 16, seed=1, workers=1)

"""As a guest in someone's process, and with whatever they pass in."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import ssm
import ssm_kernels
from ssm._core.threads import thread_count

VOLATILITY = ssm.StateSpace(Z=1, T=0.95, Q=0.05, family=ssm.Volatility())
TREND = ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=np.eye(2), H=1)


def python(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ | environment, timeout=500
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def work(seed):
    y = VOLATILITY.simulate(200, seed).y
    particles = ssm.particle_filter(VOLATILITY, y, 10_000, seed=seed, threads=2)
    sampled = ssm.importance_sample(VOLATILITY, y, 20_000, seed=seed, threads=2)
    return particles.loglik, sampled.loglik, TREND.smooth(y).state.mean.sum(), ssm.ARIMA((1, 0, 0)).fit(y).params


def test_several_threads_at_once():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(8))) == list(map(work, range(8)))


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_after_a_fork():
    expected, context = work(1), multiprocessing.get_context("fork")
    results = context.Queue()
    child = context.Process(target=lambda: results.put(work(1)))
    child.start()
    assert results.get(timeout=60) == expected
    child.join()


def test_import_is_light_and_global_state_is_left_alone():
    python("""
import sys, numpy as np
from numba.core import event
with event.install_recorder("numba:run_pass") as compiled:
    import ssm
assert not compiled.buffer
assert not {"matplotlib", "pandas", "scipy.optimize", "scipy.stats", "joblib"} & set(sys.modules)
import matplotlib, matplotlib.pyplot
matplotlib.pyplot.figure()
before = np.random.get_state()[1:3], dict(matplotlib.rcParams), np.geterr()
model = ssm.StochasticVolatility()
truth = {"mu": 0, "phi": 0.9, "sigma_eta": 0.2}
fit = model.fit(model.system(truth).simulate(100).y, fixed=truth)
fit.plot(), fit.filter(), fit.forecast(2)
np.testing.assert_equal((np.random.get_state()[1:3], dict(matplotlib.rcParams), np.geterr()), before)
""")


@pytest.mark.parametrize("variable", ["NUMBA_NUM_THREADS", "OMP_NUM_THREADS"])
def test_a_thread_limit_is_honoured(variable, monkeypatch):
    y = VOLATILITY.simulate(200, 1).y
    expected = (
        ssm.particle_filter(VOLATILITY, y, seed=1).loglik,
        ssm.importance_sample(VOLATILITY, y, 20_000, seed=1).loglik,
    )
    monkeypatch.setenv(variable, "1")
    monkeypatch.setattr(ThreadPoolExecutor, "submit", None)
    assert (
        ssm.particle_filter(VOLATILITY, y, seed=1).loglik,
        ssm.importance_sample(VOLATILITY, y, 20_000, seed=1).loglik,
    ) == expected
    assert thread_count(3) == 3


def test_with_nowhere_to_write_a_cache(tmp_path):
    """A file stands where each cache folder would go, which stops even a superuser."""
    shutil.copytree(
        Path(ssm_kernels.__file__).parent, tmp_path / "ssm_kernels", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [path.parent for path in tmp_path.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    blocked = str(tmp_path / "ssm_kernels" / "__pycache__")
    script = f"""
import sys
sys.path.insert(0, {str(tmp_path)!r})
import ssm, ssm_kernels
assert ssm_kernels.__file__.startswith({str(tmp_path)!r})
print(ssm.posterior_mode(ssm.StateSpace(Z=1, T=1, Q=0, family=ssm.Poisson()), [2, 4]).signal.mean[0, 0])
"""
    printed = python(script, HOME=blocked, XDG_CACHE_HOME=blocked, NUMBA_CACHE_DIR="")
    assert float(printed) == pytest.approx(np.log(3))
    assert not list(tmp_path.rglob("*.nbc"))


GAPPY = [3, 1, None, 4, 1, 5, 9, 2, 6, 5]
FLOATS = np.array(GAPPY, float)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "y",
    [
        GAPPY,
        tuple(FLOATS),
        FLOATS.astype(np.float32),
        FLOATS.astype(">f8"),
        np.repeat(FLOATS, 2)[::2],
        FLOATS[::-1].copy()[::-1],
        read_only(FLOATS.copy()),
        np.asfortranarray(np.column_stack([FLOATS, FLOATS]))[:, :1],
        np.ma.masked_equal([3, 1, -9, 4, 1, 5, 9, 2, 6, 5], -9),
        pd.Series(GAPPY, dtype="Int64"),
        pd.Series(GAPPY, dtype="Float32"),
        pd.Series([pd.NA if x is None else x for x in GAPPY], dtype=object),
        pd.DataFrame({"x": GAPPY}, dtype="UInt8"),
        pl.Series("x", GAPPY),
        pl.DataFrame({"x": GAPPY}),
    ],
    ids=lambda y: type(y).__name__,
)
def test_every_kind_of_array(y):
    from ssm_kernels.gaussian.filter import run_filter

    np.testing.assert_array_equal(TREND.smooth(y).state.mean, TREND.smooth(FLOATS).state.mean)
    assert (
        ssm.particle_filter(VOLATILITY, y, 50, seed=1).loglik
        == ssm.particle_filter(VOLATILITY, FLOATS, 50, seed=1).loglik
    )
    assert len(run_filter.signatures) == 1


def test_names_and_labels_carry_through():
    data = ssm.datasets.load("seatbelts")
    model = ssm.Structural(ssm.Level(), ssm.Regression())
    fit = model.fit(data[["front", "rear"]], data[["law"]])
    for path in fit.smooth().signal, fit.smooth().obs_noise, fit.filter().innovations:
        assert list(path.mean) == list(path.interval()[0]) == ["front", "rear"]
        assert path.std.index.equals(data.index)
    assert list(fit.forecast(1, [1]).state.mean) == ["level[front]", "law[front]", "level[rear]", "law[rear]"]
    assert "<table" in fit.smooth().signal._repr_html_()
    polars = model.fit(
        pl.DataFrame(data[["front", "rear"]].to_dict("list")), pl.DataFrame({"law": data["law"].to_numpy()})
    )
    assert polars.params == fit.params
    assert polars.coefficients.equals(fit.coefficients)
    with pytest.raises(ssm.InputError, match="label 1969-02 in row 0; expected 1969-01"):
        model.fit(data["front"], data["law"].shift(1, freq="M"))

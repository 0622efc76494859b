"""Saved fits and filters come back whole; damaged and newer files are refused."""

import contextlib
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil.relativedelta import MO

import ssm
from tests.engines.particle.test_truth import cycle
from tests.oracles.cases import early_fit, gaussian_cases, rows
from tests.oracles.families import case

FIXTURES = Path(__file__).parents[2] / "fixtures"


def same(first, second):
    np.testing.assert_array_equal(first.cov, second.cov)
    assert first.to_frame().equals(second.to_frame())


@pytest.mark.parametrize("name", gaussian_cases())
def test_a_loaded_fit_is_the_original(name, tmp_path):
    fit, (_, y, exog, _) = early_fit(name), gaussian_cases()[name]
    fit.save(tmp_path / "first.ssm")
    ssm.load(tmp_path / "first.ssm").save(tmp_path / "again.ssm")
    for loaded in ssm.load(tmp_path / "again.ssm"), pickle.loads(pickle.dumps(fit)):
        for field in "params", "stderr", "gradient", "loglik", "aic", "converged", "at_bound", "nobs":
            np.testing.assert_equal(getattr(loaded, field), getattr(fit, field))
        assert loaded.summary() == fit.summary()
        assert loaded.coefficients.equals(fit.coefficients)
        assert loaded.system.state_names == fit.system.state_names
        np.testing.assert_allclose(*(x.delta(lambda p: sum(p.values()) ** 2) for x in (loaded, fit)), rtol=1e-6)
        same(*(each.forecast(2, rows(exog, -20, -18)).obs for each in (loaded, fit)))
        same(*(each.online().update(rows(y, -20, None), rows(exog, -20, None)).filtered for each in (loaded, fit)))


def test_a_fit_with_a_family(tmp_path):
    data = ssm.datasets.load("seatbelts")
    model = ssm.Structural(
        ssm.Level(), ssm.Intervention(pd.Period("1983-02")), family=ssm.NegativeBinomial(exposure=np.ones(200))
    )
    fit = model.fit(data["VanKilled"], fixed={"size": 50})
    fit.save(tmp_path / "fit.ssm")
    loaded = ssm.load(tmp_path / "fit.ssm")
    same(loaded.forecast(3).obs, fit.forecast(3).obs)
    same(*(each.online(500, seed=1).update([4, 5]).filtered for each in (loaded, fit)))
    with pytest.raises(ssm.InputError, match="needs the data"):
        loaded.smooth()


@pytest.mark.parametrize(
    ("model", "limit"), [(ssm.Structural(ssm.Trend()), 6000), (ssm.StochasticVolatility(), 40_000)]
)
def test_a_long_series_makes_a_small_plain_file(model, limit, tmp_path):
    index = pd.date_range("2000", periods=30_000, freq="h", tz="Europe/Paris")
    y = pd.Series(np.random.default_rng(0).normal(size=30_000), index)
    params = (
        {"var_irregular": 1, "var_level": 0.1, "var_slope": 0.01}
        if limit < 10_000
        else {"mu": 0, "phi": 0.5, "sigma_eta": 0.1}
    )
    model.fit(y, fixed=params).save(path := tmp_path / "long.ssm")
    assert path.stat().st_size < limit
    assert json.loads(zipfile.ZipFile(path).read("manifest.json"))["params"] == params
    assert ssm.load(path).forecast(1).obs.mean.index[0] == index[-1] + pd.Timedelta("1h")


@pytest.mark.parametrize(
    ("index", "kept"),
    [
        (pd.date_range("2020-03-01", periods=25, tz="dateutil/Europe/London"), True),
        (pd.period_range("2020-01", periods=25, freq="2M"), True),
        (pd.timedelta_range("0s", periods=25, freq="1h"), True),
        (pd.Index(pd.date_range("2020", periods=25).date), True),
        (pd.date_range("2020-01-15", periods=25, freq=pd.DateOffset(months=1)), True),
        (pd.date_range("2020", periods=25, freq=pd.offsets.BusinessHour(start="08:00", end="12:00")), True),
        (pd.bdate_range("2020-01-01", periods=25, freq="C", holidays=["2020-02-07"]), True),
        (pd.date_range("2020-01-06", periods=25, freq=pd.DateOffset(months=1, day=1, weekday=MO(1))), False),
    ],
)
def test_a_calendar_is_kept_or_its_loss_is_told(index, kept, tmp_path):
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(25, 2)), index, pd.MultiIndex.from_product([["a"], [1, 2]]))
    fit = ssm.Structural(ssm.Level(stochastic=False)).fit(y)
    with contextlib.nullcontext() if kept else pytest.warns(ssm.SSMWarning, match="will need index="):
        fit.save(tmp_path / "fit.ssm")
    loaded, expected = ssm.load(tmp_path / "fit.ssm"), fit.forecast(9).obs.mean
    if not kept:
        with pytest.raises(ssm.InputError, match="expected index="):
            loaded.forecast(9)
    got = loaded.forecast(9, index=None if kept else expected.index).obs.mean
    assert (list(got.index), list(got.columns)) == (list(expected.index), list(y.columns))


def test_code_is_passed_in_again(tmp_path):
    system, y = cycle(0.3), case("student")[1]
    online = system.online(500, seed=1)
    online.update(y[:30])
    online.save(tmp_path / "run.ssm")
    with pytest.raises(ssm.InputError, match="expected it as model="):
        ssm.load(tmp_path / "run.ssm")
    same(ssm.load(tmp_path / "run.ssm", system).update(y[30:]).filtered, online.update(y[30:]).filtered)

    model = ssm.Model(lambda p, x: ssm.StateSpace(Z=x[:, None], T=1, Q=0.1, H=p["h"]), [ssm.Parameter("h", lower=0)])
    fit = model.fit(y, np.arange(60.0) % 3)
    fit.save(tmp_path / "fit.ssm")
    same(ssm.load(tmp_path / "fit.ssm", model).forecast(1, [2]).obs, fit.forecast(1, [2]).obs)


def test_a_killed_run_goes_on_from_its_checkpoint(tmp_path):
    script = """
import os, sys, ssm
system = ssm.StateSpace(Z=1, T=0.98, Q=0.03, family=ssm.Volatility(8))
y = system.simulate(30, seed=1).y
online = system.online(200_000, seed=2, ess_threshold=0.9)
online.update(y[:11])
online.save(sys.argv[1])
online.update(y[11:20])
os.fsync = lambda _: os._exit(9)  # Dies while writing the next checkpoint.
online.save(sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "run.ssm"]).returncode == 9
    system = ssm.StateSpace(Z=1, T=0.98, Q=0.03, family=ssm.Volatility(8))
    y, resumed = system.simulate(30, seed=1).y, ssm.load(tmp_path / "run.ssm")
    last, whole = resumed.update(y[resumed.time :]), ssm.particle_filter(system, y, 200_000, seed=2, ess_threshold=0.9)
    np.testing.assert_array_equal(last.filtered.cov, whole.filtered.cov[11:])
    assert resumed.loglik == pytest.approx(whole.loglik, abs=1e-12)


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    early_fit("level").save(tmp_path / "fit.ssm")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"cannot write .*fit\.ssm: No space"):
        early_fit("clark").save(tmp_path / "fit.ssm")
    assert os.listdir(tmp_path) == ["fit.ssm"]
    assert ssm.load(tmp_path / "fit.ssm").params == early_fit("level").params


def test_damage_anywhere_is_reported_or_harmless(tmp_path):
    fit, path = early_fit("level"), tmp_path / "fit.ssm"
    fit.save(path)
    whole, refused = path.read_bytes(), 0
    flipped = (whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :] for i in range(0, len(whole), 7))
    for damaged in (b"", b"year,flow\n", pickle.dumps(fit), whole[:-30], whole[:100], *flipped):
        path.write_bytes(damaged)
        try:
            loaded = ssm.load(path)
        except ssm.InputError as error:
            refused += "cannot load" in str(error)
        else:
            assert loaded.summary() == fit.summary()
            same(loaded.forecast(1).obs, fit.forecast(1).obs)
    assert refused > len(whole) / 14


def test_a_newer_file_says_so(tmp_path):
    with zipfile.ZipFile(tmp_path / "new.ssm", "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "ssm", "version": 2}))
    with pytest.raises(ssm.InputError, match=r"version 2; expected at most 1\. Upgrade"):
        ssm.load(tmp_path / "new.ssm")


# The files in tests/fixtures were written in format version 1. Never write them again.


def test_version_1_gaussian_fit():
    """Drivers on level, seasonal, petrol price and a step for the law."""
    fit, data = ssm.load(FIXTURES / "v1_fit.ssm"), ssm.datasets.load("seatbelts")
    assert fit.params == pytest.approx({"var_irregular": 0.00403, "var_level": 0.000268, "var_seasonal": 0}, abs=5e-6)
    np.testing.assert_allclose(fit.coefficients, [[-0.2767, 0.0984], [-0.2376, 0.0464]], atol=1e-4)
    y, x = np.log(data["drivers"]), np.log(data["PetrolPrice"].to_numpy())
    index = pd.period_range("1969-01", periods=194, freq="M")
    expected = fit.model.system(fit.params, np.append(x, [-2, -2]), index=index).forecast(y, 2).obs
    pd.testing.assert_frame_equal(fit.forecast(2, [-2, -2]).obs.to_frame(), expected.to_frame())


def test_version_1_simulated_fit():
    """The boat race, with an AR(1) signal around 0.5."""
    fit, wins = ssm.load(FIXTURES / "v1_simulated_fit.ssm"), ssm.datasets.load("boat_race")
    assert fit.loglik == pytest.approx(-108.81732, abs=1e-3)
    assert fit.forecast(1).signal.mean.loc[2016].item() == pytest.approx(0.05 + 0.9 * 0.04018, abs=1e-3)
    assert fit.online().time == len(wins)


def test_version_1_kalman_filter():
    """The Nile to 1920."""
    online = ssm.load(FIXTURES / "v1_kalman.ssm")
    last = online.update(ssm.datasets.load("nile").loc[1921:])
    assert (online.loglik, last.filtered.mean.loc[1970].item()) == pytest.approx((-633.46456, 798.37029), abs=1e-5)


def test_version_1_particle_filter():
    """2,000 particles on the boat race to 1950. The likelihood has a standard deviation of 0.05."""
    online = ssm.load(FIXTURES / "v1_particles.ssm")
    online.update(ssm.datasets.load("boat_race").loc[1951:])
    assert online.loglik == pytest.approx(-108.81732, abs=0.2)


def test_version_1_fit_with_a_calendar_and_categories():
    """The S&P 500 in 2014 to 23 December, on a level and the day of the week, with Christmas as a holiday."""
    fit, close = ssm.load(FIXTURES / "v1_calendar_fit.ssm"), ssm.datasets.load("sp500")["close"]["2014":"2014-12-23"]
    days = np.array([*close.index.day_name().str[:3], "Wed", "Fri"])
    dummies = np.equal.outer(days, ["Mon", "Thu", "Tue", "Wed"])
    expected = fit.model.system(fit.params, dummies).forecast(close.to_numpy(), 2).obs.mean
    ahead = fit.forecast(2, days[-2:]).obs.mean
    assert list(ahead.index) == list(pd.to_datetime(["2014-12-24", "2014-12-26"]))
    np.testing.assert_allclose(ahead, expected)


def test_a_version_1_guided_filter():
    y = ssm.datasets.load("nile")["flow"].to_numpy()
    exact = ssm.StateSpace(Z=1, T=1, Q=15099, H=100, a1=1100, P1=1e4).filter(y)
    found = ssm.load(FIXTURES / "v1_guided.ssm").update(y[90:])
    assert found.loglik == pytest.approx(exact.loglik, abs=0.1)
    assert found.ess.min() > 400  # Of 512. A bootstrap filter would keep 60.
    np.testing.assert_allclose(found.filtered.mean, exact.filtered.mean[90:], atol=1)


def test_a_version_1_swarm_that_renews_a_noiseless_state():
    y = ssm.datasets.load("nile")["flow"].to_numpy()
    start = {"a1": [1100, 0], "P1": np.diag([1e4, 25])}
    exact = ssm.StateSpace(Z=[[1, 0]], T=[[1, 1], [0, 1]], Q=np.diag([1469, 0]), H=15099, **start).filter(y).filtered
    found = ssm.load(FIXTURES / "v1_renewed_particles.ssm").update(y[90:]).filtered
    # Of its 512 particles about 100 are effective, so a mean has an error of 0.1 sd, and an sd one of 7%.
    assert (np.abs(found.mean[-1] - exact.mean[-1]) < 0.3 * exact.std[-1]).all()
    np.testing.assert_allclose(found.std[-1], exact.std[-1], rtol=0.21)

"""Whole fits, standard errors included, and whole processes."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssm
from benchmarks.systems import LEVEL

AIRLINE = np.log(ssm.datasets.load("airline")["passengers"].to_numpy())
NILE = ssm.datasets.load("nile")["flow"].to_numpy()
pytestmark = pytest.mark.filterwarnings("ignore")


def fitted(model):
    result = model.fit(disp=False)
    return result.llf, result.bse


def as_high(ours, theirs):
    assert theirs[0] - 1e-3 < ours.loglik < theirs[0] + 1


def test_airline_arima(race):
    orders = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}

    def differenced():
        loglik, errors = fitted(SARIMAX(AIRLINE, **orders, simple_differencing=True))
        return loglik - 13 / 2 * np.log(2 * np.pi), errors

    peers = {
        "statsmodels": lambda: fitted(SARIMAX(AIRLINE, **orders, use_exact_diffuse=True)),
        "statsmodels, differencing first": differenced,
    }
    race("Airline ARIMA fit", lambda: ssm.ARIMA((0, 1, 1), (0, 1, 1, 12)).fit(AIRLINE), peers, target=40, check=as_high)


def test_airline_structural(race):
    peers = {
        "statsmodels": lambda: fitted(UnobservedComponents(AIRLINE, "lltrend", seasonal=12, use_exact_diffuse=True))
    }
    race(
        "Airline structural fit",
        lambda: ssm.Structural(ssm.Trend(), ssm.Seasonal(12)).fit(AIRLINE),
        peers,
        target=20,
        check=as_high,
    )


def level(y):
    return fitted(UnobservedComponents(y, "llevel", use_exact_diffuse=True))


def test_nile(race):
    race(
        "Nile fit",
        lambda: ssm.Structural(ssm.Level()).fit(NILE),
        {"statsmodels": lambda: level(NILE)},
        target=5,
        check=as_high,
    )


def test_panel_of_fits(race, size):
    panel = [LEVEL.simulate(200, seed).y[:, 0] for seed in range(size(1000, 4))]

    def check(ours, theirs):
        for fit, other in zip(ours.fits.values(), theirs, strict=True):
            as_high(fit, other)

    peers = {"statsmodels": lambda: [level(y) for y in panel]}
    race(
        "1,000 local level fits of 200 points",
        lambda: ssm.fit_panel(ssm.Structural(ssm.Level()), panel),
        peers,
        target=20,
        check=check,
    )


SCRIPT = """
import sys
import pandas as pd
from statsmodels.tsa.statespace.structural import UnobservedComponents
flow = pd.read_csv(sys.argv[1])["flow"]
print(UnobservedComponents(flow, "llevel", use_exact_diffuse=True).fit(disp=False).summary())
"""


@pytest.mark.parametrize(("cache", "target"), [("warm", 1), ("empty", 0.2)])
def test_whole_process(race, cache, target):
    path = ssm.datasets.path("nile")

    def run(*arguments):
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | ({"NUMBA_CACHE_DIR": folder} if cache == "empty" else {})
            return subprocess.run(
                [sys.executable, *arguments], capture_output=True, text=True, check=True, env=environment
            ).stdout

    def check(ours, theirs):
        assert "-633.46" in ours
        assert "-633.4" in theirs

    peers = {"statsmodels script": lambda: run("-c", SCRIPT, path)}
    race(
        f"`ssm fit` on the Nile, whole process, {cache} cache",
        lambda: run("-m", "ssm", "fit", path, "--model", "level"),
        peers,
        target=target,
        check=check,
    )

"""Whole processes that start from an empty cache, beside one that fits the airline model with statsmodels."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pytest

import ssm

YARDSTICK = """
import sys
import numpy as np, pandas as pd
from statsmodels.tsa.statespace.sarimax import SARIMAX
y = np.log(pd.read_csv(sys.argv[1])["passengers"].to_numpy())
print(SARIMAX(y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)).fit(disp=False).forecast(12)[-1])
"""
ARIMA = """
import numpy as np, ssm
y = np.log(ssm.datasets.load("airline")["passengers"].to_numpy())
print(ssm.ARIMA((0, 1, 1), (0, 1, 1, 12)).fit(y).forecast(12).obs.mean[-1, 0])
"""
PARTICLES = """
import numpy as np, ssm
y = 100 * np.diff(np.log(ssm.datasets.load("sp500")["close"].to_numpy()))[:500]
system = ssm.StochasticVolatility().system({"mu": -0.2, "phi": 0.98, "sigma_eta": 0.17})
print(ssm.particle_filter(system, y, seed=1).loglik)
"""
GIBBS = """
import ssm
posterior = ssm.Structural(ssm.Level()).sample(ssm.datasets.load("nile")["flow"], method="gibbs", seed=1)
print(posterior.draws["var_irregular"].mean())
"""


def importance_loglik():
    y = 100 * np.diff(np.log(ssm.datasets.load("sp500")["close"].to_numpy()))[:500]
    system = ssm.StochasticVolatility().system({"mu": -0.2, "phi": 0.98, "sigma_eta": 0.17})
    return ssm.importance_sample(system, y, seed=1).loglik


# The script, its answer given the yardstick's, and how many times as long it may take.
FIRST_RUNS = {
    "ARIMA fit and forecast": (ARIMA, lambda forecast: pytest.approx(forecast, abs=1e-3), 5),
    "particle filter": (PARTICLES, lambda _: pytest.approx(importance_loglik(), abs=1), 4),
    "Gibbs run on a local level": (GIBBS, lambda _: pytest.approx(15099, rel=0.1), 8),  # The maximum likelihood.
}


@pytest.mark.parametrize("work", FIRST_RUNS)
def test_first_run(race, size, work):
    script, expected, times = FIRST_RUNS[work]

    def run(*arguments):
        with tempfile.TemporaryDirectory() as folder:
            empty = size({"NUMBA_CACHE_DIR": folder, "XDG_CACHE_HOME": folder}, {})
            command = [sys.executable, "-c", *arguments]
            return float(subprocess.run(command, capture_output=True, check=True, env=os.environ | empty).stdout)

    def check(ours, theirs):
        assert ours == expected(theirs)

    peers = {"statsmodels script for the airline model": lambda: run(YARDSTICK, ssm.datasets.path("airline"))}
    race(
        f"First {work}, whole process, empty cache", lambda: run(script), peers, target=1 / times, check=check, rounds=3
    )

import os
import random
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, settings

import ssm

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    report_multiple_bugs=False,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True)
def fixed_entropy(monkeypatch):
    """Runs without a seed still differ from each other, but are the same whenever the test is run."""
    monkeypatch.setattr("numpy.random.bit_generator.randbits", random.Random(0).getrandbits)


@pytest.fixture(autouse=True)
def no_figure_left_open():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def reference():
    """Reads a series behind a published table. Their terms keep them out of this repository."""

    def read(name):
        folder = os.environ.get("SSM_REFERENCE_DATA")
        if not folder:
            pytest.skip("SSM_REFERENCE_DATA is not set")
        return pd.read_csv(Path(folder) / f"{name}.csv", index_col=0)

    return read


@pytest.fixture(scope="session")
def returns():
    """Demeaned S&P 500 returns, in percent."""
    y = 100 * np.log(ssm.datasets.load("sp500")["close"]).diff().iloc[1:]
    return y - y.mean()

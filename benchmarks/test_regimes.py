"""Markov switching fits beside statsmodels', standard errors included. Ours search from a dozen starts or more."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import MarkovAutoregression, MarkovRegression

import ssm

pytestmark = pytest.mark.filterwarnings("ignore")


def fitted(model):
    result = model.fit()
    return result.llf, result.bse


def same_peak(ours, theirs):
    assert ours.loglik == pytest.approx(theirs[0], abs=1e-3)


def test_hamilton(race):
    if not (folder := os.environ.get("SSM_REFERENCE_DATA")):
        pytest.skip("SSM_REFERENCE_DATA is not set")
    y = pd.read_csv(Path(folder) / "hamilton_gnp.csv")["growth"].to_numpy()
    peers = {"statsmodels": lambda: fitted(MarkovAutoregression(y, 2, 4, switching_ar=False))}
    race("Hamilton's switching fit", lambda: ssm.MarkovSwitching(2, 4).fit(y), peers, target=20, check=same_peak)


def test_switching_variance(race, returns, size):
    y, model = np.array(returns[: size(2516, 1500)]), ssm.MarkovSwitching(switching=("mean", "variance"))
    peers = {"statsmodels": lambda: fitted(MarkovRegression(y, 2, switching_variance=True))}
    race("Switching mean and variance fit, 2,516 returns", lambda: model.fit(y), peers, check=same_peak)

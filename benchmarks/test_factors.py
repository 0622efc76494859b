"""Dynamic factor models beside statsmodels': EM steps on FRED-MD, and small whole fits with their standard errors."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import DynamicFactor, DynamicFactorMQ

import ssm
from benchmarks.wide import simulated

pytestmark = pytest.mark.filterwarnings("ignore")

TRANSFORMS = {
    "none": lambda x: x,
    "1st-diff": lambda x: x.diff(),
    "log": np.log,
    "log-diff": lambda x: np.log(x).diff(),
    "log-2nd-diff": lambda x: np.log(x).diff().diff(),
    "pct-ch-diff": lambda x: (x / x.shift() - 1).diff(),
}


def reference(name):
    folder = os.environ.get("SSM_REFERENCE_DATA")
    return pd.read_csv(Path(folder) / f"{name}.csv", index_col=0) if folder else None


def standardised(y):
    return (y - np.nanmean(y, axis=0)) / np.nanstd(y, axis=0, ddof=1)


def fred_md():
    if (levels := reference("fred_md")) is None:
        return simulated(775, 118), "simulated in the shape of FRED-MD"
    codes = reference("fred_transforms")["fred_md"]
    return np.column_stack([TRANSFORMS[codes[name]](levels[name]) for name in levels])[2:], "FRED-MD"


@pytest.mark.parametrize(("error_order", "target", "theirs"), [(0, 20, 4), (1, 10, 1)], ids=["white", "AR(1)"])
def test_em_step(race, size, error_order, target, theirs):
    """Ours is a whole call of `fit`, with its checks and its start. Theirs is given its model and its start.

    The two start from different points, so the check is of where our default fit ends.
    """
    y, name = fred_md()
    y, model = standardised(y[-size(775, 120) :, : size(118, 30)]), ssm.DynamicFactor(4, 1, error_order)
    peer = DynamicFactorMQ(y, factor_multiplicities=4, idiosyncratic_ar1=bool(error_order), standardize=False)
    start, steps = peer.start_params, len(model.fit(y, iterations=20).trace) - 1

    def no_lower(_, params):
        assert model.fit(y).loglik > peer.loglike(params)

    race(
        f"EM step, {name}, four factors, {'AR(1)' if error_order else 'white'} errors",
        lambda: model.fit(y, iterations=20),
        {"statsmodels": lambda: peer.fit_em(start, maxiter=theirs, tolerance=0, return_params=True)},
        target=target,
        check=no_lower,
        per=(steps, theirs),
        rounds=3,
    )


@pytest.mark.parametrize(("series", "order", "error_order"), [(3, 2, 0), (3, 1, 2), (8, 2, 0)])
def test_small_fit(race, series, order, error_order):
    """Standardised, which is the case that suits statsmodels' search best."""
    levels = reference("lutkepohl") if series == 3 else None
    y = simulated(75 if series == 3 else 200, series, 1) if levels is None else np.log(levels).diff()[1:76].to_numpy()
    y, model = standardised(y), ssm.DynamicFactor(1, order, error_order)

    def fitted():
        result = DynamicFactor(y, 1, order, error_order=error_order).fit(disp=False, maxiter=1000)
        return result.llf, result.bse

    def no_lower(ours, theirs):
        assert ours.loglik > theirs[0] - 1e-6

    work = f"Factor fit, {series} series, AR({order}) factor, {f'AR({error_order})' if error_order else 'white'} errors"
    race(work, lambda: model.fit(y), {"statsmodels": fitted}, target=10, check=no_lower, rounds=5)

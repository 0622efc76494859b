"""A model of each kind, with data, regressors and parameters."""

from functools import cache

import numpy as np
import pandas as pd

import ssm


def correlated(params):
    return ssm.StateSpace(Z=[1, 1], T=np.diag([1, 0.5]), Q=np.diag([params["q"], 900]), H=1e4, G=[[-500, 800]])


@cache
def gaussian_cases():
    load = ssm.datasets.load
    nile, belts, capm = load("nile")["flow"], load("seatbelts"), load("capm_ibm")
    air, yields, pounds = (
        np.log(load("airline")["passengers"]),
        load("treasury_yields") / 100,
        load("gbpusd")["ret_pct"],
    )
    seasonal = ssm.Structural(ssm.Level(), ssm.Seasonal(12), ssm.Regression(), ssm.Intervention("1973-11", "slope"))
    return {
        "level": (ssm.Structural(ssm.Level()), nile, None, {}),
        "seasonal": (seasonal, np.log(belts["drivers"]), belts[["PetrolPrice", "kms"]], {}),
        "two series": (ssm.Structural(ssm.Trend(smooth=True)), np.log(belts[["front", "rear"]]), None, {}),
        "arima": (ssm.ARIMA((0, 1, 1), (0, 1, 1, 12)), air, None, {}),
        "arimax": (ssm.ARIMA((1, 0, 0), mean=True), capm["IBM"], capm["MARKET"], {}),
        "capm": (
            ssm.CAPM(prior={"alpha": (0, 100), "beta": (1, 0.5)}),
            capm["IBM"].to_numpy(),
            capm["MARKET"].to_numpy(),
            {},
        ),
        "clark": (ssm.Clark(), 100 * np.log(load("us_gdp")["gdp"]), None, {}),
        "spline": (ssm.Spline(np.sqrt(np.arange(200.0))), nile.to_numpy(), None, {}),
        "cir": (ssm.CoxIngersollRoss([0.25, 5]), yields[["m3", "m60"]], None, {}),
        "qml": (
            ssm.StochasticVolatility(),
            pd.Series((pounds - 0.01).to_numpy(), pd.bdate_range("1981-10-02", periods=945)),
            None,
            {"method": "qml"},
        ),
        "own": (ssm.Model(correlated, [ssm.Parameter("q", lower=0)]), nile, None, {}),
    }


def rows(data, start, stop):
    return None if data is None else getattr(data, "iloc", data)[start:stop]


@cache
def early_fit(name):
    """Fitted without the last 20 times."""
    model, y, exog, options = gaussian_cases()[name]
    return model.fit(rows(y, 0, -20), rows(exog, 0, -20), **options)

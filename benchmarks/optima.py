"""Is our maximum ever lower than statsmodels'? Both estimates are scored on our likelihood.

    python benchmarks/optima.py [number of simulated series, 200 by default]

It lists each case in which ours is worse by more than 1e-3, and exits with status 1 if there is one.
The cases whose data cannot be shipped run only if SSM_REFERENCE_DATA names their folder.
"""

import os
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssm

TOLERANCE = 1e-3

_NAMES = {
    "sigma2.trend": "var_slope",
    "sigma2": "variance",
    "const": "mean",
    "damping.cycle": "cycle_damping",
    "frequency.cycle": "cycle_period",
}

# Our components, and the same model in statsmodels' words.
_STRUCTURAL = [
    ((ssm.Level(),), {"level": "llevel"}),
    ((ssm.Trend(),), {"level": "lltrend"}),
    ((ssm.Trend(smooth=True),), {"level": "strend"}),
    ((ssm.Level(), ssm.Seasonal(4)), {"level": "llevel", "seasonal": 4}),
    ((ssm.Trend(), ssm.Seasonal(12)), {"level": "lltrend", "seasonal": 12}),
    ((ssm.Trend(), ssm.Seasonal(7, kind="trigonometric")), {"level": "lltrend", "freq_seasonal": [{"period": 7}]}),
    ((ssm.Level(), ssm.AR(1)), {"level": "llevel", "autoregressive": 1}),
    ((ssm.Level(), ssm.AR(2)), {"level": "llevel", "autoregressive": 2}),
    ((ssm.Level(), ssm.Cycle()), {"level": "llevel", "cycle": True}),
    ((ssm.Trend(smooth=True), ssm.Cycle()), {"level": "strend", "cycle": True}),
]
_ARIMA = [
    ((1, 0, 1), None),
    ((2, 0, 0), None),
    ((0, 1, 2), None),
    ((1, 1, 1), None),
    ((2, 0, 1), None),
    ((1, 1, 2), None),
    ((2, 1, 2), None),
    ((3, 0, 2), None),
    ((0, 1, 1), (0, 1, 1, 12)),
    ((1, 0, 1), (1, 0, 1, 4)),
]


class Case(NamedTuple):
    name: str
    model: ssm.Model
    y: np.ndarray
    peer: Any
    exog: Any = None


def structural(name, y, components, options, exog=None):
    cycle = {"stochastic_cycle": True, "damped_cycle": True} if options.get("cycle") else {}
    peer = UnobservedComponents(y, exog=exog, mle_regression=False, use_exact_diffuse=True, **options, **cycle)
    return Case(name, ssm.Structural(*components), y, peer, exog)


def arima(name, y, order, seasonal=None, mean=False):
    exog = pd.DataFrame({"const": np.ones(len(y))}) if mean else None
    peer = SARIMAX(y, exog, order, seasonal or (0, 0, 0, 0), simple_differencing=True)
    return Case(name, ssm.ARIMA(order, seasonal, mean=mean), y, peer)


def _stable(rng, order, spacing=1):
    """A lag polynomial with random partial autocorrelations."""
    short = np.ones(1)
    for partial in rng.uniform(-0.9, 0.9, order):
        short = np.append(short, 0) - partial * np.append(short, 0)[::-1]
    out = np.zeros(order * spacing + 1)
    out[::spacing] = short
    return out


def simulated(seed):
    """Even seeds are structural and odd ones ARIMA. Lengths, parameters and units are random."""
    rng = np.random.default_rng(seed)
    n, unit, kind = int(rng.choice([60, 120, 250])), 10 ** rng.uniform(-1, 1), seed // 2 % 10
    if seed % 2:
        (p, d, q), (P, D, Q, s) = _ARIMA[kind][0], _ARIMA[kind][1] or (0, 0, 0, 1)
        ar, ma = (np.convolve(_stable(rng, short), _stable(rng, long, s)) for short, long in ((p, P), (q, Q)))
        y = lfilter(ma, ar, rng.normal(size=n + 200))[200:]
        for lag in [1] * d + [s] * D:
            y = lfilter([1], np.r_[1, np.zeros(lag - 1), -1], y)
        return arima(f"seed {seed}", unit * (y + 3), *_ARIMA[kind], mean=d == 0)
    components, options = _STRUCTURAL[kind]
    blank = structural("", rng.normal(size=n), components, options)
    params = {name: 10 ** rng.uniform(-3, 0.5) for name in map(_our_name, blank.peer.param_names)}
    if "var_slope" in params:
        params["var_slope"] /= 30
    if "cycle_period" in params:
        params |= {"cycle_period": rng.uniform(5, 40), "cycle_damping": rng.uniform(0.7, 0.98)}
    for lag, value in enumerate(-_stable(rng, options.get("autoregressive", 0))[1:]):
        params[f"ar_{lag + 1}"] = value
    y = blank.model.system(params).simulate(n, seed=rng).y[:, 0]
    return structural(f"seed {seed}", unit * y, components, options)


def references():
    load = ssm.datasets.load
    airline, belts = np.log(load("airline").to_numpy()[:, 0]), load("seatbelts")
    exog = np.column_stack([belts["law"], np.log(belts["PetrolPrice"])])
    yield structural("Nile", load("nile").to_numpy()[:, 0], *_STRUCTURAL[0])
    yield arima("airline", airline, (0, 1, 1), (0, 1, 1, 12))
    yield structural("airline", airline, *_STRUCTURAL[4])
    components, options = (ssm.Level(), ssm.Seasonal(12), ssm.Regression()), {"level": "llevel", "seasonal": 12}
    yield structural("drivers", np.log(belts["drivers"].to_numpy()), components, options, exog)
    vintages = {"GDP": load("us_gdp")}
    if folder := os.environ.get("SSM_REFERENCE_DATA"):
        vintages["GDP of 1998"] = pd.read_csv(Path(folder) / "us_gdp_1998q4_vintage.csv")
    for name, table in vintages.items():
        y = 100 * np.log(table["gdp"].to_numpy())
        yield arima(name, np.diff(y) - np.diff(y).mean(), (2, 0, 2))
        yield structural(name, y, (ssm.Trend(), ssm.AR(2)), {"level": "lltrend", "autoregressive": 2})
        yield structural(name, y, (ssm.Trend(), ssm.Cycle()), {"level": "lltrend", "cycle": True})


def _our_name(name):
    if name.startswith("sigma2.freq_seasonal"):
        return "var_seasonal"
    if ".S.L" in name:
        return f"seasonal_{name[:2]}_1"
    return _NAMES.get(name, name.replace("sigma2.", "var_").replace(".L", "_"))


def peer_estimate(case):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values = np.asarray(case.peer.fit(disp=False, maxiter=500, return_params=True))
    params = dict(zip(map(_our_name, case.peer.param_names), values.tolist(), strict=True))
    if "cycle_period" in params:
        params["cycle_period"] = max(2 * np.pi / max(params["cycle_period"], 1e-12), 2)
        params["cycle_damping"] = min(params["cycle_damping"], 1 - 1e-12)
    return params


def compare(case, estimate):
    """Our fit, and by how much its log-likelihood exceeds that at the other estimate."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssm.SSMWarning)
        fit = case.model.fit(case.y, case.exog)
    return fit, fit.loglik - case.model.system(estimate, case.exog).loglik(case.y)


def main(count=200):
    margins, unconverged = [], 0
    for case in [*references(), *map(simulated, range(count))]:
        fit, margin = compare(case, peer_estimate(case))
        margins.append(margin)
        unconverged += not fit.converged
        if margin < -TOLERANCE or not fit.converged:
            print(f"{case.name}, {case.model}, n = {len(case.y)}: margin {margin:+.4f}, {fit.message}", flush=True)
    worse, better = (int(np.sum(sign * np.array(margins) > TOLERANCE)) for sign in (-1, 1))
    print(f"{len(margins)} cases: ours is worse in {worse}, better in {better}, not converged in {unconverged}")
    return worse > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

"""Variance x time of each estimate of the likelihood: lower is better, and the defaults follow from it."""

import time
import warnings

import numpy as np

import ssm
from benchmarks.systems import VOLATILITY

METHODS = {
    "SPDK, 1,000 draws": lambda y, **options: ssm.importance_sample(VOLATILITY, y, 1000, "spdk", **options),
    "NAIS, 1,000 draws, no control variate": lambda y, **options: ssm.importance_sample(
        VOLATILITY, y, 1000, control_variates=False, **options
    ),
    "NAIS, 1,000 draws": lambda y, **options: ssm.importance_sample(VOLATILITY, y, 1000, **options),
    "Twisted, 1,000 particles": lambda y, **options: ssm.particle_filter(
        VOLATILITY, y, 1000, "twisted", ess_threshold=1, **options
    ),
    "Twisted, resampling below half": lambda y, **options: ssm.particle_filter(
        VOLATILITY, y, 1000, "twisted", ess_threshold=0.5, **options
    ),
    "Guided, 1,000 particles": lambda y, **options: ssm.particle_filter(VOLATILITY, y, 1000, "guided", **options),
    "SQMC, 1,000 particles": lambda y, **options: ssm.particle_filter(VOLATILITY, y, 1000, "sqmc", **options),
    "Bootstrap, 1,000 particles": lambda y, **options: ssm.particle_filter(
        VOLATILITY, y, 1000, ess_threshold=1, **options
    ),
    "Bootstrap, resampling below half": lambda y, **options: ssm.particle_filter(
        VOLATILITY, y, 1000, ess_threshold=0.5, **options
    ),
}


def _cells(method, y, seeds):
    values, times = [], []
    for seed in range(seeds):
        start = time.perf_counter()
        values.append(method(y, seed=seed, threads=1).loglik)
        times.append(time.perf_counter() - start)
    sd, milliseconds = np.std(values, ddof=1), 1e3 * np.median(times)
    return [f"{sd:.2g}", f"{milliseconds:.0f}", f"{float(f'{sd**2 * milliseconds:.2g}'):g}"]


def rows(small):
    returns = 100 * np.diff(np.log(ssm.datasets.load("sp500")["close"].to_numpy()))
    series = returns - returns.mean(), VOLATILITY.simulate(10 * len(returns), seed=1).y
    with warnings.catch_warnings(action="ignore", category=ssm.SSMWarning):
        return [
            [name, *(cell for y in series for cell in _cells(method, y, 2 if small else 100))]
            for name, method in METHODS.items()
        ]

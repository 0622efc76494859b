"""The systems that the benchmarks and the scaling plots share."""

import numpy as np

import ssm
from ssm._core.kinds.var import shrunk

SV = {"mu": -0.2, "phi": 0.985, "sigma_eta": 0.17}
VOLATILITY = ssm.StochasticVolatility().system(SV)
LEVEL = ssm.StateSpace(Z=1, T=1, H=1, Q=0.1)
SEASONAL = ssm.Structural(ssm.Trend(), ssm.Seasonal(12)).system(
    {"var_irregular": 1, "var_level": 0.1, "var_slope": 0.001, "var_seasonal": 0.01}
)


def dense(p, m, n, gaps=0.0):
    """A stationary system with dense Z, T and Q and a diagonal H, and data from it."""
    rng = np.random.default_rng(0)
    T, root = rng.normal(size=(2, m, m))
    T *= 0.9 / np.abs(np.linalg.eigvals(T)).max()
    system = ssm.StateSpace(
        Z=rng.normal(size=(p, m)), T=T, Q=root @ root.T / m + 0.1 * np.eye(m), H=np.diag(rng.uniform(0.5, 2, p))
    )
    y = system.simulate(n, rng).y
    return system, np.where(rng.random(y.shape) < gaps, np.nan, y)


def varma_series(order, series, n, gaps=False, seed=0):
    """From a VARMA drawn at random, with correlated shocks. Gaps are a twentieth of the values and a ragged edge."""
    rng, values = np.random.default_rng(seed), {}
    for name, lags, diagonal in ("ar", order[0], 0.5), ("ma", order[1], 0.3):
        if lags:
            drawn = rng.normal(size=(lags, series, series)) * 0.25 / np.sqrt(series)
            drawn[0] += diagonal * np.eye(series)
            sign = 1 if name == "ar" else -1
            values |= {f"{name}_{lag + 1}": sign * each for lag, each in enumerate(shrunk(sign * drawn, 0.9))}
    values |= {"cov": 0.6 * np.eye(series) + 0.4, "mean": rng.normal(size=series)}
    y = ssm.VARMA(order, mean=True).system(values, series=range(series)).simulate(n, seed).y
    if gaps:
        y[rng.random(y.shape) < 0.05] = y[-2:, 0] = np.nan
    return y

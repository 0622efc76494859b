"""The systems that the benchmarks and the scaling plots share."""

import numpy as np

import ssm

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

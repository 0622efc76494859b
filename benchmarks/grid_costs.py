"""The grid's cost for each time, by the length and the kind of system: `python -m benchmarks.grid_costs`."""

import time

import psutil

import ssm

VOLATILITY = {"mu": -0.2, "phi": 0.985, "sigma_eta": 0.17}
CASES = [
    ("Volatility", ssm.StochasticVolatility().system(VOLATILITY), (10_000, 100_000, 1_000_000)),
    ("With leverage", ssm.StochasticVolatility(leverage=True).system(VOLATILITY | {"rho": -0.75}), (10_000,)),
    ("Counts, a walk with Q = 1e-3", ssm.StateSpace(Z=1, d=2, T=1, Q=1e-3, family=ssm.Poisson()), (1000,)),
    ("Counts, a walk with Q = 1e-8", ssm.StateSpace(Z=1, d=2, T=1, Q=1e-8, family=ssm.Poisson()), (1000,)),
]


def costs(system: ssm.StateSpace, n: int) -> tuple[float, float, float]:
    """Microseconds a time for the likelihood and for the smoothed moments, and the process's MB after."""
    y = system.simulate(n, seed=1).y
    start = time.perf_counter()
    result = ssm.grid_filter(system, y)
    middle = time.perf_counter()
    assert result.smoothed.values.shape == (n, 1)
    end, peak = time.perf_counter(), psutil.Process().memory_info().rss
    return 1e6 * (middle - start) / n, 1e6 * (end - middle) / n, peak / 1e6


if __name__ == "__main__":
    for name, system, lengths in CASES:
        costs(system, 100)  # Loads the kernels.
        for n in lengths:
            print(
                "{}, n = {:,}: likelihood {:.3g} µs, smoothing {:.3g} µs, {:.0f} MB".format(name, n, *costs(system, n))
            )

"""One bootstrap filter of 100,000,000 particles over 100 returns: its time, and the peak memory of the process."""

import resource
import sys
import time

import numpy as np

import ssm
from benchmarks.systems import VOLATILITY

if __name__ == "__main__":
    returns = 100 * np.diff(np.log(ssm.datasets.load("sp500")["close"].to_numpy()))
    y = (returns - returns.mean())[:100]
    reference = ssm.importance_sample(VOLATILITY, y, 1_000_000, seed=1)
    ssm.particle_filter(VOLATILITY, y, 1000)  # Compiles.
    start = time.perf_counter()
    result = ssm.particle_filter(VOLATILITY, y, 100_000_000, seed=1)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{seconds:.1f} s, {peak / 1e9:.2f} GB")
    for each in result, reference:
        print(f"{type(each).__name__}: {each.loglik:.5f} with standard error {each.loglik_se:.5f}")

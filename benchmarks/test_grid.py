"""The grid's likelihood, with the check of its error, beside the plain bootstrap filter with 200 particles."""

import numpy as np
import pytest

import ssm
from benchmarks.baseline import plain_filter

PARAMS = {"mu": -0.2, "phi": 0.985, "sigma_eta": 0.17}


@pytest.mark.parametrize("n", [2516, 1_000_000])
def test_volatility_likelihood(race, returns, size, n):
    system, rng = ssm.StochasticVolatility().system(PARAMS), np.random.default_rng(1)
    y = returns if n == len(returns) else system.simulate(size(n, 5000), seed=1).y[:, 0]

    def near(ours, theirs):
        """So few particles lose about 0.002 of log-likelihood a step."""
        assert ours == pytest.approx(theirs, abs=10 + 0.005 * len(y))

    peers = {"plain loop, 200 particles": lambda: plain_filter(y, 200, *PARAMS.values(), rng)}
    work, rounds = f"Grid likelihood, {n:,} returns", None if n == len(returns) else 3
    race(work, lambda: ssm.grid_filter(system, y).loglik, peers, target=5, check=near, rounds=rounds)

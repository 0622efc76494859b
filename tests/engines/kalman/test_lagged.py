"""Smoothed lag-one covariances against the dense oracle."""

import numpy as np
import pytest

import ssm
from tests.engines.kalman.test_oracle import agree
from tests.oracles.dense import Dense, stack
from tests.oracles.systems import random_data, random_system


def truth(dense, y):
    posterior, m = dense.given(y), len(dense.state[0].mean)
    return np.array([posterior.of(stack(dense.state[t : t + 2]))[1][m:, :m] for t in range(len(y) - 1)])


@pytest.mark.parametrize("seed", range(72))
def test_random_systems(seed):
    """Varying arrays, diffuse states, gaps, singular H and Q, and correlated disturbances."""
    rng, n = np.random.default_rng(seed), 12
    p, m = rng.integers(1, 4), rng.integers(1, 5)
    settings = {"noise": ["diagonal", "full", "singular"][seed % 3], "diffuse": seed // 3 % 3 / 2}
    arrays = random_system(rng, n, p, m, rng.integers(1, 4), varying=seed % 2 / 2, correlated=seed % 4 == 3, **settings)
    dense, y = random_data(rng, n, arrays, missing=0.25)
    agree(ssm.StateSpace(**arrays).lag_covariances(y), truth(dense, y))


def test_what_gaps_hide_has_an_infinite_covariance():
    arrays = {"Z": [[1.0, 0]], "T": np.array([[0, 1.0], [1, 0]]), "Q": np.eye(2), "H": [[1.0]], "R": np.eye(2)}
    arrays |= {"a1": np.zeros(2), "P1": np.zeros((2, 2)), "diffuse": [True, True]}
    y = np.array([1, np.nan, 2, np.nan, 0.5, np.nan])[:, None]
    lagged = ssm.StateSpace(**arrays).lag_covariances(y)
    assert np.isinf(lagged).sum() == 5
    agree(lagged, truth(Dense(6, **arrays), y))


def test_a_long_series_reaches_the_closed_form():
    """Far from the ends of a local level, the smoothing errors are AR(1) with coefficient 1 - K."""
    system, P = ssm.StateSpace(Z=1, T=1, H=1, Q=0.5), 1.0
    y = system.simulate(2000, seed=1).y
    K = P / (P + 1)
    np.testing.assert_allclose(system.lag_covariances(y)[50:-50], (1 - K) * K / (2 - K), rtol=1e-12)
    assert system.lag_covariances(y[:1]).shape == (0, 1, 1)

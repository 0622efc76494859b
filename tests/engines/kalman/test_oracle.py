"""Every output of the Kalman engine against the dense oracle, over random systems."""

import copy

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import ssm
from ssm._engines.kalman.repair import repair
from tests.oracles.dense import Dense, stack
from tests.oracles.systems import random_data, random_system


def agree(got, expected, label=""):
    """To 1e-8, relative to the larger of 1 and the size of that time's entries."""
    got, expected = np.atleast_1d(got, expected)
    assert got.shape == expected.shape, label
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(got[~finite], expected[~finite], label)
    got, expected = np.where(finite, got, 0), np.where(finite, expected, 0)
    size = np.abs(expected).max(axis=tuple(range(1, expected.ndim)), keepdims=True, initial=1)
    assert (np.abs(got - expected) / size).max() < 1e-8, label


def agree_moments(estimate, expected, label):
    agree(estimate.mean, expected[0], f"{label} mean")
    agree(estimate.std**2, np.diagonal(expected[1], 0, 1, 2), f"{label} std")
    agree(estimate.cov, expected[1], f"{label} cov")


def check_everything(arrays, dense, y, steps=2, hidden=0):
    system, n = ssm.StateSpace(**arrays), len(y)
    stages = [dense.given_first(y, count) for count in range(n + 1)]
    truth = stages[-1]
    agree(system.loglik(y), truth.loglik, "loglik")

    def sequential(items, lag):
        means, covs = zip(*(stages[t + lag].of(items[t]) for t in range(n)), strict=True)
        return np.array(means), np.array(covs)

    filtered = system.filter(y)
    agree(filtered.loglik, truth.loglik, "filter loglik")
    agree_moments(filtered.predicted, sequential(dense.state, 0), "predicted")
    agree_moments(filtered.filtered, sequential(dense.state, 1), "filtered")
    expected, F = sequential(dense.obs, 0)
    v = np.where(np.isinf(np.diagonal(F, 0, 1, 2)), np.nan, y - expected)
    agree_moments(filtered.innovations, (v, F), "innovations")

    smoothed = system.smooth(y)
    for name in "state", "signal", "obs_noise", "state_noise":  # Each afresh, as an sd may be taken from a cov.
        agree_moments(getattr(copy.deepcopy(smoothed), name), truth.path(getattr(dense, name)), name)
    r, N = truth.r_and_N()
    agree(smoothed.r, r, "r")
    agree(smoothed.N, N, "N")

    assert truth.unidentified.shape[1] == hidden
    if stages[n - steps].unidentified.shape[1] == hidden:
        forecast = system.forecast(y[:-steps], steps)
        for name in "state", "signal", "obs":
            agree_moments(getattr(forecast, name), stages[n - steps].path(getattr(dense, name)[-steps:]), name)


def within_oracles_reach(dense, y):
    """The oracle works in float64 too, and is only true to 1e-8 while its matrices are well conditioned."""
    try:
        stages = [dense.given_first(y, count) for count in range(len(y) + 1)]
    except np.linalg.LinAlgError:
        return False
    return not stages[-1].unidentified.size and max(stage.condition for stage in stages) < 1e6


FEATURES = {
    "seed": st.integers(0, 2**32),
    "varying": st.sampled_from([0, 0.5, 1]),
    "noise": st.sampled_from(["diagonal", "full", "singular"]),
    "diffuse": st.sampled_from([0, 0.5, 1]),
    "missing": st.sampled_from([0, 0.25]),
    "r": st.integers(1, 3),
}


def check_random(seed, n, p, m, missing, **features):
    rng = np.random.default_rng(seed)
    arrays = random_system(rng, n, p, m, **features)
    dense, y = random_data(rng, n, arrays, missing)
    assume(within_oracles_reach(dense, y))
    check_everything(arrays, dense, y)


@settings(max_examples=300)
@given(p=st.integers(1, 3), m=st.integers(1, 4), correlated=st.booleans(), **FEATURES)
def test_general_path(**features):
    check_random(n=12, **features)


@settings(max_examples=100)
@given(p=st.integers(1, 3), m=st.integers(2, 4), parity=st.integers(0, 1), **FEATURES)
def test_the_square_root_recursion_restores_lost_variances(seed, parity, missing, **features):
    rng = np.random.default_rng(seed)
    arrays = random_system(rng, 12, **features)
    dense, y = random_data(rng, 12, arrays, missing)
    assume(within_oracles_reach(dense, y))
    exact, lost = dense.given(y).path(dense.state)[1], np.arange(12) % 2 == parity
    cov = np.where(lost[:, None, None], 7.0, exact)
    repair(ssm.StateSpace(**arrays)._system.matrices, y, cov, lost * 1e40)
    agree(cov, exact)


@settings(max_examples=100)
@given(**FEATURES)
def test_scalar_path(**features):
    check_random(n=12, p=1, m=1, **features)


@settings(max_examples=20)
@given(m=st.sampled_from([7, 8, 9, 16, 17, 25]), **FEATURES)
def test_states_that_fill_several_vectors(**features):
    check_random(n=10, p=9, **features)


@pytest.mark.parametrize(
    ("p", "m", "noise", "correlated", "diffuse", "n"),
    [
        (1, 1, "diagonal", False, 1, 6),
        (1, 1, "diagonal", False, 1, 7),  # With one shock, it takes the one-state path.
        (1, 1, "diagonal", False, 0, 10),
        (1, 2, "singular", False, 1, 8),
        (2, 3, "diagonal", False, 0, 5),
        (3, 2, "full", False, 1, 6),
        (3, 3, "singular", False, 0.6, 6),
        (2, 2, "full", True, 1, 6),
        (1, 3, "diagonal", False, 1, 5),
    ],
)
def test_simulation_smoother_has_the_joint_posterior(p, m, noise, correlated, diffuse, n):
    """Means and all covariances, across time and across states and disturbances, within 5.5 errors."""
    rng, draws = np.random.default_rng(p + m), 40_000
    arrays = random_system(
        rng, n, p, m, 1 if m == 1 and n > 6 else 2, varying=1, noise=noise, diffuse=diffuse, correlated=correlated
    )
    dense, y = random_data(rng, n, arrays, 0.2)
    names = "state", "signal", "obs_noise", "state_noise"
    mean, cov = dense.given(y).of(stack([item for name in names for item in getattr(dense, name)]))
    sample = ssm.StateSpace(**arrays).sample(y, draws, seed=1)
    assert sample.state.shape == (draws, n, m)
    check_normal(np.hstack([getattr(sample, name).reshape(draws, -1) for name in names]), mean, cov)


def with_closed_seasons(kind, closed, variant):
    """A trend and a season of period 5, of which some are never observed."""
    rng, n, m = np.random.default_rng(0), 27, 6
    names = "var_irregular", "var_level", "var_slope", "var_seasonal"
    one = ssm.Structural(ssm.Trend(), ssm.Seasonal(5, kind=kind)).system(dict.fromkeys(names, 0.3))
    arrays = {name: np.array(getattr(one, name)) for name in ("Z", "T", "Q", "H", "R", "a1", "P1", "diffuse")}
    if variant == "exact":
        arrays["H"] = np.zeros((1, 1))
    elif variant == "correlated":
        arrays["G"] = np.full((1, len(one.Q)), 0.05)
    elif variant == "two series":
        arrays |= {"Z": np.vstack([one.Z, 2 * one.Z + np.eye(1, m, 1)]), "H": np.array([[1, 0.5], [0.5, 2]])}
    elif variant == "regressor":
        Z = np.concatenate([np.broadcast_to(one.Z, (n, 1, m)), rng.normal(size=(n, 1, 1))], axis=2)
        arrays |= {"Z": Z, "T": block_diag(one.T, 1), "R": np.pad(one.R, ((0, 1), (0, 0)))}
        arrays |= {"a1": np.ones(m + 1), "P1": np.zeros((m + 1, m + 1)), "diffuse": np.ones(m + 1, bool)}
    y = 3 * rng.normal(size=(n, arrays["Z"].shape[-2]))
    y[np.isin(np.arange(n) % 5, closed)], y[7, 0] = np.nan, np.nan
    return arrays, Dense(n, **arrays), y


@pytest.mark.parametrize("variant", ["plain", "exact", "correlated", "two series", "regressor"])
@pytest.mark.parametrize(("kind", "closed"), [("dummy", [4]), ("dummy", [0, 1]), ("trigonometric", [0, 3])])
def test_seasons_that_are_never_observed(kind, closed, variant):
    check_everything(*with_closed_seasons(kind, closed, variant), steps=5, hidden=len(closed))


@pytest.mark.parametrize("method", ["smoother", "ffbs"])
@pytest.mark.parametrize("variant", ["plain", "regressor"])
def test_draws_of_what_closed_seasons_leave_determined(method, variant):
    arrays, dense, y = with_closed_seasons("trigonometric", [0, 3], variant)
    with pytest.warns(ssm.SSMWarning, match="undetermined: state_0, state_2, state_3, state_4, state_5. "):
        sample = ssm.StateSpace(**arrays).sample(y, 10_000, seed=1, method=method)
    mean, cov = dense.given(y).of(stack(dense.signal + dense.state))
    x, known = np.hstack([sample.signal[:, :, 0], sample.state.reshape(10_000, -1)]), np.isfinite(np.diag(cov))
    check_normal(x[:, known], mean[known], cov[np.ix_(known, known)])


def check_normal(x, mean, cov):
    variance = np.abs(np.diag(cov)) + 1e-12
    assert np.all(np.abs(x.mean(0) - mean) < 5.5 * np.sqrt(variance / len(x)))
    assert np.all(np.abs(np.cov(x.T) - cov) < 5.5 * np.sqrt((np.outer(variance, variance) + cov**2) / len(x)))


def test_simulation_has_the_joint_prior():
    rng = np.random.default_rng(0)
    arrays = random_system(rng, 4, 2, 3, 2, varying=1, noise="singular", diffuse=0, correlated=True)
    dense, y = random_data(rng, 4, arrays, missing=1)
    system = ssm.StateSpace(**arrays)
    paths = (system.simulate(4, seed=rng) for _ in range(5000))
    x = np.array([np.concatenate([path.y.ravel(), path.state.ravel()]) for path in paths])
    check_normal(x, *dense.given(y).of(stack(dense.obs + dense.state)))

"""Backward sampling against the dense joint normal."""

import numpy as np
import pytest

import ssm
from ssm._core.matrices import square_root
from ssm._engines.kalman import ffbs
from ssm._inference.blueprint import Inputs
from ssm_kernels.bayes.ffbs import filter_forwards
from tests.oracles.dense import Dense, stack
from tests.oracles.systems import random_data, random_system

DRAWS = 6000


def assert_joint_distribution(arrays, y, method="ffbs"):
    """The mean and the covariance of all states and disturbances, at all pairs of times."""
    dense = Dense(len(y), **arrays)
    mean, cov = dense.given(y).of(stack(dense.state + dense.obs_noise + dense.state_noise))
    out = ssm.StateSpace(**arrays).sample(y, DRAWS, seed=1, method=method)
    errors = np.hstack([part.reshape(DRAWS, -1) for part in (out.state, out.obs_noise, out.state_noise)]) - mean
    variances = np.maximum(cov.diagonal(), 0) + 1e-11
    np.testing.assert_array_less(np.abs(errors.mean(axis=0)), 5.5 * np.sqrt(variances / DRAWS))
    spread = np.sqrt((np.outer(variances, variances) + cov**2) / DRAWS)
    np.testing.assert_array_less(np.abs(errors.T @ errors / DRAWS - cov), 5.5 * spread)
    return out


@pytest.mark.parametrize("seed", range(24))
def test_random_systems(seed):
    rng = np.random.default_rng(seed)
    p, m, r = [(1, 1, 1), (1, 3, 1), (2, 3, 2), (2, 2, 3)][seed % 4]
    noise = ("diagonal", "full", "singular")[seed % 3]
    arrays = random_system(rng, 8, p, m, r, varying=0.4, noise=noise, diffuse=0.4, correlated=seed >= 18)
    assert_joint_distribution(arrays, random_data(rng, 8, arrays, missing=0.15)[1])


def arrays_of(system):
    return {name: getattr(system, name) for name in ("Z", "T", "Q", "H", "R", "d", "c", "a1", "P1", "diffuse")}


SINGULAR = {
    "seasonal": (ssm.Structural(ssm.Trend(smooth=True), ssm.Seasonal(4)), [1, 0.01, 0.1]),
    "no shocks": (ssm.Structural(ssm.Trend(), ssm.Seasonal(3)), [1, 0, 0, 0]),
    "autoregression": (ssm.ARIMA(order=(2, 1, 0)), [0.5, -0.3, 2]),
    "moving average": (ssm.ARIMA(order=(0, 0, 1), mean=False), [0.3, 1]),
    "faint moving average": (ssm.ARIMA(order=(1, 1, 1)), [0.6, 0.02, 1]),
}


@pytest.mark.parametrize("method", ["ffbs", "smoother"])
@pytest.mark.parametrize("name", SINGULAR)
def test_singular_shocks(name, method):
    model, values = SINGULAR[name]
    names = [item.name for item in model.blueprint(Inputs(24)).parameters]
    system = model.system(dict(zip(names, values, strict=True)))
    y = system.simulate(24, seed=2).y
    y[20] = np.nan
    out = assert_joint_distribution(arrays_of(system), y, method)
    following = system.c + out.state[:, :-1] @ system.T.T + out.state_noise[:, :-1] @ system.R.T
    np.testing.assert_allclose(out.state[:, 1:], following, atol=2e-5)  # Six sd of a variance that counts as zero.


@pytest.mark.parametrize("seed", range(8))
def test_the_likelihood_of_its_filter(seed):
    rng = np.random.default_rng(seed)
    arrays = random_system(rng, 12, 2, 3, 2, varying=0.4, noise="diagonal", diffuse=0.5)
    dense, y = random_data(rng, 12, arrays, missing=0.15)
    system = ssm.StateSpace(**arrays)._system.matrices
    form = ffbs.equations(system, system.R @ square_root(system.Q), np.ones((1, 2)))
    ffbs.anchor(form, system, y)
    assert filter_forwards(y, form, ffbs.new_record(form, 12)) == pytest.approx(dense.given(y).loglik, rel=1e-9)


def test_units_and_origin_change_nothing():
    y = ssm.datasets.load("nile").to_numpy()
    plain = ssm.StateSpace(Z=1, T=1, Q=1469, H=15099).sample(y, 5, seed=0, method="ffbs").state
    other = ssm.StateSpace(Z=1, T=1, Q=1469e-20, H=15099e-20).sample(1e-10 * (y + 1e9), 5, seed=0, method="ffbs").state
    np.testing.assert_allclose(other * 1e10 - 1e9, plain, atol=1e-4)


def test_refusals():
    system = ssm.StateSpace(Z=[1, 1], T=np.eye(2), Q=np.eye(2), H=1)
    with pytest.raises(ssm.UnidentifiedError):
        system.sample(np.arange(5.0), 1, method="ffbs")
    with pytest.raises(ssm.InputError, match="method is 'gibbs'"):
        system.sample(np.arange(5.0), 1, method="gibbs")

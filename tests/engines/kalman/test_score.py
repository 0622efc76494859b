"""The slopes in every array, against differences of likelihoods."""

import numpy as np
import pytest
from pytest import approx

import ssm
from ssm._core.systems import system_of
from ssm._engines.kalman import score
from ssm._engines.kalman.changes import Changes, changes, stationary_parts
from tests.oracles.dense import Dense
from tests.oracles.systems import random_data, random_system

STEP = 1e-5


def matrices(arrays):
    return system_of(ssm.StateSpace(**arrays)).matrices


def moves(rng, arrays, name, share):
    """The arrays a step to each side, in some entries of one. The library's may have left the covariances."""
    direction = rng.normal(size=arrays[name].shape) * (rng.random(arrays[name].shape[-2:]) < share)
    if name in ("H", "Q", "P1"):
        direction = direction + direction.mT
    if name == "P1":
        direction *= np.outer(~arrays["diffuse"], ~arrays["diffuse"])
    return [arrays[name] + sign * STEP * direction for sign in (1, -1)]


def check(rng, arrays, y, loglik, share):
    system = matrices(arrays)
    for name in [*score.ARRAYS, *(["G"] if system.G is not None else [])]:
        ahead, behind = moves(rng, arrays, name, share)
        truth = (loglik(arrays | {name: ahead}) - loglik(arrays | {name: behind})) / (2 * STEP)
        other = system._replace(**{name: ahead.reshape(getattr(system, name).shape)})
        value, change = changes(system, [other], y)
        assert value == approx(loglik(arrays))
        assert change[0] / STEP == approx(truth, rel=1e-4, abs=1e-5), name


@pytest.mark.parametrize("noise", ["diagonal", "full", "singular", "correlated"])
@pytest.mark.parametrize("seed", range(12))
def test_the_slopes_are_the_dense_oracles(seed, noise):
    """With gaps, diffuse states, singular variances and matrices that vary in time, in all entries or a few."""
    rng, n = np.random.default_rng(seed), 14
    p, m = [(1, 1), (1, 4), (3, 2), (2, 9), (9, 3), (3, 3)][seed % 6]
    kind = {"noise": "full", "correlated": True} if noise == "correlated" else {"noise": noise}
    arrays = random_system(rng, n, p, m, min(m, 3), varying=seed % 3 / 3, diffuse=seed // 4 * 0.3, **kind)
    y = random_data(rng, n, arrays, missing=0.2 * (seed % 4 > 0))[1]
    check(rng, arrays, y, lambda arrays: Dense(n, **arrays).given(y).loglik, share=1 if seed % 2 else 0.4)


@pytest.mark.parametrize(("p", "noise"), [(1, "diagonal"), (4, "diagonal"), (3, "full")])
def test_the_slopes_are_right_once_the_variances_have_settled(p, noise):
    rng = np.random.default_rng(p)
    arrays = random_system(rng, 1, p, 3, 3, varying=0, noise=noise, diffuse=0.5)
    y = ssm.StateSpace(**arrays).simulate(600, seed=1).y.copy()
    y[300, 0] = np.nan
    check(rng, arrays, y, lambda arrays: ssm.StateSpace(**arrays).loglik(y), share=1)


@pytest.mark.parametrize("name", ["T", "R", "Q", "c"])
@pytest.mark.parametrize("diffuse", [[False] * 4, [False, False, True, False]])
def test_a_stationary_start_passes_its_slopes_on(name, diffuse):
    rng, n = np.random.default_rng(0), 12
    arrays = random_system(rng, n, 2, 4, 2, varying=0.5, noise="diagonal", diffuse=0) | {"diffuse": diffuse}
    arrays["T"] = 0.9 * arrays["T"]
    y = rng.normal(size=(n, 2))
    assert not stationary_parts(matrices(arrays))
    del arrays["a1"], arrays["P1"]
    ahead, behind = (matrices(arrays | {name: array}) for array in moves(rng, arrays, name, share=1))
    centre = Changes(matrices(arrays), implied := stationary_parts(ahead))
    assert implied == {"a1", "P1"}

    def loglik(system):
        return Dense(n, **{key: getattr(system, key) for key in (*score.ARRAYS, "diffuse")}).given(y).loglik

    places, change = centre.to(ahead)
    assert centre.slopes(y)[1][places] @ change == approx((loglik(ahead) - loglik(behind)) / 2, rel=1e-5)

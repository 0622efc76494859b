"""Bad input gets an error that names it; odd input works; the caller's arrays are left alone."""

import pickle

import numpy as np
import pandas as pd
import pytest

import ssm
from tests.oracles.systems import random_system

TREND = {"Z": [1, 0], "T": [[1, 1], [0, 1]], "Q": np.eye(2), "H": 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"T": np.ones((2, 3))}, r"T has shape \(2, 3\); expected \(m, m\)"),
        ({"Z": [1, 0, 0]}, r"Z has shape \(3,\); expected \(p, 2\).*2 states"),
        ({"Q": 1}, r"Q has shape \(\); expected \(2, 2\)"),
        ({"H": [1, 2, 3]}, r"H has shape \(3,\); expected \(1, 1\), or \(n, 1, 1\)"),
        ({"R": np.ones((3, 2))}, r"R has shape \(3, 2\)"),
        ({"c": [1, 2, 3]}, r"c has shape \(3,\); expected \(2,\)"),
        ({"a1": np.ones((5, 2))}, "a1 has shape .* no time axis"),
        ({"T": [[1, np.nan], [0, 1]]}, r"T\[0, 1\] is nan; expected a finite number"),
        ({"H": np.inf}, "H is inf"),
        ({"H": None}, "H is missing"),
        ({"H": -1}, "H has the negative variance -1"),
        ({"H": np.array([1, 1, -2.0])[:, None, None]}, "H at time 2 has the negative variance"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q is not symmetric"),
        ({"Q": [[1e-20, 2e-10], [2e-10, 1]]}, "Q has a negative eigenvalue"),
        ({"Q": [[0, 1], [1, 1]]}, "Q has a covariance with something of variance zero"),
        ({"P1": [[1, 2], [2, 1]]}, "P1 has a negative eigenvalue"),
        ({"G": [[2, 0]]}, "G does not fit H and Q"),
        ({"H": np.ones((4, 1, 1)), "d": np.ones((5, 1))}, "H has 4, d has 5"),
        ({"diffuse": [True]}, "diffuse is .* expected 2 booleans"),
        ({"diffuse": [True, False]}, "state_1: no stationary distribution"),
        ({"T": np.empty((0, 0))}, "T is empty"),
        ({"Z": "one"}, "Z: expected an array of real numbers; found text"),
        ({"Z": [1j, 0]}, "Z: .*complex"),
        ({"T": [[1, 1], [1]]}, "T: expected an array"),
        ({"state_names": ["a", "a"]}, "2 different names"),
    ],
)
def test_bad_systems(change, message):
    with pytest.raises(ssm.InputError, match=message):
        ssm.StateSpace(**(TREND | change))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.loglik([]), "y is empty"),
        (lambda s: s.filter(3.0), r"y has shape \(\)"),
        (lambda s: s.smooth(np.ones((4, 2))), "y has 2 series.*expected 1"),
        (lambda s: s.loglik([1, 2, -np.inf]), r"y\[2\] is -inf"),
        (lambda s: s.loglik(["1", "2"]), "found text"),
        (lambda s: s.loglik(pd.Series(["1", "2"])), "found text"),
        (lambda s: s.loglik(pd.Series(pd.date_range("2000", periods=3))), "datetime"),
        (lambda s: s.loglik([1, 2, 1e300, -1e300]), "overflowed"),
        (lambda s: s.forecast([1, 2, 3], 0), "steps is 0"),
        (lambda s: s.forecast([1, 2, 3], 10**13), "steps=.* GB"),
        (lambda s: s.simulate(0), "n is 0"),
        (lambda s: s.simulate(10**13), "n=.* GB"),
        (lambda s: s.simulate(5, seed="a"), "seed is 'a'"),
        (lambda s: s.sample([1, 2, 3], 0), "draws is 0"),
        (lambda s: s.sample([1, 2, 3], 10**13), "draws=.* GB"),
        (lambda s: s.smooth([1, 2, 3]).state.interval(95), r"level is 95; expected a number in \(0, 1\)"),
        (lambda s: ssm.importance_sample(s, [1, 2, 3]), "Gaussian system has the exact methods"),
    ],
)
@pytest.mark.parametrize("arrays", [TREND, {"Z": 1, "T": 1, "Q": 1, "H": 1}], ids=["general", "scalar"])
def test_bad_calls(arrays, call, message):
    with pytest.raises(ssm.InputError, match=message):
        call(ssm.StateSpace(**arrays))


def test_time_varying_arrays_must_fit_the_data():
    system = ssm.StateSpace(**(TREND | {"H": np.ones((5, 1, 1))}))
    for call in (
        lambda: system.loglik(np.ones(6)),
        lambda: system.smooth(np.ones(4)),
        lambda: system.forecast(np.ones(5), 1),
    ):
        with pytest.raises(ssm.InputError, match="H varies over 5 times, but y has"):
            call()


def test_results_too_large_to_hold_are_refused_at_once():
    system = ssm.StateSpace(Z=np.ones(1000), T=np.eye(1000), Q=1, R=np.ones(1000), H=1, diffuse=True)
    with pytest.raises(ssm.InputError, match="1000 states over 1,000,000 times needs"):
        system.smooth(np.zeros(10**6))


@pytest.mark.parametrize("m", [1, 2])
def test_explosions_are_errors(m):
    system = ssm.StateSpace(Z=np.ones(m), T=1e10 * np.eye(m), Q=np.eye(m), H=1, P1=np.eye(m))
    for call in (
        lambda: system.forecast([1.0], 100),
        lambda: system.simulate(100),
        lambda: system.smooth([1.0] + [np.nan] * 99),
    ):
        with pytest.raises(ssm.NumericalError, match="overflowed"):
            call()


@pytest.mark.parametrize("method", ["loglik", "filter", "smooth"])
def test_a_kalman_method_on_a_poisson_system_says_which_apply(method):
    with pytest.raises(ssm.InputError, match=r"posterior_mode, ssm\.importance_sample or ssm\.particle_filter"):
        getattr(ssm.StateSpace(Z=1, T=1, Q=1, family=ssm.Poisson()), method)([1, 2])


def test_the_callers_arrays_are_neither_changed_nor_kept():
    arrays = random_system(np.random.default_rng(1), 12, 2, 3, 2, varying=0, noise="full", diffuse=0.5)
    arrays = {name: np.array(value) for name, value in arrays.items()}
    system = ssm.StateSpace(**arrays)
    y = system.simulate(12, seed=1).y
    y[3, 0] = np.nan
    before, loglik = pickle.dumps((arrays, y)), system.loglik(y)
    system.filter(y), system.smooth(y), system.forecast(y, 2), system.sample(y, 2), ssm.particle_filter(system, y, 10)
    assert pickle.dumps((arrays, y)) == before
    for array in arrays.values():
        assert array.flags.writeable
        array[...] = 0
    assert pickle.loads(pickle.dumps(system)).loglik(y) == loglik
    with pytest.raises(ValueError, match="read-only"):
        system.T[0, 0] = 2
    with pytest.raises(AttributeError):
        system.T = np.eye(3)

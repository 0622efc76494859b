"""A state with names mixes with plain tuples, as it does in Python."""

import numba
import numpy as np
import pytest

import ssm
from ssm_kernels.families.arguments import named_tuple


@numba.njit("float64(UniTuple(float64, 2))")
def total(pair):
    return pair[0] + pair[1]


def kept_on_one_branch(state, shock, t, params):
    if state.I <= 0:
        return state
    if t == 0:
        return total(state), 2
    return state.S - 1, state.I - 1


def set_anew_and_joined(state, shock, t, params):
    first = state.S
    for step in range(3):
        state = (state[1], step) if t == 1 else (state[0] + 1, state[1] / 2)
    joined = params + (first,) + state + params  # noqa: RUF005
    return joined[2] + joined[0] * joined[1], joined[3] + joined[4]


@pytest.mark.parametrize("transition", [kept_on_one_branch, set_anew_and_joined])
def test_a_named_state_and_a_plain_tuple_may_stand_for_each_other(transition, monkeypatch):
    system = ssm.Nonlinear(
        transition=transition,
        shocks=0,
        observation=lambda state, t, params: state[0],
        H=1,
        a1=[9, 3],
        P1=np.zeros((2, 2)),
        state_names=["S", "I"],
        params={"rate": 0.5},
    )
    monkeypatch.setitem(globals(), "total", sum)  # For Python alone; the system has kept the compiled one.
    expected = [(9.0, 3.0)]
    for t in range(5):
        expected.append(transition(named_tuple(("S", "I"))(*expected[-1]), (), t, (0.5,)))
    np.testing.assert_array_equal(system.simulate(6, seed=1).state, expected)
    assert system._system.compiled("transition").lanes == 8

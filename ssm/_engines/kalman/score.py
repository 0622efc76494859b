"""The score from one smoothing pass (Koopman and Shephard 1992; Durbin and Koopman, section 7.3.3)."""

from collections.abc import Sequence

import numpy as np

from ssm._core.checks import is_diagonal
from ssm._core.matrices import Matrices, diagonal, times
from ssm._engines.kalman import engine
from ssm_kernels.compile import Floats


def changes(system: Matrices, others: Sequence[Matrices], y: Floats) -> tuple[float, Floats]:
    """The log-likelihood, and its change on moving to each of some nearby systems.

    Where only intercepts, the start and diagonal H and Q differ, the change is linear in them:

        u dd + r dc + r_0 da1 + ((u^2 - D) dH + ((R'r)^2 - R'N R) dQ + tr (r_0 r_0' - N_0) dP1) / 2.

    A change in Z, T or R costs a run of the filter, which is cheaper than smoothing the states would be.
    """
    out, result = engine.backward(system, y, states=False), np.zeros(len(others))
    slopes = {}
    if _simple(system):
        first, r = out.r[0], out.r[1:]
        slopes = {"d": out.u, "c": r, "a1": first, "P1": (np.outer(first, first) - out.first_N) / 2}
        slopes |= {"H": (out.u**2 - out.D) / 2, "Q": (times(system.R.mT, r) ** 2 - out.shock) / 2}
    for i, other in enumerate(others):
        pairs = ((getattr(system, name), getattr(other, name)) for name in "ZTR")
        if not (slopes and _simple(other) and all(a is b or np.array_equal(a, b) for a, b in pairs)):
            result[i] = engine.likelihood(other, y).value - out.loglik
            continue
        for name, slope in slopes.items():
            if getattr(other, name) is not getattr(system, name):
                change = getattr(other, name) - getattr(system, name)
                result[i] += np.sum(slope * (diagonal(change) if name in "HQ" else change))
    return out.loglik, result


def _simple(system: Matrices) -> bool:
    return system.G is None and is_diagonal(system.H) and is_diagonal(system.Q)

"""The default distribution of the first state: stationary where there is one, diffuse elsewhere."""

import numpy as np

from ssm._core.errors import NumericalError
from ssm_kernels.compile import Flags, Floats

_UNIT_ROOT = 1 - 1e-10


def reachable(T: Floats) -> Flags:
    """Entry (i, j) says whether state i depends, at any lag, on state j."""
    reach = (T != 0) | np.eye(len(T), dtype=bool)
    while True:
        further = reach.astype(np.float32) @ reach.astype(np.float32) > 0
        if (further == reach).all():
            return reach
        reach = further


def nonstationary(T: Floats) -> Flags:
    """The states in a block with a unit or explosive root, and those that such a block drives."""
    if len(T) == 1:
        return np.abs(T[0]) >= _UNIT_ROOT
    reach = reachable(T)
    unstable = np.zeros(len(T), bool)
    for block in np.unique(reach & reach.T, axis=0):
        unstable[block] = np.abs(np.linalg.eigvals(T[np.ix_(block, block)])).max() >= _UNIT_ROOT
    return reach @ unstable


def stationary_variance(T: Floats, RQR: Floats) -> Floats:
    """Solve P = T P T' + R Q R' by doubling the number of terms in its series.

    Every term is positive semi-definite, so P is too, whatever the units of the states.
    """
    if len(T) == 1 and abs(T[0, 0]) < 1:
        return RQR / ((1 - T) * (1 + T))
    P = RQR
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(60):
            more = T @ P @ T.T
            P, T = P + more, T @ T
            if (more.diagonal() <= 1e-17 * P.diagonal()).all() and np.isfinite(P).all():
                return 0.5 * (P + P.T)
    raise NumericalError("the stationary variance does not exist: T has a root on or outside the unit circle")

"""The default distribution of the first state: stationary where there is one, diffuse elsewhere."""

from functools import lru_cache
from typing import Any

import numpy as np

from ssm._core.errors import NumericalError
from ssm_kernels.compile import Flags, Floats

_UNIT_ROOT = 1 - 1e-10


def reachable(T: Floats | Flags) -> Flags:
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
    reach, blocks = _blocks((T != 0).tobytes(), len(T))
    unstable = np.abs(T.diagonal()) >= _UNIT_ROOT  # Right for a block of one state.
    for states, entries in blocks:
        unstable[states] = max(map(abs, np.linalg.eigvals(T[entries]).tolist())) >= _UNIT_ROOT
    return reach @ unstable


@lru_cache(maxsize=8)
def _blocks(nonzero: bytes, m: int) -> tuple[Flags, list[tuple[Flags, Any]]]:
    """`reachable` for a T with this pattern, which a fit seldom changes; and each set of several states that all
    depend on each other, with the index of its part of T."""
    reach = reachable(np.frombuffer(nonzero, bool).reshape(m, m))
    return reach, [(block, np.ix_(block, block)) for block in np.unique(reach & reach.T, axis=0) if block.sum() > 1]


def stationary_variance(T: Floats, RQR: Floats) -> Floats:
    """Solve P = T P T' + R Q R' by doubling the number of terms in its series.

    If R Q R' is positive semi-definite, so is every term and so is P, whatever the units of the states.
    """
    if len(T) == 1 and abs(T[0, 0]) < 1:
        return RQR / ((1 - T) * (1 + T))
    P = RQR
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(15):
            for _ in range(4):  # On a small T, looking for the end costs more than these steps do.
                more = T.dot(P).dot(T.T)
                P, T = P + more, T.dot(T)
            if (abs(more.diagonal()) <= 1e-17 * abs(P.diagonal())).all() and np.isfinite(P).all():
                return 0.5 * (P + P.T)
    raise NumericalError("the stationary variance does not exist: T has a root on or outside the unit circle")

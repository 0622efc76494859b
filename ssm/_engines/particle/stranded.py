"""A collapse that leaves no trace in the weights.

Under Student-t noise a swarm takes a shift of the signal for an outlier, as it should at first. But after a few such
values the posterior crosses over, and no particle is there. The weights stay even, so the sign is in the data: a run
of values far to one side of the filtered signal, which the model would all but never give.
"""

import numpy as np

from ssm._core.families.continuous import StudentT
from ssm._core.matrices import times
from ssm._core.systems import LinearSystem, System, linear
from ssm_kernels.compile import Floats

RUN = 4
_TAIL = 0.005  # On each side. So a run comes by chance once in about 1e9 times.


def far_distance(system: System) -> float | None:
    """From the signal. None if the noise is not Student's."""
    if not (isinstance(system, LinearSystem) and isinstance(system.family, StudentT)):
        return None
    from scipy.special import stdtrit

    return system.family.scale * float(stdtrit(system.family.nu, 1 - _TAIL))


def side(errors: Floats, far: float) -> Floats:
    """1 or -1 if a value is far above or below the signal, 0 if it is near, and NaN if it is missing."""
    return np.sign(errors) * (np.abs(errors) > far)


def sides(system: System, y: Floats, mean: Floats) -> Floats | None:
    """For the last rows of y, given their filtered states."""
    if (far := far_distance(system)) is None:
        return None
    first = len(y) - len(mean)
    matrices = linear(system).matrices.window(first, len(y))
    return side(y[first:] - matrices.d - times(matrices.Z, mean), far)


def doubt(sides: Floats | None, origin: int = 0) -> str:
    """The text of the warning, if one is due. `origin` is the time of the first row."""
    if sides is None or np.count_nonzero(sides) < RUN:
        return ""
    for series in sides.T:
        seen = np.flatnonzero(~np.isnan(series))
        if len(seen) >= RUN and (runs := np.abs(np.convolve(series[seen], np.ones(RUN), "valid")) == RUN).any():
            return (
                f"the particles may have been left behind: from time {origin + seen[runs.argmax()]}, {RUN} values in a "
                "row lie far to one side of them. If the signal has shifted there, the likelihood is too low and the "
                "states are wrong. Give the state more noise, or the model a step at that time"
            )
    return ""


def joined(other: str, own: str) -> str:
    """One warning for a call, which has both doubts if there are two."""
    return f"{other}. Also, {own}" if other and own else other or own

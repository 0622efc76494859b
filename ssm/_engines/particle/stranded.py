"""A collapse that leaves no trace in the weights.

Under Student-t noise a swarm takes a shift of the signal for an outlier, as it should at first. But after a few such
values the posterior crosses over, and no particle is there. The weights stay even, so the sign is in the data: a run
of values far to one side of the filtered signal, which the model would all but never give.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from ssm._core.families.continuous import StudentT
from ssm._core.families.several import members_of
from ssm._core.matrices import times
from ssm._core.systems import System, linear
from ssm_kernels.compile import Floats

_LONG_RUN = 4
_TAIL = 0.005  # On each side. So a run comes by chance once in about 1e9 times.


class Run(NamedTuple):
    sign: float
    start: int
    length: int


Runs: TypeAlias = dict[int, Run]  # By series.


def far_distance(system: System) -> Floats | None:
    """From the signal, for all series or for each. It is infinite where the noise is not Student's; None if none is."""
    families = members_of(system.family)
    if not any(isinstance(each, StudentT) for each in families):
        return None
    from scipy.special import stdtrit

    return np.array([x.scale * stdtrit(x.nu, 1 - _TAIL) if isinstance(x, StudentT) else math.inf for x in families])


def side(errors: Floats, far: Floats) -> Floats:
    """1 or -1 if a value is far above or below the signal, 0 if it is near, and NaN if it is missing."""
    return np.sign(errors) * (np.abs(errors) > far)


def sides(system: System, y: Floats, mean: Floats) -> Floats | None:
    """For the last rows of y, given their filtered states."""
    if (far := far_distance(system)) is None:
        return None
    first = len(y) - len(mean)
    matrices = linear(system).matrices.window(first, len(y))
    return side(y[first:] - matrices.d - times(matrices.Z, mean), far)


def doubt(sides: Floats, origin: int, before: Runs) -> tuple[str, Runs]:
    """The text of the warning, if a run gets long enough in these rows, which begin at time `origin`; and the runs that
    are under way after them. A missing value neither adds to a run nor ends it."""
    runs, starts = dict(before), []
    for t, row in enumerate(sides.tolist(), origin):
        for series, sign in enumerate(row):
            if sign == 0:
                runs.pop(series, None)
            elif not math.isnan(sign):
                run = runs.get(series)
                if run is None or run.sign != sign:
                    run = Run(sign, t, 0)
                runs[series] = run._replace(length=run.length + 1)
                if runs[series].length == _LONG_RUN:
                    starts.append(run.start)
    if not starts:
        return "", runs
    text = (
        f"the particles may have been left behind: from time {min(starts)}, {_LONG_RUN} values in a row lie far to one "
        "side of them. If the signal has shifted there, the likelihood is too low and the states are wrong. Use "
        "method='guided' if the noise is small beside the state's steps; otherwise give the state more noise, or the "
        "model a step at that time"
    )
    return text, runs

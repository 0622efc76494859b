"""One step of several BFGS climbs side by side. Each array has a row for each climb, and the caller evaluates."""

from typing import NamedTuple

from ssm_kernels.compile import Floats, large_kernel
from ssm_kernels.gaussian.arima_search import bfgs_update

# The highest climb, and any other, has ended when it promises no more log-likelihood than this.
_LEFT, _ROUGHLY = 2e-8, 2e-3


class Lanes(NamedTuple):
    x: Floats  # (climbs, k)
    values: Floats  # (climbs,): minus the log-likelihood at x.
    gradients: Floats  # (climbs, k)
    inverses: Floats  # (climbs, k, k): of the Hessians.
    lengths: Floats  # (climbs,): the share of a Newton step that is tried next; 0 once a climb is given up.
    steps: Floats  # (climbs, k)
    promised: Floats  # (climbs,): the gain along the step, by its slope; 0 for a climb that rests.
    scratch: Floats  # (2, k)


@large_kernel
def propose(lanes: Lanes, highest: int) -> int:
    """steps = -length B g, for the inverse Hessian B, or 0 if that promises too little. Returns how many move."""
    moving, (climbs, k) = 0, lanes.x.shape
    for lane in range(climbs):
        B, g, step, length = lanes.inverses[lane], lanes.gradients[lane], lanes.steps[lane], lanes.lengths[lane]
        gain = 0.0
        for i in range(k):
            direction = 0.0
            for j in range(k):
                direction += B[i, j] * g[j]
            step[i], gain = -length * direction, gain + direction * g[i]
        if gain > 2 * (_LEFT if lane == highest else _ROUGHLY) and length * gain > 2 * _LEFT:
            lanes.promised[lane], moving = length * gain, moving + 1
        else:
            lanes.promised[lane], step[:] = 0.0, 0.0
    return moving


@large_kernel
def accept(lanes: Lanes, values: Floats, gradients: Floats) -> None:
    """Given these at x + steps, take each step that gains enough and learn from it. Shorten the others."""
    climbs, k = lanes.x.shape
    for lane in range(climbs):
        B, step, promised, change = lanes.inverses[lane], lanes.steps[lane], lanes.promised[lane], lanes.scratch[0]
        if promised == 0.0:
            continue
        if not values[lane] <= lanes.values[lane] - 1e-4 * promised:
            lanes.lengths[lane] /= 4
            continue
        bend = 0.0
        for i in range(k):
            change[i] = gradients[lane, i] - lanes.gradients[lane, i]
            bend += step[i] * change[i]
            lanes.x[lane, i] += step[i]
            lanes.gradients[lane, i] = gradients[lane, i]
        lanes.values[lane], lanes.lengths[lane] = values[lane], min(4 * lanes.lengths[lane], 1.0)
        if bend > 0.0:
            bfgs_update(B, step, change, lanes.scratch[1])
        else:  # The surface does not curve upwards, so the next step in this direction is to be longer.
            for i in range(k):
                for j in range(k):
                    B[i, j] += 2 * step[i] * step[j] / promised

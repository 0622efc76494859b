"""The extended filter's linearisation: the value at the mean, and the Jacobian there.

Each derivative is a central difference of fourth order, from steps of h and 2h. The first h is a share of that input's
standard deviation, so units do not matter. It shrinks until the two steps agree, so neither does a vague start.
"""

import math

from ssm_kernels.approximate.points import call, centre, change
from ssm_kernels.approximate.roots import length
from ssm_kernels.approximate.types import Function
from ssm_kernels.compile import Floats, inline

_FIRST = 0.2371  # In standard deviations. A round number could be a whole period of the function.
_SHRINK, _ROUNDS = 16.0, 7
_LEAST = 2.0**-44  # A step, as a share of the input's own size.
_AGREED = 1e-5  # The relative error of the second-order difference. That of the fourth is about its square.
_NOISE = 16 * 2.0**-52
_SETTLED = -1.0  # In `errors`.


@inline
def _place_points(function: Function, mean: Floats, root: Floats, share: float) -> None:
    """Input j goes up h, down h, up 2h and down 2h, from point 1 + 4j on. A state that is known stays where it is."""
    centre(function, mean)
    for j in range(len(function.steps)):
        at, sd = (mean[j], length(root, j, 0)) if j < len(mean) else (0.0, 1.0)
        h = (at + max(share * sd, _LEAST * abs(at))) - at if sd > 0.0 else 0.0
        function.steps[j] = h
        row = function.points[j]
        row[1 + 4 * j], row[2 + 4 * j], row[3 + 4 * j], row[4 + 4 * j] = at + h, at - h, at + 2 * h, at - 2 * h


@inline
def _rounding(function: Function, i: int) -> float:
    """In result i, which may be a small difference of large inputs."""
    size = abs(function.values[i, 0])
    for j in range(len(function.steps)):
        if function.steps[j] > 0.0:
            least = min(abs(change(function, i, 1 + 4 * j)), abs(change(function, i, 2 + 4 * j)))
            if math.isfinite(least):
                size += least / function.steps[j] * abs(function.points[j, 0])
    return _NOISE * size


@inline
def _one_sided(ahead: float, behind: float) -> float:
    """At a jump, a kink or the edge of the domain: the gentler of the two slopes."""
    if not math.isfinite(behind):
        return ahead
    if not math.isfinite(ahead):
        return behind
    if ahead * behind <= 0.0:
        return 0.0
    return ahead if abs(ahead) < abs(behind) else behind


@inline
def _differentiate(function: Function, i: int, j: int, noise: float, last: bool) -> None:
    """Improve one entry of the Jacobian, from the points as they stand."""
    h = function.steps[j]
    up, down = change(function, i, 1 + 4 * j), change(function, i, 2 + 4 * j)
    far_up, far_down = change(function, i, 3 + 4 * j), change(function, i, 4 + 4 * j)
    near, far = (up - down) / 2, (far_up - far_down) / 4
    misfit = abs(near - far) + abs(up + down - (far_up + far_down) / 4)
    if function.errors[i, j] < math.inf and not misfit / h < function.errors[i, j]:
        function.errors[i, j] = _SETTLED  # Rounding has taken over, so the longer step was the better.
    elif misfit <= _AGREED * (abs(near) + abs(up + down)) + noise and math.isfinite(misfit):
        function.slopes[i, j], function.errors[i, j] = (4 * near - far) / (3 * h), _SETTLED
    elif misfit < 0.02 * abs(near):
        function.slopes[i, j], function.errors[i, j] = (4 * near - far) / (3 * h), misfit / h
    elif last:
        function.slopes[i, j] = _one_sided(up / h, -down / h)


@inline
def first_order(function: Function, terms: Floats, mean: Floats, root: Floats) -> None:
    """Fill `function.mean`, and `function.root` with the Jacobian times the root of the inputs."""
    (k, d), m = function.slopes.shape, len(mean)
    for i in range(k):
        for j in range(d):
            function.slopes[i, j], function.errors[i, j] = 0.0, math.inf
    share = _FIRST
    for attempt in range(_ROUNDS):
        _place_points(function, mean, root, share)
        call(function, terms)
        settled = True
        for i in range(k):
            noise = _rounding(function, i)
            for j in range(d):
                if function.steps[j] > 0.0 and function.errors[i, j] != _SETTLED:
                    _differentiate(function, i, j, noise, attempt == _ROUNDS - 1)
                    settled = settled and function.errors[i, j] == _SETTLED
        if settled:
            break
        share /= _SHRINK
    for i in range(k):
        function.mean[i] = function.values[i, 0]
        for j in range(m):
            total = 0.0
            for state in range(m):
                total += function.slopes[i, state] * root[state, j]
            function.root[i, j] = total
        for j in range(m, d):
            function.root[i, j] = function.slopes[i, j]

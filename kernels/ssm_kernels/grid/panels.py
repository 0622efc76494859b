"""A log density as a polynomial of degree 7 on each of some adjoining panels.

Logarithms keep their digits however far out in a tail, and are nearly quadratic, so that a few panels go a long way.
A panel is a row of an array. Its polynomial passes through the values at the eight Gauss-Lobatto nodes, which include
both ends, so neighbours meet and no jump can hide between them. It is held in powers of z, which runs from -1 to 1.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from ssm_kernels.compile import Floats, inline, kernel
from ssm_kernels.simd.elementary import log
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES, Vec, largest, splat, total

# The columns of a panel. The first five are numbers, and the others each begin eight.
LEFT, RIGHT = 0, 1
TOP = 2  # No log density in the panel is higher. It is -inf in an empty one.
FLATTEST, SHARPEST = 3, 4  # The least and the greatest curvature, minus the second derivative.
LOGS, POWERS = 8, 16
COLUMNS = 24

NODES = np.concatenate([[-1.0], legendre.Legendre.basis(7).deriv().roots().real, [1.0]])
NODES = (NODES - NODES[::-1]) / 2
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True)).T.copy()  # Row i is what value i adds to each power.
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(NODES, 7))
_SIXTH, _SEVENTH = _TO_LEGENDRE[6].copy(), _TO_LEGENDRE[7].copy()
_BENDS = np.array([k * (k - 1) * NODES ** max(k - 2, 0) for k in range(8)])  # Row k is (z^k)'' at the nodes.
_WIDEST_GAP = float(np.diff(NODES).max())

# Values at eight even points, to those at the nodes of a panel that runs from the third to the sixth.
_FROM_EVEN = np.linalg.solve(np.vander(np.arange(8) - 3.5).T, np.vander(1.5 * NODES).T)
EVEN_STEPS = 3


@inline
def nodes(panel: Floats) -> Vec:
    z = load(NODES, 0)
    return 0.5 * ((1.0 - z) * panel[LEFT] + (1.0 + z) * panel[RIGHT])


@inline
def combined(matrix: Floats, row: Floats, start: int) -> Vec:
    """The sum of the rows of an 8 x 8 matrix, each times one of row[start : start + 8]."""
    result = splat(0.0)
    for i in range(LANES):
        result = result + row[start + i] * load(matrix[i], 0)
    return result


@inline
def roughness(values: Vec) -> float:
    """The size of the last two Legendre coefficients, which is well above the polynomial's error; inf if none fits."""
    size = abs(total(values * load(_SIXTH, 0))) + abs(total(values * load(_SEVENTH, 0)))
    return size if size < math.inf else math.inf


@inline
def values_at(panel: Floats, z: Vec) -> Vec:
    result = splat(panel[POWERS + 7])
    for k in range(6, -1, -1):
        result = result * z + panel[POWERS + k]
    return result


@inline
def derivatives_at(panel: Floats, z: float) -> tuple[float, float, float]:
    """The polynomial and its first two derivatives, in z."""
    value, slope, bend = panel[POWERS + 7], 0.0, 0.0
    for k in range(6, -1, -1):
        value, slope, bend = value * z + panel[POWERS + k], slope * z + value, bend * z + slope
    return value, slope, 2.0 * bend


@inline
def fit(panel: Floats) -> None:
    """Fill in the rest of a panel from its ends and its logs. If any of those is -inf, the panel is empty."""
    logs, half = load(panel, LOGS), 0.5 * (panel[RIGHT] - panel[LEFT])
    if not (total(logs) > -math.inf and half > 0.0):
        store(panel, LOGS, splat(-math.inf))
        panel[TOP] = -math.inf
        return
    highest = largest(logs)
    store(panel, POWERS, logs - highest)
    store(panel, POWERS, combined(_TO_POWERS, panel, POWERS))
    panel[POWERS] += highest
    bends = combined(_BENDS, panel, POWERS)
    sharpest = largest(0.0 - bends)
    panel[FLATTEST], panel[SHARPEST] = -largest(bends) / half / half, sharpest / half / half
    panel[TOP] = highest + max(sharpest, 0.0) * _WIDEST_GAP**2 / 8


@inline
def straighten(panel: Floats, left: float, right: float) -> None:
    """Make it the line between these values at its ends."""
    store(panel, LOGS, 0.5 * (left + right) + 0.5 * (right - left) * load(NODES, 0))
    store(panel, POWERS, splat(0.0))
    panel[POWERS], panel[POWERS + 1] = 0.5 * (left + right), 0.5 * (right - left)
    panel[FLATTEST], panel[SHARPEST], panel[TOP] = 0.0, 0.0, max(left, right)
    if not (left + right > -math.inf and panel[RIGHT] > panel[LEFT]):
        store(panel, LOGS, splat(-math.inf))
        panel[TOP] = -math.inf


@kernel
def fit_all(panels: Floats) -> None:
    """`fit` each row."""
    for k in range(len(panels)):
        fit(panels[k])


@inline
def from_masses(masses: Floats, least: float, logs: Floats, panels: Floats) -> int:
    """Panels for a smooth density that is known at 0, 1, ..., K - 1. Returns their number, which is below K / 3.

    Those whose masses are all below `least` are left out. `logs`, (K,), is scratch.
    """
    count = 0
    for j in range(0, len(masses), LANES):
        store(logs, j, log(load(masses, j)))
    for j in range(0, len(masses) - LANES + 1, EVEN_STEPS):
        if max(masses[j + 2], masses[j + 3], masses[j + 4], masses[j + 5]) > least:
            panel = panels[count]
            panel[LEFT], panel[RIGHT] = j + 2, j + 2 + EVEN_STEPS
            if total(load(logs, j)) > -math.inf:
                store(panel, LOGS, combined(_FROM_EVEN, logs, j))
                fit(panel)
                count += 1
    return count

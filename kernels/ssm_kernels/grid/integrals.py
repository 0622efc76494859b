"""Integrals of a density on panels, times a normal factor that may be of any width, or absent:

    integral of exp(g(u)) du,    g(u) = log density(origin + u) - (gap - pull u)^2 / 2

Only the stretches where g is near its highest are integrated, in pieces that are narrow enough for Gauss's rule with
eight nodes. So the cost is the same whether the factor is far narrower than the density or far wider, and the result
is as accurate, relative to itself, deep in a tail as at the peak. Distances are from `origin` so that they keep their
digits under a narrow factor.
"""

import math
from typing import NamedTuple

from numpy.polynomial import legendre

from ssm_kernels.compile import Floats, inline, kernel, on_demand
from ssm_kernels.grid.panels import FLATTEST, LEFT, LOGS, RIGHT, SHARPEST, TOP, derivatives_at, from_masses, values_at
from ssm_kernels.simd.elementary import quick_exp
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES, Vec, total

_ROOTS, _WEIGHTS = legendre.leggauss(LANES)
_PLACES, _SHARES = (_ROOTS + 1) / 2, _WEIGHTS / 2  # The rule on (0, 1).

# The columns of a piece.
BEGIN, LENGTH, PANEL, MASS = 0, 1, 2, 3
_CLIMBS, _STRIDES = 12, 5000


class Factor(NamedTuple):
    origin: float
    gap: float
    pull: float


class Rule(NamedTuple):
    width: float  # Of a piece, in local standard deviations.
    drop: float  # What is this far below the highest g is left out.


@inline
def normal_factor(panels: Floats, x: float, slope: float, sd: float) -> Factor:
    """exp(-(x - slope state)^2 / (2 sd^2)), measured from its peak if that is on the panels."""
    lowest, highest = panels[0, LEFT], panels[len(panels) - 1, RIGHT]
    if slope != 0.0 and lowest <= x / slope <= highest and sd < abs(slope) * (highest - lowest):
        return Factor(x / slope, 0.0, slope / sd)
    return Factor(0.0, x / sd, slope / sd)


@inline
def _g(panel: Floats, factor: Factor, u: float) -> tuple[float, float, float]:
    """g, its slope and its curvature."""
    per_unit = 2.0 / (panel[RIGHT] - panel[LEFT])
    value, slope, bend = derivatives_at(panel, (factor.origin - panel[LEFT] + u) * per_unit - 1.0)
    shock = factor.gap - factor.pull * u
    return value - 0.5 * shock**2, slope * per_unit + shock * factor.pull, factor.pull**2 - bend * per_unit**2


@inline
def _ceiling(panel: Floats, factor: Factor) -> float:
    """A value that g does not pass in this panel."""
    left = factor.gap - factor.pull * (panel[LEFT] - factor.origin)
    right = factor.gap - factor.pull * (panel[RIGHT] - factor.origin)
    return panel[TOP] - (0.5 * min(left**2, right**2) if left * right > 0.0 else 0.0)


@inline
def _climb(panel: Floats, factor: Factor) -> tuple[float, float]:
    """A peak of g in the panel, roughly, by Newton's method: its place and its height."""
    left, right = panel[LEFT] - factor.origin, panel[RIGHT] - factor.origin
    u = min(max(0.0, left), right)
    place, height = u, -math.inf
    for _ in range(_CLIMBS):
        value, slope, curvature = _g(panel, factor, u)
        if value > height:
            place, height = u, value
        if slope**2 < 0.2 * curvature:
            break
        following = u + slope / curvature if curvature > 0.0 else (right if slope > 0.0 else left)
        following = min(max(following, left), right)
        if following == u:
            break
        u = following
    return place, height


@inline
def _march(
    panel: Floats, factor: Factor, rule: Rule, u: float, way: float, best: float, pieces: Floats, count: int
) -> tuple[int, float]:
    """Add pieces from u to one end of the panel. Returns their new count, and the highest g so far."""
    end = (panel[RIGHT] if way > 0.0 else panel[LEFT]) - factor.origin
    flattest = panel[FLATTEST] + factor.pull**2
    widest = rule.width / math.sqrt(max(abs(flattest), abs(panel[SHARPEST] + factor.pull**2)))
    for _ in range(_STRIDES):
        if not way * (end - u) > 0.0 or count == len(pieces):
            break
        value, slope, _curvature = _g(panel, factor, u)
        rise, best = way * slope, max(best, value)
        lack = best - rule.drop - value
        if lack > 1.0:  # Skip to where g could first be high enough, if it bent down as little as it may.
            room = rise**2 - 2.0 * flattest * lack
            if not (room > 0.0 and rise + math.sqrt(room) > 0.0):
                break
            u += way * max(2.0 * lack / (rise + math.sqrt(room)), 1e-15 * abs(u))
            continue
        change = 3.0 * rule.width + (0.7 * (best - value) if rise < 0.0 else 0.0)  # Of g, that one piece can follow.
        length = max(min(widest, change / abs(rise)), 1e-15 * abs(u))
        following = u + way * length if length < way * (end - u) else end
        pieces[count, BEGIN], pieces[count, LENGTH] = min(u, following), abs(following - u)
        u, count = following, count + 1
    return count, best


@inline
def _rule_on(panel: Floats, factor: Factor, best: float, begin: float, length: float) -> tuple[Vec, Vec]:
    """The nodes u of a piece, and their weights times exp(g - best)."""
    u = begin + length * load(_PLACES, 0)
    z = (factor.origin - panel[LEFT] + u) * (2.0 / (panel[RIGHT] - panel[LEFT])) - 1.0
    shock = factor.gap - factor.pull * u
    return u, length * load(_SHARES, 0) * quick_exp(values_at(panel, z) - 0.5 * shock * shock - best)


@inline
def _piece(panels: Floats, factor: Factor, best: float, piece: Floats) -> tuple[Vec, Vec]:
    return _rule_on(panels[int(piece[PANEL])], factor, best, piece[BEGIN], piece[LENGTH])


@on_demand
def cover(panels: Floats, factor: Factor, rule: Rule, pieces: Floats) -> tuple[int, float, float]:
    """Write the pieces, from left to right, into rows of `pieces`, (any, 4). The integral is mass * exp(best).

    Returns their count, best and mass. That is NaN if there are too many.
    """
    best = -math.inf
    for k in range(len(panels)):
        shock = factor.gap - factor.pull * (panels[k, LEFT] - factor.origin)
        best = max(best, panels[k, LOGS] - 0.5 * shock**2)
    lowest, highest, count = len(panels), 0, 0  # The panels that may matter.
    for k in range(len(panels)):
        ceiling = _ceiling(panels[k], factor)
        if ceiling > best - rule.drop:
            lowest, highest = min(lowest, k), k
        if ceiling > best + 1.0:
            best = max(best, _climb(panels[k], factor)[1])
    for k in range(lowest, highest + 1):
        if not _ceiling(panels[k], factor) > best - rule.drop:
            continue
        peak, first = _climb(panels[k], factor)[0], count
        for way in -1.0, 1.0:
            count, best = _march(panels[k], factor, rule, peak, way, best, pieces, count)
            if way < 0.0:
                for i in range((count - first) // 2):
                    one, other = pieces[first + i], pieces[count - 1 - i]
                    one[BEGIN], other[BEGIN] = other[BEGIN], one[BEGIN]
                    one[LENGTH], other[LENGTH] = other[LENGTH], one[LENGTH]
        for i in range(first, count):
            pieces[i, PANEL] = k
    mass = 0.0
    for i in range(count):
        pieces[i, MASS] = total(_piece(panels, factor, best, pieces[i])[1])
        mass += pieces[i, MASS]
    return count, best, mass if count < len(pieces) else math.nan


@on_demand
def moments(panels: Floats, rule: Rule, pieces: Floats) -> tuple[float, float, float]:
    """The log of the density's integral; and its mean and standard deviation."""
    plain = Factor(0.0, 0.0, 0.0)
    count, best, mass = cover(panels, plain, rule, pieces)
    mean = variance = 0.0
    for i in range(count):
        u, weights = _piece(panels, plain, best, pieces[i])
        mean += total(weights / mass * u)
    for i in range(count):
        u, weights = _piece(panels, plain, best, pieces[i])
        variance += total(weights / mass * (u - mean) * (u - mean))
    return best + math.log(mass), mean, math.sqrt(variance)


@on_demand
def _quantile(panels: Floats, factor: Factor, rule: Rule, probability: float, pieces: Floats) -> tuple[float, float]:
    """The state below which this share of the integral lies, and the normalised density there."""
    count, best, mass = cover(panels, factor, rule, pieces)
    if count == 0:
        return math.nan, math.nan
    i, left = 0, probability * mass
    while i < count - 1 and left > pieces[i, MASS]:
        i, left = i + 1, left - pieces[i, MASS]
    panel, begin, lower, upper = panels[int(pieces[i, PANEL])], pieces[i, BEGIN], 0.0, pieces[i, LENGTH]
    length, density = upper * min(left / pieces[i, MASS], 1.0), 0.0
    for _ in range(60):  # Newton's method, or bisection where that would leave the bracket.
        excess = total(_rule_on(panel, factor, best, begin, length)[1]) - left
        density = math.exp(_g(panel, factor, begin + length)[0] - best)
        if abs(excess) <= 1e-11 * pieces[i, MASS]:
            break
        lower, upper = (lower, length) if excess > 0.0 else (length, upper)
        length -= excess / density
        if not lower < length < upper:
            length = 0.5 * (lower + upper)
    return factor.origin + begin + length, density / mass


@kernel
def quantiles(panels: Floats, width: float, drop: float, probabilities: Floats, pieces: Floats, out: Floats) -> None:
    """Each quantile and the density there, into `out`, (len(probabilities), 2)."""
    for i in range(len(probabilities)):
        out[i, 0], out[i, 1] = _quantile(panels, Factor(0.0, 0.0, 0.0), Rule(width, drop), probabilities[i], pieces)


@kernel
def draw_before(
    panels: Floats, x: float, T: float, sd: float, width: float, drop: float, uniform: float, pieces: Floats
) -> float:
    """Draw a state from its filtered density times N(x; T state, sd^2), where x is the draw of the next."""
    return _quantile(panels, normal_factor(panels, x, T, sd), Rule(width, drop), uniform, pieces)[0]


@kernel
def quadrature(panels: Floats, width: float, drop: float, pieces: Floats, out: Floats) -> int:
    """The nodes and weights of the density, into the two rows of `out`, (2, 8 len(pieces)). Returns their number."""
    plain = Factor(0.0, 0.0, 0.0)
    count, best, mass = cover(panels, plain, Rule(width, drop), pieces)
    for i in range(count):
        u, weights = _piece(panels, plain, best, pieces[i])
        store(out[0], LANES * i, u)
        store(out[1], LANES * i, weights / mass)
    return LANES * count


@kernel
def panels_of(masses: Floats, logs: Floats, panels: Floats) -> int:
    """`from_masses`, with all that are positive."""
    return from_masses(masses, 0.0, logs, panels)


@kernel
def index_quantiles(
    masses: Floats, probability: float, logs: Floats, panels: Floats, pieces: Floats, out: Floats
) -> None:
    """For each row of `masses`, (n, K), on even points: a quantile of the index and the density there, into `out`."""
    tail = min(probability, 1.0 - probability)
    rule = Rule(2.4, 25.0 - math.log(tail))
    for t in range(len(masses)):
        count = from_masses(masses[t], 1e-11 * tail, logs, panels)
        out[t, 0], out[t, 1] = _quantile(panels[:count], Factor(0.0, 0.0, 0.0), rule, probability, pieces)

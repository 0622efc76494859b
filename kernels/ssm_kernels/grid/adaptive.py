"""One step of the filter or the smoother on panels, which are halved until the new log density fits them.

In both directions that is the sum of two parts: the log of an integral over the neighbouring time, and a local one.

    filtered_t(x) ~ p(y_t | x)    * integral of filtered_{t-1}(w) N(x; T w, sd^2) dw
    smoothed_t(x) ~ filtered_t(x) * integral of future_{t+1}(w)   N(w; T x, sd^2) dw

Here future_t(x) is the density of y_t and all later data, given x: the second integral times p(y_t | x). These are the
recursions of `finite.chain` for a shock so small, or a tail so deep, that no finite chain in floating point holds it.

Panels that lie more than `depth` below the peak are dropped from the ends. A tangent takes their place as the first
and the last panel, so that the density can grow back into them.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from ssm_kernels.compile import Flags, Floats, inline, kernel, on_demand
from ssm_kernels.grid.integrals import Rule, cover, moments, normal_factor
from ssm_kernels.grid.observation import log_densities
from ssm_kernels.grid.panels import (
    COLUMNS,
    LEFT,
    LOGS,
    NODES,
    POWERS,
    RIGHT,
    TOP,
    combined,
    derivatives_at,
    fit,
    nodes,
    roughness,
    straighten,
    values_at,
)
from ssm_kernels.simd.elementary import quick_exp
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES, Vec, absolute, largest, splat, total, where

# A panel that is being worked on has more columns: what it still lacks, and the two parts at its nodes.
_LACKS = 5
_NOTHING, _LOCAL, _BOTH = 0.0, 1.0, 2.0
_INTEGRAL, _OWN = COLUMNS, COLUMNS + LANES
WORK_COLUMNS = COLUMNS + 2 * LANES

# Values at a panel's nodes, to those at the nodes of its left and its right half.
_HALVES = np.array([np.linalg.solve(np.vander(NODES).T, np.vander((NODES + side) / 2).T) for side in (-1, 1)])
_ROUNDS = 200
_ROUGH = 0.02  # A polynomial that fits worse than this might overshoot, and gives way to a line.


# These are plain tuples, as Numba is several times quicker to take those from Python.
Observation: TypeAlias = tuple[int, Floats, Flags, Floats, Floats]  # The first five arguments of `log_densities`.
Room: TypeAlias = tuple[Floats, Floats, Floats]  # Panels, (most, WORK_COLUMNS); pieces, (any, 4); and scratch, (3, 8).


class Link(NamedTuple):
    """The integral's factor is exp(-(shift + scale x - slope w)^2 / (2 sd^2))."""

    shift: float
    scale: float
    slope: float
    sd: float


class Effort(NamedTuple):
    depth: float
    tolerance: float  # For the roughness of a panel near the peak.
    width: float  # As in `integrals.Rule`.
    unit: float  # A later observation may draw all the mass into a stretch as short as this.


@inline
def _log_integral(source: Floats, link: Link, effort: Effort, x: float, pieces: Floats) -> float:
    factor = normal_factor(source, link.shift + link.scale * x, link.slope, link.sd)
    _count, best, mass = cover(source, factor, Rule(effort.width, 33.0), pieces)
    # So far out that rounding swamps the integral, its peak will do.
    return best if best < -1e13 else best + math.log(mass / (link.sd * math.sqrt(2 * math.pi)))


@inline
def _copy(source: Floats, target: Floats) -> None:
    for j in range(0, len(target), LANES):
        store(target, j, load(source, j))


@inline
def _insert(work: Floats, count: int, k: int) -> None:
    """Make room at k, which is left as a copy of its neighbour to the right."""
    for i in range(count, k, -1):
        _copy(work[i - 1], work[i])


@inline
def _lowest(values: Vec) -> float:
    return -float(largest(0.0 - values))


@inline
def _possible_peak(panel: Floats) -> float:
    """How high the log density may be between the nodes: above the highest by as much as the third is below it."""
    logs = load(panel, LOGS)
    first = largest(logs)
    logs = where(logs < first, logs, -math.inf)
    second = largest(logs)
    third = largest(where(logs < second, logs, -math.inf))
    return float(2.0 * first - third if third > -math.inf else first)


@inline
def _rounding(panel: Floats, values: Vec, origin: float) -> float:
    """The roughness that rounding alone would give: that of the values, and that of the nodes times the slope."""
    size = abs(origin) + max(abs(panel[LEFT]), abs(panel[RIGHT]))
    slope = (largest(values) - _lowest(values)) / (panel[RIGHT] - panel[LEFT])
    noise = 3e-14 * largest(absolute(values)) + 4e-15 * size * slope
    return float(noise) if noise < math.inf else 0.0


@inline
def _fits(panel: Floats, effort: Effort, origin: float, top: float, breadth: float) -> bool:
    """Whether it needs no halving. Less is asked of a deep panel, and of one too narrow to hold much of the mass."""
    logs, width = load(panel, LOGS), panel[RIGHT] - panel[LEFT]
    if _possible_peak(panel) < top - effort.depth or width < 1e-13 * max(abs(panel[LEFT]), abs(panel[RIGHT])):
        return True
    if 20.0 * effort.depth < largest(logs) - _lowest(logs) < math.inf and 30.0 * width > breadth:
        return False  # Rounding at its foot would show at its head.
    deep = min(max((top - largest(logs)) / effort.depth - 0.4, 0.0) / 0.6, 1.0)
    allowed = effort.tolerance * (0.5 * _ROUGH / effort.tolerance) ** deep
    noise = _rounding(panel, load(panel, _INTEGRAL), 0.0) + _rounding(panel, load(panel, _OWN), origin)
    error = roughness(logs) - min(noise, 0.5 * _ROUGH)
    return bool(min(error, 1.0) * min(30.0 * width / breadth, 1.0) <= allowed)


@inline
def _halve(work: Floats, count: int, k: int, effort: Effort) -> None:
    """The halves take the integral from the whole if it fits there, as it is by far the dearer part."""
    _insert(work, count, k)
    smooth = roughness(load(work[k], _INTEGRAL)) <= 0.3 * effort.tolerance
    work[k, RIGHT] = work[k + 1, LEFT] = 0.5 * (work[k, LEFT] + work[k, RIGHT])
    for side in range(2):
        panel = work[k + side]
        store(panel, _INTEGRAL, combined(_HALVES[side], panel, _INTEGRAL))
        store(panel, _OWN, combined(_HALVES[side], panel, _OWN))
        panel[_LACKS] = _LOCAL if smooth else _BOTH


@inline
def _add_up(work: Floats, count: int) -> tuple[float, float]:
    """Sum the parts. Returns the highest log density, and roughly the integral over the highest density."""
    top, breadth = -math.inf, 0.0
    for k in range(count):
        logs = load(work[k], _INTEGRAL) + load(work[k], _OWN)
        logs = where(logs > -math.inf, logs, -math.inf)
        store(work[k], LOGS, logs)
        top = max(top, largest(logs))
    for k in range(count):
        breadth += (work[k, RIGHT] - work[k, LEFT]) * total(quick_exp(load(work[k], LOGS) - top)) / LANES
    return top, breadth


@on_demand
def _refine(effort: Effort, origin: float, work: Floats, count: int) -> tuple[int, float]:
    """Halve each panel that does not fit. Returns the new count, or 0 if there is no room; and the peak."""
    top, breadth = _add_up(work, count)
    breadth = min(breadth, effort.unit)
    for k in range(count - 1, -1, -1):
        if top == -math.inf or not _fits(work[k], effort, origin, top, breadth):
            if count + 4 >= len(work):
                return 0, top
            _halve(work, count, k, effort)
            count += 1
    return count, top


@on_demand
def _integrate(source: Floats, link: Link, effort: Effort, panels: Floats, pieces: Floats) -> bool:
    """Work out the integrals that the panels lack. Returns False if one takes too many pieces."""
    for k in range(len(panels)):
        panel = panels[k]
        if panel[_LACKS] == _BOTH:
            store(panel, _INTEGRAL, nodes(panel))
            for i in range(_INTEGRAL, _INTEGRAL + LANES):
                panel[i] = _log_integral(source, link, effort, panel[i], pieces)
                if math.isnan(panel[i]):
                    return False
    return True


@on_demand
def _settle(panels: Floats, depth: float) -> None:
    """Fit the polynomials to the logs."""
    for k in range(len(panels)):
        panel = panels[k]
        logs = load(panel, LOGS)
        steep = largest(logs) - _lowest(logs) > 100.0 * depth  # Rounding alone would make it overshoot.
        if (steep or roughness(logs) > _ROUGH) and total(logs) > -math.inf:
            floor = max(panel[LOGS], panel[LOGS + LANES - 1]) - 100.0 * depth
            straighten(panel, max(panel[LOGS], floor), max(panel[LOGS + LANES - 1], floor))
        else:
            fit(panel)


@on_demand
def _tangent(end: Floats, way: float, length: float, panel: Floats) -> None:
    """The panel that goes on in a straight line from one side of `end`. It is empty if `length` is 0."""
    value, slope, _bend = derivatives_at(end, way)
    far = value + way * slope * 2.0 * length / (end[RIGHT] - end[LEFT])
    if way > 0.0:
        panel[LEFT], panel[RIGHT] = end[RIGHT], end[RIGHT] + length
        straighten(panel, value, far)
    else:
        panel[LEFT], panel[RIGHT] = end[LEFT] - length, end[LEFT]
        straighten(panel, far, value)


@inline
def _kept(work: Floats, count: int, floor: float) -> tuple[int, int]:
    """The first panel that reaches above `floor`, and the one after the last."""
    first, stop = 0, count
    while first < count - 1 and not work[first, TOP] > floor:
        first += 1
    while stop > first + 1 and not work[stop - 1, TOP] > floor:
        stop -= 1
    return first, stop


@inline
def _fades(end: Floats, way: float, depth: float) -> bool:
    """Whether the density has died away at this side of the panel, rather than met the edge of its support."""
    value, slope, _bend = derivatives_at(end, way)
    return bool(value < -0.5 * depth and way * slope < 0.0)


@on_demand
def _write(kept: Floats, effort: Effort, bound: float, out: Floats) -> None:
    """Copy the panels, whose peak is 0, to `out`, with a tangent at each end. A diffuse state's go past `bound`."""
    count = len(kept)
    for k in range(count):
        _copy(kept[k], out[k + 1])
    for way, end, panel in (-1.0, kept[0], out[0]), (1.0, kept[count - 1], out[count + 1]):
        length = 0.0
        if _fades(end, way, effort.depth) or way * end[RIGHT if way > 0.0 else LEFT] >= bound:
            length = 3.0 * bound if bound < math.inf else 30.0 * (kept[count - 1, RIGHT] - kept[0, LEFT])
        _tangent(end, way, length, panel)


@inline
def _lower(panels: Floats, amount: float) -> None:
    for k in range(len(panels)):
        store(panels[k], LOGS, load(panels[k], LOGS) - amount)
        panels[k, POWERS] -= amount
        panels[k, TOP] -= amount


@inline
def _first_panels(source: Floats, T: float, sd: float, depth: float, bound: float, hints: Floats, work: Floats) -> int:
    """Where the source's panels move to, two at a time, with the reach of a shock beyond; and cut at each hint."""
    inner, reach = len(source) - 2, math.sqrt(2.0 * depth) * sd
    ends = T * source[0, RIGHT], T * source[inner, RIGHT]
    lowest, highest = max(min(ends) - reach, -bound), min(max(ends) + reach, bound)
    if bound < math.inf:
        lowest, highest = -bound, bound
    count, work[0, LEFT] = 0, lowest
    for k in range(2, inner, 2):
        edge = T * source[k if T > 0.0 else inner - k, RIGHT]
        if work[count, LEFT] + 4.0 * sd < edge < highest - 4.0 * sd:
            work[count, RIGHT] = work[count + 1, LEFT] = edge
            count += 1
    work[count, RIGHT] = highest
    count += 1
    for hint in hints:
        if not abs(hint) < bound or count + 4 >= len(work):
            continue
        k = 0
        while k < count and work[k, RIGHT] < hint:
            k += 1
        if k == count:
            work[k, LEFT], work[k, RIGHT] = work[k - 1, RIGHT], hint
        elif hint < work[k, LEFT]:
            _insert(work, count, k)
            work[k, LEFT], work[k, RIGHT] = hint, work[k + 1, LEFT]
        elif work[k, LEFT] < hint < work[k, RIGHT]:
            _insert(work, count, k)
            work[k, RIGHT] = work[k + 1, LEFT] = hint
        else:
            continue
        count += 1
    for k in range(count):
        work[k, _LACKS] = _BOTH
    return count


@inline
def _widen(work: Floats, count: int, floor: float, bound: float) -> int:
    """Add a panel at each end where the log density is still above `floor`, or rising. Returns the new count."""
    lowest, highest = work[0, LEFT], work[count - 1, RIGHT]
    more, last = 0.25 * (highest - lowest), work[count - 1]
    outer, inner = last[LOGS + LANES - 1], last[LOGS + LANES - 2]
    if outer > floor and highest < bound:
        more *= 4.0 if outer > inner else 1.0
        work[count, LEFT], work[count, RIGHT], work[count, _LACKS] = highest, min(highest + more, bound), _BOTH
        count += 1
    outer, inner = work[0, LOGS], work[0, LOGS + 1]
    if outer > floor and lowest > -bound:
        more *= 4.0 if outer > inner else 1.0
        _insert(work, count, 0)
        work[0, LEFT], work[0, RIGHT], work[0, _LACKS] = max(lowest - more, -bound), lowest, _BOTH
        count += 1
    return count


@inline
def _observe(observation: Observation, origin: float, scratch: Floats, panel: Floats) -> None:
    """Make the log density of y the panel's local part."""
    density, terms, observed, d, Z = observation
    store(scratch[2], 0, origin + nodes(panel))
    log_densities(density, terms, observed, d, Z, scratch[2], scratch, panel[_OWN:])


@kernel
def filter_step(
    source: Floats,
    move: tuple[float, float],
    settings: tuple[float, float, float, float],
    origin: float,
    bound: float,
    hints: Floats,
    observation: Observation,
    room: Room,
    out: Floats,
) -> tuple[int, float, float, float, float]:
    """From the panels of one time to the filtered ones of the next, by `move`, which is (T, sd).

    The new panels are measured from the state `origin`, and stay within `bound` of it. `hints` are states at which the
    density of y may have a narrow peak, and `settings` is an `Effort`. `out` is (most, COLUMNS).

    Returns the number of panels; log p(y_t | earlier data), which is -inf if no state allows y_t and NaN if there is no
    room; the new mean and sd; and the surprise: by how much the peak of the product falls short of that of the peaks.
    """
    (T, sd), effort, (work, pieces, scratch) = move, Effort(*settings), room
    link, count = Link(0.0, 1.0, T, sd), _first_panels(source, T, sd, effort.depth, bound, hints, work)
    top = -math.inf
    for _ in range(_ROUNDS):
        if not _integrate(source, link, effort, work[:count], pieces):
            return 0, math.nan, 0.0, 0.0, 0.0
        for k in range(count):
            if work[k, _LACKS] != _NOTHING:
                _observe(observation, origin, scratch, work[k])
                work[k, _LACKS] = _NOTHING
        before = count
        count = _widen(work, count, _add_up(work, count)[0] - effort.depth, bound)
        if count == before:
            count, top = _refine(effort, origin, work, count)
        if count == before or not 0 < count < len(work) - 4:
            break
    if count != before:
        return 0, -math.inf if top == -math.inf else math.nan, 0.0, 0.0, 0.0
    predicted, likeliest = -math.inf, -math.inf
    for k in range(count):
        predicted = max(predicted, largest(load(work[k], _INTEGRAL)))
        likeliest = max(likeliest, largest(load(work[k], _OWN)))
    _lower(work[:count], top)
    _settle(work[:count], effort.depth)
    first, stop = _kept(work, count, -effort.depth)
    _write(work[first:stop], effort, bound, out)
    count = stop - first + 2
    level, mean, spread = moments(out[1 : count - 1], Rule(effort.width, min(effort.depth, 200.0)), pieces)
    _lower(out[:count], level)
    return count, top + level, mean, spread, predicted + likeliest - top


@inline
def _same_panels(filtered: Floats, has_future: bool, work: Floats) -> int:
    """Those of the filtered density, which is their local part, with only the near end of each tangent."""
    lowest, highest, count = filtered[0, RIGHT], filtered[len(filtered) - 1, LEFT], 0
    margin = 0.2 * (highest - lowest)
    for k in range(len(filtered)):
        left, right = filtered[k, LEFT], filtered[k, RIGHT]
        if right > left:
            panel, count = work[count], count + 1
            panel[LEFT], panel[RIGHT] = max(left, lowest - margin), min(right, highest + margin)
            panel[_LACKS] = _BOTH if has_future else _LOCAL
            logs = load(filtered[k], LOGS)
            if panel[RIGHT] - panel[LEFT] < right - left and filtered[k, TOP] > -math.inf:
                logs = values_at(filtered[k], (2.0 * nodes(panel) - left - right) / (right - left))
            store(panel, _INTEGRAL, splat(0.0))
            store(panel, _OWN, logs)
    return count


@kernel
def smoother_step(
    filtered: Floats,
    source: Floats,
    move: tuple[float, float, float],
    settings: tuple[float, float, float, float],
    origin: float,
    observation: Observation,
    room: Room,
    out: Floats,
    future: Floats,
) -> tuple[int, float, float]:
    """From the next time's `future`, given as `source`, to this time's, and to its smoothed panels in `out`.

    `move` is (shift, T, sd), where the next state is shift + T x + shock. At the last time `source` is empty.
    The rest is as in `filter_step`. Returns the number of panels, or 0 if there is no room; and the mean and sd.
    """
    (shift, T, sd), effort, (work, pieces, scratch) = move, Effort(*settings), room
    link, top, count = Link(shift, T, 1.0, sd), -math.inf, _same_panels(filtered, len(source) > 0, work)
    for _ in range(_ROUNDS):
        if not _integrate(source, link, effort, work[:count], pieces):
            return 0, 0.0, 0.0
        for k in range(count):
            work[k, _LACKS] = _NOTHING
        before = count
        count, top = _refine(effort, origin, work, count)
        if count == before or count == 0:
            break
    if count != before:
        return 0, 0.0, 0.0
    _lower(work[:count], top)
    _settle(work[:count], effort.depth)
    first, stop = _kept(work, count, -effort.depth)
    _write(work[first:stop], effort, math.inf, out)
    count, highest = stop - first + 2, -math.inf
    for k in range(1, count - 1):
        panel = work[first + k - 1]
        _observe(observation, origin, scratch, panel)
        store(panel, LOGS, load(panel, _INTEGRAL) + load(panel, _OWN))
        _copy(panel, future[k])
        if out[k, TOP] > -1.0:
            highest = max(highest, largest(load(panel, LOGS)))
    _lower(future[1 : count - 1], highest)
    _settle(future[1 : count - 1], effort.depth)
    span = out[count - 1, LEFT] - out[0, RIGHT]
    _tangent(future[1], -1.0, span if out[0, TOP] > -math.inf else 0.0, future[0])
    _tangent(future[count - 2], 1.0, span if out[count - 1, TOP] > -math.inf else 0.0, future[count - 1])
    _level, mean, spread = moments(out[1 : count - 1], Rule(effort.width, min(effort.depth, 200.0)), pieces)
    return count, mean, spread

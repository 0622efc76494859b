"""The state on K evenly spaced points, where it is a finite Markov chain (Kitagawa 1987).

With points x_i a step h apart, the trapezoid rule turns the integrals of the filter into the sums of `finite.chain`:

    P(i, j) = h N(x_j; c + T x_i + lever exp(-Z x_i / 2), sd^2)

The last term of the mean is leverage. The first time has points of its own, as the start may be narrower than a shock.
"""

import math
from typing import NamedTuple

from ssm_kernels.compile import Flags, Floats, Ints, inline, kernel, on_demand
from ssm_kernels.families.interface import Evidence
from ssm_kernels.finite.chain import (
    Band,
    copy,
    draw_state,
    fill,
    predict,
    pull_back,
    smoothing_ratio,
    update_above,
    weigh_origins,
)
from ssm_kernels.grid.observation import log_densities
from ssm_kernels.simd.elementary import quick_exp
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES, any_lane, largest, splat, total, where


class Moves(NamedTuple):
    """Entry t leads from time t to t + 1. Each array has length 1 or n."""

    c: Floats
    T: Floats
    sd: Floats
    lever: Floats
    heavy: Flags  # Where the shock is not normal, but the mixture of `Room.heavy`.


class Lattice(NamedTuple):
    points: Floats  # (2, K): of the first time, and of all others.
    steps: Floats  # (2,)
    places: Floats  # 0, 1, ..., K - 1
    least_weight: float  # A move is left out if it is less likely than this, beside the likeliest;
    least_mass: float  # and so is a point whose filtered probability is below this.


class Returns(NamedTuple):
    """Normal returns with log variance d_t + x. Their density needs exp(-x), which is then the same at all times."""

    squares: Floats  # (n,): y^2 exp(-d). It is empty for any other data.
    precisions: Floats  # (2, K): exp(-x) at the points.


class Heavy(NamedTuple):
    """A mixture of normal shocks, which may reach any point."""

    scales: Floats  # Of each one's standard deviation.
    shares: Floats
    band: Band  # (1, K, K), or empty if it is never used.
    time: Ints  # (1,): that from which the band now leads, or -1.


class Room(NamedTuple):
    band: Band  # (1, K, W), with W at most K.
    heavy: Heavy
    scratch: Floats  # (4, K)


@inline
def _line(moves: Moves, t: int, lattice: Lattice) -> tuple[float, float]:
    """c + T x_i is at index shift + slope i. Counting in steps, a state far from zero loses no digits."""
    source, step, T = min(t, 1), lattice.steps[1], at(moves.T, t)
    shift = (at(moves.c, t) + T * lattice.points[source, 0] - lattice.points[1, 0]) / step
    return shift, T * lattice.steps[source] / step


@on_demand
def _lay(moves: Moves, Z: float, t: int, lattice: Lattice, masses: Floats, room: Room) -> None:
    """Lay out the band from time t, for each eight points of which any has mass.

    At a distance of u steps from the mean, a weight is proportional to exp(-a u^2). That eight steps on is
    exp(-16 a u - 64 a) times as large, and that factor changes by exp(-128 a). So a row needs only one exp.
    It must be taken near the mean, or it would underflow, and the band may be as wide as another time's shock needs.
    """
    first, weights, offsets, factors = room.band.first[0], room.band.weights[0], room.scratch[0], room.scratch[2]
    points, step, (size, width) = lattice.points[min(t, 1)], lattice.steps[1], weights.shape
    (shift, slope), lever, lanes = _line(moves, t, lattice), at(moves.lever, t) / step, load(lattice.places, 0)
    a = 0.5 * (step / at(moves.sd, t)) ** 2
    height, by_lane, change = math.sqrt(a / math.pi), quick_exp(-16 * a * lanes - 64 * a), math.exp(-128 * a)
    least = height * lattice.least_weight
    reach = min(0.5 * width, math.sqrt(-math.log(lattice.least_weight) / a) + LANES * (1 + abs(slope) / 2))
    for i in range(0, size, LANES):
        if not any_lane(load(masses, i) > 0.0):
            continue
        means = shift + slope * load(lattice.places, i)
        if lever != 0.0:
            means = means + lever * quick_exp(-0.5 * Z * load(points, i))
        lowest = total(means) / LANES - reach + 1.0
        begin = int(min(lowest, size - width)) if lowest > 0.0 else 0
        empty = int(min(lowest - begin, width)) // LANES * LANES if lowest > begin else 0  # At the top of the points.
        store(offsets, i, begin + empty - means)
        store(factors, i, quick_exp(-16 * a * (begin + empty - means)))
        for k in range(i, i + LANES):
            first[k], u = begin, lanes + offsets[k]
            weight, factor = height * quick_exp(-a * u * u), factors[k] * by_lane
            for w in range(0, empty, LANES):
                store(weights[k], w, splat(0.0))
            for w in range(empty, width, LANES):
                store(weights[k], w, where(weight > least, weight, 0.0))
                weight, factor = weight * factor, factor * change


@on_demand
def _lay_heavy(moves: Moves, t: int, lattice: Lattice, heavy: Heavy) -> None:
    """Lay out the mixture's band from time t, unless it is the same as before."""
    laid, heavy.time[0] = heavy.time[0], t
    if laid >= 0 and _line(moves, t, lattice) == _line(moves, laid, lattice) and at(moves.sd, t) == at(moves.sd, laid):
        return
    (shift, slope), weights = _line(moves, t, lattice), heavy.band.weights[0]
    for i in range(len(weights)):
        for j in range(0, len(weights), LANES):
            distance, sums = load(lattice.places, j) - (shift + slope * i), splat(0.0)
            for k in range(len(heavy.scales)):
                scale = lattice.steps[1] / (at(moves.sd, t) * heavy.scales[k])
                shock = distance * scale
                sums = sums + heavy.shares[k] * scale * quick_exp(-0.5 * shock * shock)
            store(weights[i], j, sums / math.sqrt(2 * math.pi))


@inline
def _prepare(moves: Moves, Z: Floats, t: int, laid: int, lattice: Lattice, masses: Floats, room: Room) -> None:
    """See that a band leads from time t. The last led from time `laid`, or from nowhere if that is negative."""
    if at(moves.heavy, t):
        _lay_heavy(moves, t, lattice, room.heavy)
    elif max(len(moves.c), len(moves.T), len(moves.sd), len(moves.lever)) > 1:
        _lay(moves, at(Z, t)[0], t, lattice, masses, room)
    elif laid < 1 or t == 0:
        _lay(moves, at(Z, t)[0], t, lattice, lattice.places, room)  # That is positive in every eight.


@inline
def _occupied(masses: Floats) -> tuple[int, int]:
    """The stretch of whole vectors that has all the mass."""
    begin, end = 0, len(masses)
    while begin + LANES < end and not any_lane(load(masses, begin) > 0.0):
        begin += LANES
    while begin + LANES < end and not any_lane(load(masses, end - LANES) > 0.0):
        end -= LANES
    return begin, end


@inline
def _normal_returns(square: float, d: float, points: Floats, precisions: Floats, out: Floats) -> None:
    for j in range(0, len(points), LANES):
        store(out, j, -0.5 * (d + load(points, j) + square * load(precisions, j)))


@inline
def _highest(values: Floats) -> float:
    highest = splat(-math.inf)
    for j in range(0, len(values), LANES):
        value = load(values, j)
        highest = where(value > highest, value, highest)
    return float(largest(highest))


@kernel
def forward(
    evidence: Evidence,
    returns: Returns,
    d: Floats,
    Z: Floats,
    moves: Moves,
    lattice: Lattice,
    room: Room,
    first: int,
    carried: Floats,
    predicted: Floats,
    filtered: Floats,
    logliks: Floats,
    peaks: Floats,
) -> bool:
    """Filter the n times from `first`. Returns False if no point allows some observation.

    `carried`, (K,), comes with the filtered probabilities of the time before, or the predicted ones of time 0, and
    leaves with the last filtered ones. `predicted` is (1 or n, K), `filtered` (0 or n, K) and `logliks` (n,).
    Unless `peaks` is empty it is (n, 2), and gets the highest log density of y_t, and the log of the highest product
    of that density and a predicted probability, over the highest predicted probability.
    """
    log_density, scratch = room.scratch[1], room.scratch[2:]
    for row in range(len(logliks)):
        t, prior = first + row, at(predicted, row)
        if t == 0:
            copy(carried, prior)
        else:
            _prepare(moves, Z, t - 1, t - 2 if row else -1, lattice, carried, room)
            predict(carried, room.heavy.band if at(moves.heavy, t - 1) else room.band, 0, prior)
        begin, end = (0, len(prior)) if len(peaks) else _occupied(prior)
        terms, observed, points = evidence.terms[t], evidence.observed[t], lattice.points[min(t, 1)][begin:end]
        if len(returns.squares) and observed[0]:
            _normal_returns(returns.squares[t], at(d, t)[0], points, returns.precisions[min(t, 1)][begin:], log_density)
        else:
            log_densities(evidence.density, terms, observed, at(d, t), at(Z, t), points, scratch, log_density)
        fill(carried, 0.0)
        logliks[row] = update_above(lattice.least_mass, prior[begin:end], log_density, carried[begin:end])
        if not math.isfinite(logliks[row]):
            return False
        if len(filtered):
            copy(carried, filtered[row])
        if len(peaks):
            peaks[row, 0] = _highest(log_density)
            peaks[row, 1] = logliks[row] + math.log(_highest(carried) / _highest(prior))
    return True


@kernel
def backward(
    Z: Floats, moves: Moves, lattice: Lattice, room: Room, first: int, ratio: Floats, predicted: Floats, masses: Floats
) -> None:
    """Turn the filtered `masses` of the n times from `first` into smoothed ones. They and `predicted` are (n, K).

    `ratio`, (K,), comes with smoothed / predicted of the time after these, and leaves with that of the first.
    At the end of the data it comes with NaN.
    """
    n, no_moves, laid = len(masses), room.band.weights[:0], -1
    for row in range(n - 1, -1, -1):
        t, mass = first + row, masses[row]
        if not math.isnan(ratio[0]):
            _prepare(moves, Z, t, laid, lattice, mass, room)
            laid = t
            pull_back(mass, room.heavy.band if at(moves.heavy, t) else room.band, 0, ratio, mass, no_moves)
        smoothing_ratio(mass, predicted[row], ratio)


@kernel
def draw_back(
    Z: Floats, moves: Moves, lattice: Lattice, room: Room, first: int, filtered: Floats, uniforms: Floats, path: Ints
) -> None:
    """Draw the points of the n times from `first`, backwards. `filtered` is (n, K), and `uniforms` is (n,).

    `path`, (n + 1,), comes with the point of the time after these in its last place, or -1 at the end of the data.
    """
    weight, laid = room.scratch[1], -1
    for row in range(len(filtered) - 1, -1, -1):
        t = first + row
        copy(filtered[row], weight)
        if path[row + 1] >= 0:
            _prepare(moves, Z, t, laid, lattice, weight, room)
            laid = t
            weigh_origins(room.heavy.band if at(moves.heavy, t) else room.band, 0, path[row + 1], weight)
        path[row] = draw_state(weight, uniforms[row])


@kernel
def index_moments(masses: Floats, index: Floats, out: Floats) -> None:
    """The mean and standard deviation of the index under each row of `masses`, (n, K), into `out`, (n, 2)."""
    for t in range(len(masses)):
        zeroth, first, second = splat(0.0), splat(0.0), splat(0.0)
        for j in range(0, len(index), LANES):
            zeroth, first = zeroth + load(masses[t], j), first + load(masses[t], j) * load(index, j)
        mean = total(first) / total(zeroth)
        for j in range(0, len(index), LANES):
            distance = load(index, j) - mean
            second = second + load(masses[t], j) * distance * distance
        out[t, 0], out[t, 1] = mean, math.sqrt(total(second) / total(zeroth))


@kernel
def prior_span(c: Floats, T: Floats, Q: Floats, mean: float, variance: float, n: int) -> tuple[float, float, float]:
    """Over n times without data: the lowest and the highest mean of the state, and its largest variance."""
    lowest, highest, widest = mean, mean, variance
    for t in range(n - 1):
        before = mean, variance
        mean, variance = at(c, t) + at(T, t) * mean, at(T, t) ** 2 * variance + at(Q, t)
        if (mean, variance) == before and len(c) == len(T) == len(Q) == 1:
            break
        lowest, highest, widest = min(lowest, mean), max(highest, mean), max(widest, variance)
    return lowest, highest, widest

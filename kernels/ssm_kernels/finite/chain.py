"""The forward and backward recursions of a hidden Markov chain on K states. They know nothing of what the states mean.

    predicted_t(j) = sum_i filtered_{t-1}(i) P_t(i, j)
    filtered_t(j)  = predicted_t(j) p(y_t | j) / p(y_t | Y_{t-1})
    smoothed_t(i)  = filtered_t(i) sum_j P_{t+1}(i, j) smoothed_{t+1}(j) / predicted_{t+1}(j)

K is a multiple of 8: a chain is padded with states that nothing leads to. A long series goes through in blocks, as
each pass carries one vector from a call to the next. A kernel that makes its densities as it goes calls the steps.
"""

import math
from typing import NamedTuple

import numpy as np

from ssm_kernels.compile import Floats, Ints, inline, kernel
from ssm_kernels.simd.elementary import quick_exp
from ssm_kernels.simd.memory import at, load, opaque, store
from ssm_kernels.simd.vector import LANES, Vec, any_lane, largest, splat, total, where

NEGLIGIBLE = 1e-290  # A smaller probability counts as zero, so that no ratio overflows and nothing is subnormal.
TILE = 4 * LANES


class Band(NamedTuple):
    """The transitions into each time. From each of L <= K states, the chain can reach W neighbouring ones:

        P_t(i, first[t, i] + w) = weights[t, row[i], w]

    What would fall outside the K states is lost. Wide rows are fastest if W is a multiple of 32, and
    each eight states have the same `first`.
    """

    first: Ints  # (1 or n, L)
    row: Ints  # (L,), so that states may share their weights
    weights: Floats  # (1 or n, rows, W)


@inline
def fill(values: Floats, value: float) -> None:
    for j in range(0, len(values), LANES):
        store(values, j, splat(value))


@inline
def copy(source: Floats, target: Floats) -> None:
    for j in range(0, len(source), LANES):
        store(target, j, load(source, j))


@inline
def _reach(first: int, width: int, size: int) -> tuple[int, int]:
    """The range of w for which first + w is a state."""
    return max(0, -first), min(width, size - first)


@inline
def _together(first: Ints, i: int, width: int, size: int) -> bool:
    """Whether the eight states from i on all reach the same whole tiles of states."""
    if width % TILE or i + LANES > len(first) or not 0 <= first[i] <= size - width:
        return False
    return not any_lane((load(first, i) ^ splat(first[i])) > 0)


@inline
def _add(values: Floats, j: int, more: Vec) -> None:
    store(values, j, load(values, j) + more)


@inline
def _spread_one(mass: float, row: Floats, j: int, predicted: Floats) -> None:
    w, stop = _reach(j, len(row), len(predicted))
    while w + LANES <= stop:
        _add(predicted, j + w, mass * load(row, w))
        w += LANES
    while w < stop:
        predicted[j + w] += mass * row[w]
        w = opaque(w + 1)  # So short a loop is slower for being unrolled.


@inline
def _spread_eight(filtered: Floats, i: int, rows: Ints, weights: Floats, j: int, predicted: Floats) -> None:
    """The rows of the states from i on are added up before they go to memory, which is several times quicker."""
    for w in range(0, weights.shape[1], TILE):
        a = b = c = d = splat(0.0)
        for k in range(LANES):
            mass, row = filtered[np.uintp(i + k)], weights[np.uintp(rows[np.uintp(i + k)])]
            a, b = a + mass * load(row, w), b + mass * load(row, w + LANES)
            c, d = c + mass * load(row, w + 2 * LANES), d + mass * load(row, w + 3 * LANES)
        _add(predicted, j + w, a)
        _add(predicted, j + w + LANES, b)
        _add(predicted, j + w + 2 * LANES, c)
        _add(predicted, j + w + 3 * LANES, d)


@inline
def predict(filtered: Floats, band: Band, t: int, predicted: Floats) -> None:
    """Move the probabilities on, into time t."""
    first, weights = at(band.first, t), at(band.weights, t)
    fill(predicted, 0.0)
    for eight in range(0, len(first), LANES):
        if not _together(first, eight, weights.shape[1], len(predicted)):
            for i in range(eight, min(eight + LANES, len(first))):
                if filtered[i] > 0.0:
                    _spread_one(filtered[i], weights[band.row[i]], first[i], predicted)
        elif any_lane(load(filtered, eight) > 0.0):
            _spread_eight(filtered, eight, band.row, weights, first[eight], predicted)


@inline
def update(predicted: Floats, log_density: Floats, filtered: Floats) -> float:
    """Weigh the probabilities by the densities of y_t. Returns log p(y_t | Y_{t-1}), which is not finite on failure."""
    return update_above(NEGLIGIBLE, predicted, log_density, filtered)


@inline
def update_above(least: float, predicted: Floats, log_density: Floats, filtered: Floats) -> float:
    """`update`, where a filtered probability below `least` counts as zero.

    Densities are taken relative to the largest of any state that is possible, so no outlier makes them all vanish.
    """
    highest = splat(-math.inf)
    for j in range(0, len(predicted), LANES):
        value = load(log_density, j)
        highest = where((load(predicted, j) > NEGLIGIBLE) & (value > highest), value, highest)
    peak, sums = largest(highest), splat(0.0)
    for j in range(0, len(predicted), LANES):
        prior = load(predicted, j)
        joint = where(prior > NEGLIGIBLE, prior * quick_exp(load(log_density, j) - peak), 0.0)
        store(filtered, j, joint)
        sums = sums + joint
    evidence = total(sums)
    for j in range(0, len(predicted), LANES):
        posterior = load(filtered, j) * (1.0 / evidence)
        store(filtered, j, where(posterior > least, posterior, 0.0))
    return peak + math.log(evidence)


@inline
def pull_back(filtered: Floats, band: Band, t: int, ratio: Floats, smoothed: Floats, moves: Floats) -> None:
    """The smoothed probabilities of time t - 1, from its filtered ones and `ratio`, smoothed_t / predicted_t.

    Unless `moves` is empty, the probability of each transition into t is added to it. It is shaped like the weights.
    """
    first, weights = at(band.first, t), at(band.weights, t)
    for i in range(len(first)):
        mass, onward = filtered[i], 0.0
        if mass > 0.0:
            row, j = weights[band.row[i]], first[i]
            start, stop = _reach(j, len(row), len(ratio))
            w = start
            if start + LANES <= stop:
                sums = splat(0.0)
                while w + LANES <= stop:
                    sums = sums + load(row, w) * load(ratio, j + w)
                    w += LANES
                onward = total(sums)
            while w < stop:
                onward += row[w] * ratio[j + w]
                w = opaque(w + 1)
            if len(moves):
                counts, w = at(moves, t)[band.row[i]], start
                while w < stop:
                    counts[w] += mass * row[w] * ratio[j + w]
                    w = opaque(w + 1)
        smoothed[i] = mass * onward
    for i in range(len(first), len(smoothed)):
        smoothed[i] = 0.0


@inline
def pick(weight: Floats, left: float) -> int:
    """The place at which the running sum of the weights passes `left`. It is never one of weight zero."""
    chosen = 0
    for j in range(len(weight)):
        if weight[j] > 0.0:
            chosen, left = j, left - weight[j]
            if left < 0.0:
                break
    return chosen


@inline
def smoothing_ratio(smoothed: Floats, predicted: Floats, ratio: Floats) -> None:
    for j in range(0, len(ratio), LANES):
        prior = load(predicted, j)
        store(ratio, j, where(prior > NEGLIGIBLE, load(smoothed, j) / prior, 0.0))


@inline
def weigh_origins(band: Band, t: int, j: int, weight: Floats) -> None:
    """Multiply the weight of each state i by P_t(i, j)."""
    first, weights = at(band.first, t), at(band.weights, t)
    for i in range(len(first)):
        w = j - first[i]
        weight[i] *= weights[band.row[i], w] if 0 <= w < weights.shape[1] else 0.0


@inline
def draw_state(weight: Floats, uniform: float) -> int:
    mass = 0.0
    for i in range(len(weight)):
        mass += weight[i]
    return pick(weight, uniform * mass)


@kernel
def forward(
    log_density: Floats, band: Band, begins: bool, carried: Floats, predicted: Floats, filtered: Floats, logliks: Floats
) -> tuple[float, int]:
    """Filter n times, given log p(y_t | state), shape (n, K), which is zero where y_t is missing.

    `carried`, (K,), comes with the filtered probabilities of the time before, or if the series `begins` here with the
    predicted ones of its first time. It leaves with the last filtered ones. `predicted` and `filtered` are (n, K) and
    `logliks` is (n,); or n is 1 in any that need not be kept.

    Returns the log-likelihood, and the number of times done: fewer than n if no state allows an observation.
    """
    loglik = 0.0
    for t in range(len(log_density)):
        if begins and t == 0:
            copy(carried, predicted[0])
        else:
            predict(carried, band, t, at(predicted, t))
        term = update(at(predicted, t), log_density[t], at(filtered, t))
        if not math.isfinite(term):
            return loglik, t
        copy(at(filtered, t), carried)
        logliks[min(t, len(logliks) - 1)] = term
        loglik += term
    return loglik, len(log_density)


@kernel
def backward(predicted: Floats, filtered: Floats, band: Band, smoothed: Floats, moves: Floats, ratio: Floats) -> None:
    """Smooth n times; the first three arrays are (n, K). `smoothed` comes with its last row, and may be `filtered`.

    At the end of the data that row is the filtered one. Blocks go from last to first, and overlap by one time.
    `moves` is empty, or (1 or n, rows, W) to have the expected transitions added to it. `ratio`, (K,), is scratch.
    """
    for t in range(len(filtered) - 1, 0, -1):
        smoothing_ratio(smoothed[t], predicted[t], ratio)
        pull_back(filtered[t - 1], band, t, ratio, smoothed[t - 1], moves)


@kernel
def likeliest_path(log_density: Floats, logs: Band, scores: Floats, origins: Ints, path: Ints) -> None:
    """Viterbi's recursion: best_t(j) = log p(y_t | j) + max_i (best_{t-1}(i) + log P_t(i, j)).

    `logs` has the logarithms of the weights. `scores`, (2, K), comes with the log probabilities of the first time in
    its first row. `origins`, (n, K), is scratch, and `path`, (n,), gets the states.
    """
    n, size = log_density.shape
    for t in range(n):
        best, before = scores[t % 2], scores[1 - t % 2]
        if t > 0:
            first, weights = at(logs.first, t), at(logs.weights, t)
            fill(best, -math.inf)
            for i in range(len(first)):
                row, j = weights[logs.row[i]], first[i]
                start, stop = _reach(j, len(row), size)
                for w in range(start, stop):
                    if before[i] + row[w] > best[j + w]:
                        best[j + w], origins[t, j + w] = before[i] + row[w], i
        path[n - 1] = 0
        for j in range(size):
            best[j] += log_density[t, j]
            if best[j] > best[path[n - 1]]:
                path[n - 1] = j
    for t in range(n - 1, 0, -1):
        path[t - 1] = origins[t, path[t]]


@kernel
def draw_path(filtered: Floats, band: Band, uniforms: Floats, weight: Floats, path: Ints) -> None:
    """Draw the states given the data, backwards: i comes before j with a weight of filtered_t(i) P_{t+1}(i, j).

    `filtered` is (n, K), and `uniforms` and `path` are (n,). `weight`, (K,), is scratch.
    """
    n = len(filtered)
    for t in range(n - 1, -1, -1):
        copy(filtered[t], weight)
        if t < n - 1:
            weigh_origins(band, t + 1, path[t + 1], weight)
        path[t] = draw_state(weight, uniforms[t])

"""The idiosyncratic errors of a factor model, as linear functions of its unknowns.

A value is y_t = sum_l w_l (loadings' f_{t-l} + e_{t-l}), with w = (1,) for most series. It determines the error at
its middle lag c, which no other value of the series shares:

    e_{t-c} = (y_t - sum_{l != c} w_l e_{t-l}) / w_c - loadings' g,      g = sum_l w_l f_{t-l} / w_c.

Every other error is an unknown itself, and has g = 0. These kernels take one window at a time, which is needed only for
those that are not plain.
"""

from ssm_kernels.compile import Floats, Ints, inline, large_kernel, on_demand
from ssm_kernels.factors.sparse import Pattern, seek
from ssm_kernels.factors.types import Gaps, Model, Places, Solution, Terms

_NEGLIGIBLE = 1e-17  # Of a weight, beside the largest that its sum began with.
UNKNOWN, LAG, FACTOR = range(3)


@inline
def _add(terms: Terms, count: int, unknown: int, lag: int, factor: int, in_error: float, in_g: float) -> int:
    """Keep the terms sorted by their unknowns."""
    keys, weights, a = terms.keys, terms.weights, count
    while a > 0 and keys[a - 1, UNKNOWN] > unknown:
        keys[a, UNKNOWN], keys[a, LAG], keys[a, FACTOR] = keys[a - 1, UNKNOWN], keys[a - 1, LAG], keys[a - 1, FACTOR]
        weights[a, 0], weights[a, 1] = weights[a - 1, 0], weights[a - 1, 1]
        a -= 1
    keys[a, UNKNOWN], keys[a, LAG], keys[a, FACTOR] = unknown, lag, factor
    weights[a, 0], weights[a, 1] = in_error, in_g
    return count + 1


@inline
def _window(places: Places, loadings: Floats, i: int, t: int, length: int, terms: Terms) -> int:
    """Write the terms of series i's errors at t, t - 1, ..., and return their number."""
    count, w, middle = 0, places.weights[i], places.lags[i] // 2
    for lag in range(length - 1, -1, -1):
        if places.errors[i, t - lag] >= 0:
            count = _add(terms, count, places.errors[i, t - lag], lag, -1, 1.0, 0.0)
            continue
        for back in range(places.lags[i] - 1, -1, -1):
            s, share = t - lag + middle - back, w[back] / w[middle]
            if back != middle:
                count = _add(terms, count, places.errors[i, s], lag, -1, -share, 0.0)
            for j in range(loadings.shape[1]):
                count = _add(terms, count, places.factors[s] + j, lag, j, -share * loadings[i, j], share)
    return count


@large_kernel
def list_unknowns(windows: Ints, places: Places, loadings: Floats, terms: Terms, edges: Ints, members: Ints) -> None:
    """Those of each window in turn, in rising order. A row of `windows` is a series, a time and a length."""
    for c in range(windows.shape[0]):
        count = _window(places, loadings, windows[c, 0], windows[c, 1], windows[c, 2], terms)
        for a in range(count):
            members[edges[c] + a] = terms.keys[a, UNKNOWN]
        edges[c + 1] = edges[c] + count


@on_demand
def add_densities(windows: Ints, gaps: Gaps, model: Model, K: Floats, out: Solution) -> None:
    """Add each window's e' K e to u' precision u - 2 x' u, where u is the unknowns. K is (p, length, length)."""
    places, pattern, loadings, terms = gaps.places, gaps.pattern, model.loadings, out.terms
    (keys, weights), precision, x = terms, out.factor, out.mean
    for c in range(windows.shape[0]):
        i, t, length = windows[c, 0], windows[c, 1], windows[c, 2]
        count = _window(places, loadings, i, t, length, terms)
        for a in range(count):
            unknown, form = keys[a, UNKNOWN], K[i, keys[a, LAG]]
            for lag in range(length):
                x[unknown] -= weights[a, 0] * form[lag] * model.known[i, t - lag]
            entry = pattern.start[unknown]
            for b in range(count):
                if keys[b, UNKNOWN] >= unknown:
                    entry = seek(pattern.row, entry, keys[b, UNKNOWN])
                    precision[entry] += weights[a, 0] * form[keys[b, LAG]] * weights[b, 0]


@inline
def _add_pair(terms: Terms, a: int, b: int, r: int, cov: float, moments: Floats) -> None:
    """What the covariance of two terms' unknowns adds to that of (e, g)."""
    keys, weights = terms
    first, second = keys[a, LAG] * (r + 1), keys[b, LAG] * (r + 1)
    one, other = first + 1 + keys[a, FACTOR], second + 1 + keys[b, FACTOR]
    moments[first, second] += weights[a, 0] * cov * weights[b, 0]
    moments[first, other] += weights[a, 0] * cov * weights[b, 1]
    moments[one, second] += weights[a, 1] * cov * weights[b, 0]
    moments[one, other] += weights[a, 1] * cov * weights[b, 1]


@on_demand
def add_moments(windows: Ints, gaps: Gaps, model: Model, solution: Solution, moments: Floats) -> None:
    """Add each window's E(z z') to its series' `moments`, for z = (e_t, g_t, e_{t-1}, g_{t-1}, ...)."""
    places, pattern, loadings, terms = gaps.places, gaps.pattern, model.loadings, solution.terms
    errors, mean, cov, z = solution.errors, solution.mean, solution.cov, solution.rows[0, : moments.shape[1]]
    keys, r = terms.keys, loadings.shape[1]
    for c in range(windows.shape[0]):
        i, t, length = windows[c, 0], windows[c, 1], windows[c, 2]
        count = _window(places, loadings, i, t, length, terms)
        for a in range(z.size):
            z[a] = 0.0
        for lag in range(length):
            z[lag * (r + 1)] = errors[i, t - lag]
        for a in range(count):
            z[keys[a, LAG] * (r + 1) + 1 + keys[a, FACTOR]] += terms.weights[a, 1] * mean[keys[a, UNKNOWN]]
            entry = pattern.start[keys[a, UNKNOWN]]
            for b in range(a, count):
                entry = seek(pattern.row, entry, keys[b, UNKNOWN])
                _add_pair(terms, a, b, r, cov[entry], moments[i])
                if b > a:
                    _add_pair(terms, b, a, r, cov[entry], moments[i])
        for a in range(z.size):
            for b in range(z.size):
                moments[i, a, b] += z[a] * z[b]


@inline
def _in_one_column(pattern: Pattern, unknowns: Ints, count: int) -> bool:
    entry, stop = pattern.start[unknowns[0]], pattern.start[unknowns[0] + 1]
    for a in range(count):
        while entry < stop and pattern.row[entry] < unknowns[a]:
            entry += 1
        if entry == stop or pattern.row[entry] != unknowns[a]:
            return False
    return True


@inline
def _variance(pattern: Pattern, factor: Floats, cov: Floats, unknowns: Ints, weights: Floats, count: int) -> float:
    """Of a weighted sum of unknowns, given in rising order in the first of two rows of scratch.

    `cov` has only the covariances on the pattern. Until those suffice, the first unknown is replaced by its regression
    on later ones, which is a column of the L D L' `factor`, and an independent part of variance 1 / D.
    """
    start, row = pattern
    variance, side, least = 0.0, 0, 0.0
    for a in range(count):
        least = max(least, _NEGLIGIBLE * abs(weights[0, a]))
    while count > 0 and not _in_one_column(pattern, unknowns[side], count):
        old, first = unknowns[side], weights[side, 0]
        variance += first * first / factor[start[old[0]]]
        a, entry, stop, kept = 1, start[old[0]] + 1, start[old[0] + 1], 0
        while a < count or entry < stop:
            unknown = old[a] if entry == stop or (a < count and old[a] < row[entry]) else row[entry]
            weight = 0.0
            if a < count and old[a] == unknown:
                weight, a = weights[side, a], a + 1
            if entry < stop and row[entry] == unknown:
                weight, entry = weight - first * factor[entry], entry + 1
            if abs(weight) > least:
                unknowns[1 - side, kept], weights[1 - side, kept] = unknown, weight
                kept += 1
        side, count = 1 - side, kept
    for a in range(count):
        entry = start[unknowns[side, a]]
        variance += weights[side, a] ** 2 * cov[entry]
        for b in range(a + 1, count):
            entry = seek(row, entry, unknowns[side, b])
            variance += 2 * weights[side, a] * cov[entry] * weights[side, b]
    return max(variance, 0.0)


@large_kernel
def variances_of_sums(
    windows: Ints,
    gaps: Gaps,
    loadings: Floats,
    on_errors: Floats,
    on_common: Floats,
    solution: Solution,
    terms: Terms,
    unknowns: Ints,
    weights: Floats,
    out: Floats,
) -> None:
    """For each window, the variance of sum_l on_errors[i, l] e_{t-l} + on_common[i, l] loadings_i' f_{t-l}.

    `unknowns` and `weights` are scratch, (2, number of unknowns).
    """
    keys, places = terms.keys, gaps.places
    for c in range(windows.shape[0]):
        i, t, length = windows[c, 0], windows[c, 1], windows[c, 2]
        count = _window(places, loadings, i, t, length, terms)
        for a in range(count):
            terms.weights[a, 0] *= on_errors[i, keys[a, LAG]]
        for lag in range(on_common.shape[1]):
            for j in range(loadings.shape[1] if on_common[i, lag] != 0.0 else 0):
                count = _add(terms, count, places.factors[t - lag] + j, lag, j, on_common[i, lag] * loadings[i, j], 0.0)
        distinct = 0
        for a in range(count):
            if a == 0 or keys[a, UNKNOWN] != keys[a - 1, UNKNOWN]:
                unknowns[0, distinct], weights[0, distinct] = keys[a, UNKNOWN], 0.0
                distinct += 1
            weights[0, distinct - 1] += terms.weights[a, 0]
        out[c] = _variance(gaps.pattern, solution.factor, solution.cov, unknowns, weights, distinct)

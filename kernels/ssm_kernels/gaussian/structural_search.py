"""Climbing the likelihood of a structural model from many starts by BFGS, with a common scale of the variances and
any regression concentrated out.

Each entry of a trial is a function of one coordinate x, and reaches its bounds where the slope is zero, so a peak
on a bound is as quickly found as any other. A variance is `floor sinh(4 x)^2`, which is like a logarithm above its
floor. An entry between two bounds is `middle + reach cos(x)`.
"""

import math

from ssm_kernels.compile import Floats, inline, large_kernel, on_demand
from ssm_kernels.gaussian.arima_search import bfgs_direction, bfgs_update
from ssm_kernels.gaussian.trials import Full, Reduced, Series, structural_trials

STRETCH = 4.0  # It gives a variance's coordinate about the curvature of the others.
_SHORTEST, _LONGEST = 1e-6, 1e-3  # The steps of differences.
_FACTOR = 1.37  # Any other scale of the variances gives the same likelihood, but for rounding.
_ANCHOR = 2.0  # The weight of a penalty on the log of the sum of the variances, to which the likelihood is indifferent.
_NEGLIGIBLE = 1e-9  # A gain in log-likelihood.
# A climb ends if its next step promises less than this share of what it lacks of the highest, counted up to 10.
_HOPELESS = 1e-3
_SAME_VARIANCE, _SAME_SHAPE = 0.12, 0.02  # A climb that comes this near to an earlier one's end would end there too.
_MOST_TRIALS = 200
_structural_trials = on_demand(structural_trials)


@inline
def _spread(x: Floats, h: float, floors: Floats, ranges: Floats, rows: Floats) -> None:
    """Row 0 gets the trial at x, and row 1 + i that h further along axis i. Any further row gets the first at
    another scale."""
    for i in range(x.size):
        if i < floors.size:
            grown = math.exp(STRETCH * x[i])
            sinh, cosh = 0.5 * (grown - 1.0 / grown), 0.5 * (grown + 1.0 / grown)
            value, ahead = floors[i] * sinh**2, floors[i] * (sinh + STRETCH * h * cosh) ** 2
        else:
            middle, reach = ranges[i - floors.size, 0], ranges[i - floors.size, 1]
            value, ahead = middle + reach * math.cos(x[i]), middle + reach * math.cos(x[i] + h)
        for row in range(rows.shape[0]):
            rows[row, i] = value * _FACTOR if row > x.size and i < floors.size else value
        rows[1 + i, i] = ahead


@inline
def _change(out: Floats, row: int, terms: int) -> float:
    """In minus the log-likelihood, from row 0."""
    return 0.5 * (out[row, 0] - out[0, 0] + terms * math.log(out[row, 1] / out[0, 1]))


@inline
def _slopes(rows: Floats, out: Floats, h: float, variances: int, terms: int, slopes: Floats) -> float:
    """Minus the log-likelihood of row 0, up to a constant, plus the penalty. `slopes` gets its gradient."""
    total = 0.0
    for i in range(variances):
        total += rows[0, i]
    excess = math.log(total)
    for i in range(slopes.size):
        change = _change(out, 1 + i, terms)
        if i < variances:
            change += _ANCHOR * excess * (rows[1 + i, i] - rows[0, i]) / total
        slopes[i] = change / h
    return 0.5 * (out[0, 0] + terms * math.log(out[0, 1]) + _ANCHOR * excess**2)


@inline
def _joined(x: Floats, value: float, ends: Floats, values: Floats, variances: int) -> int:
    """An earlier climb that ended beside x and no lower, or -1. The sign of a coordinate makes no difference."""
    for earlier in range(ends.shape[0]):
        distance = 0.0
        for i in range(x.size):
            near = _SAME_VARIANCE if i < variances else _SAME_SHAPE
            distance = max(distance, abs(abs(ends[earlier, i]) - abs(x[i])) / near)
        if distance < 1.0 and values[earlier] <= value:
            return earlier
    return -1


@large_kernel
def climb_structural(
    points: Floats,
    values: Floats,
    done: int,
    floors: Floats,
    ranges: Floats,
    terms: int,
    work: Floats,
    out: Floats,
    series: Series,
    reduced: Reduced | None,
    full: Full | None,
) -> None:
    """Move each row of `points`, (starts, k), after the first `done`, to a peak. `values` gets minus the
    log-likelihood there, up to a constant, or inf. A step that does not gain enough is shortened.

    floors : one for each variance.  ranges : (the other entries, 2), middle and reach.
    work : (k + 5 + r, k), and out : (r, 2), scratch. r is k + 1; or k + 2, to measure the rounding errors and suit
    the differences to them.
    """
    k, lowest = points.shape[1], math.inf
    g, step, trial, slopes, spare, H, rows = work[0], work[1], work[2], work[3], work[4], work[5 : 5 + k], work[5 + k :]
    for start in range(done):
        lowest = min(lowest, values[start])
    for start in range(done, points.shape[0]):
        x, value, gain, noise = points[start], math.inf, 0.0, 0.0
        for i in range(k):
            step[i] = g[i] = 0.0
            for j in range(k):
                H[i, j] = 2.0 / terms if i == j else 0.0
        for _ in range(_MOST_TRIALS):
            for i in range(k):
                trial[i] = x[i] + step[i]
            h = min(max(0.3 * math.sqrt(noise), _SHORTEST), _LONGEST)
            _spread(trial, h, floors, ranges, rows)
            _structural_trials(rows, False, out, series, reduced, full)
            tried = _slopes(rows, out, h, floors.size, terms, slopes)
            if -math.inf < tried < value - 1e-4 * gain:
                for i in range(k):
                    g[i], x[i] = slopes[i] - g[i], trial[i]
                if out.shape[0] > k + 1:
                    noise = max(0.5 * noise, abs(_change(out, k + 1, terms)))
                bfgs_update(H, step, g, spare)
                for i in range(k):
                    g[i] = slopes[i]
                value, gain, earlier = (
                    tried,
                    bfgs_direction(step, H, g),
                    _joined(x, tried, points[:start], values, floors.size),
                )
                if earlier >= 0:
                    value, gain = values[earlier], 0.0
                    for i in range(k):
                        x[i] = points[earlier, i]
            else:
                for i in range(k):
                    step[i] *= 0.3
                gain *= 0.3
            if not gain > _NEGLIGIBLE + 0.1 * noise + _HOPELESS * min(max(value - lowest, 0.0), 10.0):
                break
        values[start], lowest = value, min(lowest, value)

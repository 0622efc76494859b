"""Climbing an ARMA likelihood from many starts by BFGS, with the variance and any regression concentrated out.

A point x holds the moving average's coefficients as they are, since reflecting a root in the unit circle leaves the
likelihood as it was, and the autoregressions as the inverse tanh of their partial autocorrelations. A polynomial that
is partly held has its free coefficients instead, and a barrier keeps such a moving average invertible.
"""

import math

from ssm_kernels.compile import Floats, Ints, inline, light_kernel, on_demand
from ssm_kernels.gaussian.arima import (
    AR,
    INTEGRATED,
    MA,
    PARTIAL,
    SEASONAL_AR,
    SEASONAL_MA,
    Series,
    arima_trials,
    from_partials,
)
from ssm_kernels.gaussian.arima_chart import WALLED, WHOLE, Chart, deviance, fill_held
from ssm_kernels.gaussian.stationary_parts import to_partials
from ssm_kernels.simd.elementary import log
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES, splat

FARTHEST = 7.2  # Of x for an autoregression, whose autocovariances lose their digits beyond it.
PERSISTENT = 3.0  # An x that puts a root within 0.005 of the unit circle.
_FORWARD, _CENTRAL = 1e-7, 1e-5  # The steps of differences.
_AR_STRETCH = 10.0  # An autoregression's are longer, as tanh shortens them.
_LONGEST_STEP = 0.3  # In any one coordinate, so that a climb stays on its own hill.
_NEGLIGIBLE = 1e-9  # A gain in log-likelihood.
_SAME = 0.1  # A climb that comes this near to an earlier one's end would end there too.
_MOST_TRIALS = 300
_BARRIER = 0.02  # Its weight. A peak that lies on the wall is missed by half of this in log-likelihood.
# A climb's pace is its recent gain in a step. After its first trials it is given up if, in this many steps at that
# pace, it would not come within a margin of the highest peak so far; or if it is below that peak and has all but ended.
_FIRST_TRIALS, _HOPED_STEPS, _MARGIN, _ENDED = 10, 50, 0.3, 1e-4
_arima_trials = on_demand(arima_trials)


@inline
def _is_partial(chart: Chart, i: int) -> bool:
    """Whether coordinate i is the inverse tanh of a partial autocorrelation."""
    _, _, groups, modes = chart
    return bool(groups[i] in (AR, SEASONAL_AR) and modes[groups[i]] == WHOLE)


@inline
def _spread(trials: Floats, x: Floats, first: int, h: float, orders: Ints, chart: Chart) -> None:
    """The coefficients of eight trials from `first` on. Trial 0 is x, trial 1 + i is h further along axis i, and
    trial 1 + k + i is h back."""
    held, places, _, modes = chart
    fill_held(trials, held)
    for i in range(x.size):
        value, step, row = x[i], h, trials[places[i]]
        if _is_partial(chart, i):
            value = math.tanh(value)
            step = _AR_STRETCH * h * (1.0 - value * value)
        store(row, 0, splat(value))
        ahead, behind = 1 + i - first, 1 + x.size + i - first
        if 0 <= ahead < LANES:
            row[ahead] += step
        if 0 <= behind < LANES:
            row[behind] -= step
    if modes[AR] == WHOLE:
        from_partials(trials[: orders[AR]])
    if modes[SEASONAL_AR] == WHOLE:
        from_partials(trials[orders[AR] + orders[MA] :][: orders[SEASONAL_AR]])


@on_demand
def _add_barrier(theta: Floats, spare: Floats, logs: Floats) -> None:
    """A penalty that grows without bound as a root of the moving average nears the unit circle, and is NaN beyond."""
    for j in range(theta.shape[0]):
        store(spare[j], 0, 0.0 - load(theta[j], 0))
    store(logs, 0, load(logs, 0) - _BARRIER * log(to_partials(spare, theta.shape[0])))


@inline
def bfgs_direction(step: Floats, H: Floats, g: Floats) -> float:
    """step = -H g, shortened if it is long. Returns the gain that the slope promises along it."""
    longest, gain = 0.0, 0.0
    for i in range(g.size):
        step[i] = 0.0
        for j in range(g.size):
            step[i] -= H[i, j] * g[j]
        longest = max(longest, abs(step[i]))
    for i in range(g.size):
        step[i] *= min(1.0, _LONGEST_STEP / longest)
        gain -= step[i] * g[i]
    return gain


@inline
def bfgs_update(H: Floats, s: Floats, y: Floats, Hy: Floats) -> None:
    """BFGS: the inverse Hessian H learns that the step s changed the gradient by y."""
    sy, yHy = 0.0, 0.0
    for i in range(s.size):
        Hy[i] = 0.0
        for j in range(s.size):
            Hy[i] += H[i, j] * y[j]
        sy, yHy = sy + s[i] * y[i], yHy + y[i] * Hy[i]
    if sy > 0.0:
        for i in range(s.size):
            for j in range(s.size):
                H[i, j] += ((1.0 + yHy / sy) * s[i] * s[j] - Hy[i] * s[j] - s[i] * Hy[j]) / sy


@inline
def _evaluate(x: Floats, slopes: Floats, series: Series, chart: Chart) -> float:
    """Minus the log-likelihood at x, up to a constant. `slopes` gets its gradient, by differences. Near a unit root
    rounding errors are larger, so the differences are then longer, and central."""
    trials, orders, lags, W, begun, work, S, gaps = series
    variance, modes = chart[0][-1], chart[3]
    k, terms, sides, h = x.size, W.shape[0] - orders[INTEGRATED], 1, _FORWARD
    for i in range(k):
        if _is_partial(chart, i) and abs(x[i]) > PERSISTENT:
            sides, h = 2, _CENTRAL
    squares, logs = 0.0, 0.0
    for first in range(0, sides * k + 1, LANES):
        _spread(trials, x, first, h, orders, chart)
        _arima_trials(trials, orders, lags, W, begun, work, S, gaps)
        if modes[MA] == WALLED:
            _add_barrier(trials[orders[AR] : orders[AR] + orders[MA]], work[PARTIAL], S[-1, 0])
        if modes[SEASONAL_MA] == WALLED:
            _add_barrier(trials[trials.shape[0] - orders[SEASONAL_MA] :], work[PARTIAL], S[-1, 0])
        if first == 0:
            squares, logs = S[0, 0, 0], S[-1, 0, 0]
        for trial in range(max(first, 1), min(first + LANES, sides * k + 1)):
            lane, i = trial - first, (trial - 1) % k
            misfit = S[0, 0, lane] / squares if math.isnan(variance) else S[0, 0, lane] - squares
            change = 0.5 * deviance(misfit, S[-1, 0, lane] - logs, terms, variance)
            slope = change / (sides * h * (_AR_STRETCH if _is_partial(chart, i) else 1.0))
            slopes[i] = slope if trial <= k else slopes[i] - slope
    return 0.5 * deviance(squares, logs, terms, variance)


@inline
def _joins(x: Floats, value: float, ends: Floats, values: Floats) -> float:
    """If an earlier climb ended beside x and no lower, move x there and return its value; otherwise NaN."""
    for earlier in range(ends.shape[0]):
        distance = 0.0
        for i in range(x.size):
            distance = max(distance, abs(ends[earlier, i] - x[i]))
        if distance < _SAME and values[earlier] <= value:
            for i in range(x.size):
                x[i] = ends[earlier, i]
            return float(values[earlier])
    return math.nan


@inline
def _is_hopeless(behind: float, pace: float) -> bool:
    return behind > _MARGIN + _HOPED_STEPS * pace or (behind > 0.0 and pace < _ENDED)


@inline
def _climb(x: Floats, ends: Floats, values: Floats, best: float, rows: Floats, series: Series, chart: Chart) -> float:
    """Move x to a peak, and return the value there. A step that does not gain enough is shortened."""
    g, step, trial, slopes, spare, H = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5:]
    n, value, gain, pace = series[3].shape[0], math.inf, 0.0, 0.0
    for i in range(x.size):
        step[i] = g[i] = 0.0
        for j in range(x.size):
            H[i, j] = 1.0 / n if i == j else 0.0
    for count in range(_MOST_TRIALS):
        for i in range(x.size):
            trial[i] = x[i] + step[i]
            if _is_partial(chart, i):
                trial[i] = min(max(trial[i], -FARTHEST), FARTHEST)
        tried = _evaluate(trial, slopes, series, chart)
        if tried < value - 1e-4 * gain:
            for i in range(x.size):
                step[i], g[i], x[i] = trial[i] - x[i], slopes[i] - g[i], trial[i]
            bfgs_update(H, step, g, spare)
            for i in range(x.size):
                g[i] = slopes[i]
            pace = max(pace / 2, value - tried) if count else 0.0
            value, gain, known = tried, bfgs_direction(step, H, g), _joins(x, tried, ends, values)
            if not math.isnan(known):
                return known
            if count >= _FIRST_TRIALS and _is_hopeless(value - best, max(pace, gain)):
                break
        else:
            for i in range(x.size):
                step[i] *= 0.3
            gain *= 0.3
        if not gain > _NEGLIGIBLE:
            break
    return value


@light_kernel
def climb_arima(points: Floats, values: Floats, rows: Floats, series: Series, chart: Chart) -> None:
    """Move each row of `points`, (starts, k), to a peak, or until it has no hope of the highest. `values` gets minus
    the log-likelihood there, up to a constant, or inf. rows : (k + 5, k), scratch."""
    best = math.inf
    for start in range(points.shape[0]):
        values[start] = _climb(points[start], points[:start], values, best, rows, series, chart)
        best = min(best, values[start])

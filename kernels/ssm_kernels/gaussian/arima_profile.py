"""The likelihood of an ARMA model's coefficients alone, at the best variance and regression for each."""

import math

from ssm_kernels.compile import Floats, light_kernel, on_demand
from ssm_kernels.gaussian.arima import INTEGRATED, MA, SEASONAL_MA, Series, arima_trials, from_partials
from ssm_kernels.gaussian.arima_chart import WHOLE, Chart, deviance, fill_held
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES

_FAR = 9.5  # tanh is within 1e-8 of its limit here.
_arima_trials = on_demand(arima_trials)


@light_kernel
def arima_profile(points: Floats, out: Floats, series: Series, chart: Chart) -> None:
    """points : a row has the inverse tanh of the partial autocorrelations of each polynomial that is whole, and the
    free coefficients of the others.

    out : (rows, k + r + 2). A row gets the k coefficients, those of the r columns that are not integrated, the
    variance, and minus the log-likelihood. That is up to a constant, and is inf if it cannot be evaluated.
    """
    trials, orders, lags, W, begun, work, S, gaps = series
    held, places, groups, modes = chart
    k, r, terms = trials.shape[0], out.shape[1] - trials.shape[0] - 2, W.shape[0] - orders[INTEGRATED]
    for first in range(0, points.shape[0], LANES):
        lanes = min(LANES, points.shape[0] - first)
        fill_held(trials, held)
        for i in range(places.size):
            for lane in range(LANES):
                x = points[first + min(lane, lanes - 1), i]
                trials[places[i], lane] = math.tanh(min(max(x, -_FAR), _FAR)) if modes[groups[i]] == WHOLE else x
        start = 0
        for group in range(SEASONAL_MA + 1):
            if modes[group] == WHOLE:
                from_partials(trials[start : start + orders[group]])
                if group in (MA, SEASONAL_MA):
                    for i in range(start, start + orders[group]):
                        store(trials[i], 0, 0.0 - load(trials[i], 0))
            start += orders[group]
        _arima_trials(trials, orders, lags, W, begun, work, S, gaps)
        for lane in range(lanes):
            row = out[first + lane]
            for i in range(k):
                row[i] = trials[i, lane]
            for c in range(1, r + 1):  # Row c of S was left as it stood when its column was swept out.
                left = S[c, 0, lane]
                for j in range(1, c):
                    left -= S[c, j, lane] * row[k + j - 1]
                row[k + c - 1] = left / S[c, c, lane]
            row[k + r] = S[0, 0, lane] / terms if math.isnan(held[k]) else held[k]
            value = 0.5 * deviance(S[0, 0, lane], S[-1, 0, lane], terms, float(held[k]))
            row[k + r + 1] = value if math.isfinite(value) else math.inf

"""The likelihood of an ARMA model's coefficients alone, at the best variance and regression for each."""

import math

from ssm_kernels.compile import Floats, light_kernel, on_demand
from ssm_kernels.gaussian.arima import INTEGRATED, MA, SEASONAL_MA, Series, arima_trials, from_partials
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES

_FAR = 9.5  # tanh is within 1e-8 of its limit here.
_arima_trials = on_demand(arima_trials)


@light_kernel
def arima_profile(points: Floats, out: Floats, series: Series) -> None:
    """points : (rows, k), the inverse tanh of the partial autocorrelations of each of the four polynomials.

    out : (rows, k + r + 2). A row gets the k coefficients, those of the r columns that are not integrated, the
    variance, and minus the log-likelihood. That is up to a constant, and is inf if it cannot be evaluated.
    """
    trials, orders, lags, W, begun, work, S = series
    k, r, terms = points.shape[1], out.shape[1] - points.shape[1] - 2, W.shape[0] - orders[INTEGRATED]
    for first in range(0, points.shape[0], LANES):
        lanes = min(LANES, points.shape[0] - first)
        for i in range(k):
            for lane in range(LANES):
                x = points[first + min(lane, lanes - 1), i]
                trials[i, lane] = math.tanh(min(max(x, -_FAR), _FAR))
        start = 0
        for group in range(SEASONAL_MA + 1):
            from_partials(trials[start : start + orders[group]])
            if group in (MA, SEASONAL_MA):
                for i in range(start, start + orders[group]):
                    store(trials[i], 0, 0.0 - load(trials[i], 0))
            start += orders[group]
        _arima_trials(trials, orders, lags, W, begun, work, S)
        for lane in range(lanes):
            row = out[first + lane]
            for i in range(k):
                row[i] = trials[i, lane]
            for c in range(1, r + 1):  # Row c of S was left as it stood when its column was swept out.
                left = S[c, 0, lane]
                for j in range(1, c):
                    left -= S[c, j, lane] * row[k + j - 1]
                row[k + c - 1] = left / S[c, c, lane]
            row[k + r] = S[0, 0, lane] / terms
            value = 0.5 * (S[-1, 0, lane] + terms * math.log(S[0, 0, lane]))
            row[k + r + 1] = value if math.isfinite(value) else math.inf

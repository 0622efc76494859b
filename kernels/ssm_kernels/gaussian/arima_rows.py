"""The likelihood of a regression with seasonal ARMA errors at many values of all its parameters."""

import math

from ssm_kernels.compile import Floats, inline, large_kernel, on_demand
from ssm_kernels.gaussian.arima import AR, INTEGRATED, MA, PARTIAL, SEASONAL_MA, Series, arima_trials
from ssm_kernels.gaussian.stationary_parts import to_partials
from ssm_kernels.gaussian.trials import squares_at
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES, Vec

_arima_trials = on_demand(arima_trials)


@inline
def _zero_if_invertible(theta: Floats, spare: Floats) -> Vec:
    """NaN if it is not."""
    for j in range(theta.shape[0]):
        store(spare[j], 0, 0.0 - load(theta[j], 0))
    return 0.0 * to_partials(spare, theta.shape[0])


@large_kernel
def arima_rows(rows: Floats, out: Floats, lanes: Floats, series: Series) -> None:
    """rows : (any, k + r + 1): the k coefficients, those of the r columns that are not integrated, and the variance.

    out : (any, 2), the sums of log F, with the determinant, and of v^2 / F. Either is NaN if the polynomials are not
    stationary and invertible.  lanes : (k + r + 1, 8), scratch.
    """
    _, orders, lags, W, begun, work, S, gaps = series
    k, count, terms = series[0].shape[0], rows.shape[0], W.shape[0] - orders[INTEGRATED]
    for first in range(0, count, LANES):
        for lane in range(LANES):
            for j in range(rows.shape[1]):
                lanes[j, lane] = rows[min(first + lane, count - 1), j]
        check = _zero_if_invertible(lanes[orders[AR] : orders[AR] + orders[MA]], work[PARTIAL])
        check += _zero_if_invertible(lanes[k - orders[SEASONAL_MA] : k], work[PARTIAL])
        _arima_trials(lanes[:k], orders, lags, W, begun, work, S, gaps)
        store(S[0, 0], 0, check + squares_at(S, lanes[k:-1]) / load(lanes[-1], 0))
        for lane in range(min(LANES, count - first)):
            out[first + lane, 0] = S[-1, 0, lane] + terms * math.log(lanes[-1, lane])
            out[first + lane, 1] = S[0, 0, lane]

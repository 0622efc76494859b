"""Smoothing many series under one one-state system, with the series as the vector axis."""

import math

from ssm_kernels.compile import Floats, kernel
from ssm_kernels.gaussian.likelihood import LOG_2PI
from ssm_kernels.gaussian.scalar import ScalarForm
from ssm_kernels.simd.elementary import log
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES, splat, sqrt, where


@kernel
def smooth_columns(
    first: int, last: int, y: Floats, form: ScalarForm, a1: float, P1: float, mean: Floats, sd: Floats, rows: Floats
) -> None:
    """The signal's smoothed `mean` and `sd` for columns `first` to `last` - 1 of y; all are (n, k padded).

    z, h, T and R Q R' must not be zero. The filter adds precisions, so P = inf needs no case of its own:

        P|t = 1 / (1 / P + z^2 / h)     a|t = a + P|t z v / h

    and the smoother regresses each state on the next, with s = P|t / P_{t+1}:

        mean = a|t + s T (next mean - a_{t+1})     variance = s R Q R' + (s T)^2 next variance.

    rows : (3, k padded). The first gets each log-likelihood; the others are scratch.
    """
    n, loglik, means, variances, log_P_inf = y.shape[0], rows[0], rows[1], rows[2], 0.0
    for j in range(first, last, LANES):
        store(loglik, j, splat(0.0))
        store(means, j, splat(a1))
        store(variances, j, splat(P1))
    for t in range(n):
        d, z, h, c, T, RQR = at(form.d, t), at(form.z, t), at(form.h, t), at(form.c, t), at(form.T, t), at(form.RQR, t)
        for j in range(first, last, LANES):
            a, P = load(means, j), load(variances, j)
            v, F = load(y[t], j) - d - z * a, z * z * P + h
            seen, proper = v == v, math.inf > F
            term = LOG_2PI + log(where(proper, F, z * z)) + where(proper, v * v / F, log_P_inf)
            store(loglik, j, load(loglik, j) - where(seen, 0.5 * term, 0.0))
            P = where(seen, 1.0 / (1.0 / P + z * z / h), P)
            a = where(seen, a + P * (z / h) * v, a)
            store(mean[t], j, a)
            store(sd[t], j, P)
            store(means, j, c + T * a)
            store(variances, j, T * T * P + RQR)
        log_P_inf += 2.0 * math.log(abs(T))
    for t in range(n - 1, -1, -1):
        d, z, c, T, RQR = at(form.d, t), at(form.z, t), at(form.c, t), at(form.T, t), at(form.RQR, t)
        for j in range(first, last, LANES):
            a, P = load(mean[t], j), load(sd[t], j)
            if t < n - 1:
                share = 1.0 / (T * T + RQR / P)
                a, P = a + share * T * (load(means, j) - c - T * a), share * (RQR + share * T * T * load(variances, j))
            store(means, j, a)
            store(variances, j, P)
            store(mean[t], j, d + z * a)
            store(sd[t], j, abs(z) * sqrt(P))

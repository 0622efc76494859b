"""The filter and smoother for one state and one series, held in registers.

Every system array has shape (1,) if constant and (n,) if not. P = inf is the diffuse start.
"""

import math
from typing import NamedTuple

from numba import uint64

from ssm_kernels.compile import Floats, inline, kernel
from ssm_kernels.gaussian.likelihood import LOG_2PI, contradicts, multiply
from ssm_kernels.simd.memory import at, load
from ssm_kernels.simd.vector import LANES, lane_numbers, splat, total, where
from ssm_kernels.status import IMPOSSIBLE, OK, OVERFLOW, UNIDENTIFIED

_STEADY = 2.0**-52  # P has converged when a step moves it by no more than rounding does.
_STRIDE = 128  # How many times `_steady_vectors` takes between looks for a missing value.


class ScalarForm(NamedTuple):
    d: Floats
    z: Floats
    h: Floats
    c: Floats
    T: Floats
    RQR: Floats


# The rows of the filter's record, and of the smoother's output.
PREDICTED, PREDICTED_VAR, FILTERED, FILTERED_VAR, INNOVATION, INNOVATION_VAR = range(6)
SMOOTHED, SMOOTHED_VAR, R, N, U, D, CARRY, CARRY_VAR = range(8)


@inline
def _constant(form: ScalarForm) -> bool:
    return max(form.z.size, form.h.size, form.T.size, form.RQR.size) == 1


@inline
def _keep(record: Floats, t: int, values: tuple[float, ...]) -> None:
    if record.shape[1]:
        for row in range(len(values)):
            record[row, uint64(t)] = values[row]


@inline
def _steady_vectors(
    y: Floats, t: int, a: float, z: float, d: float, L: float, TK: float, c: float
) -> tuple[int, float, float]:
    """The steady recursion a = L a + c + T K (y - d), for eight times at once: each lane moves eight steps.

    It stops up to a stride short of a missing value or the end. Returns the time, a there, and the sum of v^2.
    """
    if t + _STRIDE + LANES > y.size:
        return t, a, 0.0
    means, squares, leap, first, intercept = splat(a), 0.0, 1.0, a, 0.0
    for j in range(LANES):
        means = where(lane_numbers() == j, a, means)
        a, leap, intercept = L * a + (c + TK * (y[t + j] - d)), leap * L, L * intercept + c
    while t + _STRIDE + LANES <= y.size:
        sums = splat(0.0)
        for s in range(t, t + _STRIDE, LANES):
            push = load(y, s) - d
            v = push - z * means
            for j in range(1, LANES):
                push = L * push + (load(y, s + j) - d)
            means, sums = leap * means + (TK * push + intercept), sums + v * v
        if math.isnan(total(sums + means)):
            break
        t, squares, first = t + _STRIDE, squares + total(sums), total(where(lane_numbers() == 0, means, 0.0))
    return t, first, squares


@inline
def _steady_state(
    y: Floats, form: ScalarForm, t: int, a: float, P: float, P_now: float, F: float, record: Floats
) -> tuple[int, float, float]:
    """Go on from time t with P, P|t and F fixed, until a missing value. Returns the time, a, and the sum of v^2."""
    z, T = form.z[0], form.T[0]
    K, squares = P * z / F, 0.0
    L, TK = T * (form.h[0] / F), T * K
    if record.shape[1] == 0 and form.d.size == form.c.size == 1:
        t, a, squares = _steady_vectors(y, t, a, z, form.d[0], L, TK, form.c[0])
    while t < y.size and not math.isnan(y[t]):
        centred = y[t] - at(form.d, t)
        v = centred - z * a
        squares += v * v
        _keep(record, t, (a, P, a + K * v, P_now, v, F))
        a = L * a + (at(form.c, t) + TK * centred)
        t += 1
    return t, a, squares


@kernel
def scalar_filter(
    y: Floats, form: ScalarForm, a: float, P: float, record: Floats
) -> tuple[int, int, float, float, int]:
    """Filter y, shape (n,), from N(a, P), into `record`, shape (6, n or 0).

        v = y - d - z a     F = z^2 P + h     a|t = a + P z v / F     P|t = P h / F

    Once P stops changing, only the mean is updated until the next missing value.
    Returns the status, the time of a failure, the log-likelihood, the sum of v^2 / F and its length.
    """
    n = y.size
    constant = _constant(form)
    product, logs, squares, count, t = 1.0, 0.0, 0.0, 0, 0
    log_P_inf, lost = 0.0, False  # The diffuse part of P, and whether T = 0 has erased it before it was observed.
    while t < n:
        z, h, T, d = at(form.z, t), at(form.h, t), at(form.T, t), at(form.d, t)
        v, F = y[t] - d - z * a, (z * z * P if z != 0.0 else 0.0) + h
        a_now, P_now, regular = a, P, False
        if math.isnan(v):
            pass
        elif F == 0.0:
            if contradicts(v, abs(y[t]) + abs(d) + abs(z * at(form.c, t))):
                return IMPOSSIBLE, t, 0.0, 0.0, 0
        elif math.isinf(F):
            a_now, P_now, v = (y[t] - d) / z, h / (z * z), math.nan
            logs += LOG_2PI + log_P_inf + 2.0 * math.log(abs(z))
        else:
            if z != 0.0:
                a_now, P_now, regular = a + P * z / F * v, P * (h / F), True
            product, logs = multiply(product, logs, F)
            squares += v * v / F
            count += 1
        _keep(record, t, (a, P, a_now, P_now, v, F))
        if math.isinf(P_now):
            lost |= T == 0.0
            log_P_inf += 2.0 * math.log(abs(T))  # The flat prior is on the first state, not on this one.
        P_next = (T * T * P_now if T != 0.0 else 0.0) + at(form.RQR, t)
        a = at(form.c, t) + T * a_now
        if not abs(a) + squares + (P_next if P_now < math.inf else 0.0) < math.inf:
            return OVERFLOW, t, 0.0, 0.0, 0
        t += 1
        if constant and regular and abs(P_next - P) <= _STEADY * P:
            start = t
            t, a, sum_of_squares = _steady_state(y, form, t, a, P, P_now, F, record)
            logs += (t - start) * math.log(abs(F))
            squares += sum_of_squares / F
            count += t - start
        P = P_next
    if not squares < math.inf:
        return OVERFLOW, n - 1, 0.0, 0.0, 0
    loglik = -0.5 * (count * LOG_2PI + logs + math.log(product) + squares)
    return UNIDENTIFIED if lost or math.isinf(P) else OK, n, loglik, squares, count


@kernel
def scalar_smoother(y: Floats, form: ScalarForm, record: Floats, out: Floats) -> tuple[float, float]:
    """Smooth from the filter's record into columns 1 to n of `out`, shape (8, n + 1). Returns r_0, N_0.

        state ~ N(a|t + P|t T r_t, P|t - (P|t T)^2 N_t)        u = v / F - K T r_t
        r_{t-1} = z v / F + L r_t     N_{t-1} = z^2 / F + L^2 N_t     D = 1 / F + (K T)^2 N_t

    with K = P z / F and L = T h / F. Before the first observation a diffuse state is run backwards.
    The last two rows give the regression of each state on the next, given y: its slope and its variance.
    """
    r = N_t = mean = var = 0.0
    t, constant = y.size - 1, _constant(form)
    while t >= 0:
        z, T, F = at(form.z, t), at(form.T, t), record[INNOVATION_VAR, t]
        P_now, regular = record[FILTERED_VAR, t], not math.isnan(y[t]) and 0.0 < abs(F) < math.inf
        precision, KT, L = 0.0, 0.0, T
        if regular:
            precision = 1.0 / F
            KT, L = record[PREDICTED_VAR, t] * z * precision * T if z != 0.0 else 0.0, T * at(form.h, t) * precision
        elif math.isinf(F) and not math.isnan(y[t]):
            KT, L = T / z, 0.0
        carry, rest = 0.0, P_now
        if t + 1 < y.size and P_now > 0.0 and T != 0.0:
            share = 1.0 / (T * T + at(form.RQR, t) / P_now)  # P|t / P_{t+1}, finite even if they are not.
            carry, rest = T * share, at(form.RQR, t) * share
        steady = constant and regular and t + 1 < y.size
        while True:  # In the steady state, all of the above holds for the time before too.
            if math.isinf(P_now):
                mean, var = (mean - at(form.c, t)) / T, (var + at(form.RQR, t)) / (T * T)
            else:
                mean, var = record[FILTERED, t] + P_now * T * r, max(P_now - P_now * T * N_t * P_now * T, 0.0)
            scaled = record[INNOVATION, t] * precision if regular else 0.0
            _keep(out, t + 1, (mean, var, r, N_t, scaled - KT * r, precision + KT * KT * N_t, carry, rest))
            r, N_t, t = z * scaled + L * r, z * z * precision + L * L * N_t, t - 1
            if not (steady and t >= 0 and record[FILTERED_VAR, t] == P_now and record[INNOVATION_VAR, t] == F):
                break
            if math.isnan(y[t]):
                break
    return r, N_t

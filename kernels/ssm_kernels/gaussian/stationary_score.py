"""The log-likelihood of a stationary system and its slope in every array, for eight systems as the lanes of a vector.

    y_t = D x_t + Z alpha_t + eps_t             eps_t ~ N(0, diag(h))
    alpha_t+1 = C x_t + T alpha_t + xi_t        xi_t ~ N(0, V)

alpha_1 has the stationary distribution, with x held at x_1. The filter takes the values one at a time (Durbin and
Koopman, section 6.4). The slopes come from running its statements backwards, each by the chain rule; `in_u` is the
slope in u. The variances do not depend on y: once they have settled, one set of gains serves every time that follows
with the same gaps, and gathers the slopes of all those times.

Every array of numbers but y and x has a last axis for the lanes, which the shapes below leave out.
"""

import math
from typing import NamedTuple

from numba import uint64

from ssm_kernels.compile import Flags, Floats, Ints, inline, large_kernel
from ssm_kernels.simd.elementary import log
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import Vec, absolute, any_lane, splat, where

DOUBLINGS = 42  # The stationary variance sums up to 2 to this power of terms.
_SETTLED, _ROUNDING = 1e-13, 2e-16  # A change in P_t that counts as none: as a share of itself, and of P_1.
_LOG_2PI = math.log(2 * math.pi)


class Arrays(NamedTuple):
    """A system, or the slopes in one."""

    Z: Floats  # (p, m)
    T: Floats  # (m, m)
    V: Floats  # (m, m)
    h: Floats  # (p,)
    D: Floats  # (p, r)
    C: Floats  # (m, r), or (m, 0) if it is zero.


class Rows(NamedTuple):
    """The entries of a matrix that may not be zero: row i has those in columns[begins[i] : begins[i + 1]]."""

    begins: Ints
    columns: Ints


class Shape(NamedTuple):
    Z: Rows
    T: Rows
    transposed: Rows  # Of T.
    dense: Rows
    Z_varies: bool  # Whether the slopes in Z are wanted,
    T_rows: int  # and in how many of the first rows of T.


class Data(NamedTuple):
    y: Floats  # (n, p), NaN where missing.
    x: Floats  # (n, r)
    repeats: Flags  # (n,): whether a time has the same gaps as the one before.


class Trace(NamedTuple):
    """What the backward pass needs. A step is a time at which the variances were worked out."""

    step: Ints  # (n,): the one that serves each time.
    K: Floats  # (steps, p, m): the gains P z / F,
    precision: Floats  # (steps, p): 1 / F,
    P: Floats  # (steps, m, m): and the filtered variance.
    a: Floats  # (n, m): the filtered mean,
    v: Floats  # (n, p): and the innovations.
    powers: Floats  # (DOUBLINGS + 1, m, m): T, T^2, T^4, ...


class Work(NamedTuple):
    squares: Floats  # (5, m, m)
    vectors: Floats  # (5, m)
    in_K: Floats  # (p, m)
    in_F: Floats  # (p,)


@inline
def _add(out: Floats, factor: Vec, x: Floats) -> None:
    """out += factor x, for vectors."""
    for j in range(out.shape[0]):
        store(out[j], 0, load(out[j], 0) + factor * load(x[j], 0))


@inline
def _add_one(out: Floats, value: Vec) -> None:
    store(out, 0, load(out, 0) + value)


@inline
def _copy(out: Floats, x: Floats) -> None:
    for j in range(out.shape[0]):
        store(out[j], 0, load(x[j], 0))


@inline
def _clear(out: Floats) -> None:
    for j in range(out.shape[0]):
        store(out[j], 0, splat(0.0))


@inline
def _dot(x: Floats, y: Floats) -> Vec:
    total = splat(0.0)
    for j in range(x.shape[0]):
        total += load(x[j], 0) * load(y[j], 0)
    return total


@inline
def _row_times(A: Floats, rows: Rows, i: int, x: Floats) -> Vec:
    """Entry i of A x."""
    total = splat(0.0)
    for entry in range(rows.begins[i], rows.begins[i + 1]):
        j = uint64(rows.columns[uint64(entry)])
        total += load(A[i, j], 0) * load(x[j], 0)
    return total


@inline
def _effect(row: Floats, x: Floats) -> Vec:
    """A row of D or C, times the regressors."""
    total = splat(0.0)
    for j in range(row.shape[0]):
        total += load(row[j], 0) * x[j]
    return total


@inline
def _transpose(A: Floats, out: Floats) -> None:
    for i in range(A.shape[0]):
        for j in range(A.shape[0]):
            store(out[j, i], 0, load(A[i, j], 0))


@inline
def _sandwich(A: Floats, rows: Rows, S: Floats, half: Floats, out: Floats, base: Floats, weight: float) -> None:
    """out = weight base + A S A' for symmetric S, by way of half = A S. `out` may be S or `base`."""
    m = S.shape[0]
    for i in range(m):
        for j in range(m):
            store(half[i, j], 0, _row_times(A, rows, i, S[j]))
    for i in range(m):
        for j in range(i + 1):
            value = weight * load(base[i, j], 0) + _row_times(A, rows, i, half[j])
            store(out[i, j], 0, value)
            store(out[j, i], 0, value)


@inline
def _double(power: Floats, dense: Rows, P: Floats, a: Floats, half: Floats, spare: Floats) -> None:
    """From the first N terms of sum T^j V T'^j and of sum T^j c to the first 2 N, given T^N."""
    _sandwich(power, dense, P, half, P, P, 1.0)
    for i in range(a.shape[0]):
        store(spare[i], 0, _dot(power[i], a))
    _add(a, splat(1.0), spare)


@inline
def _start(system: Arrays, shape: Shape, x: Floats, powers: Floats, work: Work) -> tuple[int, Vec]:
    """Put P_1 and a_1 in squares[4] and vectors[4]. Returns the doublings, and NaN in lanes that are not stationary."""
    P, a, m = work.squares[4], work.vectors[4], system.T.shape[0]
    for i in range(m):
        _copy(P[i], system.V[i])
        _copy(powers[0, i], system.T[i])
        store(a[i], 0, _effect(system.C[i], x))
    doublings, size = 0, splat(1.0)
    while doublings < DOUBLINGS and any_lane((size > 1e-40) & (size < 1e200)):
        power, following, size = powers[doublings], powers[doublings + 1], splat(0.0)
        _double(power, shape.dense, P, a, work.squares[1], work.vectors[1])
        _transpose(power, work.squares[1])
        for i in range(m):
            for j in range(m):
                value = _dot(power[i], work.squares[1, j])
                store(following[i, j], 0, where(absolute(value) < 1e-100, 0.0, value))  # Subnormal numbers are slow.
                size += value * value
        doublings += 1
    return doublings, where(size <= 1e-40, splat(0.0), math.nan)


@inline
def _update_variance(
    system: Arrays, shape: Shape, y: Floats, P: Floats, K: Floats, precision: Floats, M: Floats
) -> Vec:
    """For each value, M = P z, F = z' M + h, K = M / F and P -= K M'. Returns the sum of log(2 pi F)."""
    logs = splat(0.0)
    for i in range(y.size):
        if math.isnan(y[i]):
            continue
        for j in range(M.shape[0]):
            store(M[j], 0, _row_times(system.Z, shape.Z, i, P[j]))
        F = _row_times(system.Z, shape.Z, i, M) + load(system.h[i], 0)
        inverse = 1.0 / F
        store(precision[i], 0, inverse)
        for j in range(M.shape[0]):
            gain = load(M[j], 0) * inverse
            store(K[i, j], 0, gain)
            _add(P[j], 0.0 - gain, M)
        logs += where(F > 0.0, log(F) + _LOG_2PI, math.nan)
    return logs


@inline
def _settled(P: Floats, before: Floats, P1: Floats) -> bool:
    for i in range(P.shape[0]):
        row = _SETTLED * absolute(load(P[i, i], 0)) + _ROUNDING * load(P1[i, i], 0)
        for j in range(i + 1):
            column = _SETTLED * absolute(load(P[j, j], 0)) + _ROUNDING * load(P1[j, j], 0)
            change = load(P[i, j], 0) - load(before[i, j], 0)
            if any_lane(change * change > row * column):
                return False
    return True


@inline
def _forward(system: Arrays, shape: Shape, data: Data, trace: Trace, work: Work, out: Floats) -> bool:
    """Add the log-likelihood to `out`. Returns False if the trace has too few steps."""
    P, half, before, P1 = work.squares[0], work.squares[1], work.squares[2], work.squares[4]
    a, m = work.vectors[0], system.T.shape[0]
    for i in range(m):
        _copy(P[i], P1[i])
    _copy(a, work.vectors[4])
    step, settled, logs, total = -1, 0, splat(0.0), splat(0.0)
    for t in range(data.y.shape[0]):
        y, x = data.y[t], data.x[t]
        if settled < 2 or not data.repeats[t]:
            step += 1
            if step == trace.P.shape[0]:
                return False
            filtered = trace.P[step]
            for i in range(m):
                _copy(filtered[i], P[i])
                _copy(before[i], P[i])
            logs = _update_variance(system, shape, y, filtered, trace.K[step], trace.precision[step], work.vectors[1])
            _sandwich(system.T, shape.T, filtered, half, P, system.V, 1.0)
            settled = settled + 1 if data.repeats[t] and _settled(P, before, P1) else 0
        trace.step[t], squares = step, logs
        for i in range(y.size):
            if not math.isnan(y[i]):
                v = y[i] - _effect(system.D[i], x) - _row_times(system.Z, shape.Z, i, a)
                store(trace.v[t, i], 0, v)
                _add(a, v, trace.K[step, i])
                squares += v * v * load(trace.precision[step, i], 0)
        total += squares
        _copy(trace.a[t], a)
        for i in range(m):
            store(a[i], 0, _row_times(system.T, shape.T, i, trace.a[t]) + _effect(system.C[i], x))
    _add_one(out, -0.5 * total)
    return True


@inline
def _back_through_mean(
    system: Arrays, shape: Shape, data: Data, t: int, trace: Trace, work: Work, slopes: Arrays
) -> None:
    """From the slope in a_t+1, which is vectors[0], to that in a_t."""
    y, x, a, step = data.y[t], data.x[t], trace.a[t], trace.step[t]
    in_a, later, transposed = work.vectors[0], work.vectors[1], work.squares[3]
    _copy(later, in_a)
    for i in range(shape.T_rows):
        _add(slopes.T[i], load(later[i], 0), a)
    for i in range(a.shape[0]):
        for j in range(slopes.C.shape[1]):
            _add_one(slopes.C[i, j], load(later[i], 0) * x[j])
        store(in_a[i], 0, _row_times(transposed, shape.transposed, i, later))
    for i in range(y.size - 1, -1, -1):
        if math.isnan(y[i]):
            continue
        K, v, precision = trace.K[step, i], load(trace.v[t, i], 0), load(trace.precision[step, i], 0)
        scaled = v * precision
        in_prediction = scaled - _dot(in_a, K)  # Of this value, which is y - v.
        _add(work.in_K[i], v, in_a)
        _add_one(work.in_F[i], 0.5 * (scaled * scaled - precision))
        for entry in range(shape.Z.begins[i], shape.Z.begins[i + 1]):
            j = uint64(shape.Z.columns[uint64(entry)])
            _add_one(in_a[j], in_prediction * load(system.Z[i, j], 0))
        for j in range(x.size):
            _add_one(slopes.D[i, j], in_prediction * x[j])
        if shape.Z_varies:
            _add(a, 0.0 - v, K)  # As it was before this value.
            _add(slopes.Z[i], in_prediction, a)


@inline
def _back_through_prediction(shape: Shape, P: Floats, work: Work, slopes: Arrays) -> None:
    """From the slope in T P T' + V, which is squares[0], to that in P."""
    in_P, half, transposed = work.squares[0], work.squares[1], work.squares[3]
    for i in range(P.shape[0]):
        _add(slopes.V[i], splat(1.0), in_P[i])
    _sandwich(transposed, shape.transposed, in_P, half, in_P, in_P, 0.0)
    for i in range(shape.T_rows):
        for j in range(P.shape[0]):
            _add(slopes.T[i], 2.0 * load(half[j, i], 0), P[j])


@inline
def _back_through_update(
    system: Arrays, shape: Shape, y: Floats, step: int, trace: Trace, work: Work, slopes: Arrays
) -> None:
    """From the slope in the filtered variance to that in the predicted one, with those gathered in K and F."""
    in_P, in_M, P, m = work.squares[0], work.vectors[1], trace.P[step], system.T.shape[0]
    for i in range(y.size - 1, -1, -1):
        if math.isnan(y[i]):
            continue
        K, in_K, z, precision = trace.K[step, i], work.in_K[i], system.Z[i], load(trace.precision[step, i], 0)
        in_F = load(work.in_F[i], 0)
        for j in range(m):
            direct, through_P = load(in_K[j], 0) * precision, _dot(in_P[j], K)
            store(in_M[j], 0, direct - 2.0 * through_P)
            in_F += (through_P - direct) * load(K[j], 0)
        _add(in_M, in_F, z)
        _add_one(slopes.h[i], in_F)
        for entry in range(shape.Z.begins[i], shape.Z.begins[i + 1]):
            column = uint64(shape.Z.columns[uint64(entry)])
            for j in range(m):
                share = 0.5 * load(z[column], 0) * load(in_M[j], 0)
                _add_one(in_P[column, j], share)
                _add_one(in_P[j, column], share)
        if shape.Z_varies:
            for j in range(m):
                M = load(K[j], 0) / precision
                _add(P[j], M, K)  # As it was before this value.
                _add_one(slopes.Z[i, j], in_F * M + _dot(P[j], in_M))
        _clear(in_K)
        store(work.in_F[i], 0, splat(0.0))


@inline
def _back_through_start(shape: Shape, x: Floats, powers: Floats, work: Work, slopes: Arrays) -> None:
    """P_1 = T P_1 T' + V and a_1 = T a_1 + C x, so the slopes in V and C x solve the same equations with T'."""
    in_P, in_a = work.squares[0], work.vectors[0]
    for power in range(powers.shape[0]):
        _transpose(powers[power], work.squares[2])
        _double(work.squares[2], shape.dense, in_P, in_a, work.squares[1], work.vectors[1])
    _back_through_prediction(shape, work.squares[4], work, slopes)
    for i in range(shape.T_rows):
        _add(slopes.T[i], load(in_a[i], 0), work.vectors[4])
    for i in range(in_a.shape[0]):
        for j in range(slopes.C.shape[1]):
            _add_one(slopes.C[i, j], load(in_a[i], 0) * x[j])


@large_kernel
def stationary_score(
    system: Arrays, shape: Shape, data: Data, trace: Trace, work: Work, loglik: Floats, wanted: bool, slopes: Arrays
) -> bool:
    """Write the eight log-likelihoods, NaN where there is none. If they are `wanted`, add the slopes to `slopes`.

    The slope in V is shared equally by its two entries. Returns False if the trace has too few steps.
    """
    doublings, doubt = _start(system, shape, data.x[0], trace.powers, work)
    store(loglik, 0, doubt)
    if not _forward(system, shape, data, trace, work, loglik):
        return False
    if wanted:
        _transpose(system.T, work.squares[3])
        _clear(work.vectors[0])
        for i in range(system.T.shape[0]):
            _clear(work.squares[0, i])
        for t in range(data.y.shape[0] - 1, -1, -1):
            _back_through_mean(system, shape, data, t, trace, work, slopes)
            step = trace.step[t]
            if t == 0 or trace.step[t - 1] != step:
                _back_through_prediction(shape, trace.P[step], work, slopes)
                _back_through_update(system, shape, data.y[t], step, trace, work, slopes)
        _back_through_start(shape, data.x[0], trace.powers[:doublings], work, slopes)
    return True

"""Unconditional simulation, and the simulation smoother of Durbin and Koopman (2002)."""

import math
from typing import NamedTuple

from numba import uint64

from ssm_kernels.compile import Floats, Streams, kernel
from ssm_kernels.gaussian.rows import (
    Sparse,
    add,
    copy_rows,
    entries,
    row_times,
    scale,
    sparse_row_times,
    sparse_times,
    subtract_outer,
)
from ssm_kernels.gaussian.smoother import absorb, has_gain
from ssm_kernels.gaussian.types import Form, Trace
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.random import fill_normal
from ssm_kernels.simd.vector import LANES


@kernel
def accumulate(T: Sparse, state: Floats) -> None:
    """state[t + 1] += T_t state[t], for `state` (n, m) that holds alpha_1 and then c_t + R_t eta_t."""
    for t in range(state.shape[0] - 1):
        value = at(T.value, t)
        for j in range(state.shape[1]):
            for entry in entries(T, j):
                state[t + 1, j] += value[entry] * state[t, T.column[entry]]


@kernel
def draw_backwards(carry: Floats, sd: Floats, stream: Streams, out: Floats) -> None:
    """e_t = carry_t e_{t+1} + sd_t N(0, 1) into `out`, shape (n, L): the posterior of a single state."""
    n, width = out.shape
    for t in range(n - 1, -1, -1):
        now, later = out[t], out[min(t + 1, n - 1)]
        fill_normal(stream, now)
        for j in range(0, width, LANES):
            store(now, j, sd[t] * load(now, j) + carry[t] * load(later, j))


@kernel
def draw_chains(
    y: Floats,
    rows: Floats,
    stream: Streams,
    normals: Floats,
    state: Floats,
    signal: Floats,
    obs_noise: Floats,
    shock: Floats,
) -> None:
    """The same recursion one draw at a time, written straight into the outputs, each (draws, n).

    The shock is what takes one state to the next, eta_t = its mean + (e_{t+1} - T e_t) / R. The last shock,
    and the noise of a missing value, are free of the data.

    rows : (9, n): carry, sd, the means of the state and the shock, T / R, 1 / R, d, z and sqrt(h).
    normals : (1 or 2, n + 1 padded to pairs), scratch; two rows if y has gaps. `shock[:, -1]` is given as sqrt(Q).
    """
    n = y.size
    carry, sd, mean, shock_mean, back, forth = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]
    d, z, noise_sd, fresh = rows[6], rows[7], rows[8], normals[-1]
    for draw in range(state.shape[0]):
        for row in range(normals.shape[0]):
            fill_normal(stream, normals[row])
        errors, error, last = normals[0], 0.0, shock[draw, n - 1] * normals[0, n]
        for t in range(n):
            errors[t] *= sd[t]
        for late in range(n - 1, 0, -2):  # Two steps at once, as each must wait for the one before.
            now, before = uint64(late), uint64(late - 1)
            pushed, errors[now] = carry[before] * errors[now] + errors[before], carry[now] * error + errors[now]
            error = errors[before] = carry[before] * carry[now] * error + pushed
        if n & 1:
            errors[0] += carry[0] * error
        for t in range(n):
            shock[draw, t] = shock_mean[t] + forth[t] * errors[t + 1] - back[t] * errors[t]
        shock[draw, n - 1] = last
        for t in range(n):
            state[draw, t] = mean[t] + errors[t]
        for t in range(n):
            signal[draw, t] = d[t] + z[t] * state[draw, t]
        for t in range(n):
            obs_noise[draw, t] = noise_sd[t] * fresh[t] if math.isnan(y[t]) else y[t] - signal[draw, t]


class Sampler(NamedTuple):
    """What every draw shares. delta = its estimate + C xi, with xi standard normal when it is folded in."""

    T_transposed: Sparse
    S: Sparse  # R Q^(1/2)
    S_transposed: Sparse
    start: Floats  # (m, m): a square root of the filter's first P
    folded: int  # The time at which delta was folded in.
    augmented: Floats  # (folded, p, k): z A_t C
    A: Floats  # (folded + 1, m, k): A_t C; only the last entry if states are not drawn
    P: Floats  # (n or 0, m, m): predicted variances given delta


class Errors(NamedTuple):
    """Draws less their smoothed means, with draws along the last axis, a multiple of 16 long.

    States and shocks are not drawn if their arrays have length 0.
    """

    signal: Floats  # (n, p, L), for observed values only
    state: Floats  # (n, m, L)
    shock: Floats  # (n, r, L): Q^(-1/2) eta


@kernel
def draw_errors(
    form: Form, trace: Trace, sampler: Sampler, stream: Streams, out: Errors, scaled: Floats, scratch: Floats
) -> None:
    """Simulate a series with mean zero, smooth it with the gains of the real one, and keep the errors.

    The forward pass simulates the prediction error x = alpha - a directly, so nothing grows with t:

        v = z x + eps     x -= K v     and at the end of each time,  x = T x + R eta.

    The backward pass is that of r, and the errors are x - P r, h u - eps and eta - Q R' r.
    Scratch: `scaled` (n, p, L) for v / F, and `scratch` (5, the largest of m, r, k and 2, L).
    """
    n, p, width = scaled.shape
    m, shocks, k = sampler.start.shape[0], sampler.S_transposed.start.size - 1, sampler.A.shape[2]
    x, moved, normals, xi = scratch[0][:m], scratch[1], scratch[2], scratch[3]  # xi: minus its estimate
    u, spare = scratch[4, 0], scratch[4, 1]
    for j in range(m):
        fill_normal(stream, normals[j])
    for j in range(m):
        row_times(x[j], sampler.start[j], normals, m, width)
    for j in range(k):
        scale(xi[j], 0.0, normals[0], width)

    for t in range(n):
        if k and t == sampler.folded:
            for j in range(m):
                row_times(spare, sampler.A[-1, j], xi, k, width)
                add(x[j], 1.0, spare, width)
        if out.state.shape[0]:
            copy_rows(out.state[t], x, m, width)
        for i in range(p):
            if has_gain(trace, t, i):
                eps = out.signal[t, i]
                fill_normal(stream, eps)
                scale(eps, -math.sqrt(at(form.h, t)[i]), eps, width)
                sparse_row_times(u, form.Z, t, i, x, width)
                add(u, -1.0, eps, width)
                subtract_outer(x, trace.gain[t, i], u, m, width)
                scale(scaled[t, i], trace.precision[t, i], u, width)
                if t < sampler.folded:
                    subtract_outer(xi, sampler.augmented[t, i], scaled[t, i], k, width)
        eta = out.shock[t] if out.shock.shape[0] else normals
        for j in range(shocks):
            fill_normal(stream, eta[j])
        sparse_times(moved, form.T, t, x, width)
        sparse_times(x, sampler.S, t, eta, width)
        for j in range(m):
            add(x[j], 1.0, moved[j], width)

    r = x
    for j in range(m):
        scale(r[j], 0.0, normals[0], width)
    for t in range(n - 1, -1, -1):
        if out.shock.shape[0]:
            sparse_times(moved, sampler.S_transposed, t, r, width)
            for j in range(shocks):
                add(out.shock[t, j], -1.0, moved[j], width)
        sparse_times(moved, sampler.T_transposed, t, r, width)
        copy_rows(r, moved, m, width)
        for i in range(p - 1, -1, -1):
            if has_gain(trace, t, i):
                if t < sampler.folded:
                    row_times(spare, sampler.augmented[t, i], xi, k, width)
                    add(scaled[t, i], trace.precision[t, i], spare, width)
                absorb(r, scaled[t, i], form.Z, t, i, trace.gain[t, i], spare)
                add(out.signal[t, i], at(form.h, t)[i], scaled[t, i], width)
        if out.state.shape[0]:
            for j in range(m):
                row_times(spare, sampler.P[t, j], r, m, width)
                add(out.state[t, j], -1.0, spare, width)
                if t < sampler.folded:
                    row_times(spare, sampler.A[t, j], xi, k, width)
                    add(out.state[t, j], 1.0, spare, width)
        if k and t == sampler.folded:
            for j in range(m):
                subtract_outer(xi, sampler.A[-1, j], r[j], k, width)

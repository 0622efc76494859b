"""The steady state: once P stops changing, only the mean is updated, until the next missing value."""

import math

from numba import uint64

from ssm_kernels.compile import Floats, inline, large_kernel, on_demand
from ssm_kernels.gaussian.rows import add, combination, copy, copy_rows, dot, entries, row_times, sparse_row_dot
from ssm_kernels.gaussian.types import Belief, Form, Snapshots, Steady, Trace
from ssm_kernels.simd.memory import at, load, load_rest, opaque, store
from ssm_kernels.simd.vector import LANES, Vec, splat, total


@inline
def _complete(row: Floats) -> bool:
    gaps = 0
    for i in range(row.size):
        gaps += math.isnan(row[i])
    return gaps == 0


@inline
def keep(out: Snapshots, t: int, a: Floats, P: Floats) -> None:
    t -= out.first
    if 0 <= t < out.mean.shape[0]:
        m = out.mean.shape[1]
        copy(out.mean[t], a, m)
        copy_rows(out.cov[t], P, m, m)


@inline
def unpack(form: Form, belief: Belief, steady: Steady) -> None:
    """Write as padded rows the mean and c, in `steady.rows`; Z; and the transpose of T, in `steady.earlier`."""
    (p, size), m = steady.Z.shape, belief.X.shape[0]
    for j in range(m):
        steady.rows[0, j], steady.rows[1, j] = belief.X[j, 0], form.c[0, j]
        for start in range(0, size, LANES):
            store(steady.earlier[j], start, splat(0.0))
    for j in range(m):
        for entry in entries(form.T, j):
            steady.earlier[form.T.column[entry], j] = form.T.value[0, entry]
    for i in range(p):
        for entry in entries(form.Z, i):
            steady.Z[i, form.Z.column[entry]] = form.Z.value[0, entry]


@inline
def repack(belief: Belief, steady: Steady) -> None:
    """Hand the mean back to the full filter."""
    m = belief.X.shape[0]
    for j in range(m):
        belief.X[j, 0] = steady.rows[0, j]
    copy_rows(steady.earlier, belief.P, m, belief.P.shape[1])


@inline
def transition(out: Floats, form: Form, steady: Steady, x: Floats) -> None:
    """out = T x, in whole vectors or entry by entry, whichever is cheaper."""
    m, size = form.T.start.size - 1, x.size
    if m * size < 2 * LANES * form.T.start[m]:
        row_times(out, x, steady.earlier, m, size)
    else:
        for j in range(m):
            out[j] = sparse_row_dot(form.T, 0, j, x)


@inline
def _group(steady: Steady, joint: Floats, m: int) -> None:
    """Prepare to take the series in blocks of eight, by running the update on each unit vector e.

    A block gets the rows -Z' (m), C' (8) and 1 / F. `joint` (p, M) gets the change in the mean for each e.
    """
    p, size = steady.Z.shape
    for k in range(p):
        block, lane = steady.blocks[k // LANES], k % LANES
        for j in range(m):
            block[j, lane] = -steady.Z[k, j]
        block[m + lane, lane], block[m + LANES, lane] = 1.0, 1.0 / steady.F[k]
        copy(joint[k], steady.gain[k], size)
        for i in range(k + 1, min(k - lane + LANES, p)):
            v = block[m + lane, i % LANES] = -dot(steady.Z[i], joint[k], size)
            add(joint[k], v, steady.gain[i], size)


@inline
def _eight(x: Floats, matrix: Floats, first: int, j: int) -> Vec:
    """x' matrix[first : first + 8, j : j + 8], with no loop left in the compiled code."""
    even = odd = splat(0.0)
    for i in range(0, LANES, 2):
        even += x[i] * load(matrix[uint64(first + i)], j)
        odd += x[i + 1] * load(matrix[uint64(first + i + 1)], j)
    return even + odd


@on_demand
@large_kernel
def run_steady_state(
    t: int,
    y: Floats,
    form: Form,
    belief: Belief,
    steady: Steady,
    trace: Trace,
    predicted: Snapshots,
    filtered: Snapshots,
) -> tuple[int, float, float]:
    """Go on from time t with the gains of the step before, eight series at a time:

        e = y - d - Z a     v = C e     a += K C e

    where C turns the errors of a block, all from one mean, into the innovations of one value after another.
    Returns where it stopped, the sum of log F and the sum of v^2 / F.
    """
    (n, p), m, size = y.shape, belief.X.shape[0], belief.P.shape[1]
    a, c, moved, e, joint = steady.rows[0], steady.rows[1], steady.rows[2], steady.rows[3], steady.rows[4:]
    unpack(form, belief, steady)
    _group(steady, joint, m)
    start, squares = t, splat(0.0)
    while t < n and _complete(y[t]):
        keep(predicted, t, a, belief.P)
        row, d = y[t], at(form.d, t)
        for first in range(0, p, LANES):
            block, count = steady.blocks[uint64(first >> 3)], min(LANES, p - first)
            store(e, 0, load_rest(row, first) - load_rest(d, first) + combination(a, block, m, 0))
            j = 0
            while j < size:
                store(a, j, load(a, j) + _eight(e, joint, first, j))
                j = opaque(j + LANES)
            v = _eight(e, block, m, 0)
            squares += v * v * load(block[uint64(m + LANES)], 0)
            if trace.innovation.shape[0]:
                store(e, 0, v)
                copy(trace.innovation[t][first:], e, count)
        if trace.innovation.shape[0]:
            copy(trace.variance[t], steady.F, p)
        if trace.gain.shape[0]:
            copy_rows(trace.gain[t], steady.gain, p, size)
            for i in range(p):
                trace.precision[t, i] = 1.0 / steady.F[i]
            trace.repeats[t] = True
        keep(filtered, t, a, steady.filtered)
        transition(moved, form, steady, a)
        if form.c.shape[0] > 1:
            copy(c, form.c[t], m)
        for j in range(0, size, LANES):
            store(a, j, load(moved, j) + load(c, j))
        t += 1
    repack(belief, steady)
    logs = 0.0
    for i in range(p):
        logs += (t - start) * math.log(abs(steady.F[i]))
    return t, logs, total(squares)

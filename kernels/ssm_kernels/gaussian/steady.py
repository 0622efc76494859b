"""The steady state: once P stops changing, only the mean is updated, until the next missing value."""

import math

from ssm_kernels.compile import Floats, inline
from ssm_kernels.gaussian.rows import add, copy, copy_rows, dot, entries, row_times, scale, sparse_row_dot
from ssm_kernels.gaussian.types import Belief, Form, Snapshots, Steady, Trace
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES

LOOK_EVERY = 8  # Steps. A change must be small over all of them, and then over one.
_UNCHANGED = 1e-13


@inline
def unchanged(P: Floats, earlier: Floats, m: int) -> bool:
    """Whether P equals `earlier` but for rounding. It then replaces `earlier`."""
    same = True
    for i in range(m):
        for j in range(i + 1):
            if not abs(P[i, j] - earlier[i, j]) <= _UNCHANGED * math.sqrt(abs(P[i, i])) * math.sqrt(abs(P[j, j])):
                same = False
        if not same:
            break
    copy_rows(earlier, P, m, P.shape[1])
    return same


@inline
def _complete(row: Floats) -> bool:
    gaps = 0
    for i in range(row.size):
        gaps += math.isnan(row[i])
    return gaps == 0


@inline
def _keep(out: Snapshots, t: int, a: Floats, P: Floats) -> None:
    t -= out.first
    if 0 <= t < out.mean.shape[0]:
        m = out.mean.shape[1]
        copy(out.mean[t], a, m)
        copy_rows(out.cov[t], P, m, m)


@inline
def coast(
    t: int,
    y: Floats,
    form: Form,
    belief: Belief,
    steady: Steady,
    rows: Floats,
    trace: Trace,
    predicted: Snapshots,
    filtered: Snapshots,
) -> tuple[int, float]:
    """Go on from time t with the gains of the step before. Returns where it stopped, and the sum of v^2 / F."""
    (n, p), m, size = y.shape, belief.X.shape[0], belief.P.shape[1]
    a, moved, intercept, transposed, squares = rows[0], rows[1], rows[2], steady.earlier, 0.0
    dense = m * size < 2 * LANES * form.T.start[m]  # Whether T is cheaper in whole vectors than entry by entry.
    for j in range(size):
        a[j], moved[j], intercept[j] = belief.X[j, 0] if j < m else 0.0, 0.0, form.c[0, j] if j < m else 0.0
        scale(transposed[j], 0.0, steady.gain[0], size)
    for j in range(m):
        for entry in entries(form.T, j):
            transposed[form.T.column[entry], j] = form.T.value[0, entry]
    for i in range(p):
        for entry in entries(form.Z, i):
            steady.Z[i, form.Z.column[entry]] = form.Z.value[0, entry]
    while t < n and _complete(y[t]):
        _keep(predicted, t, a, belief.P)
        d = at(form.d, t)
        for i in range(p):
            v = y[t, i] - d[i] - dot(steady.Z[i], a, size)
            add(a, v, steady.gain[i], size)
            squares += v * v / steady.F[i]
            if trace.innovation.shape[0]:
                trace.innovation[t, i], trace.variance[t, i] = v, steady.F[i]
            if trace.gain.shape[0]:
                copy(trace.gain[t, i], steady.gain[i], size)
                trace.precision[t, i], trace.repeats[t] = 1.0 / steady.F[i], True
        _keep(filtered, t, a, steady.filtered)
        if dense:
            row_times(moved, a, transposed, m, size)
        else:
            for j in range(m):
                moved[j] = sparse_row_dot(form.T, 0, j, a)
        if form.c.shape[0] > 1:
            copy(intercept, form.c[t], m)
        for j in range(0, size, LANES):
            store(a, j, load(moved, j) + load(intercept, j))
        t += 1
    for j in range(m):
        belief.X[j, 0] = a[j]
    copy_rows(steady.earlier, belief.P, m, size)
    return t, squares

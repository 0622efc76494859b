"""The two recursions behind the weights of the data in smoothed means. Each of L lanes follows a mean of its own."""

from ssm_kernels.compile import Floats, kernel
from ssm_kernels.gaussian.rows import Sparse, add, scale, sparse_row_times, sparse_times, subtract_outer
from ssm_kernels.gaussian.smoother import absorb, has_gain
from ssm_kernels.gaussian.types import Form, Trace
from ssm_kernels.simd.memory import at


@kernel
def sum_backwards(
    first: int, stop: int, Z: Sparse, T_transposed: Sparse, trace: Trace, all_r: Floats, u: Floats, scratch: Floats
) -> None:
    """From time `stop` back to `first`: r = T' r; for each value, last first, u -= K' r and r += z' u; and then r
    gains what that time's row of `all_r` was given, and is left there.

    u : (n, p, L), given as v / F.  all_r : (n + 1, m, L).  scratch : (2, m, L).
    """
    (m, width), r, spare = all_r.shape[1:], scratch[0], scratch[1, 0]
    for t in range(stop - 1, first - 1, -1):
        sparse_times(r, T_transposed, t, all_r[t + 1], width)
        for i in range(u.shape[1] - 1, -1, -1):
            if has_gain(trace, t, i):
                absorb(r, u[t, i], Z, t, i, trace.gain[t, i], spare)
        for j in range(m):
            add(all_r[t, j], 1.0, r[j], width)


@kernel
def filter_forwards(
    first: int, stop: int, form: Form, trace: Trace, all_r: Floats, u: Floats, a: Floats, scaled: Floats, moved: Floats
) -> None:
    """Filter data that is all zeros, from time `first` to `stop`, where the disturbances have the means h u and
    Q R' r. For each value v = -(z a + h u) and a += K v, and then a = T a + R Q R' r.

    all_r : (n + 1, m, L).  u : (n, p, L).  a : (m, L).  scaled : (n, p, L), gets v / F.  moved : (m, L), scratch.
    """
    m, width = a.shape
    for t in range(first, stop):
        for i in range(u.shape[1]):
            if has_gain(trace, t, i):
                prediction = scaled[t, i]
                sparse_row_times(prediction, form.Z, t, i, a, width)
                add(prediction, at(form.h, t)[i], u[t, i], width)
                subtract_outer(a, trace.gain[t, i], prediction, m, width)
                scale(scaled[t, i], -trace.precision[t, i], prediction, width)
        sparse_times(moved, form.T, t, a, width)
        sparse_times(a, form.RQR, t, all_r[t + 1], width)
        for j in range(m):
            add(a[j], 1.0, moved[j], width)

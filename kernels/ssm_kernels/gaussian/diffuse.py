"""The exact diffuse start: alpha_1 = a1 + A delta + N(0, P1), with a flat prior on delta.

The filter runs given delta, and carries the state's dependence on it as extra columns beside the mean
(de Jong 1991). Each innovation is then one row of a weighted regression on delta, which Gentleman's
(1973) rotations solve as the rows arrive. When the estimate is well conditioned it is folded into the
state, and the ordinary filter goes on. This is the same limit as Durbin and Koopman's exact initial
filter, but it stays accurate when the first observations are nearly collinear.
"""

from ssm_kernels.compile import Floats, inline, on_demand
from ssm_kernels.gaussian.rows import add, copy_rows, dot, entries, whole
from ssm_kernels.gaussian.types import Belief, Form, Scratch
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES, splat

_WELL_CONDITIONED = 1e4  # Folding delta in may cost F at most this factor in relative accuracy.


@inline
def regress(belief: Belief, row: Floats, F: float, seen: int) -> float:
    """Add the equation row (delta, 1) ~ N(0, F) to the regression on the first `seen` elements.

    What they cannot explain is left in `row`. Returns its variance.
    """
    U, D = belief.U, belief.D
    for j in range(seen):
        x, row[j] = row[j], 0.0
        wider = F + x * x * D[j]
        keep, take = F / wider, x * D[j] / wider
        for start in range(j & -LANES, U.shape[1], LANES):
            old, new = load(U[j], start), load(row, start)
            store(U[j], start, keep * old + take * new)
            store(row, start, new - x * old)
        D[j] *= keep
        F = wider
    return F


@inline
def reveal(belief: Belief, row: Floats, F: float, seen: int) -> float:
    """The diffuse step: what `regress` left of the equation determines element `seen` of delta. Returns F_inf."""
    k, x = belief.reveals.size, row[seen]
    belief.U[seen, k], belief.D[seen] = row[k] / x, F / (x * x)
    return x * x


@on_demand
def fold_in(form: Form, t: int, belief: Belief, scratch: Scratch) -> bool:
    """Integrate delta out, X = B[:, k] and P += B D B', unless that would cost accuracy."""
    X, P, U, D, B, reveals = belief
    k, m, width = reveals.size, X.shape[0], X.shape[1]
    copy_rows(B, X, m, width)
    for i in range(m):
        for j in range(k):
            add(B[i], -B[i, j], U[j], width)
        for j in range(0, width, LANES):
            store(scratch.columns[i], j, load(B[i], j) * load(D, j))
    Z = at(form.Z.value, t)
    for i in range(form.Z.start.size - 1):
        F, size = at(form.h, t)[i], 0.0
        for entry in entries(form.Z, i):
            j = form.Z.column[entry]
            size += form.peak[entry] ** 2 * dot(scratch.columns[j], B[j], width)
            for other in entries(form.Z, i):
                F += Z[entry] * Z[other] * P[j, form.Z.column[other]]
        if not size <= _WELL_CONDITIONED * F:
            return False
    for i in range(m):
        for j in range(i + 1):
            P[i, j] = P[j, i] = P[i, j] + dot(scratch.columns[i], B[j], whole(k))
        store(X[i], 0, splat(0.0))
        X[i, 0] = B[i, k]
    return True

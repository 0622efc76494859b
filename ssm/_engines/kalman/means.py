"""The means of the states from the filter's gains, at a cost of order m a time."""

import numpy as np

from ssm._core.buffers import aligned, padded, paged
from ssm._core.matrices import Matrices, sparse, times
from ssm._engines.kalman.forward import Forward
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.means import smooth_means, sum_innovations
from ssm_kernels.simd.vector import LANES


def smoothed_means(system: Matrices, run: Forward) -> tuple[Floats, Floats]:
    """Of the states, (n, m); and r_0 to r_n. Before delta was folded in, the recursions run given its estimate."""
    (n, p), m, k, trace = run.y.shape, len(system.a1), run.k, run.trace
    mean, r, u = paged(n, m), paged(n + 1, m), np.empty((n, p))
    estimate: Floats = np.ones(1)
    fixed = run.form.Z, sparse(system.T.mT), _if_small(system.T), trace, r, u
    r[n] = 0.0
    sum_innovations(run.folded, n, trace.innovation, *fixed, aligned(p + 2, padded(m)))
    if k:
        estimate, C, A = run.delta()
        estimate = estimate + C @ (A.T @ r[run.folded])
        v = -(trace.augmented[: run.folded, :, : k + 1] @ estimate)
        sum_innovations(0, run.folded, v, *fixed, aligned(p + 2, padded(m)))
    mean[0] = run.origin @ estimate + run.start @ r[0]
    dense = _if_small(system.T.mT), _if_small(system.state_noise())
    smooth_means(0, run.y, run.form, *dense, trace, r, u, mean, aligned(p + 4, padded(m)))
    return mean, r


def filtered_means(system: Matrices, run: Forward, first: int) -> tuple[Floats, Floats]:
    """The predicted and the filtered means from time `first` on, by when delta has been folded in."""
    (n, p), m, folded = run.y.shape, len(system.a1), run.folded
    start, filtered = run.belief.B[:, run.k] if run.k else system.a1, np.empty((n, m))
    filtered[folded] = start
    fixed = run.y, run.form, _if_small(system.T.mT), np.empty((0, padded(m))), run.trace
    smooth_means(folded, *fixed, np.zeros((1, m)), np.zeros((n, p)), filtered, aligned(p + 4, padded(m)))
    before = slice(max(first - 1, folded), n - 1)
    step = system.taken(before)
    predicted = step.c + times(step.T, filtered[before])
    return np.vstack([start, predicted]) if first == folded else predicted, filtered[first:]


def _if_small(A: Floats) -> Floats:
    """A constant matrix, padded, if products in whole vectors beat those entry by entry. Otherwise no rows."""
    m, size = A.shape[1], padded(A.shape[1])
    if len(A) > 1 or m * size > 2 * LANES * max(np.count_nonzero(A), m):
        return np.empty((0, size))
    out = aligned(m, size)
    out[:, :m] = A[0]
    return out

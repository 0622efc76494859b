"""The score in every array of a system, from one pass of the filter and one backward pass.

`changes` carries these slopes on to the parameters of a model.
"""

from collections.abc import Mapping

import numpy as np

from ssm._core.buffers import aligned, padded
from ssm._core.checks import is_diagonal
from ssm._core.matrices import Matrices, sparse, times
from ssm._engines.kalman.forward import Forward, independent_errors
from ssm_kernels.compile import Flags, Floats
from ssm_kernels.gaussian.score import Slope, Slopes, Work, run_score
from ssm_kernels.simd.vector import LANES

ARRAYS = ("Z", "T", "R", "Q", "H", "d", "c", "a1", "P1")
MOST_KEPT = 2**24  # Numbers in the filter's P_t over all times, 128 MB, which the slopes in Z and T need.
_NOT_KEPT = np.empty((0, 0, 0))


class NoScoreError(ArithmeticError):
    """The backward pass does not give these slopes; differences of the likelihood may."""


def score(system: Matrices, y: Floats, wanted: Mapping[str, Flags]) -> tuple[float, dict[str, Floats]]:
    """The log-likelihood of a system without G, and its slopes in each of `ARRAYS`, shaped like the array.

    wanted : for each of Z, T, R, Q and H, the entries whose slopes are needed, as a matrix with no axis for time.
        The other entries of the result mean nothing. A covariance's slope is shared equally by its two entries.
    """
    (n, p), m = y.shape, len(system.a1)
    states = bool(wanted["Z"].any() or wanted["T"].any())
    if states and n * m * m > MOST_KEPT:
        raise NoScoreError("the slopes in Z and T would take too much memory")
    run = Forward(system, y, gains=True, predicted=states)
    run.identification.require(system)
    redundant = run.form.exact and np.count_nonzero(run.trace.precision) < np.count_nonzero(~np.isnan(y))
    if (redundant or run.undetermined.size) and (states or wanted["R"].any()):
        raise NoScoreError("the loadings decide which values and which diffuse states count")

    # The filter saw A_t y_t, whose errors are independent. Each of those series is a mix of the user's.
    A, in_Z, in_H = None, wanted["Z"], wanted["H"]
    if not is_diagonal(system.H):
        A = independent_errors(system._replace(Z=np.eye(p)[None]), y)[2]
        in_Z, in_H = np.tile(in_Z.any(axis=0), (p, 1)), np.full((p, p), in_H.any())
    bases = 1 if A is None else len(A)
    R = system.R.any(axis=0).astype(float)
    in_RQR = (R @ wanted["Q"] + wanted["R"] @ np.ones(wanted["Q"].shape)) @ R.T > 0
    out = Slopes(
        Z=_slope(in_Z, max(len(system.Z), bases)),
        T=_slope(wanted["T"], len(system.T)),
        H=_slope(np.triu(in_H | in_H.T), max(len(system.H), bases)),
        RQR=_slope(in_RQR, max(len(system.R), len(system.Q))),
        d=np.zeros((max(len(system.d), bases), p)),
        c=np.zeros(system.c.shape),
    )
    r, N = _backward(system, run, out, states, covariances=bool(np.count_nonzero(in_H) > in_H.trace()))

    Z, H, d, RQR = _dense(out.Z, m), _dense(out.H, p) / 2, out.d, _dense(out.RQR, m) / 2
    H += np.triu(H, 1).mT
    if A is not None:
        Z, H, d = A.mT @ Z, A.mT @ H @ A, times(A.mT, d)
    half = RQR @ system.R
    slopes = {"Z": Z, "T": _dense(out.T, m), "R": 2 * half @ system.Q, "Q": system.R.mT @ half, "H": H, "d": d}
    for name, slope in slopes.items():
        if len(slope) > len(getattr(system, name)):
            slopes[name] = slope.sum(axis=0, keepdims=True)
    return run.likelihood.value, slopes | {"c": out.c, "a1": r, "P1": (np.outer(r, r) - N) / 2}


def _slope(wanted: Flags, length: int) -> Slope:
    pattern = sparse(wanted[None].astype(float))
    count = int(pattern.start[-1])
    return Slope(pattern._replace(value=np.zeros((length, count))), np.zeros(count))


def _dense(slope: Slope, columns: int) -> Floats:
    start, column, value = slope.total
    rows = len(start) - 1
    dense = np.zeros((len(value), rows, columns))
    dense[:, np.arange(rows).repeat(start[1:] - start[:-1]), column[: start[-1]]] = value
    return dense


def _backward(system: Matrices, run: Forward, out: Slopes, states: bool, covariances: bool) -> tuple[Floats, Floats]:
    """Fill in `out`, and return r_0 and N_0. `covariances` says whether any off H's diagonal are wanted.

    Before the filter folded delta in, the means have the further columns S and Y, as in the smoother.
    """
    (p, m), k, folded = system.Z.shape[1:], run.k, run.folded
    size, half = padded(m), padded(k)
    N, fixed = aligned(size, size), (run.form.Z, run.form.T, sparse(system.T.mT), run.trace)

    def go_back(first: int, errors: Floats, means: Floats, r: Floats) -> None:
        width = r.shape[1]
        cross, rows = aligned(m if covariances else 0, padded(p)), aligned(4, max(size, padded(p), width))
        work = Work(aligned(p, width), aligned(2, m, width), aligned(4, size, size), cross, rows)
        run_score(first, errors, means, run.predicted.cov, *fixed, r, N, work, out)

    r = aligned(m, LANES)
    means = run.predicted.mean[folded:, :, None].copy() if states else _NOT_KEPT
    go_back(folded, run.trace.innovation[folded:, :, None].copy(), means, r)
    if not k:
        return r[:, 0], N[:m, :m]

    estimate, C, A = run.delta()
    NA, S, Y = N[:m, :m] @ A, slice(LANES, LANES + k), slice(LANES + half, LANES + half + k)
    columns, wide = np.zeros((k + 1, LANES + 2 * half)), aligned(m, LANES + 2 * half)
    columns[:, 0] = estimate + C @ (A.T @ r[:, 0])
    columns[:, S], columns[:, Y] = -C, -C @ (np.eye(k) - A.T @ NA) / 2
    wide[:, 0], wide[:, Y] = r[:, 0], NA
    means = run.predicted.X[:folded] @ columns if states else _NOT_KEPT
    go_back(0, run.trace.augmented[:folded, :, : k + 1] @ -columns, means, wide)
    learnt = wide[:, S] @ wide[:, Y].T
    return wide[:, 0], N[:m, :m] - learnt - learnt.T

"""Smoothed variances at times when P - P N P has lost its digits.

That happens after a long gap or a vague prior, where P dwarfs the result: the rounding error grows as P^2.
Regressing each state on the next (Rauch, Tung and Striebel 1965), in square roots, adds only positive terms.
But it is slow, and can itself be unstable when the shocks have low rank. So it is tried at those times alone,
and kept only where its error bound is the smaller.
"""

import numpy as np

from ssm._core.matrices import Matrices, diagonal, square_root
from ssm._engines.kalman.forward import Forward
from ssm_kernels.compile import Floats, Ints
from ssm_kernels.gaussian.smoother import regress_backwards

_CANCELLATION = 3e3  # Where sum_j P_jj max_t N_jj is above this, the relative error may be above 1e-9.


def repair(system: Matrices, y: Floats, cov: Floats, cancellation: Floats) -> None:
    """Replace `cov` where `cancellation` is high, working back from the sound ones after them."""
    times = np.flatnonzero(cancellation > _CANCELLATION)
    if not len(times):
        return
    first, stop = int(times[0]), min(int(times[-1]) + 2, len(y))
    run = Forward(system.window(0, stop), y[:stop], since=first)
    if run.undetermined.size:  # What only later data reveals must not be held.
        run = Forward(system, y, since=first)
    sizes = diagonal(run.predicted.cov[: stop - first]) + np.abs(diagonal(cov[first:stop]))
    rounding, errors = np.zeros(cov.shape[:2]), np.zeros((2, *cov.shape[1:]))
    rounding[first:stop] = np.sqrt(2e-15 * (1 + cancellation[first:stop, None]) * sizes)
    rounding += 1e-8 * rounding.max(axis=1, keepdims=True)
    step = max(1, 2**18 // cov[0].size)
    for end in range(len(times), 0, -step):
        part = times[max(end - step, 0) : end]
        finite, flat = _filtered_roots(run, part, y.shape[1])
        slopes, rest = _regression(system.taken(part), finite, flat)
        if part[-1] == len(y) - 1:
            slopes[-1], rest[-1] = 0, finite[-1] @ finite[-1].T
        regress_backwards(part, slopes, rest, rounding, cov, errors, np.empty(cov.shape[1]))


def _filtered_roots(run: Forward, times: Ints, p: int) -> tuple[Floats, Floats]:
    """The filtered state is its mean + `finite` N(0, I) + `flat` times something with a flat prior."""
    beliefs, k, early = run.filtered, run.k, times < run.folded
    rows = times - beliefs.first
    B, sd = np.zeros((len(times), beliefs.cov.shape[1], k)), np.zeros((len(times), 1, k))
    B[early] = (beliefs.X[rows[early]] @ np.linalg.inv(beliefs.U[rows[early]] + np.eye(k + 1)))[:, :, :k]
    sd[early, 0] = np.sqrt(np.maximum(beliefs.D[rows[early], :k], 0))
    unseen = np.arange(k) >= np.searchsorted(run.belief.reveals, (times + 1) * p)[:, None, None]
    finite = np.concatenate([square_root(beliefs.cov[rows]), B * sd * ~unseen], axis=2)
    return finite, B * unseen * run.unknown[times, 1, :, None]


def _regression(system: Matrices, finite: Floats, flat: Floats) -> tuple[Floats, Floats]:
    """The slope of each state on the next, and the variance that is left.

    The next state is M u + G delta, with u standard normal. It fixes delta given u, and whatever of it
    lies outside the columns of G constrains u.
    """
    n, m = finite.shape[:2]
    S = system.R @ square_root(system.Q)
    M, G = np.concatenate([system.T @ finite, np.broadcast_to(S, (n, m, S.shape[2]))], axis=2), system.T @ flat
    size = np.linalg.norm(M, axis=2, keepdims=True)
    size = np.where(size > 0, size, 1)  # So that the ranks do not depend on the units of the states.
    M, G = M / size, G / size
    length = np.maximum(np.linalg.norm(G, axis=1, keepdims=True), 1e-300)
    solve = np.linalg.pinv(G / length, 1e-12)
    outside, matched = np.eye(m) - G / length @ solve, flat / length @ solve
    left, singular, right = np.linalg.svd(outside @ M, full_matrices=False)
    used = (singular > 1e-12)[:, :, None]
    own = np.pad(finite, ((0, 0), (0, 0), (0, S.shape[2]))) - matched @ M
    along = own @ (right * used).mT
    rest = own - along @ right
    slopes = matched + along / np.where(used, singular[:, :, None], 1).mT @ left.mT @ outside
    return np.ascontiguousarray(slopes / size.mT), rest @ rest.mT

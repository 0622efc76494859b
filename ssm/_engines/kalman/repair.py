"""Smoothed variances at times when P - P N P has lost its digits.

That happens after a long gap or a vague prior, where P dwarfs the result: the rounding error grows as P^2.
Regressing each state on the next (Rauch, Tung and Striebel 1965), in square roots, adds only positive terms.
But it is slow, and can itself be unstable when the shocks have low rank. So it is tried at those times alone,
and kept only where its error bound is the smaller.
"""

import numpy as np

from ssm._core.matrices import Matrices, diagonal, square_root
from ssm._engines.kalman.forward import Forward
from ssm_kernels.compile import Flags, Floats, Ints
from ssm_kernels.gaussian.replay import Beliefs
from ssm_kernels.gaussian.smoother import regress_backwards

CANCELLATION = 3e3  # Where sum_j P_jj max_t N_jj is above this, the relative error may be above 1e-9.


def repair(system: Matrices, y: Floats, cov: Floats, cancellation: Floats) -> None:
    """Replace `cov` where `cancellation` is high, working back from the sound ones after them."""
    times = np.flatnonzero(cancellation > CANCELLATION)
    if not len(times):
        return
    first, stop = int(times[0]), min(int(times[-1]) + 2, len(y))
    run = Forward(system.window(0, stop), y[:stop], since=first)
    if run.undetermined.size:  # What only later data reveals must not be held.
        run = Forward(system, y, since=first)
    sizes = diagonal(run.predicted.cov[: stop - first]) + np.abs(diagonal(cov[first:stop]))
    rounding, errors = np.zeros(cov.shape[:2]), np.zeros((2, *cov.shape[1:]))
    rounding[first:stop] = _rounding(sizes, cancellation[first:stop])
    step, beliefs, k = max(1, 2**18 // cov[0].size), run.filtered, run.k
    for end in range(len(times), 0, -step):
        part = times[max(end - step, 0) : end]
        rows, early = part - first, part[part < run.folded] - first
        B = beliefs.X[early] @ np.linalg.inv(beliefs.U[early] + np.eye(k + 1))
        slopes, rest = _steps(system, run, len(y), part, Beliefs(beliefs.cov[rows], B, beliefs.D[early]))
        regress_backwards(part, slopes, rest, rounding, cov, errors, np.empty(cov.shape[1]))


class Mender:
    """`repair` for covariances that come in blocks, last first. The time after each lost one must come too."""

    def __init__(self, system: Matrices, run: Forward) -> None:
        self.system, self.run, m = system, run, len(system.a1)
        self.cov: Floats = np.zeros((1, m, m))  # This and the next two are of the time after the block.
        self.rounding: Floats = np.zeros((1, m))
        self.error: Floats = np.zeros((m, m))

    def mend(self, times: range, cov: Floats, cancellation: Floats, predicted: Floats, filtered: Beliefs) -> Flags:
        """Repair `cov` (b, m, m) in place, and return where. `predicted` (b, m) is the diagonal of P."""
        (b, m), rows = predicted.shape, np.flatnonzero(cancellation > CANCELLATION)
        both = np.concatenate([cov, self.cov])
        rounding = np.concatenate([_rounding(predicted + np.abs(diagonal(cov)), cancellation), self.rounding])
        errors = np.zeros((2, m, m))
        errors[b % 2] = self.error
        if len(rows):
            early = rows if len(filtered.D) else rows[:0]
            beliefs = Beliefs(filtered.P[rows, :m, :m], filtered.X[early], filtered.D[early])
            slopes, rest = _steps(self.system, self.run, len(self.run.y), times.start + rows, beliefs)
            regress_backwards(rows, slopes, rest, rounding, both, errors, np.empty(m))
        cov[...], self.cov, self.rounding, self.error = both[:b], both[:1], rounding[:1], errors[0]
        return rounding[:b, 0] < 0


def _rounding(sizes: Floats, cancellation: Floats) -> Floats:
    """The error of entry (i, j) of P - P N P is about the product of entries i and j of this."""
    rounding = np.sqrt(2e-15 * (1 + cancellation[:, None]) * sizes)
    return rounding + 1e-8 * rounding.max(axis=1, keepdims=True)


def _steps(system: Matrices, run: Forward, n: int, times: Ints, filtered: Beliefs) -> tuple[Floats, Floats]:
    """The slopes and the remainders at these times. `filtered` has X and D for those before delta was folded in."""
    finite, flat = _filtered_roots(run, times, filtered)
    slopes, rest = _regression(system.taken(times), finite, flat)
    if times[-1] == n - 1:
        slopes[-1], rest[-1] = 0, finite[-1] @ finite[-1].T
    return slopes, rest


def _filtered_roots(run: Forward, times: Ints, filtered: Beliefs) -> tuple[Floats, Floats]:
    """The filtered state is its mean + `finite` N(0, I) + `flat` times something with a flat prior."""
    early = len(filtered.D)
    k = run.k if early else 0
    B, sd = np.zeros((len(times), filtered.P.shape[1], k)), np.zeros((len(times), 1, k))
    B[:early], sd[:early, 0] = filtered.X[:, :, :k], np.sqrt(np.maximum(filtered.D[:, :k], 0))
    unseen = np.arange(k) >= np.searchsorted(run.belief.reveals, (times + 1) * run.y.shape[1])[:, None, None]
    finite = np.concatenate([square_root(filtered.P), B * sd * ~unseen], axis=2)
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

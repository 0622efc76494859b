"""Smoothed variances of some states and sums of states, in memory of order n x m.

For a row of weights w and g = w P_t, the variance is g w' - g N_{t-1} g'. N comes from the backward recursion and P
from replaying the filter, a block of times at once.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ssm._core.buffers import aligned, padded, paged
from ssm._core.matrices import Matrices, diagonal, sparse
from ssm._core.on_demand import Sum
from ssm._engines.kalman import general, repair
from ssm._engines.kalman.checkpoints import ALWAYS_ROOM, Block, Replay
from ssm._engines.kalman.forward import Forward, scratch
from ssm._engines.kalman.sums import Wanted
from ssm_kernels.compile import Flags, Floats, Ints
from ssm_kernels.gaussian.chandrasekhar_smoother import variances_chandrasekhar
from ssm_kernels.gaussian.replay import Beliefs
from ssm_kernels.gaussian.rows import Sparse
from ssm_kernels.gaussian.smoother import Cumulants, run_smoother
from ssm_kernels.gaussian.sums import follow_copies
from ssm_kernels.gaussian.types import Trace
from ssm_kernels.simd.vector import LANES

_FEW_ROWS = 8
_DOUBTFUL = 1e7  # Where the terms of a variance are this many times its size, its relative error may be above 1e-9.


class Variances(NamedTuple):
    states: Floats  # (n, s)
    sums: list[Floats]  # Each (n, j, j)
    explained: Floats  # (n, r or 0): the diagonal of Q R' N R Q, which the data takes off the shocks' variances


def smoothed_variances(system: Matrices, run: Forward, states: Ints, sums: Sequence[Sum], shocks: bool) -> Variances:
    """For a system without G, and a run that kept its gains and `unknown`. What y does not determine is held at a1."""
    n, later = len(run.y), copies(system)
    needed = _with_copies(states, later)
    direct = later[needed] < 0
    wanted = Wanted(needed[direct], sums)
    QR = system.Q @ system.R.mT if shocks else np.empty((1, 0, len(later)))
    table, explained = _Smoother(system, run, wanted, sparse(QR)).results()
    paths, place = paged(n + 1, len(needed)), np.zeros(len(later), np.int64)
    paths[n], place[needed] = _after_the_end(run)[needed], np.arange(len(needed))
    follow_copies(table, np.cumsum(direct) - 1, np.where(direct, -1, place[later[needed]]), paths)
    return Variances(paths[:n, : len(states)], wanted.covariances(table), explained[1:])


def copies(system: Matrices) -> Ints:
    """For each state, one that equals it a step later but for its sign and an intercept; or -1.

    The two have the same smoothed variance. All but one of the states of a dummy seasonal have such a copy, its next
    lag, and a constant is its own.
    """
    T, later = system.T, np.full(len(system.a1), -1)
    used = np.asarray(T.any(axis=0))
    noisy = np.count_nonzero(system.R.any(axis=0) & diagonal(system.Q).any(axis=0), axis=1) > 0
    rows = np.flatnonzero((used.sum(axis=1) == 1) & ~noisy)
    sources = used[rows].argmax(axis=1)
    whole = (np.abs(T[:, rows, sources]) == 1).all(axis=0)
    later[sources[whole]] = rows[whole]
    return later


def _with_copies(states: Ints, later: Ints) -> Ints:
    """The states, followed by their copies, the copies of those, and so on."""
    needed = dict.fromkeys(states.tolist())
    for state in states.tolist():
        j = int(later[state])
        while j >= 0 and j not in needed:
            needed[j], j = None, int(later[j])
    return np.array(list(needed), np.int64)


def _after_the_end(run: Forward) -> Floats:
    """The variances of the states one step after the data, where the filter's are the smoother's."""
    variances = run.belief.P.diagonal()[: len(run.start)]
    if run.folded == len(run.y):
        variances = variances + ((run.belief.X[:, : run.k + 1] @ run.delta()[1]) ** 2).sum(axis=1)
    return np.maximum(variances, 0.0)


class _Projected(NamedTuple):
    """What the variances need of the predicted beliefs of a block of times. With few rows in W, it is small."""

    prior: Floats  # (b, c): the wanted entries of W P W'
    G: Floats  # (b, q, M): W P
    WX: Floats  # (b or 0, q, W), until delta is folded in
    spread: Floats  # (b, m): the diagonal of P


class _Backward(NamedTuple):
    """The backward recursion over a block of times, padded; see `general.smooth` for S and Y."""

    times: range
    N: Floats  # (b, M, M)
    columns: Floats  # (b or 0, M, 2 W): S and Y, until delta is folded in
    of_delta: Floats  # (W, 2 W): what takes X to the two terms that P S and P Y are taken from


class _Smoother:
    def __init__(self, system: Matrices, run: Forward, wanted: Wanted, QR: Sparse) -> None:
        self.system, self.run, self.wanted, self.QR = system, run, wanted, QR
        self.n, self.m, self.size = len(run.y), len(run.start), padded(len(run.start))
        self.table, self.explained = np.empty((self.n, wanted.count)), np.zeros((self.n + 1, len(QR.start) - 1))
        self.largest = np.zeros(self.m)

    def results(self) -> tuple[Floats, Floats]:
        N = aligned(self.size, self.size)
        done = self._last_stretch(N)
        if done:
            lost = self._by_blocks(done, N)
            if lost.any():
                self._repair(np.pad(lost, (0, self.n - done)))
        return self.table, self.explained

    def _last_stretch(self, N: Floats) -> int:
        """Take the fast path back from the end, as far as it goes. Returns the first time that it has smoothed."""
        system, run = self.system, self.run
        first = general.last_stretch(system, run)
        varying = len(self.wanted.pairs.W.value) > 1 or len(self.QR.value) > 1
        if first == self.n or varying or self.wanted.count > self.wanted.rows:
            return self.n
        outputs = self.table, self.explained, N, self.largest
        fixed = system.H[0, 0, 0], run.trace, self.wanted.pairs.W, self.QR
        return variances_chandrasekhar(first, *fixed, *outputs, *general.stretch_memory(system, run))

    def _by_blocks(self, stop: int, N: Floats) -> Floats:
        """Fill the table before `stop`. Returns how much cancels at the times that need repair, and 0 at others."""
        wanted, m, replay = self.wanted, self.m, Replay(self.run)
        blocks, rows = replay.cut(0, stop), wanted.rows
        cancellation, doubtful, worst = np.zeros(stop), np.zeros(stop, bool), 0.0
        sizes = N.diagonal()[None, :m].copy()  # Of N, at a block's times and the next.
        # Keeping the projections of all times takes one pass of the filter, where checkpoints take two or more.
        if (rows + 1) * stop * self.size <= ALWAYS_ROOM or (rows <= _FEW_ROWS and replay.levels(blocks) > 1):
            forward = reversed(list(map(self._projected, replay.forwards(blocks))))
        else:
            forward = map(self._projected, replay.backwards(blocks))
        for back, (prior, G, WX, spread) in zip(self._backward(blocks, N), forward, strict=True):
            part = slice(back.times.start, back.times.stop)
            out = np.subtract(prior, wanted.products(G @ back.N, G), out=self.table[part])
            if len(back.columns):
                one, other = np.split(WX @ back.of_delta - G @ back.columns, 2, 2)
                out += wanted.products(one, other) + wanted.products(other, one)
            cancellation[part], sizes = spread @ self.largest, np.vstack([diagonal(back.N)[:, :m], sizes[0]])
            # The rounding of N at a time reaches earlier variances in proportion to that time's own P N.
            worst = max(worst, np.vecdot(spread, np.maximum(sizes[:-1], sizes[1:])).max())
            if cancellation[part].max() > repair.CANCELLATION:
                terms = np.minimum(G[:, :, :m] ** 2 @ self.largest, worst * prior[:, :rows])
                doubtful[part] = (terms > _DOUBTFUL * out[:, :rows]).any(axis=1)
        return np.where(_up_to_the_end_of_runs(doubtful, cancellation > repair.CANCELLATION), cancellation, 0.0)

    def _projected(self, block: Block) -> _Projected:
        wanted, first, (P, X, _) = self.wanted, block.times.start, block.predicted
        WX = wanted.times(first, X)
        return _Projected(*wanted.entries_and_rows(first, P), WX, diagonal(P)[:, : self.m].copy())

    def _backward(self, blocks: list[range], N: Floats) -> Iterator[_Backward]:
        """Carry N back from the end of the blocks."""
        run, m, k, size, half = self.run, self.m, self.run.k, self.size, padded(self.run.k)
        length, p, T = max(map(len, blocks)) + 1, run.y.shape[1], sparse(self.system.T.mT)
        all_N, all_r, u, D = aligned(length, size, size), np.empty((length, m)), *np.zeros((2, length, p))
        r, work, repeats = aligned(m, LANES), scratch(m, LANES + 2 * half), np.zeros(length, bool)
        columns, of_delta = np.empty((0, size, 2 * half)), aligned(padded(k + 1), 2 * half)
        for times in reversed(blocks):
            if times.stop == run.folded:
                _, C, A = run.delta()
                NA = N[:m, :m] @ A
                of_delta[: k + 1, :k], of_delta[: k + 1, half : half + k] = C, 0.5 * C @ (np.eye(k) - A.T @ NA)
                r, columns = aligned(m, LANES + 2 * half), aligned(min(length, run.folded + 1), size, 2 * half)
                r[:, LANES + half : LANES + half + k] = NA
            errors = np.zeros((len(times), p, r.shape[1] if len(columns) else 1))
            if len(columns):
                errors[:, :, LANES:] = run.trace.augmented[times.start : times.stop] @ of_delta
            # The kernel's times start one before the block's, since the shock of that time goes with its first N.
            first = min(times.start, 1)
            window, own = slice(times.start - first, times.stop), slice(first, first + len(times))
            Z, T_transposed, QR = (_during(matrix, window) for matrix in (run.form.Z, T, self.QR))
            out = Cumulants(all_r, all_N, columns, u, D, self.explained[window], repeats, self.largest)
            trace = Trace._make(array[window] for array in run.trace)
            run_smoother(first, errors, Z, T_transposed, QR, trace, r, N, work, out)
            yield _Backward(times, all_N[own], columns[own], of_delta)

    def _repair(self, cancellation: Floats) -> None:
        """Go back once more, and where much cancels take the variances from full matrices that have been repaired."""
        run, m, wanted, replay = self.run, self.m, self.wanted, Replay(self.run, filtered=True)
        lost, blocks = np.flatnonzero(cancellation), replay.cut(0, self.n)
        blocks = [times for times in blocks if times.stop > lost[0]]
        replayed = replay.backwards([times for times in blocks if times.start <= lost[-1] + 1])
        # With nearly collinear states, a sum's variance would cancel among their covariances.
        columns = len(wanted.states) if run.identification.inflation > general.CANCELS else wanted.count
        mender = repair.Mender(self.system, run)
        for back in self._backward(blocks, aligned(self.size, self.size)):
            times = back.times
            if times.start > lost[-1] + 1:
                continue
            _, predicted, filtered = next(replayed)
            if not cancellation[max(times.start - 1, 0) : times.stop].any():
                continue
            cov = _covariances(predicted, back)
            part = slice(times.start, times.stop)
            mended = mender.mend(times, cov[:, :m, :m], cancellation[part], diagonal(predicted.P)[:, :m], filtered)
            self.table[part][mended, :columns] = wanted.entries(times.start, cov)[mended, :columns]


def _during(matrix: Sparse, window: slice) -> Sparse:
    return matrix._replace(value=matrix.value[window]) if len(matrix.value) > 1 else matrix


def _covariances(predicted: Beliefs, back: _Backward) -> Floats:
    """The smoothed states' own, padded."""
    P, m = predicted.P, predicted.X.shape[1]
    cov = P - P @ back.N @ P
    if len(back.columns):
        one, other = np.split(predicted.X @ back.of_delta - P[:, :m] @ back.columns, 2, 2)
        spread = one @ other.mT
        cov[:, :m, :m] += spread + spread.mT
    return cov


def _up_to_the_end_of_runs(marked: Flags, inside: Flags) -> Flags:
    """In each run of times that are `inside`, those from the first that is `marked` on."""
    count = np.cumsum(marked & inside)
    return np.asarray(count > np.maximum.accumulate(np.where(inside, 0, count)))

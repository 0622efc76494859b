"""One run of the general filter: its input in kernel form, its memory, and what it leaves behind."""

import numpy as np

from ssm._core.buffers import aligned, large, padded, require_memory
from ssm._core.checks import is_diagonal
from ssm._core.matrices import Matrices, sandwich, sparse
from ssm._engines.kalman.outcome import Likelihood, check_status
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.diffuse import prepare
from ssm_kernels.gaussian.factor import decorrelate
from ssm_kernels.gaussian.filter import run_filter
from ssm_kernels.gaussian.types import Belief, Form, Scratch, Snapshots, Steady, Trace
from ssm_kernels.simd.vector import LANES

_EMPTY_2, _EMPTY_3 = np.empty((0, 0)), np.empty((0, 0, 0))
_NO_SNAPSHOTS = Snapshots(0, _EMPTY_2, _EMPTY_3, _EMPTY_3, _EMPTY_3, _EMPTY_2)
_NO_TRACE = Trace(_EMPTY_3, _EMPTY_2, _EMPTY_3, np.empty(0, bool), np.empty(0), _EMPTY_2, _EMPTY_2, _EMPTY_2)
_NEVER = np.iinfo(np.int64).max


def independent_errors(system: Matrices, y: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """y, d, Z and the diagonal of H, in a basis in which H is diagonal."""
    Z, d, h = system.Z, system.d, system.H.diagonal(0, 1, 2).copy()
    if not is_diagonal(system.H):
        y, d, missing = y - d, np.zeros_like(d[:1]), np.isnan(y)
        varies = len(Z) > 1 or len(h) > 1 or (missing.any(axis=1) != missing.all(axis=1)).any()
        require_memory(2 * len(y) * Z[0].size if varies else 0, "a full H with data of this size")
        Z, h = (np.broadcast_to(x, (len(y) if varies else 1, *x.shape[1:])).copy() for x in (Z, h))
        decorrelate(y, system.H, Z, h, np.zeros_like(system.H[0]), np.empty(y.shape[1], np.int64))
    return y, d, Z, h


def _kernel_form(system: Matrices, y: Floats) -> tuple[Floats, Form]:
    y, d, Z, h = independent_errors(system, y)
    rows, least = sparse(Z), h.min()
    peak = np.abs(rows.value[:, : rows.start[-1]]).max(axis=0)
    RQR = sparse(sandwich(system.R, system.Q))
    return y, Form(d, rows, h, system.c, sparse(system.T), RQR, peak, least == 0, -np.inf if least < 0 else 0.0)


def scratch(m: int, width: int) -> Scratch:
    size = padded(m)
    return Scratch(aligned(3, size, size), aligned(m, width), aligned(4, max(size, width)))


def _steady(form: Form, p: int, m: int, chandrasekhar: bool, spare_from: int) -> Steady:
    size, constant = padded(m), max(len(form.Z.value), len(form.h), len(form.T.value), len(form.RQR.value)) == 1
    squares, rows = aligned(2, size, size), aligned(3 * p + 11, size)
    gain, Z, spare = rows[:p], rows[p : 2 * p if constant else p], rows[2 * p :]
    blocks = aligned(padded(p) // LANES, m + 9, LANES) if constant and p > 1 else _EMPTY_3
    allowed = bool(chandrasekhar and p == 1 and form.h[0, 0] > 0)
    return Steady(gain, np.empty(p), Z, squares[0], squares[1], spare, blocks, allowed, spare_from)


class Forward:
    """Filter y under a system without G, keeping only what is asked for.

    gains : keep the trace that smoothing needs.
    innovations : keep the innovation of each observed value, given all the values before it.
    predicted : keep the predicted beliefs given delta.
    since : keep all of the predicted and the filtered beliefs from this time on.
    chandrasekhar : allow Chandrasekhar's recursions.
    sparing : with `gains` and `predicted`, leave out the P of a last steady stretch, until `fill_spared` is called.
    """

    def __init__(
        self,
        system: Matrices,
        y: Floats,
        *,
        gains: bool = False,
        innovations: bool = False,
        predicted: bool = False,
        since: int | None = None,
        chandrasekhar: bool = True,
        sparing: bool = False,
    ) -> None:
        (n, p), m, diffuse = y.shape, len(system.a1), system.diffuse.nonzero()[0]
        k = self.k = len(diffuse)
        size, width = padded(m), padded(k + 1)
        stored, kept = n - since if since is not None else n if predicted else 0, n if gains else 0
        if stored or kept:
            require_memory(2 * stored * m * m + kept * p * size, f"keeping {m} states over {n:,} times")
        y, self.form = _kernel_form(system, y)
        tall, squares = aligned(3 * m + width + 1, width), aligned(3, size, size)  # Few calls, for small fits.
        X, B, columns, U, D = tall[:m], tall[m : 2 * m], tall[2 * m : 3 * m], tall[3 * m : -1], tall[-1]
        self.belief = Belief(X, squares[0], U, D, B, np.full(k, _NEVER))
        X[diffuse, np.arange(k)], X[:, k], squares[0, :m, :m] = 1.0, system.a1, system.P1
        self.scratch = Scratch(squares[1:], columns, aligned(4, max(size, width)))
        self.spare_from = int(np.flatnonzero(np.isnan(y)).max(initial=0)) if sparing and p == 1 else n
        steady = _steady(self.form, p, m, chandrasekhar, self.spare_from)

        self.unknown = np.zeros((0 if since is None else n, 2, m), bool)
        seen = self.seen = prepare(y, self.form, self.belief, self.scratch, self.unknown) if k else 0
        self.unidentified = [system.state_names[j] for j in np.unique(X[:, seen:k].nonzero()[0])] if seen < k else []
        self.start = self.belief.P[:m, :m].copy()

        self.trace, self.predicted, self.filtered = _NO_TRACE, _NO_SNAPSHOTS, _NO_SNAPSHOTS
        if gains or innovations:
            records = np.zeros((kept, p, size)), np.zeros((kept, p)), np.zeros((kept if k else 0, p, width))
            changes = np.zeros(kept, bool), np.full(kept, np.nan), np.empty((kept, size))
            self.trace = Trace(*records, *changes, np.full((n, p), np.nan), np.full((n, p), np.nan))
        if since is not None:
            self.predicted, self.filtered = (_snapshots(since, n - since, m, k, True) for _ in range(2))
        elif predicted:
            self.predicted = _snapshots(0, n, m, k, False)
        status, self.folded, value, total, terms = run_filter(
            y, self.form, self.belief, self.scratch, steady, self.trace, self.predicted, self.filtered
        )
        check_status(status, self.folded)
        self.likelihood = Likelihood(value, total, terms)

    def fill_spared(self, stop: int) -> None:
        part, m = slice(self.spare_from, stop), len(self.belief.X)
        self.predicted.cov[part][self.trace.repeats[part]] = self.belief.P[:m, :m]

    def delta(self) -> tuple[Floats, Floats, Floats]:
        """Given the data before `folded`, (delta, 1) = estimate + C xi with xi standard normal.

        Returns the estimate (k + 1,), C (k + 1, k), and the loading of the state at `folded` on xi.
        """
        k, sd = self.k, np.sqrt(self.belief.D[: self.k])
        inverse = np.linalg.inv(self.belief.U[: k + 1, : k + 1] + np.eye(k + 1))
        return inverse[:, k], inverse[:, :k] * sd, self.belief.B[:, :k] * sd


def _snapshots(first: int, n: int, m: int, k: int, regression: bool) -> Snapshots:
    # Only the start of X, U and D is written, and pages that are never touched cost nothing.
    kept = n if regression else 0
    shapes = (n, m, k + 1), (kept, k + 1, k + 1), (kept, k + 1)
    return Snapshots(first, large(n, m), large(n, m, m), *[np.empty(shape) for shape in shapes])

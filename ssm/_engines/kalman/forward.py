"""One run of the general filter: its input in kernel form, its memory, and what it leaves behind."""

import numpy as np

from ssm._core.buffers import aligned, large, padded, paged, require_memory
from ssm._core.checks import is_diagonal
from ssm._core.matrices import Matrices, diagonal, sandwich, sparse, square_root, times
from ssm._engines.kalman.dense import dense_steps
from ssm._engines.kalman.identification import (
    INFLATED,
    Identification,
    active_regressors,
    graded_regressors,
    idle_regressors,
    moved_by,
    positions,
    variance_inflation,
)
from ssm._engines.kalman.outcome import Likelihood, check_status
from ssm_kernels.compile import Flags, Floats
from ssm_kernels.gaussian.factor import decorrelate
from ssm_kernels.gaussian.filter import run_filter
from ssm_kernels.gaussian.identify import prepare
from ssm_kernels.gaussian.types import Belief, Form, Scratch, Snapshots, Steady, Trace
from ssm_kernels.simd.vector import LANES

_EMPTY_2, _EMPTY_3 = np.empty((0, 0)), np.empty((0, 0, 0))
_NO_SNAPSHOTS = Snapshots(0, _EMPTY_2, _EMPTY_3, _EMPTY_3, _EMPTY_3, _EMPTY_2)
_NO_TRACE = Trace(_EMPTY_3, _EMPTY_2, _EMPTY_3, np.empty(0, bool), np.empty(0), _EMPTY_2, _EMPTY_2, _EMPTY_2)
_NEVER = np.iinfo(np.int64).max
_NO_FLAGS = np.zeros((0, 2, 0), bool)
_NEARLY_SINGULAR = 1e-6
_ROUNDING = 1e-12  # Of an entry of a unit vector.
_BRIEF = 2**17  # Of n M^2. The steady state would save a fraction of a millisecond, and take a second to compile.
_IDENTIFIED = Identification()


def independent_errors(system: Matrices, y: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """y, d, Z and the diagonal of H, in a basis in which H is diagonal."""
    Z, d, h = system.Z, system.d, system.H.diagonal(0, 1, 2).copy()
    if not is_diagonal(system.H):
        y, d, missing = y - d, np.zeros_like(d[:1]), np.isnan(y)
        varies = len(Z) > 1 or len(h) > 1 or (missing.any(axis=1) != missing.all(axis=1)).any()
        require_memory(2 * len(y) * Z[0].size if varies else 0, "a full H with data of this size")
        Z, h = (np.broadcast_to(x, (len(y) if varies else 1, *x.shape[1:])).copy() for x in (Z, h))
        p, m = Z.shape[1:]
        decorrelate(y, system.H, Z, h, np.zeros((p, p)), np.empty(p, np.int64), np.empty(m))
        if varies:  # A missing value has no part in the factor. Its h of zero would pass for a value without noise.
            np.copyto(h, diagonal(system.H), where=missing)
    return y, d, Z, h


def _kernel_form(system: Matrices, y: Floats) -> tuple[Floats, Form]:
    y, d, Z, h = independent_errors(system, np.ascontiguousarray(y))
    rows, least = sparse(Z), h.min()
    peak = np.abs(rows.value[:, : rows.start[-1]]).max(axis=0)
    RQR, floor = system.state_noise(), -np.inf if least < 0 else 0.0
    singular = least == 0 and _singular(Z, RQR, h)
    return y, Form(d, rows, h, system.c, sparse(system.T), sparse(RQR), peak, least == 0, singular, floor)


def _singular(Z: Floats, RQR: Floats, h: Floats) -> bool:
    """Whether one step's noise leaves some value, or nearly leaves it, a function of the values before it."""
    if len(Z) == len(RQR) == h.size == 1:  # As in ARIMA, whose fits ask thousands of times.
        z = Z[0, 0]
        return bool(z.dot(RQR[0]).dot(z) <= _NEARLY_SINGULAR * (z * z).dot(RQR[0].diagonal()))
    if len(Z) > 1 and len(RQR) > 1:
        RQR = np.roll(RQR, 1, axis=0)
    F = sandwich(Z, RQR) + h[:, :, None] * np.eye(h.shape[1])
    left = diagonal(square_root(np.maximum(F, 0) if h.shape[1] == 1 else F)) ** 2
    return bool((left <= _NEARLY_SINGULAR * times(Z * Z, diagonal(RQR))).any())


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


def _memory(m: int, k: int) -> tuple[Belief, Scratch]:
    size, width = padded(m), padded(k + 1)
    tall, squares = aligned(3 * m + width + 1, width), aligned(3, size, size)  # Few calls, for small fits.
    X, B, columns, U, D = tall[:m], tall[m : 2 * m], tall[2 * m : 3 * m], tall[3 * m : -1], tall[-1]
    return Belief(X, squares[0], U, D, B, np.full(k, _NEVER)), Scratch(
        squares[1:], columns, aligned(4, max(size, width))
    )


def _start(system: Matrices, y: Floats, form: Form, unknown: Flags) -> tuple[Belief, Scratch, Floats]:
    """The first belief, with a delta of the elements that y reveals; and the directions (m, u) of the others."""
    m, diffuse = len(system.a1), system.diffuse.nonzero()[0]
    k = len(diffuse)
    belief, work = _memory(m, k)
    belief.X[diffuse, np.arange(k)], belief.X[:, k], belief.P[:m, :m] = 1.0, system.a1, system.P1
    seen = prepare(y, form, belief, work, unknown) if k else 0
    if seen == k:
        return belief, work, np.empty((m, 0))
    kept, work = _memory(m, seen)
    kept.X[:, :seen], kept.X[:, seen], kept.P[...] = belief.X[:, :seen], system.a1, belief.P
    kept.D[:seen], kept.reveals[:] = belief.D[:seen], belief.reveals[:seen]
    directions = belief.X[:, seen:k]
    # Rounding leaves regressors of any scale a share in these. Those that truly have one add to their number.
    regressors = system.diffuse & active_regressors(system, y)
    if regressors.any():
        others = _start(system._replace(diffuse=system.diffuse & ~regressors), y, form, _NO_FLAGS)[2]
        if others.shape == directions.shape:
            return kept, work, others
        effects = np.abs(directions) * np.where(regressors, np.abs(system.Z).max(axis=(0, 1)), 1)[:, None]
        return kept, work, np.where(effects > _ROUNDING * effects.max(axis=0), directions, 0.0)
    return kept, work, np.where(np.abs(directions) > _ROUNDING, directions, 0.0)


def undetermined_directions(system: Matrices, y: Floats) -> Floats:
    """Those of the first state, (m, u), on which no value of y depends. The variances play no part."""
    p, m = system.Z.shape[1:]
    if not (system.diffuse.any() and (np.isnan(y).any() or idle_regressors(system).any())):
        return np.empty((m, 0))
    plain = system._replace(H=np.eye(p)[None], G=None)
    return _start(plain, *_kernel_form(plain, y), _NO_FLAGS)[2]


class Forward:
    """Filter y under a system without G, keeping only what is asked for.

    The directions of the diffuse states that y does not determine, `undetermined`, are held at a1.

    gains : keep the trace that smoothing needs.
    innovations : keep the innovation of each observed value, given all the values before it.
    predicted : keep the predicted beliefs given delta.
    since : keep all of the predicted and the filtered beliefs from this time on.
    unknown : note which predicted and filtered states have an infinite variance, as `since` also does.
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
        unknown: bool = False,
        chandrasekhar: bool = True,
        sparing: bool = False,
    ) -> None:
        (n, p), m = y.shape, len(system.a1)
        size = padded(m)
        stored, kept = n - since if since is not None else n if predicted else 0, n if gains else 0
        if stored or kept:
            require_memory(2 * stored * m * m + kept * p * size, f"keeping {m} states over {n:,} times")
        y, self.form = _kernel_form(system, y)
        self.unknown = np.zeros((n, 2, m), bool) if unknown or since is not None else _NO_FLAGS
        self.belief, self.scratch, self.undetermined = _start(system, y, self.form, self.unknown)
        k = self.k = len(self.belief.reveals)
        # The first belief: its P, its X, and the variances that P has been given on behalf of delta.
        self.start, self.origin = self.belief.P[:m, :m].copy(), self.belief.X[:, : k + 1].copy()
        self.y, self.spread = y, -self.belief.D[:k]
        self.spare_from = int(np.flatnonzero(np.isnan(y)).max(initial=0)) if sparing and p == 1 else n
        steady = _steady(self.form, p, m, chandrasekhar, self.spare_from)
        if since and self.form.exact and n * size**2 <= _BRIEF:  # As before an ARIMA forecast.
            steady = steady._replace(Z=steady.Z[:0])

        self.trace, self.predicted, self.filtered = _NO_TRACE, _NO_SNAPSHOTS, _NO_SNAPSHOTS
        if gains or innovations:
            gain = paged(kept, p, size)
            gain.fill(0.0)
            records = gain, np.zeros((kept, p)), np.zeros((kept if k else 0, p, padded(k + 1)))
            changes = np.zeros(kept, bool), np.full(kept, np.nan), np.empty((kept, size))
            self.trace = Trace(*records, *changes, np.full((n, p), np.nan), np.full((n, p), np.nan))
        if since is not None:
            self.predicted, self.filtered = (_snapshots(since, n - since, m, k, True) for _ in range(2))
        elif predicted:
            self.predicted = _snapshots(0, n, m, k, False)
        errors = np.zeros((3, m, m)) if self.form.singular else _EMPTY_3
        dense = dense_steps(system, self.form, y)
        status, self.folded, value, total, terms = run_filter(
            y, self.form, self.belief, self.scratch, steady, self.trace, self.predicted, self.filtered, errors, dense
        )
        check_status(status, self.folded)
        self.likelihood = Likelihood(value, total, terms)
        self.identification = _IDENTIFIED
        if self.undetermined.size:
            self.identification = Identification(positions(self._at_fault(system, y)))
        # Once delta is folded in, or is known about as well as one value tells it, it is far from collinear.
        if self.folded == n and (self.belief.D[:k] > 1e4 * self.spread).any():
            inflation = variance_inflation(self.origin[:, :k], self.belief.U[:k, :k], self.belief.D[:k])
            collinear, largest = positions(inflation > INFLATED), float(inflation.max())
            self.identification = self.identification._replace(collinear=collinear, inflation=largest)

    def _at_fault(self, system: Matrices, y: Floats) -> Flags:
        """The undetermined states for which more than the gaps in y is to blame."""
        involved, (m, u) = moved_by(self.undetermined), self.undetermined.shape
        if self.likelihood.terms == 0 or (involved & graded_regressors(system, y)).any():
            return involved
        filled = np.where(
            np.isnan(y).all(axis=0), np.nan, np.zeros(y.shape)
        )  # But for a series that is never observed.
        belief, work = _memory(m, u)
        belief.X[:, :u] = self.undetermined
        seen = prepare(filled, self.form, belief, work, _NO_FLAGS)
        return moved_by(belief.X[:, seen:u]) & ~idle_regressors(system)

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

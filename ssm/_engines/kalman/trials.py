"""One series under a structural model, for a search or a sampler that tries many values of the parameters."""

import math
from bisect import bisect_left
from typing import Any, NamedTuple

import numpy as np

from ssm._core.buffers import aligned
from ssm._engines.kalman.arima import differenced
from ssm_kernels.compile import Flags, Floats, Ints
from ssm_kernels.gaussian.arima import MEANS
from ssm_kernels.gaussian.stationary_parts import ENTRY, ORDER, STATE
from ssm_kernels.gaussian.structural_search import climb_structural
from ssm_kernels.gaussian.trials import structural_trials
from ssm_kernels.simd.vector import LANES

_DISTINCT = 1e-6  # Sums of squares lose a column if the others explain all but this share of it.
_VAGUE = 100.0  # A start this many times wider than a step spares the least squares more digits than it costs.


class Structure(NamedTuple):
    """What both forms of a model share. The kernels describe a trial."""

    size: int  # The entries of a trial.
    parts: Ints  # (stationary components, 6)
    means: Floats  # (n, r): the effect on y of each parameter of its mean.
    regressors: Floats  # (n, g), whose coefficients are diffuse and constant.


class States(NamedTuple):
    """The rest of a model in state space form. An entry of T that depends on a parameter is NaN."""

    Z: Floats  # (1 or n, m)
    T: Floats
    diffuse: Flags
    noise: Floats  # (m + 1, variances): what a unit of each adds to the diagonal of R Q R', and then to h.
    correlation: int  # Its place in a trial, or -1.


class Trials:
    """The likelihood up to a constant, with the variances in units of `scale`. It serves one thread.

    y : (n,).  means : (n, r).  dense, pulses : (n, any), columns whose coefficients have a flat prior.
    """

    work: int  # Roughly, the multiplications that one trial takes.
    rough = False  # Whether rounding errors may be large enough to spoil short differences.
    _filters: tuple[Any, Any]

    def __init__(self, structure: Structure, y: Floats, means: Floats, dense: Floats, pulses: Floats) -> None:
        # Sums of squares keep their digits with orthogonal columns, and around the estimate of least squares.
        X, kept, R = _independent(np.concatenate([dense, pulses, means, y[:, None]], axis=1))
        basis, flat = bisect_left(kept, dense.shape[1]), bisect_left(kept, dense.shape[1] + pulses.shape[1])
        self.used = [j - dense.shape[1] - pulses.shape[1] for j in kept[flat:]]  # A mean beside a level has no effect.
        inverse = np.linalg.inv(R[:, :-1]) if kept else R[:, :-1]
        estimate = inverse @ R[:, -1]
        y, self.centre = y - X @ estimate, estimate[flat:]
        self.terms, self.scale = len(y) - flat, float(y @ y) / len(y)
        self.informative = self.terms > 0 and 0 < self.scale < math.inf  # Whether any error is left.
        unit = math.sqrt(self.scale) or 1
        columns = y[:, None] / unit, X[:, flat:] / unit, X[:, :basis] @ inverse[:basis, :basis], X[:, basis:flat]
        self._W = np.ascontiguousarray(np.concatenate(columns, axis=1))
        self._S = aligned(len(kept) + 2, len(kept) + 1, LANES)
        self._series = aligned(structure.size + len(self.used), LANES), structure.parts, self._W, self._S, flat

    def sums(self, rows: Floats, parameters: bool = False) -> Floats:
        """Of log F and of v^2 / F, (rows, 2), as `structural_trials` gives them. Coefficients are less `centre`."""
        out = np.empty((len(rows), 2))
        structural_trials(rows, parameters, out, self._series, *self._filters)
        return out

    def heights(self, trials: Floats) -> Floats:
        """The log-likelihood of each row at the best common scale of its variances, or -inf."""
        sums = self.sums(trials)
        heights = -0.5 * (sums[:, 0] + self.terms * np.log(sums[:, 1]))
        heights[~np.isfinite(heights)] = -math.inf
        return heights

    def concentrated(self, trial: Floats) -> tuple[float, Floats]:
        """The best factor for the variances of a trial, in the data's units, and the best `used` coefficients."""
        squares, S = self.sums(trial[None])[0, 1], self._S[:, :, 0]
        slopes = np.zeros(1 + len(self.used))
        slopes[0] = -1
        for c in range(1, len(slopes)):  # Row c was left as it stood when its column was swept out.
            slopes[c] = -(S[c, :c] @ slopes[:c]) / S[c, c]
        return self.scale * float(squares) / self.terms, self.centre + slopes[1:]

    def climb(self, points: Floats, values: Floats, done: int, floors: Floats, ranges: Floats) -> None:
        """As `climb_structural` does."""
        k = points.shape[1]
        scratch = np.zeros((2 * k + 6 + self.rough, k)), np.zeros((k + 1 + self.rough, 2))
        climb_structural(points, values, done, floors, ranges, self.terms, *scratch, self._series, *self._filters)

    def rounding(self, variances: int) -> float:
        """About the largest error in a log-likelihood. It is where one variance stands alone."""
        trials = np.zeros((variances, 4, self._series[0].shape[0] - len(self.used)))
        trials[:, :, :variances] = np.eye(variances)[:, None] * np.array([1.0, 1.1, 1.3, 1.7])[:, None]
        heights = self.heights(trials.reshape(4 * variances, -1)).reshape(variances, 4)
        return float(np.ptp(heights, axis=1).max())


class ReducedTrials(Trials):
    """By way of the differences, with a pulse for each gap. A step costs m, but autocovariances lose digits near a
    unit root.

    design : (d + 1, variances), the autocovariances that a unit of each adds, but for the stationary components.
    """

    def __init__(self, structure: Structure, roots: Floats, design: Floats, w: Floats, X: Floats, pulses: Floats):
        r, p = structure.means.shape[1], sum(structure.parts[:, ORDER].tolist())
        super().__init__(structure, w, X[:, :r], X[:, r:], pulses)
        (n, columns), m = self._W.shape, max(len(roots) - 1 + p, 1)
        first = np.minimum.accumulate((self._W != 0).argmax(axis=0)[::-1])[::-1]
        begun = first.searchsorted(np.arange(n), "right")
        padded = np.zeros((m + 1, design.shape[1]))
        padded[: len(design)] = design
        folded, work = np.correlate(roots, roots, "full")[len(roots) - 1 :], aligned(MEANS + columns, m + 1, LANES)
        self._filters = (padded, folded, np.arange(1, p + 1), begun, work, aligned(2, m + len(roots), LANES)), None
        self.work = n * (2 * m + 20) + int(begun @ (m + p + begun // 2))

    @staticmethod
    def of(structure: Structure, roots: Floats, design: Floats, y: Floats) -> "ReducedTrials | None":
        """None if the gaps are too many."""
        found = differenced(roots, y, np.concatenate([structure.means, structure.regressors], axis=1))
        return None if found is None else ReducedTrials(structure, roots, design, *found)


class FilterTrials(Trials):
    """By the Kalman filter, at a cost of m^2 a step."""

    def __init__(self, structure: Structure, states: States, y: Floats) -> None:
        Z, T, diffuse, noise, correlation = states
        seen, m = ~np.isnan(y), len(T)
        effects = _loadings(Z[:, diffuse], T[diffuse][:, diffuse], len(y))
        flat = np.hstack([effects, structure.regressors])[seen]
        rows, columns = np.nonzero(T)
        begins, parts = np.searchsorted(rows, np.arange(m + 1)), structure.parts.copy()
        parts[:, ENTRY] = begins[parts[:, STATE]]
        super().__init__(structure._replace(parts=parts), y[seen], structure.means[seen], flat, flat[:, :0])
        W = np.full((len(y), self._W.shape[1]), np.nan)
        W[seen] = self._W
        self._series = *self._series[:2], W, *self._series[3:]

        entries, peaks = aligned(len(rows), LANES), np.abs(Z).max(axis=0)
        entries[...] = T[rows, columns, None]
        vague = _VAGUE * diffuse / np.where(peaks > 0, peaks, 1) ** 2
        work = aligned(2 * m + 4, m + W.shape[1], LANES)
        self._filters = None, (Z.copy(), begins, columns.copy(), entries, noise, vague, correlation, work)
        self.work = filter_work(len(y), m)


def filter_work(n: int, m: int) -> int:
    return n * (8 * m * m + 40)


def _independent(columns: Floats) -> tuple[Floats, list[int], Floats]:
    """Of all the columns but the last, those that the earlier ones do not explain, and their positions. Last, their
    rows of R, where Q R is those columns and the last."""
    kept = list(range(columns.shape[1] - 1))
    while kept:
        R = np.asarray(np.linalg.qr(columns, mode="r"))[: len(kept)]
        dependent = R.diagonal() ** 2 <= _DISTINCT**2 * (R * R).sum(axis=0)[: len(R)]
        if not dependent.any() and len(R) == len(kept):
            return columns[:, :-1], kept, R
        j = int(dependent.argmax()) if dependent.any() else len(R)
        columns, kept = np.delete(columns, j, axis=1), kept[:j] + kept[j + 1 :]
    return columns[:, :-1], kept, np.zeros((0, 1))


def _loadings(Z: Floats, T: Floats, n: int) -> Floats:
    """How each y_t depends on the first state: Z_t T^t, (n, m). A state whose Z varies must have T = 1."""
    X, power = Z[:1], T
    while len(X) < n:
        X, power = np.concatenate([X, X @ power]), power @ power
    return np.asarray(X[:n] + (Z - Z[0]))

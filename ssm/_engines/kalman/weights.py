"""The expectation of any value of y given the observed ones, and the weight that each of those has in it.

The expectation is linear in the data. To find the weights of g' alpha_t, tilt the density of the states by
exp(g' alpha_t) and smooth data that is all zeros: as second derivatives are symmetric, the smoothing errors u are then
minus the weights. The tilt adds g to r, and P_t g to the filter's mean. One pass back and one forward make P_t g from
the gains, so no covariance matrix is kept, and a second pass back gives u. The cost is those three passes,
however many weights are wanted.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssm._core.buffers import aligned, padded
from ssm._core.checks import is_diagonal
from ssm._core.matrices import Matrices, sparse
from ssm._engines.kalman.forward import Forward
from ssm._engines.kalman.means import smoothed_means
from ssm._engines.kalman.undetermined import Loadings
from ssm_kernels.compile import Flags, Floats, Ints
from ssm_kernels.gaussian.factor import decorrelate
from ssm_kernels.gaussian.weights import filter_forwards, sum_backwards

_MOST_LANES = 32


class Cells(NamedTuple):
    """Places in y, which they index."""

    times: Ints
    series: Ints

    @staticmethod
    def where(flags: Flags) -> "Cells":
        return Cells(*np.nonzero(flags))

    def taken(self, which: Flags | Ints | slice) -> "Cells":
        return Cells(self.times[which], self.series[which])

    def by_time(self) -> Iterator[tuple[int, Ints]]:
        """Each time that has any, with their positions."""
        order = np.argsort(self.times, kind="stable")
        times, firsts = np.unique(self.times[order], return_index=True)
        return zip(times.tolist(), np.split(order, firsts[1:]), strict=False)


class Projection:
    """Of the values of y, (n, p), on those that are observed. What the data does not determine is held at a1."""

    def __init__(self, system: Matrices, y: Floats) -> None:
        self.system, self.y = system.without_G(), y
        self._correlated = not is_diagonal(self.system.H)
        run = self._run = Forward(self.system, y, gains=True, chandrasekhar=False)
        run.identification.excusing_idle(self.system, y).require(self.system)

    def expected(self, cells: Cells) -> Floats:
        """E(y) at each cell: an observed value is its own."""
        mean, out = self._states, self.y[cells]
        missing = np.flatnonzero(np.isnan(out))
        for t, which in cells.taken(missing).by_time():
            rows, seen = cells.series[missing[which]], ~np.isnan(self.y[t])
            signal = _at(self.system.d, t) + _at(self.system.Z, t) @ mean[t]
            out[missing[which]] = signal[rows]
            if self._correlated:
                out[missing[which]] += self._noise_regression(t, rows) @ np.where(seen, self.y[t] - signal, 0)
        return out

    def undetermined(self, cells: Cells) -> Flags:
        """Whether each depends on a diffuse state of which the data says nothing."""
        directions = self._run.undetermined
        if not directions.size:
            return np.zeros(len(cells.times), bool)
        return np.asarray(Loadings.of(self.system, directions, 0, len(self.y)).signal[cells].any(axis=1))

    def weights(self, targets: Cells, sources: Cells) -> Floats:
        """The slope of the expectation of each target in each of some observed values, (sources, targets)."""
        out = np.zeros((len(sources.times), len(targets.times)))
        known = ~np.isnan(self.y[targets])
        for k in np.flatnonzero(known):
            out[:, k] = (sources.times == targets.times[k]) & (sources.series == targets.series[k])
        unknown = np.flatnonzero(~known)
        lanes = padded(min(len(self.system.a1), _MOST_LANES))  # So that the passes need no more room than the gains.
        for start in range(0, len(unknown) if len(out) else 0, lanes):
            part = unknown[start : start + lanes]
            out[:, part] = self._weights_in_missing(targets.taken(part), np.unique(sources.times))[sources]
        return out

    @cached_property
    def _states(self) -> Floats:
        return smoothed_means(self.system, self._run)[0]

    def _weights_in_missing(self, targets: Cells, times: Ints) -> Floats:
        """(n, p, targets), right at `times`. A missing y is d + z alpha + J (y - d - Z alpha), but for noise that
        is free of the data."""
        (n, p), m, count = self.y.shape, len(self.system.a1), len(targets.times)
        tilts, direct = aligned(n + 1, m, padded(count)), np.zeros((count, p))
        for t, which in targets.by_time():
            Z = _at(self.system.Z, t)
            if self._correlated:
                direct[which] = self._noise_regression(t, targets.series[which])
            tilts[t][:, which] = (Z[targets.series[which]] - direct[which] @ Z).T
        weights = self._weights_in_states(tilts)[:, :, :count]
        for t in times.tolist() if self._correlated else ():
            weights[t] = self._decorrelation(t)[0].T @ weights[t]
        weights[targets.times, :, np.arange(count)] += direct
        return weights

    def _weights_in_states(self, r: Floats) -> Floats:
        """Those of the decorrelated data, (n, p, L), in sum_t g_t' alpha_t. `r` is given as g, (n + 1, m, L).

        Until the filter folds delta in, the recursions run given delta = its estimate + C xi.
        """
        run, (n, p), (m, lanes) = self._run, self.y.shape, r.shape[1:]
        form, trace, folded = run.form, run.trace, run.folded
        fixed, scratch = (form.Z, sparse(self.system.T.mT), trace), aligned(2, m, lanes)
        u, later_u, a = aligned(n, p, lanes), aligned(n, p, lanes), aligned(m, lanes)
        _, C, A = run.delta()
        loadings = trace.augmented[:folded, :, : run.k + 1] @ C  # Of the predictions on xi.

        sum_backwards(0, n, *fixed, r, u, scratch)
        a[...] = run.start @ r[0]
        filter_forwards(0, folded, form, trace, r, u, a, later_u, scratch[0])
        xi = (run.origin @ C).T @ r[0] + np.tensordot(loadings, later_u[:folded], ((0, 1), (0, 1)))
        a += A @ xi
        filter_forwards(folded, n, form, trace, r, u, a, later_u, scratch[0])

        r.fill(0.0)
        sum_backwards(folded, n, *fixed, r, later_u, scratch)
        later_u[:folded] -= trace.precision[:folded, :, None] * (loadings @ (xi + A.T @ r[folded]))
        sum_backwards(0, folded, *fixed, r, later_u, scratch)
        u += later_u
        return np.subtract(0.0, u, out=u)  # Unlike -u, it leaves no zero with a sign.

    def _decorrelation(self, t: int) -> tuple[Floats, Floats]:
        """The matrix by which the filter made the errors of the values observed at t independent, and their
        variances."""
        p, seen = self.y.shape[1], ~np.isnan(self.y[t])
        matrix, h = np.diag(1.0 * seen)[None], np.zeros((1, p))
        H = _at(self.system.H, t)[None].copy()
        decorrelate(self.y[t : t + 1].copy(), H, matrix, h, np.zeros((p, p)), np.empty(p, np.int64), np.empty(p))
        return matrix[0], h[0]

    def _noise_regression(self, t: int, rows: Ints) -> Floats:
        """These rows of the J with E(eps_t | its observed part) = J eps_t."""
        matrix, h = self._decorrelation(t)
        precision = np.divide(1, h, out=np.zeros_like(h), where=h > 0)
        return (_at(self.system.H, t)[rows] @ matrix.T * precision) @ matrix


def _at(array: Floats, t: int) -> Floats:
    return array[t if len(array) > 1 else 0]

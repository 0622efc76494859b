"""The log-likelihood and its slopes for many stationary systems of one shape, on the same data, eight at a time.

The system is that of `ssm_kernels.gaussian.stationary_score`. Each is a row of entries: its arrays, end to end.
"""

import numpy as np

from ssm._core.buffers import aligned
from ssm_kernels.compile import Flags, Floats
from ssm_kernels.gaussian.stationary_score import DOUBLINGS, Arrays, Data, Rows, Shape, Trace, Work, stationary_score
from ssm_kernels.simd.vector import LANES

_MOST_KEPT = 2**25  # Numbers, 256 MB, for each of the means and the variances that the backward pass needs.


class TooLargeError(Exception):
    """The backward pass would take too much memory."""


class StationaryScore:
    """pattern : arrays with NaN for each entry that differs between the systems, and the value of each other one.
    y : (n, p).  x : (n, r), the regressors of D and C.
    """

    def __init__(self, pattern: Arrays, y: Floats, x: Floats) -> None:
        (n, p), m = y.shape, len(pattern.T)
        if n * (m + p) * LANES > _MOST_KEPT:
            raise TooLargeError
        ends = np.cumsum([array.size for array in pattern]).tolist()
        self._spans = [(slice(end - array.size, end), array.shape) for end, array in zip(ends, pattern, strict=True)]
        self.constants = np.nan_to_num(np.concatenate([array.ravel() for array in pattern]))
        self._entries, self._slopes = aligned(ends[-1], LANES), aligned(ends[-1], LANES)
        self._loglik, gaps, repeats = aligned(LANES), np.isnan(y), np.zeros(n, bool)
        repeats[1:] = (gaps[1:] == gaps[:-1]).all(axis=1)

        varying = np.flatnonzero(np.isnan(pattern.T).any(axis=1))
        Z, T, transposed, dense = map(_rows, (pattern.Z != 0, pattern.T != 0, pattern.T.T != 0, np.ones((m, m), bool)))
        steps = min(n, _MOST_KEPT // (LANES * (m + 1) * (m + p)))
        kept = (steps, p, m), (steps, p), (steps, m, m), (n, m), (n, p), (DOUBLINGS + 1, m, m)
        self._arguments = (
            self._in_lanes(self._entries),
            Shape(Z, T, transposed, dense, bool(np.isnan(pattern.Z).any()), int(varying.max(initial=-1)) + 1),
            Data(np.array(y, order="C"), np.array(x, order="C"), repeats),
            Trace(np.empty(n, np.int64), *(aligned(*shape, LANES) for shape in kept)),
            Work(*(aligned(*shape, LANES) for shape in ((5, m, m), (5, m), (p, m), (p,)))),
            self._loglik,
        )
        self._slope_arrays = self._in_lanes(self._slopes)

    def arrays(self, entries: Floats) -> Arrays:
        """Views of rows of entries, each array with a first axis for the rows."""
        return Arrays(*(entries[:, span].reshape(len(entries), *shape) for span, shape in self._spans))

    def __call__(self, entries: Floats, wanted: bool) -> tuple[Floats, Floats]:
        """The log-likelihood of each row, NaN if it has none; and if they are `wanted`, its slopes in the entries."""
        logliks, slopes = np.empty(len(entries)), np.empty(entries.shape if wanted else 0)
        for first in range(0, len(entries), LANES):
            rows = slice(first, first + LANES)
            count = len(entries[rows])
            self._entries[:, :count] = entries[rows].T
            self._entries[:, count:] = self._entries[:, :1]
            self._slopes[:] = 0
            if not stationary_score(*self._arguments, wanted, self._slope_arrays):
                raise TooLargeError
            logliks[rows] = self._loglik[:count]
            if wanted:
                slopes[rows] = self._slopes[:, :count].T
        return logliks, slopes

    def _in_lanes(self, entries: Floats) -> Arrays:
        return Arrays(*(entries[span].reshape(*shape, LANES) for span, shape in self._spans))


def _rows(used: Flags) -> Rows:
    return Rows(np.concatenate([[0], used.sum(axis=1).cumsum()]), np.nonzero(used)[1].copy())

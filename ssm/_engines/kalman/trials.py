"""The likelihood of one series at many trial values of its variances, for a search to choose its start by."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ssm._core.buffers import aligned, padded
from ssm._core.matrices import Matrices, sandwich
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.trials import filter_trials, moving_average_trials
from ssm_kernels.simd.vector import LANES

_VAGUE = 1e7  # Stands for a diffuse variance, beside trials of order 1. It leaves about seven digits.


class Trials(ABC):
    """A series whose covariance matrix is linear in k variances."""

    terms: int  # Observations that are neither missing nor diffuse.
    work: int  # Roughly, the multiplications that one trial takes.

    def __call__(self, trials: Floats) -> tuple[Floats, Floats]:
        """For each row of `trials`, (any, k): the likeliest factor by which to multiply it, and the log-likelihood
        there, up to a constant. That is -inf where it cannot be evaluated."""
        count, k = trials.shape
        lanes, out = np.ones((k, padded(count))), np.empty((2, padded(count)))
        lanes[:, :count] = trials.T
        self._run(lanes, out)
        logs, scale = out[0, :count], out[1, :count] / self.terms
        loglik = -0.5 * (logs + self.terms * np.log(scale))
        return scale, np.where(np.isfinite(loglik), loglik, -math.inf)

    @abstractmethod
    def _run(self, lanes: Floats, out: Floats) -> None: ...


class MovingAverageTrials(Trials):
    """Of w, with no gaps, whose autocovariances are `design` times the variances."""

    def __init__(self, w: Floats, design: Floats) -> None:
        self._w, self._design, self._rows = w, np.ascontiguousarray(design), aligned(3, LANES * len(design))
        self.terms, self.work = len(w), len(w) * (3 * len(design) + 20)

    def _run(self, lanes: Floats, out: Floats) -> None:
        moving_average_trials(self._w, self._design, lanes, self._rows, out)


class FilterTrials(Trials):
    """Of y, (n,), under any system with a constant T, a diagonal R Q R' and no d.

    units : for each variance, the system in which it is 1 and the others are 0.
    """

    def __init__(self, y: Floats, units: Sequence[Matrices]) -> None:
        system, m = units[0], len(units[0].a1)
        Z, T = np.ascontiguousarray(system.Z[:, 0]), np.ascontiguousarray(system.T[0])
        columns = np.column_stack([np.count_nonzero(T, axis=1), np.argsort(T == 0, axis=1, kind="stable")])
        noise = np.column_stack([np.append(sandwich(unit.R, unit.Q)[0].diagonal(), unit.H) for unit in units])
        P1 = np.stack([unit.P1 for unit in units], axis=-1)

        # A large variance is as good as a diffuse start only around a fair estimate: that of least squares.
        seen, vague, y = ~np.isnan(y), np.zeros(m), y.copy()
        X = _loadings(Z, T, len(y))[seen][:, system.diffuse]
        sizes = np.abs(X).max(axis=0, initial=0)
        sizes[sizes == 0] = 1
        estimate, _, rank, _ = np.linalg.lstsq(X / sizes, y[seen])
        y[seen] -= X / sizes @ estimate
        peaks = np.abs(Z).max(axis=0)[system.diffuse]
        vague[system.diffuse] = _VAGUE / np.where(peaks > 0, peaks, 1) ** 2

        self._arguments = y, Z, T, columns.astype(np.int64), np.array([system.a1, system.c[0]]), noise, P1, vague
        self._rows = aligned(2 * m + 3, LANES * m)
        self.terms, self.work = len(X) - int(rank), filter_work(len(y), m)

    def _run(self, lanes: Floats, out: Floats) -> None:
        filter_trials(*self._arguments, lanes, self._rows, out)


def filter_work(n: int, m: int) -> int:
    return n * (5 * m * m + 30)


def _loadings(Z: Floats, T: Floats, n: int) -> Floats:
    """How each y_t depends on the first state: Z_t T^t, (n, m). A state whose Z varies must have T = 1."""
    X, power = Z[:1], T
    while len(X) < n:
        X, power = np.concatenate([X, X @ power]), power @ power
    return np.asarray(X[:n] + (Z - Z[0]))

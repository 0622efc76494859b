"""The compiled likelihood of a switching autoregression, for the search. See `ssm_kernels.finite.hamilton`."""

import threading

import numpy as np

from ssm._core.buffers import aligned, padded, require_memory
from ssm._engines.switching.forward import histories
from ssm_kernels.compile import Floats
from ssm_kernels.finite import hamilton

_WORK = 2**24  # Updates of a state between two chances for Ctrl-C.
_MOST_STEPS = 300


class Hamilton:
    """It leaves out a time at which a lag is missing, so with gaps it is only near the likelihood.

    y, X and the `drivers` of the transitions have time first. `remembers` says whether X's coefficients switch.
    """

    def __init__(self, y: Floats, X: Floats, drivers: Floats, k: int, order: int, remembers: bool) -> None:
        n, now = len(y), np.column_stack([y, X])
        rows = np.hstack([np.vstack([np.full((lag, now.shape[1]), np.nan), now])[:n] for lag in range(order + 1)])
        self.counted = ~np.isnan(rows).any(axis=1)
        size = k ** (order + 1) if remembers else k
        regime = np.arange(size) // k ** np.minimum(np.arange(order + 1), order if remembers else 0)[:, None] % k
        self._data = hamilton.Data(np.ascontiguousarray(rows), self.counted, np.ascontiguousarray(drivers), regime)
        require_memory(4 * n * padded(size), f"{n:,} times of {size:,} histories of regimes")
        self._regimes, self._batch, self._own = k, max(_WORK // (n * padded(size)), 1), threading.local()

    @property
    def _work(self) -> hamilton.Work:
        """Each thread has its own, as the chains of a sampler share one likelihood."""
        if not hasattr(self._own, "work"):
            (n, width), size, k = self._data.rows.shape, self._data.regime.shape[1], self._regimes
            K, times = padded(size), len(self._data.drivers)
            self._own.work = hamilton.Work(
                band=histories(np.zeros((times, k, k)), size, size),
                loadings=aligned(width, K),
                scales=aligned(2, K),
                errors=aligned(n, K),
                log_density=aligned(n, K),
                predicted=aligned(n, K),
                smoothed=aligned(n, K),
                moves=np.zeros((times, k, k)),
                sums=aligned(width + 1, K),
                vectors=aligned(3, K),
                square=np.zeros((k, k)),
            )
        return self._own.work

    def logliks(self, thetas: Floats) -> Floats:
        out, thetas = np.empty(len(thetas)), np.ascontiguousarray(thetas)
        for i in range(0, len(thetas), self._batch):
            hamilton.logliks(thetas[i : i + self._batch], self._data, self._work, out[i : i + self._batch])
        return out

    def gradient(self, theta: Floats) -> Floats:
        hamilton.loglik(theta, self._data, self._work)
        hamilton.gradient(theta, self._data, self._work, slopes := np.empty(len(theta)))
        return slopes

    def occupancy(self, theta: Floats) -> Floats:
        """The expected number of counted times in each regime, given the data."""
        self.gradient(theta)
        latest = self._data.regime[0]
        return np.bincount(latest, self._work.smoothed[self.counted, : len(latest)].sum(axis=0)).astype(float)

    def climb(self, theta: Floats, axes: Floats, negligible: float) -> float:
        """Move theta to a peak along the rows of `axes`, each about a standard error long. Returns its height."""
        inverse, scratch, steps = np.eye(len(axes)), np.empty((6, len(theta))), min(self._batch + 3, _MOST_STEPS)
        for _ in range(0, _MOST_STEPS, steps):
            value, ended = hamilton.climb(theta, axes, inverse, steps, negligible, self._data, self._work, scratch)
            if ended:
                break
        return value

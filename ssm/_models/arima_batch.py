"""The likelihood of an ARIMA model at many values of its parameters, for a sampler."""

import numpy as np

from ssm._engines.kalman.arima import DifferencedSeries, Levels, independent
from ssm._inference.batch import Batch
from ssm._models.arima_fitting import Terms
from ssm_kernels.compile import Floats


class ARIMABatch(Batch):
    """Of the differenced series w. Sums of squares keep their digits with orthonormal columns in place of those of the
    design, and around the estimate of least squares."""

    def __init__(self, terms: Terms, w: Floats, design: Floats, integrated: Floats, levels: Levels | None) -> None:
        coefficients = [name for names in terms.polynomials.values() for name in names]
        every = [*coefficients, *terms.linear, "variance"]
        self.names = [name for name in every if name not in terms.skipped]
        self._size, self._places = len(every), [every.index(name) for name in self.names]
        self._linear = slice(len(coefficients), -1)
        basis, self._root = np.linalg.qr(design)
        self._centre = basis.T @ w
        self._series = DifferencedSeries(terms.orders, w - basis @ self._centre, basis, integrated, levels)
        (n, columns), (p, q, P, Q, s) = self._series.W.shape, terms.orders
        self.terms, self.work = self._series.terms, n * (20 + (2 + columns) * max(p + s * P, q + s * Q, columns))
        if levels:
            self.work += int(levels.times[-1]) * max(p + s * P + len(levels.differences), q + s * Q) ** 2

    @staticmethod
    def of(terms: Terms, y: Floats, X: Floats) -> "ARIMABatch | None":
        """None if the values are too few."""
        if (found := terms.prepared(y, X)) is None:
            return None
        columns = np.hstack([found.constant[:, : terms.linear.count("mean")], found.X, found.pulses])
        size = len(terms.linear)  # The other regressors' coefficients are diffuse states.
        if len(found.w) <= size:
            return None
        return ARIMABatch(terms, found.w, columns[:, :size], independent(columns[:, size:]), found.levels)

    def sums(self, theta: Floats) -> Floats:
        if len(self._centre) or len(self.names) < self._size:
            given, theta = theta, np.zeros((len(theta), self._size))
            theta[:, self._places] = given
            theta[:, self._linear] = np.einsum("ij,kj->ik", theta[:, self._linear], self._root) - self._centre
        return self._series.sums(theta)

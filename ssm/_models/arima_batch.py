"""The likelihood of an ARIMA model at many values of its parameters, for a sampler."""

import numpy as np

from ssm._engines.kalman.arima import DifferencedSeries, differenced, independent
from ssm._inference.batch import Batch
from ssm._models.arima_fitting import Terms
from ssm_kernels.compile import Floats


class ARIMABatch(Batch):
    """Of the differenced series w. Sums of squares keep their digits with orthonormal columns in place of those of the
    design, and around the estimate of least squares."""

    def __init__(self, terms: Terms, w: Floats, design: Floats, integrated: Floats) -> None:
        coefficients = [name for names in terms.polynomials.values() for name in names]
        self.names = [*coefficients, *terms.linear, "variance"]
        self._linear = slice(len(coefficients), -1)
        basis, self._root = np.linalg.qr(design)
        self._centre = basis.T @ w
        orders = (*map(len, terms.polynomials.values()), terms.period)
        self._series = DifferencedSeries(orders, w - basis @ self._centre, basis, integrated)
        (n, columns), (p, q, P, Q, s) = self._series.W.shape, orders
        self.terms, self.work = self._series.terms, n * (20 + (2 + columns) * max(p + s * P, q + s * Q, columns))

    @staticmethod
    def of(terms: Terms, y: Floats, X: Floats) -> "ARIMABatch | None":
        """None if the gaps are too many, or the values too few."""
        if (found := differenced(terms.differences, y, X if len(X) == len(y) else np.zeros((len(y), 0)))) is None:
            return None
        w, columns, pulses = found
        columns = np.hstack([np.ones((len(w), terms.linear.count("mean"))), columns, pulses])
        size = len(terms.linear)  # The other regressors' coefficients are diffuse states.
        return ARIMABatch(terms, w, columns[:, :size], independent(columns[:, size:])) if len(w) > size else None

    def sums(self, theta: Floats) -> Floats:
        if len(self._centre):
            theta = theta.copy()
            theta[:, self._linear] = np.einsum("ij,kj->ik", theta[:, self._linear], self._root) - self._centre
        return self._series.sums(theta)

"""The fast likelihood of a series that is a moving average once it is differenced."""

import numpy as np

from ssm._core.buffers import padded
from ssm._core.errors import NumericalError
from ssm._engines.kalman.outcome import Likelihood
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.arma import best_ratio, chandrasekhar


class Stationary:
    """For orders up to m. It reuses its memory, so it serves one thread."""

    def __init__(self, m: int) -> None:
        self._gamma, self._rows = np.empty(m + 1), np.empty((3, padded(2 * m + 9)))

    def likelihood(self, w: Floats, gamma: Floats) -> Likelihood:
        """From the autocovariances at lags 0 to m."""
        value, squares = chandrasekhar(w, gamma, self._rows)
        if not value > -np.inf:
            raise NumericalError("the autocovariances are singular")
        return Likelihood(value, squares, len(w))

    def best_ratio(self, w: Floats, design: Floats, least: float) -> float:
        """Of the second of two variances to the first, where the autocovariances are `design` times them."""
        return best_ratio(w, design, least, self._gamma, self._rows)

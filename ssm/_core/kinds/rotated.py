"""One of several covariance matrices across the same series, whose estimate may well be singular."""

from collections.abc import Callable, Mapping

import numpy as np

from ssm._core.kinds.covariance import CovarianceMatrix
from ssm._core.kinds.matrix import Side
from ssm._core.matrices import square_root
from ssm._core.parameters import Coordinates, Params
from ssm_kernels.compile import Floats

_RIDGE = 1e-8  # Keeps the total positive definite.
_LEAST_PIVOT = 1e-3  # Beside the largest. At zero a pivot has no slope.
_LEAST_SIZE = 0.03  # Of the coordinates' unit, beside that at the model's own start.


class RotatedCovariance(CovarianceMatrix):
    """A search moves the Cholesky factor of S for combinations of the series that are uncorrelated at the start,
    both in S and in the `total` of the model's matrices. Those with the least share of S come last.

    For the series themselves, strong correlations and small pivots make narrow curved ridges of the likelihood.
    """

    def __init__(self, name: str, labels: Side, rank: int, total: Callable[[Params], Floats]) -> None:
        super().__init__(name, labels, rank=rank)
        self._total = total

    def coordinates(self, start: Params, typical: Params, fixed: Mapping[str, float]) -> Coordinates:
        S, usual, total = self.array(start), self.array(typical), self._total(start)
        if any(name in fixed for name in self.names) or not (usual.any() and total.diagonal().all()):
            return super().coordinates(start, typical, fixed)
        sd = np.sqrt(total.diagonal())
        root = np.linalg.cholesky(total / np.outer(sd, sd) + _RIDGE * np.eye(self.size))
        whitening = np.linalg.inv(root) / sd
        shares, axes = np.linalg.eigh(whitening @ S @ whitening.T)
        usual_size = np.sqrt(np.trace(usual / np.outer(sd, sd)) / self.size)
        axes, size = axes[:, ::-1], np.sqrt(max(shares[-1], (_LEAST_SIZE * usual_size) ** 2))
        basis, inverse = size * sd[:, None] * root @ axes, axes.T @ whitening / size
        rows, columns = self.places

        def locate(params: Params) -> list[float]:
            L = square_root((inverse @ self.array(params) @ inverse.T)[None])[0]
            np.fill_diagonal(L, np.maximum(L.diagonal(), _LEAST_PIVOT))
            return list(L[rows, columns].tolist())

        def expand(x: Floats) -> Floats:
            L = np.zeros((len(x), self.size, self.rank))
            L[:, rows, columns] = x
            L = basis @ L
            return np.asarray((L @ L.mT)[:, rows, columns])

        kinds = np.where(rows == columns, "root", "line").tolist()
        return Coordinates(self.names, locate, kinds, [float(usual_size / size)] * len(kinds), expand)

"""The objective of a stationary model, most of whose parameters stand in its arrays as they are."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssm._core.kinds.covariance import CovarianceMatrix
from ssm._core.kinds.matrix import ParameterMatrix
from ssm._engines.kalman.stationary_score import StationaryScore
from ssm._inference.blueprint import Blueprint
from ssm_kernels.compile import Floats, Ints
from ssm_kernels.gaussian.stationary_score import Arrays


def positions(blueprint: Blueprint) -> dict[str, Ints]:
    """For each matrix, the position of each of its entries among the parameters. It must have no constants."""
    position = {item.name: i for i, item in enumerate(blueprint.parameters)}

    def of(matrix: ParameterMatrix) -> Ints:
        found = np.zeros(matrix.shape, np.int64)
        found[matrix.places] = [position[name] for name in matrix.names]
        return np.maximum(found, found.T) if isinstance(matrix, CovarianceMatrix) else found

    return {matrix.name: of(matrix) for matrix in blueprint.matrices}


def by_column(matrices: Sequence[ParameterMatrix]) -> list[str]:
    """The names in some matrices side by side, down each column in turn: the order of a Kronecker product."""
    return [
        matrix.entry_name(i, j)
        for matrix in matrices
        for j in range(len(matrix.columns or [0]))
        for i in range(len(matrix.rows))
    ]


class Placed:
    """An `Objective`. A subclass works out the entries that are functions of the parameters, in `fill` and `pull`.

    pattern : as for `StationaryScore`.
    owners : arrays of the same shapes, with the position of the parameter that each entry is, or else -1.
    """

    def __init__(self, pattern: Arrays, owners: Iterable[NDArray[Any]], y: Floats, x: Floats) -> None:
        self.score = StationaryScore(pattern, y, x)
        flat = np.concatenate([array.ravel() for array in owners]).astype(np.int64)
        self._places = np.argsort(flat, kind="stable")[np.count_nonzero(flat < 0) :]
        self._owners = flat[self._places]
        self._placed, self._firsts = np.unique(self._owners, return_index=True)

    def __call__(self, theta: Floats, wanted: bool) -> tuple[Floats, Floats]:
        entries = self.score.constants[None].repeat(len(theta), axis=0)
        entries[:, self._places] = theta[:, self._owners]
        self.fill(theta, entries)
        logliks, in_entries = self.score(entries, wanted)
        slopes = np.zeros(theta.shape)
        if wanted:
            self.pull(theta, entries, in_entries, slopes)
            slopes[:, self._placed] += np.add.reduceat(in_entries[:, self._places], self._firsts, axis=1)
        return logliks, slopes

    def fill(self, theta: Floats, entries: Floats) -> None:
        """Write the entries that are neither constants nor parameters."""

    def pull(self, theta: Floats, entries: Floats, in_entries: Floats, slopes: Floats) -> None:
        """Carry the slopes in those on to `slopes`, or to the slopes in the entries that they are made from."""

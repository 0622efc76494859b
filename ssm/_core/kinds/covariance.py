"""A covariance matrix as parameters, kept positive semi-definite by a search over its Cholesky factor."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._core.checks import count
from ssm._core.errors import InputError
from ssm._core.kinds.matrix import ParameterMatrix, Side, StartingArray, labels_of, variances_on_scale
from ssm._core.parameters import Coordinates, MatrixJoint, Params
from ssm_kernels.compile import Floats

_ROUNDING = 1e-12  # Of a squared pivot, as a share of its variance.
_OFF_THE_EDGE = 0.03  # Where a pivot of zero starts, in standard deviations: at zero it has no slope.


class CovarianceMatrix(ParameterMatrix, MatrixJoint):
    """A covariance matrix to estimate. Its parameters are its entries on and below the diagonal.

    labels : of its rows and columns, or their number.
    start : a number for the diagonal, an array, or a function of the data that gives one. By default it is on the
        data's scale.
    rank : if that is lower than its size, the parameters are the first `rank` columns, which determine the others.
    fixed : an array with NaN for each entry to estimate. The others are constants, and no parameters.
    """

    aim = "positive semi-definite"

    def __init__(
        self,
        name: str,
        labels: Side,
        start: StartingArray = None,
        *,
        rank: int | None = None,
        fixed: ArrayLike | None = None,
    ) -> None:
        labels = labels_of(f"labels of {name}", labels)
        self.size = len(labels)
        self.rank = self.size if rank is None else count(f"rank of {name}", rank)
        if self.rank > self.size:
            raise InputError(f"rank of {name} is {rank}; expected at most its size, {self.size}")
        start = partial(_on_scale, self.size, self.rank) if start is None else start
        super().__init__(name, labels, labels, start, fixed=fixed)
        self._require_no_derived("fixed", self.constants)
        if (self.constants.diagonal() < 0).any():
            raise InputError(f"fixed: {name} has a negative variance; expected a diagonal of zero or more")

    def array(self, params: Mapping[str, float]) -> Floats:
        S = self._filled([params[name] for name in self.names])
        if self.rank < self.size:
            rest = self._factor(S)[self.rank :]
            S[self.rank :, self.rank :] = rest @ rest.T
        return S

    def given(self, where: str, value: object) -> Params:
        if np.isnan(array := self._checked(where, value)).any():  # A whole matrix may repeat what it implies.
            self._require_no_derived(where, array)
        return super().given(where, array)

    def synonyms(self) -> dict[str, str]:
        return {self.entry_name(j, i): name for name, i, j in zip(self.names, *self.places, strict=True)}

    def reduce(self, values: list[float]) -> list[float]:
        factor = self._factor(self._filled(values))
        return list(factor[self.places].tolist())

    def coordinates(self, start: Params, typical: Params, fixed: Mapping[str, float]) -> Coordinates:
        """The entries of the Cholesky factor L, with each row in units of its standard deviation at the start.

        A fixed covariance determines its entry of L. In a row whose variance is fixed, each entry is a share of
        what the earlier ones leave of it: a partial correlation.
        """
        held = self._filled([fixed.get(name, math.nan) for name in self.names])
        variances, usual = self.array(start).diagonal(), self._filled([typical[name] for name in self.names]).diagonal()
        usual = np.sqrt(np.where(usual > 0, usual, 1))  # Also in place of NaN, beyond the rank.
        sd = np.where(variances > 0, np.sqrt(variances), usual)
        free = np.array([name not in fixed for name in self.names])
        rows, columns = (axis[free] for axis in self.places)
        cells = list(zip(rows.tolist(), columns.tolist(), strict=True))
        kinds = ["root" if i == j else "line" if math.isnan(held[i, i]) else "share" for i, j in cells]
        any_held = len(cells) < self.size * self.rank - self.rank * (self.rank - 1) // 2
        basis = np.diag(sd) if any_held else self._basis(start, sd)
        inverse = np.linalg.inv(basis / sd[:, None]) / sd

        def locate(params: Params) -> list[float]:
            L, x = self._factor(self.array(params)), []
            relative = inverse @ L
            for (i, j), kind in zip(cells, kinds, strict=True):
                if kind == "share":
                    left = held[i, i] - L[i, :j] @ L[i, :j]
                    x.append(L[i, j] / math.sqrt(left) if left > 0 else 0.0)
                else:
                    x.append(_OFF_THE_EDGE if kind == "root" and L[i, i] == 0 else relative[i, j])
            return [float(value) for value in x]

        def factors(x: Floats) -> Floats:
            L = np.zeros((len(x), self.size, self.rank))
            L[:, rows, columns] = x
            return _with_held(L, held, sd) if any_held else basis @ L

        def expand(x: Floats) -> Floats:
            L = factors(x)
            return np.asarray((L @ L.mT)[:, rows, columns])

        def pull(x: Floats, slopes: Floats) -> Floats:
            G = np.zeros((len(x), self.size, self.size))
            G[:, rows, columns] = slopes
            return np.asarray((basis.T @ (G + G.mT) @ factors(x))[:, rows, columns])

        names = tuple(name for name in self.names if name not in fixed)
        return Coordinates(names, locate, kinds, (usual / sd)[rows].tolist(), expand, None if any_held else pull)

    def _basis(self, start: Params, sd: Floats) -> Floats:
        """A lower triangular matrix B, such that the coordinates are the entries of B^-1 L."""
        return np.diag(sd)

    def _retreats(self, values: Floats) -> Iterator[Floats]:
        """Weaker covariances, and then larger variances."""
        variance = self.places[0] == self.places[1]
        for share in 0.97, 0.9, 0.7, 0.4, 0:
            yield np.where(variance, values, share * values)
        least = np.where(values > 0, values, np.abs(values).max() or 1)
        for power in range(1, 80):
            yield np.where(variance, 2.0**power * least, 0)

    def _excess(self, values: Floats) -> float:
        S = self._filled(values.tolist())[: self.rank, : self.rank]
        sd = np.sqrt(np.where(S.diagonal() > 0, S.diagonal(), 1))
        return -float(np.linalg.eigvalsh(S / np.outer(sd, sd))[0])

    def units(self, start: Params) -> Floats:
        S = self._filled([start[name] for name in self.names])
        with suppress(InputError):
            S = self.array(start)
        sd = np.sqrt(np.where(S.diagonal() > 0, S.diagonal(), 1))
        return np.asarray(sd[self.places[0]] * sd[self.places[1]])

    def _filled(self, values: list[float]) -> Floats:
        S = self.constants.copy()
        S[self.places] = S.T[self.places] = values
        return S

    def _factor(self, S: Floats) -> Floats:
        """The first `rank` columns of the Cholesky factor. Below a pivot of zero they are zero."""
        L = np.zeros((self.size, self.rank))
        for j in range(self.rank):
            column = S[j:, j] - L[j:, :j] @ L[j, :j]
            if column[0] > _ROUNDING * S[j, j]:
                L[j:, j] = column / math.sqrt(column[0])
                continue
            # After a tiny pivot, rounding is magnified.
            spill = column[1 : self.rank - j] ** 2 > 1e-8 * S[j, j] * S.diagonal()[j + 1 : self.rank]
            unexplained = S[j, j] == 0 and column.any()
            if not column[0] >= -1e-8 * S[j, j] or spill.any() or unexplained:
                raise InputError(
                    f"{self.name} is not positive semi-definite: the covariances of {self.rows[j]} are too large "
                    "for the variances; expected a covariance matrix"
                )
        return L

    def _free_places(self) -> tuple[Any, ...]:
        free = np.tril(np.isnan(self.constants))
        free[:, self.rank :] = False
        return np.nonzero(free)

    def _lower(self, cell: tuple[int, ...], lower: float) -> float:
        return 0.0 if cell[0] == cell[1] else lower

    def _from_number(self, value: float) -> Floats:
        return value * _correlations(self.size, self.rank)

    def _checked(self, where: str, value: Any) -> Floats:
        """An entry on either side of the diagonal stands for both."""
        S = super()._checked(where, value)
        sd = np.sqrt(np.abs(np.nan_to_num(S.diagonal())))
        if (np.abs(S - S.T) > 1e-8 * (np.abs(S) + np.outer(sd, sd))).any():
            raise InputError(f"{where}: {self.name} is not symmetric; expected a covariance matrix")
        S = np.where(np.isnan(S), S.T, S)
        return np.where(np.tri(self.size, dtype=bool), S, S.T)

    def _require_no_derived(self, where: str, S: Floats) -> None:
        if not np.isnan(S[self.rank :, self.rank :]).all():
            raise InputError(
                f"{where}: {self.name} has rank {self.rank}, so the entries beyond its first {self.rank} rows and "
                "columns follow from the others; expected NaN there"
            )


class ShockCovariance(CovarianceMatrix):
    """One whose start is close to its estimate, as that of a regression's residuals is. A search then moves it
    relative to that start, which is well conditioned however highly the shocks are correlated."""

    def _basis(self, start: Params, sd: Floats) -> Floats:
        L = self._factor(self.array(start))
        return L if L.diagonal().all() else np.diag(sd)


def _with_held(x: Floats, held: Floats, sd: Floats) -> Floats:
    """Cholesky factors from the coordinates x, (points, size, rank), with the entries of L L' that `held` gives.

    A factor has NaN if there is none.
    """
    L = np.zeros(x.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        for i, j in zip(*np.nonzero(np.tri(*x.shape[1:])), strict=True):
            left = held[i, i] - (L[:, i, :j] ** 2).sum(axis=1)
            left[np.abs(left) <= _ROUNDING * held[i, i]] = 0
            if math.isnan(held[i, j]):
                L[:, i, j] = x[:, i, j] * (sd[i] if math.isnan(held[i, i]) else np.sqrt(left))
            elif i == j:
                L[:, i, j] = np.sqrt(left)
            else:
                missing = held[i, j] - (L[:, i, :j] * L[:, j, :j]).sum(axis=1)
                L[:, i, j] = np.where(missing == 0, 0, missing / L[:, j, j])
    return L


def _correlations(size: int, rank: int) -> Floats:
    """Those to start from: none, but with a lower rank every later row has a part in each of the first."""
    L = np.eye(size, rank)
    L[rank:] = 1 / math.sqrt(rank)
    return L @ L.T


def _on_scale(size: int, rank: int, y: Floats) -> Floats:
    sd = np.sqrt(variances_on_scale(size, y))
    return np.asarray(np.outer(sd, sd) * _correlations(size, rank))

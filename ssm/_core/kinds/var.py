"""The coefficients of a vector autoregression, kept stationary as by Ansley and Kohn (1986).

Any matrix A_s gives a partial autocorrelation P_s = B^-1 A_s, with B B' = I + A_s A_s', whose singular values are
below one. Whittle's recursion takes P_1 to P_p to the coefficients of a stationary VAR. Every stationary VAR is reached
once.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._core.checks import as_floats, count
from ssm._core.errors import InputError, NumericalError
from ssm._core.kinds.covariance import CovarianceMatrix
from ssm._core.kinds.matrix import ParameterMatrix, Side, StartingArray, labels_of
from ssm._core.parameters import Coordinates, MatrixJoint, Params
from ssm._core.stationary import stationary_variance
from ssm_kernels.compile import Floats

_EDGE = 1 - 1e-9  # The largest root that counts as inside the unit circle.


class StationaryVAR(MatrixJoint):
    """The matrices `name_1` to `name_order` of a stationary vector autoregression, to estimate.

    `build` gets each as an array, and their companion matrix as `name`.

    labels : of the variables, or their number.
    start : a number for the diagonal of the first lag; an array, (order, k, k) or for the first lag (k, k); or a
        function of the data that gives one. By default 0.5.
    fixed : an array, (order, k, k), with NaN for each entry to estimate. The others are constants, and no parameters.
    shocks : the covariance matrix of the shocks. It tells the search the variables' units. By default it is the
        model's first `CovarianceMatrix` of this size, or else its first such vector of variances.
    moving_average : whether the matrices are those of an invertible moving average instead. They then start at 0.
    """

    def __init__(
        self,
        name: str,
        labels: Side,
        order: int = 1,
        start: StartingArray = None,
        *,
        fixed: ArrayLike | None = None,
        shocks: CovarianceMatrix | None = None,
        moving_average: bool = False,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"name is {name!r}; expected some text")
        labels = labels_of(f"labels of {name}", labels)
        self.name, self.size, self.order = name, len(labels), count(f"order of {name}", order)
        if shocks is not None and not (isinstance(shocks, CovarianceMatrix) and shocks.size == self.size):
            raise InputError(f"shocks is {shocks!r}; expected a CovarianceMatrix of size {self.size}")
        self.shocks: ParameterMatrix | None = shocks
        self._sign = -1 if moving_average else 1
        self.aim = "an invertible moving average" if moving_average else "a stationary autoregression"
        if start is None:
            start = 0.0 if moving_average else 0.5
        constants = None if fixed is None else self._stack("fixed", fixed, math.nan)
        bound = 1.0 if self.size == self.order == 1 else math.inf
        self.lags = tuple(
            ParameterMatrix(
                f"{name}_{lag + 1}",
                labels,
                labels,
                partial(self._start_from_data, start, lag) if callable(start) else self._stack("start", start)[lag],
                fixed=None if constants is None else constants[lag],
                lower=-bound,
                upper=bound,
            )
            for lag in range(self.order)
        )
        self.parameters = tuple(item for lag in self.lags for item in lag.parameters)
        self.names = tuple(item.name for item in self.parameters)
        self._constants = np.array([lag.constants for lag in self.lags])
        self._places = np.nonzero(np.isnan(self._constants))

    def __repr__(self) -> str:
        return f"StationaryVAR({self.name!r}, {self.size} variables, order {self.order})"

    def array(self, params: Mapping[str, float]) -> Floats:
        """The lags, (order, k, k), at these values of the parameters."""
        return self._filled([params[name] for name in self.names])

    def named(self, lags: Floats) -> Params:
        """The reverse: the parameters, from an array that is trusted."""
        return dict(zip(self.names, lags[self._places].tolist(), strict=True))

    def companion(self, params: Mapping[str, float]) -> Floats:
        return companion(self.array(params))

    def reduce(self, values: list[float]) -> list[float]:
        if not (root := largest_root(self._sign * self._filled(values))) < 1:
            matrices = ", ".join(lag.name for lag in self.lags)
            raise InputError(f"{matrices}: an eigenvalue has modulus {root:.6g}; expected {self.aim}, with all below 1")
        return values

    def coordinates(self, start: Params, typical: Params, fixed: Mapping[str, float]) -> Coordinates:
        """The matrices A_s, for variables in units of their shocks at the start.

        They cannot hold an entry fixed. The coordinates are then the other entries, and reject what is not stationary.
        """
        units = self._sign * self._ratios(start)
        free = [i for i, name in enumerate(self.names) if name not in fixed]
        places, any_held = tuple(axis[free] for axis in self._places), len(free) < units.size

        def locate(params: Params) -> list[float]:
            lags = self._filled(self.reduce([params[name] for name in self.names])) / units
            return list((lags[places] if any_held else _unconstrained_inside(lags).ravel()).tolist())

        def expand(x: Floats) -> Floats:
            return _if_stationary(self.array(start) / units, places, units, x) if any_held else _constrained(units, x)

        names = tuple(self.names[i] for i in free)
        return Coordinates(names, locate, ["line"] * len(free), [1.0] * len(free), expand)

    def _ratios(self, start: Params) -> Floats:
        """The unit of each coefficient."""
        shocks = np.ones(self.size) if self.shocks is None else self.shocks.array(start)
        variances = shocks if shocks.ndim == 1 else shocks.diagonal()
        sd = np.sqrt(np.where(variances > 0, variances, variances.max() or 1))
        return np.tile(sd[:, None] / sd, (self.order, 1, 1))

    def units(self, start: Params) -> Floats:
        return np.asarray(self._ratios(start)[self._places])

    def _retreats(self, values: Floats) -> Iterator[Floats]:
        return (values * share ** (self._places[0] + 1) for share in (0.995, 0.98, 0.9, 0.7, 0.4, 0))

    def _excess(self, values: Floats) -> float:
        return largest_root(self._sign * self._filled(values.tolist())) - 1

    def _filled(self, values: list[float]) -> Floats:
        lags = self._constants.copy()
        lags[self._places] = values
        return lags

    def _start_from_data(self, start: Callable[[Floats], ArrayLike], lag: int, y: Floats) -> Floats:
        return np.asarray(self._stack("start", start(y))[lag])

    def _stack(self, where: str, value: Any, later: float = 0.0) -> Floats:
        """All the lags. If only the first is given, the others are `later`."""
        array, shape = as_floats(f"{where}: {self.name}", value), (self.order, self.size, self.size)
        if array.shape == shape:
            return array
        if array.shape not in ((), shape[1:]):
            raise InputError(f"{where}: {self.name} has shape {array.shape}; expected {shape}")
        lags = np.full(shape, later)
        lags[0] = array if array.ndim else array * np.eye(self.size)
        return lags


def with_shocks(block: StationaryVAR, matrices: Sequence[ParameterMatrix]) -> StationaryVAR:
    """The block, or if it names no shocks, a copy that takes its units from the first of these that could be them."""
    if block.shocks is None:
        block, sized = copy.copy(block), [matrix for matrix in matrices if len(matrix.rows) == block.size]
        covariances: list[ParameterMatrix] = [matrix for matrix in sized if isinstance(matrix, CovarianceMatrix)]
        variances = [matrix for matrix in sized if matrix.holds_variances]
        block.shocks = next(iter([*covariances, *variances]), None)
    return block


def companion(lags: Floats) -> Floats:
    """The transition matrix of (x_t, ..., x_{t-p+1}), from lags of shape (..., p, k, k)."""
    *many, order, k, _ = lags.shape
    T = np.empty((*many, order * k, order * k))
    T[...] = np.eye(order * k, k=-k)
    T[..., :k, :] = lags.swapaxes(-3, -2).reshape(*many, k, -1)
    return T


def largest_root(lags: Floats) -> float:
    """The largest modulus of an eigenvalue of the companion matrix."""
    return float(np.abs(np.linalg.eigvals(companion(lags))).max()) if np.isfinite(lags).all() else math.inf


def shrunk(lags: Floats, largest: float = 0.98) -> Floats:
    """The lags with all their roots scaled down, if that is needed to bring the largest to `largest`."""
    root = largest_root(lags) if len(lags) else 0.0
    return lags if root <= largest else lags * (largest / root) ** np.arange(1, len(lags) + 1)[:, None, None]


def from_unconstrained(A: Floats) -> Floats:
    """The lags of a stationary VAR whose shocks have variance I, from any matrices of shape (..., p, k, k)."""
    identity = np.eye(A.shape[-1])
    whittle = _Whittle(identity)
    for A_s in np.moveaxis(A, -3, 0):
        inverse = np.linalg.inv(np.linalg.cholesky(identity + A_s @ A_s.mT))
        # The roots of I - P P' and of I - P' P, without those differences.
        whittle.add(inverse @ A_s, inverse, np.linalg.cholesky(np.linalg.inv(identity + A_s.mT @ A_s)))
    # So far it is the process that has variance I.
    to_shocks = np.linalg.inv(whittle.L)
    return np.stack([to_shocks @ phi @ whittle.L for phi in whittle.forward], axis=-3)


def to_unconstrained(lags: Floats) -> Floats:
    """The reverse, for lags of shape (p, k, k)."""
    order, k, _ = lags.shape
    T, identity = companion(lags), np.eye(k)
    P = stationary_variance(T, np.diag(np.arange(order * k) < k).astype(float))
    to_unit = np.linalg.inv(np.linalg.cholesky(P[:k, :k]))
    # gamma[h] is Cov(x_t, x_{t-h-1}), once x has variance I.
    gamma = [to_unit @ block @ to_unit.T for block in np.hsplit(T[:k] @ P, order)]
    whittle, A = _Whittle(identity), np.empty(lags.shape)
    for s in range(order):
        rest = gamma[s] - sum(phi @ gamma[s - 1 - i] for i, phi in enumerate(whittle.forward))
        partial_ = np.linalg.solve(whittle.L, np.linalg.solve(whittle.L_back, rest.T).T)
        root = np.linalg.cholesky(identity - partial_ @ partial_.T)
        A[s] = np.linalg.solve(root, partial_)
        whittle.add(partial_, root, np.linalg.cholesky(identity - partial_.T @ partial_))
    return A


class _Whittle:
    """The regressions of x_t on s lags and on s leads, with the Cholesky factors of their errors' variances."""

    def __init__(self, identity: Floats) -> None:
        self.forward: list[Floats] = []
        self.backward: list[Floats] = []
        self.L = self.L_back = identity

    def add(self, P: Floats, root: Floats, root_back: Floats) -> None:
        """One more lag, with partial autocorrelation P. The roots are those of I - P P' and I - P' P."""
        last, last_back = self.L @ P @ np.linalg.inv(self.L_back), self.L_back @ P.mT @ np.linalg.inv(self.L)
        forward = [phi - last @ other for phi, other in zip(self.forward, reversed(self.backward), strict=True)]
        backward = [phi - last_back @ other for phi, other in zip(self.backward, reversed(self.forward), strict=True)]
        self.forward, self.backward = [*forward, last], [*backward, last_back]
        self.L, self.L_back = self.L @ root, self.L_back @ root_back


def _unconstrained_inside(lags: Floats) -> Floats:
    """A start so near a unit root that it has no digits left moves away from it."""
    for largest in _EDGE, 1 - 1e-6, 0.999, 0.98:
        try:
            return to_unconstrained(shrunk(lags, largest))
        except (np.linalg.LinAlgError, NumericalError):
            continue
    return np.zeros(lags.shape)


def _constrained(units: Floats, x: Floats) -> Floats:
    """NaN where x is so far out that a root cannot be told from one."""
    try:
        return np.asarray(from_unconstrained(x.reshape(-1, *units.shape)) * units).reshape(x.shape)
    except np.linalg.LinAlgError:
        return np.full(x.shape, math.nan)


def _if_stationary(base: Floats, places: tuple[Any, ...], units: Floats, x: Floats) -> Floats:
    values = x * units[places]
    for row, point in zip(values, x, strict=True):
        lags = base.copy()
        lags[places] = point
        if not largest_root(lags) < 1:
            row[:] = math.nan
    return np.asarray(values)

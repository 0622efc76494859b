"""A dynamic factor model's numbers, and the state space form that they stand for.

y_it = mean_i + sum_l weights_il (loadings_i' f_{t-l} + e_{i,t-l})
f_t = A_1 f_{t-1} + ... + N(0, I)
e_it = ar_i1 e_{i,t-1} + ... + N(0, variance_i)
"""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.errors import NumericalError
from ssm._core.matrices import Matrices
from ssm._core.systems import LinearSystem
from ssm_kernels.compile import Flags, Floats, Ints
from ssm_kernels.factors.dense import stationary_variances


class Factors(NamedTuple):
    mean: Floats  # (p,)
    loadings: Floats  # (p, r)
    A: Floats  # (r, order r): A_1, A_2, ... side by side
    ar: Floats  # (p, q)
    variance: Floats  # (p,)
    weights: Floats  # (p, most lags): positive, and then zero

    @property
    def order(self) -> int:
        return self.A.shape[1] // len(self.A)

    @property
    def factor_lags(self) -> int:
        """How many times the state holds the factors of."""
        return max(self.order, self.weights.shape[1])

    @property
    def error_lags(self) -> Ints:
        """The same for each series' error. A white one that is not summed over time is observation noise, with none."""
        lags = np.count_nonzero(self.weights, axis=1)
        return np.maximum(np.where(lags > 1, lags, 0), self.ar.shape[1])

    @property
    def held(self) -> Flags:
        """(p, most lags): which errors are in the state. They follow the factors, series by series."""
        lags = self.error_lags
        return np.arange(max(lags.max(), 1)) < lags[:, None]

    def shocked_states(self) -> Ints:
        """The state that each shock moves: the factors, and then the latest of each error that is held."""
        r, lags = len(self.A), np.nonzero(self.held)[1]
        return np.concatenate([np.arange(r), r * self.factor_lags + np.flatnonzero(lags == 0)])

    def factor_start(self) -> tuple[Floats, Floats]:
        """The transition of the factors and their lags, and their stationary variance."""
        r = len(self.A)
        T = companion(self.A[None], r * self.factor_lags)
        return T[0], _existing(stationary(T, np.eye(r)[None]), "the factors' autoregression")[0]

    def error_start(self) -> tuple[Floats, Floats]:
        """The same for each series' error, (p, most lags, most lags)."""
        T = companion(self.ar[:, None], self.held.shape[1])
        return T, _existing(stationary(T, self.variance[:, None, None]), "the autoregression of an error")

    def turned(self, C: Floats) -> "Factors":
        """In terms of the factors C' f, for an orthogonal C."""
        A = C.T @ (self.A.reshape(len(C), -1, len(C)) @ C).reshape(len(C), -1)
        return self._replace(loadings=self.loadings @ C, A=A)

    def common(self) -> Floats:
        """The loadings of y on the factors and their lags, (p, r factor_lags)."""
        weights = padded_to(self.weights, self.factor_lags)
        return (weights[:, :, None] * self.loadings[:, None]).reshape(len(weights), -1)


def padded_to(array: Floats, columns: int) -> Floats:
    out = np.zeros((len(array), columns))
    out[:, : array.shape[1]] = array
    return out


def companion(A: Floats, m: int) -> Floats:
    """Transitions (k, m, m) whose first rows are A, (k, r, at most m), and whose others pass lags down."""
    k, r, width = A.shape
    T = np.zeros((k, m, m))
    T[:, :r, :width] = A
    T.reshape(k, -1)[:, r * m :: m + 1] = 1.0
    return T


def stationary(T: Floats, Q: Floats) -> Floats:
    """X = T X T' + Q for each of a stack, with Q in the top left corner. NaN where T is not stable."""
    X, r = np.zeros(T.shape), Q.shape[1]
    X[:, :r, :r] = Q
    stationary_variances(T, X, np.empty((3, *T.shape[1:])))
    return X


def _existing(variance: Floats, what: str) -> Floats:
    if not np.isfinite(variance).all():
        raise NumericalError(f"{what} has a root on or outside the unit circle; expected a stationary one")
    return variance


class FactorBelief(NamedTuple):
    """A normal distribution of the state, in memory linear in p. Given a small core x, the series are independent.

    x begins with the factors and their lags. The errors of series i are offset_i + slopes_i x + N(0, spread_i).
    """

    core_mean: Floats  # (k,)
    core_cov: Floats  # (k, k)
    offset: Floats  # (p, lags)
    slopes: Floats  # (p, lags, k)
    spread: Floats  # (p, lags, lags)

    @staticmethod
    def stationary(factors: Factors) -> "FactorBelief":
        cov, spread = factors.factor_start()[1], factors.error_start()[1]
        p, lags = spread.shape[:2]
        return FactorBelief(np.zeros(len(cov)), cov, np.zeros((p, lags)), np.zeros((p, lags, len(cov))), spread)

    def suits(self, factors: Factors) -> bool:
        return self.offset.shape == factors.held.shape and len(self.core_mean) >= factors.common().shape[1]

    def state_mean(self, held: Flags, size: int) -> Floats:
        """The first `size` elements of the state are the factors and their lags."""
        return np.concatenate([self.core_mean[:size], (self.offset + self.slopes @ self.core_mean)[held]])

    def state_variances(self, held: Flags, size: int) -> Floats:
        slopes = self.slopes[held]
        errors = np.vecdot(slopes @ self.core_cov, slopes) + self.spread.diagonal(0, 1, 2)[held]
        return np.maximum(np.concatenate([self.core_cov.diagonal()[:size], errors]), 0.0)

    def state_cov(self, held: Flags, size: int) -> Floats:
        slopes = np.concatenate([np.eye(size, len(self.core_mean)), self.slopes[held]])
        cov = slopes @ self.core_cov @ slopes.T
        _add_blocks(cov[size:, size:], self.spread, held)
        return (cov + cov.T) / 2


def _add_blocks(out: Floats, blocks: Floats, held: Flags) -> None:
    """Along the diagonal, the part of each series' block that is held."""
    place = np.cumsum(held).reshape(held.shape) - 1
    i, a, b = np.nonzero(held[:, :, None] & held[:, None])
    out[place[i, a], place[i, b]] += blocks[i, a, b]


def state_space(factors: Factors, names: tuple[str, ...], start: FactorBelief) -> Matrices:
    (p, r), held, common = factors.loadings.shape, factors.held, factors.common()
    size, m, in_state = common.shape[1], len(names), held[:, 0]
    require_memory(4 * m * m + p * p, f"the matrices of {p:,} series and {m:,} states")
    series, shocked = np.nonzero(held)[0], factors.shocked_states()
    Z, T = padded_to(common, m), np.zeros((m, m))
    Z[series, np.arange(size, m)] = padded_to(factors.weights, held.shape[1])[held]
    T[:size, :size] = companion(factors.A[None], size)[0]
    _add_blocks(T[size:, size:], companion(factors.ar[:, None], held.shape[1]), held)
    R = np.zeros((m, len(shocked)))
    R[shocked, np.arange(len(shocked))] = 1.0
    Q = np.diag(np.concatenate([np.ones(r), factors.variance[in_state]]))
    H = np.diag(np.where(in_state, 0.0, factors.variance))
    d, c, a1, P1 = factors.mean, np.zeros(m), start.state_mean(held, size), start.state_cov(held, size)
    return Matrices(Z[None], T[None], Q[None], H[None], R[None], d[None], c[None], a1, P1, np.zeros(m, bool), names)


class FactorSystem(LinearSystem):
    """The system of many series. Its matrices have p x p entries, so they are made only if somebody reads them."""

    def __init__(self, factors: Factors, names: tuple[str, ...], start: FactorBelief) -> None:
        self.factors, self.start, self._names = factors, start, names
        self.family, self.gaussian, self.series = None, True, len(factors.mean)

    def saved_arguments(self) -> dict[str, object]:
        """Apart from its model it is saved as matrices, and comes back as a plain system."""
        return super().saved_arguments()

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Any:
        return LinearSystem.checked(**arguments)

    @cached_property
    def matrices(self) -> Matrices:  # type: ignore[override]
        return state_space(self.factors, self._names, self.start)

    @property
    def state_names(self) -> tuple[str, ...]:
        return self._names

    @property
    def diffuse(self) -> Flags:
        return np.zeros(len(self._names), bool)

    @property
    def equal_steps(self) -> bool:
        return True

    def cover(self, n: int, request: str, longer: bool) -> None:
        """Nothing varies in time."""

    def rows(self, start: int, stop: int) -> Self:
        return self

    def defining_numbers(self) -> dict[str, Any]:
        return self.factors._asdict()

    def resumed(self, start: Any, first: int, stop: int, known: Any) -> Any:
        if start is None:
            return self
        if isinstance(start, FactorBelief):
            return FactorSystem(self.factors, self._names, start)
        return LinearSystem(self.matrices).resumed(start, first, stop, known)

"""Stacks of stationary autoregressions whose values are known only through expected products.

The factors are one autoregression of several variables, and the errors are p of one variable each.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssm._core.factors import companion, stationary
from ssm_kernels.compile import Flags, Floats, Ints

_HALVINGS = 12


class Products(NamedTuple):
    """Of k autoregressions of r variables."""

    later: Floats  # (k, (order + 1) r, (order + 1) r): the sum over t of E(z z'), for z = (x_t, x_{t-1}, ...)
    counts: Ints  # (k,): of the terms in that sum
    first: Floats  # (k, order r, order r): E(z z') of the values before them, the latest first


class Autoregressions:
    """x_t = A (x_{t-1}, x_{t-2}, ...) + N(0, Q), with A (k, r, order r). NaN marks one that is not stationary."""

    def __init__(self, A: Floats, Q: Floats) -> None:
        self.A, self.Q, (k, self.r, self.m) = A, Q, A.shape
        self.whitening = np.empty((k, self.r, self.r + self.m))  # From z to the shock.
        self.whitening[:, :, : self.r], self.whitening[:, :, self.r :] = np.eye(self.r), -A
        self.Q_inverse, self.Q_logdet = _inverse(Q)
        self.T = self.first_cov = self.first_precision = np.empty((k, 0, 0))
        self.first_logdet = np.zeros(k)
        if self.m:
            self.T = companion(A, self.m)
            self.first_cov = stationary(self.T, Q)
            self.first_precision, self.first_logdet = _inverse(self.first_cov)

    @cached_property
    def precision(self) -> Floats:
        """The log density of x_t given its lags is -z' precision z / 2, and a constant."""
        return self.whitening.mT @ self.Q_inverse @ self.whitening

    def logdet(self, counts: Ints) -> Floats:
        """Of the covariance matrix of all the values of each."""
        return counts * self.Q_logdet + self.first_logdet

    def expected(self, products: Products) -> Floats:
        """The expected log density of each, without 2 pi."""
        squares = (self.precision * products.later).sum(axis=(1, 2))
        squares += (self.first_precision * products.first).sum(axis=(1, 2))
        return -(self.logdet(products.counts) + squares) / 2

    def _first_slopes(self, products: Products) -> tuple[Floats, Floats]:
        """Those of the first values' density in A and Q, through the adjoint of cov = T cov T' + Q."""
        if not self.m:
            return np.zeros(self.A.shape), np.zeros(self.Q.shape)
        inverse = self.first_precision
        adjoint = stationary(self.T.mT.copy(), (inverse @ products.first @ inverse - inverse) / 2)
        return 2 * adjoint[:, : self.r] @ self.T @ self.first_cov, adjoint[:, : self.r, : self.r]

    def slopes(self, products: Products) -> tuple[Floats, Floats]:
        """Of `expected`, in A and in Q."""
        in_A, in_Q = self._first_slopes(products)
        scaled = self.Q_inverse @ self.whitening
        cross = scaled @ products.later
        return in_A + cross[:, :, self.r :], in_Q + (cross @ scaled.mT - _each(products.counts) * self.Q_inverse) / 2

    def improved(self, products: Products, free: Flags, scalable: Flags, least: float = 0.0) -> tuple[Floats, Floats]:
        """A and Q at which `expected` is no lower.

        free : the entries of A that may move. If only some may, Q must be diagonal.
        scalable : (k,), whether Q may move, down to `least`.

        It is least squares, but for the density of the first values, which is not quadratic. That enters by its slope,
        so the step stands still only at a true maximum, and is halved if it goes too far.
        """
        r, order = self.r, self.m // self.r
        first_A, first_Q = self._first_slopes(products)
        cross = (self.whitening @ products.later)[:, :, r:] + self.Q @ first_A
        A = self.A + solve_free(products.later[:, None, r:, r:], cross, free)
        whitening = np.concatenate([self.whitening[:, :, :r], -A], axis=2)
        squares = whitening @ products.later @ whitening.mT + 2 * self.Q @ first_Q @ self.Q + order * self.Q
        Q = (squares + squares.mT) / _each(2 * (products.counts + order))
        Q = np.where(_each(scalable), np.maximum(Q, least) if r == 1 else Q, self.Q)
        if not self.m:
            return A, Q
        before = self.expected(products)
        for _ in range(_HALVINGS):
            worse = _each(~(Autoregressions(A, Q).expected(products) >= before - 1e-13 * np.abs(before)))
            if not worse.any():
                return A, Q
            A, Q = np.where(worse, (A + self.A) / 2, A), np.where(worse, (Q + self.Q) / 2, Q)
        return np.where(worse, self.A, A), np.where(worse, self.Q, Q)


def _each(values: Ints | Flags) -> Ints | Flags:
    return values[:, None, None]


def _inverse(S: Floats) -> tuple[Floats, Floats]:
    """The inverses and log-determinants of a stack, with NaN for any that is not positive definite."""
    if S.shape[1] == 1:
        S = np.where(S > 0, S, np.nan)
        return 1 / S, np.log(S[:, 0, 0])
    try:
        return np.linalg.inv(S), 2 * np.log(np.linalg.cholesky(S).diagonal(0, 1, 2)).sum(axis=1)
    except np.linalg.LinAlgError:
        if len(S) == 1:
            return np.full(S.shape, np.nan), np.full(1, np.nan)
        inverses, logdets = zip(*(_inverse(each[None]) for each in S), strict=True)
        return np.concatenate(inverses), np.concatenate(logdets)


def solve_free(information: Floats, slopes: Floats, free: Flags) -> Floats:
    """Newton's steps for a stack of quadratics, each in its `free` entries alone."""
    both = free[..., :, None] & free[..., None, :]
    return np.linalg.solve(np.where(both, information, np.eye(free.shape[-1])), (slopes * free)[..., None])[..., 0]

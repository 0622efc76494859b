"""The score of a factor model and its EM step, both from the expected log density of the data and the unknowns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssm._core.factors import Factors
from ssm._engines.factors.autoregressions import Autoregressions, Products, solve_free
from ssm._engines.factors.posterior import Posterior
from ssm_kernels.compile import Flags, Floats, Ints

LEAST_VARIANCE = 1e-8  # Of the error of a standardised series. Below it, the precision matrix loses too many digits.


class Free(NamedTuple):
    """Which entries of the `Factors` may move."""

    loadings: Flags
    A: Flags
    ar: Flags
    variance: Flags


class Block(NamedTuple):
    """Factors with an autoregression of their own."""

    factors: Ints
    anchors: Ints  # As many series, whose loadings on them are lower triangular.
    turnable: bool = True  # Whether none of their numbers is held, so that any linear map of them fits as well.

    def columns(self, r: int, lags: int) -> Ints:
        """Theirs, among r factors at each of so many lags."""
        return (r * np.arange(lags)[:, None] + self.factors).ravel()


def in_loadings(posterior: Posterior) -> tuple[Floats, Floats]:
    """The slope, (p, r), and minus the curvature, (p, r, r), of the expected log density in each series' loadings."""
    moments, noise = posterior.moments, posterior.noise
    both = np.einsum("ikl,ikalb->iab", noise.precision, moments.later)
    if noise.m:
        both += np.einsum("ikl,ikalb->iab", noise.first_precision, moments.first)
    return both[:, 0, 1:], both[:, 1:, 1:]


def error_products(posterior: Posterior, change: Floats | None = None) -> Products:
    """Those of the errors, after any `change` in the loadings."""
    if change is None:
        later, first = (each[:, :, 0, :, 0] for each in posterior.moments)
    else:
        weights = np.column_stack([np.ones(len(change)), -change])
        later, first = (np.einsum("ia,ikalb,ib->ikl", weights, each, weights) for each in posterior.moments)
    return Products(later, posterior.unknowns.counts, first)


def score(posterior: Posterior) -> tuple[Floats, Floats, Floats, Floats]:
    """The slopes of the log-likelihood in the arrays of `Free`. They equal those of the expected log density."""
    in_ar, in_variance = posterior.noise.slopes(error_products(posterior))
    in_A = posterior.dynamics.slopes(posterior.factor_products)[0]
    return in_loadings(posterior)[0], in_A[0], in_ar[:, 0], in_variance[:, 0, 0]


def em_step(posterior: Posterior, free: Free, blocks: Sequence[Block]) -> Factors:
    """Raise the expected log density in the loadings, then the errors' autoregressions, then the factors'.

    The shocks of a turnable block are given a free variance, and its factors then scaled back to unit shocks. That is
    parameter expansion (Liu, Rubin and Wu 1998): without it, many series would hold the factors' scale almost still.
    """
    factors, products = posterior.factors, posterior.factor_products
    slopes, information = in_loadings(posterior)
    change = solve_free(information, slopes, free.loadings)
    errors = error_products(posterior, change)
    ar, variance = posterior.noise.improved(errors, free.ar[:, None], free.variance, LEAST_VARIANCE)
    r, A, roots = len(factors.A), factors.A.copy(), np.eye(len(factors.A))
    for block in blocks:
        size, now = len(block.factors), block.columns(r, factors.order + 1)
        lags = now[:-size]
        own, entries = np.ix_(block.factors, block.factors), np.ix_(block.factors, lags)
        part = Products(products.later[:, now[:, None], now], products.counts, products.first[:, lags[:, None], lags])
        before = posterior.dynamics if size == r else Autoregressions(A[entries][None], np.eye(size)[None])
        (A[entries],), (Q,) = before.improved(part, free.A[entries][None], np.array([block.turnable]))
        roots[own] = np.linalg.cholesky(Q)
    moved = factors._replace(loadings=factors.loadings + change, A=A, ar=ar[:, 0], variance=variance[:, 0, 0])
    return turned(moved, roots)


def turned(factors: Factors, C: Floats) -> Factors:
    """In terms of the factors C^-1 f."""
    r = len(C)
    A = np.linalg.solve(C, (factors.A.reshape(r, -1, r) @ C).reshape(r, -1))
    return factors._replace(loadings=factors.loadings @ C, A=A)

"""The memory in which the factor kernels work, for one set of data and any values of the parameters."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ssm._core.calls import compiled_for
from ssm._core.errors import NumericalError
from ssm._core.factors import Factors
from ssm._engines.factors.unknowns import Unknowns
from ssm_kernels.compile import Floats, Ints
from ssm_kernels.factors.autoregressions import SCRATCH, Autoregressions
from ssm_kernels.factors.errors import variances_of_sums
from ssm_kernels.factors.posterior import factor_covariances, find_cov, find_mean
from ssm_kernels.factors.step import em_steps
from ssm_kernels.factors.types import Free, Model, Slopes, Solution

_LONG = 100_000  # Numbers, above which steps are taken one a call, so that Ctrl-C is heard.


def joined(arrays: Sequence[Floats]) -> Floats:
    """The loadings, A, ar and variance of some `Factors`, or arrays like them, as one vector."""
    return np.concatenate([array.ravel() for array in arrays])


def parted(vector: Floats, like: Factors) -> Factors:
    """The reverse, as views."""
    first, second, third = like.loadings.size, like.loadings.size + like.A.size, len(vector) - len(like.variance)
    loadings, A = vector[:first].reshape(like.loadings.shape), vector[first:second].reshape(like.A.shape)
    return like._replace(
        loadings=loadings, A=A, ar=vector[second:third].reshape(like.ar.shape), variance=vector[third:]
    )


def _stacks(factors: Factors, Q: Floats) -> tuple[Any, ...]:
    """Views in the shapes of `Slopes`."""
    (p, q), (r, m) = factors.ar.shape, factors.A.shape
    return (
        factors.loadings,
        factors.A.reshape(1, r, m),
        Q,
        factors.ar.reshape(p, 1, q),
        factors.variance.reshape(p, 1, 1),
    )


def _autoregressions(A: Floats, Q: Floats, counts: Ints) -> Autoregressions:
    k, r, m = A.shape
    later, first = np.zeros((2, k, r + m, r + m)), np.zeros((2, k, m, m))
    return Autoregressions(A, Q, counts, later[0], first[0], later[1], first[1], np.zeros((SCRATCH, r + m, r + m)))


class Workspace:
    """numbers : the parameters, `joined`. Write other values into it; the mean stays that of `factors`."""

    def __init__(self, unknowns: Unknowns, factors: Factors) -> None:
        (p, r), q, n = factors.loadings.shape, factors.ar.shape[1], unknowns.n
        self.unknowns, self.numbers = unknowns, joined(factors[1:5])
        loadings, A, Q, ar, variance = _stacks(parted(self.numbers, factors), np.eye(r)[None].copy())
        dynamics = _autoregressions(A, Q, np.array([n - factors.order]))
        self._model = Model(
            loadings, dynamics, _autoregressions(ar, variance, unknowns.counts), unknowns.known(factors)
        )
        entries, s, width = len(unknowns.gaps.pattern.row), r * (max(factors.order, q) + 1), r + 1
        self.solution = Solution(
            factor=np.empty(entries),
            cov=np.empty(entries),
            mean=np.empty(unknowns.size),
            path=np.empty((r, n)),
            errors=np.empty((p, n)),
            later=np.empty((p, (q + 1) * width, (q + 1) * width)),
            first=np.empty((p, q * width, q * width)),
            terms=unknowns.terms(),
            by_time=np.empty((2, n + 1, s, s)),
            rows=np.zeros((2, n + s + q + 1)),
            squares=np.empty((2, s + 1, s + 1)),
        )

    def _checked(self, value: float) -> float:
        if not math.isfinite(value):
            raise NumericalError(
                "the factors or an error have a root on or outside the unit circle, or no variance; "
                "expected stationary autoregressions with shocks"
            )
        return value + self.unknowns.constant


class Posterior(Workspace):
    """The likelihood and the means at once, and covariances as they are asked for."""

    def __init__(self, unknowns: Unknowns, factors: Factors) -> None:
        super().__init__(unknowns, factors)
        self.loglik = self._checked(find_mean(unknowns.gaps, self._model, self.solution))

    @cached_property
    def _with_cov(self) -> Solution:
        find_cov(self.unknowns.gaps, self.solution)
        return self.solution

    def factor_covariances(self, first: int, lags: int) -> Floats:
        """Of (f_t, ..., f_{t-lags+1}), from time `first` on."""
        times, size = np.arange(first, self.unknowns.n), lags * len(self.solution.path)
        factor_covariances(self.unknowns.gaps, self._with_cov, times, out := np.empty((len(times), size, size)))
        return out

    def variances(self, windows: Ints, on_errors: Floats, on_common: Floats) -> Floats:
        """Of a weighted sum, for each window, of its series' errors and common parts. The weights are (p, lags)."""
        gaps, terms, out = self.unknowns.gaps, self.unknowns.terms(), np.empty(len(windows))
        on_errors, on_common = np.array(on_errors, order="C"), np.array(on_common, order="C")
        places, weights = np.empty((2, self.unknowns.size), np.int64), np.empty((2, self.unknowns.size))
        loadings, solution = self._model.loadings, self._with_cov
        variances_of_sums(windows, gaps, loadings, on_errors, on_common, solution, terms, places, weights, out)
        return out


class Steps(Workspace):
    """EM steps from `numbers`, which they change.

    free : flags like `numbers`.
    expanded : (r, r), the blocks of factors that have nothing fixed, and so can be given any scale.
    score : like `numbers`, the slopes at the point from which the last step was taken.
    """

    def __init__(self, unknowns: Unknowns, factors: Factors, free: Floats, expanded: Floats) -> None:
        super().__init__(unknowns, factors)
        self.score = np.empty(len(self.numbers))
        flags = Free(*_stacks(parted(free, factors), expanded[None].copy()))
        slopes = Slopes(*_stacks(parted(self.score, factors), np.empty((1, *expanded.shape))))
        self._arguments = unknowns.gaps, self._model, self.solution, flags, slopes
        self._kernel = compiled_for(em_steps, *self._arguments, 0)

    def take(self, steps: int) -> float:
        """Returns the log-likelihood at the point that `score` is of. With no steps, that is `numbers` itself."""
        while steps > 1 and self.solution.errors.size + self.solution.factor.size > _LONG:
            self._checked(self._kernel(*self._arguments, 1))
            steps -= 1
        return self._checked(self._kernel(*self._arguments, steps))

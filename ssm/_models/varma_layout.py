"""Where the matrices of a VARMA stand in its system.

The state is (w_t, ..., w_t-p+1, e_t, ..., e_t-q+1), for the series w less their means and the shocks e. So the first
rows of T are the coefficients side by side, and the others shift the state.
"""

from collections.abc import Hashable

import numpy as np

from ssm._core.errors import InputError, NumericalError
from ssm._core.kinds.covariance import ShockCovariance
from ssm._core.kinds.declared import Declared
from ssm._core.kinds.matrix import ParameterMatrix
from ssm._core.kinds.var import StationaryVAR
from ssm._core.matrices import Matrices
from ssm._core.parameters import Params, admissible
from ssm._core.stationary import stationary_variance
from ssm._core.systems import LinearSystem
from ssm._inference.blueprint import Inputs
from ssm._models.many_series import dependent, require_variation, series_labels
from ssm._models.varma_starts import interpolated, lagged, starts
from ssm_kernels.compile import Floats


class Layout:
    """in_equation : whether the regressors drive the autoregression. The state then leaves out their effect at t."""

    def __init__(self, p: int, q: int, mean: bool, in_equation: bool, inputs: Inputs) -> None:
        labels: tuple[Hashable, ...] = series_labels(inputs)
        k, blocks = len(labels), max(p, 1)
        self.p, self.q, self.k, self.m, self.labels = p, q, k, k * (blocks + q), labels
        self.X = None if inputs.exog is None else inputs.exog.values
        self.titles, self.driven = inputs.exog_names, in_equation and self.X is not None and p > 0

        self.cov = ShockCovariance("cov", labels)
        self.ar = StationaryVAR("ar", labels, p, shocks=self.cov) if p else None
        self.ma = StationaryVAR("ma", labels, q, shocks=self.cov, moving_average=True) if q else None
        self.mean = ParameterMatrix("mean", labels) if mean else None
        self.beta = None if self.X is None else ParameterMatrix("beta", labels, self.titles)
        self.declared = Declared(item for item in (self.ar, self.ma, self.mean, self.beta, self.cov) if item)

        self.first_shock = k * blocks
        self.T, self.R = np.eye(self.m, k=-k), np.eye(self.m, k)
        if q:
            self.T[self.first_shock : self.first_shock + k] = 0
            self.R[self.first_shock : self.first_shock + k] = np.eye(k)
        lags = [f"_lag_{lag}" if lag else "" for lag in range(max(blocks, q))]
        kinds = [f"varma{lag}" for lag in lags[:blocks]] + [f"shock{lag}" for lag in lags[:q]]
        self.states = (*map(str, labels), *(f"{kind}[{label}]" for kind in kinds[1:] for label in labels))

    def top_rows(self, ar: Floats, ma: Floats) -> Floats:
        """Of T, from the stacks of lags."""
        return np.hstack([*(ar if self.p else [np.zeros((self.k, self.k))]), *ma])

    def lags(self, block: StationaryVAR | None, params: Params) -> Floats:
        return np.zeros((0, self.k, self.k)) if block is None else block.array(params)

    def build(self, params: Params) -> LinearSystem:
        k, m, T, Q = self.k, self.m, self.T.copy(), self.cov.array(params)
        T[:k] = self.top_rows(self.lags(self.ar, params), self.lags(self.ma, params))
        self.cov.reduce([params[name] for name in self.cov.names])
        try:
            P1 = stationary_variance(T, self.R @ Q @ self.R.T)
        except NumericalError:
            raise NumericalError(
                "ar: an eigenvalue has modulus 1 or more; expected a stationary autoregression"
            ) from None
        d = np.zeros((1, k)) if self.mean is None else self.mean.array(params)[None]
        c, a1 = np.zeros((1, m)), np.zeros(m)
        if self.beta is not None and self.X is not None:
            effect = self.X @ self.beta.array(params).T
            d = d + effect
            if self.driven and len(effect):
                c = effect @ T[:, :k].T
                a1 = np.linalg.solve(np.eye(m) - T, c[0])
        Z, H = np.eye(k, m)[None], np.zeros((1, k, k))
        return LinearSystem(
            Matrices(Z, T[None], Q[None], H, self.R[None], d, c, a1, P1, np.zeros(m, bool), self.states)
        )

    def design(self, n: int) -> Floats:
        """The constant, if there is a mean, and the regressors."""
        constant = np.ones((n, 0 if self.mean is None else 1))
        return constant if self.X is None else np.hstack([constant, self.X])

    def starts(self, y: Floats, fixed: Params) -> list[Params]:
        if len(fixed) == len(self.declared.parameters):
            return [dict(fixed)]
        design, has_mean = self.design(len(y)), self.mean is not None
        self._require_enough(y, design, fixed)
        B, w = np.zeros((self.k, design.shape[1])), y
        if design.size:
            sizes = np.abs(design).max(axis=0)
            sizes[sizes == 0] = 1
            for i, seen in enumerate(~np.isnan(y).T):
                B[i] = np.linalg.lstsq(design[seen] / sizes, y[seen, i])[0] / sizes
            w = y - design @ B.T
        sd = np.sqrt(np.nansum(w * w, axis=0) / np.maximum(np.count_nonzero(~np.isnan(w), axis=0), 1))
        sd[sd == 0] = 1
        known: Params = {} if self.mean is None else self.mean.named(B[:, 0])
        known |= {} if self.beta is None else self.beta.named(B[:, int(has_mean) :])
        found, units = [], sd[:, None] / sd
        for ar, ma, cov in starts(interpolated(w / sd), self.p, self.q):
            start = known | self.cov.named(cov * np.outer(sd, sd))
            start |= self.ar.named(ar * units) if self.ar else {}
            start |= self.ma.named(ma * units) if self.ma else {}
            if self.driven and self.beta is not None:  # The regression gave their effect in the long run.
                start |= self.beta.named((np.eye(self.k) - (ar * units).sum(axis=0)) @ B[:, int(has_mean) :])
            found.append(start)
        return admissible(found, self.declared.joints, fixed) if fixed else found

    def _require_enough(self, y: Floats, design: Floats, fixed: Params) -> None:
        """Refuse data on which the likelihood has no maximum, or on which the coefficients cannot be told apart."""
        seen, k = ~np.isnan(y), self.k
        coefficients = [matrix for matrix in self.declared.matrices if matrix is not self.cov]
        counts = np.zeros(k, int)
        for matrix in coefficients:
            np.add.at(counts, matrix.places[0], [name not in fixed for name in matrix.names])
        correlated = any(
            name not in fixed for name, i, j in zip(self.cov.names, *self.cov.places, strict=True) if i != j
        )
        least = counts + self.p + (k if correlated else 1)
        for label, has, needs in zip(self.labels, seen.sum(axis=0), least, strict=True):
            if 0 < has < needs:
                raise InputError(
                    f"y[{label!r}] has {has} observed values; expected at least {needs} for the coefficients and the "
                    "covariances of its equation. Use a lower order or fewer series, or fix some coefficients"
                )
        require_variation(y, self.labels)

        names = ["the mean"] * (self.mean is not None) + [f"exog[{title!r}]" for title in self.titles]
        free = [j for j in range(design.shape[1]) if any(name not in fixed for name in self._column(j))]
        if found := dependent(design[seen.any(axis=1)][:, free]):
            others = f"collinear with {', '.join(names[free[j]] for j in found[1])}" if found[1] else "zero throughout"
            raise InputError(f"{names[free[found[0]]]} is {others}; expected independent regressors, so leave it out")
        self._require_own_shocks(y, design[:, free], [names[j] for j in free], 0, correlated)
        if self.ar and not fixed.keys() & set(self.ar.names):
            self._require_own_shocks(y, design[:, free], [names[j] for j in free], self.p, correlated)

    def _require_own_shocks(self, y: Floats, design: Floats, titles: list[str], lags: int, correlated: bool) -> None:
        """Refuse a series that is determined by the design, by some lags, and by any whose shocks may be its own."""
        series = [f"y[{label!r}]" for label in self.labels]
        known = np.hstack([design, lagged(y, lags)])[lags:]
        titles = titles + [f"{name} at lag {lag + 1}" for lag in range(lags) for name in series]
        for group in [list(range(self.k))] if correlated else [[i] for i in range(self.k)]:
            table, words = np.hstack([known, y[lags:, group]]), titles + [series[i] for i in group]
            table = table[~np.isnan(table).any(axis=1)]
            if len(table) > table.shape[1] and (found := dependent(table)) and found[1]:
                raise InputError(
                    f"{words[found[0]]} is collinear with {', '.join(words[j] for j in found[1])}; expected series "
                    "that each have a shock of their own, so leave one out"
                )

    def require_shocks(self, params: Params) -> None:
        try:
            np.linalg.cholesky(self.cov.array(params))
        except np.linalg.LinAlgError:
            raise InputError("cov is singular; expected a shock of its own for each series") from None

    def _column(self, j: int) -> list[str]:
        """The coefficients on a column of the design."""
        if self.mean is not None and j == 0:
            return list(self.mean.names)
        assert self.beta is not None
        return [self.beta.entry_name(i, j - (self.mean is not None)) for i in range(self.k)]

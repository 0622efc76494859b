"""The distribution of the unknowns given the data, and the likelihood that comes with it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssm._core.errors import NumericalError
from ssm._core.factors import Factors
from ssm._core.matrices import dot
from ssm._engines.factors.autoregressions import Autoregressions, Products
from ssm._engines.factors.unknowns import Unknowns
from ssm_kernels.compile import Floats, Ints
from ssm_kernels.factors.errors import add_densities, add_moments, variances_of_sums
from ssm_kernels.factors.sparse import invert, solve


class Moments(NamedTuple):
    """For each series, sums of E(z z') with z = (e_t, g_t, e_{t-1}, g_{t-1}, ...), as (p, lags, r + 1, lags, r + 1).

    g is what the loadings multiply: were they larger by d, the errors would be e - d' g.
    """

    later: Floats
    first: Floats


class Posterior:
    """With u the unknowns, log p(y, u) is quadratic in u. At its peak, log p(y) = log p(y, u) - log p(u | y)."""

    def __init__(self, unknowns: Unknowns, factors: Factors) -> None:
        self.unknowns, self.factors = unknowns, factors
        self.dynamics = Autoregressions(factors.A[None], np.eye(len(factors.A))[None])
        self.noise = Autoregressions(factors.ar[:, None], factors.variance[:, None, None])
        self._known = unknowns.known - unknowns.share * factors.mean if factors.mean.any() else unknowns.known
        self.moves = np.array([len(unknowns.moves.unknowns)])
        logdet = float(self.dynamics.logdet(self.moves)[0] + self.noise.logdet(unknowns.counts).sum())
        if not math.isfinite(logdet):
            raise NumericalError("the factors or an error have a root on or outside the unit circle, or no variance")
        self._factor, self.mean = self._normal_equations()
        logdet += solve(*unknowns.pattern, self._factor, self.mean)
        self.errors = self._error_means()
        constant = unknowns.observed * math.log(2 * math.pi)
        self.loglik = unknowns.log_jacobian - (constant + logdet + self._squares()) / 2
        if not math.isfinite(self.loglik):
            raise NumericalError("the likelihood is lost to rounding; expected variances of the size of the data's")

    def differenced(self, errors: Floats) -> Floats:
        """e_t - ar_1 e_{t-1} - ..., from time q on."""
        ar = self.factors.ar
        q, n = ar.shape[1], len(errors)
        shocks = errors[q:]
        for lag in range(1, q + 1):
            shocks = shocks - ar[:, lag - 1] * errors[q - lag : n - lag]
        return shocks

    def _normal_equations(self) -> tuple[Floats, Floats]:
        """The precision matrix on its pattern, and that matrix times the mean."""
        u, loadings, p = self.unknowns, self.factors.loadings, len(self.factors.mean)
        # In a plain window the shock is the differenced value less these slopes times the factors and their lags.
        slopes = (self.noise.whitening.mT * loadings[:, None]).reshape(p, -1)
        scaled = slopes / self.factors.variance[:, None]
        collapsed = u.plain @ (slopes[:, :, None] * scaled[:, None]).reshape(p, -1)
        moves = self.dynamics.precision.reshape(1, -1).repeat(self.moves[0], axis=0)
        blocks = np.concatenate([self.dynamics.first_precision.ravel(), moves.ravel(), collapsed.ravel()])
        precision = np.bincount(u.all_entries, blocks, len(u.once)) * u.once
        pulls = (self.differenced(self._known) * u.plain) @ scaled
        x = np.bincount(u.loaded.unknowns.ravel(), pulls.ravel(), u.size).astype(float)
        for windows, K in (u.first, self.noise.first_precision), (u.others, self.noise.precision):
            if len(windows):
                add_densities(windows, u.places, loadings, K, self._known, u.terms, u.pattern, precision, x)
        return precision, x

    def _error_means(self) -> Floats:
        """(n, p), with zero where the error is neither told nor an unknown."""
        u = self.unknowns
        common = self.mean[u.factors] @ self.factors.loadings.T
        errors = (self._known - common) * u.told
        if u.size > u.factors.size:
            errors[u.hidden] = self.mean[u.places.errors[u.hidden]]
        for i in u.summed:  # What is told is then the rest of a weighted sum, whose weights are symmetric.
            w, told = self.factors.weights[i, : u.places.lags[i]], u.told[:, i]
            middle, rest = len(w) // 2, common[:, i] + np.where(told, 0.0, errors[:, i])
            sums = np.convolve(rest, w)[middle : middle + len(rest)]
            errors[told, i] = (self._known[:, i] - sums / w[middle])[told]
        return errors

    def _squares(self) -> float:
        """Minus twice the exponent of p(y, u), at the mean of u."""
        u, q = self.unknowns, self.factors.ar.shape[1]
        start, moves = self.mean[u.start.unknowns[0]], self.mean[u.moves.unknowns] @ self.dynamics.whitening[0].T
        shocks = self.differenced(self.errors) * u.later[q:]
        total = start @ self.dynamics.first_precision[0] @ start + dot(moves, moves)
        total += np.einsum("ti,ti->i", shocks, shocks) @ (1 / self.factors.variance)
        if q:
            first = self.errors[u.first[:, 1:2] - np.arange(q), u.first[:, :1]]
            total += np.einsum("ia,iab,ib", first, self.noise.first_precision, first)
        return float(total)

    @cached_property
    def cov(self) -> Floats:
        """Of the unknowns, on the pattern."""
        cov = np.zeros(len(self._factor))
        invert(*self.unknowns.pattern, self._factor, cov)
        return cov

    @cached_property
    def factor_products(self) -> Products:
        def total(unknowns: Ints, entries: Ints) -> Floats:
            mean = self.mean[unknowns]
            return (mean.T @ mean + self.cov[entries].sum(axis=0))[None]

        moves, start = self.unknowns.moves, self.unknowns.start
        return Products(total(moves.unknowns, moves.entries), self.moves, total(start.unknowns, start.entries))

    @cached_property
    def moments(self) -> Moments:
        u, loadings, (p, q) = self.unknowns, self.factors.loadings, self.factors.ar.shape
        r = loadings.shape[1]
        out = Moments(self._plain_moments(), np.zeros((p, q, r + 1, q, r + 1)))
        for windows, total in (u.others, out.later), (u.first, out.first):
            if len(windows):
                z = np.empty(total.shape[1] * (r + 1))
                flat = total.reshape(p, len(z), len(z))
                add_moments(windows, u.places, loadings, self.errors, self.mean, u.terms, u.pattern, self.cov, z, flat)
        return out

    def _plain_moments(self) -> Floats:
        """There g_t = f_t, and e_t differs from its mean by -loadings' (f_t less its mean)."""
        u, loadings, (p, q) = self.unknowns, self.factors.loadings, self.factors.ar.shape
        r, n, lags = loadings.shape[1], len(u.plain), q + 1
        f = self.mean[u.loaded.unknowns]
        cov = (u.plain.T @ self.cov[u.loaded.entries].reshape(n, -1)).reshape(p, lags, r, lags, r)
        errors = [self.errors[q - lag : n + q - lag] * u.plain for lag in range(lags)]
        out = np.empty((p, lags, r + 1, lags, r + 1))
        out[:, :, 1:, :, 1:] = cov + (u.plain.T @ (f[:, :, None] * f[:, None]).reshape(n, -1)).reshape(cov.shape)
        shared = np.einsum("ij,ikjlm->iklm", loadings, cov)
        out[:, :, 0, :, 0] = np.einsum("iklm,im->ikl", shared, loadings)
        for lag, error in enumerate(errors):
            out[:, lag, 0, :, 1:] = (error.T @ f).reshape(p, lags, r) - shared[:, lag]
            for other in range(lags):
                out[:, lag, 0, other, 0] += np.einsum("ti,ti->i", error, errors[other])
        out[:, :, 1:, :, 0] = out[:, :, 0, :, 1:].transpose(0, 2, 3, 1)
        return out

    def variances(self, windows: Ints, on_errors: Floats, on_common: Floats) -> Floats:
        """Of a weighted sum, for each window, of its series' errors and common parts. The weights are (p, lags)."""
        u, out = self.unknowns, np.empty(len(windows))
        scratch = np.empty((2, u.size), np.int64), np.empty((2, u.size))
        sums = windows, u.places, self.factors.loadings, np.array(on_errors, order="C"), np.array(on_common, order="C")
        variances_of_sums(*sums, u.terms, u.pattern, self._factor, self.cov, *scratch, out)
        return out

"""What each value of many series tells, for diagnostics and news, in time and memory linear in their number.

Both rest on the smoothing errors u = Var(y)^-1 (y - mean). If K is the precision matrix of one series' errors e, and W
makes its values of them, then K E(e | y) = W' u. Only one value has a weight on the error at its own middle lag, so u
is read off there. K is banded: away from the ends of time, each row is the autoregression run forwards and backwards.
"""

import numpy as np

from ssm._core.factors import Factors, FactorSystem, padded_to
from ssm._engines.factors.filter import Filter, Stage
from ssm._engines.factors.posterior import Posterior
from ssm._engines.factors.results import Smoother
from ssm._engines.factors.unknowns import Unknowns
from ssm._engines.kalman.weights import Cells
from ssm_kernels.compile import Flags, Floats

_BLOCK = 48  # Series whose innovations one Cholesky factor gives.


class _SmoothingErrors:
    """Those of some observed cells of y. `order` is that of the errors for which the unknowns are laid out."""

    def __init__(self, factors: Factors, y: Floats, cells: Cells, order: int) -> None:
        p, q = factors.ar.shape
        polynomials = np.column_stack([np.ones(p), -factors.ar])
        self._band = np.array([np.convolve(row, row[::-1]) for row in polynomials]) / factors.variance[:, None]
        self._factors = factors._replace(mean=np.zeros(p), ar=padded_to(factors.ar, order))
        # Empty rows keep the data away from the ends of time, and change nothing in a stationary model.
        self._margins, self._gaps = ((q, q), (0, 0)), np.isnan(y)
        self._unknowns = Unknowns(self._laid_out(y), self._factors, whole=True)
        middle = np.count_nonzero(factors.weights, axis=1)[cells.series] // 2
        self._series, self._weights = cells.series, factors.weights[cells.series, middle]
        self._ends = self._unknowns.lead + cells.times - middle + 2 * q  # Of the band around each middle.

    def _laid_out(self, values: Floats) -> Floats:
        return np.pad(np.where(self._gaps, np.nan, values), self._margins, constant_values=np.nan)

    def posterior(self, deviations: Floats) -> Posterior:
        """If these, (n, p), stood in place of y - mean."""
        return Posterior(self._unknowns.with_values(self._laid_out(deviations)), self._factors)

    def values(self, posterior: Posterior) -> Floats:
        errors, i = posterior.solution.errors, self._series
        terms = (column[i] * errors[i, self._ends - lag] for lag, column in enumerate(self._band.T))
        return np.asarray(sum(terms) / self._weights)

    def variances(self, posterior: Posterior) -> Floats:
        """Var(E(K e | y)) = K - Var(K e | y). It needs an `order` that spans the band."""
        (p, width), i = self._band.shape, self._series
        windows = np.column_stack([i, self._ends, np.full(len(i), width)])
        left = posterior.variances(windows, self._band, np.zeros((p, 0)))
        return (self._band[i, width // 2] - left) / self._weights**2


def observation_pulses(factors: Factors, y: Floats) -> tuple[Floats, Floats]:
    """u and its variance D, which are zero in a gap."""
    cells, u, D = Cells.where(~np.isnan(y)), np.zeros(y.shape), np.zeros(y.shape)
    errors = _SmoothingErrors(factors, y, cells, order=2 * factors.ar.shape[1])
    posterior = errors.posterior(y - factors.mean)
    u[cells], D[cells] = errors.values(posterior), errors.variances(posterior)
    return u, D


def shock_pulses(factors: Factors, y: Floats) -> tuple[Floats, Floats]:
    """The smoothed shocks, and the variances of those estimates."""
    smoother = Smoother(factors, y)
    left = smoother.shock_variances()
    return smoother.shocks(), left[-1] - left  # The data says nothing of the last.


def standardised_innovations(system: FactorSystem, y: Floats) -> Floats:
    """v / sqrt(F), of each series given the past and the series to its left."""
    stages = Filter(system.factors).run(system.start, y)
    return np.array([_one_by_one(stage, row) for stage, row in zip(stages, y, strict=True)])


def _one_by_one(stage: Stage, y: Floats) -> Floats:
    """The core is updated by a block of series at a time."""
    from scipy.linalg.lapack import dtrtrs

    (mean, slopes, own), P = stage.response, stage.predicted.core_cov
    out, move, seen = np.full(len(y), np.nan), np.zeros(len(P)), np.flatnonzero(~np.isnan(y))
    for first in range(0, len(seen), _BLOCK):
        block = seen[first : first + _BLOCK]
        B = slopes[block]
        v, shared = y[block] - mean[block] - B @ move, B @ P
        root = np.linalg.cholesky(shared @ B.T + np.diag(own[block]))
        solved = dtrtrs(root, np.column_stack([v, shared]), lower=True)[0]
        out[block], gain = solved[:, 0], solved[:, 1:].T
        move, P = move + gain @ out[block], P - gain @ gain.T
    return out


class FactorProjection:
    """As the Kalman engine's `Projection`, from a stationary start."""

    def __init__(self, factors: Factors, y: Floats) -> None:
        self.factors, self.y = factors, y

    def expected(self, cells: Cells) -> Floats:
        return np.where(np.isnan(self.y), Smoother(self.factors, self.y).signal(), self.y)[cells]

    def undetermined(self, cells: Cells) -> Flags:
        return np.zeros(len(cells.times), bool)

    def weights(self, targets: Cells, sources: Cells) -> Floats:
        """Those of a missing value are Var(y)^-1 Cov(y, that value): the smoothing errors of its covariances."""
        factors, n = self.factors, len(self.y)
        out = 1.0 * ((sources.times[:, None] == targets.times) & (sources.series[:, None] == targets.series))
        errors = _SmoothingErrors(factors, self.y, sources, order=factors.ar.shape[1])
        common, (T, P), (error_T, error_P) = factors.common(), factors.factor_start(), factors.error_start()
        weights = padded_to(factors.weights, error_T.shape[1])
        for k in np.flatnonzero(np.isnan(self.y[targets])) if len(out) else ():
            t, i = targets.times[k], targets.series[k]
            covariances = _covariances(T, P, common[i], t, n) @ common.T
            covariances[:, i] += _covariances(error_T[i], error_P[i], weights[i], t, n) @ weights[i]
            out[:, k] = errors.values(errors.posterior(covariances))
        return out


def _covariances(T: Floats, P: Floats, z: Floats, t: int, n: int) -> Floats:
    """Cov(x_s, z' x_t) for each of n times s, where x has the transition T and the stationary variance P."""
    out = np.empty((n, len(z)))
    for s in range(t, -1, -1):
        out[s], z = P @ z, z @ T
    for s in range(t + 1, n):
        out[s] = T @ out[s - 1]
    return out

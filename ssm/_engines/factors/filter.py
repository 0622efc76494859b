"""The Kalman filter of a factor model, on a `FactorBelief`.

Given the core x the series are independent, so their values collapse into one small update of x, and each then updates
its own errors. An error that was last seen before a gap depends on the factors of that time, which stay in the core for
as long as any error does.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssm._core.factors import FactorBelief, Factors, companion, padded_to
from ssm_kernels.compile import Floats

_FORGOTTEN = 1e-14  # A slope this small, beside the standard deviation of the error's shock, is rounding.


class Response(NamedTuple):
    """y = mean + slopes (x less its mean) + independent noise of variance `own`."""

    mean: Floats  # (p,)
    slopes: Floats  # (p, k)
    own: Floats  # (p,)


class Stage(NamedTuple):
    predicted: FactorBelief
    response: Response
    filtered: FactorBelief
    loglik: float  # Of this time's values, given the earlier ones.


class Filter:
    def __init__(self, factors: Factors) -> None:
        self.factors, self.held, self.common = factors, factors.held, factors.common()
        self.size, lags = self.common.shape[1], self.held.shape[1]
        self._weights, self._sd = padded_to(factors.weights, lags), np.sqrt(factors.variance)
        self._T = companion(factors.A[None], self.size)[0]
        self._error_T = companion(factors.ar[:, None], lags) * self.held[:, :, None]

    def run(self, belief: FactorBelief, y: Floats) -> Iterator[Stage]:
        """From the prediction for the first row of y."""
        for row in y:
            response = self._response(belief)
            filtered, loglik = self._updated(belief, response, row)
            yield Stage(belief, response, filtered, loglik)
            belief = self.predicted(filtered)

    def _response(self, belief: FactorBelief) -> Response:
        w = self._weights
        slopes = np.einsum("il,ilk->ik", w, belief.slopes)
        slopes[:, : self.size] += self.common
        mean = self.factors.mean + np.vecdot(w, belief.offset) + slopes @ belief.core_mean
        return Response(mean, slopes, np.einsum("il,ilm,im->i", w, belief.spread, w))

    def _updated(self, belief: FactorBelief, response: Response, y: Floats) -> tuple[FactorBelief, float]:
        seen, B, P = ~np.isnan(y), response.slopes, belief.core_cov
        if not seen.any():
            return belief, 0.0
        v, precision = np.where(seen, y - response.mean, 0.0), seen / response.own
        growth = np.eye(len(P)) + (B.T * precision) @ B @ P
        inverse = np.linalg.inv(growth)
        pull = inverse @ ((v * precision) @ B)
        move, cov = P @ pull, P @ inverse
        squares = (v - B @ move) ** 2 @ precision + move @ pull
        logdet = np.linalg.slogdet(growth)[1] + np.log(2 * math.pi * response.own[seen]).sum()

        shared = np.einsum("ilm,im->il", belief.spread, self._weights)
        gain = shared * precision[:, None]
        offset = belief.offset + gain * (v + B @ belief.core_mean)[:, None]
        slopes = belief.slopes - gain[:, :, None] * B[:, None]
        spread = belief.spread - gain[:, :, None] * shared[:, None]
        filtered = FactorBelief(belief.core_mean + move, (cov + cov.T) / 2, offset, slopes, spread)
        return filtered, -float(logdet + squares) / 2

    def predicted(self, belief: FactorBelief) -> FactorBelief:
        """For the next time. The new factors go in front of the core, and of its far end only what matters stays."""
        (r, width), k, T = self.factors.A.shape, len(belief.core_mean), self._error_T
        slopes = np.zeros((*belief.offset.shape, r + k))
        slopes[:, :, r:] = np.einsum("ilm,imk->ilk", T, belief.slopes)
        step = np.eye(r + k, k, -r)
        step[:r, :width] = self.factors.A
        far_slopes, far_rows = self._fewest(slopes[:, :, self.size :], step[self.size :])
        step = np.concatenate([step[: self.size], far_rows])
        cov = step @ belief.core_cov @ step.T
        cov[:r, :r] += np.eye(r)
        spread = T @ belief.spread @ T.mT
        spread[:, 0, 0] += self.factors.variance
        slopes = np.concatenate([slopes[:, :, : self.size], far_slopes], axis=2)
        return FactorBelief(step @ belief.core_mean, cov, np.einsum("ilm,im->il", T, belief.offset), slopes, spread)

    def _fewest(self, slopes: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """The same product of `slopes` and `rows`, through as few elements of the core as is easily found."""
        scaled = slopes / self._sd[:, None, None]
        matters = np.abs(scaled) > _FORGOTTEN
        needed, needing = matters.any(axis=(0, 1)), matters.any(axis=2)
        if np.count_nonzero(needed) <= np.count_nonzero(needing):
            return slopes[:, :, needed], rows[needed]
        basis = np.linalg.qr(scaled[needing].T)[0]
        return slopes @ basis, basis.T @ rows

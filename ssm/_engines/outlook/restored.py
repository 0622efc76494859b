"""The law of y, from that of its transform."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ssm._core.boxcox import BoxCox, normal_rule
from ssm._engines.outlook.laws import Law, Ranks
from ssm_kernels.compile import Floats

_FAR = 6.0  # Standard deviations, beyond which a forecast adds nothing to its CRPS.


class Restored(NamedTuple):
    normal: Law  # Of the transformed values.
    transform: BoxCox

    def at(self, probability: float) -> Floats:
        return self.transform.inverse(self.normal.at(probability))

    def tail_mean(self, probability: float) -> Floats:
        x, weights = normal_rule(np.array(-np.inf), np.array(NormalDist().inv_cdf(probability)))
        return np.asarray(self._at_scores(x) @ weights / probability)

    def ranks(self, y: Floats) -> Ranks:
        return self.normal.ranks(self.transform.forward(y))

    def crps(self, y: Floats) -> Floats:
        """Twice the quantile loss, integrated over the probability Phi(x), on each side of y."""
        from scipy.special import ndtr, ndtri

        own, far = ndtri(self.ranks(y).below), np.full(y.shape, _FAR)
        own = np.clip(own, -far, far)
        (below, lower_weights), (above, upper_weights) = normal_rule(-far, own), normal_rule(own, far)
        with np.errstate(invalid="ignore"):
            under = lower_weights * ndtr(below) * (y[..., None] - self._at_scores(below))
            over = upper_weights * ndtr(-above) * (self._at_scores(above) - y[..., None])
        return np.asarray(2 * (under + over).sum(axis=-1))

    def _at_scores(self, x: Floats) -> Floats:
        """The quantiles at the probabilities Phi(x), along a new last axis."""
        mean = self.normal.at(0.5)
        with np.errstate(invalid="ignore"):
            sd = self.normal.at(NormalDist().cdf(1)) - mean
            return self.transform.inverse(mean[..., None] + sd[..., None] * x)

"""The law of y, from that of its transform."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ssm._core.boxcox import BoxCox, normal_rule
from ssm._engines.outlook.laws import Law, Ranks
from ssm_kernels.compile import Floats


class Restored(NamedTuple):
    normal: Law  # Of the transformed values.
    transform: BoxCox

    def at(self, probability: float) -> Floats:
        return self.transform.inverse(self.normal.at(probability))

    def tail_mean(self, probability: float) -> Floats:
        mean = self.normal.at(0.5)
        sd = self.normal.at(NormalDist().cdf(1)) - mean
        x, weights = normal_rule(np.array(-np.inf), np.array(NormalDist().inv_cdf(probability)))
        return np.asarray(self.transform.inverse(mean[..., None] + sd[..., None] * x) @ weights / probability)

    def ranks(self, y: Floats) -> Ranks:
        return self.normal.ranks(self.transform.forward(y))

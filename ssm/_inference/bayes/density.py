"""The posterior density at many points in one call, for a model that has a `Batch`."""

import math

import numpy as np

from ssm._inference.batch import Batch
from ssm._inference.bayes.target import Target
from ssm_kernels.bayes.line import all_from_line
from ssm_kernels.compile import Floats

_AGREEMENT = 1e-5  # Of a batch's log-likelihood with the filter's, but for a constant.


class Density:
    """Of x, the image of theta on the real line, up to a constant. It serves one thread."""

    def __init__(self, target: Target, batch: Batch) -> None:
        self._target, self._batch, self.work = target, batch, batch.work
        params = target.params(target.guesses[0])
        self._row = np.array([[params[name] for name in batch.names]])
        self._columns = np.array([batch.names.index(name) for name in target.names])
        self._others = [(batch.names.index(prior.name), prior) for prior in target.priors if not prior.compiled]

    @staticmethod
    def of(target: Target, finer: bool) -> "Density | None":
        """None if the model has no such batch, or if eight of its trials would take far longer than one filter."""
        batch = target.blueprint.batch(target.y) if target.gaussian else None
        if batch is None or not batch.faithful or (batch := batch.finer() if finer else batch) is None:
            return None
        states = len(target.system(target.guesses[0]).state_names)
        return Density(target, batch) if batch.work < 4e5 + 2 * target.y.size * (30 + states**2) else None

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """For each row of x: theta, and the log density, which is -inf wherever the model cannot be evaluated."""
        rows, values = self._row.repeat(len(x), axis=0), np.empty(len(x))
        all_from_line(self._target.table, x, self._columns, rows, values)
        for column, prior in self._others:
            inside = values > -math.inf
            values[inside] += prior.distribution.logpdf(rows[inside, column])
        sums = self._batch.sums(rows)
        values -= 0.5 * (sums[:, 0] + sums[:, 1])
        values[~np.isfinite(values)] = -math.inf
        return rows.take(self._columns, axis=1), values

    def agrees(self, theta: Floats, root: Floats) -> bool:
        """With the Kalman filter: at theta, and at points around it whose covariance is that of `root`, widened."""
        target, steps = self._target, 1.5 * np.random.default_rng(0).standard_normal((6, len(theta))) @ root.T
        steps[0] = 0
        points, values = self(target.to_line(theta) + steps)
        exact = np.array([target.log_density(point, target.loglik) for point in points])
        errors = (values - exact)[exact > exact[0] - 100]
        return bool(len(errors) and np.ptp(errors) < _AGREEMENT)

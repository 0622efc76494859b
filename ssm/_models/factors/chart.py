"""The coordinates in which a factor model is fitted: the free numbers of the standardised series, as one vector."""

import numpy as np

from ssm._core.factors import Factors
from ssm._core.parameters import Parameter, Params
from ssm._engines.factors.posterior import Steps, joined, parted
from ssm._engines.factors.unknowns import Unknowns
from ssm._inference.likelihood.em.ascent import Region, Step
from ssm._models.factors.layout import Layout
from ssm_kernels.compile import Floats
from ssm_kernels.factors.step import LEAST_VARIANCE


class Units:
    """Each series' centre, and its root mean square about that."""

    def __init__(self, y: Floats, centre: Floats) -> None:
        seen = ~np.isnan(y)
        self.centre, counts = centre, seen.sum(axis=0)
        size = np.where(seen, np.abs(y - centre), 0.0)
        largest = np.where(size.any(axis=0), size.max(axis=0), 1.0)  # Squares of the values themselves may overflow.
        scale = largest * np.sqrt(((size / largest) ** 2).sum(axis=0) / np.maximum(counts, 1))
        self.scale = np.where(scale > 0, scale, 1.0)
        self.x = (y - centre) / self.scale
        self.log_jacobian = -float(counts @ np.log(self.scale))

    def standard(self, factors: Factors) -> Factors:
        mean, loadings = (factors.mean - self.centre) / self.scale, factors.loadings / self.scale[:, None]
        return factors._replace(mean=mean, loadings=loadings, variance=factors.variance / self.scale**2)

    def natural(self, factors: Factors) -> Factors:
        mean, loadings = self.centre + factors.mean * self.scale, factors.loadings * self.scale[:, None]
        return factors._replace(mean=mean, loadings=loadings, variance=factors.variance * self.scale**2)


class Chart(Region):
    """`fixed` must hold the means.

    turning : whether to leave free the loadings above the anchors' diagonal, in blocks that have nothing fixed. The
        likelihood is then flat along rotations, which does a climb no harm, whereas weak anchors would bend its path.
        `params` turns the factors back.
    """

    def __init__(self, layout: Layout, units: Units, unknowns: Unknowns, fixed: Params, turning: bool) -> None:
        self._layout, self._units, self._fixed, self._turning = layout, units, fixed, turning
        values = {item.name: fixed.get(item.name, np.nan) for item in layout.declared.parameters}
        held = units.standard(layout.factors(values))
        self._held = held = held._replace(variance=np.maximum(held.variance, LEAST_VARIANCE))
        self._base = joined(held[1:5])
        free = np.isnan(self._base)
        flags = parted(free, held)
        # Any linear map of a block's factors fits as well, unless one of its numbers is fixed.
        fixing = (flags.loadings != np.isnan(layout.loadings.constants)).any(axis=0) | (layout.linked != flags.A).any(1)
        linked = layout.linked[:, : len(fixing)]
        self._turnable = linked & ~(linked @ fixing)[:, None]
        if turning:
            flags.loadings[layout.loads & self._turnable.diagonal()] = True
        self._moving = np.flatnonzero(free)
        self._steps = Steps(unknowns, held, free, self._turnable & turning)
        self.scales = joined(units.natural(parted(np.ones(len(free)), held))[1:5])[self._moving]  # d params / d theta.
        lower = np.where(self._moving >= len(free) - len(held.variance), LEAST_VARIANCE, -np.inf).tolist()
        names = layout.joined_names
        super().__init__([Parameter(names[i], lower=low) for i, low in zip(self._moving, lower, strict=True)], (), {})

    def _numbers(self, theta: Floats) -> Floats:
        numbers = self._base.copy()
        numbers[self._moving] = theta
        return numbers

    def theta(self, factors: Factors) -> Floats:
        """From those of the standardised series."""
        return np.maximum(joined(factors[1:5])[self._moving], self.lower)

    def vector(self, params: Params) -> Floats:
        return self.theta(self._units.standard(self._layout.factors(params)))

    def params(self, theta: Floats) -> Params:
        factors = parted(self._numbers(theta), self._held)
        factors = self._identified(factors) if self._turning else factors
        return self._layout.params(self._units.natural(factors)) | self._fixed

    def _identified(self, factors: Factors) -> Factors:
        """With each block's anchors lower triangular, and positive on the diagonal where no fixed number forbids it."""
        r = len(factors.A)
        C, ties = np.eye(r), (np.abs(self._held.A) > 0).reshape(r, -1, r).any(axis=1) & ~np.eye(r, dtype=bool)
        signed = (np.abs(self._held.loadings) > 0).any(axis=0) | ties.any(axis=0) | ties.any(axis=1)
        for _, own, series in self._layout.groups:
            top = factors.loadings[series[: len(own), None], own]
            if self._turnable[own[0], own[0]]:
                C[own[:, None], own] = triangular(top)
            else:
                C[own, own] = np.where((top.diagonal() < 0) & ~np.take(signed, own), -1.0, 1.0)
        return factors.turned(C)

    def after(self, theta: Floats, steps: int) -> Step:
        """So many EM steps. The log-likelihood, in the user's units, and the score are those before the last."""
        self._steps.numbers[:] = self._numbers(theta)
        loglik = self._steps.take(steps) + self._units.log_jacobian
        return Step(loglik, self._steps.numbers[self._moving], self._steps.score[self._moving])

    def paths(self, theta: Floats) -> Floats:
        """The smoothed factors, from some times before the data."""
        self.after(theta, 0)
        return self._steps.solution.path.T.copy()

    def step(self, theta: Floats) -> Step:
        return self.after(theta, 1)

    def scored(self, theta: Floats) -> tuple[float, Floats]:
        step = self.after(theta, 0)
        assert step.score is not None
        return step.loglik, step.score


def triangular(top: Floats) -> Floats:
    """The orthogonal C that makes `top` C lower triangular, with a positive diagonal."""
    C, upper = np.linalg.qr(top.T) if len(top) > 1 else (np.ones((1, 1)), top)
    return C * np.where(upper.diagonal() < 0, -1.0, 1.0)

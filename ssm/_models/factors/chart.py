"""The coordinates in which a factor model is fitted: the free numbers of the standardised series, as one vector."""

from collections.abc import Sequence

import numpy as np

from ssm._core.factors import Factors
from ssm._core.parameters import Parameter, Params
from ssm._engines.factors.posterior import Posterior
from ssm._engines.factors.step import LEAST_VARIANCE, Block, Free, em_step, score, turned
from ssm._engines.factors.unknowns import Unknowns
from ssm._inference.likelihood.em.ascent import Region, Step
from ssm._models.factors.layout import Layout
from ssm_kernels.compile import Floats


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
        self._layout, self._units, self._unknowns, self._fixed = layout, units, unknowns, fixed
        held = layout.factors({item.name: fixed.get(item.name, np.nan) for item in layout.declared.parameters})
        self._held = units.standard(held)
        self._free = Free(*(np.isnan(getattr(held, name)) for name in Free._fields))
        self._turning, self._blocks = turning, []
        for group in layout.groups:
            own, anchors = group.factors, group.series[: len(group.factors)]
            loadings = self._free.loadings[:, own] == np.isnan(layout.loadings.constants[:, own])
            turnable = loadings.all() and (self._free.A[own] == layout.linked[own]).all()
            self._blocks.append(Block(own, anchors, bool(turnable)))
            if turning and turnable:
                self._free.loadings[anchors[:, None], own] = True
        self._base = np.concatenate([getattr(self._held, name).ravel() for name in Free._fields])
        self._moving = np.flatnonzero(np.concatenate([flags.ravel() for flags in self._free]))
        self._edges = np.cumsum([0, *(flags.size for flags in self._free)]).tolist()
        self._base[self._edges[3] :] = np.maximum(self._base[self._edges[3] :], LEAST_VARIANCE)
        names = self._names()
        lower = np.where(self._moving >= self._edges[3], LEAST_VARIANCE, -np.inf).tolist()
        super().__init__([Parameter(names[i], lower=low) for i, low in zip(self._moving, lower, strict=True)], (), {})

    def _names(self) -> list[str]:
        layout, (p, r) = self._layout, self._free.loadings.shape
        return [
            *(layout.loadings.entry_name(i, j) for i in range(p) for j in range(r)),
            *(lag.entry_name(i, j) for i in range(r) for lag in layout.var.lags for j in range(r)),
            *(lag.names[i] for i in range(p) for lag in layout.error_ar),
            *layout.variance.names,
        ]

    def _flat(self, arrays: Sequence[Floats]) -> Floats:
        return np.concatenate([array.ravel() for array in arrays])[self._moving]

    def factors(self, theta: Floats) -> Factors:
        numbers, (_, first, second, third, _) = self._base.copy(), self._edges
        numbers[self._moving] = theta
        loadings, A = (
            numbers[:first].reshape(self._free.loadings.shape),
            numbers[first:second].reshape(self._free.A.shape),
        )
        ar = numbers[second:third].reshape(self._free.ar.shape)
        return Factors(self._held.mean, loadings, A, ar, numbers[third:], self._held.weights)

    def vector(self, params: Params) -> Floats:
        theta = self._flat(self._units.standard(self._layout.factors(params))[1:5])
        return np.maximum(theta, self.lower)

    def params(self, theta: Floats) -> Params:
        factors = self._identified(self.factors(theta)) if self._turning else self.factors(theta)
        return self._layout.params(self._units.natural(factors)) | self._fixed

    def _identified(self, factors: Factors) -> Factors:
        """With each block's anchors lower triangular, and positive on the diagonal where no fixed number forbids it."""
        r = len(factors.A)
        C, nonzero = np.eye(r), np.nan_to_num(self._held.A).reshape(r, -1, r).any(axis=1) & ~np.eye(r, dtype=bool)
        signed = np.nan_to_num(self._held.loadings).any(axis=0) | nonzero.any(axis=0) | nonzero.any(axis=1)
        for own, anchors, turnable in self._blocks:
            rotation = triangular(factors.loadings[anchors[:, None], own], turnable)
            C[own[:, None], own] = rotation if turnable else np.where(signed[own], np.abs(rotation), rotation)
        return turned(factors, C)

    def posterior(self, theta: Floats) -> Posterior:
        return Posterior(self._unknowns, self.factors(theta))

    def scored(self, theta: Floats) -> tuple[float, Floats]:
        """The log-likelihood, in the user's units, and its slopes."""
        posterior = self.posterior(theta)
        return posterior.loglik + self._units.log_jacobian, self._flat(score(posterior))

    def step(self, theta: Floats) -> Step:
        posterior = self.posterior(theta)
        following = self._flat(em_step(posterior, self._free, self._blocks)[1:5])
        return Step(posterior.loglik + self._units.log_jacobian, following, self._flat(score(posterior)))


def triangular(top: Floats, rotate: bool = True) -> Floats:
    """The orthogonal C that makes `top` C lower triangular with a positive diagonal; or that only changes signs."""
    C, upper = np.linalg.qr(top.T) if rotate and len(top) > 1 else (np.eye(len(top)), top)
    return C * np.where(upper.diagonal() < 0, -1.0, 1.0)

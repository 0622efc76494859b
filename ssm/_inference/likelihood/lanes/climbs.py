"""Several climbs side by side, each by the method of Broyden, Fletcher, Goldfarb and Shanno."""

import numpy as np

from ssm._core.threads import serial_blas
from ssm._inference.likelihood.lanes.surface import LaneSurface
from ssm_kernels.compile import Floats

# The highest climb, and any other, has ended when it promises no more log-likelihood than this.
_LEFT, _ROUGHLY = 2e-8, 2e-3
_REVIEW, _PATIENCE = 10, 8  # Every so many steps a climb is given up, if so many times its last gain would not do.
_RENEWAL = 8  # Stages between new Hessians.


class Climbs:
    """From each row of x. They minimise the surface, and share the Hessian at the first as their first guess."""

    def __init__(self, surface: LaneSurface, x: Floats) -> None:
        self._surface, self.x = surface, x.copy()
        self.values, self._gradients = surface.gradients(x)
        self.units, self._guess = _inverse(surface, x[np.argmax(np.isfinite(self.values))])
        self._inverses, self._lengths = self._guess[None].repeat(len(x), axis=0), np.ones(len(x))
        self._hopeful = np.isfinite(self.values)
        self.ended, self._stages = False, 0

    def move(self, lane: int, x: Floats) -> None:
        """Have one climb begin again elsewhere."""
        values, gradients = self._surface.gradients(x[None])
        if np.isfinite(values[0]):
            self.x[lane], self.values[lane], self._gradients[lane] = x, values[0], gradients[0]
            self.ended = False
            self._inverses[lane], self._lengths[lane], self._hopeful[lane] = self._guess, 1.0, True

    def stage(self) -> None:
        """Take some steps. Then give up the climbs that lag too far behind."""
        before, self._stages = self.values.copy(), self._stages + 1
        if self._stages % _RENEWAL == 0:  # Far from where it began, the highest may have outlived its guess.
            best = self.values.argmin()
            self.units, self._inverses[best] = _inverse(self._surface, self.x[best])
        for _ in range(_REVIEW):
            if not self._step():
                self.ended = True
                return
        self._hopeful &= self.values - _PATIENCE * (before - self.values) <= self.values.min() + 0.01

    def _step(self) -> bool:
        directions = (self._inverses @ self._gradients[:, :, None])[:, :, 0]
        promised = (directions * self._gradients).sum(axis=1)
        enough = np.full(len(promised), _ROUGHLY)
        enough[self.values.argmin()] = _LEFT
        moving = self._hopeful & (promised > 2 * enough) & (promised * self._lengths > 2 * _LEFT)
        if not moving.any():
            return False
        lengths = self._lengths * moving
        steps = -lengths[:, None] * directions
        values, gradients = self._surface.gradients(self.x + steps)
        taken = moving & (values <= self.values - 1e-4 * lengths * promised)
        self._learn(steps, gradients - self._gradients, taken)
        self.x[taken] += steps[taken]
        self.values[taken], self._gradients[taken] = values[taken], gradients[taken]
        self._lengths = np.where(taken, np.minimum(4 * self._lengths, 1), self._lengths / 4)
        return True

    def _learn(self, s: Floats, y: Floats, taken: Floats) -> None:
        """Update each inverse Hessian B by the step s, over which the gradient changed by y."""
        bend, By = (s * y).sum(axis=1), (self._inverses @ y[:, :, None])[:, :, 0]
        curved = taken & (bend > 0)
        rho = (curved / np.where(curved, bend, 1))[:, None]
        # Where the surface does not curve upwards, the next step in this direction is to be longer.
        longer = (taken & ~curved) / np.where(taken, -(s * self._gradients).sum(axis=1), 1)
        u = (rho * (1 + rho * (y * By).sum(axis=1)[:, None]) + 2 * longer[:, None]) * s / 2 - rho * By
        change = u[:, :, None] * s[:, None, :]
        self._inverses += change + change.mT


def _inverse(surface: LaneSurface, x: Floats) -> tuple[Floats, Floats]:
    """A standard error along each axis, roughly; and the inverse of the Hessian, made positive definite."""
    step = 1e-6
    hessian = surface.curvature(x, step * np.eye(len(x))) / step**2
    shares = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1))
    with serial_blas():
        curvatures, axes = np.linalg.eigh(hessian * np.outer(shares, shares))
    # Negative curvature shows how far the start is from the top, and so how little the small ones can be trusted.
    least = min(max(-curvatures[0], 1e-7), 0.2)
    axes *= shares[:, None]
    return shares, axes / np.maximum(np.abs(curvatures), least) @ axes.T

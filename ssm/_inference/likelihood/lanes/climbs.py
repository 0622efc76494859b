"""Several climbs side by side, each by the method of Broyden, Fletcher, Goldfarb and Shanno."""

import numpy as np

from ssm._core.threads import serial_blas
from ssm._inference.likelihood.lanes.surface import LaneSurface
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.climbs import Lanes, accept, propose

_REVIEW, _PATIENCE = 10, 8  # Every so many steps a climb is given up, if so many times its last gain would not do.
_RENEWAL = 8  # Stages between new Hessians.


class Climbs:
    """From each row of x. They minimise the surface, and share the Hessian at the first as their first guess."""

    def __init__(self, surface: LaneSurface, x: Floats) -> None:
        self._surface, self.x = surface, x.copy()
        self.values, gradients = surface.gradients(x)
        self.units, self._guess = _inverse(surface, x[np.argmax(np.isfinite(self.values))])
        inverses, lengths = self._guess[None].repeat(len(x), axis=0), 1.0 * np.isfinite(self.values)
        room = np.zeros(x.shape), np.zeros(len(x)), np.zeros((2, x.shape[1]))
        self._lanes = Lanes(self.x, self.values, gradients, inverses, lengths, *room)
        self.ended, self._stages = False, 0

    def move(self, lane: int, x: Floats) -> None:
        """Have one climb begin again elsewhere."""
        values, gradients = self._surface.gradients(x[None])
        if np.isfinite(values[0]):
            self.x[lane], self.values[lane], self._lanes.gradients[lane] = x, values[0], gradients[0]
            self.ended = False
            self._lanes.inverses[lane], self._lanes.lengths[lane] = self._guess, 1.0

    def stage(self) -> None:
        """Take some steps. Then give up the climbs that lag too far behind."""
        before, self._stages = self.values.copy(), self._stages + 1
        if self._stages % _RENEWAL == 0:  # Far from where it began, the highest may have outlived its guess.
            best = self.values.argmin()
            self.units, self._lanes.inverses[best] = _inverse(self._surface, self.x[best])
        for _ in range(_REVIEW):
            if not propose(self._lanes, int(self.values.argmin())):
                self.ended = True
                return
            accept(self._lanes, *self._surface.gradients(self.x + self._lanes.steps))
        self._lanes.lengths[self.values - _PATIENCE * (before - self.values) > self.values.min() + 0.01] = 0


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

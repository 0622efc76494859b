"""Families whose moments are exponential in the signal, so that those of a forecast have a closed form."""

import numpy as np

from ssm._core.families.base import Family
from ssm_kernels.compile import Floats


class LogLink(Family):
    """Given its signal s, y has mean location + a exp(s) and variance b exp(s) + c exp(2 s)."""

    def coefficients(self, shape: tuple[int, ...]) -> tuple[Floats | float, Floats | float, Floats | float]:
        """a, b and c, to go with an array of this shape."""
        raise NotImplementedError

    def location(self, shape: tuple[int, ...]) -> Floats | float:
        """The part of the mean that the signal does not move, to go with an array of this shape."""
        return 0.0

    def moments(self, signal: Floats) -> tuple[Floats | float, Floats | float]:
        a, b, c = self.coefficients(signal.shape)
        level = np.exp(signal)
        return self.location(signal.shape) + a * level, (b + c * level) * level

    def simulate_far(self, signal: Floats, rng: np.random.Generator) -> Floats:
        """`simulate` for any signal, however wild. A draw beyond the range of floats is infinite."""
        with np.errstate(over="ignore"):
            return self.simulate(signal, rng)

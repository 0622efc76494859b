"""A moving average that is partly held may peak where a root meets the unit circle, as no reflection of that root is
open to it. Climbs keep clear of that wall; here the search goes up to it, and along it."""

from collections.abc import Callable

import numpy as np

from ssm._core.threads import serial_blas
from ssm._models.polynomials import companion
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.arima import MA, SEASONAL_MA
from ssm_kernels.gaussian.arima_chart import WALLED, Chart

_CLOSEST = 1 - 1e-7  # For the inverse of a root.
_ON_WALL = 1 - 1e-4
_STEP = 1e-5


class Walls:
    """Of the points x of a chart, for polynomials of these orders."""

    def __init__(self, orders: tuple[int, ...], chart: Chart) -> None:
        self._held, self._places, self._groups, modes = chart
        self._spans = {
            group: slice(sum(orders[:group]), sum(orders[: group + 1]))
            for group in (MA, SEASONAL_MA)
            if modes[group] == WALLED
        }

    def __bool__(self) -> bool:
        return bool(self._spans)

    def _moduli(self, x: Floats) -> list[Floats]:
        """For each walled moving average, those of the inverses of its roots, the largest last."""
        values = self._held.copy()
        values[self._places] = x
        matrices = (companion(-values[span], span.stop - span.start) for span in self._spans.values())
        return [np.sort(np.abs(np.linalg.eigvals(T))) for T in matrices]

    def allow(self, x: Floats) -> bool:
        return bool(np.isfinite(x).all()) and all(moduli[-1] < 1 - 1e-8 for moduli in self._moduli(x))

    def touching(self, x: Floats) -> list[int]:
        """The coordinates of the moving averages that have a root on the unit circle."""
        on_wall = [group for group, moduli in zip(self._spans, self._moduli(x), strict=True) if moduli[-1] > _ON_WALL]
        return [i for i, group in enumerate(self._groups.tolist()) if group in on_wall]

    def slide(self, many: Callable[[Floats], Floats], x: Floats, unit: float) -> Floats:
        """From x to the least value of `many` that the walls allow, by sequential quadratic programming.

        many : minus the log-likelihood at each row, on either side of the walls.  unit : about a standard error.
        """
        from scipy.optimize import minimize

        steps, start = _STEP * np.eye(len(x)), float(many(x[None])[0])

        def objective(z: Floats) -> tuple[float, Floats]:
            here = x + unit * z
            values = many(np.concatenate([here[None], here + steps, here - steps]))
            if not np.isfinite(values).all():
                return 100.0, np.zeros(len(x))  # The line search needs a finite value to turn back from.
            return values[0] - start, (values[1 : 1 + len(x)] - values[1 + len(x) :]) * unit / (2 * _STEP)

        def room(z: Floats) -> Floats:
            return (_CLOSEST - np.concatenate(self._moduli(np.nan_to_num(x + unit * z)))) / unit

        with serial_blas():
            walls, options = {"type": "ineq", "fun": room}, {"ftol": 1e-9, "maxiter": 200}
            move = minimize(objective, 0 * x, jac=True, method="SLSQP", constraints=walls, options=options).x * unit
        for share in 1, 1 - 1e-5, 1 - 1e-3, 0.9:  # It may end a little outside.
            if self.allow(end := x + share * move) and many(end[None])[0] < start:
                return np.asarray(end)
        return x

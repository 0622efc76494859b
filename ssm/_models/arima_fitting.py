"""The fast search for an ARIMA model: compiled climbs from every start, and a likelihood with no state space."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssm._core.parameters import Params
from ssm._engines.kalman.arima import DifferencedSeries, differenced, first_dependent, independent
from ssm._engines.kalman.outcome import Likelihood
from ssm._models.arima_starts import Names
from ssm._models.polynomials import from_partials, invertible, to_partials
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.arima_search import FARTHEST, PERSISTENT


class Terms(NamedTuple):
    """The parameters of a model, by their part in it."""

    polynomials: Names
    period: int
    differences: Floats
    linear: list[str]  # The mean, if there is one, and then any coefficients that are not states.


class Peak(NamedTuple):
    params: Params
    heights: list[float]  # That each start reached.
    persistent: bool  # Whether an autoregressive root is so near 1 that the likelihood is only smooth to fewer digits.


class Shortcut:
    """The likelihood as a function of the parameters, up to a constant."""

    def __init__(self, terms: Terms, w: Floats, X: Floats, pulses: Floats) -> None:
        self._terms, self._w = terms, w
        self._orders = (*map(len, terms.polynomials.values()), terms.period)
        self._names = [name for names in terms.polynomials.values() for name in names]
        self._autoregressive = [i for i, name in enumerate(self._names) if "ar_" in name]
        constant = np.ones((len(w), terms.linear.count("mean")))
        if len(terms.linear) == constant.shape[1]:  # Any coefficients are diffuse states.
            self._design, self._integrated = constant, independent(np.hstack([X, pulses]))
        else:
            self._design, self._integrated = np.hstack([constant, X]), independent(pulses)
        self._series = DifferencedSeries(self._orders, w, X[:, :0], self._integrated)

    @staticmethod
    def of(terms: Terms, y: Floats, X: Floats) -> "Shortcut | None":
        found = differenced(terms.differences, y, X if len(X) == len(y) else np.zeros((len(y), 0)))
        return None if found is None else Shortcut(terms, *found)

    def _residuals(self, params: Params) -> Floats:
        return self._w - self._design @ [params[name] for name in self._terms.linear]

    def __call__(self, params: Params) -> Likelihood:
        if self._terms.linear:
            self._series.W[:, 0] = self._residuals(params)
        return self._series.likelihood([params[name] for name in self._names], params["variance"])

    def best(self, starts: Sequence[Params], fixed: Params) -> Peak | None:
        """The highest peak that the starts lead to; None if there is none, or the climbs do not apply."""
        if not self._names or fixed.keys() & {*self._names, "variance"}:
            return None
        points = np.array([self._point(start) for start in starts])
        free = [j for j, name in enumerate(self._terms.linear) if name not in fixed]
        series, root = self._series, np.empty((0, 0))
        series.W[:, 0] = self._residuals(starts[0])
        if free:  # Orthogonal columns keep the digits that sums of squares would lose.
            basis, root = np.linalg.qr(self._design[:, free])
            if not (np.abs(root.diagonal()) > 1e-10 * np.linalg.norm(root, axis=0)).all():
                return None
            if self._integrated.size and first_dependent(np.hstack([self._integrated, basis])) is not None:
                return None
            series = DifferencedSeries(self._orders, series.W[:, 0], basis, self._integrated)
        heights = series.climb(points)
        if not np.isfinite(heights.max()):
            return None
        coefficients = self._coefficients(points[heights.argmax()].tolist())
        top = starts[0] | dict(zip(self._names, coefficients, strict=True))
        top["variance"] = series.likelihood(coefficients, 1.0).best_scale()
        if free:
            for j, change in zip(free, np.linalg.solve(root, series.regression()[: len(free)]).tolist(), strict=True):
                top[self._terms.linear[j]] += change
        persistent = np.abs(points[heights.argmax(), self._autoregressive]).max(initial=0) > PERSISTENT
        return Peak(top, heights[np.isfinite(heights)].tolist(), bool(persistent))

    def _point(self, start: Params) -> list[float]:
        """The coordinates of `climb_arima`. They are NaN for a start that is not stationary and invertible."""
        point: list[float] = []
        for group, names in self._terms.polynomials.items():
            values = [start[name] for name in names]
            if group.endswith("ar") and names:
                partials = to_partials(values) or [math.nan] * len(names)
                values = [min(max(math.atanh(partial), -FARTHEST), FARTHEST) for partial in partials]
            elif to_partials([-value for value in values]) is None:
                values = [math.nan] * len(names)
            point += values
        return point

    def _coefficients(self, point: list[float]) -> list[float]:
        coefficients: list[float] = []
        for group, names in self._terms.polynomials.items():
            values = point[len(coefficients) :][: len(names)]
            coefficients += (
                from_partials([math.tanh(x) for x in values]) if group.endswith("ar") else invertible(values)
            )
        return coefficients

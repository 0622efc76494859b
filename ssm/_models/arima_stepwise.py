"""The stepwise search for an ARIMA model's orders (Hyndman and Khandakar 2008), on the exact likelihood."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssm._core.parameters import Params
from ssm._engines.kalman.arima import DifferencedSeries, Prepared, independent
from ssm._models.arima_fitting import climb_points, from_climb, split
from ssm._models.arima_starts import arma_starts, coefficient_names, further_starts
from ssm._models.polynomials import from_partials, invertible, to_partials
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.arima import AR, SEASONAL_AR
from ssm_kernels.gaussian.likelihood import LOG_2PI

CRITERIA = {"aicc": "AICc", "aic": "AIC", "bic": "BIC"}
_LEAST_SHARE = 1e-8
_LEAST_ROOT = 1.001  # Of each polynomial; a seasonal one is taken in L^s.
_FIRST = (2, 2, 1, 1), (0, 0, 0, 0), (1, 0, 1, 0), (0, 1, 0, 1)
_MOVES = (-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)


class Candidate(NamedTuple):
    p: int
    q: int
    P: int
    Q: int
    mean: bool


class Trial(NamedTuple):
    score: float  # The criterion; inf if the likelihood could not be evaluated.
    point: list[float]  # Where the climbs ended, in their own coordinates.


class Regression:
    """The residuals of least squares on the columns, with or without the constant, and a basis of those columns."""

    def __init__(self, columns: Prepared, mean: bool) -> None:
        pulses = independent(columns.pulses)
        basis = _basis(np.hstack([pulses, columns.constant[:, : int(mean)], columns.X]))
        w = columns.w - basis @ (basis.T @ columns.w)
        self.residuals = w - basis @ (basis.T @ w)  # The second round removes the rounding errors of the first.
        self.size, self.terms = basis.shape[1] - pulses.shape[1], len(w) - pulses.shape[1]
        design, self._levels = basis[:, pulses.shape[1] :], columns.levels
        self.series = DifferencedSeries((0, 0, 0, 0, 1), self.residuals, design, pulses, columns.levels)

    def differenced(self) -> Floats:
        """The residuals, roughly, as a stationary series with no gaps."""
        if self._levels is None:
            return self.residuals
        times, differences = self._levels
        filled = np.interp(np.arange(times[-1] + 1), times, self.residuals)
        return np.convolve(filled, differences)[: len(filled)]


def _basis(columns: Floats) -> Floats:
    """Orthonormal columns, one for each of these that those before it do not explain."""
    while columns.shape[1]:
        basis, root = np.linalg.qr(columns)
        dependent = np.abs(root.diagonal()) <= 1e-10 * np.abs(root).max(axis=0)[: len(root)]
        if not dependent.any():
            return np.asarray(basis)
        columns = np.delete(columns, dependent.argmax(), axis=1)
    return columns


class Stepwise:
    """regressions : for each choice of the mean that is open, the preferred one first.
    largest : (p, q, P, Q).  unit : what the series was divided by.
    """

    def __init__(
        self, regressions: dict[bool, Regression], period: int, largest: tuple[int, ...], criterion: str, unit: float
    ) -> None:
        self._regressions, self._period, self._largest = regressions, period, largest
        self._criterion, self._unit = criterion, unit
        self.trials: dict[Candidate, Trial] = {}
        self.rejected: set[Candidate] = set()

    def run(self) -> Candidate | None:
        """Move to the first neighbour that is better, until none is. None if no model has enough values.

        Each neighbour is climbed from two starts. The one that is to be chosen is then climbed from all those of
        `ARIMA.fit`, which may find a higher peak; if that has a root by the unit circle, the search goes on.
        """
        means = list(self._regressions)
        for orders in _FIRST:
            p, q, P, Q = map(min, orders, self._largest)
            self._try(Candidate(p, q, P, Q, means[0]), None)
        self._try(Candidate(0, 0, 0, 0, means[-1]), None)
        confirmed = set()
        while (best := self._best()) is not None and best not in confirmed:
            if not any(self._improves(other, best) for other in self._neighbours(best)):
                self._climb(best, [self.trials[best].point, *self._all_starts(best)])
                confirmed.add(best)
        return best

    def coefficients(self, candidate: Candidate) -> Params:
        names = [name for group in coefficient_names(candidate[:4]).values() for name in group]
        series = self._series(candidate)
        row = series.profile(from_climb(series.chart, self.trials[candidate].point)[None])[0]
        return dict(zip(names, row.tolist(), strict=False))

    def _series(self, candidate: Candidate) -> DifferencedSeries:
        series = self._regressions[candidate.mean].series
        series.set_orders((*candidate[:4], self._period))
        return series

    def _neighbours(self, centre: Candidate) -> Iterator[Candidate]:
        p, q, P, Q, mean = centre
        for ar, ma in _MOVES:
            yield Candidate(p, q, P + ar, Q + ma, mean)
        for ar, ma in _MOVES:
            yield Candidate(p + ar, q + ma, P, Q, mean)
        yield Candidate(p, q, P, Q, not mean)

    def _is_open(self, candidate: Candidate) -> bool:
        p, q, P, Q, mean = candidate
        if mean not in self._regressions or not all(
            0 <= a <= b for a, b in zip(candidate, self._largest, strict=False)
        ):
            return False
        if (P and p >= self._period) or (Q and q >= self._period):  # The two factors would share a lag.
            return False
        return self._regressions[mean].terms > self._parameters(candidate) + (self._criterion == "aicc")

    def _parameters(self, candidate: Candidate) -> int:
        return sum(candidate[:4]) + self._regressions[candidate.mean].size + 1

    def _try(self, candidate: Candidate, neighbour: Candidate | None) -> bool:
        """Fit it from zero, and from the neighbour's peak. Returns whether it was new."""
        if candidate in self.trials or not self._is_open(candidate):
            return False
        starts = [[0.0] * sum(candidate[:4])]
        if neighbour is not None:
            parts = zip(split(neighbour, self.trials[neighbour].point), candidate, strict=False)
            starts.insert(0, [value for part, order in parts for value in [*part, 0.0][:order]])
        self._climb(candidate, starts)
        return True

    def _improves(self, candidate: Candidate, best: Candidate) -> bool:
        is_better = self._try(candidate, best) and self.trials[candidate].score < self.trials[best].score
        return is_better and self._is_sound(candidate)

    def _all_starts(self, candidate: Candidate) -> list[list[float]]:
        names, w = coefficient_names(candidate[:4]), self._regressions[candidate.mean].differenced()
        starts = arma_starts(names, self._period, w, {})
        starts += further_starts(names, starts[0], {})
        rows = ([start[name] for group in names.values() for name in group] for start in starts)
        return list(climb_points((*candidate[:4], self._period), self._series(candidate).chart, rows).tolist())

    def _climb(self, candidate: Candidate, starts: list[list[float]]) -> None:
        series, points = self._series(candidate), np.array(starts)
        heights = series.climb(points).tolist()
        top, n, k = max(heights), series.terms, self._parameters(candidate)
        deviance = -2 * top + n * (LOG_2PI + 1 - math.log(n) + 2 * math.log(self._unit))
        self.trials[candidate] = Trial(deviance + self._penalty(k, n), points[heights.index(top)].tolist())

    def _penalty(self, k: int, n: int) -> float:
        if self._criterion == "bic":
            return k * math.log(n)
        return 2 * k if self._criterion == "aic" else 2 * k * n / (n - k - 1)

    def _best(self) -> Candidate | None:
        ranked = sorted(self.trials, key=lambda candidate: self.trials[candidate].score)
        return next(filter(self._is_sound, ranked), None)

    def _is_sound(self, candidate: Candidate) -> bool:
        """Whether its roots are clear of the unit circle. One that is not is noted as rejected."""
        if candidate in self.rejected or not math.isfinite(self.trials[candidate].score):
            return False
        if not _is_clear(split(candidate, self.trials[candidate].point)):
            self.rejected.add(candidate)
        return candidate not in self.rejected


def _is_clear(polynomials: list[list[float]]) -> bool:
    """Of the unit circle, in the coordinates of the climbs. Several roots that are each clear of it can together
    leave the likelihood no digits, as they do for a smooth curve with no noise."""
    share = 1.0  # Of the autoregressions' variance that is the shocks'.
    for group, values in enumerate(polynomials):
        if group in (AR, SEASONAL_AR):
            partials = [math.tanh(value) for value in values]
            phi, share = from_partials(partials), share * math.prod(1 - partial**2 for partial in partials)
        else:
            phi = [-value for value in invertible(values)]
        if to_partials([value * _LEAST_ROOT**lag for lag, value in enumerate(phi, 1)]) is None:
            return False
    return share > _LEAST_SHARE

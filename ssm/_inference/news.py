"""The change in forecasts between two vintages of data, split by cause (Banbura and Modugno 2014).

The parameters stay as they are. First the values that both vintages have are revised, those that the later one lacks
are withdrawn, and the regressors are revised. Then the releases arrive. A forecast is linear in the data, and would
not move if each release were as expected. So it moves by the sum of each release's weight times its surprise.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssm._core.errors import InputError, UnidentifiedError, warn
from ssm._core.factors import Factors
from ssm._core.labels import positions_in, rows_labelled, time_text
from ssm._core.matrices import Matrices
from ssm._engines.factors.influence import FactorProjection
from ssm._engines.kalman.weights import Cells, Projection
from ssm._inference.fitted import Fitted
from ssm._inference.vintages import Vintages
from ssm_kernels.compile import Floats


def require_gaussian(fitted: Fitted, caller: str) -> None:
    """A quasi-likelihood filters a Gaussian system too, but one that depends on the data or transforms it."""
    if not fitted.system.gaussian or fitted.report.method == "qml":
        raise InputError(
            f"{caller}() expects a linear Gaussian fit; this one has a family, is nonlinear or switches, or its "
            "variances depend on the data"
        )


def _projection(system: Matrices | Factors, y: Floats) -> Projection | FactorProjection:
    return FactorProjection(system, y) if isinstance(system, Factors) else Projection(system, y)


class Revisions(NamedTuple):
    """Of the values that were revised or withdrawn, for one target."""

    cells: Cells
    change: Floats  # A withdrawal is a revision to what the remaining data expects.
    weights: Floats
    regressors: float | None  # The impact of their revisions, if they have any.


class Split:
    """Arrays have one element for each target, for each release, or both, as (releases, targets)."""

    def __init__(self, vintages: Vintages) -> None:
        self.vintages, self.targets = vintages, vintages.targets
        old, new = vintages.previous, vintages.updated
        self.releases = Cells.where(np.isnan(old.y) & ~np.isnan(new.y))
        self._kept = np.where(np.isnan(old.y), np.nan, new.y)
        revised = old.system is not new.system or not np.array_equal(self._kept, old.y, equal_nan=True)

        # One projection at a time, as each holds the gains of a filter.
        self.after_revisions, self.expected = self._before_releases()
        self.previous = self._forecasts(_projection(*old), "previous vintage") if revised else self.after_revisions
        latest = _projection(*new)
        self.updated = self._forecasts(latest, "updated vintage")
        self.weights = latest.weights(self.targets, self.releases)
        self.observed = new.y[self.releases]
        self.impacts = self.weights * (self.observed - self.expected)[:, None]

    def _before_releases(self) -> tuple[Floats, Floats]:
        projection = _projection(self.vintages.updated.system, self._kept)
        forecasts = self._forecasts(projection, "data before the releases")
        if (unknown := projection.undetermined(self.releases)).any():
            warn(
                f"the data before the releases does not determine {self.named(self.releases, int(unknown.argmax()))}, "
                "which depends on a diffuse state that it has not seen. The surprises of such releases are arbitrary, "
                "and only the sum of their impacts has a meaning"
            )
        return forecasts, projection.expected(self.releases)

    def _forecasts(self, projection: Projection | FactorProjection, data: str) -> Floats:
        if (unknown := projection.undetermined(self.targets)).any():
            raise UnidentifiedError(
                f"the {data} gives no forecast of {self.named(self.targets, int(unknown.argmax()))}, which depends on "
                "a diffuse state that it has not seen, such as a season or a regressor that was zero throughout; "
                "expected other series= or at=, or a proper start for the state"
            )
        return projection.expected(self.targets)

    def revisions(self, target: int) -> Revisions:
        """Made only on request: there may be as many as the data has values."""
        old, one = self.vintages.previous, self.targets.taken(slice(target, target + 1))
        cells, change, regressors = self._revised
        weights = _projection(*old).weights(one, cells)[:, 0] if len(change) else change
        return Revisions(cells, change, weights, None if regressors is None else float(regressors[target]))

    @cached_property
    def _revised(self) -> tuple[Cells, Floats, Floats | None]:
        old, system = self.vintages.previous, self.vintages.updated.system
        cells = Cells.where(~np.isnan(old.y) & (old.y != self._kept))
        values, regressors = self._kept[cells], None
        if old.system is not system or np.isnan(values).any():
            projection = _projection(old.system, self._kept)
            values = projection.expected(cells)
            if old.system is not system:
                regressors = self.after_revisions - projection.expected(self.targets)
        return cells, values - old.y[cells], regressors

    def target(self, series: Any, at: Any) -> int:
        """The position of the one target with this series and time. Either may be None if that leaves no doubt."""
        index, fits = self.vintages.index, np.ones(len(self.targets.times), bool)
        if series is not None:
            fits &= np.isin(self.targets.series, positions_in("series", series, self.vintages.names))
        if at is not None:
            fits &= np.isin(self.targets.times, [at] if index is None else rows_labelled(at, index))
        if fits.sum() == 1:
            return int(fits.argmax())
        span = f"{self.named(self.targets, 0)} to {self.named(self.targets, -1)}"
        raise InputError(
            f"series={series!r} and at={at!r} match {fits.sum()} of the forecasts, which run from {span}; "
            "expected series= and at= that match one"
        )

    def named(self, cells: Cells, k: int) -> str:
        return f"{self.vintages.names[cells.series[k]]} at {time_text(self.vintages.index, int(cells.times[k]))}"

"""Whether the data determines the diffuse states, and what to say if it does not.

Gaps can hide a direction of the diffuse states for good, as closing on Sundays hides the Sunday effect. So can a
regressor that is all zeros. That is ordinary data: see `undetermined`. A direction that no data could show, as with
collinear regressors, is a fault in the model. So is one that the data shows so faintly that float64 loses it.
"""

from typing import NamedTuple

import numpy as np

from ssm._core.errors import UnidentifiedError, warn
from ssm._core.matrices import Matrices
from ssm_kernels.compile import Flags, Floats

# Variance inflation factors. Covariances lose about as many digits as the factor has; means and the likelihood half.
INFLATED, _IMPRECISE, _LOST = 1e8, 1e12, 1e16


class Identification(NamedTuple):
    """Positions of the states that are at fault."""

    unidentified: tuple[int, ...] = ()
    collinear: tuple[int, ...] = ()
    inflation: float = 1.0  # The largest variance inflation factor; 1 if it is plainly small.

    def require(self, system: Matrices) -> None:
        if self.unidentified or self.inflation > _LOST:
            raise UnidentifiedError(self._message(system))

    def report(self, system: Matrices) -> None:
        """Warn, for a result that has covariances."""
        if self.unidentified or self.inflation > _IMPRECISE:
            warn(self._message(system))

    def excusing_idle(self, system: Matrices, y: Floats) -> "Identification":
        """With no complaint of states that have yet to act, such as the effect of an event that is still to come."""
        if not self.unidentified:
            return self
        idle = (system.Z == 0).any(axis=0).all(axis=0) & ~_observed_loadings(system, y)
        return self._replace(unidentified=()) if idle[list(self.unidentified)].all() else self

    def _message(self, system: Matrices) -> str:
        if self.unidentified:
            return (
                f"the data does not identify these diffuse states: {listed(system, self.unidentified)}. Look for "
                "collinear regressors, a series that is never observed or too few observations; or give the states "
                "a proper start"
            )
        loss = "no result" if self.inflation > _LOST else "no sum of their covariances"
        return (
            f"the data can barely tell these diffuse states apart: {listed(system, self.collinear)}. They are so "
            f"nearly collinear that {loss} can be trusted. Use fewer harmonics or regressors, centre the regressors, "
            "or use data that covers more of the period; or give the states a proper start"
        )


def positions(states: Flags) -> tuple[int, ...]:
    return tuple(np.flatnonzero(states).tolist())


def moved_by(directions: Floats) -> Flags:
    """The states that have a part in some column of `directions`, (m, u)."""
    return np.count_nonzero(directions, axis=1) > 0


def active_regressors(system: Matrices, y: Floats) -> Flags:
    """The states whose loadings vary in time, and on which some observed value depends."""
    if len(system.Z) == 1:
        return np.zeros(len(system.a1), bool)
    return np.ptp(system.Z, axis=0).any(axis=0) & _observed_loadings(system, y)


def graded_regressors(system: Matrices, y: Floats) -> Flags:
    """The active regressors that are more than on or off where y is observed. Gaps often leave a step or a set of
    dummies collinear with the level, and exactly so; they do that to other regressors only by accident."""
    active = active_regressors(system, y)
    if active.any():
        loadings = system.Z[~np.isnan(y)]
        sizes = np.abs(loadings)
        active &= ((sizes != 0) & (sizes != sizes.max(axis=0))).any(axis=0)
    return active


def idle_regressors(system: Matrices) -> Flags:
    """The constant coefficients on regressors that are zero throughout, such as that of an event still to come."""
    m = len(system.a1)
    if len(system.Z) == 1:
        return np.zeros(m, bool)
    return np.asarray(~system.Z.any(axis=(0, 1)) & (np.eye(m) == system.T).all(axis=(0, 1)))


def variance_inflation(A: Floats, U: Floats, D: Floats) -> Floats:
    """For each state of A delta, where (I + U) delta has independent errors of variances D: how many times larger
    its variance is than if the others were known. A is (m, k), with orthonormal columns."""
    triangle = U + np.eye(len(D))
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        variance, information = (A @ np.linalg.inv(triangle)) ** 2 @ D, (A @ triangle.T) ** 2 @ (1 / D)
        return np.nan_to_num(variance * information, nan=1.0)


def _observed_loadings(system: Matrices, y: Floats) -> Flags:
    return ((system.Z != 0) & ~np.isnan(y)[:, :, None]).any(axis=(0, 1))


def listed(system: Matrices, states: tuple[int, ...]) -> str:
    """Their names. A list too long to show begins with the regressors, as those are what a user can leave out."""
    if len(states) > 12:
        varies = np.ptp(system.Z, axis=0).any(axis=0)
        states = tuple(sorted(states, key=lambda j: not varies[j]))
    names = ", ".join(system.state_names[j] for j in states[:12])
    return f"{names} and {len(states) - 12} more" if len(states) > 12 else names

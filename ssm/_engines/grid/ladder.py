"""Asking a question of finer and finer schemes, until two agree."""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ssm._core.errors import NumericalError
from ssm._engines.grid import curves, even, moving
from ssm._engines.grid.curves import Curve
from ssm._engines.grid.problem import Problem
from ssm._engines.grid.scheme import OutOfReachError, Scheme
from ssm_kernels.grid.panels import TOP

Answer = TypeVar("Answer")
PROMISED = 1e-6
_AGREED = 2e-7
_DEEP = 1000  # A depth from which data that no state allows is taken to be impossible.
_STALLED = 1e-4  # A difference below this that no longer falls is rounding, which more effort will not cure.


class Settled(NamedTuple, Generic[Answer]):
    answer: Answer
    scheme: Scheme[Any]
    error: float
    cause: str = ""  # Why the error may be above the promised one.

    def doubt(self, subject: str) -> str:
        if not self.cause:
            return ""
        size = f"by about {max(self.error, PROMISED):.1g} or more" if self.error < math.inf else "by any amount"
        return f"the grid's {subject} may be off {size}: {self.cause}"


def settle(
    problem: Problem,
    ask: Callable[[Scheme[Any]], Answer],
    distance: Callable[[Answer, Answer], float],
    depths: tuple[float, float] = (0.0, math.inf),
) -> Settled[Answer]:
    """The first answer that agrees with the one before it, or else the one that comes nearest. `depths` are the least
    and the greatest to try."""
    start = None if problem.tabulated is None else curves.restored(problem.tabulated)
    tried: list[Settled[Answer]] = []
    impossible = None
    for levels in even.levels, moving.levels:
        rungs: list[Settled[Answer]] = []
        for scheme in levels(problem, start):
            if not depths[0] <= scheme.depth <= depths[1]:
                continue
            try:
                answer, impossible = ask(scheme), None
            except OutOfReachError as failure:
                # Wider points may reach the state, but panels that ran out of room will do so again.
                impossible = failure.time
                if levels is moving.levels and (impossible is None or scheme.depth > _DEEP):
                    break
                continue
            error = distance(rungs[-1].answer, answer) if rungs and scheme.deep_enough() else math.inf
            if error <= _AGREED:
                return _unless_the_start_is_short(Settled(answer, scheme, error), ask, distance)
            rungs.append(Settled(answer, scheme, math.inf if math.isnan(error) else error, _cause(problem)))
            if _stalled([rung.error for rung in rungs]):
                break
        tried += rungs
    if impossible is not None:
        raise NumericalError(
            f"y has zero density at time {problem.lead + impossible} at every state that the grid tried; "
            "expected a system that allows the data"
        )
    if not tried:
        raise NumericalError(f"the grid cannot follow the state: {_cause(problem)}")
    nearest = min(reversed(tried), key=lambda rung: rung.error)
    # If none comes near, the finest is the best; but with leverage, a zero return can make a wide grid run away.
    return nearest if nearest.error < _STALLED or problem.rho else tried[-1]


def _stalled(errors: list[float]) -> bool:
    """Whether a small difference has not been halved in two levels."""
    earlier = min(errors[:-2], default=math.inf)
    return earlier < _STALLED and min(errors[-2:]) > 0.5 * earlier


def _cause(problem: Problem) -> str:
    if problem.rho:
        return (
            "with leverage its points must be closer than the part of a shock that the return leaves open, and cover "
            "all that the state may reach, and that takes too many here; expected ssm.particle_filter"
        )
    return (
        "the data is extremely far from what the system allows, or its density has more detail than the grid or "
        "float64 can hold; expected a system nearer the data, or a smoother density"
    )


def _unless_the_start_is_short(
    found: Settled[Answer], ask: Callable[[Scheme[Any]], Answer], distance: Callable[[Answer, Answer], float]
) -> Settled[Answer]:
    """A tabulated start has only so much of its tails. See that less of them gives the same answer."""
    scheme = found.scheme
    if scheme.start is None:
        return found
    try:
        error = distance(found.answer, ask(scheme.restarted(_trimmed(scheme.start))))
    except OutOfReachError:
        error = math.inf
    if error <= _AGREED and scheme.deep_enough(of_start=True):
        return found
    cause = "new data pulls the state beyond what was kept of its past; expected a new fit, or grid_filter on all of y"
    return found._replace(error=error if error > _AGREED else math.inf, cause=cause)


def _trimmed(curve: Curve) -> Curve:
    inner = curve.panels[1:-1]
    tops = inner[:, TOP] - inner[:, TOP].max()
    kept = np.flatnonzero(tops > -0.6 * curves.KEPT_DEPTH)
    return curve._replace(panels=curves.with_tangents(inner[kept[0] : kept[-1] + 1]))

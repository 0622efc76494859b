"""The scheme on panels that follow the density.

Each time's states are measured from an origin of its own, near their mean. So a state that is known to many digits, or
exactly, keeps the shape of its density.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ssm._core.buffers import aligned
from ssm._engines.grid import curves
from ssm._engines.grid.curves import MOST_PIECES, NARROWEST, Curve, Curves
from ssm._engines.grid.problem import Problem
from ssm._engines.grid.scheme import Kind, OutOfReachError, Scheme
from ssm_kernels.compile import Floats
from ssm_kernels.grid import adaptive, integrals
from ssm_kernels.grid.panels import COLUMNS, LEFT, RIGHT

_LEVELS = 11
_MOST_PANELS = 1500
_FAINTEST = 1e-9  # A shock of this share of the state's own spread stands for any smaller one.
_IMPOSSIBLE = -1e12  # A log density that only such a stand-in makes finite.
_NO_HINTS = np.empty(0)


class Move(NamedTuple):
    """Into a time. Measured from the two origins, the new state is shift + T old + a shock of this sd."""

    shift: float
    T: float
    sd: float


class Step(NamedTuple):
    move: Move
    curve: Curve
    loglik: float
    surprise: float


Kept: TypeAlias = tuple[Curve, list[Step]]  # The curve before a block, and its steps.


class Moving(Scheme[Kept]):
    block = 512

    def __init__(self, problem: Problem, start: Curve | None, level: int) -> None:
        super().__init__(problem, start)
        self._level, self.depth = level, 50.0 * 3**level
        tolerance, width = max(1e-6 / 8**level, 1e-8 / (level + 1)), 1.6 + 0.7 / (level + 1)
        self._effort = self.depth, tolerance, width, problem.unit
        self._room = np.empty((_MOST_PANELS, adaptive.WORK_COLUMNS)), np.empty((MOST_PIECES, 4)), aligned(3, 8)
        self._out, self._future = np.empty((2, _MOST_PANELS, COLUMNS))
        self._nothing = np.zeros(problem.d.shape[1], bool)

    def restarted(self, start: Curve) -> "Moving":
        return Moving(self.problem, start, self._level)

    def _first(self) -> Curve:
        problem = self.problem
        if self.start is not None:
            return self.start
        if not problem.flat:
            return curves.normal(problem.mean, math.sqrt(problem.variance), self.depth)
        known = np.nan_to_num(problem.rough[0][~np.isnan(problem.rough[0])][:1].sum())
        spread = np.nanmax(np.abs(np.append(problem.hints[:20], known) - known))
        scale = max(problem.unit, float(problem.moves.sd.max()))
        # A heavy tail adds to the variance from much further out than a log-concave one.
        reach = (1e3 if problem.family.concave else 2e5) * self.depth
        return curves.flat(float(known), reach * scale + 2 * float(spread))

    def _observation(self, t: int, observed: bool = True) -> adaptive.Observation:
        evidence, d, Z = self.problem.evidence, self.problem.d, self.problem.Z
        flags = evidence.observed[t] if observed else self._nothing
        return evidence.density, evidence.terms[t], flags, d[min(t, len(d) - 1)], Z[min(t, len(Z) - 1)]

    def _dynamics(self, t: int) -> tuple[float, float, float]:
        """c, T and sd into time t. The start stays as it is."""
        c, T, sd = (values.item(min(t - 1, len(values) - 1)) for values in self.problem.moves[:3])
        return (c, T, sd) if t else (0.0, 1.0, 0.0)

    def step(self, before: Curve, dynamics: tuple[float, float, float], t: int | None) -> Step:
        """Move a curve on, and weigh it by the observation of time t if one is given."""
        (c, T, sd), bound = dynamics, before.bound
        spread = before.sd if bound == math.inf else min(before.sd, self.problem.unit)
        sd, origin = max(sd, _FAINTEST * abs(T) * spread, NARROWEST), c + T * before.origin
        hints = _NO_HINTS
        if t is not None and self.problem.hints.size:
            hints = self.problem.hints[t] - origin
            hints = hints[np.abs(hints) < 1e12 * (abs(T) * before.sd + sd)]
        if not abs(origin) + abs(T) * before.sd + sd < 1e140:
            raise OutOfReachError
        observation = self._observation(t or 0, observed=t is not None)
        count, loglik, mean, spread, surprise = adaptive.filter_step(
            before.panels, (T, sd), self._effort, origin, bound, hints, observation, self._room, self._out
        )
        if loglik < _IMPOSSIBLE:
            raise OutOfReachError(t)
        if not (count and math.isfinite(loglik + mean + spread)):
            raise OutOfReachError
        panels = self._out[:count].copy()
        if max(-panels[1, LEFT], panels[-2, RIGHT]) >= bound:
            return Step(Move(0.0, T, sd), Curve(origin, panels, mean, spread, bound), loglik, surprise)
        # The origin moves to the mean. Where that is lost in rounding, so is any difference that it could make.
        moved = (origin + mean) - origin if spread > 1e-13 * abs(origin) else mean
        panels[:, :2] -= moved
        return Step(Move(-moved, T, sd), Curve(origin + moved, panels, mean - moved, spread), loglik, surprise)

    def _forward(self, first: int, stop: int, carried: Curve | None, keep: bool) -> tuple[Kept, Curve]:
        before = curve = self._first() if carried is None else carried
        steps = []
        for t in range(first, stop):
            step = self.step(curve, self._dynamics(t), t)
            curve, self._logliks[t], self._proper[t] = step.curve, step.loglik, not step.curve.improper
            if len(self._surprises):
                self._surprises[t] = step.surprise
            if keep:
                steps.append(step)
        return (before, steps), curve

    def _rows(self, first: int, kept: Kept, kind: Kind) -> Curves:
        filtered = [step.curve for step in kept[1]]
        if kind == "filtered":
            return Curves(filtered)
        earlier = enumerate([kept[0], *filtered[:-1]], first)
        return Curves([self.step(curve, self._dynamics(t), None).curve for t, curve in earlier])

    def _backward(self, first: int, kept: Kept, carried: Any) -> tuple[Curves, tuple[Move, Floats]]:
        move, future = carried or (Move(0.0, 1.0, 1.0), self._future[:0])
        smoothed = []
        for t, step in reversed(list(enumerate(kept[1], first))):
            origin, outputs = step.curve.origin, (self._out, self._future)
            count, mean, sd = adaptive.smoother_step(
                step.curve.panels, future, move[:], self._effort, origin, self._observation(t), self._room, *outputs
            )
            if not (count and math.isfinite(mean + sd)):
                raise OutOfReachError
            smoothed.append(Curve(origin, self._out[:count].copy(), mean, sd, step.curve.bound))
            move, future = step.move, self._future[:count].copy()
        return Curves(smoothed[::-1]), (move, future)

    def path(self, rng: np.random.Generator) -> Floats:
        path, later, move = np.empty(self.problem.n), 0.0, Move(0.0, 0.0, 1.0)
        for first, (_, steps) in self._from_the_end():
            for t, step in reversed(list(enumerate(steps, first))):
                shape = later - move.shift, move.T, move.sd
                later = integrals.draw_before(step.curve.panels, *shape, 2.0, 30.0, rng.random(), self._room[1])
                path[t], move = step.curve.origin + later, step.move
        return path


def levels(problem: Problem, start: Curve | None) -> Iterator[Moving]:
    """There are none with leverage, whose mean is not linear in the state."""
    if not problem.moves.lever.any() and not problem.moves.heavy.any():
        for level in range(_LEVELS):
            yield Moving(problem, start, level)

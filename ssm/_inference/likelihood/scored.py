"""A Gaussian likelihood with many parameters, whose slopes and curvature come from the score.

The log-likelihood is l(s(x)), where s is all the entries of the system that the model builds at x. One backward pass
gives g, the slope of l in s. With J the differences of s, which need no filter,

    slopes = J' g        Hessian_ij = J_i' (the difference of g along axis j) + g' (the second difference of s).
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np

from ssm._core.matrices import Matrices
from ssm._core.parameters import Params
from ssm._engines.kalman import engine
from ssm._engines.kalman.changes import Changes, changes, stationary_parts
from ssm._engines.kalman.score import MOST_KEPT
from ssm._inference.likelihood.copies import Copies
from ssm._inference.likelihood.pattern import Pattern
from ssm._inference.likelihood.search import Surface
from ssm._inference.likelihood.space import Space
from ssm_kernels.compile import Floats, Ints

_WORTH_SPARING, _FEW = 1e5, 3  # Numbers in all the P_t, and the runs of the filter that they cost as much as.
_REMEMBERED = 2**23  # Numbers in the systems that are remembered.
_AGREES = 1e-3  # How near two measures of a curvature must be, in units of the steps' own.


class ScoredSurface(Surface):
    """`build` gives the system for y, of about `size` numbers. Where the score fails, differences take its place."""

    def __init__(self, space: Space, build: Callable[[Params], Matrices], y: Floats, size: int) -> None:
        @lru_cache(maxsize=min(2 * len(space.names) + 1, _REMEMBERED // size))
        def built(*params: tuple[str, float]) -> Matrices:
            return build(dict(params))

        super().__init__(space, lambda params: engine.likelihood(built(*params.items()), y).value)
        self._build, self._built, self._y = build, built, y
        self._pattern: Pattern | None = None
        self._copies: Copies  # Each survey finds them with the pattern.

    def _system(self, x: Floats) -> Matrices:
        return self._build(self.space.params(x))

    def _probed(self, x: Floats) -> Matrices:
        """`_system` at a point whose value has lately been asked for."""
        return self._built(*self.space.params(x).items())

    def with_slopes(self, x: Floats, steps: Floats) -> tuple[float, Floats]:
        with suppress(ValueError, ArithmeticError):
            value, rises = self._slopes(x, steps)
            if np.isfinite(rises).all():
                return -value, -rises
        if math.isinf(self(x)):
            return math.inf, np.zeros(len(steps))
        return super().with_slopes(x, steps)

    def _slopes(self, x: Floats, steps: Floats) -> tuple[float, Floats]:
        system, pattern, wide = self._system(x), self._pattern, steps * (self.far / self.near)
        if pattern is None or not pattern.is_for(steps) or not pattern.implied <= stationary_parts(system):
            pattern = self._survey(x, wide)
        centre, filtered = Changes(system, pattern.implied), self._better_filtered(system.without_G(), pattern)
        columns: list[tuple[Ints, Floats, Ints]] = [(np.zeros(0, int), np.zeros(0), np.zeros(0, int))]
        copies, apart = self._copies, {*filtered, *self._copies.rows}
        for group in pattern.groups:
            if not (rows := [row for row in group.rows if row not in apart]):
                continue
            places, change = centre.to(self._system(x + steps[rows].sum(axis=0)))
            owners = group.owners_of(places) if len(rows) > 1 else np.full(len(places), rows[0])
            if owners is None:  # The model has taken another branch since the survey.
                self._survey(x, wide)
                return changes(system, map(self._system, x + steps), self._y)
            columns.append((places, change, owners))
        places, change, owners = map(np.concatenate, zip(*columns, strict=True))
        copied = [row for row in copies.rows if row not in filtered]
        for row in copied:
            centre.cover(pattern.moved[row])
        value, slopes = centre.slopes(self._y)
        rises = np.bincount(owners, slopes[places] * change, len(steps)).astype(float)
        if copied:
            rises[copied] = copies.changes(x, centre.entries, x + steps[copied]) @ slopes[copies.places]
        rises[filtered] = -self.many(x + steps[filtered]) - value
        return value, rises

    def _better_filtered(self, system: Matrices, pattern: Pattern) -> list[int]:
        """The steps that move Z or T, if a run of the filter for each costs less than keeping every P_t does."""
        kept, last = len(self._y) * len(system.a1) ** 2, system.Z.size + system.T.size
        if kept < _WORTH_SPARING:
            return []
        rows = [row for row, places in enumerate(pattern.moved) if len(places) and places[0] < last]
        return rows if len(rows) <= _FEW or kept > MOST_KEPT else []

    def information(self, x: Floats, steps: Floats) -> Floats | None:
        """The sum over the values of dv dv' / F + dF dF' / (2 F^2), for innovations v of variance F."""
        if len(steps) * self._y.size > MOST_KEPT:
            return None
        try:
            v, F = engine.innovations(self._system(x), self._y)
            seen = ~np.isnan(v)
            v, F, rows = v[seen], F[seen], np.empty((len(steps), 2, np.count_nonzero(seen)))
            for row, point in zip(rows, x + steps, strict=True):
                moved_v, moved_F = engine.innovations(self._system(point), self._y)
                row[0], row[1] = moved_v[seen] - v, moved_F[seen] - F
        except (ValueError, ArithmeticError):
            return None
        rows /= [np.sqrt(F), np.sqrt(2) * F]
        flat = rows.reshape(len(steps), -1)
        return flat @ flat.T if np.isfinite(flat).all() else None

    def second_differences(self, x: Floats, value: float, steps: Floats, bends: Floats) -> Floats:
        """The likelihood's own `bends` check the diagonal, and symmetry checks the rest."""
        with suppress(ValueError, ArithmeticError):
            hessian = -self._second_differences(x, steps)
            doubt = np.abs(hessian - hessian.T + np.diag(hessian.diagonal() - bends))
            if doubt.max(initial=0) < _AGREES * self.far**2:
                return (hessian + hessian.T) / 2
        return super().second_differences(x, value, steps, bends)

    def _second_differences(self, x: Floats, steps: Floats) -> Floats:
        k, pattern = len(steps), self._survey(x, steps)
        centre = Changes(self._system(x), pattern.implied)
        pairs = np.argwhere(np.triu(pattern.overlap, 1)).tolist()  # s bends along no others.
        copies, copied = self._copies, np.array([pair for pair in pairs if pair[0] in self._copies.rows], int)
        pairs = [pair for pair in pairs if pair[0] not in copies.rows]
        columns = [centre.to(self._probed(point)) for point in (*(x + steps), *(x - steps))]
        joint = [[centre.to(self._system(x + sign * (steps[i] + steps[j]))) for sign in (1, -1)] for i, j in pairs]

        places, change = map(np.concatenate, zip(*columns, strict=True))
        owners = np.repeat(np.arange(2 * k), [len(column[0]) for column in columns])

        def along(slopes: Floats) -> Floats:
            """Their effect along each step, and then along each step back."""
            return np.bincount(owners, slopes[places] * change, 2 * k).astype(float)

        slopes = centre.slopes(self._y)[1]
        bends = along(slopes).reshape(2, k).sum(axis=0)
        hessian = np.diag(bends)
        for (i, j), sides in zip(pairs, joint, strict=True):
            bend = sum(slopes[where].dot(by) for where, by in sides)
            hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
        if len(copied):
            first, second = copied.T
            sums = steps[first] + steps[second]
            moves = sum(copies.changes(x, centre.entries, x + sign * sums) for sign in (1, -1))
            bent = moves @ slopes[copies.places]
            hessian[first, second] = hessian[second, first] = (bent - bends[first] - bends[second]) / 2
        for j, step in enumerate(steps):
            ahead, behind = (centre.slopes(self._y, self._probed(point))[1] for point in (x + step, x - step))
            both = along(ahead - behind)
            hessian[j] += (both[:k] - both[k:]) / 4
        return hessian

    def _survey(self, x: Floats, steps: Floats) -> Pattern:
        """Find which entries each step moves, and keep that for the slopes that follow.

        It is done a little way from x, where a factor that is zero at x cannot hide the other in a product.
        """
        aside = x + (0.1 + 0.3 * (np.sqrt(np.arange(len(steps)) + 0.5) % 1)) @ steps
        system = self._system(aside)
        implied = stationary_parts(system) & stationary_parts(self._system(x))
        centre, known = Changes(system, implied), self._pattern
        moved = [centre.to(self._system(point))[0] for point in aside + steps]
        if known is not None and known.is_for(steps) and known.implied == implied:
            moved = [np.union1d(new, old) for new, old in zip(moved, known.moved, strict=True)]
        self._pattern = Pattern(steps, moved, implied)
        self._copies = Copies(self.space, aside, centre.entries, steps, moved)
        return self._pattern

"""Iterated filtering from one start (IF2: Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle has parameters of its own, which take a random walk while the filter runs. Resampling keeps those that
explain the data. The last parameters of one pass begin the next, and as the walk cools they gather at the maximum.

Nobody has to tune the walk. If it adds the variance Q in a pass whose data has the information I, the swarm's variance
settles near S = sqrt(Q / I). So we set Q = c S, which leads to Q = c^2 / I: a walk of c standard errors a pass, along
the likelihood's own axes, whatever the units. Cooling lowers c. S is taken about where the swarm stood a few passes
ago, so that a swarm on the move does not contract.
"""

import math
from typing import NamedTuple

import numpy as np

from ssm._core.nonlinear import NonlinearSystem
from ssm._core.parameters import Params
from ssm._engines.particle.iterated import Wanderers, whole_blocks
from ssm._inference.likelihood.chart import Line, Survey, survey
from ssm._inference.likelihood.method import Method
from ssm_kernels.compile import Floats

_ROUND = 3  # Passes between changes of the walk.
_HOT, _COLD = 1.5, 0.15  # c, at first and at last.
_REACH = 6.0  # Of a chart, in standard deviations of the swarm.
_BOLDEST = 0.5  # The largest walk in a pass, in logarithms.
_PLUNGE = 100.0  # A fall of the log-likelihood that no cooling explains.
_FAITHFUL = 0.02  # The error that a chart may have, as a share of the swarm's spread.
_RETREATS = 12  # Halvings of a swarm whose wildest particles make a user's function raise.


class Start(NamedTuple):
    """All that one search depends on."""

    method: Method
    line: Line
    x: Floats
    spread: Floats  # The first standard deviation of each coordinate.
    particles: int
    iterations: int
    seed: int


class Trace(NamedTuple):
    """One search. Row 0 is its start."""

    x: Floats  # (1 + passes, k): the swarm's mean
    loglik: Floats  # (passes,): of the wandering model, and so a little low
    estimate: Floats
    covariance: Floats  # A rough one, of the estimate.


class Climb:
    """It can be paused after any round."""

    def __init__(self, start: Start) -> None:
        self.start, self.done, self._rng = start, 0, np.random.default_rng(start.seed)
        size = whole_blocks(start.particles)
        self._x = start.x[:, None] + start.spread[:, None] * self._rng.standard_normal((len(start.x), size))
        self._centre, self._S = start.x, np.asarray(np.diag(start.spread**2))
        self._Q: Floats = self._S / 2
        self._boldness = _BOLDEST
        self._before, self._level = (self._x, self._centre), -math.inf  # The swarm before its last good round.
        self._means, self._logliks = [start.x], list[float]()
        self._survey: Survey | None = None
        self._swarm: Wanderers | None = None

    def advance(self) -> int:
        """One round. Returns its number of passes."""
        passes = min(_ROUND, self.start.iterations - self.done)
        with np.errstate(all="ignore"):
            for retreats_left in range(_RETREATS, -1, -1):
                try:
                    self._round(passes)
                    break
                except (ValueError, ArithmeticError):
                    if not retreats_left:
                        raise
                    self._retreat()
        return passes

    def trace(self) -> Trace:
        done = self.done  # Ctrl-C may have come in the middle of a round.
        means = np.array(self._means[: 1 + done])
        estimate = means[-max(1, done // 6) :].mean(axis=0)
        return Trace(means, np.array(self._logliks[:done]), estimate, self._S / (2 * self._heat()))

    def _heat(self) -> float:
        return float(_HOT * (_COLD / _HOT) ** (self.done / self.start.iterations))

    def _round(self, passes: int) -> None:
        found, swarm = self._charted()
        middle, half, k = found.middle, found.half, len(found.half)
        centre = (self._centre - middle) / half
        swarm.place[...] = (self._x - middle[:, None]) / half[:, None]
        swarm.place[~found.felt] = centre[~found.felt, None]
        root = np.linalg.cholesky(self._Q / np.outer(half, half)) * found.felt[:, None]
        logliks, moments = zip(*(swarm.run(found.chart, root) for _ in range(passes)), strict=True)
        self._means += [middle + half * each[k, :k] for each in moments]
        self._logliks += logliks
        self.done += passes
        if min(logliks[1:] or logliks) < self._level - _PLUNGE:
            self._go_back()
            return

        average = np.mean(moments, axis=0)
        mean, products = average[k, :k], average[:k, :k]
        S = products + np.tril(products, -1).T - np.outer(mean, mean) + np.outer(mean - centre, mean - centre)
        self._before, self._level = (self._x, self._centre), max(logliks)
        self._x, self._centre = middle[:, None] + half[:, None] * swarm.place, self._means[-1]
        # A cool swarm has few ancestors, whose spread is mostly chance. So S keeps more and more of its last shape.
        heat, cooling = self._heat(), (_COLD / _HOT) ** (passes / self.start.iterations)
        trust = 0.9 * (heat / _HOT) ** 1.5
        self._S = self._bounded(cooling * (trust * S * np.outer(half, half) + (1 - trust) * self._S))
        self._Q = self._bounded(heat * self._S)

    def _bounded(self, variance: Floats) -> Floats:
        """Along a direction that the data leaves free, the walk would grow without end."""
        start = self.start
        size = np.maximum(np.abs(start.x), np.maximum(5 * start.spread, 1)) + 0.5 * np.abs(self._centre - start.x)
        most = self._boldness * np.where(start.line.bounded, 1, size)
        factor = np.minimum(1, most / np.sqrt(variance.diagonal()))
        return variance * np.outer(factor, factor) + np.diag(1e-6 * variance.diagonal() * factor**2)

    def _charted(self) -> tuple[Survey, Wanderers]:
        sd = np.sqrt(self._S.diagonal() + self._Q.diagonal())
        if self._survey is None or self._swarm is None or self._outgrown(self._survey, sd):
            own = () if self._survey is None else self._survey.own
            self._survey = new = survey(self._build, self._centre, _REACH * sd, own)
            self._swarm = Wanderers(new.system, new.own, self.start.method.data.values, self._x.shape, self._rng)
        return self._survey, self._swarm

    def _outgrown(self, old: Survey, sd: Floats) -> bool:
        """Whether the swarm nears the edge of its chart, or has become small enough to feel the chart's error."""
        if not old.felt.any():
            return False
        shares, gone = (sd / old.reach)[old.felt], (np.abs(self._centre - old.anchor) / old.reach)[old.felt]
        blurred = old.error > _FAITHFUL * shares.min() and shares.min() < 0.4 / _REACH
        return bool((gone + 2 * shares).max() > 1 or blurred or shares.min() < 1e-4)

    def _go_back(self) -> None:
        """A hot walk can jump to where the data is impossible, and no slope leads out of there."""
        (self._x, self._centre), self._boldness = self._before, 0.7 * self._boldness
        self._S, self._Q, self._level = self._S / 4, self._Q / 4, self._level - _PLUNGE

    def _retreat(self) -> None:
        """Halve the swarm, and the way from the last anchor that `build` accepted."""
        safe = self.start.x if self._survey is None else self._survey.anchor
        self._x, self._centre = (self._x + safe[:, None]) / 2, (self._centre + safe) / 2
        self._S, self._Q, self._swarm = self._S / 4, self._Q / 4, None

    def _build(self, x: Floats) -> NonlinearSystem:
        return built(self.start.method, self.start.line.params(x))


def built(method: Method, params: Params) -> NonlinearSystem:
    system = method.system(params)
    assert isinstance(system, NonlinearSystem)
    return system


def search_from(start: Start) -> Trace:
    """One whole search."""
    climb = Climb(start)
    while climb.done < start.iterations:
        climb.advance()
    return climb.trace()

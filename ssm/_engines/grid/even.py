"""The scheme on evenly spaced points, and the choice of those points."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ssm._core.buffers import aligned, padded
from ssm._core.calls import compiled_for
from ssm._engines.grid import curves
from ssm._engines.grid.curves import Curve
from ssm._engines.grid.moving import Moving
from ssm._engines.grid.problem import Problem
from ssm._engines.grid.scheme import Kind, OutOfReachError, Scheme
from ssm_kernels.compile import Floats, Ints
from ssm_kernels.finite.chain import TILE, Band
from ssm_kernels.grid import integrals, lattice
from ssm_kernels.grid.lattice import Heavy, Lattice, Returns, Room
from ssm_kernels.grid.panels import COLUMNS
from ssm_kernels.simd.vector import LANES

_DEPTHS = 1.0, 1.18, 1.6, 2.5, 4.5, 8.0, 15.0  # Of the levels, as multiples of the first.
_MOST_WEIGHTS = 200_000  # In a band, from which the moving scheme is the quicker,
_MOST_WITH_LEVERAGE = 3_000_000  # and where that is no choice.
_FEW_POINTS = 200  # So few that the data need not narrow the prior's range.
_BLOCK = 2**18  # Probabilities.
_SAFE_LOG = 300  # Of a variance whose products with others neither overflow nor vanish.
_PILOT = 12  # Times.

Kept: TypeAlias = tuple[Floats, Floats]  # The predicted and the filtered probabilities.


@dataclass(frozen=True)
class Masses:
    """Probabilities on the points, at the times from `first`."""

    first: int
    masses: Floats
    lattice: Lattice

    def __len__(self) -> int:
        return len(self.masses)

    def _which(self) -> Ints:
        return np.minimum(self.first + np.arange(len(self)), 1)

    def _lines(self) -> tuple[Floats, Floats]:
        """Each time's lowest point and its step."""
        return self.lattice.points[self._which(), 0], self.lattice.steps[self._which()]

    def moments(self) -> Floats:
        out, (lowest, step) = np.empty((len(self), 2)), self._lines()
        lattice.index_moments(self.masses, self.lattice.places, out)
        return np.column_stack([lowest + step * out[:, 0], step * out[:, 1]])

    def quantile(self, probability: float) -> Floats:
        out, (lowest, step), size = np.empty((len(self), 2)), self._lines(), self.masses.shape[1]
        room = np.empty(size), np.empty((size, COLUMNS)), np.empty((curves.MOST_PIECES, 4))
        integrals.index_quantiles(self.masses, probability, *room, out)
        with np.errstate(over="ignore"):
            return np.column_stack([lowest + step * out[:, 0], out[:, 1] / step])

    def nodes(self) -> tuple[Floats, Floats]:
        return self.lattice.points[self._which()], self.masses / self.masses.sum(axis=1, keepdims=True)

    def curve(self, row: int) -> Curve:
        masses, which = self.masses[row], min(self.first + row, 1)
        step, panels = self.lattice.steps[which], np.empty((len(masses), COLUMNS))
        panels = panels[: integrals.panels_of(masses / masses.sum(), np.empty(len(masses)), panels)]
        if not len(panels):
            raise OutOfReachError
        mean, sd = Masses(self.first + row, masses[None], self.lattice).moments()[0].tolist()
        origin = float(self.lattice.points[which, 0])
        inner = curves.fitted(step * panels[:, :2], panels[:, LANES : 2 * LANES] - math.log(step))
        return Curve(origin, curves.with_tangents(inner), mean - origin, sd)


class Layout(NamedTuple):
    lowest: float
    step: float
    size: int
    width: int  # Of the band.


class Even(Scheme[Kept]):
    # The forward pass. Its types are always the same, and to look them up takes as long as a hundred steps.
    _kernel: Callable[..., bool] | None = None

    def __init__(self, problem: Problem, start: Curve | None, depth: float, layout: Layout) -> None:
        super().__init__(problem, start)
        self.depth, self.layout, (_, step, size, width) = depth, layout, layout
        self.block = max(_BLOCK // size, 64)
        index, rows = np.arange(float(size)), np.arange(size)
        points, steps = layout.lowest + step * np.array([index, index]), np.array([step, step])
        self._first_masses = self._begin(points[0], steps[:1], index)
        self.lattice = Lattice(points, steps, index, math.exp(-depth), math.exp(-1.25 * depth))
        band = Band(np.zeros((1, size), np.int64), rows, aligned(1, size, width))
        dense = size if problem.moves.heavy.any() else 0
        scales, shares = _mixture(problem, depth) if dense else (index[:0], index[:0])
        heavy = Heavy(scales, shares, Band(0 * band.first, rows, np.zeros((1, dense, dense))), np.full(1, -1))
        self.room = Room(band, heavy, aligned(4, size))
        squares = problem.squares if max(-points.min(), points.max()) < _SAFE_LOG else index[:0]
        self._returns = Returns(squares, np.exp(-points) if len(squares) else points)

    def restarted(self, start: Curve) -> "Even":
        return Even(self.problem, start, self.depth, self.layout)

    def _begin(self, points: Floats, step: Floats, index: Floats) -> Floats:
        """The probabilities of the first time. A start that is narrower than a shock has its points drawn in."""
        problem = self.problem
        if problem.flat:
            return np.full(len(points), step[0] / math.sqrt(2 * math.pi))
        mean, sd = problem.mean, max(math.sqrt(problem.variance), curves.NARROWEST)
        offsets = points - mean
        if sd < (shock := float(problem.moves.sd.min())):
            step *= sd / shock
            offsets = step * (index - len(index) // 2 + self.layout.lowest / self.layout.step % 1)
            points[:] = mean + offsets
        if self.start is not None:
            return step * np.exp(self.start.log_density(offsets + self.start.mean))
        return step / (sd * math.sqrt(2 * math.pi)) * np.exp(-0.5 * (offsets / sd) ** 2)

    def _forward(self, first: int, stop: int, carried: Floats | None, keep: bool) -> tuple[Kept, Floats]:
        problem, size = self.problem, self.layout.size
        carried = (self._first_masses if carried is None else carried).copy()
        predicted, filtered = aligned(stop - first if keep else 1, size), aligned(stop - first if keep else 0, size)
        logliks, peaks = self._logliks[first:stop], np.empty((stop - first if len(self._surprises) else 0, 2))
        system = problem.evidence, self._returns, problem.d, problem.Z, problem.moves, self.lattice, self.room
        arguments = *system, first, carried, predicted, filtered, logliks, peaks
        if Even._kernel is None:
            Even._kernel = compiled_for(lattice.forward, *arguments)
        if not Even._kernel(*arguments):
            raise OutOfReachError
        if len(peaks):
            self._note_surprises(first, stop, peaks)
        return (predicted, filtered), carried

    def _note_surprises(self, first: int, stop: int, peaks: Floats) -> None:
        hints, heights, points = self.problem.hints[first:stop], self.problem.at_hints[first:stop], self.lattice.points
        if ((heights > peaks[:, :1] + 1) & (points[1, 0] < hints) & (hints < points[1, -1]))[first == 0 :].any():
            raise OutOfReachError  # A narrow peak lies between the points.
        self._surprises[first:stop] = np.maximum(peaks[:, 0], heights.max(axis=1)) - peaks[:, 1]

    def _rows(self, first: int, kept: Kept, kind: Kind) -> Masses:
        return Masses(first, kept[kind == "filtered"], self.lattice)

    def _backward(self, first: int, kept: Kept, carried: Floats | None) -> tuple[Masses, Floats]:
        ratio = np.full(self.layout.size, np.nan) if carried is None else carried
        lattice.backward(self.problem.Z, self.problem.moves, self.lattice, self.room, first, ratio, *kept)
        return Masses(first, kept[1], self.lattice), ratio

    def path(self, rng: np.random.Generator) -> Floats:
        """The points are first shifted at random, by up to a step, so that the draws do not pile up on them."""
        layout, problem = self.layout, self.problem
        layout = layout._replace(lowest=layout.lowest + layout.step * (rng.random() - 0.5))
        shifted, path = Even(problem, self.start, self.depth, layout), np.full(problem.n + 1, -1)
        for first, (_, filtered) in shifted._from_the_end():
            uniforms, part = rng.random(len(filtered)), path[first : first + len(filtered) + 1]
            lattice.draw_back(problem.Z, problem.moves, shifted.lattice, shifted.room, first, filtered, uniforms, part)
        return shifted.lattice.points[np.minimum(np.arange(problem.n), 1), path[:-1]]


def _mixture(problem: Problem, depth: float) -> tuple[Floats, Floats]:
    """rho e + sqrt(1 - rho^2) xi for a Student-t e, as a mixture of normals: the trapezoid rule in log chi^2."""
    half = problem.nu / 2
    step = min(0.35, 0.7 / math.sqrt(half + 1)) * math.sqrt(25 / min(depth, 60))
    u = np.arange(-1 - 40 / half, 5, step)  # The log of chi^2 over its mean.
    logs = half * (u + 1 - np.exp(u))
    u, shares = u[logs > -36], np.exp(logs[logs > -36])
    return np.sqrt(1 - problem.rho**2 + problem.rho**2 * (1 - 1 / half) * np.exp(-u)), shares / shares.sum()


def levels(problem: Problem, start: Curve | None) -> Iterator[Even]:
    """Those that are affordable. At depth D, the rule's error and the mass left out are each about exp(-D) a time."""
    moves = problem.moves
    sd, T = (each[: max(problem.n - 1, 1)] for each in (moves.sd, np.abs(moves.T)))
    least, stretch = float(sd.min()), max(float(T.max()), 1.0)
    most = float(sd.max(where=~moves.heavy[: len(sd)], initial=least))  # Heavy shocks have a band of their own.
    if not least > 1e-60:
        return
    # The narrowest integrand is that of the smallest shock and the sharpest density.
    sharpness = (stretch / least) ** 2 + 0.5 * math.sqrt(problem.curvature) / least + problem.curvature
    finest = 1 / math.sqrt(sharpness + (1.5 / problem.unit) ** 2)
    span = _Span(problem, finest)
    for multiple in _DEPTHS:
        depth = multiple * max(15 + math.log(problem.n), 22)
        step, (lowest, highest) = math.pi * math.sqrt(2 / depth) * finest, span.at(depth)
        width = 2 * math.sqrt(2 * depth) * most / step + (LANES - 1) * stretch + 1
        size = max((highest - lowest) / step + 1, width)
        weights = size * (size if moves.heavy.any() else width)
        if not weights <= (_MOST_WITH_LEVERAGE if problem.rho else _MOST_WEIGHTS):
            return
        width = padded(math.ceil(width), TILE)
        size = max(padded(math.ceil(size)), width)
        lowest = (lowest + highest - step * (size - 1)) / 2
        yield Even(problem, start, depth, Layout(lowest, step, size, width))


class _Span:
    """The range of states that the points cover: the prior's, cut down to that of the data if it is wide."""

    def __init__(self, problem: Problem, finest: float) -> None:
        self.problem, self.shock, self.unseen = problem, problem.largest_shock, 0.0
        self.prior = self._prior(problem.mean, problem.variance) if not problem.flat else (0.0, 0.0, math.inf)
        self.data: tuple[float, float] | None = None
        low, high, sd = self.prior
        if problem.peaks_are_known and problem.unit < math.inf and not high - low + 12 * sd < _FEW_POINTS * finest:
            rough = problem.rough if problem.flat else np.append(problem.rough, problem.mean)
            self.data = float(np.nanmin(rough)), float(np.nanmax(rough))
            self.unseen = self.shock * math.sqrt(problem.longest_gap)  # How far the state strays between values.
        elif problem.flat:
            self.prior = self._after_a_pilot()

    def _prior(self, mean: float, variance: float) -> tuple[float, float, float]:
        moves, rho = self.problem.moves, self.problem.rho
        Q = np.array([self.shock**2]) if rho else moves.sd**2
        low, high, widest = lattice.prior_span(moves.c, moves.T, Q, mean, variance, self.problem.n)
        return low, high, math.sqrt(widest)

    def _after_a_pilot(self) -> tuple[float, float, float]:
        """Where a user's density has its peaks is not known, so the moving scheme looks for them."""
        try:
            head = self.problem.head(_PILOT)
            curve = next(Moving(head, None, 0).rows("filtered", head.n - 1))[1].curve(0)
        except OutOfReachError:
            return 0.0, 0.0, math.inf
        left, right = curve.origin + curve.panels[1, 0], curve.origin + curve.panels[-2, 1]
        return self._prior((left + right) / 2, ((right - left) / 12) ** 2)

    def at(self, depth: float) -> tuple[float, float]:
        reach, (low, high, sd) = math.sqrt(2 * depth), self.prior
        # With leverage, a huge Student-t error throws the state far beyond where normal shocks would take it.
        thrown = max(depth - 45, 0) * 2 * self.shock if self.problem.nu else 0.0
        lowest, highest = low - 0.9 * reach * sd - thrown, high + 0.9 * reach * sd + thrown
        if self.data is None:
            return lowest, highest
        margin = 0.2 * depth * self.problem.unit + reach * (1.5 * self.shock + self.unseen) + thrown
        return max(lowest, self.data[0] - margin), min(highest, self.data[1] + margin)

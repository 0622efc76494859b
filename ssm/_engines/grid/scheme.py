"""What the two schemes share: the way through a long series in blocks, of which only one is in memory at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from ssm._engines.grid.curves import KEPT_DEPTH, Curve
from ssm._engines.grid.problem import Problem
from ssm_kernels.compile import Flags, Floats

Kind: TypeAlias = Literal["predicted", "filtered", "smoothed"]
Kept = TypeVar("Kept")


class OutOfReachError(ArithmeticError):
    """This scheme cannot follow the density. `time` is that of an observation that none of its states allows."""

    def __init__(self, time: int | None = None) -> None:
        self.time = time


class Rows(Protocol):
    """The distribution of the state at some successive times."""

    def __len__(self) -> int: ...

    def moments(self) -> Floats:
        """The mean and the standard deviation, shape (rows, 2)."""

    def quantile(self, probability: float) -> Floats:
        """The quantile and the density there, shape (rows, 2)."""

    def nodes(self) -> tuple[Floats, Floats]:
        """The points and the weights of a quadrature rule, each (rows, K)."""

    def curve(self, row: int) -> Curve: ...


class Terms(NamedTuple):
    logliks: Floats  # Of each time, without the problem's constants.
    proper: Flags  # False where a diffuse state is known to be still undetermined.


class Scheme(ABC, Generic[Kept]):
    block: int  # How many times are kept at once.
    depth: float  # How far below its peak a log density is followed, roughly.

    def __init__(self, problem: Problem, start: Curve | None) -> None:
        """`start` is a tabulated one. Otherwise it is the problem's own."""
        self.problem, self.start = problem, start
        self._logliks, self._proper = np.zeros(problem.n), np.ones(problem.n, bool)
        self._surprises = np.zeros(0 if problem.family.concave else problem.n)

    @abstractmethod
    def _forward(self, first: int, stop: int, carried: Any, keep: bool) -> tuple[Kept, Any]:
        """Filter these times, noting their terms. `carried` is None at time 0, and is not changed."""

    @abstractmethod
    def _rows(self, first: int, kept: Kept, kind: Kind) -> Rows:
        """The predicted or the filtered ones."""

    @abstractmethod
    def _backward(self, first: int, kept: Kept, carried: Any) -> tuple[Rows, Any]:
        """Smooth a block. `carried` is None at the end of the data."""

    @abstractmethod
    def path(self, rng: np.random.Generator) -> Floats:
        """One draw of the states given all the data."""

    @abstractmethod
    def restarted(self, start: Curve) -> "Scheme[Kept]":
        """The same scheme from another start."""

    def _blocks(self) -> Iterator[tuple[int, int]]:
        n = self.problem.n
        return ((first, min(first + self.block, n)) for first in range(0, n, self.block))

    def terms(self) -> Terms:
        carried = None
        for first, stop in self._blocks():
            _, carried = self._forward(first, stop, carried, keep=False)
        return Terms(self._logliks, self._proper)

    def _from_the_end(self) -> Iterator[tuple[int, Kept]]:
        """Each block, filtered again from where a first pass left off before it."""
        blocks, starts = list(self._blocks()), [None]
        for first, stop in blocks[:-1]:
            starts.append(self._forward(first, stop, starts[-1], keep=False)[1])
        for first, stop in reversed(blocks):
            yield first, self._forward(first, stop, starts.pop(), keep=True)[0]

    def rows(self, kind: Kind, since: int = 0) -> Iterator[tuple[int, Rows]]:
        """Blocks of the times from `since` on, each with its first time. Smoothed ones come from last to first."""
        carried = None
        if kind == "smoothed":
            for first, kept in self._from_the_end():
                rows, carried = self._backward(first, kept, carried)
                yield first, rows
            return
        for first, stop in self._blocks():
            if first < since:
                _, carried = self._forward(first, min(stop, since), carried, keep=False)
            if stop > since:
                kept, carried = self._forward(max(first, since), stop, carried, keep=True)
                yield max(first, since), self._rows(max(first, since), kept, kind)

    def deep_enough(self, of_start: bool = False) -> bool:
        """After a pass: whether no mode that was too faint to follow can since have become the main one.

        Such a mode gains on the one that is followed only while that is surprised by the data, as after a jump in the
        level under heavy-tailed noise. So it gains at most a run of surprises, less what any path must expect.
        A log-concave density has no second mode, and what lies beyond its tails shows in the next level.
        """
        if not len(self._surprises):
            return True
        gains = np.cumsum(self._surprises - 1.5 * self.problem.evidence.observed.sum(axis=1))
        if of_start:
            return bool(gains.max() < 0.65 * KEPT_DEPTH - 14)
        return bool((gains - np.minimum.accumulate(np.minimum(gains, 0))).max() < 0.65 * self.depth - 14)

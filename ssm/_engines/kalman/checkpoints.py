"""The filter's beliefs a block of times at once, forwards or backwards, without keeping those of all times.

To go backwards, a belief is put by at the start of each block, and the filter is replayed from it. If those
checkpoints would themselves be too many, they are kept for groups of blocks, and each group is treated likewise
(Griewank 1992). Each such level costs one more pass.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssm._core.buffers import aligned, padded
from ssm._engines.kalman.forward import Forward, scratch
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.replay import Beliefs, replay
from ssm_kernels.gaussian.types import Belief

_BLOCK = 2**18  # Numbers in the P of one block, so that it stays in the processor's cache.
_ROOM = 3  # Numbers in the checkpoints, for each time and state.
ALWAYS_ROOM = 2**21  # So many may be kept, however few those are.
_MOST_LEVELS = 3
_NO_BELIEFS = Beliefs(np.empty((0, 0, 0)), np.empty((0, 0, 0)), np.empty((0, 0)))


class Block(NamedTuple):
    """Its arrays are overwritten by those of the next block."""

    times: range
    predicted: Beliefs
    filtered: Beliefs


class Replay:
    """Of a run that kept its gains.

    filtered : give the filtered beliefs as well as the predicted ones. They have delta integrated out: see `Beliefs`.
    integrated : so have the predicted ones.
    """

    def __init__(self, run: Forward, filtered: bool = False, integrated: bool = False) -> None:
        self.run, self.filtered, self.integrated = run, filtered, integrated
        self.m, self.size = len(run.start), padded(len(run.start))
        self.length = min(max(_BLOCK // self.size**2, 2), 1024)
        self._scratch = {k: scratch(self.m, padded(k + 1)) for k in {0, run.k}}
        self._room: dict[int, tuple[Beliefs, Beliefs]] = {}

    def cut(self, first: int, stop: int) -> list[range]:
        """These times as blocks, each on one side of the time at which delta was folded in."""
        middle = min(max(self.run.folded, first), stop)
        edges = [*range(first, middle, self.length), *range(middle, stop, self.length), stop]
        return list(itertools.starmap(range, itertools.pairwise(edges)))

    def forwards(self, blocks: list[range]) -> Iterator[Block]:
        belief = self._advanced(self._origin(), self.cut(0, blocks[0].start))
        for times in blocks:
            yield self._block(belief, times)
            belief = self._folded_if_due(belief, times.stop)

    def backwards(self, blocks: list[range]) -> Iterator[Block]:
        """The blocks, last first."""
        belief = self._advanced(self._origin(), self.cut(0, blocks[0].start))
        return self._reversed(belief, blocks, self.levels(blocks))

    def levels(self, blocks: list[range]) -> int:
        """How many levels of checkpoints it takes to go through the blocks backwards."""
        run, count = self.run, len(blocks)
        early = sum(times.start < run.folded for times in blocks) / count
        size = self.size**2 + early * self.m * padded(run.k + 1) * (2 if self.filtered else 1)
        room, levels = max(ALWAYS_ROOM, _ROOM * len(run.y) * self.size), 1
        while levels < _MOST_LEVELS and levels * count ** (1 / levels) * size > room:
            levels += 1
        return levels

    def _reversed(self, belief: Belief, blocks: list[range], levels: int) -> Iterator[Block]:
        if len(blocks) == 1:
            yield self._block(belief, blocks[0])
            return
        step = math.ceil(len(blocks) ** (1 - 1 / levels))
        groups = [blocks[start : start + step] for start in range(0, len(blocks), step)]
        if len(groups) == 1:
            groups = [[times] for times in blocks]
        checkpoints = [belief]
        for group in groups[:-1]:
            checkpoints.append(self._advanced(_copied(checkpoints[-1]), group))
        for group in reversed(groups):
            yield from self._reversed(checkpoints.pop(), group, levels - 1)

    def _origin(self) -> Belief:
        run, m, k, width = self.run, self.m, self.run.k, padded(self.run.k + 1)
        X, P, D = aligned(m, width), aligned(self.size, self.size), aligned(width)
        X[:, : k + 1], P[:m, :m], D[:k] = run.origin, run.start, -run.spread
        U = aligned(width if self.filtered and k else 0, width)
        return Belief(X, P, U, D, run.belief.B, run.belief.reveals)

    def _folded_if_due(self, belief: Belief, t: int) -> Belief:
        if t != self.run.folded or not belief.reveals.size:
            return belief
        m, k = self.m, self.run.k
        A = belief.B[:, :k] * np.sqrt(self.run.belief.D[:k])
        belief.P[:m, :m] += A @ A.T
        return belief._replace(X=aligned(m, padded(1)), U=belief.U[:0], reveals=belief.reveals[:0])

    def _advanced(self, belief: Belief, blocks: list[range]) -> Belief:
        for times in blocks:
            self._replay(belief, times, _NO_BELIEFS, _NO_BELIEFS)
            belief = self._folded_if_due(belief, times.stop)
        return belief

    def _block(self, belief: Belief, times: range) -> Block:
        k = belief.reveals.size
        if k not in self._room or len(self._room[k][0].P) < len(times):
            filtered = self._beliefs(len(times), k, True) if self.filtered else _NO_BELIEFS
            self._room = {k: (self._beliefs(len(times), k, self.integrated), filtered)}
        predicted, filtered = (Beliefs(*(array[: len(times)] for array in each)) for each in self._room[k])
        self._replay(belief, times, predicted, filtered)
        return Block(times, predicted, filtered)

    def _beliefs(self, length: int, k: int, integrated: bool) -> Beliefs:
        width = padded(k + 1)
        P, X = aligned(length, self.size, self.size), aligned(length if k else 0, self.m, width)
        return Beliefs(P, X, aligned(length if integrated and k else 0, width))

    def _replay(self, belief: Belief, times: range, predicted: Beliefs, filtered: Beliefs) -> None:
        run, work = self.run, self._scratch[belief.reveals.size]
        seen = int(belief.reveals.searchsorted(times.start * run.y.shape[1]))
        replay(times.start, times.stop, seen, run.y, run.form, run.trace, belief, work, predicted, filtered)


def _copied(belief: Belief) -> Belief:
    def copy(array: Floats) -> Floats:
        out = aligned(*array.shape)
        out[...] = array
        return out

    return belief._replace(X=copy(belief.X), P=copy(belief.P), U=copy(belief.U), D=copy(belief.D))

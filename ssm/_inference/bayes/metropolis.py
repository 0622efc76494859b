"""Adaptive Metropolis-Hastings on a likelihood that is exact, or estimated without bias.

Proposals are of three kinds, picked at random: a random walk; an independent draw from a Student-t fit to
the posterior, which gives nearly independent draws when the fit is good; and a change of sign.

Independent proposals can be evaluated before their turn comes. So where a model's likelihood is compiled for eight
trials at a time, each iteration makes eight of them, one after the other, and some end with a step of the walk.
"""

import math
from typing import NamedTuple

import numpy as np

from ssm._core.parameters import Parameter, Params
from ssm._inference.bayes import regimes
from ssm._inference.bayes.chain import Chain, Output, Path, Sampler, Task, UnsuitableError
from ssm._inference.bayes.density import Density
from ssm._inference.bayes.target import Target
from ssm._inference.likelihood.search import Summit, Surface, begin, climb, finish
from ssm._inference.likelihood.space import Space
from ssm_kernels.bayes.priors import log_line_prior, log_prior
from ssm_kernels.bayes.walk import LOG_STEP, TUNED
from ssm_kernels.compile import Flags, Floats
from ssm_kernels.simd.vector import LANES

_DEGREES, _WIDTH = 4, 1.15  # Of the independent proposal, which must be the more spread out.
_FLIPS, _JUMPS = 0.15, 0.6  # The shares of those kinds.
_CLIMBS = 4
_LONGEST_BLOCK, _BLOCK_WORK = 250, 5e7  # How many iterations have their independent proposals evaluated together.


class Metropolis(Sampler):
    name, label = "metropolis", "adaptive Metropolis-Hastings on the Kalman likelihood"
    aim = 0.3  # The random walk's acceptance rate.

    def __init__(self, target: Target, theta: Floats) -> None:
        self._require_suitable(target)
        super().__init__(target, theta)
        if target.switching:
            self.label = "adaptive Metropolis-Hastings, with the regimes summed out"
        if target.method.name == "qml":
            self.notes.append("The Kalman likelihood is only a quasi-likelihood for this model.")
        self._finer: bool | None = None  # Which of the model's batches the chains use, if any.
        self._locate(theta)

    def _require_suitable(self, target: Target) -> None:
        if (target.gaussian or target.switching) != (self.name == "metropolis"):
            raise UnsuitableError("the model is Gaussian" if target.gaussian else "the model is not Gaussian")

    def _locate(self, theta: Floats) -> None:
        """Set `centre` and `root` to a normal approximation of the posterior."""
        target = self.target
        for finer in () if len(self.signs.flips) else (False, True):
            density = Density.of(target, finer)
            if density is not None and density.agrees(theta, np.diag(target.rough_steps())):
                self.centre, self.root = _normal_approximation(target, theta, density)
                if density.agrees(self.centre, self.root):
                    self._finer, self.threaded = finer, density.work > 200_000
                    return
        self.centre, self.root = _normal_approximation(target, theta, None)
        self.threaded = target.y.size * (10 + len(target.built(theta).state_names) ** 2) > 200_000

    def chain(self, task: Task) -> Chain:
        density = None if self._finer is None else Density.of(self.target, self._finer)
        return _MetropolisChain(task, self) if density is None else _BatchChain(task, self, density)

    def path(self, theta: Floats, ticket: int, rng: np.random.Generator) -> Path:
        return regimes.path(self.target, theta, rng) if self.target.switching else super().path(theta, ticket, rng)

    def loglik(self, theta: Floats, ticket: int) -> float:
        """`ticket` seeds a likelihood that is simulated."""
        return self.target.loglik(theta)


class _BatchSurface(Surface):
    def __init__(self, space: Space, density: Density) -> None:
        super().__init__(space, lambda x: float(density(np.array([list(x.values())]))[1][0]))
        self._density = density

    def many(self, points: Floats) -> Floats:
        return -self._density(points)[1]


def _normal_approximation(target: Target, theta: Floats, batched: Density | None) -> tuple[Floats, Floats]:
    """The posterior mode of x, as theta, and the root of the inverse Hessian there."""
    axes = [Parameter(name) for name in target.names]

    def density(x: Params) -> float:
        return target.log_density(target.from_line(np.array(list(x.values()))), target.loglik)

    others = sorted(target.guesses[1:], key=lambda guess: -target.log_density(guess, target.loglik))
    tops: list[tuple[Surface, Summit]] = []
    for guess in [theta, target.guesses[0], *others][: 1 + min(target.blueprint.climbs, _CLIMBS)]:
        x = dict(zip(target.names, target.to_line(guess).tolist(), strict=True))
        space = Space(axes, (), x, x, {})
        surface = (
            Surface(space, density, noisy=not target.gaussian) if batched is None else _BatchSurface(space, batched)
        )
        point = begin(surface)
        if math.isfinite(point.value) and not (tops and np.array_equal(guess, theta)):
            point.units[:] = target.rough_steps()
            climb(surface, point, 1e-2)
            tops.append((surface, point))
    surface, point = min(tops, key=lambda top: top[1].value)
    finish(surface, point)
    covariance = np.eye(len(theta))
    curvatures, directions = point.curvatures, point.axes
    covariance[np.ix_(point.moving, point.moving)] = directions / np.maximum(np.abs(curvatures), 1e-6) @ directions.T
    return target.from_line(point.x), point.units[:, None] * np.linalg.cholesky(covariance)


class _MetropolisChain(Chain):
    def __init__(self, task: Task, plan: Metropolis) -> None:
        super().__init__(task)
        self._plan, self._middle = plan, self.target.to_line(plan.centre)
        self._inverse = np.linalg.inv(self.walk.root)
        self._x = self.target.to_line(self.walk.theta)
        self._density, self._ticket = self._evaluate(self.walk.theta)

    def _evaluate(self, theta: Floats) -> tuple[float, int]:
        ticket = 0 if self.target.gaussian else int(self.rng.integers(2**63))
        return self.target.log_density(theta, lambda theta: self._plan.loglik(theta, ticket)), ticket

    def _run(self, first: int, stop: int, tune: bool) -> int:
        walk, rng, flips, moves = self.walk, self.rng, self._plan.signs.flips, 0
        for i in range(first, stop):
            group = flips[rng.integers(len(flips))] if len(flips) and rng.random() < _FLIPS else None
            walking = group is None and rng.random() > _JUMPS
            if group is not None:
                theta, ratio = self._flip(group)
            else:
                x, ratio = self._step() if walking else self._jump()
                theta = self.target.from_line(x)
            # The current estimate is kept, never renewed: that is what makes a simulated likelihood exact.
            density, ticket = self._evaluate(theta)
            moved = ratio + density - self._density > -rng.standard_exponential()
            if moved:
                walk.theta[:], self._density, self._ticket, moves = theta, density, ticket, moves + 1
                self._x = x if group is None else self.target.to_line(theta)
                if group is not None:
                    walk.sign[group] *= -1
            if tune and walking:
                self._tune(moved)
            self.trace[i, 0], self.trace[i, 1], self.tickets[i] = walk.theta, walk.sign, self._ticket
        return moves

    def _tune(self, moved: bool) -> None:
        tuning = self.walk.tuning
        tuning[TUNED] += 1
        tuning[LOG_STEP] += (moved - self._plan.aim) / (tuning[TUNED] + 3) ** 0.6

    def _step(self) -> tuple[Floats, float]:
        step = self.walk.root @ self.rng.standard_normal(len(self._x))
        return self._x + math.exp(self.walk.tuning[LOG_STEP]) * self.walk.sign * step, 0.0

    def _jump(self) -> tuple[Floats, float]:
        """An independent proposal, and the log of its density at the current point over that at itself."""
        k, sign = len(self._x), self.walk.sign
        there = self.rng.standard_normal(k) / math.sqrt(self.rng.chisquare(_DEGREES) / _DEGREES)
        here = self._inverse @ (sign * self._x - self._middle) / _WIDTH
        ratio = (_DEGREES + k) / 2 * (math.log(_DEGREES + there @ there) - math.log(_DEGREES + here @ here))
        return sign * (self._middle + _WIDTH * self.walk.root @ there), ratio

    def _flip(self, group: Flags) -> tuple[Floats, float]:
        """The move is in theta, so the ratio takes the Jacobians back out of the densities of x."""
        theta = np.where(group, -self.walk.theta, self.walk.theta)
        ratio = 0.0
        for row, old, new in zip(self.target.table, self.walk.theta.tolist(), theta.tolist(), strict=True):
            ratio += log_line_prior(row, old) - log_prior(row, old) - log_line_prior(row, new) + log_prior(row, new)
        return theta, ratio

    def _adapt(self, x: Floats) -> None:
        """Blend the window's moments with the normal approximation, by how often the chain moved."""
        moves = np.count_nonzero(np.diff(x, axis=0).any(axis=1))
        if moves < 10:
            return
        trust, plan = moves / (moves + 10 * x.shape[1]), self._plan
        self._middle = trust * x.mean(axis=0) + (1 - trust) * self.target.to_line(plan.centre)
        self._reshape(trust * np.atleast_2d(np.cov(x.T)) + (1 - trust) * plan.root @ plan.root.T)
        self._inverse = np.linalg.inv(self.walk.root)


class _Block(NamedTuple):
    """The chance in some iterations, which is the same wherever the chain pauses among them."""

    first: int
    stop: int
    x: Floats  # (8 iterations, k): the independent proposals,
    theta: Floats
    densities: Floats
    weights: list[float]  # and the log of each one's posterior density over that of the proposal.
    margins: list[float]  # Exponential draws, one for each of those, and then one for each step of the walk.
    walking: list[bool]
    steps: Floats  # (iterations, k)


class _BatchChain(_MetropolisChain):
    def __init__(self, task: Task, plan: Metropolis, density: Density) -> None:
        self._batched, self._weight = density, 0.0
        self._block: _Block | None = None
        self._proposed = self._accepted = 0
        super().__init__(task, plan)

    def _evaluate(self, theta: Floats) -> tuple[float, int]:
        return float(self._batched(self.target.to_line(theta)[None])[1][0]), 0

    def output(self) -> Output:
        return super().output()._replace(acceptance=self._accepted / max(self._proposed, 1))

    def _run(self, first: int, stop: int, tune: bool) -> int:
        accepted = proposed = 0
        for i in range(first, stop):
            if self._block is None or i == self._block.stop:
                self._block, self._weight = self._draw(i), self._weigh()
            block = self._block
            row = i - block.first
            accepted, proposed = accepted + self._jumps(block, row), proposed + LANES
            if block.walking[row]:
                moved = self._walk(block, row)
                accepted, proposed = accepted + moved, proposed + 1
                if tune:
                    self._tune(moved)
            self.trace[i, 0] = self.walk.theta
        if not tune:
            self._accepted, self._proposed = self._accepted + accepted, self._proposed + proposed
        return accepted

    def _draw(self, first: int) -> _Block:
        """A block ends where the proposals are reshaped. It may pass the last draw, so a longer chain begins alike."""
        size = min(max(int(_BLOCK_WORK / self._batched.work), 1), _LONGEST_BLOCK)
        stop = min(end for end in (*self._windows, first + size) if end > first)
        rng, count, k, root = self.rng, stop - first, len(self._x), self.walk.root
        z = rng.standard_normal((LANES * count, k)) / np.sqrt(rng.chisquare(_DEGREES, (LANES * count, 1)) / _DEGREES)
        x = self._middle + _WIDTH * np.einsum("ij,kj->ik", z, root)
        theta, densities = self._batched(np.ascontiguousarray(x))
        weights = densities + (_DEGREES + k) / 2 * np.log(_DEGREES + (z * z).sum(axis=1))
        margins, walking = rng.standard_exponential((LANES + 1) * count), rng.random(count) > _JUMPS
        steps = np.einsum("ij,kj->ik", rng.standard_normal((count, k)), root)
        return _Block(first, stop, x, theta, densities, weights.tolist(), margins.tolist(), walking.tolist(), steps)

    def _weigh(self) -> float:
        """The current point, as a block weighs its proposals."""
        z = self._inverse @ (self._x - self._middle) / _WIDTH
        return self._density + (_DEGREES + len(z)) / 2 * math.log(_DEGREES + z @ z)

    def _jumps(self, block: _Block, row: int) -> int:
        weights, margins, weight, last, accepted = block.weights, block.margins, self._weight, 0, 0
        for j in range(LANES * row, LANES * (row + 1)):
            if weights[j] - weight > -margins[j]:
                weight, last, accepted = weights[j], j, accepted + 1
        if accepted:
            self._x, self._density, self._weight = block.x[last], float(block.densities[last]), weight
            self.walk.theta[:] = block.theta[last]
        return accepted

    def _walk(self, block: _Block, row: int) -> bool:
        x = self._x + math.exp(self.walk.tuning[LOG_STEP]) * block.steps[row]
        theta, densities = self._batched(x[None])
        moved = bool(densities[0] - self._density > -block.margins[len(block.weights) + row])
        if moved:
            self._x, self._density, self.walk.theta[:] = x, float(densities[0]), theta[0]
            self._weight = self._weigh()
        return moved

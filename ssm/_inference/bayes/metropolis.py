"""Adaptive Metropolis-Hastings on a likelihood that is exact, or estimated without bias.

Proposals are of three kinds, picked at random: a random walk; an independent draw from a Student-t fit to
the posterior, which gives nearly independent draws when the fit is good; and a change of sign.
"""

import math

import numpy as np

from ssm._core.parameters import Parameter, Params
from ssm._inference.bayes.chain import Chain, Sampler, Task, UnsuitableError
from ssm._inference.bayes.target import Target
from ssm._inference.likelihood.search import Summit, Surface, begin, climb, finish
from ssm._inference.likelihood.space import Space
from ssm_kernels.bayes.priors import log_line_prior, log_prior
from ssm_kernels.bayes.walk import LOG_STEP, TUNED
from ssm_kernels.compile import Flags, Floats

_DEGREES, _WIDTH = 4, 1.15  # Of the independent proposal, which must be the more spread out.
_FLIPS, _JUMPS = 0.15, 0.6  # The shares of those kinds.
_CLIMBS = 4


class Metropolis(Sampler):
    name, label = "metropolis", "adaptive Metropolis-Hastings on the Kalman likelihood"
    aim = 0.3  # The random walk's acceptance rate.

    def __init__(self, target: Target, theta: Floats) -> None:
        if target.gaussian != (self.name == "metropolis"):
            raise UnsuitableError("the model is Gaussian" if target.gaussian else "the model is not Gaussian")
        super().__init__(target, theta)
        if target.method.name == "qml":
            self.notes.append("The Kalman likelihood is only a quasi-likelihood for this model.")
        self.centre, self.root = _normal_approximation(target, theta)
        self.threaded = target.y.size * (10 + len(target.system(theta).state_names) ** 2) > 200_000

    def chain(self, task: Task) -> Chain:
        return _MetropolisChain(task, self)

    def loglik(self, theta: Floats, ticket: int) -> float:
        """`ticket` seeds a likelihood that is simulated."""
        return self.target.loglik(theta)


def _normal_approximation(target: Target, theta: Floats) -> tuple[Floats, Floats]:
    """The posterior mode of x, as theta, and the root of the inverse Hessian there."""
    axes = [Parameter(name) for name in target.names]

    def density(x: Params) -> float:
        return target.log_density(target.from_line(np.array(list(x.values()))), target.loglik)

    others = sorted(target.guesses[1:], key=lambda guess: -target.log_density(guess, target.loglik))
    tops: list[tuple[Surface, Summit]] = []
    for guess in [theta, target.guesses[0], *others][: 1 + min(target.blueprint.climbs, _CLIMBS)]:
        x = dict(zip(target.names, target.to_line(guess).tolist(), strict=True))
        surface = Surface(Space(axes, (), x, x, {}), density, noisy=not target.gaussian)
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
                walk.tuning[TUNED] += 1
                step = walk.tuning[LOG_STEP] + (moved - self._plan.aim) / (walk.tuning[TUNED] + 3) ** 0.6
                walk.tuning[LOG_STEP] = step
            self.trace[i, 0], self.trace[i, 1], self.tickets[i] = walk.theta, walk.sign, self._ticket
        return moves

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

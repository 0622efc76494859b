"""Particle Gibbs with ancestor sampling, for a nonlinear system whose transition has a density.

A chain renews the path given the parameters by a conditional filter, and then the parameters given the path by a few
steps of Metropolis. It needs only dozens of particles however long the series is, where particle Metropolis-Hastings
needs more and more. But a path says much about the variance of its own steps, so such parameters move slowly.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ssm._core.compiling import pass_on_users_error
from ssm._core.matrices import square_root
from ssm._core.nonlinear import NonlinearSystem
from ssm._engines.particle.engine import Wanted, run
from ssm._engines.particle.gibbs import Conditional, first_states
from ssm._engines.particle.run import Settings
from ssm._inference.bayes.chain import Chain, Sampler, Task, UnsuitableError
from ssm._inference.bayes.nonlinear import nonlinear_system, normal_approximation
from ssm._inference.bayes.target import Target
from ssm_kernels.compile import Floats

_FEWEST, _MOST, _EFFECTIVE = 64, 1024, 12  # Particles, and how many of them should count at a typical time.
_STEPS = 3  # Of the parameters, for each path.
_DIFFERENCE = 0.02  # In standard deviations of the posterior.

# What becomes of a path's first state when the parameters step.
KEPT, WEIGHED, SHIFTED, REDRAWN = range(4)


class ParticleGibbs(Sampler):
    name, stores_paths, slow = "pgas", True, True

    def __init__(self, target: Target, theta: Floats, size: int | None, seed: int) -> None:
        if nonlinear_system(target, theta).transition_log_density is None:
            raise UnsuitableError("the system has no transition_log_density")
        super().__init__(target, theta)
        rng = np.random.default_rng(seed)
        self.centre, self.root = normal_approximation(target, theta, rng)
        system = nonlinear_system(target, self.centre)
        if size is None:
            shares = run(system, target.data, Settings(4 * _MOST), "bootstrap", rng, 1, Wanted()).ess / (4 * _MOST)
            size = int(np.clip(16 * math.ceil(_EFFECTIVE * np.mean(1 / shares) / 16), _FEWEST, _MOST))
        self.size, self.first = size, self._rule_for_first_state(system)
        self.label = f"particle Gibbs with ancestor sampling, with {size:,} particles"
        self.threaded = size * len(target.y) > 100_000

    def chain(self, task: Task) -> Chain:
        return _GibbsChain(task, self)

    def _rule_for_first_state(self, system: NonlinearSystem) -> int:
        """It is kept if it has a density, or if no parameter bears on it. If it is a function of the parameters and
        of normals, those normals are kept. Otherwise each step draws it anew, so that its unknown density cancels."""
        if system.initial is None and square_root(system.P1[None])[0].diagonal().all():
            return WEIGHED
        if system.initial is None or not system.compiled("initial").draws:
            return SHIFTED
        x, draws = self.target.to_line(self.centre), first_states(system, 4096, np.random.default_rng(0))
        for step in *self.root.T, *-self.root.T:
            try:
                other = nonlinear_system(self.target, self.target.from_line(x + 2 * step))
            except (ValueError, ArithmeticError):
                return REDRAWN
            if not np.array_equal(draws, first_states(other, 4096, np.random.default_rng(0))):
                return REDRAWN
        return KEPT


class _Point(NamedTuple):
    x: Floats
    theta: Floats
    system: NonlinearSystem
    path: Floats
    density: float


class _GibbsChain(Chain):
    def __init__(self, task: Task, plan: ParticleGibbs) -> None:
        super().__init__(task)
        self._plan, theta, n = plan, self.walk.theta.copy(), len(self.target.y)
        system = nonlinear_system(self.target, theta)
        self._filter = Conditional(system, self.target.y, plan.size, self.rng)
        self.paths = np.zeros((len(task.keep), n, len(system.a1)))
        self._slots = {task.warmup + draw: slot for slot, draw in enumerate(task.keep.tolist())}
        self._now = self._point(theta, system, self._filter.first_path(system))
        self._precisions: list[Floats] = []
        self._adapt(np.empty(0))

    def _run(self, first: int, stop: int, tune: bool) -> int:
        moves, k = 0, len(self._now.x)
        for i in range(first, stop):
            _, theta, system, path, _ = self._now
            self._filter.renew(system, path)
            self._now = self._point(theta, system, path)
            for step in range(_STEPS):
                there = self._moved(
                    2.38 / math.sqrt(k) * self.walk.root @ self.rng.standard_normal(k), self._plan.first
                )
                if there is not None and there.density - self._now.density > -self.rng.standard_exponential():
                    self._now, moves = there, moves + (step == 0)
            self.trace[i, 0] = self._now.theta
            if i in self._slots:
                self.paths[self._slots[i]] = self._now.path[-len(self.target.y) :]
        return moves

    def _point(self, theta: Floats, system: NonlinearSystem, path: Floats) -> _Point:
        def loglik(theta: Floats) -> float:
            value = self._filter.log_density(system, path)
            if self._plan.first != WEIGHED:
                return value
            root = square_root(system.P1[None])[0]
            errors = np.linalg.solve(root, path[0] - system.a1)
            return value - 0.5 * errors @ errors - np.log(root.diagonal()).sum()

        return _Point(self.target.to_line(theta), theta, system, path, self.target.log_density(theta, loglik))

    def _moved(self, step: Floats, rule: int) -> _Point | None:
        """None where the model rejects the parameters."""
        theta, path = self.target.from_line(self._now.x + step), self._now.path
        try:
            system = nonlinear_system(self.target, theta)
        except (ValueError, ArithmeticError) as error:
            pass_on_users_error(error)
            return None
        if rule == REDRAWN:
            path = np.vstack([first_states(system, 1, self.rng).T, path[1:]])
        elif rule == SHIFTED:
            (mean, root), (new_mean, new_root) = self._moments(self._now.system), self._moments(system)
            normals = np.linalg.lstsq(root, path[0] - mean)[0] if root.any() else np.zeros(len(mean))
            path = np.vstack([new_mean + new_root @ normals, path[1:]])
        return self._point(theta, system, path)

    def _moments(self, system: NonlinearSystem) -> tuple[Floats, Floats]:
        """The mean of the first state and a root of its variance, if `initial` draws nothing."""
        mean = system.a1
        if system.initial is not None:
            mean = (
                mean + system.evaluate("initial", system.terms(np.empty((1, 0)))[0], np.empty((0, 1)), self.rng)[:, 0]
            )
        return mean, square_root(system.P1[None])[0]

    def _adapt(self, x: Floats) -> None:
        """Shape the steps by the curvature given the path, averaged over the paths seen here. The draws' own spread is
        no guide, as it is that of the parameters with the path left free; but no step need be wider."""
        axes, k = _DIFFERENCE * self._plan.root.T, len(self._now.x)
        rule = KEPT if self._plan.first == REDRAWN else self._plan.first

        def height(step: Floats) -> float:
            there = self._moved(step, rule)
            return -math.inf if there is None else there.density

        curvature = np.zeros((k, k))
        for i, j in itertools.combinations_with_replacement(range(k), 2):
            corners = (a * b * height(a * axes[i] + b * axes[j]) for a, b in itertools.product((1, -1), repeat=2))
            curvature[i, j] = curvature[j, i] = -sum(corners) / (2 * _DIFFERENCE) ** 2
        self._precisions = [*self._precisions[-2:], curvature if np.isfinite(curvature).all() else np.eye(k)]
        sizes, directions = np.linalg.eigh(np.mean(self._precisions, axis=0))
        self.walk.root[...] = self._plan.root @ directions / np.sqrt(np.maximum(np.abs(sizes), 1))

"""The posterior of a one-state model. The grid integrates the state out, so the chains move the parameters alone."""

import numpy as np

from ssm._core.errors import held_warnings
from ssm._inference.bayes.chain import Path
from ssm._inference.bayes.metropolis import Metropolis
from ssm._inference.bayes.target import Target
from ssm._inference.likelihood.grid import Grid
from ssm_kernels.compile import Floats


class OnGrid(Metropolis):
    name, label = Grid.name, "adaptive Metropolis-Hastings on the grid's exact likelihood"

    def __init__(self, target: Target, theta: Floats) -> None:
        super().__init__(target, theta)
        self.threaded = target.y.size > 1000
        if doubt := target.method.assess(target.params(self.centre))[2]:
            self.doubts.append(f"at the posterior mode, {doubt}")

    def _require_suitable(self, target: Target) -> None:
        """The target has already found the grid to suit."""

    def path(self, theta: Floats, ticket: int, rng: np.random.Generator) -> Path:
        """By backward sampling."""
        from ssm._engines.grid import engine

        if self.target.gaussian:
            return super().path(theta, ticket, rng)
        with held_warnings():  # One at the mode speaks for all the draws.
            return Path(engine.draw_paths(self.target.system(theta), self.target.y, 1, rng).T)

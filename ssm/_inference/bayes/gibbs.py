"""Setting up the compiled Gibbs sampler."""

import copy

import numpy as np

from ssm._core.buffers import aligned, padded
from ssm._core.errors import NumericalError
from ssm._engines.kalman import ffbs, scalar
from ssm._inference.bayes.chain import Chain, Sampler, Task
from ssm._inference.bayes.linear import linear_form
from ssm._inference.bayes.target import Target
from ssm_kernels.bayes.conjugate import Scratch
from ssm_kernels.bayes.gibbs import Workspace, run_gibbs
from ssm_kernels.compile import Floats


class Gibbs(Sampler):
    name, label, compiled = "gibbs", "Gibbs sampling with forward filtering, backward sampling", True

    def __init__(self, target: Target, theta: Floats) -> None:
        self.linear = linear_form(target, theta)
        system = target.system(theta).matrices
        if system.scalar:  # Its filter needs no anchor. This checks that y determines the state.
            scalar.likelihood(system, target.y)
        else:
            ffbs.anchor(self.linear.base, system, target.y)
        super().__init__(target, theta)

    def chain(self, task: Task) -> Chain:
        return _GibbsChain(task, self)

    def workspace(self) -> Workspace:
        base, y = self.linear.base, self.target.y
        n, m, c = len(y), base.start.shape[1], len(self.linear.coefficients)
        single = n if y.shape[1] == m == 1 else 0  # The rows of the path for one state and one series.
        return Workspace(
            copy.deepcopy(base),
            ffbs.new_record(base, 0 if single else n),
            Scratch(np.zeros((2, c, c)), np.zeros((2, m, m)), np.zeros((3, max(c, m))), aligned(c + 2, padded(n))),
            state=np.zeros((n, m)),
            shock=np.zeros((n, m)),
            single=y.ravel()[:single],
            moments=np.zeros((6, single)),
        )


class _GibbsChain(Chain):
    def __init__(self, task: Task, plan: Gibbs) -> None:
        super().__init__(task)
        self._fixed = (
            self.target.y,
            plan.linear,
            plan.signs.flips,
            self.walk,
            plan.workspace(),
            ffbs.new_variates(self.rng),
        )

    def _run(self, first: int, stop: int, tune: bool) -> int:
        moves = run_gibbs(*self._fixed, tune, self.trace[first:stop])
        if moves < 0:
            raise NumericalError(
                f"the filter failed at {self.target.params(self.walk.theta)}; "
                "expected priors that keep the parameters from such values, or method='metropolis'"
            )
        return moves

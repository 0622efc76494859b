"""`Switching`: a list of systems, and a Markov chain that switches between them."""

from collections.abc import Sequence
from typing import Self

from numpy.typing import ArrayLike

from ssm._api.online import RunsOnline
from ssm._api.statespace import StateSpace
from ssm._core.checks import count, generator
from ssm._core.errors import InputError
from ssm._core.switching import SwitchingSystem, switching
from ssm._core.systems import System, SystemHandle, system_of
from ssm._core.types import Labels, Seed
from ssm._engines.switching import engine
from ssm._engines.switching.forecast import forecast
from ssm._engines.switching.forward import run
from ssm._engines.switching.results import RegimeFilter, RegimeForecast, RegimeSimulation, RegimeSmooth
from ssm_kernels.compile import Floats


class Switching(RunsOnline):
    """At each time one of k Gaussian systems holds: that of the regime S_t, a Markov chain. It gives y_t, and the step
    of the state that leads into t. The first state is drawn from the a1 and P1 of the first regime.

    transition : [i, j] is the probability of regime j after regime i. With shape (n, k, k), row t leads into time t.
    initial : the probabilities of the first regime; by default the long-run ones of the first transition matrix.
    depth : how many of the latest regimes the filter tells apart. 1 is Kim's (1994) filter; each one more costs k times
        as much, and comes nearer to the exact answer.
    burn : how many of the first times the likelihood leaves out.
    """

    __slots__ = ()
    _system: SwitchingSystem

    def __init__(
        self,
        systems: Sequence[StateSpace],
        transition: ArrayLike,
        *,
        initial: ArrayLike | None = None,
        depth: int = 1,
        burn: int = 0,
    ) -> None:
        if not isinstance(systems, Sequence) or not systems or not all(isinstance(s, SystemHandle) for s in systems):
            raise InputError(f"systems is {systems!r}; expected a list with a StateSpace for each regime")
        self._system = SwitchingSystem.checked([system_of(each) for each in systems], transition, initial, depth, burn)

    @classmethod
    def _of(cls, system: System) -> Self:
        handle = cls.__new__(cls)
        handle._system = switching(system)
        return handle

    @property
    def state_names(self) -> tuple[str, ...]:
        return self._system.state_names

    @property
    def transition(self) -> Floats:
        """Shape (k, k), or (n, k, k) if it varies in time."""
        return _unless_constant(self._system.transition)

    @property
    def initial(self) -> Floats:
        """The probabilities of the first regime."""
        return self._system.first_probabilities.copy()

    @property
    def durations(self) -> Floats:
        """The expected length of a stay in each regime, 1 / (1 - P_ii): shape (k,), or (n, k) at each time's P."""
        return _unless_constant(self._system.durations)

    def loglik(self, y: ArrayLike) -> float:
        """The log-likelihood of y, shape (n,) or (n, p), in which NaN is a missing value."""
        return run(self._system, self._system.data(y).values).loglik

    def filter(self, y: ArrayLike) -> RegimeFilter:
        """The probabilities of the regimes, the states and the innovations, given the data so far."""
        return engine.filter_(self._system, self._system.data(y))

    def smooth(self, y: ArrayLike) -> RegimeSmooth:
        """The probabilities of the regimes, their likeliest path, the states and the signal, given all of y."""
        return engine.smooth(self._system, self._system.data(y))

    def forecast(self, y: ArrayLike, steps: int, *, index: Labels | None = None) -> RegimeForecast:
        """The next `steps` regimes, states and observations. Intervals are those of the mixture over the regimes."""
        steps = count("steps", steps)
        data = self._system.data(y, steps)
        return forecast(self._system, data, steps, data.future_index(steps, index, None, self._system.equal_steps))

    def simulate(self, n: int, seed: Seed = None) -> RegimeSimulation:
        """One path of length n, with its regimes."""
        return engine.simulate(self._system, count("n", n), generator(seed))


def _unless_constant(stack: Floats) -> Floats:
    return (stack if len(stack) > 1 else stack[0]).copy()

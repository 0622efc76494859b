"""The outlooks of a fit, a live filter and a posterior."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ssm._core.boxcox import BoxCox
from ssm._core.errors import NumericalError, UnidentifiedError, warn
from ssm._core.switching import Belief, SwitchingSystem
from ssm._core.systems import LinearSystem, System, linear
from ssm._engines.kalman import engine as kalman
from ssm._engines.kalman.outcome import Moments
from ssm._engines.outlook.ahead import Cloud, LinearOutlook, Outlook, from_states, require_finite
from ssm._engines.outlook.nodes import Rule
from ssm._engines.outlook.one_step import rules, suits_grid, swarms_after
from ssm._engines.outlook.regimes import RegimeOutlook
from ssm._engines.particle import collapse
from ssm._engines.particle.stages import hidden_by_gaps
from ssm._engines.switching.forecast import last_belief
from ssm._inference.bayes.chain import Path
from ssm._inference.bayes.draws import Draws
from ssm._inference.likelihood.quasi import Quasi
from ssm._inference.live.filter import Live
from ssm._inference.live.particles import LiveParticles
from ssm._inference.live.tail import Tail
from ssm_kernels.compile import Floats

Source: TypeAlias = Tail | Live | Draws
_FILTERS, _PARTICLES = 20, 2000  # Separate filters, so that their own error shows in that of the figures.


class Ask(NamedTuple):
    """What the user says of the times after the data."""

    steps: int
    exog: Any
    index: Any
    known: dict[str, Any]  # Any exposure or trials.


class Future(NamedTuple):
    """The times after the data."""

    outlooks: Sequence[Outlook]
    system: System  # Any one of theirs.
    index: Any
    names: Any  # Of the series.
    transform: BoxCox | None = None  # If there is one, the outlooks are of the transformed values.

    def drawn(self, outlook: Outlook, draws: int, rng: np.random.Generator) -> Floats:
        """Paths of y itself from one of the outlooks, (draws, steps, p)."""
        with np.errstate(over="ignore", invalid="ignore"):
            y = np.asarray(outlook.paths(draws, rng).obs)
        if self.transform is not None:
            y = self.transform.inverse(y)
            if self.transform.power < 0 and (lost := np.isinf(y).any(axis=(1, 2))).any():
                raise NumericalError(
                    f"a simulated y is infinite at step {lost.argmax() + 1}, as with lambda = "
                    f"{self.transform.power:.3g} so wide a forecast can be; expected fewer steps, or transform='log'"
                )
        require_finite(y)
        return y.transpose(2, 0, 1)


def _require_bounded(system: System, y: Floats, steps: int) -> None:
    """The system reaches `steps` beyond y."""
    if (unbounded := hidden_by_gaps(system, y, steps).signal[len(y) :].any(axis=(1, 2))).any():
        raise UnidentifiedError(
            f"the forecast at step {unbounded.argmax() + 1} depends on a state that the data has not determined, so "
            "it has no bounds; expected more data, or fewer steps"
        )


def _exactly(system: LinearSystem, rule: Rule, n: int, steps: int) -> Outlook:
    points, weights = rule
    return LinearOutlook(system.window(n, n + steps), Cloud(weights[0], points, np.zeros((1, 1))), steps, exact=True)


def _by_kalman(system: LinearSystem, y: Floats, steps: int) -> Outlook:
    """The smoother, unlike the filter, gives a finite variance to states on which nothing depends."""
    n, m = len(y), len(system.state_names)
    state = kalman.backward(system.matrices.window(0, n + 1), _with_gap(y), states=True).state.part(0, m)
    first = Cloud(np.ones(1), state.mean[n, :, None], state.cov[n])
    return LinearOutlook(system.window(n, n + steps), first, steps, exact=True)


def _by_grid(system: LinearSystem, y: Floats, steps: int) -> Outlook:
    [(_, rule)] = rules(system, _with_gap(y), len(y))
    if not len(rule.points):
        raise UnidentifiedError("the data so far does not determine the diffuse state; expected more")
    return _exactly(system, rule, len(y), steps)


def _by_particles(system: System, y: Floats, steps: int, rng: np.random.Generator) -> list[Outlook]:
    outlooks, swarms = [], swarms_after(system, y, _PARTICLES, rng)
    for _ in range(_FILTERS):
        swarm, record = next(swarms)
        outlooks.append(from_states(system, y, swarm.draw(_PARTICLES, rng), steps, rng))
    warn(collapse.doubt(record, swarm.settings))
    return outlooks


def _with_gap(y: Floats) -> Floats:
    return np.vstack([y, np.full(y.shape[1], np.nan)])


def _of_tail(tail: Tail, ask: Ask, rng: np.random.Generator) -> Future:
    steps, (longer, index) = ask.steps, tail.ahead(*ask)
    system, y, n = longer.system(), tail.y, len(tail.y)
    system.data(tail.data, steps)
    _require_bounded(system, y, steps)
    outlooks: Sequence[Outlook]
    if isinstance(system, SwitchingSystem):
        outlooks = [RegimeOutlook(system.rows(n - 1, n + steps), last_belief(system, y), steps)]
    elif system.gaussian:  # The method's own system, as its variances may depend on the data.
        outlooks = [_by_kalman(linear(longer.engine().system(tail.params)), y, steps)]
    elif tail.method.name == Quasi.name:  # Its filter takes the state for normal, and that is all that it leaves.
        state = tail.engine().forecast(tail.params, system, steps, index).state
        outlooks = [_exactly(linear(system), Rule.normal(Moments(state.values[:1], state.cov[:1])), n, steps)]
    elif suits_grid(system):
        outlooks = [_by_grid(linear(system), y, steps)]
    else:
        outlooks = _by_particles(system, y, steps, rng)
    return Future(outlooks, system, index, tail.inputs.names, tail.inputs.transform)


def _of_path(system: System, y: Floats, path: Path, steps: int, rng: np.random.Generator) -> Outlook:
    """For one draw of the parameters and the states. The system reaches `steps` beyond y."""
    n, last = len(y), path.state[-1]
    if isinstance(system, SwitchingSystem):
        assert path.regime is not None
        k = system.regimes
        belief = Belief(np.eye(k)[path.regime[-1]], np.tile(last, (k, 1)), np.zeros((k, len(last), len(last))))
        return RegimeOutlook(system.rows(n - 1, n + steps), belief, steps, exact=False)
    if path.shock is None:
        return from_states(system, y, last[:, None], steps, rng)
    now = linear(system).matrices.window(n - 1, n)
    state = now.c[0] + now.T[0] @ last + now.R[0] @ path.shock
    first = Cloud(np.ones(1), state[:, None], np.zeros((len(last), len(last))))
    return LinearOutlook(linear(system).window(n, n + steps), first, steps)


def _of_posterior(draws: Draws, ask: Ask, rng: np.random.Generator) -> Future:
    steps, data, outlooks = ask.steps, draws.target.data, []
    systems, paths, index = draws.futures(steps, ask.exog, ask.index)
    for system, path in zip(systems, paths, strict=True):
        system.data(data, steps)
        outlooks.append(_of_path(system, data.values, path, steps, rng))
    _require_bounded(system, data.values, steps)
    return Future(outlooks, system, index, data.names)


def _of_particles(live: LiveParticles, ask: Ask, rng: np.random.Generator) -> Future:
    tail = live.tail
    steps, (longer, index) = ask.steps, tail.ahead(*ask)
    system = longer.system()
    last = live.last_states(rng)
    if live.time == len(tail.y):  # Its rows are only cut once nothing is hidden.
        _require_bounded(system, tail.y, steps)
    return Future(
        [from_states(system, tail.y, last, steps, rng)], system, index, tail.inputs.names, tail.inputs.transform
    )


def future_of(source: Source, ask: Ask, rng: np.random.Generator) -> Future:
    if isinstance(source, Draws):
        return _of_posterior(source, ask, rng)
    if isinstance(source, LiveParticles):
        return _of_particles(source, ask, rng)
    return _of_tail(source.tail if isinstance(source, Live) else source, ask, rng)

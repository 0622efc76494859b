"""The distribution of each y_t given the data before it, for a system with a family or of functions.

One state is integrated on a grid. With more, a particle filter stops before each value, and its particles are moved on.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssm._core.errors import warn
from ssm._core.matrices import diagonal
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.systems import LinearSystem, System, has_one_state, linear
from ssm._engines.grid import engine as grid
from ssm._engines.kalman import engine as kalman
from ssm._engines.kalman.forward import undetermined_directions
from ssm._engines.kalman.identification import moved_by
from ssm._engines.leverage import family_of
from ssm._engines.outlook.ahead import Cloud, require_draws
from ssm._engines.outlook.integrated import Integrator, integrated_ranks
from ssm._engines.outlook.laws import Empirical
from ssm._engines.outlook.nodes import DRAWS, Nodes, Rule
from ssm._engines.particle import collapse, simulation
from ssm._engines.particle.engine import checked_settings
from ssm._engines.particle.renewal import particles_for
from ssm._engines.particle.run import Particles, Record
from ssm._engines.particle.stages import Plan, continuation, plan, proper_after
from ssm_kernels.compile import Floats

_ROWS = 256  # At once, which bounds the memory.
_SUDDEN = 0.02  # The effective share of the particles after one step.
_MOST_RESTARTS = 20  # Of a filter that has collapsed. Each goes through all the data so far.
_RAREST = 1e-5  # The probability that is cut off each tail.
_RETURNS_TO_MEND = 3  # Each return's density falls as exp(-h / 2), so after three exp(h) has a mean again.


class Stretch(NamedTuple):
    """Some times, with the system for them alone."""

    rows: slice
    system: LinearSystem
    nodes: Nodes


def stretches(system: LinearSystem, first: int, rule: Rule) -> Iterator[Stretch]:
    """Of a rule for the one state, from time `first` on."""
    for start in range(0, len(rule.points), _ROWS):
        part = Rule(*(array[start : start + _ROWS] for array in rule))
        rows = slice(first + start, first + start + len(part.points))
        now = system.window(rows.start, rows.stop)
        yield Stretch(rows, now, part.nodes(now))


def suits_grid(system: System) -> bool:
    return system.family is not None and has_one_state(system)


def _whole_rules(system: LinearSystem, y: Floats, first: int) -> Iterator[tuple[int, Rule]]:
    """For the predicted state from time `first` on, leaving out any at which it is still diffuse."""

    def known(start: int, points: Floats, weights: Floats) -> tuple[int, Rule]:
        skip = int(np.isnan(weights[:, 0]).sum())
        return start + skip, Rule(points[skip:], weights[skip:])

    def coarseness(start: int, points: Floats, weights: Floats) -> int:
        start, rule = known(start, points, weights)
        return rule.coarseness(system.window(start, start + len(rule.points))) if len(rule.points) else 1

    return (known(*block) for block in grid.predicted_nodes(system, y, first, coarseness))


def rules(system: LinearSystem, y: Floats, first: int) -> Iterator[tuple[int, Rule]]:
    """As `_whole_rules`, for moments and expected shortfalls.

    With leverage, the Student-t error of a missing return gives the state a tail under which those are infinite, until
    a few more returns are seen. The end of the grid would then decide them, so that tail is cut where draws would end.
    """
    if not (system.rho and family_of(system).nu):
        yield from _whole_rules(system, y, first)
        return
    after_gap = np.convolve(np.isnan(y[:, 0]), [0, *[1] * _RETURNS_TO_MEND]) > 0
    for start, (points, weights) in _whole_rules(system, y, first):
        far = np.minimum(weights.cumsum(axis=1), weights[:, ::-1].cumsum(axis=1)[:, ::-1]) < _RAREST
        weights = np.where(far & after_gap[start : start + len(points), None], 0.0, weights)
        yield start, Rule(points, weights / weights.sum(axis=1, keepdims=True))


def by_grid(system: LinearSystem, y: Floats, first: int = 0) -> Iterator[Stretch]:
    for start, rule in _whole_rules(system, y, first):
        yield from stretches(system, start, rule)


def _guided(system: System) -> bool:
    """A guided filter, where there is one, also follows sharp observations."""
    return isinstance(system, LinearSystem) and not system.leverage


def _followed(system: System, course: Plan, size: int, rng: np.random.Generator) -> tuple[Particles, Record]:
    settings = checked_settings(size, "guided" if _guided(system) else "bootstrap", "systematic", None)
    swarm = particles_for(system, settings, rng)
    return swarm, swarm.follow(course, None, 1, lambda done: None)


def _calls_for_twisting(system: System, record: Record, size: int) -> bool:
    """Under a log-concave density a twisted filter is reliable, so a sudden loss of particles is reason enough."""
    if system.family is None:
        return False
    sudden = system.family.concave and record.ess.min() < _SUDDEN * size
    return bool(sudden or collapse.collapsed(record, size).any())


def swarms_after(
    system: System, y: Floats, size: int, rng: np.random.Generator, twisted: bool = False
) -> Iterator[tuple[Particles, Record]]:
    """Independent filters that stand at the end of y, without end. Once one collapses, as at an outlier, it and the
    rest are twisted: they look ahead through all of y, and at its end are an ordinary filter's particles."""
    course = plan(system, y, twisted=False, guided=_guided(system))
    while not twisted:
        swarm, record = _followed(system, course, size, rng)
        if not (twisted := _calls_for_twisting(system, record, size)):
            yield swarm, record
    course = plan(system, y, twisted=True)._replace(past=course.past)
    while True:
        yield _followed(system, course, size, rng)


def filtered_draws(system: System, y: Floats, first: int, rng: np.random.Generator) -> Iterator[tuple[int, Floats]]:
    """Each time t from `first` on, with draws of the state at t - 1 given the data so far."""
    size, restarts = 2 * DRAWS, 0
    swarm, record = next(swarms_after(system, y[:first], size, rng))
    records = [record]
    for t in range(first, len(y)):
        yield t, swarm.draw(DRAWS, rng)
        record = swarm.follow(continuation(system, y[: t + 1], t, t, _guided(system)), None, 1, lambda done: None)
        records.append(record)
        if restarts < _MOST_RESTARTS and _calls_for_twisting(system, record, size):
            swarm, record = next(swarms_after(system, y[: t + 1], size, rng, twisted=True))
            records, restarts = [record], restarts + 1
    warn(collapse.doubt(Record(*map(np.concatenate, zip(*records, strict=True))), swarm.settings))


def _without_unseen(system: LinearSystem, y: Floats) -> LinearSystem:
    """With a1 for each diffuse state on which none of y depends, such as the effect of a later event."""
    directions = undetermined_directions(system.matrices.window(0, len(y)), y)
    unseen = moved_by(directions)
    if not unseen.any() or unseen.sum() != directions.shape[1]:  # If they differ, some sum of them is seen.
        return system
    return LinearSystem(system.matrices._replace(diffuse=system.diffuse & ~unseen), system.family)


def between_diffuse_steps(system: LinearSystem, y: Floats) -> Iterator[tuple[LinearSystem, int, int]]:
    """Particles cannot take up a diffuse state midway, so each run of times between two that do has a filter of its
    own, to which the later ones are unknown. Yields the system for that filter, and the ends of the run."""
    noisy = system.matrices.window(0, len(y))._replace(H=np.eye(system.series)[None])
    diffuse = np.flatnonzero((np.isinf(diagonal(kalman.filter_(noisy, y).response.cov)) & ~np.isnan(y)).any(axis=1))
    for after, stop in zip(diffuse + 1, [*diffuse[1:], len(y)], strict=True):
        if not np.isnan(y[after:stop]).all():
            own = _without_unseen(system, y[:stop])
            first = proper_after(own.window(0, stop), y[:stop], final=True)
            if first is not None and first < stop:
                yield own, first, stop


def by_particles(system: LinearSystem, y: Floats, rng: np.random.Generator) -> Iterator[Stretch]:
    def stretch(t: int, cloud: Cloud) -> Stretch:
        now = system.window(t, t + 1)
        signal = now.matrices.d[0] + (now.matrices.Z[0] @ cloud.spread(cloud.means, rng)).T
        return Stretch(slice(t, t + 1), now, Nodes(signal[:, None], cloud.weights[:, None, None]))

    matrices, diffuse = system.matrices, system.diffuse.any()
    if not diffuse:
        yield stretch(0, Cloud(np.full(DRAWS, 1 / DRAWS), np.tile(matrices.a1[:, None], DRAWS), matrices.P1))
    for own, first, stop in between_diffuse_steps(system, y) if diffuse else [(system, 1, len(y))]:
        for t, state in filtered_draws(own.window(0, stop), y[:stop], first, rng):
            yield stretch(t, Cloud.after(system, t - 1, state, y[t - 1], rng))


def _nonlinear_scores(system: NonlinearSystem, y: Floats, rng: np.random.Generator) -> Floats:
    require_draws(system)
    scores = np.full(y.shape, np.nan)
    for t, state in filtered_draws(system, y, 1, rng):
        draws = np.asarray(simulation.onwards(system, t, state, 1, rng).obs)
        scores[t] = Empirical(draws.transpose(2, 0, 1)).ranks(y[t : t + 1]).scores(rng)
    return scores


def _family_scores(system: LinearSystem, y: Floats, rng: np.random.Generator) -> Floats:
    assert system.family is not None
    counted = np.where(system.family.between(0, len(y)).evidence(y)[0].observed, y, np.nan)
    scores, integrators = np.full(y.shape, np.nan), [Integrator(series) for series in y.T]
    for rows, now, nodes in by_grid(system, y) if suits_grid(system) else by_particles(system, y, rng):
        assert now.family is not None
        for columns, family, own in nodes.by_family(now.family):
            if np.isnan(values := counted[rows, columns]).all():
                continue
            law = own.law(family, rng)
            ranks = integrated_ranks(family, own, values, integrators[columns]) if law is None else law.ranks(values)
            scores[rows, columns] = ranks.scores(rng)
    return scores


def normal_scores(system: System, y: Floats, rng: np.random.Generator) -> Floats:
    """Phi^-1 of each value's probability integral transform, each series by itself. NaN where there is none."""
    if isinstance(system, NonlinearSystem):
        return _nonlinear_scores(system, y, rng)
    return _family_scores(linear(system), y, rng)

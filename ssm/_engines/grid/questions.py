"""The likelihood, moments, quantiles and draws of a problem, each checked by the ladder."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from ssm._core.errors import warn
from ssm._engines.grid.curves import Curve, Curves
from ssm._engines.grid.ladder import Settled, settle
from ssm._engines.grid.moving import Moving
from ssm._engines.grid.problem import Problem
from ssm._engines.grid.scheme import Kind, Rows, Scheme, Terms
from ssm_kernels.compile import Floats

ANY_DEPTH = 0.0, math.inf
# After a diffuse start the first densities have long tails, or no finite integral. They are found by themselves, so
# that the rest of the series needs no more points for their sake.
_HEAD = 24
_THROWN = 20  # Times from a Student-t shock, at which the log-likelihood so far is not compared.
_FINE_ROWS = 64  # Of a rule with many points, at once.

Finer: TypeAlias = Callable[[int, Floats, Floats], int]  # Given a block, says by what factor its points are too few.


def likelihood(problem: Problem, depths: tuple[float, float] = ANY_DEPTH) -> Settled[Floats]:
    """The log-likelihood of each time, given those before it. Only the sum counts while a state is diffuse."""
    observed = np.asarray(problem.evidence.observed.any(axis=1))
    stop = problem.n - int(observed[::-1].argmax()) if observed.any() else 0
    compared = np.arange(problem.n) >= max(stop - 1, 0) // 2
    if problem.moves.heavy.any():  # What such a shock throws off the points counts until later data rules it out.
        compared &= np.convolve(problem.moves.heavy, np.ones(_THROWN))[: problem.n] == 0
        compared[stop - 1] = True

    def ask(scheme: Scheme[Any]) -> Terms:
        terms = scheme.terms()
        if not terms.proper[-1] and scheme.depth > 100:
            raise problem.unidentified()
        terms.logliks[stop:] = 0.0  # What leaves the points in a last gap is not lost.
        return terms

    def distance(one: Terms, other: Terms) -> float:
        """The sums up to many times are compared, so that two errors are not the same by chance."""
        apart = np.abs(np.cumsum(one.logliks - other.logliks))[compared & one.proper & other.proper]
        return float(apart.max()) if len(apart) else math.inf

    found = settle(problem, ask, distance, depths)
    terms = problem.constants.copy()
    terms[problem.lead :] += found.answer.logliks
    return Settled(terms, *found[1:])


def _moments_apart(one: Floats, other: Floats) -> float:
    """In standard deviations, as far as the digits of the mean allow."""
    if not np.array_equal(bounded := np.isfinite(one[:, 1]), np.isfinite(other[:, 1])):
        return math.inf
    one, other = one[bounded], other[bounded]
    return float((np.abs(one - other).max(axis=1) / _scale(other)).max(initial=0.0))


def _scale(moments: Floats) -> Floats:
    return moments[:, 1] + 1e-7 * np.abs(moments[:, 0]) + 1e-80


def _blocks(scheme: Scheme[Any], kind: Kind, since: int) -> Iterator[tuple[int, Rows]]:
    """Like `Scheme.rows`, but a smoother goes on back through the lead, whose times are negative."""
    for first, rows in scheme.rows(kind, since):
        yield first, rows
    if kind == "smoothed" and (lead := scheme.problem.lead):
        yield -lead, _before_the_data(scheme, rows.curve(0))


def _reversed_moves(problem: Problem) -> Iterator[tuple[int, tuple[float, float, float]]]:
    """Under a flat prior alpha_t = (alpha_{t+1} - c - shock) / T. For each time of the lead, its c, T and sd."""
    for t in reversed(range(problem.lead)):
        c, T, sd, lever = (values.item(min(t, len(values) - 1)) for values in problem.all_moves[:4])
        yield t, (-(c + lever) / T, 1 / T, sd / abs(T))


def _before_the_data(scheme: Scheme[Any], curve: Curve) -> Curves:
    mover, found = scheme if isinstance(scheme, Moving) else Moving(scheme.problem, None, 1), []
    for _, dynamics in _reversed_moves(scheme.problem):
        curve = mover.step(curve, dynamics, None).curve
        found.append(curve)
    return Curves(found[::-1])


def _parts(problem: Problem, kind: Kind, since: int) -> list[tuple[Problem, int]]:
    """Problems, each with the first of its own times that is wanted of it. `since` counts the lead."""
    if kind == "smoothed":
        return [(problem, -problem.lead)]
    since = max(since - problem.lead, int(problem.flat and kind == "predicted"))
    if problem.flat and since < _HEAD < problem.n:
        return [(problem.head(_HEAD), since), (problem, _HEAD)]
    return [(problem, since)] if since < problem.n else []


def _each_time(
    part: Problem, kind: Kind, since: int, read: Callable[[Rows], Floats], distance: Callable[[Floats, Floats], float]
) -> Settled[Floats]:
    def ask(scheme: Scheme[Any]) -> Floats:
        blocks = {first: read(rows) for first, rows in _blocks(scheme, kind, since)}
        return np.concatenate([blocks[first] for first in sorted(blocks)])

    return settle(part, ask, distance)


def _joined(found: list[Settled[Floats]], size: int, diffuse: list[float], subject: str) -> Floats:
    """The answers for `size` times, of which any that they lack come first and are still diffuse."""
    warn(next((each.doubt(subject) for each in found if each.cause), ""))
    lacking = size - sum(len(each.answer) for each in found)
    return np.concatenate([np.tile(diffuse, (lacking, 1)), *(each.answer[:, : len(diffuse)] for each in found)])


def moments(problem: Problem, kind: Kind, since: int = 0) -> Floats:
    """The mean and the standard deviation at each time from `since`, shape (times, 2)."""
    parts = _parts(problem, kind, since)
    found = [_each_time(part, kind, first, lambda rows: rows.moments(), _moments_apart) for part, first in parts]
    return _joined(found, len(problem.all_y) - since, [problem.mean, math.inf], f"{kind} moments")


def quantile(problem: Problem, kind: Kind, probability: float, since: int = 0) -> Floats:
    tail = min(probability, 1 - probability)

    def read(rows: Rows) -> Floats:
        """The quantile, and a change in it that matters: between two modes that is far more than the spread."""
        (values, density), spread = rows.quantile(probability).T, _scale(rows.moments())
        with np.errstate(divide="ignore"):
            return np.column_stack([values, np.maximum(np.where(np.isinf(spread), 0, spread), tail / density)])

    def distance(one: Floats, other: Floats) -> float:
        differ = (one[:, 0] != other[:, 0]) & (other[:, 1] != 0) | np.isinf(one[:, 0]) & (other[:, 1] != 0)
        return float((np.abs(one[differ, 0] - other[differ, 0]) / other[differ, 1]).max(initial=0.0))

    found = [_each_time(part, kind, first, read, distance) for part, first in _parts(problem, kind, since)]
    unbounded = problem.mean if probability == 0.5 else math.copysign(math.inf, probability - 0.5)
    return _joined(found, len(problem.all_y) - since, [unbounded], f"{kind} quantiles")[:, 0]


def nodes(
    problem: Problem, kind: Kind, since: int = 0, finer: Finer | None = None
) -> Iterator[tuple[int, Floats, Floats]]:
    """Blocks of quadrature rules for the predicted or filtered state: the first time, the points and the weights."""
    parts, n = _parts(problem, kind, since), len(problem.all_y)
    if lacking := (problem.lead + parts[0][1] if parts else n) - since:
        yield since, np.full((lacking, 1), np.nan), np.full((lacking, 1), np.nan)
    for part, first in parts:
        found = _each_time(part, kind, first, lambda rows: rows.moments(), _moments_apart)
        warn(found.doubt(f"{kind} distributions"))
        for time, rows in found.scheme.rows(kind, first):
            rule = problem.lead + time, *rows.nodes()
            if finer is None or (factor := finer(*rule)) <= 1:
                yield rule
                continue
            for start in range(0, len(rows), _FINE_ROWS):
                curves = Curves([rows.curve(row) for row in range(start, min(start + _FINE_ROWS, len(rows)))])
                yield rule[0] + start, *curves.nodes(factor)


def last_predicted(problem: Problem, depths: tuple[float, float] = ANY_DEPTH) -> Settled[Curve]:
    """The density of the last state, given the data before it."""

    def ask(scheme: Scheme[Any]) -> Curve:
        return next(scheme.rows("predicted", problem.n - 1))[1].curve(0)

    def distance(one: Curve, other: Curve) -> float:
        return _moments_apart(np.array([one.moments()]), np.array([other.moments()]))

    return settle(problem, ask, distance, depths)


def path(scheme: Scheme[Any], rng: np.random.Generator) -> Floats:
    """One draw of all the states, those of the lead too."""
    states = np.concatenate([np.empty(scheme.problem.lead), scheme.path(rng)])
    for t, (c, T, sd) in _reversed_moves(scheme.problem):
        states[t] = c + T * states[t + 1] + sd * rng.standard_normal()
    return states

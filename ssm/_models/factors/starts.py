"""Starting values. The likelihood often has several peaks, at which the factors follow different groups of series."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ssm._core.errors import NumericalError
from ssm._core.factors import Factors
from ssm._core.parameters import Params
from ssm._inference.likelihood.em.ascent import Step
from ssm._inference.likelihood.maximise import Search
from ssm._models.factors.chart import Chart, Units, triangular
from ssm._models.factors.data import check_values
from ssm._models.factors.layout import Layout
from ssm._models.factors.principal import components
from ssm_kernels.compile import Floats

_LEADERS = 6  # Series that are each tried, with their like, as the source of the factors.
_FEW = 30  # Series, up to which starts are cheap and peaks are common, so that random weights are tried.
_SMALL = range(5, 16)  # Series, among which the highest peak is often far from any principal component.
_BEHIND = 5  # A random start's winner further below the best is not climbed from.
_HEAT = 8  # Random starts that are screened together.
_ROUNDS = (10, 4), (15, 3), (45, 1)  # EM steps, and how many starts are then kept.
_EXCHANGED, _SWEEPS, _GAIN = 4, 5, 0.5  # The weakest factors that may go, how often, and for what gain.
_SAME = 0.05  # Starts whose log-likelihoods come this near are taken to be on one hill.


def centre_of(layout: Layout, y: Floats, fixed: Params) -> Floats:
    """The sample means, where the model has a mean and the user has not fixed it."""
    seen = ~np.isnan(y)
    means = np.where(seen, y, 0.0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    return layout.mean.array(layout.mean.named(means) | fixed)


def first_start(layout: Layout, y: Floats, fixed: Params) -> list[Params]:
    """From principal components."""
    if len(fixed) == len(layout.declared.parameters):
        return [fixed]
    check_values(y, layout)
    units = Units(y, centre_of(layout, y, fixed))
    x = _filled(units.x, layout)
    return [layout.params(units.natural(_start(x, _paths(x, layout), layout, fixed)))]


def screened(chart: Chart, layout: Layout, units: Units, search: Search) -> list[Params]:
    """The likeliest of many starts after plain EM steps. One of its factors is then exchanged, while that gains.

    Random starts compete in heats of their own, as they begin far behind. Each heat may add a winner.
    """
    x, (guided, scattered) = _filled(units.x, layout), _counts(layout, search.effort.starts)

    def start(paths: Floats) -> Floats:
        return chart.theta(_start(x, paths, layout, search.fixed))

    def exchanged(best: Step) -> Step:
        for _ in range(_SWEEPS if len(layout.factor_names) > 1 and guided > 1 else 0):
            others = _exchanges(x, chart.paths(best.following)[-len(x) :], layout)
            other = _likeliest(chart, [start(paths) for paths in others], rival=best.loglik)
            if other is None or other.loglik < best.loglik + _GAIN:
                break
            best = other
        return best

    views = itertools.islice(_views(x), guided - 1)
    best = _likeliest(chart, [chart.vector(search.starts[0]), *(start(_paths(view, layout)) for view in views)])
    if best is None:
        return list(search.starts)
    winners = [exchanged(best)]
    thetas = [chart.theta(each) for each in itertools.islice(_scattered(layout, search.fixed), scattered)]
    for first in range(0, scattered, _HEAT):
        other = _likeliest(chart, thetas[first : first + _HEAT], rival=winners[0].loglik)
        if other is not None and _apart(other, winners) and _apart(other := exchanged(other), winners):
            winners.append(other)
    least = max(each.loglik for each in winners) - _BEHIND
    return [chart.params(each.following) for each in winners if each is winners[0] or each.loglik > least]


def _apart(one: Step, others: list[Step]) -> bool:
    return all(abs(one.loglik - other.loglik) > _SAME for other in others)


def _counts(layout: Layout, asked: int | None) -> tuple[int, int]:
    """Of the starts from principal components, and of the random ones."""
    p = len(layout.series)
    guided = 3 + min(p, _LEADERS) + (min(max(p - 4, 0), 8) if p <= _FEW else 0)
    if asked is not None:
        return min(asked, guided), max(asked - guided, 0)
    rugged = len(layout.factor_names) > 1 or layout.design.error_order > 0
    return guided, 3 * _HEAT if rugged and p in _SMALL else 0


def _likeliest(chart: Chart, thetas: list[Floats], rival: float | None = None) -> Step | None:
    """Ever fewer of them take ever more steps, until one is left. With a `rival` to beat, that one takes them all."""
    field = [Step(-math.inf, theta) for theta in thetas]
    for steps, kept in _ROUNDS:
        ends = []
        for before in field:
            with suppress(NumericalError):
                end = chart.after(before.following, steps)
                ends.append((end, end.loglik - before.loglik))
        if not ends:
            return None
        ends.sort(key=lambda pair: -pair[0].loglik)
        field = [ends[0][0]]
        for end, gain in ends[1:]:  # Those on another hill, which may yet catch up.
            if end.loglik < field[-1].loglik - _SAME and end.loglik + 2 * gain > field[0].loglik and len(field) < kept:
                field.append(end)
        if len(field) == 1 and (rival is None or abs(field[0].loglik - rival) < _SAME):
            break
    return field[0]


def _exchanges(x: Floats, paths: Floats, layout: Layout) -> Iterator[Floats]:
    """`paths`, with one factor replaced by a component of what they all leave of x."""
    paths = np.concatenate([np.linalg.qr(paths[:, group.factors])[0] for group in layout.groups], axis=1)
    rest = x - paths @ np.linalg.lstsq(paths, x)[0]
    sd = np.sqrt((rest * rest).sum(axis=0) + 1e-3)
    for _, own, series in layout.groups:
        basis = paths[:, own]
        basis = basis @ np.linalg.svd(basis.T @ (x / sd)[:, series], full_matrices=False)[0]  # The strongest first.
        for new in components((rest / sd)[:, series], min(2, len(series))).T:
            for j in range(len(own))[-_EXCHANGED:]:
                other = paths.copy()
                other[:, own] = basis
                other[:, own[j]] = new
                yield other


def _filled(x: Floats, layout: Layout) -> Floats:
    """A quarterly value stands for each month of its quarter, and the mean for other gaps. Columns have length 1."""
    filled = x.copy()
    for i in layout.slow:
        for lag in range(1, layout.design.period):
            filled[:-lag, i] = np.where(np.isnan(x[lag:, i]), filled[:-lag, i], x[lag:, i])
    filled[np.isnan(filled)] = 0.0
    return filled / np.sqrt((filled * filled).sum(axis=0))


def _views(x: Floats) -> Iterator[Floats]:
    """Versions of the data, without end, whose principal components are other guesses at the factors."""
    smooth = x.copy()
    smooth[1:] += x[:-1]
    smooth[:-1] += x[1:]
    yield smooth  # It favours what persists.
    yield np.diff(x, axis=0, prepend=x[:1])  # And this what is new, as an autoregressive error leaves it.
    rest = x
    for _ in range(min(_LEADERS, x.shape[1])):  # Each of some series with those that are most like it.
        likeness = np.abs(rest.T @ components(rest, 1)[:, 0])
        leader = x[:, likeness.argmax()]
        yield x * (0.1 + np.abs(leader @ x)) ** 3
        own = rest[:, likeness.argmax()]
        rest = rest - np.outer(own, own @ rest) / (own @ own + 1e-12)
    rng = np.random.default_rng(0)
    while True:
        yield x * np.exp(1.5 * rng.standard_normal(x.shape[1]))


def _paths(x: Floats, layout: Layout) -> Floats:
    """Principal components, for each block of what the blocks before it leave."""
    rest, paths = x.copy(), []
    for _, own, series in layout.groups:
        paths.append(f := components(rest[:, series], len(own)))
        rest[:, series] -= f @ (f.T @ rest[:, series])
    return np.concatenate(paths, axis=1)


def _start(x: Floats, paths: Floats, layout: Layout, fixed: Params) -> Factors:
    """Loadings on these factors, which are orthonormal within each block. EM soon finds the dynamics."""
    shape, rest = layout.shape, x.copy()
    loadings = np.zeros(shape.loadings.shape)
    for _, own, series in layout.groups:
        slopes = rest[:, series].T @ paths[:, own]
        loadings[series[:, None], own] = slopes @ triangular(slopes[: len(own)])
        rest[:, series] -= paths[:, own] @ slopes.T
    size = (shape.weights**2).sum(axis=1)
    variance = np.maximum((rest * rest).sum(axis=0), 0.1) / size
    return shape._replace(
        loadings=loadings * _signs(loadings, layout, fixed) / np.sqrt(size)[:, None], variance=variance
    )


def _scattered(layout: Layout, fixed: Params) -> Iterator[Factors]:
    """Random starts, without end. Principal components miss a weak factor that persists or alternates."""
    shape, rng = layout.shape, np.random.default_rng(0)
    (p, r), size = shape.loadings.shape, (shape.weights**2).sum(axis=1)
    while True:
        rho = rng.choice([-0.6, 0.5, 0.9, 0.95], r)
        loadings = layout.loads * rng.normal(0, 0.5, (p, r)) * np.sqrt((1 - rho**2) / size[:, None])
        yield shape._replace(
            loadings=loadings * _signs(loadings, layout, fixed),
            A=np.eye(*shape.A.shape) * rho[:, None],
            variance=rng.uniform(0.1, 1, p) / size,
        )


def _signs(loadings: Floats, layout: Layout, fixed: Params) -> Floats:
    """For each factor, that of the loadings that the user has fixed. A climb could not turn it round."""
    if fixed.keys().isdisjoint(layout.loadings.names):
        return np.ones(loadings.shape[1])
    wanted = layout.loadings.array(dict.fromkeys(layout.loadings.names, 0.0) | fixed)
    return np.where((loadings * np.sign(wanted)).sum(axis=0) < 0, -1.0, 1.0)

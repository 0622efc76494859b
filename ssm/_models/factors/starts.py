"""Starting values. The likelihood often has several peaks, at which the factors follow different groups of series."""

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ssm._core.errors import NumericalError
from ssm._core.factors import Factors
from ssm._core.parameters import Params
from ssm._inference.likelihood.maximise import Search
from ssm._models.factors.chart import Chart, Units, triangular
from ssm._models.factors.data import check_values
from ssm._models.factors.layout import Layout
from ssm._models.factors.principal import components
from ssm_kernels.compile import Floats

_LEADERS = 6  # Series that are each tried, with their like, as the source of the factors.
_FEW = 30  # Series, up to which starts are cheap and peaks are common, so that random ones are added.
_ROUNDS = (10, 4), (20, 2)  # EM steps, and how many starts are then kept.
_CLOSE = 3.0  # A start that is this far behind, in log-likelihood, is not climbed to the end,
_SAME = 0.05  # nor is one so near that it is on the same hill.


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
    return [layout.params(units.natural(_start(x, x, layout, fixed)))]


def screened(chart: Chart, layout: Layout, units: Units, search: Search) -> list[Params]:
    """The first start and some others, after plain EM steps: the one or two that are then the likeliest."""
    x, p = _filled(units.x, layout), len(layout.series)
    usual = 3 + min(p, _LEADERS) + (min(max(p - 4, 0), 8) if p <= _FEW else 0)
    views = itertools.islice(_views(x), (search.effort.starts or usual) - 1)
    others = (chart.theta(_start(x, view, layout, search.fixed)) for view in views)
    field = [(0.0, theta) for theta in (chart.vector(search.starts[0]), *others)]
    for steps, kept in _ROUNDS:
        ends = []
        for _, theta in field:
            with suppress(NumericalError):
                ends.append(chart.after(theta, steps)[:2])
        if not ends:
            return list(search.starts)
        ends.sort(key=lambda end: -end[0])
        field = [end for i, end in enumerate(ends) if i == 0 or ends[i - 1][0] - end[0] > _SAME][:kept]
    return [chart.params(theta) for loglik, theta in field if loglik > field[0][0] - _CLOSE]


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


def _start(x: Floats, view: Floats, layout: Layout, fixed: Params) -> Factors:
    """Loadings on the components of `view`, block by block on what earlier ones leave. EM soon finds the dynamics."""
    shape, rest, view = layout.shape, x.copy(), view.copy()
    loadings = np.zeros(shape.loadings.shape)
    for _, own, series in layout.groups:
        f = components(view[:, series], len(own))
        slopes = rest[:, series].T @ f
        C = triangular(slopes[: len(own)])
        loadings[series[:, None], own] = slopes @ C
        rest[:, series] -= f @ slopes.T
        view[:, series] -= f @ (f.T @ view[:, series])
    size = (shape.weights**2).sum(axis=1)
    variance = np.maximum((rest * rest).sum(axis=0), 0.1) / size
    return shape._replace(
        loadings=loadings * _signs(loadings, layout, fixed) / np.sqrt(size)[:, None], variance=variance
    )


def _signs(loadings: Floats, layout: Layout, fixed: Params) -> Floats:
    """For each factor, that of the loadings that the user has fixed. A climb could not turn it round."""
    if fixed.keys().isdisjoint(layout.loadings.names):
        return np.ones(loadings.shape[1])
    wanted = layout.loadings.array(dict.fromkeys(layout.loadings.names, 0.0) | fixed)
    return np.where((loadings * np.sign(wanted)).sum(axis=0) < 0, -1.0, 1.0)

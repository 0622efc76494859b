"""Estimated paths with bands."""

import numpy as np

from ssm._core.families.several import of_series
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.observations import series_names
from ssm._core.types import Figure, Panels
from ssm._engines.switching.results import RegimeSmooth
from ssm._inference.fitted import FitHandle, Fitted, fitted_of
from ssm.plots._canvas import band, dots, label_time, legend, panels, text, times
from ssm.plots._choose import Choice, note_the_rest, some_series, too_many
from ssm.plots._estimates import components
from ssm.plots._regimes import shade


def fit(fit: FitHandle, *, series: Choice | None = None, ax: Panels | None = None, level: float = 0.95) -> Figure:
    """The data and the smoothed signal; with a family, the probability, intensity or volatility it implies.

    A `Nonlinear` system without `observation` has no signal, so each state gets a panel below the data. The regimes of
    a switching model are shaded.

    `series` picks some, by name or position. Without it, more than 20 series that share a few components, as in a
    factor model, are shown by those.
    """
    fitted = fitted_of(fit)
    data, family = fitted.method.data, fitted.system.family
    n, p = data.values.shape
    if isinstance(fitted.system, NonlinearSystem) and fitted.system.observation is None:
        return _data_and_states(fitted, ax, level)
    if series is None and too_many(p, ax) and 0 < len(fitted.method.blueprint.components) <= 12:
        return components(fit, ax=ax, level=level)
    shown = some_series(series, series_names(data.names, p), ax)
    smoothed = fitted.smooth(quantiles=True) if fitted.method.noisy else fitted.smooth()
    signal = smoothed.signal
    figure, axes = panels(ax, len(shown), sharex=True)
    lines, y = np.array([signal.quantile(0.5), *signal.interval(level)]), data.values
    if family is not None:
        lines, y = family.curve(lines), family.dots(y)
    if fitted.transform is not None:
        lines, y = fitted.transform.inverse(lines), fitted.transform.inverse(y)
    for i, each in zip(shown, axes, strict=True):
        name = text(data.names[i]) if data.names else "y"
        own = None if family is None else of_series(family, i)
        label = "smoothed signal" if own is None else own.response
        dots(each, times(data.index, n), y[:, i], name if own is None else own.dots_label.format(name))
        band(each, times(data.index, n), lines[0, :, i], lines[1, :, i], lines[2, :, i], label, level)
        if isinstance(smoothed, RegimeSmooth):
            shade(each, times(data.index, n), smoothed.path)
        each.set_ylabel(name if label.endswith("signal") or p > 1 else label)
        if each is axes[0] or own is not family:
            legend(each)
    label_time(axes, data.index)
    note_the_rest(axes[0], series, len(shown), p)
    return figure


def _data_and_states(fitted: Fitted, ax: Panels | None, level: float) -> Figure:
    data, names, state = fitted.method.data, fitted.system.state_names, fitted.smooth().state
    n, p = data.values.shape
    figure, axes = panels(ax, p + len(names), sharex=True)
    for i, each in enumerate(axes[:p]):
        dots(each, times(data.index, n), data.values[:, i])
        each.set_ylabel(text(data.names[i]) if data.names else "y")
    lines = np.array([state.quantile(0.5), *state.interval(level)]).reshape(3, n, -1)
    for j, each in enumerate(axes[p:]):
        band(each, times(data.index, n), lines[0, :, j], lines[1, :, j], lines[2, :, j], "smoothed state", level)
        each.set_ylabel(text(names[j]))
    label_time(axes, data.index)
    legend(axes[p])
    return figure

"""Estimated paths with bands."""

import numpy as np

from ssm._core.types import Figure, Panels
from ssm._engines.switching.results import RegimeSmooth
from ssm._inference.fitted import FitHandle, fitted_of
from ssm.plots._canvas import band, dots, label_time, legend, panels, text, times
from ssm.plots._regimes import shade


def fit(fit: FitHandle, *, ax: Panels | None = None, level: float = 0.95) -> Figure:
    """The data and the smoothed signal; with a family, the probability, intensity or volatility it implies.

    The regimes of a switching model are shaded.
    """
    fitted = fitted_of(fit)
    data, family = fitted.method.data, fitted.system.family
    n, p = data.values.shape
    smoothed = fitted.smooth(quantiles=True) if fitted.method.noisy else fitted.smooth()
    signal = smoothed.signal
    figure, axes = panels(ax, p, sharex=True)
    lines, y, label = np.array([signal.quantile(0.5), *signal.interval(level)]), data.values, "smoothed signal"
    if family is not None:
        lines, y, label = family.curve(lines), family.dots(y), family.response
    for i, each in enumerate(axes):
        name = text(data.names[i]) if data.names else "y"
        dots(each, times(data.index, n), y[:, i], name if family is None else family.dots_label.format(name))
        band(each, times(data.index, n), lines[0, :, i], lines[1, :, i], lines[2, :, i], label, level)
        if isinstance(smoothed, RegimeSmooth):
            shade(each, times(data.index, n), smoothed.path)
        each.set_ylabel(name if label.endswith("signal") or p > 1 else label)
    label_time(axes, data.index)
    legend(axes[0])
    return figure

"""Estimated paths with bands."""

from typing import Any

import numpy as np

from ssm._estimation.fit import Fit
from ssm._families.volatility import Volatility
from ssm.plots._canvas import band, dots, label_time, legend, panels, times


def fit(fit: Fit, *, ax: Any = None, level: float = 0.95) -> Any:
    """The data and the smoothed signal; for returns, their size and the volatility exp(signal / 2)."""
    data, signal = fit._method.data, fit.smooth().signal
    n, p = data.values.shape
    figure, axes = panels(ax, p, sharex=True)
    lines, y, label = np.array([signal.mean, *signal.interval(level)]), data.values, "smoothed signal"
    names = [str(name) for name in data.names or ["y"] * p]
    if isinstance(fit.system.family, Volatility):
        lines, y, label, names = np.exp(lines / 2), np.abs(y), "volatility", [f"|{name}|" for name in names]
    for i, each in enumerate(axes):
        dots(each, times(data.index, n), y[:, i], names[i])
        band(each, times(data.index, n), lines[0, :, i], lines[1, :, i], lines[2, :, i], label, level)
        each.set_ylabel(names[i])
    label_time(axes[-1], data.index)
    legend(axes[0])
    return figure

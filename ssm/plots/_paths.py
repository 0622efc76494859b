"""Estimated paths with bands."""

from typing import Any

import numpy as np

from ssm._api.fit import Fit
from ssm._core.families.volatility import Volatility
from ssm.plots._canvas import band, dots, label_time, legend, panels, times
from ssm.plots._choose import required


def fit(fit: Fit, *, ax: Any = None, level: float = 0.95) -> Any:
    """The data and the smoothed signal; with a family, the probability, intensity or volatility it implies."""
    required("fit", fit, Fit, "a Fit")
    data, family = fit._method.data, fit.system.family
    n, p = data.values.shape
    signal = (fit.smooth(quantiles=True) if fit._method.noisy else fit.smooth()).signal
    figure, axes = panels(ax, p, sharex=True)
    lines, y, label = np.array([signal.quantile(0.5), *signal.interval(level)]), data.values, "smoothed signal"
    if family is not None:
        lines, y, label = family._curve(lines), family._dots(y), family._response
    for i, each in enumerate(axes):
        name = str(data.names[i]) if data.names else "y"
        dots(each, times(data.index, n), y[:, i], f"|{name}|" if isinstance(family, Volatility) else name)
        band(each, times(data.index, n), lines[0, :, i], lines[1, :, i], lines[2, :, i], label, level)
        each.set_ylabel(name if label.endswith("signal") or p > 1 else label)
    label_time(axes, data.index)
    legend(axes[0])
    return figure

"""Any estimated path, the components of a fit, and forecasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm._checks import number
from ssm._errors import InputError
from ssm._estimate import Estimate
from ssm._estimation.fit import Fit
from ssm._observations import Observations, observations
from ssm._results import Forecast
from ssm.plots._canvas import DATA, LINE, band, dots, label_time, legend, panels, times
from ssm.plots._choose import chosen, required


def path(estimate: Estimate, y: Any = None, *, columns: Any = None, ax: Any = None, level: float = 0.95) -> Any:
    """An `Estimate`, such as `fit.filter().filtered` or `fit.smooth().state`, with a band: one panel a column.

    `columns` picks some, by name or position. `y`, with one series a panel, is drawn as dots.
    """
    required("estimate", estimate, Estimate, "an Estimate, such as fit.smooth().state")
    (n, k), index = estimate._mean.shape, estimate._index
    names, shown = _names(estimate), chosen("columns", columns, _names(estimate))
    data = None if y is None else observations(y).values
    if data is not None and data.shape != (n, len(shown)):
        raise InputError(f"y has shape {data.shape}; expected {(n, len(shown))}, one series for each column shown")
    lines = np.array([estimate.mean, *estimate.interval(level)]).reshape(3, n, k)
    figure, axes = panels(ax, len(shown), sharex=True)
    for i, (j, each) in enumerate(zip(shown, axes, strict=True)):
        if data is not None:
            dots(each, times(index, n), data[:, i])
        band(each, times(index, n), lines[0, :, j], lines[1, :, j], lines[2, :, j], "estimate", level)
        each.set_ylabel(names[j])
    label_time(axes[-1], index)
    legend(axes[0])
    return figure


def components(fit: Fit, kind: str = "smoothed", *, names: Any = None, ax: Any = None, level: float = 0.95) -> Any:
    """The components of a fit, "smoothed" or "filtered", with bands: one panel each, or for each of `names`."""
    required("fit", fit, Fit, "a Fit")
    parts = list(fit.components(kind).items())
    parts = [parts[j] for j in chosen("names", names, [name for name, _ in parts])]
    lines = [np.array([part.mean, *part.interval(level)])[:, :, 0] for _, part in parts]
    data = fit._method.data
    figure, axes = panels(ax, len(parts), sharex=True)
    for (name, _), (middle, lower, upper), each in zip(parts, lines, axes, strict=True):
        band(each, times(data.index, len(middle)), middle, lower, upper, kind, level)
        each.set_ylabel(name)
    label_time(axes[-1], data.index)
    legend(axes[0])
    return figure


def forecast(forecast: Forecast, y: Any = None, *, ax: Any = None, levels: Sequence[float] = (0.5, 0.8, 0.95)) -> Any:
    """A fan of forecast intervals, one panel a series, after the data `y` if that is given."""
    required("forecast", forecast, Forecast, "a Forecast, such as fit.forecast(12)")
    obs, past = forecast.obs, None if y is None else observations(y)
    if obs is None:
        raise InputError(
            "forecast has no observations; expected a CustomFamily with draw=, or plots.path(forecast.state)"
        )
    if past is not None and past.values.shape[1] != obs._mean.shape[1]:
        raise InputError(f"y has {past.values.shape[1]} series; expected the {obs._mean.shape[1]} of the forecast")
    widest_first = sorted((number("levels", level, 0, 1) for level in np.ravel(levels).tolist()), reverse=True)
    before, after = _joined_times(past, obs)
    figure, axes = panels(ax, obs._mean.shape[1], sharex=True)
    for i, (name, each) in enumerate(zip(_names(obs), axes, strict=True)):
        if past is not None:
            each.plot(before, past.values[:, i], color=DATA, linewidth=1)
        for rank, level in enumerate(widest_first):
            lower, upper = (np.asarray(end)[:, i] for end in obs.interval(level))
            style = {"color": _tint((rank + 1) / (len(widest_first) + 2.5)), "label": f"{100 * level:g}%"}
            if len(after) == 1:  # An area one step wide has no width.
                each.vlines(after, lower, upper, linewidth=8, **style)
            else:
                each.fill_between(after, lower, upper, linewidth=0, **style)
        each.plot(after, obs._mean[:, i], "o" if len(after) == 1 else "-", color=LINE, linewidth=1.2, label="forecast")
        each.set_ylabel(name)
    if after.dtype.kind in "iu":
        axes[-1].locator_params(axis="x", integer=True)
    label_time(axes[-1], obs._index)
    legend(axes[0])
    return figure


def _names(estimate: Estimate) -> list[Any]:
    k = estimate._mean.shape[1]
    return list(estimate._names or (["y"] if k == 1 else [f"y{j + 1}" for j in range(k)]))


def _joined_times(past: Observations | None, obs: Estimate) -> tuple[Any, Any]:
    n, steps = 0 if past is None else len(past.values), len(obs._mean)
    if past is not None and (past.index is None or obs._index is None):
        return np.arange(n), np.arange(n, n + steps)
    return past and times(past.index, n), times(obs._index, steps, n)


def _tint(strength: float) -> tuple[float, ...]:
    """An opaque mix of the line's colour and white, so that the legend shows each band as it is drawn."""
    from matplotlib.colors import to_rgb

    return tuple(1 - strength * (1 - channel) for channel in to_rgb(LINE))

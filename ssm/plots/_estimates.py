"""Any estimated path, the components of a fit, and forecasts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._core.checks import is_pandas, number
from ssm._core.errors import InputError
from ssm._core.estimate import Estimate
from ssm._core.observations import Observations, observations, series_names
from ssm._core.results import Forecast
from ssm._core.types import Figure, Panels
from ssm._inference.fitted import FitHandle, fitted_of
from ssm.plots._canvas import COLOURS, DATA, LINE, band, caption, dots, label_time, legend, panels, text, times
from ssm.plots._choose import Choice, chosen, note_the_rest, required, some_series


def path(
    estimate: Estimate,
    y: ArrayLike | None = None,
    *,
    columns: Choice | None = None,
    ax: Panels | None = None,
    level: float = 0.95,
) -> Figure:
    """An `Estimate`, such as `fit.filter().filtered` or `fit.smooth().state`, with a band: one panel a column.

    `columns` picks some, by name or position. `y`, with one series a panel, is drawn as dots.
    """
    required("estimate", estimate, Estimate, "an Estimate, such as fit.smooth().state")
    (n, k), index = estimate.values.shape, estimate.index
    names, shown = _names(estimate), chosen("columns", columns, _names(estimate))
    data = None if y is None else _by_name(observations(y), [names[j] for j in shown]).values
    if data is not None and data.shape != (n, len(shown)):
        raise InputError(f"y has shape {data.shape}; expected {(n, len(shown))}, one series for each column shown")
    lines = np.array([estimate.mean, *estimate.interval(level)]).reshape(3, n, k)
    figure, axes = panels(ax, len(shown), sharex=True)
    for i, (j, each) in enumerate(zip(shown, axes, strict=True)):
        if data is not None:
            dots(each, times(index, n), data[:, i])
        band(each, times(index, n), lines[0, :, j], lines[1, :, j], lines[2, :, j], "estimate", level)
        each.set_ylabel(text(names[j]))
    label_time(axes, index)
    legend(axes[0])
    return figure


def compare(
    paths: Mapping[str, Estimate | ArrayLike] | Estimate | ArrayLike,
    y: ArrayLike | None = None,
    *,
    ylabel: str = "",
    ax: Panels | None = None,
    level: float | None = None,
) -> Figure:
    """Several paths in one panel, each in its own colour, over the data `y` as dots.

    paths : maps labels to an `Estimate`, a pandas object or an array, with time as the first axis. All the
        columns of one entry share a colour. Arrays take the times of the first labelled path of their
        length, or of y. One path may be given without a label.
    level : gives each `Estimate` a band.
    """
    entries = dict(paths) if isinstance(paths, Mapping) else {"": paths}
    lines = {label: _columns(f"paths[{label!r}]", item) for label, item in entries.items()}
    if not lines:
        raise InputError("paths is empty; expected a mapping from labels to paths")
    ends = {label: item.interval(level) for label, item in entries.items() if level and isinstance(item, Estimate)}
    data = None if y is None else _columns("y", y)
    known = [index for _, index in [*lines.values(), *([data] if data else [])] if index is not None]

    def placed(name: str, values: Any, index: Any) -> Any:
        index = next((each for each in known if len(each) == len(values)), None) if index is None else index
        if index is None and known:
            raise InputError(f"{name} has {len(values)} times and no labels; expected {len(known[0])}, or pandas")
        return times(index, len(values))

    xs = {label: placed(f"paths[{label!r}]", *line) for label, line in lines.items()}
    seen = None if data is None else (placed("y", *data), data[0])
    figure, (ax,) = panels(ax)
    if seen:
        dots(ax, *seen, label="")
    for i, (label, (values, _)) in enumerate(lines.items()):
        colour, x, many = COLOURS[i % len(COLOURS)], xs[label], values.shape[1] > 1
        if label in ends:
            for lower, upper in zip(*(np.asarray(end).T for end in ends[label]), strict=True):
                ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
        width = 0.7 if many or len(x) > 500 else 1.2
        ax.plot(x, values, color=colour, linewidth=width, alpha=0.55 if many else 1)[0].set_label(caption(label))
    ax.set_ylabel(caption(ylabel))
    label_time(ax, known[0] if known else None)
    if any(lines):
        legend(ax)
    return figure


def components(
    fit: FitHandle,
    kind: str = "smoothed",
    *,
    names: Choice | None = None,
    ax: Panels | None = None,
    level: float = 0.95,
) -> Figure:
    """The components of a fit, "smoothed" or "filtered", with bands: one panel each, or for each of `names`."""
    fitted = fitted_of(fit)
    parts = list(fitted.components(kind).items())
    parts = [parts[j] for j in chosen("names", names, [name for name, _ in parts])]
    lines = [np.array([part.mean, *part.interval(level)])[:, :, 0] for _, part in parts]
    data = fitted.method.data
    figure, axes = panels(ax, len(parts), sharex=True)
    for (name, _), (middle, lower, upper), each in zip(parts, lines, axes, strict=True):
        band(each, times(data.index, len(middle)), middle, lower, upper, kind, level)
        each.set_ylabel(text(name))
    label_time(axes, data.index)
    legend(axes[0])
    return figure


def forecast(
    forecast: Forecast,
    y: ArrayLike | None = None,
    *,
    series: Choice | None = None,
    ax: Panels | None = None,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
) -> Figure:
    """A fan of forecast intervals, one panel a series or for each of `series`, after the data `y` if that is given."""
    required("forecast", forecast, Forecast, "a Forecast, such as fit.forecast(12)")
    obs, past = forecast.obs, None if y is None else observations(y)
    if obs is None:
        raise InputError(
            "forecast has no observations; expected a CustomFamily with draw=, a Nonlinear with draw_observation=, "
            "or plots.path(forecast.state)"
        )
    past = None if past is None else _by_name(past, _names(obs))
    if past is not None and past.values.shape[1] != obs.values.shape[1]:
        raise InputError(f"y has {past.values.shape[1]} series; expected the {obs.values.shape[1]} of the forecast")
    widest_first = sorted((number("levels", level, 0, 1) for level in np.ravel(levels).tolist()), reverse=True)
    before, after = _joined_times(past, obs)
    shown = some_series(series, names := _names(obs), ax)
    figure, axes = panels(ax, len(shown), sharex=True)
    for i, each in zip(shown, axes, strict=True):
        if past is not None:
            seen = np.pad(~np.isnan(past.values[:, i]), 1)
            alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]  # As quarterly values are, which a line would not show.
            each.plot(before, past.values[:, i], ".-", color=DATA, linewidth=1, markersize=3, markevery=alone)
        for rank, level in enumerate(widest_first):
            lower, upper = (np.asarray(end)[:, i] for end in obs.interval(level))
            style = {"color": _tint((rank + 1) / (len(widest_first) + 2.5)), "label": f"{100 * level:g}%"}
            if len(after) == 1:  # An area one step wide has no width.
                each.vlines(after, lower, upper, linewidth=8, **style)
            else:
                each.fill_between(after, lower, upper, linewidth=0, **style)
        each.plot(after, obs.values[:, i], "o" if len(after) == 1 else "-", color=LINE, linewidth=1.2, label="forecast")
        each.set_ylabel(text(names[i]))
    note_the_rest(axes[0], series, len(shown), len(names))
    label_time(axes, obs.index if past is None or past.index is not None else None)
    legend(axes[0])
    return figure


def _columns(name: str, item: Any) -> tuple[Any, Any]:
    """The values of a path, (n, k) with NaN where it is undetermined, and its index."""
    if isinstance(item, Estimate):
        return np.where(np.isinf(item.std), np.nan, item.values), item.index
    values = np.asarray(item)
    if values.dtype.kind not in "biuf" or values.ndim not in (1, 2) or not values.size:
        found = f"{type(item).__name__} of shape {values.shape}"
        raise InputError(f"{name} is a {found}; expected an Estimate, or numbers of shape (n,) or (n, k)")
    return np.where(np.isinf(values), np.nan, values).reshape(len(values), -1), item.index if is_pandas(item) else None


def _names(estimate: Estimate) -> list[Any]:
    return series_names(estimate.names, estimate.values.shape[1])


def _by_name(data: Observations, names: Sequence[Any]) -> Observations:
    """The columns with these names, in their order. Data that lacks any of them stays as it is."""
    if data.names is None or any(data.names.count(name) != 1 for name in names):
        return data
    return replace(data, values=data.values[:, [data.names.index(name) for name in names]], names=tuple(names))


def _joined_times(past: Observations | None, obs: Estimate) -> tuple[Any, Any]:
    n, steps = 0 if past is None else len(past.values), len(obs.values)
    if past is not None and (past.index is None or obs.index is None):
        return np.arange(n), np.arange(n, n + steps)
    return None if past is None else times(past.index, n), times(obs.index, steps, n)


def _tint(strength: float) -> tuple[float, ...]:
    """An opaque mix of the line's colour and white, so that the legend shows each band as it is drawn."""
    from matplotlib.colors import to_rgb

    return tuple(1 - strength * (1 - channel) for channel in to_rgb(LINE))

"""The regimes of a switching model."""

from typing import Any

import numpy as np

from ssm._core.observations import series_names
from ssm._core.switching import switching
from ssm._core.types import Figure, Panels
from ssm._engines.switching import engine
from ssm._inference.fitted import FitHandle, fitted_of
from ssm.plots._canvas import COLOURS, DATA, label_time, legend, panels, text, times


def _colour(regime: int) -> str:
    return COLOURS[(regime + 1) % len(COLOURS)]


def shade(ax: Any, x: Any, path: Any) -> None:
    """Tint the times that `path` spends in each regime but its commonest, from half a step before to half after."""
    path, x = np.asarray(path), np.asarray(ax.convert_xunits(x), float)
    middles = (x[1:] + x[:-1]) / 2
    edges, counts = np.concatenate([x[:1], middles, x[-1:]]), np.bincount(path)
    for j in np.flatnonzero(counts).tolist():
        if j != counts.argmax():
            first, stop = np.flatnonzero(np.diff(path == j, prepend=False, append=False)).reshape(-1, 2).T
            spans = list(zip(edges[first], edges[stop] - edges[first], strict=True))
            style = {"color": _colour(j), "alpha": 0.16, "linewidth": 0, "zorder": -1, "label": f"regime {j}"}
            limits = ax.dataLim.frozen()
            ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), **style)
            ax.dataLim.set(limits)


def regimes(fit: FitHandle, *, ax: Panels | None = None) -> Figure:
    """The data, shaded by the likeliest path of the regimes; and below, each regime's probability, smoothed and
    filtered. There is a panel for each series, and one for each regime."""
    fitted = fitted_of(fit)
    system, data = switching(fitted.system), fitted.method.data
    smoothed, filtered = engine.smooth(system, data), engine.filter_(system, data)
    n, p = data.values.shape
    figure, axes = panels(ax, p + system.regimes, sharex=True)
    x = times(data.index, n)
    for name, values, each in zip(series_names(data.names, p), data.values.T, axes, strict=False):
        each.plot(x, values, color=DATA, linewidth=1)
        shade(each, x, smoothed.path)
        each.set_ylabel(text(name))
    for j, each in enumerate(axes[p:]):
        each.plot(x, np.asarray(filtered.probabilities)[:, j], color=DATA, linewidth=0.7, label="filtered")
        each.plot(x, np.asarray(smoothed.probabilities)[:, j], color=_colour(j), linewidth=1.3, label="smoothed")
        each.set(ylabel=f"P(regime {j})", ylim=(-0.03, 1.03))
    label_time(axes, data.index)
    for each in axes[0], axes[p]:
        if each.get_legend_handles_labels()[0]:
            legend(each)
    return figure

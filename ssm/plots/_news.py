"""The news in a vintage of data."""

from typing import Any

import numpy as np

from ssm._core.types import DataFrame, Figure, Panels
from ssm.plots._canvas import ALERT, DATA, LINE, legend, panels, text

_KINDS = {"revisions": ALERT, "news": LINE}


def waterfall(steps: DataFrame, previous: float, name: str, largest: int, ax: Panels | None) -> Figure:
    """From a previous forecast to the updated one, by the `revisions` and `news` in each row of `steps`."""
    labels, values = [text(each) for each in steps.index], steps[list(_KINDS)].to_numpy()
    if len(labels) > largest + 1:
        labels = [*labels[:largest], f"{len(labels) - largest} others"]
        values = np.vstack([values[:largest], values[largest:].sum(axis=0)])
    levels = previous + np.concatenate([[0], values.sum(axis=1).cumsum()])
    figure, axes = _rows(ax, ["previous", *labels, "updated"])
    rows = np.arange(1, len(labels) + 1)
    _bars(axes, rows, values, np.column_stack([levels[:-1], levels[:-1] + values[:, 0]]))
    axes.vlines(levels, np.arange(len(levels)), np.arange(len(levels)) + 1, color=DATA, linewidth=0.7)
    for row, level in (0, levels[0]), (len(levels), levels[-1]):
        axes.plot(level, row, "o", color="black", markersize=5)
        axes.annotate(f"{level:.4g}", (level, row), (6, 0), textcoords="offset points", va="center", fontsize="small")
    axes.set_xlabel(text(name))
    return figure


def changes(forecasts: DataFrame, largest: int, ax: Panels | None) -> Figure:
    """The `revisions` and the `news` of the forecasts that moved most, in their own order."""
    values = forecasts[list(_KINDS)].to_numpy()
    shown = np.sort(np.argsort(-np.abs(values).sum(axis=1), kind="stable")[:largest])
    figure, axes = _rows(ax, [text(each) for each in forecasts.index[shown]])
    _bars(axes, np.arange(len(shown)), values[shown], np.zeros((len(shown), 2)))
    axes.axvline(0, color=DATA, linewidth=0.7)
    some = f", for the {len(shown)} of {len(values)} that moved most" if len(shown) < len(values) else ""
    axes.set_xlabel(f"change in the forecast{some}")
    return figure


def _rows(ax: Panels | None, labels: list[str]) -> tuple[Any, Any]:
    figure, (axes,) = panels(ax)
    if ax is None:
        figure.set_figheight(1.2 + 0.3 * len(labels))
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.use_sticky_edges = False
    axes.margins(x=0.08)
    return figure, axes


def _bars(axes: Any, rows: Any, values: Any, starts: Any) -> None:
    """One above the other if there are both kinds, as they may point in opposite directions."""
    kinds = [(j, kind) for j, kind in enumerate(_KINDS) if values[:, j].any()]
    for place, (j, kind) in enumerate(kinds):
        height = 0.76 / len(kinds)
        middles = rows + (place + 0.5) * height - 0.38
        axes.barh(middles, values[:, j], height, starts[:, j], color=_KINDS[kind], label=kind)
    if kinds:
        legend(axes)

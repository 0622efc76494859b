"""What all plots share: axes, time and bands."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from ssm._core.errors import InputError

LINE, DATA, ALERT = "#1f5fa8", "#6b6b6b", "#c4421a"
COLOURS = LINE, ALERT, "#2e8b57", "#8a5fb0", "#b8860b", DATA
_WIDEST = 3


def panels(ax: Any, rows: int = 1, columns: int = 1, sharex: bool = False) -> tuple[Any, list[Any]]:
    """The figure and its axes: the caller's, or new ones."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = (9, 3.6 if rows == 1 else 2.1 * rows + 0.6 + (columns > 1))
        _, ax = plt.subplots(rows, columns, figsize=size, sharex=sharex, layout="constrained")
    axes = list(np.ravel(ax))
    if len(axes) != rows * columns:
        raise InputError(f"ax holds {len(axes)} axes; expected {rows * columns}")
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return axes[0].figure, axes


def times(index: Any, n: int, first: int = 0) -> Any:
    """Positions on the time axis: dates where the data has them."""
    if index is None:
        return np.arange(first, first + n)
    if hasattr(index, "to_timestamp"):
        return index.to_timestamp()
    return index if index.dtype.kind in "iufM" else np.arange(first, first + n)


def label_time(axes: Any, index: Any) -> None:
    """Tick the time axis of one panel or a column of them, and name it below the last."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    kind, zone = times(index, 0).dtype.kind, getattr(index, "tz", None)
    for ax in np.ravel(axes):
        ax.margins(x=0.01)
        if kind in "iu":
            ax.locator_params(axis="x", integer=True)
        elif kind == "M":  # Full dates would overlap in a narrow panel.
            locator = AutoDateLocator(minticks=3, maxticks=max(7, round(3 + 10 * ax.get_position().width)), tz=zone)
            ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, tz=zone))
    ax.set_xlabel(text(getattr(index, "name", None) or "time"))


def band(ax: Any, x: Any, middle: Any, lower: Any, upper: Any, label: str, level: float, colour: str = LINE) -> None:
    """A line in its band, leaving out the times at which the band is infinite.

    A filter's first bands may be far wider than the rest. They run off the panel rather than flatten it.
    """
    known = np.isfinite(lower) & np.isfinite(upper)
    middle, lower, upper = (np.where(known, values, np.nan) for values in (middle, lower, upper))
    limits, width = ax.dataLim.frozen(), upper - lower
    ax.fill_between(x, lower, upper, color=colour, alpha=0.22, linewidth=0, label=f"{100 * level:g}% band")
    if known.any() and (usual := np.nanmedian(width)) > 0:
        first = np.argmax(width <= _WIDEST * usual)
        ax.dataLim.set(limits)
        ax.update_datalim([(0, np.nanmin(lower[first:])), (0, np.nanmax(upper[first:]))], updatex=False)
    ax.plot(x, middle, color=colour, linewidth=1.2, label=label)


def dots(ax: Any, x: Any, values: Any, label: str = "data") -> None:
    size = 3.5 if len(values) < 500 else 1.5
    ax.plot(
        x, values, ".", color=DATA, markersize=size, alpha=0.7 if len(values) < 500 else 0.45, label=label, zorder=0
    )


def legend(ax: Any) -> None:
    ax.legend(frameon=False, fontsize="small", ncols=4, loc="lower right", bbox_to_anchor=(1, 0.98))


def text(name: object) -> str:
    """A name from the data, which matplotlib must not take for mathematics."""
    from matplotlib import rcParams

    return str(name).replace("$", r"\$") if rcParams["text.parse_math"] else str(name)


def caption(label: object) -> str:
    """A label that the caller wrote. It is mathematics only if it looks it, and is valid."""
    from matplotlib.mathtext import MathTextParser

    if re.search(r"^\$|\$.*[\\_^].*\$", str(label)):
        with suppress(ValueError):
            MathTextParser("path").parse(str(label))
            return str(label)
    return text(label)

"""Impulse responses and variance decompositions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm._core.errors import InputError
from ssm._core.types import Figure, Panels
from ssm.plots._canvas import COLOURS, DATA, LINE, panels, text
from ssm_kernels.compile import Floats

_MOST_ROWS, _MOST_COLUMNS = 12, 8


def require_few(series: int, shocks: int) -> None:
    for name, size, most in ("series", series, _MOST_ROWS), ("shocks", shocks, _MOST_COLUMNS):
        if size > most:
            raise InputError(f"{size} {name} are too many to read; expected {name}= with at most {most} of them")


def grid(
    values: Floats,
    ends: tuple[Floats, Floats, float] | None,
    index: Any,
    series: Sequence[Any],
    shocks: Sequence[Any],
    shares: bool,
    ax: Panels | None,
) -> Figure:
    """`values` is (horizons, series, shocks), as are the lower and upper `ends`, which come with their level."""
    figure, axes = panels(ax, len(series), len(shocks), sharex=True)
    for each, (i, j) in zip(axes, np.ndindex(len(series), len(shocks)), strict=True):
        each.axhline(0, color=DATA, linewidth=0.6)
        if ends is not None:
            label = f"{100 * ends[2]:g}% band"
            each.fill_between(index, ends[0][:, i, j], ends[1][:, i, j], color=LINE, alpha=0.22, lw=0, label=label)
        each.plot(index, values[:, i, j], color=LINE, linewidth=1.2, marker="." if len(index) == 1 else None)
        each.locator_params(axis="x", integer=True)
        each.margins(x=0.01)
        if shares:
            each.set_ylim(-0.02, 1.02)
        if i == 0:
            each.set_title(text(f"share of {shocks[j]}" if shares else f"shock to {shocks[j]}"), fontsize="medium")
        if j == 0:
            each.set_ylabel(text(series[i]))
        if i == len(series) - 1:
            each.set_xlabel(index.name)
    return figure


def stacked(shares: Floats, index: Any, series: Sequence[Any], shocks: Sequence[Any], ax: Panels | None) -> Figure:
    """If there are more shocks than colours, those with the least shares are drawn as one."""
    require_few(len(series), 1)
    labels = [text(shock) for shock in shocks]
    if len(labels) > len(COLOURS):
        kept = np.sort(np.argsort(-shares.max(axis=(0, 1)), kind="stable")[: len(COLOURS) - 1])
        others = np.delete(shares, kept, axis=2).sum(axis=2)
        shares, labels = np.dstack([shares[:, :, kept], others]), [*(labels[j] for j in kept), "others"]
    figure, axes = panels(ax, len(series), sharex=True)
    below = shares.cumsum(axis=2) - shares
    for i, each in enumerate(axes):
        for j, label in enumerate(labels):
            each.bar(index, shares[:, i, j], 0.9, below[:, i, j], color=COLOURS[j], label=label)
        each.set(ylim=(0, 1), ylabel=text(series[i]))
        each.locator_params(axis="x", integer=True)
        each.margins(x=0.01)
    axes[0].legend(frameon=False, fontsize="small", ncols=len(labels), loc="lower right", bbox_to_anchor=(1, 0.98))
    axes[-1].set_xlabel(index.name)
    return figure

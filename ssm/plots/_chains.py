"""Traces and densities of Markov chains."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from ssm._core.checks import choice
from ssm._core.errors import InputError
from ssm._core.types import Figure, Panels
from ssm.plots._canvas import COLOURS, legend, panels, text
from ssm_kernels.compile import Floats

_BINS, _POINTS = 400, 2000


@runtime_checkable
class Chains(Protocol):
    """What the plot needs of a `Posterior`."""

    @property
    def draws(self) -> dict[str, Floats]: ...

    @property
    def ambiguous(self) -> tuple[str, ...]: ...


def chains(posterior: Chains, names: Sequence[str] | None = None, *, ax: Panels | None = None) -> Figure:
    """A row for each parameter, or each in `names`: its trace and its density, chain by chain."""
    if not isinstance(posterior, Chains):
        raise InputError(f"posterior is a {type(posterior).__name__}; expected the result of model.sample()")
    draws = posterior.draws
    asked = [names] if isinstance(names, str) else names or draws
    names = [choice("names", name, draws) for name in asked]
    figure, axes = panels(ax, len(names), 2)
    for name, trace, density in zip(names, axes[::2], axes[1::2], strict=True):
        values = draws[name]
        shown = np.arange(0, values.shape[1], -(-values.shape[1] // _POINTS))
        x, heights = _densities(values, name in posterior.ambiguous)
        for i, chain in enumerate(values):
            colour = COLOURS[i % len(COLOURS)]
            style = {"marker": ".", "markersize": 1, "linestyle": ""} if name in posterior.ambiguous else {}
            trace.plot(shown, chain[shown], color=colour, linewidth=0.4, alpha=0.6, **style)
            density.plot(x, heights[i], color=colour, linewidth=1.1, label=f"chain {i + 1}")
        trace.set_ylabel(text(name))
        trace.margins(x=0.01)
        density.set(xlabel=text(name), ylabel="density", yticks=[], ylim=(0, None))
        density.locator_params(axis="x", nbins=5)
    axes[-2].set_xlabel("draw")
    if 1 < len(values) <= len(COLOURS):
        legend(axes[1])
    return figure


def _densities(values: Floats, mirrored: bool) -> tuple[Floats, Floats]:
    """Histograms smoothed by a normal kernel, reflected at the ends so that a mode on a bound stays there."""
    counts, edges = np.histogram(values, _BINS, tuple(np.quantile(values, [0.001, 0.999])))
    step, sizes = edges[1] - edges[0], np.abs(values) if mirrored else values
    spread = min(sizes.std(), np.subtract(*np.quantile(sizes, [0.75, 0.25])) / 1.34)
    width = np.clip(0.9 * spread * values.shape[1] ** -0.2 / step, 1, _BINS / 8)  # Silverman's rule, in bins.
    radius = int(4 * width)
    bell = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    heights = []
    for chain in values:
        counts = np.pad(np.histogram(chain, edges)[0], radius, "symmetric")
        heights.append(np.convolve(counts, bell / bell.sum(), "valid") / (len(chain) * step))
    return edges[:-1] + step / 2, np.array(heights)

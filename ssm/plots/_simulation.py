"""How well a simulation went."""

import numpy as np

from ssm._core.checks import count
from ssm._core.errors import InputError
from ssm._core.types import Figure, Panels
from ssm._engines.importance.engine import ImportanceResult
from ssm._engines.particle.engine import ParticleResult
from ssm.plots._canvas import ALERT, COLOURS, LINE, caption, label_time, legend, panels, text, times
from ssm.plots._choose import chosen, required


def ess(result: ParticleResult, *, ax: Panels | None = None, label: str | None = None) -> Figure:
    """A particle filter's effective sample size at each time. Draw several on one `ax`, each with a `label`."""
    required("result", result, ParticleResult, "the result of particle_filter")
    figure, (ax,) = panels(ax)
    index = getattr(result.ess, "index", None)
    ax.plot(
        times(index, len(result.ess)),
        np.asarray(result.ess),
        color=COLOURS[len(ax.lines) % len(COLOURS)],
        linewidth=0.9,
        label=None if label is None else caption(label),
    )
    ax.set(ylabel="effective sample size", ylim=(0, max(1.03 * result.particles, ax.get_ylim()[1])))
    label_time(ax, index)
    if label:
        legend(ax)
    return figure


def particle_paths(
    result: ParticleResult, *, ax: Panels | None = None, state: int | str = 0, most: int = 200
) -> Figure:
    """The lines of ancestors of up to `most` of the last particles, and the filtered mean, for one state, by
    name or position."""
    required("result", result, ParticleResult, "the result of particle_filter")
    if result.paths is None:
        raise InputError("result has no paths; expected particle_filter(..., paths=True)")
    names = list(result.filtered.names or ["state"])
    j, stride = chosen("state", [state], names)[0], -(-len(result.paths) // count("most", most))
    figure, (ax,) = panels(ax)
    index, lines = getattr(result.ess, "index", None), result.paths[::stride, :, j]
    x = times(index, lines.shape[1])
    ax.plot(x, lines.T, color=LINE, linewidth=0.7, alpha=0.35 if len(lines) > 30 else 0.7)[0].set_label(
        "lines of ancestors"
    )
    ax.plot(x, result.filtered.values[:, j], color=ALERT, linewidth=1.2, label="filtered mean")
    ax.set_ylabel(text(names[j]))
    label_time(ax, index)
    legend(ax)
    return figure


def weights(result: ImportanceResult, *, ax: Panels | None = None) -> Figure:
    """Two panels: a histogram of the log weights, and how much of the weight the heaviest draws carry."""
    required("result", result, ImportanceResult, "the result of importance_sample")
    figure, (left, right) = panels(ax, 1, 2)
    logs = np.sort(result.log_weights[np.isfinite(result.log_weights)])[::-1]
    share = np.exp(logs - logs[0]).cumsum()
    left.hist(logs - logs[0] - np.log(share[-1] / result.draws), bins=50, color=LINE, alpha=0.45)
    left.set(xlabel="log of weight / mean weight", ylabel="draws")
    rank = np.arange(1, len(logs) + 1)
    right.semilogx(rank, share / share[-1], color=LINE, label="these weights")
    right.semilogx(rank, rank / result.draws, color=ALERT, linestyle=":", label="equal weights")
    right.set(xlabel="heaviest draws", ylabel="share of the weight", ylim=(0, 1.02))
    left.set_title(f"ESS {result.ess:,.0f} of {result.draws:,}; tail index {result.tail_index:.2f}", fontsize="medium")
    legend(right)
    return figure

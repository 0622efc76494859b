"""A profile likelihood."""

import numpy as np

from ssm._core.types import Figure, Panels
from ssm._inference.profile import ProfileHandle, curve_of
from ssm.plots._canvas import ALERT, DATA, LINE, legend, panels, text

_LONG = 200  # A curve this many times wider than the stretch in which it changes gets a logarithmic axis.


def profile(profile: ProfileHandle, *, ax: Panels | None = None) -> Figure:
    """The points of a profile likelihood and the curve through them, with the cutoff, the interval and the fit."""
    curve = curve_of(profile)
    ridge, level = curve.ridge, curve.level
    estimate, cutoff, (x, line) = ridge.estimate[ridge.name], curve.cutoff(level), curve.line()
    values, loglik, errors = np.array([(each.value, each.loglik, each.loglik_se) for each in curve.points()]).T
    shown = np.isfinite(loglik)
    if len(x):
        margin = 1e-9 * (x[-1] - x[0])
        shown &= (x[0] - margin <= values) & (values <= x[-1] + margin)
    figure, (ax,) = panels(ax)
    ax.plot(x, line, color=LINE, linewidth=1.2)
    ax.errorbar(values[shown], loglik[shown], errors[shown], fmt=".", color=LINE, elinewidth=0.6, label="profile")
    ax.plot(estimate, curve.loglik, "o", color=ALERT, markersize=5, label="fit")
    if len(x) and np.isfinite(cutoff):
        ax.axhline(cutoff, color=DATA, linewidth=0.8, linestyle="--", label="cutoff")
        ends = np.clip([curve.end(side, level).value for side in (-1, 1)], x[0], x[-1])
        if not np.isnan(ends).any():
            ax.axvspan(*ends, color=LINE, alpha=0.12, linewidth=0, label=f"{100 * level:g}% interval")
        if np.ptp(x) > _LONG * (size := max(abs(estimate), ridge.step)):
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(size)))
        if curve.values is None:
            depth = line.max() - cutoff
            ax.set_ylim(bottom=max(ax.get_ylim()[0], min(cutoff, curve.loglik) - 1.5 * depth))
            ax.set_ylim(top=max(line.max(), (loglik + errors)[shown].max(), curve.loglik) + 0.15 * depth)
    ax.set(xlabel=text(ridge.name), ylabel="log-likelihood")
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax)
    return figure

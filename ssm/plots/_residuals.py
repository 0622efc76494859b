"""Plots of diagnostics. Each takes a fit, or the result of `ssm.diagnose`."""

from typing import Any

import numpy as np

from ssm._core.errors import InputError
from ssm._core.types import Figure, Panels
from ssm._diagnostics.report import Diagnostics, diagnose
from ssm._diagnostics.statistics import autocorrelations
from ssm._inference.fitted import FitHandle
from ssm.plots._canvas import ALERT, DATA, LINE, label_time, legend, panels, text, times
from ssm.plots._choose import Choice, chosen, note_the_rest, required, some_series

_GUIDE: dict[str, Any] = {"color": DATA, "linewidth": 0.8, "linestyle": "--"}


def residuals(fit: FitHandle | Diagnostics, *, series: Choice = 0, ax: Panels | None = None) -> Figure:
    """Four panels on the standardised innovations of one series: their path, histogram, QQ plot and correlogram."""
    from scipy.special import ndtri

    report = _report(fit)
    which = chosen("series", series, report.series)
    if len(which) > 1:
        raise InputError(f"series is {series!r}; expected the name or position of one")
    e = np.asarray(report.innovations)[:, which[0]]
    ordered = np.sort(e[~np.isnan(e)])
    n = len(ordered)
    figure, (over_time, histogram, quantiles, correlogram) = panels(ax, 2, 2)

    _trace(over_time, times(report.index, len(e)), e)
    label_time(over_time, report.index)
    over_time.set_title(f"Standardised innovations of {text(report.series[which[0]])}", fontsize="medium")

    grid = np.linspace(min(ordered[0], -3.5), max(ordered[-1], 3.5), 400)
    histogram.hist(ordered, bins=min(round(n**0.5) + 2, 60), density=True, color=LINE, alpha=0.45)
    histogram.plot(grid, np.exp(-grid * grid / 2) / np.sqrt(2 * np.pi), **_GUIDE)
    histogram.set_title("Histogram and the N(0, 1) density", fontsize="medium")

    quantiles.plot(ndtri((np.arange(n) + 0.5) / n), ordered, ".", color=LINE, markersize=3.5)
    quantiles.axline((0, 0), slope=1, **_GUIDE)
    quantiles.set_xlabel("normal quantile")
    quantiles.set_title("QQ plot", fontsize="medium")

    correlogram.bar(np.arange(1, report.lags + 1), autocorrelations(e, report.lags)[0], width=0.5, color=LINE)
    correlogram.axhline(0, color=DATA, linewidth=0.6)
    for sign in -1, 1:
        correlogram.axhline(sign * ndtri(0.5 + report.level / 2) / np.sqrt(n), **_GUIDE)
    correlogram.locator_params(axis="x", integer=True)
    correlogram.set_xlabel("lag")
    correlogram.set_title(f"Correlogram, with a {100 * report.level:g}% band", fontsize="medium")
    return figure


def auxiliary(fit: FitHandle | Diagnostics, *, names: Choice | None = None, ax: Panels | None = None) -> Figure:
    """Auxiliary residuals with the flagged ones marked: one panel a series and a shock, or for each of `names`."""
    report = _report(fit)
    values, p = np.hstack([report.obs_residuals, report.state_residuals]), len(report.series)
    labels, x = [*report.series, *report.shocks], times(report.index, len(values))
    shown = chosen("names", names, labels)
    figure, axes = panels(ax, len(shown), sharex=True)
    for j, each in zip(shown, axes, strict=True):
        _trace(each, x, values[:, j])
        for sign in -1, 1:
            each.axhline(sign * report.threshold, **_GUIDE)
        found = [flag.value for flag in (report.outliers if j < p else report.breaks) if flag.name == labels[j]]
        marked = np.isin(values[:, j], found)
        each.plot(x[marked], values[marked, j], "o", color=ALERT, markersize=4.5)
        each.set_title(f"{'Outliers' if j < p else 'Breaks'} in {text(labels[j])}", fontsize="medium")
        each.set_ylabel("t statistic")
    label_time(axes, report.index)
    return figure


def cusum(fit: FitHandle | Diagnostics, *, series: Choice | None = None, ax: Panels | None = None) -> Figure:
    """The running sum of the standardised innovations, in its band: one panel a series, or for each of `series`."""
    report = _report(fit)
    sums, bands = np.asarray(report.cusum), np.asarray(report.cusum_band)
    shown = some_series(series, report.series, ax)
    figure, axes = panels(ax, len(shown), sharex=True)
    note_the_rest(axes[0], series, len(shown), len(report.series))
    for i, each in zip(shown, axes, strict=True):
        seen = ~np.isnan(sums[:, i])
        x = times(report.index, len(sums))[seen]
        each.axhline(0, color=DATA, linewidth=0.6)
        each.plot(x, sums[seen, i], color=LINE, linewidth=1.2, label="CUSUM")
        each.plot(x, bands[seen, i], label=f"{100 * report.level:g}% band", **_GUIDE)
        each.plot(x, -bands[seen, i], **_GUIDE)
        each.set_ylabel(text(report.series[i]))
    label_time(axes, report.index)
    legend(axes[0])
    return figure


def _report(fit: Any) -> Diagnostics:
    if isinstance(fit, Diagnostics):
        return fit
    required("fit", fit, FitHandle, "a Fit, or the result of ssm.diagnose")
    return diagnose(fit)


def _trace(ax: Any, x: Any, values: Any) -> None:
    """A line around zero. A value between two gaps would not show without its dot."""
    seen = np.pad(~np.isnan(values), 1)
    ax.plot(x, values, ".-", color=LINE, linewidth=0.9, markersize=3, markevery=seen[1:-1] & ~seen[:-2] & ~seen[2:])
    ax.axhline(0, color=DATA, linewidth=0.6)

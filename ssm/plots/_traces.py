"""The course of iterated filtering, or of EM."""

import numpy as np

from ssm._core.errors import InputError
from ssm._core.types import Figure, Panels
from ssm._inference.fitted import FitHandle, fitted_of
from ssm._inference.likelihood.if2 import Iterated
from ssm.plots._canvas import COLOURS, legend, panels, text
from ssm_kernels.compile import Floats

_DECADES = 1.5  # Values that span more are shown on a log scale.


def _ascent(logliks: Floats, ax: Panels | None) -> Figure:
    figure, (each,) = panels(ax, 1)
    each.plot(logliks, color=COLOURS[0], marker=".", linewidth=1)
    each.set(xlabel="step", ylabel="log-likelihood")
    each.locator_params(axis="x", integer=True)
    return figure


def trace(fit: FitHandle, *, ax: Panels | None = None) -> Figure:
    """For a fit by iterated filtering: the log-likelihood and each free parameter by iteration, start by start.

    The lines should meet at the dashed estimate. Their log-likelihood is that of wandering parameters, so a little low.
    For a fit by EM: the log-likelihood by step.
    """
    fitted = fitted_of(fit)
    if len(fitted.found.trace):
        return _ascent(np.array(fitted.found.trace), ax)
    if not isinstance(method := fitted.method, Iterated) or method.traces is None:
        raise InputError(
            f"the fit, by {method.label}, has no trace; expected one by method='if2' or 'em', with a free parameter"
        )
    names, values, logliks = method.traces
    figure, axes = panels(ax, 1 + len(names), sharex=True)
    for i, (path, loglik) in enumerate(zip(values, logliks, strict=True)):
        style = {"color": COLOURS[i % len(COLOURS)], "linewidth": 1}
        axes[0].plot(np.arange(1, len(path)), loglik, label=f"start {i + 1}", **style)
        for each, column in zip(axes[1:], path.T, strict=True):
            each.plot(column, **style)
    estimates = fitted.report.loglik, *(fitted.params[name] for name in names)
    for each, name, estimate in zip(axes, ("log-likelihood", *names), estimates, strict=True):
        each.axhline(estimate, color="black", linestyle="--", linewidth=0.8)
        each.set_ylabel(text(name))
        each.margins(x=0.01)
    for each, column in zip(axes[1:], np.concatenate(values).T, strict=True):
        if column.min() > 0 and np.log10(column.max() / column.min()) > _DECADES:
            each.set_yscale("log")

    # The first passes, and lost starts, may lie thousands lower. They run off the panel rather than flatten it.
    top, best = float(np.concatenate([estimates[:1], *logliks]).max()), max(logliks, key=lambda loglik: loglik[-1])
    depth = max(3 * (top - float(np.median(best))), 5)
    axes[0].set_ylim(top - depth, top + 0.08 * depth)
    axes[-1].set_xlabel("iteration")
    if 1 < len(values) <= len(COLOURS):
        legend(axes[0])
    return figure

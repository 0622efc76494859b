"""The figures of a fit, and a fit as text."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ssm._core.boxcox import BoxCox
from ssm._core.checks import label_text
from ssm._core.observations import Observations
from ssm._core.parameters import Params
from ssm._inference.likelihood.method import Method
from ssm._inference.tables import Table, as_text
from ssm_kernels.compile import Floats

CONSTANT_WARNING = (
    "y is constant, and this model cannot rest there without noise, so its estimates mean little. "
    "One with a mean or a level can, such as ARIMA(mean=True)"
)


class Report(NamedTuple):
    """As `Fit` shows them, and as a file holds them."""

    loglik: float
    loglik_se: float
    aic: float
    bic: float
    nobs: int
    converged: bool
    message: str
    method: str
    stderr: Params
    at_bound: tuple[str, ...]
    fixed: tuple[str, ...]


def summarise(
    method: Method,
    params: Params,
    report: Report,
    coefficients: Mapping[str, Sequence[float]],
    notes: Sequence[str],
    tables: Mapping[str, Table],
) -> str:
    entries = {name for matrix in method.blueprint.matrices for name in matrix.names}
    single = {name: value for name, value in params.items() if name not in entries}
    data, width = method.data, max([11 if coefficients else 9, *map(len, single), *map(len, coefficients)])
    span = "" if data.index is None else f", {label_text(data.index[0])} to {label_text(data.index[-1])}"
    missing = f" ({data.values.size - report.nobs:,} missing)" if report.nobs < data.values.size else ""
    if given := np.count_nonzero(~np.isnan(data.values)) - method.terms(params):
        gaps = data.values.size - report.nobs - given
        missing = f" after the first {given:,}" + (f" ({gaps:,} missing)" if gaps else "")
    error = f" (Monte Carlo error {report.loglik_se:.2g})" if report.loglik_se else ""
    lines = [repr(method.model), f"Fitted by {method.label}", f"{report.nobs:,} observations{missing}{span}"]
    if single or not tables:
        lines += ["", f"{'parameter':<{width}}  {'estimate':>12}  {'std. error':>12}"]
    for name, value in single.items():
        remark = "fixed" if name in report.fixed else "at its bound" if name in report.at_bound else ""
        sd = report.stderr.get(name)  # A large fit has none until they are asked for.
        spread = "" if sd is None else "undetermined" if math.isinf(sd) else f"{sd:.4g}"
        lines.append(f"{name:<{width}}  {value:>12.6g}  {remark or spread:>12}")
    if coefficients:
        lines += ["", "coefficient"]
        lines += [f"{name:<{width}}  {value:>12.6g}  {sd:>12.4g}" for name, (value, sd) in coefficients.items()]
    if tables:
        lines += ["", "Standard errors are in brackets."] if report.stderr else []
        lines += as_text(tables)
        if edge := [name for name in report.at_bound if name in entries]:
            notes = [*notes, f"At a bound, or at the edge of the matrix's constraint: {some_of(edge)}."]
    lines += ["", f"log-likelihood {report.loglik:.3f}{error}", f"AIC {report.aic:.2f}   BIC {report.bic:.2f}", ""]
    return "\n".join(lines + [textwrap.fill(note, 100) for note in notes])


def transform_note(transform: BoxCox, lambda_note: str) -> str:
    return (
        f"The model is of {transform.formula}, and so are its parameters, states and residuals. The log-likelihood, "
        f"AIC and BIC are of y itself, as are forecasts, which are {transform.point}s. {lambda_note}"
    )


def some_of(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def search_report(report: Report, gradient: Params, peaks: Sequence[float], covariance_kind: str) -> str:
    if len(report.fixed) == len(report.stderr):
        return "Nothing was estimated: every parameter is fixed."
    if report.loglik == math.inf and not any(0 < error < math.inf for error in report.stderr.values()):
        return "The fit is exact, and needed no search."
    scaled = (abs(slope) * report.stderr[name] for name, slope in gradient.items())
    steepest = max(filter(math.isfinite, scaled), default=0)
    verdict = "Converged" if report.converged else "Not converged"
    text = f"{verdict}: the largest gradient is {steepest:.1g} per standard error."
    if len(peaks) > 1:
        text += f" {sum(peak > max(peaks) - 0.01 for peak in peaks)} of {len(peaks)} starts reached this maximum."
    return f"{text} Standard errors: {covariance_kind}."


def response_report(report: Report) -> str:
    if not report.converged:
        return "Not converged."
    return (
        "Converged: a cubic fitted to the likelihoods of filters around the estimate peaks there. The standard errors "
        "are from its curvature, and include the Monte Carlo error of the estimate."
    )


def is_constant(y: Floats) -> bool:
    return np.fmin.reduce(y).tolist() == np.fmax.reduce(y).tolist()


def exact_fit_warning(data: Observations, series: Sequence[int]) -> str:
    values, width = data.values[:, list(series)], data.values.shape[1]
    subject = "y"
    if len(series) < width:
        subject = ", ".join(f"y[{(data.names or range(width))[i]!r}]" for i in series)
    if is_constant(values):
        cause = f"there is no noise in {subject}: it is constant"
    else:
        cause = f"there is no noise in {subject}: it follows the model exactly"
    return f"{cause}. So its variances are zero, its intervals have no width, and the log-likelihood is infinite"

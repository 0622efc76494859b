"""A fit as text."""

import math
import textwrap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ssm._api.fit import Fit


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str.__str__(self)


def summarise(fit: "Fit") -> Summary:
    data, width = (
        fit._method.data,
        max([9, *map(len, fit.params), *map(len, fit._coefficients), 11 * bool(fit._coefficients)]),
    )
    span = "" if data.index is None else f", {_label(data.index[0])} to {_label(data.index[-1])}"
    missing = f" ({data.values.size - fit.nobs:,} missing)" if fit.nobs < data.values.size else ""
    error = f" (Monte Carlo error {fit.loglik_se:.2g})" if fit.loglik_se else ""
    lines = [
        f"{fit.model!r}",
        f"Fitted by {fit._method.label}",
        f"{fit.nobs:,} observations{missing}{span}",
        "",
        f"{'parameter':<{width}}  {'estimate':>12}  {'std. error':>12}",
    ]
    for name, value in fit.params.items():
        remark = "fixed" if name in fit.fixed else "at its bound" if name in fit.at_bound else ""
        spread = "undetermined" if math.isinf(fit.stderr[name]) else f"{fit.stderr[name]:.4g}"
        lines.append(f"{name:<{width}}  {value:>12.6g}  {remark or spread:>12}")
    if fit._coefficients:
        lines += ["", "coefficient"]
        lines += [
            f"{name:<{width}}  {value:>12.6g}  {spread:>12.4g}" for name, (value, spread) in fit._coefficients.items()
        ]
    lines += ["", f"log-likelihood {fit.loglik:.3f}{error}", f"AIC {fit.aic:.2f}   BIC {fit.bic:.2f}", ""]
    notes = [_search_report(fit), *fit._method.notes, *(f"Warning: {doubt}." for doubt in fit._doubts)]
    return Summary("\n".join(lines + [textwrap.fill(note, 100) for note in notes]))


def _search_report(fit: "Fit") -> str:
    if len(fit.fixed) == len(fit.params):
        return "Nothing was estimated: every parameter is fixed."
    stderr, peaks = fit.stderr, fit._optimum.peaks
    steepest = max(
        [abs(slope) * stderr[name] for name, slope in fit.gradient.items() if math.isfinite(stderr[name])], default=0
    )
    verdict = "Converged" if fit.converged else "Not converged"
    report = f"{verdict}: the largest gradient is {steepest:.1g} per standard error."
    if len(peaks) > 1:
        report += f" {sum(peak > max(peaks) - 0.01 for peak in peaks)} of {len(peaks)} starts reached this maximum."
    return f"{report} Standard errors: {fit._kind}."


def _label(label: object) -> str:
    return str(label).removesuffix(" 00:00:00")

"""A posterior as text, and the reasons to doubt it."""

import textwrap
from collections.abc import Mapping, Sequence

from ssm._core.results import Summary
from ssm._inference.bayes.chain import Sampler
from ssm._inference.bayes.diagnostics import COLUMNS

Rows = Mapping[str, Mapping[str, float]]
_MOST_R_HAT, _LEAST_ESS = 1.01, 100  # The second is for each chain.
_FORMATS = {"mcse": ".2g", "ess_bulk": ",.0f", "ess_tail": ",.0f", "r_hat": ".3f"}


def poor_mixing(rows: Rows, chains: int) -> str:
    least = _LEAST_ESS * chains
    apart = [f"{name} ({row['r_hat']:.3f})" for name, row in rows.items() if not row["r_hat"] <= _MOST_R_HAT]
    sizes = {name: min(row["ess_bulk"], row["ess_tail"]) for name, row in rows.items()}
    few = [f"{name} ({size:.0f})" for name, size in sizes.items() if not size >= least]
    faults = []
    if apart:
        faults.append(f"R-hat is above {_MOST_R_HAT} for {', '.join(apart)}")
    if few:
        faults.append(f"the effective sample size is below {least} for {', '.join(few)}")
    if not faults:
        return ""
    return f"the chains have not mixed well: {', and '.join(faults)}. Use more draws or a longer warmup"


def collapse(sampler: Sampler, rows: Rows) -> str:
    """A variance of data that the model fits exactly has a likelihood without limit at 0."""
    fallen = [
        prior.name
        for prior, centre in zip(sampler.target.priors, sampler.centre, strict=True)
        if rows[prior.name]["97.5%"] - prior.lower < 1e-20 * (centre - prior.lower)
    ]
    doubt = f"the draws of {', '.join(fallen)} have fallen onto their bound, so the posterior may be improper"
    return f"{doubt}: does the model fit y exactly?" if fallen else ""


def ambiguity(names: Sequence[str]) -> str:
    return (
        f"the sign of {', '.join(names)} is not identified: the likelihood is the same with it reversed, so the "
        f"posterior has mirrored modes and the draws visit them all. Read the row |{names[0]}|, or choose a sign "
        "with a prior such as stats.halfnorm"
    )


def summarise(sampler: Sampler, rows: Rows, run: str, doubts: Sequence[str]) -> Summary:
    target, width = sampler.target, max(9, *map(len, rows))
    lines = [repr(target.model), f"Sampled by {sampler.label}", run, ""]
    lines.append(f"{'parameter':<{width}}" + "".join(f" {column:>10}" for column in COLUMNS))
    for name, row in rows.items():
        cells = (format(row[column], _FORMATS.get(column, ".4g")) for column in COLUMNS)
        lines.append(f"{name:<{width}}" + "".join(f" {cell:>10}" for cell in cells))
    lines.append("")
    for prior in target.priors:
        cut = f" from {prior.lower:g} to {prior.upper:g}" if prior.cut else ""
        lines.append(f"{prior.name:<{width}} ~ {prior}{cut}{' (default)' if prior.name in target.defaulted else ''}")
    lines += [f"{name:<{width}} = {value:g} (fixed)" for name, value in target.fixed.items()]
    notes = [*sampler.notes, *(f"Warning: {doubt}." for doubt in doubts)]
    if notes:
        lines += ["", *(textwrap.fill(note, 100) for note in notes)]
    return Summary("\n".join(lines))

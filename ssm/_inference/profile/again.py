"""A loaded fit, given its data again."""

import math
from typing import Any

from ssm._core.errors import InputError, held_warnings
from ssm._core.terms import split_terms, with_terms
from ssm._inference.blueprint import checked_data
from ssm._inference.fitted import Fitted, Loaded, estimate
from ssm._inference.likelihood.method import Case
from ssm._inference.likelihood.simulated import AtLeast
from ssm._inference.live.fixed import Fixed
from ssm._inference.transformed import transformed


def with_data(fitted: Fitted, y: Any, exog: Any) -> Fitted:
    """One that has its data is returned as it is. A loaded one is fitted again, from its own estimates."""
    if not isinstance(fitted, Loaded):
        if y is not None or exog is not None:
            raise InputError("y or exog was given for a fit that has its own; expected them only for a loaded fit")
        return fitted
    if isinstance(fitted.model, Fixed):
        raise InputError("the file holds only the fitted system; expected ssm.load(path, model=) with the model")
    if y is None:
        raise InputError("this needs the data, which a saved fit does not hold; expected it as y=, with any exog=")
    if (own := fitted.tail.inputs.exog) is not None and own.generated is not None:
        exog = with_terms(split_terms(exog)[1], own.generated.terms)
    (data, inputs), saved, asked = checked_data(y, exog), fitted.report, fitted.tail.method
    if inputs.exog_names != fitted.tail.inputs.exog_names:
        had = ", ".join(fitted.tail.inputs.exog_names) or "none"
        raise InputError(f"exog has {', '.join(inputs.exog_names) or 'no columns'}; expected those of the fit: {had}")
    if asked.draws is not None:
        asked = asked._replace(draws=AtLeast(asked.draws))
    case = transformed(Case(fitted.model, fitted.model.blueprint(inputs), data, inputs), fitted.transform)
    fixed = {name: fitted.params[name] for name in saved.fixed}
    with held_warnings():
        there = estimate(case, None, fitted.params, asked, None).report
        error = math.hypot(saved.loglik_se, there.loglik_se)
        if there.nobs != saved.nobs or not abs(there.loglik - saved.loglik) < 1e-3 + 5 * error:
            raise InputError(
                f"y has {there.nobs:,} values and log-likelihood {there.loglik:.3f} at the estimates; expected the "
                f"data of the fit, with {saved.nobs:,} and {saved.loglik:.3f}"
            )
        return estimate(case, fitted.params, fixed, asked, fitted.covariance_kind, bounds=fitted.bounds)

"""The one-step forecasts of a backtest, from one fit until the next."""

from collections.abc import Iterable

import numpy as np

from ssm._core.errors import InputError
from ssm._core.estimate import Estimate, undetermined_at
from ssm._core.on_demand import estimate_of
from ssm._core.parameters import Params
from ssm._core.switching import SwitchingSystem
from ssm._core.systems import System, linear
from ssm._engines.approximate import engine as approximate
from ssm._engines.kalman import engine as kalman
from ssm._engines.kalman import lean
from ssm._engines.kalman.outcome import Moments
from ssm._engines.outlook.laws import CANNOT_DRAW, Empirical, Normal, Prediction, together
from ssm._engines.outlook.nodes import Rule
from ssm._engines.outlook.one_step import Stretch, by_grid, stretches, suits_grid
from ssm._engines.outlook.regimes import mixture_of
from ssm._engines.outlook.restored import Restored
from ssm._engines.switching.engine import predictive
from ssm._engines.switching.forward import run
from ssm._engines.switching.mixtures import Margins
from ssm._inference.gaps import require_harmless_gaps, undetermined
from ssm._inference.likelihood.approximate import Approximate
from ssm._inference.likelihood.method import Asked, Case, choose_method
from ssm._inference.likelihood.quasi import Quasi
from ssm_kernels.compile import Floats


def has_one_pass(system: System, method: object) -> bool:
    """Whether one run of a filter gives all the forecasts until the next fit."""
    return (
        system.gaussian or isinstance(system, SwitchingSystem) or isinstance(method, Approximate) or suits_grid(system)
    )


def in_one_pass(case: Case, name: str, params: Params, rows: slice, rng: np.random.Generator) -> Prediction:
    """`name` is that of the fit's method."""
    require_harmless_gaps(case.model, case.inputs, params)
    method, y = choose_method(case, params, Asked(name)), case.data.values
    system = method.system(params)
    if isinstance(method, Approximate):
        found = _normal(*(array[rows] for array in approximate.response(method.kalman(params), y)))
    elif isinstance(system, SwitchingSystem):
        found = _by_regimes(system, y, rows)
    elif system.gaussian:
        response = estimate_of(lean.filter_(linear(system).matrices, y, rows.start).response, None, None)
        found = _normal(response.values[: rows.stop - rows.start], response.cov[: rows.stop - rows.start])
    elif isinstance(method, Quasi):
        state = kalman.filter_(*method.linear(params), first=rows.start).predicted
        found = _mixed(stretches(linear(system), rows.start, Rule.normal(state)), rng)
    else:
        found = _mixed(by_grid(linear(system), y, rows.start), rng)
    unknown = undetermined(case.model, case.inputs, params)
    if unknown is not None:
        found = found._replace(forecast=undetermined_at(found.forecast, unknown.signals[rows]))
    if (transform := case.inputs.transform) is None:
        return found
    return Prediction(transform.restored(found.forecast), Restored(found.law, transform))


def _normal(mean: Floats, cov: Floats) -> Prediction:
    return Prediction(Estimate(mean, cov), Normal(mean, np.einsum("tii->ti", cov)))


def _by_regimes(system: SwitchingSystem, y: Floats, rows: slice) -> Prediction:
    out, p = run(system, y, keep=True), system.series
    law, both = mixture_of(Margins(*(array[rows] for array in predictive(out)))), out.record.predicted
    forecast = Estimate(both.mean[rows, 0, :p].copy(), both.cov[rows, 0, :p, :p], None, None, law)
    return Prediction(undetermined_at(forecast, out.unknown[rows, :p]), law)


def _mixed(times: Iterable[Stretch], rng: np.random.Generator) -> Prediction:
    parts = []
    for _, system, nodes in times:
        assert system.family is not None
        if (law := nodes.law(system.family, rng)) is None:
            raise InputError(CANNOT_DRAW)
        if (moments := nodes.moments(system.family)) is None:
            draws = (law if isinstance(law, Empirical) else nodes.drawn(system.family, rng)).draws
            moments = Moments.of(draws.transpose(1, 2, 0), np.full(len(draws), 1 / len(draws)))
        parts.append(Prediction(Estimate(*moments, None, None, law), law))
    return together(parts)

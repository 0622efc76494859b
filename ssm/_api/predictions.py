"""Forecasts from many origins with the parameters held: a fit's fitted values, and those of a backtest."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssm._core.checks import own_stream
from ssm._core.errors import InputError
from ssm._core.estimate import Estimate, undetermined_at
from ssm._core.matrices import diagonal
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.on_demand import estimate_of
from ssm._core.parameters import Params
from ssm._core.switching import SwitchingSystem
from ssm._core.systems import LinearSystem, System, linear
from ssm._core.types import Seed
from ssm._engines.approximate import engine as approximate
from ssm._engines.approximate.forward import Filter
from ssm._engines.kalman import engine as kalman
from ssm._engines.kalman import lean
from ssm._engines.kalman.outcome import Moments
from ssm._engines.outlook import horizons
from ssm._engines.outlook.laws import CANNOT_DRAW, Empirical, Normal, Prediction, together, unbounded
from ssm._engines.outlook.nodes import Rule
from ssm._engines.outlook.one_step import Stretch, rules, stretches, suits_grid
from ssm._engines.outlook.regimes import mixture_of
from ssm._engines.outlook.restored import Restored
from ssm._engines.particle.simulation import can_draw
from ssm._engines.switching.engine import predictive
from ssm._engines.switching.forward import run
from ssm._engines.switching.mixtures import Margins
from ssm._inference.fitted import Fitted
from ssm._inference.gaps import require_harmless_gaps, undetermined
from ssm._inference.likelihood.approximate import Approximate
from ssm._inference.likelihood.method import Asked, Case, Method, choose_method
from ssm._inference.likelihood.quasi import Quasi
from ssm_kernels.compile import Floats

_MOST_DRAWS, _FEWEST_DRAWS = 10_000, 1000  # Behind a forecast that has no exact form,
_KEPT = 2**24  # and behind all of them together.


class Request(NamedTuple):
    origins: range  # The forecasts from origin t are given the data before t.
    steps: int
    draws: int
    rng: np.random.Generator


def affordable_draws(forecasts: int) -> int:
    return max(min(_KEPT // forecasts, _MOST_DRAWS), _FEWEST_DRAWS)


def fitted_values(fitted: Fitted, seed: Seed) -> Estimate:
    method = fitted.method
    case, data = Case(method.model, method.blueprint, method.data, method.inputs), method.data
    request = Request(range(len(data.values)), 1, affordable_draws(data.values.size), own_stream(seed))
    forecast = together(in_one_pass(case, method.name, fitted.params, request), data.index, data.names).forecast
    unknown = unbounded(forecast)
    forecast.values[unknown] = np.nan
    return forecast


def in_one_pass(case: Case, name: str, params: Params, request: Request) -> list[Prediction]:
    """For each step, the forecasts from all the origins that leave room for it. `name` is that of the fit's method."""
    require_harmless_gaps(case.model, case.inputs, params)
    found = _by_engine(choose_method(case, params, Asked(name, seed=0)), params, request)
    unknown, transform = undetermined(case.model, case.inputs, params), case.inputs.transform
    for k, (forecast, law) in enumerate(found):
        if unknown is not None:
            forecast = undetermined_at(forecast, unknown.signals[request.origins.start + k :][: len(forecast.values)])
        if transform is not None:
            forecast, law = transform.restored(forecast), Restored(law, transform)
        found[k] = Prediction(forecast, law)
    return found


def _by_engine(method: Method, params: Params, request: Request) -> list[Prediction]:
    system, y = method.system(params), method.data.values
    if isinstance(method, Approximate):
        return _approximated(method.kalman(params), y, request)
    if isinstance(system, SwitchingSystem):
        return _by_regimes(system, y, request)
    if system.gaussian:
        return _by_kalman(method, params, request)
    if isinstance(method, Quasi):
        a, P = kalman.filter_(*method.linear(params), first=request.origins.start).predicted
        skip = int(np.isinf(P).sum())
        blocks = [(request.origins.start + skip, Rule.normal(Moments(a[skip:], P[skip:])))]
        return _by_rules(linear(system), y, blocks, request)
    if suits_grid(system):
        return _by_rules(linear(system), y, list(rules(linear(system), y, request.origins.start)), request)
    return _by_particles(system, y, request)


def _normal(mean: Floats, cov: Floats) -> Prediction:
    return Prediction(Estimate(mean, cov), Normal(mean, diagonal(cov)))


def _approximated(filter_: Filter, y: Floats, request: Request) -> list[Prediction]:
    origins, steps, _, _ = request
    if steps == 1:
        return [_normal(*(array[origins.start :] for array in approximate.response(filter_, y)))]
    return [_normal(*step) for step in horizons.by_step(list(approximate.responses_from(filter_, y, origins, steps)))]


def _by_kalman(method: Method, params: Params, request: Request) -> list[Prediction]:
    (origins, steps, _, _), y = request, method.data.values
    system = linear(method.system(params)).matrices
    if steps == 1:  # This needs none of the states' covariances, which may be large.
        response = estimate_of(lean.filter_(system, y, origins.start).response, None, None)
        return [_normal(response.values[: len(origins)], response.cov[: len(origins)])]
    if method.name != Quasi.name:
        return [_normal(*step) for step in horizons.normal_steps(system, y, origins, steps)]
    each = []
    for t in origins:  # The variances depend on the data, so each origin has a system of its own.
        case = Case(method.model, method.blueprint, replace(method.data, values=horizons.blanked(y, t)), method.inputs)
        system = linear(choose_method(case, params, method.settings).system(params)).matrices
        each.append(horizons.normal_from(system, y, t, steps))
    return [_normal(*step) for step in horizons.by_step(each)]


def _later_steps(outlooks: horizons.Outlooks, y: Floats, request: Request) -> list[Prediction]:
    """All but the first, for an engine that has that one exactly."""
    return [] if request.steps == 1 else horizons.drawn_steps(outlooks, y.shape, *request)[1:]


def _by_regimes(system: SwitchingSystem, y: Floats, request: Request) -> list[Prediction]:
    (origins, steps, _, _), p = request, system.series
    out, rows = run(system, y, keep=True), slice(origins.start, origins.stop)
    law, both = mixture_of(Margins(*(array[rows] for array in predictive(out)))), out.record.predicted
    forecast = Estimate(both.mean[rows, 0, :p].copy(), both.cov[rows, 0, :p, :p], None, None, law)
    first = Prediction(undetermined_at(forecast, out.unknown[rows, :p]), law)
    later = _later_steps(horizons.regime_outlooks(system, out, origins, steps), y, request)
    if out.unknown[rows].any():
        for k, step in enumerate(later):  # A state that is still diffuse leaves every later step in doubt.
            doubtful = np.broadcast_to(out.unknown[rows].any(axis=1, keepdims=True), (len(origins), p))
            later[k] = step._replace(forecast=undetermined_at(step.forecast, doubtful[: len(step.forecast.values)]))
    return [first, *later]


def _by_rules(system: LinearSystem, y: Floats, blocks: list[tuple[int, Rule]], request: Request) -> list[Prediction]:
    """From rules for the one predicted state, each with its first time. They begin once it is no longer diffuse."""
    (origins, steps, _, rng), p = request, y.shape[1]
    blocks = [(t, Rule(*(array[: origins.stop - t] for array in rule))) for t, rule in blocks if t < origins.stop]
    parts = _mixed((stretch for block in blocks for stretch in stretches(system, *block)), rng)
    if diffuse := len(origins) - sum(len(rule.points) for _, rule in blocks):
        parts.insert(0, _normal(np.full((diffuse, p), np.nan), np.tile(np.diag(np.full(p, np.inf)), (diffuse, 1, 1))))
    return [together(parts), *_later_steps(horizons.rule_outlooks(system, len(y), blocks, steps), y, request)]


def _mixed(times: Iterable[Stretch], rng: np.random.Generator) -> list[Prediction]:
    parts = []
    for _, system, nodes in times:
        assert system.family is not None
        if (law := nodes.law(system.family, rng)) is None:
            raise InputError(CANNOT_DRAW)
        if (moments := nodes.moments(system.family)) is None:
            draws = (law if isinstance(law, Empirical) else nodes.drawn(system.family, rng)).draws
            moments = Moments.of(draws.transpose(1, 2, 0), np.full(len(draws), 1 / len(draws)))
        parts.append(Prediction(Estimate(*moments, None, None, law), law))
    return parts


def _by_particles(system: System, y: Floats, request: Request) -> list[Prediction]:
    origins, steps, _, rng = request
    if not (can_draw(system) if isinstance(system, NonlinearSystem) else system.family and system.family.simulates):
        raise InputError(CANNOT_DRAW)
    found = horizons.drawn_steps(horizons.particle_outlooks(system, y, origins, steps, rng), y.shape, *request)
    if not system.diffuse.any():
        return found
    # Particles hold at one value what the data has not determined. A Gaussian twin shows what rests on that.
    twin = linear(system).matrices.window(0, len(y))._replace(H=np.eye(y.shape[1])[None])
    return [
        Prediction(undetermined_at(forecast, np.isinf(diagonal(cov))), law)
        for (forecast, law), (_, cov) in zip(found, horizons.normal_steps(twin, y, origins, steps), strict=True)
    ]

"""What each command does."""

import math
from argparse import Namespace
from typing import Any

import numpy as np

import ssm
from ssm._cli import data, many, output, setup, work
from ssm._core.errors import InputError
from ssm._inference.fitted import fitted_of
from ssm._inference.likelihood.method import Filtering


def _fitted(options: Namespace) -> tuple[ssm.Fit, Any, str]:
    output.check_paths(options)
    model = setup.model(options)
    series = data.one_series(options)
    output.say(series.note)
    result = work.fit(options, model, series)
    if options.save:
        result.save(options.save)
    return result, series.y, series.story


def _emit_paths(
    options: Namespace,
    result: ssm.Fit,
    story: str,
    title: str,
    paths: dict[str, ssm.Estimate],
    source: object,
    **more: Any,
) -> None:
    """`source` is the result behind the paths, which may have probabilities of regimes too."""
    frame = output.table(paths, options.level)
    if isinstance(source, ssm.RegimeFilter | ssm.RegimeSmooth | ssm.RegimeForecast):
        for j, column in enumerate(np.asarray(source.probabilities).T):
            frame[f"regime_{j}"] = column
    text = f"{result.summary()}\nData: {story}\n\n{title}, with {100 * options.level:g}% intervals\n"
    record = work.facts(result, story) | {"level": options.level, "table": frame.reset_index().to_dict("records")}
    output.emit(options, text + frame.to_string(float_format="{:.6g}".format), frame, record | more)


def _particle_method(options: Namespace) -> str:
    if options.filter and not options.particles:
        raise InputError(f"--filter is {options.filter}; expected --particles N with it")
    return options.filter or "bootstrap"


@many.or_many
def fit(options: Namespace) -> None:
    method = _particle_method(options)
    result, y, story = _fitted(options)
    text, record = f"{result.summary()}\nData: {story}", work.facts(result, story)
    if options.particles:
        output.say(f"log-likelihood {result.loglik:.3f}; checking it")
        check = ssm.particle_filter(
            result.system, y.to_numpy(), options.particles, method, seed=options.seed, progress=True
        )
        record |= {"particles": options.particles, "particle_loglik": check.loglik}
        text += f"\nCheck by a {method} filter of {options.particles:,} particles: log-likelihood {check.loglik:.3f}"
        if math.isfinite(check.loglik_se):
            record["particle_loglik_se"] = check.loglik_se
            text += f" (standard error {check.loglik_se:.2g})"
        if result.method != "qml":
            text += f", {check.loglik - result.loglik:+.3f} from the fit's"
    output.emit(options, text, work.estimates(result), record)
    output.figure(options, lambda: result.plot(level=options.level))


@many.or_many
def forecast(options: Namespace) -> None:
    if (options.load is None) == (options.file is None) or (options.load and options.model):
        raise InputError("expected either FILE and --model, or --load")
    if options.load:
        if options.box_cox is not None or options.point:
            raise InputError("a saved fit keeps its own transform; expected --box-cox and --point only with FILE")
        output.check_paths(options)
        result, y, story = ssm.load(options.load), None, f"that of {options.load}"
        if not isinstance(result, ssm.Fit):
            held = "a posterior" if isinstance(result, ssm.Posterior) else "a running filter"
            raise InputError(f"{options.load} holds {held}; expected a saved fit")
    else:
        result, y, story = _fitted(options)
    names, exog = list(fitted_of(result).tail.inputs.given_names), None
    if work.regressors_wanted(options, names):
        exog = data.read_future(options, lambda path, **settings: ssm.read(path, names, **settings))
    future, numbered = work.forecast(options, result, exog)
    output.say(numbered)
    _emit_paths(options, result, story, "Forecasts", {"": future.obs}, future)
    output.figure(options, lambda: ssm.plots.forecast(future, None if numbered else y))


def _leading(result: ssm.Fit) -> list[int] | None:
    """The first state of each component."""
    return sorted({part.states[0] for part in fitted_of(result).method.blueprint.components.values()}) or None


def smooth(options: Namespace) -> None:
    result, _, story = _fitted(options)
    smoothed = result.smooth()
    parts = fitted_of(result).parts_of(smoothed.state)
    _emit_paths(options, result, story, "Smoothed", {"signal": smoothed.signal} | parts, smoothed)
    output.figure(
        options,
        lambda: (
            result.plot(level=options.level) if len(parts) == 1 else ssm.plots.components(result, level=options.level)
        ),
    )


def filter(options: Namespace) -> None:
    method = _particle_method(options)
    result, _, story = _fitted(options)
    run: Filtering
    if options.particles:
        labelled = fitted_of(result).method.data
        run = ssm.particle_filter(result.system, labelled, options.particles, method, seed=options.seed)
        how = "particles"
    else:
        run, how = result.filter(), "particles" if fitted_of(result).method.noisy else "the Kalman filter"
    if isinstance(run, ssm.RegimeFilter):
        how = "Hamilton's filter"
    elif isinstance(run, ssm.GridResult):
        how = "integration on a grid"
    parts = fitted_of(result).parts_of(run.filtered)
    more = {"filter_loglik": run.loglik}
    if isinstance(run, ssm.ParticleResult) and math.isfinite(run.loglik_se):
        more["filter_loglik_se"] = run.loglik_se
    _emit_paths(options, result, story, f"Filtered by {how} (log-likelihood {run.loglik:.3f})", parts, run, **more)
    if isinstance(run, ssm.RegimeFilter):
        output.figure(options, lambda: ssm.plots.regimes(result))
    else:
        output.figure(options, lambda: ssm.plots.path(run.filtered, columns=_leading(result), level=options.level))

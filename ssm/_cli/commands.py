"""What each command does."""

import sys
from argparse import Namespace
from typing import Any

import ssm
from ssm._cli import output, setup
from ssm._core.errors import InputError
from ssm._inference.fitted import fitted_of


def _fitted(options: Namespace) -> tuple[ssm.Fit, Any, str]:
    output.check_paths(options)
    model = setup.model(options)
    y, exog, story = setup.data(options)
    values = dict(options.start or ()), dict(options.fix or ())
    result = model.fit(y, exog, *values, method=options.method, draws=options.draws, seed=options.seed)
    if options.save:
        result.save(options.save)
    return result, y, story


def _facts(result: ssm.Fit, story: str) -> dict[str, Any]:
    names = "method", "nobs", "params", "stderr", "fixed", "at_bound", "loglik", "loglik_se", "aic", "bic", "converged"
    facts = {"model": repr(result.model), "data": story} | {name: getattr(result, name) for name in names}
    return facts | {"coefficients": result.coefficients.to_dict("index")}


def _emit_paths(
    options: Namespace, result: ssm.Fit, story: str, title: str, paths: dict[str, ssm.Estimate], **more: Any
) -> None:
    frame = output.table(paths, options.level)
    text = f"{result.summary()}\nData: {story}\n\n{title}, with {100 * options.level:g}% intervals\n"
    record = _facts(result, story) | {"level": options.level, "table": frame.reset_index().to_dict("records")} | more
    output.emit(options, text + frame.to_string(float_format="{:.6g}".format), frame, record)


def fit(options: Namespace) -> None:
    import pandas as pd

    result, y, story = _fitted(options)
    text, record = f"{result.summary()}\nData: {story}", _facts(result, story)
    if options.particles:
        print(f"ssm: log-likelihood {result.loglik:.3f}; checking it", file=sys.stderr)
        check = ssm.particle_filter(result.system, y, options.particles, seed=options.seed, progress=True)
        record |= {"particles": options.particles, "particle_loglik": check.loglik}
        gap = "" if result.method == "qml" else f", {check.loglik - result.loglik:+.3f} from the fit's"
        text += (
            f"\nCheck by a bootstrap filter of {options.particles:,} particles: log-likelihood {check.loglik:.3f}{gap}"
        )
    frame = pd.DataFrame({"estimate": result.params, "stderr": result.stderr})
    frame = pd.concat([frame, result.coefficients]) if len(result.coefficients) else frame
    output.emit(options, text, frame.rename_axis("parameter"), record)
    output.figure(options, lambda: result.plot(level=options.level))


def forecast(options: Namespace) -> None:
    if (options.load is None) == (options.file is None) or (options.load and options.model):
        raise InputError("expected either FILE and --model, or --load")
    if options.load:
        output.check_paths(options)
        result, y, story = ssm.load(options.load), None, f"that of {options.load}"
        if not isinstance(result, ssm.Fit):
            raise InputError(f"{options.load} holds a running filter; expected a saved fit")
    else:
        result, y, story = _fitted(options)
    tail, exog, index = fitted_of(result).tail, None, None
    if tail.inputs.exog_names or options.future:
        if not (options.future and tail.inputs.exog_names):
            raise InputError(
                "expected --future, a file of the regressors' next values, exactly when the model has --exog"
            )
        exog = setup.future(options, list(tail.inputs.exog_names)).iloc[: options.steps]
        if len(exog) < options.steps:
            raise InputError(f"--future has {len(exog)} rows; expected {options.steps}, as --steps is {options.steps}")
    if tail.axis is not None and not (tail.axis.complete or tail.axis.chosen):
        import pandas as pd

        print("ssm: the times have no regular step, so forecasts are numbered from 1", file=sys.stderr)
        index = pd.RangeIndex(1, options.steps + 1, name="step")
    if exog is not None and (index is not None or exog.index.name is None):
        exog = exog.to_numpy()
    future = result.forecast(options.steps, exog, index=index)
    _emit_paths(options, result, story, "Forecasts", {"": future.obs})
    output.figure(options, lambda: ssm.plots.forecast(future, None if index is not None else y))


def _leading(result: ssm.Fit) -> list[int] | None:
    """The first state of each component."""
    return sorted({part.states[0] for part in fitted_of(result).method.blueprint.components.values()}) or None


def smooth(options: Namespace) -> None:
    result, _, story = _fitted(options)
    smoothed = result.smooth()
    parts = fitted_of(result).parts_of(smoothed.state)
    _emit_paths(options, result, story, "Smoothed", {"signal": smoothed.signal} | parts)
    output.figure(
        options,
        lambda: (
            result.plot(level=options.level) if len(parts) == 1 else ssm.plots.components(result, level=options.level)
        ),
    )


def filter(options: Namespace) -> None:
    result, y, story = _fitted(options)
    run: ssm.FilterResult | ssm.ParticleResult
    if options.particles:
        run, how = ssm.particle_filter(result.system, y, options.particles, seed=options.seed), "particles"
    else:
        run, how = result.filter(), "particles" if fitted_of(result).method.noisy else "the Kalman filter"
    parts = fitted_of(result).parts_of(run.filtered)
    _emit_paths(
        options, result, story, f"Filtered by {how} (log-likelihood {run.loglik:.3f})", parts, filter_loglik=run.loglik
    )
    output.figure(options, lambda: ssm.plots.path(run.filtered, columns=_leading(result), level=options.level))

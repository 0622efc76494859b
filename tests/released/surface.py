"""The public surface as plain values. `python -m tests.released.surface` prints it, to be stored at a release."""

import dataclasses
import inspect
import json

import numpy as np

import ssm
from ssm._cli.options import parser

# Users get these from a call, and cannot make the arguments of their constructors.
MADE_BY_THE_LIBRARY = {"Fit", "Online", "Posterior", "Summary"}


def signature(function):
    """Each parameter's name, kind and default."""
    return [
        [item.name, item.kind.name, None if item.default is item.empty else repr(item.default)]
        for item in inspect.signature(function).parameters.values()
        if item.name != "self"
    ]


def members(thing):
    """The signature of each public method of a class or an object, and None for each other public attribute."""
    kind = thing if isinstance(thing, type) else type(thing)
    names = set(dir(thing))
    if dataclasses.is_dataclass(kind):
        names |= {item.name for item in dataclasses.fields(kind)}
    if issubclass(kind, BaseException | tuple):
        names -= set(dir(BaseException)) | set(dir(tuple))
    found = {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: signature(value) if inspect.isfunction(value) else None for name, value in found.items()}


def results():
    """One of each object that a public call returns."""
    rng = np.random.default_rng(0)
    y, counts = rng.normal(size=40).cumsum() + rng.normal(size=40), rng.poisson(3, 40)
    y[20] += 12
    model, system = ssm.Structural(ssm.Level()), ssm.StateSpace(Z=1, T=0.5, Q=0.1, d=1, family=ssm.Poisson())
    fit, posterior = model.fit(y), model.sample(y, draws=3000, chains=2, paths=10, seed=0)
    return {
        "model.fit": fit,
        "model.sample": posterior,
        "posterior.smooth": posterior.smooth(),
        "posterior.smooth.state": posterior.smooth().state,
        "fit.online": fit.online(),
        "system.online": system.online(100),
        "system.filter": fit.system.filter(y),
        "system.smooth": fit.system.smooth(y),
        "system.forecast": fit.system.forecast(y, 1),
        "system.simulate": fit.system.simulate(2),
        "system.sample": fit.system.sample(y, 2),
        "posterior_mode": ssm.posterior_mode(system, counts),
        "importance_sample": ssm.importance_sample(system, counts, seed=0),
        "particle_filter": ssm.particle_filter(system, counts, 1000, seed=0),
        "replicate": ssm.replicate(ssm.particle_filter, system, counts, 2, seed=0),
        "gls": ssm.gls(fit.system, y, np.arange(40)),
        "diagnose": fit.diagnostics(),
        "diagnose.outliers": fit.diagnostics().outliers[0],
        "trend_test": ssm.trend_test(fit),
        "backtest": ssm.backtest(model, y, train=30),
        "beveridge_nelson": ssm.beveridge_nelson(ssm.ARIMA((1, 1, 0)).fit(y)),
        "fit_panel": ssm.fit_panel(model, [y]),
        "smooth_panel": ssm.smooth_panel(fit.system, y),
    }


def flags():
    """For each command, what each flag takes."""
    (commands,) = parser()._subparsers._group_actions
    return {
        command: {
            flag: {
                "kind": type(action).__name__,
                "default": action.default,
                "choices": action.choices and sorted(action.choices),
            }
            for action in each._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, each in {"ssm": parser(), **commands.choices}.items()
    }


def surface():
    calls, attributes, names = {}, {}, []
    for module in ssm, ssm.plots, ssm.datasets:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            names.append(path)
            if isinstance(value, type):
                attributes[path] = members(value)
                attributes[path] |= {f"is a {base.__name__}": None for base in value.__mro__ if _is_public(base)}
            is_error = isinstance(value, type) and issubclass(value, BaseException)
            if callable(value) and not is_error and name not in MADE_BY_THE_LIBRARY:
                calls[path] = signature(value)
    attributes |= {f"the result of {call}": members(result) for call, result in results().items()}
    for owner, found in attributes.items():
        calls |= {f"{owner}: {name}": value for name, value in found.items() if value is not None}
    listed = {owner: list(found) for owner, found in attributes.items()}
    return json.loads(json.dumps({"names": names, "attributes": listed, "calls": calls, "flags": flags()}))


def _is_public(kind):
    return kind.__name__ in ssm.__all__ or kind.__module__ == "builtins"


if __name__ == "__main__":
    parts = []
    for part, entries in surface().items():
        if isinstance(entries, dict):  # One entry a line, so that a change shows in a diff.
            text = "{\n" + ",\n".join(f"  {json.dumps(key)}: {json.dumps(item)}" for key, item in entries.items()) + "}"
        else:
            text = json.dumps(entries)
        parts.append(f'"{part}": {text}')
    print("{" + ",\n".join(parts) + "}")

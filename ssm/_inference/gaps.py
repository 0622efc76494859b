"""Times at which regressors are missing along with y. Stand-ins fill them, and no result may depend on those."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ssm._core.checks import label_text
from ssm._core.errors import InputError
from ssm._core.estimate import undetermined_at
from ssm._core.on_demand import changed
from ssm._core.parameters import Params
from ssm._core.switching import SwitchingSystem
from ssm._core.systems import LinearSystem, System, linear
from ssm._inference.blueprint import Inputs
from ssm._inference.likelihood.method import Recipe
from ssm_kernels.compile import Flags, Floats

AResult = TypeVar("AResult", bound=Any)
_OF_THE_STATE = ("T", "Q", "R", "c", "a1", "P1")


class Undetermined(NamedTuple):
    """What rests on a stand-in."""

    signals: Flags  # (n, p)
    loadings: Flags  # (n, p, m)


def _two_ways(model: Recipe, inputs: Inputs, params: Params) -> tuple[dict[str, Floats], Flags] | None:
    """How each array of the system changes with other stand-ins, and the times that have any."""
    exog = inputs.exog
    if exog is None or exog.unknown is None or not exog.unknown.any():
        return None
    system = model.blueprint(inputs).build(params)
    if not isinstance(system, LinearSystem | SwitchingSystem):
        when = _first(inputs, np.asarray(exog.unknown.any(axis=1)))
        raise InputError(
            f"exog is missing at {when}, where y is too, but a Nonlinear system "
            "may carry it to other times; expected a value there"
        )
    other = exog.values * np.where(exog.unknown, 1 + np.random.default_rng(0).uniform(0.01, 0.1, exog.values.shape), 1)
    other += np.where(exog.unknown & (other == 0), 0.01, 0)
    second = model.blueprint(replace(inputs, exog=replace(exog, values=other))).build(params)
    return _changes(system, second), np.asarray(exog.unknown.any(axis=1))


def _changes(one: System, two: System) -> dict[str, Floats]:
    if isinstance(one, SwitchingSystem) and isinstance(two, SwitchingSystem):
        pairs = zip(one.arrays._fields, one.arrays, two.arrays, strict=True)
        changes = {name: np.abs(after - before).max(axis=0) for name, before, after in pairs}
        return changes | {"transition": two.transition - one.transition}
    first, second = linear(one).matrices, linear(two).matrices
    return {name: getattr(second, name) - getattr(first, name) for name in (*_OF_THE_STATE, "Z", "d", "H")}


def _first(inputs: Inputs, gaps: Flags) -> str:
    t = int(gaps.argmax())
    return f"row {t}" if inputs.index is None else label_text(inputs.index[t])


def require_harmless_gaps(model: Recipe, inputs: Inputs, params: Params) -> None:
    """A missing regressor may enter the observation of its own time, and nothing else."""
    if (found := _two_ways(model, inputs, params)) is None:
        return
    changes, gaps = found
    for name, change in changes.items():
        if change.any() if name not in ("Z", "d", "H") or len(change) != len(gaps) else change[~gaps].any():
            when = _first(inputs, gaps)
            raise InputError(
                f"exog is missing at {when}, where y is too, but this model carries it to other times through {name}; "
                "expected a value there"
            )


def undetermined(model: Recipe, inputs: Inputs, params: Params) -> Undetermined | None:
    if (found := _two_ways(model, inputs, params)) is None:
        return None
    (changes, gaps), p = found, inputs.series
    loadings = np.broadcast_to(changes["Z"] != 0, (len(gaps), p, changes["Z"].shape[2]))
    return Undetermined(loadings.any(axis=2) | (changes["d"] != 0), loadings)


def with_gaps(result: AResult, unknown: Undetermined | None) -> AResult:
    """A result whose signals and innovations have variance inf where they rest on a stand-in."""
    if unknown is None:
        return result
    paths = {name: getattr(result, name) for name in ("signal", "innovations") if hasattr(result, name)}
    marked = {name: undetermined_at(path, unknown.signals[-len(path.values) :]) for name, path in paths.items()}
    return changed(result, **marked) if marked else result

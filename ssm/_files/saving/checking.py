"""Checks that a file agrees with itself and with its model, before any kernel sees its arrays."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ssm._core.boxcox import POINTS
from ssm._core.errors import InputError, held_warnings
from ssm._core.factors import FactorBelief, FactorSystem
from ssm._core.parameters import checked_values
from ssm._core.switching import Belief, SwitchingSystem, switching
from ssm._core.systems import System, Tabulated
from ssm._inference.live.fixed import Fixed
from ssm._inference.live.tail import Tail

Fingerprint = dict[str, list[float]]


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"{what} is not as it should be")


def check_rows(tail: Tail) -> None:
    """The file on its own. A fault here is damage."""
    (n, p), inputs = tail.y.shape, tail.inputs
    _require(not np.isinf(tail.y).any() and (p or not n), "y")
    _require(isinstance(inputs.start, int) and 0 <= inputs.start < 2**53, "first")
    _require(inputs.names is None or len(inputs.names) == p, "names")
    _require(inputs.index is None or len(inputs.index) == n, "index")
    _require(tail.labels is None if inputs.index is None else tail.labels is not None and len(tail.labels), "labels")
    _require(all(isinstance(place, int) for place in inputs.anchors.values()), "anchors")
    _require(all(np.shape(values) == (n, p) for values in tail.known.values()), "known")
    _require(np.isfinite([*tail.params.values(), tail.loglik]).all(), "params or loglik")
    if (transform := inputs.transform) is not None:
        _require(
            np.isfinite(transform.power) and 0 < transform.unit < np.inf and transform.point in POINTS, "transform"
        )
    if (exog := inputs.exog) is not None:
        _require(exog.values.shape == (n, len(exog.titles)) and np.isfinite(exog.values).all(), "exog")
        if (generated := exog.generated) is not None:
            _require(exog.titles[-len(generated.names) :] == generated.names, "exog_generated")
    if isinstance(tail.start, Belief):
        weights, mean, cov = tail.start
        _require(
            mean.ndim == 2 and weights.shape == mean.shape[:1] and cov.shape == (*mean.shape, mean.shape[1]), "start"
        )
        _require(np.isfinite(mean).all() and np.isfinite(cov).all() and n == 1, "start")
        _require((weights >= 0).all() and abs(weights.sum() - 1) < 1e-9, "start")
    elif isinstance(tail.start, FactorBelief):
        k, lags = tail.start.core_mean.size, tail.start.offset.shape[-1]
        shapes = [(k,), (k, k), (p, lags), (p, lags, k), (p, lags, lags)]
        _require([each.shape for each in tail.start] == shapes, "start")
        _require(all(np.isfinite(each).all() for each in tail.start), "start")
    elif tail.start is not None:
        mean, cov, diffuse = tail.start[:3]
        _require(mean.ndim == 1 and diffuse.shape == mean.shape and cov.shape == 2 * mean.shape, "start")
        _require(np.isfinite(mean).all() and np.isfinite(cov).all() and (cov.diagonal() >= 0).all(), "start")
    if isinstance(start := tail.start, Tabulated):
        panels = len(start.ends)
        _require(start.ends.shape == (panels, 2) and start.logs.shape == (panels, 8) and 3 <= panels <= 1500, "start")
        _require(np.isfinite([start.origin, *start.ends.flat]).all() and (np.diff(start.ends) >= 0).all(), "start")
        _require(np.isfinite(start.logs.max()) and start.mean.shape == (1,) and not start.diffuse.any(), "start")


def check_report(report: dict[str, Any], tail: Tail) -> None:
    k = len(tail.params)
    shapes = np.shape(report["covariance"]), len(report["stderr"])
    _require(len(tail.y) and (shapes == ((k, k), k) or (report["covariance"] is None and not shapes[1])), "report")
    trace = report.get("trace", ())
    _require(np.ndim(trace) == 1 and np.isfinite(trace).all(), "trace")
    for table in report.get("matrices", {}).values():
        shape = tuple(len(labels) for labels in (table["rows"], table["columns"]) if labels is not None)
        errors = table["estimate"] if table["stderr"] is None else table["stderr"]
        _require(np.shape(table["estimate"]) == np.shape(errors) == shape, "matrices")


def check_model(tail: Tail, record: dict[str, Any], saved: Fingerprint | None) -> None:
    """That the model is the one that was saved, as far as the file can tell."""
    try:
        difference = _difference(tail, record, saved)
    except InputError as error:
        difference = str(error)
    if difference:
        raise InputError(f"the model is not the one saved, which was {record['description']}: {difference}")


def _difference(tail: Tail, record: dict[str, Any], saved: Fingerprint | None) -> str:
    blueprint = tail.model.blueprint(tail.inputs)
    if not isinstance(tail.model, Fixed):
        own = {item.name for item in blueprint.parameters}
        params = {name: value for name, value in tail.params.items() if name in own or name != "var_noise"}
        checked_values("the file", params, blueprint.parameters, complete=True)  # `var_noise` is of one fit alone.
    system = blueprint.build(tail.params)
    if isinstance(tail.start, FactorBelief):
        if not (isinstance(system, FactorSystem) and tail.start.suits(system.factors)):
            return "it has other states than the file"
        states = None
    else:
        states = tail.start.mean.T if tail.start is not None else record.get("swarm", {}).get("state")
    if states is not None and len(states) != len(system.state_names):
        return f"it has {len(system.state_names)} states, and the file {len(states)}"
    if isinstance(tail.start, Belief) or isinstance(system, SwitchingSystem):
        switching(system).resumed(tail.start, 0, 0, {})
    if system.series and system.series != tail.inputs.series:
        return f"it has {system.series} series, and the file {tail.inputs.series}"
    if record["kind"] in ("fit", "kalman") and not any(
        method.name == tail.method.name and method.suits(system) for method in tail.model.fit_methods
    ):
        return f"the method {tail.method.name!r} does not apply to it"
    if saved is not None:
        now = fingerprint(tail)
        if changed := [name for name in saved if name in now and not _agree(saved[name], now[name])]:
            return f"it differs in {', '.join(changed)}"
    return ""


def fingerprint(tail: Tail) -> Fingerprint:
    """Of the system over the rows. A regressor may be zero in them all, so other values are tried too."""
    sums = _sums(tail.system())
    if (exog := tail.inputs.exog) is not None:
        other = replace(exog, values=exog.values + 1 / np.arange(2, 2 + exog.values.shape[1]))
        with suppress(Exception), held_warnings(), np.errstate(all="ignore"):  # A user's model may refuse them.
            system = replace(tail, inputs=replace(tail.inputs, exog=other)).system()
            sums |= {f"{name} at other regressors": value for name, value in _sums(system).items()}
    return sums


def _sums(system: System) -> Fingerprint:
    """A few weighted sums of each of a system's defining numbers. Unlike a hash, they allow for rounding."""
    sums = {}
    for name, values in system.defining_numbers().items():
        flat = np.nan_to_num(np.ravel(values), posinf=0, neginf=0)
        weighted = flat * np.sqrt(np.arange(2, len(flat) + 2))
        sums[name] = [float(np.abs(weighted).sum()), float(weighted.sum())]
    return sums


def _agree(one: list[float], other: list[float]) -> bool:
    return np.allclose(one, other, rtol=0, atol=1e-7 * one[0])

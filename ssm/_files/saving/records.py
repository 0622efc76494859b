"""What a file of each kind holds; docs/saving.md describes it field by field."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ssm._core.boxcox import BoxCox
from ssm._core.errors import InputError
from ssm._core.factors import FactorBelief
from ssm._core.observations import Observations, time_axis
from ssm._core.regressors import Regressors
from ssm._core.spans import Spacing
from ssm._core.switching import Belief
from ssm._core.systems import LinearSystem, Start, System, Tabulated
from ssm._core.terms import Generated
from ssm._files.saving import container
from ssm._files.saving.checking import Fingerprint, check_model, check_report, check_rows, fingerprint
from ssm._files.saving.labels import decode_axis, decode_index, encode_axis, encode_index, encode_names
from ssm._files.saving.objects import HoldsCodeError, class_names, decode, encode, is_users
from ssm._inference.bayes import saved as posteriors
from ssm._inference.bayes.draws import Draws
from ssm._inference.blueprint import Inputs
from ssm._inference.fitted import Fitted, Loaded
from ssm._inference.likelihood.method import Asked
from ssm._inference.live import FILTERS
from ssm._inference.live.filter import Live
from ssm._inference.live.fixed import Fixed
from ssm._inference.live.tail import Tail

# Before a kind. A release that knows no transform then refuses the file, and does not forecast on the wrong scale.
_TRANSFORMED = "transformed "


def _kind(kind: str, tail: Tail) -> str:
    return kind if tail.inputs.transform is None else _TRANSFORMED + kind


def save_fit(fit: Fitted, path: Any) -> None:
    gradient, covariance = (fit.gradient, fit.covariance()) if fit.found.measured else ({}, None)
    report = fit.latest_report()._asdict() | {"gradient": gradient, "coefficients": fit.coefficients}
    report |= {"covariance": covariance, "covariance_kind": fit.covariance_kind, "summary": fit.summary()}
    if len(fit.found.trace):
        report["trace"] = np.array(fit.found.trace)
    report["matrices"] = {
        name: table._asdict() | {"rows": encode_names(table.rows), "columns": encode_names(table.columns)}
        for name, table in fit.tables().items()
    }
    if fit.bounds:
        report["bounds"] = {name: list(ends) for name, ends in fit.bounds.items()}
    if fit.lambda_note:
        report["lambda_note"] = fit.lambda_note
    container.write(path, _kind("fit", fit.tail), _tail_record(fit.tail) | {"report": report})


def save_live(live: Live, path: Any) -> None:
    container.write(path, _kind(live.kind, live.tail), _tail_record(live.tail) | live.record())


def save_posterior(draws: Draws, path: Any) -> None:
    """Its tail is all of the data."""
    target, exog, index = draws.target, draws.target.inputs.exog, draws.target.inputs.index
    if isinstance(target.model, posteriors.Absent):
        target.model.blueprint(target.inputs)  # The file needs its fingerprint, so this refuses.
    params, axis = target.params(draws.sampler.centre), time_axis(index)
    latest = None if axis is None else axis.latest()
    record = _tail_record(Tail(target.model, params, Asked(draws.sampler.name), target.y, target.inputs, latest), False)
    record["tail"] |= {
        "exog_unknown": None if exog is None else exog.unknown,
        "stepped": getattr(index, "freq", None) is not None,
    }
    container.write(path, "posterior", record | {"posterior": posteriors.record(draws)})


def _posterior(tail: Tail, record: dict[str, Any]) -> Draws:
    inputs, rows = tail.inputs, record["tail"]
    if inputs.exog is not None and rows["exog_unknown"] is not None:
        unknown = np.array(rows["exog_unknown"], bool).reshape(inputs.exog.values.shape)
        inputs = replace(inputs, exog=replace(inputs.exog, unknown=unknown))
    if rows["stepped"] and getattr(inputs.index, "freq", 0) is None and tail.axis is not None:
        offset = getattr(tail.axis.calendar, "offset", None)  # A frequency with holidays has no name to be saved by.
        inputs = replace(inputs, index=type(inputs.index)(inputs.index, freq=offset))
    data = Observations(tail.y, inputs.index, inputs.names)
    return posteriors.restored(tail.model, data, inputs, tail.params, record["posterior"])


def load(path: Any, given: object) -> Fitted | Live | Draws:
    """`given` is a model or a system to use in place of the file's own, or None."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {path!r}; expected the name of a file")
    with open(path, "rb") as file, _blamed(path):
        record = container.read(file)
        record["kind"] = record["kind"].removeprefix(_TRANSFORMED)
        tail, kind = _tail(record, given), record["kind"]
        check_rows(tail)
        if kind == "fit":
            for table in record["report"].get("matrices", {}).values():
                table |= {"rows": decode(table["rows"]), "columns": decode(table["columns"])}
            check_report(record["report"], tail)
        saved = _fingerprint(record, given)
    # What a model of the user's own raises is not the file's fault.
    with _blamed(path, damage=Exception if given is None else ()):
        if not isinstance(tail.model, posteriors.Absent):
            check_model(tail, record, saved)
    with _blamed(path):
        if kind == "posterior":
            return _posterior(tail, record)
        if kind != "fit" and kind not in FILTERS:
            raise InputError(f"it is of the kind {kind!r}, which this release does not have. Upgrade ssm to open it")
        return Loaded(record["report"], tail) if kind == "fit" else FILTERS[kind].restored(tail, record)


def _fingerprint(record: dict[str, Any], given: object) -> Fingerprint | None:
    """That of the saved system, if the model comes from the user's code and so may have changed."""
    if given is None and not any(map(is_users, class_names(record["model"]))):
        return None
    if "fingerprint" in record or given is None or record["model"] is None:
        return record.get("fingerprint")
    check_rows(own := _tail(record, None))
    return fingerprint(own)


@contextmanager
def _blamed(path: Any, damage: Any = Exception) -> Iterator[None]:
    """The readers of ZIP, JSON and NumPy files meet damage with errors of every class."""
    try:
        yield
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from None
    except damage as error:
        raise InputError(f"cannot load {path}: it is damaged, or was not saved by ssm ({error})") from None


def _model_record(tail: Tail, one_system: bool) -> Any:
    """A registered model itself; of a plain `Model`, its `one_system`, if that is the same at all times."""
    with suppress(HoldsCodeError):
        return encode(tail.model.given if isinstance(tail.model, Fixed) else tail.model)
    blueprint = tail.model.blueprint(tail.inputs)
    if one_system and blueprint.plain and tail.inputs.exog is None:
        system = blueprint.build(tail.params)
        with suppress(HoldsCodeError):
            return encode(system) if isinstance(system, LinearSystem) and not system.matrices.lengths() else None
    return None


def _tail_record(tail: Tail, one_system: bool = True) -> dict[str, Any]:
    inputs, exog = tail.inputs, tail.inputs.exog
    rows = {
        "first": inputs.start,
        "y": tail.y,
        "names": encode_names(inputs.names),
        "index": encode_index(inputs.index),
        "exog": None if exog is None else exog.values,
        "exog_names": None if exog is None else encode_names(exog.names),
        "exog_levels": {} if exog is None else dict(exog.levels),
        "known": dict(tail.known),
        "anchors": dict(inputs.anchors),
        **encode_axis(tail.axis),
        "start": None if tail.start is None else tail.start._asdict(),
        "loglik": tail.loglik,
    }
    if exog is not None and exog.generated is not None:
        rows["exog_generated"] = encode(exog.generated._asdict())
    if inputs.transform is not None:
        rows["transform"] = inputs.transform._asdict()
    model = {"description": repr(tail.model), "model": _model_record(tail, one_system), "params": tail.params}
    return model | {"fingerprint": fingerprint(tail), "method": tail.method._asdict(), "tail": rows}


def _tail(record: dict[str, Any], given: Any) -> Tail:
    model = decode(record["model"]) if given is None else given
    if record["kind"] == "posterior":
        if isinstance(model, System):
            raise InputError("the model is not the one saved: it is a system; expected the Model that was sampled")
        if model is None:
            model = posteriors.Absent(record["description"])
    if isinstance(model, System):
        model = Fixed(model, record["description"])
    if not hasattr(model, "blueprint"):
        raise InputError(f"{record['description']} needs code that a file cannot hold; expected it as model=")
    rows, exog = record["tail"], None
    start: Start | Tabulated | Belief | FactorBelief | None = None
    index, y = decode_index(rows["index"]), np.array(rows["y"], float, order="C")
    if rows["exog"] is not None:
        levels = decode(rows.get("exog_levels", {}))
        exog = Regressors(np.array(rows["exog"], float), index, decode(rows["exog_names"]), levels)
        if "exog_generated" in rows:
            generated = Generated(**decode(rows["exog_generated"]))
            spacing = None if generated.spacing is None else Spacing(*generated.spacing)
            exog = replace(exog, generated=generated._replace(spacing=spacing))
    if (state := rows["start"]) and "probabilities" in state:
        start = Belief(*(np.array(state[name], float) for name in Belief._fields))
    elif state and "core_mean" in state:
        start = FactorBelief(*(np.array(state[name], float) for name in FactorBelief._fields))
    elif state and "logs" in state:
        mean, cov, ends, logs = (np.array(state[name], float) for name in ("mean", "cov", "ends", "logs"))
        start = Tabulated(mean, cov, np.array(state["diffuse"], bool), float(state["origin"]), ends, logs)
    elif state:
        start = Start(np.array(state["mean"], float), np.array(state["cov"], float), np.array(state["diffuse"], bool))
    inputs = Inputs(len(y), index, exog, y.shape[1], decode(rows["names"]), rows["first"], rows["anchors"])
    if "transform" in rows:
        inputs = replace(inputs, transform=BoxCox(**rows["transform"]))
    past = decode_axis(rows), start, rows["loglik"], rows["known"]
    return Tail(model, record["params"], Asked(**record["method"]), y, inputs, *past)

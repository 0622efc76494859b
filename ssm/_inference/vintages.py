"""Two vintages of a fit's data, checked against each other and laid on the same times."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ssm._core.checks import count, is_pandas, label_text, plural
from ssm._core.errors import InputError, warn
from ssm._core.factors import Factors, FactorSystem
from ssm._core.labels import names_text, one_or_several, positions_in, rows_labelled, time_text
from ssm._core.matrices import Matrices
from ssm._core.observations import Observations, label_fault, observations, series_names, time_axis
from ssm._core.regressors import Regressors, beside, regressors
from ssm._core.systems import linear
from ssm._core.terms import split_terms
from ssm._engines.kalman.weights import Cells
from ssm._inference.blueprint import Inputs
from ssm._inference.fitted import Fitted, Loaded
from ssm._inference.gaps import require_harmless_gaps
from ssm_kernels.compile import Flags, Floats, Ints

_FURTHEST = 2**14  # Times after the data among which a label is looked for.
_FEWEST_SHARED = 10  # Values in both vintages, from which their units are compared.


class Given(NamedTuple):
    """A vintage as the user gave it."""

    y: Any
    exog: Any


class Vintage(NamedTuple):
    system: Matrices | Factors
    y: Floats  # (n, p)


class Vintages(NamedTuple):
    """Both reach to the last of the targets, if that is later than the data."""

    previous: Vintage
    updated: Vintage  # Its system is the very same object unless the regressors were revised.
    targets: Cells
    index: Any  # None if the data has no labels.
    names: list[Any]


def vintages(fitted: Fitted, updated: Given, previous: Given, at: Any, steps: int | None, series: Any) -> Vintages:
    inputs = _own_inputs(fitted)
    if previous.y is not None:
        old = _in_columns_of(inputs, observations(previous.y, "previous"), "previous")
    elif isinstance(fitted, Loaded):
        raise InputError("this needs the data, which a saved fit does not hold; expected it as previous=")
    else:
        old = fitted.method.data
        previous = Given(old, inputs.exog if previous.exog is None else previous.exog)
    new = _in_columns_of(inputs, observations(updated.y, "updated"), "updated")
    names = series_names(inputs.names or old.names or new.names, inputs.series)

    index = _common_index(old, new, inputs.calendar)
    length = max(len(old.values), len(new.values))
    times, index = _target_times(at, steps, len(new.values), length, index, updated.exog, inputs.calendar)
    columns = np.arange(len(names)) if series is None else positions_in("series", series, names)
    targets = Cells(np.repeat(times, len(columns)), np.tile(columns, len(times)))

    n = max(length, int(times.max()) + 1)
    before, after = (data.extended(n - len(data.values)) for data in (old, new))
    warn(_other_units(before, after, names))
    anchors = inputs.anchors if index is None or isinstance(fitted, Loaded) else {}
    inputs = replace(inputs, n=n, index=None if index is None else index[:n], start=0, anchors=anchors, later=None)
    new_exog = _regressors("exog", updated.exog, inputs, _observed(after) | np.isin(range(n), times))
    old_exog = _regressors("previous_exog", previous.exog, inputs, _observed(before))
    old_exog, new_exog = _completed(old_exog, new_exog), _completed(new_exog, old_exog)
    first = second = _system(fitted, replace(inputs, exog=new_exog), old, new)
    if old_exog is not None and new_exog is not None and not np.array_equal(old_exog.values, new_exog.values):
        first = _system(fitted, replace(inputs, exog=old_exog), old)
    if index is not None:
        warn(label_fault(index[:length], isinstance(second, Factors) or second.equal_steps, inputs.calendar))
    return Vintages(Vintage(first, before), Vintage(second, after), targets, inputs.index, names)


def _other_units(before: Floats, after: Floats, names: list[Any]) -> str:
    """A doubt about the series in which most values moved by more than the series itself varies."""
    changes, suspects = np.abs(after - before), []
    for name, old, change in zip(names, before.T, changes.T, strict=True):
        shared = ~np.isnan(change)
        if shared.sum() >= _FEWEST_SHARED and np.median(change[shared]) > old[shared].std():
            suspects.append(name)
    if not suspects:
        return ""
    return (
        f"most values of {names_text(suspects)} differ between the vintages by over a standard deviation, and that "
        "counts as revisions; expected both in the same units, with the same base year and transformation"
    )


def _observed(y: Floats) -> Flags:
    return np.asarray(~np.isnan(y).all(axis=1))


def _own_inputs(fitted: Fitted) -> Inputs:
    if isinstance(fitted, Loaded):
        return fitted.tail.inputs
    return replace(fitted.method.inputs, anchors=fitted.method.blueprint.anchors)


def _system(fitted: Fitted, inputs: Inputs, *data: Observations) -> Matrices | Factors:
    require_harmless_gaps(fitted.model, inputs, fitted.params)
    blueprint = fitted.model.blueprint(inputs)
    for each in data:
        blueprint.check_times(each)
    system, n = linear(blueprint.build(fitted.params)), inputs.n or 0
    if isinstance(system, FactorSystem) and system.factors.ar.size:  # Its matrices would have a state for each series.
        return system.factors
    system.cover(n, f"the vintages and the forecasts come to {n}", longer=True)
    return system.matrices.window(0, n)


def _in_columns_of(inputs: Inputs, data: Observations, name: str) -> Observations:
    """With the fit's series in the fit's order."""
    own, given = inputs.names, data.names
    if own and given and own != given and len(own) + len(given) > 2:
        if absent := [each for each in own if each not in given]:
            raise InputError(
                f"{name} lacks the series {names_text(absent)}; expected those of the fit, with NaN for absent values"
            )
        if extra := [each for each in given if each not in own]:
            raise InputError(
                f"{name} has the series {names_text(extra)}, which the fit has not; expected those of the fit"
            )
        if len(own) == len(given):
            return replace(data, values=data.values.take([given.index(each) for each in own], axis=1), names=own)
    if data.values.shape[1] != inputs.series:
        raise InputError(f"{name} has {data.values.shape[1]} series; expected {inputs.series}, as the fit has")
    return data


def _common_index(old: Observations, new: Observations, calendar: Any) -> Any:
    """The labels of the longer vintage, once the shorter is seen to have the first of them."""
    shared = min(len(old.values), len(new.values))
    _require_same_labels(old.index, new.index)
    if not old.gaps[shared:].all():
        last = int(np.flatnonzero(~old.gaps)[-1])
        raise InputError(
            f"updated ends at {time_text(new.index, shared - 1)}, before the previous vintage, which has values until "
            f"{time_text(old.index, last)}; expected the whole of the later vintage, with NaN for any withdrawn value"
        )
    known = [data.index for data in (new, old) if data.index is not None]
    index = max(known, key=len, default=None)
    if index is None or (lacking := max(len(old.values), len(new.values)) - len(index)) == 0:
        return index
    following = _following(index, lacking, calendar)
    return None if following is None else index.append(following)


def _first_difference(one: Any, other: Any) -> int | None:
    """The first row in which both have a label, and not the same one."""
    if one is None or other is None or one[: len(other)].equals(other[: len(one)]):
        return None
    return next((t for t, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), None)


def _require_same_labels(old: Any, new: Any) -> None:
    if (row := _first_difference(old, new)) is None:
        return
    was, now = label_text(old[row]), label_text(new[row])
    if old.dtype != new.dtype and not old.isin(new).any():
        raise InputError(
            f"updated has labels of type {new.dtype}, such as {now}; expected {old.dtype}, as the previous vintage has"
        )
    if row == 0:
        raise InputError(
            f"updated begins at {now}, and the previous vintage at {was}; expected the whole of each vintage, from the "
            "same time. To add new values to the old, use updated.combine_first(previous)"
        )
    raise InputError(
        f"updated has the label {now} in row {row}, where the previous vintage has {was}; expected the same times "
        "in both, with NaN where there is no value"
    )


def _following(index: Any, steps: int, calendar: Any) -> Any:
    axis = time_axis(index, calendar)
    return None if axis is None else axis.following(steps)


def _target_times(
    at: Any, steps: int | None, end: int, length: int, index: Any, exog: Any, calendar: Any
) -> tuple[Ints, Any]:
    """Their positions, and labels that reach them. The updated vintage has `end` rows, and the longer one `length`."""
    if at is not None and steps is not None:
        raise InputError("at and steps were both given; expected one of them")
    if index is not None and is_pandas(exog) and len(exog) > length and exog.index[:length].equals(index):
        index = exog.index
    if at is None:
        stop = end + count("steps", 1 if steps is None else steps)
        if index is not None and stop > len(index):
            if (following := _following(index, stop - len(index), calendar)) is None:
                raise InputError(
                    "the index of updated has no regular step, so it cannot be continued; expected at= with labels "
                    "of its own rows, which may be rows of NaN"
                )
            index = index.append(following)
        return np.arange(end, stop), index
    found = []
    for label in one_or_several("at", at, index):
        if index is None:
            found.append(np.array([count("at (a position, as the data has no labels)", label, least=0)]))
        else:
            rows, index = _located(label, index, calendar)
            found.append(rows)
    return np.unique(np.concatenate(found)), index


def _located(label: Hashable, index: Any, calendar: Any) -> tuple[Ints, Any]:
    """The rows with this label, in an index that is continued until it has them all, as a year has twelve months."""
    longer, steps = index, 16
    while not len(rows := rows_labelled(label, longer)) or rows[-1] == len(longer) - 1:
        if steps > _FURTHEST or (following := _following(index, steps, calendar)) is None:
            break
        longer, steps = index.append(following), 4 * steps
    if not len(rows):
        later = ", or one of the times that follow" if len(longer) > len(index) else ""
        span = f"{time_text(index, 0)} to {time_text(index, -1)}"
        raise InputError(f"at has {label!r}; expected a label of updated, from {span}{later}")
    return rows, longer[: max(len(index), rows[-1] + 1)]


def _regressors(name: str, exog: Any, inputs: Inputs, needed: Flags) -> Regressors | None:
    """With a row for each time, of which those that were not given are `unknown`."""
    if inputs.exog is None:
        if exog is not None:
            raise InputError(f"{name} was given, but the fit had no regressors; expected no {name}")
        return None
    if (generated := inputs.exog.generated) is not None:
        given = exog.given if isinstance(exog, Regressors) else split_terms(exog)[1]
        own = _regressors(name, given, replace(inputs, exog=inputs.exog.given), needed)
        return beside(own, generated, generated.values(0, len(needed), inputs.index), inputs.index)
    (n,), titles, index = needed.shape, ", ".join(inputs.exog_names), inputs.index
    last = int(np.flatnonzero(needed).max(initial=0))
    expected = f"{titles} at the {last + 1} times from {time_text(index, 0)} to {time_text(index, last)}"
    if exog is None:
        raise InputError(f"{name} is missing; expected {expected}")
    try:
        X = regressors(exog, None, None, inputs.exog, unused=np.ones(1, bool))  # Its gaps are judged below.
    except InputError as error:
        raise InputError(str(error).replace("exog", name, 1)) from None
    if X.values.shape[1] != len(inputs.exog_names):
        raise InputError(f"{name} has {plural(X.values.shape[1], 'column')}; expected {titles}")
    if (rows := len(X.values)) <= last:
        raise InputError(f"{name} has {plural(rows, 'row')}; expected {expected}, which takes in any forecasts")
    rows = min(rows, n)
    if (t := _first_difference(X.index, index)) is not None:
        raise InputError(f"{name} has the label {time_text(X.index, t)} in row {t}; expected {time_text(index, t)}")
    values = np.pad(X.values[:rows], ((0, n - rows), (0, 0)), "edge")
    unknown = np.ones(values.shape, bool)
    unknown[:rows] = False if X.unknown is None else X.unknown[:rows]
    if (lacking := unknown & needed[:, None]).any():
        t, j = np.argwhere(lacking)[0]
        raise InputError(
            f"{name} has no value of {inputs.exog_names[j]} at {time_text(index, t)}; expected one at every time that "
            "is observed or forecast"
        )
    return replace(inputs.exog, values=values, index=index, unknown=unknown)


def _completed(own: Regressors | None, other: Regressors | None) -> Regressors | None:
    """What one vintage does not say of a regressor is taken from the other, and so is no revision."""
    if own is None or other is None or own.unknown is None or other.unknown is None:
        return own
    return replace(own, values=np.where(own.unknown, other.values, own.values), unknown=own.unknown & other.unknown)

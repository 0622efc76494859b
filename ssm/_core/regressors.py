"""Regressors as models see them: numbers at every time, with a categorical column as dummies."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ssm._core.checks import as_floats, first_position, foreign_frame, is_pandas, label_text
from ssm._core.errors import InputError
from ssm._core.observations import Observations, observations
from ssm._core.terms import Generated, Term, split_terms
from ssm_kernels.compile import Flags, Floats

Levels = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class Regressors:
    values: Floats  # (n, k)
    index: Any = None
    names: tuple[Any, ...] | None = None
    levels: Levels = field(default_factory=dict)  # Of each categorical column. The first has no dummy.
    unknown: Flags | None = None  # (n, k): values that were missing, along with y, and hold a stand-in.
    generated: Generated | None = None  # What makes the last columns, at any time.

    @property
    def titles(self) -> tuple[str, ...]:
        return tuple(map(str, self.names or [f"x{j + 1}" for j in range(self.values.shape[1])]))

    def rows(self, start: int, stop: int) -> "Regressors":
        index = None if self.index is None else self.index[start:stop]
        unknown = None if self.unknown is None else self.unknown[start:stop]
        return replace(self, values=self.values[start:stop].copy(), index=index, unknown=unknown)

    @property
    def given(self) -> "Regressors | None":
        """The columns that the user must supply for later times."""
        if self.generated is None:
            return self
        if not (k := self.values.shape[1] - len(self.generated.names)):
            return None
        names = None if self.titles[:k] == tuple(f"x{j + 1}" for j in range(k)) else (self.names or ())[:k]
        unknown = None if self.unknown is None else self.unknown[:, :k]
        return Regressors(self.values[:, :k], self.index, names, self.levels, unknown)

    def followed_by(self, exog: Any, steps: int, index: Any, unused: Flags | None, first: int = 0) -> "Regressors":
        """With `steps` more rows, which for generated columns come after `first` times in all."""
        if self.generated is not None and not isinstance(exog, Regressors):
            given = None if self.given is None else self.given.followed_by(exog, steps, index, unused)
            own = self.values[:, -len(self.generated.names) :]
            return beside(given, self.generated, np.vstack([own, self.generated.values(first, steps, index)]), None)
        width = self.values.shape[1]
        columns = width - sum(len(levels) - 2 for levels in self.levels.values())
        if steps == 1 and not isinstance(exog, Regressors) and np.ndim(exog) < 2 and np.size(exog) == columns:
            if is_pandas(exog) and columns > 1:  # One row of a frame.
                exog = exog.to_frame().T.infer_objects().set_axis([0] if index is None else index)
            elif not self.levels:
                exog = np.reshape(exog, (1, -1))
        later = regressors(exog, steps, index, self, "the forecast" if unused is None else "chunk", unused)
        if later.values.shape[1] != width:
            raise InputError(f"exog has {later.values.shape[1]} columns; expected {', '.join(self.titles)}")
        unknown = None if later.unknown is None else np.vstack([np.zeros(self.values.shape, bool), later.unknown])
        return replace(self, values=np.concatenate([self.values, later.values]), index=None, unknown=unknown)


def beside(given: Regressors | None, generated: Generated, values: Floats, index: Any) -> Regressors:
    """The user's own columns, and then the generated `values`."""
    if given is None:
        return Regressors(values, index, generated.names, generated=generated)
    if repeated := set(given.titles) & set(generated.names):
        raise InputError(f"exog has a column called {min(repeated)}, as one of its terms has; expected another name")
    unknown = None if given.unknown is None else np.hstack([given.unknown, np.zeros(values.shape, bool)])
    names = *(given.names or given.titles), *generated.names
    return Regressors(np.hstack([given.values, values]), index, names, given.levels, unknown, generated)


def _generating(terms: Sequence[Term], given: Regressors | None, n: int | None, index: Any) -> Regressors:
    if given is not None:
        n, index = len(given.values), given.index if index is None else index
    if n is None:
        raise InputError(f"index is missing; expected the times, or their number, for {terms[0]!r}")
    generated = Generated.of(terms, n, index)
    return beside(given, generated, generated.values(0, n, index), index)


def regressors(
    exog: Any, n: int | None, index: Any, like: Regressors | None = None, owner: str = "y", unused: Flags | None = None
) -> Regressors:
    """Check regressors against the times that they belong to.

    like : earlier ones, whose columns and categories these must have.
    unused : the times at which y is missing, so that they may be too.
    """
    if isinstance(exog, Regressors):
        return exog
    terms, exog = split_terms(exog)
    if terms and like is not None:
        raise InputError(f"exog has {terms[0]!r}, which a fit continues by itself; expected only other regressors")
    if terms:
        return _generating(terms, None if exog is None else regressors(exog, n, index, None, owner, unused), n, index)
    exog, levels = _with_dummies(exog, like)
    if like is not None and like.names is not None and hasattr(exog, "columns"):
        exog = _selected(exog, like.names)
    given = observations(exog, "exog")
    if n is not None and len(given.values) != n:
        raise InputError(f"exog has {len(given.values)} rows; expected {n}, one for each time of {owner}")
    if index is not None and given.index is not None and not given.index.equals(index):
        place = next((t for t, (a, b) in enumerate(zip(given.index, index, strict=True)) if a != b), None)
        if place is not None:
            raise InputError(
                f"exog has the label {given.index[place]} in row {place}; expected {index[place]}, as in {owner}"
            )
    if given.names is not None and len(set(given.names)) < len(given.names):
        raise InputError(f"exog has the columns {list(given.names)}; expected different names")
    missing = np.isnan(given.values)
    if not missing.any():
        return Regressors(given.values.copy(), given.index, given.names, levels)
    if (needed := missing if unused is None else missing & ~unused[:, None]).any():
        t, j = np.argwhere(needed)[0]
        where = ""
        if given.names and given.index is not None:
            where = f" ({given.names[j]} at {label_text(given.index[t])})"
        expected = f"every time of {owner}" if unused is None else f"every time at which {owner} has one"
        raise InputError(f"exog{first_position(needed)}{where} is missing; expected a value at {expected}")
    means = np.nansum(given.values, axis=0) / np.maximum((~missing).sum(axis=0), 1)
    return Regressors(np.where(missing, means, given.values), given.index, given.names, levels, missing)


def _selected(table: Any, names: tuple[Any, ...]) -> Any:
    frame = table if is_pandas(table) else foreign_frame(table)
    if absent := [name for name in names if name not in frame.columns]:
        raise InputError(f"exog lacks {', '.join(map(str, absent))}; expected the columns of the fit")
    return table[list(names)] if frame is table else frame[:, list(names)].to_native()


def _with_dummies(exog: Any, like: Regressors | None) -> tuple[Any, Levels]:
    """Regressors with each categorical column replaced by dummies, and its categories."""
    found = _categories(exog) if like is None else like.levels
    if not found:
        return exog, {}
    import pandas as pd

    if (foreign := foreign_frame(exog)) is not None:
        frame = pd.DataFrame({name or "exog": foreign[name].to_list() for name in foreign.columns})
    elif is_pandas(exog) and exog.ndim == 2:
        frame = exog
    elif np.ndim(exog) == 2:  # It already holds the dummies.
        return exog, found
    else:
        frame = pd.Series(exog).to_frame(next(iter(found)))
    columns: dict[Hashable, Any] = {}
    for name, column in frame.items():
        columns |= _dummies(str(name), column, found[str(name)]) if str(name) in found else {name: column}
    table = pd.DataFrame(columns, index=frame.index)
    if is_pandas(exog):
        return table, found
    names = tuple(table.columns) if like is None or like.names is None else like.names
    return Observations(as_floats("exog", _selected(table, names)), None, names), found


def _categories(exog: Any) -> Levels:
    """The categories that occur in each categorical column, in their own order."""
    found = {}
    if type(exog).__name__ in ("Categorical", "CategoricalIndex"):
        found["exog"] = exog.remove_unused_categories().categories
    elif is_pandas(exog):
        for name, column in exog.items() if exog.ndim == 2 else [("exog" if exog.name is None else exog.name, exog)]:
            if column.dtype.name == "category":
                found[str(name)] = column.cat.remove_unused_categories().cat.categories
    elif (frame := foreign_frame(exog)) is not None:
        for name, kind in frame.schema.items():
            if type(kind).__name__ in ("Categorical", "Enum"):
                present = set(frame[name].drop_nulls().to_list())
                found[name or "exog"] = [
                    each for each in getattr(kind, "categories", sorted(present)) if each in present
                ]
    for name, levels in found.items():
        if len(levels) < 2:
            raise InputError(
                f"exog has {len(levels)} of the categories of {name}; expected at least two, or no such column"
            )
    return {name: tuple(map(_level, levels)) for name, levels in found.items()}


def _level(value: object) -> str:
    """A category as text. A whole number is the same category whether or not it has become a float."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _dummies(name: str, column: Any, levels: tuple[str, ...]) -> dict[Hashable, Floats]:
    known = column.notna().to_numpy()
    labels = np.array([_level(value) for value in column.astype(object)])
    if (new := known & ~np.isin(labels, levels)).any():
        raise InputError(
            f"exog has the category {labels[new][0]} in {name}; expected one that the fit saw: {', '.join(levels)}"
        )
    return {f"{name}_{level}": np.where(known, labels == level, np.nan) for level in levels[1:]}

"""From the forms in which a panel arrives to its series, by name."""

import re
from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

from ssm._core.checks import foreign_frame, is_pandas
from ssm._core.errors import InputError, warn

_QUARTER = re.compile(r"\d{4}-?Q[1-4]")
_NARROW = 6  # Columns.


class Layout(NamedTuple):
    """The columns of a long table. None is one still to be found."""

    by: list[Hashable] | None = None
    time: Hashable | None = None
    value: Hashable | None = None


def by_name(panel: Any, exog: Any, asked: Layout) -> tuple[Mapping[Hashable, Any], Any, Layout]:
    """Each series; its regressors, by name or for all; and the layout, if the panel was a long table."""
    names = [exog] if isinstance(exog, str) else list(exog) if _are_names(exog) else []
    table = _as_table(panel)
    if table is not None and (
        by := asked.by or _key_columns(table, _levels(panel, table), names, insisted=asked != Layout())
    ):
        layout = _completed(table, asked._replace(by=by), names)
        groups = split(table, layout)
        series = {name: rows[layout.value] for name, rows in groups.items()}
        if names:
            return series, {name: rows[list(names)] for name, rows in groups.items()}, layout
        return series, each_own(exog, layout), layout
    if asked != Layout():
        raise InputError("by, time and value are for a long table; expected one, with by= the column that names series")
    if table is not None and getattr(panel, "ndim", 2) == 2:
        _doubt_wide(panel if is_pandas(panel) else table)
        return *_columns(table if not is_pandas(panel) and _time_columns(table) else panel, exog), asked
    if isinstance(panel, list | tuple) or getattr(panel, "ndim", 0) == 2:
        panel = dict(enumerate(getattr(panel, "T", panel)))
    if not isinstance(panel, Mapping) or not panel:
        raise InputError("panel has no series; expected a mapping, a list, a DataFrame or a 2-D array of them")
    return panel, exog, asked


def own(exog: Any, name: Hashable) -> Any:
    return exog.get(name) if isinstance(exog, Mapping) else exog


def each_own(exog: Any, layout: Layout) -> Any:
    """Regressors that are a long table like the panel's, by name; any others as they are."""
    table = None if layout.by is None else _as_table(exog)
    if table is None or layout.by is None or not {*layout.by, layout.time} <= set(table.columns):
        return exog
    return {name: rows.drop(columns=[layout.value], errors="ignore") for name, rows in split(table, layout).items()}


def split(table: Any, layout: Layout) -> dict[Hashable, Any]:
    """Each series' rows, oldest first, labelled by their times."""
    from ssm._core.time.calendars import is_text, plain

    assert layout.by is not None
    for name in *layout.by, layout.time:
        if table[name].hasnans:
            raise InputError(f"{name} is missing in row {table[name].isna().argmax()}; expected it in every row")
    labels = _as_labels(table[layout.time])
    if (times := plain(labels)) is None:
        raise InputError(f"{layout.time} holds {labels[0]!r}; expected dates, periods or numbers as the times")
    table = table.drop(columns=[layout.time]).set_axis(times.rename(layout.time) if is_text(labels) else labels)
    keys = layout.by if len(layout.by) > 1 else layout.by[0]
    groups = table.groupby(keys, sort=False, observed=True).indices
    rest = table.drop(columns=layout.by)
    return {name: rest.iloc[rows].sort_index(kind="stable") for name, rows in groups.items()}


def _as_table(value: Any) -> Any:
    """A frame of any library as one of pandas. Any labels become columns."""
    if is_pandas(value):
        if value.index.nlevels > 1:
            return (value.to_frame(value.name or "value") if value.ndim == 1 else value).reset_index()
        if value.ndim == 1:
            return None
        if not value.columns.is_unique:
            raise InputError("panel has two columns of the same name; expected different names")
        labelled = value.index.name is not None or value.index.dtype.kind not in "iu"
        unnamed = value.index.name not in value.columns
        return value.reset_index() if labelled and unnamed else value
    if not hasattr(value, "columns") or (frame := foreign_frame(value)) is None:
        return None
    import pandas as pd

    columns = {}
    for name, kind in frame.schema.items():
        column = frame[name]
        if kind.is_numeric() or (kind.is_temporal() and getattr(kind, "time_zone", None) is None):
            columns[name] = pd.Series(column.to_numpy())
        else:
            columns[name] = pd.Series(
                column.to_list(), dtype="category" if type(kind).__name__ in ("Categorical", "Enum") else None
            )
    return pd.DataFrame(columns)


def _as_labels(column: Any) -> Any:
    import pandas as pd

    labels = pd.Index(column)
    if labels.inferred_type == "string" and all(map(_QUARTER.fullmatch, labels)):
        return pd.PeriodIndex(labels, freq="Q")
    return labels


def _time_columns(table: Any) -> list[Hashable]:
    """Those of dates, periods or durations."""
    from ssm._core.time.calendars import plain

    others = (name for name, kind in table.dtypes.items() if kind.kind not in "biuf")
    return [name for name in others if plain(_as_labels(table[name].dropna().iloc[:100])) is not None]


def _counters(table: Any, by: list[Hashable], among: list[Hashable]) -> list[Hashable]:
    """The columns of numbers that could be times: they go in even steps, and seldom repeat within a series."""
    import pandas as pd

    from ssm._core.time.guess import guess

    found = []
    for name in among:
        if table[name].dtype.kind in "iuf" and table.duplicated([*by, name]).mean() < 0.1:
            distinct = pd.Index(table[name].dropna().unique()).sort_values()
            if len(distinct) > 1 and guess(distinct) is not None:
                found.append(name)
    return found


def _levels(panel: Any, table: Any) -> list[Hashable]:
    """The columns of the table that were the index of the panel."""
    if not is_pandas(panel):
        return []
    width = panel.shape[1] if panel.ndim == 2 else 1
    return list(table.columns[: table.shape[1] - width])


def _key_columns(table: Any, levels: list[Hashable], regressors: list[str], insisted: bool) -> list[Hashable]:
    """The one column of repeated names that makes a table a long one. Other arguments may have `insisted` on that."""
    times = _time_columns(table)
    columns = [name for name in table.columns if name not in (*times, *regressors)]
    names = [name for name in columns if table[name].dtype.kind == "O" and not table[name].is_unique]
    names = [name for name in names if isinstance(table[name].iloc[0], str) or table[name].dtype == "category"]
    rest = [name for name in columns if name not in names]
    repeats = any(not table[name].is_unique for name in times)
    if len(names) == 1:
        inner = len(levels) > 1 and names[0] == levels[-1]  # As the month is in (year, month).
        several = table[names[0]].nunique() > 1 and not inner
        if (
            insisted
            or regressors
            or repeats
            or (len(rest) == 1 if times else several and _counters(table, names, rest))
        ):
            return names
    if repeats and (names or times != levels):
        raise InputError(
            f"the times in {times[0]} repeat, as in a long table; expected by= the columns that name series"
        )
    return []


def _doubt_wide(table: Any) -> None:
    """Warn if two columns of a narrow table make up a grid, as numbered series and times do."""
    if table.shape[1] > _NARROW or len(table) < 12:
        return
    labels = [name for name, kind in table.dtypes.items() if kind.kind in "iuO"]
    for pair in combinations(labels, 2):
        sizes = [table[name].nunique() for name in pair]
        if min(sizes) > 1 and sizes[0] * sizes[1] <= 2 * len(table) and not table.duplicated(list(pair)).any():
            warn(
                f"each column of panel is fitted as a series, but {pair[0]} and {pair[1]} seem to label its rows; "
                "if it is a long table, give by= the column that names the series"
            )
            return


def _are_names(exog: Any) -> bool:
    return isinstance(exog, list | tuple) and all(isinstance(item, str) for item in exog)


def _completed(table: Any, asked: Layout, exog: Sequence[str]) -> Layout:
    by, time, value = asked
    if not len(table):
        raise InputError("panel has no rows; expected a row for each series and time")
    assert by is not None
    for name in *by, time, value, *exog:
        if name is not None and name not in table.columns:
            raise InputError(f"panel has no column {name!r}; expected one of {', '.join(map(str, table.columns))}")
    rest = [name for name in table.columns if name not in (*by, time, value, *exog)]
    if time is None:
        dates = _time_columns(table[rest])
        found = dates or _counters(table, by, rest) or rest
        time = _only("time", found, "the column of times")
    if value is None:
        numbers = [name for name in rest if name != time and table[name].dtype.kind in "biuf"]
        value = _only("value", numbers, "the column to fit, with any regressors named in exog")
    return Layout(by, time, value)


def _only(argument: str, found: Sequence[Hashable], meaning: str) -> Hashable:
    if len(found) != 1:
        among = f", from {', '.join(map(str, found))}" if found else ""
        raise InputError(f"panel is a long table; expected {argument}= {meaning}{among}")
    return found[0]


def _columns(table: Any, exog: Any) -> tuple[Mapping[Hashable, Any], Any]:
    """A series a column. Those of pandas are cut to run from their first value to their last."""
    if not len(table.columns):
        raise InputError("panel has no series; expected a mapping, a list, a DataFrame or a 2-D array of them")
    if not is_pandas(table):
        return {name: table[name] for name in foreign_frame(table).columns}, exog
    if len(times := _time_columns(table)) == 1 and table.index.dtype.kind in "iu":
        table = table.set_index(times[0])
    spans = {name: _span(y) for name, y in table.items()}
    exog = {name: _cut(own(exog, name), span, len(table)) for name, span in spans.items()}
    return {name: y.iloc[spans[name]] for name, y in table.items()}, exog


def _span(y: Any) -> slice:
    seen = y.notna().to_numpy().nonzero()[0]
    return slice(seen[0], seen[-1] + 1) if len(seen) else slice(None)


def _cut(exog: Any, span: slice, n: int) -> Any:
    """Regressors that cover the whole frame are cut as their series is."""
    return getattr(exog, "iloc", exog)[span] if hasattr(exog, "__len__") and len(exog) == n else exog

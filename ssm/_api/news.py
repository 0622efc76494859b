"""`News`: why forecasts changed between two vintages of the data."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ssm._core.checks import count, plural
from ssm._core.errors import InputError
from ssm._core.results import Frozen, Summary
from ssm._core.types import DataFrame, Figure, Panels
from ssm._engines.kalman.weights import Cells
from ssm._inference.news import Split

_SHOWN = 20  # Rows of a table in the summary.
_REGRESSORS = "exog"  # Stands for the series in the row of their revisions.


class News(Frozen):
    """The result of `Fit.news`. It does not change.

    Forecasts, releases and revisions are labelled by (time, series). A method that takes `series` and `at` is about
    one forecast; either may be left out if the forecasts have only one.
    """

    _split: Split

    def __init__(self, split: Split) -> None:
        vars(self).update(_split=split)

    @property
    def forecasts(self) -> DataFrame:
        """A row for each forecast, in which `previous` + `revisions` + `news` = `updated`."""
        split = self._split
        parts = {"revisions": split.after_revisions - split.previous, "news": split.impacts.sum(axis=0)}
        return self._table(split.targets, {"previous": split.previous, **parts, "updated": split.updated})

    @property
    def weights(self) -> DataFrame:
        """The slope of each forecast (a column) in each release (a row)."""
        return self._matrix(self._split.weights)

    @property
    def impacts(self) -> DataFrame:
        """The weights times the surprises. Each column sums to that forecast's `news`."""
        return self._matrix(self._split.impacts)

    def releases(self, series: Hashable | None = None, at: Hashable | None = None) -> DataFrame:
        """A row for each value that is new: `observed` - `expected` = `surprise`, which times `weight` is `impact`."""
        split, k = self._split, self._split.target(series, at)
        values = {"observed": split.observed, "expected": split.expected, "surprise": split.observed - split.expected}
        return self._table(split.releases, values | {"weight": split.weights[:, k], "impact": split.impacts[:, k]})

    def revisions(self, series: Hashable | None = None, at: Hashable | None = None) -> DataFrame:
        """A row for each value that changed: `revised` - `previous` = `revision`, which times `weight` is `impact`.

        A withdrawn value has NaN as `revised`, and counts as revised to what the other data expects.
        If regressors were revised, a last row, "exog" at the time of the forecast, has their impact.
        """
        import pandas as pd

        split, k = self._split, self._split.target(series, at)
        cells, change, weights, regressors = split.revisions(k)
        values = {"previous": split.vintages.previous.y[cells], "revised": split.vintages.updated.y[cells]}
        table = self._table(cells, values | {"revision": change, "weight": weights, "impact": weights * change})
        if regressors is None:
            return table
        label = pd.MultiIndex.from_tuples(
            [(self._cell_labels(split.targets)[k][0], _REGRESSORS)], names=table.index.names
        )
        last = pd.DataFrame({"impact": regressors}, label).reindex(columns=table.columns)
        return pd.concat([table, last]) if len(table) else last

    def by_series(
        self, series: Hashable | None = None, at: Hashable | None = None, groups: Mapping[Any, Any] | None = None
    ) -> DataFrame:
        """The impacts of each series' `revisions` and `news`, with the largest `total` in size first.

        groups : maps series to the names of groups, each of which then has one row.
        """
        import pandas as pd

        if groups is not None and not hasattr(groups, "items"):
            raise InputError(f"groups is a {type(groups).__name__}; expected a mapping from each series to its group")
        group = {} if groups is None else dict(groups.items())
        if group and not group.keys() & {*self._split.vintages.names, _REGRESSORS}:
            raise InputError(f"groups has {next(iter(group))!r}; expected a mapping from each series to its group")
        sums = {}
        for name, rows in ("revisions", self.revisions(series, at)), ("news", self.releases(series, at)):
            keys = [group.get(each, each) for each in rows.index.get_level_values("series")]
            sums[name] = rows["impact"].groupby(pd.Index(keys, tupleize_cols=False), sort=False).sum()
        table = pd.concat(sums, axis=1, sort=False).fillna(0.0).rename_axis("series")
        return table.assign(total=table.sum(axis=1)).sort_values("total", key=abs, ascending=False, kind="stable")

    def summary(self) -> Summary:
        """The forecasts, and for a single one the releases with most impact, as text."""
        split, (old, new) = self._split, (vintage.y for vintage in self._split.vintages[:2])
        changed = ~np.isnan(old) & (old != new)
        counts = plural(len(split.observed), "release"), plural(np.sum(changed & ~np.isnan(new)), "revised value")
        title = f"News from {counts[0]}, {counts[1]} and {np.sum(changed & np.isnan(new)):,} withdrawn"
        if split.vintages.previous.system is not split.vintages.updated.system:
            title += ", with revised regressors"
        lines = [title, "", self.forecasts.to_string(max_rows=_SHOWN, float_format="{:.6g}".format)]
        if len(split.updated) == 1 and len(split.observed):
            largest = np.sort(np.argsort(-np.abs(split.impacts[:, 0]), kind="stable")[:_SHOWN])
            lines += ["", self.releases().iloc[largest].to_string(float_format="{:.6g}".format)]
            if len(split.observed) > _SHOWN:
                lines.append(f"and {len(split.observed) - _SHOWN:,} more with less impact; see releases()")
        return Summary("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.summary())

    def plot(
        self,
        series: Hashable | None = None,
        at: Hashable | None = None,
        *,
        groups: Mapping[Any, Any] | None = None,
        largest: int = 12,
        ax: Panels | None = None,
    ) -> Figure:
        """Plot the steps from the previous forecast to the updated one. Returns the figure.

        The `largest` series or groups of `by_series` each have a step, and the others share one.
        With several forecasts, and no `series` or `at`, it plots the revisions and the news of each.
        """
        from ssm.plots._news import changes, waterfall

        split, largest = self._split, count("largest", largest)
        if series is None and at is None and groups is None and len(split.updated) > 1:
            names = [split.named(split.targets, k) for k in range(len(split.updated))]
            return changes(self.forecasts.set_axis(names), largest, ax)
        k = split.target(series, at)
        steps = self.by_series(series, at, groups)
        return waterfall(steps, split.previous[k], split.named(split.targets, k), largest, ax)

    def _cell_labels(self, cells: Cells) -> Any:
        import pandas as pd

        index, names = self._split.vintages.index, pd.Index(self._split.vintages.names, tupleize_cols=False)
        times = cells.times if index is None else index.to_flat_index()[cells.times]
        return pd.MultiIndex.from_arrays([times, names[cells.series]], names=["time", "series"])

    def _table(self, cells: Cells, columns: dict[str, Any]) -> DataFrame:
        import pandas as pd

        return pd.DataFrame(columns, self._cell_labels(cells), copy=True)

    def _matrix(self, values: Any) -> DataFrame:
        import pandas as pd

        return pd.DataFrame(
            values, self._cell_labels(self._split.releases), self._cell_labels(self._split.targets), copy=True
        )

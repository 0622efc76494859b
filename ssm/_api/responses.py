"""`Responses`: impulse responses, or the shares of a variance decomposition."""

from collections.abc import Hashable
from typing import Any

from ssm._core.results import Frozen
from ssm._core.types import DataFrame, Figure, Labels, Panels
from ssm._inference.impulses import Impulses
from ssm_kernels.compile import Floats


class Responses(Frozen):
    """The result of `Fit.impulse_responses` or `Fit.variance_decomposition`. It does not change.

    `mean`, `std` and the ends of `interval` are DataFrames with a row for each horizon, and a column for each
    (series, shock). `values` is `mean` as an array of shape (horizons, series, shocks).
    The uncertainty is that of the estimates, and is worked out when it is first asked for.
    """

    values: Floats
    series: tuple[Hashable, ...]
    shocks: tuple[Hashable, ...]
    _impulses: Impulses

    def __init__(self, impulses: Impulses) -> None:
        impulses.values.flags.writeable = False
        series = tuple(impulses.row_names[i] for i in impulses.experiment.rows)
        shocks = tuple(impulses.column_names[j] for j in impulses.columns)
        vars(self).update(values=impulses.values, series=series, shocks=shocks, _impulses=impulses)

    @property
    def mean(self) -> DataFrame:
        """The responses or shares at the estimates."""
        return self._table(self.values)

    @property
    def std(self) -> DataFrame:
        """Their standard errors; inf where the likelihood does not determine them."""
        return self._table(self._impulses.std)

    def interval(self, level: float = 0.95) -> tuple[DataFrame, DataFrame]:
        """The lower and upper ends of the confidence band, at each horizon by itself."""
        lower, upper = self._impulses.interval(level)
        return self._table(lower), self._table(upper)

    def plot(
        self,
        series: Hashable | Labels | None = None,
        shocks: Hashable | Labels | None = None,
        *,
        level: float | None = 0.95,
        ax: Panels | None = None,
    ) -> Figure:
        """Plot a row of panels for each series and a column for each shock, with bands unless `level` is None.

        Without bands, the shares of each series are stacked in one panel. Returns the figure.
        """
        from ssm.plots._responses import grid, require_few, stacked

        shown = Responses(self._impulses.chosen(series, shocks))
        shares, index = self._impulses.shares, self._index()
        if shares and level is None:
            return stacked(shown.values, index, shown.series, shown.shocks, ax)
        require_few(len(shown.series), len(shown.shocks))
        ends = None if level is None else (*shown._impulses.interval(level), level)
        return grid(shown.values, ends, index, shown.series, shown.shocks, shares, ax)

    def __repr__(self) -> str:
        impulses = self._impulses
        size = "orthogonal shocks of one standard deviation" if impulses.orthogonal else "unit shocks"
        title = "shares of the forecast error variance" if impulses.shares else f"responses to {size}"
        title = f"cumulative {title}" if impulses.experiment.cumulative else title
        table = self.mean.to_string(max_rows=25, max_cols=12, float_format="{:.4g}".format)
        return f"{title.capitalize()}\n\n{table}"

    def _index(self) -> Any:
        import pandas as pd

        n = len(self.values)
        return pd.RangeIndex(1, n + 1, name="steps") if self._impulses.shares else pd.RangeIndex(n, name="horizon")

    def _table(self, values: Floats) -> DataFrame:
        import pandas as pd

        levels = [pd.Index(names, tupleize_cols=False) for names in (self.series, self.shocks)]
        columns = pd.MultiIndex.from_product(levels, names=["series", "shock"])
        return pd.DataFrame(values.reshape(len(values), -1), self._index(), columns, copy=True)

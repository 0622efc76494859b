"""`Risk`, and the level at which it is measured."""

from dataclasses import dataclass

import numpy as np

from ssm._core.checks import number
from ssm._core.errors import InputError
from ssm._core.families.base import Family
from ssm._core.families.several import members_of
from ssm._core.observations import series_names
from ssm._core.types import DataFrame, Table

_FIGURES = "volatility", "value_at_risk", "expected_shortfall"


@dataclass(frozen=True, repr=False, eq=False)
class Risk:
    """Each figure has a row for each step and a column for each series, in the units of y. A loss is -y, so the value
    at risk of a return is positive. Each `_se` is a Monte Carlo standard error, and 0 where nothing was simulated."""

    volatility: Table
    """The standard deviation."""
    value_at_risk: Table
    """The loss that is exceeded with probability 1 - `level`."""
    expected_shortfall: Table
    """The mean of the losses beyond that."""
    volatility_se: Table
    value_at_risk_se: Table
    expected_shortfall_se: Table
    level: float
    cumulative: bool
    """Whether row h is of the sum of the first h values, and not of value h alone."""

    def to_frame(self) -> DataFrame:
        """One DataFrame. With several series, its columns are (series, figure)."""
        import pandas as pd

        names = [*_FIGURES, *(f"{name}_se" for name in _FIGURES)]
        values = np.stack([np.asarray(getattr(self, name)) for name in names], axis=2)
        steps, p, _ = values.shape
        index = getattr(self.volatility, "index", pd.RangeIndex(1, steps + 1, name="step"))
        series = getattr(self.volatility, "columns", series_names(None, p))
        columns = names if p == 1 else pd.MultiIndex.from_product([series, names])
        return pd.DataFrame(values.reshape(steps, -1), index=index, columns=columns)

    def __repr__(self) -> str:
        frame = self.to_frame()
        table = frame.loc[:, frame.columns.get_level_values(-1).isin(_FIGURES)]
        subject = "the sum up to each step" if self.cumulative else "each step by itself"
        lines = [f"Risk at {100 * self.level:g}% of {subject}; losses are positive"]
        lines += [table.to_string(max_rows=20, float_format="{:.4g}".format)]
        if error := max(np.max(np.asarray(getattr(self, f"{name}_se"))) for name in _FIGURES):
            lines += [f"Monte Carlo standard errors are at most {error:.2g}."]
        return "\n".join(lines)


def checked_tail(level: float, family: Family | None) -> float:
    """The probability of a loss beyond the value at risk."""
    if number("level", level, 0, 1) < 0.5:
        raise InputError(f"level is {level}; expected at least 0.5, such as {1 - level:g} for the worst {level:g}")
    if any(member.discrete for member in members_of(family)):
        raise InputError(
            f"the family {family} is of counts, which have no losses; expected a model of returns. A forecast of "
            "counts has quantile(), and a backtest has pit"
        )
    return 1 - level

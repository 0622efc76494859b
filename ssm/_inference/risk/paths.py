"""`FuturePaths`: joint draws of the values after the data, and their totals."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm._core.checks import count, label_text
from ssm._core.errors import InputError, warn
from ssm._core.estimate import Estimate
from ssm._core.observations import series_names
from ssm._core.types import DataFrame, Index
from ssm._engines.predictive import from_draws
from ssm_kernels.compile import Floats, Ints


@dataclass(frozen=True, repr=False, eq=False)
class FuturePaths:
    """Equally likely futures, each of all the steps and all the series together, in the units of y."""

    obs: Floats
    """Shape (draws, steps, p)."""
    index: Index | None
    """The labels of the steps, if the data had any."""
    names: Sequence[Hashable] | None
    """Those of the series, if they have any."""

    def total(self, by: int | str | None = None) -> Estimate:
        """The forecast of each series' sum over all the steps, labelled by the last of them.

        by : for several totals, the number of steps in each; or for dates, a pandas period such as "Q" or "Y".
        """
        draws, steps, _ = self.obs.shape
        if isinstance(by, str):
            firsts, labels = _periods(self.index, by)
        else:
            size = steps if by is None else count("by", by)
            if steps % size:
                raise InputError(f"by is {size}; expected a number that divides the {steps} steps")
            firsts, labels = np.arange(0, steps, size), None if self.index is None else self.index[size - 1 :: size]
        totals = np.add.reduceat(self.obs, firsts, axis=1).transpose(1, 2, 0)
        names: Any = self.names
        return from_draws(totals, np.full(draws, 1 / draws), labels, names)

    def to_frame(self) -> DataFrame:
        """A row for each step and a column for each draw. With several series, its columns are (series, draw)."""
        import pandas as pd

        draws, steps, p = self.obs.shape
        index = pd.RangeIndex(1, steps + 1, name="step") if self.index is None else self.index
        columns: Any = pd.RangeIndex(draws, name="draw")
        if p > 1:
            columns = pd.MultiIndex.from_product([series_names(self.names, p), columns], names=["series", "draw"])
        return pd.DataFrame(self.obs.transpose(1, 2, 0).reshape(steps, -1), index=index, columns=columns)

    def __repr__(self) -> str:
        draws, steps, p = self.obs.shape
        return f"FuturePaths({draws:,} draws of {steps:,} steps x {p}: obs, total(by), to_frame())"


def _periods(index: Any, by: str) -> tuple[Ints, Any]:
    """The first step in each period, and the periods."""
    import pandas as pd

    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        raise InputError(f"by is {by!r}, but the steps have no dates; expected a number of steps")

    def containing(times: Any) -> Any:
        return times.asfreq(by) if isinstance(times, pd.PeriodIndex) else times.tz_localize(None).to_period(by)

    try:
        periods = containing(index)
    except ValueError:
        raise InputError(f"by is {by!r}; expected a pandas period, such as 'W', 'M', 'Q' or 'Y'") from None
    step = index.freq or (pd.infer_freq(index) if isinstance(index, pd.DatetimeIndex) and len(index) > 2 else None)
    if step is not None:
        for end, beyond in (0, -1), (-1, 1):
            one = index[[end]]
            neighbour = one.shift(beyond) if isinstance(one, pd.PeriodIndex) else one.shift(beyond, freq=step)
            if containing(neighbour)[0] == periods[end]:
                warn(f"the steps cover only part of {label_text(periods[end])}, so its total is of that part alone")
                if periods[0] == periods[-1]:
                    break
    firsts = np.flatnonzero(np.append(True, periods[1:] != periods[:-1]))
    return firsts, periods[firsts]

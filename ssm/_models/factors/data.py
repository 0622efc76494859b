"""What a factor model asks of its data, and monthly and quarterly tables joined as it wants them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm._core.checks import is_pandas, label_text, plural
from ssm._core.errors import InputError, warn
from ssm._core.observations import Observations
from ssm._inference.summary import some_of
from ssm._models.factors.layout import Layout
from ssm_kernels.compile import Flags, Floats, Ints

_SAME = 1e-10  # Two series are one if their squared correlation is this near 1.
_FEWEST = 5  # Values from which that can be told.


def named(series: Sequence[Any], chosen: Flags | Ints) -> str:
    return some_of([str(series[i]) for i in np.arange(len(series))[chosen]])


def check_columns(y: Floats, series: Sequence[Any], needed: int | Ints = 2) -> None:
    counts = np.count_nonzero(~np.isnan(y), axis=0)
    if not counts.all():
        raise InputError(f"y has no values of {named(series, counts == 0)}; expected an empty column to be left out")
    if (short := counts < needed).any():
        i = int(short.argmax())
        raise InputError(
            f"y has too few values of {named(series, short)}: {series[i]} has {counts[i]}; "
            f"expected at least {np.broadcast_to(needed, counts.shape)[i]}, to estimate its parameters"
        )
    low, high = np.fmin.reduce(y), np.fmax.reduce(y)
    if (constant := high - low <= 1e-14 * np.abs(high)).any():
        raise InputError(f"y is constant in {named(series, constant)}; expected a constant column to be left out")


def check_values(y: Floats, layout: Layout) -> None:
    """Before anything is estimated. With every parameter fixed, any values will do."""
    design = layout.design
    check_columns(y, layout.series, layout.loads.sum(axis=1) + design.error_order + 1 + design.mean)
    if len(y) <= (needed := (max(len(group.factors) for group in layout.groups) + 1) * (design.order + 1)):
        raise InputError(f"y has {len(y)} times; expected more than {needed}, to estimate the factors' autoregression")
    _check_duplicates(y, layout.series)


def _check_duplicates(y: Floats, series: Sequence[Any]) -> None:
    """Copies have the same size along any direction, once standardised, so sorting finds them without all pairs.

    That is tried on each series' own values, and on the times that all share, in case a copy has other gaps.
    """
    seen = ~np.isnan(y)
    shared = np.asarray(seen[:, seen.sum(axis=0) > len(y) / 2].all(axis=1))
    for rows in (y, y[shared]) if _FEWEST <= shared.sum() < len(y) else (y,):
        there = ~np.isnan(rows)
        x = np.where(there, rows, 0.0)
        x = (x - x.sum(axis=0) / np.maximum(there.sum(axis=0), 1)) * there
        marks = np.abs(np.sin(np.arange(len(x)) ** 2) @ x) / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        order = np.argsort(marks)
        for k in np.flatnonzero(np.diff(marks[order]) < 1e-5):
            i, j = sorted(order[k : k + 2])
            pair = y[seen[:, i] & seen[:, j]][:, [i, j]]
            if len(pair) >= _FEWEST and np.ptp(pair, axis=0).all() and np.linalg.det(np.corrcoef(pair.T)) < _SAME:
                raise InputError(
                    f"{series[i]} and {series[j]} are the same series, but for their units, so the likelihood has no "
                    "maximum; expected one of them to be left out"
                )


def check_times(data: Observations, layout: Layout) -> None:
    period = layout.design.period
    for i in layout.slow:
        rows = np.flatnonzero(~np.isnan(data.values[:, i]))
        if (odd := np.flatnonzero(np.diff(rows) % period)).size:
            pair = rows[odd[0] : odd[0] + 2]
            one, other = (f"row {t}" if data.index is None else label_text(data.index[t]) for t in pair)
            apart = int(pair[1] - pair[0])
            raise InputError(
                f"{layout.series[i]} has values at {one} and {other}, {plural(apart, 'row')} apart, which "
                f"period={period} does not divide; expected a value in the last row of each period, and NaN between"
            )


def check_months(data: Observations, layout: Layout) -> None:
    """Two slips that would change the model without a word."""
    seen, period = ~np.isnan(data.values), layout.design.period
    for i in np.setdiff1d(np.flatnonzero(seen.sum(axis=0) < len(seen) / 2), layout.slow):
        rows = np.flatnonzero(seen[:, i])
        if len(rows) >= _FEWEST and (step := int(np.gcd.reduce(np.diff(rows)))) > 1 and step == period:
            warn(
                f"{layout.series[i]} has a value only every {step} rows, and is taken as a stock; "
                f"expected it in quarterly=, as a 'flow', 'stock' or 'sum'"
            )
    months = getattr(data.index, "month", None) if len(layout.slow) and period == 3 else None
    if months is not None and (np.diff(months) % 12 == 1).all():
        early = np.array([i for i in layout.slow if set(months[seen[:, i]] % 3) == {1}], int)
        if len(early):
            warn(
                f"the values of {named(layout.series, early)} are in January, April, July and October, and are taken "
                "for quarters that end then. If they are dated by the start of their quarter, move them with "
                "DynamicFactor.combine(monthly, quarterly)"
            )


def combine(fast: Any, slow: Any) -> Any:
    """See `DynamicFactor.combine`."""
    import pandas as pd

    rows, slow = _by_period("monthly", fast), _by_period("quarterly", slow)
    if len(both := rows.columns.intersection(slow.columns)):
        raise InputError(f"monthly and quarterly both have {some_of(list(map(str, both)))}; expected each name once")
    frequency, periods = rows.index.freq, slow.index
    first, last = periods.asfreq(frequency, "start"), periods.asfreq(frequency, "end")
    lengths = np.unique(last.asi8 - first.asi8 + 1)
    if len(lengths) > 1 or lengths[0] < 2 or (last.end_time != periods.end_time).any():
        raise InputError(
            f"the frequency {rows.index.freqstr} of monthly does not divide the frequency {periods.freqstr} of "
            "quarterly; expected the same whole number of rows, two or more, in each period"
        )
    whole = pd.period_range(min(rows.index[0], first[0]), max(rows.index[-1], last[-1]), name=rows.index.name)
    return pd.concat([rows.reindex(whole), slow.set_axis(last).reindex(whole)], axis=1)


def _by_period(name: str, table: Any) -> Any:
    """With a PeriodIndex, and without the empty rows of a table that was cut out of a more frequent one."""
    import pandas as pd

    if not is_pandas(table) or not isinstance(table.index, pd.PeriodIndex | pd.DatetimeIndex):
        raise InputError(f"{name} is not labelled by time; expected a Series or DataFrame with dates or periods")
    table = (table.to_frame(table.name or name) if table.ndim == 1 else table).sort_index()
    if name == "quarterly":
        table = table.dropna(how="all")
    index = table.index
    if index.empty or index.hasnans or not index.is_unique:
        raise InputError(f"{name} has no rows, or a missing or repeated time; expected each time once")
    if isinstance(index, pd.PeriodIndex) and (name == "monthly" or index.freqstr != "M"):
        return table
    step = int(np.gcd.reduce(np.diff(12 * index.year + index.month)))
    if len(index) > 1 and index.strftime("%Y-%m").is_unique and step in (1, 3, 12):
        frequency = {1: "M", 3: "Q", 12: "Y"}[step]
    elif len(index) > 1 and isinstance(index, pd.DatetimeIndex) and (days := _days(index)) in (1, 7):
        frequency = "D" if days == 1 else f"W-{index[0].day_name()[:3].upper()}"
    else:
        raise InputError(f"the dates of {name} are not days, weeks, months, quarters or years; expected a PeriodIndex")
    if isinstance(index, pd.PeriodIndex):
        return table.set_axis(index.asfreq(frequency))
    return table.set_axis(index.tz_localize(None).to_period(frequency))


def _days(index: Any) -> int:
    return int(np.gcd.reduce(np.diff(index.tz_localize(None).to_period("D").asi8)))

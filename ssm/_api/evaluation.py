"""`Backtest`, the scores of its forecasts, and the table that compares several."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssm._core.checks import count, number
from ssm._core.errors import InputError, warn
from ssm._core.estimate import Estimate, labelled
from ssm._core.families.base import Family
from ssm._core.observations import Observations, series_names
from ssm._core.results import Result
from ssm._core.spans import usual_period
from ssm._core.types import DataFrame, Table
from ssm._diagnostics.coverage import Coverage, coverage
from ssm._engines.outlook.laws import Law
from ssm._inference.risk.result import checked_tail
from ssm_kernels.compile import Flags, Floats

Levels = float | Sequence[float]


class Outcomes(NamedTuple):
    """What happened at the times that were forecast this far ahead, and the law of those forecasts."""

    y: Floats  # NaN where it has no forecast.
    law: Law
    horizon: int


class Setting(NamedTuple):
    """What all the horizons of a backtest share."""

    data: Observations
    train: int
    period: int
    family: Family | None
    seed: int

    def naive_error(self) -> Floats:
        """The mean absolute error of each series' seasonal naive forecast, within the training data."""
        y = self.data.values[: self.train]
        changes = np.abs(y[self.period :] - y[: -self.period])
        total, pairs = np.nansum(changes, axis=0), np.count_nonzero(~np.isnan(changes), axis=0)
        if (flat := total == 0).any():
            name = series_names(self.data.names, len(flat))[flat.argmax()]
            warn(f"the MASE of {name} is NaN, as no two of its training values {self.period} apart differ")
        return np.asarray(np.where(flat, np.nan, total) / np.maximum(pairs, 1))


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Result):
    """Forecasts one step ahead, and their scores. `ahead(h)` is the same for h steps, and `scores()` has them all.

    `bias`, `mae`, `rmse`, `mase` and `crps` are numbers; for several series, arrays with one entry a series.
    """

    forecast: Estimate
    """Each y_t after the training sample, given the data before t."""
    errors: Table
    """y less its forecast; NaN where y is missing, or the data before it does not determine the forecast."""
    bias: float | Floats
    mae: float | Floats
    rmse: float | Floats
    params: DataFrame
    """A DataFrame with one row a fit, labelled by the first time that it forecast."""
    _outcomes: Outcomes = field(repr=False)
    _setting: Setting = field(repr=False)
    _later: tuple["Backtest", ...] = field(default=(), repr=False)  # The horizons from 2 on.

    @property
    def period(self) -> int:
        """The lag of the naive forecast that scales the MASE."""
        return self._setting.period

    @property
    def mase(self) -> float | Floats:
        """The mean absolute scaled error: `mae` over that of the naive forecast within the training data."""
        return _plain(self.mae / self._setting.naive_error())

    @property
    def crps(self) -> float | Floats:
        """The mean continuous ranked probability score, which judges the whole distribution in the units of y."""
        return _plain(np.mean(self._each_crps, axis=0, where=self._scored))

    @cached_property
    def pit(self) -> Table:
        """The probability integral transform: each value's rank, from 0 to 1, in its forecast. Ties of counts are
        broken at random, by the backtest's `seed`."""
        from scipy.special import ndtr

        (y, law, _), rng = self._outcomes, np.random.default_rng(self._setting.seed)
        return labelled(ndtr(law.ranks(y).scores(rng)), self.forecast.index, self.forecast.names)

    def ahead(self, horizon: int) -> "Backtest":
        """The forecasts that were made this many steps ahead, labelled by the times that they are of."""
        found = {each._outcomes.horizon: each for each in self._horizons}
        if count("horizon", horizon) not in found:
            raise InputError(f"horizon is {horizon}; expected one of {list(found)}, or a backtest with steps={horizon}")
        return found[horizon]

    def scores(self, level: Levels = (0.8, 0.95), *, by_horizon: bool = True) -> DataFrame:
        """A DataFrame of n, bias, mae, rmse, mase, crps, and the share of values in the central interval of each
        `level`. It has a row for each horizon, or one for all together; and for each series, if there are several."""
        return _table(self, [each._scored for each in self._horizons], level, by_horizon)

    def coverage(self, level: float = 0.99) -> Coverage:
        """The value at risk and expected shortfall of each forecast, and tests of them. A loss is -y."""
        y, law, horizon = self._outcomes
        tail, forecast = checked_tail(level, self._setting.family), self.forecast
        if horizon > 1:
            warn(f"forecasts {horizon} steps ahead overlap, so the tests, which take them as independent, do not hold")
        at_risk = -np.asarray(forecast.quantile(tail))
        beyond = np.where(np.isinf(at_risk), np.inf, -law.tail_mean(tail))
        return coverage(y, np.asarray(self.pit), at_risk, beyond, level, forecast.index, forecast.names)

    def __repr__(self) -> str:
        more = f"\n  These are of step 1; ahead(h) and scores() have all {len(self._horizons)}." if self._later else ""
        return super().__repr__() + more

    @property
    def _horizons(self) -> tuple["Backtest", ...]:
        return self, *self._later

    @property
    def _scored(self) -> Flags:
        return ~np.isnan(self._outcomes.y)

    @cached_property
    def _each_crps(self) -> Floats:
        return self._outcomes.law.crps(self._outcomes.y)

    def _terms(self, levels: Sequence[float]) -> Floats:
        """What the scores are means of: (times, series, terms)."""
        y, errors = self._outcomes.y, np.asarray(self.errors)
        intervals = [map(np.asarray, self.forecast.interval(level)) for level in levels]
        inside = [(lower <= y) & (y <= upper) for lower, upper in intervals]
        return np.stack([errors, np.abs(errors), errors**2, self._each_crps, *inside], axis=2)


def _plain(scores: Floats) -> float | Floats:
    return scores.item() if len(scores) == 1 else scores


def backtest_of(forecast: Estimate, outcomes: Outcomes, setting: Setting, params: DataFrame) -> Backtest:
    errors = outcomes.y - forecast.values
    bias, mae, mse = (np.nanmean(terms, axis=0) for terms in (errors, np.abs(errors), errors**2))
    errors = labelled(errors, forecast.index, forecast.names)
    return Backtest(forecast, errors, _plain(bias), _plain(mae), _plain(np.sqrt(mse)), params, outcomes, setting)


def checked_period(period: int | None, index: Any, train: int) -> int:
    """By default that of the labels, if the training data is longer."""
    if period is not None:
        if count("period", period) >= train:
            raise InputError(f"period is {period}; expected it to be less than train, which is {train}")
        return int(period)
    usual = usual_period(index)
    return usual if usual < train else 1


def _table(result: Backtest, scored: list[Flags], level: Any, by_horizon: bool) -> DataFrame:
    """`scored` marks, for each horizon, the forecasts that count."""
    import pandas as pd

    levels = [number("level", each, 0, 1) for each in (level if np.ndim(level) else [level])]
    terms = [each._terms(levels) for each in result._horizons]
    sums = np.array([each.sum(axis=0, where=kept[:, :, None]) for each, kept in zip(terms, scored, strict=True)])
    n = np.array([kept.sum(axis=0) for kept in scored])
    if not by_horizon:
        sums, n = sums.sum(axis=0, keepdims=True), n.sum(axis=0, keepdims=True)
    with np.errstate(invalid="ignore"):
        bias, mae, mse, crps, *shares = np.moveaxis(sums, 2, 0) / n
    mase = mae / result._setting.naive_error()
    columns = {"n": n, "bias": bias, "mae": mae, "rmse": np.sqrt(mse), "mase": mase, "crps": crps}
    columns |= {f"coverage_{100 * each:g}": share for each, share in zip(levels, shares, strict=True)}
    horizons = [each._outcomes.horizon for each in result._horizons] if by_horizon else ["all"]
    series = series_names(result.forecast.names, n.shape[1])
    index = pd.MultiIndex.from_product([series, horizons], names=["series", "horizon"])
    table = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index=index)
    return table if len(series) > 1 else table.droplevel("series")


def compare(backtests: Mapping[str, Backtest], level: Levels = (0.8, 0.95), *, by_horizon: bool = False) -> DataFrame:
    """The `scores` of several backtests of the same data, as one DataFrame with a row for each.

    backtests : by the name of the model. Only the values that all of them forecast are scored.
    by_horizon : whether each horizon has rows of its own.
    """
    import pandas as pd

    if not isinstance(backtests, Mapping) or not backtests:
        raise InputError("backtests is not a dict with entries; expected one from names to results of ssm.backtest")
    for name, result in backtests.items():
        if not isinstance(result, Backtest):
            raise InputError(f"{name!r} is a {type(result).__name__}; expected a result of ssm.backtest")
    _require_alike(backtests)
    each_horizon = zip(*(result._horizons for result in backtests.values()), strict=True)
    shared = [np.logical_and.reduce([each._scored for each in same]) for same in each_horizon]
    if not all(kept.any(axis=0).all() for kept in shared):
        raise InputError("the backtests have no forecast in common; expected a larger train")
    tables = [_table(result, shared, level, by_horizon) for result in backtests.values()]
    table, rows = pd.concat(tables, keys=list(backtests), names=["model"]), len(tables[0])
    # The models stand together within each series and horizon.
    table = table.iloc[np.arange(len(table)).reshape(-1, rows).T.ravel()]
    table = table.reorder_levels([*range(1, table.index.nlevels), 0])
    return table if by_horizon else table.droplevel("horizon")


def _require_alike(backtests: Mapping[str, Backtest]) -> None:
    def design(result: Backtest) -> dict[str, Any]:
        horizons = [each._outcomes.horizon for each in result._horizons]
        return {"train": result._setting.train, "horizons": horizons, "period": result.period}

    (first, one), *others = backtests.items()
    for name, other in others:
        if not np.array_equal(one._setting.data.values, other._setting.data.values, equal_nan=True):
            raise InputError(
                f"{name!r} and {first!r} are backtests of different data; expected the same y, and transform= for logs"
            )
        for what, value in design(other).items():
            if value != design(one)[what]:
                raise InputError(f"{name!r} has {what} {value}; expected {design(one)[what]}, as {first!r} has")

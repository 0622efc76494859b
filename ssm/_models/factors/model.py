"""`DynamicFactor`."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.model import Model
from ssm._api.statespace import StateSpace
from ssm._core.checks import choice, count, is_pandas
from ssm._core.commands import COUNT, Command, Option, Reader
from ssm._core.errors import InputError
from ssm._core.estimate import Estimate
from ssm._core.observations import observations, series_names
from ssm._core.terms import Exog
from ssm._core.types import DataFrame, Labels, Offset, Series, Values
from ssm._engines.factors import results
from ssm._inference.blueprint import Blueprint, Inputs, Part
from ssm._inference.fitted import FitHandle, Fitted, fitted_of
from ssm._inference.likelihood.method import Case
from ssm._models.factors import data, principal
from ssm._models.factors.chart import Units
from ssm._models.factors.direct import Direct
from ssm._models.factors.fitting import FactorEM
from ssm._models.factors.layout import COMMON, KINDS, Design, Layout, layout_of
from ssm._models.factors.shares import shares
from ssm._models.factors.starts import first_start
from ssm_kernels.factors.step import LEAST_VARIANCE

_WHOLE = Reader(int, "a whole number")
_OPTIONS = (
    Option("--factors", "for factor: how many all series load on (default 1)", "N", _WHOLE),
    Option("--factor-order", "for factor: the lags of their autoregression (default 2)", "N", COUNT),
    Option("--error-order", "for factor: the lags of each series' own error (default 0)", "N", _WHOLE),
    Option("--block", "for factor: one more, for these columns; may be repeated", "NAME=A,B", repeats=True),
    Option(
        "--quarterly", "for factor: a column with a value every third row; may be repeated", "A[:KIND]", repeats=True
    ),
    Option("--no-mean", "for factor: take every series' mean to be zero"),
)


def _from_flags(flags: Any) -> Model:
    blocks, quarterly = {}, dict[str, str]()
    for text in flags.block or ():
        name, _, members = text.partition("=")
        if not members:
            raise InputError(f"--block is {text!r}; expected a name and its columns, such as labour=PAYEMS,UNRATE")
        blocks[name] = members.split(",")
    for text in flags.quarterly or ():
        name, _, kind = text.rpartition(":")
        quarterly |= {name: kind} if kind in KINDS else {text: "flow"}
    factors = 1 if flags.factors is None else flags.factors
    orders = flags.factor_order or 2, flags.error_order or 0
    return DynamicFactor(factors, *orders, blocks=blocks, quarterly=quarterly, mean=not flags.no_mean)


def _listed(where: str, series: Any) -> tuple[Hashable, ...]:
    """Names or positions, as plain values that a file can hold. One may be given alone."""
    items = [series] if isinstance(series, str) or not isinstance(series, Iterable) else list(series)
    if not all(isinstance(item, Hashable) and not isinstance(item, bool | np.bool_) for item in items):
        raise InputError(f"{where} is {series!r}; expected the names or positions of columns of y")
    return tuple(item.item() if isinstance(item, np.generic) else item for item in items)


def _blocks(blocks: Any, sizes: Any) -> tuple[tuple[str, int, tuple[Hashable, ...]], ...]:
    if not isinstance(blocks, Mapping) or not all(isinstance(name, str) and name for name in blocks):
        raise InputError(f"blocks is {blocks!r}; expected a mapping from a name to a list of series")
    if isinstance(sizes, Mapping) and (unknown := [name for name in sizes if name not in blocks]):
        raise InputError(f"block_factors has {unknown[0]!r}; expected names from blocks: {', '.join(blocks)}")
    found = []
    for name, series in blocks.items():
        if name.partition("_")[0] == COMMON:
            raise InputError(f"a block is named {name!r}, as the common factors are; expected another name")
        size = count("block_factors", sizes.get(name, 1) if isinstance(sizes, Mapping) else sizes)
        if size > len(members := _listed(f"the block {name!r}", series)):
            raise InputError(
                f"the block {name!r} has {size} factors and {len(members)} series; expected no more factors than series"
            )
        found.append((name, size, members))
    return tuple(found)


def _series_in(params: Any) -> list[Any] | None:
    if not hasattr(params, "keys"):
        return None
    if "var_error" not in params:
        names = [re.fullmatch(r"var_error\[(.*)\]", str(name)) for name in dict(params)]
        return [name[1] for name in names if name]
    given = params["var_error"]
    return list(given.index) if is_pandas(given) else series_names(None, np.size(given))


class DynamicFactor(Model):
    """Many series that move with a few factors, which follow a vector autoregression.

        y_t = mean + loading f_t + e_t,    f_t = ar_1 f_{t-1} + ... + N(0, I)

    factors : how many all the series load on. It may be 0 if each series is in a block.
    order : of the factors' autoregression.
    error_order : of each series' own error e, which is independent of the others. 0 makes it white.
    blocks : maps a name to the series that load on further factors, which are independent of the rest.
    block_factors : how many each block has: a number, or a mapping from its name.
    quarterly : the series that have a value only in the last row of each `period`, or a mapping from those to their
        kind. A "flow" (the default) is the growth rate of a total, such as GDP. A "stock" is the value of that last
        row. A "sum" adds the rows of its period: the level of a total or an average, or the change in a stock.
    mean : whether each series is centred on its sample mean. If not, its mean is zero.

    The factors are identified by their unit shocks, and by the first series of each block: series j loads on no factor
    after the j-th, and on that one positively. The series are standardised inside, and all results are in their units.
    """

    fit_methods = (FactorEM, Direct)
    commands = (Command("factor", "dynamic factors of all the columns", _from_flags, _OPTIONS, all_columns=True),)

    def __init__(
        self,
        factors: int = 1,
        order: int = 2,
        error_order: int = 0,
        *,
        blocks: Mapping[str, Iterable[Hashable]] | None = None,
        block_factors: int | Mapping[str, int] = 1,
        quarterly: Iterable[Hashable] | Mapping[Any, str] = (),
        period: int = 3,
        mean: bool = True,
    ) -> None:
        if not isinstance(mean, bool | np.bool_):
            raise InputError(f"mean is {mean!r}; expected True or False")
        slow = _listed("quarterly", () if quarterly is None else quarterly)
        kinds = quarterly.values() if isinstance(quarterly, Mapping) else ["flow"] * len(slow)
        self._design = Design(
            count("factors", factors, least=0 if blocks else 1),
            count("order", order),
            count("error_order", error_order, least=0),
            _blocks({} if blocks is None else blocks, block_factors),
            tuple((name, choice(f"quarterly[{name!r}]", kind, KINDS)) for name, kind in zip(slow, kinds, strict=True)),
            count("period", period, least=2),
            bool(mean),
        )

    def __repr__(self) -> str:
        design = self._design
        parts = [f"factors={design.factors}", f"order={design.order}"]
        if design.error_order:
            parts.append(f"error_order={design.error_order}")
        if design.blocks:
            parts.append(f"blocks {', '.join(name for name, _, _ in design.blocks)}")
        if design.quarterly:
            parts.append(
                f"{len(design.quarterly)} quarterly" + ("" if design.period == 3 else f", period={design.period}")
            )
        return f"DynamicFactor({', '.join(parts)}{'' if design.mean else ', mean=False'})"

    def saved_arguments(self) -> dict[str, object]:
        """`quarterly` is a list of pairs, as the keys of a file's mappings must be text."""
        blocks = {name: series for name, _, series in self._design.blocks}
        return self._design._asdict() | {
            "blocks": blocks,
            "block_factors": {name: k for name, k, _ in self._design.blocks},
        }

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Any:
        arguments["quarterly"] = dict(arguments["quarterly"])
        return cls(**arguments)

    def _layout(self, inputs: Inputs) -> Layout:
        if inputs.exog is not None:
            raise InputError("exog was given; expected none for a factor model: add it to y, or regress it out first")
        return layout_of(self._design, tuple(series_names(inputs.names, inputs.series)))

    def blueprint(self, inputs: Inputs) -> Blueprint:
        layout = self._layout(inputs)
        declared, parts = layout.declared, {name: Part((j,)) for j, name in enumerate(layout.factor_names)}
        return Blueprint(
            declared.parameters,
            layout.build,
            partial(first_start, layout),
            check_times=partial(data.check_times, layout=layout),
            joints=declared.joints,
            matrices=declared.matrices,
            components=parts,
        )

    def system(
        self,
        params: Values,
        exog: Exog | None = None,
        *,
        index: Labels | int | None = None,
        series: Sequence[str] | None = None,
    ) -> StateSpace:
        """The system at these parameter values. The series are by default those that `var_error` is given for."""
        return super().system(params, exog, index=index, series=_series_in(params) if series is None else series)

    def _case(self, y: ArrayLike, exog: object, calendar: Offset | None = None) -> Case:
        if isinstance(y, tuple | list) and any(np.ndim(getattr(each, "columns", 0)) for each in y):
            raise InputError("y is several tables; expected one, such as DynamicFactor.combine(monthly, quarterly)")
        case = super()._case(y, exog, calendar)
        layout = self._layout(case.inputs)
        data.check_times(case.data, layout)
        data.check_months(case.data, layout)
        return case

    @staticmethod
    def combine(monthly: DataFrame | Series, quarterly: DataFrame | Series) -> DataFrame:
        """One table of two, with a row for each month and each quarterly value in the last month of its quarter.

        Each is a Series or DataFrame, labelled by periods or by any date in them. Other frequencies work too, if one
        divides the other. The result has a PeriodIndex.
        """
        table: DataFrame = data.combine(monthly, quarterly)
        return table

    @staticmethod
    def criteria(y: ArrayLike, most: int | None = None) -> DataFrame:
        """Bai and Ng's IC1, IC2 and IC3 for 0 to `most` factors. `.idxmin()` gives the choice of each.

        They are of the principal components of the standardised series, and need dozens of those. `most` is by default
        8, or half the number of series if that is less.
        """
        import pandas as pd

        given = observations(y)
        n, p = given.values.shape
        data.check_columns(given.values, series_names(given.names, p))
        most = max(min(8, min(n, p) // 2), 1) if most is None else count("most", most)
        if most >= min(n - 1, p):
            raise InputError(f"most is {most}, and y has {p} series at {n} times; expected fewer factors than either")
        left = principal.unexplained(Units(given.values, np.nanmean(given.values, axis=0)).x, most)
        index = pd.RangeIndex(most + 1, name="factors")
        return pd.DataFrame(principal.criteria(left, n, p), index=index, columns=["IC1", "IC2", "IC3"])

    @staticmethod
    def explained(fit: FitHandle) -> DataFrame:
        """The share of each series' variance that the factors explain: a column for each block, and their "total"."""
        import pandas as pd

        fitted, layout = _fitted(fit)
        parts = shares(layout, fitted.params)
        columns = [*(group.name for group in layout.groups), "total"]
        return pd.DataFrame(np.column_stack([parts, parts.sum(axis=1)]), index=list(layout.series), columns=columns)

    @staticmethod
    def common(fit: FitHandle) -> Estimate:
        """Each series without its own error: its mean and what the factors give, smoothed."""
        fitted, layout = _fitted(fit)
        factors, given = layout.factors(fitted.params), fitted.method.data
        least = LEAST_VARIANCE * Units(given.values, factors.mean).scale ** 2
        return results.common(factors._replace(variance=np.maximum(factors.variance, least)), given)


def _fitted(fit: FitHandle) -> tuple[Fitted, Layout]:
    fitted = fitted_of(fit)
    if not isinstance(fitted.model, DynamicFactor):
        raise InputError(f"fit is of {fitted.model!r}; expected a fit of DynamicFactor")
    return fitted, fitted.model._layout(fitted.tail.inputs)

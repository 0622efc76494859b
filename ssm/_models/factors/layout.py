"""Which series load on which factors, and the parameters that this leaves."""

from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ssm._core.errors import InputError
from ssm._core.factors import FactorBelief, Factors, FactorSystem, state_space
from ssm._core.kinds.declared import Declared
from ssm._core.kinds.matrix import ParameterMatrix
from ssm._core.kinds.var import StationaryVAR
from ssm._core.parameters import Params
from ssm._core.systems import LinearSystem
from ssm._inference.summary import some_of
from ssm_kernels.compile import Floats, Ints

KINDS = ("flow", "stock", "sum")
COMMON = "factor"  # The name of the block that all series are in.
_MANY = 30  # Series, beyond which the Kalman engine's p x p matrices cost more than the factor engine's Python.


class Design(NamedTuple):
    """The arguments of `DynamicFactor`, checked."""

    factors: int
    order: int
    error_order: int
    blocks: tuple[tuple[str, int, tuple[Hashable, ...]], ...]  # The name, number of factors and series of each.
    quarterly: tuple[tuple[Hashable, str], ...]  # A series and its kind.
    period: int
    mean: bool


class Group(NamedTuple):
    """A block, by positions. Its first series, one for each factor, are its anchors."""

    name: str
    factors: Ints
    series: Ints


def weights_of(kind: str, period: int) -> Floats:
    """Of a period's months and those before them. The growth of a flow is Mariano and Murasawa's (2003)."""
    months = np.ones(period)
    return {"flow": np.convolve(months, months), "stock": months[:1], "sum": months}[kind]


class Layout:
    def __init__(self, design: Design, series: tuple[Hashable, ...]) -> None:
        self.design, self.series, p = design, series, len(series)
        self._places = {str(name): i for i, name in enumerate(series)}
        if len(self._places) < p:
            repeated = [str(name) for i, name in enumerate(series) if self._places[str(name)] != i]
            raise InputError(f"y has more than one column named {some_of(repeated)}; expected each name once")
        self.groups = self._groups()
        self.factor_names = tuple(
            group.name if len(group.factors) == 1 and group.name != COMMON else f"{group.name}_{j + 1}"
            for group in self.groups
            for j in range(len(group.factors))
        )
        r = len(self.factor_names)
        if r > p:
            raise InputError(f"the model has {r} factors and y has {p} series; expected no more factors than series")
        self.loads, linked = np.zeros((p, r), bool), np.zeros((r, r), bool)
        for group in self.groups:
            self.loads[group.series[:, None], group.factors] = linked[group.factors[:, None], group.factors] = True
        if not self.loads.any(axis=1).all():
            idle = some_of([str(series[i]) for i in np.flatnonzero(~self.loads.any(axis=1))])
            raise InputError(f"{idle}: in no block, and factors is 0; expected each series in a block, or factors=1")
        self.linked = np.tile(linked, design.order)  # The entries of A that are not zero.

        self.slow = self._positions("quarterly", [name for name, _ in design.quarterly])
        rows = [weights_of(kind, design.period) for _, kind in design.quarterly]
        self.weights = np.zeros((p, max(map(len, rows), default=1)))
        self.weights[:, 0] = 1.0
        for i, row in zip(self.slow, rows, strict=True):
            self.weights[i, : len(row)] = row

        zeros = np.where(self.loads, np.nan, 0.0)
        for group in self.groups:
            for j, anchor in enumerate(group.series[: len(group.factors)]):
                zeros[anchor, group.factors[j + 1 :]] = 0.0
        apart = None if linked.all() else np.tile(np.where(linked, np.nan, 0.0), (design.order, 1, 1))
        self.loadings = ParameterMatrix("loading", series, self.factor_names, fixed=zeros)
        self.var = StationaryVAR("ar", self.factor_names, design.order, fixed=apart)
        self.error_ar = [ParameterMatrix(f"error_ar_{lag + 1}", series) for lag in range(design.error_order)]
        self.variance = ParameterMatrix("var_error", series, lower=0)
        self.mean = ParameterMatrix("mean", series, fixed=None if design.mean else 0.0)
        means = [self.mean] if design.mean else []
        self.declared = Declared([self.loadings, self.var, *self.error_ar, self.variance, *means])
        self.shape = self.factors(dict.fromkeys((item.name for item in self.declared.parameters), 0.0))
        self.state_names = self._state_names()
        # Of every entry of the loadings, A, ar and variance, in turn.
        self.joined_names = [
            *(self.loadings.entry_name(i, j) for i in range(p) for j in range(r)),
            *(lag.entry_name(i, j) for i in range(r) for lag in self.var.lags for j in range(r)),
            *(lag.names[i] for i in range(p) for lag in self.error_ar),
            *self.variance.names,
        ]

    def _positions(self, where: str, wanted: Sequence[Hashable]) -> Ints:
        """Of series that are given by name, or else by position."""
        places = [self._places.get(str(name), name) for name in wanted]
        for name, place in zip(wanted, places, strict=True):
            if not isinstance(place, int) or not 0 <= place < len(self.series):
                known = some_of([str(each) for each in self.series])
                raise InputError(
                    f"{where} has {name!r}, which is no column of y; expected positions, or some of {known}"
                )
        if len(set(places)) < len(places):
            raise InputError(f"{where} has {list(wanted)}; expected each series once")
        return np.array(places, np.int64)

    def _groups(self) -> list[Group]:
        groups, used = [], self.design.factors
        if used:
            groups.append(Group(COMMON, np.arange(used), np.arange(len(self.series))))
        for name, size, members in self.design.blocks:
            groups.append(Group(name, used + np.arange(size), self._positions(f"the block {name!r}", members)))
            used += size
        return groups

    def _state_names(self) -> tuple[str, ...]:
        def lagged(name: str, lag: int) -> str:
            return f"{name}_lag{lag}" if lag else name

        names = [lagged(name, lag) for lag in range(self.shape.factor_lags) for name in self.factor_names]
        errors = zip(self.series, self.shape.error_lags.tolist(), strict=True)
        return (*names, *(lagged(f"error[{name}]", lag) for name, lags in errors for lag in range(lags)))

    def factors(self, params: Mapping[str, float]) -> Factors:
        ar = np.empty((len(self.series), len(self.error_ar)))
        for lag, matrix in enumerate(self.error_ar):
            ar[:, lag] = matrix.array(params)
        A = np.concatenate(self.var.array(params), axis=1)
        return Factors(
            self.mean.array(params), self.loadings.array(params), A, ar, self.variance.array(params), self.weights
        )

    def params(self, factors: Factors) -> Params:
        """The reverse. The loadings above the anchors' diagonal are taken to be zero."""
        r = len(factors.A)
        params = self.loadings.named(factors.loadings) | self.var.named(factors.A.reshape(r, -1, r).swapaxes(0, 1))
        for matrix, column in zip(self.error_ar, factors.ar.T, strict=True):
            params |= matrix.named(column)
        return params | self.variance.named(factors.variance) | self.mean.named(factors.mean)

    def build(self, params: Params) -> LinearSystem:
        factors = self.factors(params)
        start = FactorBelief.stationary(factors)
        if len(self.series) > _MANY and (factors.variance > 0).all():
            return FactorSystem(factors, self.state_names, start)
        return LinearSystem(state_space(factors, self.state_names, start))


@lru_cache(maxsize=4)
def layout_of(design: Design, series: tuple[Hashable, ...]) -> Layout:
    """Remembered, as thousands of parameters take longer to name than a live filter takes to step."""
    return Layout(design, series)

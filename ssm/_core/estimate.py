"""`Estimate`: the one type of every estimated path."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from statistics import NormalDist
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ssm._core.checks import number
from ssm._core.quantiles import Quantiles
from ssm._core.types import DataFrame, Index, Table
from ssm_kernels.compile import Flags, Floats

AnEstimate = TypeVar("AnEstimate", bound="Estimate")


def labelled(values: Floats, index: Any, names: Sequence[Any] | None) -> Any:
    """A DataFrame if there is an index, and otherwise the array itself."""
    if index is None:
        return values
    import pandas as pd

    return pd.DataFrame(values, index=index, columns=None if names is None else _columns(names))


def _columns(names: Sequence[Any]) -> Any:
    """Making an index of text is most of the work of making a small frame. Each gets a view, which has its own name."""
    return _text_index(*names).view() if all(type(name) is str for name in names) else list(names)


@lru_cache(maxsize=64)
def _text_index(*names: str) -> Any:
    import pandas as pd

    return pd.Index(list(names))


def as_series(values: Floats, index: Any, name: str) -> Any:
    """A Series if there is an index, and otherwise the 1-D array itself."""
    if index is None:
        return values
    import pandas as pd

    return pd.Series(values, index=index, name=name)


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """The mean and covariance of k quantities at each of n times.

    `mean`, `std` and the ends of `interval` are (n, k) arrays, or DataFrames if the data was pandas.
    `cov` is always an (n, k, k) array. Something that the data does not yet determine has variance inf.
    """

    _mean: Floats
    cov: Floats
    _index: Index | Callable[[], Index] | None = None  # Or what gives it, if it may never be needed.
    _names: Sequence[Hashable] | None = None
    _quantiles: Quantiles | None = None

    @property
    def values(self) -> Floats:
        """`mean`, always as an array."""
        return self._mean

    @property
    def index(self) -> Index | None:
        """The labels of the times, if the data had any."""
        if callable(index := self._index):
            index = vars(self)["_index"] = index()
        return index

    @property
    def names(self) -> Sequence[Hashable] | None:
        """Those of the k quantities, if they have any."""
        return self._names

    @property
    def mean(self) -> Table:
        return self._label(self._mean)

    @property
    def std(self) -> Table:
        return self._label(self._std())

    def quantile(self, probability: float) -> Table:
        """That of the draws, if they were asked to give quantiles; otherwise that of a normal distribution."""
        probability = number("probability", probability, 0, 1)
        if self._quantiles is not None:
            return self._label(self._quantiles.at(probability))
        z = NormalDist().inv_cdf(probability)
        return self._label(self._mean + z * self._std() if z else self._mean.copy())

    def interval(self, level: float = 0.95) -> tuple[Table, Table]:
        """The lower and upper ends of the central interval with probability `level`."""
        tail = (1 - number("level", level, 0, 1)) / 2
        return self.quantile(tail), self.quantile(1 - tail)

    def to_frame(self, level: float = 0.95) -> DataFrame:
        """One DataFrame, with columns (name, "mean" or "std" or "lower" or "upper")."""
        import pandas as pd

        n, k = self._mean.shape
        values = np.stack([self._mean, self._std(), *map(np.asarray, self.interval(level))], axis=2).reshape(n, -1)
        columns = pd.MultiIndex.from_product([list(self._names or range(k)), ["mean", "std", "lower", "upper"]])
        return pd.DataFrame(values, index=self.index, columns=columns)

    def _repr_html_(self) -> str:
        return str(self.to_frame().to_html(max_rows=10, max_cols=12, float_format="{:.5g}".format))

    def __repr__(self) -> str:
        n, k = self._mean.shape
        return f"Estimate({n} times x {k}: mean, cov, std, interval(level))"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_index": self.index}

    def _std(self) -> Floats:
        return np.sqrt(np.diagonal(self.cov, axis1=1, axis2=2))

    def _label(self, values: Floats) -> Table:
        return labelled(values, self.index, self._names)


class _Unbounded(NamedTuple):
    inner: Quantiles
    unknown: Flags

    def at(self, probability: float) -> Floats:
        values = self.inner.at(probability)
        return values if probability == 0.5 else np.where(self.unknown, np.copysign(np.inf, probability - 0.5), values)


def undetermined_at(path: AnEstimate, unknown: Flags) -> AnEstimate:
    """The same, with variance inf wherever `unknown`, shape (n, k), is set."""
    cov, (times, places) = path.cov.copy(), np.nonzero(unknown)
    cov[times, places, places] = np.inf
    return replace(path, cov=cov, _quantiles=None if path._quantiles is None else _Unbounded(path._quantiles, unknown))


class _Linear(NamedTuple):
    inner: Quantiles
    offset: Floats | float
    weights: Floats

    def at(self, probability: float) -> Floats:
        values = self.inner.at(probability)
        if (self.weights < 0).any():
            values = np.where(self.weights < 0, self.inner.at(1 - probability), values)
        return self.offset + self.weights * np.where(self.weights == 0, 0.0, values)


def linear_in(one: Estimate, offset: Floats | float, weights: Floats, names: Sequence[Hashable] | None) -> Estimate:
    """offset + weights * x, for an estimate of one quantity x and weights of shape (1 or n, k). It keeps any quantiles
    that x has of its own."""
    products = weights[:, :, None] * weights[:, None]
    cov = products * np.where(products == 0, 0.0, one.cov)
    quantiles = None if one._quantiles is None else _Linear(one._quantiles, offset, weights)
    return Estimate(offset + weights * one.values, cov, one._index, names, quantiles)


class _Joined(NamedTuple):
    parts: Sequence[Estimate]

    def at(self, probability: float) -> Floats:
        return np.concatenate([np.asarray(part.quantile(probability)) for part in self.parts])


def joined(parts: Sequence[Estimate], index: Any, names: Sequence[Hashable] | None) -> Estimate:
    """Estimates for successive times as one, each with its own quantiles."""
    mean, cov = np.concatenate([part.values for part in parts]), np.concatenate([part.cov for part in parts])
    return Estimate(mean, cov, index, names, _Joined(parts) if any(part._quantiles for part in parts) else None)

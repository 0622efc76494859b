"""The types of public arguments and results."""

import os
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import TYPE_CHECKING, Any, NewType, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ssm_kernels.compile import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame, Index, Series
    from pandas.tseries.offsets import BaseOffset
    from typing_extensions import TypeVar

    # The model of a `Fit` or a `Posterior`, whose own class stands above them.
    AModel = TypeVar("AModel", covariant=True, default=Any)
else:  # Names alone, so that `import ssm` need not import pandas or matplotlib.
    from typing import TypeVar

    Axes, Figure, BaseOffset, DataFrame, Index, Series = (
        NewType(name, object) for name in ("Axes", "Figure", "BaseOffset", "DataFrame", "Index", "Series")
    )
    AModel = TypeVar("AModel", covariant=True)

Table: TypeAlias = Floats | DataFrame  # One row a time: a DataFrame if the data was pandas.
Column: TypeAlias = Floats | Series
Offset: TypeAlias = BaseOffset | str
Labels: TypeAlias = Index | Collection[Hashable] | BaseOffset
Panels: TypeAlias = Axes | Collection[Axes] | NDArray[np.object_]
Values: TypeAlias = Mapping[str, float]
Seed: TypeAlias = int | np.random.Generator | None
PathFunction: TypeAlias = Callable[[Floats, Floats], ArrayLike]  # Of draws of the signal and of the state.
FileName: TypeAlias = str | os.PathLike[str]


class Executor(Protocol):
    """A Dask `Client`, or an executor of `concurrent.futures`."""

    @property
    def submit(self) -> Callable[..., Any]: ...


class Distribution(Protocol):
    """A frozen, continuous distribution of scipy.stats."""

    @property
    def logpdf(self) -> Callable[..., Any]: ...


class Cumulative(Protocol):
    """A frozen distribution of scipy.stats, continuous or discrete."""

    @property
    def cdf(self) -> Callable[..., Any]: ...

    @property
    def ppf(self) -> Callable[..., Any]: ...

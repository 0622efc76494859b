"""Arrays of a result that are too large to make before somebody reads them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ssm._core.buffers import paged
from ssm._core.estimate import Estimate
from ssm._core.results import SmoothResult
from ssm_kernels.compile import Floats, Ints

AResult = TypeVar("AResult", bound=Any)


class Sum(NamedTuple):
    """j weighted sums of some states."""

    states: Ints  # (s,)
    weights: Floats  # (1 or n, j, s)


@dataclass(frozen=True, repr=False, eq=False)
class Deferred:
    """Stands for the array that `make` returns, the same one at each call. Its functions must pickle."""

    shape: tuple[int, ...]
    make: Callable[[], Floats]

    def __repr__(self) -> str:
        return f"array {self.shape}"


@dataclass(frozen=True, repr=False, eq=False)
class Covariances(Deferred):
    """Stands for n covariance matrices, and gives without them their diagonals, (n, k).

    of_sums : for states, the variances (n,) of single sums. One is inf where that of a state with a weight is.
    """

    variances: Callable[[], Floats]
    of_sums: Callable[[Sequence[Sum]], list[Floats]] | None = None


class _OnDemand:
    """A field of a dataclass that is given a `Deferred` or an array, and always reads as an array."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: object, owner: type | None = None) -> Any:
        value = self if result is None else vars(result)[self.name]
        return value.make() if isinstance(value, Deferred) else value

    def __set__(self, result: object, value: Floats | Deferred) -> None:
        vars(result)[self.name] = value


class LargeEstimate(Estimate):
    """An `Estimate` whose `cov` is made when it is first read. Nothing else needs it."""

    cov: Any = _OnDemand()

    def _std(self) -> Floats:
        cov = as_given(self, "cov")
        if not isinstance(cov, Covariances):
            return super()._std()
        return np.sqrt(cov.variances(), out=paged(*cov.shape[:2]))


class LargeSmoothResult(SmoothResult):
    """A `SmoothResult` whose `N`, and perhaps `r`, is made when it is first read."""

    r: Any = _OnDemand()
    N: Any = _OnDemand()

    def __repr__(self) -> str:
        return repr(SmoothResult(*(as_given(self, item.name) for item in fields(self))))


def estimate_of(path: tuple[Floats, Any], index: Any, names: Sequence[Hashable] | None) -> Estimate:
    """From a mean, and either an array or `Covariances`."""
    return (LargeEstimate if isinstance(path[1], Covariances) else Estimate)(*path, index, names)


def as_given(result: object, name: str) -> Any:
    """An attribute, or the `Deferred` that stands for it."""
    return vars(result)[name] if name in vars(result) else getattr(result, name)


def changed(result: AResult, **changes: Any) -> AResult:
    """`dataclasses.replace`, but what is deferred stays so."""
    kept = {item.name: as_given(result, item.name) for item in fields(result) if item.init}
    return type(result)(**(kept | changes))

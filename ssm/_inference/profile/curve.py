"""`Curve`: the points of a profile, which searches it needs next, and the interval that it gives."""

from abc import ABC, abstractmethod
from statistics import NormalDist
from typing import NamedTuple

from ssm._inference.profile.ridge import Job, Point, Ridge
from ssm_kernels.compile import Floats


class End(NamedTuple):
    """One end of an interval: NaN if the points do not reach it."""

    value: float
    remark: str = ""  # Why it is there, if the profile does not simply cross the cutoff.


def chi_square(level: float) -> float:
    """The quantile, with one degree of freedom."""
    return NormalDist().inv_cdf((1 + level) / 2) ** 2


class Curve(ABC):
    """`values` are the user's own, if the curve is not to choose them. `loglik` is that of the fit."""

    def __init__(self, ridge: Ridge, level: float, values: list[float] | None, loglik: float) -> None:
        self.ridge, self.level, self.values, self.loglik = ridge, level, values, loglik
        self.done: list[Point] = []

    @abstractmethod
    def wanted(self) -> list[Job]:
        """The next searches, which do not depend on each other. There are none once the curve is whole."""

    @abstractmethod
    def points(self) -> list[Point]:
        """Those that stand, in the order of their values."""

    @abstractmethod
    def end(self, side: int, level: float) -> End:
        """`side` is -1 for the lower one and 1 for the upper."""

    @abstractmethod
    def cutoff(self, level: float) -> float:
        """The log-likelihood above which a value is in the interval."""

    @abstractmethod
    def line(self) -> tuple[Floats, Floats]:
        """Values and log-likelihoods on a fine grid, over the part that is worth drawing."""

    @abstractmethod
    def higher(self) -> Point | None:
        """The best point, if it is clearly above the fit."""

    @abstractmethod
    def notes(self) -> list[str]:
        """How the interval was found."""

    @abstractmethod
    def doubts(self) -> list[str]: ...

"""`Batch`: a model's likelihood at many values of its parameters in one compiled call, with no system built."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssm._core.errors import NumericalError
from ssm._core.parameters import Params
from ssm._engines.kalman.outcome import Likelihood
from ssm_kernels.compile import Floats


class Peaks(NamedTuple):
    starts: Sequence[Params] = ()  # The parameters that the search moves, at its peaks, the highest first.
    heights: Sequence[float] = ()  # That each climb reached, up to a constant.
    final: bool = False  # Whether they are peaks of the very likelihood that the fit is to maximise.


class Batch(ABC):
    """It is right up to a constant, but may lose digits, so its user checks it against the Kalman filter. It serves
    one thread."""

    names: Sequence[str]  # All the model's parameters, in its order.
    terms: int  # Observations that are neither missing nor diffuse.
    work: int  # Roughly, the multiplications of vectors that eight trials take.
    faithful = True  # If not, it is of a similar model, and only its peaks are of use.
    noisy = True  # Whether the data is clearly more than the model could fit exactly.

    @abstractmethod
    def sums(self, theta: Floats) -> Floats:
        """For each row of parameters, the sums of log F and of v^2 / F: (rows, 2). Either is NaN outside a joint
        constraint, or where it cannot be evaluated."""

    def logliks(self, theta: Floats) -> Floats:
        """Of each row; -inf for NaN."""
        sums = self.sums(theta)
        values = -0.5 * (sums[:, 0] + sums[:, 1])
        values[~np.isfinite(values)] = -np.inf
        return values

    def likelihood(self, params: Params) -> Likelihood:
        logs, squares = self.sums(np.array([[params[name] for name in self.names]]))[0].tolist()
        if not math.isfinite(logs + squares):
            raise NumericalError("a component is not stationary, or the variance of y is singular")
        return Likelihood(-0.5 * (logs + squares), squares, self.terms)

    def finer(self) -> "Batch | None":
        """A slower one that keeps more digits."""
        return None

    def peaks(self, fixed: Params) -> Peaks:
        """What a compiled search finds."""
        return Peaks()


class Independent(Batch):
    """Of several series, each with its own batch and its own parameters."""

    def __init__(self, members: Sequence[Batch]) -> None:
        self._members, self.names = members, members[0].names
        self.work = sum(each.work for each in members)
        self.terms, self.noisy = sum(each.terms for each in members), all(each.noisy for each in members)

    def sums(self, theta: Floats) -> Floats:
        return np.asarray(sum(each.sums(theta) for each in self._members))

    def finer(self) -> Batch | None:
        finer = [each.finer() for each in self._members]
        return Independent([new or old for new, old in zip(finer, self._members, strict=True)]) if any(finer) else None

    def peaks(self, fixed: Params) -> Peaks:
        """The highest of each series together, then the second highest, and so on."""
        found = [each.peaks(fixed) for each in self._members]
        merged: list[Params] = [{} for _ in range(max(len(peaks.starts) for peaks in found))]
        for own in (peaks.starts for peaks in found if peaks.starts):
            for rank, start in enumerate(merged):
                start |= own[min(rank, len(own) - 1)]
        return Peaks(merged, (), all(peaks.final and peaks.starts for peaks in found))

"""What every engine needs to know of an observation density."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ssm._estimation.parameters import Parameter
from ssm_kernels.compile import Floats, address
from ssm_kernels.families.interface import DENSITY, Evidence


class Family(ABC):
    """The density of an observation given its signal. Series are independent given their signals.

    The methods take arrays of shape (n, p), in which y is NaN where it is missing.
    """

    @abstractmethod
    def _kernel(self) -> Callable[..., None]:
        """The log density, as `ssm_kernels.families.interface` describes it."""

    @abstractmethod
    def _terms(self, y: Floats) -> list[Floats | float]:
        """What the kernel needs of each observation."""

    @abstractmethod
    def _constant(self, y: Floats) -> Floats | float:
        """The part of the log density that the kernel leaves out."""

    @abstractmethod
    def _derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        """The slope and the curvature (minus the second derivative) of the log density in the signal."""

    @abstractmethod
    def _guess(self, y: Floats) -> Floats:
        """A signal from which to start looking for the mode."""

    @abstractmethod
    def _draw(self, signal: Floats, rng: np.random.Generator) -> Floats:
        """Observations, given their signals."""

    def _parameters(self) -> list["Parameter"]:
        """Those left without a value, for a model to estimate."""
        return []

    def _at(self, params: dict[str, float]) -> "Family":
        """This family with values for them."""
        return self

    def _starts(self, y: Floats) -> dict[str, float]:
        return {}

    def _over(self, n: int | None) -> "Family":
        return self

    def _rough_signal(self, y: Floats) -> Floats:
        return np.where(np.isnan(y), np.nan, self._guess(y))

    def _evidence(self, y: Floats) -> tuple[Evidence, float]:
        """The data in the kernels' form, and the sum of the constants that they leave out."""
        observed, parts = ~np.isnan(y), self._terms(y)
        terms = np.empty((*y.shape, len(parts)))
        for j, part in enumerate(parts):
            terms[:, :, j] = part
        constant = float(np.broadcast_to(self._constant(y), y.shape)[observed].sum())
        return Evidence(address(self._kernel(), DENSITY), terms, observed), constant

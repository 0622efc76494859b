"""What the grid returns. This module is light, so that `import ssm` does not load the engine."""

from dataclasses import dataclass

from ssm._core.estimate import Estimate
from ssm._core.results import Result, deferrable


@deferrable
@dataclass(frozen=True, repr=False, eq=False)
class GridResult(Result):
    """Each estimate is worked out, and its error checked, when it is first read. So is each of its quantiles."""

    loglik: float
    loglik_error: float
    """The difference between the log-likelihoods on the last two grids, which is mostly the coarser one's error."""
    predicted: Estimate
    """alpha_t given the data before t."""
    filtered: Estimate
    """alpha_t given the data up to t."""
    smoothed: Estimate
    """alpha_t given all the data."""
    signal: Estimate
    """The signal given all the data."""

    @property
    def state(self) -> Estimate:
        """`smoothed`, by the name that it has in every smoother's result."""
        return self.smoothed

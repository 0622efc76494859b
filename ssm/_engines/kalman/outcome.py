"""What the scalar and the general path both return, as bare arrays, and how they fail."""

import math
from typing import NamedTuple

import numpy as np

from ssm._core.errors import NumericalError
from ssm._engines.kalman.identification import Identification
from ssm_kernels.compile import Floats
from ssm_kernels.status import IMPOSSIBLE, OVERFLOW


class Moments(NamedTuple):
    mean: Floats  # (n, k)
    cov: Floats  # (n, k, k)

    @staticmethod
    def of(draws: Floats, weights: Floats) -> "Moments":
        """Of draws (n, k, draws) whose weights sum to 1."""
        mean = draws @ weights
        errors = draws - mean[:, :, None]
        return Moments(mean, (errors * weights) @ errors.mT)

    def part(self, start: int, stop: int) -> "Moments":
        return Moments(self.mean[:, start:stop], self.cov[:, start:stop, start:stop])


class Likelihood(NamedTuple):
    value: float
    squares: float  # The sum of v^2 / F.
    terms: int  # Observations that are neither missing, diffuse nor redundant.

    def best_scale(self) -> float:
        """The most likely factor by which to multiply every variance of the system."""
        if self.terms == 0 or not self.squares > 1e-24 * self.terms:
            raise NumericalError(
                "y leaves no prediction error from which to estimate a variance: it is constant, follows the "
                "model exactly, or ends with the diffuse steps; expected more, or noisier, data"
            )
        return self.squares / self.terms

    def concentrated(self) -> float:
        """The log-likelihood at that factor."""
        return self.value + (self.squares - self.terms * (1 + math.log(self.best_scale()))) / 2


class Filtered(NamedTuple):
    predicted: Moments
    filtered: Moments
    response: Moments  # Of y_t, given all earlier times.
    loglik: float
    identification: Identification
    unseen: int  # How many elements of delta the data has not revealed, or too faintly to restart from.
    settled: bool  # Whether the last moments are well enough conditioned to restart from.


class Smoothed(NamedTuple):
    """The backward pass. u and D are for the series after `decorrelate`, so the user's if H is diagonal."""

    loglik: float
    r: Floats  # (n + 1, m): r_0 to r_n
    u: Floats  # (n, p); this and the next two are not to be used if the states were asked for
    D: Floats  # (n, p)
    shock: Floats  # (n, r): the diagonal of R' N_t R
    first_N: Floats  # (m, m): N_0
    N: Floats  # (n + 1, m, m); this and `state` have length 0 unless they were asked for
    state: Moments
    chain: Floats = np.empty((2, 0))  # For one state: its errors are e_t = chain[0] e_{t+1} + N(0, chain[1]).
    identification: Identification = Identification()
    undetermined: Floats = np.empty((1, 0))  # (m, u): directions of the first state that `state` holds at a1
    signal_cov: Floats = np.empty((0, 0, 0))  # (n, p, p) if Z V Z' would cancel, as with nearly collinear states


class Posterior(NamedTuple):
    state: Moments
    signal: Moments
    obs_noise: Moments
    state_noise: Moments
    r: Floats
    N: Floats
    loglik: float
    identification: Identification = Identification()


def check_status(status: int, t: int) -> None:
    if status == IMPOSSIBLE:
        raise NumericalError(
            f"y[{t}] is impossible under this system: it has variance zero given the values before it, "
            "but differs from its prediction; expected some noise in H or Q"
        )
    if status == OVERFLOW:
        raise NumericalError(
            f"the filter overflowed by time {t}; expected a T that is not this explosive, "
            "and data and variances within the range of float64"
        )


NO_MOMENTS = Moments(np.empty((0, 0)), np.empty((0, 0, 0)))

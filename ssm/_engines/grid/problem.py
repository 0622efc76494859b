"""A one-state system and its data, in the form that the schemes take."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ssm._core.buffers import aligned, padded
from ssm._core.errors import InputError, UnidentifiedError
from ssm._core.families.continuous import StudentT
from ssm._core.families.volatility import Volatility
from ssm._core.systems import LinearSystem
from ssm._engines import leverage
from ssm._engines.particle.stages import with_family
from ssm_kernels.compile import Floats
from ssm_kernels.families.interface import Evidence
from ssm_kernels.grid.lattice import Moves
from ssm_kernels.grid.observation import at_states
from ssm_kernels.simd.vector import LANES

_NO_LEVERAGE = np.zeros(1), np.zeros(1, bool)


class ExactValuesError(InputError):
    """Some observation has no noise, and so no density."""


class Problem:
    """A diffuse state stays so until some observation bears on it. The `lead` times before that are set aside, and
    the other attributes are of the `n` times from there on."""

    def __init__(self, system: LinearSystem, y: Floats) -> None:
        self.given, self.all_y = system, y
        self.tabulated, self.flat = system.tabulated, bool(system.diffuse[0])
        system = system.window(0, len(y))
        try:
            system, y = with_family(system, y)
        except InputError:
            raise ExactValuesError(
                "H is singular, so the data has no density to integrate; expected the Kalman filter, which is exact"
            ) from None
        assert system.family is not None
        self.family, self._y = system.family, y
        evidence, matrices = self.family.evidence(y)[0], system.matrices
        d, Z = (np.array(each, float, order="C") for each in (matrices.d, matrices.Z[:, :, 0]))
        self._bearing = evidence.observed & (Z != 0)
        self._d, self._Z = d, Z
        self.all_moves = _moves(system, y)
        self.lead = lead = self._lead() if self.flat else 0
        self.n, self.mean, self.variance = len(y) - lead, float(matrices.a1[0]), float(matrices.P1[0, 0])
        terms, observed = np.ascontiguousarray(evidence.terms[lead:]), np.ascontiguousarray(evidence.observed[lead:])
        self.evidence = Evidence(evidence.density, terms, observed)
        self.d, self.Z = _since(lead, d), _since(lead, Z)
        self.moves, self.rho = Moves(*(_since(lead, each) for each in self.all_moves)), system.rho
        self.largest_shock = math.sqrt(max(matrices.state_noise().max(), 0.0))
        self.nu = float(leverage.family_of(system).nu or 0) if self.rho else 0.0  # Of t errors that move the state.

        # What the kernels leave out of each time's log-likelihood.
        self.constants = np.where(evidence.observed, self.family.constant(y), 0.0).sum(axis=1)
        if lead:
            shrinking = np.log(np.abs(np.broadcast_to(self.all_moves.T, len(y))[:lead]))
            self.constants[:lead] += _log_densities(evidence, d, Z, np.zeros((lead, LANES)))[:, 0] - shrinking

    def _lead(self) -> int:
        lead = int(self._bearing.any(axis=1).argmax())
        if not self._bearing[lead].any() or not self.all_moves.T[:lead].all():
            raise self.unidentified()
        return lead

    def unidentified(self) -> UnidentifiedError:
        return UnidentifiedError(
            f"the data never determines the diffuse state {self.given.state_names[0]}: its density has no finite "
            "integral, as when all counts are zero; expected more data, or a proper start by a1 and P1"
        )

    def head(self, n: int) -> "Problem":
        """The first n times alone, after any lead."""
        return Problem(self.given, self.all_y[: self.lead + n])

    def _states(self, signal: Floats) -> Floats:
        """The state at which each series has this signal, or NaN."""
        with np.errstate(all="ignore"):
            states = (signal - self._d) / self._Z
        return np.where(self._bearing & np.isfinite(states), states, np.nan)[self.lead :]

    @cached_property
    def _rough_signal(self) -> Floats:
        with np.errstate(all="ignore"):
            return self.family.rough_signal(self._y)

    @cached_property
    def rough(self) -> Floats:
        """A state that each observation alone makes likely, shape (n, p)."""
        return self._states(self._rough_signal)

    @cached_property
    def hints(self) -> Floats:
        """States at which a density may have a peak that no search from the prior would find, shape (n, any)."""
        if self.family.concave:
            return np.empty((self.n, 0))
        return self.rough if self.peaks_are_known else np.hstack([self.rough, self._states(self._y)])

    @property
    def peaks_are_known(self) -> bool:
        """Whether each density has one peak, near its rough state."""
        return self.family.concave or isinstance(self.family, StudentT)

    @cached_property
    def at_hints(self) -> Floats:
        """The log densities there."""
        count = self.hints.shape[1]
        states = np.zeros((self.n, padded(count)))
        states[:, :count] = np.nan_to_num(self.hints)
        found = _log_densities(self.evidence, self.d, self.Z, states)[:, :count]
        return np.where(np.isnan(self.hints), -np.inf, found)

    @cached_property
    def squares(self) -> Floats:
        """As `lattice.Returns` has them. The density is that of `Volatility`, whose one term is log y^2."""
        terms = self.evidence.terms
        if type(self.family) is not Volatility or terms.shape[1:] != (1, 1) or (self.Z != 1).any():
            return np.empty(0)
        with np.errstate(over="ignore"):
            return np.exp(terms[:, 0, 0] - self.d[:, 0])

    @property
    def longest_gap(self) -> int:
        """Of the times after the lead at which nothing bears on the state."""
        seen = np.flatnonzero(self._bearing[self.lead :].any(axis=1))
        return int(np.diff(seen, prepend=-1, append=self.n).max()) - 1

    @cached_property
    def unit(self) -> float:
        """A change in the state that matters to the most telling series; inf if none tells anything."""
        telling = float(np.max(np.abs(self._Z) / self.family.signal_unit() * self._bearing))
        return 1 / telling if telling else math.inf

    @cached_property
    def curvature(self) -> float:
        """The greatest of any time's log density, in the state."""
        if len(self.squares):
            return 0.5
        with np.errstate(all="ignore"):
            each = self.family.derivatives(self._y, self._rough_signal)[1] * self._Z**2
        return float(np.where(self._bearing & (each > 0), each, 0.0).sum(axis=1).max())


def _log_densities(evidence: Evidence, d: Floats, Z: Floats, states: Floats) -> Floats:
    out = np.empty(states.shape)
    at_states(evidence, d, Z, states, aligned(2, states.shape[1]), out)
    return out


def _moves(system: LinearSystem, y: Floats) -> Moves:
    matrices, rho = system.matrices, system.rho
    c, T = _once(matrices.c[:, 0]), _once(matrices.T[:, 0, 0])
    sd = _once(np.sqrt(np.maximum(matrices.state_noise()[:, 0, 0], 0.0)))
    if not rho or not sd.any():
        return Moves(c, T, sd, *_NO_LEVERAGE)
    family, missing = leverage.family_of(system), np.isnan(y[:, 0])
    errors = ((y - family.location(y.shape)) * np.exp(-matrices.d / 2))[:, 0]  # At a state of zero.
    lever = np.where(missing, 0.0, rho * leverage.shock_loadings(matrices)[:, 0] * errors)
    heavy = missing & (family.nu is not None)
    heavy[-1] = False  # That move leads nowhere, and its band would be dear.
    return Moves(c, T, np.where(missing, sd, math.sqrt(1 - rho**2) * sd), lever, heavy)


def _since(first: int, values: Any) -> Any:
    return values[first:] if len(values) > 1 else values


def _once(values: Floats) -> Floats:
    """A copy, of length 1 if they are all the same."""
    return np.array(values[:1] if len(values) == 1 or (values == values[0]).all() else values, float)

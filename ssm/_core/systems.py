"""Systems as engines and inference see them. The classes that users hold are handles on these."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np

from ssm._core.assemble import assemble
from ssm._core.buffers import aligned
from ssm._core.errors import InputError, warn
from ssm._core.families.base import Family
from ssm._core.families.several import checked_family, for_series, resumed_with
from ssm._core.families.volatility import Volatility
from ssm._core.matrices import TIME_VARYING, Matrices
from ssm._core.observations import Observations, label_fault, observations
from ssm._core.registry import Registered
from ssm_kernels.compile import Flags, Floats
from ssm_kernels.families.interface import total_density
from ssm_kernels.simd.vector import LANES


class Start(NamedTuple):
    """The distribution of the state at some time, given the data before it."""

    mean: Floats
    cov: Floats
    diffuse: Flags


class Tabulated(NamedTuple):
    """A `Start` of one state that is not normal. Only the grid reads more of it than its moments."""

    mean: Floats
    cov: Floats
    diffuse: Flags
    origin: float
    ends: Floats  # (k, 2), of panels, from the origin.
    logs: Floats  # (k, 8), the log density at the nodes of each.


class System(ABC):
    """All that is asked of a system by code that does not know its kind."""

    family: Family | None = None
    gaussian = False  # Whether the Kalman filter is exact for it.
    series = 0  # How many it describes; 0 if the data decides.
    leverage = False  # Whether its family has a rho, even one that happens to be 0, as at the start of a search.
    rho = 0.0  # The correlation of a return's error with the shock that follows it.

    @property
    @abstractmethod
    def state_names(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def diffuse(self) -> Flags: ...

    def data(self, y: Any, steps: int = 0) -> Observations:
        """y, checked against this system, which must reach `steps` further."""
        data = observations(y)
        if data is not y:  # Data that comes from within has had its labels checked.
            warn(label_fault(data.index, self.equal_steps))
        return data

    @property
    def equal_steps(self) -> bool:
        """False if the system may itself allow for uneven gaps between its times."""
        return True

    @abstractmethod
    def defining_numbers(self) -> dict[str, Any]:
        """Arrays by name that tell this system from another, so that a file can know its own."""

    @abstractmethod
    def rows(self, start: int, stop: int) -> Self:
        """What a model would build for these times alone."""

    def resumed(self, start: Any, first: int, stop: int, known: Mapping[str, Floats]) -> Self:
        """A system that was built for times `first` to `stop`, as it stands after the data before them."""
        return self


class LinearSystem(System, Registered, saved_as="StateSpace"):
    """Matrices, and a family in place of H if there is one. They are trusted: a fit builds hundreds."""

    tabulated: Tabulated | None = None  # The start, if a1 and P1 are only its moments.

    def __init__(self, matrices: Matrices, family: Family | None = None) -> None:
        self.matrices, self.family, self.gaussian, self.series = matrices, family, family is None, matrices.Z.shape[1]
        if isinstance(family, Volatility) and isinstance(family.rho, float):
            self.leverage, self.rho = True, family.rho
            if (self.series, shocks := matrices.R.shape[2]) != (1, 1):
                raise InputError(
                    f"family has a rho, in a system with {self.series} series and {shocks} shocks; "
                    "expected one of each, as rho is the correlation of the two"
                )

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        family = checked_family(arguments["family"])
        if family is None and arguments["H"] is None:
            raise InputError("H is missing; expected H (zeros for no observation noise) or a family")
        matrices = assemble(arguments)
        if family is not None:
            family = for_series(family, [f"[{i}]" for i in range(matrices.Z.shape[1])])
            if unset := ", ".join(item.name for item in family.free_parameters()):
                raise InputError(f"family has no value for {unset}; expected one, as only a model estimates it")
            if arguments["H"] is not None or arguments["G"] is not None:
                raise InputError("family was given with H or G; expected the family alone to describe the noise")
            family = family.current()
        return cls(matrices, family)

    @classmethod
    def checked(cls, **arguments: object) -> Self:
        """From all the keywords of `StateSpace`."""
        return cls._from_arguments(arguments)

    def saved_arguments(self) -> dict[str, object]:
        arrays = {name: self.array(name) for name in (*TIME_VARYING, "a1", "P1", "diffuse")}
        return arrays | {"family": self.family, "state_names": self.state_names}

    def array(self, name: str) -> Any:
        """A matrix as a user would write it, read-only; None if the system has none."""
        array = getattr(self.matrices, name)
        if array is None or (name == "H" and self.family is not None):
            return None
        view = (array[0] if name in TIME_VARYING and len(array) == 1 else array).view()
        view.flags.writeable = False
        return view

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.matrices.state_names

    @property
    def diffuse(self) -> Flags:
        return self.matrices.diffuse

    @property
    def equal_steps(self) -> bool:
        return self.matrices.equal_steps

    def __repr__(self) -> str:
        m, r = self.matrices.R.shape[1:]
        parts = [f"{self.series} series", f"{m} states ({self.diffuse.sum()} diffuse)", f"{r} shocks"]
        if varying := self.matrices.lengths():
            parts.append(f"time-varying {' '.join(varying)}")
        return f"StateSpace({', '.join(parts)}, {self.family or 'Gaussian'})"

    def kalman(self, caller: str) -> Matrices:
        """The matrices, for a caller that needs them to be the whole story."""
        if self.family is not None:
            raise InputError(
                f"{caller}() is a Kalman method and expects a Gaussian system; this one has the family "
                f"{self.family}. Use ssm.posterior_mode, ssm.importance_sample or ssm.particle_filter"
            )
        return self.matrices

    def refuse_leverage(self, engine: str) -> None:
        """For an engine that takes the shocks to be independent of the observations."""
        if self.rho:
            raise InputError(
                f"the family has rho = {self.rho:g}, which {engine} cannot allow for; "
                "expected ssm.grid_filter or ssm.particle_filter"
            )

    def data(self, y: Any, steps: int = 0) -> Observations:
        data = super().data(y)
        n, p = data.values.shape
        if p != self.series:
            raise InputError(f"y has {p} series, in shape {(n, p)}; expected {self.series}, as Z has that many rows")
        request = f"y has {n} times and steps is {steps}" if steps else f"y has {n} times"
        self.cover(n + steps, request, longer=steps > 0)
        return data

    def cover(self, n: int, request: str, longer: bool) -> None:
        """Check that what varies in time does so over n times, or if `longer` over at least n."""
        for name, length in self.matrices.lengths().items():
            if length < n or (length > n and not longer):
                raise InputError(f"{name} varies over {length} times, but {request}; expected {name} for {n} times")

    def rows(self, start: int, stop: int) -> Self:
        self.cover(stop, f"the data and any forecasts come to {stop}", longer=True)
        family = None if self.family is None else self.family.rows(start, stop)
        return type(self)(self.matrices.window(start, stop), family)

    def defining_numbers(self) -> dict[str, Any]:
        arrays = {name: getattr(self.matrices, name) for name in (*TIME_VARYING, "a1", "P1", "diffuse")}
        numbers = {name: array for name, array in arrays.items() if array is not None}
        if self.leverage:
            numbers["rho"] = np.array([self.rho])
        return (
            numbers if self.family is None else numbers | {"its family": _some_log_densities(self.family, self.series)}
        )

    def window(self, start: int, stop: int) -> "LinearSystem":
        """The matrices and the family for a stretch of time."""
        family = None if self.family is None else self.family.between(start, stop)
        return LinearSystem(self.matrices.window(start, stop), family)

    def resumed(self, start: Start | Tabulated | None, first: int, stop: int, known: Mapping[str, Floats]) -> Self:
        matrices, family = self.matrices, self.family
        if start is not None:
            matrices = matrices._replace(a1=start.mean, P1=start.cov, diffuse=start.diffuse)
        if family is not None and stop > first:
            family = resumed_with(family, first, stop, known)
        system = type(self)(matrices, family)
        if isinstance(start, Tabulated):
            system.tabulated = start
        return system


def _some_log_densities(family: Family, p: int) -> list[float]:
    """At the values that the family allows, of a few from -3 to 1,000, and at two signals."""
    values = []
    for y, signal in itertools.product((-3.0, 0.0, 1.0, 2.5, 7.0, 40.0, 1000.0), (-0.4, 0.7)):
        with suppress(Exception), np.errstate(all="ignore"):  # A user's own may refuse a value in any way.
            evidence, constant = family.between(0, 1).evidence(np.full((1, p), y))
            value = constant + total_density(evidence, np.full((1, p), signal), aligned(2, LANES))
            values.append(np.arcsinh(value))  # So that no one value swamps the others.
    return values


class SystemHandle:
    """The base of `StateSpace` and `Nonlinear`."""

    __slots__ = ("_system",)
    _system: System

    def __repr__(self) -> str:
        return repr(self._system)


def system_of(handle: object) -> System:
    if not isinstance(handle, SystemHandle):
        raise InputError(
            f"system is a {type(handle).__name__}; expected a StateSpace, such as model.system(params) or fit.system"
        )
    return handle._system


def has_one_state(system: System) -> bool:
    return isinstance(system, LinearSystem) and len(system.state_names) == 1


def one_state(system: System) -> LinearSystem:
    """For the grid."""
    if not isinstance(system, LinearSystem):
        raise InputError(f"system is a {system!r}; expected a StateSpace with one state, as the grid takes no other")
    if not has_one_state(system):
        others = "its own filter() and smooth()" if system.gaussian else "ssm.particle_filter"
        raise InputError(f"system has {len(system.state_names)} states; expected one for the grid, or else {others}")
    return system


def linear(system: System) -> LinearSystem:
    if not isinstance(system, LinearSystem):
        raise InputError(f"system is a {system!r}; expected a StateSpace, such as model.system(params) or fit.system")
    return system

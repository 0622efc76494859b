"""How the regressions of a model depend on its parameters, by differences of `build`."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ssm._core.compiling import pass_on_users_error
from ssm._core.errors import NumericalError
from ssm._core.matrices import Matrices
from ssm._inference.likelihood.em.ascent import Region
from ssm._inference.likelihood.em.regressions import Block, arrays, blocks
from ssm._inference.likelihood.pattern import Group, Pattern
from ssm_kernels.compile import Flags, Floats, Ints

_STEP = 1e-7  # Of a parameter's size.
_WIDE = 1e4  # A survey's steps are this much longer, so that rounding hides no weak effect.


class BranchError(NumericalError):
    """The model has taken another branch since it was surveyed."""

    def __init__(self, theta: Floats) -> None:
        super().__init__(
            "the parameters keep changing which entries they move, or the arrays' shapes; "
            "expected method='kalman' for such a model"
        )
        self.theta = theta


class Dependence(NamedTuple):
    """The k parameters that move a block, and which of its entries each moves."""

    block: Block
    members: Ints  # (k,)
    in_B: Flags  # (k, *block.B.shape)
    in_W: Flags


class Jacobian:
    """Parameters that move no entry in common share a build, so a thousand loadings may cost only one.

    build : gives the system at a vector of all the parameters, over n times.
    units : for each parameter, a change that is not small. It sets the step if the parameter itself is near 0.
    """

    def __init__(self, build: Callable[[Floats], Matrices], region: Region, n: int) -> None:
        self._build, self._region, self._n = build, region, n
        self._free, self.units = np.flatnonzero(region.free), np.zeros(len(region.free))
        self._correlated, self._shapes = False, list[tuple[int, ...]]()
        self._moved = [np.zeros(0, int)] * len(self._free)
        self._groups: list[Group] = []
        self._group_of = np.zeros(len(region.free), int)
        self.dependences: list[Dependence] = []

    def system(self, theta: Floats) -> Matrices:
        """Without G. If that is ever there, then the disturbances are always in the state."""
        system = self._build(theta)
        self._correlated |= system.G is not None
        if self._correlated and system.G is None:
            system = system._replace(G=np.zeros((1, system.H.shape[1], system.Q.shape[1])))
        return system.without_G()

    def entries(self, theta: Floats, system: Matrices) -> Floats:
        """Those of the system at theta, which must have the shapes of the survey."""
        parts = arrays(system)
        if [part.shape for part in parts] != self._shapes:
            raise BranchError(theta)
        return np.concatenate([part.ravel() for part in parts])

    def _steps(self, theta: Floats) -> Floats:
        """Towards the farther bound."""
        region = self._region
        sizes = np.maximum(np.where(region.bounded, region.room(theta), np.abs(theta)), self.units)
        sizes = np.minimum(np.where(sizes > 0, sizes, 1e-2), 10 * (region.upper - region.lower))
        return np.asarray(_STEP * np.where(region.upper - theta >= theta - region.lower, sizes, -sizes) * region.free)

    def _nearby(self, theta: Floats, members: Ints, longer: float = 1.0) -> tuple[Floats, Matrices]:
        """The point with these parameters moved a step, and its system. Any step will do that the model accepts."""
        steps = longer * self._steps(theta)[members]
        for share in 1, -1, 1e-4, -1e-4:
            point = theta.copy()
            point[members] += share * steps
            try:
                return point, self.system(point)
            except (ValueError, ArithmeticError) as error:
                pass_on_users_error(error)
        names = ", ".join(self._region.names[i] for i in members[:5])
        raise NumericalError(f"the model rejects every small change in {names}; expected a start inside its range")

    def survey(self, theta: Floats) -> None:
        """Find which entries each parameter moves, beside those that it has been seen to."""
        if not self._shapes:
            self._find_units(theta)
        theta, system = self._aside(theta)
        if (shapes := [part.shape for part in arrays(system)]) != self._shapes:
            self._shapes, self._moved = shapes, [np.zeros(0, int)] * len(self._free)
        entries = _flat(system)
        for row, i in enumerate(self._free.tolist()):
            self._moved[row] = np.union1d(self._moved[row], self._places(theta, entries, i))
        self._groups = Pattern(np.empty(0), self._moved, frozenset()).groups
        owners = np.full((len(self._groups), len(entries)), -1)  # The parameter of each group that moves each entry.
        for g, group in enumerate(self._groups):
            self._group_of[self._free[group.rows]] = g
            owners[g, group.places] = self._free[group.owners]
        self.dependences = []
        for block in blocks(system, owners.max(axis=0) >= 0, self._n):
            members = np.setdiff1d(np.union1d(owners[:, block.B], owners[:, block.W]), [-1])
            in_B = self._by_member(owners, members, block.B) == members[:, None, None, None]
            in_W = self._by_member(owners, members, block.W) == members[:, None, None, None]
            self.dependences.append(Dependence(block, members, in_B, in_W))

    def _aside(self, theta: Floats) -> tuple[Floats, Matrices]:
        """A point a little way off, where a factor that is zero at theta cannot hide the other in a product."""
        away = self._steps(theta) * (0.5 + np.sqrt(np.arange(len(theta)) + 0.5) % 1)
        for point in theta + 10 * _WIDE * away, theta - 10 * _WIDE * away, theta + 100 * away:
            with suppress(ValueError, ArithmeticError):
                self._region.require(point)
                return point, self.system(point)
        return theta, self.system(theta)

    def _places(self, theta: Floats, entries: Floats, i: int) -> Ints:
        """Those that parameter i moves."""
        return np.flatnonzero(self.entries(*self._nearby(theta, np.array([i]), _WIDE)) != entries)

    def _find_units(self, theta: Floats) -> None:
        """For each parameter one that the model accepts, and whose effect stands clear of rounding."""
        entries = _flat(self.system(theta))
        for i in self._free:
            tried = self.units[i] = abs(self._steps(theta)[i]) / _STEP
            for _ in range(6):
                try:
                    other = _flat(self._nearby(theta, np.array([i]), _WIDE)[1])
                except NumericalError:
                    self.units[i] = tried = 1e-5 * self.units[i]
                    continue
                if other.shape != entries.shape or (np.abs(other - entries) > 1e-10 * _WIDE * np.abs(entries)).any():
                    break
                self.units[i] *= 1e3
            else:
                self.units[i] = tried  # It has no effect here.

    def _by_member(self, table: Floats | Ints, members: Ints, places: Ints) -> Floats:
        """From a table with a row for each group."""
        return np.asarray(table[self._group_of[members][:, None, None, None], places])

    def at(self, theta: Floats, entries: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
        """For each of `dependences`: its members, and the derivatives of B and of W in each."""
        changes, steps = np.empty((len(self._groups), len(entries))), np.ones(len(theta))
        for change, group in zip(changes, self._groups, strict=True):
            members = self._free[group.rows]
            point, system = self._nearby(theta, members)
            change[:], steps[members] = self.entries(point, system) - entries, (point - theta)[members]
            if group.owners_of(np.flatnonzero(np.abs(change) > 1e-12 * np.abs(entries))) is None:
                raise BranchError(theta)
        for block, members, in_B, in_W in self.dependences:
            rates = 1 / np.where(steps[members] != 0, steps[members], 1)[:, None, None, None]
            dB, dW = (self._by_member(changes, members, at) * rates for at in (block.B, block.W))
            yield members, dB * in_B, dW * in_W

    @property
    def builds(self) -> int:
        """How many each call of `at` takes."""
        return len(self._groups)


def _flat(system: Matrices) -> Floats:
    return np.concatenate([part.ravel() for part in arrays(system)])

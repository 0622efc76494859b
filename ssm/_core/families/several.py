"""A family for each series. To an engine the whole is one more family, which hands each column to its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm._core.errors import InputError
from ssm._core.families.base import Family
from ssm._core.families.continuous import Normal
from ssm._core.families.volatility import Volatility
from ssm._core.parameters import Parameter, Params
from ssm_kernels.compile import Floats, address
from ssm_kernels.families.interface import DENSITY, Evidence
from ssm_kernels.families.several import own_density

_GIVEN_LATE = {"exposure", "trials"}


@dataclass(frozen=True, repr=False, eq=False)
class Families(Family):
    """`members[i]` is the family of series i, and its parameters have `tags[i]` after their names."""

    members: tuple[Family, ...]
    tags: tuple[str, ...]

    def __post_init__(self) -> None:
        vars(self).update({name: all(getattr(each, name) for each in self.members) for name in ("concave", "discrete")})

    def __repr__(self) -> str:
        return repr(list(self.members))

    def __getitem__(self, series: int) -> Family:
        return self.members[series]

    def _changed(self, change: Callable[[Family], Family]) -> "Families":
        return Families(tuple(map(change, self.members)), self.tags)

    def _by_series(self, method: str, *arrays: Floats) -> list[Any]:
        """What each member's method gives for its own column of the arrays."""
        return [
            getattr(each, method)(*(array[..., i : i + 1] for array in arrays)) for i, each in enumerate(self.members)
        ]

    def current(self) -> Family:
        return self._changed(lambda each: each.current())

    def reading_as(self, other: Family) -> Family:
        pairs = zip(self.members, members_of(other), strict=True)
        return Families(tuple(mine.reading_as(theirs) for mine, theirs in pairs), self.tags)

    def between(self, start: int, stop: int) -> Family:
        return self._changed(lambda each: each.between(start, stop))

    def rows(self, start: int, stop: int) -> Family:
        return self._changed(lambda each: each.rows(start, stop))

    def free_parameters(self) -> list[Parameter]:
        pairs = zip(self.members, self.tags, strict=True)
        return [replace(item, name=item.name + tag) for each, tag in pairs for item in each.free_parameters()]

    def starts(self, y: Floats) -> Params:
        pairs = zip(self._by_series("starts", y), self.tags, strict=True)
        return {name + tag: value for start, tag in pairs for name, value in start.items()}

    def at(self, params: Params) -> Family:
        members = [
            each.at({item.name: params[item.name + tag] for item in each.free_parameters()})
            for each, tag in zip(self.members, self.tags, strict=True)
        ]
        return Families(tuple(members), self.tags)

    def check(self, y: Floats) -> None:
        for i, (each, tag) in enumerate(zip(self.members, self.tags, strict=True)):
            try:
                each.check(y[:, i : i + 1])
            except InputError as error:
                raise InputError(f"in the series {tag[1:-1]}, {error}") from None

    def _packed(self, y: Floats) -> Evidence:
        parts: list[Evidence] = self._by_series("_packed", y)
        terms = np.zeros((*y.shape, 1 + max(part.terms.shape[2] for part in parts)))
        for i, part in enumerate(parts):
            terms[:, i, 0], terms[:, i, 1 : 1 + part.terms.shape[2]] = part.density, part.terms[:, 0]
        return Evidence(address(own_density, DENSITY), terms, np.hstack([part.observed for part in parts]))

    def constant(self, y: Floats) -> Floats:
        return _side_by_side(self._by_series("constant", y), y)

    def derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        slopes, curvatures = zip(*self._by_series("derivatives", y, signal), strict=True)
        return _side_by_side(slopes, y), _side_by_side(curvatures, y)

    def rough_signal(self, y: Floats) -> Floats:
        return _side_by_side(self._by_series("rough_signal", y), y)

    def signal_unit(self) -> Floats:
        return np.column_stack(np.broadcast_arrays(*map(np.ravel, self._by_series("signal_unit"))))

    @property
    def simulates(self) -> bool:
        return all(each.simulates for each in self.members)

    def simulate(self, signal: Floats, rng: np.random.Generator) -> Floats:
        return _side_by_side([each.simulate(signal[..., [i]], rng) for i, each in enumerate(self.members)], signal)

    def moments(self, signal: Floats) -> tuple[Floats, Floats] | None:
        pairs = self._by_series("moments", signal)
        if any(pair is None for pair in pairs):
            return None
        means, variances = zip(*pairs, strict=True)
        return _side_by_side(means, signal), _side_by_side(variances, signal)

    def curve(self, signal: Floats) -> Floats:
        return _side_by_side(self._by_series("curve", signal), signal)

    def dots(self, y: Floats) -> Floats:
        return _side_by_side(self._by_series("dots", y), y)

    def degeneracy(self, y: Floats, saturated: bool) -> str:
        """Which series has run off is not known here, so no member is asked to explain that."""
        for i, (each, tag) in enumerate(zip(self.members, self.tags, strict=True)):
            if cause := each.degeneracy(y[:, i : i + 1], False):
                return f"in the series {tag[1:-1]}, {cause}"
        return ""


def _side_by_side(columns: Any, like: Floats) -> Floats:
    out = np.empty(like.shape)
    for i, column in enumerate(columns):
        out[..., i : i + 1] = column
    return out


def checked_family(family: Any) -> Family | tuple[Family, ...] | None:
    """The argument `family`: one for all series, or one for each. None in a list is normal noise."""
    if family is None or isinstance(family, Family):
        return family
    if not isinstance(family, list | tuple) or not family:
        raise InputError(f"family is {family!r}; expected a family object such as ssm.Poisson(), or a list of them")
    for i, each in enumerate(family):
        if not isinstance(each, Family | None) or isinstance(each, Families):
            raise InputError(f"family[{i}] is {each!r}; expected a family object such as ssm.Poisson()")
        if isinstance(each, Volatility) and each.rho is not None and len(family) > 1:
            raise InputError(f"family[{i}] has leverage, which is for one series alone; expected no rho")
    return tuple(Normal() if each is None else each for each in family)


def for_series(family: Family | tuple[Family, ...], tags: list[str]) -> Family:
    """A checked argument as one family, for the series that have these tags."""
    if not isinstance(family, tuple | Families):
        return family
    members = family if isinstance(family, tuple) else family.members
    if len(members) != len(tags):
        raise InputError(f"family is a list of {len(members)}; expected {len(tags)}, one for each series")
    return members[0] if len(members) == 1 else Families(members, tuple(tags))


def members_of(family: Family | None) -> tuple[Family, ...]:
    """Its families: itself, unless it is several."""
    return () if family is None else family.members if isinstance(family, Families) else (family,)


def of_series(family: Family, series: int) -> Family:
    return family.members[series] if isinstance(family, Families) else family


def has_users_density(family: Family | None) -> bool:
    return any(hasattr(each, "log_density") for each in members_of(family))


def given_late(family: Family | None) -> list[str]:
    """Which of exposure and trials it takes with a forecast or an update."""
    return sorted({each.known for each in members_of(family) if each.known in each.saved_arguments()} & _GIVEN_LATE)


def known_values(family: Family, name: str, shape: tuple[int, ...]) -> Floats:
    """Its exposure or trials for data of this shape, with 1 for a series that has none."""
    if not isinstance(family, Families):
        return np.broadcast_to(getattr(family, name), shape)
    return _side_by_side([getattr(each, name, 1.0) for each in family.members], np.empty(shape))


def resumed_with(family: Family, first: int, stop: int, known: Mapping[str, Floats]) -> Family:
    """`Family.resumed`, where `known` has any exposure or trials that were given late, as (times, series)."""
    if not isinstance(family, Families):
        return family.replaced(known) if known else family.resumed(first, stop)
    members = [
        resumed_with(each, first, stop, {name: known[name][:, i] for name in given_late(each) if name in known})
        for i, each in enumerate(family.members)
    ]
    return Families(tuple(members), family.tags)

"""How each particle of iterated filtering gets a system of its own, though `build` is any Python function.

`build` is called at a few points along each axis through one anchor. Each number of the system is then taken for a
sum, or a product, of polynomials in one coordinate each. That is exact for constants, reorderings, logarithms and
products of powers. For anything else it has the right value and slopes at the anchor, and it is made anew as the
swarm moves and contracts. A few more calls, away from the axes, choose between sum and product and measure the error.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ssm._core.compiling import pass_on_users_error
from ssm._core.matrices import square_root
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.parameters import Parameter, Params
from ssm_kernels.bayes.priors import COLUMNS, LOWER, UPPER, from_line, to_line
from ssm_kernels.compile import Flags, Floats, Ints
from ssm_kernels.particle.iterated import NODES, Chart

_NODES = -np.cos(np.pi * np.arange(NODES) / (NODES - 1))  # Chebyshev's, with both ends.
_INTERPOLATE = np.linalg.inv(np.vander(_NODES))
_CHECKS = 3
_RETREATS = 40  # Towards the anchor, from a point that `build` rejects.
_OFF_THE_BOUND = 1e-3  # As a share of the range, or of the size of a single bound.


class Line:
    """The free parameters as a point x with no bounds: logarithms for one bound, and logits for two."""

    def __init__(self, parameters: Sequence[Parameter], base: Params, fixed: Mapping[str, float]) -> None:
        free = [item for item in parameters if item.name not in fixed]
        self.names, self._base = [item.name for item in free], base | dict(fixed)
        self.lower, self.upper = np.array([item.lower for item in free]), np.array([item.upper for item in free])
        self.bounded: Flags = np.isfinite(self.lower) | np.isfinite(self.upper)
        self._table = np.zeros((len(free), COLUMNS))
        self._table[:, LOWER], self._table[:, UPPER] = self.lower, self.upper

    def theta(self, x: Floats) -> Floats:
        return np.array([from_line(row, value) for row, value in zip(self._table, x.tolist(), strict=True)])

    def named(self, theta: Floats) -> Params:
        return self._base | dict(zip(self.names, theta.tolist(), strict=True))

    def params(self, x: Floats) -> Params:
        return self.named(self.theta(x))

    def point(self, params: Params) -> Floats:
        """A value on a bound moves a little way inside."""
        x = []
        for row, name in zip(self._table, self.names, strict=True):
            value, lower, upper = params[name], row[LOWER], row[UPPER]
            if value in (lower, upper):
                size = upper - lower if math.isfinite(upper - lower) else abs(value) or 1
                value += _OFF_THE_BOUND * size if value == lower else -_OFF_THE_BOUND * size
            x.append(to_line(row, value))
        return np.array(x)

    def slopes(self, x: Floats) -> Floats:
        """d theta / dx."""
        theta = self.theta(x)
        with np.errstate(divide="ignore"):
            return np.where(self.bounded, 1 / (1 / (theta - self.lower) + 1 / (self.upper - theta)), 1)


class Survey(NamedTuple):
    """A chart of the box x = middle + half * z."""

    system: NonlinearSystem  # At the anchor.
    own: tuple[int, ...]  # Those of its `numbers` that vary.
    chart: Chart
    anchor: Floats
    reach: Floats  # As it was asked for.
    middle: Floats
    half: Floats
    felt: Flags  # Whether each parameter changes any number.
    error: float  # The largest at the checks, as a share of a number's range in the box.


def numbers_of(system: NonlinearSystem) -> Floats:
    return np.concatenate([system.numbers, np.column_stack([system.a1, square_root(system.P1[None])[0]]).ravel()])


def survey(build: Callable[[Floats], NonlinearSystem], anchor: Floats, reach: Floats, own: Sequence[int]) -> Survey:
    """Chart the box anchor +- reach, or as much of it as `build` accepts. `own` has numbers that have varied before."""
    system = build(anchor)
    code, at_anchor = system.code(), numbers_of(system)

    def probe(x: Floats) -> Floats | None:
        try:
            other = build(x)
        except (ValueError, ArithmeticError) as error:
            pass_on_users_error(error)
            return None
        return numbers_of(other) if other.code() == code else None  # Particles cannot change their functions.

    ends, tables = zip(*(_along(probe, anchor, j, reach[j], at_anchor) for j in range(len(anchor))), strict=True)
    values, (lower, upper) = np.array(tables), np.array(ends).T  # (k, NODES, numbers)
    middle, half = (lower + upper) / 2, (upper - lower) / 2
    moves = (values != at_anchor).any(axis=1)  # (k, numbers)
    one_sign = (values * at_anchor > 0).all(axis=(0, 1)) & moves.any(axis=0)
    sums, products = _Fit(values, at_anchor, np.zeros_like(one_sign)), _Fit(values, at_anchor, one_sign)

    errors = np.zeros((2, len(at_anchor)))
    for z in np.random.default_rng(0).uniform(-0.7, 0.7, (_CHECKS, len(anchor))):
        if (truth := probe(middle + half * z)) is not None:
            errors = np.maximum(errors, np.abs([sums.at(z) - truth, products.at(z) - truth]))
    best = _Fit(values, at_anchor, one_sign & (errors[1] < errors[0]))
    spans = np.maximum(np.ptp(values, axis=(0, 1)), errors.min(axis=0))
    error = float(np.max(errors.min(axis=0) / np.where(spans > 0, spans, 1)))

    count = len(system.numbers)
    own = sorted({*own, *np.flatnonzero(moves.any(axis=0)[:count]).tolist()})
    wanted = np.array([*own, *range(count, len(at_anchor))])
    whole = (values == np.round(values)).all(axis=(0, 1))
    return Survey(
        system, tuple(own), best.chart(wanted, moves, whole), anchor, reach, middle, half, moves.any(axis=1), error
    )


def _along(
    probe: Callable[[Floats], Floats | None], anchor: Floats, j: int, reach: float, at_anchor: Floats
) -> tuple[tuple[float, float], list[Floats]]:
    """The ends of a stretch of axis j that `build` accepts, and the numbers at its nodes."""
    ends = [-reach, reach]
    for _ in range(_RETREATS):
        rows: dict[int, Floats] = {}
        for node in 0, NODES - 1, *range(1, NODES - 1):
            x = anchor.copy()
            offset = (ends[0] + ends[1] + _NODES[node] * (ends[1] - ends[0])) / 2
            x[j] += offset
            if (row := at_anchor if abs(offset) < 1e-12 * reach else probe(x)) is None:
                ends[int(offset > 0)] = 0.7 * offset
                break
            rows[node] = row
        else:
            return (anchor[j] + ends[0], anchor[j] + ends[1]), [rows[node] for node in range(NODES)]
    return (anchor[j] - reach, anchor[j] + reach), [at_anchor] * NODES


class _Fit:
    """Polynomials through `values`, shape (k, NODES, numbers), or through the logarithms of those marked."""

    def __init__(self, values: Floats, at_anchor: Floats, logs: Flags) -> None:
        def linked(numbers: Floats) -> Floats:
            return np.where(logs, np.log(np.abs(np.where(logs, numbers, 1))), numbers)

        self.sign, self.constant = np.where(logs, np.sign(at_anchor), 0), linked(at_anchor)
        changes = linked(values) - self.constant
        self.coefficients = _INTERPOLATE @ changes
        # So a probability stays one, however the polynomials swing.
        self.limits = self.constant + np.array([changes.min(axis=1).sum(axis=0), changes.max(axis=1).sum(axis=0)])

    def at(self, z: Floats) -> Floats:
        sums = np.clip(self.constant + np.einsum("kp,kpn->n", np.vander(z, NODES), self.coefficients), *self.limits)
        return np.where(self.sign == 0, sums, self.sign * np.exp(np.where(self.sign == 0, 0, sums)))

    def chart(self, wanted: Ints, moves: Flags, whole: Flags) -> Chart:
        number, axis = np.nonzero(moves[:, wanted].T)
        first = np.searchsorted(number, np.arange(len(wanted) + 1))
        coefficients = np.ascontiguousarray(self.coefficients[axis, :, wanted[number]])
        limits = np.ascontiguousarray(self.limits[:, wanted].T)
        return Chart(self.constant[wanted], first, axis.copy(), coefficients, limits, self.sign[wanted], whole[wanted])

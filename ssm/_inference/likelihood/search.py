"""Finding a maximum with scipy, and then checking that it is one."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm._core.compiling import pass_on_users_error
from ssm._core.parameters import Params
from ssm._core.threads import serial_blas
from ssm._inference.likelihood.space import Space
from ssm_kernels.compile import Floats

_ROUNDS = 6
_CONVERGED = 1e-4  # The search has failed if Newton's method still promises this much log-likelihood.
_FEW, _NEAR = 2, 3.0  # How many axes, and how many standard errors, a step along each at once is good for.
_MANY = 12  # Axes, from which a climb is worth preconditioning,
_STAGES = 8, 16, 32, 64, 128, 256  # and its iterations after each new information matrix.
_VAGUE = 1e-2  # Information this small, in units that are a guess, leaves the unit to be probed.
_FLAT = 1e-6  # An eigenvalue of the Hessian, scaled to a unit diagonal, that counts as zero.
_RIDGE = 1e-3  # One below which the point may be on a ridge that leads nowhere.

Loglik = Callable[[Params], float]


class Surface:
    """Minus the log-likelihood over a `Space`; inf wherever the model cannot be evaluated.

    The search uses only the methods here, so a subclass may replace them by compiled calls or by the score.
    """

    def __init__(self, space: Space, loglik: Loglik, noisy: bool = False) -> None:
        self.space, self._loglik = space, loglik
        # Steps for first and second differences, in standard errors.
        self.near, self.far = (1e-4, 0.02) if noisy else (2e-6, 0.01)
        self.negligible = 1e-5 if noisy else 1e-7  # A gain in log-likelihood that is not worth seeking.
        self.hopeless = math.inf  # A fall in it halfway to a bound, after which the bound is not tried.

    def __call__(self, x: Floats) -> float:
        try:
            value = self._loglik(self.space.params(x))
        except (ValueError, ArithmeticError) as error:
            pass_on_users_error(error)
            return math.inf
        return -value if math.isfinite(value) else math.inf

    def many(self, points: Floats) -> Floats:
        """The value at each row."""
        return np.array([self(x) for x in points])

    def with_slopes(self, x: Floats, steps: Floats) -> tuple[float, Floats]:
        """The value, and its changes along the rows of `steps`."""
        values = self.many(np.concatenate([x[None], x + steps]))
        value = float(values[0])
        if math.isinf(value):
            return value, np.zeros(len(steps))
        changes = values[1:] - value
        if (blocked := np.isinf(changes)).any():
            changes[blocked] = value - self.many(x - steps[blocked])
        return value, np.where(np.isfinite(changes), changes, 0)

    def information(self, x: Floats, steps: Floats) -> Floats | None:
        """The expected second differences along the rows of `steps`, if they are cheap to find."""
        return None

    def first_differences(self, x: Floats, steps: Floats, central: Floats) -> Floats:
        """Along the rows of `steps`, if they can be had more accurately than the `central` ones."""
        return central

    def second_differences(self, x: Floats, value: float, steps: Floats, bends: Floats) -> Floats:
        """Along each pair of the rows of `steps`, given the value at x and the `bends` along each row alone."""
        hessian = np.diag(bends)
        if pairs := list(itertools.combinations(range(len(steps)), 2)):
            both = np.array([steps[i] + steps[j] for i, j in pairs])
            values = self.many(np.concatenate([x + both, x - both])).tolist()
            for (i, j), one, other in zip(pairs, values, values[len(pairs) :], strict=False):
                bend = one + other - 2 * value
                hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2 if math.isfinite(bend) else 0
        return hessian


@dataclass
class Summit:
    """A point, and the shape of the surface there along the axes that are not at a bound."""

    x: Floats
    value: float
    units: Floats  # A standard error along each axis, roughly.
    moving: list[int]
    gradient: Floats  # In units.
    curvatures: Floats  # The Hessian's eigenvalues, the least first,
    axes: Floats  # and its eigenvectors.
    careful: bool = False  # Whether climbs are to do without the information matrix,
    preconditioned: bool = False  # and whether one has used it.

    def steps(self, size: float) -> Floats:
        steps = np.zeros((len(self.moving), len(self.units)))
        for row, i in enumerate(self.moving):
            steps[row, i] = size * self.units[i]
        return steps

    def newton(self) -> tuple[Floats, float, float]:
        """The Newton step, the gain that it promises, and the least curvature."""
        curvatures, axes = self.curvatures, self.axes
        along = axes.T @ self.gradient
        move = along / np.maximum(np.abs(curvatures), 1e-4)
        return -(axes @ move) @ self.steps(1), 0.5 * float(along @ move), float(curvatures.min(initial=1))

    def covariance(self) -> tuple[Floats, Floats]:
        """The inverse Hessian over the directions in which the surface curves, and the other directions."""
        curvatures, axes = self.curvatures, self.axes
        curved = curvatures > _FLAT
        return axes[:, curved] / curvatures[curved] @ axes[:, curved].T, axes[:, ~curved]

    def problem(self) -> str:
        """Why this is not a maximum, if it is not."""
        _, gain, least = self.newton()
        if gain > _CONVERGED:
            return f"the gradient is not zero; the log-likelihood may rise by {gain:.2g} or more"
        return "the search stopped at a saddle point" if least < -1e-2 else ""

    def walled(self, space: Space) -> list[str]:
        """The parameters that have stopped short of any bound, where the model rejects a step."""
        stopped = (i for i in range(len(self.x)) if i not in self.moving)
        return [space.names[i] for i in stopped if not space.axes[i].beside_bound(self.x[i])]

    def astray(self, space: Space) -> bool:
        """Whether the long strides of a preconditioned climb may have carried it off along a ridge."""
        return self.preconditioned and bool(self.newton()[2] < _RIDGE or self.problem() or self.walled(space))


def begin(surface: Surface) -> Summit:
    x, size = surface.space.start, len(surface.space.start)
    units = np.array([0.2 if axis.bounds else 0.1 * axis.size or 0.1 for axis in surface.space.axes])
    return Summit(x, surface(x), units, list(range(size)), np.zeros(size), np.ones(size), np.eye(size))


def _probes(surface: Surface, point: Summit) -> dict[int, tuple[float, float, float]]:
    """For each moving axis: its standard error, found from the guess in `units`, and the values `far` of it away.

    One of the values is inf if the model rejects every step that is long enough to show the curvature.
    """
    probes, blocked, units, unsettled = {}, {}, point.units.tolist(), point.moving
    for _ in range(20):
        if not unsettled:
            break
        points = point.x[None].repeat(2 * len(unsettled), axis=0)
        for row, i in enumerate(unsettled):
            points[2 * row, i] += surface.far * units[i]
            points[2 * row + 1, i] -= surface.far * units[i]
        values, again = surface.many(points).tolist(), []
        for i, ahead, behind in zip(unsettled, values[::2], values[1::2], strict=True):
            probes[i] = units[i], ahead, behind
            bend = abs(ahead + behind - 2 * point.value) / surface.far**2
            if math.isinf(bend):
                blocked[i] = probes[i]
            better = units[i] / math.sqrt(min(max(bend, 1e-4), 1e4))
            if surface.space.axes[i].bounds:
                better = min(better, 1.0)
            if not 0.25 < better / units[i] < 4:
                units[i] = better
                again.append(i)
        unsettled = again
    return probes | {i: blocked[i] for i in unsettled if i in blocked}


def _settles(surface: Surface, point: Summit, tolerance: float) -> bool:
    """Measure the units, and say whether the slopes are below `tolerance`.

    The probes also give a Newton step along each axis. Near the top, with parameters that are little
    correlated, a few of those finish the climb in less time than it takes to set up L-BFGS.
    """
    before = math.inf
    while True:
        steepest, target = 0.0, point.x.copy()
        for i, (unit, ahead, behind) in _probes(surface, point).items():
            slope, bend = (ahead - behind) / (2 * surface.far), (ahead + behind - 2 * point.value) / surface.far**2
            point.units[i], steepest = unit, steepest + abs(slope)
            target[i] -= unit * slope / bend if abs(slope) < _NEAR * bend else math.nan
        if steepest < tolerance:
            return True
        if len(point.moving) > _FEW or not steepest < before / 3 or math.isnan(sum(target.tolist())):
            return False
        if not (value := surface(target)) < point.value:
            return False
        point.x, point.value = target, value
        if 0 < steepest * steepest / before < tolerance:  # What the next probes would find, at this rate.
            return True
        before = steepest


def climb(surface: Surface, point: Summit, tolerance: float) -> None:
    """Move `point` uphill by L-BFGS, in units of rough standard errors, until the slopes are below `tolerance`.

    With many parameters it would spend most of its steps on learning their correlations. The information matrix
    tells them, and is found again as the point moves. The last digits then cost less here than in `finish`.
    """
    for iterations in _STAGES if len(point.moving) >= _MANY and not point.careful else ():
        if (turn := _uncorrelated(surface, point, first=iterations == _STAGES[0])) is None:
            break
        point.preconditioned = True
        if _lbfgs(surface, point, turn, 0.0, iterations):
            return
    if not _settles(surface, point, tolerance):
        _lbfgs(surface, point, np.eye(len(point.moving)), tolerance, 500)


def approach(surface: Surface, point: Summit) -> None:
    """The first few dozen steps of a climb."""
    for iterations in _STAGES[:3]:
        turn = _uncorrelated(surface, point, first=iterations == _STAGES[0])
        if turn is None or _lbfgs(surface, point, turn, 0.0, iterations):
            return


def _uncorrelated(surface: Surface, point: Summit, first: bool) -> Floats | None:
    """Rows: combinations of the moving axes, in their units, whose estimates are independent with variance 1.

    first : whether the climb is just beginning. The units are then guesses, which the information replaces.
    """
    information = surface.information(point.x, point.steps(surface.near))
    if information is None:
        return None
    information /= surface.near**2
    if first:
        before, units = point.units[point.moving], point.units.copy()
        doubtful = []
        for i, precision in zip(point.moving, information.diagonal().tolist(), strict=True):
            if precision > (units[i] ** 2 if surface.space.axes[i].bounds else _VAGUE):
                units[i] /= math.sqrt(precision)
            else:
                doubtful.append(i)
        for i, probe in _probes(surface, replace(point, moving=doubtful)).items():
            units[i] = probe[0]
        point.units, growth = units, units[point.moving] / before
        information *= np.outer(growth, growth)
    # Near a variance of zero the information vanishes, though the curvature does not.
    information += np.diag(np.maximum(1 / 16 - information.diagonal(), 0))
    with serial_blas():
        curvatures, axes = np.linalg.eigh(information)
    least = 0.3 if first else 1e-3  # Far from the top, long strides in ill-determined directions end on ridges.
    return np.asarray(axes / np.sqrt(np.maximum(curvatures, least))).T


def _lbfgs(surface: Surface, point: Summit, turn: Floats, tolerance: float, iterations: int) -> bool:
    """Climb along the rows of `turn`, which combine the moving axes. Says whether it ended within `iterations`."""
    from scipy.optimize import minimize

    origin, basis, steps, wall = point.x, turn @ point.steps(1), point.steps(surface.near), point.value + 100

    def objective(z: Floats) -> tuple[float, Floats]:
        x = origin + z @ basis
        value, changes = surface.with_slopes(x, steps)
        if value < point.value:
            point.x, point.value = x, value
        # The line search needs a finite value to turn back from.
        return (value, turn @ changes / surface.near) if math.isfinite(value) else (wall, np.zeros(len(z)))

    options: Any = {"gtol": max(tolerance, 50 * surface.near), "ftol": 1e-14, "maxiter": iterations, "maxcor": 30}
    with serial_blas():
        result = minimize(objective, np.zeros(len(basis)), jac=True, method="L-BFGS-B", options=options)
    return bool(result.status != 1)


def finish(surface: Surface, point: Summit, rounds: int = _ROUNDS) -> None:
    """Put on their bounds the parameters that belong there, polish the rest, and measure the Hessian."""
    for attempt in range(rounds):
        _pin(surface, point)
        measure(surface, point)
        step, gain, least = point.newton()
        if attempt == rounds - 1:
            return
        if gain > surface.negligible or least < -1e-2:
            before = point.value
            if least < -1e-2:
                step = step + point.axes[:, 0] @ point.steps(1)
            for size in 1, 0.3, 0.1, 0.01, -0.1:
                if (value := surface(point.x + size * step)) < point.value:
                    point.x, point.value = point.x + size * step, value
                    break
            if gain > _CONVERGED or point.value == before:
                climb(surface, point, 1e-5)
            if point.value < before - 0.1 * surface.negligible:
                continue
        if not _release(surface, point):
            return
        climb(surface, point, 1e-4)


def settle(surface: Surface, point: Summit) -> str:
    """As `finish`, for too many parameters to measure the Hessian. Says why the end is no maximum, if it is not."""
    for _ in range(_ROUNDS):
        before = point.value
        climb(surface, point, 1e-4)
        _pin(surface, point)
        if not _release(surface, point) and before - point.value < _CONVERGED / 10:
            break
    else:
        return f"the log-likelihood was still rising, by {before - point.value:.2g} in the last climb"
    _, ahead, behind = np.array(list(_probes(surface, point).values())).reshape(-1, 3).T
    if not np.isfinite(ahead + behind).all():
        return "the model rejects further steps; a higher point may lie along that edge"
    gain = float(np.max(((ahead - behind) / (2 * surface.far)) ** 2, initial=0)) / 2
    return f"the gradient is not zero; the log-likelihood may rise by {gain:.2g} or more" if gain > _CONVERGED else ""


def _moved(x: Floats, i: int, coordinate: float) -> Floats:
    x = x.copy()
    x[i] = coordinate
    return x


def _pin(surface: Surface, point: Summit) -> None:
    for i in [i for i in point.moving if surface.space.axes[i].bounds]:
        axis = surface.space.axes[i]
        x = _moved(point.x, i, axis.edge(point.x[i]))
        if surface.hopeless < math.inf and surface.hopeless < surface((point.x + x) / 2) - point.value < math.inf:
            continue
        if (value := surface(x)) < point.value + surface.negligible:
            if value == point.value == surface(_moved(x, i, axis.inside(x[i])[-1])):
                continue  # It has no effect, like the period of a cycle of variance zero: undetermined, not at a bound.
            point.x, point.value = x, value
            point.moving.remove(i)


def _release(surface: Surface, point: Summit) -> bool:
    """Free a pinned parameter that gains by leaving its bound. The map is flat there, so slopes cannot tell."""
    for i in set(range(len(point.x))) - set(point.moving):
        trials = [_moved(point.x, i, inside) for inside in surface.space.axes[i].inside(point.x[i])]
        values = surface.many(np.array(trials)).tolist()
        if min(values) < point.value - 10 * surface.negligible:
            point.x, point.value = trials[int(np.argmin(values))], min(values)
            point.moving = sorted([*point.moving, i])
            return True
    return False


def measure(surface: Surface, point: Summit) -> None:
    """The gradient and Hessian by central differences. An axis that runs into a wall is at a bound."""
    probes = _probes(surface, point)
    point.moving = [i for i, probe in probes.items() if math.isfinite(sum(probe))]
    units, ahead, behind = np.array([probes[i] for i in point.moving]).reshape(-1, 3).T
    point.units[point.moving] = units
    steps = point.steps(surface.far)
    hessian = surface.second_differences(point.x, point.value, steps, ahead + behind - 2 * point.value)
    point.gradient = surface.first_differences(point.x, steps, (ahead - behind) / 2) / surface.far
    point.curvatures, point.axes = np.linalg.eigh(hessian / surface.far**2)

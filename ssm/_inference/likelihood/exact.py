"""Data that a model fits exactly: a constant, a straight line under a trend, a season that repeats.

The likelihood then rises without bound as the variances fall to zero, so there is no maximum to search for. The sign
of it is that the prediction errors are all rounding, whatever the variances are.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssm._core.errors import InputError
from ssm._core.matrices import Matrices, diagonal
from ssm._core.parameters import Parameter, Params
from ssm._engines.kalman import engine
from ssm._engines.kalman.outcome import Likelihood
from ssm._inference.likelihood.maximise import Optimum, Search
from ssm_kernels.compile import Flags, Floats

_LOG_ZERO = -750.0  # Its exponential is 0.

Build = Callable[[Params], Matrices]


class ExactFit(NamedTuple):
    series: tuple[int, ...]  # Those that are fitted exactly.
    zeros: Params  # The parameters that make their variances zero,
    means: Params  # those that the data then gives without error,
    idle: Params  # and those that no longer have any effect.

    def optimum(self, search: Search, maximise: Callable[[Search], Optimum]) -> Optimum:
        """The estimate. `maximise` finds that of any parameters that are left, which are the other series'."""
        held = self.zeros | self.means | self.idle
        starts = [start | held for start in search.starts]
        screened = [start | held for start in search.screened]
        if len(held) + len(search.fixed) < len(search.typical):
            rest = maximise(search._replace(starts=starts, fixed=search.fixed | held, screened=screened))
        else:
            rest = Optimum(starts[0], [], (), "", [], [], np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))
        free = [name for name in search.typical if name not in search.fixed]
        at_bound = tuple(name for name in free if name in rest.at_bound or name in self.zeros)
        return replace(rest, free=free, at_bound=at_bound, exact=self.series, idle=tuple(self.idle))


def clearly_noisy(search: Search, y: Floats, shortcut: Callable[[Params], Likelihood]) -> bool:
    """A quick look, which spares most fits the full one. With its variances at 1, a model has no F below 1."""
    try:
        result = shortcut(search.typical | dict.fromkeys(search.blueprint.scale, 1.0))
    except InputError:
        return False
    observed = y[~np.isnan(y)]
    cancelled = 1e-13 if len(observed) < y.size else 0  # Gaps may be swept out of sums of squares.
    return result.squares > (1e-20 * result.terms + cancelled) * float(observed @ observed)


def exact_fit(search: Search, linear: Callable[[Params], tuple[Matrices, Floats]]) -> ExactFit | None:
    """What follows if the model fits some series exactly. `linear` gives its system, and the data."""
    try:
        return _exact_fit(search, lambda params: linear(params)[0], linear(search.starts[0])[1])
    except (ValueError, ArithmeticError):  # The model rejects a trial, or the data does. The search will tell which.
        return None


def noiseless(system: Matrices, signal: Floats) -> Flags:
    """Which series of `signal`, (n, p), the system follows without a shock."""
    return _rounding(engine.innovations(system._replace(H=np.eye(signal.shape[1])[None]), signal)[0], signal)


def _exact_fit(search: Search, build: Build, y: Floats) -> ExactFit | None:
    free = [item for item in search.blueprint.parameters if item.name not in search.fixed]
    point = search.starts[0].copy()
    point |= {item.name: search.typical[item.name] for item in free if point[item.name] == item.lower}
    zeros, means = _roles(search, build, point, free)
    if not zeros:
        return None
    prior = build(point | zeros).P1.diagonal() > 0

    def errors(params: Params) -> Floats:
        system = build(params)
        if prior.any():  # Such a state is learnt from the first values, as a diffuse one is.
            system = system._replace(diffuse=system.diffuse | prior, P1=system.P1 * np.outer(~prior, ~prior))
        return engine.innovations(system, y)[0]

    point, exact = _fit_means(errors, point, means, y)
    if not exact.any():
        return None

    only_exact, only_noisy = np.where(exact, y, np.nan), np.where(exact, np.nan, y)
    least = _uncertain(build(point | zeros), only_exact)
    if least == _uncertain(build(point), only_exact):
        return None  # Some noise is fixed, and that bounds the likelihood.
    if not exact.all():  # The variances of the other series stay free.
        alone = {name: _uncertain(build(point | zeros | {name: point[name]}), only_exact) for name in zeros}
        zeros = {name: zero for name, zero in zeros.items() if alone[name] > least}
    quiet = point | zeros

    def noisy_errors(params: Params) -> Floats:
        return np.array(engine.innovations(build(params), only_noisy))

    before, known, idle = noisy_errors(quiet), {}, {}
    for item in free:
        if item.name in zeros or not np.array_equal(noisy_errors(_nudged(quiet, item)), before, equal_nan=True):
            continue
        if item in means:
            known[item.name] = point[item.name]
        else:
            idle[item.name] = point[item.name]
    for joint in search.blueprint.joints:  # The starts of a lag polynomial were fitted to rounding errors.
        if joint.limit == 1 and set(joint.names) <= set(idle):
            idle |= dict.fromkeys(joint.names, 0.0)

    size = float(np.nanmax(np.abs(only_exact))) or 1.0
    if not _reproduces(build(quiet | idle), only_exact, size):
        rounding = (1e-16 * size) ** 2
        zeros = {name: rounding if zero == 0 else math.log(rounding) for name, zero in zeros.items()}
    return ExactFit(tuple(np.flatnonzero(exact).tolist()), zeros, known, idle)


def _roles(search: Search, build: Build, point: Params, free: list[Parameter]) -> tuple[Params, list[Parameter]]:
    """The values at which the parameters of the variances make them zero; and the parameters of the mean alone."""
    blueprint, system, zeros, means = search.blueprint, build(point), {}, []
    for item in free:
        if item.name in blueprint.scale:
            zeros[item.name] = 0.0
            continue
        other = build(_nudged(point, item))
        if _differ(system, other, "Z", "T", "R"):
            continue
        if not _differ(system, other, "Q", "H"):
            if _differ(system, other, "d", "c", "a1"):
                means.append(item)
        elif not blueprint.scale:
            for value in 0.0, _LOG_ZERO:
                allowed = item.lower <= value <= item.upper
                if allowed and _variances(build(point | {item.name: value})) < _variances(system):
                    zeros[item.name] = value
                    break
    return zeros, means


def _fit_means(
    errors: Callable[[Params], Floats], point: Params, means: list[Parameter], y: Floats
) -> tuple[Params, Flags]:
    """Move the `means` so as to fit more series exactly. Returns the point, and which series those are.

    The prediction errors are linear in them, so that is a matter of least squares.
    """
    v = errors(point)
    exact = _rounding(v, y)
    if exact.all() or not means:
        return point, exact
    slopes = np.empty((*v.shape, len(means)))
    for j, item in enumerate(means):
        moved = _nudged(point, item, float(np.nanmax(np.abs(y))) + abs(point[item.name]))
        slopes[:, :, j] = (errors(moved) - v) / (moved[item.name] - point[item.name])
    for i in np.flatnonzero(~exact):
        seen = ~np.isnan(v[:, i])
        units = np.abs(slopes[seen, i]).max(axis=0, initial=0)
        used = np.flatnonzero(units)
        if not 0 < len(used) < seen.sum():
            continue
        X, trial, left = slopes[seen, i][:, used] / units[used], point.copy(), v
        misfit = np.abs(v[seen, i] - X @ np.linalg.lstsq(X, v[seen, i])[0]).max()
        if misfit > 1e-6 * (np.abs(y[seen, i]).max() + np.abs(v[seen, i]).max()):
            continue
        for _ in range(2):  # The second round removes the rounding errors of the first.
            steps = np.linalg.lstsq(X, -left[seen, i])[0]
            for j, step in zip(used.tolist(), (steps / units[used]).tolist(), strict=True):
                trial[means[j].name] = min(max(trial[means[j].name] + step, means[j].lower), means[j].upper)
            left = errors(trial)
        now = _rounding(left, y)
        if now[i] and now[exact].all():
            point, exact, v = trial, now, left
    return point, exact


def _rounding(v: Floats, y: Floats) -> Flags:
    """For each series, whether it has prediction errors, and none that is more than rounding."""
    low, high, largest = np.fmin.reduce(y), np.fmax.reduce(y), np.fmax.reduce(np.abs(v))
    return np.asarray(largest <= 2e-14 * np.maximum(-low, high) + 1e-11 * (high - low))


def _uncertain(system: Matrices, y: Floats) -> int:
    """How many values are not determined by those before them. That depends only on which are missing."""
    centred = system._replace(d=0 * system.d, c=0 * system.c, a1=0 * system.a1)
    return int(np.count_nonzero(~np.isnan(engine.innovations(centred, 0 * y)[0])))


def _reproduces(system: Matrices, y: Floats, size: float) -> bool:
    """Whether the filter gets to the end of y accurately. With no noise at all it relies on the first few values,
    which tell little of a long wave, say. A variance the size of rounding lets it use them all."""
    last = len(y) - 1
    try:
        state = engine.filter_(system, y, first=last).filtered
    except InputError:
        return False
    signal = engine.signal_of(system.window(last, last + 1), state)
    seen = ~np.isnan(y).all(axis=0)
    misses = np.abs(signal.mean - y[last]) > 1e-11 * size
    return not (misses.any() or (signal.cov[0].diagonal()[seen] > (1e-15 * size) ** 2).any())


def _nudged(point: Params, item: Parameter, step: float | None = None) -> Params:
    """With one parameter moved towards its farther bound: by a little, or by `step` if there is room."""
    value = point[item.name]
    step = step or 1e-6 * max(abs(value), 1)
    above, below = item.upper - value, value - item.lower
    return point | {item.name: value + min(step, above / 2) if above >= below else value - min(step, below / 2)}


def _differ(system: Matrices, other: Matrices, *names: str) -> bool:
    return not all(np.array_equal(getattr(system, name), getattr(other, name)) for name in names)


def _variances(system: Matrices) -> int:
    return int(np.count_nonzero(diagonal(system.Q)) + np.count_nonzero(diagonal(system.H)))

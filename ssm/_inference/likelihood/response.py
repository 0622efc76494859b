"""The peak of a log-likelihood that is known only with noise, by response surfaces (Box and Wilson 1951).

We evaluate it at points that fill an ellipsoid, fit a cubic to them by least squares, move to the cubic's highest point
and reshape the ellipsoid by its curvature, until neither changes. The regression averages the noise away, which
differences could not. It also says how much noise is left in the slope, and so in the place of the peak: that is added
to the statistical variance (Ionides, Bretó, Park, Smith and King 2017).
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ssm_kernels.compile import Flags, Floats

Heights: TypeAlias = Callable[[Floats], Floats]  # Of each row, with noise of its own; -inf where there is none.

_FALL = 1.5  # From the centre of the ellipsoid to its edge, unless the noise needs more.
_ROUNDS = 12
_REPEATS = 6  # Of the centre in each batch, which tell noise from a poor fit.
_INSIDE = 1e-7  # How near a bound a point may be, as a share of the ellipsoid.
_MOST_FOR_ALL_CUBES = 4  # With more parameters the cubic has only the cube of each axis.
_MILD = 3.0  # The widest ellipsoid in logarithms. A variance whose error is as large as itself needs about 2.


class Peak(NamedTuple):
    theta: Floats
    at_bound: Flags
    axes: Floats  # (k, d): the curvature's own directions. What follows is in their units.
    variance: Floats  # (d, d): minus the inverse Hessian,
    noise: Floats  # (d, d): and the Monte Carlo variance of theta. Both are zero along a flat axis.
    flat: Flags  # (d,)
    idle: Flags  # (k,): parameters that change nothing.
    slope: Floats  # (d,)
    rise: float  # What the last surface promised beyond the edge of its points. Zero at a peak.

    @staticmethod
    def guessed(theta: Floats, root: Floats) -> "Peak":
        """For an estimate that has had no surface. Its covariance is taken to be root root'."""
        d, none = root.shape[1], np.zeros(len(theta), bool)
        return Peak(theta, none, root, np.eye(d), np.zeros((d, d)), np.zeros(d, bool), none, np.zeros(d), 0.0)

    def loose(self) -> Flags:
        """The parameters that move along a flat axis. Noise tilts one a little towards all the others too."""
        return np.linalg.norm(self.axes[:, self.flat], axis=1) > 0.5 * np.linalg.norm(self.axes, axis=1)

    def covariance(self) -> Floats:
        return self.axes @ (self.variance + self.noise) @ self.axes.T


@dataclass(frozen=True)
class _Frame:
    """The ellipsoid is |z| <= 1, with w = root z. A parameter is centre + w or, if it is marked in `logs`, its distance
    from a bound grows like exp(w). That has the same slope, and often makes the surface more nearly quadratic.
    """

    centre: Floats
    root: Floats
    lower: Floats
    upper: Floats
    logs: Flags

    @property
    def extent(self) -> Floats:
        return np.linalg.norm(self.root, axis=1)

    @property
    def gap(self) -> Floats:
        """From a bound to the centre: the lower, unless the upper is much the nearer."""
        below, above = self.centre - self.lower, self.centre - self.upper
        return np.where(below < -4 * above, below, above)

    def theta(self, z: Floats) -> Floats:
        w, gap = z @ self.root.T, np.where(self.logs, self.gap, 1)
        return self.centre + np.where(self.logs, gap * np.expm1(np.where(self.logs, w / gap, 0)), w)

    def z(self, theta: Floats) -> Floats:
        change, gap = theta - self.centre, np.where(self.logs, self.gap, 1)
        w = np.where(self.logs, gap * np.log1p(np.where(self.logs, change / gap, 0)), change)
        return np.linalg.solve(self.root, w.T).T

    def slopes(self, theta: Floats) -> Floats:
        """d theta / dz."""
        return np.where(self.logs, 1 + (theta - self.centre) / self.gap, 1)[:, None] * self.root

    def inside(self, theta: Floats) -> Floats:
        return np.clip(theta, self.lower + _INSIDE * self.extent, self.upper - _INSIDE * self.extent)

    def at_bound(self, z: Floats) -> Flags:
        theta = self.theta(z)
        return np.minimum(theta - self.lower, self.upper - theta) < 1e-4 * self.extent

    def design(self, size: int, rng: np.random.Generator) -> Floats:
        """Opposite pairs, more of them far out, reflected in any bound that they pass."""
        z = rng.standard_normal((size // 2, len(self.centre)))
        z *= np.sqrt((np.arange(len(z))[:, None] + 0.5) / len(z)) / np.linalg.norm(z, axis=1, keepdims=True)
        theta = self.theta(np.vstack([z, -z]))
        within = np.clip(theta, self.lower, self.upper)
        return self.inside(2 * within - theta)


def _powers(k: int) -> Floats:
    """A row for each term of the cubic, with the power of each coordinate."""
    degrees = range(4 if k <= _MOST_FOR_ALL_CUBES else 3)
    terms = [each for degree in degrees for each in itertools.combinations_with_replacement(range(k), degree)]
    terms += [(j, j, j) for j in range(k) if k > _MOST_FOR_ALL_CUBES]
    return np.array([[term.count(j) for j in range(k)] for term in terms])


class _Cubic:
    """Fitted to `heights` at the rows of z. Points far below the rest count for less, as no cubic follows a cliff."""

    def __init__(self, z: Floats, heights: Floats, fall: float) -> None:
        self._powers = _powers(z.shape[1])
        depth = (np.quantile(heights, 0.8) - heights) / (2 * fall)
        weights = 1 / np.maximum(depth, 1) ** 2
        X, y = self._terms(z) * weights[:, None], (heights - heights.max()) * weights
        inverse = np.linalg.pinv(X.T @ X, hermitian=True)
        self.coefficients = inverse @ X.T @ y
        self.scatter = float(np.sqrt(np.sum((y - X @ self.coefficients) ** 2) / (len(y) - X.shape[1])))
        self.covariance = self.scatter**2 * inverse

    def _terms(self, z: Floats) -> Floats:
        return np.prod(z[..., None, :] ** self._powers, axis=-1)

    def derivative_of_terms(self, z: Floats, *axes: int) -> Floats:
        powers, factor = self._powers.copy(), np.ones(len(self._powers))
        for axis in axes:
            factor *= powers[:, axis]
            powers[:, axis] = np.maximum(powers[:, axis] - 1, 0)
        return factor * np.prod(z**powers, axis=-1)

    def height(self, z: Floats) -> float:
        return float(self._terms(z) @ self.coefficients)

    def slope_terms(self, z: Floats) -> Floats:
        return np.array([self.derivative_of_terms(z, j) for j in range(len(z))])

    def curvature_terms(self, z: Floats) -> Floats:
        return -np.array([[self.derivative_of_terms(z, i, j) for j in range(len(z))] for i in range(len(z))])

    def curvature(self, z: Floats) -> Floats:
        return self.curvature_terms(z) @ self.coefficients

    def top(self, frame: _Frame) -> Floats:
        """The nearest peak within the ellipsoid and the bounds.

        A pull to the centre lifts the least curvature above its own noise, which the peak would otherwise follow.
        """
        from scipy.optimize import minimize

        k = len(frame.centre)
        terms = self.curvature_terms(np.zeros(k))
        blur = np.sqrt(np.einsum("ijt,ts,ijs->", terms, self.covariance, terms) / k)  # About the noise of any one.
        pull = max(2 * blur - np.linalg.eigvalsh(terms @ self.coefficients)[0], 0) / 2 + 1e-3

        def depth(z: Floats) -> tuple[float, Floats]:
            return float(pull * z @ z) - self.height(z), 2 * pull * z - self.slope_terms(z) @ self.coefficients

        def room(z: Floats) -> Floats:
            theta = frame.theta(z)
            shares = np.concatenate([theta - frame.lower, frame.upper - theta]) / np.tile(frame.extent, 2)
            return np.append(shares[np.isfinite(shares)], 1 - z @ z)

        z = minimize(depth, np.zeros(k), jac=True, method="SLSQP", constraints={"type": "ineq", "fun": room}).x
        return z / max(1.0, float(np.linalg.norm(z))) if np.isfinite(z).all() else np.zeros(k)


def find_peak(
    heights: Heights,
    theta: Floats,
    root: Floats,
    bounds: tuple[Floats, Floats],
    noise: float,
    batches: int,
    rng: np.random.Generator,
    idle: Flags | None = None,
) -> Peak:
    """From a point near the peak, and a `root` of a rough covariance. `noise` is the standard deviation of one height.

    The last surface rests on at least `batches` times as many points as one needs. `idle` marks parameters that
    are known to change nothing.
    """
    fall, k = max(_FALL, 4 * noise), len(theta)
    covariance, level = _widened(heights, theta, root @ root.T, bounds, fall)
    # Between two bounds, even a slight slope leads somewhere.
    idle = level & np.isinf(bounds[1] - bounds[0]) | (False if idle is None else idle)
    live = np.flatnonzero(~idle)
    if not len(live):
        return Peak.guessed(theta, np.zeros((k, 0)))._replace(idle=idle)

    def live_heights(points: Floats) -> Floats:
        whole = np.tile(theta, (len(points), 1))
        whole[:, live] = points
        return heights(whole)

    root = np.linalg.cholesky(2 * fall * covariance[np.ix_(live, live)])
    frame = _Frame(theta[live], root, bounds[0][live], bounds[1][live], np.ones(len(live), bool))
    found = _climb(live_heights, _confined(frame), noise, fall, batches, rng)
    top, at_bound, axes = theta.copy(), np.zeros(k, bool), np.zeros((k, found.axes.shape[1]))
    top[live], at_bound[live], axes[live] = found.theta, found.at_bound, found.axes
    return found._replace(theta=top, at_bound=at_bound, axes=axes, idle=idle)


def _widened(
    heights: Heights, theta: Floats, covariance: Floats, bounds: tuple[Floats, Floats], fall: float
) -> tuple[Floats, Flags]:
    """Wide enough that each parameter alone makes a difference, and which of them never does."""
    k, middle = len(theta), np.median(heights(np.tile(theta, (3, 1))))
    steps = np.sqrt(2 * fall * covariance.diagonal())
    first, idle = steps.copy(), np.ones(k, bool)
    least, most = (theta + 0.98 * (bound - theta) for bound in bounds)
    for _ in range(16):
        moves = np.diag(steps)[idle]
        sides = heights(np.clip(np.vstack([theta - moves, theta + moves]), least, most)).reshape(2, -1)
        idle[idle] = (np.abs(sides - middle) < 0.9 * fall).all(axis=0)
        if not (idle & (steps < most - least)).any():
            break
        steps[idle] = np.minimum(3 * steps, most - least)[idle]
    return covariance + np.diag(np.where(steps > first, (steps / 2) ** 2, 0)) / (2 * fall), idle


def _confined(frame: _Frame) -> _Frame:
    """No wider than the bounds allow, and with logarithms only where they are mild."""
    root = frame.root * np.minimum(1, 0.6 * (frame.upper - frame.lower) / frame.extent)[:, None]
    frame = replace(frame, root=root)
    return replace(frame, logs=frame.logs & _may_take_logs(frame))


def _may_take_logs(frame: _Frame) -> Flags:
    return np.isfinite(frame.gap) & (frame.extent < _MILD * np.abs(frame.gap))


def _best_fit(frame: _Frame, points: Floats, values: Floats, fall: float) -> tuple[_Frame, _Cubic]:
    """With logarithms for all parameters or for none, whichever fits better, and then with each changed in turn."""

    def fitted(logs: Flags) -> tuple[_Frame, _Cubic]:
        trial = replace(frame, logs=logs)
        return trial, _Cubic(trial.z(points), values, fall)

    allowed = _may_take_logs(frame)
    best = min(fitted(allowed), fitted(np.zeros_like(allowed)), key=lambda fit: fit[1].scatter)
    for j in np.flatnonzero(allowed):
        best = min(best, fitted(best[0].logs ^ (np.arange(len(allowed)) == j)), key=lambda fit: fit[1].scatter)
    return best


def _climb(heights: Heights, frame: _Frame, noise: float, fall: float, batches: int, rng: np.random.Generator) -> Peak:
    k, terms = len(frame.centre), len(_powers(len(frame.centre)))
    size = 2 * max(12, int(1.1 * terms)) + _REPEATS
    points, values = np.empty((0, k)), np.empty(0)
    found: _Top | None = None
    for round_ in range(_ROUNDS):
        new = np.vstack([frame.design(size - _REPEATS, rng), np.tile(frame.centre, (_REPEATS, 1))])
        points, values = np.vstack([points, new]), np.append(values, heights(new))
        if np.isfinite(values[-_REPEATS:]).all():
            noise = np.sqrt(0.7 * noise**2 + 0.3 * values[-_REPEATS:].var(ddof=1))
        near = np.linalg.norm(frame.z(points), axis=1) < 1.25
        near[-size:] = True
        usable = near & np.isfinite(values)
        if usable.sum() < 1.5 * terms:
            frame = replace(frame, root=frame.root / 2)
            continue

        frame, cubic = _best_fit(frame, points[usable], values[usable], fall)
        z = cubic.top(frame)
        depths = np.median(values[-_REPEATS:]) - values[-size:][np.isfinite(values[-size:])]
        if np.mean(depths > 5 * fall) > 0.1 and round_ < _ROUNDS - 2:  # Points so far down say little of the top.
            frame = _reshaped(frame, cubic, 0 * z, fall, at_bound=False, most=0.7)[0]
            continue
        if z @ z > 0.25 and frame.logs.any():  # A logarithm only ever creeps towards its bound.
            plain = replace(frame, logs=np.zeros(k, bool))
            other = _Cubic(plain.z(points[usable]), values[usable], fall)
            if plain.at_bound(other.top(plain)).any() and other.scatter < 1.2 * cubic.scatter:
                frame, cubic, z = plain, other, other.top(plain)
        at_bound, near_centre, rise = frame.at_bound(z).any(), z @ z < 0.25, cubic.height(z) - cubic.height(0 * z)
        level = rise < 0.05 * fall + 2 * cubic.scatter * np.sqrt(k / usable.sum())
        found = _Top(frame, cubic, z, 0.0 if near_centre or level else rise)

        misfit = cubic.scatter > 1.5 * noise + 0.05 * fall and fall > max(0.6, 5 * noise)
        if misfit:
            fall *= 0.6
        frame, growth = _reshaped(frame, cubic, z, fall, bool(at_bound))
        sound = not (found.rise or misfit) and growth.min() > 0.6 and usable.sum() >= 0.8 * batches * size
        # Along a flat direction the ellipsoid would grow, and the top wander, for ever.
        if sound and (round_ > batches + 2 or (near_centre and growth.max() < 1.6 and not found.unsure().any())):
            break
    if found is None:
        return Peak.guessed(frame.centre, frame.root / np.sqrt(2 * fall))._replace(rise=np.inf)
    return found.peak(heights)


def _reshaped(
    frame: _Frame, cubic: _Cubic, z: Floats, fall: float, at_bound: bool, most: float = 2
) -> tuple[_Frame, Floats]:
    """The ellipsoid about z at whose edge the surface has fallen by `fall`, and the growth of each axis."""
    curvature = cubic.curvature(z if z @ z < 0.5 else 0 * z)
    if at_bound:  # The surface falls away from a bound even if it is not curved.
        slope = cubic.slope_terms(z) @ cubic.coefficients
        curvature += np.outer(slope, slope) / (2 * fall)
    sizes, axes = np.linalg.eigh(curvature)
    growth = np.clip(np.sqrt(2 * fall / np.maximum(np.abs(sizes), 1e-12)), 0.2, most)
    centre = frame.inside(frame.theta(z))
    return _confined(replace(frame, centre=centre, root=frame.slopes(centre) @ axes * growth)), growth


class _Top(NamedTuple):
    """The highest point of one surface."""

    frame: _Frame
    cubic: _Cubic
    z: Floats
    rise: float

    def curvatures(self) -> tuple[Floats, Floats, Floats]:
        """Their sizes, their directions in z, and their standard errors. Parameters at a bound stay there."""
        frame, cubic, z, _ = self
        free, at_bound = np.eye(len(z)), frame.at_bound(z)
        if at_bound.any():
            free = np.linalg.svd(frame.root[at_bound] / frame.extent[at_bound, None])[2][at_bound.sum() :].T
        terms = cubic.curvature_terms(z if z @ z < 0.5 else 0 * z)
        sizes, axes = np.linalg.eigh(free.T @ (terms @ cubic.coefficients) @ free)
        along = np.einsum("id,ijt,jd->dt", free @ axes, terms, free @ axes)
        errors = np.sqrt(np.einsum("dt,ts,ds->d", along, cubic.covariance, along))
        return sizes, free @ axes, errors + 3e-4

    def unsure(self) -> Flags:
        sizes, _, errors = self.curvatures()
        return sizes < 3.5 * errors

    def peak(self, heights: Heights) -> Peak:
        frame, cubic, z, rise = self
        sizes, axes, errors = self.curvatures()
        for d in np.flatnonzero(self.unsure()):
            probed = self._probed(heights, axes[:, d])
            sizes[d] = sizes[d] if probed and sizes[d] > 2 * errors[d] else probed
        theta, at_bound, flat = frame.inside(frame.theta(z)), frame.at_bound(z), sizes == 0
        variance = np.diag(np.where(flat, 0, 1 / np.where(flat, 1, sizes)))
        slopes = axes.T @ cubic.slope_terms(z)
        shifts = variance @ slopes  # Of the peak, for a change in each coefficient.
        directions, noise = (
            np.where(at_bound[:, None], 0, frame.slopes(theta) @ axes),
            shifts @ cubic.covariance @ shifts.T,
        )
        return Peak(
            theta,
            at_bound,
            directions,
            variance,
            noise,
            flat,
            np.zeros_like(at_bound),
            slopes @ cubic.coefficients,
            rise,
        )

    def _probed(self, heights: Heights, axis: Floats) -> float:
        """The curvature along an axis, from where the surface has plainly fallen. Zero if on one side it never does."""
        frame, cubic, z, _ = self
        top, sizes = heights(np.tile(frame.inside(frame.theta(z)), (_REPEATS, 1))).mean(), []
        for side in axis, -axis:
            for distance in 0.7, 1.4, 2.8:
                if (frame.at_bound(z + distance * side) & ~frame.at_bound(z)).any():
                    break
                theta = frame.inside(frame.theta(z + distance * side))
                fall = top - heights(np.tile(theta, (_REPEATS, 1))).mean()
                if fall > 0.5 + 1.5 * cubic.scatter:
                    sizes.append(2 * fall / distance**2)
                    break
            else:
                return 0.0
        return float(min(sizes)) if np.isfinite(sizes).any() else 0.0

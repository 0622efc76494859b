"""Finding out, by trying it, whether a model is linear in variances and coefficients."""

import numpy as np

from ssm._core.checks import is_diagonal
from ssm._core.matrices import diagonal, sandwich, square_root
from ssm._engines.kalman import ffbs
from ssm._inference.bayes.chain import UnsuitableError
from ssm._inference.bayes.priors import Prior
from ssm._inference.bayes.target import Target
from ssm._inference.likelihood.kalman import Kalman
from ssm_kernels.bayes.conjugate import Linear
from ssm_kernels.bayes.ffbs import Equations
from ssm_kernels.compile import Floats

_TOLERANCE = 1e-9
_PARTS = "rows", "noise", "start"


def linear_form(target: Target, theta: Floats) -> Linear:
    """Measure the slope of the system in each parameter, and check the result far and wide."""
    if target.method.name != Kalman.name:
        raise UnsuitableError("the model does not have an exact Gaussian likelihood")
    if any(set(joint.names) & set(target.names) for joint in target.blueprint.joints):
        raise UnsuitableError("the model constrains some parameters jointly")
    here, k = _equations(target, theta), len(theta)
    slopes = {part: np.empty((k, *getattr(here, part).shape)) for part in _PARTS}
    for j, item in enumerate(target.free):
        # A long step, since a short one would be lost in the rounding of a large entry of P1.
        longest = 1024 * max(abs(theta[j]), 1)
        up, down = min(longest, (item.upper - theta[j]) / 2), min(longest, (theta[j] - item.lower) / 2)
        step = up if up >= down else -down
        there = _equations(target, theta + step * np.eye(k)[j], here)
        for part in _PARTS:
            slopes[part][j] = (getattr(there, part) - getattr(here, part)) / step
    rows, noise, start = (_intercept(getattr(here, part), slopes[part], theta) for part in _PARTS)
    base = here._replace(rows=rows, noise=noise, start=start)
    for point in _probes(target, theta):
        there = _equations(target, point, here)
        for part in _PARTS:
            constant, slope = getattr(base, part), slopes[part]
            error = np.abs(constant + np.tensordot(point, slope, 1) - getattr(there, part))
            if not (error <= _TOLERANCE * (np.abs(constant) + np.tensordot(np.abs(point), np.abs(slope), 1))).all():
                raise UnsuitableError("the system is not linear in the parameters")
    return _classified(target, here, base, *slopes.values())


def _equations(target: Target, theta: Floats, like: Equations | None = None) -> Equations:
    try:
        system = target.system(theta).matrices
    except Exception as error:  # A probe goes where a chain never would, and a user's code may fail there.
        raise UnsuitableError(f"the model rejects some values within the parameters' bounds: {error}") from None
    RQR = sandwich(system.R, system.Q)
    if system.G is not None or not is_diagonal(system.H) or not is_diagonal(RQR):
        raise UnsuitableError("the disturbances are correlated")
    form = ffbs.equations(system, np.eye(len(system.a1))[None], diagonal(RQR))
    form.start[-1, form.diffuse] = 0
    if like is not None and any(getattr(form, part).shape != getattr(like, part).shape for part in _PARTS):
        raise UnsuitableError("the system changes shape with the parameters")
    return form


def _intercept(value: Floats, slope: Floats, theta: Floats) -> Floats:
    left = value - np.tensordot(theta, slope, 1)
    return np.where(np.abs(left) > 1e-12 * np.tensordot(np.abs(theta), np.abs(slope), 1), left, 0.0)


def _probes(target: Target, theta: Floats) -> Floats:
    """Points of both signs and many sizes; each parameter takes its values in an order of its own."""
    rng, columns = np.random.default_rng(0), []
    for prior, value in zip(target.priors, theta.tolist(), strict=True):
        sizes = np.array([1e-6, 1e-3, 0.1, 0.6, 1.7, 10, 1e3]) * (abs(value) or 1)
        ends = [prior.quantile(share) for share in (1e-3, 0.5, 0.999)]
        values = [item for item in (*sizes, *-sizes, *ends) if prior.allows(item) and abs(item) < 1e100]
        columns.append(rng.permutation(np.resize(values or [value], 17)))
    return np.column_stack(columns)


def _classified(target: Target, here: Equations, base: Equations, rows: Floats, noise: Floats, start: Floats) -> Linear:
    in_rows, in_noise = np.asarray(rows.any(axis=3)), np.asarray(noise.any(axis=2))
    variance = np.asarray(in_noise.any(axis=1))
    for j, prior in enumerate(target.priors):
        if variance[j] == in_rows[j].any():
            raise UnsuitableError(f"{prior.name} is not simply a variance or a coefficient")
        if not prior.compiled:
            raise UnsuitableError(f"the prior of {prior.name} is of a kind that is not compiled")
        if variance[j] and (
            prior.lower < 0 or base.noise[in_noise[j]].any() or in_noise[:, in_noise[j]].sum(0).max() > 1
        ):
            raise UnsuitableError(f"{prior.name} is only part of a variance")
        if not here.noise[in_rows[j].any(axis=1)].all():
            raise UnsuitableError(f"{prior.name} is in an equation without noise")
    P1 = here.start[:-1]
    known = square_root(P1[None])[0].diagonal() == 0
    if start.any() and (P1[known].any() or start[:, :, known].any()):
        raise UnsuitableError("the parameters enter a singular distribution of the first state")
    coefficients = np.flatnonzero(~variance)
    equation, position, column = np.nonzero(in_rows[coefficients].transpose(1, 0, 2))
    return Linear(
        base,
        terms=np.column_stack([position, equation, column]),
        weights=rows[coefficients[position], equation, column],
        coefficients=coefficients,
        owner=np.where(in_noise.any(axis=0), in_noise.argmax(axis=0), -1),
        multiple=noise.sum(axis=0),
        start=start if start.any() else start[:0],
        conjugate=np.array([_conjugate(*pair) for pair in zip(target.priors, variance, strict=True)], np.float64),
    )


def _conjugate(prior: Prior, variance: bool) -> tuple[float, float]:
    """The conjugate prior that the proposal is built on: this one, or else a flat one."""
    given = prior.arguments
    if variance:
        return (given["a"], given["scale"]) if prior.kind == "invgamma" and given["loc"] == 0 else (0, 0)
    return (given["loc"], given["scale"] ** -2.0) if prior.kind in ("norm", "halfnorm", "truncnorm") else (0, 0)

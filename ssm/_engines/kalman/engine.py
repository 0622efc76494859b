"""The Kalman engine for any Gaussian system: picks the path, and answers in the user's own basis."""

from typing import Any

import numpy as np

from ssm._core.checks import is_diagonal
from ssm._core.matrices import Matrices, diagonal, sandwich, tidy, times
from ssm._engines.kalman import general, scalar
from ssm._engines.kalman.forward import Forward, undetermined_directions
from ssm._engines.kalman.identification import Identification, moved_by, positions
from ssm._engines.kalman.outcome import Filtered, Likelihood, Moments, Posterior, Smoothed
from ssm._engines.kalman.undetermined import Loadings, add_infinite
from ssm_kernels.compile import Flags, Floats


def _path(system: Matrices) -> Any:
    return scalar if system.scalar else general


def likelihood(system: Matrices, y: Floats) -> Likelihood:
    return _path(system).likelihood(system.without_G(), y)


def innovations(system: Matrices, y: Floats) -> tuple[Floats, Floats]:
    return _path(system).standardised(system.without_G(), y)


def backward(system: Matrices, y: Floats, states: bool) -> Smoothed:
    """What y does not determine is held at a1, so the states' variances are all finite."""
    return _path(system).smooth(system.without_G(), y, states)


def filter_(system: Matrices, y: Floats, first: int = 0) -> Filtered:
    out: Filtered = _path(system).filter_(system.without_G(), y, first)
    m = len(system.a1)
    return out._replace(predicted=out.predicted.part(0, m), filtered=out.filtered.part(0, m))


def signal_of(system: Matrices, state: Moments) -> Moments:
    return Moments(system.d + times(system.Z, state.mean), tidy(sandwich(system.Z, state.cov)))


def smooth(system: Matrices, y: Floats) -> Posterior:
    if system.scalar and system.Q.shape[1] == 1:
        return scalar.posterior(system, y)
    system, (p, m) = noise_in_state_if_needed(system, y), system.Z.shape[1:]
    out = backward(system, y, states=True)
    state, r, N = out.state.part(0, m), out.r[1:, :m], out.N[1:, :m, :m]
    signal = signal_of(system, state)
    if system.G is not None:
        obs_noise, state_noise = out.state.part(m, m + p), out.state.part(m + p, out.r.shape[1])
    else:
        if len(out.signal_cov):
            signal = Moments(signal.mean, out.signal_cov)
        state_noise = Moments(times(system.Q @ system.R.mT, r), shock_cov(system, N))
        obs_noise = Moments(noise_mean(system, y, signal.mean), noise_cov(system, y, signal.cov))
    hidden = Loadings.of(system, out.undetermined, 0, len(y))
    add_infinite(state.cov, hidden.state)
    add_infinite(signal.cov, hidden.signal)
    return Posterior(state, signal, obs_noise, state_noise, r, N, out.loglik, out.identification)


def shock_cov(system: Matrices, N: Floats) -> Floats:
    """That of the smoothed eta, without G."""
    return tidy(system.Q - sandwich(system.Q @ system.R.mT, N))


def noise_in_state_if_needed(system: Matrices, y: Floats) -> Matrices:
    """Where the J of `noise_regression` would magnify rounding errors, the disturbances go into the state."""
    if system.G is not None or is_diagonal(system.H):
        return system
    _, H, J = noise_regression(system.H, np.isnan(y))
    sd = np.sqrt(diagonal(H))
    if (np.abs(J) * sd[:, None, :] > 30 * sd[:, :, None]).any():
        return system._replace(G=np.zeros((1, y.shape[1], system.Q.shape[1])))
    return system


def noise_mean(system: Matrices, y: Floats, signal_mean: Floats) -> Floats:
    """That of the smoothed eps, without G."""
    mean, missing = y - signal_mean, np.isnan(y)
    if missing.any():
        gaps, _, J = noise_regression(system.H, missing)
        mean[gaps] = times(J, np.nan_to_num(mean[gaps]))
    return mean


def noise_cov(system: Matrices, y: Floats, signal_cov: Floats) -> Floats:
    """That of the smoothed eps, without G."""
    cov, missing = signal_cov.copy(), np.isnan(y)
    if missing.any():
        gaps, H, J = noise_regression(system.H, missing)
        cov[gaps] = tidy(J @ cov[gaps] @ J.mT + H - J @ H)
    return cov


def noise_regression(H: Floats, missing: Flags) -> tuple[Any, Floats, Floats]:
    """The times with a missing value; H at those times; and J with E(eps | its observed part) = J eps."""
    gaps = np.unique(np.flatnonzero(missing) // missing.shape[1])
    p, seen = H.shape[1], ~missing[gaps]
    H = H[gaps] if len(H) > 1 else H
    J = np.zeros((len(gaps), p, p))
    if len(gaps) and not is_diagonal(H):
        J[...] = (H * ~seen[:, :, None]) @ observed_inverse(H, seen)
    diagonal(J)[...] = seen
    return gaps, H, J


def observed_inverse(H: Floats, seen: Flags) -> Floats:
    """At each time, a generalised inverse of the observed part of H, among zeros."""
    sd = np.sqrt(diagonal(H))
    unit = seen / np.where(sd > 0, sd, 1)
    scale = unit[:, :, None] * unit[:, None, :]
    return np.linalg.pinv(H * scale, 1e-12, hermitian=True) * scale


def undetermined(system: Matrices, y: Floats, steps: int = 0) -> Loadings:
    """How the states and the signal depend on what the gaps in y hide, at its times and `steps` more."""
    return Loadings.of(system, undetermined_directions(system.window(0, len(y)), y), 0, len(y) + steps)


def diffuse_times(system: Matrices, y: Floats, final: bool) -> int:
    """How many times it takes the data to determine the diffuse states.

    final : whether no data will follow, so that what the gaps have hidden so far stays hidden.
    """
    run = Forward(system.without_G(), y)
    run.identification.require(system)
    if not final:
        Identification(positions(moved_by(run.undetermined))).require(system)
    return int(run.belief.reveals.max(initial=-1)) // y.shape[1] + 1

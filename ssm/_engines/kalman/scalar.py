"""The fast path for one state and one series. It has the same functions as `general`."""

import numpy as np

from ssm._core.buffers import large
from ssm._core.matrices import Matrices
from ssm._engines.kalman.identification import Identification
from ssm._engines.kalman.outcome import Filtered, Likelihood, Moments, Posterior, Smoothed, check_status
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian import scalar as kernels
from ssm_kernels.status import UNIDENTIFIED


def form_of(system: Matrices) -> kernels.ScalarForm:
    arrays = system.d, system.Z, system.H, system.c, system.T, system.state_noise()
    return kernels.ScalarForm(*[array.ravel() for array in arrays])


class Forward:
    """One run of the filter."""

    def __init__(self, system: Matrices, y: Floats, record: bool) -> None:
        self.form = form_of(system)
        self.y, self.record = y.ravel(), large(6, len(y) if record else 0)
        P1 = np.inf if system.diffuse[0] else system.P1[0, 0]
        status, t, *likelihood = kernels.scalar_filter(self.y, self.form, system.a1[0], P1, self.record)
        check_status(status, t)
        self.likelihood = Likelihood(likelihood[0], likelihood[1], int(likelihood[2]))
        self.identification = Identification((0,) if status == UNIDENTIFIED else ())


def _moments(rows: Floats, mean: int, first: int = 0) -> Moments:
    return Moments(rows[mean, first:, None], rows[mean + 1, first:, None, None])


def likelihood(system: Matrices, y: Floats) -> Likelihood:
    run = Forward(system, y, record=False)
    run.identification.require(system)
    return run.likelihood


def standardised(system: Matrices, y: Floats) -> tuple[Floats, Floats]:
    record = Forward(system, y, record=True).record
    F = record[kernels.INNOVATION_VAR]
    return np.where(F > 0, record[kernels.INNOVATION], np.nan)[:, None], F[:, None]


def filter_(system: Matrices, y: Floats, first: int = 0) -> Filtered:
    run = Forward(system, y, record=True)
    mean = run.form.d + run.form.z * run.record[kernels.PREDICTED]
    response = Moments(mean[first:, None], run.record[kernels.INNOVATION_VAR, first:, None, None])
    predicted, filtered = (_moments(run.record, row, first) for row in (kernels.PREDICTED, kernels.FILTERED))
    unseen = len(run.identification.unidentified)
    return Filtered(predicted, filtered, response, run.likelihood.value, run.identification, unseen, not unseen)


def _backward(system: Matrices, run: Forward) -> Floats:
    run.identification.require(system)
    out = large(8, len(run.y) + 1)
    out[kernels.R, 0], out[kernels.N, 0] = kernels.scalar_smoother(run.y, run.form, run.record, out)
    return out


def posterior(system: Matrices, y: Floats) -> Posterior:
    """For one shock. The results overwrite the filter's record, since fresh memory costs more than they do."""
    run = Forward(system, y, record=True)
    out, (d, z, h, *_), gaps = _backward(system, run), run.form, np.isnan(run.y)
    signal, signal_var, noise, noise_var, shock, shock_var = run.record
    Q, QR = system.Q.ravel(), (system.Q * system.R).ravel()
    np.add(np.multiply(z, out[kernels.SMOOTHED, 1:], signal), d, signal)
    np.multiply(np.multiply(z, out[kernels.SMOOTHED_VAR, 1:], signal_var), z, signal_var)
    np.subtract(run.y, signal, noise)
    noise_var[:] = signal_var
    noise[gaps], noise_var[gaps] = 0.0, np.broadcast_to(h, len(y))[gaps]
    np.multiply(QR, out[kernels.R, 1:], shock)
    np.multiply(np.multiply(QR, out[kernels.N, 1:], shock_var), QR, shock_var)
    np.maximum(np.subtract(Q, shock_var, shock_var), 0.0, out=shock_var)
    of_signal, of_noise, of_shock = (_moments(run.record, row) for row in (0, 2, 4))
    state, (r, N) = _moments(out, kernels.SMOOTHED, 1), _moments(out, kernels.R, 1)
    return Posterior(state, of_signal, of_noise, of_shock, r, N, run.likelihood.value)


def smooth(system: Matrices, y: Floats, states: bool = True) -> Smoothed:
    run = Forward(system, y, record=True)
    out = _backward(system, run)
    r, N = _moments(out, kernels.R)
    u, D = out[kernels.U, 1:, None], out[kernels.D, 1:, None]
    shock = system.R[:, 0] ** 2 * N[1:, 0]
    state, chain = _moments(out, kernels.SMOOTHED, 1), out[kernels.CARRY :, 1:]
    return Smoothed(run.likelihood.value, r, u, D, shock, N[0], N, state, chain)

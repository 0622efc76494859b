"""The fast path for one state and one series. It has the same functions as `general`."""

import numpy as np

from ssm._gaussian.matrices import Matrices, sandwich
from ssm._gaussian.outcome import Filtered, Likelihood, Moments, Smoothed, check_status, require_identified
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian import scalar as kernels
from ssm_kernels.status import UNIDENTIFIED


def form_of(system: Matrices) -> kernels.ScalarForm:
    arrays = system.d, system.Z, system.H, system.c, system.T, sandwich(system.R, system.Q)
    return kernels.ScalarForm(*[array.ravel() for array in arrays])


class Forward:
    """One run of the filter."""

    def __init__(self, system: Matrices, y: Floats, record: bool) -> None:
        self.form = form_of(system)
        self.y, self.record = y.ravel(), np.empty((6, len(y) if record else 0))
        P1 = np.inf if system.diffuse[0] else system.P1[0, 0]
        status, t, *likelihood = kernels.scalar_filter(self.y, self.form, system.a1[0], P1, self.record)
        check_status(status, t)
        self.likelihood = Likelihood(likelihood[0], likelihood[1], int(likelihood[2]))
        self.unidentified = system.state_names if status == UNIDENTIFIED else ()


def _moments(rows: Floats, mean: int, first: int = 0) -> Moments:
    return Moments(rows[mean, first:, None], rows[mean + 1, first:, None, None])


def likelihood(system: Matrices, y: Floats) -> Likelihood:
    run = Forward(system, y, record=False)
    require_identified(run.unidentified)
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
    return Filtered(
        predicted,
        filtered,
        response,
        run.likelihood.value,
        run.unidentified,
        len(run.unidentified),
        not run.unidentified,
    )


def smooth(system: Matrices, y: Floats, states: bool = True) -> Smoothed:
    run = Forward(system, y, record=True)
    require_identified(run.unidentified)
    out = np.empty((8, len(y) + 1))
    out[kernels.R, 0], out[kernels.N, 0] = kernels.scalar_smoother(run.y, run.form, run.record, out)
    r, N = _moments(out, kernels.R)
    u, D = out[kernels.U, 1:, None], out[kernels.D, 1:, None]
    shock = system.R[:, 0] ** 2 * N[1:, 0]
    state, chain = _moments(out, kernels.SMOOTHED, 1), out[kernels.CARRY :, 1:]
    return Smoothed(run.likelihood.value, r, u, D, shock, N[0], N, state, chain)

"""`smooth_panel`: many series under one system."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.statespace import StateSpace
from ssm._core.buffers import padded, require_memory
from ssm._core.checks import number
from ssm._core.errors import InputError, warn
from ssm._core.estimate import labelled
from ssm._core.matrices import Matrices
from ssm._core.observations import label_fault, observations
from ssm._core.results import Result
from ssm._core.systems import linear, system_of
from ssm._core.threads import run_all, thread_count
from ssm._core.types import Table
from ssm._engines.kalman import engine, lean, scalar
from ssm._engines.kalman.undetermined import Loadings, add_infinite
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.panel import smooth_columns

_SLAB = 512  # Series smoothed together.


@dataclass(frozen=True, repr=False, eq=False)
class PanelSignal(Result):
    """The smoothed signal of each series: arrays of shape (n, k), or DataFrames."""

    mean: Table
    std: Table
    loglik: Floats
    """Of each series, shape (k,)."""

    def interval(self, level: float = 0.95) -> tuple[Table, Table]:
        """The lower and upper ends of the central interval with probability `level`."""
        half = NormalDist().inv_cdf(0.5 + number("level", level, 0, 1) / 2) * self.std
        return self.mean - half, self.mean + half


def smooth_panel(system: StateSpace, y: ArrayLike, *, threads: int | None = None) -> PanelSignal:
    """Smooth each column of y, shape (n, k), as an independent series from one Gaussian system."""
    matrices, data = linear(system_of(system)).kalman("smooth_panel"), observations(y)
    threads = thread_count(threads)
    (n, k), values = data.values.shape, data.values
    system_of(system).data(values[:, :1])
    warn(label_fault(data.index, system_of(system).equal_steps))
    require_memory(3 * n * k, f"y of shape {(n, k)}")
    (mean, sd), rows = np.empty((2, n, padded(k))), np.full((3, padded(k)), np.nan)
    form = scalar.form_of(matrices) if matrices.scalar else None
    if form and all(array.all() for array in (form.z, form.h, form.T, form.RQR)):
        columns = np.pad(values, ((0, 0), (0, -k % 8))) if k % 8 else values
        start = matrices.a1[0], np.inf if matrices.diffuse[0] else matrices.P1[0, 0]

        def slab(first: int) -> None:
            smooth_columns(first, min(first + _SLAB, padded(k)), columns, form, *start, mean, sd, rows)

        run_all(slab, range(0, k, _SLAB), threads if k > _SLAB else 1)

    def single(j: int) -> None:
        try:
            mean[:, j], variance, rows[0, j] = _signal(matrices, values[:, j : j + 1].copy())
        except InputError as error:
            raise type(error)(f"series {data.names[j] if data.names else j}: {error}") from None
        sd[:, j] = np.sqrt(variance)

    # What the fast path did not do, or could not: the general one does it, or says why not.
    run_all(single, np.flatnonzero(~np.isfinite(rows[:, :k]).all(axis=0)).tolist(), threads)
    return PanelSignal(
        labelled(mean[:, :k], data.index, data.names), labelled(sd[:, :k], data.index, data.names), rows[0, :k]
    )


def _signal(system: Matrices, y: Floats) -> tuple[Floats, Floats, float]:
    """The mean and the variance of one series' smoothed signal, and its log-likelihood."""
    if lean.suits(system, len(y)):
        large = lean.Smoother(system, y).results()
        return large.signal.mean[:, 0], large.signal.cov.variances()[:, 0], large.loglik
    smoothed = engine.backward(system, y, states=True)
    signal = engine.signal_of(system, smoothed.state.part(0, len(system.a1)))
    add_infinite(signal.cov, Loadings.of(system, smoothed.undetermined, 0, len(y)).signal)
    return signal.mean[:, 0], signal.cov[:, 0, 0], smoothed.loglik

"""The Kalman filter for one time a call, from a state that is not diffuse.

It runs the kernels of `scalar` and `general`, and so gives their numbers. But their arguments are laid out once, for a
whole stretch of time, and only what varies is written into them.
"""

from abc import ABC, abstractmethod
from typing import TypeAlias

import numpy as np

from ssm._core.buffers import aligned, padded
from ssm._core.calls import compiled_for
from ssm._core.checks import is_diagonal
from ssm._core.effects import Effects, every_entry, observation_rows
from ssm._core.matrices import Matrices, sandwich, tidy, times
from ssm._engines.kalman import forward, scalar
from ssm._engines.kalman.dense import NOT_DENSE
from ssm_kernels.compile import Floats, Ints
from ssm_kernels.gaussian import scalar as scalar_kernels
from ssm_kernels.gaussian.factor import decorrelate
from ssm_kernels.gaussian.filter import run_filter
from ssm_kernels.gaussian.types import Belief, Form, Snapshots
from ssm_kernels.simd.vector import LANES
from ssm_kernels.status import OK

# All that is known after one time: its predicted and filtered moments, and the prediction for the next.
Memory: TypeAlias = Floats
PREDICTED, FILTERED = range(2)


def stepwise(system: Matrices, effects: Effects | None) -> "Stepwise | None":
    """`effects` replace Z and d, if there are regressors. None for a system whose values may determine later ones:
    there the filter follows its rounding errors from one time to the next."""
    if system.scalar:
        return _Scalar(system, effects)
    plain = system.without_G()
    n = max(plain.lengths().values(), default=1)
    form = forward._kernel_form(plain, np.zeros((n, plain.Z.shape[1])))[1]
    if form.singular and not _noise_arrives_later(plain):
        return None
    return _General(system, effects, form)


def _noise_arrives_later(system: Matrices) -> bool:
    """Whether shocks reach the one series after some steps, as those of a smooth trend do."""
    if system.Z.shape[:2] != (1, 1) or not system.equal_steps or len(system.R) > 1:
        return False
    Z, RQR = system.Z, system.state_noise()
    for _ in system.a1:
        Z = Z @ system.T
        if not forward._singular(Z, RQR, np.zeros((1, 1))):
            return True
    return False


class Stepwise(ABC):
    """t counts the system's own times. y and x are the values and the regressors of one."""

    _places: list[tuple[Ints, Ints]]  # Where a memory has the PREDICTED and the FILTERED mean and variance.

    def __init__(self, system: Matrices, effects: Effects | None) -> None:
        self.system, self._effects = system, effects

    @abstractmethod
    def start(self, t: int, mean: Floats, cov: Floats) -> Memory:
        """From the prediction for time t."""

    @abstractmethod
    def step(self, before: Memory, t: int, y: list[float], x: list[float]) -> tuple[Memory, float] | None:
        """The memory after time t, and what y adds to the log-likelihood. None if the filter fails."""

    def state(self, memories: list[Memory], which: int) -> tuple[Floats, Floats]:
        """The PREDICTED or FILTERED mean and variance at some times, in new arrays."""
        mean, cov = self._places[which]
        return _gathered(memories, mean), tidy(_gathered(memories, cov))

    def response(self, memories: list[Memory], first: int, x: list[list[float]]) -> tuple[Floats, Floats]:
        """The mean and variance of y at the times from `first` on, each given those before it."""
        mean, cov = self.state(memories, PREDICTED)
        system, now = self.system, slice(first, first + len(memories))
        Z, d, H = [array if len(array) == 1 else array[now] for array in (system.Z, system.d, system.H)]
        if self._effects is not None:
            rows, p = self._effects.base[now] + np.dot(x, self._effects.slopes), d.shape[1]
            Z, d = rows[:, :-p].reshape(len(rows), p, -1), rows[:, -p:]
        return d + times(Z, mean), tidy(sandwich(Z, cov) + H)


def _gathered(memories: list[Memory], places: Ints) -> Floats:
    """The first axis of `places` has length 1, and becomes time."""
    return memories[0][places] if len(memories) == 1 else np.array(memories).take(places[0], axis=1)


class _Scalar(Stepwise):
    """A memory is the kernel's record of two times. The second is missing, and gives the next prediction."""

    _NEXT_MEAN, _NEXT_VARIANCE = 2 * scalar_kernels.PREDICTED + 1, 2 * scalar_kernels.PREDICTED_VAR + 1
    _F = np.array([[[2 * scalar_kernels.INNOVATION_VAR]]])

    def __init__(self, system: Matrices, effects: Effects | None) -> None:
        super().__init__(system, effects)
        whole, self._y, self._record = scalar.form_of(system), np.full(2, np.nan), np.zeros((6, 2))
        means = 2 * scalar_kernels.PREDICTED, 2 * scalar_kernels.FILTERED
        self._places = [(np.array([[mean]]), np.array([[[mean + 2]]])) for mean in means]
        self._row = np.array([whole.z[0], whole.d[0]])
        self._form = scalar_kernels.ScalarForm(self._row[1:], self._row[:1], *(each[:1].copy() for each in whole[2:]))
        self._varying = [(now, each) for now, each in zip(self._form, whole, strict=True) if len(each) > 1]
        self._filter = compiled_for(scalar_kernels.scalar_filter, self._y, self._form, 0.0, 0.0, self._record)

    def start(self, t: int, mean: Floats, cov: Floats) -> Memory:
        memory = np.zeros(self._record.size)
        memory[self._NEXT_MEAN], memory[self._NEXT_VARIANCE] = mean[0], cov[0, 0]
        return memory

    def step(self, before: Memory, t: int, y: list[float], x: list[float]) -> tuple[Memory, float] | None:
        self._y[0] = y[0]
        for now, each in self._varying:
            now[0] = each[t]
        if self._effects is not None:
            self._effects.write(t, x, self._row)
        a, P = before.item(self._NEXT_MEAN), before.item(self._NEXT_VARIANCE)
        status, _, loglik, _, _ = self._filter(self._y, self._form, a, P, self._record)
        return (self._record.flatten(), loglik) if status == OK else None

    def response(self, memories: list[Memory], first: int, x: list[list[float]]) -> tuple[Floats, Floats]:
        return super().response(memories, first, x)[0], _gathered(memories, self._F)


class _General(Stepwise):
    """A memory is the kernel's X and P, and then its two snapshots, end to end."""

    def __init__(self, system: Matrices, effects: Effects | None, whole: Form) -> None:
        super().__init__(system, effects)
        plain = system.without_G()
        p, m = plain.Z.shape[1:]
        size = padded(m)
        self._m, self._memory, self._y = m, aligned(m * LANES + size * size + 2 * (m + m * m)), np.empty((1, p))
        X, P, *moments = np.split(self._memory, edges := np.cumsum([m * LANES, size * size, m, m * m, m]))
        own = np.arange(len(system.a1))[None]  # Without the disturbances, if G has put them in the state.
        self._places = [(first + own, first + m + m * own[:, :, None] + own) for first in edges[1::2]]
        belief, scratch = forward._memory(m, 0)
        self._belief = Belief(X.reshape(m, LANES), P.reshape(size, size), *belief[2:])
        predicted, filtered = (
            Snapshots(0, mean[None], cov.reshape(1, m, m), *forward._NO_SNAPSHOTS[3:])
            for mean, cov in (moments[:2], moments[2:])
        )

        rows, h = observation_rows(plain), plain.H.diagonal(0, 1, 2)
        self._full_H = None if is_diagonal(plain.H) else plain.H
        if effects is None and (len(rows) > 1 or self._full_H is not None):
            effects = Effects(rows, rows[:0])
        self._observation, self._row = effects, rows[0].copy()
        self._Z, self._d, self._h = self._row[:-p].reshape(1, p, m), self._row[None, -p:], h[:1].copy()
        c, T, RQR = (np.array(array[:1], order="C") for array in (whole.c, whole.T.value, whole.RQR.value))
        pairs = (self._h, h), (c, whole.c), (T, whole.T.value), (RQR, whole.RQR.value)
        self._varying = [(now[0], each) for now, each in pairs if len(each) > 1]
        Z = whole.Z if effects is None else every_entry(self._Z)
        T_now, RQR_now = whole.T._replace(value=T), whole.RQR._replace(value=RQR)
        form = whole._replace(d=self._d, Z=Z, h=self._h, c=c, T=T_now, RQR=RQR_now)

        self._errors = np.zeros((3, m, m) if form.singular else (0, 0, 0))
        steady = forward._steady(form, p, m, False, 1)
        self._arguments = (
            self._y,
            form,
            self._belief,
            scratch,
            steady,
            forward._NO_TRACE,
            predicted,
            filtered,
            self._errors,
            NOT_DENSE,
        )
        self._filter, self._singular = compiled_for(run_filter, *self._arguments), form.singular
        self._factors = np.zeros((p, p)), np.empty(p, np.int64), np.empty(m)

    def start(self, t: int, mean: Floats, cov: Floats) -> Memory:
        if self.system.G is not None:
            plain = self.system.window(t, t + 1)._replace(a1=mean, P1=cov).without_G()
            mean, cov = plain.a1, plain.P1
        self._memory[:] = 0.0
        self._belief.X[:, 0], self._belief.P[: self._m, : self._m] = mean, cov
        return self._memory.copy()

    def step(self, before: Memory, t: int, y: list[float], x: list[float]) -> tuple[Memory, float] | None:
        self._memory[...] = before
        if len(y) == 1:
            self._y[0, 0] = y[0]
        else:
            self._y[0] = y
        for now, each in self._varying:
            now[:] = each[t]
        if self._observation is not None:
            self._observation.write(t if len(self._observation.base) > 1 else 0, x, self._row)
        if self._full_H is not None:
            self._y -= self._d
            self._d.fill(0.0)
            H = self._full_H if len(self._full_H) == 1 else self._full_H[t : t + 1]
            decorrelate(self._y, H, self._Z, self._h, *self._factors)
        if self._singular:
            self._errors.fill(0.0)
        status, _, loglik, _, _ = self._filter(*self._arguments)
        return (self._memory.copy(), loglik) if status == OK else None

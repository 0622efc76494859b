"""The smoother and the filter of a large problem, in memory of order n x m.

Means are found at once, variances when they are read, and covariance matrices, by `engine`, when those are. Variances
that are read after the matrices are taken from them, so the order of reading can change a last digit.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.matrices import Matrices, diagonal, sandwich, tidy, times
from ssm._core.on_demand import Covariances, Deferred, Sum
from ssm._engines.kalman import engine, general
from ssm._engines.kalman.checkpoints import Replay
from ssm._engines.kalman.forward import Forward
from ssm._engines.kalman.identification import Identification
from ssm._engines.kalman.means import filtered_means, smoothed_means
from ssm._engines.kalman.outcome import Filtered, Moments, Posterior
from ssm._engines.kalman.sums import Wanted, hidden_by_gaps, signal_sum, single, unbounded
from ssm._engines.kalman.undetermined import Loadings, add_infinite
from ssm._engines.kalman.variances import Variances, copies, smoothed_variances
from ssm_kernels.compile import Flags, Floats
from ssm_kernels.simd.vector import LANES

LARGE = 2**20  # Numbers in the states' covariances.
_FEW = 16  # The variances of so many states cost little beside the recursions.
_NO_STATES = np.empty(0, np.int64)


class Path(NamedTuple):
    mean: Floats  # (n, k)
    cov: Covariances


def suits(system: Matrices, n: int) -> bool:
    """Whether the states' covariances at n times are large, and well above the gains, which are kept either way."""
    p, m = system.Z.shape[1:]
    return n * m * m > LARGE and m > max(p, LANES)


def suits_filter(system: Matrices, n: int) -> bool:
    """A filter's covariances take less work than a smoother's, so it pays to leave them out only at a larger size."""
    return suits(system, n // 4)


class Smoothed(NamedTuple):
    """As a `Posterior`."""

    state: Path
    signal: Path
    obs_noise: Path
    state_noise: Path
    r: Floats
    N: Deferred
    loglik: float
    identification: Identification


def smooth(system: Matrices, y: Floats) -> Smoothed | Posterior:
    """`engine.smooth`, the lean way if that suits."""
    return Smoother(system, y).results() if suits(system, len(y)) else engine.smooth(system, y)


def filter_(system: Matrices, y: Floats, first: int = 0) -> "Filter | Filtered":
    """`engine.filter_`, the lean way if that suits."""
    return Filter(system, y, first) if suits_filter(system, len(y) - first) else engine.filter_(system, y, first)


class Smoother:
    """Makes each part of the results when it is first read."""

    def __init__(self, system: Matrices, y: Floats) -> None:
        self.system, self.y = engine.noise_in_state_if_needed(system, y), y.copy()
        self.wide, (p, m) = self.system.without_G(), system.Z.shape[1:]
        require_memory(6 * len(y) * p * m, f"smoothing {m} states over {len(y):,} times")
        run = self._run
        run.identification.require(self.wide)
        self.undetermined, self.inflation = run.undetermined, run.identification.inflation

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_run"}

    def results(self) -> Smoothed:
        system, (n, p), (m, shocks) = self.system, self.y.shape, self.system.R.shape[1:]
        mean, r = smoothed_means(self.wide, self._run)
        signal = system.d + times(system.Z, mean[:, :m])
        if system.G is None:
            noise, shock = engine.noise_mean(system, self.y, signal), times(system.Q @ system.R.mT, r[1:])
        else:
            noise, shock = mean[:, m : m + p], mean[:, m + p :]
        state_cov = Covariances((n, m, m), self._state_cov, self._state_variances, self._of_sums)
        signal_cov, noise_cov = (
            Covariances((n, p, p), partial(self._of_series, which), partial(self._series_variances, which))
            for which in range(2)
        )
        shock_cov = Covariances((n, shocks, shocks), self._shock_cov, self._shock_variances)
        paths = Path(mean[:, :m], state_cov), Path(signal, signal_cov), Path(noise, noise_cov), Path(shock, shock_cov)
        N = Deferred((n, m, m), self._N)
        return Smoothed(*paths, r[1:, :m], N, self._run.likelihood.value, self._run.identification)

    @cached_property
    def _run(self) -> Forward:
        return _accurate_run(self.wide, self.y)

    @cached_property
    def _whole(self) -> tuple[Floats, Floats, Floats]:
        """The covariances of the states; those of the shocks, if they are in the state; and N."""
        system, (p, m) = self.system, self.system.Z.shape[1:]
        out = engine.backward(system, self.y, states=True)
        cov, N = out.state.cov[:, :m, :m], out.N[1:, :m, :m]
        add_infinite(cov, Loadings.of(system, out.undetermined, 0, len(cov)).state)
        return cov, out.state.cov[:, m + p :, m + p :], N

    @property
    def _whole_is_made(self) -> bool:
        return "_whole" in vars(self)

    def _state_cov(self) -> Floats:
        return self._whole[0]

    def _N(self) -> Floats:
        return self._whole[2]

    @cached_property
    def _hidden(self) -> tuple[Flags, Floats]:
        return hidden_by_gaps(self.system, self.undetermined, 0, len(self.y))

    @cached_property
    def _states_are_cheap(self) -> bool:
        return bool(np.count_nonzero(copies(self.wide) < 0) <= _FEW)

    @cached_property
    def _first_pass(self) -> Variances:
        """For the signal and the disturbances; and for the states, last, if they add little."""
        (p, m), size = self.system.Z.shape[1:], len(self.wide.a1)
        states = np.concatenate([np.arange(m + p, size), np.arange(m if self._states_are_cheap else 0)])
        sums = [signal_sum(self.system)]
        if self.system.G is not None:
            sums.append(Sum(np.arange(m, m + p), np.eye(p)[None]))
        return smoothed_variances(self.wide, self._run, states, sums, shocks=self.system.G is None)

    @cached_property
    def _states(self) -> Floats:
        m = len(self.system.a1)
        if self._whole_is_made:
            return diagonal(self._state_cov())
        if self._states_are_cheap:
            variances = self._first_pass.states[:, -m:]
        else:
            variances = smoothed_variances(self.wide, self._run, np.arange(m), [], shocks=False).states
        if self.undetermined.size:
            variances[self._hidden[0]] = np.inf
        return variances

    def _state_variances(self) -> Floats:
        return self._states

    @cached_property
    def _series(self) -> tuple[Floats, Floats]:
        """The covariances of the signal and of the noise."""
        system = self.system
        if (
            self._whole_is_made
            and system.G is None
            and not self.undetermined.size
            and self.inflation <= general.CANCELS
        ):
            signal = tidy(sandwich(system.Z, self._state_cov()))
            return signal, engine.noise_cov(system, self.y, signal)
        signal, *rest = self._first_pass.sums
        signal, noise = signal.copy(), rest[0] if rest else engine.noise_cov(system, self.y, signal)
        if self.undetermined.size:
            add_infinite(signal, self._hidden[1])
        return signal, noise

    def _of_series(self, which: int) -> Floats:
        return self._series[which]

    def _series_variances(self, which: int) -> Floats:
        return diagonal(self._series[which])

    @cached_property
    def _shocks(self) -> Floats:
        if self._whole_is_made:
            return diagonal(self._whole_shocks)
        if self.system.G is not None:
            return self._first_pass.states[:, : self.system.Q.shape[1]]
        return np.maximum(diagonal(self.system.Q) - self._first_pass.explained, 0.0)

    def _shock_variances(self) -> Floats:
        return self._shocks

    @cached_property
    def _whole_shocks(self) -> Floats:
        return engine.shock_cov(self.system, self._N()) if self.system.G is None else self._whole[1]

    def _shock_cov(self) -> Floats:
        return self._shocks[:, :, None] if self.system.Q.shape[1] == 1 else self._whole_shocks

    def _of_sums(self, sums: Sequence[Sum]) -> list[Floats]:
        states = np.unique([item.states[0] for item in sums if len(item.states) == 1]).astype(np.int64)
        longer = [item for item in sums if len(item.states) > 1]
        found = smoothed_variances(self.wide, self._run, states, longer, shocks=False)
        rest = iter(found.sums)
        variances = [
            next(rest)[:, 0, 0]
            if len(item.states) > 1
            else single(item, found.states[:, states.searchsorted(item.states[0])])
            for item in sums
        ]
        if not self.undetermined.size:
            return variances
        return [unbounded(item, variance, self._hidden[0]) for item, variance in zip(sums, variances, strict=True)]


def _accurate_run(system: Matrices, y: Floats) -> Forward:
    """With Chandrasekhar's recursions only if P shrinks little under them: see `general.SHRINKS`."""
    if not np.isnan(y).any():
        run = Forward(system, y, gains=True, unknown=True)
        changing, last = np.flatnonzero(np.abs(run.trace.mu) > 0), run.belief.P.diagonal()
        w = run.trace.w.take(changing, axis=0)
        if (last - run.trace.mu[changing] @ np.square(w, out=w) <= general.SHRINKS * last).all():
            return run
        del run
    return Forward(system, y, gains=True, unknown=True, chandrasekhar=False)


class Filter:
    """The filter's output from time `first` on, as in `Filtered`; with the predicted `signal`.

    Until delta is folded in the means need the beliefs, so the variances of those times are found along with them.
    """

    def __init__(self, system: Matrices, y: Floats, first: int = 0) -> None:
        self.system, self.wide, self.y, self.first = system, system.without_G(), y.copy(), first
        (n, p), m = y.shape, len(system.a1)
        require_memory((3 * n * p + 4 * (n - first)) * m, f"filtering {m} states over {n:,} times")
        run = self._run
        self.loglik, self.identification = run.likelihood.value, run.identification
        self.early = max(run.folded - first, 0)
        self.means, self.variances = (np.empty((2, n - first, m)) for _ in range(2))
        self.signal_cov, self.complete = np.empty((n - first, p, p)), False
        self.hidden_states, self.hidden_signal = hidden_by_gaps(system, run.undetermined, first, n)
        if self.early:
            self._replay(first, run.folded)
        if run.folded < n:
            for means, later in zip(self.means, filtered_means(self.wide, run, first + self.early), strict=True):
                means[self.early :] = later[:, :m]
        self.unknown = np.count_nonzero(self.hidden_signal, axis=2) > 0  # Where the variance of y is infinite.
        self.unknown[: self.early] |= np.isinf(diagonal(self.signal_cov[: self.early]))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_run"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In a joblib worker arrays are read-only, and these two may have yet to be filled in."""
        vars(self).update(state)
        if not self.complete:
            self.variances, self.signal_cov = np.array(self.variances), np.array(self.signal_cov)

    @cached_property
    def _run(self) -> Forward:
        return Forward(self.wide, self.y, gains=True, unknown=True)

    def _replay(self, start: int, stop: int) -> None:
        """Fill in the variances of these times, and the means if they are before delta is folded in."""
        run, m = self._run, len(self.system.a1)
        replay, wanted = Replay(run, filtered=True, integrated=True), Wanted(_NO_STATES, [signal_sum(self.system)])
        for block, *stages in replay.forwards(replay.cut(start, stop)):
            part = slice(block.start - self.first, block.stop - self.first)
            (signal_cov,) = wanted.covariances(wanted.entries(block.start, stages[0].P))
            for stage, (P, X, D) in enumerate(stages):
                variances = diagonal(P)[:, :m]
                if len(D):
                    B, D, self.means[stage, part] = X[:, :, : run.k], D[:, None, : run.k], X[:, :m, run.k]
                    unseen = general.unseen_loadings(run, B, block, stage)
                    variances = variances + np.vecdot(B[:, :m] * D, B[:, :m])
                    variances[unseen[:, :m].any(axis=2)] = np.inf
                    if stage == 0:
                        Z = self.wide.window(block.start, block.stop).Z
                        general.add_delta_to_signal(signal_cov, Z, B, D, unseen, self.hidden_signal[part])
                self.variances[stage, part] = variances
            if block.start >= run.folded:
                add_infinite(signal_cov, self.hidden_signal[part])
            self.signal_cov[part] = tidy(signal_cov)
            np.maximum(self.variances[:, part], 0.0, out=self.variances[:, part])
            if run.undetermined.size:
                self.variances[:, part][:, self.hidden_states[part]] = np.inf

    def _finish(self) -> None:
        if not self.complete and self.first + self.early < len(self.y):
            self._replay(self.first + self.early, len(self.y))
        self.complete = True

    @property
    def predicted(self) -> Path:
        return self._path(0)

    @property
    def filtered(self) -> Path:
        return self._path(1)

    @property
    def signal(self) -> Moments:
        self._finish()
        return Moments(self._signal_mean(), self.signal_cov)

    @property
    def response(self) -> Path:
        """Of y_t, given all earlier times."""
        return Path(self._signal_mean(), Covariances(self.signal_cov.shape, self._F, self._F_diagonal))

    def _signal_mean(self) -> Floats:
        later = self.system.window(self.first, len(self.y))
        return later.d + times(later.Z, self.means[0])

    @cached_property
    def _response_cov(self) -> Floats:
        if "_whole" in vars(self):
            return self._whole.response.cov
        self._finish()
        return self.signal_cov + self.system.window(self.first, len(self.y)).H

    def _F(self) -> Floats:
        return self._response_cov

    def _F_diagonal(self) -> Floats:
        return diagonal(self._response_cov)

    def _path(self, stage: int) -> Path:
        n, m = self.means.shape[1:]
        functions = partial(self._full, stage), partial(self._variances, stage), partial(self._of_sums, stage)
        return Path(self.means[stage], Covariances((n, m, m), *functions))

    @cached_property
    def _whole(self) -> Filtered:
        return engine.filter_(self.system, self.y, self.first)

    def _full(self, stage: int) -> Floats:
        return (self._whole.predicted, self._whole.filtered)[stage].cov

    def _variances(self, stage: int) -> Floats:
        if "_whole" in vars(self) and not self.complete:
            return diagonal(self._full(stage))
        self._finish()
        return self.variances[stage]

    def _of_sums(self, stage: int, sums: Sequence[Sum]) -> list[Floats]:
        """The weights are of all times, from 0."""
        variances, longer = self._variances(stage), [item for item in sums if len(item.states) > 1]
        rest, infinite = iter(self._covariances(stage, longer) if longer else []), np.isinf(variances)
        return [
            unbounded(item, next(rest)[:, 0, 0], infinite)
            if len(item.states) > 1
            else single(item, variances[:, item.states[0]])
            for item in sums
        ]

    def _covariances(self, stage: int, sums: Sequence[Sum]) -> list[Floats]:
        """Their finite parts."""
        run, wanted = self._run, Wanted(_NO_STATES, sums)
        replay, parts = Replay(run, filtered=True, integrated=stage == 0), []
        for block, *stages in replay.forwards(replay.cut(self.first, len(self.y))):
            beliefs = stages[stage]
            parts.append(wanted.entries(block.start, beliefs.P))
            if len(beliefs.D):
                B = wanted.times(block.start, beliefs.X)
                parts[-1] += wanted.products(B * beliefs.D[:, None], B)
        return wanted.covariances(np.concatenate(parts))

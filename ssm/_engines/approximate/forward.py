"""`Filter`: the kernels' arguments for one system, and the pass forwards through the data."""

import math
from typing import NamedTuple

import numpy as np

from ssm._core.buffers import aligned, padded, require_memory
from ssm._core.checks import choice
from ssm._core.errors import InputError, NumericalError
from ssm._core.matrices import square_root
from ssm._core.nonlinear import NonlinearSystem
from ssm._engines.approximate import METHODS
from ssm._engines.kalman.outcome import check_status
from ssm_kernels.approximate.filter import run_filter, transform
from ssm_kernels.approximate.types import Function, Noise, Record, Work
from ssm_kernels.compile import Floats
from ssm_kernels.simd.vector import LANES
from ssm_kernels.status import IMPOSSIBLE, OK, UNDEFINED

_TURN = 2e7  # Multiplications between returns to Python, where Ctrl-C is heard.
_NO_STREAM = np.ones((4, LANES), np.uint64)


class Belief(NamedTuple):
    """The state is N(mean, root root')."""

    mean: Floats
    root: Floats
    earlier: bool  # Whether it is the state one step before the next row, and not at it.


class Filtered(NamedTuple):
    loglik: float
    last: Belief
    record: Record
    doubt: str


class Filter:
    def __init__(self, system: NonlinearSystem, method: str) -> None:
        self.system, self.method = system, choice("method", method, METHODS)
        if system.H is None:
            raise InputError(
                f"method is {method!r}, but the system has only a log_density; expected observation= and H=, the mean "
                "and variance of a normal y. Or use ssm.particle_filter"
            )
        m, p = len(system.a1), len(system.H)
        self.transition = self._function("transition", m + system.shocks, m, ())
        self.observation = self._function("observation", m, p, system.angles)
        self.H, self.noise_root = system.H, square_root(system.H[None])[0]
        width = self.observation.root.shape[1] + p
        self._work = Work(
            np.zeros((2 * m + system.shocks, self.transition.root.shape[1])),
            np.zeros((p + 2 * m, width)),
            *np.zeros((3, p)),
        )
        self.turn = 1 + int(_TURN / (2 * m + p + system.shocks) ** 3)

    def _address(self, name: str) -> int:
        compiled = self.system.compiled(name)
        if compiled.draws:
            remedy = {"transition": "its randomness from `shock` alone", "initial": "its variance as P1"}
            raise InputError(
                f"{name} makes random draws of its own, which the {METHODS[self.method]} filter cannot follow; "
                f"expected {remedy.get(name, 'its noise as H')}. Or use ssm.particle_filter, or fit by method='if2'"
            )
        return compiled.address

    def _function(self, name: str, d: int, k: int, angles: tuple[int, ...]) -> Function:
        unscented, flags = self.method == "ukf", np.zeros(k, bool)
        flags[list(angles)] = True
        size = padded(1 + (2 if unscented else 4) * d)
        outputs = np.zeros(k), np.zeros((k, 2 * d + 1 if unscented else d))
        scratch = aligned(d, size), aligned(k, size), np.zeros((k, d)), np.zeros((k, d)), np.zeros(d)
        return Function(self._address(name), unscented, flags, *outputs, *scratch, _NO_STREAM)

    def first(self) -> Belief:
        system, mean = self.system, self.system.a1
        if system.initial is not None:
            self._address("initial")
            terms, rng = system.terms(np.empty((1, 0)))[0], np.random.default_rng(0)
            mean = mean + system.evaluate("initial", terms, np.empty((0, 1)), rng)[:, 0]
            if not np.isfinite(mean).all():
                raise NumericalError(f"initial gave {mean.tolist()}; expected finite numbers")
        return Belief(mean, square_root(system.P1[None])[0], system.lead_in)

    def _record(self, n: int, smoothing: bool) -> Record:
        (m, moving), (p, seeing) = self.transition.root.shape, self.observation.root.shape
        shapes = [(n, m), (n, m, m), (n, m), (n, m, m), (n, p), (n, p, seeing), (n, p), (n,)]
        k = n if smoothing else 0
        shapes += [(k, m + self.system.shocks, moving), (k, m), (k, m, seeing + p)]
        require_memory(2 * sum(map(math.prod, shapes)), f"a result for {n:,} times and {m:,} states")
        return Record(*map(np.empty, shapes))

    def run(self, y: Floats, keep: str = "", first: int = 0, belief: Belief | None = None) -> Filtered:
        """Through y, which begins at row `first` of the system, from `belief` or else from the system's own start.

        keep : "filter" or "smoother", for the record that each needs.
        """
        system, (n, p) = self.system, y.shape
        mean, root, earlier = belief or self.first()
        mean, root, y = mean.copy(), root.copy(), np.require(y, float, ["C", "W"])
        assert system.observation is not None
        suspect = not system.angles and system.observation.mentions(("atan2", "arctan2"))
        noise = Noise(self.noise_root, not self.noise_root.diagonal().all(), np.full(p if suspect else 0, -1))
        record, loglik = self._record(n if keep else 0, keep == "smoother"), 0.0
        for start in range(0, n, self.turn):
            rows = y[start : start + self.turn]
            part = record if len(rows) == n else Record(*(each[start : start + self.turn] for each in record))
            terms = system.terms(rows[:, :0], first + start)
            status, t, term = run_filter(
                self.transition, self.observation, noise, terms, rows, earlier, mean, root, self._work, part
            )
            if status != OK:
                self._fail(status, int(terms[t, 0]))
            loglik, earlier = loglik + term, True
        return Filtered(loglik, Belief(mean, root, earlier), record, _wrapping(noise))

    def signal(self, means: Floats, roots: Floats) -> tuple[Floats, Floats]:
        """The observation's mean and root at these states, one for each of the system's first rows."""
        n = len(means)
        mean, root = np.empty((n, len(self.noise_root))), np.empty((n, *self.observation.root.shape))
        for start in range(0, n, self.turn):
            rows = slice(start, start + self.turn)
            terms = self.system.terms(means[rows, :0], start)
            if (t := transform(self.observation, terms, means[rows], roots[rows], mean[rows], root[rows])) < len(terms):
                self._fail(UNDEFINED, int(terms[t, 0]))
        return mean, root

    def _fail(self, status: int, t: int) -> None:
        if status == IMPOSSIBLE:
            check_status(status, t)
        if status != UNDEFINED:
            raise NumericalError(
                f"the {METHODS[self.method]} filter overflowed by time {t}; expected a transition that is not this "
                "explosive, and data and variances within the range of float64"
            )
        name, function = "observation", self.observation
        if not np.isfinite(self.transition.mean).all() or not np.isfinite(self.transition.root).all():
            name, function, t = "transition", self.transition, t - 1
        point, m = int(np.isfinite(function.values).all(axis=0).argmin()), len(self.system.a1)
        state, shock = (", ".join(f"{x:.6g}" for x in part) for part in np.split(function.points[:, point], [m]))
        values = ", ".join(f"{x:.6g}" for x in function.values[:, point])
        place = f"at time {t}, for the state ({state})" + (f" and the shocks ({shock})" if shock else "")
        if point and self.method == "ukf":
            raise NumericalError(
                f"{name} gave ({values}) {place}, which is 1.7 standard deviations from the mean; expected finite "
                "numbers there too. Write a positive state in logs, or use method='ekf', which stays by the mean"
            )
        raise NumericalError(
            f"{name} gave ({values}) {place}; expected finite numbers, with a finite slope. The state is taken to be "
            "normal and may have any value, so write a positive one in logs"
        )


def _wrapping(noise: Noise) -> str:
    series = [i for i, t in enumerate(noise.jumps.tolist()) if t >= 0]
    if not series:
        return ""
    return (
        f"series {series[0]} seems to be an angle that wraps round at time {noise.jumps[series[0]]}, which the filter "
        f"takes for a jump of 2 pi; expected Nonlinear(..., angles={series})"
    )

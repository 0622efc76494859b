"""What all samplers share: a plan made once, and chains that warm up and can be paused."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ssm._engines.kalman import sampling
from ssm._inference.bayes.signs import Signs, find_signs
from ssm._inference.bayes.target import Target
from ssm_kernels.bayes.walk import LOG_STEP, TUNED, Walk
from ssm_kernels.compile import Floats, Ints

_WINDOWS = 0.1, 0.2, 0.4, 0.8  # The shares of the warm-up after which the proposal is reshaped.


class UnsuitableError(Exception):
    """A sampler does not fit the model. The message says why."""


class Task(NamedTuple):
    """All that one chain's result depends on."""

    sampler: "Sampler"
    seed: int
    start: Floats | None
    warmup: int
    draws: int
    keep: Ints  # The draws whose state paths are wanted.


class Output(NamedTuple):
    theta: Floats  # (draws, k)
    acceptance: float
    tickets: Ints  # (draws,): the seed of each draw's simulated likelihood
    paths: Floats  # (kept, n), from a sampler that makes them as it goes


class Path(NamedTuple):
    state: Floats  # (n, m)
    shock: Floats | None = None  # (r,): the last eta, if the data says something about it
    regime: Ints | None = None  # (n,), of a switching system


class Sampler(ABC):
    """A plan. It pickles, and its chains only read it."""

    name = label = ""
    compiled = False  # Whether the whole loop is.
    threaded = True  # Whether chains spend enough time in kernels to gain from threads.
    stores_paths = False
    slow = False  # Whether its draws are so alike that it needs more by default.

    def __init__(self, target: Target, theta: Floats) -> None:
        self.target, self.centre = target, theta
        self.root = np.diag(target.rough_steps())  # Of the posterior covariance of x, as far as is known.
        self.signs: Signs = find_signs(target, theta)
        self.notes: list[str] = []
        self.doubts: list[str] = []

    @abstractmethod
    def chain(self, task: Task) -> "Chain": ...

    def path(self, theta: Floats, ticket: int, rng: np.random.Generator) -> Path:
        """A draw of the states given theta and the data."""
        paths = sampling.sample(self.target.system(theta).matrices, self.target.y, 1, rng)
        return Path(paths.state[0], paths.state_noise[0, -1])

    def scattered(self, rng: np.random.Generator) -> Floats:
        """A start some way from the centre, so that chains which fail to meet are seen to."""
        x = self.target.to_line(self.centre)
        for _ in range(10):
            theta = self.target.from_line(x + 1.5 * self.root @ rng.standard_normal(len(x)))
            if np.isfinite(self.target.log_density(theta, self.target.loglik)):
                return theta
        return self.centre.copy()


class Chain(ABC):
    """Its draws do not depend on where it pauses. Tuning ends with the warm-up."""

    def __init__(self, task: Task) -> None:
        self.task, self.target, self.rng = task, task.sampler.target, np.random.default_rng(task.seed)
        theta = task.sampler.scattered(self.rng) if task.start is None else task.start.copy()
        k, self.total, self.done, self._moves = len(theta), task.warmup + task.draws, 0, 0
        self.walk = Walk(self.target.table, theta, theta.copy(), np.ones(k), task.sampler.root.copy(), np.zeros(2))
        self.trace = np.ones((self.total, 2, k))  # theta and its signs
        self.tickets = np.zeros(self.total, np.int64)
        self.paths = np.zeros((len(task.keep) if task.sampler.stores_paths else 0, len(self.target.y)))
        self._windows = [0, *(int(share * task.warmup) for share in _WINDOWS)]
        self._restart_tuning()

    @abstractmethod
    def _run(self, first: int, stop: int, tune: bool) -> int:
        """Fill these rows of `trace`. Returns the number of moves accepted."""

    def advance(self, steps: int) -> None:
        warmup, last = self.task.warmup, min(self.done + steps, self.total)
        while self.done < last:
            stop = min(end for end in (*self._windows, warmup, last) if end > self.done)
            with np.errstate(all="ignore"):
                moves = self._run(self.done, stop, stop <= warmup)
                if stop > warmup:
                    self._moves += moves
                self.done = stop
                if stop in self._windows:
                    window = self.trace[self._windows[self._windows.index(stop) - 1] : stop]
                    self._adapt(self.target.to_line(window[:, 0]) * window[:, 1])

    def output(self) -> Output:
        kept = slice(self.task.warmup, self.done)
        theta = self.trace[kept, 0]
        return Output(theta, self._moves / max(len(theta), 1), self.tickets[kept], self.paths)

    def _adapt(self, x: Floats) -> None:
        """Shape the proposal like the draws of the window just ended."""
        if len(x) >= 10 and (np.ptp(x, axis=0) > 0).all():
            self._reshape(self._covariance(x))

    def _covariance(self, x: Floats) -> Floats:
        sample = np.atleast_2d(np.cov(x.T))
        trust = len(x) / (len(x) + 2 * len(sample))
        return trust * sample + (1 - trust) * np.diag(sample.diagonal())

    def _reshape(self, covariance: Floats) -> None:
        if np.isfinite(covariance).all():
            self.walk.root[...] = np.linalg.cholesky(covariance)
            self._restart_tuning()

    def _restart_tuning(self) -> None:
        self.walk.tuning[[LOG_STEP, TUNED]] = np.log(2.38 / np.sqrt(len(self.walk.theta))), 0

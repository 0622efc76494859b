"""Draws from a Gaussian system, with and without data."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssm._core.buffers import aligned, padded, streams
from ssm._core.matrices import Matrices, sparse, square_root, times
from ssm._core.threads import run_all, thread_count
from ssm._engines.kalman import engine
from ssm._engines.kalman.forward import Forward
from ssm._engines.kalman.outcome import Smoothed
from ssm_kernels.compile import Floats, Streams
from ssm_kernels.gaussian.simulate import Errors, Sampler, accumulate, draw_backwards, draw_chains, draw_errors
from ssm_kernels.simd.random import PAIR

_BLOCK = 32  # Draws made together.


class Paths(NamedTuple):
    state: Floats
    signal: Floats
    obs_noise: Floats
    state_noise: Floats


def simulate(system: Matrices, n: int, rng: np.random.Generator) -> Paths:
    """One path of length n. Diffuse states start at a1."""
    (p, m), r = system.Z.shape[1:], system.Q.shape[1]
    state = np.empty((n, m))
    state[0] = system.a1 + square_root(system.P1[None])[0] @ rng.standard_normal(m)
    noise = times(square_root(system.joint_noise()), rng.standard_normal((n, p + r)))
    state[1:] = (system.c + times(system.R, noise[:, p:]))[:-1]
    accumulate(sparse(system.T), state)
    with np.errstate(invalid="ignore", over="ignore"):
        return Paths(state, system.d + times(system.Z, state), noise[:, :p], noise[:, p:])


class SimulationSmoother:
    """The variance recursions of a system without G, done once, to draw from many times."""

    def __init__(self, system: Matrices, y: Floats, states: bool, shocks: bool = False) -> None:
        run = self._run = Forward(system, y, gains=True, predicted=states)
        run.identification.require(system)
        (n, p), (m, r), k = y.shape, system.R.shape[1:], run.k
        S = system.R @ square_root(system.Q)
        _, C, A = run.delta()
        augmented = run.trace.augmented[: run.folded, :, : k + 1] @ C
        A = np.concatenate([run.predicted.X[: run.folded] @ C, A[None]]) if states else A[None]
        start = square_root(run.start[None])[0]
        self._sampler = Sampler(
            sparse(system.T.mT), sparse(S), sparse(S.mT), start, run.folded, augmented, A, run.predicted.cov
        )
        self._shapes = (n, p), (n if states else 0, m), (n if shocks else 0, r), (n, p), (5, max(m, r, k, 2))

    def buffers(self, lanes: int) -> list[Floats]:
        """Memory for one thread to make `lanes` draws at a time."""
        return [aligned(*shape, lanes) for shape in self._shapes]

    def draw(self, stream: Streams, buffers: list[Floats]) -> Errors:
        out = Errors(*buffers[:3])
        draw_errors(self._run.form, self._run.trace, self._sampler, stream, out, buffers[3], buffers[4])
        return out

    def arguments(self, buffers: list[Floats]) -> tuple[None, tuple[Any, ...], Errors]:
        """For a kernel that does the drawing: those of `draw_backwards` or else of `draw_errors`, and the draws."""
        return None, (self._run.form, self._run.trace, self._sampler, buffers[3], buffers[4]), Errors(*buffers[:3])


class ChainSampler:
    """The same for one state, by backward sampling: a single pass, and one normal a step. It draws no shocks."""

    def __init__(self, smoothed: Smoothed) -> None:
        self._carry, self._sd = smoothed.chain[0], np.sqrt(smoothed.chain[1])

    def buffers(self, lanes: int) -> list[Floats]:
        return [aligned(len(self._sd), 1, lanes)]

    def draw(self, stream: Streams, buffers: list[Floats]) -> Errors:
        draw_backwards(self._carry, self._sd, stream, buffers[0][:, 0])
        return Errors(buffers[0], buffers[0], buffers[0][:0])

    def arguments(self, buffers: list[Floats]) -> tuple[tuple[Any, ...], None, Errors]:
        return (self._carry, self._sd, buffers[0][:, 0]), None, Errors(buffers[0], buffers[0], buffers[0][:0])


def sample(system: Matrices, y: Floats, draws: int, rng: np.random.Generator) -> Paths:
    """Draws of everything given y, each of shape (draws, n, .)."""
    (p, m), r = system.Z.shape[1:], system.Q.shape[1]
    out = Paths(*(np.empty((draws, len(y), size)) for size in (m, p, p, r)))
    lanes, smoothed = min(padded(draws, PAIR), _BLOCK), engine.backward(system, y, states=True)
    one_state = system.scalar and r == 1 and system.R.all()
    fill = _chain_filler(system, y, smoothed) if one_state else _general_filler(system, y, smoothed, lanes)

    def work(task: tuple[int, Streams]) -> None:
        fill(task[1], Paths(*(whole[task[0] : task[0] + lanes] for whole in out)))

    starts = range(0, draws, lanes)
    threads = thread_count(None) if len(starts) > 2 and y.size > 200 else 1
    run_all(work, zip(starts, streams(rng, len(starts)), strict=True), threads)
    return out


def _chain_filler(system: Matrices, y: Floats, smoothed: Smoothed) -> Callable[[Streams, Paths], None]:
    T, R, Q, d, z, h = (array.ravel() for array in (system.T, system.R, system.Q, system.d, system.Z, system.H))
    moments = smoothed.chain[0], np.sqrt(smoothed.chain[1]), smoothed.state.mean[:, 0], Q * R * smoothed.r[1:, 0]
    rows, gaps = np.array(np.broadcast_arrays(*moments, T / R, 1 / R, d, z, np.sqrt(h))), bool(np.isnan(y).any())

    def fill(stream: Streams, block: Paths) -> None:
        block.state_noise[:, -1] = np.sqrt(Q[-1])
        normals = aligned(1 + gaps, padded(len(y) + 1, PAIR))
        draw_chains(y.ravel(), rows, stream, normals, *(array.reshape(len(array), -1) for array in block))

    return fill


def _general_filler(system: Matrices, y: Floats, smoothed: Smoothed, lanes: int) -> Callable[[Streams, Paths], None]:
    """It finishes a block of draws while that is in cache."""
    plain, local = system.without_G(), threading.local()
    source = SimulationSmoother(plain, y, states=True, shocks=system.G is None)
    root_Q, shock_mean = square_root(plain.Q), times(plain.Q @ plain.R.mT, smoothed.r[1:])

    def fill(stream: Streams, block: Paths) -> None:
        if not hasattr(local, "buffers"):
            local.buffers = source.buffers(lanes)
        own, errors = np.random.default_rng(stream[0, 0]), source.draw(stream, local.buffers)
        state, shock = (np.array(x.transpose(2, 0, 1)[: len(block.state)], order="C") for x in errors[1:])
        state += smoothed.state.mean
        shock = times(root_Q, shock) + shock_mean if system.G is None else shock
        for whole, part in zip(block, completed(system, y, state, shock, own), strict=True):
            whole[...] = part

    return fill


def completed(system: Matrices, y: Floats, state: Floats, state_noise: Floats, rng: np.random.Generator) -> Paths:
    """Everything, from draws of the states and shocks of `system.without_G()`."""
    p, m = system.Z.shape[1:]
    signal = times(system.Z, state[:, :, :m])
    signal += system.d
    if system.G is not None:
        return Paths(state[:, :, :m], signal, state[:, :, m : m + p], state[:, :, m + p :])
    obs_noise = y - signal
    gaps, H, J = engine.noise_regression(system.H, np.isnan(y))
    if len(gaps):
        fresh = times(square_root(H), rng.standard_normal((len(state), len(gaps), p)))
        obs_noise[:, gaps] = fresh + times(J, np.nan_to_num(obs_noise[:, gaps] - fresh))
    return Paths(state, signal, obs_noise, state_noise)

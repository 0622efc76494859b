"""Forecasts from each of many origins, by one pass through the data.

The forecasts from origin t are given y_0, ..., y_{t-1}. Step 1 is of y_t, step 2 of y_{t+1}, and so on while y lasts.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.estimate import Estimate
from ssm._core.matrices import Matrices, diagonal, tidy
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.switching import Belief, SwitchingSystem
from ssm._core.systems import LinearSystem, System, linear
from ssm._engines.kalman import engine as kalman
from ssm._engines.kalman.outcome import Moments
from ssm._engines.outlook.ahead import Cloud, LinearOutlook, NonlinearOutlook, Outlook, from_states, require_finite
from ssm._engines.outlook.laws import Empirical, Prediction
from ssm._engines.outlook.nodes import Rule
from ssm._engines.outlook.one_step import between_diffuse_steps, filtered_draws
from ssm._engines.outlook.regimes import RegimeOutlook
from ssm._engines.switching.forward import Run
from ssm_kernels.compile import Floats

Outlooks = Iterator[tuple[int, Outlook]]  # Each with its origin.
_BLOCK = 2**23  # Numbers in the states' covariances at once.


def by_step(origins: Sequence[Moments]) -> list[Moments]:
    """From all the steps of each origin, to all the origins of each step."""
    steps = []
    for k in range(len(origins[0].mean)):
        reaching = [each for each in origins if len(each.mean) > k]
        steps.append(
            Moments(np.array([each.mean[k] for each in reaching]), np.array([each.cov[k] for each in reaching]))
        )
    return steps


def blanked(y: Floats, origin: int) -> Floats:
    return np.where(np.arange(len(y))[:, None] < origin, y, np.nan)


def normal_from(system: Matrices, y: Floats, origin: int, steps: int) -> Moments:
    """The steps of one origin, by a filter of its own."""
    stop = min(origin + steps, len(y))
    return kalman.filter_(system.window(0, stop), blanked(y[:stop], origin), origin).response


def normal_steps(system: Matrices, y: Floats, origins: range, steps: int) -> list[Moments]:
    """For each step, the forecasts of a Gaussian system from all the origins that leave room for it."""
    size = max(_BLOCK // len(system.a1) ** 2, 16)
    blocks = [_normal_block(system, y, origins[i : i + size], steps) for i in range(0, len(origins), size)]
    found = []
    for k in range(len(blocks[0])):
        means, covs = zip(*(block[k] for block in blocks if len(block) > k), strict=True)
        found.append(Moments(np.concatenate(means), np.concatenate(covs)))
    return found


def _normal_block(system: Matrices, y: Floats, origins: range, steps: int) -> list[Moments]:
    """For a target s, write y_s = offset + L alpha_t + noise, with variance N, and move t back from s:

        offset += L c_{t-1},    N += L (R Q R')_{t-1} L',    L = L T_{t-1}.

    Then the predicted state N(a_t, P_t) gives the mean offset + L a_t and the variance N + L P_t L'.
    """
    first, stop = origins.start, min(origins.stop + steps - 1, len(y))
    a, P = kalman.filter_(system.window(0, origins.stop), y[: origins.stop], first).predicted
    diffuse, P = np.isinf(diagonal(P)), np.where(np.isinf(P), 0, P)
    now = system.window(first, stop)
    L, offset, N, T, c, RQR = (
        np.broadcast_to(array, (stop - first, *array.shape[1:]))
        for array in (now.Z, now.d[:, :, None], now.H, now.T, now.c[:, :, None], now.state_noise())
    )
    found, doubtful = [], np.zeros(len(a), bool)
    for k in range(min(steps, stop - first)):
        if k:  # Row i is of the origin first + i, and so of the target first + i + k.
            L, rows = L[1:], len(L) - 1
            offset, N, L = offset[1:] + L @ c[:rows], N[1:] + L @ RQR[:rows] @ L.mT, L @ T[:rows]
        rows = min(len(a), len(L))
        mean = offset[:rows] + L[:rows] @ a[:rows, :, None]
        found.append(Moments(mean[:, :, 0], tidy(N[:rows] + L[:rows] @ P[:rows] @ L[:rows].mT)))
        doubtful[:rows] |= (L[:rows].any(axis=1) & diffuse[:rows]).any(axis=1)
    # A sum of diffuse states may yet be known, which only the filter can tell.
    for i in np.flatnonzero(doubtful).tolist():
        for step, mean, cov in zip(found, *normal_from(system, y, first + i, steps), strict=False):
            step.mean[i], step.cov[i] = mean, cov
    return found


def regime_outlooks(system: SwitchingSystem, out: Run, origins: range, steps: int) -> Outlooks:
    """`out` is the filter's run through all the times."""
    record, n = out.record, len(out.logliks)
    for t in range(max(origins.start, out.given, 1), origins.stop):
        last, stop = Belief(*(array[t - 1, : record.sizes[t - 1]] for array in record.filtered)), min(t + steps, n)
        yield t, RegimeOutlook(system.rows(t - 1, stop), last, stop - t)


def rule_outlooks(system: LinearSystem, n: int, rules: Iterable[tuple[int, Rule]], steps: int) -> Outlooks:
    """From rules for the one predicted state, each with its first time."""
    for first, rule in rules:
        for t, (points, weights) in enumerate(zip(*rule, strict=True), first):
            stop, cloud = min(t + steps, n), Cloud(weights, points[None], np.zeros((1, 1)))
            yield t, LinearOutlook(system.window(t, stop), cloud, stop - t)


def particle_outlooks(system: System, y: Floats, origins: range, steps: int, rng: np.random.Generator) -> Outlooks:
    """They leave out the origins before which the state is still diffuse."""
    n = len(y)
    runs: list[tuple[System, int, int]] = [(system, 1, origins.stop)]
    if system.diffuse.any():  # The time that ends a run is an origin too.
        found = between_diffuse_steps(linear(system), y[: origins.stop])
        runs = [(own, first, min(stop + 1, origins.stop)) for own, first, stop in found]
    elif origins.start == 0:
        yield 0, _before_any_data(system, min(steps, n))
    for own, proper, stop in runs:
        if (first := max(proper, origins.start)) < stop:
            part = own if isinstance(own, NonlinearSystem) else linear(own).window(0, stop)
            for t, state in filtered_draws(part, blanked(y[:stop], stop - 1), first, rng):
                yield t, from_states(system, y[:t], state, min(steps, n - t), rng)


def _before_any_data(system: System, steps: int) -> Outlook:
    if isinstance(system, NonlinearSystem):
        return NonlinearOutlook(system, 0, None, steps)
    matrices = linear(system).matrices
    return LinearOutlook(linear(system).window(0, steps), Cloud(np.ones(1), matrices.a1[:, None], matrices.P1), steps)


def drawn_steps(
    outlooks: Outlooks, shape: tuple[int, ...], origins: range, steps: int, draws: int, rng: np.random.Generator
) -> list[Prediction]:
    """For each step, the forecasts of data of this shape. With no outlook, they are NaN with variance inf."""
    (n, p), size = shape, (steps, len(origins))
    require_memory(steps * len(origins) * p * (draws + p), f"{len(origins):,} forecasts of {steps:,} steps")
    values, mean = np.full((*size, p, draws), np.nan), np.full((*size, p), np.nan)
    cov = np.tile(np.diag(np.full(p, np.inf)), (*size, 1, 1))
    for t, outlook in outlooks:
        place = slice(outlook.steps), t - origins.start
        with np.errstate(over="ignore", invalid="ignore"):
            paths = outlook.paths(draws, rng)
            values[place], (mean[place], cov[place]) = paths.obs, outlook.moments(paths)
        require_finite(values[place])
    found = []
    for k in range(min(steps, n - origins.start)):
        rows = slice(n - origins.start - k)
        law = Empirical(values[k, rows].transpose(2, 0, 1))
        found.append(Prediction(Estimate(mean[k, rows], cov[k, rows], None, None, law), law))
    return found

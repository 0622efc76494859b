"""Filtered and smoothed regimes and states, and simulation, with their labels."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.errors import NumericalError
from ssm._core.estimate import Estimate, as_series, labelled, undetermined_at
from ssm._core.matrices import Matrices, tidy, times
from ssm._core.observations import Observations
from ssm._core.switching import SwitchingSystem
from ssm._engines.kalman import sampling
from ssm._engines.switching.diffuse import backward_steps, require_determined
from ssm._engines.switching.forward import Run, histories, run
from ssm._engines.switching.mixtures import Margins, mapped, mixture
from ssm._engines.switching.results import RegimeFilter, RegimeSimulation, RegimeSmooth
from ssm_kernels.compile import Floats, Ints
from ssm_kernels.finite import chain, kim
from ssm_kernels.finite.kim import Normals
from ssm_kernels.finite.regimes import draw_regimes

_RUN_IN = 1000  # Steps before an autoregression's simulation, in which it forgets that it began at its mean.


def by_regime(weight: Floats, k: int, index: Any) -> Any:
    """From the probabilities of histories to those of their latest regime."""
    whole = weight.shape[1] // k * k
    return labelled(np.minimum(weight[:, :whole].reshape(len(weight), -1, k).sum(axis=1), 1), index, range(k))


def predictive(out: Run) -> Margins:
    """The distribution of each y_t given the data before it."""
    weight = out.record.prior.weight[:, : out.components.shape[1]]
    return Margins(np.where(weight > chain.NEGLIGIBLE, weight, 0), out.components[:, :, 0], out.components[:, :, 1])


def filter_result(system: SwitchingSystem, out: Run, data: Observations, before: float = 0.0) -> RegimeFilter:
    """`data` has the last rows, which are those wanted. `before` is the log-likelihood of any data before the run."""
    first, p, k = len(out.logliks) - len(data.values), system.series, system.regimes
    record, rows = out.record, slice(first, None)
    mean, cov = record.predicted.mean[rows, 0], tidy(record.predicted.cov[rows, 0])
    predicted = Estimate(mean[:, p:], cov[:, p:, p:], data.index, system.names)
    innovations = Estimate(data.values - mean[:, :p], cov[:, :p, :p], data.index, data.names)
    filtered = mixture(Normals(*(array[rows] for array in record.filtered)), data.index, system.names)
    if (unknown := out.unknown[rows]).any():
        innovations.values[unknown[:, :p]] = np.nan
        innovations = undetermined_at(innovations, unknown[:, :p])
        predicted = undetermined_at(predicted, unknown[:, p:])
        still = np.zeros((len(out.logliks), len(system.names)), bool)
        for t, loadings in enumerate(out.diffuse.after):
            still[t] = loadings.any(axis=1)
        filtered = undetermined_at(filtered, still[rows])
    return RegimeFilter(
        predicted=predicted,
        filtered=filtered,
        innovations=innovations,
        loglik=before + out.loglik,
        probabilities=by_regime(record.filtered.weight[rows], k, data.index),
        predicted_probabilities=by_regime(record.prior.weight[rows], k, data.index),
    )


def filter_(system: SwitchingSystem, data: Observations) -> RegimeFilter:
    return filter_result(system, run(system, data.values, keep=True), data)


def _between_long_histories(system: SwitchingSystem, out: Run) -> chain.Band:
    k, L = system.regimes, out.record.filtered.weight.shape[1]
    band = histories(system.transition, L * k, L * k)
    if system.least_depth and k**system.least_depth < L:  # More histories were kept around gaps than elsewhere.
        return band._replace(first=np.arange(L * k) % np.roll(out.record.sizes, 1)[:, None] * k)
    return band


def smooth(system: SwitchingSystem, data: Observations) -> RegimeSmooth:
    out, k = run(system, data.values, keep=True), system.regimes
    require_determined(system, out.diffuse)
    record, states = out.record, out.record.filtered
    (_, L, m), weight, band = states.mean.shape, record.posterior, _between_long_histories(system, out)
    chain.backward(record.prior.weight, weight, band, weight, np.empty((0, k, k)), np.empty(weight.shape[1]))
    pairs = Normals(np.empty((1, L * k)), np.empty((1, L * k, m)), np.empty((1, L * k, m, m)))
    diffuse = backward_steps(system, out.diffuse)
    kim.run_smoother(system.arrays, diffuse, weight, record.sizes, states, pairs, np.empty((6, m, m)))
    regime = np.arange(L) % k
    Z, d = (array.swapaxes(0, 1)[:, regime] for array in (system.signal_loadings, system.arrays.d))
    return RegimeSmooth(
        state=mixture(states, data.index, system.names),
        signal=mixture(mapped(Z, d, states), data.index, data.names),
        probabilities=by_regime(weight, k, data.index),
        path=as_series(_likeliest(out, band) % k, data.index, "regime"),  # type: ignore[arg-type]
        loglik=out.loglik,
    )


def _likeliest(out: Run, band: chain.Band) -> Ints:
    prior = out.record.prior.weight
    log_density = np.where(prior > chain.NEGLIGIBLE, out.record.log_density, -np.inf)
    with np.errstate(divide="ignore"):
        logs, scores = band._replace(weights=np.log(band.weights)), np.log(prior[[0, 0]])
    path = np.empty(len(prior), np.int64)
    chain.likeliest_path(log_density, logs, scores, np.zeros(prior.shape, np.int64), path)
    return path


def sample_regimes(system: SwitchingSystem, y: Floats, rng: np.random.Generator) -> Ints:
    """One draw of the regimes given y."""
    out, path = run(system, y, keep=True), np.empty(len(y), np.int64)
    weight = out.record.posterior
    chain.draw_path(weight, _between_long_histories(system, out), rng.random(len(y)), np.empty(weight.shape[1]), path)
    return path % system.regimes


def quantile_residuals(system: SwitchingSystem, y: Floats) -> Floats:
    """The normal quantile of each value's rank in its forecast distribution. Under the model it is standard normal."""
    from scipy.special import log_ndtr, logsumexp, ndtri_exp

    out = run(system, y, keep=True)
    weight, mean, variance = predictive(out)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(weight[:, :, None] > 0, (y[:, None] - mean) / np.sqrt(variance), 0)
        below, above = (logsumexp(log_ndtr(sign * z) + np.log(weight)[:, :, None], axis=1) for sign in (1, -1))
        residuals = np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
    residuals[: system.burn] = residuals[out.unknown[:, : system.series]] = np.nan
    return residuals


def _picked(array: Floats, regime: Ints) -> Floats:
    return array[regime, np.arange(len(regime)) if array.shape[1] > 1 else 0]


def signal_along(system: SwitchingSystem, regime: Ints, state: Floats) -> Floats:
    return _picked(system.arrays.d, regime) + times(_picked(system.signal_loadings, regime), state)


def along(system: SwitchingSystem, regime: Ints) -> Matrices:
    """The linear Gaussian system that holds on this path of regimes."""
    arrays = system.arrays
    Z, d, H = (_picked(array, regime) for array in (arrays.Z, arrays.d, arrays.H))
    T, c, Q = (_picked(array, np.append(regime[1:], 0)) for array in (arrays.T, arrays.c, arrays.RQR))
    R, j = np.eye(len(system.names))[None], regime[0]
    return Matrices(Z, T, Q, H, R, d, c, arrays.a1[j].copy(), arrays.P1[j].copy(), system.diffuse, system.names)


def simulate(system: SwitchingSystem, n: int, rng: np.random.Generator) -> RegimeSimulation:
    system.cover(n, f"n is {n}", longer=True)
    require_memory(4 * n * (system.series + len(system.names)) ** 2, f"n={n:,}")
    system, extra = system.rows(0, n), _RUN_IN if system.order else 0
    if extra:
        t = np.maximum(np.arange(-extra, n), 0)
        d, P = system.arrays.d, system.transition
        arrays = system.arrays._replace(d=d[:, t] if d.shape[1] > 1 else d)
        system = replace(system, arrays=arrays, transition=P[t] if len(P) > 1 else P)
    regime = np.zeros(extra + n, np.int64)
    draw_regimes(system.first_probabilities, system.transition, rng.random(len(regime)), regime)
    matrices = along(system, regime)
    with np.errstate(over="ignore", invalid="ignore"):
        paths = sampling.simulate(matrices, len(regime), rng)
        y = paths.signal + paths.obs_noise
    if not np.isfinite(y).all() or not np.isfinite(paths.state).all():
        raise NumericalError("the simulation overflowed; expected regimes that are less explosive")
    signal = signal_along(system, regime, paths.state)
    return RegimeSimulation(y[extra:], paths.state[extra:], signal[extra:], regime[extra:])

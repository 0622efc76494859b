"""Named components, read off the states of a fit."""

from collections.abc import Mapping

import numpy as np

from ssm._core.estimate import Estimate, linear_in
from ssm._core.matrices import diagonal, sandwich, tidy, times
from ssm._core.on_demand import Covariances, Sum, as_given
from ssm._core.systems import System, linear
from ssm._inference.blueprint import Part
from ssm_kernels.compile import Floats


def components(parts: Mapping[str, Part], system: System, state: Estimate) -> dict[str, Estimate]:
    """One estimate a part. A model that names none has one for each state."""
    parts = parts or {name: Part((j,)) for j, name in enumerate(system.state_names)}
    sums, cov = [_sum(part, system) for part in parts.values()], as_given(state, "cov")
    if isinstance(cov, Covariances) and cov.of_sums is not None:
        variances = [variance[:, None, None] for variance in cov.of_sums(sums)]
    elif len(system.state_names) == 1:
        return {name: linear_in(state, 0.0, item.weights[:, 0], [name]) for name, item in zip(parts, sums, strict=True)}
    else:
        variances = [_variance(item, state.cov) for item in sums]
    return {
        name: Estimate(times(item.weights, state.values[:, item.states]), variance, state.index, [name])
        for name, item, variance in zip(parts, sums, variances, strict=True)
    }


def _sum(part: Part, system: System) -> Sum:
    states = np.array(part.states)
    if part.series is None:
        return Sum(states[:1], np.ones((1, 1, 1)))
    loadings = linear(system).matrices.Z[:, part.series : part.series + 1]
    used = states[np.asarray(loadings.any(axis=(0, 1)))[states]]
    chosen = used if len(used) else states[:1]
    return Sum(chosen, loadings[:, :, chosen])


def _variance(item: Sum, cov: Floats) -> Floats:
    cov = cov[:, item.states[:, None], item.states]
    unknown = (np.isinf(diagonal(cov)) & (item.weights[:, 0] != 0)).any(axis=1)
    variance = tidy(sandwich(item.weights, np.where(np.isinf(cov), 0, cov)))
    variance[unknown] = np.inf
    return variance

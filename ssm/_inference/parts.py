"""Named components, read off the states of a fit."""

from collections.abc import Mapping

import numpy as np

from ssm._core.estimate import Estimate
from ssm._core.matrices import Matrices, diagonal, sandwich, tidy, times
from ssm._inference.blueprint import Part


def components(parts: Mapping[str, Part], system: Matrices, state: Estimate) -> dict[str, Estimate]:
    """One estimate a part. A model that names none has one for each state."""
    parts = parts or {name: Part((j,)) for j, name in enumerate(system.state_names)}
    out = {}
    for name, (states, series) in parts.items():
        loading = np.ones((1, 1, 1)) if series is None else system.Z[:, series : series + 1, states]
        used = np.flatnonzero(loading.any(axis=(0, 1))) if loading.any() else np.zeros(1, int)
        loading, chosen = loading[:, :, used], np.array(states)[used]
        cov = state.cov[:, chosen[:, None], chosen]
        unknown = (np.isinf(diagonal(cov)) & (loading[:, 0] != 0)).any(axis=1)
        variance = tidy(sandwich(loading, np.where(np.isinf(cov), 0, cov)))
        variance[unknown] = np.inf
        out[name] = Estimate(times(loading, state.values[:, chosen]), variance, state.index, [name])
    return out

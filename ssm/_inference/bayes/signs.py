"""Parameters whose sign the data may not tell: a loading and its state can turn over together."""

import math
from typing import NamedTuple

import numpy as np

from ssm._inference.bayes.target import Target
from ssm_kernels.compile import Flags, Floats


class Signs(NamedTuple):
    flips: Flags  # (groups, k): parameters that a chain should try negating together
    exact: Flags  # (groups,): whether the likelihood is the same if it does


def find_signs(target: Target, theta: Floats) -> Signs:
    """The loadings of each state, all loadings, and any single parameter whose sign makes no difference."""
    k = len(theta)
    either = [j for j, prior in enumerate(target.priors) if prior.lower < 0 < prior.upper]
    x, steps = target.to_line(theta), target.rough_steps()
    points = [target.from_line(x + steps * offset) for offset in np.random.default_rng(0).uniform(0.3, 1, (2, k))]

    def unchanged(group: Flags) -> bool:
        try:
            pairs = ((target.loglik(point), target.loglik(np.where(group, -point, point))) for point in points)
            return all(math.isclose(*pair, rel_tol=1e-11, abs_tol=1e-9) for pair in pairs)
        except (ValueError, ArithmeticError):
            return False

    single = np.eye(k, dtype=bool)
    groups = [single[j] for j in either if unchanged(single[j])]
    try:
        Z = target.system(points[0]).matrices.Z
        loads = np.zeros((Z.shape[2], k), bool)
        for j in either:
            loads[:, j] = (target.system(np.where(single[j], points[1], points[0])).matrices.Z != Z).any(axis=(0, 1))
        groups += [group for group in (*loads, loads.any(axis=0)) if group.any()]
    except (ValueError, ArithmeticError):
        pass  # The model rejects a point this near its start; the chain does without flips of loadings.
    flips = np.unique(np.array(groups, bool).reshape(-1, k), axis=0)
    return Signs(np.ascontiguousarray(flips), np.array([unchanged(group) for group in flips], bool))

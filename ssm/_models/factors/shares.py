"""How much of each series' variance the factors explain."""

import numpy as np

from ssm._core.factors import padded_to
from ssm._core.parameters import Params
from ssm._models.factors.layout import Layout
from ssm_kernels.compile import Floats


def shares(layout: Layout, params: Params) -> Floats:
    """Of each block in each series' stationary variance, (p, blocks). Blocks are independent, so their shares add."""
    factors = layout.factors(params)
    common, cov, errors = factors.common(), factors.factor_start()[1], factors.error_start()[1]
    parts = []
    for group in layout.groups:
        own = common * np.isin(np.arange(common.shape[1]) % len(factors.A), group.factors)
        parts.append(np.vecdot(own @ cov, own))
    w = padded_to(factors.weights, errors.shape[1])
    total = sum(parts) + np.einsum("il,ilm,im->i", w, errors, w)
    return np.column_stack(parts) / np.where(total > 0, total, 1.0)[:, None]

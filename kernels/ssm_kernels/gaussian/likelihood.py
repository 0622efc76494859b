"""Pieces of the prediction error decomposition that both filters use."""

import math

from ssm_kernels.compile import inline

LOG_2PI = math.log(2 * math.pi)


@inline
def multiply(product: float, logs: float, F: float) -> tuple[float, float]:
    """Add log |F| to log(product) + logs. A logarithm is taken only when the product nears overflow."""
    larger = product * abs(F)
    if 1e-150 < larger < 1e150:
        return larger, logs
    return 1.0, logs + math.log(product) + math.log(abs(F))


@inline
def contradicts(v: float, size: float) -> bool:
    """Whether an innovation of variance zero, computed from terms of this size, is more than rounding."""
    return abs(v) > 1e-8 * size

"""A cycle whose frequency may depend on where it is."""

import math

from ssm_kernels.compile import Floats, kernel


@kernel
def turn(rising: float, falling: float, steepness: float, damping: float, path: Floats) -> None:
    """path[t + 1] += damping * rotation(lambda_t) path[t], for `path` (n, 2) holding the start and the shocks.

    With s = path[t, 1], lambda_t is (`rising` if s > 0 else `falling`) + steepness * s.
    """
    for t in range(path.shape[0] - 1):
        psi, slope = path[t, 0], path[t, 1]
        angle = (rising if slope > 0.0 else falling) + steepness * slope
        path[t + 1, 0] += damping * (math.cos(angle) * psi + math.sin(angle) * slope)
        path[t + 1, 1] += damping * (math.cos(angle) * slope - math.sin(angle) * psi)

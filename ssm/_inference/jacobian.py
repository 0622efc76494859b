"""From the likelihood of transformed data to that of the data."""

import numpy as np

from ssm._core.boxcox import BoxCox
from ssm._core.systems import System, linear
from ssm._engines.kalman import engine
from ssm_kernels.compile import Floats


def log_jacobian(transform: BoxCox, system: System, z: Floats, first: int = 0) -> float:
    """What the rows from `first` on add to the log-likelihood.

    A diffuse likelihood is the density of the other values, given those that went to determine the diffuse states. So
    only the others count. With all of them, the best lambda would depend on the units of y.
    """
    if system.diffuse.any():
        innovations, _ = engine.innovations(linear(system).matrices, z)
        z = np.where(np.isnan(innovations), np.nan, z)
    return transform.log_jacobian(z[first:])

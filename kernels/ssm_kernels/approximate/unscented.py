"""The unscented transform (Julier and Uhlmann 2004), with alpha = 1, beta = 2 and kappa = 3 - d for d inputs.

The sigma points lie c = sqrt(3) out along each column of the root. With f the value at the mean, and f_j+ and f_j- at
the two points of column j,

    D_j = (f_j+ - f_j-) / 2c        E_j = (f_j+ + f_j- - 2 f) / 2c^2        delta = sum E_j

the usual weighted sums come to

    mean = f + delta        variance = sum D_j D_j' + c^2 sum E_j E_j' + (beta - alpha^2) delta delta'

The first point's weight is negative for d > 3, but every term here is a square. So the root needs no downdate.
"""

import math

from ssm_kernels.approximate.points import call, centre, change
from ssm_kernels.approximate.types import Function
from ssm_kernels.compile import Floats, inline

SPREAD = math.sqrt(3.0)


@inline
def unscented_transform(function: Function, terms: Floats, mean: Floats, root: Floats) -> None:
    """Fill `function.mean`, and `function.root` with the columns D_j, then c E_j, then delta."""
    points, m, d = function.points, len(mean), function.points.shape[0]
    centre(function, mean)
    for i in range(m):
        for j in range(m):
            points[i, 1 + 2 * j] += SPREAD * root[i, j]
            points[i, 2 + 2 * j] -= SPREAD * root[i, j]
    for j in range(m, d):
        points[j, 1 + 2 * j], points[j, 2 + 2 * j] = SPREAD, -SPREAD
    call(function, terms)
    for i in range(len(function.mean)):
        delta = 0.0
        for j in range(d):
            ahead, behind = change(function, i, 1 + 2 * j), change(function, i, 2 + 2 * j)
            function.root[i, j] = (ahead - behind) * (0.5 / SPREAD)
            function.root[i, d + j] = (ahead + behind) * (0.5 / SPREAD)
            delta += (ahead + behind) * (0.5 / SPREAD**2)
        function.root[i, 2 * d] = delta
        function.mean[i] = function.values[i, 0] + delta

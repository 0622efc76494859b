"""Filtering one state whose shock variance depends on the state itself."""

import math

from ssm_kernels.compile import Floats, kernel


@kernel
def shock_variances(y: Floats, z: Floats, h: Floats, dynamics: Floats, a: float, P: float, out: Floats) -> None:
    """out_t = base + growth * max(a_t|t, 0), where the filter for a_t|t uses the variances before it.

    y : (n, p), less its intercept.  z, h : (p,).  dynamics : (c, T, base, growth).  out : (n,).
    """
    c, T, base, growth = dynamics[0], dynamics[1], dynamics[2], dynamics[3]
    for t in range(y.shape[0]):
        for i in range(y.shape[1]):
            F = z[i] * z[i] * P + h[i]
            if F > 0.0 and not math.isnan(y[t, i]):
                a, P = a + P * z[i] * (y[t, i] - z[i] * a) / F, P * h[i] / F
        out[t] = base + growth * max(a, 0.0)
        a, P = c + T * a, T * T * P + out[t]

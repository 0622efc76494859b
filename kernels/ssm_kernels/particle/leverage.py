"""The one shock of a step, when it is correlated with the error e of the return before it.

Let the stage's own dynamics be alpha_t = c + T alpha_{t-1} + S xi, and x = Z alpha_{t-1} be the parent's signal less
its intercept. In truth xi is not standard normal, but N(a, V):

    after a return      a = PULL exp(-x / 2) - (TANGENT . (1, x))     V = 1
    after a gap         a = 0                                          V = 1 - SHARE + SHARE tau

The first term of a is rho e / sqrt(1 - rho^2), and is at MOST so large. The second is a tangent to it, if c and T
already include one. After a gap S is the whole of the shock's size, SHARE is rho^2, and tau is the variance of e given
its scale: inverse gamma for a Student-t error with so many DEGREES of freedom, and 1 for a normal one.

A twisted filter moves by a normal u of its own, for which xi = AIM + LEAN' alpha_{t-1} + GAIN u. It is given
u = GAIN a + sqrt(V) z for a standard normal z, and the weight gains

    N(xi; a, V) / N(xi; 0, 1)  *  N(u; 0, 1) / N(u; GAIN a, V).

Any other filter is the case GAIN = 1 and AIM = LEAN = 0, in which that is 1.

These are C functions, as `families.interface` describes. Their `terms` are one time's row: the numbers named below,
then Z and LEAN, of STATES entries each, and for `transition` c, T and S.
"""

from ssm_kernels.compile import inline
from ssm_kernels.families.interface import Pointer
from ssm_kernels.particle.types import AIM, DEGREES, GAIN, LOADINGS, MOST, PULL, SHARE, STATES, TANGENT
from ssm_kernels.simd import variates
from ssm_kernels.simd.elementary import quick_exp
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES, Vec, splat, sqrt, where

_gamma = inline(variates.gamma)


@inline
def _mean(terms: Pointer, x: Vec) -> Vec:
    """a."""
    pull = terms[PULL] * quick_exp(where(x > -1000.0, -0.5 * x, 500.0))
    pull = where(pull > terms[MOST], terms[MOST], where(pull < -terms[MOST], -terms[MOST], pull))
    return pull - (terms[TANGENT] + terms[TANGENT + 1] * x)


def shock(terms: Pointer, given: Pointer, out: Pointer, size: int, stream: Pointer) -> None:
    """From the parents and z, shape (m + 1, size), to the mean and sd of u and the log of the gain, (3, size)."""
    m, nu, gain = int(terms[STATES]), terms[DEGREES], terms[GAIN]
    for k in range(0, size, LANES):
        x, aim, V = splat(0.0), splat(terms[AIM]), splat(1.0)
        for j in range(m):
            parent = load(given, j * size + k)
            x, aim = x + terms[LOADINGS + j] * parent, aim + terms[LOADINGS + m + j] * parent
        a, z, sd, precision = _mean(terms, x), load(given, m * size + k), V, V
        if nu > 0.0:
            V = 1.0 - terms[SHARE] + terms[SHARE] * (0.5 * nu - 1.0) / _gamma(splat(0.5 * nu), stream)
            sd, precision = sqrt(V), 1.0 / V
        u = gain * a + sd * z
        xi = aim + gain * u
        store(out, k, gain * a)
        store(out, size + k, sd)
        store(out, 2 * size + k, 0.5 * ((xi * xi - u * u) + (z * z - precision * (xi - a) * (xi - a))))


def transition(terms: Pointer, given: Pointer, out: Pointer, size: int, stream: Pointer) -> None:
    """For one state and V = 1: from parents and children, shape (2, size), to the log density of the step between
    them, times its gain in weight. That is (xi^2 - u^2 - (xi - a)^2) / 2, less a constant."""
    Z, lean, c, T, S = (
        terms[LOADINGS],
        terms[LOADINGS + 1],
        terms[LOADINGS + 2],
        terms[LOADINGS + 3],
        terms[LOADINGS + 4],
    )
    for k in range(0, size, LANES):
        parent = load(given, k)
        a, u = _mean(terms, Z * parent), (load(given, size + k) - c - T * parent) / S
        xi = terms[AIM] + lean * parent + terms[GAIN] * u
        store(out, k, 0.5 * ((xi * xi - u * u) - (xi - a) * (xi - a)))

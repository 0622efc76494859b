"""The inverse of the normal distribution function, by Wichura's (1988) three rational approximations."""

from ssm_kernels.compile import inline
from ssm_kernels.simd.elementary import log_scaled
from ssm_kernels.simd.vector import Vec, absolute, any_lane, polynomial, sqrt, where

# fmt: off
_CENTRE_ABOVE = (
    2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
    13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665,
)
_CENTRE_BELOW = (
    5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
    5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0,
)
_TAIL_ABOVE = (
    0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
    3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835,
)
_TAIL_BELOW = (
    1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
    0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0,
)
_FAR_ABOVE = (
    2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
    0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103,
)
_FAR_BELOW = (
    2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
    0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0,
)
# fmt: on


@inline
def tail_depth(u: Vec) -> Vec:
    """sqrt(-log p), where p is the smaller of u and 1 - u."""
    return sqrt(0.0 - log_scaled(where(u < 0.5, u, 1.0 - u), 0.0))


@inline
def normal_quantile(u: Vec, depth: Vec) -> Vec:
    """For u in (0, 1) and its `tail_depth`. As two short loops they are faster than as one long chain."""
    q, far = u - 0.5, depth > 5.0
    above, below = polynomial(depth - 1.6, _TAIL_ABOVE), polynomial(depth - 1.6, _TAIL_BELOW)
    if any_lane(far):  # Once in 4e9 times.
        above = where(far, polynomial(depth - 5.0, _FAR_ABOVE), above)
        below = where(far, polynomial(depth - 5.0, _FAR_BELOW), below)
    central, r = absolute(q) <= 0.425, 0.180625 - q * q
    above = where(central, q * polynomial(r, _CENTRE_ABOVE), where(q < 0.0, 0.0 - above, above))
    return above / where(central, polynomial(r, _CENTRE_BELOW), below)

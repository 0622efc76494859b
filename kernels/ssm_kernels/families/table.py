"""A density at many values of y and many signals."""

from ssm_kernels.compile import Floats, light_kernel
from ssm_kernels.families.interface import call


@light_kernel
def tabulate(density: int, terms: Floats, signal: Floats, out: Floats) -> None:
    """out[j, k] is the log density of the value with `terms[j]` at `signal[k]`, whose length is a multiple of 8."""
    for j in range(len(terms)):
        call(density, terms[j], signal, out[j], len(signal))

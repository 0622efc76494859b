"""y = exp(signal / 2) e. The square of y enters by its logarithm, so zeros and any units are safe."""

from ssm_kernels.families.interface import Pointer
from ssm_kernels.simd.elementary import log, quick_exp
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES


def normal(terms: Pointer, signal: Pointer, out: Pointer, size: int) -> None:
    """-(h + y^2 exp(-h)) / 2, with terms (log y^2,)."""
    log_square = terms[0]
    for j in range(0, size, LANES):
        h = load(signal, j)
        store(out, j, -0.5 * (h + quick_exp(log_square - h)))


def student(terms: Pointer, signal: Pointer, out: Pointer, size: int) -> None:
    """-(h + (nu + 1) log(1 + y^2 exp(-h) / (nu - 2))) / 2, with terms (log(y^2 / (nu - 2)), nu + 1)."""
    log_square, power = terms[0], terms[1]
    for j in range(0, size, LANES):  # Short loops overlap better in the processor than one long one.
        store(out, j, 1.0 + quick_exp(log_square - load(signal, j)))
    for j in range(0, size, LANES):
        store(out, j, -0.5 * (load(signal, j) + power * log(load(out, j))))

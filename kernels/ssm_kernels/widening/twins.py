"""The functions that a user's code may call and still run on eight lanes, by the names that LLVM has for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types

from ssm_kernels.compile import c_function
from ssm_kernels.simd import counts, user_math, variates
from ssm_kernels.simd.vector import FLOATS

STREAM = types.CPointer(types.uint64)


class Twin(NamedTuple):
    """A function of `Vec`s that stands for one of numbers."""

    function: Callable[..., Any]
    arguments: int = 1
    small: bool = True  # It is copied into its caller, and has no loop that a wild argument could hold up.
    draws: bool = False  # It takes a stream, after its arguments.
    grouped: bool = False  # It works on a group of vectors in memory; see `counts`.

    def compiled(self) -> Any:
        if self.grouped:
            return c_function(self.function, types.void(types.CPointer(types.float64), types.int64, STREAM))
        arguments = [FLOATS] * self.arguments
        return c_function(self.function, FLOATS(*arguments, STREAM) if self.draws else FLOATS(*arguments))


_MATHS = {
    "exp": Twin(user_math.exponential),
    "log": Twin(user_math.logarithm),
    "sin": Twin(user_math.sin),
    "cos": Twin(user_math.cos),
    "log1p": Twin(user_math.log_one_plus),
    "expm1": Twin(user_math.exp_minus_one),
    "tanh": Twin(user_math.tanh),
    "pow": Twin(user_math.power, 2, small=False),
    "lgamma": Twin(user_math.lgamma, small=False),
}
DRAWS = {
    "ssm_uniform": Twin(variates.uniform, 0, draws=True),
    "ssm_normal": Twin(variates.normal, 0, draws=True),
    "ssm_gamma": Twin(variates.gamma, small=False, draws=True),
    "ssm_poisson": Twin(counts.poisson, small=False, draws=True, grouped=True),
    "ssm_binomial": Twin(counts.binomial, 2, small=False, draws=True, grouped=True),
}
TWINS = {form.format(name): twin for name, twin in _MATHS.items() for form in ("{}", "llvm.{}.f64", "numba_{}")} | DRAWS

# LLVM has these for vectors.
_ROUNDINGS = "floor ceil trunc rint nearbyint round roundeven"
_EXTREMES = "minnum maxnum minimum maximum smin smax umin umax"
ELEMENTWISE = {f"llvm.{name}" for name in f"fabs sqrt copysign fma fmuladd {_ROUNDINGS} {_EXTREMES}".split()}
IGNORED = "llvm.assume", "llvm.experimental.noalias", "llvm.dbg"  # Hints to the optimiser.

_OTHERS = "tan asin acos atan atan2 sinh cosh asinh acosh atanh erf erfc gamma tgamma hypot cbrt fmod ldexp nextafter"
_FUNCTIONS = {*_MATHS, *f"{_OTHERS} exp2 exp10 log2 log10 powi abs is {_ROUNDINGS} sqrt".split()}


def is_pure(name: str) -> bool:
    """Whether it is a function of its arguments alone. One with no vector form is called for each lane in turn."""
    stem = name.split(".")[1] if name.startswith("llvm.") else name.removeprefix("numba_")
    return stem in _FUNCTIONS or f"llvm.{stem}" in ELEMENTWISE

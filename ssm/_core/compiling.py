"""Compiling the functions that users write."""

from typing import Any

from ssm._core.errors import InputError


def compiled(name: str, wrapper: str, function: Any, *sizes: int) -> int:
    """The address of a user's function, wrapped for the kernels; or an error that says why Numba refused it."""
    from numba.core.errors import NumbaError, UnsupportedBytecodeError

    from ssm_kernels.families import user

    try:
        return int(getattr(user, wrapper)(function, *sizes).address)
    except (NumbaError, UnsupportedBytecodeError, TypeError) as error:
        lines = [line.strip() for line in str(error).splitlines() if line.strip() and "pipeline" not in line]
        reason = next((line for line in lines if "it returns" in line), lines[0] if lines else type(error).__name__)
        raise InputError(f"{name} does not compile ({reason}); expected a function that Numba's njit accepts") from None

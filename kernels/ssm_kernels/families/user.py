"""Wraps a user's functions of one draw into C functions of a block, as `interface` describes them.

Each is compiled for eight draws at a time if it can be, and otherwise for one. None is cached on disk.
"""

import contextlib
import dis
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError

import ssm_kernels.simd.user_math  # noqa: F401
from ssm_kernels.families.arguments import NUMBER, Argument, Form, reader, shared, writer
from ssm_kernels.families.generators import draws_random_numbers, with_generators
from ssm_kernels.families.guard import guard
from ssm_kernels.families.indexing import CheckedIndexing, LateIndexing
from ssm_kernels.families.interface import DENSITY, OF_STATE, Pointer, pointer_to
from ssm_kernels.families.normal import normal_log_densities
from ssm_kernels.simd.vector import FLOATS, LANES

# Makes the user's function afresh, with a decorator applied to it and to its helpers.
Source: TypeAlias = Callable[[Callable[..., Any]], Any]

_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
_INLINED = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "boundscheck": True}


class Compiled(NamedTuple):
    address: int  # Valid while `code` lives.
    code: Any
    results: int  # How many rows it writes.
    draws: bool  # Whether it makes random draws of its own.


def _always_raises(function: Any) -> bool:
    return not any(step.opname.startswith("RETURN") for step in dis.get_instructions(function.py_func))


def _fastest(source: Source, form: Form) -> tuple[Any, int]:
    def attempt(kind: Any, step: int, compiler: type = CheckedIndexing) -> tuple[Any, int]:
        function, counts = source(partial(numba.njit, pipeline_class=compiler, **_INLINED)), [form.results or 1]
        read, write = reader(form, kind), writer(form.results, kind, counts)

        def loop(terms: Pointer, given: Pointer, out: Pointer, size: int) -> None:
            for j in range(0, size, step):
                write(out, j, size, function(*read(terms, given, j, size)))

        def fail(terms: Pointer, given: Pointer, out: Pointer, size: int) -> None:
            function(*read(terms, given, 0, size))

        block = numba.njit(**_INLINED)(fail if _always_raises(function) else loop)
        block.compile(DENSITY)
        return block, counts[-1]

    # Numba has many ways to refuse a vector. Any fault of the function itself comes up again below.
    with contextlib.suppress(Exception):
        block, results = attempt(FLOATS, LANES)
        if not draws_random_numbers(block):  # Eight lanes would share each draw.
            return block, results
    try:
        return attempt(types.float64, 1)
    except NumbaError as error:
        if "tuple index out of range" not in str(error):
            raise
    return attempt(types.float64, 1, LateIndexing)


def _compiled(function: Callable[..., None], signature: Any, results: int, draws: bool) -> Compiled:
    code = numba.cfunc(signature, **_OPTIONS)(function)
    return Compiled(int(code.address), code, results, draws)


def family_density(source: Source, parameters: int) -> Compiled:
    """For log_density(y, signal, params), with terms (t, y, params...). Its signature is `DENSITY`."""
    arguments = Argument(shared(1, 1), NUMBER), Argument((0,), NUMBER), Argument(shared(2, parameters))
    block, _ = _fastest(source, Form("log_density", arguments, 1))
    if draws_random_numbers(block):
        raise numba.TypingError("it draws random numbers, which the density of a family must not")
    guarded = guard(block, "log_density", 0)

    def density(terms: Pointer, given: Pointer, out: Pointer, size: int) -> None:
        guarded(terms, given, out, size)

    return _compiled(density, DENSITY, 1, False)


def of_state(source: Source, form: Form) -> Compiled:
    """For any function of a nonlinear system. Its signature is `OF_STATE`."""
    block, results = _fastest(source, form)
    guarded, draws = guard(block, form.name, form.lag), draws_random_numbers(block)

    def function(terms: Pointer, given: Pointer, out: Pointer, size: int, stream: Pointer) -> None:
        guarded(terms, given, out, size)

    return _compiled(with_generators(guarded) if draws else function, OF_STATE, results, draws)


def normal_density(source: Source, form: Form, first: int, H: tuple[int, ...], angles: tuple[int, ...]) -> Compiled:
    """The log density of y, which begins at terms[first], for a function that gives its mean. `H` has the places of
    its variance's entries. Its signature is `OF_STATE`."""
    mean, p = _fastest(source, form)
    if draws_random_numbers(mean):
        raise numba.TypingError("it draws random numbers, which the mean of y must not")
    wrapped = tuple(i in angles for i in range(p))

    def density(terms: Pointer, given: Pointer, out: Pointer, size: int) -> None:
        means, y = np.empty((p, size)), numba.carray(terms, first + p)[first:]
        mean(terms, given, pointer_to(means), size)
        places, L = np.array(H).reshape(p, p), np.empty((p, p, LANES))
        normal_log_densities(terms, given, y, np.array(wrapped), places, means, L, out)

    block = numba.njit(**_INLINED)(density)
    block.compile(DENSITY)
    guarded = guard(block, form.name, 0)

    def function(terms: Pointer, given: Pointer, out: Pointer, size: int, stream: Pointer) -> None:
        guarded(terms, given, out, size)

    return _compiled(function, OF_STATE, 1, False)

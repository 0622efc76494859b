"""Wraps a user's functions of one draw into C functions of a block, as `interface` describes them.

Each is compiled for one particle, and then widened to eight at a time if it can be. None is cached on disk.
"""

import dis
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import NumbaError

from ssm_kernels.families.arguments import NUMBER, Argument, Form, reader, shared, writer
from ssm_kernels.families.generators import draws_random_numbers, with_generators
from ssm_kernels.families.guard import guard, unguarded
from ssm_kernels.families.indexing import CheckedIndexing, LateIndexing, WithArrays
from ssm_kernels.families.interface import DENSITY, OF_STATE, Pointer, no_stream, pointer_to, shifted
from ssm_kernels.families.normal import normal_log_densities
from ssm_kernels.simd.vector import LANES
from ssm_kernels.widening.writing import Writer

# Makes the user's function afresh, with a decorator applied to it and to its helpers.
Source: TypeAlias = Callable[[Callable[..., Any]], Any]

_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
_INLINED = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "boundscheck": True}


class Compiled(NamedTuple):
    address: int  # Valid while `code` lives.
    code: Any
    results: int  # How many rows it writes.
    draws: bool  # Whether it makes random draws of its own.
    lanes: int  # How many particles it takes at a time.


def _always_raises(function: Any) -> bool:
    return not any(step.opname.startswith("RETURN") for step in dis.get_instructions(function.py_func))


def _for_one_particle(source: Source, form: Form, compiler: type) -> tuple[Any, int]:
    """A compiled function of the first column of a block, and how many results it has."""
    function, counts = source(partial(numba.njit, pipeline_class=compiler, **_INLINED)), [form.results or 1]
    read, write = reader(form), writer(form.results, counts)

    def particle(terms: Pointer, given: Pointer, out: Pointer, size: int) -> None:
        write(out, size, function(*read(terms, given, size)))

    def fail(terms: Pointer, given: Pointer, out: Pointer, size: int) -> None:
        function(*read(terms, given, size))

    compiled = numba.njit(pipeline_class=compiler, **_INLINED)(fail if _always_raises(function) else particle)
    compiled.compile(DENSITY)
    return compiled, counts[-1]


def _by_any_compiler(source: Source, form: Form) -> tuple[Any, int]:
    try:
        return _for_one_particle(source, form, CheckedIndexing)
    except NumbaError as error:
        if "tuple index out of range" in str(error):
            return _for_one_particle(source, form, LateIndexing)
        if "Named(int64" in str(error) or "multinomial" in str(error):  # It may need such a draw to be an array.
            return _for_one_particle(source, form, WithArrays)
        raise


@global_compiler_lock
def _widened(particle: Any, results: int) -> Compiled:
    scalar = particle.overloads[DENSITY.args]
    module = scalar.library._get_module_for_linking().clone()
    function, name = module.get_function(scalar.fndesc.mangled_name), f"wide{scalar.fndesc.mangled_name}"
    written = Writer(function, name)
    function.linkage = "internal"  # So that it is dropped.
    library = scalar.library.codegen.create_library(name)
    library.add_llvm_module(llvm.parse_assembly(f"{module}{written.text}"))
    for twin in written.linked:
        library.add_linking_library(twin._library)
    return Compiled(library.get_pointer_to_function(name), (library, particle), results, written.draws, written.lanes)


def _built(function: Callable[..., None], results: int, draws: bool, lanes: int, parts: object) -> Compiled:
    compiled = numba.njit(**_INLINED)(function)
    compiled.compile(OF_STATE)
    found = compiled.overloads[OF_STATE.args]
    address = found.library.get_pointer_to_function(found.fndesc.mangled_name)
    return Compiled(address, (compiled, parts), results, draws, lanes)


def _block(source: Source, form: Form) -> Compiled:
    """The loop over a block. It has the arguments of `OF_STATE`, but Numba's calling convention."""
    particle, results = _by_any_compiler(source, form)
    with suppress(Exception):  # `Unsuitable`, or the text of a later LLVM. The loop below always serves.
        return _widened(particle, results)

    def loop(terms: Pointer, given: Pointer, out: Pointer, size: int, stream: Pointer) -> None:
        for j in range(size):
            particle(terms, shifted(given, j), shifted(out, j), size)

    return _built(loop, results, draws_random_numbers(particle), 1, particle)


def _as_c_function(block: Compiled, name: str, lag: int = 0, signature: Any = OF_STATE) -> Compiled:
    guarded = guard(block.address, name, lag)

    def density(terms: Pointer, given: Pointer, out: Pointer, size: int) -> None:
        guarded(terms, given, out, size, no_stream())

    def function(terms: Pointer, given: Pointer, out: Pointer, size: int, stream: Pointer) -> None:
        guarded(terms, given, out, size, stream)

    chosen: Any = density if signature == DENSITY else function
    code = numba.cfunc(signature, **_OPTIONS)(with_generators(guarded) if block.draws and block.lanes == 1 else chosen)
    return block._replace(address=int(code.address), code=(code, block.code))


def family_density(source: Source, parameters: int) -> Compiled:
    """For log_density(y, signal, params), with terms (t, y, params...). Its signature is `DENSITY`."""
    arguments = Argument(shared(1, 1), NUMBER), Argument((0,), NUMBER), Argument(shared(2, parameters))
    block = _block(source, Form("log_density", arguments, 1))
    if block.draws:
        raise numba.TypingError("it draws random numbers, which the density of a family must not")
    return _as_c_function(block, "log_density", signature=DENSITY)


def of_state(source: Source, form: Form) -> Compiled:
    """For any function of a nonlinear system. Its signature is `OF_STATE`."""
    return _as_c_function(_block(source, form), form.name, form.lag)


def normal_density(source: Source, form: Form, first: int, H: tuple[int, ...], angles: tuple[int, ...]) -> Compiled:
    """The log density of y, which begins at terms[first], for a function that gives its mean. `H` has the places of
    its variance's entries. Its signature is `OF_STATE`."""
    block = _block(source, form)
    if block.draws:
        raise numba.TypingError("it draws random numbers, which the mean of y must not")
    mean, p = unguarded(block.address), block.results
    wrapped = tuple(i in angles for i in range(p))

    def density(terms: Pointer, given: Pointer, out: Pointer, size: int, stream: Pointer) -> None:
        means, y = np.empty((p, size)), numba.carray(terms, first + p)[first:]
        mean(terms, given, pointer_to(means), size, stream)
        places, L = np.array(H).reshape(p, p), np.empty((p, p, LANES))
        normal_log_densities(terms, given, y, np.array(wrapped), places, means, L, out)

    return _as_c_function(_built(density, 1, False, block.lanes, block), form.name)

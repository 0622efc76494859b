"""Our way through Numba's compiler, beside NumPy and the interpreter."""

import numpy as np
import pytest
from numba import uint64

from ssm_kernels import compile as compiling
from ssm_kernels.compile import compile_unreached, inline, kernel, large_kernel, light_kernel, on_demand

lean = pytest.mark.skipif(not compiling._LEAN, reason="this Numba compiles in its own way")


def indexing(A, flags, small, strided, i, out):
    row, sheet = A[i, -1], A[-2]
    out[0], out[1], out[2] = A[i, 1, -2], row[i], sheet[uint64(2), i]
    out[3], out[4], out[5] = sheet.size, sheet.shape[1] + row.strides[0], sheet[1:, 2][i]
    out[6], out[7], out[-1] = flags[i, 0], small[small[1]], strided[i, 1]
    flags[i, 1], small[i], sheet[1, i] = i + 3, 7.0, i
    if i > 0:
        only_here = i**2
    for j in range(3):
        if j and i > 0:
            out[8] += only_here / j


@pytest.mark.parametrize("decorator", [kernel, large_kernel, light_kernel])
def test_indexing_is_numpys(decorator):
    def arguments(i):
        A = np.arange(60.0).reshape(3, 4, 5)
        return A, np.eye(3, dtype=bool), np.array([3, 2, 9], np.uint32), A[:, ::2, 1], i, np.zeros(10)

    compiled = decorator(indexing)
    for i in range(-3, 3):
        ours, theirs = arguments(i), arguments(i)
        compiled(*ours)
        indexing(*theirs)
        for found, expected in zip(ours, theirs, strict=True):
            np.testing.assert_array_equal(found, expected)


def test_a_step_takes_keywords_and_constants():
    less = inline(lambda x, y: x - y)
    assert kernel(lambda x: (less(y=1, x=x), less(x, 2), less(0.5, x)))(5) == (4, 3, -4.5)


@lean
def test_a_part_on_demand_is_compiled_when_it_is_reached_or_asked_for():
    @kernel
    def halves(x: float, out: np.ndarray) -> tuple[int, float]:
        out[0] = x
        return 2, x / 2

    @kernel
    def checked(x: float) -> float:
        if x > 10:
            raise ValueError("too large")
        return x

    first, second = on_demand(halves), on_demand(checked)
    step = inline(lambda x: second(x))

    @kernel
    def caller(x, out):
        if x < 0:
            count, half = first(x, out)
            return count + half
        return step(x) if x > 1 else x

    out = np.zeros(1)
    assert (caller(1.0, out), halves.signatures, checked.signatures) == (1, [], [])
    assert (caller(-3.0, out), out[0], checked.signatures) == (0.5, -3, [])
    compile_unreached()
    assert len(checked.signatures) == 1
    assert caller(4.0, out) == 4
    with pytest.raises(ValueError, match="too large"):
        caller(11.0, out)


@lean
def test_a_failure_to_compile_a_part_ends_its_caller():
    @on_demand
    def mislabelled(x: float) -> int:
        return x

    caller = kernel(lambda x: mislabelled(x))
    for _ in range(2):
        with pytest.raises(TypeError, match="annotation"):
            caller(1.5)


def test_a_later_numba_gives_the_same_answers(monkeypatch):
    monkeypatch.setattr(compiling, "_LEAN", False)
    double = inline(lambda x: 2 * x)
    part = on_demand(lambda x: double(x) + 1)
    assert large_kernel(lambda x: part(x))(3) == 7

"""`Vec`: eight 64-bit lanes as one Numba value, with the usual operators.

LLVM maps a `Vec` onto whatever registers the processor has (one AVX-512, two AVX2, four SSE2 or NEON),
so code written with it is vectorised by construction, also in loops too short for the auto-vectoriser.
Lanes are floats or unsigned integers; a comparison gives a mask for `where`. Scalars broadcast.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
Vec: TypeAlias = Any

_I32, _I64 = ir.IntType(32), ir.IntType(64)


class VecType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vec({dtype})")


FLOATS, BITS, MASK = VecType(types.float64), VecType(types.uint64), VecType(types.boolean)
_LANE = {FLOATS: ir.DoubleType(), BITS: _I64, MASK: ir.IntType(1)}


def _llvm(kind: VecType) -> Any:
    return ir.VectorType(_LANE[kind], LANES)


@register_model(VecType)
class _VecModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VecType) -> None:
        super().__init__(manager, kind, _llvm(kind))


def shuffle(builder: Any, first: Any, second: Any, picks: Sequence[int]) -> Any:
    """Emit the vector whose lanes are `picks` of the sixteen in `first` and `second`."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, LANES), list(picks)))


def spread(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.Constant(ir.VectorType(value.type, LANES), None), value, _I32(0))
    return shuffle(builder, vector, vector, [0] * LANES)


def _as_vector(context: Any, builder: Any, value: Any, given: Any, kind: VecType) -> Any:
    if isinstance(given, VecType):
        return value
    return spread(builder, context.cast(builder, value, given, kind.dtype))


def call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _kind(*operands: Any) -> Any:
    return next((operand for operand in operands if isinstance(operand, VecType)), None)


def _binary(function: Callable[..., Any], emit: Callable[..., Any], result: VecType | None = None) -> None:
    @type_callable(function)
    def typing(_: Any) -> Any:
        return lambda left, right: _kind(left, right) and (result or _kind(left, right))

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = _kind(*signature.args)
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, kind, *(_as_vector(context, builder, *pair, kind) for pair in pairs))

    for operands in (VecType, VecType), (VecType, types.Number), (types.Number, VecType):
        lower_builtin(function, *operands)(lower)


def _arithmetic(name: str, on_floats: str, on_bits: str) -> None:
    def emit(builder: Any, kind: VecType, left: Any, right: Any) -> Any:
        return getattr(builder, on_floats if kind == FLOATS else on_bits)(left, right)

    _binary(getattr(operator, f"__{name}__"), emit)
    _binary(getattr(operator, f"__i{name}__"), emit)


def _comparison(name: str, symbol: str) -> None:
    def emit(builder: Any, kind: VecType, left: Any, right: Any) -> Any:
        return (builder.fcmp_ordered if kind == FLOATS else builder.icmp_unsigned)(symbol, left, right)

    _binary(getattr(operator, name), emit, MASK)


for _operation in (
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("and", "", "and_"),
    ("or", "", "or_"),
    ("xor", "", "xor"),
    ("lshift", "", "shl"),
    ("rshift", "", "lshr"),
):
    _arithmetic(*_operation)
for _relation in ("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "=="):
    _comparison(*_relation)


def _lanewise(name: str) -> Any:
    @intrinsic
    def function(_: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return call(builder, f"llvm.{name}.v{LANES}f64", _llvm(FLOATS), args[0])

        return FLOATS(FLOATS), emit

    return function


def _reinterpret(given: VecType, wanted: VecType) -> Any:
    @intrinsic
    def function(_: Any, x: Any) -> Any:
        return wanted(given), lambda _, builder, __, args: builder.bitcast(args[0], _llvm(wanted))

    return function


sqrt, absolute, ceil, floor = _lanewise("sqrt"), _lanewise("fabs"), _lanewise("ceil"), _lanewise("floor")
as_bits, as_floats = _reinterpret(FLOATS, BITS), _reinterpret(BITS, FLOATS)


@intrinsic
def splat(_: Any, x: Any) -> Any:
    """The number `x` in every lane."""
    kind = BITS if isinstance(x, types.Integer) else FLOATS
    return kind(x), lambda context, builder, _, args: _as_vector(context, builder, args[0], x, kind)


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0, 1, ..., 7 as unsigned integers."""
    return BITS(), lambda *_: ir.Constant(_llvm(BITS), list(range(LANES)))


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Each lane from `yes` or `no`; one of the two may be a scalar."""
    kind = _kind(yes, no)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        choices = (_as_vector(context, builder, args[i], signature.args[i], kind) for i in (1, 2))
        return builder.select(args[0], *choices)

    return kind(MASK, yes, no), emit


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(MASK), emit


@intrinsic
def lane_powers(_: Any, x: Any, y: Any) -> Any:
    """x ** y, by the C library, one lane after another."""
    name = f"llvm.pow.v{LANES}f64"
    return FLOATS(FLOATS, FLOATS), lambda _, builder, __, args: call(builder, name, _llvm(FLOATS), *args)


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """The polynomial with this tuple of coefficients, highest power first.

    Horner's rule runs in x^2 over pairs of terms, which halves the chain of dependent operations.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, square = args[0], builder.fmul(args[0], args[0])
        *terms, constant = (spread(builder, item) for item in cgutils.unpack_tuple(builder, args[1]))
        odd = len(terms) % 2
        pairs = zip(terms[odd::2], terms[odd + 1 :: 2], strict=True)
        value, *rest = terms[:odd] + [builder.fadd(builder.fmul(high, x), low) for high, low in pairs]
        for pair in rest:
            value = builder.fadd(builder.fmul(value, square), pair)
        return builder.fadd(builder.fmul(value, x), constant)

    return FLOATS(FLOATS, coefficients), emit


def _combine(builder: Any, kind: VecType, operation: str, left: Any, right: Any) -> Any:
    if operation == "sum":
        return builder.fadd(left, right) if kind == FLOATS else builder.add(left, right)
    larger = (builder.fcmp_ordered if kind == FLOATS else builder.icmp_unsigned)(">", left, right)
    return builder.select(larger, left, right)


def _reduction(operation: str, in_every_lane: bool = False) -> Any:
    @intrinsic
    def function(_: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = args[0]
            for step in 4, 2, 1:
                partner = shuffle(builder, value, value, [lane ^ step for lane in range(LANES)])
                value = _combine(builder, x, operation, value, partner)
            return value if in_every_lane else builder.extract_element(value, _I32(0))

        return (x if in_every_lane else x.dtype)(x), emit

    return function


@intrinsic
def running_total(_: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for step in 1, 2, 4:
            earlier = shuffle(builder, value, value, [max(lane - step, 0) for lane in range(LANES)])
            # Shifting zeros in would pick an instruction that is slow on Zen.
            keep = ir.Constant(_llvm(FLOATS), [float(lane >= step) for lane in range(LANES)])
            value = builder.fadd(value, builder.fmul(earlier, keep))
        return value

    return FLOATS(FLOATS), emit


total, largest = _reduction("sum"), _reduction("max")
total_in_every_lane = _reduction("sum", in_every_lane=True)


@intrinsic
def last(_: Any, x: Any) -> Any:
    """The last lane, in every lane."""
    return x(x), lambda _, builder, __, args: shuffle(builder, args[0], args[0], [LANES - 1] * LANES)


@intrinsic
def last_lane(_: Any, x: Any) -> Any:
    """The last lane, as a number."""
    return x.dtype(x), lambda _, builder, __, args: builder.extract_element(args[0], _I32(LANES - 1))

"""Operations for kernels that Numba lacks: SIMD, and functions of the C library."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from casppd.compilation.bridge import INT, OBJECT, VOID, Bridge
from casppd.compilation.declarations import LANES as WIDTH
from casppd.compilation.declarations import Lanes
from casppd.compilation.guards import check_range
from casppd.compilation.internals import cgutils
from casppd.compilation.values import Array, make_array, numba_type, tagged

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), WIDTH)
_DOUBLE_BYTES, _MANTISSA_BITS, _EXPONENT_BIAS = 8, 52, 1023
_ROOT_OF_HALF = 0x3FE6A09E667F3BCD


_LANES = numba_type(Lanes)


def _address(context: Any, builder: Any, arguments: Any) -> Any:
    check_range(
        context, builder, arguments[0], 0, arguments[1], builder.add(arguments[1], arguments[1].type(WIDTH - 1))
    )
    start = builder.gep(builder.extract_value(arguments[0], 0), [arguments[1]], inbounds=True)
    return builder.bitcast(start, _VECTOR.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, start: Any) -> Any:
    """array[start : start + WIDTH]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return tagged(builder.load(_address(context, builder, arguments), align=_DOUBLE_BYTES), types.float64)

    return _LANES(array, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, start: Any, value: Any) -> Any:
    """array[start : start + WIDTH] = value"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tagged(builder.store(arguments[2], _address(context, builder, arguments), align=_DOUBLE_BYTES), types.float64)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES), generate


def _in_every_lane(builder: Any, scalar: Any) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for place in range(WIDTH):
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(place))
    return vector


@intrinsic
def broadcast(typing_context: Any, scalar: Any) -> Any:
    """The scalar in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _in_every_lane(builder, arguments[0])

    return _LANES(types.float64), generate


@intrinsic
def subtract_product(typing_context: Any, total: Any, left: Any, right: Any) -> Any:
    """total - left * right, fused where the processor can."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[1], arguments[2], flags=["contract"])
        return builder.fsub(arguments[0], product, flags=["contract"])

    return _LANES(_LANES, _LANES, _LANES), generate


def _lanewise(instruction: str) -> Any:
    """Never fused with another, so that it rounds as the scalar operation does."""

    @intrinsic
    def operation(typing_context: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return _LANES(_LANES, _LANES), generate

    return operation


add, subtract, multiply, divide = map(_lanewise, ("fadd", "fsub", "fmul", "fdiv"))


def _call_llvm(builder: Any, name: str, value: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), [value])


@intrinsic
def square_root(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call_llvm(builder, "sqrt", arguments[0])

    return _LANES(_LANES), generate


@intrinsic
def zero_unless(typing_context: Any, condition: Any, value: Any) -> Any:
    """0 where the condition is 0, whatever the value is there."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = ir.Constant(_VECTOR, [0.0] * WIDTH)
        return builder.select(builder.fcmp_ordered("==", arguments[0], zero), zero, arguments[1])

    return _LANES(_LANES, _LANES), generate


@intrinsic
def larger_magnitude(typing_context: Any, peak: Any, value: Any) -> Any:
    """max(peak, |value|), which overlooks NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = _call_llvm(builder, "fabs", arguments[1])
        return builder.select(builder.fcmp_ordered(">", size, arguments[0]), size, arguments[0])

    return _LANES(_LANES, _LANES), generate


def _across_lanes(combine: Any) -> Any:
    @intrinsic
    def reduction(typing_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            parts, half = arguments[0], WIDTH // 2
            while half:
                places = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [k ^ half for k in range(WIDTH)])
                parts, half = combine(builder, builder.shuffle_vector(parts, parts, places), parts), half // 2
            return builder.extract_element(parts, ir.IntType(32)(0))

        return types.float64(_LANES), generate

    return reduction


largest_lane = _across_lanes(
    lambda builder, one, other: builder.select(builder.fcmp_ordered(">", one, other), one, other)
)
sum_of_lanes = _across_lanes(lambda builder, one, other: builder.fadd(one, other))


@intrinsic
def lane(typing_context: Any, value: Any, place: Any) -> Any:
    return types.float64(_LANES, types.intp), lambda context, builder, signature, given: builder.extract_element(*given)


def _as_bits(builder: Any, truths: Any) -> Any:
    return builder.zext(builder.bitcast(truths, ir.IntType(WIDTH)), ir.IntType(64))


@intrinsic
def nonzero_bits(typing_context: Any, value: Any) -> Any:
    """A bit for each lane that is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_bits(builder, builder.fcmp_unordered("!=", arguments[0], ir.Constant(_VECTOR, [0.0] * WIDTH)))

    return types.int64(_LANES), generate


@intrinsic
def bits_not_below(typing_context: Any, value: Any, limit: Any) -> Any:
    """A bit for each lane whose magnitude is not below the limit."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = _call_llvm(builder, "fabs", arguments[0])
        return _as_bits(builder, builder.fcmp_unordered(">=", size, _in_every_lane(builder, arguments[1])))

    return types.int64(_LANES, types.float64), generate


@intrinsic
def lowest_bit(typing_context: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set, or 64."""
    return types.int64(types.int64), lambda context, builder, signature, given: builder.cttz(
        given[0], cgutils.false_bit
    )


@intrinsic
def count_bits(typing_context: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, given: builder.ctpop(given[0])


@intrinsic
def without_mantissa(typing_context: Any, value: Any) -> Any:
    """The largest power of two that is not above a positive number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(64))
        return builder.bitcast(builder.and_(bits, bits.type(-1 << _MANTISSA_BITS)), ir.DoubleType())

    return types.float64(types.float64), generate


def _words(value: int) -> Any:
    return ir.Constant(_WORDS, [value] * WIDTH)


@intrinsic
def power_of_two(typing_context: Any, rounded: Any) -> Any:
    """2^k, for a whole k to which 1.5 * 2^52 has been added."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.add(builder.bitcast(arguments[0], _WORDS), _words(_EXPONENT_BIAS))
        return builder.bitcast(builder.shl(biased, _words(_MANTISSA_BITS)), _VECTOR)

    return _LANES(_LANES), generate


@intrinsic
def nearest_exponent(typing_context: Any, value: Any) -> Any:
    """The whole k for which a positive number over 2^k lies between the roots of 1/2 and of 2."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shifted = builder.sub(builder.bitcast(arguments[0], _WORDS), _words(_ROOT_OF_HALF))
        whole = builder.trunc(builder.ashr(shifted, _words(_MANTISSA_BITS)), ir.VectorType(ir.IntType(32), WIDTH))
        return builder.sitofp(whole, _VECTOR)

    return _LANES(_LANES), generate


@intrinsic
def array_between(typing_context: Any, address: Any) -> Any:
    """The doubles between the two pointers that are stored at this address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        both = builder.load(builder.inttoptr(arguments[0], ir.ArrayType(word, 2).as_pointer()))
        first, end = cgutils.unpack_tuple(builder, both)
        data = builder.inttoptr(first, ir.DoubleType().as_pointer())
        length = builder.sdiv(builder.sub(end, first), word(_DOUBLE_BYTES))
        return make_array(context, builder, signature.return_type, data, [length])

    return Array(types.float64, 1)(types.int64), generate


@intrinsic
def subtract_by_dgemm(
    typing_context: Any, address: Any, shape: Any, a: Any, in_a: Any, b: Any, in_b: Any, c: Any, in_c: Any
) -> Any:
    """C -= A B' of the shape (m, n, k). Each matrix is an array, with where it starts there and its stride."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def by_reference(value: Any) -> Any:
            # On a little-endian machine a BLAS with integers of 32 bits reads these correctly too.
            return cgutils.alloca_once_value(builder, value)

        def matrix(place: int, rows: Any, columns: Any) -> list[Any]:
            start, stride = cgutils.unpack_tuple(builder, arguments[place + 1])
            beyond = builder.add(builder.sub(rows, stride), builder.add(start, builder.mul(columns, stride)))
            with builder.if_then(cgutils.is_not_null(builder, builder.mul(rows, columns))):
                check_range(context, builder, arguments[place], 0, start, builder.sub(beyond, beyond.type(1)))
            return [builder.gep(builder.extract_value(arguments[place], 0), [start]), by_reference(stride)]

        flags = [by_reference(ir.IntType(8)(ord(letter))) for letter in "NT"]
        minus_one, one = (by_reference(ir.DoubleType()(value)) for value in (-1.0, 1.0))
        m, n, k = cgutils.unpack_tuple(builder, arguments[1])
        sizes = map(by_reference, (m, n, k))
        given = [*flags, *sizes, minus_one, *matrix(2, m, k), *matrix(4, n, k), one, *matrix(6, m, n)]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in given])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), given)
        return context.get_dummy_value()

    pair = types.UniTuple(types.int64, 2)
    return types.none(types.int64, types.UniTuple(types.int64, 3), a, pair, b, pair, c, pair), generate


@intrinsic
def try_to_run(typing_context: Any, task: Any) -> Any:
    """task.run(), and then task.fail(error) if that has raised."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bridge = Bridge(context, builder)
        result = bridge.call_method("run", [arguments[0]])
        bridge.release(result)
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            error = bridge.take_exception()
            handled = bridge.call_method("fail", [arguments[0], error])
            bridge.release(error)
            bridge.release(handled)
            bridge.return_if(cgutils.is_null(builder, handled))
        return context.get_dummy_value()

    return types.none(task), generate


@intrinsic
def let_python_run(typing_context: Any) -> Any:
    """Give other threads their turn, and run the handlers of signals such as Ctrl-C, as the interpreter would."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bridge = Bridge(context, builder)
        bridge.call("PyEval_RestoreThread", VOID, bridge.call("PyEval_SaveThread", OBJECT))
        bridge.return_if(builder.icmp_signed("<", bridge.call("PyErr_CheckSignals", INT), INT(0)))
        return context.get_dummy_value()

    return types.none(), generate


remainder = types.ExternalFunction("remainder", types.float64(types.float64, types.float64))

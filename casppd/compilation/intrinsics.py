"""Operations for kernels that Numba lacks: SIMD, and functions of the C library."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from casppd.compilation.declarations import LANES as WIDTH

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_DOUBLE_ALIGNMENT = 8


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="casppd.Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


_LANES = _LanesType()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, start: Any) -> Any:
    """array[start : start + WIDTH]"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=_DOUBLE_ALIGNMENT)

    return _LANES(array, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, start: Any, value: Any) -> Any:
    """array[start : start + WIDTH] = value"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=_DOUBLE_ALIGNMENT)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES), generate


@intrinsic
def broadcast(typing_context: Any, scalar: Any) -> Any:
    """The scalar in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(WIDTH):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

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


@intrinsic
def largest_lane(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        peak, *others = (builder.extract_element(arguments[0], ir.IntType(32)(lane)) for lane in range(WIDTH))
        for other in others:
            peak = builder.select(builder.fcmp_ordered(">", other, peak), other, peak)
        return peak

    return types.float64(_LANES), generate


remainder = types.ExternalFunction("remainder", types.float64(types.float64, types.float64))

"""The checks that CASPPD_KERNELS=checked compiles into every kernel."""

from typing import Any

from llvmlite import ir

from casppd.compilation.declarations import MODE
from casppd.compilation.internals import cgutils

IS_CHECKED = MODE == "checked"
_POINTER, _STATE = ir.IntType(8).as_pointer(), ir.IntType(32)


def require(context: Any, builder: Any, condition: Any, fault: str) -> None:
    """Or else raise IndexError. The kernel may have released the GIL."""
    module = builder.module

    def call(name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [each.type for each in arguments])
        return builder.call(cgutils.get_or_insert_function(module, kind, name), arguments)

    with builder.if_then(builder.not_(condition), likely=False):
        error = module.globals.get("PyExc_IndexError") or ir.GlobalVariable(module, _POINTER, "PyExc_IndexError")
        text = context.insert_const_string(module, f"{fault} in a kernel of casppd ({module.name.split('$')[0]})")
        state = call("PyGILState_Ensure", _STATE)
        call("PyErr_SetString", ir.VoidType(), builder.load(error), text)
        call("PyGILState_Release", ir.VoidType(), state)
        context.call_conv.return_exc(builder)


def check_range(context: Any, builder: Any, array: Any, axis: int, first: Any, last: Any) -> None:
    if IS_CHECKED:
        length = builder.extract_value(array, [1, axis])
        is_inside = builder.and_(*(builder.icmp_unsigned("<", index, length) for index in (first, last)))
        require(context, builder, is_inside, "an index is out of bounds")

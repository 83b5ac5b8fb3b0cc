"""Teaching Numba to call kernels by their symbols, and to use the attributes and methods of shared objects.

Each kernel is thus compiled once and by itself, for its annotations.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, get_args, get_origin

from numba import types
from numba.extending import infer_getattr, lower_builtin, lower_getattr_generic, lower_setattr_generic, typeof_impl

from casppd.compilation import intrinsics
from casppd.compilation.bridge import Bridge
from casppd.compilation.declarations import Intrinsic, Kernel, annotations_of, is_named_tuple
from casppd.compilation.guards import IS_CHECKED, require
from casppd.compilation.internals import (
    AbstractTemplate,
    AttributeTemplate,
    cgutils,
    cpu_target,
    fix_returning_optional,
)
from casppd.compilation.records import slot_offset
from casppd.compilation.values import Shared, numba_type, tagged

_fields = functools.cache(annotations_of)
called: dict[Kernel, None] = {}  # by the code that has been written, in order


def _signature(function: Any, annotations: list[Any]) -> Any:
    *arguments, result = map(numba_type, annotations)
    return result(*arguments).replace(pysig=inspect.signature(function))


def signature_of(kernel: Kernel) -> Any:
    return _signature(kernel.function, kernel.annotations)


def body_symbol(kernel: Kernel) -> str:
    return f"{kernel.symbol}.body"


def call_kernel(kernel: Kernel, context: Any, builder: Any, arguments: Any) -> tuple[Any, Any]:
    """The status and the result."""
    signature, called[kernel] = signature_of(kernel), None
    kind = context.call_conv.get_function_type(signature.return_type, signature.args)
    callee = cgutils.get_or_insert_function(builder.module, kind, body_symbol(kernel))
    status, result = context.call_conv.call_function(builder, callee, signature.return_type, signature.args, arguments)
    return status, fix_returning_optional(context, builder, signature, status, result)


def _template(name: str, signature: Any, generate: Callable[..., Any], is_method: bool) -> Any:
    """Of a function with one signature, to which Numba converts the arguments."""
    seen = signature.as_method() if is_method else signature

    class Template(AbstractTemplate):
        key = name

        def generic(self, arguments: Any, keywords: Any) -> Any:
            given = seen.pysig.bind(*arguments, **keywords).args
            return seen if all(map(self.context.can_convert, given, seen.args)) else None

    lower_builtin(name, types.VarArg(types.Any))(generate)
    cpu_target.target_context.refresh()
    return Template


@functools.cache
def _kernel_template(kernel: Kernel) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        status, result = call_kernel(kernel, context, builder, arguments)
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return result

    return _template(kernel.symbol, signature_of(kernel), generate, kernel.owner is not None)


@functools.cache
def _python_template(owner: type, name: str) -> Any:
    method = getattr(owner, name)
    declared = _signature(method, [owner, *annotations_of(method).values()])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bridge = Bridge(context, builder)
        call = functools.partial(bridge.call_method, name)
        return bridge.call_python(call, arguments, declared.args, declared.return_type)

    return _template(f"{Shared(owner)}.{name}", declared, generate, is_method=True)


@functools.cache
def _callable_template(owner: type, name: str) -> Any:
    """Of an attribute that holds a function without arguments."""
    result = get_args(_fields(owner)[name])[-1] or type(None)
    declared = _signature(lambda self: None, [owner, result])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bridge = Bridge(context, builder)
        call = functools.partial(bridge.call_object, bridge.read(arguments[0], slot_offset(owner, name)))
        return bridge.call_python(call, [], [], declared.return_type)

    return _template(f"{Shared(owner)}.{name}", declared, generate, is_method=True)


@typeof_impl.register(Kernel)
def _type_of_kernel(kernel: Kernel, context: Any) -> Any:
    return types.Function(_kernel_template(kernel))


@typeof_impl.register(Intrinsic)
def _type_of_intrinsic(declared: Intrinsic, context: Any) -> Any:
    return cpu_target.typing_context.resolve_value_type(getattr(intrinsics, declared.name))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Shared

    def generic_resolve(self, shared: Shared, name: str) -> Any:
        if get_origin(_fields(shared.owner).get(name)) is Callable:
            return types.BoundFunction(_callable_template(shared.owner, name), shared)
        if name in _fields(shared.owner):
            return numba_type(_fields(shared.owner)[name])
        method = getattr(shared.owner, name, None)
        if isinstance(method, Kernel):
            return types.BoundFunction(_kernel_template(method), numba_type(method.owner))
        return types.BoundFunction(_python_template(shared.owner, name), shared) if callable(method) else None


@lower_getattr_generic(Shared)
def _get_attribute(context: Any, builder: Any, shared: Any, value: Any, name: str) -> Any:
    bridge, owner = Bridge(context, builder), shared.owner
    if is_named_tuple(owner):
        found = bridge.item(value, owner._fields.index(name))
    else:
        found = bridge.read(value, slot_offset(owner, name))
        if IS_CHECKED:
            require(context, builder, cgutils.is_not_null(builder, found), f"{owner.__name__}.{name} is not set")
    return bridge.unbox(found, numba_type(_fields(owner)[name]))


@lower_setattr_generic(Shared)
def _set_attribute(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    bridge, owner = Bridge(context, builder), signature.args[0].owner
    kind, slot = numba_type(_fields(owner)[name]), bridge.address(arguments[0], slot_offset(owner, name))
    new, old = bridge.box(context.cast(builder, arguments[1], signature.args[1], kind), kind), builder.load(slot)
    tagged(builder.store(new, slot), "object")
    bridge.release(old)

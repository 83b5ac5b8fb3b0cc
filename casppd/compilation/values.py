"""How compiled code sees the annotated types, and indexes arrays.

Numba's own arrays carry seven numbers and allow negative indices. These carry two and do not, which halves the time
to compile. An integer of any width is read as a signed one of 64 bits.
"""

import functools
import operator
from typing import Any, get_args

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, lower_cast, make_attribute_wrapper, models, register_model

from casppd.compilation.declarations import (
    LANES,
    Lanes,
    annotations_of,
    array_type,
    is_enum,
    is_named_tuple,
    is_shared,
    optional_type,
)
from casppd.compilation.guards import check_range
from casppd.compilation.internals import AbstractTemplate, RefType, cgutils, infer_global, iternext_impl

_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean, type(None): types.none}


class Shared(types.Type):
    """A borrowed pointer to a Python object."""

    def __init__(self, owner: type) -> None:
        self.owner = owner
        super().__init__(f"{owner.__module__}.{owner.__qualname__}")

    def can_convert_to(self, context: Any, other: Any) -> Any:
        """An object of a subclass converts as freely as an integer to a wider one."""
        is_base = isinstance(other, Shared) and issubclass(self.owner, other.owner)
        return context.can_convert(types.int32, types.int64) if is_base else None


class Array(types.IterableType):
    def __init__(self, stored: Any, ndim: int) -> None:
        self.stored, self.ndim = stored, ndim
        self.element = stored if stored == types.float64 else types.int64
        super().__init__(f"casppd.Array({stored}, {ndim})")

    @property
    def iterator_type(self) -> Any:
        return _Iterator(self)


class _Iterator(types.SimpleIteratorType):
    def __init__(self, array: Array) -> None:
        self.array = array
        super().__init__(f"iter({array})", array.element)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="casppd.Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), LANES))


register_model(Shared)(models.OpaqueModel)


@register_model(Array)
class _ArrayModel(models.StructModel):
    def __init__(self, manager: Any, kind: Array) -> None:
        members = [("data", types.CPointer(kind.stored)), ("shape", types.UniTuple(types.intp, kind.ndim))]
        super().__init__(manager, kind, members)


@register_model(_Iterator)
class _IteratorModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Iterator) -> None:
        super().__init__(manager, kind, [("array", kind.array), ("next", types.EphemeralPointer(types.intp))])


make_attribute_wrapper(Array, "shape", "shape")


@functools.cache
def numba_type(annotation: Any) -> Any:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if annotation is Lanes:
        return _LanesType()
    if array := array_type(annotation):
        return Array(numba.from_dtype(np.dtype(array[0])), array[1])
    if inner := optional_type(annotation):
        return types.Optional(numba_type(inner))
    if is_shared(annotation):
        return Shared(annotation)
    if is_enum(annotation):
        return types.IntEnumMember(annotation, types.int64)
    if is_named_tuple(annotation):
        return types.BaseTuple.from_types(list(map(numba_type, annotations_of(annotation).values())), annotation)
    return types.BaseTuple.from_types(list(map(numba_type, get_args(annotation))))


def tagged(access: Any, memory: Any) -> Any:
    """Tell LLVM that kinds of memory do not overlap, so that it can move the loads of a loop's arrays out of it."""
    module, start = access.parent.module, ir.IntType(64)(0)
    kind = module.add_metadata([str(memory), module.add_metadata(["casppd"]), start])
    access.set_metadata("tbaa", module.add_metadata([kind, kind, start]))
    return access


def make_array(context: Any, builder: Any, kind: Array, data: Any, shape: list[Any]) -> Any:
    array = builder.insert_value(context.get_value_type(kind)(ir.Undefined), data, 0)
    for axis, length in enumerate(shape):
        array = builder.insert_value(array, length, [1, axis])
    return array


def _index_type(array: Any, index: Any) -> Any:
    if isinstance(array, Array) and isinstance(index, types.Integer):
        return types.intp
    is_pair = isinstance(index, types.BaseTuple) and all(isinstance(part, types.Integer) for part in index)
    return types.UniTuple(types.intp, 2) if isinstance(array, Array) and is_pair and len(index) == array.ndim else None


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        array, index = arguments[0], _index_type(*arguments)
        if index is None:
            return None
        return (Array(array.stored, 1) if array.ndim == 2 and index == types.intp else array.element)(array, index)


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        array, index = arguments[0], _index_type(*arguments[:2])
        return None if index is None else types.none(array, index, array.element)


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        return types.intp(*arguments) if isinstance(arguments[0], Array) else None


def _address(context: Any, builder: Any, kind: Array, array: Any, index: Any) -> Any:
    """Of an element, or of the start of a table's row."""
    indices = [index] if isinstance(index.type, ir.IntType) else cgutils.unpack_tuple(builder, index)
    for axis, each in enumerate(indices):
        check_range(context, builder, array, axis, each, each)
    if kind.ndim == 2:
        start = builder.mul(indices[0], builder.extract_value(array, [1, 1]))
        index = builder.add(start, indices[1]) if indices[1:] else start
    return builder.gep(builder.extract_value(array, 0), [index], inbounds=True)


def _load(context: Any, builder: Any, kind: Array, array: Any, index: Any) -> Any:
    value = tagged(builder.load(_address(context, builder, kind, array, index)), kind.stored)
    return context.cast(builder, value, kind.stored, kind.element)


@lower_builtin(operator.getitem, Array, types.Any)
def _get_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, result = signature.args[0], signature.return_type
    if not isinstance(result, Array):
        return _load(context, builder, kind, *arguments)
    columns = builder.extract_value(arguments[0], [1, 1])
    return make_array(context, builder, result, _address(context, builder, kind, *arguments), [columns])


@lower_builtin(operator.setitem, Array, types.Any, types.Any)
def _set_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    value = context.cast(builder, arguments[2], kind.element, kind.stored)
    tagged(builder.store(value, _address(context, builder, kind, *arguments[:2])), kind.stored)
    return context.get_dummy_value()


@lower_builtin(len, Array)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], [1, 0])


@lower_builtin("getiter", Array)
def _iterate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    position = cgutils.alloca_once_value(builder, context.get_constant(types.intp, 0))
    return cgutils.make_anonymous_struct(builder, [arguments[0], position])


@lower_builtin("iternext", _Iterator)
@iternext_impl(RefType.UNTRACKED)
def _next(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    array, position = cgutils.unpack_tuple(builder, arguments[0])
    index = builder.load(position)
    is_valid = builder.icmp_signed("<", index, builder.extract_value(array, [1, 0]))
    result.set_valid(is_valid)
    with builder.if_then(is_valid):
        result.yield_(_load(context, builder, signature.args[0].array, array, index))
        builder.store(builder.add(index, index.type(1)), position)


@lower_cast(Shared, Shared)
def _as_base(context: Any, builder: Any, kind: Any, base: Any, value: Any) -> Any:
    return value


@lower_builtin(operator.is_, Shared, Shared)
def _is_same(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.icmp_unsigned("==", *arguments)

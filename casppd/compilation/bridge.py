"""Writing the code that turns Python objects into compiled values and back. Types are taken on trust."""

import struct
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from casppd.compilation.internals import cgutils
from casppd.compilation.linker import maker_symbol
from casppd.compilation.values import Array, Shared, make_array, tagged

BYTE, INT, LONG, DOUBLE, VOID = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.DoubleType(), ir.VoidType()
C_LONG = ir.IntType(8 * struct.calcsize("l"))  # which has 32 bits on Windows
OBJECT = BYTE.as_pointer()
POINTER_BYTES = 8
# Offsets in bytes: of a tuple's items, and of the pointers to an array's data and shape in NumPy's stable ABI.
_ITEMS, _DATA, _SHAPE = tuple.__basicsize__, object.__basicsize__, object.__basicsize__ + 16


class Bridge:
    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        """A function of Python's C interface."""
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)

    def _read_number(self, name: str, result: Any, given: Any) -> Any:
        """LLVM is told that the call only reads objects, so that it can move it out of a loop."""
        value = self.call(name, result, given)
        value.callee.attributes.add("readonly")
        value.callee.attributes.add("nounwind")
        return tagged(value, "object")

    def address(self, pointer: Any, offset: int, kind: Any = OBJECT) -> Any:
        return self.builder.bitcast(self.builder.gep(pointer, [LONG(offset)], inbounds=True), kind.as_pointer())

    def read(self, pointer: Any, offset: int, kind: Any = OBJECT) -> Any:
        return tagged(self.builder.load(self.address(pointer, offset, kind)), "object")

    def item(self, given: Any, place: int) -> Any:
        """Of a tuple."""
        return self.read(given, _ITEMS + POINTER_BYTES * place)

    def release(self, given: Any) -> None:
        self.call("Py_DecRef", VOID, given)

    def _external(self, symbol: str) -> Any:
        return self.builder.module.globals.get(symbol) or ir.GlobalVariable(self.builder.module, BYTE, symbol)

    def _none(self) -> Any:
        return self._external("_Py_NoneStruct")

    def _vector(self, objects: list[Any]) -> Any:
        builder = self.builder
        if not objects:
            return OBJECT(None)
        return builder.bitcast(cgutils.alloca_once_value(builder, cgutils.pack_array(builder, objects)), OBJECT)

    def _name(self, name: str) -> Any:
        """As a string, which is made on first use."""
        builder, known = self.builder, self.builder.module.globals.get(f"name.{name}")
        if known is None:
            known = ir.GlobalVariable(builder.module, OBJECT, f"name.{name}")
            known.initializer, known.linkage = OBJECT(None), "internal"
        with builder.if_then(cgutils.is_null(builder, builder.load(known)), likely=False):
            text = self.context.insert_const_string(builder.module, name)
            builder.store(self.call("PyUnicode_InternFromString", OBJECT, text), known)
        return builder.load(known)

    def unbox(self, given: Any, kind: Any) -> Any:
        context, builder = self.context, self.builder
        if kind == types.none:
            return context.get_dummy_value()
        if kind == types.float64:
            return self._read_number("PyFloat_AsDouble", DOUBLE, given)
        if kind == types.int64 or isinstance(kind, types.EnumMember):
            return self._read_number("PyLong_AsLongLong", LONG, given)
        if kind == types.boolean:
            return builder.icmp_signed(">", self._read_number("PyObject_IsTrue", INT, given), INT(0))
        if isinstance(kind, Shared):
            return given
        if isinstance(kind, Array):
            shape = [self.read(self.read(given, _SHAPE), POINTER_BYTES * axis, LONG) for axis in range(kind.ndim)]
            data = self.read(given, _DATA, context.get_data_type(kind.stored).as_pointer())
            return make_array(context, builder, kind, data, shape)
        if isinstance(kind, types.Optional):
            result = cgutils.alloca_once_value(builder, context.make_optional_none(builder, kind.type))
            with builder.if_then(builder.icmp_unsigned("!=", given, self._none())):
                builder.store(context.make_optional_value(builder, kind.type, self.unbox(given, kind.type)), result)
            return builder.load(result)
        assert isinstance(kind, types.BaseTuple), f"compiled code cannot be given {kind}"
        return context.make_tuple(builder, kind, [self.unbox(self.item(given, k), part) for k, part in enumerate(kind)])

    def box(self, value: Any, kind: Any) -> Any:
        """A new reference."""
        builder = self.builder
        if kind == types.float64:
            return self.call("PyFloat_FromDouble", OBJECT, value)
        if kind == types.boolean:
            return self.call("PyBool_FromLong", OBJECT, builder.zext(value, C_LONG))
        if kind == types.none or isinstance(kind, Shared):
            value = self._none() if kind == types.none else value
            self.call("Py_IncRef", VOID, value)
            return value
        if isinstance(kind, types.Optional):
            parts, result = self.context.make_helper(builder, kind, value), cgutils.alloca_once(builder, OBJECT)
            with builder.if_else(cgutils.as_bool_bit(builder, parts.valid)) as (is_given, is_none):
                with is_given:
                    builder.store(self.box(parts.data, kind.type), result)
                with is_none:
                    builder.store(self.box(None, types.none), result)
            return builder.load(result)
        if isinstance(kind, types.BaseTuple):
            plain = self.call("PyTuple_New", OBJECT, LONG(len(kind)))
            for k, part in enumerate(kind):
                self.call("PyTuple_SetItem", INT, plain, LONG(k), self.box(builder.extract_value(value, k), part))
        else:
            assert kind == types.int64 or isinstance(kind, types.EnumMember), f"Python cannot be given {kind}"
            plain = self.call("PyLong_FromLongLong", OBJECT, value)
        if not hasattr(kind, "instance_class"):
            return plain
        maker = self._external(maker_symbol(kind.instance_class))
        made = self.call_object(maker, [plain])
        self.release(plain)
        return made

    def call_object(self, function: Any, objects: list[Any]) -> Any:
        """The result is a new reference, or null if it has raised. So it is for a method."""
        return self.call(
            "PyObject_VectorcallDict", OBJECT, function, self._vector(objects), LONG(len(objects)), OBJECT(None)
        )

    def call_method(self, name: str, objects: list[Any]) -> Any:
        """Of the first object."""
        text, vector = self._name(name), self._vector(objects)
        return self.call("PyObject_VectorcallMethod", OBJECT, text, vector, LONG(len(objects)), OBJECT(None))

    def return_if(self, has_raised: Any) -> None:
        """The compiled callers then return at once too."""
        with self.builder.if_then(has_raised, likely=False):
            self.context.call_conv.return_exc(self.builder)

    def call_python(self, call: Callable[[list[Any]], Any], arguments: Any, kinds: Any, result_kind: Any) -> Any:
        """Make one of the two calls above with compiled values."""
        boxed = list(map(self.box, arguments, kinds))
        result = call(boxed)
        for each in boxed:
            self.release(each)
        self.return_if(cgutils.is_null(self.builder, result))
        value = self.unbox(result, result_kind)
        self.release(result)
        return value

    def take_exception(self) -> Any:
        """A new reference to the one that has been raised, which is then over."""
        kind, value, traceback = places = [cgutils.alloca_once(self.builder, OBJECT) for _ in range(3)]
        self.call("PyErr_Fetch", VOID, *places)
        self.call("PyErr_NormalizeException", VOID, *places)
        self.release(self.builder.load(kind))
        self.release(self.builder.load(traceback))
        return self.builder.load(value)

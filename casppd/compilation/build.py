"""Compiling kernels with Numba, and giving each a thin entry point for Python."""

import functools
import shutil
import sys
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from casppd.compilation import cache, intrinsics
from casppd.compilation.declarations import Kernel, Part, array_type, field_types

# Without Numba's runtime a kernel cannot allocate, and pays nothing for reference counts.
_FLAGS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SCALARS = {float: numba.float64, int: numba.int64, bool: numba.boolean}

_BYTE, _INT, _LONG, _DOUBLE = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.DoubleType()
_OBJECT = _BYTE.as_pointer()
# Offsets in bytes: of a tuple's items, and of the pointers to an array's data and shape in NumPy's stable ABI.
_ITEMS, _DATA, _SHAPE = tuple.__basicsize__, object.__basicsize__, object.__basicsize__ + 16


def _numba_type(annotation: Any) -> Any:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if array := array_type(annotation):
        return numba.types.Array(numba.from_dtype(np.dtype(array[0])), array[1], "C")
    return numba.types.BaseTuple.from_types(list(map(_numba_type, field_types(annotation))), annotation)


@functools.cache
def _realised(part: Part) -> Any:
    if isinstance(part.source, str):
        return getattr(intrinsics, part.source)
    return numba.njit(no_cpython_wrapper=True, forceinline=part.is_inlined, **_FLAGS)(part.source)


def _compile(kernel: Kernel, **flags: Any) -> tuple[Any, Any]:
    """The dispatcher, and its entry point if it has one."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("casppd must compile its kernels, but NUMBA_DISABLE_JIT is set; unset it for this run")
    for name, module in list(sys.modules.items()):
        if name.startswith("casppd."):
            vars(module).update({key: _realised(part) for key, part in vars(module).items() if isinstance(part, Part)})
    dispatcher = numba.njit(**_FLAGS, **flags)(kernel.function)
    return dispatcher, dispatcher.compile(tuple(map(_numba_type, kernel.annotations)))


_dispatchers: list[Any] = []  # own the compiled code


def by_numba_alone(kernel: Kernel, name: str) -> Callable[..., Any]:
    """With Numba's own entry point and cache, which work on every platform but are slower to load and to call."""
    folder, users_folder = cache.folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder / name) if folder else users_folder
    try:
        try:
            dispatcher, entry_point = _compile(kernel, cache=folder is not None, nogil=kernel.releases_gil)
        except Exception:  # a damaged cache raises whatever unpickling does, and a full disk an OSError
            if folder:
                shutil.rmtree(folder / name, ignore_errors=True)
            dispatcher, entry_point = _compile(kernel, nogil=kernel.releases_gil)
    finally:
        numba.config.CACHE_DIR = users_folder
    _dispatchers.append(dispatcher)
    return entry_point  # type: ignore[no-any-return]


class _EntryPoint:
    """Writes a C function of Python's METH_FASTCALL kind, which takes its arguments' types on trust."""

    def __init__(self, module: ir.Module, kernel: Kernel, compiled: Any) -> None:
        self._context = context = compiled.target_context
        kind = ir.FunctionType(_OBJECT, [_OBJECT, _OBJECT, _LONG])
        function = ir.Function(module, kind, kernel.symbol)
        self._builder = builder = ir.IRBuilder(function.append_basic_block())
        types, result_type = compiled.signature.args, compiled.signature.return_type
        arguments = [self._unbox(self._at(function.args[1], 8 * k, _OBJECT), each) for k, each in enumerate(types)]
        callee = ir.Function(
            module, context.call_conv.get_function_type(result_type, types), compiled.fndesc.mangled_name
        )
        state = self._call("PyEval_SaveThread", _OBJECT) if kernel.releases_gil else None
        status, result = context.call_conv.call_function(builder, callee, result_type, types, arguments)
        if state is not None:
            self._call("PyEval_RestoreThread", ir.VoidType(), state)
        with builder.if_then(status.is_error, likely=False):
            self._call("PyErr_BadArgument", _INT)
            builder.ret(_OBJECT(None))
        builder.ret(self._box(result, result_type))

    def _call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self._builder.call(cgutils.get_or_insert_function(self._builder.module, kind, name), arguments)

    def _at(self, pointer: Any, offset: int, kind: Any) -> Any:
        builder = self._builder
        return builder.load(builder.bitcast(builder.gep(pointer, [_LONG(offset)]), kind.as_pointer()))

    def _unbox(self, given: Any, kind: Any) -> Any:
        context, builder = self._context, self._builder
        if kind == numba.float64:
            return self._call("PyFloat_AsDouble", _DOUBLE, given)
        if kind == numba.int64:
            return self._call("PyLong_AsLongLong", _LONG, given)
        if kind == numba.boolean:
            return builder.icmp_signed(">", self._call("PyObject_IsTrue", _INT, given), _INT(0))
        if isinstance(kind, numba.types.BaseTuple):
            items = [self._unbox(self._at(given, _ITEMS + 8 * k, _OBJECT), each) for k, each in enumerate(kind)]
            return context.make_tuple(builder, kind, items)
        array, size = context.make_array(kind)(context, builder), _LONG(kind.dtype.bitwidth // 8)
        shape = [self._at(self._at(given, _SHAPE, _OBJECT), 8 * k, _LONG) for k in range(kind.ndim)]
        strides = [size] if kind.ndim == 1 else [builder.mul(shape[1], size), size]
        data = self._at(given, _DATA, array.data.type)
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None)
        return array._getvalue()

    def _box(self, value: Any, kind: Any) -> Any:
        builder = self._builder
        if isinstance(kind, numba.types.BaseTuple):
            result = self._call("PyTuple_New", _OBJECT, _LONG(len(kind)))
            for k, each in enumerate(kind):
                self._call("PyTuple_SetItem", _INT, result, _LONG(k), self._box(builder.extract_value(value, k), each))
            return result
        if kind == numba.float64:
            return self._call("PyFloat_FromDouble", _OBJECT, value)
        if isinstance(kind, numba.types.Integer):
            return self._call("PyLong_FromLongLong", _OBJECT, self._context.cast(builder, value, kind, numba.int64))
        if isinstance(kind, numba.types.Boolean):
            return self._call("PyBool_FromLong", _OBJECT, builder.zext(value, _LONG))
        assert kind == numba.none, f"a kernel cannot return {kind}"
        none = builder.module.globals.get("_Py_NoneStruct") or ir.GlobalVariable(
            builder.module, _BYTE, "_Py_NoneStruct"
        )
        self._call("Py_IncRef", ir.VoidType(), none)
        return none


def object_code(kernels: list[Kernel], machine: Any) -> bytes:
    """Machine code that needs only Python and the C library, with a function for each kernel's symbol."""
    entry_points, bodies = ir.Module(), []
    for kernel in kernels:
        dispatcher, _ = _compile(kernel, no_cpython_wrapper=True)
        _EntryPoint(entry_points, kernel, dispatcher.overloads[dispatcher.signatures[0]])
        bodies.append(llvm.parse_assembly(dispatcher.inspect_llvm(dispatcher.signatures[0])))
    entry_points.triple, entry_points.data_layout = bodies[0].triple, bodies[0].data_layout
    whole = llvm.parse_assembly(str(entry_points))
    for body in bodies:
        whole.link_in(body)
    # Numba numbers its symbols anew in each process, so those of two objects could clash.
    symbols = {kernel.symbol for kernel in kernels}
    for each in (*whole.functions, *whole.global_variables):
        if not each.is_declaration and each.name not in symbols and not each.name.startswith("llvm."):
            each.linkage = "internal"
    foreign = [
        each.name for each in whole.functions if each.is_declaration and each.name.startswith(("numba_", "NRT_"))
    ]
    assert not foreign, f"kernels must not need Numba's own library, but call {foreign}"
    return bytes(machine.emit_object(whole))

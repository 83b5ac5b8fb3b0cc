"""Loading object code into this process, as functions that Python can call."""

import ctypes
import functools
import platform
import sys
from collections.abc import Callable
from typing import Any

import llvmlite
import llvmlite.binding as llvm

IS_SUPPORTED = sys.platform == "linux" and platform.machine() == "x86_64" and sys.maxsize > 2**32
_METH_FASTCALL = 0x80


class _MethodDefinition(ctypes.Structure):
    _fields_ = [("name", ctypes.c_char_p), ("call", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p)]


@functools.cache
def platform_name() -> str:
    """All that compiled code depends on, besides its source."""
    features = llvm.get_host_cpu_features().flatten() if IS_SUPPORTED else ""
    return f"{sys.implementation.cache_tag}{getattr(sys, 'abiflags', '')} {llvmlite.__version__} {features}"


def target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=3, reloc="static", codemodel="jitdefault", jit=True)


_alive: list[Any] = []  # what owns the code, and the definitions that Python's functions point to


def link(code: bytes, symbols: list[str]) -> list[Callable[..., Any]]:
    if not _alive:
        _alive.append(llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine()))
    engine = _alive[0]
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    prototype = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
    new_function = prototype(("PyCFunction_NewEx", ctypes.pythonapi))
    definitions = [
        _MethodDefinition(name.encode(), engine.get_function_address(name), _METH_FASTCALL) for name in symbols
    ]
    _alive.extend((code, definitions))
    return [new_function(ctypes.addressof(each), None, None) for each in definitions]

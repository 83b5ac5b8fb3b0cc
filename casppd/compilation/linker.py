"""Loading object code into this process, as functions that Python can call."""

import ctypes
import functools
import os
import re
import sys
from collections.abc import Callable
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from casppd.compilation.symbols import addresses

_METH_FASTCALL = 0x80
_MAKER = re.compile(rb"maker:([\w.]+):(\w+):")
# As Numba has them for the same linker.
_RELOCATIONS = {"x86_64": "static", "powerpc64le": "pic"}


class _MethodDefinition(ctypes.Structure):
    _fields_ = [("name", ctypes.c_char_p), ("call", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p)]


_new_function = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)(
    ("PyCFunction_NewEx", ctypes.pythonapi)
)


def _host_features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot ask every system
        return ""


@functools.cache
def _processor() -> tuple[str, str]:
    """Its name and its features. An image for several machines names the oldest of them, as it would for Numba."""
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        features = "" if name else _host_features()
    return name or llvm.get_host_cpu_name(), features


def platform_name() -> str:
    """All that compiled code depends on, besides its source and the packages that write it."""
    python = f"{sys.implementation.cache_tag}{getattr(sys, 'abiflags', '')}"
    return " ".join((python, llvmlite.__version__, llvm.get_process_triple(), *_processor()))


def machine_for(triple: str, processor: str, features: str) -> Any:
    relocation = _RELOCATIONS.get(triple.partition("-")[0], "default")
    return llvm.Target.from_triple(triple).create_target_machine(
        processor, features, 3, relocation, "jitdefault", jit=True
    )


def target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return machine_for(llvm.get_process_triple(), *_processor())


@functools.cache
def _engine() -> Any:
    for name, address in addresses(llvm.get_process_triple()).items():
        llvm.add_symbol(name, address)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())


_alive: list[Any] = []  # the code, and all that it or Python's functions point to


def maker_symbol(kind: type) -> str:
    """Of the Python object that makes this enum from an integer, or this named tuple from a tuple."""
    return f"maker:{kind.__module__}:{kind.__name__}:"


def link(codes: list[bytes]) -> None:
    _alive.append(codes)
    for module, name in {found for code in codes for found in _MAKER.findall(code)}:
        kind = getattr(sys.modules[module.decode()], name.decode())
        is_tuple = issubclass(kind, tuple)
        _alive.append(functools.partial(tuple.__new__, kind) if is_tuple else {int(each): each for each in kind}.get)
        llvm.add_symbol(maker_symbol(kind), id(_alive[-1]))
    for code in codes:
        _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
    _engine().finalize_object()


def function(symbol: str) -> Callable[..., Any]:
    _alive.append(_MethodDefinition(symbol.encode(), _engine().get_function_address(symbol), _METH_FASTCALL))
    return _new_function(ctypes.addressof(_alive[-1]), None, None)  # type: ignore[no-any-return]

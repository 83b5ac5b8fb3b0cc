"""The symbols that machine code may need from outside. Each is given its address, so that LLVM need not search."""

import ctypes

# fmt: off
PYTHON = (
    "PyBool_FromLong", "PyErr_BadArgument", "PyErr_CheckSignals", "PyErr_Fetch", "PyErr_NormalizeException",
    "PyErr_Occurred", "PyErr_SetString", "PyEval_RestoreThread", "PyEval_SaveThread", "PyExc_IndexError",
    "PyFloat_AsDouble", "PyFloat_FromDouble", "PyGILState_Ensure", "PyGILState_Release", "PyLong_AsLongLong",
    "PyLong_FromLongLong", "PyObject_IsTrue", "PyObject_VectorcallDict", "PyObject_VectorcallMethod", "PyTuple_New",
    "PyTuple_SetItem", "PyUnicode_InternFromString", "Py_DecRef", "Py_IncRef", "_Py_NoneStruct",
)
C_LIBRARY = (
    "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "ceil", "cos", "cosh", "erf", "erfc", "exp", "exp2",
    "expm1", "floor", "fmod", "ldexp", "log", "log1p", "memcpy", "memmove", "memset", "pow", "remainder", "sin", "sinh",
    "sqrt", "tan", "tanh", "trunc", "hypot",
)
# fmt: on
# What LLVM or Numba calls on one system only, by a word of its triple.
BY_SYSTEM = {
    "linux": ("sincos",),
    "apple": ("__sincos_stret", "bzero", "memset_pattern16"),
    "windows": ("_hypot", "__chkstk"),
}
OUR_PREFIXES = ("casppd.", "maker:")  # other kernels, and the objects that the linker names


def _from_system(triple: str) -> tuple[str, ...]:
    return C_LIBRARY + next((names for word, names in BY_SYSTEM.items() if word in triple), ())


def is_provided(name: str, triple: str) -> bool:
    return name.startswith(OUR_PREFIXES) or name in PYTHON or name in _from_system(triple)


def addresses(triple: str) -> dict[str, int]:
    """Raises if one is missing, where LLVM would end the process."""
    libraries = [ctypes.pythonapi, *map(ctypes.CDLL, ("ucrtbase", "ntdll") if "windows" in triple else (None,))]
    found = {}
    for name in (*PYTHON, *_from_system(triple)):
        symbol = next((getattr(library, name) for library in libraries if hasattr(library, name)), None)
        if symbol is None:
            raise OSError(f"this process has no symbol {name}")
        found[name] = int(ctypes.cast(symbol, ctypes.c_void_p).value or 0)
    return found

"""Classes whose attributes compiled code can read and write, and whose methods may be kernels."""

import ctypes
import inspect
from typing import Any, TypeVar

from casppd.compilation.declarations import CHECKS_TYPES, Kernel, type_check

Class = TypeVar("Class", bound=type)

# Unlike a function, a partial is not bound to the instance on which it is found.
_as_method = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(("PyInstanceMethod_New", ctypes.pythonapi))


def _checking_setter(fields: dict[str, Any], base: Any) -> Any:
    checks = {name: type_check(annotation) for name, annotation in fields.items()}

    def set_attribute(self: Any, name: str, value: Any) -> None:
        if name in checks and not checks[name](value):
            raise TypeError(f"{type(self).__name__}.{name} has the wrong type: {value!r}")
        base.__setattr__(self, name, value)

    return set_attribute


def record(declared: Class) -> Class:
    """Give a slot to each attribute that is annotated in the class and has no value there.

    Compiled code finds it at that fixed place. For Python the class is as any other, but cannot use super().
    """
    members = {name: value for name, value in vars(declared).items() if name not in ("__dict__", "__weakref__")}
    fields = {name: kind for name, kind in inspect.get_annotations(declared).items() if name not in members}
    kernels = {name: value for name, value in members.items() if isinstance(value, Kernel)}
    base = declared.__bases__[0]
    members |= {name: _as_method(each) for name, each in kernels.items()}
    members |= {"__slots__": (*fields, *["__dict__"] * (not base.__dictoffset__)), "__kernels__": kernels}
    if CHECKS_TYPES:
        members["__setattr__"] = _checking_setter(fields, base)
    made = type(declared)(declared.__name__, declared.__bases__, members)  # type: ignore[call-overload,misc]
    for each in kernels.values():
        each.owner = made
    return made  # type: ignore[no-any-return]


def slot_offset(owner: type, name: str) -> int:
    """In bytes from the start of an instance; found by looking, since Python does not tell."""
    probe: Any = type("Probe", (owner,), {})
    probe.__abstractmethods__ = frozenset()
    instance, marker = object.__new__(probe), object()
    object.__setattr__(instance, name, marker)
    size = ctypes.sizeof(ctypes.c_void_p)
    return size * list((ctypes.c_void_p * (owner.__basicsize__ // size)).from_address(id(instance))).index(id(marker))

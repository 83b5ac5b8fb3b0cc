"""What is to be compiled, noted without importing Numba, which takes longer than most solves."""

import enum
import functools
import inspect
import os
import types
from collections.abc import Callable
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

LANES = 8  # doubles in a SIMD value
PAUSE_INTERVAL = 0.005  # seconds after which compiled code lets Python run; the interpreter switches threads as often
MODES = ("compiled", "checked", "python")
MODE = os.environ.get("CASPPD_KERNELS") or MODES[0]
if MODE not in MODES:
    raise ValueError(f"CASPPD_KERNELS must be {' or '.join(MODES)}, not {MODE!r}")
CHECKS_TYPES = MODE == "checked" or bool(os.environ.get("CASPPD_CHECK_TYPES"))


class Lanes:
    """The annotation of a SIMD value, which only subroutines can take and return."""


class _StandIn(functools.partial):  # type: ignore[type-arg]
    """For a function. A partial can be pointed at its code later, and adds no frame to a call."""

    def point_at(self, target: Callable[..., Any]) -> None:
        self.__setstate__((target, (), {}, vars(self)))  # type: ignore[attr-defined]


class Kernel(_StandIn):
    function: Callable[..., Any]
    is_for_python: bool
    releases_gil: bool
    owner: type | None = None  # the record whose method it is

    @property
    def symbol(self) -> str:
        return f"{self.function.__module__}.{self.function.__qualname__}"

    @property
    def annotations(self) -> list[Any]:
        """Of the arguments, and then of the result."""
        return [*filter(None, [self.owner]), *annotations_of(self.function).values()]


class Intrinsic(_StandIn):
    name: str  # of an operation in intrinsics.py and plain_intrinsics.py


INTRINSICS: list[Intrinsic] = []


def _not_for_python(*arguments: Any) -> None:
    raise TypeError("only kernels can call an intrinsic")


def intrinsic(name: str) -> Any:
    INTRINSICS.append(declared := Intrinsic(_not_for_python))
    declared.name = name
    return declared


def annotations_of(owner: Any) -> dict[str, Any]:
    return get_type_hints(owner, include_extras=True)


def array_type(annotation: Any) -> tuple[Any, int] | None:
    """The element type and the dimensions, if it is one of the aliases of arrays.py."""
    return annotation.__metadata__ if get_origin(annotation) is Annotated else None


def optional_type(annotation: Any) -> Any:
    """The X of X | None."""
    return get_args(annotation)[0] if get_origin(annotation) in (Union, types.UnionType) else None


def is_named_tuple(annotation: Any) -> bool:
    return isinstance(annotation, type) and hasattr(annotation, "_fields")


def is_enum(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, enum.IntEnum)


def is_shared(annotation: Any) -> bool:
    """Whether compiled code works on the Python object itself: a record, or a named tuple with arrays."""
    if is_named_tuple(annotation):
        return any(map(array_type, inspect.get_annotations(annotation).values()))
    return hasattr(annotation, "__kernels__")


def type_check(annotation: Any) -> Callable[[Any], bool]:
    if annotation in (float, int, bool):
        kinds = {float: (float, int), int: (int, np.integer), bool: (bool, np.bool_)}[annotation]
        return lambda value: isinstance(value, kinds)
    if array := array_type(annotation):
        return lambda value: (
            isinstance(value, np.ndarray)
            and (value.dtype, value.ndim) == array
            and value.flags.c_contiguous
            and value.flags.aligned
        )
    if inner := optional_type(annotation):
        check = type_check(inner)
        return lambda value: value is None or check(value)
    checks = list(map(type_check, annotations_of(annotation).values())) if is_named_tuple(annotation) else []
    if not checks and not is_shared(annotation) and not is_enum(annotation):
        return lambda value: True  # only Python reads it
    return lambda value: (
        isinstance(value, annotation) and all(check(value[place]) for place, check in enumerate(checks))
    )

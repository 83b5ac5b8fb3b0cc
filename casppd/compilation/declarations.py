"""What is to be compiled, noted without importing Numba, which takes longer than most solves."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar, cast, get_origin, get_type_hints

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

LANES = 4  # doubles in a SIMD value


class Kernel(NamedTuple):
    function: Callable[..., Any]
    releases_gil: bool

    @property
    def symbol(self) -> str:
        return f"{self.function.__module__}.{self.function.__name__}"

    @property
    def annotations(self) -> list[Any]:
        hints = get_type_hints(self.function, include_extras=True)
        return [hint for name, hint in hints.items() if name != "return"]


class Part:
    """Stands for something that only kernels call, until they are compiled."""

    def __init__(self, source: Callable[..., Any] | str, is_inlined: bool = True) -> None:
        self.source, self.is_inlined = source, is_inlined


def subroutine(function: Function) -> Function:
    """A part of a kernel, which is copied into its callers."""
    return cast(Function, Part(function))


def routine(function: Function) -> Function:
    """A part of a kernel that is too large to be copied."""
    return cast(Function, Part(function, is_inlined=False))


def intrinsic(name: str) -> Any:
    """The operation of this name in intrinsics.py."""
    return Part(name)


def array_type(annotation: Any) -> tuple[Any, int] | None:
    """The element type and the dimensions, if it is one of the aliases of arrays.py."""
    return annotation.__metadata__ if get_origin(annotation) is Annotated else None


def field_types(annotation: Any) -> list[Any]:
    return list(get_type_hints(annotation, include_extras=True).values())


def type_check(annotation: Any) -> Callable[[Any], bool]:
    if annotation in (float, int, bool):
        kinds = {float: (float, int), int: (int, np.integer), bool: (bool, np.bool_)}[annotation]
        return lambda value: isinstance(value, kinds)
    if array := array_type(annotation):
        return lambda value: (
            isinstance(value, np.ndarray) and (value.dtype, value.ndim) == array and value.flags.c_contiguous
        )
    checks = list(map(type_check, field_types(annotation)))
    return lambda value: (
        isinstance(value, annotation) and all(check(part) for check, part in zip(checks, value, strict=True))
    )

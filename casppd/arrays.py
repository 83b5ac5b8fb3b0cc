"""Array types and small helpers shared by every layer."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from casppd.compilation import kernel, subroutine

# The element type and the number of dimensions are what kernels are compiled for.
Floats = Annotated[NDArray[np.float64], np.float64, 1]
Integers = Annotated[NDArray[np.int64], np.int64, 1]
Flags = Annotated[NDArray[np.uint8], np.uint8, 1]
Indices = Annotated[NDArray[np.uint32], np.uint32, 1]
FloatTable = Annotated[NDArray[np.float64], np.float64, 2]
IndexTable = Annotated[NDArray[np.uint32], np.uint32, 2]
IntegerTable = Annotated[NDArray[np.int64], np.int64, 2]

EPSILON = float(np.finfo(float).eps)
NOISE = EPSILON**0.5  # of a size, below which a computed value may be mere noise
FIRST_ROOM = 64  # rows of a table that doubles when it is full


def as_indices(values: Any) -> Indices:
    return np.ascontiguousarray(values, dtype=np.uint32)


def filled(size: int, value: float) -> Floats:
    """In a third of the time of numpy.full, which counts on small problems."""
    values = np.empty(size)
    values.fill(value)
    return values


class Scratch:
    """Hands out arrays. After `hand_over`, the next user gets the same memory as far as it lasts."""

    def __init__(self) -> None:
        self._taken: list[Floats] = []
        self._free: list[Floats] | None = None

    def take(self, size: int) -> Floats:
        if self._free is None:
            self._taken.append(np.empty(size))
            return self._taken[-1]
        for k, free in enumerate(self._free):
            if len(free) >= size:
                self._free[k] = free[size:]
                return free[:size]
        return np.empty(size)

    def hand_over(self) -> None:
        self._free = sorted(self._taken, key=len)


@subroutine
def copy(source: Floats, out: Floats) -> None:
    for k in range(len(source)):
        out[k] = source[k]


@subroutine
def fill(out: Floats, value: float) -> None:
    for k in range(len(out)):
        out[k] = value


@kernel
def largest(values: Floats) -> float:
    """The maximum norm; zero for an empty array, and NaN if an entry is."""
    peak, has_nan = 0.0, False
    for value in values:
        peak, has_nan = max(peak, abs(value)), has_nan | (value != value)
    return np.nan if has_nan else peak

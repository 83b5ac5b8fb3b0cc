"""Array types and small helpers shared by every layer."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

# The element type and the number of dimensions are what kernels are compiled for.
Floats = Annotated[NDArray[np.float64], np.float64, 1]
Integers = Annotated[NDArray[np.int64], np.int64, 1]
Flags = Annotated[NDArray[np.uint8], np.uint8, 1]
# Unsigned, so that compiled loops need no test for Python's negative indices.
Indices = Annotated[NDArray[np.uint32], np.uint32, 1]
FloatTable = Annotated[NDArray[np.float64], np.float64, 2]
IntegerTable = Annotated[NDArray[np.int64], np.int64, 2]

EPSILON = float(np.finfo(float).eps)


def as_indices(values: Any) -> Indices:
    return np.ascontiguousarray(values, dtype=np.uint32)


def largest(values: Floats) -> float:
    """The maximum norm; zero for an empty array."""
    return float(np.abs(values).max()) if values.size else 0.0

"""Array types and small helpers shared by every layer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
# Unsigned, so that compiled loops need no test for Python's negative indices.
Indices = NDArray[np.uint32]

EPSILON = float(np.finfo(float).eps)


def as_indices(values: Any) -> Indices:
    return np.ascontiguousarray(values, dtype=np.uint32)


def largest(values: Floats) -> float:
    """The maximum norm; zero for an empty array."""
    return float(np.abs(values).max()) if values.size else 0.0

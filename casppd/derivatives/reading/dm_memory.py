"""Copying the numbers of a casadi.DM in one piece, where its wrapper would convert them one by one.

A DM is a sparsity followed by a std::vector. That layout is CasADi's own affair, so it is checked on a probe, and
at each use. Where it does not hold, the copy is refused.
"""

import functools
from collections.abc import Iterable

import casadi as ca
import numpy as np

from casppd.arrays import Floats, copy
from casppd.compilation import intrinsic, kernel
from casppd.derivatives.reading.probing import vector_offset

_WORDS = 5  # of a DM: padding, a pointer to the sparsity, and the vector's three
_PROBE = (3.0, -1.0, 4.0)

_array_between = intrinsic("array_between")


@functools.cache
def _vector_offset() -> int | None:
    """Of the pointers to the first number and beyond the last."""
    probe, content = ca.DM(_PROBE), np.array(_PROBE).tobytes()
    return vector_offset(int(probe.this), _WORDS, len(content), content)


@kernel
def _copy(vector_address: int, values: Floats, is_writing: bool) -> bool:
    stored = _array_between(vector_address)
    if len(stored) != len(values):
        return False
    source, target = (values, stored) if is_writing else (stored, values)
    copy(source, target)
    return True


def to_matrices(vectors: Iterable[Floats], likes: Iterable[ca.DM]) -> list[ca.DM]:
    """New ones, of the shapes of these dense ones."""
    matrices, offset = [], _vector_offset()
    for values, like in zip(vectors, likes, strict=True):
        matrix = ca.densify(like)  # the quickest way to a copy
        is_copied = offset is not None and _copy(int(matrix.this) + offset, values, True)
        matrices.append(matrix if is_copied else ca.DM(like.sparsity(), values))
    return matrices


def nonzeros_of(matrix: ca.DM, size: int) -> Floats | None:
    """Its non-zeros, if it has `size` of them and they can be copied."""
    values, offset = np.empty(size), _vector_offset()
    return values if offset is not None and _copy(int(matrix.this) + offset, values, False) else None


def from_matrix(matrix: ca.DM, size: int) -> Floats:
    """All its `size` elements, by columns."""
    values = nonzeros_of(matrix, size)
    return np.fromiter(matrix.elements(), float, size) if values is None else values

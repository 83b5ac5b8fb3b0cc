"""The sparsity of derivatives that come as matrices. It is learnt from their non-zeros, and may have to grow."""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator

from casppd.arrays import Floats
from casppd.callbacks.functions import WrongShape, as_numbers, triplets
from casppd.linalg.grouping import Triplets

SMALL_MATRIX = 2500  # entries, up to which one that comes dense is taken as dense


class StructureGrew(Exception):
    """A matrix had a non-zero outside its structure, which now includes it. The solver needs a new analysis."""


class Structure:
    """Of the matrix that one callback returns. Of a symmetric one, only the lower triangle counts."""

    def __init__(self, callback: str, shape: tuple[int, int], is_symmetric: bool) -> None:
        self._callback, self._shape, self._is_symmetric = callback, shape, is_symmetric
        self._places = np.zeros(0, np.int64)  # row by row

    def triplets(self, first_row: int) -> Triplets:
        rows, columns = np.divmod(self._places, self._shape[1])
        return triplets(first_row + rows, columns)

    def _kept(self, places: Any) -> Any:
        rows, columns = np.divmod(places, self._shape[1])
        return rows >= columns if self._is_symmetric else np.ones(len(places), bool)

    def _entries(self, matrix: Any) -> tuple[Any, Floats]:
        """The places and the values. Those that a sparse matrix stores count even if they are zero."""
        rows, columns = self._shape
        if isinstance(matrix, LinearOperator):
            matrix = matrix @ np.eye(matrix.shape[1])
        is_sparse = sparse.issparse(matrix)
        values = matrix if is_sparse else as_numbers(matrix, self._callback, rows * columns)
        shape = matrix.shape if is_sparse else np.shape(matrix)
        is_vector = min(self._shape) == 1 and np.prod(shape) == rows * columns
        if shape != self._shape and not is_vector and (is_sparse or len(shape) > 1):
            raise WrongShape(self._callback, f"the shape {shape}", f"a matrix of shape {self._shape}")
        if is_sparse:
            entries = matrix.reshape(self._shape).tocoo()
            places, values = entries.row.astype(np.int64) * columns + entries.col, entries.data
        else:
            places = np.arange(len(values)) if len(values) <= SMALL_MATRIX else np.flatnonzero(values)
            values = values[places]
        is_kept = self._kept(places)
        return places[is_kept], values[is_kept]

    def learn(self, matrix: Any) -> None:
        self._places = np.union1d(self._places, self._entries(matrix)[0])

    def values(self, matrix: Any) -> Floats:
        """In the order of the structure."""
        places, values = self._entries(matrix)
        if np.array_equal(places, self._places):
            return values
        slots = self._places.searchsorted(places)
        is_inside = np.append(self._places, -1)[slots] == places
        if values[~is_inside].any():
            self._places = np.union1d(self._places, places)
            raise StructureGrew
        return np.bincount(slots[is_inside], values[is_inside], len(self._places)).astype(float)

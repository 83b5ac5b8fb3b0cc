"""The KKT matrix as triplets, and its products with vectors."""

from typing import NamedTuple

from casppd.arrays import Floats, Indices
from casppd.compilation import kernel


class Matrix(NamedTuple):
    """Triplets of H, J and the border, numbered as in the whole system, and what is added to the diagonal."""

    row: Indices
    column: Indices
    value: Floats
    diagonal: Floats  # a, -b, and the border's signs
    on_diagonal: Indices  # the triplets with row == column
    singleton: Indices  # the triplets of the singleton columns
    row_start: Indices  # of each row of J, without the singletons
    jacobian_start: int
    jacobian_end: int


@kernel
def subtract_product(matrix: Matrix, n: int, x: Floats, out: Floats) -> None:
    """out -= [H J'; J 0] x, without the added diagonal."""
    row, column, value, start = matrix.row, matrix.column, matrix.value, matrix.row_start
    for i in range(len(start) - 1):
        total, own = 0.0, x[n + i]
        for entry in range(start[i], start[i + 1]):
            total += value[entry] * x[column[entry]]
            out[column[entry]] -= value[entry] * own
        out[n + i] -= total
    for first, last in ((0, start[0]), (start[len(start) - 1], len(value))):
        for entry in range(first, last):
            i, j = row[entry], column[entry]
            out[i] -= value[entry] * x[j]
            if i != j:
                out[j] -= value[entry] * x[i]


@kernel
def add_transposed(matrix: Matrix, n: int, y: Floats, out: Floats) -> None:
    """out += J'y"""
    row, column, value = matrix.row, matrix.column, matrix.value
    for entry in range(matrix.jacobian_start, matrix.jacobian_end):
        out[column[entry]] += value[entry] * y[row[entry] - n]


@kernel
def multiply_jacobian(matrix: Matrix, n: int, x: Floats, out: Floats) -> None:
    """out = J x"""
    row, column, value, start = matrix.row, matrix.column, matrix.value, matrix.row_start
    for i in range(len(out)):
        total = 0.0
        for entry in range(start[i], start[i + 1]):
            total += value[entry] * x[column[entry]]
        out[i] = total
    for entry in matrix.singleton:
        out[row[entry] - n] += value[entry] * x[column[entry]]

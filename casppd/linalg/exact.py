"""Sums of products in double-double arithmetic, which has about 32 digits (Dekker 1971; Ogita, Rump and Oishi 2005).

A sum is held as a high and a low part, and is rounded only at its end.
"""

import numpy as np

from casppd.arrays import Floats
from casppd.compilation import kernel, subroutine
from casppd.linalg.matrix import Matrix

SPLITTER = 2.0**27 + 1.0


@subroutine
def _split(value: float) -> tuple[float, float]:
    """Into two parts of 26 bits, whose products are exact."""
    stretched = SPLITTER * value
    high = stretched - (stretched - value)
    return high, value - high


@subroutine
def _add_product(high: Floats, low: Floats, i: int, left: float, right: float) -> None:
    product = left * right
    left_high, left_low = _split(left)
    right_high, right_low = _split(right)
    product_error = left_high * right_high - product + left_high * right_low + left_low * right_high
    product_error += left_low * right_low
    total = high[i] + product
    added = total - high[i]
    sum_error = (high[i] - (total - added)) + (product - added)
    high[i] = total
    low[i] += sum_error + product_error


@kernel
def exact_residual(matrix: Matrix, right: Floats, x: Floats, out: Floats, low: Floats) -> None:
    """out = right - K x. `low` is work space."""
    for i in range(len(x)):
        out[i] = right[i]
        low[i] = 0.0
        _add_product(out, low, i, -matrix.diagonal[i], x[i])
    for entry in range(len(matrix.value)):
        i, j = matrix.row[entry], matrix.column[entry]
        _add_product(out, low, i, -matrix.value[entry], x[j])
        if i != j:
            _add_product(out, low, j, -matrix.value[entry], x[i])
    for i in range(len(x)):
        out[i] += low[i]


@kernel
def _add_transposed(matrix: Matrix, n: int, y: Floats, high: Floats, low: Floats) -> None:
    for entry in range(matrix.jacobian_start, matrix.jacobian_end):
        _add_product(high, low, matrix.column[entry], matrix.value[entry], y[matrix.row[entry] - n])


def exact_transposed(matrix: Matrix, n: int, y: Floats) -> Floats:
    """J'y"""
    high, low = np.zeros((2, n))
    _add_transposed(matrix, n, y, high, low)
    return high + low

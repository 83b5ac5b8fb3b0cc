"""The operations of intrinsics.py in NumPy, for kernels that run as plain Python."""

import ctypes
import math
from typing import Any

import numpy as np

from casppd.compilation.declarations import LANES

_BITS = 1 << np.arange(LANES)
_WORD_BITS, _DOUBLE_BYTES = 64, 8
_ROUNDER = 1.5 * 2.0**52

add, subtract, multiply, divide, square_root = np.add, np.subtract, np.multiply, np.divide, np.sqrt


def load(array: Any, start: int) -> Any:
    return array[start : start + LANES].copy()


def store(array: Any, start: int, value: Any) -> None:
    array[start : start + LANES] = value


def broadcast(scalar: float) -> Any:
    return np.array([scalar] * LANES, float)


def subtract_product(total: Any, left: Any, right: Any) -> Any:
    return total - left * right


def zero_unless(condition: Any, value: Any) -> Any:
    return np.where(condition == 0.0, 0.0, value)


def larger_magnitude(peak: Any, value: Any) -> Any:
    return np.fmax(peak, np.abs(value))


def largest_lane(value: Any) -> float:
    return float(max(value.tolist()))


def sum_of_lanes(value: Any) -> float:
    return float(sum(value.tolist()))


def lane(value: Any, place: int) -> float:
    return float(value[place])


def nonzero_bits(value: Any) -> int:
    return int(_BITS @ (value != 0.0))


def bits_not_below(value: Any, limit: float) -> int:
    return int(_BITS @ ~(np.abs(value) < limit))


def lowest_bit(bits: int) -> int:
    return int(bits & -bits).bit_length() - 1 if bits else _WORD_BITS


def count_bits(bits: int) -> int:
    return (int(bits) % 2**_WORD_BITS).bit_count()


def without_mantissa(value: float) -> float:
    return math.ldexp(0.5, math.frexp(value)[1]) if math.isfinite(value) else math.inf


def power_of_two(rounded: Any) -> Any:
    return np.exp2(rounded - _ROUNDER)


def nearest_exponent(value: Any) -> Any:
    fraction, exponent = np.frexp(value)
    return (exponent - (fraction < math.sqrt(0.5))).astype(float)


def array_between(address: int) -> Any:
    first, end = (ctypes.c_size_t * 2).from_address(address)
    return np.ctypeslib.as_array((ctypes.c_double * ((end - first) // _DOUBLE_BYTES)).from_address(first))


def subtract_by_dgemm(address: int, shape: Any, a: Any, in_a: Any, b: Any, in_b: Any, c: Any, in_c: Any) -> None:
    def matrix(array: Any, place: Any, rows: int, columns: int) -> Any:
        start, stride = place
        return np.ndarray((rows, columns), float, array, _DOUBLE_BYTES * start, (_DOUBLE_BYTES, _DOUBLE_BYTES * stride))

    m, n, k = shape
    if m and n and k:
        matrix(c, in_c, m, n)[:] -= matrix(a, in_a, m, k) @ matrix(b, in_b, n, k).T


def try_to_run(task: Any) -> None:
    try:
        task.run()
    except BaseException as error:
        task.fail(error)


def let_python_run() -> None:
    """It is running already."""


def remainder(x: float, y: float) -> float:
    return math.remainder(x, y) if y and math.isfinite(x) else math.nan

"""Explicit SIMD for kernels: a value of eight doubles, with load, store and arithmetic.

The columns of a frontal matrix are too short for automatic vectorisation to pay for its run-time
checks. LLVM maps these operations to whatever vector unit the processor has. Nothing is bounds-checked.
"""

import numpy as np

from casppd.arrays import Floats
from casppd.compilation import LANES, intrinsic, subroutine

WIDTH = LANES
_CACHE_LINE = 64

load, store, broadcast = map(intrinsic, ("load", "store", "broadcast"))
add, subtract, multiply, divide = map(intrinsic, ("add", "subtract", "multiply", "divide"))
subtract_product, square_root, zero_unless = map(intrinsic, ("subtract_product", "square_root", "zero_unless"))
larger_magnitude, largest_lane, lane = map(intrinsic, ("larger_magnitude", "largest_lane", "lane"))
sum_of_lanes = intrinsic("sum_of_lanes")
nonzero_bits, bits_not_below = map(intrinsic, ("nonzero_bits", "bits_not_below"))
lowest_bit, count_bits = map(intrinsic, ("lowest_bit", "count_bits"))


@subroutine
def padded(count: int) -> int:
    """Rounded up to whole lanes."""
    return (count + WIDTH - 1) & -WIDTH


def ceil_divide(count: int, size: int) -> int:
    return (count + size - 1) // size


def round_up(count: int) -> int:
    """`padded`, for Python."""
    return WIDTH * ceil_divide(count, WIDTH)


def aligned_zeros(count: int) -> Floats:
    spare = np.zeros(count + _CACHE_LINE)
    skip = -spare.__array_interface__["data"][0] % _CACHE_LINE // spare.itemsize
    return spare[skip : skip + count]

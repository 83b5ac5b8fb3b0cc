"""A dense matrix product whose factors are gathered a few rows at a time, so that they stay in the cache."""

from casppd.arrays import Floats
from casppd.compilation import intrinsic, kernel, record, subroutine
from casppd.linalg import blas
from casppd.linalg.lanes import WIDTH, aligned_zeros, broadcast, load, padded, round_up, store, subtract_product

DEPTH = 128  # rows of both factors that are gathered at once
ROWS_AT_ONCE = 4  # of the result, which our own loop holds in registers

_dgemm = intrinsic("subtract_by_dgemm")


@record
class DenseProduct:
    """result[r, c] is minus the sum over k of left[k, r] right[k, c].

    Call `begin`, and then fill up to DEPTH rows of both factors and `subtract` them, as often as needed. The rows of
    `left` are `height` apart, and those of `right` and `result` are `width` apart.
    """

    left: Floats
    right: Floats
    result: Floats
    height: int
    width: int
    _dgemm: int  # its address, or zero

    def __init__(self, most_rows: int, most_columns: int, operations: float) -> None:
        """Whether the BLAS is loaded depends on the `operations` of all the products of one evaluation."""
        height, width = round_up(most_rows), round_up(most_columns)
        self.left = aligned_zeros(DEPTH * height)
        self.right = aligned_zeros(DEPTH * width)
        self.result = aligned_zeros(height * width)
        self._dgemm = blas.dgemm_address() if operations >= blas.LEAST_OPERATIONS else 0

    @kernel
    def begin(self, rows: int, columns: int) -> None:
        self.height = padded(rows)
        self.width = padded(columns)
        for k in range(self.height * self.width):
            self.result[k] = 0.0

    @kernel
    def subtract(self, depth: int) -> None:
        if self._dgemm:
            self._by_blas_on_one_thread(depth)
        else:
            self._by_lanes(depth)

    def _by_blas_on_one_thread(self, depth: int) -> None:
        with blas.on_one_thread():
            self._by_blas(depth)

    @kernel
    def _by_blas(self, depth: int) -> None:
        """It counts by columns, and so sees each array transposed."""
        height, width = self.height, self.width
        _dgemm(
            self._dgemm, (width, height, depth), self.right, (0, width), self.left, (0, height), self.result, (0, width)
        )

    @subroutine
    def _by_lanes(self, depth: int) -> None:
        left, right, result, height, width = self.left, self.right, self.result, self.height, self.width
        for row in range(0, height, ROWS_AT_ONCE):
            for column in range(0, width, WIDTH):
                at = row * width + column
                a, b = load(result, at), load(result, at + width)
                c, d = load(result, at + 2 * width), load(result, at + 3 * width)
                for k in range(depth):
                    part, first = load(right, k * width + column), k * height + row
                    a = subtract_product(a, part, broadcast(left[first]))
                    b = subtract_product(b, part, broadcast(left[first + 1]))
                    c = subtract_product(c, part, broadcast(left[first + 2]))
                    d = subtract_product(d, part, broadcast(left[first + 3]))
                store(result, at, a)
                store(result, at + width, b)
                store(result, at + 2 * width, c)
                store(result, at + 3 * width, d)

"""Subtracting L D L' of some pivots from the later columns of a large front. Nearly all operations are here."""

from typing import NamedTuple

from casppd.arrays import Floats
from casppd.compilation import intrinsic, record, subroutine, threaded_kernel
from casppd.linalg.crew import Crew
from casppd.linalg.lanes import WIDTH, broadcast, load, store, subtract_product
from casppd.linalg.pivots import Factor, Front

COLUMNS = 4  # that our own loop holds in registers
STRIP = 96  # columns in one call of the BLAS, which also computes their part of the upper triangle
LEAST_FOR_BLAS = 2048  # entries of L D, which repay its packing them
LEAST_SHARED_WORK = 5_000_000  # multiplications, which repay waking a thread

_dgemm = intrinsic("subtract_by_dgemm")


class Update(NamedTuple):
    """The front's columns first_pivot.. hold L D. In the factor, L[row, k] is at origin + k * height + row."""

    stride: int
    size: int
    first_pivot: int
    depth: int
    origin: int
    height: int


@subroutine
def _by_lanes(matrix: Floats, lower: Floats, update: Update, first: int, last: int) -> None:
    stride, height = update.stride, update.height
    for column in range(first, last, COLUMNS):
        for row in range(column & -WIDTH, update.size, WIDTH):
            at, left, right = column * stride + row, update.first_pivot * stride + row, update.origin + column
            a, b = load(matrix, at), load(matrix, at + stride)
            c, d = load(matrix, at + 2 * stride), load(matrix, at + 3 * stride)
            for _ in range(update.depth):
                part = load(matrix, left)
                a = subtract_product(a, part, broadcast(lower[right]))
                b = subtract_product(b, part, broadcast(lower[right + 1]))
                c = subtract_product(c, part, broadcast(lower[right + 2]))
                d = subtract_product(d, part, broadcast(lower[right + 3]))
                left, right = left + stride, right + height
            store(matrix, at, a)
            if column + 1 < last:
                store(matrix, at + stride, b)
            if column + 2 < last:
                store(matrix, at + 2 * stride, c)
            if column + 3 < last:
                store(matrix, at + 3 * stride, d)


@threaded_kernel
def _update_strip(matrix: Floats, lower: Floats, dgemm: int, update: Update, first: int, last: int) -> None:
    stride, rows = update.stride, update.size - first
    if dgemm and rows * update.depth >= LEAST_FOR_BLAS:
        scaled, own = (update.first_pivot * stride + first, stride), (first * stride + first, stride)
        shape = rows, last - first, update.depth
        _dgemm(dgemm, shape, matrix, scaled, lower, (update.origin + first, update.height), matrix, own)
    else:
        _by_lanes(matrix, lower, update, first, last)


@record
class Updater:
    crew: Crew
    dgemm: int  # its address, or zero where loading the BLAS would not pay

    def __init__(self, crew: Crew, dgemm: int) -> None:
        self.crew, self.dgemm = crew, dgemm

    def _share(self, front: Front, factor: Factor, first: int, last: int, update: Update) -> None:
        def do(column: int, worker: int) -> None:
            _update_strip(front.matrix, factor.block_value, self.dgemm, update, column, min(column + STRIP, last))

        self.crew.share(do, range(first, last, STRIP))

    @subroutine
    def apply(self, front: Front, factor: Factor, update: Update, first: int, last: int) -> None:
        """To the columns first..last."""
        work = update.depth * (last - first) * (2 * update.size - first - last) // 2
        if self.crew.threads > 1 and work >= LEAST_SHARED_WORK:
            self._share(front, factor, first, last, update)
        else:
            for column in range(first, last, STRIP):
                _update_strip(front.matrix, factor.block_value, self.dgemm, update, column, min(column + STRIP, last))

"""The update of a large front by a panel of pivots, which threads can share."""

from concurrent.futures import Executor

import numpy as np

from casppd.compilation import record, subroutine, threaded_kernel
from casppd.linalg.lanes import WIDTH, broadcast, load, store, subtract_product
from casppd.linalg.pivots import Factor, Front

COLUMNS = 4  # that the update holds in registers
LEAST_SHARED_WORK = 5_000_000  # multiplications for each thread, which repay waking it


@subroutine
def _pack(
    front: Front, factor: Factor, stride: int, size: int, first: int, depth: int, end: int, position: int
) -> None:
    """L D, and then L, each tile by tile."""
    matrix, packed, scaled = front.matrix, front.packed, stride * depth
    for k in range(depth):
        base = (first + k) * stride
        inverse, coupling, mate = factor.inverse[position + k], factor.coupling[position + k], base + stride
        if k > 0 and factor.coupling[position + k - 1] != 0.0:
            coupling, mate = factor.coupling[position + k - 1], base - stride
        for row in range(end & -WIDTH, stride):
            entry = multiplier = 0.0
            if end <= row < size:
                entry = matrix[base + row]
                multiplier = entry * inverse + matrix[mate + row] * coupling
            slot = (row & -WIDTH) * depth + k * WIDTH + (row & (WIDTH - 1))
            packed[slot], packed[scaled + slot] = entry, multiplier


@threaded_kernel
def _update_columns(front: Front, stride: int, size: int, depth: int, first: int, last: int) -> None:
    matrix, packed = front.matrix, front.packed
    for column in range(first, last, COLUMNS):
        right = (stride + (column & -WIDTH)) * depth + (column & (WIDTH - 1))
        for row in range(column & -WIDTH, size, WIDTH):
            at = column * stride + row
            a, b = load(matrix, at), load(matrix, at + stride)
            c, d = load(matrix, at + 2 * stride), load(matrix, at + 3 * stride)
            for k in range(0, depth * WIDTH, WIDTH):
                left = load(packed, row * depth + k)
                a = subtract_product(a, left, broadcast(packed[right + k]))
                b = subtract_product(b, left, broadcast(packed[right + k + 1]))
                c = subtract_product(c, left, broadcast(packed[right + k + 2]))
                d = subtract_product(d, left, broadcast(packed[right + k + 3]))
            store(matrix, at, a)
            store(matrix, at + stride, b)
            store(matrix, at + 2 * stride, c)
            store(matrix, at + 3 * stride, d)


@record
class Crew:
    """Whoever computes an entry does so in the same way, so the factor is the same bit for bit."""

    _threads: int

    def __init__(self, helpers: Executor | None, threads: int) -> None:
        self._helpers, self._threads = helpers, threads

    def _share(self, front: Front, stride: int, size: int, depth: int, first: int, threads: int) -> None:
        assert self._helpers is not None
        equal_areas = (size - first) * (1.0 - np.sqrt(1.0 - np.arange(threads) / threads))
        ends = [*(first + (equal_areas.astype(int) & -COLUMNS)).tolist(), size]
        shared = front, stride, size, depth
        started = [self._helpers.submit(_update_columns, *shared, *ends[k : k + 2]) for k in range(1, threads)]
        try:
            _update_columns(*shared, *ends[:2])
        finally:
            for each in started:
                each.result()

    @subroutine
    def update(
        self, front: Front, factor: Factor, stride: int, size: int, first: int, done: int, end: int, position: int
    ) -> None:
        """Subtract L D L' of pivots first..done, the first of them at `position`, from the columns from `end`."""
        depth = done - first
        _pack(front, factor, stride, size, first, depth, end, position)
        threads = min(self._threads, depth * (size - end) * (size - end) // (2 * LEAST_SHARED_WORK))
        if threads > 1:
            self._share(front, stride, size, depth, end & -COLUMNS, threads)
        else:
            _update_columns(front, stride, size, depth, end & -COLUMNS, size)


ALONE = Crew(None, 1)

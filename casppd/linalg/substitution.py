"""Solving with L and D: by sparse columns where fronts were small, and by dense blocks where they were large."""

from casppd.arrays import Floats
from casppd.compilation import subroutine, threaded_kernel
from casppd.linalg.lanes import WIDTH, broadcast, load, padded, store, subtract_product, sum_of_lanes
from casppd.linalg.pivots import BLOCKS, END, FIRST, PIVOTS, ROWS, VALUES, Factor


@subroutine
def _columns_forwards(factor: Factor, x: Floats, k: int, last: int) -> None:
    pivot, start, row, value = factor.pivot, factor.start, factor.row, factor.value
    while k < last:
        known, first, end = x[pivot[k]], start[k], start[k + 1]
        if factor.coupling[k] == 0.0:
            for entry in range(first, end):
                x[row[entry]] -= value[entry] * known
        else:
            k += 1
            mate = x[pivot[k]]
            for entry in range(first, end):
                x[row[entry]] -= value[entry] * known + value[entry + end - first] * mate
        k += 1


@subroutine
def _columns_backwards(factor: Factor, x: Floats, lowest: int, end: int) -> None:
    """Each column is read from its end, so that the unknown that has just been found comes last."""
    pivot, start, row, value, inverse = factor.pivot, factor.start, factor.row, factor.value, factor.inverse
    k = end - 1
    while k >= lowest:
        own, first, entry, link = x[pivot[k]], start[k], start[k + 1] - 1, factor.coupling[k - 1] if k else 0.0
        if link == 0.0:
            total, other = inverse[k] * own, 0.0  # two sums, which overlap
            while entry > first:
                other -= value[entry] * x[row[entry]]
                total -= value[entry - 1] * x[row[entry - 1]]
                entry -= 2
            if entry == first:
                other -= value[entry] * x[row[entry]]
            x[pivot[k]] = total + other
        else:
            mate, count = x[pivot[k - 1]], entry + 1 - first
            total, other = inverse[k] * own + link * mate, inverse[k - 1] * mate + link * own
            while entry >= first:
                total, other = total - value[entry] * x[row[entry]], other - value[entry - count] * x[row[entry]]
                entry -= 1
            x[pivot[k]], x[pivot[k - 1]] = total, other
            k -= 1
        k -= 1


@subroutine
def _gather(factor: Factor, block: int, x: Floats, dense: Floats) -> int:
    """Return how many rows the block has."""
    first, count = factor.block[block, ROWS], factor.block[block + 1, ROWS] - factor.block[block, ROWS]
    store(dense, padded(count) - WIDTH, broadcast(0.0))
    for k in range(count):
        dense[k] = x[factor.block_row[first + k]]
    return count


@subroutine
def _scatter(factor: Factor, block: int, count: int, dense: Floats, x: Floats) -> None:
    first = factor.block[block, ROWS]
    for k in range(count):
        x[factor.block_row[first + k]] = dense[k]


@subroutine
def _block_forwards(factor: Factor, block: int, x: Floats, dense: Floats) -> None:
    count, value, at = _gather(factor, block, x, dense), factor.block_value, factor.block[block, VALUES]
    for column in range(factor.block[block, END] - factor.block[block, FIRST]):
        known = broadcast(dense[column])
        for row in range((column + 1) & -WIDTH, count, WIDTH):
            store(dense, row, subtract_product(load(dense, row), load(value, at + row), known))
        at += padded(count)
    _scatter(factor, block, count, dense, x)


@subroutine
def _block_backwards(factor: Factor, block: int, x: Floats, dense: Floats) -> None:
    count, value, first = _gather(factor, block, x, dense), factor.block_value, factor.block[block, FIRST]
    width, height, inverse, carried = factor.block[block, END] - first, padded(count), factor.inverse, 0.0
    for k in range(width):
        own, link = dense[k], factor.coupling[first + k]
        dense[k], carried = inverse[first + k] * own + carried + (link * dense[k + 1] if link else 0.0), link * own
    for column in range(width - 1, -1, -1):
        at, total = factor.block[block, VALUES] + column * height, broadcast(0.0)
        for row in range(height - WIDTH, ((column + 1) & -WIDTH) - 1, -WIDTH):
            total = subtract_product(total, load(value, at + row), load(dense, row))
        dense[column] += sum_of_lanes(total)
    _scatter(factor, block, width, dense, x)


@threaded_kernel
def substitute_forwards(factor: Factor, x: Floats, dense: Floats) -> None:
    """x = L^-1 x. `dense` has room for the rows of a block."""
    done = 0
    for block in range(factor.used[BLOCKS]):
        _columns_forwards(factor, x, done, factor.block[block, FIRST])
        _block_forwards(factor, block, x, dense)
        done = factor.block[block, END]
    _columns_forwards(factor, x, done, factor.used[PIVOTS])


@threaded_kernel
def substitute_backwards(factor: Factor, x: Floats, dense: Floats) -> None:
    """x = (D L')^-1 x, of which only this factor's pivots are written."""
    end = factor.used[PIVOTS]
    for block in range(factor.used[BLOCKS] - 1, -1, -1):
        _columns_backwards(factor, x, factor.block[block, END], end)
        _block_backwards(factor, block, x, dense)
        end = factor.block[block, FIRST]
    _columns_backwards(factor, x, 0, end)

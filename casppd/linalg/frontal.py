"""Dense elimination inside one large front, with threshold pivoting on 1x1 and 2x2 blocks.

The front holds the lower triangle. Vector operations also run over the upper triangle and the padding, which are
never read as results.
"""

from typing import NamedTuple

from casppd.arrays import Floats
from casppd.compilation import kernel, subroutine
from casppd.linalg.lanes import (
    WIDTH,
    broadcast,
    larger_magnitude,
    largest_lane,
    load,
    padded,
    store,
    subtract_product,
)
from casppd.linalg.pivots import (
    BLOCKS,
    END,
    FIRST,
    GOOD_PIVOT,
    LAST_RESORT,
    RELAXATION,
    ROWS,
    VALUES,
    Factor,
    Front,
    invert_pair,
    is_stable_pair,
)
from casppd.linalg.updates import Update, Updater

# Pivots are sought in a panel, which then updates the rest of its block, which then updates the rest of the front.
PANEL, BLOCK = 16, 128
NO_PIVOT = NO_ROOM = -1


class _Block(NamedTuple):
    """L[row, column] is at origin + column * height + row, for both from `first` on."""

    stride: int
    size: int
    first: int
    origin: int
    height: int


@subroutine
def _column_maximum(matrix: Floats, stride: int, size: int, done: int, column: int, skip: int) -> float:
    """The largest off-diagonal entry of a column that is not yet eliminated, leaving out row `skip`."""
    peak = 0.0
    for row in range(done, column):
        if row != skip:
            peak = max(peak, abs(matrix[row * stride + column]))
    row, base = column + 1, column * stride
    if skip <= column:
        peaks = broadcast(peak)
        while row + WIDTH <= size:
            peaks, row = larger_magnitude(peaks, load(matrix, base + row)), row + WIDTH
        peak = largest_lane(peaks)
    for rest in range(row, size):
        if rest != skip:
            peak = max(peak, abs(matrix[base + rest]))
    return peak


@subroutine
def _find_pivot(
    matrix: Floats, stride: int, size: int, done: int, first: int, end: int, threshold: float
) -> tuple[int, int, int]:
    """A stable pivot among columns done..end: k, k for a 1x1 block, or k < l for a 2x2 block; and where it was found.

    The search goes round from `first`, so that columns that have just failed are tried last.
    """
    for place in range(first, first + end - done):
        column = place if place < end else place - (end - done)
        diagonal = matrix[column * stride + column]
        peak = _column_maximum(matrix, stride, size, done, column, column)
        if abs(diagonal) > GOOD_PIVOT * peak and abs(diagonal) > threshold * peak:
            return column, column, column
        partner, link = column, 0.0
        for row in range(done, end):
            entry = matrix[min(row, column) * stride + max(row, column)]
            if row != column and abs(entry) > link:
                partner, link = row, abs(entry)
        if partner != column:
            other = matrix[partner * stride + partner]
            other_peak = _column_maximum(matrix, stride, size, done, partner, column)
            if is_stable_pair(diagonal, link, other, peak, other_peak, threshold):
                return min(column, partner), max(column, partner), column
        if abs(diagonal) > threshold * peak:
            return column, column, column
    return NO_PIVOT, NO_PIVOT, done


@subroutine
def _swap(front: Front, lower: Floats, block: _Block, done: int, low: int, high: int) -> None:
    matrix, member, stride = front.matrix, front.member, block.stride
    member[low], member[high] = member[high], member[low]
    for k in range(block.first, done):
        at = block.origin + k * block.height
        lower[at + low], lower[at + high] = lower[at + high], lower[at + low]
    for k in range(done, high):
        here, there = min(k, low) * stride + max(k, low), k * stride + high if k != low else high * stride + high
        matrix[here], matrix[there] = matrix[there], matrix[here]
    for k in range(high + 1, block.size):
        matrix[low * stride + k], matrix[high * stride + k] = matrix[high * stride + k], matrix[low * stride + k]


@subroutine
def _eliminate_column(
    front: Front, factor: Factor, block: _Block, end: int, column: int, mate: int, position: int
) -> None:
    """Store one column of L and apply it to the columns before `end`. A 1x1 pivot is its own mate."""
    matrix, lower, size, below = front.matrix, factor.block_value, block.size, max(column, mate) + 1
    own, other, at = column * block.stride, mate * block.stride, block.origin + column * block.height
    inverse, coupling = factor.inverse[position], factor.coupling[position - 1 if mate < column else position]
    for row in range(block.first, below):
        lower[at + row] = 0.0
    for row in range(below, size):
        lower[at + row] = matrix[own + row] * inverse + matrix[other + row] * coupling
    for row in range(size, block.first + block.height):
        lower[at + row] = 0.0
    factor.pivot[position], factor.start[position + 1] = front.member[column], factor.start[position]
    for target in range(below, end):
        if lower[at + target] != 0.0:
            scale, base = broadcast(lower[at + target]), target * block.stride
            for row in range(target & -WIDTH, size, WIDTH):
                store(matrix, base + row, subtract_product(load(matrix, base + row), load(matrix, own + row), scale))


@subroutine
def _invert_pivot(matrix: Floats, factor: Factor, stride: int, column: int, width: int, position: int) -> int:
    """Store the inverse of a pivot block and return how many negative eigenvalues it has."""
    corner = column * stride + column
    first = matrix[corner]
    if width == 2:
        return invert_pair(factor, position, first, matrix[corner + 1], matrix[corner + stride + 1])
    factor.inverse[position], factor.coupling[position] = 1.0 / first, 0.0
    return 1 if first < 0.0 else 0


@subroutine
def _eliminate_panel(
    front: Front, factor: Factor, block: _Block, done: int, end: int, position: int, threshold: float
) -> tuple[int, int]:
    """Take all stable pivots among the columns done..end; return the new `done` and the number of negative ones."""
    matrix, stride, found, negatives = front.matrix, block.stride, done - 1, 0
    while done < end:
        low, high, found = _find_pivot(matrix, stride, block.size, done, min(max(found + 1, done), end), end, threshold)
        if low == NO_PIVOT:
            break
        width = 1 if low == high else 2
        for k in range(width):
            chosen = high if k else low
            if chosen != done + k:
                _swap(front, factor.block_value, block, done, done + k, chosen)
        negatives += _invert_pivot(matrix, factor, stride, done, width, position + done)
        for k in range(width):
            _eliminate_column(front, factor, block, end, done + k, done + width - 1 - k, position + done + k)
        done += width
    return done, negatives


@subroutine
def _pivots_of(block: _Block, first: int, done: int) -> Update:
    return Update(block.stride, block.size, first, done - first, block.origin + first * block.height, block.height)


@subroutine
def _has_room(factor: Factor, rows: int, columns: int) -> bool:
    own = factor.used[BLOCKS]
    fits = factor.block[own, VALUES] + columns * padded(rows) + WIDTH <= len(factor.block_value)
    return fits and own + 2 <= len(factor.block) and factor.block[own, ROWS] + rows <= len(factor.block_row)


@subroutine
def _close(front: Front, factor: Factor, block: _Block, done: int, position: int) -> None:
    own, table, rows = factor.used[BLOCKS], factor.block, block.size - block.first
    for k in range(rows):
        factor.block_row[table[own, ROWS] + k] = front.member[block.first + k]
    table[own, FIRST], table[own, END] = position + block.first, position + done
    table[own + 1, ROWS] = table[own, ROWS] + rows
    table[own + 1, VALUES] = table[own, VALUES] + (done - block.first) * block.height
    factor.used[BLOCKS] += 1


@kernel
def eliminate(
    front: Front,
    factor: Factor,
    stride: int,
    size: int,
    candidates: int,
    position: int,
    threshold: float,
    most_left: int,
    updater: Updater,
) -> tuple[int, int]:
    """Eliminate as many of the first `candidates` columns as is stable; return (pivots or NO_ROOM, negative ones).

    Rather than leave more than `most_left`, it lowers the threshold and relies on refinement.
    """
    done = negatives = end = 0
    while end < candidates:
        block_end, height = min(end + BLOCK, candidates), padded(size - done)
        if not _has_room(factor, size - done, block_end - done):
            return NO_ROOM, 0
        block = _Block(stride, size, done, factor.block[factor.used[BLOCKS], VALUES] - done * (height + 1), height)
        while end < block_end:
            first, end = done, min(end + PANEL, block_end)
            while True:
                done, found = _eliminate_panel(front, factor, block, done, end, position, threshold)
                negatives += found
                if end < candidates or end - done <= most_left or threshold <= LAST_RESORT:
                    break
                threshold *= RELAXATION
            if done > first:
                updater.apply(front, factor, _pivots_of(block, first, done), end, block_end)
        if done > block.first:
            updater.apply(front, factor, _pivots_of(block, block.first, done), end, size)
            _close(front, factor, block, done, position)
    return done, negatives

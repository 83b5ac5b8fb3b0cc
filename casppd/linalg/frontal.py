"""Dense elimination inside one front, with threshold pivoting on 1x1 and 2x2 blocks.

A front is the lower triangle of a column-major matrix whose columns are `stride` apart. Vector
operations also run over the upper triangle and the padding, which are never read as results.
"""

from typing import NamedTuple

from numpy import uint32 as index

from casppd.arrays import Floats, Indices
from casppd.compilation import subroutine
from casppd.linalg.lanes import WIDTH, broadcast, larger_magnitude, largest_lane, load, store, subtract_product

GOOD_PIVOT = 1e-3  # a diagonal entry of this size, relative to its column, is taken without a search
PANEL = 24  # pivots whose update of a large front is applied at once
TILE = 2 * WIDTH  # rows that the update holds in registers
SMALLEST_BLOCKED_FRONT = 40
FEWEST_BLOCKED_PIVOTS = 4
NO_PIVOT = -1
RELAXATION, LAST_RESORT = 1e-6, 1e-40  # of the threshold


class Factor(NamedTuple):
    """L by columns and the inverse of D, in the order of elimination; rows keep the caller's numbers."""

    pivot: Indices
    start: Indices
    row: Indices
    value: Floats
    inverse: Floats
    coupling: Floats  # between pivots k and k + 1: non-zero in a 2x2 block


class Front(NamedTuple):
    matrix: Floats
    member: Indices
    touched: Indices  # the rows in which the current pivot column is not zero
    packed: Floats


@subroutine
def _column_maximum(matrix: Floats, stride: int, size: int, done: int, column: int, skip: int) -> float:
    """The largest off-diagonal entry of a column that is not yet eliminated, leaving out row `skip`."""
    peak = 0.0
    for row in range(done, column):
        if row != skip:
            peak = max(peak, abs(matrix[index(row * stride + column)]))
    row, base = column + 1, column * stride
    if skip <= column:
        peaks = broadcast(peak)
        while row + WIDTH <= size:
            peaks, row = larger_magnitude(peaks, load(matrix, base + row)), row + WIDTH
        peak = largest_lane(peaks)
    for rest in range(row, size):
        if rest != skip:
            peak = max(peak, abs(matrix[index(base + rest)]))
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
        diagonal = matrix[index(column * stride + column)]
        peak = _column_maximum(matrix, stride, size, done, column, column)
        if abs(diagonal) > GOOD_PIVOT * peak and abs(diagonal) > threshold * peak:
            return column, column, column
        partner, link = column, 0.0
        for row in range(done, end):
            entry = matrix[index(min(row, column) * stride + max(row, column))]
            if row != column and abs(entry) > link:
                partner, link = row, abs(entry)
        if partner != column:
            other = matrix[index(partner * stride + partner)]
            other_peak = _column_maximum(matrix, stride, size, done, partner, column)
            determinant = abs(diagonal * other - link * link)
            growth = max(abs(other) * peak + link * other_peak, link * peak + abs(diagonal) * other_peak)
            beats_single = determinant * peak > growth * abs(diagonal)
            no_cancellation = determinant > GOOD_PIVOT * link * link
            if determinant > threshold * growth and beats_single and no_cancellation:
                return min(column, partner), max(column, partner), column
        if abs(diagonal) > threshold * peak:
            return column, column, column
    return NO_PIVOT, NO_PIVOT, done


@subroutine
def _swap(matrix: Floats, member: Indices, stride: int, size: int, done: int, low: int, high: int) -> None:
    member[index(low)], member[index(high)] = member[index(high)], member[index(low)]
    for k in range(done, size):
        if k != high:
            here = index(min(k, low) * stride + max(k, low))
            there = index(min(k, high) * stride + max(k, high) if k != low else high * stride + high)
            matrix[here], matrix[there] = matrix[there], matrix[here]


@subroutine
def _eliminate_column(
    front: Front, factor: Factor, stride: int, size: int, end: int, column: int, mate: int, position: int
) -> None:
    """Store one column of L and apply it to the columns before `end`. A 1x1 pivot is its own mate."""
    matrix, member, touched = front.matrix, front.member, front.touched
    own, other = column * stride, mate * stride
    inverse = factor.inverse[index(position)]
    coupling = factor.coupling[index(position - 1 if mate < column else position)]
    first = factor.start[index(position)]
    count = 0
    for row in range(max(column, mate) + 1, size):
        multiplier = matrix[index(own + row)] * inverse + matrix[index(other + row)] * coupling
        factor.value[index(first + count)] = multiplier
        touched[index(count)] = row
        count += multiplier != 0.0
    factor.pivot[index(position)] = member[index(column)]
    factor.start[index(position + 1)] = first + count
    for k in range(count):
        target = touched[k]
        factor.row[index(first + k)] = member[target]
        if target < end:
            scale = broadcast(factor.value[index(first + k)])
            base, row = target * stride, target & -WIDTH
            while row < size:
                updated = subtract_product(load(matrix, base + row), load(matrix, own + row), scale)
                store(matrix, base + row, updated)
                row += WIDTH


@subroutine
def _update_trailing(
    front: Front, factor: Factor, stride: int, size: int, first: int, done: int, end: int, position: int
) -> None:
    """Subtract L D L' of pivots first..done, the first of them at `position`, from the columns from `end`."""
    matrix, packed = front.matrix, front.packed
    depth = done - first
    scaled = stride * depth  # `packed` holds L D, then L, each tile by tile
    for k in range(depth):
        base = (first + k) * stride
        inverse, coupling, mate = factor.inverse[position + k], factor.coupling[position + k], base + stride
        if k > 0 and factor.coupling[position + k - 1] != 0.0:
            coupling, mate = factor.coupling[position + k - 1], base - stride
        for row in range(end & -TILE, stride):
            entry = multiplier = 0.0
            if end <= row < size:
                entry = matrix[index(base + row)]
                multiplier = entry * inverse + matrix[index(mate + row)] * coupling
            slot = (row & -TILE) * depth + k * TILE + (row & (TILE - 1))
            packed[index(slot)], packed[index(scaled + slot)] = entry, multiplier
    for column in range(end & -WIDTH, size, WIDTH):
        right = scaled + (column & -TILE) * depth + (column & (TILE - 1))
        for row in range(column & -TILE, size, TILE):
            a = column * stride + row
            b, c, d = a + stride, a + 2 * stride, a + 3 * stride
            a0, b0, c0, d0 = load(matrix, a), load(matrix, b), load(matrix, c), load(matrix, d)
            a1, b1 = load(matrix, a + WIDTH), load(matrix, b + WIDTH)
            c1, d1 = load(matrix, c + WIDTH), load(matrix, d + WIDTH)
            for k in range(depth):
                slot = row * depth + k * TILE
                upper, lower = load(packed, slot), load(packed, slot + WIDTH)
                slot = right + k * TILE
                scale = broadcast(packed[index(slot)])
                a0, a1 = subtract_product(a0, upper, scale), subtract_product(a1, lower, scale)
                scale = broadcast(packed[index(slot + 1)])
                b0, b1 = subtract_product(b0, upper, scale), subtract_product(b1, lower, scale)
                scale = broadcast(packed[index(slot + 2)])
                c0, c1 = subtract_product(c0, upper, scale), subtract_product(c1, lower, scale)
                scale = broadcast(packed[index(slot + 3)])
                d0, d1 = subtract_product(d0, upper, scale), subtract_product(d1, lower, scale)
            for start, top, bottom in ((a, a0, a1), (b, b0, b1), (c, c0, c1), (d, d0, d1)):
                store(matrix, start, top)
                store(matrix, start + WIDTH, bottom)


@subroutine
def _invert_pivot(matrix: Floats, factor: Factor, stride: int, column: int, width: int, position: int) -> int:
    """Store the inverse of a pivot block and return how many negative eigenvalues it has."""
    here, corner = index(position), column * stride + column
    first = matrix[index(corner)]
    if width == 1:
        factor.inverse[here], factor.coupling[here] = 1.0 / first, 0.0
        return 1 if first < 0.0 else 0
    link, second = matrix[index(corner + 1)], matrix[index(corner + stride + 1)]
    determinant = first * second - link * link
    factor.inverse[here], factor.inverse[here + 1] = second / determinant, first / determinant
    factor.coupling[here], factor.coupling[here + 1] = -link / determinant, 0.0
    return 1 if determinant < 0.0 else 2 if first < 0.0 else 0


@subroutine
def eliminate(
    front: Front,
    factor: Factor,
    stride: int,
    size: int,
    candidates: int,
    position: int,
    threshold: float,
    most_left: int,
) -> tuple[int, int]:
    """Eliminate as many of the first `candidates` columns as is stable; return (pivots, negative ones).

    Rather than leave more than `most_left`, it lowers the threshold and relies on refinement.
    """
    matrix = front.matrix
    blocked = size >= SMALLEST_BLOCKED_FRONT and candidates >= FEWEST_BLOCKED_PIVOTS
    done = negatives = end = size * 0  # typed as integers, not as the literal 0, which would compile twice
    found = done - 1
    while end < candidates:
        first = done
        end = min(end + PANEL, candidates) if blocked else candidates
        while done < end:
            low, high, found = _find_pivot(matrix, stride, size, done, min(max(found + 1, done), end), end, threshold)
            if low == NO_PIVOT:
                if end == candidates and end - done > most_left and threshold > LAST_RESORT:
                    threshold *= RELAXATION
                    continue
                break
            width = 1 if low == high else 2
            for k in range(width):
                chosen = high if k else low
                if chosen != done + k:
                    _swap(matrix, front.member, stride, size, done, done + k, chosen)
            negatives += _invert_pivot(matrix, factor, stride, done, width, position + done)
            for k in range(width):
                column, mate = done + k, done + width - 1 - k
                reach = end if blocked else size
                _eliminate_column(front, factor, stride, size, reach, column, mate, position + column)
            done += width
        if blocked and done > first and end < size:
            _update_trailing(front, factor, stride, size, first, done, end, position + first)
    return done, negatives

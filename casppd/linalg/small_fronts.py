"""Elimination inside a front whose rows fit the bits of one integer, as nearly all do in control problems.

The front holds both triangles, so pivots are taken where they lie, and only the columns that a pivot reaches are
updated. Rows that have been eliminated keep rubbish, which the set `alive` hides.
"""

from casppd.arrays import Floats
from casppd.compilation import kernel, subroutine
from casppd.linalg.lanes import (
    WIDTH,
    bits_not_below,
    broadcast,
    count_bits,
    load,
    lowest_bit,
    nonzero_bits,
    store,
    subtract_product,
)
from casppd.linalg.pivots import GOOD_PIVOT, LAST_RESORT, RELAXATION, Factor, Front, invert_pair, is_stable_pair

LARGEST_SMALL_FRONT = 56


@subroutine
def _scan(matrix: Floats, start: int, stride: int, limit: float) -> tuple[int, int]:
    """The rows of a column that are not zero, and those that reach the limit."""
    nonzero = large = 0
    for row in range(0, stride, WIDTH):
        part = load(matrix, start + row)
        nonzero, large = nonzero | nonzero_bits(part) << row, large | bits_not_below(part, limit) << row
    return nonzero, large


@subroutine
def _largest(matrix: Floats, start: int, rows: int) -> tuple[float, int]:
    """The largest magnitude in these rows of a column, and its row."""
    peak, place = 0.0, 0
    while rows:
        row, rows = lowest_bit(rows), rows & (rows - 1)
        size = abs(matrix[start + row])
        place, peak = row if size > peak else place, max(peak, size)
    return peak, place


@subroutine
def _eliminate_single(front: Front, factor: Factor, stride: int, pivot: int, rows: int, position: int) -> None:
    matrix, member, value, index = front.matrix, front.member, factor.value, factor.row
    own, entry, first = pivot * stride, factor.start[position], lowest_bit(rows) & -WIDTH
    inverse = 1.0 / matrix[own + pivot]
    while rows:
        target, rows = lowest_bit(rows), rows & (rows - 1)
        multiplier = matrix[own + target] * inverse
        value[entry], index[entry] = multiplier, member[target]
        entry, scale, start, row = entry + 1, broadcast(multiplier), target * stride, first
        while row < stride:
            store(matrix, start + row, subtract_product(load(matrix, start + row), load(matrix, own + row), scale))
            row += WIDTH
    factor.pivot[position], factor.start[position + 1] = member[pivot], entry
    factor.inverse[position], factor.coupling[position] = inverse, 0.0


@subroutine
def _eliminate_pair(front: Front, factor: Factor, stride: int, pivot: int, mate: int, rows: int, position: int) -> int:
    """Return how many negative eigenvalues the pair has."""
    matrix, member, value, index = front.matrix, front.member, factor.value, factor.row
    own, other, entry, count = pivot * stride, mate * stride, factor.start[position], count_bits(rows)
    negatives = invert_pair(factor, position, matrix[own + pivot], matrix[own + mate], matrix[other + mate])
    upper, link, lower = factor.inverse[position], factor.coupling[position], factor.inverse[position + 1]
    factor.pivot[position], factor.start[position + 1] = member[pivot], entry + count
    factor.pivot[position + 1], factor.start[position + 2] = member[mate], entry + 2 * count
    first = lowest_bit(rows) & -WIDTH
    while rows:
        target, rows = lowest_bit(rows), rows & (rows - 1)
        left = matrix[own + target] * upper + matrix[other + target] * link
        right = matrix[own + target] * link + matrix[other + target] * lower
        value[entry], value[entry + count] = left, right
        index[entry] = index[entry + count] = member[target]
        entry, start, row = entry + 1, target * stride, first
        while row < stride:
            half = subtract_product(load(matrix, start + row), load(matrix, own + row), broadcast(left))
            store(matrix, start + row, subtract_product(half, load(matrix, other + row), broadcast(right)))
            row += WIDTH
    return negatives


@kernel
def eliminate_small(
    front: Front,
    factor: Factor,
    stride: int,
    size: int,
    candidates: int,
    position: int,
    threshold: float,
    most_left: int,
) -> tuple[int, int]:
    """As `eliminate` does; return the set of rows that are left, and the number of negative pivots."""
    matrix, alive, eligible = front.matrix, (1 << size) - 1, (1 << candidates) - 1
    untried, alive_before, negatives = eligible, alive, 0
    while alive & eligible:
        if not untried & alive:
            if alive == alive_before:
                if count_bits(alive & eligible) <= most_left or threshold <= LAST_RESORT:
                    break
                threshold *= RELAXATION
            untried, alive_before = eligible, alive
        pivot = lowest_bit(untried & alive)
        own, others, untried = pivot * stride, alive & ~(1 << pivot), untried & ~(1 << pivot)
        diagonal = matrix[own + pivot]
        rows, large = _scan(matrix, own, stride, abs(diagonal) * (1.0 / max(GOOD_PIVOT, threshold)))
        rows, peak = rows & others, 0.0
        if rows & large:
            link, mate = _largest(matrix, own, rows & eligible)
            peak = max(link, _largest(matrix, own, large & rows & ~eligible)[0])
            if link > 0.0:
                others &= ~(1 << mate)
                mates_rows = _scan(matrix, mate * stride, stride, 0.0)[0] & others
                mates_peak = _largest(matrix, mate * stride, mates_rows)[0]
                if is_stable_pair(diagonal, link, matrix[mate * stride + mate], peak, mates_peak, threshold):
                    negatives += _eliminate_pair(
                        front, factor, stride, pivot, mate, rows & others | mates_rows, position
                    )
                    alive, position = others, position + 2
                    continue
        if abs(diagonal) > threshold * peak:
            _eliminate_single(front, factor, stride, pivot, rows, position)
            alive, position, negatives = alive & ~(1 << pivot), position + 1, negatives + (diagonal < 0.0)
    return alive, negatives

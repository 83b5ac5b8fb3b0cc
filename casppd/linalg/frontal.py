"""Dense elimination inside one large front, with threshold pivoting on 1x1 and 2x2 blocks.

The front holds the lower triangle. Vector operations also run over the upper triangle and the padding, which are
never read as results.
"""

from casppd.arrays import Floats, Indices
from casppd.compilation import kernel, subroutine
from casppd.linalg.lanes import WIDTH, broadcast, larger_magnitude, largest_lane, load, store, subtract_product
from casppd.linalg.panels import Crew
from casppd.linalg.pivots import GOOD_PIVOT, LAST_RESORT, RELAXATION, Factor, Front, invert_pair, is_stable_pair

PANEL = 24  # pivots whose update is applied at once
FEWEST_BLOCKED_PIVOTS = 4
NO_PIVOT = -1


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
def _swap(matrix: Floats, member: Indices, stride: int, size: int, done: int, low: int, high: int) -> None:
    member[low], member[high] = member[high], member[low]
    for k in range(done, size):
        if k != high:
            here = min(k, low) * stride + max(k, low)
            there = min(k, high) * stride + max(k, high) if k != low else high * stride + high
            matrix[here], matrix[there] = matrix[there], matrix[here]


@subroutine
def _eliminate_column(
    front: Front, factor: Factor, stride: int, size: int, end: int, column: int, mate: int, position: int
) -> None:
    """Store one column of L and apply it to the columns before `end`. A 1x1 pivot is its own mate."""
    matrix, member, touched = front.matrix, front.member, front.touched
    own, other = column * stride, mate * stride
    inverse = factor.inverse[position]
    coupling = factor.coupling[position - 1 if mate < column else position]
    first = factor.start[position]
    count = 0
    for row in range(max(column, mate) + 1, size):
        multiplier = matrix[own + row] * inverse + matrix[other + row] * coupling
        factor.value[first + count] = multiplier
        touched[count] = row
        count += (matrix[own + row] != 0.0) | (matrix[other + row] != 0.0)
    factor.pivot[position] = member[column]
    factor.start[position + 1] = first + count
    for k in range(count):
        target = touched[k]
        factor.row[first + k] = member[target]
        if target < end:
            scale = broadcast(factor.value[first + k])
            base, row = target * stride, target & -WIDTH
            while row < size:
                updated = subtract_product(load(matrix, base + row), load(matrix, own + row), scale)
                store(matrix, base + row, updated)
                row += WIDTH


@subroutine
def _invert_pivot(matrix: Floats, factor: Factor, stride: int, column: int, width: int, position: int) -> int:
    """Store the inverse of a pivot block and return how many negative eigenvalues it has."""
    corner = column * stride + column
    first = matrix[corner]
    if width == 2:
        return invert_pair(factor, position, first, matrix[corner + 1], matrix[corner + stride + 1])
    factor.inverse[position], factor.coupling[position] = 1.0 / first, 0.0
    return 1 if first < 0.0 else 0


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
    crew: Crew,
) -> tuple[int, int]:
    """Eliminate as many of the first `candidates` columns as is stable; return (pivots, negative ones).

    Rather than leave more than `most_left`, it lowers the threshold and relies on refinement.
    """
    matrix = front.matrix
    blocked = candidates >= FEWEST_BLOCKED_PIVOTS
    done = negatives = end = 0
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
            crew.update(front, factor, stride, size, first, done, end, position + first)
    return done, negatives

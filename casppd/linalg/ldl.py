"""Sparse LDL' of a symmetric indefinite matrix: multifrontal, with delayed pivots, giving the inertia."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, Indices
from casppd.compilation import kernel, record, subroutine
from casppd.linalg.frontal import eliminate
from casppd.linalg.lanes import WIDTH, aligned_zeros, broadcast, count_bits, lowest_bit, store
from casppd.linalg.panels import Crew
from casppd.linalg.pivots import Factor, Front
from casppd.linalg.small_fronts import LARGEST_SMALL_FRONT, eliminate_small
from casppd.linalg.symbolic import BYTES_PER_ENTRY, MOST_ENTRIES, Analysis, AssemblyTree, FactorTooLarge

SINGULAR = -1
_FRONT_FULL, _FACTOR_FULL, _STACK_FULL = -2, -3, -4
_GROWTH = 1.5  # of a buffer that delayed pivots have filled
_DELAY_ALLOWANCE = 48  # pivots that a front takes from its children, beyond as many as it has rows


class _Stack(NamedTuple):
    """What finished fronts pass to their parents."""

    value: Floats  # packed lower triangles
    member: Indices  # for each: its rows, how many of them are delayed pivots, and how many there are
    place: Indices  # of a row of the matrix in the current front
    delayed: Indices  # how many pivots each front has been handed


@subroutine
def _list_front(tree: AssemblyTree, node: int, member: Indices, stack: _Stack, top: int) -> tuple[int, int]:
    """List a front's rows: own pivots, its children's delayed ones, the rest. Return (candidates, size)."""
    first, pivots = tree.member_start[node], tree.pivot_count[node]
    size = 0
    for k in range(pivots):
        member[k] = tree.member[first + k]
        size += 1
    for _ in range(tree.child_count[node]):
        delayed = stack.member[top - 2]
        top -= stack.member[top - 1] + 2
        for k in range(delayed):
            member[size] = stack.member[top + k]
            size += 1
    candidates = size
    for k in range(first + pivots, tree.member_start[node + 1]):
        member[size] = tree.member[k]
        size += 1
    for k in range(size):
        stack.place[member[k]] = k
    return candidates, size


@subroutine
def _assemble(
    tree: AssemblyTree,
    node: int,
    values: Floats,
    diagonal: Floats,
    front: Front,
    place: Indices,
    stride: int,
    size: int,
) -> None:
    """Begin a front with the matrix's own entries."""
    matrix, member, is_small = front.matrix, front.member, size <= LARGEST_SMALL_FRONT
    for column in range(1 if is_small else size):
        for at in range(column * stride + (column & -WIDTH), stride * (size if is_small else column + 1), WIDTH):
            store(matrix, at, broadcast(0.0))
    for k in range(tree.pivot_count[node]):
        matrix[k * stride + k] = diagonal[member[k]]
    for k in range(tree.entry_start[node], tree.entry_start[node + 1]):
        row, column = place[tree.entry_row[k]], place[tree.entry_column[k]]
        total = matrix[column * stride + row] + values[tree.entry_source[k]]
        matrix[column * stride + row] = total
        if is_small:
            matrix[row * stride + column] = total


@subroutine
def _pop_child(front: Front, stride: int, is_small: bool, stack: _Stack, top: int, value_top: int) -> tuple[int, int]:
    """Add the topmost contribution to the front; return the new tops of the stack."""
    matrix, local, value = front.matrix, front.touched, stack.value
    size, delayed = stack.member[top - 1], stack.member[top - 2]
    top -= size + 2
    value_top -= size * (size + 1) // 2
    for k in range(size):
        local[k] = stack.place[stack.member[top + k]]
    source = value_top
    for column in range(size):
        own = local[column]
        if is_small or column < delayed:  # only delayed pivots come in another order than the parent's
            for row in range(column, size):
                here, mirrored = own * stride + local[row], local[row] * stride + own
                matrix[here] = matrix[mirrored] = matrix[min(here, mirrored)] + value[source + row - column]
        else:
            for row in range(column, size):
                matrix[own * stride + local[row]] += value[source + row - column]
        source += size - column
    return top, value_top


@subroutine
def _push(
    front: Front, stride: int, left: int, delayed: int, stack: _Stack, top: int, value_top: int
) -> tuple[int, int]:
    """Pass on the rows that `front.touched` lists; return the new tops of the stack."""
    matrix, local, value, last = front.matrix, front.touched, stack.value, left - 1
    for column in range(left):
        stack.member[top + column], start = front.member[local[column]], local[column] * stride
        if local[column] + last - column == local[last]:  # the rows are adjacent
            for row in range(left - column):
                value[value_top + row] = matrix[start + local[column] + row]
        else:
            for row in range(column, left):
                value[value_top + row - column] = matrix[start + local[row]]
        value_top += left - column
    stack.member[top + left], stack.member[top + left + 1] = delayed, left
    return top + left + 2, value_top


@subroutine
def _eliminate(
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
    """Return the numbers of pivots and of negative ones, and list the other rows in `front.touched`."""
    if size <= LARGEST_SMALL_FRONT:
        alive, negatives = eliminate_small(front, factor, stride, size, candidates, position, threshold, most_left)
        done = size - count_bits(alive)
        for k in range(size - done):
            front.touched[k], alive = lowest_bit(alive), alive & (alive - 1)
    else:
        done, negatives = eliminate(front, factor, stride, size, candidates, position, threshold, most_left, crew)
        for k in range(size - done):
            front.touched[k] = done + k
    return done, negatives


@subroutine
def _factorise(
    tree: AssemblyTree,
    values: Floats,
    diagonal: Floats,
    threshold: float,
    most_negatives: int,
    factor: Factor,
    front: Front,
    stack: _Stack,
    crew: Crew,
) -> int:
    position = negatives = top = value_top = 0
    for node in range(len(tree.parent)):
        stack.delayed[node] = 0
    for node in range(len(tree.parent)):
        candidates, size = _list_front(tree, node, front.member, stack, top)
        stride = (size + WIDTH - 1) & -WIDTH
        if stride * (stride + 1) > len(front.matrix):
            return _FRONT_FULL
        if factor.start[position] + candidates * size - candidates * (candidates - 1) // 2 > len(factor.row):
            return _FACTOR_FULL
        _assemble(tree, node, values, diagonal, front, stack.place, stride, size)
        for _ in range(tree.child_count[node]):
            top, value_top = _pop_child(front, stride, size <= LARGEST_SMALL_FRONT, stack, top, value_top)

        # Delays could otherwise pile up until one front holds most of the matrix.
        parent = tree.parent[node]
        room = _DELAY_ALLOWANCE + tree.member_start[parent + 1] - tree.member_start[parent]
        most_left = room - stack.delayed[parent] if size > candidates else 0
        done, found = _eliminate(front, factor, stride, size, candidates, position, threshold, most_left, crew)
        stack.delayed[parent] += candidates - done
        position += done
        negatives += found
        if negatives > most_negatives:
            return negatives
        if candidates - done > most_left:
            return SINGULAR
        if size > candidates:  # not a root
            left = size - done
            if top + left + 2 > len(stack.member) or value_top + left * (left + 1) // 2 > len(stack.value):
                return _STACK_FULL
            top, value_top = _push(front, stride, left, candidates - done, stack, top, value_top)
    return negatives


@subroutine
def _substitute_forwards(factor: Factor, x: Floats) -> None:
    pivot, start, row, value = factor.pivot, factor.start, factor.row, factor.value
    k = 0
    while k < len(pivot):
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
def _substitute_backwards(factor: Factor, x: Floats) -> None:
    """Each column is read from its end, so that the unknown that has just been found comes last."""
    pivot, start, row, value, inverse = factor.pivot, factor.start, factor.row, factor.value, factor.inverse
    k = len(pivot) - 1
    while k >= 0:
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


@kernel
def substitute(factor: Factor, x: Floats) -> None:
    """Overwrite x with the solution of L D L' x = x."""
    _substitute_forwards(factor, x)
    _substitute_backwards(factor, x)


@record
class Factorisation:
    """The memory for factorising any matrix of one analysed pattern, whose rows have numbers below `size`."""

    factor: Factor
    _tree: AssemblyTree
    _front: Front
    _stack: _Stack

    def __init__(self, analysis: Analysis, size: int, max_bytes: float) -> None:
        self._tree, self._size, self._max_bytes = analysis.tree, size, max_bytes
        self._pivots = int(analysis.tree.pivot_count.sum())
        side = analysis.largest_front + 2 * WIDTH
        # Room is asked for a front at a time, as if the front were dense.
        entries = int(_GROWTH * analysis.factor_entries) + side * side // 2
        self._capacity = {_FRONT_FULL: side * side, _FACTOR_FULL: entries, _STACK_FULL: side * side}
        self._allocate()

    def _allocate(self) -> None:
        size = self._pivots
        front, entries, stack = (self._capacity[k] for k in (_FRONT_FULL, _FACTOR_FULL, _STACK_FULL))
        needed = BYTES_PER_ENTRY * (entries + stack) + 8 * front
        if needed > self._max_bytes or max(2 * front, entries, stack) > MOST_ENTRIES:
            raise FactorTooLarge(f"the factorisation would need {needed / 2**20:,.0f} MiB")

        def indices(count: int) -> Indices:
            return np.zeros(count, np.uint32)

        self.factor = Factor(
            indices(size), indices(size + 1), indices(entries), np.empty(entries), *np.zeros((2, size))
        )
        self._front = Front(aligned_zeros(front), indices(size), indices(size), aligned_zeros(2 * front))
        self._stack = _Stack(np.empty(stack), indices(stack), indices(self._size), indices(len(self._tree.parent)))

    def _enlarge(self, buffer: int) -> None:
        self._capacity[buffer] = int(_GROWTH * self._capacity[buffer])
        self._allocate()

    @kernel
    def factorise(self, values: Floats, diagonal: Floats, threshold: float, most_negatives: int, crew: Crew) -> int:
        """Return the number of negative eigenvalues, or SINGULAR; stop early above `most_negatives`."""
        while True:
            outcome = _factorise(
                self._tree, values, diagonal, threshold, most_negatives, self.factor, self._front, self._stack, crew
            )
            if outcome >= SINGULAR:
                return outcome
            self._enlarge(outcome)

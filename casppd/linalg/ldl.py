"""Sparse LDL' of a symmetric indefinite matrix: multifrontal, with delayed pivots, giving the inertia."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint32 as index

from casppd.arrays import Floats, Indices, signed
from casppd.compilation import kernel, subroutine
from casppd.linalg.frontal import TILE, Factor, Front, eliminate
from casppd.linalg.lanes import WIDTH, aligned_zeros, broadcast, store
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
        member[k] = tree.member[index(first + k)]
        size += 1
    for _ in range(tree.child_count[node]):
        delayed = stack.member[index(top - 2)]
        top -= stack.member[index(top - 1)] + 2
        for k in range(delayed):
            member[index(size)] = stack.member[index(top + k)]
            size += 1
    candidates = size
    for k in range(first + pivots, tree.member_start[node + 1]):
        member[index(size)] = tree.member[k]
        size += 1
    for k in range(size):
        stack.place[member[k]] = k
    return candidates, size


@subroutine
def _pop_child(front: Front, stride: int, stack: _Stack, top: int, value_top: int) -> tuple[int, int]:
    """Add the topmost contribution to the front; return the new tops of the stack."""
    matrix, local = front.matrix, front.touched
    size: Any = np.int64(stack.member[index(top - 1)])  # signed, as differences of it must be
    delayed = stack.member[index(top - 2)]
    top -= size + 2
    value_top -= size * (size + 1) // 2
    for k in range(size):
        local[k] = stack.place[stack.member[index(top + k)]]
    source = value_top
    for column in range(size):
        own = local[column]
        if column < delayed:  # only delayed pivots come in another order than the parent's
            for row in range(column, size):
                other = local[index(row)]
                target = min(own, other) * stride + max(own, other)
                matrix[index(target)] += stack.value[index(source + row - column)]
        else:
            for row in range(column, size):
                matrix[index(own * stride + local[index(row)])] += stack.value[index(source + row - column)]
        source += size - column
    return top, value_top


@kernel
def _factorise(
    tree: AssemblyTree,
    values: Floats,
    diagonal: Floats,
    threshold: float,
    most_negatives: int,
    factor: Factor,
    front: Front,
    stack: _Stack,
) -> int:
    matrix, member = front.matrix, front.member
    position = negatives = top = value_top = most_negatives * 0  # not the literal 0, which compiles twice
    for node in range(len(tree.parent)):
        stack.delayed[node] = 0
    for node in range(len(tree.parent)):
        candidates, size = _list_front(tree, node, member, stack, top)
        stride = (size + TILE - 1) & -TILE
        if stride * (stride + 1) > len(matrix):
            return _FRONT_FULL
        if factor.start[position] + candidates * size - candidates * (candidates - 1) // 2 > len(factor.row):
            return _FACTOR_FULL

        for column in range(size):
            for row in range(column & -WIDTH, size, WIDTH):
                store(matrix, column * stride + row, broadcast(0.0))
        for k in range(tree.pivot_count[node]):
            matrix[index(k * stride + k)] = diagonal[member[k]]
        for k in range(tree.entry_start[node], tree.entry_start[node + 1]):
            target = stack.place[tree.entry_column[k]] * stride + stack.place[tree.entry_row[k]]
            matrix[index(target)] += values[tree.entry_source[k]]
        for _ in range(tree.child_count[node]):
            top, value_top = _pop_child(front, stride, stack, top, value_top)

        # Delays could otherwise pile up until one front holds most of the matrix.
        parent = tree.parent[node]
        room = _DELAY_ALLOWANCE + tree.member_start[parent + 1] - tree.member_start[parent]
        most_left = room - stack.delayed[parent] if size > candidates else room * 0
        done, found = eliminate(front, factor, stride, size, candidates, position, threshold, most_left)
        stack.delayed[parent] += candidates - done
        position += done
        negatives += found
        if negatives > most_negatives:
            return negatives
        if candidates - done > most_left:
            return SINGULAR
        if size == candidates:  # a root
            continue

        left = size - done
        if top + left + 2 > len(stack.member) or value_top + left * (left + 1) // 2 > len(stack.value):
            return _STACK_FULL
        for column in range(done, size):
            stack.member[index(top)] = member[index(column)]
            top += 1
            for row in range(column, size):
                stack.value[index(value_top)] = matrix[index(column * stride + row)]
                value_top += 1
        stack.member[index(top)], stack.member[index(top + 1)] = candidates - done, left
        top += 2
    return negatives


@subroutine
def substitute(factor: Factor, x: Floats) -> None:
    """Overwrite x with the solution of L D L' x = x."""
    pivot, start, row, value, inverse, coupling = factor
    size = len(pivot)
    for step in range(size):
        known = x[pivot[step]]
        for entry in range(start[step], start[step + 1]):
            x[row[entry]] -= value[entry] * known
    later = 0.0
    for step in range(size):
        k: Any = index(size - 1 - step)
        own = x[pivot[k]]
        total = inverse[k] * own + coupling[k] * later
        if k > 0:
            total += coupling[index(k - 1)] * x[pivot[index(k - 1)]]
        later = own
        # Backwards, so that the unknown that has just been found comes last; in two sums, which overlap.
        entry, other = signed(start[k + 1]) - 1, 0.0
        while entry > start[k]:
            other -= value[index(entry)] * x[row[index(entry)]]
            total -= value[index(entry - 1)] * x[row[index(entry - 1)]]
            entry -= 2
        if entry == start[k]:
            other -= value[index(entry)] * x[row[index(entry)]]
        x[pivot[k]] = total + other


class Factorisation:
    """The memory for factorising any matrix of one analysed pattern."""

    def __init__(self, analysis: Analysis, size: int, max_bytes: float) -> None:
        self._tree, self._size, self._max_bytes = analysis.tree, size, max_bytes
        side = analysis.largest_front + 2 * TILE
        # Room is asked for a front at a time, as if the front were dense.
        entries = int(_GROWTH * analysis.factor_entries) + side * side // 2
        self._capacity = {_FRONT_FULL: side * side, _FACTOR_FULL: entries, _STACK_FULL: side * side}
        self._allocate()

    def _allocate(self) -> None:
        size = self._size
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
        self._stack = _Stack(np.empty(stack), indices(stack), indices(size), indices(len(self._tree.parent)))

    def factorise(self, values: Floats, diagonal: Floats, threshold: float, most_negatives: int) -> int:
        """Return the number of negative eigenvalues, or SINGULAR; stop early above `most_negatives`."""
        while True:
            outcome = _factorise(
                self._tree, values, diagonal, threshold, most_negatives, self.factor, self._front, self._stack
            )
            if outcome >= SINGULAR:
                return outcome
            self._capacity[outcome] = int(_GROWTH * self._capacity[outcome])
            self._allocate()

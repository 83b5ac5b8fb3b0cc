"""Symbolic analysis: from a symmetric pattern to the assembly tree of a multifrontal factorisation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casppd.arrays import Indices, Integers, IntegerTable, as_indices
from casppd.compilation import kernel, subroutine
from casppd.linalg.counts import ROOT, count_columns
from casppd.linalg.grouping import group_by

LEAST_BYTES = 8  # for an entry of L
MOST_ENTRIES = 2**32 - 1  # that an index can reach

# Rough processor cycles, by which two fronts are merged when one is cheaper.
CYCLES_PER_FRONT = 100.0
CYCLES_PER_PASSED_ENTRY = 3.0
CYCLES_PER_CLEARED_ENTRY = 0.5
CYCLES_PER_SCANNED_ENTRY = 3.0
CYCLES_PER_UPDATE = 0.15


class FactorTooLarge(MemoryError):
    """The factorisation would need more memory than it may use."""

    def __init__(self, needed_bytes: float) -> None:
        self.needed = needed_bytes / 2**20
        super().__init__(f"the factorisation needs at least {self.needed:,.1f} MiB")


class AssemblyTree(NamedTuple):
    """Fronts in postorder. Front k owns member[member_start[k] : member_start[k + 1]], and so on."""

    member_start: Indices
    member: Indices  # the front's pivots, then the rows that it passes to its parent
    pivot_count: Indices
    child_count: Indices
    parent: Indices  # a root is its own
    entry_start: Indices
    entry_row: Indices
    entry_column: Indices  # one of the front's pivots
    entry_source: Indices  # where the caller keeps the entry's value


class Analysis(NamedTuple):
    tree: AssemblyTree
    factor_entries: int
    operations: float  # additions and multiplications, if no pivot is delayed


@subroutine
def front_cost(pivots: float, passed: float) -> float:
    size = pivots + passed
    return (
        CYCLES_PER_FRONT
        + CYCLES_PER_PASSED_ENTRY * passed * passed / 2
        + CYCLES_PER_CLEARED_ENTRY * size * size / 2
        + CYCLES_PER_SCANNED_ENTRY * pivots * (size + passed) / 2
        + CYCLES_PER_UPDATE * (size * size * size - passed * passed * passed) / 6
    )


@kernel
def _amalgamate(work: IntegerTable) -> int:
    """Merge nodes into fronts, number the fronts in postorder and return how many there are."""
    parent, count, front, pivots, below = work[0], work[1], work[2], work[3], work[4]
    size = len(parent)
    for node in range(size):
        pivots[node] += 1
        up = parent[node]
        merge = False
        if up != ROOT:
            own, theirs = float(pivots[node]), pivots[up] + 1.0
            apart = front_cost(own, float(count[node])) + front_cost(theirs, float(count[up]))
            merge = front_cost(own + theirs, float(count[up])) <= apart
        if merge:
            pivots[up] += pivots[node]
            pivots[node] = 0
        else:
            below[node] += 1
        if up != ROOT:
            below[up] += below[node]
    # Going down, each subtree takes a range of numbers; `below` becomes its next free one.
    fronts = 0
    for node in range(size - 1, -1, -1):
        up, span = parent[node], below[node]
        if up == ROOT:
            first = fronts
            fronts += span
        else:
            first = below[up]
            below[up] += span
        below[node] = first
        front[node] = first + span - 1 if pivots[node] else front[up]
    return fronts


@kernel
def _describe_fronts(work: IntegerTable, tree: AssemblyTree) -> None:
    """Fill in the sizes and relations of the fronts."""
    parent, count, front, pivots = work[0], work[1], work[2], work[3]
    for node in range(len(parent)):
        if pivots[node]:
            own, size = front[node], pivots[node] + count[node]
            tree.pivot_count[own], tree.member_start[own + 1], tree.parent[own] = pivots[node], size, own
            if parent[node] != ROOT:
                tree.parent[own] = front[parent[node]]
                tree.child_count[front[parent[node]]] += 1
    for own in range(len(tree.parent)):
        tree.member_start[own + 1] += tree.member_start[own]


@kernel
def _list_members(starts: Integers, earlier: Indices, order: Indices, work: IntegerTable, tree: AssemblyTree) -> None:
    """Append each row to its own front and to every front that passes it on."""
    cursor, mark, front = work[0], work[1], work[2]
    for own in range(len(tree.parent)):
        cursor[own], mark[own] = tree.member_start[own], ROOT
    for row in range(len(order)):
        own = front[row]
        tree.member[cursor[own]] = order[row]
        cursor[own] += 1
        mark[own] = row
        for entry in range(starts[row], starts[row + 1]):
            node = front[earlier[entry]]
            while mark[node] != row:
                mark[node] = row
                tree.member[cursor[node]] = order[row]
                cursor[node] += 1
                node = tree.parent[node]


@kernel
def _rank_entries(
    order: Indices, rows: Indices, columns: Indices, rank: Indices, first: Indices, second: Indices
) -> None:
    """For each entry, when the earlier and the later of its two unknowns are eliminated."""
    for k in range(len(order)):
        rank[order[k]] = k
    for k in range(len(rows)):
        first[k], second[k] = min(rank[rows[k]], rank[columns[k]]), max(rank[rows[k]], rank[columns[k]])


class Ordered(NamedTuple):
    """A matrix in one order, as `_rank_entries` and `count_columns` describe it."""

    operations: float
    entries: int
    order: Indices
    first: Indices
    second: Indices
    starts: Integers
    earlier: Indices
    work: IntegerTable


# From an order of elimination to the matrix in that order.
Planner = Callable[[Indices], Ordered]
# Given the size, the rows and columns of one triangle's off-diagonal entries, and a planner, it chooses an order.
Ordering = Callable[[int, Indices, Indices, Planner], Ordered]


def _put_in_order(order: Indices, rows: Indices, columns: Indices) -> Ordered:
    size = len(order)
    first, second = np.empty((2, len(rows)), np.uint32)
    _rank_entries(order, rows, columns, np.empty(size, np.uint32), first, second)
    starts, by_row = group_by(second, size)
    earlier, work = first.take(by_row), np.empty((6, size), np.int64)
    del by_row
    operations, entries = count_columns(starts, earlier, *group_by(first, size), second, work)
    return Ordered(operations, entries, order, first, second, starts, earlier, work)


def analyse(
    names: Indices, rows: Indices, columns: Indices, sources: Indices, ordering: Ordering, max_bytes: float
) -> Analysis:
    """Plan the factorisation of a matrix with these off-diagonal entries; duplicates add up.

    The plan calls row k names[k].
    """
    chosen = ordering(len(names), rows, columns, lambda order: _put_in_order(order, rows, columns))
    operations, entries, order, first, second, starts, earlier, work = chosen
    if LEAST_BYTES * entries > max_bytes:
        raise FactorTooLarge(LEAST_BYTES * entries)
    order, work[3:5] = names.take(order), 0
    front_count = _amalgamate(work)

    entry_start, by_front = group_by(work[2].take(first), front_count)
    pivot_count, child_count, parent = np.zeros((3, front_count), np.uint32)
    entry_row, entry_column = order.take(second.take(by_front)), order.take(first.take(by_front))
    tree = AssemblyTree(
        np.zeros(front_count + 1, np.uint32), order[:0], pivot_count, child_count, parent,
        as_indices(entry_start), entry_row, entry_column, sources.take(by_front),
    )  # fmt: skip
    _describe_fronts(work, tree)
    tree = tree._replace(member=np.empty(tree.member_start[-1], np.uint32))
    _list_members(starts, earlier, order, work, tree)
    return Analysis(tree, entries, operations)

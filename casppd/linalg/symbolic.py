"""Symbolic analysis: from a symmetric pattern to the assembly tree of a multifrontal factorisation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from casppd.arrays import Indices, Integers, IntegerTable, as_indices
from casppd.compilation import kernel, subroutine
from casppd.linalg.grouping import group_by

# (size, rows, columns) of the off-diagonal entries of one triangle -> the order of elimination
Ordering = Callable[[int, Indices, Indices], Indices]

BYTES_PER_ENTRY = 12  # a value of L and its row
MOST_ENTRIES = 2**32 - 1  # that an index can reach
ROOT = -1

# Rough processor cycles, by which two fronts are merged when one is cheaper.
CYCLES_PER_FRONT = 100.0
CYCLES_PER_PASSED_ENTRY = 3.0
CYCLES_PER_CLEARED_ENTRY = 0.5
CYCLES_PER_SCANNED_ENTRY = 3.0
CYCLES_PER_UPDATE = 0.25


class FactorTooLarge(MemoryError):
    """The factorisation would need more memory than it may use."""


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
    largest_front: int


@kernel
def _elimination_tree(starts: Integers, earlier: Indices, limit: int, work: IntegerTable) -> int:
    """Fill in parents and column counts; return the entries of L, or give up above `limit`."""
    parent, count, mark = work[0], work[1], work[2]
    total = 0
    for row in range(len(parent)):
        parent[row], mark[row] = ROOT, row
        for entry in range(starts[row], starts[row + 1]):
            node = earlier[entry]
            while mark[node] != row:
                if parent[node] == ROOT:
                    parent[node] = row
                mark[node] = row
                count[node] += 1
                total += 1
                node = parent[node]
        if total > limit:
            break
    return total


@subroutine
def _front_cost(pivots: float, passed: float) -> float:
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
            apart = _front_cost(own, float(count[node])) + _front_cost(theirs, float(count[up]))
            merge = _front_cost(own + theirs, float(count[up])) <= apart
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
def _describe_fronts(work: IntegerTable, tree: AssemblyTree) -> int:
    """Fill in the sizes and relations of the fronts, and return the size of the largest."""
    parent, count, front, pivots = work[0], work[1], work[2], work[3]
    largest = 0
    for node in range(len(parent)):
        if pivots[node]:
            own, size = front[node], pivots[node] + count[node]
            tree.pivot_count[own], tree.member_start[own + 1], tree.parent[own] = pivots[node], size, own
            largest = max(largest, size)
            if parent[node] != ROOT:
                tree.parent[own] = front[parent[node]]
                tree.child_count[front[parent[node]]] += 1
    for own in range(len(tree.parent)):
        tree.member_start[own + 1] += tree.member_start[own]
    return largest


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


def analyse(
    names: Indices, rows: Indices, columns: Indices, sources: Indices, ordering: Ordering, max_bytes: float
) -> Analysis:
    """Plan the factorisation of a matrix with these off-diagonal entries; duplicates add up.

    The plan calls row k names[k].
    """
    size = len(names)
    order = ordering(size, rows, columns)
    first, second = np.empty((2, len(rows)), np.uint32)
    _rank_entries(order, rows, columns, np.empty(size, np.uint32), first, second)
    order = names.take(order)
    starts, by_row = group_by(second, size)
    earlier = first.take(by_row)

    work = np.zeros((5, size), np.int64)
    limit = int(min(max_bytes / BYTES_PER_ENTRY, MOST_ENTRIES))
    entries = _elimination_tree(starts, earlier, limit, work)
    if entries > limit:
        raise FactorTooLarge(f"the factor would have more than {limit:,} entries")
    front_count = _amalgamate(work)

    entry_start, by_front = group_by(work[2].take(first), front_count)
    pivot_count, child_count, parent = np.zeros((3, front_count), np.uint32)
    entry_row, entry_column = order.take(second.take(by_front)), order.take(first.take(by_front))
    tree = AssemblyTree(
        np.zeros(front_count + 1, np.uint32), order[:0], pivot_count, child_count, parent,
        as_indices(entry_start), entry_row, entry_column, sources.take(by_front),
    )  # fmt: skip
    largest_front = _describe_fronts(work, tree)
    tree = tree._replace(member=np.empty(tree.member_start[-1], np.uint32))
    _list_members(starts, earlier, order, work, tree)
    return Analysis(tree, entries, largest_front)

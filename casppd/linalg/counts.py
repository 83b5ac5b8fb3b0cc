"""The elimination tree, and the entries in each column of L, in time that hardly depends on their number.

After Liu (1986), and Gilbert, Ng and Peyton (1994). A factor that is too large is so known at once.
"""

from casppd.arrays import Indices, Integers, IntegerTable
from casppd.compilation import kernel, subroutine

ROOT = -1


@subroutine
def _find_parents(starts: Integers, earlier: Indices, parent: Integers, shortcut: Integers) -> None:
    for row in range(len(parent)):
        parent[row] = shortcut[row] = ROOT
        for entry in range(starts[row], starts[row + 1]):
            node = earlier[entry]
            while node != ROOT and node != row:
                above, shortcut[node] = shortcut[node], row
                if above == ROOT:
                    parent[node] = row
                node = above


@subroutine
def _postorder(parent: Integers, first: Integers, free: Integers, post: Integers) -> None:
    """List the nodes in `post`, and where each one's subtree begins there."""
    for node in range(len(parent)):
        first[node] = 1  # for now, the subtree's size
    for node in range(len(parent)):
        if parent[node] != ROOT:
            first[parent[node]] += first[node]
    taken = 0
    for node in range(len(parent) - 1, -1, -1):
        span, up = first[node], parent[node]
        if up == ROOT:
            first[node], taken = taken, taken + span
        else:
            first[node], free[up] = free[up], free[up] + span
        free[node], post[first[node] + span - 1] = first[node], node


@subroutine
def _representative(merged: Integers, node: int) -> int:
    while merged[node] != node:
        merged[node] = merged[merged[node]]
        node = merged[node]
    return node


@kernel
def count_columns(
    starts: Integers, earlier: Indices, column_starts: Integers, by_column: Indices, row: Indices, work: IntegerTable
) -> tuple[float, int]:
    """Fill in work[0] with the parents and work[1] with the counts; return the operations and the entries.

    Row i of L is a subtree. Each of its leaves adds one from there upwards, and each place where two paths meet takes
    one back.
    """
    parent, count, first, post, merged, last_seen = work[0], work[1], work[2], work[3], work[4], work[5]
    _find_parents(starts, earlier, parent, merged)
    _postorder(parent, first, merged, post)
    for node in range(len(parent)):
        count[node], merged[node], last_seen[node] = 0, node, ROOT
    for node in post:
        for entry in range(column_starts[node], column_starts[node + 1]):
            i = row[by_column[entry]]
            count[node] += 1
            count[i if last_seen[i] == ROOT else _representative(merged, last_seen[i])] -= 1
            last_seen[i] = node
        if parent[node] != ROOT:
            merged[node] = parent[node]
    operations, entries = 0.0, 0
    for node in range(len(parent)):
        if parent[node] != ROOT:
            count[parent[node]] += count[node]
        operations, entries = operations + float(count[node]) ** 2, entries + count[node]
    return operations, entries

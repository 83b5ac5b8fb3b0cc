"""The sparse projection onto positive semidefinite matrices.

The pattern is covered once by small dense blocks. A small connected component is one block, so its
projection is exact. A large one is written as a sum of overlapping blocks, each of which is projected.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, FloatTable, Indices, Integers, IntegerTable, fill
from casppd.compilation import kernel, record, subroutine
from casppd.linalg.eigen import diagonalise, is_semidefinite
from casppd.linalg.grouping import Triplets, group_by, merge

LARGEST_EXACT_BLOCK = 32
LARGEST_OVERLAPPING_BLOCK = 16


class Blocks(NamedTuple):
    size: Indices
    slot: Indices  # of each block's lower triangle, row by row, in the projected matrix
    share: Floats  # the part of that entry which falls to this block


@kernel
def _label_components(rows: Indices, columns: Indices, label: Integers) -> None:
    """Union-find; afterwards every node carries the smallest node of its component."""
    for entry in range(len(rows)):
        a, b = rows[entry], columns[entry]
        while label[a] != label[b]:
            if label[a] < label[b]:
                a, b = b, a
            above = label[a]
            label[a] = label[b]
            a = above
    for node in range(len(label)):
        label[node] = label[label[node]]


@kernel
def _cover(order: Indices, starts: Integers, neighbour: Indices, state: IntegerTable, out: IntegerTable) -> int:
    """Cover a graph's edges: each node in turn forms blocks with its later neighbours.

    A node is skipped if the last block that it joined holds all of them. Writes (block, node) pairs.
    """
    finished, last_block = state[0], state[1]
    count = block = 0
    for node in order:
        finished[node] = 1
        covered = last_block[node] > 0
        for entry in range(starts[node], starts[node + 1]):
            other = neighbour[entry]
            if not finished[other] and last_block[other] != last_block[node]:
                covered = False
        size = 0
        for entry in range(starts[node], starts[node + 1]):
            other = neighbour[entry]
            if covered or finished[other]:
                continue
            if size == 0 or size == LARGEST_OVERLAPPING_BLOCK:
                block += 1
                out[0, count], out[1, count] = block - 1, node
                count, size = count + 1, 1
            out[0, count], out[1, count] = block - 1, other
            last_block[other] = block
            count, size = count + 1, size + 1
    return count


@subroutine
def _add_correction(
    blocks: Blocks, values: Floats, out: Floats, block: FloatTable, vectors: FloatTable, work: FloatTable
) -> None:
    start, eigenvalue = 0, work[0]
    for size in blocks.size:
        entry = start
        for i in range(size):
            for j in range(i + 1):
                block[i, j] = block[j, i] = blocks.share[entry] * values[blocks.slot[entry]]
                entry += 1
        if not is_semidefinite(block, vectors, size):
            diagonalise(block, vectors, size, eigenvalue, work[1])
            for k in range(size):
                if eigenvalue[k] < 0.0:
                    entry = start
                    for i in range(size):
                        for j in range(i + 1):
                            out[blocks.slot[entry]] -= eigenvalue[k] * vectors[k, i] * vectors[k, j]
                            entry += 1
        start += size * (size + 1) // 2


def component_labels(n: int, rows: Indices, columns: Indices) -> Integers:
    label = np.arange(n)
    _label_components(rows, columns, label)
    return label


def has_small_blocks(n: int, rows: Indices, columns: Indices) -> bool:
    """Whether the pattern falls into small blocks once its few hubs, such as a free final time, are taken out."""
    if n <= LARGEST_EXACT_BLOCK:
        return True
    links = rows != columns
    is_hub = np.bincount(rows[links], minlength=n) + np.bincount(columns[links], minlength=n) > LARGEST_EXACT_BLOCK
    links &= ~(is_hub[rows] | is_hub[columns])
    largest = np.bincount(component_labels(n, rows[links], columns[links])).max()
    return bool(largest + np.count_nonzero(is_hub) <= LARGEST_EXACT_BLOCK)


@kernel
def _list_entries(block: Integers, node: Integers, sizes: Indices, out: Triplets) -> tuple[int, int]:
    """The lower triangle of each block, as far as there is room; return the numbers of blocks and of entries."""
    blocks = entries = first = 0
    for k in range(len(node)):
        if k == 0 or block[k] != block[k - 1]:
            blocks, first = blocks + 1, k
        sizes[blocks - 1] = k - first + 1
        for other in range(first, k + 1):
            if entries < len(out.row):
                out.row[entries], out.column[entries] = min(node[k], node[other]), max(node[k], node[other])
            entries += 1
    return blocks, entries


def _block_members(n: int, rows: Indices, columns: Indices) -> tuple[Integers, Integers]:
    """(block, node) pairs, grouped by block, of blocks that cover the pattern."""
    label = component_labels(n, rows, columns)
    present = np.zeros(n, bool)
    present[rows] = present[columns] = True
    if n <= LARGEST_EXACT_BLOCK:
        nodes = present.nonzero()[0]
        nodes = nodes[label[nodes].argsort(kind="stable")]
        return label[nodes], nodes
    large = np.bincount(label, minlength=n)[label] > LARGEST_EXACT_BLOCK
    nodes = (present & ~large).nonzero()[0]
    nodes = nodes[group_by(label[nodes], n)[1]]
    edges = large[rows] & (rows != columns)
    if not edges.any():
        return label[nodes], nodes
    ends = np.concatenate([rows[edges], columns[edges]])
    starts, by_end = group_by(ends, n)
    neighbour = np.concatenate([columns[edges], rows[edges]])[by_end]
    # Hubs, such as a free final time, come last and so join their neighbours' blocks.
    is_hub = np.diff(starts) > 2 * LARGEST_OVERLAPPING_BLOCK
    order = group_by(is_hub, 2)[1]
    pairs = np.empty((2, len(ends)), np.int64)
    count = _cover(order, starts, neighbour, np.zeros((2, n), np.int64), pairs)
    return np.concatenate([label[nodes], n + pairs[0, :count]]), np.concatenate([nodes, pairs[1, :count]])


@record
class Projection:
    """P(H) for any H with the given entries of one triangle.

    P(H) has the entries `rows`, `columns`; those of H lie at `slots` among them.
    """

    rows: Indices
    blocks: Blocks
    _block: FloatTable
    _vectors: FloatTable
    _work: FloatTable

    def __init__(self, n: int, rows: Indices, columns: Indices) -> None:
        block, node = _block_members(n, rows, columns)
        sizes = np.empty(len(node), np.uint32)
        count, entries = _list_entries(block, node, sizes, Triplets(rows[:0], rows[:0]))
        own = Triplets(np.empty(entries, np.uint32), np.empty(entries, np.uint32))
        _list_entries(block, node, sizes, own)
        given = np.minimum(rows, columns), np.maximum(rows, columns)
        (self.rows, self.columns), (slot, self.slots) = merge([own, given], n)
        self.blocks = Blocks(sizes[:count], slot, 1.0 / np.bincount(slot).take(slot))
        self._block, self._vectors, self._work = np.zeros((3, LARGEST_EXACT_BLOCK, LARGEST_EXACT_BLOCK))

    @kernel
    def correction(self, values: Floats, out: Floats) -> None:
        """out = P(H) - H, which is positive semidefinite too. Both have the projected pattern."""
        fill(out, 0.0)
        _add_correction(self.blocks, values, out, self._block, self._vectors, self._work)

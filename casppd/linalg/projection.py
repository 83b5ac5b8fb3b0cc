"""The sparse projection onto positive semidefinite matrices.

The pattern is covered once by small dense blocks. A small connected component is one block, so its
projection is exact. A large one is written as a sum of overlapping blocks, each of which is projected.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import EPSILON, Floats, FloatTable, Indices, Integers, IntegerTable, as_indices
from casppd.compilation import kernel, subroutine
from casppd.linalg.grouping import group_by

LARGEST_EXACT_BLOCK = 32
LARGEST_OVERLAPPING_BLOCK = 16
MOST_SWEEPS = 30  # of Jacobi's eigenvalue method, which needs about six


class _Blocks(NamedTuple):
    size: Indices
    slot: Indices  # of each block's lower triangle, row by row, in the projected matrix
    share: Floats  # the part of that entry which falls to this block


@kernel
def _label_components(rows: Indices, columns: Indices, label: Integers) -> None:
    """Union-find; afterwards every node carries the smallest node of its component."""
    for entry in range(len(rows)):
        a, b = np.int64(rows[entry]), np.int64(columns[entry])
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
def _is_semidefinite(block: FloatTable, scratch: FloatTable, size: int) -> bool:
    """By Cholesky's method, which costs a fraction of the eigenvalues."""
    for i in range(size):
        for j in range(i + 1):
            rest = block[i, j]
            for k in range(j):
                rest -= scratch[i, k] * scratch[j, k]
            if i == j:
                if rest < 0.0:
                    return False
                scratch[i, i] = np.sqrt(rest)
            elif rest == 0.0:
                scratch[i, j] = 0.0
            elif scratch[j, j] == 0.0:
                return False
            else:
                scratch[i, j] = rest / scratch[j, j]
    return True


@subroutine
def _diagonalise(block: FloatTable, vectors: FloatTable, size: int) -> None:
    """Jacobi's method: leaves the eigenvalues on the diagonal and the eigenvectors in rows."""
    peak = 0.0
    for i in range(size):
        for j in range(size):
            vectors[i, j] = 1.0 if i == j else 0.0
            peak = max(peak, abs(block[i, j]))
    for _ in range(MOST_SWEEPS):
        rotated = False
        for p in range(size):
            for q in range(p):
                link = block[p, q]
                if abs(link) <= EPSILON * peak:
                    continue
                rotated = True
                spread = (block[q, q] - block[p, p]) / (2.0 * link)
                tangent = (1.0 if spread >= 0.0 else -1.0) / (abs(spread) + np.sqrt(1.0 + spread * spread))
                cosine = 1.0 / np.sqrt(1.0 + tangent * tangent)
                sine = tangent * cosine
                first, second = block[p, p] - tangent * link, block[q, q] + tangent * link
                for k in range(size):
                    a, b = block[p, k], block[q, k]
                    block[p, k], block[q, k] = cosine * a - sine * b, sine * a + cosine * b
                    a, b = vectors[p, k], vectors[q, k]
                    vectors[p, k], vectors[q, k] = cosine * a - sine * b, sine * a + cosine * b
                block[p, p], block[q, q], block[p, q], block[q, p] = first, second, 0.0, 0.0
                for k in range(size):
                    block[k, p], block[k, q] = block[p, k], block[q, k]
        if not rotated:
            break


@kernel
def _add_correction(blocks: _Blocks, values: Floats, out: Floats, block: FloatTable, vectors: FloatTable) -> None:
    start = 0
    for size in blocks.size:
        entry = start
        for i in range(size):
            for j in range(i + 1):
                block[i, j] = block[j, i] = blocks.share[entry] * values[blocks.slot[entry]]
                entry += 1
        if not _is_semidefinite(block, vectors, size):
            _diagonalise(block, vectors, size)
            for k in range(size):
                if block[k, k] < 0.0:
                    entry = start
                    for i in range(size):
                        for j in range(i + 1):
                            out[blocks.slot[entry]] -= block[k, k] * vectors[k, i] * vectors[k, j]
                            entry += 1
        start += size * (size + 1) // 2


def component_labels(n: int, rows: Indices, columns: Indices) -> Integers:
    label = np.arange(n)
    _label_components(rows, columns, label)
    return label


def _block_members(n: int, rows: Indices, columns: Indices) -> tuple[Integers, Integers]:
    """(block, node) pairs, grouped by block, of blocks that cover the pattern."""
    label = component_labels(n, rows, columns)
    present = np.zeros(n, bool)
    present[rows] = present[columns] = True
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


class Projection:
    """P(H) for any H with the given entries of one triangle.

    P(H) has the entries `rows`, `columns`; those of H lie at `slots` among them.
    """

    def __init__(self, n: int, rows: Indices, columns: Indices) -> None:
        block, node = _block_members(n, rows, columns)
        first = np.diff(block, prepend=-1).nonzero()[0]
        sizes = np.diff(first, append=len(block))
        start = np.repeat(first, sizes)
        width = np.arange(len(block)) - start + 1
        own = np.repeat(node, width)
        other = node[np.arange(len(own)) - np.repeat(width.cumsum() - width - start, width)]

        def key(a: Integers, b: Integers) -> Integers:
            return np.maximum(a, b) * n + np.minimum(a, b)

        keys, slot, users = np.unique(key(own, other), return_inverse=True, return_counts=True)
        self.columns, self.rows = (as_indices(part) for part in np.divmod(keys, max(n, 1)))
        self.slots = as_indices(np.searchsorted(keys, key(rows.astype(np.int64), columns.astype(np.int64))))
        self._blocks = _Blocks(as_indices(sizes), as_indices(slot), 1.0 / users[slot])
        self._work = np.zeros((2, LARGEST_EXACT_BLOCK, LARGEST_EXACT_BLOCK))

    def correction(self, values: Floats, out: Floats) -> None:
        """out = P(H) - H, which is positive semidefinite too. Both have the projected pattern."""
        out.fill(0.0)
        _add_correction(self._blocks, values, out, *self._work)

"""The arrays of a factorisation. They are sized from the analysis, and grow when delayed pivots fill them."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, Indices, Integers
from casppd.compilation import kernel, record
from casppd.linalg.frontal import BLOCK
from casppd.linalg.lanes import WIDTH, aligned_zeros, padded
from casppd.linalg.pivots import Factor, Front
from casppd.linalg.small_fronts import LARGEST_SMALL_FRONT
from casppd.linalg.symbolic import MOST_ENTRIES, AssemblyTree, FactorTooLarge

GROWTH = 1.5
SPARE = 1.25  # for delayed pivots; memory that is never written costs nothing
VALUE_BYTES, INDEX_BYTES = 8, 4
RANK_ONE = (
    2**32 - 1
)  # on the stack, in place of a count of delayed pivots: the values are a column and its inverse pivot


class Needs(NamedTuple):
    """Of some fronts."""

    pivots: int
    sparse_entries: int
    blocks: int
    block_rows: int
    block_entries: int
    largest_front: int


class Stack(NamedTuple):
    """What finished fronts pass to their parents."""

    value: Floats  # packed lower triangles
    member: Indices  # for each: its rows, how many of them are delayed pivots, and how many there are
    top: Integers  # of the members, and of the values
    place: Indices  # of a row of the matrix in the current front
    delayed: Indices  # how many pivots each front has been handed


@kernel
def add_needs(tree: AssemblyTree, first: int, last: int, needs: Needs) -> Needs:
    total, sparse, blocks, rows, dense, largest = needs
    for node in range(first, last):
        pivots, size = tree.pivot_count[node], tree.member_start[node + 1] - tree.member_start[node]
        total, largest = total + pivots, max(largest, size)
        if size <= LARGEST_SMALL_FRONT:
            sparse += pivots * size - pivots * (pivots - 1) // 2
        else:
            for done in range(0, pivots, BLOCK):
                blocks, rows = blocks + 1, rows + size - done
                dense += min(BLOCK, pivots - done) * padded(size - done)
    return Needs(total, sparse, blocks, rows, dense, largest)


NOTHING = Needs(0, 0, 0, 0, 0, 0)


def _factor_bytes(needs: Needs) -> int:
    return (VALUE_BYTES + INDEX_BYTES) * needs.sparse_entries + VALUE_BYTES * needs.block_entries


def _workspace_bytes(side: int) -> int:
    return 2 * VALUE_BYTES * side * side


class Budget:
    """What max_memory leaves."""

    def __init__(self, most: float, needs: Needs) -> None:
        self._most, self._bytes = most, 0.0
        self.spend(_factor_bytes(needs) + _workspace_bytes(needs.largest_front))

    def spend(self, more: float) -> None:
        if self._bytes + more > self._most:
            raise FactorTooLarge(self._bytes + more)
        self._bytes += more


def _indices(count: int) -> Indices:
    if count > MOST_ENTRIES:
        raise FactorTooLarge((VALUE_BYTES + INDEX_BYTES) * count)
    return np.zeros(count, np.uint32)


@record
class Room:
    """For the factor of some fronts."""

    factor: Factor

    def __init__(self, needs: Needs, size: int) -> None:
        """Of a matrix with this many rows."""
        self._needs, self._most_pivots = needs, size + 1
        self._allocate()

    def _allocate(self) -> None:
        pivots, sparse, blocks, rows, dense, _ = (int(SPARE * count) + WIDTH for count in self._needs)
        pivots = min(pivots, self._most_pivots)
        inverse, coupling = np.zeros((2, pivots))
        self.factor = Factor(
            _indices(pivots), _indices(pivots + 1), _indices(sparse), np.empty(sparse), inverse, coupling,
            np.zeros((blocks, 4), np.int64), _indices(rows), aligned_zeros(dense), np.zeros(3, np.int64),
        )  # fmt: skip

    def enlarge(self, budget: Budget) -> None:
        """Delays can make a large front of any small one, so blocks may come to hold what columns did."""
        old = self._needs
        entries, pivots = max(old.sparse_entries, old.block_entries, LARGEST_SMALL_FRONT**2), max(old.pivots, BLOCK)
        least = Needs(pivots, old.sparse_entries + BLOCK, pivots // WIDTH, entries // WIDTH, entries, 0)
        budget.spend((GROWTH - 1.0) * VALUE_BYTES * entries)
        self._needs = Needs(*(int(GROWTH * max(pair)) for pair in zip(old, least, strict=True)))
        self._allocate()


@record
class Workspace:
    """Of one thread, for a matrix whose rows have numbers below `size`."""

    front: Front
    stack: Stack
    dense: Floats  # the unknowns of one block
    added: Floats  # zero between substitutions

    def __init__(self, side: int, size: int, fronts: int, is_for_parts: bool = False) -> None:
        self._side, self._size, self._fronts = side + 2 * WIDTH, size, fronts
        self._stacked = self._side**2 // 2
        self.added = np.zeros(size if is_for_parts else 0)
        self._allocate()

    def _allocate(self) -> None:
        """A front's members are listed before it is known whether it fits."""
        size, stacked, rows = self._size, self._stacked, max(self._side, LARGEST_SMALL_FRONT) + WIDTH
        self.front = Front(aligned_zeros(self._side**2), np.empty(size, np.uint32), _indices(rows))
        self.dense = aligned_zeros(rows)
        top = np.zeros(2, np.int64)
        self.stack = Stack(np.empty(stacked), _indices(stacked), top, _indices(size), _indices(self._fronts))

    def enlarge_front(self, budget: Budget) -> None:
        budget.spend((GROWTH - 1.0) * VALUE_BYTES * self._side**2)
        self._side = int(GROWTH**0.5 * self._side)
        self._allocate()

    def enlarge_stack(self, budget: Budget) -> None:
        budget.spend((GROWTH - 1.0) * VALUE_BYTES * self._stacked)
        self._stacked = int(GROWTH * self._stacked)
        self._allocate()

"""The chain rule through lifted nodes, as sparse rows that are each a combination of earlier ones.

With u = (x, lifted nodes), the patterns give J and H with respect to u. Forward substitution gives the rows
D = du/dx and the Jacobian J D. Backward substitution on the rows of H D gives the Hessian D'H D.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Flags, Floats, Indices, Integers, as_indices
from casppd.compilation import kernel, record, subroutine
from casppd.derivatives.scalar.graph import UNSEEN
from casppd.linalg.grouping import Triplets, group_by
from casppd.linalg.lanes import WIDTH, broadcast, load, store, subtract_product

DENSE_ALLOWANCE = 8_000_000  # entries that a Hessian may have whatever the model's size: 4000 variables, dense
ENTRIES_PER_TERM = 20  # and beyond that for each entry that the patterns compute
MOST_ENTRIES = 100_000_000  # of the rows in between


class DenseHessian(Exception):
    """The message says how large it is."""


class _Rows(NamedTuple):
    """Row r sums weights[weight[k]] times row source[k], for k from item_start[r], and from column floor[r] on."""

    item_start: Integers
    source: Indices
    weight: Indices
    floor: Indices
    start: Integers
    column: Indices
    is_aligned: Flags  # all its sources have just its own columns, as in the layers of a network


@subroutine
def _is_aligned(rows: _Rows, row: int) -> bool:
    first, count = rows.start[row], rows.start[row + 1] - rows.start[row]
    for item in range(rows.item_start[row], rows.item_start[row + 1]):
        theirs = rows.start[rows.source[item]]
        if rows.start[rows.source[item] + 1] - theirs != count:
            return False
        for k in range(count):
            if rows.column[theirs + k] != rows.column[first + k]:
                return False
    return True


@kernel
def _find_columns(rows: _Rows, first: int, mark: Indices) -> int:
    """Return the first row for which there may be no room."""
    for row in range(first, len(rows.floor)):
        end = rows.start[row]
        if end + len(mark) > len(rows.column):
            return row
        for item in range(rows.item_start[row], rows.item_start[row + 1]):
            for k in range(rows.start[rows.source[item]], rows.start[rows.source[item] + 1]):
                column = rows.column[k]
                if mark[column] != row and column >= rows.floor[row]:
                    rows.column[end], mark[column] = column, row
                    end += 1
        rows.start[row + 1] = end
        rows.is_aligned[row] = _is_aligned(rows, row)
    return len(rows.floor)


@subroutine
def _combine_aligned(rows: _Rows, row: int, weights: Floats, value: Floats) -> None:
    """It also overwrites the start of the following rows, which are computed later."""
    start = rows.start
    for k in range(0, start[row + 1] - start[row], WIDTH):
        total = broadcast(0.0)
        for item in range(rows.item_start[row], rows.item_start[row + 1]):
            weight = weights[rows.weight[item]]
            if weight != 0.0:
                total = subtract_product(total, load(value, start[rows.source[item]] + k), broadcast(-weight))
        store(value, start[row] + k, total)


@subroutine
def _combine(rows: _Rows, first: int, last: int, weights: Floats, value: Floats, total: Floats) -> None:
    start, column = rows.start, rows.column
    for row in range(first, last):
        if rows.is_aligned[row] and start[row + 1] + WIDTH <= start[last]:
            _combine_aligned(rows, row, weights, value)
            continue
        for k in range(start[row], start[row + 1]):
            total[column[k]] = 0.0
        for item in range(rows.item_start[row], rows.item_start[row + 1]):
            weight, source = weights[rows.weight[item]], rows.source[item]
            if weight != 0.0:  # as in a branch that is not taken, whose derivative may be NaN
                for k in range(start[source], start[source + 1]):
                    total[column[k]] += weight * value[k]
        for k in range(start[row], start[row + 1]):
            value[k] = total[column[k]]


@record
class Chain:
    """Its rows are, in order: the identity, D and then J D, and H D for the lifted nodes and then the Hessian."""

    _rows: _Rows
    _value: Floats
    _total: Floats
    _first: Triplets
    _pulled: Indices  # the entries in lifted columns, users before what they use
    _n: int
    _jacobian_end: int
    _end: int

    def __init__(
        self, n: int, outputs: range, lifted: Indices, first: Triplets, second: Triplets | None, size: int
    ) -> None:
        """`first` and `second` are the entries of J and of one triangle of H, whose values follow each other."""
        count = len(lifted)
        self._n, self._jacobian_end = n, n + count + len(outputs)
        forward, backward = np.zeros((2, size), np.uint32)
        forward[:n], forward[lifted] = np.arange(n), n + np.arange(count)
        forward[outputs.start : outputs.stop] = n + count + np.arange(len(outputs))
        backward[lifted] = self._jacobian_end + np.arange(count)[::-1]
        backward[:n] = self._jacobian_end + count + np.arange(n)
        weights = np.arange(len(first.row) + (len(second.row) if second else 0), dtype=np.uint32)
        items = [(forward[first.row], forward[first.column], weights[: len(first.row)])]
        if second is not None:
            own, inner, mirrored = weights[len(first.row) :], first.row >= outputs.stop, second.row != second.column
            items += [
                (backward[second.row], forward[second.column], own),
                (backward[second.column[mirrored]], forward[second.row[mirrored]], own[mirrored]),
                (backward[first.column[inner]], backward[first.row[inner]], items[0][2][inner]),
            ]
        target, source, weight = map(np.concatenate, zip(*items, strict=True))
        self._end = self._jacobian_end + (count + n if second else 0)
        item_start, order = group_by(target, self._end)
        floor, start = np.zeros(self._end, np.uint32), np.zeros(self._end + 1, np.int64)
        floor[self._jacobian_end + count :] = np.arange(n if second else 0)
        start[: n + 1] = np.arange(n + 1)
        columns, is_aligned = np.arange(n, dtype=np.uint32), np.zeros(self._end, np.uint8)
        self._rows = _Rows(item_start, source[order], weight[order], floor, start, columns, is_aligned)
        self._find_columns(DENSE_ALLOWANCE + ENTRIES_PER_TERM * len(weights), self._jacobian_end + count)

        self._value, self._total = np.zeros(start[-1]), np.zeros(n)
        self._value[:n] = 1.0
        self.jacobian, self.jacobian_values = self._part(n + count, self._jacobian_end, outputs.start)
        self.hessian, self.hessian_values = self._part(min(self._jacobian_end + count, self._end), self._end, 0)
        self._first, self._pulled = first, self._pulling_order(first, outputs.stop)

    @staticmethod
    def _pulling_order(first: Triplets, first_lifted: int) -> Indices:
        entries = (first.column >= first_lifted).nonzero()[0]
        of_outputs = first.row[entries] < first_lifted
        return as_indices(np.concatenate((entries[of_outputs], entries[~of_outputs][::-1])))

    def _find_columns(self, most_entries: int, hessian_start: int) -> None:
        row, mark, rows = self._n, np.full(self._n, UNSEEN, np.uint32), self._rows
        while row < self._end:
            used = int(rows.start[row])
            if (
                row > hessian_start
                and used - rows.start[hessian_start] > most_entries
                or row > self._jacobian_end
                and used > MOST_ENTRIES
            ):
                raise DenseHessian(f"it would have more than {most_entries:,} entries")
            room = np.empty(used // 2 + len(rows.source) + 2 * self._n, np.uint32)
            rows = rows._replace(column=np.concatenate((rows.column[:used], room)))
            row = _find_columns(rows, row, mark)
        self._rows = rows

    def _part(self, first: int, last: int, offset: int) -> tuple[Triplets, Floats]:
        start = self._rows.start[first : last + 1]
        row = np.repeat(np.arange(offset, offset + last - first, dtype=np.uint32), np.diff(start))
        return Triplets(row, self._rows.column[start[0] : start[-1]]), self._value[start[0] : start[-1]]

    @kernel
    def update_jacobian(self, weights: Floats) -> None:
        _combine(self._rows, self._n, self._jacobian_end, weights, self._value, self._total)

    @kernel
    def update_hessian(self, weights: Floats) -> None:
        _combine(self._rows, self._jacobian_end, self._end, weights, self._value, self._total)

    @kernel
    def pull_back(self, weights: Floats, adjoint: Floats) -> None:
        """Give each lifted row its multiplier."""
        row, column = self._first.row, self._first.column
        for k in self._pulled:
            if adjoint[row[k]] != 0.0:
                adjoint[column[k]] += weights[k] * adjoint[row[k]]

"""Sparse rows that are each a weighted sum of earlier ones: finding their columns, and computing their values.

Consecutive rows that sum the same rows, which all have the same columns, are a dense matrix product. The layers of a
network are such blocks, and so is the J'J in the Hessian of a sum of squares.
"""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Flags, Floats, Indices, Integers
from casppd.compilation import kernel, record, subroutine
from casppd.derivatives.scalar.graph import UNSEEN
from casppd.linalg.dense import DEPTH, DenseProduct
from casppd.linalg.lanes import WIDTH, broadcast, load, store, subtract_product

LEAST_SIDE = WIDTH  # of a block, in each of its three dimensions


class Items(NamedTuple):
    """Row r sums weights[weight[k]] times row source[k], for k from start[r], and from column floor[r] on."""

    start: Integers
    source: Indices
    weight: Indices
    floor: Indices


@record
class Rows:
    """The first n rows are those of the identity. Call `find_columns` until it is done, and then `finish`."""

    start: Integers  # of each row's columns and values
    column: Indices
    value: Floats
    _items: Items
    _like: Indices  # a row that has the same columns; rows with equal entries here are alike
    _is_aligned: Flags  # all its sources are like it
    _run_start: Integers  # this and the next give the row's longest run of items whose sources are alike
    _run_length: Indices
    _block_rows: Indices  # how many the block has that begins at this row, or zero
    _mark: Indices
    _total: Floats
    _product: DenseProduct

    def __init__(self, n: int, items: Items) -> None:
        count = len(items.floor)
        self._items = items
        self.start = np.zeros(count + 1, np.int64)
        self.start[: n + 1] = np.arange(n + 1)
        self.column = np.arange(n, dtype=np.uint32)
        self._like = np.arange(count, dtype=np.uint32)
        self._is_aligned = np.zeros(count, np.uint8)
        self._run_start = np.zeros(count, np.int64)
        self._run_length, self._block_rows = np.zeros((2, count), np.uint32)
        self._mark = np.full(n, UNSEEN, np.uint32)
        self._total = np.zeros(n)

    def find_columns(self, first: int) -> int:
        """Of the rows from `first` on, as far as some more room lasts. Return the next row."""
        used = int(self.start[first])
        room = np.empty(used // 2 + len(self._items.source) + 2 * len(self._mark), np.uint32)
        self.column = np.concatenate((self.column[:used], room))
        return self._find_columns(first)

    def finish(self) -> None:
        self.value = np.zeros(self.start[-1])
        self.value[: len(self._mark)] = 1.0
        self._product = DenseProduct(*self._find_blocks())

    @subroutine
    def _length(self, row: int) -> int:
        return int(self.start[row + 1] - self.start[row])

    @subroutine
    def _has_same_columns(self, row: int, other: int) -> bool:
        if self._length(row) != self._length(other):
            return False
        is_same = True
        for k in range(self._length(row)):
            is_same &= self.column[self.start[row] + k] == self.column[self.start[other] + k]
        return is_same

    @subroutine
    def _list_columns(self, row: int) -> None:
        """Also find its longest run. All but the first source of a run bring no new column."""
        items, end = self._items, self.start[row]
        run_start = items.start[row]
        for item in range(items.start[row], items.start[row + 1]):
            source = items.source[item]
            if self._like[source] != self._like[items.source[run_start]]:
                run_start = item
            if item + 1 - run_start > self._run_length[row]:
                self._run_start[row] = run_start
                self._run_length[row] = item + 1 - run_start
            if item > run_start:
                continue
            for k in range(self.start[source], self.start[source + 1]):
                column = self.column[k]
                if self._mark[column] != row and column >= items.floor[row]:
                    self._mark[column] = row
                    self.column[end] = column
                    end += 1
        self.start[row + 1] = end

    @kernel
    def _find_columns(self, first: int) -> int:
        items = self._items
        for row in range(first, len(items.floor)):
            if self.start[row] + len(self._mark) > len(self.column):
                return row
            self._list_columns(row)
            count = items.start[row + 1] - items.start[row]
            if count and self._has_same_columns(row, items.source[self._run_start[row]]):
                self._like[row] = self._like[items.source[self._run_start[row]]]
                self._is_aligned[row] = self._run_length[row] == count
            elif row and self._has_same_columns(row, row - 1):
                self._like[row] = self._like[row - 1]
        return len(items.floor)

    @subroutine
    def _has_same_run(self, row: int, other: int) -> bool:
        if self._run_length[row] != self._run_length[other]:
            return False
        source, is_same = self._items.source, True
        for k in range(self._run_length[row]):
            is_same &= source[self._run_start[row] + k] == source[self._run_start[other] + k]
        return is_same

    @kernel
    def _find_blocks(self) -> tuple[int, int, float]:
        """Return the most rows and columns of any, and the operations of all."""
        most_rows = most_columns = first = 0
        operations = 0.0
        while first < len(self._block_rows):
            depth, end = self._run_length[first], first + 1
            if depth >= LEAST_SIDE:
                while end < len(self._block_rows) and self._has_same_run(end, first):
                    end += 1
                rows, columns = end - first, self._length(self._items.source[self._run_start[first]])
                if min(rows, columns) >= LEAST_SIDE:
                    self._block_rows[first] = rows
                    most_rows = max(most_rows, rows)
                    most_columns = max(most_columns, columns)
                    operations += 2.0 * rows * columns * depth
            first = end
        return most_rows, most_columns, operations

    @subroutine
    def _add_items(self, first: int, end: int, weights: Floats) -> None:
        items, start, column, value, total = self._items, self.start, self.column, self.value, self._total
        for item in range(first, end):
            weight, source = weights[items.weight[item]], items.source[item]
            if weight != 0.0:  # as in a branch that is not taken, whose derivative may be NaN
                for k in range(start[source], start[source + 1]):
                    total[column[k]] += weight * value[k]

    @subroutine
    def _clear_total(self, row: int) -> None:
        for k in range(self.start[row], self.start[row + 1]):
            self._total[self.column[k]] = 0.0

    @subroutine
    def _store_total(self, row: int) -> None:
        for k in range(self.start[row], self.start[row + 1]):
            self.value[k] = self._total[self.column[k]]

    @subroutine
    def _compute_aligned(self, row: int, weights: Floats) -> None:
        """It also overwrites the start of the following rows, which are computed later."""
        items, start, value = self._items, self.start, self.value
        for k in range(0, self._length(row), WIDTH):
            total = broadcast(0.0)
            for item in range(items.start[row], items.start[row + 1]):
                weight = weights[items.weight[item]]
                if weight != 0.0:
                    total = subtract_product(total, load(value, start[items.source[item]] + k), broadcast(-weight))
            store(value, start[row] + k, total)

    @subroutine
    def _multiply_block(self, first: int, weights: Floats) -> bool:
        """False if a source is not finite, since a weight of zero then has to be skipped."""
        items, product = self._items, self._product
        rows, depth, run = self._block_rows[first], self._run_length[first], self._run_start[first]
        columns = self._length(items.source[run])
        product.begin(rows, columns)
        left, right, height, width = product.left, product.right, product.height, product.width
        is_finite = True
        for done in range(0, depth, DEPTH):
            count = min(DEPTH, depth - done)
            for k in range(count):
                at = self.start[items.source[run + done + k]]
                for column in range(columns):
                    right[k * width + column] = self.value[at + column]
                    is_finite &= abs(self.value[at + column]) < np.inf
            for row in range(rows):
                for k in range(count):
                    left[k * height + row] = weights[items.weight[self._run_start[first + row] + done + k]]
            product.subtract(count)
        return is_finite

    @subroutine
    def _add_up_block(self, first: int, weights: Floats) -> None:
        """Each row is its part of the product, and its items before and after the run."""
        items, result, width = self._items, self._product.result, self._product.width
        source = items.source[self._run_start[first]]
        for row in range(first, first + self._block_rows[first]):
            self._clear_total(row)
            for k in range(self._length(source)):
                self._total[self.column[self.start[source] + k]] = -result[(row - first) * width + k]
            self._add_items(items.start[row], self._run_start[row], weights)
            self._add_items(self._run_start[row] + self._run_length[row], items.start[row + 1], weights)
            self._store_total(row)

    @kernel
    def compute(self, first: int, last: int, weights: Floats) -> None:
        row = first
        while row < last:
            if 0 < self._block_rows[row] <= last - row and self._multiply_block(row, weights):
                self._add_up_block(row, weights)
                row += self._block_rows[row]
                continue
            if self._is_aligned[row] and self.start[row + 1] + WIDTH <= self.start[last]:
                self._compute_aligned(row, weights)
            else:
                self._clear_total(row)
                self._add_items(self._items.start[row], self._items.start[row + 1], weights)
                self._store_total(row)
            row += 1

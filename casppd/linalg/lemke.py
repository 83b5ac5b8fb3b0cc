"""Lemke's method for a linear complementarity problem:  w = q + M v,  w >= 0,  v >= 0,  w'v = 0.

An artificial variable t adds to every entry of w as much as makes it feasible. Pivots then lower t to zero, each by
exchanging one variable for another (Cottle, Pang and Stone 1992, Section 4.4). M is asked for one column at a time, and
the basis is kept as the product of its pivots, so a problem that needs few of them costs little.
"""

import numpy as np

from casppd.arrays import Floats, FloatTable, Integers, copy, fill
from casppd.compilation import kernel, record, subroutine

MOST_PIVOTS = 48
# What `begin` and `enter` return in place of the number of a column. The first also names t.
SOLVED, FAILED = -1, -2


@record
class Lemke:
    """Write q into `values` and call `begin`. While the answer is a k >= 0, write M[:, k] into `column` and `enter` it.

    The variables are numbered with v first, and then w.
    """

    values: Floats  # of the variables in the basis
    column: Floats
    pivots: int
    _tolerance: float  # by which a variable may be negative
    _entering: int
    _pivot_columns: FloatTable
    _pivot_row: Integers
    _pivot_variable: Integers

    def __init__(self, size: int, tolerance: float) -> None:
        self.values = np.empty(size)
        self.column = np.empty(size)
        self._tolerance = tolerance
        self._pivot_columns = np.empty((0, size))
        self._pivot_row, self._pivot_variable = np.empty((2, MOST_PIVOTS), np.int64)

    def _make_room(self) -> None:
        self._pivot_columns = np.empty((MOST_PIVOTS, len(self.values)))

    @kernel
    def begin(self) -> int:
        self.pivots = 0
        negatives = lowest = 0
        for row in range(len(self.values)):
            negatives += self.values[row] < -self._tolerance
            if self.values[row] < self.values[lowest]:
                lowest = row
        if negatives == 0:
            return SOLVED
        if negatives >= MOST_PIVOTS:
            return FAILED
        if len(self._pivot_columns) == 0:
            self._make_room()
        self._entering = SOLVED
        fill(self.column, 1.0)
        return self._exchange(lowest)

    @kernel
    def enter(self) -> int:
        size = len(self.values)
        while self.pivots < MOST_PIVOTS:
            self._apply_pivots()
            row = self._blocking_row()
            if row == FAILED:
                break
            entering = self._exchange(row)
            if entering < size:
                return entering
            fill(self.column, 0.0)
            self.column[entering - size] = -1.0
        return FAILED

    @kernel
    def write_solution(self, v: Floats) -> None:
        fill(v, 0.0)
        for pivot in range(self.pivots):
            row = self._pivot_row[pivot]
            variable = self._variable_in(row)
            if 0 <= variable < len(v):
                v[variable] = max(self.values[row], 0.0)

    @subroutine
    def _variable_in(self, row: int) -> int:
        for pivot in range(self.pivots - 1, -1, -1):
            if self._pivot_row[pivot] == row:
                return int(self._pivot_variable[pivot])
        return len(self.values) + row

    @subroutine
    def _apply_pivot(self, pivot: int, vector: Floats) -> None:
        column, row = self._pivot_columns[pivot], self._pivot_row[pivot]
        amount = -vector[row] / column[row]
        for k in range(len(vector)):
            vector[k] += amount * column[k]
        vector[row] = amount

    @subroutine
    def _apply_pivots(self) -> None:
        """Afterwards the column is how the basis changes as the entering variable rises."""
        for pivot in range(self.pivots):
            self._apply_pivot(pivot, self.column)

    @subroutine
    def _blocking_row(self) -> int:
        """The tolerance favours the larger of two pivots that block at once."""
        blocking, rate = FAILED, 0.0
        for row in range(len(self.values)):
            room = max(self.values[row], 0.0) + self._tolerance
            if -self.column[row] > rate * room:
                blocking, rate = row, -self.column[row] / room
        return blocking

    @subroutine
    def _exchange(self, row: int) -> int:
        """Return the complement of the variable that leaves, which is the next to enter."""
        size, leaving = len(self.values), self._variable_in(row)
        copy(self.column, self._pivot_columns[self.pivots])
        self._pivot_row[self.pivots] = row
        self._pivot_variable[self.pivots] = self._entering
        self._apply_pivot(self.pivots, self.values)
        self.pivots += 1
        if leaving == SOLVED:
            return SOLVED
        self._entering = leaving + size if leaving < size else leaving - size
        return self._entering

"""Rows of the form a x[j] + b, which become bounds on x[j] and so protect the functions' domains."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, FloatTable, Indices, IntegerTable, as_indices
from casppd.compilation import kernel, record, subroutine
from casppd.derivatives.evaluator import Evaluator
from casppd.derivatives.functions import Functions
from casppd.problem.arguments import INFINITE_BOUND, Arguments

NO_ROW = -1


class Limits(NamedTuple):
    """The bounds of x, then of g. A row that has become a bound is left without any."""

    lower: Floats
    upper: Floats
    source: IntegerTable  # for each variable's lower and upper bound, which simple row set it
    slope: Floats  # a, for each simple row


@subroutine
def _load(arguments: Arguments, limits: Limits, x: Floats) -> None:
    """Also move x as near to zero as its bounds allow, where a row's value is its offset without rounding."""
    lower, upper = limits.lower, limits.upper
    for first, lows, highs in ((0, arguments.lbx, arguments.ubx), (len(x), arguments.lbg, arguments.ubg)):
        for j in range(len(lows)):
            low, high = lows[j], highs[j]
            lower[first + j] = -np.inf if low <= -INFINITE_BOUND and low != high else low
            upper[first + j] = np.inf if high >= INFINITE_BOUND and low != high else high
    for j in range(len(x)):
        x[j] = min(max(lower[j], 0.0), upper[j])


@subroutine
def _tighten(
    rows: Indices, columns: Indices, values: Floats, x: Floats, keep_equalities: bool, limits: Limits, box: FloatTable
) -> None:
    lower, upper, source, slope = limits.lower, limits.upper, limits.source, limits.slope
    n = len(x)
    for j in range(n):
        box[0, j], box[1, j] = lower[j], upper[j]
        source[0, j] = source[1, j] = NO_ROW
    for k in range(len(rows)):
        i, j, a = n + rows[k], columns[k], slope[k]
        offset = values[k] - a * x[j]
        if a == 0.0 or not abs(offset) < np.inf or keep_equalities and lower[i] == upper[i]:
            slope[k] = 0.0
            continue
        first, second = (lower[i] - offset) / a, (upper[i] - offset) / a
        if min(first, second) > box[0, j]:
            box[0, j], source[0, j] = min(first, second), k
        if max(first, second) < box[1, j]:
            box[1, j], source[1, j] = max(first, second), k
    # Rows that contradict each other stay rows, so that the solve finds their least violation.
    for k in range(len(rows)):
        i, j = n + rows[k], columns[k]
        if box[0, j] > box[1, j]:
            slope[k] = 0.0
            source[0, j] = source[1, j] = NO_ROW
        elif slope[k] != 0.0:
            lower[j], upper[j] = box[0, j], box[1, j]
            lower[i], upper[i] = -np.inf, np.inf


@record
class SimpleBounds:
    limits: Limits  # of the present solve
    rows: Indices
    _columns: Indices
    _values: Floats
    _box: FloatTable
    _x: Floats
    _evaluator: Evaluator | None
    _keeps_equalities: bool

    def __init__(self, functions: Functions, keeps_equalities: bool) -> None:
        rows, self._evaluator = functions.simple_rows()
        column = np.zeros(functions.m, np.uint32)
        column[functions.jacobian_row] = functions.jacobian_column
        self.rows, self._columns = as_indices(rows), column[rows]
        self._x, self._keeps_equalities = functions.x, keeps_equalities
        self._values, slope = np.zeros((2, 0)) if self._evaluator is None else self._evaluator.outputs
        size, boxed = functions.n + functions.m, functions.n if len(rows) else 0
        self.limits = Limits(np.empty(size), np.empty(size), np.empty((2, boxed), np.int64), slope)
        self._box = np.empty((2, boxed))

    @kernel
    def load(self, arguments: Arguments) -> None:
        """The bounds of a solve, for which the parameters have been set."""
        _load(arguments, self.limits, self._x)
        if self._evaluator is not None:
            self._evaluator.compute()
            _tighten(self.rows, self._columns, self._values, self._x, self._keeps_equalities, self.limits, self._box)

    @kernel
    def return_multipliers(self, lam_x: Floats, lam_g: Floats) -> None:
        """Hand the multiplier of a bound to the row that it came from."""
        for k in range(len(self.rows)):
            j = self._columns[k]
            if self.limits.source[1 if lam_x[j] > 0.0 else 0, j] == k:
                lam_g[self.rows[k]] = lam_x[j] / self.limits.slope[k]
                lam_x[j] = 0.0

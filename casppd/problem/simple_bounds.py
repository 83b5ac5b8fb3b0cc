"""Rows of the form a x[j] + b, which become bounds on x[j] and so protect the functions' domains."""

from typing import NamedTuple

import numpy as np

from casppd.arrays import Floats, FloatTable, Indices, IntegerTable, as_indices
from casppd.compilation import kernel, record, subroutine
from casppd.derivatives.evaluator import Evaluator
from casppd.derivatives.functions import Functions
from casppd.problem.arguments import Arguments
from casppd.problem.conventions import Conventions

LOWER, UPPER = range(2)
NO_ROW = -1


class Limits(NamedTuple):
    """The bounds of x, then of g. A row that has become a bound is left without any."""

    lower: Floats
    upper: Floats


class _SimpleRows(NamedTuple):
    row: Indices
    column: Indices
    value: Floats  # near zero
    slope: Floats  # a; zero if the row stays a row
    leader: Indices  # one of the rows that have the same variable. The next two have an entry for it.
    box: FloatTable  # the variable's lower and upper bound
    source: IntegerTable  # which simple row has set each of them


@kernel
def load_limits(arguments: Arguments, conventions: Conventions, limits: Limits) -> None:
    """As they are stated, but infinite where they stand for none."""
    lower, upper = limits.lower, limits.upper
    for first, lows, highs in ((0, arguments.lbx, arguments.ubx), (len(arguments.lbx), arguments.lbg, arguments.ubg)):
        for j in range(len(lows)):
            low, high = lows[j], highs[j]
            lower[first + j] = -np.inf if low <= conventions.lowest and low != high else low
            upper[first + j] = np.inf if high >= conventions.highest and low != high else high


@subroutine
def _tighten(simple: _SimpleRows, x: Floats, keeps_equalities: bool, limits: Limits) -> None:
    lower, upper, box, source, slope = limits.lower, limits.upper, simple.box, simple.source, simple.slope
    for k, j in enumerate(simple.column):
        box[LOWER, k], box[UPPER, k] = lower[j], upper[j]
        source[LOWER, k] = source[UPPER, k] = NO_ROW
    for k, j in enumerate(simple.column):
        i, leader = len(x) + simple.row[k], simple.leader[k]
        offset = simple.value[k] - slope[k] * x[j]
        if slope[k] == 0.0 or not abs(offset) < np.inf or keeps_equalities and lower[i] == upper[i]:
            slope[k] = 0.0
            continue
        first, second = (lower[i] - offset) / slope[k], (upper[i] - offset) / slope[k]
        if min(first, second) > box[LOWER, leader]:
            box[LOWER, leader] = min(first, second)
            source[LOWER, leader] = k
        if max(first, second) < box[UPPER, leader]:
            box[UPPER, leader] = max(first, second)
            source[UPPER, leader] = k
    # Rows that contradict each other stay rows, so that the solve finds their least violation.
    for k, j in enumerate(simple.column):
        i, leader = len(x) + simple.row[k], simple.leader[k]
        if box[LOWER, leader] > box[UPPER, leader]:
            slope[k] = 0.0
            source[LOWER, leader] = source[UPPER, leader] = NO_ROW
        elif slope[k] != 0.0:
            lower[j], upper[j] = box[LOWER, leader], box[UPPER, leader]
            lower[i], upper[i] = -np.inf, np.inf


def _describe(functions: Functions, rows: Indices, value: Floats, slope: Floats) -> _SimpleRows:
    column_of_row = np.empty(functions.m, np.uint32)
    column_of_row[functions.jacobian_row] = functions.jacobian_column
    columns = column_of_row[rows]
    leader_of_column = np.empty(functions.n, np.uint32)
    leader_of_column[columns] = np.arange(len(rows))
    box, source = np.empty((2, len(rows))), np.empty((2, len(rows)), np.int64)
    return _SimpleRows(rows, columns, value, slope, leader_of_column[columns], box, source)


@record
class SimpleBounds:
    limits: Limits  # of the present solve
    _simple: _SimpleRows
    _x: Floats
    _evaluator: Evaluator | None  # None if there are no simple rows
    _keeps_equalities: bool

    def __init__(self, functions: Functions, keeps_equalities: bool) -> None:
        self.rows, self._evaluator = functions.simple_rows()
        self.columns = as_indices([])
        if self._evaluator is not None:
            self._simple = _describe(functions, as_indices(self.rows), *self._evaluator.outputs)
            self.columns = self._simple.column
        self._x, self._keeps_equalities = functions.x, keeps_equalities
        size = functions.n + functions.m
        self.limits = Limits(np.empty(size), np.empty(size))

    @kernel
    def load(self, arguments: Arguments, conventions: Conventions) -> None:
        """The bounds of a solve, for which the parameters have been set."""
        x, limits = self._x, self.limits
        load_limits(arguments, conventions, limits)
        for j in range(len(x)):
            x[j] = min(max(limits.lower[j], 0.0), limits.upper[j])  # near zero, a row's offset has no rounding
        if self._evaluator is not None:
            self._evaluator.compute()
            _tighten(self._simple, self._x, self._keeps_equalities, self.limits)

    @kernel
    def return_multipliers(self, lam_x: Floats, lam_g: Floats) -> None:
        """Hand the multiplier of a bound to the row that it came from."""
        if self._evaluator is None:
            return
        simple = self._simple
        for k, j in enumerate(simple.column):
            if simple.source[UPPER if lam_x[j] > 0.0 else LOWER, simple.leader[k]] == k:
                lam_g[simple.row[k]] = lam_x[j] / simple.slope[k]
                lam_x[j] = 0.0

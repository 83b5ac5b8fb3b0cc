"""Rows of the form a x[j] + b, which become bounds on x[j] and so protect the functions' domains."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats, FloatTable, Indices, Integers, IntegerTable, as_indices
from casppd.compilation import kernel
from casppd.problem.arguments import INFINITE_BOUND, Arguments
from casppd.problem.evaluator import Evaluator
from casppd.problem.functions import Functions

NO_ROW = -1


class Limits(NamedTuple):
    """The bounds of x, then of g. A row that has become a bound is left without any."""

    lower: Floats
    upper: Floats
    source: IntegerTable  # for each variable's lower and upper bound, which simple row set it
    slope: Floats  # a, for each simple row


@kernel
def _tighten(
    rows: Indices, columns: Indices, values: Floats, x: Floats, keep_equalities: bool, limits: Limits, box: FloatTable
) -> None:
    lower, upper, source, slope = limits
    n = len(x)
    for j in range(len(lower)):
        if lower[j] <= -INFINITE_BOUND and lower[j] != upper[j]:
            lower[j] = -np.inf
        if upper[j] >= INFINITE_BOUND and lower[j] != upper[j]:
            upper[j] = np.inf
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


@kernel
def _return_multipliers(rows: Indices, columns: Indices, limits: Limits, lam_x: Floats, lam_g: Floats) -> None:
    for k in range(len(rows)):
        j = columns[k]
        if limits.source[1 if lam_x[j] > 0.0 else 0, j] == k:
            lam_g[rows[k]], lam_x[j] = lam_x[j] / limits.slope[k], 0.0


@kernel
def _hold(rows: Indices, lower: Floats, g: Floats, upper: Floats, tolerance: float) -> bool:
    held = True
    for i in rows:
        held &= max(lower[i] - g[i], g[i] - upper[i]) <= tolerance * (1.0 + abs(g[i]))
    return held


def _select_rows(g: Any, rows: Integers) -> Any:
    """g[rows], leaving out the parts of an MX concatenation that are not needed, and so not evaluated."""
    if isinstance(g, ca.SX) or not g.is_op(ca.OP_VERTCAT):
        return g[rows.tolist()]
    parts = g.primitives()
    sizes = np.array([part.numel() for part in parts])
    owner = np.repeat(np.arange(len(parts)), sizes)
    needed = np.unique(owner[rows])
    position = np.isin(owner, needed).cumsum() - 1
    return ca.vertcat(*(ca.vec(parts[k]) for k in needed))[position[rows].tolist()]


def simple_rows(x: Any, g: Any, jacobian_row: Any) -> Integers:
    """The rows that are affine in one variable, given the row of each entry of the Jacobian."""
    rows = (np.bincount(jacobian_row, minlength=g.numel()) == 1).nonzero()[0]
    try:
        return rows[~np.array(ca.which_depends(_select_rows(g, rows), x, 2, True), bool)] if len(rows) else rows
    except RuntimeError:  # CasADi cannot differentiate them twice, and so cannot tell
        return rows[:0]


class SimpleBounds:
    def __init__(self, functions: Functions) -> None:
        x, p, _, g = functions.expressions
        self._n = functions.n
        self._x = np.zeros(functions.n)
        self._evaluator = None
        rows = simple_rows(x, g, functions.jacobian_row)
        if len(rows):
            values = _select_rows(g, rows)
            slopes = ca.densify(ca.jtimes(values, x, type(x).ones(x.shape)))
            self._evaluator = Evaluator(ca.Function("nlp_bounds", [x, p], [values, slopes]), [self._x, functions.p])
        column = np.zeros(functions.m, np.uint32)
        column[functions.jacobian_row] = functions.jacobian_column
        self.rows, self.columns = as_indices(rows), column[rows]

    def limits(self, arguments: Arguments, keep_equalities: bool, convert: bool = True) -> Limits:
        """The bounds of a solve, for which the parameters have been set."""
        values = slope = np.zeros(len(self.rows))
        if self._evaluator is not None and convert:
            # At zero the value is the offset itself, without rounding.
            np.minimum(np.maximum(arguments.lbx, 0.0), arguments.ubx, out=self._x)
            self._evaluator.reset()
            self._evaluator.update()
            values, slope = self._evaluator.outputs
        limits = Limits(
            np.concatenate((arguments.lbx, arguments.lbg)),
            np.concatenate((arguments.ubx, arguments.ubg)),
            np.empty((2, self._n), np.int64),
            slope,
        )
        _tighten(self.rows, self.columns, values, self._x, keep_equalities, limits, np.empty((2, self._n)))
        return limits

    def return_multipliers(self, limits: Limits, lam_x: Floats, lam_g: Floats) -> None:
        """Hand the multiplier of a bound to the row that it came from."""
        _return_multipliers(self.rows, self.columns, limits, lam_x, lam_g)

    def hold(self, arguments: Arguments, g: Floats, tolerance: float) -> bool:
        """A row such as floor(x) + x has a constant derivative without being affine, and may not."""
        return _hold(self.rows, arguments.lbg, g, arguments.ubg, tolerance)

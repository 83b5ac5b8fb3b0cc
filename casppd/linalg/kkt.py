"""The KKT system  [H + diag(a), J'; J, -diag(b)]  of the subproblem: assembly, inertia, refined solves."""

import enum
from typing import NamedTuple

import numpy as np

from casppd.arrays import EPSILON, Floats, FloatTable, Indices, as_indices, copy, fill, largest
from casppd.compilation import kernel, record, subroutine
from casppd.linalg.exact import exact_residual
from casppd.linalg.ldl import Factorisation
from casppd.linalg.matrix import Matrix, subtract_product
from casppd.linalg.multifrontal import SINGULAR
from casppd.linalg.symbolic import Ordering, analyse

# Pivot thresholds, tried in turn when a solve is inaccurate. A low one delays few pivots.
THRESHOLDS = (1e-10, 1e-6, 1e-2)
MOST_REFINEMENTS, MOST_EXACT_REFINEMENTS = 6, 20
SLOWEST_REFINEMENT = 0.5
SOLUTION_SHARE = 1e-6  # of the solution, to which a residual is relative besides the right side


class Pattern(NamedTuple):
    """Where the entries of H (one triangle) and J lie; those of J row by row.

    The last `singletons` columns are absent from H and have one entry each in J, stored last.
    """

    n: int
    m: int
    singletons: int
    hessian_row: Indices
    hessian_column: Indices
    jacobian_row: Indices
    jacobian_column: Indices


class Inertia(enum.IntEnum):
    CONVEX = enum.auto()  # H + diag(a) + J' diag(1/b) J is positive definite
    NONCONVEX = enum.auto()
    SINGULAR = enum.auto()
    SPOILED = enum.auto()  # fewer than m negative eigenvalues, which only rounding can cause


@kernel
def _sort_entries(
    row: Indices,
    column: Indices,
    core: int,
    n: int,
    on_diagonal: Indices,
    rows: Indices,
    columns: Indices,
    sources: Indices,
) -> tuple[int, int]:
    """List the diagonal entries, and the others as the condensed matrix numbers them; return their counts."""
    diagonals = others = 0
    for k in range(len(row)):
        if row[k] == column[k]:
            on_diagonal[diagonals] = k
            diagonals += 1
        elif column[k] < core:
            rows[others] = row[k] - (n - core) if row[k] >= n else row[k]
            columns[others], sources[others] = column[k], k
            others += 1
    return diagonals, others


@subroutine
def _condense(matrix: Matrix, total: Floats) -> None:
    """The whole diagonal, once the singletons are eliminated."""
    row, column, value, diagonal = matrix.row, matrix.column, matrix.value, matrix.diagonal
    copy(diagonal, total)
    for entry in matrix.on_diagonal:
        total[row[entry]] += value[entry]
    for entry in matrix.singleton:
        total[row[entry]] -= value[entry] * value[entry] / diagonal[column[entry]]


@subroutine
def _apply_inverse(matrix: Matrix, factorisation: Factorisation, x: Floats) -> None:
    """x = K^-1 x"""
    row, column, value, diagonal = matrix.row, matrix.column, matrix.value, matrix.diagonal
    for entry in matrix.singleton:
        x[row[entry]] -= value[entry] * x[column[entry]] / diagonal[column[entry]]
    factorisation.substitute(x)
    for entry in matrix.singleton:
        j = column[entry]
        x[j] = (x[j] - value[entry] * x[row[entry]]) / diagonal[j]


@subroutine
def _error(matrix: Matrix, n: int, right: Floats, x: Floats, residual: Floats) -> float:
    """Fill in the residual, and return its relative size."""
    diagonal = matrix.diagonal
    for i in range(len(x)):
        residual[i] = right[i] - diagonal[i] * x[i]
    subtract_product(matrix, n, x, residual)
    left = size = 0.0
    for i in range(len(x)):
        # Rows with a huge barrier term would otherwise hide the errors of all others.
        weight = 1.0 / max(1.0, abs(diagonal[i]))
        left += abs(residual[i]) * weight
        size += abs(right[i]) * weight + SOLUTION_SHARE * abs(x[i])
    return left / size if size != 0.0 else 0.0


@record
class KKTSystem:
    """Write `hessian`, `jacobian` and `diagonal` in place, then factorise and solve.

    With `rank` > 0, H has the further terms  sum(u u') - sum(v v'),  where u and v are the first and the
    last `rank` rows of `border`. They enter as extra unknowns, which keeps the system sparse.
    """

    size: int
    matrix: Matrix
    hessian: Floats
    jacobian: Floats
    border: FloatTable
    diagonal: Floats
    factorisation: Factorisation
    _work: Floats
    _n: int
    _negatives: int
    _caution: int
    _is_unchecked: bool
    _first_error: float  # of the first solve with this factorisation. Those that ask for no more are not checked.
    _is_exact: bool  # whether residuals are computed in double-double arithmetic
    _low: Floats  # their work space; empty until they are first wanted

    def __init__(self, pattern: Pattern, ordering: Ordering, max_bytes: float, rank: int = 0) -> None:
        n, m, singletons = pattern.n, pattern.m, pattern.singletons
        core = n - singletons
        self.size = n + m + 2 * rank
        rows, columns = (
            [pattern.hessian_row, pattern.jacobian_row + n],
            [pattern.hessian_column, pattern.jacobian_column],
        )
        self.diagonal = np.zeros(self.size)
        for k in range(2 * rank):
            rows.append(np.full(core, n + m + k, np.uint32))
            columns.append(np.arange(core, dtype=np.uint32))
            self.diagonal[n + m + k] = -1.0 if k < rank else 1.0
        row, column = as_indices(np.concatenate(rows)), np.concatenate(columns)
        value = np.zeros(len(row))
        first, last = len(pattern.hessian_row), len(pattern.hessian_row) + len(pattern.jacobian_row)
        self.hessian, self.jacobian = value[:first], value[first:last]
        self.border = value[last:].reshape(2 * rank, core)

        kept = np.arange(self.size - singletons, dtype=np.uint32)
        kept[core:] += singletons
        lists = np.empty((4, len(row)), np.uint32)
        diagonals, others = _sort_entries(row, column, core, n, *lists)
        on_diagonal, singleton = lists[0, :diagonals].copy(), np.arange(last - singletons, last, dtype=np.uint32)
        row_start = as_indices(
            row[first : last - singletons].searchsorted(np.arange(n, n + m + 1, dtype=np.uint32)) + first
        )
        self._work = np.zeros(self.size)
        self.matrix = Matrix(row, column, value, self.diagonal, on_diagonal, singleton, row_start, first, last)

        self.analysis = analyse(kept, lists[1, :others], lists[2, :others], lists[3, :others], ordering, max_bytes)
        self.factorisation = Factorisation(self.analysis, value, self._work, max_bytes)
        self._n, self._negatives = n, m + rank
        self._low = np.zeros(0)
        self.reset()

    @kernel
    def reset(self) -> None:
        """Forget what earlier matrices needed, so that a solve depends on its arguments alone."""
        self._caution = 0
        self._is_exact = False
        self._clear_border()

    @subroutine
    def _clear_border(self) -> None:
        for k in range(len(self.border)):
            fill(self.border[k], 0.0)

    @kernel
    def clear_hessian(self) -> None:
        fill(self.hessian, 0.0)
        self._clear_border()

    def _make_room_for_exact_residuals(self) -> None:
        self._low = np.zeros(self.size)

    @kernel
    def refine_exactly(self) -> None:
        """From now on, pivot with all care and refine with residuals in double-double arithmetic."""
        self._caution = len(THRESHOLDS) - 1
        self._is_exact = True
        if len(self._low) < self.size:
            self._make_room_for_exact_residuals()

    @kernel
    def pivot_more_carefully(self) -> bool:
        """Raise the pivot threshold for later factorisations; False if it is at its highest."""
        if self._caution + 1 == len(THRESHOLDS):
            return False
        self._caution += 1
        return True

    @kernel
    def factorise(self, even_if_nonconvex: bool) -> Inertia:
        """Unless asked otherwise, it stops as soon as the matrix is known not to be convex."""
        matrix, wanted = self.matrix, self._negatives
        _condense(matrix, self._work)
        self._is_unchecked = True
        self._first_error = np.inf
        most = self.size if even_if_nonconvex else wanted
        negatives = self.factorisation.factorise(THRESHOLDS[self._caution], most)
        if negatives == SINGULAR:
            return Inertia.SINGULAR
        return Inertia.CONVEX if negatives == wanted else Inertia.NONCONVEX if negatives > wanted else Inertia.SPOILED

    @subroutine
    def _refine_in_double_double(self, right: Floats, x: Floats) -> None:
        """Where K is ill-conditioned a small residual says little, so this goes on while the corrections shrink."""
        correction, previous = self._work, largest(x)
        for _ in range(MOST_EXACT_REFINEMENTS):
            exact_residual(self.matrix, right, x, correction, self._low)
            _apply_inverse(self.matrix, self.factorisation, correction)
            size = largest(correction)
            if not size < previous:
                break
            for i in range(len(x)):
                x[i] += correction[i]
            if size <= EPSILON * largest(x) or size > SLOWEST_REFINEMENT * previous:
                break
            previous = size

    @kernel
    def solve(self, right: Floats, x: Floats, accuracy: float) -> float:
        """Solve into x, refining to a relative residual of `accuracy` if possible; return the one reached."""
        copy(right, x)
        _apply_inverse(self.matrix, self.factorisation, x)
        if self._is_exact:
            self._refine_in_double_double(right, x)
            return _error(self.matrix, self._n, right, x, self._work)
        return self.refine(right, x, accuracy)

    @kernel
    def is_accurate(self, accuracy: float) -> bool:
        """Whether the solutions of this factorisation need no refinement."""
        return self._is_exact or self._first_error <= accuracy

    @kernel
    def refine(self, right: Floats, x: Floats, accuracy: float) -> float:
        """The same for an x that `solve` has given at a lower accuracy."""
        if self.is_accurate(accuracy):
            return 0.0
        matrix, factorisation, residual = self.matrix, self.factorisation, self._work
        previous, error = np.inf, _error(matrix, self._n, right, x, residual)
        if self._is_unchecked and error > 0.0:
            self._first_error = error
            self._is_unchecked = False
        for _ in range(MOST_REFINEMENTS):
            if not accuracy < error < SLOWEST_REFINEMENT * previous:
                break
            _apply_inverse(matrix, factorisation, residual)
            for i in range(len(x)):
                x[i] += residual[i]
            previous, error = error, _error(matrix, self._n, right, x, residual)
        return error
